"""Finished pieces of a long run, saved as it goes so that it can resume."""

import hashlib
import shutil
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import jax
import numpy as np
from jaxtyping import PyTree

from jfm._version import __version__
from jfm.io.atomic import atomic_path
from jfm.projection.engine.tasks import Piece

SAVE_SECONDS = 5.0
# Pieces wait in memory until they are saved.
_MOST_WAITING_BYTES = 200_000_000


def fingerprint(inputs: PyTree) -> str:
    """A digest of all that decides a run's result."""
    leaves, structure = jax.tree.flatten(inputs)
    digest = hashlib.sha256(f"{__version__} {structure}".encode())
    for leaf in leaves:
        digest.update(
            np.ascontiguousarray(leaf).data if isinstance(leaf, np.ndarray) else repr(leaf).encode()
        )
    return digest.hexdigest()[:20]


class Journal:
    """Pieces in the order of their tasks. A small run that takes only seconds never writes."""

    def __init__(self, folder: Path | None, inputs: PyTree) -> None:
        self._folder = folder and folder / fingerprint(inputs)
        self._saved, self._held, self._when = 0, 0, time.monotonic()
        self._waiting: list[Piece] = []

    def _file(self) -> Path:
        return Path(self._folder or "") / f"{self._saved:09}.npz"

    def replay(self) -> Iterator[Piece]:
        """What earlier runs of the same inputs finished. A damaged file only costs its work."""
        while self._folder and self._file().is_file():
            pieces: dict[str, Piece] = {}
            try:
                with np.load(self._file()) as saved:
                    for key, values in saved.items():
                        place, _, name = key.partition(":")
                        pieces.setdefault(place, {})[name] = values
            except (OSError, ValueError, EOFError, BadZipFile):
                return
            self._saved += len(pieces)
            yield from pieces.values()

    def record(self, piece: Piece) -> None:
        if not self._folder:
            return
        # Each running total holds the ones before it, and they are by far the largest entries.
        if self._waiting:
            self._waiting[-1].pop("total", None)
        self._waiting.append(dict(piece))
        self._held += sum(x.nbytes for name, x in piece.items() if name != "total")
        if time.monotonic() - self._when >= SAVE_SECONDS or self._held > _MOST_WAITING_BYTES:
            arrays: dict[str, Any] = {
                f"{at}:{name}": x for at, each in enumerate(self._waiting) for name, x in each.items()
            }
            with atomic_path(self._file()) as scratch:
                # Before NumPy 2.2, allow_pickle=False would be saved as one more array.
                np.savez(scratch, **arrays)
            self._saved += len(self._waiting)
            self._waiting, self._held, self._when = [], 0, time.monotonic()

    def discard(self) -> None:
        if self._folder and self._folder.is_dir():
            shutil.rmtree(self._folder)
            with suppress(OSError):
                self._folder.parent.rmdir()
