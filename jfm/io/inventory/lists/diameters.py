"""Each stem's diameter, or its class's midpoint."""

import re

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.io import units
from jfm.io.inventory import columns
from jfm.io.inventory.lists.incomplete import RARE, without_rare_faults
from jfm.io.inventory.questions import OPEN, Answer, Unclear, ask
from jfm.io.tables import cells
from jfm.io.tables.table import Table, listing

_CLASS = re.compile(r"([\d.,]+) ?(?:-|–|to) ?([\d.,]+)")
_OPEN_CLASS = re.compile(r"(?:>=?|≥) ?([\d.,]+)|([\d.,]+) ?\+")
# Redwood, giant sequoia, and the Pacific coast's Douglas-fir, Sitka spruce and western redcedar.
_GIANTS = ("211", "212", "202", "98", "242")
_LARGEST_CM, _LARGEST_GIANT_CM, _LARGEST_MEDIAN_CM = 450, 1200, 120


def _midpoints(table: Table, col: str) -> np.ndarray:
    """The midpoints of classes such as 10-15. An open class, 80+, is as wide as the last closed one."""
    decimal = table.decimal(col)
    matches = filter(None, map(_CLASS.fullmatch, table.column(col).texts))
    bounds = {each[0]: (each[1], each[2]) for each in matches}

    def limits(text: str) -> tuple[float, float]:
        low, high = (cells.number(limit, decimal) for limit in bounds[text])
        if not low < high:
            raise ValueError(f"the class {text!r} does not rise. Write it like 10-15")
        return low, high

    def read(text: str) -> float:
        if text in bounds:
            return sum(limits(text)) / 2
        if match := _OPEN_CLASS.fullmatch(text):
            low, high = max(map(limits, bounds))
            return cells.number(match[1] or match[2], decimal) + (high - low) / 2
        if text.casefold() in cells.MISSING:
            return np.nan
        raise ValueError(
            f"{text!r} is not a class like the others. Write it like 10-15, as text and not a date"
        )

    return table.parse(col, read, float)


def _likely_unit(table: Table, col: str) -> str:
    """What the sizes and the table's other units suggest. It is offered, and never taken unasked."""
    sizes = [cells.number(text, "point") for text in table.column(col).texts if cells.is_number(text)]
    if sizes and np.median(sizes) > _LARGEST_MEDIAN_CM:
        return "dbh_mm"
    us, metric = (
        any(re.search(rf"(^|_)({words})$", each) for each in table.columns)
        for words in ("tpa|acres?|ac|ft", "tph|ha|m2|m")
    )
    return OPEN if us == metric else "dbh_in" if us else "dbh_cm"


def _no_diameter(table: Table) -> Unclear:
    if yearly := [header for header, role in table.roles.items() if re.fullmatch(r"dbh_\d{4}", role)]:
        table.roles.update(dict.fromkeys([*yearly, "dbh"], ""))
        return ask(
            f"{table.name}: the unit of column {listing(yearly, 3)} is unknown, and jfm does not guess it. "
            f"Give --set {columns.DBH_UNIT}=UNIT (cm, mm or in).",
            Answer("set", columns.DBH_UNIT, note="cm, mm or in"),
        )
    if col := table.find(*columns.DBH.stems):
        problem = columns.DBH.unitless(table) or ""
        return ask(
            problem,
            Answer("columns", table.header(col), _likely_unit(table, col), "dbh_cm, dbh_mm or dbh_in"),
        )
    sized = [table.header(table.use(col, "")) for col in table.unread() if re.search("dbh|diam|^d_?\\d", col)]
    dated = {each: match[1] for each in sized if (match := re.fullmatch(r"\D+(\d\d?)", each))}
    if len(dated) > 1:
        years = {each: str(cells.full_year(n)) if len(n) == 2 else "YEAR" for each, n in dated.items()}
        unit = table.options.constants.get(columns.DBH_UNIT, "UNIT")
        flags = " ".join(f"--column dbh_{unit}_{year}={each}" for each, year in years.items())
        first, second = list(dated)[:2]
        calipers = (
            f" If they are two caliper readings, --column dbh_{unit}={first} --column "
            f"cross_dbh_{unit}={second} takes their mean."
        ) * (set(years.values()) == {"YEAR"})
        return ask(
            f"{table.name} seems to have a diameter for each visit. If so, give each its unit and year: "
            f"{flags}.{calipers}",
            *(
                Answer(
                    "columns",
                    each,
                    f"dbh_{unit}_{year}" if unit != "UNIT" and year != "YEAR" else OPEN,
                    "like dbh_cm_2015" + ", or dbh_cm and cross_dbh_cm" * bool(calipers),
                )
                for each, year in years.items()
            ),
        )
    return ask(
        f"{table.name} has no column dbh_cm; its columns are {listing(table.written, 12)}. Say which holds "
        "the diameter, and its unit, with --column dbh_cm=HEADER (or dbh_mm, dbh_in).",
        *(Answer("columns", each, note="dbh_cm, dbh_mm or dbh_in, if it is the diameter") for each in sized),
    )


