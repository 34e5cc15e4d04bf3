"""A command's job for a second core. Drawing and tracing are all Python, so threads would take turns."""

import multiprocessing
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

from jfm.errors import warn

Work = Callable[..., Any]


def _serve(pipe: Connection, unused: Connection, work: Work, prepare: Work | None) -> None:
    import jax

    # With the command's end closed here too, its death ends the wait.
    unused.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A GPU's memory all goes to the first process that asks.
    jax.config.update("jax_platforms", "cpu")
    result, failure = None, None
    try:
        try:
            if prepare is not None:
                prepare()
        finally:  # arguments left unread would reset the connection, and lose the reply
            arguments = pipe.recv()
        result = work(*arguments)
    except Exception as error:
        failure = error
        failure.add_note(f"In the background process:\n{traceback.format_exc()}")
    with suppress(OSError):  # the command has ended
        pipe.send((result, failure))


class Job:
    """One call of `work`, in a forked process or a thread. With neither, `result` makes the call."""

    def __init__(self, work: Work) -> None:
        self._work, self._cleanup = work, ExitStack()
        self._arguments: tuple[Any, ...] = ()
        self._pipe: Connection | None = None
        self._pool: ThreadPoolExecutor | None = None
        self._future: Future[Any] | None = None

    def _fork(self, prepare: Work | None) -> None:
        pipe, theirs = multiprocessing.Pipe()
        self._cleanup.enter_context(pipe)
        context = multiprocessing.get_context("fork")
        process = context.Process(target=_serve, args=(theirs, pipe, self._work, prepare))
        with theirs, suppress(OSError):  # a system that is out of processes only loses the second core
            process.start()
            self._cleanup.callback(process.join)
            self._cleanup.callback(process.kill)
            self._pipe = pipe

    def start(self, *arguments: Any) -> None:
        self._arguments = arguments
        if self._pool:
            self._future = self._pool.submit(self._work, *arguments)
        elif self._pipe:
            with suppress(OSError):  # `result` tells of a process that has died
                self._pipe.send(arguments)

    def result(self) -> Any:
        """Wait for what the work returns, or raise what it raised."""
        if self._future:
            return self._future.result()
        if self._pipe:
            try:
                result, failure = self._pipe.recv()
            except (EOFError, OSError):
                warn("The background process ended early, so this one does its work.")
            else:
                if failure is not None:
                    raise failure
                return result
        return self._work(*self._arguments)

    def close(self) -> None:
        """End the process or the thread."""
        self._pipe = self._pool = None
        self._cleanup.close()


@contextmanager
def background(work: Work, prepare: Work | None = None) -> Iterator[Job]:
    """A job that is ready to do `work` once: in a process that runs `prepare` meanwhile, or else in a thread.

    Enter it before importing JAX. A fork is safe only on Linux, and before JAX has started its threads.
    """
    safe = sys.platform == "linux" and "jax" not in sys.modules
    # Imported first, so that the two processes need not both do so.
    import jfm.projection.forecast  # noqa: F401
    from jfm.projection.engine.devices import cores

    with closing(Job(work)) as job:
        if safe and cores() > 1:
            job._fork(prepare)
        else:
            job._pool = job._cleanup.enter_context(ThreadPoolExecutor(1))
        yield job
