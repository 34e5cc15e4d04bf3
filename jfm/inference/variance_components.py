"""The likelihood of how plots, neighbours and periods vary, given each interval's departure from the mean.

Covariances between intervals say how much lasts and how much is shared. The counts of deaths and of
ingrowth say how long the tail is. Each reduces to arrays of one size, so every fit reuses one compilation.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln, logsumexp, ndtri
from jaxtyping import Float

from jfm.forest.observations.plot_effects import lasting_chance
from jfm.inference.gmm import residual_sd
from jfm.models.arrays import Array
from jfm.models.forest.mortality import normal_density
from jfm.models.forest.nested_effects import LEVELS, level_shares
from jfm.models.forest.random_effects import calm_level, lognormal

Components = dict[str, Float[Array, ""]]
Scalar = Float[Array, ""]

# Gauss-Hermite quadrature over a plot's effect on the hazard.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_PATTERNS = 256
# Two intervals whose middles fall in one period overlap by this much, on average.
_OVERLAP = 2 / 3
# A level with fewer members than this cannot show how they differ.
_FEWEST_MEMBERS = 2.5
# The lags, in periods, from which two intervals of one plot fall in each class.
_LAGS = (0.0, 1.6, 2.6, 4.5)


class Covariances(NamedTuple):
    """Mean products of departures, for classes of pairs of intervals, with their precisions.

    depth: how many of region, county, site and plot a class's pairs share. floor: how many of those were
    taken out. lag: the periods between them.
    overlap: the part of a period's variance that they share. own: what the same trees add.
    """

    value: Float[Array, " kind"]
    precision: Float[Array, " kind"]
    depth: Float[Array, " kind"]
    lag: Float[Array, " kind"]
    overlap: Float[Array, " kind"]
    own: Float[Array, " kind"]
    floor: Float[Array, " kind"]

    def __call__(self, rate: str, components: Components, of_plot: Scalar, of_period: Scalar) -> Scalar:
        region, county, site = (components[f"{rate}_{level}_share"] for level in LEVELS)
        periods = level_shares(
            components[f"{rate}_region_spell_share"], components[f"{rate}_county_spell_share"], site
        )
        level, kept = jnp.arange(4.0)[:, None], components[f"{rate}_memory"] ** self.lag
        shares = of_plot * level_shares(region, county, site)[:, None] * jnp.where(level < 2, 1, kept[None])
        shared = (shares + of_period * periods[:, None] * self.overlap[None]) * (
            (self.floor[None] <= level) & (level < self.depth[None])
        )
        return -(self.precision * (shared.sum(0) + self.own * kept - self.value) ** 2).sum() / 2


def _between_plots(table: pd.DataFrame) -> list[tuple[float, ...]]:
    """A class for each level, of pairs that share it and no narrower one: in one period, and in two."""
    rows: list[tuple[float, ...]] = []
    values = table.assign(x=table["trust"] * table["ratio"], brief=table["trust"] / np.sqrt(table["periods"]))

    def pairs(keys: list[str], top: list[str]) -> pd.DataFrame:
        squares = values.groupby(keys)[["x", "trust", "brief"]].sum() ** 2
        return squares.groupby(level=top).sum()

    nested = [*LEVELS, "plot"]
    for depth in (1, 2, 3):
        own, narrower = nested[:depth], nested[: depth + 1]
        every, together = (pairs([*own, *x], own) - pairs([*narrower, *x], own) for x in ([], ["period"]))
        for sums, overlap, lag in ((together, _OVERLAP, 0.0), (every - together, 0.0, 2.0)):
            count = sums["trust"].sum()
            if count < 1e-6 or (members := count**2 / (sums["trust"] ** 2).sum()) < _FEWEST_MEMBERS:
                rows.append((0.0, 0.0, depth, lag, 0.0, 0.0))
                continue
            value = sums["x"].sum() / count
            error = np.sqrt(2 / count) + abs(value) * np.sqrt(2 / members)
            rows.append((value, error**-2, depth, lag, overlap * sums["brief"].sum() / count, 0.0))
    return rows


def _mean_product(products: pd.Series, weights: pd.Series, plots: pd.Series) -> tuple[float, float]:
    """The weighted mean, and its precision: the lesser of what the plots show and their number allows."""
    if not len(products):
        return 0.0, 0.0
    mean = np.average(products, weights=weights)
    seen = ((weights * (products - mean)).groupby(plots).sum() ** 2).sum() / weights.sum() ** 2
    return mean, 1 / max(seen, 1 / weights.sum())


def _within_sites(table: pd.DataFrame) -> tuple[float, ...]:
    """What is left of the variance once the mean of a site's plots in a period is taken out."""
    keys = [table[name] for name in (*LEVELS, "period")]
    whole, count = (table["trust"].groupby(keys).transform(how) for how in ("sum", "size"))
    mean = (table["trust"] * table["ratio"]).groupby(keys).transform("sum") / whole
    own = table.assign(left=(table["ratio"] - mean) ** 2 * count / (count - 1) - table["chance"])[count >= 4]
    value, precision = _mean_product(own["left"], own["trust"] ** 2 / 2, own["plot"])
    return value, precision, 4, 0.0, (1 / own["periods"]).mean() if len(own) else 0.0, 0.0, 3


