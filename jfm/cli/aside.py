"""Do part of a command on a second core. Drawing and tracing are all Python, so threads would take turns."""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

Work = Callable[..., Any]
Start = Callable[..., Callable[[], Any]]
"""Takes the work's arguments, and gives the function that waits for its result."""


def _serve(pipe: Connection, unused: Connection, work: Work, prepare: Work | None) -> None:
    import jax

    # With the command's end closed here too, its death ends the wait.
    unused.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A GPU's memory all goes to the first process that asks.
    jax.config.update("jax_platforms", "cpu")
    # Any failure is left for the command to meet again, and to explain.
    with suppress(Exception):
        if prepare is not None:
            prepare()
        pipe.send(work(*pipe.recv()))


@contextmanager
def _in_a_process(work: Work, prepare: Work | None) -> Iterator[Start]:
    pipe, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs, pipe, work, prepare))
    with theirs, suppress(OSError):
        process.start()

    def start(*arguments: Any) -> Callable[[], Any]:
        def result() -> Any:
            with suppress(EOFError, OSError):
                return pipe.recv()
            return work(*arguments)

        with suppress(OSError):
            pipe.send(arguments)
        return result

    try:
        yield start
    finally:
        pipe.close()
        if process.is_alive():
            process.kill()
            process.join()


@contextmanager
def aside(work: Work, prepare: Work | None = None) -> Iterator[Start]:
    """Get ready to do `work` once: in a process that runs `prepare` meanwhile, or else in a thread.

    Enter it before importing JAX. A fork is safe only on Linux, and before JAX has started its threads.
    """
    safe = sys.platform == "linux" and "jax" not in sys.modules
    # Imported first, so that the two processes need not both do so.
    import jfm.projection.forecast  # noqa: F401
    from jfm.projection.engine.devices import cores

    if safe and cores() > 1:
        with _in_a_process(work, prepare) as start:
            yield start
    else:
        with ThreadPoolExecutor(1) as pool:
            yield lambda *arguments: pool.submit(work, *arguments).result
