"""Pests, wind, deer and salvage in a run."""

import warnings
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import expm
from scipy.special import expit

import jfm
from jfm import core, rust
from jfm.forest.arrivals import FOLDER
from jfm.forest.pests import load_pest
from jfm.models.forest.wind import storm_severity
from jfm.projection.experiment import Settings, prepare

pytestmark = [
    pytest.mark.filterwarnings("ignore::jfm.JfmWarning"),
    pytest.mark.usefixtures("quick_compiling"),
]
TREES = pd.DataFrame(
    [
        ("white ash", 42.0, 70.0),
        ("green ash", 20.0, 100.0),
        ("American elm", 25.0, 60.0),
        ("northern red oak", 45.0, 40.0),
        ("eastern hemlock", 35.0, 50.0),
        ("American beech", 30.0, 30.0),
        ("red maple", 6.0, 300.0),
    ],
    columns=["species", "dbh_cm", "trees_per_ha"],
).assign(plot="lot", year=2010)
PLOTS = pd.DataFrame({"plot": ["lot"], "temperature_c": 11.0, "precipitation_mm": 1050.0, "min_dbh_cm": 2.54})
# Warren County, Virginia, where the borer was first recorded in 2012.
LOCATED = PLOTS.assign(latitude=38.89, longitude=-78.15)
EVERYTHING = {"wind": 15, "browse": 5, "salvage": 0.6, "fire": 20, "members": 64, "metrics": "all"}


def described(folder, text):
    (path := folder / "blight.toml").write_text(text)
    return path


class Still(eqx.Module):
    """No growth, background deaths or new trees. Its name must come first."""

    def init(self, trees):
        return ()

    def __call__(self, own, trees, rates, year):
        return own, core.Rates(*(0 * x for x in rates))


def still(trees=TREES, plots=PLOTS, **settings):
    forest, state, drivers = core.inputs(trees, plots, noise=False, metrics="trees", **settings)
    return replace(forest, processes={"a": Still(), **forest.processes}), state, drivers


def last_trees(*inputs):
    return core.simulate(*inputs, rewrite=False)[0].trees


def adams(infection, death, years, start=(1, 0)):
    return expm(np.array([[-infection, 0], [infection, -death]]) * years) @ start


@pytest.fixture(scope="module")
def troubled():
    return jfm.project(TREES, LOCATED, years=16, pest=["beech-bark@1990", "auto"], **EVERYTHING)


@pytest.mark.slow
def test_a_pest_alone_is_adams_closed_form_and_has_its_gradient(tmp_path):
    path = described(tmp_path, 'hosts = "Fraxinus"\ninfection = 0.08\ndeath = 0.2')
    forest, state, drivers = still(pest=f"{path}@2005", years=8, members=1)
    ash = forest.stands.select("Fraxinus")

    @jax.jit
    @jax.value_and_grad
    def left(death):
        changed = eqx.tree_at(lambda x: x.processes["blight"].draws.death, forest, jnp.full(1, death))
        return last_trees(changed, state, drivers)[:, ash].sum() / 170

    start = adams(0.08, 0.2, 5) / adams(0.08, 0.2, 5).sum()
    exact, more, less = (adams(0.08, death, 8, start).sum() for death in (0.2, 0.2001, 0.1999))
    np.testing.assert_allclose(left(0.2), [exact, (more - less) / 2e-4], rtol=1e-3)


@pytest.mark.slow
def test_pressure_and_warmth_follow_a_plain_loop(tmp_path):
    path = described(tmp_path, 'hosts = ["Tsuga"]\ninfection = 0.02\nspread = 0.6\ndeath = 0.1\nwarmth = 0.2')
    forest, state, drivers = still(pest=f"{path}@2013", years=12, members=1)
    pace, hosts = np.exp(0.2 * (11 - 9)), np.array([50.0, 0])
    for _ in range(9):
        hosts = adams(0.02 + 0.6 * hosts[1] / hosts.sum(), 0.1, pace, hosts)
    last, hemlock = last_trees(forest, state, drivers), forest.stands.select("Tsuga")
    np.testing.assert_allclose(last[:, hemlock].sum(), hosts.sum(), rtol=1e-3)
    np.testing.assert_allclose(last[:, ~hemlock], state.trees[:, ~hemlock], rtol=1e-5)


