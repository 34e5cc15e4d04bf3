"""Find an inventory's tables in a file, folder, zip, workbook or database, and hand them to a reader."""

import difflib
import re
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.io.inventory import columns, fia_tables, fia_weights, fvs, sheets
from jfm.io.inventory.fia import read_fia
from jfm.io.inventory.lists import incomplete, neon, weights, wide
from jfm.io.inventory.lists.tree_list import read_tree_list
from jfm.io.inventory.names import LOOKUP_COLUMNS, Names, read_lookup
from jfm.io.inventory.questions import Questions
from jfm.io.inventory.records import Draft
from jfm.io.options import ReadOptions
from jfm.io.tables import cells
from jfm.io.tables.grid import Column
from jfm.io.tables.sources import Source, folder_files, zip_files
from jfm.io.tables.table import Table, listing, read_table

Tabular: TypeAlias = str | Path | pd.DataFrame

PLOT_NAMES = (*columns.PLOT, *columns.SITE_NAMES, *columns.DESIGN_NAMES)
_TREES, _PLOTS = r"trees?|tree.?(list|data)|stand.?table", r"plots?|stands?|plot.?(list|data)"
_SPECIES = r"(.*[._])?(spp.?table|species(.?(codes?|list|table))?)"
_FVS = "fvs_?{}init{}"
_TREE_CONSTANTS = ("plot", "year", "census", "species", *columns.DENSITY.names, *columns.DESIGN_NAMES)


