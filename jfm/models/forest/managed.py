"""A managed forest: stand dynamics, then the cut, then the accounts of money and carbon."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp

from jfm.models.forest.carbon import FLOWS, CarbonCycle
from jfm.models.forest.dynamics import Change, Drivers, Dynamics
from jfm.models.forest.harvest import Cuts
from jfm.models.forest.soil import Pools
from jfm.models.forest.sprouting import Regrowth, Traits, Young, burnt_back
from jfm.models.forest.stand import ByMember, ByRow, Trees, area_by_row, by_row, shannon
from jfm.models.forest.timber import Timber, When
from jfm.models.forest.yields import CHANGES, density, stem_changes, total, volume_changes
from jfm.models.fusion import by_member, materialize

TIMBER_ACCOUNTS = ("timber_npv", "harvested_volume", "harvested_board_feet")
CARBON_ACCOUNTS = ("carbon_npv", "carbon_products", *FLOWS)


class State(eqx.Module):
    """trees: trees/ha. accounts: totals so far, the carbon in products, and last year's carbon flows.
    litter: Yasso07's pools, when carbon is followed. felled: last year's cut, when it is asked for.
    young: sprouts and seedlings under the first row, when the run has cuts or fires and the model regrows.
    ceiling: the density from which the stand thins itself. year: years since the start, during a run.
    """

    trees: Trees
    accounts: dict[str, ByMember]
    litter: Pools | None = None
    felled: Trees | None = None
    young: Young | None = None
    ceiling: ByMember | None = None
    year: When | None = None


class Forest(eqx.Module):
    """measured: 1 in the rows that the plot's inventory covers, which are those that stand metrics count."""

    dynamics: Dynamics
    measured: ByRow
    timber: Timber
    cuts: Cuts
    carbon: CarbonCycle | None
    regrowth: tuple[Regrowth, Traits] | None = None

    @property
    def _tree_areas(self) -> ByRow:
        return self.dynamics.grid.tree_areas[:, None] * self.measured

    def _basal_area(self, trees: Trees) -> ByRow:
        return area_by_row(self.dynamics.grid, trees) * self.measured

    def _tree_volumes(self, trees: Trees) -> Trees:
        return self.timber.per_tree(self._basal_area(trees).sum(0))

    def regrown(self, before: Trees, removed: Trees) -> Young | None:
        if self.regrowth is None:
            return None
        regrowth, traits = self.regrowth
        return regrowth.after(self.dynamics.grid, traits, before, removed)

    def _grow(self, state: State, year: Drivers) -> tuple[Change, Young | None]:
        """The year up to its cut."""
        if self.regrowth is None or state.young is None:
            return self.dynamics.step(state.trees, year, state.ceiling), None
        basal_area = area_by_row(self.dynamics.grid, state.trees).sum(0)
        regrowth, traits = self.regrowth
        young, arriving = regrowth.advance(state.young, basal_area, year.length)
        change = self.dynamics.step(state.trees, year, state.ceiling, arriving)
        if year.fire is not None and change.killed is not None:
            sprouting = regrowth.after(self.dynamics.grid, traits, change.grown, change.killed)
            young = burnt_back(young, year.fire.burns()) + sprouting
        return change, young

    def _harvest(self, trees: Trees, year: Drivers, state: State) -> tuple[Trees, dict]:
        """The stand that the year's cut leaves, and what the cut yields to the accounts of `state`."""
        market = self.timber.market

        def cut(trees: Trees) -> tuple[Trees, dict]:
            index = jnp.zeros(trees.shape[-1], int) if year.cut is None else year.cut
            felled = self.cuts.taken(trees, self._tree_areas, self._tree_volumes(trees), index)
            felled = materialize(felled)
            timber = self.timber.totals(felled, self._basal_area(trees).sum(0), year.end)
            young = self.regrown(trees, felled)
            revenue = timber["value"] - jnp.where(by_member(felled) > 0, market.cost_per_entry, 0)
            if young is not None and self.cuts.planted is not None:
                young = young.at[0].add(self.cuts.planted[:, index])
                revenue -= market.cost_per_seedling * self.cuts.planted[:, index].sum(0)
            return trees - felled, {
                "young": young,
                "volume": timber["volume"],
                "board_feet": timber["board_feet"],
                "revenue": revenue,
                "removals": self._removals(felled, trees - felled) if CHANGES[0] in state.accounts else None,
                "carbon": None if self.carbon is None else self.carbon.felled(felled),
                "felled": None if state.felled is None else felled,
            }

        def wait(trees: Trees) -> tuple[Trees, dict]:
            return trees, jax.tree.map(jnp.zeros_like, jax.eval_shape(cut, trees)[1])

        # Most years have no cut in any member, and then cost nothing.
        return wait(trees) if year.cut is None else jax.lax.cond(year.cut.any(), cut, wait, trees)

    def _sizes(self, trees: Trees) -> Trees:
        return self.timber.unscaled(self._basal_area(trees).sum(0))

    def _removals(self, felled: Trees, left: Trees) -> dict[str, ByMember]:
        rows = by_row(felled)[:, None]
        return {
            "removals_trees": total(self.measured[:, None], rows),
            "removals_basal_area": total(self._tree_areas[:, None], rows),
            "removals_volume": total(self._sizes(left), felled, self.timber.factor),
        }

    def _changes(self, change: Change, left: Trees) -> dict[str, ByMember]:
        stands = [x for x in (change.before, change.alive, change.grown, change.killed) if x is not None]
        volume = volume_changes(stands, self._sizes(change.before), self._sizes(left), self.timber.factor)
        return stem_changes(stands, self.measured, self.dynamics.grid.tree_areas) | volume

    def step(self, state: State, year: Drivers) -> State:
        change, young = self._grow(state, year)
        trees, yields = self._harvest(change.after, year, state)
        young = None if young is None else young + yields["young"]
        market = self.timber.market
        discount = market.discount(year.end.astype(trees.dtype))
        accounts = {
            "timber_npv": state.accounts["timber_npv"] + discount * yields["revenue"],
            "harvested_volume": state.accounts["harvested_volume"] + yields["volume"],
            "harvested_board_feet": state.accounts["harvested_board_feet"] + yields["board_feet"],
        }
        if CHANGES[0] in state.accounts:
            accounts |= self._changes(change, trees) | yields["removals"]
        after = State(trees, accounts, None, yields["felled"], young, state.ceiling, year.end)
        if self.carbon is None or state.litter is None:
            return after

        burns = None if year.fire is None else materialize(year.fire.burns())
        climate = (year.temperature, year.precipitation)
        litter, flows = self.carbon.step(state.litter, change, yields["carbon"], burns, climate)
        growth, respiration, fire, removals = (flows[name] for name in FLOWS)
        products = self.carbon.products(state.accounts["carbon_products"], removals)
        gained = growth - respiration - fire - removals + products - state.accounts["carbon_products"]
        payments = state.accounts["carbon_npv"] + discount * market.carbon_payment(gained)
        carbon = flows | {"carbon_products": products, "carbon_npv": payments}
        return replace(after, accounts=accounts | carbon, litter=litter)

    def measure(self, state: State) -> dict[str, jax.Array]:
        """Every metric of a state. The compiler drops those that the caller does not keep."""
        grid, trees, areas = self.dynamics.grid, state.trees, self._basal_area(state.trees)
        by_guild = materialize((trees * self._tree_areas[:, None]).sum(0))
        by_group, basal_area = grid.by_group(by_guild), materialize(areas.sum(0))
        timber = self.timber.totals(trees, basal_area, jnp.array(0) if state.year is None else state.year)
        metrics = state.accounts | {
            "basal_area": basal_area,
            **density(grid.dbh, by_row(trees) * self.measured, basal_area),
            "standing_value": timber.pop("value"),
            **timber,
            "species_diversity": shannon(by_group),
            "size_diversity": shannon(grid.by_class(areas)),
            "npv": state.accounts["timber_npv"] + state.accounts.get("carbon_npv", 0),
            "group_basal_area": by_group,
            "guild_basal_area": by_guild,
            "row_basal_area": areas,
            "stand_table": trees,
        }
        if state.felled is not None:
            metrics["felled"] = state.felled
        if self.carbon is not None and state.litter is not None:
            metrics |= self.carbon.stocks(trees, state.litter)
        return metrics
