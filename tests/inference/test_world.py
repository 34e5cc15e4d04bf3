"""Refits of forests that are unlike the default model's."""

from dataclasses import replace

import numpy as np
import pandas as pd
import plain_world as plain
import pytest

import jfm
from jfm.inference.grouping import species_traits
from jfm.inference.long_run import plausible_range, warn_of_long_run
from jfm.io.inventory.circles import circles_of

pytestmark = pytest.mark.filterwarnings("ignore::jfm.errors.JfmWarning")

QUICK = {"prior": "default", "approximate": True, "draws": 32}


def giants(seed):
    return plain.forest(plain.GIANTS, 30, {plain.LIMIT: 0.25}, seed=seed)


@pytest.fixture(scope="module")
def model():
    return jfm.fit(*giants(0), **QUICK)


@pytest.mark.slow
def test_groups_and_classes_are_learnt_from_the_plots(model, tmp_path):
    groups = pd.DataFrame(model.info["groups"]).set_index("group")
    assert groups.loc["Sequoia-sempervirens", "growth_cm"] == pytest.approx(0.35, rel=0.05)
    assert groups.loc["Sequoia-sempervirens", "deaths_pct"] == pytest.approx(0.45, rel=0.3)
    assert model.spec.overstorey_cm == model.spec.class_edges[0] == plain.LIMIT
    assert model.spec.grid.diameters[-1] > 300 and model.info["prior_widening"] > 2
    assert not [note for note in model.info["warnings"] if "genus" in note or "years the model" in note]
    model.save(tmp_path / "model.nc")
    assert jfm.load_model(tmp_path / "model.nc").hash == model.hash


@pytest.mark.slow
def test_a_steady_forest_of_giants_stays_steady_and_no_member_explodes(model):
    forecast = jfm.project(*giants(1), model=model, years=100, members=64, metrics="basal_area")
    mean, stands = forecast.table()["mean"], forecast.stands["basal_area"]
    assert mean.iloc[0] > 150 and mean.iloc[-1] == pytest.approx(mean.iloc[0], rel=0.15)
    assert stands.max() < 2 * stands.sel(year=0).max()
    assert jfm.check(model)["passed"].all()


@pytest.mark.slow
def test_new_plots_are_predicted_within_their_intervals_and_beside_a_constant_increment(model):
    result = jfm.validate(*giants(1), model=model, members=64)
    rows = result.plots
    assert abs(result.scores["bias_pct"][0]) < 1.5 and result.scores["coverage_pct"][0] > 80
    assert rows["predicted"].between(rows["q05"], rows["q95"]).all()
    change = rows["observed"] - rows["start"]
    others = [change[rows["plot"] != plot].mean() for plot in rows["plot"]]
    assert result.info["constant_increment"]["mae"] == pytest.approx((change - others).abs().mean())
    assert result.info["median"]["mae"] == pytest.approx((rows["q50"] - rows["observed"]).abs().mean())
    assert "constant increment" in repr(result) and len(result.scores) == 3


@pytest.mark.slow
def test_a_century_that_leaves_the_plots_trend_is_warned_of(model):
    posterior = model.posterior.copy(deep=True)
    posterior["mortality"].loc[{"mortality_term": "1"}] += 0.5
    wrong = replace(
        model, posterior=posterior, info=model.info | {"plots_held": dict(model.info["plots_held"])}
    )
    with pytest.warns(jfm.JfmWarning, match="In 100 years the model takes the plots' mean stand"):
        warn_of_long_run(wrong)
    assert not jfm.check(wrong).set_index("check").filter(like="plots' trend", axis=0)["passed"].any()


@pytest.mark.slow
def test_full_shrinkage_gives_every_stand_the_mean_balance_of_growth_and_deaths(model):
    trees, plots = giants(1)
    trees, spreads = trees.query("year == 1990"), []
    for shrinkage in (0.0, 1.0):
        posterior = model.posterior.assign(balance_shrinkage=0 * model.posterior["balance_mean"] + shrinkage)
        run = jfm.project(
            trees,
            plots,
            model=replace(model, posterior=posterior),
            years=1,
            members=2000,
            metrics="basal_area",
        )
        area = run.stands["basal_area"].sel(statistic="mean")
        spreads.append(float((area.sel(year=1) / area.sel(year=0)).std()))
    assert spreads[1] < 0.7 * spreads[0]


