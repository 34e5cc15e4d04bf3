"""The envelope of every stored result: NetCDF groups, a kind, a format version and a record of origin."""

import hashlib
import json
import platform
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jfm import limits
from jfm._version import __version__
from jfm.errors import InputError
from jfm.io.atomic import atomic_path

if TYPE_CHECKING:
    import xarray as xr

_LIBRARIES = ("jax", "jaxlib", "numpyro", "equinox", "optax", "numpy", "pandas", "xarray")
_HDF5 = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class Stored:
    """A stored result. `version` is its format's, and `libraries` those of the software that wrote it."""

    groups: dict[str, "xr.Dataset"]
    meta: dict[str, Any]
    version: int
    libraries: dict[str, str]


def file_hash(path: str | Path) -> str:
    """The SHA-256 of a file, in hexadecimal."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, Path):
        return str(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be stored as JSON")


def library_versions() -> dict[str, str]:
    versions = {"jfm": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _LIBRARIES}


def write_store(
    groups: dict[str, "xr.Dataset"], path: str | Path, *, kind: str, version: int, meta: dict[str, Any]
) -> None:
    """Write `groups` to one NetCDF file, atomically. Group "/" is the root."""
    import h5py
    import xarray as xr

    from jfm.io.netcdf import write_group

    root = groups.get("/", xr.Dataset()).assign_attrs(
        jfm_kind=kind,
        jfm_format=version,
        jfm_libraries=json.dumps(library_versions()),
        jfm_meta=json.dumps(meta, default=_plain),
        jfm_groups=json.dumps(list(groups)),
    )
    with atomic_path(path) as scratch, h5py.File(scratch, "w", track_order=True) as file:
        write_group(file, root)
        for name, group in groups.items():
            if name != "/":
                write_group(file.create_group(name, track_order=True), group)


def _check_envelope(attrs: dict[str, Any], path: Path, kind: str, version: int) -> None:
    if "jfm_kind" not in attrs:
        raise InputError(f"{path} was not written by jfm. Give a jfm {kind} file.")
    if attrs["jfm_kind"] != kind:
        raise InputError(f"{path} is a jfm {attrs['jfm_kind']} file. Give a jfm {kind} file.")
    if int(attrs["jfm_format"]) > version:
        raise InputError(
            f"{path} is from a newer jfm: it has format {attrs['jfm_format']}, and jfm {__version__} "
            f"reads {kind} files up to format {version}. Upgrade jfm."
        )


def read_store(path: str | Path, *, kind: str, version: int) -> Stored:
    """Read a file of this `kind` into memory. `version` is the newest format that the caller knows."""
    import xarray as xr

    path = Path(path)
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Give a jfm {kind} file.")
    limits.check_limit(f"{path}: bytes", path.stat().st_size, limits.MAX_FILE_BYTES)
    with path.open("rb") as file:
        if not _HDF5.startswith(file.read(len(_HDF5))):
            raise InputError(f"{path} is not a NetCDF-4 file. Give a jfm {kind} file.")
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False, phony_dims="access") as root:
            attrs = dict(root.attrs)
        _check_envelope(attrs, path, kind, version)
        groups, size = {}, 0
        for name in json.loads(attrs["jfm_groups"]):
            with xr.open_dataset(path, group=name, engine="h5netcdf", decode_timedelta=False) as group:
                size += group.nbytes
                limits.check_limit(f"{path}: unpacked bytes", size, limits.MAX_UNPACKED_BYTES)
                groups[name] = group.load()
        if "/" in groups:
            envelope = ("jfm_kind", "jfm_format", "jfm_libraries", "jfm_meta", "jfm_groups")
            groups["/"].attrs = {key: value for key, value in attrs.items() if key not in envelope}
        meta, libraries = json.loads(attrs["jfm_meta"]), json.loads(attrs["jfm_libraries"])
    except (InputError, PermissionError):
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is truncated or damaged. Copy it again, or make it anew.") from error
    return Stored(groups, meta, int(attrs["jfm_format"]), libraries)


def stored_kind(path: Path) -> str | None:
    """What a file holds, or None if jfm did not write it."""
    import xarray as xr

    if not path.is_file():
        raise InputError(f"{path} does not exist. Give a file that jfm wrote.")
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False, phony_dims="access") as root:
            return root.attrs.get("jfm_kind")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is truncated, damaged or not NetCDF-4. Copy it again.") from error
