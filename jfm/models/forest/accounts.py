"""A forest's state, its accounts of timber, money and carbon, and the metrics that follow from them."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Integer, PyTree

from jfm.models.arrays import Array
from jfm.models.forest.carbon import AHEAD, FLOWS, SNAGS, CarbonCycle
from jfm.models.forest.dynamics import Change, Drivers, Dynamics
from jfm.models.forest.money import CO2_PER_CARBON
from jfm.models.forest.processes import StandInfo
from jfm.models.forest.soil import Pools
from jfm.models.forest.sprouting import Young
from jfm.models.forest.stand import ByMember, ByRow, Trees, area_by_row, by_row, shannon
from jfm.models.forest.timber import Timber, When
from jfm.models.forest.yields import CHANGES, density, stem_changes, total, volume_changes
from jfm.models.fusion import materialize

TIMBER_ACCOUNTS = ("timber_npv", "harvested_volume", "harvested_board_feet")
CARBON_ACCOUNTS = ("carbon_npv", "carbon_products", *FLOWS)
LOSSES = "losses_"


def losses_to(cause: str) -> str:
    """The account of the basal area that a cause has killed so far."""
    return LOSSES + cause.replace("-", "_")


class State(eqx.Module):
    """A forest at the end of a year.

    trees: trees/ha by row (diameter), kind and member.
    deaths: last year's, in the same form, by cause: "background", "fire" and the name of each process.
    parts: the state of each process and harvest, by name.
    year: years since the start. felled: the trees that were cut last year.
    accounts: totals so far, the carbon in products, and last year's flows. litter: Yasso07's pools.
    young: sprouts and seedlings under the first row. ceiling: the density from which the stand thins itself.
    fault: which of `Forest.custom` first gave an impossible value, from 1, and the year; or zeros.
    """

    trees: Trees
    deaths: dict[str, Trees] = eqx.field(default_factory=dict)
    parts: dict[str, PyTree] = eqx.field(default_factory=dict)
    year: When | None = None
    felled: Trees | None = None
    accounts: dict[str, ByMember] = eqx.field(default_factory=dict)
    litter: Pools | None = None
    young: Young | None = None
    ceiling: ByMember | None = None
    fault: Integer[Array, "2 member"] | None = None


def with_losses(state: State, lost: dict[str, ByMember]) -> State:
    """With the basal area that these causes have killed added to those of their accounts that it keeps."""
    added = {losses_to(cause): x for cause, x in lost.items()}
    return replace(state, accounts={x: y + added[x] if x in added else y for x, y in state.accounts.items()})


class Accounts(Dynamics):
    """A stand with what values it.

    stands: the `StandInfo`. measured: 1 in the rows that the inventory covers, which stand metrics count.
    """

    stands: StandInfo
    measured: ByRow
    timber: Timber
    carbon: CarbonCycle | None

    @property
    def _tree_areas(self) -> ByRow:
        return self.grid.tree_areas[:, None] * self.measured

    def _basal_area(self, trees: Trees) -> ByRow:
        return area_by_row(self.grid, trees) * self.measured

    def _area_of(self, trees: Trees) -> ByMember:
        return self._basal_area(trees).sum(0)

    def _sizes(self, trees: Trees) -> Trees:
        return self.timber.unscaled(self._area_of(trees))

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
        return stem_changes(stands, self.measured, self.grid.tree_areas) | volume

    def _accounted(
        self, state: State, change: Change, yields: dict, burns: Any, year: Drivers, passed: bool
    ) -> State:
        market, before = self.timber.market, state.accounts
        discount = market.discount(year.end.astype(state.trees.dtype))
        accounts = before | {
            "timber_npv": before["timber_npv"] + discount * yields["revenue"],
            "harvested_volume": before["harvested_volume"] + yields["volume"],
            "harvested_board_feet": before["harvested_board_feet"] + yields["board_feet"],
        }
        if CHANGES[0] in before:
            accounts |= self._changes(change, state.trees) | yields["removals"]
        if self.carbon is None or state.litter is None:
            return replace(state, accounts=accounts)
        climate = (year.temperature, year.precipitation) if passed else None
        litter, flows = self.carbon.step(state.litter, before, change, yields["carbon"], burns, climate)
        growth, respiration, fire, removals = (flows[name] for name in FLOWS)
        gained = growth - respiration - fire - removals + flows["carbon_products"] - before["carbon_products"]
        if self.carbon.counted:
            ends = (state.trees, litter, flows), (change.before, state.litter, before)
            last, first = (self.carbon.stocks(*each)["carbon_counted"] for each in ends)
            gained = (last - first) / CO2_PER_CARBON
        payments = before["carbon_npv"] + discount * market.carbon_payment(gained)
        return replace(state, accounts=accounts | flows | {"carbon_npv": payments}, litter=litter)

    def measure(self, state: State) -> dict[str, Array]:
        """Every built-in metric of a state, by name. The compiler drops those that are not used."""
        grid, trees, areas = self.grid, state.trees, self._basal_area(state.trees)
        by_kind = materialize((trees * self._tree_areas[:, None]).sum(0))
        by_group, basal_area = grid.by_group(by_kind), materialize(areas.sum(0))
        timber = self.timber.totals(trees, basal_area, jnp.array(0) if state.year is None else state.year)
        metrics = {name: x for name, x in state.accounts.items() if name not in (AHEAD, SNAGS)} | {
            "basal_area": basal_area,
            **density(grid.dbh, by_row(trees) * self.measured, basal_area),
            "standing_value": timber.pop("value"),
            **timber,
            "species_diversity": shannon(by_group),
            "size_diversity": shannon(grid.by_class(areas)),
            "npv": state.accounts["timber_npv"] + state.accounts.get("carbon_npv", 0),
            "kind_basal_area": by_kind,
            "row_basal_area": areas,
        }
        kinds = self.stands.layout
        metrics |= {f"basal_area_{name}": by_group[at] for at, name in enumerate(kinds.groups)}
        for name in kinds.tracked:
            places, label = jnp.array(kinds.of(name)), name.replace(" ", "_")
            metrics[f"basal_area_{label}"] = by_kind[places].sum(0)
            metrics[f"trees_{label}"] = total(self.measured[:, None], trees[:, places])
        if self.carbon is not None and state.litter is not None:
            metrics |= self.carbon.stocks(trees, state.litter, state.accounts)
        return metrics
