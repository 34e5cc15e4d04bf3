"""One year of the matrix model: y' = G(y, T, P) y + R(y, T, P), then fire (Ma 2016, 2-2 and S1 to S3).

G is never built. What depends on the stand is computed once, and each cell's rates by a few multiply-adds.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer

from jfm.models.forest.climate import Normals, climate_predictors
from jfm.models.forest.fire import FireYear
from jfm.models.forest.growth import diameter_growth, per_gap, upgrowth
from jfm.models.forest.mortality import death_probability
from jfm.models.forest.recruitment import (
    ingrowth,
    recruits,
    sapling_stems,
    sapling_widths,
    saplings,
    still_absent,
)
from jfm.models.forest.stand import (
    ByGuild,
    ByMember,
    SizeGrid,
    Trees,
    overtopping,
    rank_predictors,
    size_predictors,
    stand_predictors,
)
from jfm.models.forest.terms import Equation, Scaling, over_rows, scaled, substitute
from jfm.models.forest.thinning import ceiling_of, filled, thinning
from jfm.models.fusion import materialize, materialize_gradient

Yearly = Float[Array, "*year member"]

# Suppressed saplings hardly grow; without a floor it would take thousands to feed any ingrowth (cm a year).
_SLOWEST_SAPLING = 0.1
# The entry of `Normals.transfer` that an equation takes, if not the last.
_TRANSFER = {"growth": 0, "mortality": 1}


class Drivers(eqx.Module):
    """What drives one year, or all years along a leading axis.

    end: years since the start, once this year is over. length: the part of the year that is run.
    vigour, frailty: multipliers of growth and of the hazard. cut: the cut made at the year's end.
    """

    end: Integer[Array, "*year"]
    length: Yearly
    temperature: Yearly
    precipitation: Yearly
    growth_multiplier: Yearly
    hazard_multiplier: Yearly
    fire: FireYear | None = None
    cut: Integer[Array, "*year member"] | None = None


class Change(NamedTuple):
    """The stand at the start of a year, and after deaths, growth with recruitment, and fire, if any."""

    before: Trees
    alive: Trees
    grown: Trees
    after: Trees
    killed: Trees | None


class Rates(NamedTuple):
    """Growth (cm), the probability of death, and recruits and ingrowth (trees/ha), in one year.

    saplings: the trees/ha to expect under this overstorey, if the model has an equation for them.
    """

    growth: Trees
    mortality: Trees
    recruits: ByGuild
    ingrowth: ByGuild
    saplings: Trees | None


class Unlisted(NamedTuple):
    """Trees that compete but are not followed, and 0 where new trees are not followed either."""

    trees: Trees
    recruiting: ByMember


class Dynamics(eqx.Module):
    """equations: growth, mortality, recruitment, ingrowth and perhaps saplings, with the site put in.
    recruitment_sd: the Tobit σ, trees/ha a year.
    lethal: the probability that a fire kills a tree, under S1 and S2.
    scorch: the share that a surface fire kills, and 1 for the members whose fires are of that kind.
    absent: `wholly_absent` at the start.
    """

    grid: SizeGrid
    scaling: Scaling = eqx.field(static=True)
    growth_link: str = eqx.field(static=True)
    equations: dict[str, Equation]
    recruitment_sd: ByGuild
    normals: Normals
    lethal: Float[Array, "row 2 group"]
    scorch: tuple[Trees, ByMember] | None = None
    unlisted: Unlisted | None = None
    absent: ByGuild | None = None

    def _competing(self, trees: Trees) -> Trees:
        return trees if self.unlisted is None else trees + self.unlisted.trees

    def ceiling(self, trees: Trees) -> ByMember:
        """The density from which a stand that starts as `trees` thins itself."""
        moisture = climate_predictors(self.normals.temperature, self.normals.precipitation)["moisture"]
        return ceiling_of(filled(stand_predictors(self.grid, self._competing(trees))["density"][0], moisture))

    def rates(self, trees: Trees, year: Drivers, ceiling: ByMember | None = None) -> Rates:
        """Without a `ceiling` the stand is at its start, and so does not thin."""
        trees = self._competing(trees)
        stand = stand_predictors(self.grid, trees)
        if self.absent is not None:
            stand["wholly_absent"] = still_absent(self.grid, trees, self.absent)
        climates = climate_predictors(*self.normals.effective(year.temperature, year.precipitation))
        age = year.end.astype(trees.dtype) - 1 + year.length / 2
        full = filled(stand["density"], climates["moisture"][_TRANSFER["mortality"]][None])
        stand["thinning"] = 0 * full if ceiling is None else thinning(full, ceiling[None], age[None])
        larger = overtopping(self.grid, trees)[:, None]
        rank = rank_predictors(larger, stand["basal_area"][None], stand["total_area"][None])
        rows = scaled(size_predictors(self.grid.dbh[:, None, None]) | rank, self.scaling)
        rows, known = (
            {name: materialize(values) for name, values in each.items()}
            for each in (rows, scaled(stand | climates, self.scaling))
        )
        slopes = {}
        for name, equation in self.equations.items():
            effective = {each: jnp.asarray(known[each])[_TRANSFER.get(name, 2)][None] for each in climates}
            slopes[name] = materialize(substitute(equation, known | effective))
        growth, mortality = (over_rows(slopes[name], rows) for name in ("growth", "mortality"))
        random = jnp.stack([year.growth_multiplier, year.hazard_multiplier]) * self.normals.unforeseen(
            year.temperature
        )
        growth_multiplier, exposure = materialize(random * year.length[None])
        recruiting = year.length if self.unlisted is None else year.length * self.unlisted.recruiting
        below = None
        if "saplings" in slopes:
            # Far above the saplings the equation means nothing, and may overflow.
            linear = over_rows(slopes["saplings"], rows) * (1 - self.grid.in_overstorey)[:, None, None]
            below = sapling_stems(linear) * sapling_widths(self.grid)[:, None, None]
        return Rates(
            diameter_growth(materialize_gradient(growth), self.growth_link) * growth_multiplier[None, None],
            death_probability(materialize(mortality), exposure[None, None]),
            materialize(recruits(slopes["recruitment"][()], self.recruitment_sd) * recruiting[None]),
            ingrowth(slopes["ingrowth"][()]) * year.length[None],
            below,
        )

    def understorey(self, rates: Rates) -> Trees:
        """The saplings to expect under a stand that has these rates. The largest supply its ingrowth."""
        row = max(self.grid.overstorey - 1, 0)
        growth = jnp.maximum(rates.growth[row], _SLOWEST_SAPLING)
        moving = upgrowth(growth, self.grid.dbh[row], per_gap(self.grid)[row])
        feeding = saplings(self.grid, rates.ingrowth, moving)
        if rates.saplings is None:
            return feeding
        return jnp.where((jnp.arange(len(feeding)) < row)[:, None, None], rates.saplings, feeding)

    def _burnt(self, fire: FireYear) -> Trees:
        killed = jax.vmap(fire.kills)(self.lethal)
        if self.scorch is None:
            return killed
        deaths, surface = self.scorch
        return jnp.where(surface[None, None] > 0, deaths * fire.burns()[None, None], killed)

    def step(
        self, trees: Trees, year: Drivers, ceiling: ByMember | None = None, regrown: ByGuild | None = None
    ) -> Change:
        """`regrown` are the sprouts and seedlings that join the year's recruits."""
        rates = self.rates(trees, year, ceiling)
        recruits = rates.recruits if regrown is None else materialize(rates.recruits + regrown)
        alive = materialize(trees * (1 - rates.mortality))
        moving = upgrowth(rates.growth, self.grid.dbh[:, None, None], per_gap(self.grid)[:, None, None])
        leaving = materialize(alive * moving)
        grown = alive - leaving + jnp.concatenate([recruits[None], leaving[:-1]])
        if year.fire is None:
            return Change(trees, alive, materialize(grown), materialize(grown), None)
        after = materialize(grown * (1 - self._burnt(materialize(year.fire))))
        return Change(trees, alive, materialize(grown), after, materialize(materialize(grown) - after))