def test_the_plausible_range_follows_the_trend_up_to_the_densest_plot():
    held = {"mean": 20.0, "densest": 40.0, "trend": 0.0, "trend_se": 0.01}
    assert plausible_range(held) == pytest.approx((0.85 * 18, 1.15 * 22))
    assert plausible_range(held | {"trend": 0.5}) == pytest.approx((0.85 * 20, 1.15 * 40))


@pytest.mark.slow
def test_the_default_model_does_not_explode_on_such_plots():
    rows = jfm.validate(*giants(1), members=64).plots
    assert rows["predicted"].between(rows["q05"], rows["q95"]).all()
    assert (rows["q95"] < 1.3 * rows["start"]).all()


def circular(seed):
    return plain.forest(plain.YOUNG, 150, plain.CIRCLES, largest=50, seed=seed)


def test_reaching_an_outer_circle_is_no_recruitment():
    inventory = jfm.read_inventory(*circular(0))
    circles = circles_of(inventory.trees)
    np.testing.assert_allclose(circles.edges[1:], [25, 45], atol=0.11)
    np.testing.assert_allclose(circles.shares, [1, 0.3, 0.15])
    pairs = jfm.io.pair_visits(inventory)
    new = pairs[pairs["dbh_start"].isna()].groupby("fate", observed=True)["dbh_end"]
    assert new.max()["ingrowth"] < 25 <= new.min()["ongrowth"] and "missed" not in new.groups


@pytest.mark.slow
def test_concentric_plots_are_predicted_without_bias():
    model = jfm.fit(*circular(0), **QUICK)
    checks = pd.DataFrame(model.info["agreement"]).set_index(["measure", "of"])
    assert checks.loc[("recruits", "all"), "predicted"] == pytest.approx(24, rel=0.15)
    scores = jfm.validate(*circular(1), model=model, members=64).scores
    assert abs(scores["bias_pct"][0]) < 2 and 82 < scores["coverage_pct"][0] < 98


@pytest.mark.slow
def test_a_specification_may_start_at_the_overstorey_and_name_any_species():
    groups = {
        "redwood": ["Sequoia sempervirens"],
        "tanoak": ["Notholithocarpus densiflorus"],
        "rest": ["GS", "OA"],
    }
    spec = replace(
        jfm.load_spec("no-climate"),
        groups=groups,
        splits={},
        rows=(),
        overstorey_cm=15,
        class_edges=[*range(15, 330, 15)],
    )
    model = jfm.fit(*giants(0), spec=spec, **QUICK)
    assert list(model.spec.groups) == list(groups) and list(model.spec.class_edges) == list(spec.class_edges)
    assert all(row["agrees"] for row in model.info["agreement"])


def test_any_latin_name_is_a_species_of_the_right_kind():
    names = ["Fagus sylvatica", "Agathis robusta", "Toona ciliata M.Roem.", "Quercus alba"]
    trees = pd.DataFrame({"species": names, "dbh_cm": 30.0, "trees_per_ha": 100.0})
    codes = jfm.read_inventory(trees).trees["species"]
    assert set(codes) == {"Fagus sylvatica", "Agathis robusta", "Toona ciliata", "802"}
    spec = jfm.load_spec("default")
    groups = dict(zip(codes, np.array(list(spec.groups))[spec.group_of(codes)], strict=True))
    assert (groups["Fagus sylvatica"], groups["Agathis robusta"], groups["Toona ciliata"]) == (
        "FG",
        "GS",
        "OA",
    )


def test_a_few_young_trees_do_not_make_a_species_small_however_often_they_are_measured():
    sizes = {"Toona ciliata": [12] * 3, "Alphitonia whitei": [12] * 30, "Agathis robusta": [80] * 30}
    first = (
        pd.Series(sizes, name="dbh_cm")
        .explode()
        .rename_axis("species")
        .reset_index()
        .reset_index(names="tree")
    )
    visits = [first.assign(year=2000 + x, dbh_cm=first["dbh_cm"] + 0.2 * x) for x in range(12)]
    traits = species_traits(jfm.read_inventory(pd.concat(visits).assign(plot="a", trees_per_ha=2)))
    assert (
        traits["stature"]["Toona ciliata"]
        == traits["stature"]["Agathis robusta"]
        > traits["stature"]["Alphitonia whitei"]
    )


@pytest.mark.slow
def test_queensland_keeps_its_basal_area_for_a_century(shared):
    model = jfm.fit(shared / "world" / "queensland", **QUICK)
    held = model.info["plots_held"]
    assert held["forecast"] == pytest.approx(held["mean"], rel=0.15) and len(model.spec.groups) >= 4
    assert model.mean("balance_shrinkage") > 0.5
