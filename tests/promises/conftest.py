import shutil
from pathlib import Path

import pytest

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.txt"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path, monkeypatch):
    """A copy of what record.py kept of a release, as the working folder."""
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def first_release(tmp_path, monkeypatch):
    """The oldest files, which every later command must still take, as the working folder."""
    shutil.copytree(RELEASES[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
