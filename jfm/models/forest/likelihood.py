"""The likelihood of single trees: how one grows or dies, given its rate and its plot's random effect."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, Integer

from jfm.models.arrays import Array
from jfm.models.forest.random_effects import PERIOD_YEARS
from jfm.models.forest.rates import Rate, one_value

ByTree = Float[Array, " tree"]

TYPICAL_GROWTH = 0.3
"""cm a year. The residual SD is that of a tree growing at this rate for one period."""

_SLOWEST = 0.08


class TreeRecords(eqx.Module):
    """Followed trees, an entry for each tree and interval between visits.

    equation: "growth" or "mortality". predictors: what a `Rate` takes, at the middle of the interval.
    outcome: growth in cm a year, or 1 for a death. years: the interval's length.
    plot, interval: the place of the tree's plot in `plots`, and the number of its interval.
    """

    equation: str = eqx.field(static=True)
    predictors: dict[str, Array]
    outcome: ByTree
    years: ByTree
    plot: Integer[Array, " tree"]
    interval: Integer[Array, " tree"]
    plots: tuple[str, ...] = eqx.field(static=True)

    def rates(self, rate: Rate) -> ByTree:
        return jax.vmap(lambda x: one_value(rate, x))(self.predictors)

    def log_density(self, rates: ByTree, dispersion: ArrayLike) -> ByTree:
        """Of each outcome, given each tree's rate with its random effects in."""
        if self.equation == "mortality":
            exposure = rates * self.years + 1e-30
            return jnp.where(self.outcome > 0, jnp.log(-jnp.expm1(-exposure)), -exposure)
        variance = dispersion**2 * residual_variance(rates, self.years)
        return -((self.outcome - rates) ** 2 / variance + jnp.log(2 * math.pi * variance)) / 2


def residual_variance(rate: Any, years: Any) -> Any:
    """How a tree's residual variance compares with the typical one. Half of it lasts; half averages out."""
    return rate.clip(_SLOWEST) / TYPICAL_GROWTH * (1 + PERIOD_YEARS / years) / 2


def log_likelihood(
    rate: Rate, data: TreeRecords, plot_effects: ArrayLike = 0.0, dispersion: ArrayLike = 0.2
) -> ByTree:
    """The log density of each tree's outcome, when its rate is μ = rate(x) exp(its plot's effect).

    Growth is normal about μ, with a variance in proportion to μ. A tree dies with probability 1 - exp(-μ
    years).

    Args:
        data: from `observations`.
        plot_effects: on the scale of logarithms, one for each of `data.plots`.
        dispersion: for growth, the SD in cm a year of a tree that grows 0.3 cm a year for five years.
    """
    effects = jnp.broadcast_to(plot_effects, len(data.plots))[data.plot]
    return data.log_density(data.rates(rate) * jnp.exp(effects), dispersion)
