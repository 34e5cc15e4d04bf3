"""The one table reader. Cells stay text until a caller asks for numbers, ids or years."""

import copy
import difflib
import hashlib
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jfm.errors import InputError, enough_memory, warn
from jfm.io.options import ReadOptions
from jfm.io.tables import cells, layout
from jfm.io.tables.grid import CellGrid, Column, Wanted, frame_grid, read_grid
from jfm.io.tables.sources import Source, zip_files

__all__ = ["ReadOptions", "Table", "read_table"]

_FRAME = "the data frame"


def listing(names: Iterable[Any], most: int = 5) -> str:
    """The first few of `names`, for a message."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def _numbered(headers: list[str], asked: set[str]) -> list[str]:
    """The headers, with a second column named plot as "plot (2)" where an option calls it so."""
    seen: Counter[str] = Counter()
    names, free = [], asked.difference(map(cells.key, headers))
    for header in headers:
        seen[key := cells.key(header)] += 1
        name = f"{header} ({seen[key]})"
        names.append(name if seen[key] > 1 and cells.key(name) in free else header)
    return names


def _ignored_in(name: str, argument: str, ignore: Iterable[str]) -> list[str]:
    """The headers of those entries FILE:COLUMN whose FILE is this table's path, file name or argument."""
    paths = {os.path.abspath(os.path.expanduser(x)) for x in (name, re.sub(r" \[.*\]$", "", name))}
    names = {argument, *map(os.path.basename, paths)} - {""}
    # A path may hold a colon, and so may a header.
    splits = ((x[: at.start()], x[at.end() :]) for x in ignore for at in re.finditer(":", x))
    return [
        col for file, col in splits if file in names or os.path.abspath(os.path.expanduser(file)) in paths
    ]


