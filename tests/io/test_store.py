import hashlib
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray as xr

import jfm._version
from jfm.errors import InputError
from jfm.io.atomic import atomic_folder, atomic_path
from jfm.io.store import file_hash, read_store, stored_kind, write_store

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


def test_a_file_with_any_block_changed_is_refused_before_hdf5_reads_it(stored, write, monkeypatch):
    whole, random = stored.read_bytes(), np.random.default_rng(0)
    monkeypatch.delattr(xr, "open_dataset")
    blocks = [(at, size) for size in (512, 4096) for at in range(0, len(whole), size)]
    blocks += [(at, 1) for at in (*range(60), *random.integers(len(whole), size=50), *range(-30, 0))]
    for at, size in blocks:
        old = whole[at:][:size]
        for new in {bytes(len(old)), random.bytes(len(old))} - {old}:
            path = write(whole[:at] + new + whole[at:][size:], "changed.nc")
            with pytest.raises(InputError, match="is truncated or damaged"):
                read_store(path, kind="model", version=2)
    with pytest.raises(InputError, match="is truncated or damaged"):
        stored_kind(path)


def test_other_programs_read_and_edit_a_stored_file(stored):
    with xr.open_dataset(stored, group="posterior") as posterior:
        xr.testing.assert_identical(posterior, GROUPS["posterior"])
    with h5py.File(stored, "r+") as file:
        file.attrs["title"] = "mine"
    assert read_store(stored, kind="model", version=2).groups["/"].attrs == {"title": "mine"}


FILL_THE_DISK = """
import resource, numpy as np, pandas as pd, xarray as xr
from jfm.errors import InputError
from jfm.io import atomic, export, store

noise = np.random.default_rng(0).random((9, 2000))
data = xr.Dataset({f"v{i}": ("row", x) for i, x in enumerate(noise)} | {"id": ("row", ["a"] * 2000)})
writers = {
    "a.nc": lambda path: store.write_store({"/": data, "b": data}, path, kind="model", version=1, meta={}),
    "a.csv": lambda path: export.write_csv(data.to_dataframe(), path),
    "a.parquet": lambda path: export.write_long(data.to_dataframe(), path),
}
for size in (0, 3000, 50_000, 100_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    for name, write in writers.items():
        try:
            with atomic.atomic_folder("out") as folder:
                write(folder / name)
        except InputError as error:
            print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
def test_a_full_disk_is_one_message_and_leaves_the_old_results(write, tmp_path):
    old = write("old", "out/a.nc")
    done = subprocess.run(
        [sys.executable, "-Bc", FILL_THE_DISK], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    named = [line.partition(" (")[0] for line in done.stdout.splitlines()]
    assert named == 4 * [f"Cannot write out/a.{ending}" for ending in ("nc", "csv", "parquet")]
    assert list(old.parent.iterdir()) == [old] and old.read_text() == "old"


def test_a_name_that_is_not_utf8_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"caf.*is not UTF-8"), atomic_path(tmp_path / "a.html") as scratch:
        scratch.write_text("caf\udce9.csv", encoding="utf-8")
