"""Reduce an equation's data to the sums that say whether its mean rates are the data's.

For each term x, U = Σ weight x (observed - expected) has mean zero at the true mean rates, whatever the
plots' effects and the shape of the noise. U is close to normal, with a variance V that allows for trees of
one plot going together, and that density is the likelihood (Yin 2009, Bayesian Analysis 4:191-208).

A likelihood with an effect for each plot will not do. It fits the contrasts within plots, and on large plots
it lets all the effects drift one way to suit them, which takes the mean rate away from the data's.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Integer
from scipy import linalg, sparse

from jfm.forest.observations.covariates import Coefficients
from jfm.forest.observations.outcomes import ByCell, Observations
from jfm.forest.observations.plot_effects import departures
from jfm.inference.sampling.mode import Matrix, Vector
from jfm.models.forest.random_effects import PERIOD_YEARS

# The relative variance between intervals is kept within these. Counts of young trees are far patchier.
_BETWEEN = {"growth": (0.02, 0.3), "deaths": (0.1, 1.5), "counts": (0.3, 1.5)}
# As shares of that variance: intervals, plots, guilds within plots, and counties or regions.
_SPELL, _PLOT, _GUILD, _PLACE = 0.5, 0.5, 0.25, 0.04
# The patchiness of young trees is local, so places have less of it.
_PLACE_OF_COUNTS = 0.01
# Before the plots' effects are allowed for, trees count for this many times less.
_FIRST_DISPERSION = 3.0
# A fit that ends under this share of both its first guess and its data has given up the mean rate.
_COLLAPSE = 0.8


class Normal(NamedTuple):
    mean: Vector
    covariance: Matrix


class LaplaceApproximation(NamedTuple):
    """The log likelihood score·d - d·information·d / 2, of coefficients that are d away from `at`."""

    at: Vector
    score: Vector
    information: Matrix

    def mode(self, prior: Normal) -> Vector:
        precision = np.linalg.inv(prior.covariance)
        pull = self.score + precision @ (prior.mean - self.at)
        return self.at + np.linalg.solve(self.information + precision, pull)


def _summed(values: Float[np.ndarray, "row n"], by: Integer[np.ndarray, " row"], count: int = 0) -> Matrix:
    shape = (count or int(by.max(initial=0)) + 1, len(by))
    return sparse.csr_array((np.ones(len(by)), (by, np.arange(len(by)))), shape) @ values


def residual_sd(table: pd.DataFrame) -> float:
    """Of growth, from the `departures` of its intervals. Five trees of the usual scatter steady it."""
    return float(np.sqrt((table["scatter"].sum() + 5 * 0.2**2) / (table["freedom"].sum() + 5)))


class EstimatingEquations:
    """One equation's cells. `free` marks its coefficients; `spans` has each interval's plot and place."""

    def __init__(
        self, cells: Observations, free: Bool[np.ndarray, "group term"], spans: pd.DataFrame
    ) -> None:
        self.cells, self.free, self.spans = cells, free, spans
        self.runs = cells.runs(len(free))
        self._collapsed = False  # sums that have failed once are not trusted under another prior

    def full(self, vector: Vector) -> Coefficients:
        coefficients = np.zeros(self.free.shape)
        coefficients[self.free] = vector
        return coefficients

    def expected(self, vector: Vector) -> tuple[ByCell, ByCell]:
        return self.cells.expected(self.cells.linear(self.full(vector)))

    def _squares(self, weight: ByCell) -> Matrix:
        x = self.cells.x
        blocks = (
            (x[own][:, run] if not own.all() else x[:, run], run)
            for own, run in zip(self.free, self.runs, strict=True)
        )
        return linalg.block_diag(*((block * weight[run]) @ block.T for block, run in blocks))

    def _of_trees(self, expected: ByCell, scale: float) -> Matrix:
        return self._squares(self.cells.weight**2 * self.cells.chance(expected) * scale)

    def variance(self, vector: Vector) -> Matrix:
        """V: the chance of single trees, and the effects that they share."""
        cells, spans, expected = self.cells, self.spans, np.maximum(self.expected(vector)[0], 0)
        table = departures(cells, expected, spans)
        scale = residual_sd(table) ** 2 if cells.of_growth else 1.0
        kind = "growth" if cells.of_growth else "deaths" if cells.link == "deaths" else "counts"
        (low, high), of_places = _BETWEEN[kind], _PLACE_OF_COUNTS if kind == "counts" else _PLACE
        trust = 1 / (table["chance"] * scale + high / 3) ** 2
        between = np.clip(np.average(table["ratio"] ** 2 - table["chance"] * scale, weights=trust), low, high)

        used, interval = np.unique(cells.interval, return_inverse=True)
        load, own = cells.weight * expected, spans.iloc[used]
        blocks = [
            _summed((cells.x[:, run][free] * load[run]).T, interval[run], len(used))
            for free, run in zip(self.free, self.runs, strict=True)
        ]
        loads, plot = np.concatenate(blocks, 1), pd.factorize(own["plot"])[0]
        in_spells = loads / np.sqrt(np.fmax(own["years"].to_numpy() / PERIOD_YEARS, 1))[:, None]
        by_plot = _summed(loads, plot)
        in_plots, same_guild = by_plot.T @ by_plot, np.equal.outer(*[np.nonzero(self.free)[0]] * 2)
        shared = _SPELL * in_spells.T @ in_spells + in_plots * (_PLOT + _GUILD * same_guild)
        size = np.bincount(interval, load)
        for level in ("county", "region"):
            # What all plots share is the forest that is being fitted, so places count about their mean.
            place = pd.factorize(own[level])[0]
            apart = _summed(loads, place) - np.outer(np.bincount(place, size) / size.sum(), loads.sum(0))
            shared += of_places * (apart.T @ apart) * (1 + same_guild)
        return self._of_trees(expected, scale) + between * shared

    def quadratic(self, vector: Vector, variance: Matrix | None) -> LaplaceApproximation:
        cells, (expected, slope) = self.cells, self.expected(vector)
        residual = cells.weight * (cells.observed - expected)
        sums = np.stack([cells.x[:, run] @ residual[run] for run in self.runs])[self.free]
        slopes = self._squares(cells.weight * slope)
        if variance is None:
            # V is then about a multiple of the slopes, which spares a second pass.
            spread = (cells.weight**2 * cells.chance(expected)).sum() / (cells.weight * slope).sum()
            spread *= _FIRST_DISPERSION * (0.2**2 if cells.of_growth else 1)
            return LaplaceApproximation(vector, sums / spread, slopes / spread)
        # Terms that the data cannot tell apart leave V singular, in directions that U has no part in.
        unit = np.sqrt(np.diag(variance) + 1e-9 * np.diag(variance).max())
        root = linalg.cholesky(variance / np.outer(unit, unit) + 1e-9 * np.eye(len(unit)), lower=True)
        whitened = linalg.solve_triangular(root, np.column_stack([sums, slopes]) / unit[:, None], lower=True)
        return LaplaceApproximation(
            vector, whitened[:, 1:].T @ whitened[:, 0], whitened[:, 1:].T @ whitened[:, 1:]
        )

    def _steps(self, prior: Normal, at: Vector, shared: bool) -> LaplaceApproximation:
        """Gauss-Newton steps to the mode. V follows the first two."""
        variance = None
        for step in range(40):
            variance = self.variance(at) if shared and step < 2 else variance
            found = self.quadratic(at, variance)
            change = found.mode(prior) - at
            longest = np.abs(self.cells.linear(self.full(change))).max()
            if longest < (0.03 if shared else 0.2):
                break
            at = at + change * min(1.5 / longest, 1 if step < 10 else 0.5)
        return found

    def solve(self, prior: Normal, start: Vector | None = None, shared: bool = True) -> LaplaceApproximation:
        """The likelihood about the posterior's mode. Unless `shared`, every tree counts on its own."""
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
        at = self._steps(prior, start, False).mode(prior)
        pull = np.linalg.solve(prior.covariance, at - prior.mean)
        return self.quadratic(at, self.variance(at))._replace(score=pull)
