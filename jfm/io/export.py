"""Tables that are safe to open in a spreadsheet."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from jfm.io.atomic import atomic_path

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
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
