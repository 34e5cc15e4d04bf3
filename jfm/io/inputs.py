"""The files that a command reads, each with its hash, so that a repeated run can tell what has changed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from jfm.errors import warn
from jfm.io.checksum import sha256

_PACKAGE = Path(__file__).parents[1]
_RECORDS: ContextVar[tuple[tuple[dict[str, str], Sequence[Mapping[str, str]]], ...]]
_RECORDS = ContextVar("inputs", default=())


def note_input(path: str | Path, digest: str | None = None) -> None:
    """Add a file that is being read to the open records. jfm's own data are no input."""
    name = Path(path).as_posix()
    for record, earlier in _RECORDS.get():
        if name not in record and _PACKAGE not in Path(path).parents:
            record[name] = digest = digest or sha256(path)
            if (before := {run[name] for run in earlier if name in run}) and digest not in before:
                warn(f"{name} has changed since the study was run, so the results may differ.")


def inputs_so_far() -> dict[str, str] | None:
    """The innermost record, if one is open."""
    return records[-1][0] if (records := _RECORDS.get()) else None


@contextmanager
def recorded_inputs(earlier: Sequence[Mapping[str, str]] = ()) -> Iterator[dict[str, str]]:
    """Collect the files read in the block. One whose hash differs from the `earlier` runs' is warned of."""
    record: dict[str, str] = {}
    token = _RECORDS.set((*_RECORDS.get(), (record, earlier)))
    try:
        yield record
    finally:
        _RECORDS.reset(token)
