"""One year of the matrix model: y' = G(y, T, P) y + R(y, T, P), then fire (Ma 2016, 2-2 and S1 to S3).

G is never built. What depends on the stand is computed once, and each cell's rates by a few multiply-adds.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Integer, UInt32

from jfm.models.arrays import Array
from jfm.models.forest.climate import Normals, climate_predictors
from jfm.models.forest.fire import FireYear
from jfm.models.forest.growth import per_gap, upgrowth
from jfm.models.forest.random_effects import labelled_uniform
from jfm.models.forest.rates import RATES, GridPredictors, Linear, at_site, in_a_year
from jfm.models.forest.recruitment import ingrowth, sapling_stems, sapling_widths, saplings
from jfm.models.forest.stand import (
    ByGuild,
    ByMember,
    SizeGrid,
    Trees,
    guild_sum,
    moved_up,
    of_kinds,
    overtopping,
    rank_predictors,
    share_of_guild,
    shared_out,
    size_predictors,
    stand_predictors,
    tree_area,
    with_kinds,
)
from jfm.models.forest.thinning import ceiling_of, filled, thinning
from jfm.models.fusion import materialize

Yearly = Float[Array, "*year member"]

OWN_EFFECTS = {name: f"own_{name}" for name in ("species_growth", "species_mortality")}
"""The entries of `Dynamics.site` that have each kind's own species effects, where species are tracked."""

# Suppressed saplings hardly grow; without a floor it would take thousands to feed any ingrowth (cm a year).
_SLOWEST_SAPLING = 0.1
# Without saplings to hold them up, new trees could feed on their own numbers (m²/ha a year, for a guild).
_MOST_ENTERING = 3.0
# Which of the effective climates limits density, and which governs all regeneration.
_OF_MORTALITY, _OF_REGENERATION = RATES.index("mortality"), RATES.index("recruitment")


class Drivers(eqx.Module):
    """What drives one year, or all years along a leading axis.

    end: years since the start, once this year is over. calendar: that year by the calendar.
    length: the part of the year that is run. temperature, precipitation: °C and mm.
    growth_multiplier, hazard_multiplier: the random effects of the plot and the period.
    fire: None in a run without fires. cut: which of the `Cuts` is made at the year's end, from 1.
    """

    end: Integer[Array, "*year"]
    length: Yearly
    temperature: Yearly
    precipitation: Yearly
    growth_multiplier: Yearly
    hazard_multiplier: Yearly
    fire: FireYear | None = None
    cut: Integer[Array, "*year member"] | None = None
    calendar: Integer[Array, "*year"] | None = None
    key: UInt32[Array, "*year 2 member"] | None = None

    def uniform(self, label: str, shape: tuple[int, ...] = ()) -> Float[Array, "... member"]:
        """One year's uniform random numbers. They depend on the seed, stand, member, year and label alone."""
        assert self.key is not None
        return labelled_uniform(self.key, label, self.end, shape)


class Change(NamedTuple):
    """The stand at the start of a year, and after deaths, growth with recruitment, and fire, if any.

    leaving: the trees that moved up from each row.
    """

    before: Trees
    alive: Trees
    grown: Trees
    after: Trees
    killed: Trees | None
    leaving: Trees


class Rates(NamedTuple):
    """One year's rates, which a `Process` changes with `_replace`.

    growth: cm. mortality: the probability of death. recruits: trees/ha that enter the first row.
    regrowth: a factor on the sprouts, seedlings and planted trees that enter it after a cut or a fire.
    """

    growth: Trees
    mortality: Trees
    recruits: ByGuild
    regrowth: ByGuild

    def of_kinds(self, kinds: list[int]) -> "Rates":
        return Rates(*(of_kinds(x, kinds) for x in self))


class Unlisted(NamedTuple):
    """Trees that compete but are not followed, and 0 where new trees are not followed either."""

    trees: Trees
    recruiting: ByMember


