"""The experiments' quick runs, each in an empty folder."""

import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "experiments"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jfm.JfmWarning")
@pytest.mark.parametrize("script", sorted(path.name for path in FOLDER.glob("[!_]*.py")))
def test_experiments_run_in_quick_mode(script, tmp_path, monkeypatch):
    # In this process, they share what has been imported and traced.
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [str(FOLDER / script), "--quick"])
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    except SystemExit as stop:
        assert not stop.code
        pytest.skip("the reference data in ../shared are absent")
