"""One year of the matrix model: y' = G(y, T, P) y + R(y, T, P), then fire (Ma 2016, 2-2 and S1 to S3).

G is never built. What depends on the stand is computed once, and a short loop then walks up the rows,
handing each row's upgrowth to the next. As a shift of the whole array, XLA would compile that into code
that does not vectorise. The linear predictors stay outside the loop, where their gradient is cheap.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer

from jfm.models.fire import FireYear
from jfm.models.growth import diameter_growth, per_gap, upgrowth
from jfm.models.mortality import death_probability
from jfm.models.recruitment import ingrowth, recruits, saplings
from jfm.models.stand import (
    ByGroup,
    Grid,
    Trees,
    area_by_row,
    overtopping,
    rank_predictors,
    size_predictors,
    stand_predictors,
)
from jfm.models.terms import Equation, Scaling, over_rows, scaled, substitute

Yearly = Float[Array, "*year member"]

# Suppressed saplings hardly grow; without a floor it would take thousands to feed any ingrowth (cm a year).
_SLOWEST_SAPLING = 0.1


class Year(eqx.Module):
    """What drives one year, or all years along a leading axis.

    end: years since the start, once this year is over. length: the part of the year that is run.
    vigour, frailty: multipliers of growth and of the hazard. cut: the cut made at the year's end.
    """

    end: Integer[Array, "*year"]
    length: Yearly
    temperature: Yearly
    precipitation: Yearly
    vigour: Yearly
    frailty: Yearly
    fire: FireYear | None = None
    cut: Integer[Array, "*year member"] | None = None


class Change(NamedTuple):
    """The stand at the start of a year, and after deaths, growth with recruitment, and fire."""

    before: Trees
    alive: Trees
    grown: Trees
    after: Trees


class Rates(NamedTuple):
    """Growth (cm), the probability of death, and recruits and ingrowth (trees/ha), in one year."""

    growth: Trees
    mortality: Trees
    recruits: ByGroup
    ingrowth: ByGroup


def _row_rates(growth: ByGroup, mortality: ByGroup, year: Year) -> tuple[ByGroup, ByGroup]:
    """A row's growth and probability of death, from their linear predictors."""
    vigour, exposure = (year.vigour * year.length)[None], (year.frailty * year.length)[None]
    return diameter_growth(growth) * vigour, death_probability(mortality, exposure)


class Dynamics(eqx.Module):
    """equations: growth, mortality, recruitment and ingrowth, with the site already put in.
    recruitment_sd: the Tobit σ, trees/ha a year.
    lethal: the probability that a fire kills a tree, under S1 and S2.
    """

    grid: Grid
    scaling: Scaling = eqx.field(static=True)
    equations: dict[str, Equation]
    recruitment_sd: ByGroup
    lethal: Float[Array, "row 2 group"]

    def _linear(self, trees: Trees, year: Year) -> tuple[Trees, Trees, ByGroup, ByGroup]:
        """The linear predictors of growth, mortality, recruitment and ingrowth."""
        stand = stand_predictors(self.grid, trees)
        stand |= {"temperature": year.temperature[None], "precipitation": year.precipitation[None]}
        larger = overtopping(area_by_row(self.grid, trees))[:, None]
        rows = size_predictors(self.grid.dbh[:, None, None]) | rank_predictors(
            larger, stand["basal_area"][None]
        )
        known = {name: substitute(each, scaled(stand, self.scaling)) for name, each in self.equations.items()}
        growth, mortality = (
            over_rows(known[name], scaled(rows, self.scaling)) for name in ("growth", "mortality")
        )
        return growth, mortality, known["recruitment"][()], known["ingrowth"][()]

    def _recruits(self, score: ByGroup, year: Year) -> ByGroup:
        return recruits(score, self.recruitment_sd) * year.length[None]

    def rates(self, trees: Trees, year: Year) -> Rates:
        growth, mortality, score, arrivals = self._linear(trees, year)
        by_row = jax.vmap(_row_rates, (0, 0, None))(growth, mortality, year)
        return Rates(*by_row, self._recruits(score, year), ingrowth(arrivals) * year.length[None])

    def understorey(self, rates: Rates) -> Trees:
        """The saplings to expect under a stand that has these rates."""
        row = max(self.grid.overstorey - 1, 0)
        growth = jnp.maximum(rates.growth[row], _SLOWEST_SAPLING)
        moving = upgrowth(growth, self.grid.dbh[row], per_gap(self.grid)[row])
        return saplings(self.grid, rates.ingrowth, moving)

    def step(self, trees: Trees, year: Year) -> Change:
        def climb(arriving: ByGroup, row: tuple[Array, ...]) -> tuple[ByGroup, tuple[ByGroup, ...]]:
            standing, linear_growth, linear_mortality, dbh, inverse_gap, lethal = row
            growth, mortality = _row_rates(linear_growth, linear_mortality, year)
            alive = standing * (1 - mortality)
            leaving = alive * upgrowth(growth, dbh, inverse_gap)
            grown = alive - leaving + arriving
            after = grown if year.fire is None else grown * (1 - year.fire.kills(lethal))
            return leaving, (alive, grown, after)

        growth, mortality, score, _ = self._linear(trees, year)
        rows = (trees, growth, mortality, self.grid.dbh, per_gap(self.grid), self.lethal)
        # A gradient recomputes a row's rates faster than it could store and fetch them.
        _, stages = jax.lax.scan(jax.checkpoint(climb, prevent_cse=False), self._recruits(score, year), rows)
        return Change(trees, *stages)
