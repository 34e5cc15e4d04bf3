"""Fits to forests that differ from the model in level, in shape and in their noise."""

from dataclasses import replace

import numpy as np
import pandas as pd
import plain_plots as plain
import pytest

import jfm
from jfm.forest.stands import site_values
from jfm.inference.data import gather
from jfm.inference.estimation import estimate
from jfm.inference.fit_summary import outcome, verdict, warn_of_disagreement
from jfm.inference.prior_fallback import hold_to_prior

pytestmark = pytest.mark.filterwarnings("ignore::jfm.errors.JfmWarning")

QUICK = {"approximate": True, "draws": 100}


@pytest.fixture(scope="module")
def calibrated():
    return jfm.fit(*plain.research_plots(8, 2.0), prior="default", **QUICK)


def checks(model):
    return pd.DataFrame(model.info["agreement"]).set_index(["measure", "of"])


@pytest.fixture(scope="module")
def validations(calibrated):
    new = plain.research_plots(30, 1.0, seed=1)
    return [jfm.validate(*new, model=model, members=64) for model in ("default", calibrated)]


@pytest.mark.slow
def test_large_plots_are_predicted_without_bias(validations):
    before, after = validations
    assert abs(after.scores["bias_pct"][0]) < 2 and after.scores["coverage_pct"][0] >= 80
    assert after.scores["mae"][0] < before.scores["mae"][0]


@pytest.mark.slow
def test_one_period_at_one_site_leaves_the_lasting_rates_less_certain(calibrated):
    trees, plots = plain.research_plots(8, 2.0)
    placed = jfm.fit(trees, plots.assign(site="one"), prior="default", **QUICK)
    anywhere, together = (
        x.posterior["mortality"].sel(mortality_term="1").mean("group").std() for x in (calibrated, placed)
    )
    assert together > 1.1 * anywhere and checks(placed)["agrees"].all()


SAPLINGS_SHORT = pytest.mark.xfail(reason="saplings come out 9% short: see docs/refitting-reference.md")


