"""Which sheets of a workbook are tree lists, and which is the plot table, as their columns show."""

from contextlib import suppress
from dataclasses import replace

from jfm.errors import InputError
from jfm.io.inventory import columns
from jfm.io.options import ReadOptions
from jfm.io.tables import cells
from jfm.io.tables.sources import Source
from jfm.io.tables.table import Table, read_table

_OF_PLOTS = (*columns.SITE_NAMES, *columns.DESIGN_NAMES)
_SIZES = (*columns.DBH.names, *columns.DBH.stems, *columns.GIRTH.names)


def filled(source: Source) -> list[Source]:
    """The sheets of this source's workbook that hold anything. Other files have none."""
    if source.kind != "workbook":
        return []
    with source.workbook() as book:
        titles = [
            sheet.title
            for sheet in book.worksheets
            if any(
                any(x is not None for x in row)
                for row in sheet.iter_rows(max_row=50, max_col=50, values_only=True)
            )
        ]
    return [replace(source, part=title) for title in titles]


def _has(table: Table, *names: str) -> bool:
    return not set(map(cells.key, table.columns)).isdisjoint(map(cells.key, names))


def _visits(table: Table) -> set[tuple[str, ...]]:
    found = (table.find(*names) for names in (columns.PLOT, columns.SITES, columns.YEAR, columns.CENSUS))
    return set(zip(*(table.text(col, False) for col in found if col), strict=True)) or {()}


def sort(
    sheets: list[Source], named: Source | None, options: ReadOptions
) -> tuple[list[Source], Source | None]:
    """The sheets that together are the tree list, and the one that looks like a plot table.

    Parts of one list differ by two columns at most. Beside a sheet that is `named` as the tree list, one that
    repeats its visits is taken for a working copy.
    """
    tables: dict[Source, Table] = {}
    for sheet in sheets:
        with suppress(InputError):  # notes, or a chart's data: they are named as unread
            expect = [*columns.TREE_NAMES, *_OF_PLOTS, *options.ignore]
            tables[sheet] = read_table(sheet, expect=expect, options=options)
    lists = [x for x, table in tables.items() if x == named or (len(table) and _has(table, *_SIZES))]
    described = [
        sheet
        for sheet, table in tables.items()
        if sheet not in lists
        and _has(table, *columns.PLOT)
        and _has(table, *_OF_PLOTS)
        and not _has(table, *columns.SPECIES)
    ]
    plots = described[0] if len(described) == 1 else None
    if not lists or (named and named not in lists):
        return [], plots
    main = named or max(lists, key=lambda sheet: sum(_has(tables[sheet], x) for x in columns.TREE_NAMES))

    def belongs(table: Table) -> bool:
        own, first = set(table.columns), set(tables[main].columns)
        alike = len(own ^ first) <= 2 and _has(table, *columns.SPECIES) == _has(
            tables[main], *columns.SPECIES
        )
        placed = all(_has(table, *x) == _has(tables[main], *x) for x in (columns.PLOT, columns.YEAR))
        return alike and placed and not (named and _visits(table) & _visits(tables[main]))

    return [sheet for sheet in lists if sheet == main or belongs(tables[sheet])], plots
