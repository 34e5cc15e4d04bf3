"""Plans for each stand, under limits on the whole, and even-aged plans."""

import numpy as np
import pandas as pd
import pytest
from planning.conftest import METRICS
from typer.testing import CliRunner

import jfm
from jfm.cli.main import app
from jfm.planning.constraints import TOLERANCE
from jfm.report.plan import harvest_flow

pytestmark = pytest.mark.filterwarnings("ignore::jfm.errors.JfmWarning")
FUTURE = {"climate": "constant", "fire": "300"}


@pytest.fixture(scope="module")
def stands():
    stands = jfm.examples()
    stands.plots["area_ha"] = [10.0, 20.0, 30.0, 40.0]
    return stands


@pytest.fixture(scope="module")
def own_plans(plan_for, stands):
    def own_plans(**options):
        return plan_for(stands, **FUTURE | {"members": 32, "fresh_members": 128, "steps": 80} | options)

    return own_plans


@pytest.fixture(scope="module")
def even(own_plans):
    return own_plans(even_flow=0.1, off_limits="mixed-hardwoods")


@pytest.mark.slow
def test_an_even_flow_holds_when_the_stored_plan_is_replayed(stands, even, tmp_path):
    even.save(tmp_path / "plan.nc")
    forecast = jfm.project(
        stands, harvest=tmp_path / "plan.nc", years=30, members=128, metrics=METRICS, **FUTURE
    )
    assert forecast.at("npv", None).mean().item() == pytest.approx(even.objective, rel=1e-5)
    cut = forecast.stands["harvested_volume"].sel(statistic="mean", year=[0, 10, 20]).squeeze().diff("year")
    assert not cut.sel(plot="mixed-hardwoods").any()
    flow = cut.transpose("year", "plot").to_numpy() @ [0.1, 0.2, 0.3, 0.4]
    assert 0.07 < abs(flow / flow.mean() - 1).max() < 0.1 + TOLERANCE
    loaded = jfm.load_plan(tmp_path / "plan.nc")
    pd.testing.assert_frame_equal(loaded.limits, even.limits)
    np.testing.assert_allclose(
        [bar.get_height() for bar in harvest_flow(loaded).patches[:2]], flow, rtol=1e-4
    )
    np.testing.assert_allclose(loaded.mean_table().groupby("year")["volume_m3_ha"].sum(), flow, rtol=1e-3)


@pytest.mark.slow
def test_a_shadow_price_is_what_easing_the_limit_gains(own_plans, even):
    eased = own_plans(even_flow=0.2, off_limits="mixed-hardwoods")
    rates = [x.limits["shadow_price"].sum() * x.stages["volume_m3_ha"].mean() for x in (even, eased)]
    assert (eased.objective - even.objective) / 0.1 == pytest.approx(np.mean(rates), rel=0.3)


@pytest.mark.slow
def test_the_other_limits_hold(own_plans):
    plan = own_plans(non_declining=True, least_income=2000, largest_area=0.7)
    first, second = plan.stages["volume_m3_ha"]
    assert second > first * (1 - 2 * TOLERANCE)
    assert plan.stages["revenue_per_ha"].min() > 2000
    entered = (
        plan.table.query("share > 0")
        .drop_duplicates(["plot", "year"])
        .merge(plan.stands[["plot", "area_share"]])
    )
    assert entered.groupby("year")["area_share"].sum().max() <= 0.7 + 1e-9
    assert set(plan.limits["limit"]) == {"non_declining", "least_income", "largest_area"}


@pytest.mark.slow
def test_a_floor_holds_in_each_stand(stands, own_plans):
    plan = own_plans(per_stand=True, floors={"basal_area": 14}, floor_probability=0.8, steps=150)
    assert plan.floors["plot_held"].item() > 0.72
    assert plan.floors["held"].item() < 0.9


@pytest.mark.slow
def test_a_stand_that_starts_under_a_floor_is_named_and_spared(own_plans):
    plan = own_plans(per_stand=True, floors={"basal_area": 26})
    assert any("oak-hickory" in note and "even if never cut" in note for note in plan.info["warnings"])
    volumes = plan.table.groupby("plot")["volume_m3_ha"].sum()
    assert volumes["oak-hickory"] < 10 < 30 < volumes["new-england"]


@pytest.mark.slow
def test_a_limit_that_cannot_be_met_is_named_and_nothing_is_written(tmp_path):
    flags = (
        "--years 30 --climate constant --fire 300 --cut-group all --cut-size pole --cut-size small-sawtimber"
    )
    flags += " --members 32 --steps 12 --least-income 90000 --no-report-carbon"
    result = CliRunner().invoke(
        app, ["optimize", "example:all", "--out", str(tmp_path / "out"), *flags.split()]
    )
    assert "least_income needs at least 90,000 in year" in str(result.exception)
    assert not (tmp_path / "out").exists()


EVEN_AGED = FUTURE | {
    "method": "even-aged",
    "sizes": None,
    "terminal_value": True,
    "plant": {"pioneers": 1000},
}


@pytest.mark.slow
def test_an_even_aged_plan_replays_and_counts_what_its_stand_goes_on_to_earn(stand, plan_for):
    plan = plan_for(**EVEN_AGED, members=64, economics=jfm.Economics(cost_per_seedling=50))
    assert plan.choices["tuned"].is_monotonic_decreasing
    assert set(plan.choices["system"]) == {"no harvest", "clearcut", "shelterwood"}
    assert plan.choices["plant"].iloc[0] == ""
    clearcuts = plan.choices.query("system == 'clearcut' and year == 10").set_index("plant")["tuned"]
    assert 0.9 < (clearcuts[""] - clearcuts["pioneers"]) / (50_000 / 1.03**10) < 1.01

    after = plan.info["follow_up"]
    later = {"year": range(31, 81, after["cycle"]), "group": "all", "size": "all", "share": 1}
    table = pd.concat([plan.table, pd.DataFrame(later).assign(min_dbh_cm=after["from_dbh_cm"])])
    long = jfm.project(stand, harvest=table, years=80, members=20, metrics=METRICS, **FUTURE).members.mean(
        "member"
    )
    npv, standing = (long[name].to_numpy().ravel() for name in ("npv", "standing_value"))
    values = plan.values.set_index("criterion")["mean"]
    assert values["npv"] == pytest.approx(npv[30], rel=1e-4)
    assert values["terminal_value"] == pytest.approx(npv[80] - npv[30] + standing[80] / 1.03**80, rel=1e-3)


@pytest.mark.slow
def test_even_aged_stands_take_turns(stands, plan_for):
    plan = plan_for(stands, **EVEN_AGED, largest_area=0.5, members=32)
    assert plan.stages["area_share"].tolist() == pytest.approx([0.5, 0.5], abs=0.101)
    assert plan.stages["area_share"].max() <= 0.5 + 1e-9
    assert plan.choices["plot"].tolist() == list(stands.plots.index)


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_so(own_plans, even):
    info = own_plans(per_stand=True, steps=4).info
    assert not info["converged"] and "had not settled after 4 steps" in "".join(info["warnings"])
    assert even.info["converged"]
