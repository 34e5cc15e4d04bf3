from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jfm
from jfm.forest.model import climate_zeroed
from jfm.forest.stands import site_values
from jfm.inference.data import gather
from jfm.inference.equations import variance_model
from jfm.inference.estimation import estimate
from jfm.inference.sampling.diagnostics import Diagnostics, diagnose
from jfm.inference.sampling.nuts import Target
from jfm.inference.volume import fit_volume

pytestmark = pytest.mark.filterwarnings("ignore::jfm.errors.JfmWarning")

TRUTH = {
    "growth": {
        "1": (-1.1, 0.15),
        "log_dbh": (0.1, 0.06),
        "suppression": (-0.15, 0.06),
        "warmth": (0.05, 0.03),
    },
    "mortality": {"1": (-2.15, 0.1), "suppression": (0.15, 0.08), "log_basal_area": (0.05, 0.08)},
    "ingrowth": {"1": (-0.8, 0.3), "log_poles": (0.6, 0.2)},
}


@pytest.fixture(scope="module")
def truth():
    """A model with few terms, whose coefficients differ between groups as the prior expects."""
    default, rng = jfm.load_model(), np.random.default_rng(0)
    posterior = default.posterior.isel(chain=[0], draw=[0]).drop_dims([f"{name}_term" for name in TRUTH])
    for name, terms in TRUTH.items():
        values = rng.normal(*np.array(list(terms.values())).T, size=(1, 1, 11, len(terms)))
        posterior[name] = xr.DataArray(
            values, {f"{name}_term": list(terms)}, ("chain", "draw", "group", f"{name}_term")
        )
    posterior["growth_plot_sd"][...] = posterior["growth_spell_sd"][...] = 0.2
    return replace(
        default,
        spec=replace(default.spec, **{name: list(x) for name, x in TRUTH.items()}),
        posterior=posterior,
    )


@pytest.fixture(scope="module")
def plots(truth):
    return jfm.simulate_plots(400, model=truth)


@pytest.fixture(scope="module")
def fitted(truth, plots):
    return jfm.fit(plots, spec=truth.spec)


@pytest.mark.slow
def test_simulated_parameters_are_recovered_with_calibrated_intervals(truth, fitted):
    assert fitted.info["diagnostics"]["converged"]
    found = fitted.summary().filter(regex=r"^(growth|mortality|ingrowth)\[", axis=0)
    true = truth.summary()["mean"][found.index]
    scores = (found["mean"] - true) / found["sd"]
    assert len(scores) == 99 and 0.8 <= true.between(found["q05"], found["q95"]).mean() <= 0.98
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.35 and scores.abs().max() < 4
    assert found.filter(regex=r"^growth\[(QQ|QL|JD|pioneers)", axis=0)["sd"].max() < 0.1


@pytest.mark.slow
def test_without_saplings_recruitment_is_the_default_models(fitted):
    assert (
        fitted.info["borrowed"] == ["recruitment", "saplings"] and "recruitment" in fitted.info["warnings"][0]
    )
    own, default = (
        each.posterior["recruitment"].mean(("chain", "draw")) for each in (fitted, jfm.load_model())
    )
    np.testing.assert_allclose(own, default, atol=0.02)


@pytest.mark.slow
def test_validation_on_new_plots_is_unbiased_and_covers(truth, fitted):
    result = jfm.validate(jfm.simulate_plots(250, model=truth, seed=1), model=fitted, members=128)
    model, _, unchanged = result.scores.to_dict("records")
    assert (
        abs(model["bias_pct"]) < 2 and 84 <= model["coverage_pct"] <= 96 and model["mae"] < unchanged["mae"]
    )
    assert result.classes["observed"].sum() == pytest.approx(result.plots["observed"].mean())
    assert result.classes["rmse_model"].sum() > 0 and len(result.classes) == 7 * 17


