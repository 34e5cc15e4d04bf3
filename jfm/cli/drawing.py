"""Draw a command's page on a second core. It takes a process, since Matplotlib never lets a thread past."""

import multiprocessing
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from jfm.cli.results import PAGE, add_report


def _serve(commands: Connection, unused: Connection, folder: Path) -> None:
    """Any failure is left for the command to meet again, and to explain."""
    # With the command's end closed here too, its death ends the wait.
    unused.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(Exception):
        import jax

        from jfm.report import page, parts

        jax.config.update("jax_platforms", "cpu")
        parts.chart("The first one loads the fonts", lambda ax: ax.plot([0]))
        page.write_report(commands.recv(), folder / PAGE)


@dataclass
class Page:
    """The page of `result`, which may be drawn at the other end of `drawer`."""

    drawer: Connection | None = None
    result: Any = None
    sent: bool = False

    def begin(self, result: Any, small: bool = True) -> None:
        """A result that is not `small` would cost more to copy than to draw here."""
        self.result = result
        if self.drawer is not None and small:
            with suppress(OSError):
                self.drawer.send(result)
                self.sent = True


@contextmanager
def _drawer(folder: Path) -> Iterator[Page]:
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs, ours, folder))
    try:
        process.start()
    except OSError:
        ours.close()
    theirs.close()
    try:
        yield (page := Page(ours))
        if page.sent:
            process.join()
    finally:
        ours.close()
        if process.is_alive():
            process.kill()
            process.join()


@contextmanager
def page_in(folder: Path) -> Iterator[Page]:
    """Write the page of the result that is begun, by the end of the block. Enter it before importing JAX."""
    # A fork is safe only on Linux, and before JAX has started its threads.
    safe = sys.platform == "linux" and "jax" not in sys.modules
    # Imported first, so that the two processes share the work.
    import jfm.projection.forecast  # noqa: F401
    from jfm.projection.engine.devices import cores

    with _drawer(folder) if safe and cores() > 1 else nullcontext(Page()) as page:
        yield page
    if not (folder / PAGE).exists():
        add_report(folder, page.result)