def _of_trees(rates: list[Any], x: GridPredictors, effects: Float[Array, "2 member"]) -> list[Trees]:
    """Growth and mortality in every cell."""
    shape = (len(x.grid.diameters), len(x.grid.guilds), effects.shape[-1])
    return [
        jnp.broadcast_to(in_a_year(rate, name, x, effect[None, None]), shape)
        for rate, name, effect in zip(rates, RATES, effects, strict=False)
    ]


class Dynamics(eqx.Module):
    """An unmanaged stand.

    growth, mortality, recruitment: each a `Rate`. ingrowth, saplings: these estimate unmeasured saplings.
    site: the predictors that never change, by kind or for all kinds alike, and by member.
    lethal: the probability that a fire kills a tree, under S1 and S2.
    scorch: the share that a surface fire kills, and 1 for the members whose fires are of that kind.
    absent: `wholly_absent` at the start.
    tracked: once `at_site`, growth and mortality for each of `_apart`, if any species is tracked.
    """

    growth: Any
    mortality: Any
    recruitment: Any
    ingrowth: Linear | None
    saplings: Linear | None
    grid: SizeGrid
    site: dict[str, Float[Array, "#kind member"]]
    normals: Normals
    lethal: Float[Array, "row 2 kind"]
    scorch: tuple[Trees, ByMember] | None
    unlisted: Unlisted | None
    absent: ByGuild | None
    tracked: list[list[Any]] | None = eqx.field(default=None, kw_only=True)

    def at_site(self) -> Self:
        """With the site put into the linear rates, once for all years. The methods below need that."""
        rates = {x: at_site(getattr(self, x), self.grid, self.site) for x in (*RATES, "ingrowth", "saplings")}
        if self.grid.tracks:
            rates["tracked"] = [
                [at_site(x, self.grid.of_kinds(kinds), site) for x in (self.growth, self.mortality)]
                for kinds, site in self._apart
            ]
        return replace(self, **rates)

    @property
    def _apart(self) -> list[tuple[list[int], dict[str, Array]]]:
        """The kinds and the site of the whole guilds, and of the `split` kinds with their own effects."""
        own = self.site | {name: self.site[own] for name, own in OWN_EFFECTS.items()}
        parts = (sorted(set(self.grid.guilds)), self.site), (self.grid.split, own)
        return [(kinds, {name: of_kinds(x, kinds) for name, x in site.items()}) for kinds, site in parts]

    def _competing(self, trees: Trees) -> Trees:
        return trees if self.unlisted is None else trees + self.unlisted.trees

    def ceiling(self, trees: Trees) -> ByMember:
        """The density from which a stand that starts as `trees` thins itself."""
        moisture = climate_predictors(self.normals.temperature, self.normals.precipitation)["moisture"]
        return ceiling_of(filled(stand_predictors(self.grid, self._competing(trees))["density"][0], moisture))

    def predictors(self, trees: Trees, year: Drivers, ceiling: ByMember | None = None) -> GridPredictors:
        """Without a `ceiling` the stand is at its start, and so does not thin."""
        trees = self._competing(trees)
        stand = stand_predictors(self.grid, trees, self.absent)
        climates = climate_predictors(*self.normals.effective(year.temperature, year.precipitation))
        age = year.end.astype(trees.dtype) - 1 + year.length / 2
        full = filled(stand["density"], climates["moisture"][_OF_MORTALITY][None])
        stand["thinning"] = 0 * full if ceiling is None else thinning(full, ceiling[None], age[None])
        larger = overtopping(self.grid, trees)[:, None]
        rank = rank_predictors(larger, stand["basal_area"][None], stand["total_area"][None])
        sizes = size_predictors(self.grid.dbh[:, None, None]) | rank
        return GridPredictors(self.grid, self.site, stand, climates, sizes)

    def rates(self, trees: Trees, year: Drivers, ceiling: ByMember | None = None) -> Rates:
        x, random = self.predictors(trees, year, ceiling), [year.growth_multiplier, year.hazard_multiplier]
        effects = materialize(
            jnp.stack(random) * self.normals.unforeseen(year.temperature) * year.length[None]
        )
        recruiting = year.length if self.unlisted is None else year.length * self.unlisted.recruiting
        recruits = in_a_year(self.recruitment, "recruitment", x, recruiting[None, None])
        shares = share_of_guild(self.grid, guild_sum(self.grid.tree_areas[:, None], trees))
        recruits = jnp.broadcast_to(recruits[0] * shares, trees.shape[1:])
        if not self.grid.overstorey:
            recruits = jnp.minimum(recruits, _MOST_ENTERING / tree_area(self.grid.diameters[0]))
        if self.tracked is None:
            growth, mortality = _of_trees([self.growth, self.mortality], x, effects)
        else:
            growth, mortality = self._of_tracked(x, effects, trees)
        return Rates(growth, mortality, materialize(recruits), jnp.ones_like(recruits))

    def _of_tracked(self, x: GridPredictors, effects: Array, trees: Trees) -> list[Trees]:
        assert self.tracked is not None
        grid, stems = self.grid, materialize(of_kinds(trees, self.grid.split))
        whole, own = (
            materialize(_of_trees(rates, x.of_kinds(*apart), effects))
            for rates, apart in zip(self.tracked, self._apart, strict=True)
        )
        mortality = shared_out(grid, whole[1], own[1], stems)
        mortality = materialize(jnp.where(mortality > 1, 1, mortality))
        growth = shared_out(grid, whole[0], own[0], stems * (1 - mortality))
        count = len(grid.guilds)
        return [
            with_kinds(with_kinds(0, sorted(set(grid.guilds)), usual, count), grid.split, split, count)
            for usual, split in zip(whole, (growth, mortality), strict=True)
        ]

    def new_overstorey(self, x: GridPredictors) -> ByGuild:
        """The trees/ha of each guild that grow into the overstorey in a year."""
        assert self.ingrowth is not None
        return ingrowth(self.ingrowth.on_grid(x, _OF_REGENERATION)[0])

    def understorey(self, trees: Trees, year: Drivers) -> Trees:
        """The saplings to expect of each guild under these trees. The largest supply its ingrowth."""
        grid, x, row = self.grid, self.predictors(trees, year), max(self.grid.overstorey - 1, 0)
        growth = jnp.broadcast_to(in_a_year(self.growth, "growth", x, year.length[None, None]), trees.shape)
        moving = upgrowth(jnp.maximum(growth[row], _SLOWEST_SAPLING), grid.dbh[row], per_gap(grid)[row])
        feeding = saplings(grid, self.new_overstorey(x), moving)
        if self.saplings is None:
            return feeding
        # Far above the saplings the equation means nothing, and may overflow.
        linear = self.saplings.on_grid(x, _OF_REGENERATION) * (1 - grid.in_overstorey)[:, None, None]
        below = sapling_stems(linear) * sapling_widths(grid)[:, None, None]
        return jnp.where((jnp.arange(len(feeding)) < row)[:, None, None], below, feeding)

    def _burnt(self, fire: FireYear) -> Trees:
        killed = jax.vmap(fire.kills)(self.lethal)
        if self.scorch is None:
            return killed
        deaths, surface = self.scorch
        return jnp.where(surface[None, None] > 0, deaths * fire.burns()[None, None], killed)

    def transition(
        self, trees: Trees, rates: Rates, fire: FireYear | None, regrown: ByGuild | None = None
    ) -> Change:
        """A year at these rates. `regrown` are the sprouts and seedlings that join its recruits."""
        recruits = (
            rates.recruits if regrown is None else materialize(rates.recruits + regrown * rates.regrowth)
        )
        alive = materialize(trees * (1 - rates.mortality))
        moving = upgrowth(rates.growth, self.grid.dbh[:, None, None], per_gap(self.grid)[:, None, None])
        leaving = materialize(alive * moving)
        grown = materialize(alive - leaving + moved_up(leaving, recruits))
        if fire is None:
            return Change(trees, alive, grown, grown, None, leaving)
        after = materialize(grown * (1 - self._burnt(materialize(fire))))
        return Change(trees, alive, grown, after, materialize(grown - after), leaving)
