"""What became of each tree between two successive visits."""

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.io.inventory.circles import LIGHTER, ONE_CIRCLE, circles_of
from jfm.io.inventory.records import SAPLING_LIMIT_CM, Inventory
from jfm.io.inventory.tags import tag_holders

FATES = ("survivor", "death", "cut", "lost", "recruit", "ingrowth", "missed", "ongrowth")

# Of 150,000 increments in Minnesota's FIA plots, one in a thousand is above 1.6 cm a year, and one in a
# thousand below -0.56.
FASTEST_ENTRY_CM = 2.0  # a year: a new tree larger than this allows was there before
FASTEST_GROWTH_CM = 3.0  # a year
FASTEST_SHRINKING_CM = 0.5  # a year
_TAPE_CM = 0.5  # error of measurement, which matters over a short interval


def intervals(inventory: Inventory) -> pd.DataFrame:
    """plot, year_start and year_end of every pair of successive visits."""
    visits = inventory.visits
    spans = visits.rename(columns={"year": "year_start"}).assign(
        year_end=visits.groupby("plot")["year"].shift(-1)
    )
    return spans.dropna().reset_index(drop=True)


def possible_growth(dbh_start: np.ndarray, dbh_end: np.ndarray, years: np.ndarray) -> np.ndarray:
    change = dbh_end - dbh_start
    return (change <= FASTEST_GROWTH_CM * years + _TAPE_CM) & (
        change >= -FASTEST_SHRINKING_CM * years - _TAPE_CM
    )


class Links:
    """Each tree record's visit, and the same tree's records before and after it, as positions or -1."""

    def __init__(self, inventory: Inventory) -> None:
        trees, visits = inventory.trees, inventory.visits
        self.live = (trees["status"] == "live").to_numpy()
        self.plot = inventory.plots.index.get_indexer(trees["plot"])
        owner = inventory.plots.index.get_indexer(visits["plot"])
        self.years = visits["year"].to_numpy()
        places = pd.MultiIndex.from_arrays([owner, np.nan_to_num(self.years)])
        self.visit = places.get_indexer(pd.MultiIndex.from_arrays([self.plot, trees["year"].fillna(0)]))
        follows = owner[1:] == owner[:-1]
        self.has_earlier = np.append(False, follows)[self.visit]
        self.has_later = np.append(follows, False)[self.visit]

        self.tagged = (trees["tree"] != "").to_numpy()
        self.holder = tag_holders(inventory)
        tag = pd.factorize(pd.factorize(trees["tree"])[0] + self.holder * len(trees))[0]
        tree = np.where(self.tagged, self.plot * (len(trees) + 1) + tag, -1 - np.arange(len(trees)))
        self.duplicate = pd.DataFrame({"tree": tree, "visit": self.visit}).duplicated(keep=False).to_numpy()
        # Nobody can say which of two trees with one tag is which, so neither is followed.
        order = np.flatnonzero(~self.duplicate)
        order = order[np.lexsort((self.visit[order], tree[order]))]
        same = tree[order[1:]] == tree[order[:-1]]
        self.before, self.after = np.full((2, len(trees)), -1)
        self.before[order[1:][same]], self.after[order[:-1][same]] = order[:-1][same], order[1:][same]
        self.seen_last_time = (self.before >= 0) & (self.visit[self.before] == self.visit - 1)
        self.seen_next_time = (self.after >= 0) & (self.visit[self.after] == self.visit + 1)
        self.doubtful = np.isin(tree, tree[self.duplicate])
        self.circles = circles_of(trees) if follows.any() else ONE_CIRCLE


def _entries(inventory: Inventory, links: Links, new: np.ndarray) -> np.ndarray:
    """recruit, ingrowth, ongrowth or missed, for live trees that were not live at the visit before."""
    trees = inventory.trees
    dbh, weight, plot = trees["dbh_cm"].to_numpy(), trees["trees_per_ha"].to_numpy(), links.plot
    smallest = inventory.plots["min_dbh_cm"].to_numpy()[plot]
    unstated = links.live & np.isnan(smallest)
    smallest = np.where(np.isnan(smallest), dbh[unstated].min(initial=np.inf), smallest)[new]
    saplings_measured = smallest < SAPLING_LIMIT_CM / 2

    # Where saplings have a smaller plot of their own, a new large tree mostly grew up outside it.
    sapling = links.live & (dbh < SAPLING_LIMIT_CM - 1e-6)
    lightest = np.full(len(inventory.plots), np.inf)
    np.minimum.at(lightest, plot[sapling], weight[sapling])
    recruit = saplings_measured & (sapling[new] | (lightest[plot[new]] < 1.01 * weight[new]))
    threshold = np.where(saplings_measured & ~recruit, SAPLING_LIMIT_CM, smallest)

    # A tree that has reached an outer circle's limit is new to the sample, and not to the stand.
    circle, innermost = links.circles.of(dbh), np.full(len(inventory.plots), np.inf)
    np.minimum.at(innermost, plot[links.live & (circle == 0)], weight[links.live & (circle == 0)])
    edge = links.circles.edges[circle[new]]
    outer = (edge > threshold + 1e-3) & (weight[new] < LIGHTER * innermost[plot[new]])
    threshold = np.where(outer, edge, threshold)

    years = links.years[links.visit[new]] - links.years[links.visit[new] - 1]
    stated = trees["entry"].to_numpy()[new]
    known = (links.before[new] >= 0) | links.doubtful[new] | (stated == "missed")
    too_large = dbh[new] > threshold + FASTEST_ENTRY_CM * years + _TAPE_CM
    cases = [known, stated == "recruit", too_large, outer, recruit & (stated == "")]
    return np.select(cases, ["missed", "recruit", "missed", "ongrowth", "recruit"], "ingrowth")