@pytest.mark.slow
def test_a_prior_is_calibrated_by_twenty_plots(truth, fitted, tmp_path):
    faster = truth.posterior.copy(deep=True)
    faster["growth"][..., 0] += 0.4
    plots = jfm.simulate_plots(20, model=replace(truth, posterior=faster), seed=2)
    calibrated = jfm.fit(plots, prior=fitted, approximate=True)
    shift = (calibrated.posterior["growth"] - fitted.posterior["growth"]).mean(("chain", "draw", "group"))
    assert 0.2 < shift.sel(growth_term="1") < 0.5
    doubt = calibrated.posterior["growth"].mean("group").std(("chain", "draw"))
    assert abs(shift / doubt).sel(growth_term="log_dbh") < 3
    calibrated.save(tmp_path / "model.nc")
    again = jfm.load_model(tmp_path / "model.nc")
    xr.testing.assert_identical(again.posterior, calibrated.posterior)
    pd.testing.assert_frame_equal(again.ranges, calibrated.ranges)
    assert again.spec.terms("growth") == truth.spec.terms("growth") and again.info["plots"] == 20


def test_dropping_climate_terms_conditions_the_posterior():
    default = jfm.load_model()
    posterior, at = default.posterior.copy(deep=True), list(default.spec.growth).index("warmth")
    # Make the constant trade off exactly against temperature, as it would in plots of one climate.
    posterior["growth"][..., 0] = 0.3 - 2 * posterior["growth"][..., at]
    plain = climate_zeroed(replace(default, posterior=posterior))
    np.testing.assert_allclose(plain.posterior["growth"].sel(growth_term="1"), 0.3, atol=1e-5)
    assert not plain.posterior["growth"].sel(growth_term=["warmth", "moisture*log_dbh"]).any()


@pytest.mark.slow
def test_the_densities_lower_for_cuda(truth, plots):
    data = gather(plots, truth.spec)[0]
    own = plots.plots.loc[data.intervals["plot"]]
    site = site_values(own, truth.ranges["mean"], (), None)
    with jax.enable_x64(True):
        for name, each in estimate(data, site, None, own).found.items():
            mean, root = each.variance_prior.mean, np.linalg.cholesky(each.variance_prior.covariance)
            target = Target.of(variance_model, name, each.variation(), mean, root)
            gradient = jax.jit(jax.value_and_grad(lambda x, target=target: target.energy(x)))
            assert jax.export.export(gradient, platforms=["cuda"])(mean).platforms == ("cuda",)


def test_diagnostics_catch_chains_that_disagree():
    chains = np.random.default_rng(0).normal(size=(4, 1000, 3))
    assert diagnose({"x": chains}, 0).converged and not diagnose({"x": chains}, 1).converged
    assert not diagnose({"x": chains * [[[1]], [[1]], [[1]], [[2]]]}, 0).converged
    chains[0] += 0.5
    with pytest.warns(jfm.JfmWarning, match="HAS NOT CONVERGED"):
        diagnose({"x": chains}, 0).warn_if_bad()
    assert Diagnostics.worst([Diagnostics(1.0, 500, 1), Diagnostics(1.2, 900, 2)]) == Diagnostics(1.2, 500, 3)


@pytest.mark.slow
def test_the_default_model_converged_and_passes_its_check_and_the_printed_one_fails():
    model = jfm.load_model()
    stored = diagnose(
        {name: x.to_numpy() for name, x in model.posterior.items()},
        int(model.sample_stats["diverging"].sum()),
    )
    assert stored.converged and model.info["diagnostics"]["converged"] and jfm.check()["passed"].all()
    printed = jfm.check("ma2016").set_index(["check", "of"])["passed"]
    assert not printed["growth, cm a year", "SD"] and not printed["mortality, a year", "GS"]


def test_the_printed_coefficients_at_the_papers_means():
    model = jfm.load_model("ma2016")
    values = {"basal_area": 23.44, "size_diversity": 1.77, "temperature": 13.08, "precipitation": 1.03}
    values["dbh"] = np.array([25.71, 28.21, 22.45, 18.51, 19.30, 24.32, 18.25])
    coefficients = model.posterior["growth"].squeeze().T.to_numpy()
    pairs = zip(model.spec.terms("growth"), coefficients, strict=True)
    growth = sum(
        np.prod(np.broadcast_arrays(x, *(values[name] for name in term)), axis=0) for term, x in pairs
    )
    np.testing.assert_allclose(growth, [0.301, 0.207, 0.158, -0.052, -0.132, 0.355, 0.241], atol=6e-4)


