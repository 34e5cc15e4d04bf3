"""From any source to a header and columns of text, a block of rows at a time."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from jfm import limits
from jfm.errors import InputError, warn
from jfm.io.tables import cells, layout
from jfm.io.tables.encoding import detect_encoding
from jfm.io.tables.sources import Source, undamaged

_SAMPLE, _BLOCK = 200, 20_000
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?", re.IGNORECASE)
_FORMULA_ERROR = re.compile(r"#[A-Z/0]+[!?]?|False|FALSE")
_ZERO = re.compile(r"\$?0([.,]0+)?%?")

Records = Iterator[tuple[int, Sequence[str]]]
Wanted = Callable[[str], bool]


@dataclass(frozen=True)
class Column:
    """A column of text.

    Each distinct text once, and a code for each row, so that a recurring cell is parsed once.
    """

    codes: np.ndarray
    texts: list[str]

    @classmethod
    def of(cls, values: Any) -> "Column":
        codes, distinct = pd.factorize(values)
        distinct = (
            distinct.to_numpy() if isinstance(distinct, pd.Index) and distinct.dtype.kind == "f" else distinct
        )
        texts = [cells.as_text(value) for value in distinct]
        return cls(np.where(codes < 0, len(texts), codes), [*texts, ""] if (codes < 0).any() else texts)

    @classmethod
    def constant(cls, text: str, rows: int) -> "Column":
        return cls(np.zeros(rows, dtype=np.int32), [text])

    @classmethod
    def stacked(cls, parts: Sequence["Column"]) -> "Column":
        """The columns, one below the other."""
        places, texts = pd.factorize(np.array([text for part in parts for text in part.texts], dtype=object))
        starts = np.cumsum([0, *(len(part.texts) for part in parts[:-1])])
        codes = np.concatenate([part.codes + start for part, start in zip(parts, starts, strict=True)])
        return cls(places[codes], list(texts))

    def values(self) -> np.ndarray:
        return np.array(self.texts, dtype=object)[self.codes]

    def take(self, rows: np.ndarray) -> "Column":
        codes, used = pd.factorize(self.codes[rows])
        return Column(codes, [self.texts[code] for code in used])

    def where(self, test: Callable[[str], Any]) -> np.ndarray:
        return np.array([bool(test(text)) for text in self.texts], dtype=bool)[self.codes]


@dataclass
class CellGrid:
    """A table's headers and cells, as text.

    `separator` is None where numbers have a type of their own, and `worded` are those that a sheet holds
    as text all the same. `skipped` maps a row to the reason.
    """

    headers: list[str]
    columns: list[Column]
    rows: np.ndarray
    units: list[str] = field(default_factory=list)
    separator: str | None = None
    skipped: dict[int, str] = field(default_factory=dict)
    worded: set[str] = field(default_factory=set)

    def drop(self, unwanted: np.ndarray, reason: str | None = None) -> None:
        if unwanted.any():
            if reason:
                self.skipped |= dict.fromkeys(self.rows[unwanted].tolist(), reason)
            self.rows, self.columns = self.rows[~unwanted], [each.take(~unwanted) for each in self.columns]


def _text_records(lines: Iterable[str], separator: str, name: str) -> Records:
    ended = 0

    def uncommented() -> Iterator[str]:
        for number, line in enumerate(lines):
            # A comment must not reach the CSV parser as it is: one quote in it would swallow the rows below.
            if line[0] == "#" and number == ended and line.startswith("# ") and line.count('"') % 2:
                line = line.replace('"', "")
            yield line.strip(" \r\n") + "\n" if separator == " " else line

    reader = csv.reader(uncommented(), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            start = ended + 1
            if reader.line_num > start and any(_swallows_rows(cell, separator, len(row)) for cell in row):
                raise csv.Error
            ended = reader.line_num
            yield start, row
    except csv.Error:
        raise InputError(f'{name}, row {ended + 1}: a quote (") is not closed. Close or remove it.') from None


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= max(1, width - 1) for line in cell.splitlines()[1:])


def _sheet_cell(cell: Any, worded: set[str]) -> str:
    if type(cell.value) is str and re.fullmatch(r"[-+\d\s.,]+", cell.value):
        worded.add(cells.as_text(cell.value))
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # an id shown with leading zeros
    return cells.as_text(cell.value)


def _sheet_rows(sheet: Any) -> Iterator[Sequence[Any]]:
    """A sheet's rows, each up to its last value."""
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
    # openpyxl pads a row up to its last formatted cell, which may lie 16,000 columns to the right.
    padded = sheet._get_row
    sheet._get_row = lambda row, *span: padded([x for x in row if x["value"] not in (None, "")], *span)
    return sheet.iter_rows()


def _is_remark(row: Sequence[str], width: int) -> bool:
    """Whether a row is a comment or a code fence. Several cells after a # and no space may be data."""
    first = row[0].lstrip()
    if first.startswith("#") and first.upper() != "#N/A":
        return first.startswith("# ") or layout.filled(row) < (3 if width > 4 else 2)
    return first.startswith("```")