class Reader:
    """Reads the tables of one source, and remembers their headers so that no option goes unused."""

    def __init__(self, groups: Iterable[str], options: ReadOptions) -> None:
        constants = {cells.normalise(name): value for name, value in options.constants.items()}
        self.groups, self.constants = tuple(groups), constants
        self.options = replace(options, constants=constants)
        self.headers: set[str] = set()
        self.extras: list[Table] = []
        self.sheets: list[str] = []
        self._beside: Source | None = None
        known = [
            *_TREE_CONSTANTS,
            *columns.SITE_NAMES,
            wide.CELLS,
            columns.DBH_UNIT,
            fvs.VARIANT,
            incomplete.COPIES,
        ]
        for name in constants.keys() - known - {x for x in constants if weights.NESTED.fullmatch(x)}:
            close = [each for each in known if each.startswith(name) and each.endswith(("ha", "acre"))]
            close = close or difflib.get_close_matches(name, known, 3, 0)
            raise InputError(
                f"--set {name}: jfm has no such column. Name it with its unit, such as {listing(close)}."
            )

    def table(
        self, source: Tabular | Source, expect: Iterable[str], only: bool = False, sheet: bool = False
    ) -> Table:
        options = self.options if sheet else replace(self.options, sheet=None)
        table = read_table(source, expect=[*expect, *options.ignore], options=options, only=only)
        self.headers |= set(map(cells.key, table.headers))
        if not isinstance(source, pd.DataFrame) and not self.options.sheet and table.name not in self.sheets:
            file = source if isinstance(source, Source) else Source(Path(source).expanduser(), str(source))
            self.sheets += [sheet.name for sheet in sheets.filled(file)]
        return table

    @cached_property
    def names(self) -> Names:
        lookup: dict[str, str] = {}
        plain = ReadOptions(encoding=self.options.encoding)
        if (given := self.options.species_table) is not None:
            self.extras.append(read_table(given, expect=LOOKUP_COLUMNS, options=plain))
            lookup = read_lookup(self.extras[-1])
        elif self._beside is not None:
            with suppress(InputError):  # it may be another kind of table, and nobody asked for it
                table = read_table(self._beside, expect=LOOKUP_COLUMNS, options=plain)
                lookup = {
                    code: name
                    for code, name in read_lookup(table).items()
                    if not cells.is_number(name) or table.find("spcd", "fia_code")
                }
                self.extras += [table] if lookup else []
        variant = str(self.constants.get(fvs.VARIANT, "")).upper()
        lookup = fvs.ONTARIO | lookup if variant == "ON" else lookup
        return Names(self.groups, self.options.species, lookup, variant in fvs.EASTERN)

    def _read_list(
        self, table: Table, plots: Tabular | Source | None, partial: bool, reasons: np.ndarray | None = None
    ) -> Draft:
        added = {name: value for name, value in self.constants.items() if name in _TREE_CONSTANTS}
        if twice := [name for name in added if table.find(name)]:
            raise InputError(f"{table.name} has a column {twice[0]}, and --set gives one too. Keep one.")
        source = table
        if unit := self.constants.get(columns.DBH_UNIT):
            if f"dbh_{cells.normalise(str(unit))}" not in columns.DBH.names:
                raise InputError(f"--set {columns.DBH_UNIT}={unit}: the unit is cm, mm or in.")
            if col := table.find(*columns.DBH.stems):
                table = table.aliased({f"dbh_{unit}": col})
        if added:
            constants = {name: Column.constant(cells.as_text(x), len(table)) for name, x in added.items()}
            table = table.with_columns(table.cells | constants)
        plot_table = None if plots is None else self.table(plots, PLOT_NAMES)
        draft = read_tree_list(table, plot_table, self.names, self.options, partial=partial, reasons=reasons)
        return replace(draft, tables=[source, *draft.tables[1:]])

    def tree_list(self, source: Tabular | Source, plots: Tabular | Source | None, partial: bool) -> Draft:
        table = self.table(source, columns.TREE_NAMES, sheet=True)
        if fia_tables.is_tree_table(table):
            return read_fia({"tree": [table], "plot": [], "cond": []}, self.options)
        return self._read_list(table, plots, partial)

    def _fia(self, parts: list[Source]) -> Draft | None:
        wanted = fia_tables.COLUMNS | fia_weights.COLUMNS
        # FIA publishes other tables that end alike, such as OZONE_PLOT; its own have a state's two letters.
        named = {
            kind: _named(parts, rf"([a-z]{{2}}_|entire_)?{kind}") or _named(parts, rf"(?!fvs_)\w+_{kind}")
            for kind in wanted
        }
        trees = [self.table(part, [*wanted["tree"], "species"], only=True) for part in named.pop("tree")]
        if not any(table.find("plt_cn") and table.find("cn") for table in trees):
            return None
        others = {
            kind: [self.table(x, wanted[kind], only=True) for x in found] for kind, found in named.items()
        }
        return read_fia({"tree": trees} | others, self.options)

    def _fvs(self, parts: list[Source], label: str) -> Draft | None:
        """Read FVS's tables, if any. FIA's hold the same trees twice, by plot and by condition."""
        asked = re.fullmatch(_FVS.format("(?:tree|stand)", "(.*)"), (self.options.sheet or "").lower())
        for ending in [re.escape(asked[1])] if asked else ["", "_plot", "_cond"]:
            if trees := _one(parts, _FVS.format("tree", ending), label):
                if (stands := _one(parts, _FVS.format("stand", ending), label)) is None:
                    raise InputError(
                        f"{label} has FVS_TreeInit and no FVS_StandInit, which holds the design. Add it."
                    )
                stand_table = self.table(stands, fvs.STAND_COLUMNS, only=True)
                return fvs.read_fvs(
                    stand_table, self.table(trees, fvs.TREE_COLUMNS, only=True), self.names, self.options
                )
        return None

    def _neon(self, parts: list[Source], plots: Tabular | None, partial: bool) -> Draft | None:
        named = {kind: _named(parts, rf"(.*\W)?vst_{kind}(\W.*)?") for kind in neon.COLUMNS}
        if not named["apparentindividual"]:
            return None
        tables = {
            kind: [self.table(x, neon.COLUMNS[kind], only=True) for x in found]
            for kind, found in named.items()
        }
        joined, reasons = neon.join(tables)
        draft = self._read_list(joined, plots, partial, reasons)
        return replace(
            draft, tables=[*(table for each in tables.values() for table in each), *draft.tables[1:]]
        )

    def _censuses(self, files: list[Source], plots: Tabular | Source | None) -> list[Draft]:
        questions, drafts = Questions(), []
        for file in files:
            with questions.part():
                drafts.append(self.tree_list(file, plots, partial=True))
        questions.settle()
        return drafts

    def path(self, path: Path, label: str, plots: Tabular | None, partial: bool) -> list[Draft]:
        if not path.exists():
            raise InputError(f"{label} does not exist. Give a tree list, or a folder or zip of tables.")
        source = Source(path, label)
        if not path.is_dir() and source.kind in ("text", "parquet"):
            if _named([source], _FVS.format("tree", "(_plot|_cond)?")):
                raise InputError(
                    f"{label} needs FVS_StandInit, which holds the design. Give the folder with both."
                )
            beside = folder_files(path.parent) if "vst_apparentindividual" in source.stem else []
            parts = [source, *(file for file in beside if "vst_apparentindividual" not in file.stem)]
            return [
                self._fia([source])
                or self._neon(parts, plots, partial)
                or self.tree_list(source, plots, partial)
            ]
        with ExitStack() as stack:
            parts = _contents(source, stack)
            self._beside = next(iter(_named(parts, _SPECIES)), None) if len(parts) > 1 else None
            if (self.options.sheet or "").lower().startswith("fvs") and (draft := self._fvs(parts, label)):
                return [draft]
            if self.options.sheet and not path.is_dir():
                return [
                    self.tree_list(source, _one(parts, _PLOTS, label) if plots is None else plots, partial)
                ]
            if draft := self._fia(parts) or self._fvs(parts, label) or self._neon(parts, plots, partial):
                return [draft]
            listed_plots = _one(parts, _PLOTS, label)
            rest = [part for part in parts if part not in (listed_plots, self._beside)]
            trees = _one(parts, _TREES, label) or (rest[0] if len(rest) == 1 else None)
            if trees is None and (series := _series(rest)):
                return self._censuses(series, listed_plots if plots is None else plots)
            if trees is None and (path.is_dir() or source.kind == "zip"):
                found = (
                    f"It holds {listing((part.stem for part in parts), 8)}" if parts else "It holds no table"
                )
                raise InputError(
                    f"{label} has no trees.csv, FIA TREE table or FVS_TreeInit. {found}. Give the tree list."
                )
            if trees is None and not rest:
                listed_plots = None  # a lone sheet is the tree list, whatever its name
            if trees is not None and (others := _named(rest, r"trees?[\W_\d].*")) and not trees.part:
                warn(
                    f"{trees.name} is read, and {listing(x.name for x in others)} is not. "
                    "Give both to join them."
                )
            if not self.options.sheet and len(found_sheets := sheets.filled(trees or source)) > 1:
                candidates = [sheet for sheet in found_sheets if sheet not in (listed_plots, self._beside)]
                named = _one(candidates, _TREES, label)
                lists, described = sheets.sort(candidates, named, self.options)
                if described and plots is None and listed_plots is None:
                    warn(f"{described.name} is read as the plot table. Name the sheet plots to be sure.")
                    listed_plots = described
                if len(lists) > 1:
                    return self._censuses(lists, listed_plots if plots is None else plots)
                trees = lists[0] if lists else trees
            if plots is None or (partial and listed_plots):
                return [replace(self.tree_list(trees or source, listed_plots, False), has_plot_table=False)]
            return [self.tree_list(trees or source, plots, partial)]