def read_diameters(table: Table) -> tuple[np.ndarray, str]:
    """Diameters in cm, or the midpoints of a stand table's classes, NaN where missing; and the column."""
    found = columns.DBH.take(table)
    if found is None and (found := columns.DBH_FROM.find(table)):
        col = found[0]
        table.require(col.replace("from", "to").replace("lower", "upper"))
        low = np.asarray(columns.DBH_FROM.read(table))
        high = np.asarray(columns.DBH_TO.read(table, ~np.isnan(low)))
        table.refuse(high <= low, col, "the class from {} does not rise. Correct its limits")
        return (low + high) / 2, col
    # DIA is FIA's name, and in inches, only among FIA's other names.
    if found is None and table.find("spcd", "tpa_unadj", "statuscd") and (dia := table.take("dbh_in", "dia")):
        found = dia, units.CM_PER_INCH
    if (found := found or columns.GIRTH.take(table)) is None:
        raise _no_diameter(table)
    col, factor = found
    texts = [text for text in table.column(col).texts if text]
    if 2 * sum(map(bool, map(_CLASS.fullmatch, texts))) >= max(1, len(texts)):
        return _midpoints(table, col) * factor, col
    values = without_rare_faults(
        table,
        col,
        lambda table: table.numbers(col, False, minimum=0),
        lambda text: cells.is_number(text) and cells.number(text, "point") >= 0,
    )
    values = values * factor
    if (across := columns.CROSS_DBH.strict(table)) is not None:
        values = np.where(across > 0, np.where(values > 0, (values + across) / 2, across), values)
    return values, col


def check_diameters(
    table: Table, col: str, dbh: np.ndarray, codes: np.ndarray, live: np.ndarray
) -> np.ndarray:
    """The diameters, without a rare one that no tree has. A wrong unit is refused."""
    giant = pd.Series(codes, dtype=object).isin(_GIANTS).to_numpy()
    in_mm = table.roles.get(table.header(col), col).endswith("mm")
    mend = "" if in_mm else ". If the column is in mm, name it dbh_mm"
    huge = live & (dbh > np.where(giant, _LARGEST_GIANT_CM, _LARGEST_CM))
    ordinary = dbh[live & ~giant & (dbh > 0)]
    # A wrong unit makes many trees large, and a slip of the pen only one.
    if huge.any() and (ordinary > _LARGEST_CM / 2).sum() > RARE / 2 * len(ordinary):
        table.refuse(huge, col, f"{{}} is too large a diameter. Correct it{mend}")
    if len(ordinary) > 2 and np.median(ordinary) > _LARGEST_MEDIAN_CM:
        raise InputError(
            f"{table.name}, column {table.header(col)}: half of the trees would be over "
            f"{np.median(ordinary):.0f} cm thick, which suggests a wrong unit{mend}."
        )
    if huge.any():
        warn(
            f"{table.name}: diameters too large for a tree count as empty (row "
            f"{listing(table.rows[huge], 3)})."
        )
    return np.where(huge, np.nan, dbh)