@dataclass(frozen=True)
class _Head:
    """A table's header and its row of units.

    `padded` is the width with the unnamed columns at the end, and `rest` the records below the header.
    """

    names: list[str]
    units: list[str]
    padded: int
    rest: Records


def _read_head(records: Records, name: str, expect: frozenset[str]) -> _Head:
    trimmed = ((line, [cells.as_text(cell) for cell in row]) for line, row in records)
    start = list(itertools.islice(((line, row) for line, row in trimmed if any(row)), _SAMPLE))
    widest = max((layout.filled(row) for _, row in start), default=0)
    limits.check_limit(f"{name}: columns", widest, limits.MAX_COLUMNS)
    widest = max((layout.filled(row) for _, row in start if not row[0].startswith("#")), default=0)
    sample = [
        (line, row) for line, row in start if not _is_remark(row, widest) or _is_header(row, widest, expect)
    ]
    if not sample:
        raise InputError(f"{name} is empty. Export it again.")
    place = layout.find_header([row for _, row in sample], expect)
    (last, names), below = sample[place], sample[place + 1 :]
    units: list[str] = []
    if len(below) > 1 and layout.is_units(below[0][1], below[1][1]):
        last, units = below.pop(0)
    padded = len(names)
    while not names[-1]:
        names.pop()
    if layout.lacks_corner(names, [row for _, row in below]):
        names = ["", *names]
    rest = itertools.chain((each for each in start if each[0] > last), records)
    return _Head(names, units + [""] * len(names), max(padded, len(names)), rest)


def _data_rows(head: _Head, name: str, skipped: dict[int, str], is_sheet: bool) -> Records:
    """The records that are data, each at least as wide as the header."""
    width, warned = len(head.names), False
    for line, row in head.rest:
        if len(row) != width or row[0][:1] in "#` ":
            if not any(map(str.strip, row)):
                continue
            if _is_remark(row, width):
                if layout.filled(row) > max(2, width / 2):
                    skipped[line] = "commented out"
                continue
            if not is_sheet and any(map(str.strip, row[head.padded :])):
                raise InputError(
                    f"{name}, row {line}: {len(row)} cells under a header of {width}. "
                    "Put quotes around a cell that holds the separator, or name every column."
                )
            if not warned and any(map(str.strip, row[width:])):
                warned = True
                warn(f"{name}, row {line}: cells to the right of the last named column are not read.")
            row = [*row, *[""] * (width - len(row))]
        yield line, row


def _collect(records: Records, name: str, expect: frozenset[str], wanted: Wanted, is_sheet: bool) -> CellGrid:
    """Find the header in the first records, and gather the wanted columns of the rest."""
    head, skipped = _read_head(records, name, expect), dict[int, str]()
    rows = _data_rows(head, name, skipped, is_sheet)
    places = [i for i, header in enumerate(head.names) if wanted(header)] or [0]
    pick = itemgetter(*places, places[0])  # the extra place keeps a single column a tuple
    seen: list[dict[str, int]] = [{} for _ in places]
    codes = [[np.empty(0, np.int32)] for _ in places]
    lines = [np.empty(0, np.int64)]
    while block := [(line, *pick(row)) for line, row in itertools.islice(rows, _BLOCK)]:
        values = np.array(block, dtype=object)
        lines.append(values[:, 0].astype(np.int64))
        limits.check_limit(f"{name}: rows", sum(map(len, lines)), limits.MAX_ROWS)
        for i, known in enumerate(seen):
            local, distinct = pd.factorize(values[:, i + 1])
            codes[i].append(
                np.array([known.setdefault(text, len(known)) for text in distinct], np.int32)[local]
            )
    columns = [
        Column(np.concatenate(codes[i]), list(map(cells.as_text, known))) for i, known in enumerate(seen)
    ]
    headers, units = ([each[i] for i in places] for each in (head.names, head.units))
    grid = CellGrid(headers, columns, np.concatenate(lines), units, skipped=skipped)
    if expect:
        grid.drop(_formula_rows(grid, expect))
    _drop_headers_and_totals(grid, name)
    return grid


def _formula_rows(grid: CellGrid, expect: frozenset[str]) -> np.ndarray:
    """The rows that are empty but for the 0 or the error of a formula that was filled down too far."""
    rows, blanks = np.ones(len(grid.rows), dtype=bool), np.zeros(len(grid.rows), dtype=int)
    for column in grid.columns:
        rows &= column.where(lambda text: not text or _ZERO.fullmatch(text) or _FORMULA_ERROR.fullmatch(text))
        if not rows.any():
            return rows
        blanks += column.where(lambda text: not text)
    rows &= blanks > 1
    # A single 0 in a column that is read may be a value, such as the name of an empty plot.
    for header, column in zip(grid.headers, grid.columns, strict=True):
        if cells.key(header) in expect and (zeros := rows & column.where(_ZERO.fullmatch)).sum() == 1:
            rows &= ~zeros
    return rows


