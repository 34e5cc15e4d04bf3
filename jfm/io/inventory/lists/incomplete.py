"""Incomplete and repeated rows: a few are left out with a warning, and many stop the run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.io.inventory.questions import Answer, ask
from jfm.io.inventory.records import basal_areas, exclude
from jfm.io.options import ReadOptions
from jfm.io.tables import cells
from jfm.io.tables.grid import Column
from jfm.io.tables.table import Table, listing

RARE = 0.01  # the share of a column's cells that may be unreadable, and count as empty
_MOST_ROWS, _MOST_BASAL_AREA = 0.05, 0.15
COPIES = "copies"
_SKIP = Answer("", "skip_incomplete", True, "leave out incomplete rows, however many")


class MissingValues(NamedTuple):
    rows: np.ndarray
    col: str | None
    problem: str


def without_rare_faults(
    table: Table, col: str, read: Callable[[Table], np.ndarray], is_sound: Callable[[str], bool]
) -> np.ndarray:
    """The result of `read(table)`. If that fails for a few cells only, they count as empty."""
    try:
        return read(table)
    except InputError:
        column = table.column(col)
        texts = [text if text.casefold() in cells.MISSING or is_sound(text) else "" for text in column.texts]
        faulty = column.where(set(column.texts).difference(texts).__contains__)
        if not 0 < faulty.sum() <= RARE * len(table):
            raise
        values = read(table.with_columns(table.cells | {col: Column(column.codes, texts)}))
    warn(
        f"{table.name}, column {table.header(col)}: {faulty.sum():,} cells cannot be right and count as "
        f"empty, such as {column.values()[faulty][0]!r} (row {listing(table.rows[faulty], 3)})."
    )
    return values


def _share_lost(trees: pd.DataFrame, lost: np.ndarray, counted: np.ndarray) -> pd.Series:
    """By plot: the largest share of a visit's live basal area that the `lost` rows hold.

    A row of unknown size is taken as average for its plot, and one without a date may be of any visit.
    """
    live = counted & ((trees["status"] == "live") & (trees["plot"] != "")).to_numpy()
    rows = trees.loc[live, ["plot", "year"]].assign(area=basal_areas(trees)[live], lost=lost[live])
    rows["area"] = rows["area"].fillna(rows.groupby("plot")["area"].transform("mean")).fillna(1)
    rows["lost"] *= rows["area"]
    undated = rows["year"].isna() & rows["year"].notna().any()
    visits = rows[~undated].groupby(["plot", "year"], dropna=False)[["area", "lost"]].sum().droplevel("year")
    loose = rows[undated].groupby("plot")["lost"].sum().reindex(visits.index, fill_value=0).to_numpy()
    return ((visits["lost"] + loose) / (visits["area"] + loose)).groupby("plot").max().fillna(0)


def _worst(shares: pd.Series) -> str:
    """A sentence on the plots that lose much, or ""."""
    much = shares[shares > _MOST_BASAL_AREA].sort_values(ascending=False, kind="stable")
    named = listing((f"{share:.0%} on plot {plot}" for plot, share in much.items()), 3)
    return f" Of a visit's basal area they hold about {named}." if named else ""


def _forgiven(trees: pd.DataFrame, missing: np.ndarray) -> np.ndarray:
    """Up to two trees that went unmeasured at one visit and not at another. They only drop out of it."""
    keys, sized = trees["plot"] + "\n" + trees["tree"], (trees["dbh_cm"] > 0).to_numpy()
    found = missing & (trees["tree"] != "").to_numpy() & ~sized & keys.isin(set(keys[sized])).to_numpy()
    return found & (found.cumsum() <= 2)


def _are_many(rows: np.ndarray, counted: np.ndarray) -> bool:
    return bool(rows.sum() > max(_MOST_ROWS * counted.sum(), counted.sum() >= 10))


def drop_copies(table: Table, trees: pd.DataFrame, options: ReadOptions) -> None:
    """Exclude the exact copies of tagged rows. Many may be meant: some crews weight a tree by copying it."""
    if (choice := str(options.constants.get(COPIES, "")).lower()) not in ("", "keep", "drop"):
        raise InputError(f"--set {COPIES}={choice}: give keep or drop.")
    counted = (trees["reason"] == "").to_numpy()
    tagged = trees[(trees["tree"] != "") & counted]
    twins = tagged[tagged.duplicated(["plot", "tree", "year"], keep=False)]
    # A number that many different trees share, such as 99 for all saplings, is no tag.
    sizes = twins.groupby(["plot", "tree", "year"], dropna=False)["dbh_cm"].transform("nunique")
    twins = twins[~twins["tree"].isin(set(twins["tree"][sizes > 2]))]
    copies = trees.index.isin(twins.index[twins.duplicated(twins.columns.drop(["file", "row"]))])
    if choice == "keep" or not copies.any():
        return
    found = (
        f"{table.name}: {copies.sum():,} rows repeat an earlier row (row {listing(table.rows[copies], 3)})"
    )
    much = _worst(_share_lost(trees, copies, counted))
    # One copy is a slip whatever it weighs.
    if not choice and copies.sum() > 1 and (much or _are_many(copies, counted)):
        raise ask(
            f"{found}.{much} Give --set {COPIES}=drop if they are slips, or --set {COPIES}=keep if each "
            "stands for a tree.",
            Answer("set", COPIES, note="drop or keep"),
        )
    warn(f"{found}, and are left out. --set {COPIES}=keep counts them.")
    exclude(trees, copies, "repeats an earlier row")


def leave_out(
    table: Table, trees: pd.DataFrame, gaps: list[MissingValues], excused: np.ndarray, always: bool
) -> tuple[np.ndarray, str]:
    """Exclude incomplete rows. Return the rows whose visit is lost with them, and what to warn of.

    `excused` rows never stop the run, and with `always` none does.
    """
    counted = (trees["reason"] == "").to_numpy()
    gaps = [gap._replace(rows=gap.rows & counted) for gap in gaps if (gap.rows & counted).any()]
    if not gaps:
        return np.zeros(len(trees), dtype=bool), ""
    missing = np.any([gap.rows for gap in gaps], axis=0)
    live = pd.Series((trees["status"] == "live").to_numpy() & counted)
    visit = [trees["plot"], trees["year"]]
    lost, kept, faulty = (
        (live & rows).groupby(visit, dropna=False).transform("sum")
        for rows in (missing, ~missing, missing & ~excused)
    )
    # What is left of such a visit would pass for a thin stand.
    void = (((lost > 0) & (kept == 0)) | ((faulty > 2) & (faulty > kept))).to_numpy()
    blamed = (missing & ~excused) | (void & counted)
    blamed &= ~_forgiven(trees, blamed)
    areas = basal_areas(trees).where(live)
    much = _are_many(blamed, counted) or areas[blamed].sum() > _MOST_BASAL_AREA * areas.sum()
    # A visit that is left out whole has no total to spoil, but its undated rows may belong to another.
    kept_visits = counted & ~(void & (trees["year"].notna() | trees["year"].isna().all()).to_numpy())
    thinned = _worst(_share_lost(trees, blamed, kept_visits))
    if void.all() or (not always and (much or thinned)):
        found = "; ".join(f"{gap.problem} ({gap.rows.sum():,} rows)" for gap in gaps)
        mend = "Fill them in" if void.all() else "Fill them in, or give --skip-incomplete to leave them out"
        problem = f"{found}. Among {counted.sum():,} rows that would change the result much.{thinned} {mend}"
        raise ask(
            table.error(int(gaps[0].rows.argmax()), gaps[0].col, problem), *([] if void.all() else [_SKIP])
        )
    thinned = _worst(_share_lost(trees, missing, kept_visits))
    for gap in gaps:
        exclude(trees, gap.rows, f"incomplete: {gap.problem}")
    exclude(trees, void, "incomplete: most live trees of its visit are")
    found = "; ".join(f"{gap.problem} (row {listing(table.rows[gap.rows], 3)})" for gap in gaps)
    visits = trees.loc[void & (trees["plot"] != ""), ["plot", "year"]].drop_duplicates()
    visits = visits.dropna() if trees["year"].notna().any() else visits
    whole = f", and with them {len(visits):,} whole visits (plot {listing(visits['plot'].unique(), 3)})"
    return void, (
        f"{table.name}: {(missing | (void & counted)).sum():,} of {counted.sum():,} rows are incomplete and "
        f"left out{whole if len(visits) else ''}: {found}."
        f"{thinned} `jfm inspect` lists them."
    )
