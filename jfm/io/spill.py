"""Arrays too large for memory, backed by a temporary file."""

import math
import mmap
import os
import tempfile
import weakref

import numpy as np

# Of float32 values: 400 MB.
LARGEST_HELD = 100_000_000
_MAPS: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


def zeros(shape: tuple[int, ...]) -> np.ndarray:
    """An array of float32 zeros. A large one is on disk, so call `release` between passes over its parts."""
    if (count := math.prod(shape)) <= LARGEST_HELD:
        return np.zeros(shape, np.float32)
    with tempfile.TemporaryFile() as file:
        file.truncate(4 * count)
        if hasattr(os, "posix_fallocate"):
            # A full disk is then an error now, and not a crash when the array is written to.
            try:
                os.posix_fallocate(file.fileno(), 0, 4 * count)
            except OSError as error:
                raise OSError(
                    f"{tempfile.gettempdir()} has no room for {count * 4e-9:.1f} GB of results. "
                    "Set TMPDIR to a larger disk, or keep fewer with --metric or --report-years."
                ) from error
        _MAPS.add(mapped := mmap.mmap(file.fileno(), 0))
    return np.frombuffer(mapped, np.float32).reshape(shape)


def by_stand(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that end in year, stand and statistic. A stand's years lie together, so few pages hold it."""
    *rest, years, stands, statistics = shape
    return zeros((*rest, stands, years, statistics)).swapaxes(-3, -2)


def release() -> None:
    """Take what was touched of all such arrays out of this process's memory. No value changes."""
    if hasattr(mmap, "MADV_DONTNEED"):
        for mapped in list(_MAPS):
            mapped.madvise(mmap.MADV_DONTNEED)
