"""Find the intervals that errors in the records have spoilt, so that nothing is learnt from them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.forest.observations.faults import (
    absent_deaths,
    mistyped_diameters,
    mistyped_years,
    renumbered,
    reversed_growth,
    survivors_by_interval,
)
from jfm.io.inventory.circles import Circles
from jfm.io.inventory.pairs import Links, intervals, linked_pairs
from jfm.io.inventory.read import Inventory
from jfm.io.tables.table import listing
from jfm.models.forest.stand import tree_area

_KEYS = ["plot", "year_start"]
# A mistyped diameter that changes a plot's basal area by less than this does not spoil its score (m²/ha).
_SLIGHT_AREA = 0.5
# Where more of the basal area than this vanishes, the trees were cut rather than killed.
_MOST_DYING = 0.5
_WARNINGS = {
    "misdated": "The dates of {plots} lie in the future, or suit neither the other plots nor the trees. A "
    "year is probably mistyped. These intervals are neither fitted nor scored: correct the year.",
    "future": "Visits of {plots} lie in the future. They are used as they are: unless the plots are "
    "simulated, correct the year.",
    "backwards": "Nearly all trees of {plots} shrink, or grow impossibly fast. A year is probably mistyped, "
    "or one visit's diameters are in another unit. These intervals are neither fitted nor scored: correct "
    "the year or the unit.",
    "renumbered": "On {plots}, many trees change species or size impossibly. The tags were probably "
    "renumbered, so they are not followed there: the visits count as cruises without tags, which a fit to "
    "tagged trees leaves out. Give each tree one tag at all visits; `jfm inspect` lists the trees.",
    "absent": "On {plots}, {trees:,.0f} live trees have no record at the next visit. Dead trees are probably "
    "not listed, and mortality would come out too low, so {unfair:,} of {followed:,} intervals do not inform "
    "it. Give each such tree a row with the status dead, cut or lost, or give the plots that list no dead "
    "trees a column deaths_listed of 0.",
    "reused": "On {plots}, the tags of dead or cut trees are used again. The live tree with such a tag "
    "counts as a new tree, and the old one as dead or cut. If they are one tree, correct its status.",
}


@dataclass(frozen=True, eq=False)
class Screening:
    """The intervals between an inventory's visits, and what can be trusted in each.

    intervals: plot, year_start, year_end, and
        tagged: some tag is found again; followed: its tags and dates can be trusted;
        deaths: it can inform mortality; sound: its dates and both basal areas are right.
    trees: the pairs of `linked_pairs` in the intervals that are followed, with mistyped diameters mended.
        `unlisted_death` marks the lost trees that probably died.
    warnings: for each kind of error, the plots, the likely cause, what is done and the mend.
    circles: the plots' design.
    """

    intervals: pd.DataFrame
    trees: pd.DataFrame
    warnings: list[str]
    circles: Circles

    def report(self) -> None:
        """Give the warnings, or refuse an inventory in which no interval is of any use."""
        if len(self.intervals) and not (self.intervals["sound"] | self.intervals["followed"]).any():
            raise InputError(f"No interval can be trusted. {' '.join(self.warnings)}")
        for message in self.warnings:
            warn(message)


def _plots(names: Iterable[str]) -> str:
    names = list(dict.fromkeys(names))
    return f"plot{'s' * (len(names) > 1)} {listing(names, 10)}"


def _dated(plot: str, start: float, end: float) -> str:
    return f"{plot} ({int(start)} to {int(end)})"


def _of_diameters(inventory: Inventory, slips: pd.DataFrame) -> str:
    def told(record: int, other: float) -> str:
        tree = inventory.trees.iloc[record]
        beside = "" if np.isnan(other) else f", but {other:.1f} cm at another visit"
        name = f"tree {tree['tree']}" if tree["tree"] else "a tree"
        return (
            f"{inventory.place(record)}: {name} of plot {tree['plot']} is {tree['dbh_cm']:.1f} cm "
            f"in {int(tree['year'])}{beside}"
        )

    slips = slips.sort_values("area", ascending=False).drop_duplicates("record")
    first = "; ".join(map(told, slips["record"][:5], slips["other"]))
    rest = f"; and {len(slips) - 5:,} more, on {_plots(slips['plot'][5:])}" if len(slips) > 5 else ""
    return (
        f"{first}{rest}. Such a diameter is probably mistyped. It is not fitted, and an interval is not "
        "scored if its basal area depends on it. Correct the diameter."
    )


def _mended(trees: pd.DataFrame, slips: pd.DataFrame) -> pd.DataFrame:
    """A survivor keeps its other diameter. A tree that has no other is left out."""
    other = slips.drop_duplicates("record").set_index("record")["other"]
    for end, record in (("dbh_start", "first"), ("dbh_end", "last")):
        wrong = trees[record].isin(other.index)
        trees = trees.assign(
            **{end: trees[end].mask(wrong, trees[record].map(other))}, growth_ok=trees["growth_ok"] & ~wrong
        )
        trees = trees[~(wrong & trees[end].isna())]
    return trees


def _counts(inventory: Inventory, links: Links, spans: pd.DataFrame, trees: pd.DataFrame) -> pd.DataFrame:
    old, area = trees["first"] >= 0, (trees["trees_per_ha"] * tree_area(trees["dbh_start"])).fillna(0)
    columns = {
        "old": old,
        "found": old & (trees["last"] >= 0),
        "dead": trees["fate"] == "death",
        "vanished": trees["vanished"],
        "area": area,
        "vanished_area": area * trees["vanished"],
    }
    counts = pd.DataFrame({name: np.bincount(trees["span"], x, len(spans)) for name, x in columns.items()})
    # The tags that skip an interval: they are found before it and after it, but not at both its ends.
    linked, steps = links.before >= 0, np.zeros(len(inventory.visits))
    np.add.at(steps, links.visit[links.before[linked]], 1)
    np.add.at(steps, links.visit[linked], -1)
    starts = inventory.visits["plot"].duplicated(keep="last").to_numpy()
    return spans.join(counts).assign(skipping=np.cumsum(steps)[starts])


def screen(inventory: Inventory) -> Screening:
    """Look for mistyped years and diameters, renumbered tags, and dead trees that were not listed."""
    spans, links = intervals(inventory), Links(inventory)
    trees = linked_pairs(inventory, links)
    trees["span"] = pd.MultiIndex.from_frame(spans[_KEYS]).get_indexer(pd.MultiIndex.from_frame(trees[_KEYS]))
    trees["vanished"] = (trees["last"] < 0) & ~links.doubtful[trees["first"]]
    survivors, changes = survivors_by_interval(inventory, trees, len(spans))
    table = _counts(inventory, links, spans, trees).join(changes)

    misdated, future = mistyped_years(table, inventory.visits)
    backwards = reversed_growth(table) & ~misdated
    mixed = renumbered(table[~misdated & ~backwards]).reindex(table.index, fill_value=False)
    # An empty plot's new trees are news only where trees are followed at all.
    tagged = (table["found"] > 0) | ((table["old"] == 0) & (table["found"][~mixed].sum() > 0))
    followed = tagged & ~(misdated | backwards | mixed)

    slips = mistyped_diameters(inventory, survivors[followed.to_numpy()[survivors["span"]]])
    slips = slips[~slips["plot"].isin(table["plot"][backwards])]
    heavy = pd.MultiIndex.from_frame(slips.loc[slips["area"] > _SLIGHT_AREA, ["plot", "year"]])
    slipped = [pd.MultiIndex.from_frame(spans[["plot", x]]).isin(heavy) for x in ("year_start", "year_end")]

    stated = inventory.plots["deaths_listed"].reindex(table["plot"]).to_numpy() == 0
    absent, unfair = (
        x.reindex(table.index, fill_value=False) for x in absent_deaths(table[followed & ~stated])
    )
    # Row numbers shift only where a tree is gone, so the intervals that are left are those without deaths.
    unfair |= followed & mixed.any() & (table["dead"].sum() == 0)
    dying = (absent | stated) & (table["vanished_area"] <= _MOST_DYING * table["area"])
    trees["unlisted_death"] = trees["vanished"] & dying.to_numpy()[trees["span"]]
    reused = inventory.trees["plot"][(links.holder > 0) & links.has_earlier]

    dates = {"misdated": misdated, "future": future, "backwards": backwards, "renumbered": mixed}
    named = {kind: [_dated(*x) for x in spans[where].to_numpy()] for kind, where in dates.items()}
    named |= {"absent": list(table["plot"][absent]), "reused": list(reused)}
    numbers = {"trees": table["vanished"][absent].sum(), "unfair": unfair.sum(), "followed": followed.sum()}
    warnings = [_WARNINGS[kind].format(plots=_plots(x), **numbers) for kind, x in named.items() if x]
    sound = ~(misdated | backwards | slipped[0] | slipped[1])
    return Screening(
        spans.assign(tagged=tagged, followed=followed, deaths=~unfair, sound=sound),
        _mended(trees[followed.to_numpy()[trees["span"]]], slips),
        [*warnings, _of_diameters(inventory, slips)] if len(slips) else warnings,
        links.circles,
    )