def _named(parts: list[Source], pattern: str) -> list[Source]:
    return [part for part in parts if re.fullmatch(pattern, part.stem)]


def _one(parts: list[Source], pattern: str, label: str) -> Source | None:
    found = _named(parts, pattern)
    if len(found) > 1:
        raise InputError(
            f"{label} holds both {found[0].name} and {found[1].name}. Keep one, or give its path."
        )
    return found[0] if found else None


def _series(parts: list[Source]) -> list[Source]:
    """The one set of tables whose names differ only in a number, such as census1 and census2."""
    sets: dict[str, list[Source]] = {}
    for part in _named(parts, r"(?!sheet\d+$).*\d.*"):
        sets.setdefault(re.sub(r"\d+", "0", part.stem), []).append(part)
    found = [each for each in sets.values() if len(each) > 1]
    return found[0] if len(found) == 1 else []


def _opened(files: list[Source]) -> list[Source]:
    """The files, with the tables of a database or of a whole inventory's workbook in the file's place."""
    lists, parts = _named(files, _TREES), []
    for file in lists or files:
        inner = file.parts()
        parts += inner if not lists or (_named(inner, _TREES) and not _named(files, _PLOTS)) else [file]
    return parts + [file for file in files if lists and file not in lists]


def _contents(source: Source, stack: ExitStack) -> list[Source]:
    """The tables in a folder, zip, workbook or database."""
    if not source.path.is_dir():
        files = zip_files(source, stack) if source.kind == "zip" else [source]
        return _opened(files)
    files = folder_files(source.path)
    # NEON's download has a folder for each site and month.
    if not files and (nested := sorted({path.parent for path in source.path.glob("*/*vst_*.csv")})):
        return [file for folder in nested for file in folder_files(folder)]
    if _named(files, rf"{_TREES}|fvs_?treeinit\w*|\w+_tree"):
        # Tables that were downloaded and also unpacked are read once.
        unpacked = {file.stem for file in files if file.path.suffix.lower() != ".zip"}
        files = [file for file in files if file.path.suffix.lower() != ".zip" or file.stem not in unpacked]
        return _opened(files) if not _named(files, rf"{_PLOTS}|fvs_?treeinit\w*|\w+_tree") else files
    bundles = [
        file for file in files if file.path.suffix.lower() in (".zip", ".db", ".sqlite", ".sqlite3", ".xlsx")
    ]
    return [part for file in bundles for part in _contents(file, stack)] or files
