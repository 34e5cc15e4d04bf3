"""Tables that are safe to open in a spreadsheet."""

import re
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from jfm.io.atomic import atomic_path

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_QUOTED = re.compile(r'[,"\r\n]')
_DIGITS, _MOST_WORKERS = 6, 8
_SCALES = 10.0 ** (_DIGITS - 1 - np.arange(-50, 51))
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def _as_text(value: Any) -> Any:
    """Put the spreadsheet's mark of text, an apostrophe, before what it would run. The reader removes it."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def _safe(frame: pd.DataFrame) -> pd.DataFrame:
    safe = frame.copy(deep=False)
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            column = frame.iloc[:, place]
            if any(_as_text(value) is not value for value in column.unique()):
                safe.isetitem(place, column.astype(object).map(_as_text))
    return safe.set_axis([_as_text(str(name)) for name in frame.columns], axis=1)


def write_csv(frames: pd.DataFrame | Iterable[pd.DataFrame], path: str | Path) -> None:
    """Write a frame, or the parts of a long one, as UTF-8, atomically and without the index."""
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        for place, frame in enumerate([frames] if isinstance(frames, pd.DataFrame) else frames):
            _safe(frame).to_csv(file, index=False, header=not place)


def _rounded(values: np.ndarray) -> np.ndarray:
    """The values to six digits, which single precision prints exactly."""
    with np.errstate(all="ignore"):
        # Looked up, since a power for each value would cost as much as printing it.
        size = np.nan_to_num(np.floor(np.log10(np.abs(values))), nan=0, posinf=0, neginf=0)
        scale = _SCALES[np.clip(size, -50, 50).astype(np.intp) + 50]
        return (np.rint(values * scale) / scale).astype(np.float32)


def _arrow(frame: pd.DataFrame, for_text: bool) -> tuple[pa.Table, bool]:
    """The table, and whether any of its labels would need quotes."""
    columns, quoted = {}, False
    for name, values in frame.items():
        if values.dtype.kind in "fiub":
            numbers = values.to_numpy()
            rounded = _rounded(numbers) if for_text and values.dtype.kind == "f" else numbers
            columns[str(name)] = pa.array(rounded, from_pandas=True)
        else:
            codes, labels = pd.factorize(values)
            texts = [_as_text(str(label)) if for_text else str(label) for label in labels]
            columns[str(name)] = pa.DictionaryArray.from_arrays(
                codes, pa.array(texts, pa.string()), codes < 0
            )
            quoted |= any(map(_QUOTED.search, texts))
    return pa.table(columns), quoted


def _csv(frame: pd.DataFrame, header: bool) -> pa.Buffer:
    (table, quoted), text = _arrow(frame, True), pa.BufferOutputStream()
    if header:
        text.write(_safe(frame[:0]).to_csv(index=False, lineterminator="\n").encode())
    csv.write_csv(
        table, text, csv.WriteOptions(include_header=False, quoting_style="needed" if quoted else "none")
    )
    return text.getvalue()


def _write_text(parts: Iterable[pd.DataFrame], file: BinaryIO) -> None:
    """Write the parts as CSV. Printing numbers is most of the work, so a few are printed side by side."""
    workers = min(pa.cpu_count(), _MOST_WORKERS)
    with ThreadPoolExecutor(workers) as pool:
        waiting: deque[Future[pa.Buffer]] = deque()
        for place, frame in enumerate(parts):
            waiting.append(pool.submit(_csv, frame, not place))
            if len(waiting) > workers:
                file.write(waiting.popleft().result())
        file.writelines(each.result() for each in waiting)


def _write_parquet(parts: Iterable[pd.DataFrame], file: BinaryIO) -> None:
    from pyarrow import parquet

    with ExitStack() as stack:
        writer = None
        for frame in parts:
            table = _arrow(frame, False)[0]
            # Measurements seldom repeat. Without Arrow's own schema, labels are read back as plain text.
            repeating = [x.name for x in table.schema if not pa.types.is_floating(x.type)]
            writer = writer or stack.enter_context(
                parquet.ParquetWriter(file, table.schema, use_dictionary=repeating, store_schema=False)
            )
            writer.write_table(table)


def write_long(frames: pd.DataFrame | Iterable[pd.DataFrame], path: Path) -> None:
    """Write a long table quickly and atomically: as Parquet if `path` says so, or as CSV with six digits."""
    write = _write_parquet if path.suffix == ".parquet" else _write_text
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        write([frames] if isinstance(frames, pd.DataFrame) else frames, file)
