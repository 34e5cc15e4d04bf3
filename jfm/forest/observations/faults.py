"""The signs of each kind of error in re-measured plots.

The limits are wide enough to pass the ordinary errors of FIA's plots and of long research records.
Most functions take a table with a row for each interval, and mark the intervals that are in error.
"""

from datetime import date

import numpy as np
import pandas as pd

from jfm.io.inventory.pairs import possible_growth
from jfm.io.inventory.read import Inventory
from jfm.models.forest.stand import tree_area

# Fewer trees or plots than this show no pattern.
_FEWEST = 5
# Bark and tape may take this much from a diameter (cm, and a share), but no more.
_SHRINKING = (2.0, 0.1)
# The mean growth of a slow stand and of a very fast one, cm a year.
_SLOW, _FAST = 0.15, 1.0
# An interval of the first length is usual anywhere, and one over the second is rare everywhere (years).
_USUAL_YEARS, _LONGEST_YEARS = 12.0, 30.0
# A slip of the decimal point changes a diameter by more than this factor, whatever the tree grew.
_DECIMAL_SLIP = 5.0
# A lesser one, as of two digits, counts from this factor and these m²/ha: twice a forecast's usual error.
_LESSER_SLIP, _TELLING_AREA = 1.9, 3.0
# No smaller tree is doubted for its size alone (cm).
_GIANT_CM = 100.0


