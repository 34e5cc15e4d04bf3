"""Observations in the one form that every equation takes: an amount, and the amount that a rate implies."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Integer

from jfm.forest.observations.covariates import Coefficients, PointEstimate, rates_of
from jfm.models.forest.likelihood import residual_variance

ByCell = Float[np.ndarray, " cell"]


def dying(hazard: np.ndarray, years: Any = 1.0, patchiness: Any = 1e-6) -> tuple[np.ndarray, np.ndarray]:
    """The share that dies in an interval, and its slope by the hazard.

    It is the mean over a gamma random effect whose variance is `patchiness`.
    """
    logarithm = np.log1p(patchiness * hazard * years)
    return -np.expm1(-logarithm / patchiness), years * np.exp(-logarithm * (1 + 1 / patchiness))


@dataclass(frozen=True, eq=False)
class Observations:
    """Cells, each of one tree or of a guild's trees in a row or a stand, ordered by guild and interval.

    link: that of `Linear`. x: the value of each term. given: the Tobit σ, or the `patchiness` of deaths.
    observed: cm of growth a year, or a count. It is expected to be the exposure times the rate, or times the
        share that dies.
    weight: how much the cell counts in the fit. worth: the m²/ha that one unit observed adds to the plot.
    predictors: those that a user's rate reads, if the equation has one.
    """

    equation: str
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
    predictors: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.group)

    @property
    def of_growth(self) -> bool:
        return self.equation == "growth"

    @property
    def _arrays(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)[2:]}

    def where(self, kept: np.ndarray) -> "Observations":
        return replace(self, **jax.tree.map(lambda x: x[..., kept], self._arrays))

    def joined(self, other: "Observations") -> "Observations":
        both = jax.tree.map(lambda *x: np.concatenate(x, -1), self._arrays, other._arrays)
        return replace(self, **both).where(np.lexsort((both["interval"], both["group"])))

    def runs(self, guilds: int) -> list[slice]:
        """The cells of each guild."""
        bounds = np.searchsorted(self.group, np.arange(guilds + 1))
        return [slice(*bounds[at : at + 2]) for at in range(guilds)]

    def linear(self, coefficients: Coefficients) -> ByCell:
        pairs = zip(coefficients, self.runs(len(coefficients)), strict=True)
        return np.concatenate([row @ self.x[:, run] for row, run in pairs])

    def rates(self, linear: ByCell | None) -> tuple[ByCell, ByCell]:
        """The built-in rate at this η, and its slope. Without one, both are 1."""
        return (np.ones(len(self)),) * 2 if linear is None else rates_of(self.link, linear, self.given)

    def expected(self, linear: ByCell | None, factor: ByCell | float = 1.0) -> tuple[ByCell, ByCell]:
        """What the cells should show at this η and a user's `factor`, and its slope by η or log factor."""
        value, slope = (factor * each for each in self.rates(linear))
        if self.equation == "mortality":
            value, steepness = dying(value, self.years, self.given)
            slope = slope * steepness
        return value * self.exposure, slope * self.exposure

    def expected_under(self, point: PointEstimate) -> ByCell:
        own, name = point.custom.get(self.equation), self.equation
        factor = 1.0 if own is None else own.checked(own.on_trees(self.predictors), self.predictors)
        return self.expected(
            self.linear(point.coefficients[name]) if name in point.coefficients else None, factor
        )[0]

    def chance(self, expected: ByCell) -> ByCell:
        """The variance of single trees about `expected`. For growth, in units of the residual variance."""
        return residual_variance(expected, self.years) if self.of_growth else np.maximum(expected, 1e-9)
