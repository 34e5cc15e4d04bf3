"""The intervals of an inventory, each tree's fate in them, and what each interval is able to show."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.forest.observations.listing import what_is_listed
from jfm.forest.observations.screening import Screening, screen
from jfm.forest.smallest import tallied_from
from jfm.forest.spec import Spec
from jfm.forest.stands import Tally, accumulate
from jfm.io.inventory.circles import Circles
from jfm.io.inventory.pairs import possible_growth
from jfm.io.inventory.read import Inventory
from jfm.models.forest.random_effects import PERIOD_YEARS
from jfm.models.forest.stand import tree_area

OLD_TREES = ("survivor", "death", "cut", "lost", "standing")
"""The fates of trees that are alive when an interval starts. Nothing is known of one that is `standing`."""

CHANGED_SHARE = 0.1
"""When more than this share of a plot's basal area leaves or joins the sample, its ground has changed."""

# A stand held about this many times the trees that went on to live through a period.
_WITH_THE_DEAD = 1.07
_COLUMNS = ["plot", "year_start", "species", "dbh_start", "dbh_end", "trees_per_ha", "fate", "growth_ok"]
_COLUMNS += ["unlisted_death"]


def _past(live: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A period before each visit at which increments were measured, with its trees set back by them."""
    live = live[
        live["increment_cm"].notna().groupby([live["plot"], live["year"]], dropna=False).transform("any")
    ]
    cored, end = live["increment_cm"].notna(), live["dbh_cm"]
    start = (end - PERIOD_YEARS * live["increment_cm"]).fillna(end)
    trees = live.assign(
        year_start=live["year"] - PERIOD_YEARS,
        dbh_start=start,
        dbh_end=end,
        trees_per_ha=live["trees_per_ha"] * _WITH_THE_DEAD,
        fate=np.where(cored, "survivor", "standing"),
        growth_ok=cored & possible_growth(start, end, np.array(PERIOD_YEARS)),
        unlisted_death=False,
    )
    spans = trees[["plot", "year_start", "year"]].drop_duplicates().rename(columns={"year": "year_end"})
    return spans, trees[_COLUMNS]


def _lone(live: pd.DataFrame, visits: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Visits that start no interval. They still show which saplings stand under which trees."""
    trees = live.merge(visits).rename(columns={"year": "year_start", "dbh_cm": "dbh_start"})
    trees = trees.assign(dbh_end=np.nan, fate="standing", growth_ok=False, unlisted_death=False)
    return visits.rename(columns={"year": "year_start"}).assign(year_end=np.nan), trees[_COLUMNS]


@dataclass(frozen=True, eq=False)
class Remeasurements:
    """intervals: plot, year_start, year_end, years, and
        kind: "pair" of visits, "past" for measured increments, or "lone" for a single visit;
        limit: the smallest diameter that counts; tallied: that from which the first visit's trees are listed;
        whole: no trees to speak of were cut, lost or missed; and the columns of `what_is_listed`.
    trees: species, dbh_start, dbh_end, trees_per_ha, fate and growth_ok, by guild (`group`) and interval;
        and `infested`, once the hosts of any pests are marked.
    screening: every interval of the inventory, with the errors that keep some out of `intervals`.
    new_saplings: counts by interval and guild, of those species alone that the plot had already.
    """

    spec: Spec
    intervals: pd.DataFrame
    trees: pd.DataFrame
    screening: Screening
    new_saplings: pd.DataFrame | None = None

    @staticmethod
    def of(inventory: Inventory, spec: Spec, limits: pd.Series, lone: bool = False) -> "Remeasurements":
        """`limits` are those of `measured_from`. With `lone`, plots without an interval are kept too."""
        screening = screen(inventory)
        every = screening.intervals
        paired = every.loc[every["followed"], ["plot", "year_start", "year_end"]]
        parts = {"pair": (paired.join(every["deaths"]), screening.trees[_COLUMNS])}
        live = inventory.trees[inventory.trees["status"] == "live"].fillna({"year": 0.0})
        visits = inventory.visits.fillna({"year": 0.0})
        if live["increment_cm"].notna().any():
            ends = pd.MultiIndex.from_frame(paired[["plot", "year_end"]])
            parts["past"] = _past(live[~pd.MultiIndex.from_frame(live[["plot", "year"]]).isin(ends)])
        if lone:
            last = visits.drop_duplicates("plot", keep="last")
            parts["lone"] = _lone(
                live, last[~last["plot"].isin(every["plot"][every["followed"] | ~every["sound"]])]
            )

        keys, spans, trees, count = ["plot", "year_start"], [], [], 0
        for kind, (own, rows) in parts.items():
            at = pd.MultiIndex.from_frame(own[keys]).get_indexer(pd.MultiIndex.from_frame(rows[keys]))
            spans.append(own.assign(kind=kind))
            trees += [rows.assign(interval=at + count)[at >= 0]] * bool(len(rows))
            count += len(own)
        table = pd.concat(spans, ignore_index=True)
        table["years"] = table["year_end"] - table["year_start"]
        table["limit"] = limits.reindex(table["plot"]).to_numpy()
        rows = pd.concat(trees or [parts["pair"][1].assign(interval=0)], ignore_index=True)
        table, rows = _settled(spec, inventory, table, rows.drop(columns=keys))
        return Remeasurements(spec, table, rows, screening).with_trees(rows)

    def select(self, kept: np.ndarray) -> "Remeasurements":
        """Only the intervals that `kept` marks."""
        number = np.cumsum(kept) - 1

        def among(rows: pd.DataFrame) -> pd.DataFrame:
            rows = rows[kept[rows["interval"].to_numpy()]].reset_index(drop=True)
            return rows.assign(interval=number[rows["interval"].to_numpy()])

        counted = None if self.new_saplings is None else among(self.new_saplings)
        spans = self.intervals[kept].reset_index(drop=True)
        return replace(self, intervals=spans, trees=among(self.trees), new_saplings=counted)

    def with_spec(self, spec: Spec) -> "Remeasurements":
        return replace(self, spec=spec)

    def with_trees(self, trees: pd.DataFrame) -> "Remeasurements":
        ordered = trees.astype({"interval": int}).sort_values(["group", "interval"], kind="stable")
        return replace(self, trees=ordered.reset_index(drop=True))

    def with_fate(self, *fates: str) -> pd.DataFrame:
        return self.trees[self.trees["fate"].isin(fates)]

    @cached_property
    def old(self) -> pd.DataFrame:
        return self.with_fate(*OLD_TREES)

    @cached_property
    def tally(self) -> Tally:
        """The live trees at each interval's first visit, in the order of `old`."""
        columns = ("interval", "group", "dbh_start", "trees_per_ha", "species")
        return Tally(*(self.old[name].to_numpy() for name in columns))

    def by_group(self, trees: pd.DataFrame, values: np.ndarray) -> Float[np.ndarray, "guild interval"]:
        index = (trees["group"].to_numpy(), trees["interval"].to_numpy())
        return accumulate(index, values, (len(self.spec.guilds), len(self.intervals)))

    @cached_property
    def weights(self) -> tuple[Float[np.ndarray, " interval"], Float[np.ndarray, " interval"]]:
        dbh = self.trees["dbh_start"].fillna(self.trees["dbh_end"]).to_numpy()
        every = self.tally._replace(
            stand=self.trees["interval"].to_numpy(), dbh=dbh, weight=self.trees["trees_per_ha"].to_numpy()
        )
        return tree_weights(every, self.spec.overstorey_cm, len(self.intervals), self.screening.circles)


def tree_weights(
    tally: Tally, overstorey_cm: float, stands: int, circles: Circles
) -> tuple[np.ndarray, np.ndarray]:
    """The trees/ha that one sapling stands for, and one tree at the overstorey limit.

    Where a plot has no such tree, its design is taken from the other plots.
    """
    trees = pd.DataFrame({"stand": tally.stand, "dbh": tally.dbh, "weight": tally.weight}).query("weight > 0")
    small = trees["dbh"] < overstorey_cm - 1e-6
    trees["weight"] *= np.where(
        small, 1, circles.share(overstorey_cm) / circles.share(trees["dbh"].to_numpy())
    )
    large = trees.loc[trees[~small].groupby("stand")["dbh"].idxmin()].set_index("stand")["weight"]
    sapling, larger = (
        each.reindex(range(stands)).fillna(each.median()).to_numpy()
        for each in (trees[small].groupby("stand")["weight"].max(), large)
    )
    larger = np.nan_to_num(np.where(np.isnan(larger), sapling, larger), nan=1.0)
    return np.fmax(sapling, larger), larger


def _settled(
    spec: Spec, inventory: Inventory, spans: pd.DataFrame, trees: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    kinds = dict.fromkeys(("dbh_start", "dbh_end", "trees_per_ha"), float)
    trees = trees.astype(kinds | {"growth_ok": bool, "interval": int, "fate": "category", "species": object})
    trees["fate"] = trees["fate"].cat.set_categories(
        [*OLD_TREES, "recruit", "ingrowth", "missed", "ongrowth"]
    )
    trees["group"] = spec.guild_of(trees["species"])
    spans["tallied"] = tallied_from(
        trees["dbh_start"].to_numpy(), trees["interval"].to_numpy(), spans["limit"].to_numpy()
    )
    # Later counts of a lone visit's new saplings are from the stated limit.
    spans["limit"] = np.where(spans["kind"] == "lone", spans["limit"], spans["tallied"])
    # A tree first tallied under the limit is new to the model when it passes it.
    limit = spans["limit"].to_numpy()[trees["interval"]] - 1e-6
    passed = (trees["dbh_start"] < limit) & (trees["fate"] == "survivor")
    trees.loc[passed, "fate"], trees.loc[passed, "dbh_start"] = "recruit", np.nan
    trees = trees[trees["dbh_start"].fillna(trees["dbh_end"]) >= limit]

    area = trees["trees_per_ha"] * tree_area(trees["dbh_start"].fillna(trees["dbh_end"]))
    moved = trees["fate"].isin(("cut", "lost", "missed")) & ~trees["unlisted_death"]
    old, trusted = trees["dbh_start"].notna(), spans.pop("deaths").eq(True)
    changed, whole, start, stems = (
        np.bincount(trees["interval"], values, len(spans))
        for values in (area * moved, area, area * old, trees["trees_per_ha"] * old)
    )
    spans = spans.join(what_is_listed(inventory.plots, spans, start, stems))
    spans["deaths"] &= trusted
    spans["whole"] = changed <= CHANGED_SHARE * whole
    return spans, trees.drop(columns="unlisted_death")
