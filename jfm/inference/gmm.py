"""The generalised method of moments (GMM): estimating equations that say whether mean rates are the data's.

For each term x, U = Σ weight x (observed - expected) has mean zero at the true mean rates, whatever the
plots' random effects and the shape of the noise. U is close to normal, with a working covariance V that
allows for trees of one plot going together, and that density is the likelihood (Yin 2009, Bayesian Analysis
4:191-208). For a user's rate, the slopes of its logarithm by its parameters take the place of the terms.

A mixed model fits the contrasts within plots instead. If its form is wrong, then on large plots it can let
all the effects drift one way to suit them, which takes the mean rate away from the data's.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Integer
from scipy import linalg, sparse

from jfm.errors import InputError
from jfm.forest.observations.covariates import Coefficients
from jfm.forest.observations.outcomes import ByCell, Observations
from jfm.forest.observations.plot_effects import departures
from jfm.inference.custom_priors import CustomPriors
from jfm.inference.sampling.mode import Matrix, Normal, Vector
from jfm.models.forest.random_effects import PERIOD_YEARS

# The relative variance between intervals is kept within these. Counts of young trees are far patchier.
_BETWEEN = {"growth": (0.02, 0.3), "mortality": (0.1, 1.5), "counts": (0.3, 1.5)}
# As shares of that variance: intervals, plots, guilds within plots, and counties or regions.
_PERIOD, _PLOT, _GUILD, _PLACE = 0.5, 0.5, 0.25, 0.04
# And in growth and deaths, for a site with several plots: its lasting effect, and its periods.
_SITE, _SITE_PERIOD = 0.4, 0.4
# The patchiness of young trees is local, so places have less of it.
_PLACE_OF_COUNTS = 0.01
# Before the plots' effects are allowed for, trees count for this many times less.
_FIRST_DISPERSION = 3.0
# A fit that ends under this share of both its first guess and its data has given up the mean rate.
_COLLAPSE = 0.8
# The search for a user's parameters ends once a step gains less than this in the log posterior.
_SETTLED, _HALVINGS, _OWN_STEPS, _SHARED_STEPS = 0.02, 8, 100, 30


class LaplaceApproximation(NamedTuple):
    """The log likelihood score·d - d·information·d / 2, of coefficients that are d away from `at`."""

    at: Vector
    score: Vector
    information: Matrix

    def mode(self, prior: Normal) -> Vector:
        precision = np.linalg.inv(prior.covariance)
        pull = self.score + precision @ (prior.mean - self.at)
        return self.at + np.linalg.solve(self.information + precision, pull)

    def slope(self, prior: Normal) -> Vector:
        """Of the log posterior at `at`."""
        return self.score + np.linalg.solve(prior.covariance, prior.mean - self.at)

    def with_mode(self, at: Vector, prior: Normal) -> "LaplaceApproximation":
        """With the same curvature, and the posterior's mode at `at`."""
        return self._replace(at=at, score=np.linalg.solve(prior.covariance, at - prior.mean))


def _summed(values: Float[np.ndarray, "row n"], by: Integer[np.ndarray, " row"], count: int = 0) -> Matrix:
    shape = (count or int(by.max(initial=0)) + 1, len(by))
    return sparse.csr_array((np.ones(len(by)), (by, np.arange(len(by)))), shape) @ values


def _about_the_mean(place: np.ndarray, shares: Matrix, values: Matrix) -> Matrix:
    return _summed(values, place) - shares * values.sum(0)


def residual_sd(table: pd.DataFrame) -> float:
    """Of growth, from the `departures` of its intervals. Five trees of the usual scatter steady it."""
    return float(np.sqrt((table["scatter"].sum() + 5 * 0.2**2) / (table["freedom"].sum() + 5)))


class _Linearised(NamedTuple):
    """What the cells should show, its slope by η, and the slopes of η by a user's parameters."""

    expected: ByCell
    slope: ByCell
    custom: Float[np.ndarray, "parameter cell"]


