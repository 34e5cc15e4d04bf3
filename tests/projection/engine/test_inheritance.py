"""A continued run goes on as the earlier one would have."""

import warnings

import numpy as np
import pytest
from plain_forest import PLOTS, TREES

import jfm
from jfm.projection.engine.inheritance import inherited

pytestmark = [pytest.mark.filterwarnings("ignore:.*has no price"), pytest.mark.usefixtures("quick_compiling")]
EACH_RUN = {"harvest": "partial:0.2@3", "fire": "30", "climate": "rcp85", "metrics": ["npv", "board_feet"]}


def drawn_settings(seed):
    rng = np.random.default_rng(seed)
    return {
        "members": 8,
        "seed": int(rng.integers(1, 100)),
        "log_rule": str(rng.choice(["doyle", "scribner"])),
        "climate_share": rng.random(),
        "shared_fire": bool(seed % 2),
        "economics": jfm.Economics(
            prices="missouri-2016",
            discount_rate=0.1 * rng.random(),
            price_trend=0.02,
            cost_per_entry=50 * rng.random(),
            carbon_price=10,
            sawtimber_dbh=(30, 25),
        ),
        "carbon": jfm.Carbon(biomass="fia", product_share=rng.random(), crown_burnt=0.2),
    }


@pytest.fixture(scope="module")
def first():
    return jfm.project(TREES, PLOTS, years=4, **EACH_RUN, **drawn_settings(0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_any_split_of_a_run_equals_the_whole(seed, tmp_path):
    settings, split = drawn_settings(seed), int(np.random.default_rng(seed).integers(1, 12))
    whole = jfm.project(TREES, PLOTS, years=12, **EACH_RUN, **settings)
    jfm.project(TREES, PLOTS, years=split, **EACH_RUN, **settings).save(tmp_path / "first.nc")
    rest = jfm.project(jfm.load_forecast(tmp_path / "first.nc"), years=12 - split, **EACH_RUN)
    assert not [note for note in rest.info["warnings"] if "earlier" in note or "account" in note]
    for name in EACH_RUN["metrics"]:
        np.testing.assert_allclose(
            rest.summary[name], whole.summary[name].sel(year=rest.summary["year"]), 1e-4, 0.05
        )


@pytest.mark.slow
def test_amounts_are_inherited_in_the_new_units(first):
    money = inherited(first.info, {"units": "us", "discount_rate": 0.01, "cost_per_ft3": 0.1})["economics"]
    assert money.sawtimber_dbh == pytest.approx((30 / 2.54, 25 / 2.54))
    assert money.cost_per_entry == pytest.approx(first.info["economics"]["cost_per_entry"] * 0.40468564)
    assert (money.discount_rate, money.prices, money.carbon_price) == (0.01, "missouri-2016", 10)


@pytest.mark.slow
def test_settings_that_are_given_again_are_named_if_they_differ(first):
    with pytest.warns(jfm.JfmWarning, match=r"differ from the earlier run's: seed \(0, was \d+\)\. Its"):
        jfm.project(first, years=4, seed=0, log_rule=first.info["log_rule"], **EACH_RUN)


@pytest.mark.slow
def test_a_model_or_prices_that_are_gone_are_warned_of(first):
    info = first.info | {"model": "gone.nc", "sources": {"model": "0"}}
    info["economics"] = info["economics"] | {"prices": "a table"}
    with pytest.warns(jfm.JfmWarning) as caught:
        inherited(info, {})
    assert [str(x.message).split(" cannot be found")[0] for x in caught] == [
        "The earlier run's model (gone.nc)",
        "The earlier run's prices (a table)",
    ]
    with warnings.catch_warnings(action="error"):
        inherited(info, {"model": "default", "prices": "table-4-1"})


@pytest.mark.slow
def test_the_command_inherits_files_and_says_when_an_account_starts(jfm_command, tmp_path):
    def run(*arguments, cwd=tmp_path):
        done = jfm_command(*arguments, cwd=cwd)
        assert done.returncode == 0, done.stderr
        return jfm.load_forecast(arguments[-1] / "ensemble.nc")

    (tmp_path / "prices.csv").write_text("species,price_per_mbf\nall,300\n")
    own, each = ["--prices=prices.csv", "--discount-rate=0.05", "--members=8"], ["--years=4", "--metric=npv"]
    run("project", "example:oak-hickory", *own, *each, "--seed=7", "--out", tmp_path / "first")
    each += ["--seed=0", "--metric=carbon_total"]
    later = run("project", "ensemble.nc", *each, "--out", tmp_path / "later", cwd=tmp_path / "first")
    assert later.info["economics"]["discount_rate"] == 0.05 and later.info["seed"] == 0
    assert later.info["files"] == {"prices": str(tmp_path / "prices.csv")}
    notes = " ".join(later.info["warnings"])
    assert "earlier run's: seed (0, was 7). Its" in notes and "payments) starts in year 4" in notes
    again = run("run", tmp_path / "later" / "study.toml", "--out", tmp_path / "again")
    assert again.summary.equals(later.summary)
