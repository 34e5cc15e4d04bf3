"""A census with a row for each individual and a column for each year, turned into a row for each of both."""

import re

from jfm.errors import warn
from jfm.io.tables.cells import key
from jfm.io.tables.grid import Column
from jfm.io.tables.table import Table
from jfm.stages.reading import columns

_DATED = re.compile(r"(\D*?)_?((?:1[89]|20)\d\d)(?:_(.*))?")
_NUMBERED = re.compile(r"(stage|status|state|class)_?t?(\d\d?)()")
# R puts an X before a name that is a number.
_NAMELESS = ("", "x", "y", "yr", "year")


def _families(table: Table, pattern: re.Pattern) -> dict[str, dict[int, str]]:
    found: dict[str, dict[int, str]] = {}
    for column in table.columns:
        if match := pattern.fullmatch(column):
            name = "_".join(part for part in (match[1], match[3]) if part and part not in _NAMELESS)
            found.setdefault(name, {})[int(match[2])] = column
    return found


def is_wide(table: Table) -> bool:
    families = _families(table, _DATED) or _families(table, _NUMBERED)
    return not table.find(*columns.YEAR, "fate") and any(len(each) > 1 for each in families.values())


def lengthened(table: Table, measure: str, renamed: dict[str, str]) -> Table:
    """The census with a row for each individual and year.

    `measure` is the column that a lone or nameless set of years holds: the stage, or the size.
    """
    if not (families := _families(table, _DATED)):
        families = _families(table, _NUMBERED)
        warn(f"{table.name}: the numbered censuses are taken as years. If not, name them like stage_2019.")
    spread = {column for family in families.values() for column in family.values()}
    ours = {key(header): name for name, header in renamed.items()}
    families = {ours.get(key(name)) or name or measure: family for name, family in families.items()}
    if len(families) == 1:
        families = {measure: next(iter(families.values()))}
    measured = [family for name, family in families.items() if key(name) == key(measure)]
    longest = max(measured or list(families.values()), key=len)
    fixed = {column: table.column(column) for column in table.columns if column not in spread}
    fixed |= {} if table.find(*columns.TAG) else {"tag": Column.of(table.rows)}
    blank = Column.constant("", len(table))
    blocks = [
        fixed
        | {"year": Column.constant(str(year), len(table))}
        | {name: table.column(family[year]) if year in family else blank for name, family in families.items()}
        for year in sorted(longest)
    ]
    return table.melt(blocks, spread)
