"""Study files, and the files that a run may replace. A small stage matrix stands in for any model."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from promises.outputs import command

import jfm
from jfm.errors import InputError, recorded_warnings

pytestmark = pytest.mark.filterwarnings("ignore::jfm.JfmWarning")

MATRIX = ",young,old\nyoung,0.5,{}\nold,0.2,0.9\n"
STUDY = '# For the spring meeting.\ncommand = "stages analyze"\nmodel = "own.csv"\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jfm.cli.results.add_report", lambda folder, *_: (folder / "report.html").touch())
    Path("own.csv").write_text(MATRIX.format(2))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def warnings_of(line):
    with recorded_warnings() as notes:
        command(line)
    return [note for note in notes if "study" in note]


@pytest.mark.parametrize("name", ["summary.csv", "report.html", "analysis.nc", "study.toml"])
def test_a_file_that_jfm_did_not_write_is_not_replaced(name):
    Path(name).write_text("stand,owner\nA,Lee\n")
    before = contents()
    with pytest.raises(InputError, match=f"{name} is not as jfm wrote it"):
        command("stages analyze own.csv --out .")
    assert contents() == before


def test_a_fit_does_not_replace_a_table():
    with pytest.raises(InputError, match=r"own\.csv is not as jfm wrote it"):
        command("fit trees.csv --out own.csv")


def test_results_are_replaced_when_damaged_or_unlisted_but_not_when_edited():
    command("stages analyze own.csv --out o")
    whole = Path("o/summary.csv").read_text()
    Path("o/analysis.nc").write_bytes(b"\0" * 99)
    command("run o/study.toml")
    Path("o/report.html").write_text("<title>jfm: the first release listed no files</title>")
    command("stages analyze own.csv --out o")
    Path("o/summary.csv").write_text(whole + "my note\n")
    with pytest.raises(InputError, match=r"summary\.csv has been edited"):
        command("run o/study.toml")
    Path("o/report.html").unlink()
    Path("o/summary.csv").write_text("stand,owner\nA,Lee\n")
    with pytest.raises(InputError, match=r"summary\.csv is not as jfm wrote it"):
        command("run o/study.toml")


def test_a_study_stays_as_it_is_and_names_what_has_changed():
    Path("study.toml").write_text(STUDY)
    assert warnings_of("run study.toml") == warnings_of("run study.toml") == []
    Path("own.csv").write_text(MATRIX.format(3))
    (changed,) = warnings_of("run study.toml --out again")
    assert changed.startswith("own.csv has changed since the study was run")
    assert Path("study.toml").read_text() == STUDY
    shutil.copy("own.csv", "other.csv")
    Path("study.toml").write_text(STUDY.replace("own", "other"))
    assert warnings_of("run study.toml")[0].endswith("read other.csv, own.csv.")


@pytest.mark.parametrize("out", ["", "--out elsewhere"])
def test_a_study_that_starts_from_its_own_result_is_refused(out):
    Path("ensemble.nc").touch()
    Path("study.toml").write_text('jfm = "0.2.0"\ncommand = "project"\ninventory = "ensemble.nc"\n')
    with pytest.raises(InputError, match="cannot be repeated"):
        command(f"run study.toml {out}")


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("yeras = 20", "unknown key 'yeras' .the nearest is years"),
        ("years = [20, 30]", "years cannot be"),
        ("years = false", "years cannot be"),
        ('noise = "no"', "noise cannot be"),
        ('years = "many"', "study.toml: Invalid value for '--years'"),
        ('folder = "nowhere"', "folder and out must be paths"),
    ],
)
def test_a_faulty_study_is_refused(line, problem):
    Path("study.toml").write_text(f'command = "project"\ninventory = "trees.csv"\n{line}\n')
    with pytest.raises(InputError, match=problem):
        command("run study.toml")


def test_a_name_that_is_not_utf8_is_refused_before_the_run():
    with pytest.raises(InputError, match=r"caf.*is not UTF-8.*Rename"):
        command("project caf\udce9.csv --out o")


@pytest.mark.slow
def test_a_study_from_before_pests_keeps_its_numbers():
    Path("ash.csv").write_text(
        "plot,year,species,dbh_cm,trees_per_ha,latitude,longitude\nlot,2015,white ash,40,150,38.89,-78.15\n"
    )

    def basal_area(out, settings):
        Path(f"{out}.toml").write_text(
            f'command = "project"\ninventory = "ash.csv"\nyears = 10\nmembers = 8\n{settings}\n'
        )
        command(f"run {out}.toml --out {out}")
        return jfm.load_forecast(f"{out}/ensemble.nc").at("basal_area", 10).values

    without = basal_area("none", 'format = 2\npest = "none"')
    np.testing.assert_array_equal(basal_area("old", "format = 1"), without)
    assert basal_area("new", "format = 2").mean() < 0.7 * without.mean()
