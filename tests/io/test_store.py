import hashlib

import numpy as np
import pytest
import xarray as xr

import jfm._version
from jfm.errors import InputError
from jfm.io.atomic import atomic_folder, atomic_path
from jfm.io.store import file_hash, read_store, write_store

GROUPS = {
    "/": xr.Dataset(
        {"area": ("plot", [1.0, 2.0], {"units": "years"})}, {"plot": ["007", "=1+1"]}, {"title": "é"}
    ),
    "posterior": xr.Dataset({"rate": (("chain", "plot"), np.eye(3))}),
    "mixed": xr.Dataset(
        {"burnt": ("year", [True, False]), "note": ("year", np.array(["", "é"], object)), "total": 3},
        {"year": [0, 1], "calendar_year": ("year", [2010, 2011])},
    ),
    "empty": xr.Dataset({"name": ("row", np.array([], str))}),
}


@pytest.fixture
def stored(tmp_path):
    write_store(GROUPS, tmp_path / "new" / "a.nc", kind="model", version=2, meta={"seed": np.int64(7)})
    return tmp_path / "new" / "a.nc"


def test_round_trip(stored):
    found = read_store(stored, kind="model", version=3)
    assert (found.version, found.meta, found.libraries["jfm"]) == (2, {"seed": 7}, jfm._version.__version__)
    assert list(found.groups) == list(GROUPS)
    for name, group in GROUPS.items():
        xr.testing.assert_identical(found.groups[name], group)
    assert file_hash(stored) == hashlib.sha256(stored.read_bytes()).hexdigest()


def test_the_wrong_file_is_named(stored, write, tmp_path):
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for path, kind, version, message in [
        (stored, "plan", 2, "is a jfm model file"),
        (stored, "model", 1, "newer jfm"),
        (tmp_path / "other.nc", "model", 1, "not written by jfm"),
        (write("a,b\n"), "model", 1, "not a NetCDF"),
        (tmp_path / "absent.nc", "model", 1, "does not exist"),
    ]:
        with pytest.raises(InputError, match=message):
            read_store(path, kind=kind, version=version)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file(stored, write, share):
    whole = stored.read_bytes()
    with pytest.raises(InputError, match="truncated"):
        read_store(write(whole[: int(share * len(whole))], "cut.nc"), kind="model", version=2)


def test_a_failed_write_leaves_the_old_results(write):
    old = write("old", "out/a.csv")
    with pytest.raises(KeyboardInterrupt), atomic_path(old) as scratch:
        scratch.write_text("new")
        raise KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt), atomic_folder(old.parent) as scratch:
        (scratch / "a.csv").write_text("new")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in old.parent.iterdir()] == [("a.csv", "old")]


def test_a_folder_keeps_its_other_files(write):
    folder = write("old", "out/a.csv").parent
    write("mine", "out/notes.txt")
    with atomic_folder(folder) as scratch:
        (scratch / "a.csv").write_text("new")
    assert {path.name: path.read_text() for path in folder.iterdir()} == {"a.csv": "new", "notes.txt": "mine"}