def covariances(table: pd.DataFrame, alone: bool) -> Covariances:
    """`table` is `departures` with `own` and each plot's place. `alone` adds each interval's own variance."""
    excess = table["ratio"] ** 2 - table["chance"]
    between = max(np.average(excess, weights=1 / (table["chance"] + table["chance"].median()) ** 2), 0.02)
    table = table.assign(trust=1 / (table["chance"] + between), period=np.floor(table["middle"]))
    value, precision = _mean_product(excess, table["trust"] ** 2 / 2, table["plot"])
    rows = [
        (value, precision * alone, 4, 0.0, np.average(1 / table["periods"], weights=table["trust"] ** 2), 0.0)
    ]

    kept = table[["plot", "middle", "ratio", "trust", "own"]]
    pairs = kept.merge(kept, on="plot").query("middle_x < middle_y")
    lag = pairs["middle_y"] - pairs["middle_x"]
    for low, high in zip(_LAGS, (*_LAGS[1:], np.inf), strict=True):
        own = pairs[lag.between(low, high, "left")]
        weight = own["trust_x"] * own["trust_y"]
        means = (
            (x * weight).sum() / (weight.sum() + 1e-12)
            for x in (lag[own.index], np.sqrt(own["own_x"] * own["own_y"]))
        )
        value, precision = _mean_product(own["ratio_x"] * own["ratio_y"], weight, own["plot"])
        rows.append((value, precision, 4, next(means), 0.0, next(means)))
    shared = [(*row, 0) for row in rows + _between_plots(table)]
    return Covariances(*np.array([*shared, _within_sites(table)], float).T)


class Counts(NamedTuple):
    """How often each count was seen where so many were expected, over so many periods."""

    seen: Float[Array, " pattern"]
    expected: Float[Array, " pattern"]
    periods: Float[Array, " pattern"]
    times: Float[Array, " pattern"]

    @staticmethod
    def of(observed: np.ndarray, expected: np.ndarray, periods: np.ndarray) -> "Counts":
        """Alike intervals merge, on ever coarser logarithmic scales, until they fit."""
        values, step = np.stack([observed, expected, periods]), 0.05
        while True:
            bins = np.round(np.log(values + np.array([[1], [0.05], [0]])) / step)
            _, pattern, times = np.unique(bins, axis=1, return_inverse=True, return_counts=True)
            if len(times) <= _PATTERNS:
                break
            step *= 1.25
        means = [np.bincount(pattern.ravel(), each) / times for each in values]
        room = (0, _PATTERNS - len(times))
        seen, expected, periods = (np.pad(each, room, constant_values=1) for each in means)
        return Counts(seen, expected, periods, np.pad(1.0 * times, room))

    def density(self, shape: Scalar, level: Float[Array, " node"]) -> Float[Array, "node pattern"]:
        """The log density of the gamma-Poisson, with the means multiplied by each `level`."""
        k, mean = (shape * self.periods)[None], level[:, None] * self.expected[None]
        constant = gammaln(k + self.seen[None]) - gammaln(k) + k * jnp.log(k)
        return constant + self.seen[None] * jnp.log(mean) - (k + self.seen[None]) * jnp.log(k + mean)


class GrowthVariance(eqx.Module):
    covariances: Covariances
    residual_sd: Scalar
    freedom: Scalar

    @staticmethod
    def of(table: pd.DataFrame) -> "GrowthVariance":
        sd = residual_sd(table)
        table = table.assign(own=lasting_chance(table) * sd**2, chance=table["chance"] * sd**2)
        return GrowthVariance(covariances(table, True), np.array(sd), np.array(table["freedom"].sum()))

    def __call__(self, components: Components) -> Scalar:
        of_plot, of_period = (jnp.expm1(components[f"growth_{name}_sd"] ** 2) for name in ("plot", "spell"))
        # Increments have long tails, which about doubles the variance of their SD.
        scatter = -self.freedom * jnp.log(components["growth_residual_sd"] / self.residual_sd) ** 2 / 2
        return scatter + self.covariances("growth", components, of_plot, of_period * (1 + of_plot))


class MortalityVariance(eqx.Module):
    covariances: Covariances
    deaths: Counts

    @staticmethod
    def of(table: pd.DataFrame, every: pd.DataFrame) -> "MortalityVariance":
        """`every` may add plots that inform the covariances alone."""
        # The dead count half, which turns a share back into a hazard.
        dead, due = (table[name] / table["trees"] for name in ("observed", "expected"))
        exposed = table["expected"] * (1 - dead / 2) / (1 - due / 2)
        counts = Counts.of(table["observed"].to_numpy(), exposed.to_numpy(), table["periods"].to_numpy())
        return MortalityVariance(covariances(every.assign(own=0.0), False), counts)

    def __call__(self, components: Components) -> Scalar:
        chance, ratio = components["disturbance_chance"], components["disturbance_ratio"]
        sd, shape, calm = (
            components["mortality_plot_sd"],
            components["mortality_spell_shape"],
            calm_level(chance, ratio),
        )
        level, weights = calm * lognormal(sd, jnp.asarray(_NODES)), jnp.log(jnp.asarray(_WEIGHTS))
        weights = jnp.concatenate([weights + jnp.log1p(-chance), weights + jnp.log(chance)])
        densities = self.deaths.density(shape, jnp.concatenate([level, level * ratio]))
        # Neighbours share normal scores, and so covary by the squared slopes of the hazard multiplier on
        # those scores.
        of_period = 1 / shape + (calm * (ratio - 1) * normal_density(ndtri(chance))) ** 2
        together = self.covariances("mortality", components, jnp.expm1(sd**2), of_period)
        return together + self.deaths.times @ logsumexp(densities + weights[:, None], 0)


class IngrowthVariance(eqx.Module):
    counts: Counts

    def __call__(self, components: Components) -> Scalar:
        return self.counts.times @ self.counts.density(components["ingrowth_shape"], jnp.ones(1))[0]


VarianceLikelihood = GrowthVariance | MortalityVariance | IngrowthVariance