def _is_header(row: Sequence[str], width: int, expect: frozenset[str]) -> bool:
    """Whether a row is a header behind a #, as NumPy writes it."""
    return layout.filled(row) == width and layout.matches(row, expect) > max(1, width / 2)


def _drop_headers_and_totals(grid: CellGrid, name: str) -> None:
    """Leave out repeated headers and a last row of totals."""
    repeats = np.ones(len(grid.rows), dtype=bool)
    for header, column in zip(grid.headers, grid.columns, strict=True):
        repeats = repeats & column.where(header.__eq__) if repeats.any() else repeats
    if len(grid.columns) > 2:
        grid.drop(repeats, "a repeated header")
    if len(grid.rows) < 2:
        return
    for column in grid.columns:
        totals = column.codes == column.codes[-1]
        if _TOTAL.fullmatch(column.texts[column.codes[-1]]) and totals.sum() == 1:
            warn(f"{name}, row {grid.rows[-1]}: a row of totals was left out.")
            grid.drop(totals, "a row of totals")
            break
    marked = grid.columns[0].where(lambda text: text.startswith("#"))
    if marked.any() and not marked.all():
        warn(
            f"{name}, row {grid.rows[marked][0]} was read as data, despite its #. Start a comment with '# '."
        )


def frame_grid(frame: pd.DataFrame) -> CellGrid:
    """A data frame's cells.

    Rows are counted from 1. An index of names, or with a name, becomes the first column.
    """
    if any(frame.index.names) or frame.index.dtype.kind == "O":
        names = [name or "" for name in frame.index.names]
        if not any(name in frame.columns for name in names if name):
            frame = frame.reset_index(names=names, allow_duplicates=True)
    columns = []
    for place in range(frame.shape[1]):
        values = frame.iloc[:, place]
        try:
            columns.append(Column.of(values))
        except (TypeError, NotImplementedError):  # lists or shapes, which no reader asks for
            columns.append(Column.of(values.map(str)))
    return CellGrid([cells.as_text(name) for name in frame.columns], columns, np.arange(1, len(frame) + 1))


def _parquet_grid(source: Source, wanted: Wanted) -> CellGrid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with (
        undamaged(source.name, pa.ArrowException, OSError, KeyError, TypeError, ValueError),
        pq.ParquetFile(source.path) as file,
    ):
        limits.check_limit(f"{source.name}: rows", file.metadata.num_rows, limits.MAX_ROWS)
        size = sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
        limits.check_limit(f"{source.name}: unpacked bytes", size, limits.MAX_UNPACKED_BYTES)
        table = file.read([name for name in file.schema_arrow.names if wanted(name)])
        return frame_grid(table.to_pandas(integer_object_nulls=True))


def _database_grid(source: Source, wanted: Wanted) -> CellGrid:
    def quoted(name: str) -> str:
        return '"' + name.replace('"', '""') + '"'

    with source.database() as connection:
        table = quoted(source.part or "")
        names = [each[0] for each in connection.execute(f"SELECT * FROM {table} LIMIT 0").description]
        names = list(filter(wanted, names)) or names[:1]
        (count,) = connection.execute(f"SELECT COUNT(*) FROM {table}").fetchone()
        limits.check_limit(f"{source.name}: rows", count, limits.MAX_ROWS)
        rows = connection.execute(f"SELECT {', '.join(map(quoted, names))} FROM {table}").fetchall()
    return frame_grid(pd.DataFrame(rows, columns=names, dtype=object))


def read_grid(source: Source, expect: frozenset[str], wanted: Wanted, encoding: str | None) -> CellGrid:
    if source.kind == "parquet":
        return _parquet_grid(source, wanted)
    if source.kind == "sqlite":
        return _database_grid(source, wanted)
    if source.kind == "workbook":
        with source.workbook() as book:
            worded: set[str] = set()
            rows = ([_sheet_cell(cell, worded) for cell in row] for row in _sheet_rows(book[source.part]))
            return replace(
                _collect(enumerate(rows, 1), source.name, expect, wanted, is_sheet=True), worded=worded
            )
    encoding = detect_encoding(source, encoding)
    with source.open() as file:
        text = io.TextIOWrapper(file, encoding, newline=None)
        start = list(itertools.islice(text, _SAMPLE))
        if start and (stated := re.fullmatch(r'"?sep=(.)"?\W*', start[0], re.IGNORECASE)):
            separator, start[0] = stated[1], "\n"
        else:
            separator = layout.find_separator(start[:60], expect)
        records = _text_records(itertools.chain(start, text), separator, source.name)
        grid = _collect(records, source.name, expect, wanted, is_sheet=False)
    grid.separator = separator
    return grid
