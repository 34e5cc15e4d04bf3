"""Wide tables made long: a diameter column for each year, or a stand table's column for each species."""

import re
from collections.abc import Iterable

import numpy as np

from jfm.errors import InputError
from jfm.io.inventory import columns, species
from jfm.io.inventory.lists import statuses
from jfm.io.inventory.questions import Answer, ask
from jfm.io.options import ReadOptions
from jfm.io.tables import cells
from jfm.io.tables.grid import Column
from jfm.io.tables.table import Table

_DATED = re.compile(r"(.*?)_?((?:18|19|20)\d\d)(?:_?([a-z].*))?")
_DIAMETERS = {cells.key(name) for name in (*columns.DBH.names, *columns.DBH.stems[:5])}
_VARYING = {
    cells.key(name) for name in (*columns.STATUS, *columns.DENSITY.names, "date", "volume_m3", "biomass_kg")
}

CELLS, DBH_UNIT = "cells", columns.DBH_UNIT


def _is_filled(text: str) -> bool:
    return text.casefold() not in cells.MISSING


def _by_year(table: Table, dated: dict[str, tuple[str, str]], options: ReadOptions) -> Table:
    """A table with a diameter column for each year, made long.

    A cell holds a diameter, a word such as "dead", or nothing if the tree was not there.
    """
    words, size = statuses.STATUSES | statuses.status_words(options), len(table)
    unit = cells.normalise(str(options.constants.get(DBH_UNIT, "")))
    blocks: dict[str, dict[str, Column]] = {}
    names = set()
    for col, (name, year) in dated.items():
        block = blocks.setdefault(year, {"year": Column.constant(year, size)})
        if cells.key(name) in _DIAMETERS:
            name = f"dbh_{unit}".rstrip("_") if name in columns.DBH.stems else name
            names.add(name)
        table.use(col, f"{name}_{year}")
        block["status" if name in columns.STATUS else name] = table.column(col)
    if len(names) > 1:
        raise InputError(
            f"{table.name} names its diameters in several ways ({', '.join(sorted(names))}). Use one."
        )
    if table.find(*columns.STATUS):
        raise InputError(
            f"{table.name} has a diameter for each year and one status for all. "
            "Give a column like status_2015 for each year, or write dead in place of a diameter."
        )
    (name,) = names
    present = []
    for block in blocks.values():
        dbh, status = (block.get(each, Column.constant("", size)) for each in (name, "status"))
        said = Column(dbh.codes, [text if cells.key(text) in words else "" for text in dbh.texts])
        block[name] = Column(dbh.codes, ["" if cells.key(text) in words else text for text in dbh.texts])
        stated = np.where(status.where(_is_filled), status.values(), said.values())
        present.append((stated != "") | block[name].where(_is_filled))
        block["status"] = Column.of(np.where(stated == "", "live", stated))
        if "date" in block:
            block["census"], block["year"] = block["year"], block.pop("date")
    # A tree with no diameter in any year is kept once, to be listed as incomplete.
    present[0] = present[0] | ~np.any(present, axis=0)
    if not table.find(*columns.TREE, *columns.STEM, *columns.OTHER_TREES):
        for block in blocks.values():
            block["tree"] = Column.of(table.rows)
    table.roles["census"] = "census"
    return table.melt(list(blocks.values()), dated, np.concatenate(present))


def _by_species(table: Table, named: list[str], options: ReadOptions) -> Table:
    unit = cells.normalise(str(options.constants.get(CELLS, "")))
    if unit not in (*columns.DENSITY.names, *columns.COUNT):
        raise ask(
            f"{table.name} has no column species. If it is a stand table with a column for each species, "
            f"say what its cells are: --set {CELLS}=KIND (trees_per_ha, trees_per_acre or count). "
            "If not, give --column species=HEADER.",
            Answer("set", CELLS, note="trees_per_ha, trees_per_acre or count"),
        )
    for col in named:
        table.use(col, unit)
    blocks = [
        {"species": Column.constant(table.header(col), len(table)), unit: table.column(col)} for col in named
    ]
    return table.melt(blocks, named, np.concatenate([table.column(col).where(_is_filled) for col in named]))


def lengthen(table: Table, groups: Iterable[str], options: ReadOptions) -> Table:
    """The table with a row for each tree and visit. One that is so already comes back as it is."""
    dated = {}
    for col in table.unread():
        if match := _DATED.fullmatch(col):
            name = "_".join(filter(None, (match[1], match[3]))) or "dbh"
            if cells.key(name) in _DIAMETERS | _VARYING:
                dated[col] = (name, match[2])
    if columns.DBH.find(table) is None and any(cells.key(name) in _DIAMETERS for name, _ in dated.values()):
        return _by_year(table, dated, options)
    if table.find(*columns.SPECIES, "genus") is None:
        known = {
            cells.key(name) for name in (*columns.TREE_NAMES, *columns.SITE_NAMES, *columns.DESIGN_NAMES)
        }
        known |= {
            cells.key(name)
            for name in (*columns.DBH_FROM.names, *columns.DBH_TO.names, "total", "all", "sum")
        }
        others = [col for col in table.unread() if cells.key(col) not in known | _DIAMETERS]
        own = {cells.key(name) for name in (*species.PAPER_GROUPS, *groups, *options.species)}
        if any(cells.key(col) in own or species.find_code(table.header(col)) for col in others):
            for name in ("total", "all", "sum"):
                table.take("", name)
            return _by_species(table, others, options)
    return table
