"""Write a dataset as a NetCDF-4 group, which is an HDF5 group with a dimension scale for each dimension.

xarray's own writer takes 10 ms a variable, and an ensemble has over a hundred. xarray does the reading.
"""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from jfm.io import spill

# How NetCDF-4 marks a dimension that has no coordinate.
_BARE = "This is a netCDF dimension but not a netCDF variable.{:10}"
_LARGEST_HELD = 2**24


class _File(io.FileIO):
    """A file that keeps its first error to itself, because HDF5 crashes after a write that fails.

    Later writes are held in memory, where HDF5 can read them back. It never reads a large array back.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.error: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, rest = self.tell(), memoryview(data).cast("B")
        whole = rest
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error.with_traceback(None)  # its frames would hold on to HDF5's buffer
        if self.error and len(whole) < _LARGEST_HELD:
            self._held.append((start, bytes(whole)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        view[:] = self.read(len(view)).ljust(len(view), b"\0")
        for place, data in self._held:
            first, last = max(start, place), min(start + len(view), place + len(data))
            if first < last:
                view[first - start : last - start] = data[first - place : last - place]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


def _write_variable(group: h5py.Group, name: str, variable: xr.Variable) -> h5py.Dataset:
    values, attrs = variable.to_numpy(), dict(variable.attrs)
    if values.dtype.kind == "b":
        values, attrs["dtype"] = values.astype("i1"), "bool"
    elif values.dtype.kind in "OUT":
        values = values.astype(object).astype(h5py.string_dtype())
    # Compressing is slow, so only a variable that asks for it gets it.
    packing = (
        {"compression": "gzip", "shuffle": True, "chunks": values.shape}
        if variable.encoding.get("zlib")
        else {}
    )
    written = group.create_dataset(name, data=values, track_order=True, **packing)
    written.attrs.update(attrs)
    spill.release()
    return written


def _write_group(group: h5py.Group, dataset: xr.Dataset) -> None:
    written = {name: _write_variable(group, str(name), each) for name, each in dataset.variables.items()}
    scales = {}
    for name, size in dataset.sizes.items():
        scales[name] = written[name] if name in written else group.create_dataset(name, (size,), np.float32)
        scales[name].make_scale(name if name in written else _BARE.format(size))
    for name, variable in dataset.variables.items():
        if name not in scales:
            for axis, dim in zip(written[name].dims, variable.dims, strict=True):
                axis.attach_scale(scales[dim])
    group.attrs.update(dataset.attrs)
    if others := [str(name) for name in dataset.coords if name not in scales]:
        group.attrs["coordinates"] = " ".join(others)


def write_groups(groups: Mapping[str, xr.Dataset], path: Path) -> None:
    """Write a NetCDF-4 file. Group "/" is the root."""
    with _File(path) as raw:
        try:
            with h5py.File(raw, "w", track_order=True) as file:
                for name, group in groups.items():
                    if not raw.error:
                        _write_group(
                            file if name == "/" else file.create_group(name, track_order=True), group
                        )
        finally:
            if raw.error:
                raise raw.error
