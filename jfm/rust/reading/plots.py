"""Plots counted twice: a row for each plot and interval."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.io.tables.table import Table
from jfm.rust.reading.conditions import AREA, Intervals, Units, read_condition, stated_units, to_metric

COUNTS = ("uninfected_1", "infected_1", "uninfected_2", "infected_2")
MAX_AGE = 1000


def _count_column(table: Table, name: str) -> tuple[str, Units | None]:
    """The column of a count, and the units that its header states."""
    names = (name, name.replace("uninfected", "healthy"))
    systems: tuple[Units, ...] = ("us", "metric")
    for units in systems:
        if column := table.find(*(f"{each}_per_{AREA[units]}" for each in names)):
            return column, units
    return table.require(*names), None


def _read_ages(table: Table) -> tuple[np.ndarray, np.ndarray]:
    columns = table.require("age_1"), table.require("age_2")
    first, second = (table.numbers(column, minimum=0, maximum=MAX_AGE) for column in columns)
    if (backwards := second <= first).any():
        index = int(backwards.argmax())
        raise table.error(
            index,
            columns[1],
            f"the second age, {second[index]:g}, is not after the first, {first[index]:g}. "
            "Put the earlier visit in age_1",
        )
    if plot := table.find("plot"):
        repeated = pd.DataFrame({"plot": table.ids(plot), "age": first}).duplicated().to_numpy()
        table.refuse(repeated, plot, "plot {} has a second row from the same age. Keep one, or rename it")
    return first, second


def read_plots(table: Table, names: Sequence[str], units: Units | None) -> Intervals:
    """Read counts, and the conditions in `names`."""
    columns = [_count_column(table, name) for name in COUNTS]
    if not len(table):
        raise InputError(f"{table.name} has no plots. Add a row for each.")
    first, second = _read_ages(table)
    middle = (first + second) / 2
    conditions = {name: middle if name == "age" else read_condition(table, name, units) for name in names}
    units = units or columns[0][1] or stated_units(table) or "us"
    counts = np.stack(
        [table.numbers(column, minimum=0) * to_metric("trees", own or units) for column, own in columns], -1
    )
    start, end = counts[:, :2], counts[:, 2:]
    if end.sum() > start.sum() * (1 + 1e-9):
        warn(
            f"{table.name}: the plots hold more trees at the second visit than at the first, and the model "
            "has no ingrowth. Check that the visits are not swapped, and count planted trees only."
        )
    order = np.lexsort([*conditions.values(), *counts.T, second, first])
    return Intervals(
        name=table.name,
        hash=table.hash,
        units=units,
        years=(second - first)[order],
        start=start[order],
        end=end[order],
        conditions={name: values[order] for name, values in conditions.items()},
        rows=np.asarray(table.rows)[order],
        ages=(float(first.min()), float(second.max())),
        notes={"plots": len(table)},
    )
