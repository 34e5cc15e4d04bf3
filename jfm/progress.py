"""The one progress bar, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOG_SECONDS = 15


@contextmanager
def progress_bar(label: str, total: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. A log file gets a plain line now and then instead."""
    if not show:
        yield lambda steps: None
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=total)
            yield lambda steps: bar.advance(task, steps)
    else:
        done, logged = 0, time.monotonic()

        def log(steps: int) -> None:
            nonlocal done, logged
            done += steps
            if time.monotonic() - logged > _LOG_SECONDS:
                logged = time.monotonic()
                print(f"{label}: {done / total:.0%}", file=sys.stderr, flush=True)

        yield log