@pytest.mark.slow
def test_volume_is_within_a_tenth_of_fias_on_plots_left_out(shared):
    inventory = jfm.read_inventory(shared / "fia_ri")
    trees = inventory.trees.query("status == 'live' and volume_m3 == volume_m3")
    held_out = trees["plot"].isin(inventory.plots.index[::2])
    volume, _ = fit_volume(trees[~held_out], jfm.load_spec(), None)
    stands = inventory.select(trees.loc[held_out, "plot"].unique())
    result = jfm.project(
        stands, model=replace(jfm.load_model(), volume=volume), years=1, members=1, metrics="volume"
    )
    last = stands.last_visit()
    found = result.stands["volume"].sel(year=0, statistic="mean").sum()
    assert found == pytest.approx((last["volume_m3"] * last["trees_per_ha"]).sum(), rel=0.1)


def test_a_specification_comes_from_toml(tmp_path):
    (tmp_path / "own.toml").write_text(
        'class_edges = [5, 15, 25, 40]\ngrowth = ["1", "dbh^2*temperature @ oak"]\n'
        '[groups]\noak = ["QQ", "QL"]\naspen = ["quaking aspen"]\nrest = ["OA", "JD", "SD", "GS", "FG"]\n'
    )
    spec = jfm.load_spec(tmp_path / "own.toml")
    assert spec.group_of(["802", "746", "621", "oak", "SD"]).tolist() == [0, 1, 2, 0, 2]
    assert spec.likes == ("QQ", "OA", "OA") and spec.terms("growth")[1] == ("dbh", "dbh", "temperature")
    assert spec.applies("growth")[:, 1].tolist() == [True, False, False]
    assert spec.grid.diameters == (5, 7.5, 10, 12.7, 20, 32.5, 47.5, 76)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('growth = ["1", "dhb"]', "from: dbh"),
        ('growth = ["dbh"]', "includes the constant"),
        ('growth = ["1", "dbh*dbh", "dbh^2"]', "twice"),
        ('growth = ["1", "sapling_area"]', "Multiply it by sapling"),
        ('recruitment = ["1", "dbh"]', "recruitment cannot have"),
        ("class_edges = [10, 5]", "rising"),
        ('growth_link = "logit"', "linear or log"),
        ("splits = {OA = [1]}", "table of guilds"),
        ("grwoth = []", "unknown key"),
        ("growth = [", "own.toml"),
    ],
)
def test_a_bad_specification_names_its_fault(tmp_path, text, message):
    (tmp_path / "own.toml").write_text(text)
    with pytest.raises(jfm.InputError, match=message):
        jfm.load_spec(tmp_path / "own.toml")


def test_guilds_split_groups_inside_the_model_alone():
    spec, species = jfm.load_spec(), ["318", "316", "SD", "621", "491", "541"]
    guilds = ["SD", "soft-maples", "SD", "pioneers", "understorey", "OA"]
    assert [spec.guilds[at] for at in spec.guild_of(species)] == guilds
    assert [list(spec.groups)[at] for at in spec.group_of(species)] == ["SD"] * 3 + ["OA"] * 3
    applies = replace(spec, growth=["1", "dbh @ SD pioneers"]).applies("growth")[:, 1]
    assert set(np.array(spec.guilds)[applies]) == {"SD", "soft-maples", "pioneers"}


def test_a_single_visit_cannot_be_fitted(plots):
    with pytest.raises(jfm.InputError, match="No plot was visited twice"):
        jfm.fit(
            plots.trees.query("year == 2015")[["plot", "tree", "year", "species", "dbh_cm", "trees_per_ha"]]
        )
