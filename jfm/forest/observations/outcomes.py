"""Observations in the one form that every equation takes: an amount, and the amount that a rate implies."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from jfm.forest.observations.covariates import Coefficients, in_pieces
from jfm.models.forest.growth import diameter_growth
from jfm.models.forest.mortality import hazard
from jfm.models.forest.random_effects import PERIOD_YEARS
from jfm.models.forest.recruitment import ingrowth, recruits

ByCell = Float[np.ndarray, " cell"]
Link = Callable[[Array, Array, Array], Array]

TYPICAL_GROWTH = 0.3
"""cm a year. The residual SD is that of a tree growing at this rate for one spell."""

_SLOWEST = 0.08


def residual_variance(rate: np.ndarray, years: np.ndarray | float) -> np.ndarray:
    """How a tree's residual variance compares with the typical one. Half of it lasts; half averages out."""
    return np.maximum(rate, _SLOWEST) / TYPICAL_GROWTH * (1 + PERIOD_YEARS / years) / 2


def _dying(linear: Array, years: Array, patchiness: Array) -> Array:
    """The share that dies in an interval, averaged over a gamma frailty whose variance is `patchiness`."""
    return -jnp.expm1(-jnp.log1p(patchiness * hazard(linear) * years) / patchiness)


LINKS: dict[str, Link] = {
    # The fit goes through zero, where the projection's floor would stop its gradient.
    "linear": lambda linear, *_: linear,
    "log": lambda linear, *_: diameter_growth(linear, "log"),
    "deaths": _dying,
    "recruits": lambda linear, _, sd: recruits(jnp.maximum(linear, -6), sd),
    "counts": lambda linear, *_: ingrowth(linear),
}


@functools.cache
def _with_slope(link: str) -> Callable[..., Any]:
    def both(linear: Array, *given: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda linear: LINKS[link](linear, *given), (linear,), (jnp.ones_like(linear),))

    return jax.jit(both)


def rates_of(
    link: str, linear: np.ndarray, years: Any = 1.0, given: Any = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """A link's value at `linear`, and its slope."""
    arrays = (np.broadcast_to(each, linear.shape).ravel() for each in (linear, years, given))
    value, slope = in_pieces(_with_slope(link), *arrays)
    return value.reshape(linear.shape), slope.reshape(linear.shape)


@dataclass(frozen=True, eq=False)
class Observations:
    """One tree, or the trees of a guild in a row or a stand. They are ordered by guild, then by interval.

    observed: cm of growth a year, or a count. It is expected to be exposure × link(η, years, given).
    weight: how much the cell counts in the fit. worth: the m²/ha that one unit observed adds to the plot.
    """

    link: str
    x: Float[np.ndarray, "term cell"]
    group: Integer[np.ndarray, " cell"]
    interval: Integer[np.ndarray, " cell"]
    dbh: ByCell
    years: ByCell
    given: ByCell
    observed: ByCell
    exposure: ByCell
    weight: ByCell
    worth: ByCell

    def __len__(self) -> int:
        return len(self.group)

    @property
    def of_growth(self) -> bool:
        return self.link in ("linear", "log")

    def where(self, kept: np.ndarray) -> "Observations":
        return replace(self, **{each.name: getattr(self, each.name)[..., kept] for each in fields(self)[1:]})

    def joined(self, other: "Observations") -> "Observations":
        names = [each.name for each in fields(self)[1:]]
        both: Any = {name: np.concatenate([getattr(self, name), getattr(other, name)], -1) for name in names}
        return replace(self, **both).where(np.lexsort((both["interval"], both["group"])))

    def runs(self, guilds: int) -> list[slice]:
        """The cells of each guild."""
        bounds = np.searchsorted(self.group, np.arange(guilds + 1))
        return [slice(*bounds[at : at + 2]) for at in range(guilds)]

    def linear(self, coefficients: Coefficients) -> ByCell:
        pairs = zip(coefficients, self.runs(len(coefficients)), strict=True)
        return np.concatenate([row @ self.x[:, run] for row, run in pairs])

    def expected(self, linear: ByCell) -> tuple[ByCell, ByCell]:
        """What the cells should show at this η, and its slope."""
        value, slope = rates_of(self.link, linear, self.years, self.given)
        return value * self.exposure, slope * self.exposure

    def chance(self, expected: ByCell) -> ByCell:
        """The variance of single trees about `expected`. For growth, in units of the residual variance."""
        return residual_variance(expected, self.years) if self.of_growth else np.maximum(expected, 1e-9)