class Table:
    """A table whose every error names the file, the row and the column.

    Attributes:
        name: the file, with the sheet if it has any.
        hash: SHA-256 of the file, or of a data frame's cells.
        headers: the header as written, trimmed. An empty corner cell is "".
        columns: a distinct name for each header, in lower case with underscores.
        rows: each row's line in the file.
        skipped: line to reason, for lines below the header that are not data.
        written: the file's own headers, which a table made from this one keeps.
        roles: what each header was read as, as far as a reader has noted it with `use`.
        files: each row's file, in a table that was put together from several.
        parsed: the columns whose cells a reader has asked for.
        ignored_here: the headers that `ReadOptions.ignore` names for this table alone.
        file_name: what stands for FILE in such an entry.
    """

    def __init__(
        self, grid: CellGrid, name: str, hash: str, options: ReadOptions, argument: str = ""
    ) -> None:
        self.file_name = argument if name == _FRAME else name
        self.ignored_here = _ignored_in(name, argument, options.ignore)
        options = replace(options, ignore=(*options.ignore, *self.ignored_here))
        self.parsed: set[str] = set()
        self.name, self.hash, self.rows, self.skipped = name, hash, grid.rows, grid.skipped
        self.headers: list[str] = []
        self.options, self._separator, self._worded = options, grid.separator, grid.worded
        self.cells: dict[str, Column] = {}
        self._named: dict[str, list[str]] = {}
        self._aliases: dict[str, str | None] = {}
        self.roles: dict[str, str] = {}
        self.files: np.ndarray | None = None
        ignored = set(map(cells.key, options.ignore))
        mapped = {cells.key(header): cells.normalise(name) for name, header in options.columns.items()}
        headers = _numbered(grid.headers, {*ignored, *mapped})
        taken = {mapped[each] for each in map(cells.key, headers) if each in mapped}
        for place, (header, column) in enumerate(zip(headers, grid.columns, strict=True)):
            if not header and not any(column.texts) and (place or len(self.rows)):
                continue
            base = layout.with_unit(cells.normalise(header), grid.units[place] if grid.units else "")
            unused = base in taken or cells.key(header) in ignored
            base = mapped.get(cells.key(header)) or (f"unused_{base}" if unused else base)
            name = base = base or f"column_{place + 1}"
            while name in self.cells:
                name += "_"
            self._named.setdefault(cells.key(base), []).append(name)
            self.cells[name] = column
            self.headers.append(header)
        self.columns, self.written = list(self.cells), self.headers

    def __len__(self) -> int:
        return len(self.rows)

    def with_columns(self, columns: dict[str, Column], rows: np.ndarray | None = None) -> "Table":
        """A table of other columns, whose errors still point into this file."""
        rows = self.rows if rows is None else rows
        grid = CellGrid(
            list(columns), list(columns.values()), rows, [], self._separator, self.skipped, self._worded
        )
        table = Table(grid, self.name, self.hash, replace(self.options, columns={}, ignore=()))
        table.headers = [self.header(col) if col in self.cells else col for col in table.columns]
        table.written = self.written
        table.roles, table.files = self.roles, self.files if rows is self.rows else None
        return table.aliased(
            {name: col for name, col in self._aliases.items() if col is None or col in columns}
        )

    def melt(
        self, blocks: list[dict[str, Column]], wide: Collection[str], kept: np.ndarray | None = None
    ) -> "Table":
        """A wide table made long: a copy of its rows for each of the `blocks` of columns that replace `wide`.

        With a mask of the rows `kept`, those are put in the file's order, so that an error names the first.
        """
        common = dict.fromkeys((name for block in blocks for name in block), Column.constant("", len(self)))
        common |= {col: self.cells[col] for col in self.columns if col not in wide and col not in common}
        long = {name: Column.stacked([block.get(name, x) for block in blocks]) for name, x in common.items()}
        rows = np.tile(self.rows, len(blocks))
        order = (
            np.arange(len(rows))
            if kept is None
            else np.flatnonzero(kept)[np.argsort(rows[kept], kind="stable")]
        )
        return self.with_columns({name: column.take(order) for name, column in long.items()}, rows[order])

    def aliased(self, names: Mapping[str, str | None]) -> "Table":
        """The table in which each of these names finds that column, or none."""
        table = copy.copy(self)
        table._aliases = {**self._aliases, **names}
        table._named = self._named | {cells.key(name): [col] if col else [] for name, col in names.items()}
        return table

    def use(self, col: str, role: str) -> str:
        """Note what the column is read as. With the role "" it is known, and not read."""
        self.roles.setdefault(self.header(col), role)
        return col

    def take(self, role: str, *aliases: str) -> str | None:
        """As `find`, for a column that is going to be read."""
        return self.use(col, role) if (col := self.find(*aliases)) else None

    def unread(self) -> list[str]:
        """The columns that have no role, and that the user has not set aside."""
        return [col for col in self.columns if self.header(col) not in self.roles and col[:7] != "unused_"]

    def header(self, col: str) -> str:
        return self.headers[self.columns.index(col)] or col

    def find(self, *aliases: str) -> str | None:
        """The column of the first alias that the table has."""
        for alias in aliases:
            found = self._named.get(cells.key(alias), [])
            if len(found) > 1 and any(
                (self.text(each, False) != self.text(found[0], False)).any() for each in found
            ):
                raise InputError(
                    f"{self.name} has {len(found)} columns named {self.header(found[0])}. Keep one, or say "
                    f"what the second is with --column 'NAME={self.header(found[1])} (2)'."
                )
            if found:
                return found[0]
        return None

    def require(self, *aliases: str) -> str:
        if found := self.find(*aliases):
            return found
        close = difflib.get_close_matches(aliases[0], self.columns, n=1, cutoff=0.86)
        raise InputError(
            f"{self.name} has no column {aliases[0]}; its columns are {listing(self.written, 12)}. Add it, "
            f"or say which it is with --column {aliases[0]}={self.header(close[0]) if close else 'HEADER'}."
        )

    def error(self, index: int, col: str | None, problem: str) -> InputError:
        """The error to raise about the row at position `index`."""
        column = f", column {self.header(col) if col in self.cells else col}" if col else ""
        name = self.name if self.files is None else self.files[index]
        return InputError(f"{name}, row {self.rows[index]}{column}: {problem.rstrip('.')}.")

    def refuse(self, bad: np.ndarray, col: str, problem: str) -> None:
        """Raise about the first row where `bad` is true. A {} in `problem` stands for the cell."""
        if bad.any():
            index, column = int(bad.argmax()), self.column(col)
            others = f" ({bad.sum():,} rows are like this)" if bad.sum() > 1 else ""
            raise self.error(index, col, problem.replace("{}", column.texts[column.codes[index]]) + others)

    def column(self, col: str) -> Column:
        self.parsed.add(col := col if col in self.cells else self.require(col))
        return self.cells[col]

    def parse(self, col: str, read: Callable[[str], Any], dtype: Any = object) -> np.ndarray:
        """Apply `read` to each distinct cell. Its ValueError is reported at the first row with that cell."""
        column = self.column(col)
        values = np.empty(len(column.texts), dtype)
        for code, text in enumerate(column.texts):
            try:
                values[code] = read(text)
            except ValueError as problem:
                raise self.error(int((column.codes == code).argmax()), col, str(problem)) from None
        return values[column.codes]

    def _present(self, col: str, missing: np.ndarray, required: bool | np.ndarray) -> None:
        self.refuse(missing & required, col, "the value is missing. Fill it in, or remove the row")

    def text(self, col: str, required: bool | np.ndarray = True) -> np.ndarray:
        """Trimmed text, "" where missing. `required` may be a mask of the rows that need a value."""
        values = self.parse(col, lambda text: "" if text.casefold() in cells.MISSING_TEXT else text)
        self._present(col, values == "", required)
        return values

    def ids(self, col: str, required: bool | np.ndarray = True) -> np.ndarray:
        """Ids as text, with their leading zeros. Ids that a spreadsheet has rounded are refused."""
        texts = [text for text in self.column(col).texts if text.casefold() not in cells.MISSING_TEXT]
        pointed = all(text.isdigit() or re.fullmatch(r"\d+[.,]0{1,2}", text) for text in texts)

        long = [text for text in texts if len(text) >= 12 and text.isdigit()]
        if long and all(len(text.rstrip("0")) <= 6 for text in long):
            self.refuse(self.column(col).where(set(long).__contains__), col, cells.ROUNDED)

        def read(text: str) -> str:
            if text.isdigit():
                return text
            if text.casefold() in cells.MISSING_TEXT:
                return ""
            return re.sub("[.,].*", "", text) if pointed else cells.identifier(text)

        values = self.parse(col, read)
        self._present(col, values == "", required)
        texts = [text for text in texts if not text.isdigit()]
        spellings = Counter(text.casefold() for text in set(texts))
        if twins := sorted(
            {text for text in texts if spellings[text.casefold()] > 1}, key=lambda t: (t.casefold(), t)
        ):
            warn(
                f"{self.name}, column {self.header(col)}: {listing(twins, 2)} differ in case, and stay apart."
            )
        return values

    def _is_typed(self, text: str) -> bool:
        """Whether a cell was stored as a number, so that its point is a decimal point."""
        return self._separator is None and "," not in text and text not in self._worded

    @cached_property
    def _marks(self) -> set[str]:
        texts = (text for column in self.cells.values() for text in column.texts[:500])
        return cells.decimal_marks(text for text in texts if not self._is_typed(text))

    def decimal(self, col: str) -> str | None:
        """How to read 1,234 or 1.234: as told, or as the column's other numbers show, or the table's."""
        texts = [text for text in self.column(col).texts if not self._is_typed(text)]
        unsure = [text for text in texts if len(text) >= 5 and cells.is_ambiguous(text)]
        if self.options.decimal or not unsure:
            return self.options.decimal or "point"
        points, marks = not any("," in text for text in unsure), cells.decimal_marks(texts)
        if not marks and points and self._separator == ",":
            return "point"
        marks = marks or self._marks
        # Points that group thousands come with whole numbers under 1,000, or with semicolons.
        if (
            not marks
            and points
            and self._separator != ";"
            and not any(map(str.isdigit, self.column(col).texts))
        ):
            return "point"
        return next(iter(marks)) if len(marks) == 1 else None

    def numbers(
        self,
        col: str,
        required: bool | np.ndarray = True,
        minimum: float | None = None,
        maximum: float | None = None,
    ) -> np.ndarray:
        """Finite numbers, NaN where missing."""
        decimal, unit = self.decimal(col), col.rpartition("_")[2] if "_" in col else ""
        values = self.parse(
            col, lambda text: cells.number(text, "point" if self._is_typed(text) else decimal, unit), float
        )
        self._present(col, np.isnan(values), required)
        if minimum is not None:
            self.refuse(values < minimum, col, f"{{}} is below {minimum:g}, the least it can be. Correct it")
        if maximum is not None:
            self.refuse(values > maximum, col, f"{{}} is above {maximum:g}, the most it can be. Correct it")
        return values

    def years(self, col: str, required: bool | np.ndarray = True) -> np.ndarray:
        """Decimal years, from years or dates; NaN where missing."""
        decimal, orders = self.decimal(col), cells.date_orders(self.column(col).texts)
        order = self.options.date_order or (orders.pop() if len(orders) == 1 else None)
        values = self.parse(col, lambda text: cells.year(text, decimal, order), float)
        self._present(col, np.isnan(values), required)
        return values