class EstimatingEquations:
    """One equation's cells. `free` marks its coefficients; `spans` has each interval's plot and place.

    A vector has the free coefficients, and then the parameters of any `custom` rate.
    """

    def __init__(
        self,
        cells: Observations,
        free: Bool[np.ndarray, "guild term"],
        spans: pd.DataFrame,
        custom: CustomPriors | None = None,
    ) -> None:
        self.cells, self.free, self.spans, self.custom = cells, free, spans, custom
        self.runs, self.linear_size = cells.runs(len(free)), int(free.sum())
        self.size = self.linear_size + (0 if custom is None else len(custom.start))
        self._collapsed = False  # sums that have failed once are not trusted under another prior

    def full(self, vector: Float[np.ndarray, "*draw n"]) -> Coefficients:
        coefficients = np.zeros((*vector.shape[:-1], *self.free.shape))
        coefficients[..., self.free] = vector[..., : self.linear_size]
        return coefficients

    def linear(self, vector: Vector) -> ByCell | None:
        return self.cells.linear(self.full(vector)) if self.linear_size else None

    def factor(self, vector: Vector) -> ByCell | float:
        return (
            1.0
            if self.custom is None
            else self.custom.on_trees(vector[self.linear_size :], self.cells.predictors)
        )

    def expected(self, vector: Vector) -> tuple[ByCell, ByCell]:
        return self.cells.expected(self.linear(vector), self.factor(vector))

    def _linearised(self, vector: Vector) -> _Linearised | None:
        """None where a user's rate is impossible."""
        if self.custom is None:
            return _Linearised(*self.expected(vector), np.zeros((0, len(self.cells))))
        linear = self.linear(vector)
        factor, slopes = self.custom.with_slopes(vector[self.linear_size :], self.cells.predictors)
        if not (factor >= 0).all() or not np.isfinite(slopes.sum() + factor.sum()):
            return None
        rate, steepness = self.cells.rates(linear)
        return _Linearised(
            *self.cells.expected(linear, factor), slopes * (rate / np.maximum(steepness, 1e-12))
        )

    def _blocks(self, here: _Linearised) -> Iterator[tuple[np.ndarray, Matrix, slice]]:
        """For each guild: the places of the parameters that concern it, their terms, and its cells."""
        ends, shared = np.cumsum([0, *self.free.sum(1)]), np.arange(self.linear_size, self.size)
        for at, (own, run) in enumerate(zip(self.free, self.runs, strict=True)):
            x = self.cells.x[:, run] if own.all() else self.cells.x[own][:, run]
            x = np.concatenate([x, here.custom[:, run]]) if len(shared) else x
            yield np.append(np.arange(*ends[at : at + 2]), shared), x, run

    def _squares(self, here: _Linearised, weight: ByCell) -> Matrix:
        squares = np.zeros((self.size, self.size))
        for places, x, run in self._blocks(here):
            squares[np.ix_(places, places)] += (x * weight[run]) @ x.T
        return squares

    def _covariance(self, here: _Linearised) -> Matrix:
        """V: the chance of single trees, and the random effects that they share."""
        cells, spans, expected = self.cells, self.spans, np.maximum(here.expected, 0)
        table = departures(cells, expected, spans)
        scale = residual_sd(table) ** 2 if cells.of_growth else 1.0
        kind = cells.equation if cells.equation in _BETWEEN else "counts"
        (low, high), of_places = _BETWEEN[kind], _PLACE_OF_COUNTS if kind == "counts" else _PLACE
        trust = 1 / (table["chance"] * scale + high / 3) ** 2
        between = np.clip(np.average(table["ratio"] ** 2 - table["chance"] * scale, weights=trust), low, high)

        used, interval = np.unique(cells.interval, return_inverse=True)
        load, own = cells.weight * expected, spans.iloc[used]
        loads = [
            (at, _summed((x * load[run]).T, interval[run], len(used))) for at, x, run in self._blocks(here)
        ]

        def shared_by(units: Callable[[Matrix], Matrix], together: float, in_guilds: float) -> Matrix:
            """The covariance from an effect for each of the `units`, and from one for each guild in it."""
            parts = [(places, units(each)) for places, each in loads]
            whole, apart = np.zeros((len(parts[0][1]), self.size)), np.zeros((self.size, self.size))
            for places, part in parts:
                whole[:, places] += part
                apart[np.ix_(places, places)] += part.T @ part
            return together * (whole.T @ whole) + in_guilds * apart

        plot, size = pd.factorize(own["plot"])[0], np.bincount(interval, load)
        periods = np.fmax(own["years"].to_numpy() / PERIOD_YEARS, 1)[:, None]
        shared = shared_by(lambda x: x / np.sqrt(periods), _PERIOD, 0)
        shared += shared_by(lambda x: _summed(x, plot), _PLOT, _GUILD)
        for level in ("county", "region"):
            # What all plots share is the forest that is being fitted, so places count about their mean.
            place = pd.factorize(own[level])[0]
            shares = np.bincount(place, size)[:, None] / size.sum()
            shared += shared_by(functools.partial(_about_the_mean, place, shares), of_places, of_places)
        # Plots that do not say where they are may be far apart.
        site, placed = pd.factorize(own["site"])[0], (own["site"] != "").to_numpy()
        several = (placed & (pd.Series(plot).groupby(site).transform("nunique") > 1).to_numpy())[:, None]
        if several.any() and kind != "counts":
            shares = np.bincount(site, size * several[:, 0])[:, None] / size.sum()
            shared += shared_by(lambda x: _about_the_mean(site, shares, x * several), _SITE, _SITE / 2)
            # A period is not the forest, even if all plots share it. So one period shows the mean rate badly.
            middle = (own["year_start"] + own["years"] / 2).fillna(0) // PERIOD_YEARS
            period = pd.MultiIndex.from_arrays([site, middle]).factorize()[0]
            shared += shared_by(lambda x: _summed(x * several / np.sqrt(periods), period), _SITE_PERIOD, 0)
        return self._squares(here, cells.weight**2 * cells.chance(expected) * scale) + between * shared

    def _laplace(self, vector: Vector, here: _Linearised, covariance: Matrix | None) -> LaplaceApproximation:
        cells, sums = self.cells, np.zeros(self.size)
        residual = cells.weight * (cells.observed - here.expected)
        for places, x, run in self._blocks(here):
            sums[places] += x @ residual[run]
        slopes = self._squares(here, cells.weight * here.slope)
        if covariance is None:
            # V is then about a multiple of the slopes, which spares a second pass.
            scale = (cells.weight**2 * cells.chance(here.expected)).sum() / (cells.weight * here.slope).sum()
            scale *= _FIRST_DISPERSION * (0.2**2 if cells.of_growth else 1)
            score, information = sums / scale, slopes / scale
        else:
            # Terms that the data cannot tell apart leave V singular, in directions that U has no part in.
            unit = np.sqrt(np.diag(covariance) + 1e-9 * np.diag(covariance).max() + 1e-300)
            root = linalg.cholesky(covariance / np.outer(unit, unit) + 1e-9 * np.eye(len(unit)), lower=True)
            white = linalg.solve_triangular(root, np.column_stack([sums, slopes]) / unit[:, None], lower=True)
            score, information = white[:, 1:].T @ white[:, 0], white[:, 1:].T @ white[:, 1:]
        if self.custom is not None:
            score[self.linear_size :] += self.custom.excess_slope(vector[self.linear_size :])
        return LaplaceApproximation(vector, score, information)

    def _about(self, vector: Vector, shared: bool) -> tuple[LaplaceApproximation, _Linearised] | None:
        here = self._linearised(vector)
        return (
            None
            if here is None
            else (self._laplace(vector, here, self._covariance(here) if shared else None), here)
        )

    def _longest(self, change: Vector, here: _Linearised) -> float:
        """The most that a step changes any cell's η."""
        return np.abs(self.cells.linear(self.full(change)) + change[self.linear_size :] @ here.custom).max()

    def _steps(self, prior: Normal, at: Vector, shared: bool) -> LaplaceApproximation:
        """Gauss-Newton steps to the mode. V follows the first two."""
        if self.custom is not None:
            return self._careful_steps(prior, at, shared)
        covariance = None
        for step in range(40):
            here = self._linearised(at)
            assert here is not None
            covariance = self._covariance(here) if shared and step < 2 else covariance
            found = self._laplace(at, here, covariance)
            change = found.mode(prior) - at
            if (longest := self._longest(change, here)) < (0.03 if shared else 0.2):
                break
            at = at + change * min(1.5 / longest, 1 if step < 10 else 0.5)
        return found

    def _careful_steps(self, prior: Normal, at: Vector, shared: bool) -> LaplaceApproximation:
        """For a rate that is not linear. V follows every step, and a step is halved until it gains."""
        assert self.custom is not None
        self.custom.rate.checked(np.asarray(self.factor(at)), self.cells.predictors)
        if (about := self._about(at, shared)) is None:
            raise InputError(
                f"The {self.cells.equation} function has no finite gradient for some trees. Keep its powers, "
                "roots and logarithms away from zero."
            )
        for _ in range(_SHARED_STEPS if shared else _OWN_STEPS):
            found, here = about
            change = found.mode(prior) - found.at
            if found.slope(prior) @ change / 2 < _SETTLED:
                break
            change *= min(1.5 / max(self._longest(change, here), 1e-9), 1)
            for _ in range(_HALVINGS):
                # The gain is by the trapezoid rule, from the slopes at both ends.
                tried = self._about(found.at + change, shared)
                if tried is not None and (tried[0].slope(prior) + found.slope(prior) / 2) @ change > 0:
                    about = tried
                    break
                change /= 2
            else:
                break
        return about[0].with_mode(about[0].at, prior)

    def solve(self, prior: Normal, start: Vector | None = None, shared: bool = True) -> LaplaceApproximation:
        """The likelihood about the posterior's mode. Unless `shared`, every tree counts on its own."""
        if not self.size:
            return LaplaceApproximation(prior.mean, prior.mean, prior.covariance)
        if not shared:
            return self._steps(prior, prior.mean if start is None else start, False)
        if start is None:
            start = self._steps(prior, prior.mean, False).mode(prior)
        if not self._collapsed:
            found, weight = self._steps(prior, start, True), self.cells.weight
            before, after = (weight @ self.expected(at)[0] for at in (start, found.mode(prior)))
            self._collapsed = after < _COLLAPSE * min(before, weight @ self.cells.observed)
            if not self._collapsed:
                return found
        # With few plots, predicting nothing costs the sums little, and can beat contrasts that the prior
        # cannot follow. The trees then place the mode, and V gives only its width.
        about = self._about(at := self._steps(prior, start, False).mode(prior), True)
        assert about is not None
        return about[0].with_mode(at, prior)