@pytest.mark.slow
def test_warming_speeds_the_adelgid_and_leaves_beech_bark_disease_alone():
    forest, state, drivers = still(pest=["hemlock-adelgid@2000", "beech-bark@2000"], years=5, members=16)
    usual, warm = (
        last_trees(forest, state, replace(drivers, temperature=drivers.temperature + x)) for x in (0, 2)
    )
    hemlock, beech = map(forest.stands.select, ("Tsuga", "Fagus"))
    assert warm[:, hemlock].sum() < 0.99 * usual[:, hemlock].sum()
    assert usual[:, beech].sum() < state.trees[:, beech].sum()
    np.testing.assert_allclose(warm[:, beech], usual[:, beech], rtol=1e-5)


@pytest.mark.slow
def test_storms_come_at_their_interval_and_fell_by_size_and_species():
    forest, state, drivers = still(wind=4, years=1, members=4000, pest="none")
    oak, row = forest.stands.kinds.index("QL"), int(np.argmax(state.trees[:, 1, 0]))
    fallen = 1 - last_trees(forest, state, drivers)[row, oak] / state.trees[row, oak]
    draws, storms = pd.read_csv(FOLDER / "wind.csv"), storm_severity((np.arange(500) + 0.5) / 500)[:, None]
    logits = (draws["QL"] + draws["size"] * np.log(float(forest.stands.dbh[row]) / 20)).to_numpy()
    assert (fallen > 1e-6).mean() == pytest.approx(0.25, abs=0.02)
    expected = expit(logits + draws["severity"].to_numpy() * (storms - 0.41)).mean()
    assert fallen[fallen > 1e-6].mean() == pytest.approx(expected, abs=0.03)
    np.testing.assert_allclose([storms.mean(), storms.std()], [0.41, 0.23], atol=0.003)


def test_deer_take_oaks_and_leave_beech():
    def left(index):
        experiment = prepare(TREES, PLOTS, Settings(browse=index))
        process = experiment.config.custom.opened().processes["browse"]
        shares = np.exp(np.outer(process.effect, process.palatability)).mean(0)
        return pd.Series(shares, experiment.model.spec.guilds)

    assert (left(3) == 1).all()
    assert left(5)["QQ"] < left(5)["JD"] < left(3.5)["JD"] < left(5)["FG"] == 1
    assert left(5)["JD"] == pytest.approx(0.54, abs=0.12)


@pytest.mark.slow
def test_stems_carbon_and_losses_balance(troubled):
    x = troubled.members.squeeze().astype(float)
    year = x.isel(year=slice(1, None))
    stems = year["recruits_trees"] - year["deaths_trees"]
    np.testing.assert_allclose(x["trees"].diff("year"), stems, atol=0.02)
    flows = (
        year["carbon_growth"] - year["carbon_respiration"] - year["fire_emissions"] - year["carbon_removals"]
    )
    np.testing.assert_allclose((x["carbon_total"] + x["carbon_coarse_roots"]).diff("year"), flows, atol=2e-3)
    losses = x[[name for name in x if name.startswith("losses_")]].to_dataarray().sel(year=16)
    np.testing.assert_allclose(losses.sum("variable"), year["deaths_basal_area"].sum("year"), rtol=1e-4)
    assert len(losses) == 6 and (losses.mean("member") > 0.05).all() and (x["carbon_dead"] > 0).all()
    assert (x["carbon_products"].sel(year=16) > 0).all()