def _best(
    parts: list[Source], name: str, expect: frozenset[str], wanted: Wanted, options: ReadOptions
) -> Source:
    """The sheet asked for, or the only one that has the most of the expected columns."""
    names = listing((part.part or part.stem for part in parts), 12)
    if options.sheet is not None and len(parts) > 1:
        for part in parts:
            if part.stem == options.sheet.strip().lower():
                return part
        raise InputError(f"{name} has no sheet {options.sheet!r}. It has {names}.")
    if len(parts) == 1:
        return parts[0]
    scores, failures = {}, []
    for part in parts:
        try:
            grid = read_grid(part, expect, wanted, options.encoding)
            scores[part] = (layout.matches(grid.headers, expect), len(grid.headers) > 1)
        except InputError as failure:
            failures.append(failure)
    best = [part for part, score in scores.items() if score == max(scores.values())]
    if not best:
        raise failures[0] if failures else InputError(f"{name} holds no table.")
    if len(best) > 1:
        raise InputError(f"{name} holds several tables: {names}. Choose one with --sheet.")
    return best[0]


def read_table(
    source: str | Path | pd.DataFrame | Source,
    *,
    expect: Iterable[str] = (),
    options: ReadOptions | None = None,
    only: bool = False,
    argument: str = "",
) -> Table:
    """Read delimited text (plain or compressed), xlsx, Parquet, SQLite or a data frame.

    Args:
        expect: column names that help to find the header and the sheet.
        only: keep no columns but the expected ones, to save memory on wide files.
        argument: the argument that gave the table, by which `ReadOptions.ignore` may call it.
    """
    options = options or ReadOptions()
    keys = frozenset(map(cells.key, [*expect, *options.columns.values()]))
    if isinstance(source, pd.DataFrame):
        grid, digest = frame_grid(source), hashlib.sha256()
        for header, column in zip(grid.headers, grid.columns, strict=True):
            digest.update(repr((header, column.texts)).encode() + column.codes.astype("<i8").tobytes())
        return Table(grid, _FRAME, digest.hexdigest(), options, argument)
    if not isinstance(source, str | Path | Source):
        raise InputError(f"A table is a path or a pandas DataFrame, not {type(source).__name__}.")
    if not isinstance(source, Source):
        source = Source(Path(source).expanduser(), str(source))

    def wanted(header: str) -> bool:
        return not only or cells.key(header) in keys

    with ExitStack() as stack:
        files = zip_files(source, stack) if source.kind == "zip" else [source]
        part = _best([part for file in files for part in file.parts()], source.name, keys, wanted, options)
        file_hash = part.hash
        with enough_memory([part.name]):
            return Table(
                read_grid(part, keys, wanted, options.encoding), part.name, file_hash, options, argument
            )
