import warnings
from pkgutil import resolve_name

import pytest

from jfm.cli.results import name_stale_page, result_folder
from jfm.errors import InputError, JfmWarning
from jfm.report import page


def run(out, *names, inputs=()):
    with result_folder(out, inputs) as folder:
        for name in (*names, "report.html"):
            (folder / name).write_text("new")


def listed(out):
    return {path.name for path in out.iterdir()} - {"report.html"}


def test_a_replaced_run_leaves_nothing_and_the_users_files_stay(tmp_path, capsys):
    (tmp_path / "plots.csv").write_text("mine")
    run(tmp_path, "ensemble.nc", "summary.csv", "risk.csv")
    with warnings.catch_warnings(action="error"):
        run(tmp_path, "ensemble.nc", "summary.csv")
    assert listed(tmp_path) == {"ensemble.nc", "summary.csv", "plots.csv"}
    assert "Removed risk.csv" in capsys.readouterr().err


def test_other_results_and_edited_files_are_named_and_kept(tmp_path):
    run(tmp_path, "plan.nc", "plan.csv")
    with pytest.warns(JfmWarning, match="holds plan.csv, plan.nc, from an earlier run"):
        run(tmp_path, "ensemble.nc", "risk.csv")
    (tmp_path / "risk.csv").write_text("with my notes")
    with pytest.warns(JfmWarning, match="holds plan.csv, plan.nc, risk.csv,"):
        run(tmp_path, "ensemble.nc")
    assert listed(tmp_path) == {"plan.nc", "plan.csv", "ensemble.nc", "risk.csv"}


@pytest.mark.parametrize("ledger", [None, "{", '{"format": 1, "runs": 3}'])
def test_without_a_ledger_known_results_are_named(tmp_path, ledger):
    for name in ("study.toml", "risk.csv", "notes.txt"):
        (tmp_path / name).write_text("old")
    if ledger:
        (tmp_path / "report.html").write_text(f"<!-- jfm files {ledger} -->\n")
    with pytest.warns(JfmWarning, match="holds risk.csv, from"):
        run(tmp_path, "ensemble.nc")
    assert (tmp_path / "risk.csv").exists()


def test_a_run_that_would_overwrite_its_input_changes_nothing(tmp_path):
    run(tmp_path, "ensemble.nc", "risk.csv")
    (tmp_path / "matrix.csv").write_text("mine")
    with pytest.raises(InputError, match=r"overwrite the input matrix\.csv"):
        run(tmp_path, "ensemble.nc", "matrix.csv", inputs=[tmp_path / "matrix.csv"])
    assert (tmp_path / "matrix.csv").read_text() == "mine" and (tmp_path / "risk.csv").exists()


def test_the_page_of_an_earlier_fit_is_named(tmp_path):
    (tmp_path / "fit.html").write_text("old")
    with pytest.warns(JfmWarning, match="fit.html is from an earlier run"):
        name_stale_page(tmp_path / "fit.nc")


def test_every_step_to_a_chapter_names_a_function():
    assert all(callable(resolve_name(name)) for name in page._NEXT_STEP.values())
