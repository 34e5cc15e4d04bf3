"""One year of the matrix model: y' = G(y, T, P) y + R(y, T, P), then fire (Ma 2016, 2-2 and S1 to S3).

G is never built. What depends on the stand is computed once, and a short loop then walks up the rows,
handing each row's upgrowth to the next. On a CPU that loop is what keeps the work in vector registers.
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
from jfm.models.terms import Equation, Predictors, Scaling, evaluate, scaled, substitute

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

    def _prepare(self, trees: Trees, year: Year) -> tuple[dict[str, Equation], Predictors]:
        """The equations with this year's stand and climate put in, and the predictors of each row."""
        climate = {"temperature": year.temperature[None], "precipitation": year.precipitation[None]}
        stand = stand_predictors(self.grid, trees)
        known = scaled(stand | climate, self.scaling)
        rows = size_predictors(self.grid.dbh[:, None, None])
        rows |= rank_predictors(
            overtopping(area_by_row(self.grid, trees))[:, None], stand["basal_area"][None]
        )
        equations = {name: substitute(equation, known) for name, equation in self.equations.items()}
        return equations, scaled(rows, self.scaling)

    def _row_rates(self, equations: dict[str, Equation], row: Predictors, year: Year) -> tuple[ByGroup, ...]:
        growth = diameter_growth(evaluate(equations["growth"], row)) * (year.vigour * year.length)[None]
        exposure = (year.frailty * year.length)[None]
        return growth, death_probability(evaluate(equations["mortality"], row), exposure)

    def _recruits(self, equations: dict[str, Equation], year: Year) -> ByGroup:
        return recruits(evaluate(equations["recruitment"], {}), self.recruitment_sd) * year.length[None]

    def rates(self, trees: Trees, year: Year) -> Rates:
        equations, rows = self._prepare(trees, year)
        growth, mortality = jax.vmap(lambda row: self._row_rates(equations, row, year))(rows)
        arrivals = ingrowth(evaluate(equations["ingrowth"], {})) * year.length[None]
        return Rates(growth, mortality, self._recruits(equations, year), arrivals)

    def understorey(self, rates: Rates) -> Trees:
        """The saplings to expect under a stand that has these rates."""
        row = max(self.grid.overstorey - 1, 0)
        growth = jnp.maximum(rates.growth[row], _SLOWEST_SAPLING)
        moving = upgrowth(growth, self.grid.dbh[row], per_gap(self.grid)[row])
        return saplings(self.grid, rates.ingrowth, moving)

    def step(self, trees: Trees, year: Year) -> Change:
        equations, rows = self._prepare(trees, year)

        def climb(arriving: ByGroup, row: tuple) -> tuple[ByGroup, tuple[ByGroup, ...]]:
            standing, predictors, dbh, inverse_gap, lethal = row
            growth, mortality = self._row_rates(equations, predictors, year)
            alive = standing * (1 - mortality)
            leaving = alive * upgrowth(growth, dbh, inverse_gap)
            grown = alive - leaving + arriving
            after = grown if year.fire is None else grown * (1 - year.fire.kills(lethal))
            return leaving, (alive, grown, after)

        table = (trees, rows, self.grid.dbh, per_gap(self.grid), self.lethal)
        # A gradient recomputes a row's rates faster than it could store and fetch them.
        _, stages = jax.lax.scan(
            jax.checkpoint(climb, prevent_cse=False), self._recruits(equations, year), table
        )
        return Change(trees, *stages)