def linked_pairs(inventory: Inventory, links: Links) -> pd.DataFrame:
    """The table of `pair_visits`, with each pair's `first` and `last` record by position."""
    trees = inventory.trees
    old = np.flatnonzero(links.live & links.has_later)
    new = np.flatnonzero(links.live & links.has_earlier & ~(links.seen_last_time & links.live[links.before]))
    first = np.concatenate([old, np.full(len(new), -1)])
    last = np.concatenate([np.where(links.seen_next_time[old], links.after[old], -1), new])
    own, visit = np.concatenate([old, new]), np.concatenate([links.visit[old], links.visit[new] - 1])

    ending = (
        trees["status"].map({"live": "survivor", "dead": "death", "cut": "cut", "lost": "lost"}).to_numpy()
    )
    fate = np.concatenate(
        [np.where(last >= 0, ending[last], "lost")[: len(old)], _entries(inventory, links, new)]
    )
    dbh = np.where(links.live, trees["dbh_cm"], np.nan)
    pairs = trees[["plot", "tree"]].take(own).reset_index(drop=True)
    pairs["year_start"], pairs["year_end"] = links.years[visit], links.years[visit + 1]
    pairs["species"] = trees["species"].array.take(own)
    pairs["dbh_start"], pairs["dbh_end"] = (np.where(each >= 0, dbh[each], np.nan) for each in (first, last))
    pairs["trees_per_ha"], pairs["fate"] = trees["trees_per_ha"].to_numpy()[own], fate
    usable = possible_growth(pairs["dbh_start"], pairs["dbh_end"], pairs["year_end"] - pairs["year_start"])
    pairs["growth_ok"] = usable & ~trees["dbh_moved"].to_numpy()[last]
    pairs["first"], pairs["last"] = first, last
    return pairs.take(np.argsort(visit, kind="stable")).reset_index(drop=True)


def pair_visits(inventory: Inventory) -> pd.DataFrame:
    """A row for each tree that is live at either end of each pair of successive visits.

    Columns: plot, tree, year_start, year_end, species, dbh_start, dbh_end (NaN unless live), trees_per_ha,
    fate, and growth_ok (a survivor whose increment can be used). Species and weight are those of the first
    visit, or of the second for a new tree. The fates:

    - survivor, death, cut, lost: live at the first visit. A tree with no record at the second is lost.
    - recruit: passed the smallest measured diameter, where saplings are measured (from under 6.35 cm).
    - ingrowth: passed 12.7 cm outside the saplings' plot, or min_dbh_cm where saplings are not measured.
    - ongrowth: new on an outer circle of a concentric plot, whose limit it has reached.
    - missed: new, but too large to have grown in, overlooked before, back from the dead or on new ground.

    Where min_dbh_cm is not stated, the smallest diameter on all such plots stands in for it.
    """
    name = next(iter(inventory.sources), "The inventory")
    if inventory.visits["year"].isna().all():
        raise InputError(f"{name} has no column year, so its visits cannot be paired. Add one.")
    links = Links(inventory)
    untagged = links.live & ~links.tagged
    if len(links.tagged) and not links.tagged.any():
        raise InputError(
            f"{name} has no column tree, so trees cannot be followed between visits. Add their tags."
        )
    if (untagged := untagged & (links.has_earlier | links.has_later)).any():
        raise InputError(
            f"{inventory.place(int(untagged.argmax()))}, column tree: the tree has no tag, so it cannot be "
            f"followed between visits ({untagged.sum():,} rows are like this). Add the tags."
        )
    pairs = linked_pairs(inventory, links)
    vanished = (pairs["last"] < 0).sum()
    if vanished > (pairs["fate"] == "death").sum() + 0.01 * len(pairs):
        warn(
            f"{name}: {vanished:,} live trees have no record at the next visit, and count as lost. "
            "If they died, mortality will come out too low: give each a row with the status dead."
        )
    return pairs.drop(columns=["first", "last"])