@pytest.mark.slow
def test_a_location_and_a_year_bring_the_pests_and_the_page_says_so(troubled, tmp_path):
    ash = troubled.summary["basal_area_Fraxinus"].squeeze().sel(statistic="mean")
    assert ash.sel(year=16) < 0.25 * ash.sel(year=0)
    assert not troubled.members["losses_ash_borer"].sel(year=0).any()
    assert troubled.info["pest"] == ["beech-bark@1990", "ash-borer", "hemlock-adelgid"]
    jfm.write_report(troubled, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "What kills the trees" in page and "county in 2012" in page and "every 15 years" in page


@pytest.mark.slow
def test_two_runs_in_a_row_have_the_outbreaks_of_one(tmp_path):
    settings = {"members": 8, "metrics": ["basal_area_Fraxinus", "losses_ash_borer"]}
    whole, half = (jfm.project(TREES[:4], LOCATED, years=x, **settings) for x in (10, 5))
    half.save(tmp_path / "half.nc")
    later = jfm.project(jfm.load_forecast(tmp_path / "half.nc"), years=5, **settings)
    xr.testing.assert_allclose(later.members.sel(year=10), whole.members.sel(year=10), rtol=2e-3, atol=1e-3)


@pytest.mark.slow
def test_salvage_earns_its_share_of_the_lower_price_where_it_pays():
    def run(share, **money):
        economics = jfm.Economics(discount_rate=0, **money)
        settings = {
            "years": 1,
            "members": 32,
            "noise": False,
            "metrics": ["npv", "harvested_volume", "standing_value", "volume"],
        }
        return jfm.project(
            TREES, PLOTS, wind=1, salvage=share, economics=economics, **settings
        ).members.squeeze()

    whole, part = run(1, salvage_price=1), run(0.5, salvage_price=0.4).sel(year=1)
    before, after = whole.sel(year=0), whole.sel(year=1)
    np.testing.assert_allclose(after["npv"] + after["standing_value"], before["standing_value"], rtol=0.08)
    np.testing.assert_allclose(part["npv"], 0.2 * after["npv"], rtol=1e-4)
    np.testing.assert_allclose(part["harvested_volume"], 0.5 * after["harvested_volume"], rtol=1e-4)
    cost = float(after["npv"].median())
    dear = run(1, salvage_price=1, cost_per_entry=cost).sel(year=1)
    np.testing.assert_allclose(dear["npv"], np.maximum(after["npv"] - cost, 0), atol=0.05)
    assert ((dear["harvested_volume"] > 0) == (after["npv"] > cost)).all()


def pests_of(plots=LOCATED, trees=TREES, **settings):
    return {x.pest.name: x.plots.iloc[0] for x in prepare(trees, plots, Settings(**settings)).outbreaks}


def test_which_pests_a_run_has(tmp_path):
    model = jfm.load_model()
    earlier = replace(model, info={name: x for name, x in model.info.items() if name != "pests"})
    assert not pests_of(pest="none") and not pests_of(model=earlier) and earlier.hash != model.hash
    assert not pests_of(PLOTS.assign(latitude=50.0, longitude=8.0)) and not pests_of(
        trees=TREES.drop(columns="year")
    )
    assert list(pests_of(trees=TREES[:4])) == ["ash-borer"] == list(pests_of(pest="Ash Borer"))
    assert pests_of(PLOTS.assign(state_fips=26, county_fips=163))["ash-borer"]["arrival"] == 2002
    both = pests_of(pest=["auto", "ash-borer@2031"])
    assert len(both) == 3 and both["ash-borer"][["arrival", "arrival_sd"]].tolist() == [2031, 0]
    # No record is no sign of absence.
    assert 2015 < pests_of(PLOTS.assign(latitude=46.7, longitude=-69.0))["ash-borer"]["arrival"] < 2040
    assert (
        pests_of(model=earlier, pest="beech-bark")["beech-bark"]["background"]
        == 1
        > both["beech-bark"]["background"]
    )


def test_hosts_without_a_location_are_warned_of():
    with pytest.warns(jfm.JfmWarning, match="is ash in lot; hemlock in lot. Without a location"):
        pests_of(PLOTS)
    with warnings.catch_warnings():
        warnings.simplefilter("error", jfm.JfmWarning)
        pests_of(PLOTS, pest="none")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pest": "ash-boring"}, "Unknown pest 'ash-boring'. Did you mean ash-borer"),
        ({"pest": "ash-borer@1850"}, "cannot arrive in '1850'. Give a calendar year from 1990"),
        ({"pest": "ash-borer@10"}, "cannot arrive in '10'"),
        ({"pest": "beech-bark", "trees": TREES[:4]}, r"No stand has a host of beech-bark \(Fagus\)"),
        ({"pest": ["none", "ash-borer"]}, "cannot stand beside"),
        ({"pest": ["ash-borer", "ash-borer@2030"]}, "given twice"),
        ({"pest": "missing.toml"}, "missing.toml does not exist"),
        ({"wind": 0}, "wind must be from 1"),
        ({"browse": 6}, "browse must be from 1 to 5"),
        ({"salvage": 80}, "salvage must be from 0 to 1"),
        ({"wind": 50, "processes": {"wind": Still()}}, "two processes named 'wind'"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(jfm.InputError, match=message):
        pests_of(**settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('hosts = "Tsuga"\ninfection = 0.1\ndeaths = 0.1', "unknown key 'deaths' .the nearest is death"),
        ('hosts = "Tsuga"\ninfection = 0.1', "lacks death"),
        ('hosts = "Tsuga"\ninfection = "10%"\ndeath = 0.1', "infection is '10%'. Give a number"),
        ('hosts = "Tsuga"\ninfection = 0.1\ndeath = [0.3, 0.1]', r"death is \[0.3, 0.1\]"),
        ('hosts = "Tsugga"\ninfection = 0.1\ndeath = 0.1', "'Tsugga' cannot be tracked"),
        ('name = "fire"\nhosts = "Tsuga"\ninfection = 0.1\ndeath = 0.1', "cannot be named 'fire'"),
    ],
)
def test_a_wrong_pest_file_is_named(text, message, tmp_path):
    with pytest.raises(jfm.InputError, match=message):
        pests_of(pest=described(tmp_path, text))


def test_a_pair_in_a_pest_file_is_a_90_percent_interval(tmp_path):
    path = described(tmp_path, 'hosts = "Tsuga"\ninfection = [0.01, 0.1]\ndeath = 1\nwarmth = [-0.1, 0.3]')
    found = load_pest(str(path)).draws[["infection", "warmth"]].quantile([0.05, 0.95])
    np.testing.assert_allclose(found, [[0.01, -0.1], [0.1, 0.3]], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("number", [2, 3])
def test_a_rust_model_drives_a_pine_stand(number, tmp_path):
    (model := rust.published(number)).save(tmp_path / "rust.nc")
    trees = TREES[:2].assign(species=["slash pine", "sweetgum"], dbh_cm=19.5, trees_per_ha=[900.0, 500.0])
    forest, state, drivers = still(
        trees, PLOTS.assign(site_index_m=20.0), pest=tmp_path / "rust.nc", years=10, members=1
    )
    hardwoods = 500 / 2.47105 / 1000 if number == 2 else 500 * np.pi * 0.0975**2 * 4.356 / 100
    healthy, infection, infected = model.draws["slope"][0, 0].clip(0) * 20 / 0.3048 * hardwoods
    pines = last_trees(forest, state, drivers)[:, forest.stands.select("Pinus")].sum()
    assert (
        pines == pytest.approx(900 * adams(infection, infected - healthy, 10).sum(), rel=1e-3) and pines < 899
    )


@pytest.mark.slow
def test_the_best_plan_cuts_the_ash_before_the_borer_does():
    settings = {
        "years": 30,
        "cycle": 5,
        "members": 8,
        "fresh_members": 16,
        "noise": False,
        "starts": 1,
        "steps": 40,
    }
    plan = jfm.optimize(TREES, PLOTS, pest="ash-borer@2016", report_carbon=False, **settings)
    replayed = jfm.project(
        TREES,
        PLOTS,
        harvest={"plan": plan, "none": "none"},
        pest="ash-borer@2016",
        years=30,
        members=32,
        metrics="losses_ash_borer",
    )
    cut, left = replayed.members["losses_ash_borer"].sel(year=30).squeeze().mean("member")
    assert left > 10 and cut < 0.3 * left
