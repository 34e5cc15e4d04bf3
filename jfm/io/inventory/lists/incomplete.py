"""Incomplete rows: a few are left out with a warning, and many stop the run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.io.inventory.questions import Answer, ask
from jfm.io.inventory.records import basal_areas, exclude
from jfm.io.tables import cells
from jfm.io.tables.grid import Column
from jfm.io.tables.table import Table, listing

RARE = 0.01  # the share of a column's cells that may be unreadable, and count as empty
_MOST_ROWS, _MOST_BASAL_AREA = 0.05, 0.15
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


def _weighs_much(trees: pd.DataFrame, missing: np.ndarray, counted: np.ndarray) -> bool:
    # A tree or two that went unmeasured at one visit, and not at another, only drop out of that visit.
    keys, sized = trees["plot"] + "\n" + trees["tree"], (trees["dbh_cm"] > 0).to_numpy()
    elsewhere = (trees["tree"] != "").to_numpy() & ~sized & keys.isin(set(keys[sized])).to_numpy()
    count = missing.sum() - min(2, (missing & elsewhere).sum())
    if count > max(_MOST_ROWS * counted.sum(), counted.sum() >= 10):
        return True
    areas = basal_areas(trees)[counted & (trees["status"] == "live")]
    return bool(areas[missing[areas.index]].sum() > _MOST_BASAL_AREA * areas.sum())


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
    if void.all() or (not always and _weighs_much(trees, (missing & ~excused) | (void & counted), counted)):
        found = "; ".join(f"{gap.problem} ({gap.rows.sum():,} rows)" for gap in gaps)
        mend = "Fill them in" if void.all() else "Fill them in, or give --skip-incomplete to leave them out"
        problem = f"{found}. Among {counted.sum():,} rows that would change the result much. {mend}"
        raise ask(
            table.error(int(gaps[0].rows.argmax()), gaps[0].col, problem), *([] if void.all() else [_SKIP])
        )
    for gap in gaps:
        exclude(trees, gap.rows, f"incomplete: {gap.problem}")
    exclude(trees, void, "incomplete: most live trees of its visit are")
    found = "; ".join(f"{gap.problem} (row {listing(table.rows[gap.rows], 3)})" for gap in gaps)
    visits = trees.loc[void & (trees["plot"] != ""), ["plot", "year"]].dropna().drop_duplicates()
    return void, (
        f"{table.name}: {(missing | (void & counted)).sum():,} of {counted.sum():,} rows are incomplete and "
        f"left out{f', and with them {len(visits):,} whole visits' if len(visits) else ''}: {found}. "
        "`jfm inspect` lists them."
    )