def survivors_by_interval(
    inventory: Inventory, pairs: pd.DataFrame, count: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The survivors that were measured at one height, and how they changed in each interval (`span`)."""
    trees = inventory.trees
    rows = pairs[(pairs["fate"] == "survivor") & ~trees["dbh_moved"].to_numpy()[pairs["last"]]]
    span, start, end = rows["span"], rows["dbh_start"], rows["dbh_end"]
    impossible = ~possible_growth(start, end, rows["year_end"] - rows["year_start"])
    odd = impossible | (start - end > np.maximum(_SHRINKING[0], _SHRINKING[1] * start))
    # A crew that corrects a species changes it one way. Mixed-up tags trade species both ways.
    codes, names = pd.factorize(trees["species"])
    was, now = (span * len(names) + codes[rows[x]] for x in ("first", "last"))
    traded = (was != now) & was.isin(now[was != now]) & now.isin(was[was != now])
    ranks = start.groupby(span).rank() - end.groupby(span).rank()
    sums = {
        "survivors": np.ones(len(rows)),
        "odd": odd,
        "mismatched": odd | traded,
        "shrunk": end < start,
        "too_fast": impossible & (end > start),
        "rank_squares": ranks**2,
    }
    table = pd.DataFrame({name: np.bincount(span, x, count) for name, x in sums.items()})
    return rows.assign(impossible=impossible), table.assign(increment=(end - start).groupby(span).median())


def _lonely(years: pd.Series, visits: pd.DataFrame) -> np.ndarray:
    """Whether hardly any other plot was visited within three years."""
    dates, plots = np.sort(visits["year"].dropna()), visits["plot"].nunique()
    near = np.searchsorted(dates, years + 3, "right") - np.searchsorted(dates, years - 3)
    return (near <= np.clip(plots / 10, 1, _FEWEST)) & (plots >= _FEWEST)


def mistyped_years(table: pd.DataFrame, visits: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The intervals with a wrong date, and the others that end in the future, as simulated ones may.

    Plots do miss visits, so an odd length is not enough: the trees' growth or the calendar must agree.
    """
    years = table["year_end"] - table["year_start"]
    growth = (table["increment"] / years).where(table["survivors"] >= _FEWEST)
    length, pace = years / years.median(), growth / np.fmax(growth.dropna().median(), _SLOW)
    lonely = _lonely(table["year_start"], visits) | _lonely(table["year_end"], visits)
    unusual = years > np.clip(3 * years.median(), _USUAL_YEARS, _LONGEST_YEARS)
    long = unusual & (pace < 1 / 3)
    # Where most intervals of such a length are wrong, one slip was copied to all of them.
    long |= unusual & (2 * long.sum() > unusual.sum())
    long |= lonely & (length > 2) & (pace < 0.5) | lonely & (length > 3) & pace.isna()
    short = (length < 0.4) & (pace > 2.5) & (growth > _FAST)
    # A wrong year on a few rows makes a visit of its own, which the other trees' tags skip.
    stray = (table["found"] == 0) & (table["skipping"] > 0) & (table["old"] > 0)
    future = table["year_end"] >= date.today().year + 1
    planned = (years <= _USUAL_YEARS) & (2 * table["plot"][future].nunique() > table["plot"].nunique())
    wrong = long | short | stray | (future & ~planned)
    return wrong, future & ~wrong


def reversed_growth(table: pd.DataFrame) -> pd.Series:
    """The intervals in which nearly all trees shrink, or grow impossibly fast."""
    most = np.maximum(0.8 * table["survivors"], _FEWEST)
    return ((table["shrunk"] >= most) & (table["increment"] < -1)) | (table["too_fast"] >= most)


def renumbered(table: pd.DataFrame) -> pd.Series:
    """The intervals whose tags name other trees at the second visit."""
    count, odd, mismatched = table["survivors"], table["odd"], table["mismatched"]
    # Where all trees are alike few changes are impossible, but Spearman's correlation of sizes falls.
    shuffled = (count >= 2 * _FEWEST) & (6 * table["rank_squares"] > 0.6 * count * (count**2 - 1))
    sure = (odd >= 2) & ((mismatched >= 3 + 0.15 * count) | shuffled)
    # A small plot cannot prove it, so less is asked of it where the crew has renumbered others.
    share = sure.sum() / max((count >= _FEWEST).sum(), 1)
    wrong = sure | ((share > 0.05) & (mismatched > 0.2 * count))
    if share > 0.5:
        wrong |= (count > 0) & ((count < _FEWEST) | (mismatched > 0.1 * count))
    # If hardly any interval passes, those few passed by chance, or because no tree died in them.
    return count > 0 if wrong.sum() > 0.85 * (count > 0).sum() else wrong


def absent_deaths(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The intervals whose dead trees seem not to be listed, and all that are not to inform mortality."""
    dead, vanished = table["dead"], table["vanished"]
    absent = vanished > 0.25 * dead
    absent &= vanished[absent].sum() > max(0.05 * dead.sum(), 2)
    listed = (dead > 0) & ~absent
    if (absent & (dead > 0)).sum() > max(listed.sum() / 2, 1):
        # Deaths are missing here and there, so the intervals that lack none are those that had few.
        return absent, pd.Series(True, table.index)
    # Only an interval with deaths can show the error. To leave out just those would lower mortality, so
    # the same share of the others goes too, taken evenly from small plots to large.
    share = absent.sum() / max(absent.sum() + listed.sum(), 1)
    others = table["old"][~absent & ~listed].rank(method="first")
    evened = np.floor(others * share + 0.5) > np.floor((others - 1) * share + 0.5)
    return absent, absent | evened.reindex(table.index, fill_value=False)


def _giants(inventory: Inventory) -> pd.DataFrame:
    """Live trees twice as thick as the inventory's large trees, and as any at their plot's other visits."""
    trees = inventory.trees
    least = max(_GIANT_CM, 2 * trees["dbh_cm"].quantile(0.99, interpolation="lower"))
    giants = trees[(trees["dbh_cm"] > least) & (trees["status"] == "live")].reset_index(names="record")
    beside = giants.merge(trees[["plot", "year", "dbh_cm"]], on="plot", suffixes=("", "_other"))
    largest = beside[beside["year"] != beside["year_other"]].groupby("record")["dbh_cm_other"].max()
    giants = giants[(giants["dbh_cm"] > 2 * giants["record"].map(largest)) & giants["year"].notna()]
    return giants.assign(other=np.nan, area=giants["trees_per_ha"] * tree_area(giants["dbh_cm"]))


def mistyped_diameters(inventory: Inventory, survivors: pd.DataFrame) -> pd.DataFrame:
    """Each wrong `record`, its plot and year, the tree's `other` diameter if any, and the `area` at stake."""
    trees, rows = inventory.trees, survivors[survivors["impossible"]]
    start, end = rows["dbh_start"], rows["dbh_end"]
    area = rows["trees_per_ha"] * (tree_area(end) - tree_area(start)).abs()
    factor = np.maximum(start / end, end / start)
    gross = (factor > _DECIMAL_SLIP) | ((factor > _LESSER_SLIP) & (area > _TELLING_AREA))
    # The wrong diameter is one that no third visit bears out, or else the less usual on its plot.
    borne_out = survivors.loc[~survivors["impossible"], ["first", "last"]].to_numpy().ravel()
    usual = trees.groupby("plot")["dbh_cm"].median().reindex(rows["plot"]).to_numpy()
    doubts = [
        np.abs(np.log(dbh / usual)) * ~rows[record].isin(borne_out)
        for dbh, record in ((start, "first"), (end, "last"))
    ]
    later = doubts[1] >= doubts[0]
    slips = rows.assign(
        record=rows["last"].where(later, rows["first"]),
        year=rows["year_end"].where(later, rows["year_start"]),
        other=start.where(later, end),
        area=area,
    )
    columns = ["record", "plot", "year", "other", "area"]
    return pd.concat([slips.loc[gross, columns], _giants(inventory)[columns]]).drop_duplicates("record")