@pytest.mark.slow
@pytest.mark.parametrize("size", [pytest.param((0, 11), marks=SAPLINGS_SHORT), (11, 30), (30, 99)])
def test_large_plots_are_predicted_without_bias_in_each_size(validations, size):
    classes = validations[1].classes
    own = classes[classes["class_from_cm"].between(*size, inclusive="right")]
    assert own["predicted"].sum() == pytest.approx(own["observed"].sum(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plots", "hectares", "prior"), [(8, 2.0, "default"), (8, 2.0, None), (400, 0.022, "default")]
)
def test_mean_rates_are_the_forests_for_2000_trees_a_plot_or_20(calibrated, plots, hectares, prior):
    trees, site = plain.research_plots(plots, hectares)
    model = calibrated if (plots, prior) == (8, "default") else jfm.fit(trees, site, prior=prior, **QUICK)
    table, first = checks(model), trees.query("year == 2000")
    for name, (low, high) in {
        "under 12.7 cm": (0, 12.7),
        "25 to 40 cm": (25, 40),
        "40 to 60 cm": (40, 60),
    }.items():
        own = first[first["dbh_cm"].between(low, high)]
        # The truth is that of the rules, so the plots' own luck counts against the fit.
        assert table.loc[("growth", name), "predicted"] == pytest.approx(
            plain.growth(own["dbh_cm"], own["species"]).mean(), rel=0.15
        )
        assert table.loc[("deaths", name), "predicted"] == pytest.approx(
            100 * plain.mortality(own["dbh_cm"]).mean(), rel=0.35
        )
    overall = table.xs("all", level="of").drop("ingrowth")
    np.testing.assert_allclose(overall["predicted"][:3], overall["observed"][:3], rtol=0.06)
    assert (
        overall.loc["recruits", "observed"] == pytest.approx(plain.RECRUITS, rel=0.1)
        and not model.info["borrowed"]
    )


@pytest.mark.slow
def test_a_calibration_says_that_it_helped_on_plots_left_out():
    trees, site = plain.research_plots(12, 0.5)
    start = trees.groupby(["plot", "tree"])["dbh_cm"].transform("first")
    model = jfm.fit(
        trees.assign(dbh_cm=start + 4 * (trees["dbh_cm"] - start)), site, prior="default", **QUICK
    )
    assert (
        outcome(model.info["left_out"]) == "helped" and abs(model.info["left_out"]["calibrated_bias"]) < 0.3
    )


@pytest.mark.slow
@pytest.mark.parametrize("faster", [0, 0.7])
def test_only_a_rate_that_the_prior_suits_is_held_to_it(faster):
    default = jfm.load_model()
    truth = default.posterior.mean(("chain", "draw")).expand_dims(chain=[0], draw=[0]).copy(deep=True)
    truth["growth"][..., 0] += faster
    plots = jfm.simulate_plots(40, model=replace(default, posterior=truth))
    data = gather(plots, default.spec)[0]
    own = plots.plots.loc[data.intervals["plot"]]
    fitted = estimate(data, site_values(own, default.ranges["mean"], (), None), default, own)

    def moved():
        return np.linalg.norm(fitted.found["growth"].mode - default.mean("growth").ravel())

    free = moved()
    assert ("growth" in hold_to_prior(fitted)) == (not faster)
    assert moved() == free if faster else moved() < 0.001 * free


@pytest.mark.slow
def test_a_fit_that_cannot_follow_its_data_warns_loudly(calibrated):
    flat = replace(calibrated.spec, growth=["1"])
    with pytest.warns(jfm.JfmWarning, match=r"THE FIT DISAGREES WITH ITS DATA.*growth \(under 12.7 cm\)"):
        model = jfm.fit(*plain.research_plots(8, 2.0), spec=flat, prior="default", **QUICK)
    assert not checks(model).loc[("growth", "40 to 60 cm"), "agrees"]
    assert checks(calibrated)["agrees"].all()
    warn_of_disagreement(checks(calibrated).reset_index())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lyford", "hemlock", "umbs_ages", "fia_ri"])
def test_half_of_a_real_site_predicts_the_other_half(shared, name):
    if name == "fia_ri":
        inventory = jfm.read_inventory(shared / name, site_climate=shared / "county_climate.csv")
    else:
        plots = pd.read_csv(shared / "records" / name / "plots.csv", dtype={"plot": str})
        uncut = plots.loc[~plots["treatment"].str.contains("logged|girdled"), "plot"]
        inventory = jfm.read_inventory(shared / "records" / name).select(uncut)
    halves = [inventory.select(inventory.plots.index[at::2]) for at in (0, 1)]
    model = jfm.fit(halves[0], prior="default", **QUICK)
    scores = model.info["left_out"]
    assert (
        ("growth" in scores.get("held", []))
        == ("as they were: growth" in verdict(scores))
        == (name == "fia_ri")
    )
    rows = jfm.validate(halves[1], model=model, members=256).plots.query("scored")
    error = rows["predicted"] - rows["observed"]
    # The two halves are both samples, so their difference has twice the variance of one.
    chance = 2 * np.sqrt(2) * error.groupby(rows["plot"]).mean().sem()
    assert abs(error.mean()) < max(0.02 * rows["observed"].mean(), chance)
    assert rows["observed"].between(rows["q05"], rows["q95"]).mean() >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("deadlier", [0.2, -0.2])
def test_cruises_without_tags_recover_a_change_of_growth_and_mortality(deadlier):
    default = jfm.load_model()
    posterior = default.posterior.mean(("chain", "draw")).expand_dims(chain=[0], draw=[0]).copy(deep=True)
    posterior["growth"][..., 0] += 0.3
    posterior["mortality"][..., 0] += deadlier
    for name in ("growth_plot_sd", "growth_spell_sd", "mortality_plot_sd", "disturbance_chance"):
        posterior[name][...] = 0.01
    posterior["mortality_spell_shape"][...] = 100
    tagged = jfm.simulate_plots(600, model=replace(default, posterior=posterior))
    trees = tagged.trees.query("status == 'live'")[["plot", "year", "species", "dbh_cm", "trees_per_ha"]]
    # One period could be one bad spell, so it takes several to show a lasting change of mortality.
    trees = trees.assign(year=trees["year"] - 5 * (pd.factorize(trees["plot"])[0] % 8))
    plots = tagged.plots.dropna(axis=1).drop(columns=["site", "stratum"]).reset_index()
    with pytest.raises(jfm.InputError, match="--prior default"):
        jfm.fit(trees, plots)
    model = jfm.fit(trees, plots, prior="default", **QUICK)
    for name, true in (("growth shift", 0.3), ("mortality shift", deadlier)):
        found = model.info["shifts"][name]
        assert found["mean"] * true > 0 and abs(found["mean"] - true) < 2 * found["sd"]
    assert "growth" in model.info["told_apart"][0] and "without tags" in model.info["data"]
    change = model.posterior["growth"].mean(("chain", "draw")) - default.posterior["growth"].mean(
        ("chain", "draw")
    )
    assert change.sel(growth_term="1").mean() == pytest.approx(
        model.info["shifts"]["growth shift"]["mean"], abs=0.06
    )
