"""Tell apart the trees that carried one tag in turn, as when a new tree takes a dead tree's."""

import numpy as np
import pandas as pd
from jaxtyping import Integer

from jfm.io.inventory.records import Inventory

# A new tree is seldom this much thicker than its plot's smallest (cm).
_NEW_CM = 5.0
# A tree that was wrongly called dead is found again at no less than this share of its diameter.
_REVIVED_SHARE = 0.8


def tag_holders(inventory: Inventory) -> Integer[np.ndarray, " record"]:
    """Which tree of its tag each record is: 0 for the first, 1 for the next, -1 for a snag listed again."""
    trees = inventory.trees
    holder, live = np.zeros(len(trees), int), trees["status"] == "live"
    tag = trees[trees["tree"] != ""].groupby(["plot", "tree"]).ngroup().reindex(trees.index)
    gone = trees["status"].isin(("dead", "cut")) & tag.notna() & trees["year"].notna()
    died = trees["year"].where(gone).groupby(tag).transform("min")
    rows = trees.assign(tag=tag, live=live, gone=gone)[tag.isin(tag[live & (trees["year"] >= died)])]
    if rows.empty:
        return holder
    smallest = trees["dbh_cm"].where(live).groupby(trees["plot"]).transform("min")
    rows = rows.assign(old=rows["dbh_cm"] > smallest[rows.index] + _NEW_CM)
    visits = rows.groupby(["tag", "year"])[["live", "gone"]].sum()
    visits = visits.join(rows[rows["live"]].groupby(["tag", "year"])[["species", "dbh_cm", "old"]].first())
    before = visits.groupby("tag").shift()
    last = visits[["species", "dbh_cm", "old"]].groupby("tag").ffill().groupby("tag").shift()
    grown = (visits["species"] == last["species"]) & (visits["dbh_cm"] >= last["dbh_cm"])
    shared = (visits["live"] == 1) & (visits["gone"] == 1)
    # A large tree that has grown beside a dead one may be the survivor, so the tag is left in doubt.
    doubtful = (before["live"] > 1) | (grown & last["old"].eq(True))
    taken = shared & ~doubtful & ~(before["gone"] > 0)
    later = (visits["live"] == 1) & (before["live"] == 0) & (before["gone"] > 0)
    later &= visits["dbh_cm"] < _REVIVED_SHARE * last["dbh_cm"]
    at = visits.index.get_indexer(pd.MultiIndex.from_frame(rows[["tag", "year"]]))
    count = (taken | later).groupby("tag").cumsum().to_numpy()[at] - (taken.to_numpy()[at] & rows["gone"])
    holder[rows.index] = count.mask(rows["gone"] & (shared & (before["gone"] > 0)).to_numpy()[at], -1)
    return holder
