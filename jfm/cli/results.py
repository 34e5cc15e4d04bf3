"""The folder of results that a command leaves."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jfm.io.atomic import atomic_folder


@contextmanager
def result_folder(out: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `out` on success. Enter it first, so a bad path fails early."""
    with atomic_folder(out) as folder:
        yield folder
        names = sorted(path.name for path in folder.iterdir())
    print(f"Wrote {', '.join(names)} in {out}", file=sys.stderr)


def add_report(folder: Path, *results: Any) -> None:
    from jfm.report.page import write_report

    write_report(list(results), folder / "report.html")
