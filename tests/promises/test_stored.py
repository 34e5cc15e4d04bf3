"""What a release stored opens whole, and gives the numbers that it gave."""

import json

import numpy as np
import pandas as pd
import pytest
from promises.conftest import RELEASES
from promises.outputs import LOADERS, SCENARIO, command, contents, numbers, page_numbers

import jfm

pytestmark = pytest.mark.filterwarnings("ignore::jfm.JfmWarning")


def assert_as_released(forecast, name):
    """Float32 sums differ a little between machines, on the scale of the metric."""
    pinned = pd.read_csv(f"{name}.csv", index_col=["plot", "metric", "year"])
    scale = pinned["mean"].abs().groupby("metric").transform("max") + 1e-3
    error = (numbers(forecast).loc[pinned.index] - pinned).abs().div(scale, axis=0)
    assert (error < 2e-4).all(axis=None), error.max(axis=1).nlargest(10)


@pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(x, name, id=f"{x.name}-{name}")
        for x in RELEASES
        for name in LOADERS
        if (x / name).exists()
    ],
    indirect=["release"],
)
def test_a_stored_file_opens_whole_and_survives_saving(release, name):
    held = json.loads((release / "contents.json").read_text())[name]
    LOADERS[name](name).save("again.nc")
    for path in (name, "again.nc"):
        found = contents(LOADERS[name](path), "")
        assert {key: found.get(key) for key in held} == pytest.approx(held, rel=1e-6)


@pytest.mark.slow
def test_a_stored_model_projects_as_it_did(release):
    forecast = jfm.project("inventory", model="model.nc", years=20, metrics="all", **SCENARIO)
    assert_as_released(forecast, "projected")


@pytest.mark.slow
def test_a_study_file_runs_as_it_did(release):
    command("run study/study.toml")
    assert_as_released(jfm.load_forecast("study/ensemble.nc"), "projected")


@pytest.mark.slow
def test_a_stored_ensemble_resumes_as_it_did(release):
    earlier = jfm.load_forecast("ensemble.nc")
    assert_as_released(jfm.project(earlier, model="model.nc", years=10, metrics="all", **SCENARIO), "resumed")


@pytest.mark.slow
@pytest.mark.parametrize("by_command", [False, True])
def test_an_ensemble_of_the_default_model_resumes_without_naming_a_model(release, by_command):
    earlier = jfm.load_forecast("default_ensemble.nc")
    if by_command:
        command("project default_ensemble.nc --members 8 --years 5 --metric basal_area --out out")
        later = jfm.load_forecast("out/ensemble.nc")
    else:
        later = jfm.project(earlier, members=8, years=5, metrics="basal_area")
    np.testing.assert_allclose(later.at("basal_area", 5), earlier.at("basal_area", 5), rtol=1e-5)
    # The default may be a later model by now, so only plausible growth is asked for.
    assert 0 < later.at("basal_area", 10).mean() - later.at("basal_area", 5).mean() < 4


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES[2:], indirect=True, ids=lambda path: path.name)
def test_a_stored_outbreak_goes_on_as_it_did(release):
    earlier = jfm.load_forecast("pest_ensemble.nc")
    assert_as_released(
        jfm.project(earlier, model="model.nc", years=10, metrics="basal_area_Fagus"), "infested"
    )


@pytest.mark.parametrize("form", ["plan.nc", "plan.csv", "loaded"])
@pytest.mark.slow
def test_a_stored_plan_replays_as_it_did(release, form):
    plan = jfm.load_plan("plan.nc") if form == "loaded" else form
    settings = SCENARIO | {"harvest": plan}
    assert_as_released(
        jfm.project("inventory", model="model.nc", years=20, metrics="all", **settings), "replayed"
    )


@pytest.mark.slow
def test_stored_results_still_make_a_page(release):
    command("report .")
    assert (release / "report.html").read_text(encoding="utf-8").count("<h1>") >= 4


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES[1:], indirect=True, ids=lambda path: path.name)
def test_results_that_only_a_page_shows_keep_their_numbers(release):
    shown = json.loads((release / "others.json").read_text())
    assert len(shown) > 100 and set(shown) <= set(page_numbers("others"))
