"""A user's processes, harvests and metrics in `project`, and tracked species."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from core.own_code import Cycle, Hazard, Storm, blown_down, last_storm
from plain_forest import PLOTS, TREES

import jfm
from jfm import core
from jfm.models import rust
from jfm.projection.engine import devices

pytestmark = [
    pytest.mark.filterwarnings("ignore::jfm.JfmWarning"),
    pytest.mark.usefixtures("quick_compiling"),
]
EXPOSED = PLOTS.assign(exposure=[0.3, 0.0])
STORMY = {"years": 12, "members": 40, "start_year": 2030, "processes": {"storm": Storm(np.array([0.1, 0.3]))}}
STORMY["metrics"] = ["basal_area", last_storm, blown_down]


@pytest.fixture(scope="module")
def stormy():
    return jfm.project(TREES, EXPOSED, **STORMY)


@pytest.fixture(scope="module")
def inputs():
    return core.inputs(TREES, PLOTS, years=8, members=2, noise=False, track="white oak", metrics="npv")


def run(inputs, observe=(), **changes):
    forest, state, drivers = inputs
    return core.simulate(replace(forest, **changes), state, drivers, observe, rewrite=False)


class Blight(eqx.Module):
    hosts_only: bool = eqx.field(static=True)
    host: jax.Array | float = 1.0
    tracks = ("white oak", "FG")
    event = True

    def bind(self, stands):
        return self if self.hosts_only else replace(self, host=stands.select(*self.tracks)[:, None])

    @property
    def background(self):
        return 1 - 0.5 * self.host * jnp.ones(1)

    def init(self, trees):
        return ()

    def __call__(self, own, trees, rates, year):
        left = 1 - 0.2 * self.host
        return own, core.Rates(
            rates.growth * left, 1 - (1 - rates.mortality) * left, rates.recruits * left, rates.regrowth
        )


@pytest.mark.slow
@pytest.mark.parametrize("others", [{}, {"a": Hazard(0.05, ("white oak",))}])
def test_a_process_of_hosts_only_equals_one_that_masks_the_rest(inputs, others):
    masked, confined = (run(inputs, processes=others | {"blight": Blight(x)})[0] for x in (False, True))
    assert masked.deaths["blight"].sum() > 1
    for found, expected in zip(*map(jax.tree.leaves, (confined, masked)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_process_sees_its_plot_its_calendar_its_draw_and_its_chance(stormy):
    last = stormy.state["part storm:last"].squeeze()
    assert not last.sel(plot="cove").any() and last.sel(plot="ridge").max() == 2042
    assert (last.sel(plot="ridge") == 2042).mean() == pytest.approx(0.3, abs=0.2)
    blown = stormy.members["blown_down"].squeeze().sel(year=1).to_numpy()
    mild, severe = (x[x > 0] for x in (blown[::2], blown[1::2]))
    assert severe.mean() / mild.mean() == pytest.approx(3, rel=0.05)
    assert stormy.in_units("us").members["blown_down"].equals(stormy.members["blown_down"])


@pytest.mark.slow
def test_a_random_process_is_the_same_in_other_blocks_and_among_other_stands(stormy, monkeypatch):
    monkeypatch.setattr(devices, "picked_block", lambda: 24)
    trees = TREES[::-1].replace({"plot": {"cove": "zenith"}})
    other = jfm.project(trees, EXPOSED.replace({"plot": {"cove": "zenith"}}), **STORMY)
    xr.testing.assert_allclose(other.stands.sel(plot="ridge"), stormy.stands.sel(plot="ridge"), rtol=1e-4)


SCRIPT = """
import distributed, jax, jfm, warnings
from core.test_processes import EXPOSED, STORMY, TREES
from core.own_code import Storm

class Gale(Storm):  # as in a notebook, so that workers cannot import it
    pass

if __name__ == "__main__":
    assert jax.local_device_count() == 3
    settings = STORMY | {"processes": {"storm": Gale(STORMY["processes"]["storm"].severities)}}
    with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        jfm.project(TREES, EXPOSED, client=client, **settings).save("there.nc")
"""


@pytest.mark.slow
def test_a_random_process_is_the_same_on_a_clusters_three_devices(stormy, tmp_path):
    pytest.importorskip("distributed")
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "PYTHONPATH": str(Path(__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    xr.testing.assert_allclose(jfm.load_forecast(tmp_path / "there.nc").members, stormy.members, rtol=1e-4)


@pytest.mark.slow
def test_a_stored_run_goes_on_with_its_processes_state(stormy, tmp_path):
    jfm.project(TREES, EXPOSED, **STORMY | {"years": 6}).save(tmp_path / "half.nc")
    later = jfm.project(jfm.load_forecast(tmp_path / "half.nc"), **STORMY | {"years": 6})
    xr.testing.assert_allclose(later.members.sel(year=12), stormy.members.sel(year=12), rtol=1e-4)
    xr.testing.assert_allclose(
        later.state["part storm:scarred"], stormy.state["part storm:scarred"], atol=1e-4
    )
    jfm.write_report(later, tmp_path / "report.html")


class Adams(eqx.Module):
    """Its state has the hosts' kinds alone."""

    host: tuple = eqx.field(static=True, default=())
    tracks = ("white oak",)
    RATES = rust.Rates(0.01, 0.08, 0.2)

    def bind(self, stands):
        return replace(self, host=tuple(np.flatnonzero(stands.select("white oak")).tolist()))

    def init(self, trees):
        return jnp.full_like(trees[:, self.host, :], 0.25)

    def __call__(self, infected, trees, rates, year):
        after = rust.closed_form(jnp.stack([1 - infected, infected], -1), self.RATES, 1.0)
        mortality = jnp.zeros_like(trees).at[:, self.host, :].set(1 - after.sum(-1))
        return after[..., 1] / after.sum(-1), rates._replace(mortality=mortality, recruits=0.0, regrowth=0.0)


@pytest.mark.slow
def test_without_other_deaths_a_pest_on_growing_trees_is_adams_closed_form(inputs):
    last, _ = run(inputs, processes={"rust": Adams()})
    first, hosts = inputs[1].trees[:, -1], last.trees[:, -1]
    uninfected, infected = rust.closed_form(jnp.array([0.75, 0.25]), Adams.RATES, 8.0)
    np.testing.assert_allclose(hosts.sum(0), first.sum(0) * (uninfected + infected), rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(
        (last.parts["rust"][:, 0] * hosts).sum(0), first.sum(0) * infected, rtol=1e-4, atol=1e-4
    )
    assert ((hosts > 0.1) & (first == 0)).any()


class Mark(eqx.Module):
    def init(self, trees):
        return jnp.ones_like(trees)

    def __call__(self, marked, trees, rates, year):
        return marked, rates._replace(mortality=0.0)


@pytest.mark.slow
def test_a_mean_per_tree_follows_the_trees_and_recruits_enter_without_it(inputs):
    last, _ = run(inputs, processes={"mark": Mark()})
    before = inputs[1].trees.sum(0)
    np.testing.assert_allclose((last.parts["mark"] * last.trees).sum(0), before, rtol=1e-4, atol=1e-4)
    assert (last.trees.sum((0, 1)) > before.sum(0) + 50).all()


@pytest.mark.slow
def test_deaths_are_split_by_hazard_and_an_event_brings_regrowth(inputs):
    def observe(forest, state):
        return {name: x[:, 0].sum() + x[:, -1].sum() for name, x in state.deaths.items()}

    calm, deaths = run(inputs, observe, processes={"a": Hazard(0.3), "b": Hazard(0.1)})
    np.testing.assert_allclose(deaths["a"][1:], 3 * deaths["b"][1:], rtol=1e-4)
    assert not deaths["fire"].any() and (deaths["background"][1:] > 0).all()
    event, _ = run(inputs, processes={"a": Hazard(0.1, event=True), "b": Hazard(0.3, event=True)})
    ridge = slice(2, None)
    assert (event.trees[0, :, ridge].sum(0) > calm.trees[0, :, ridge].sum(0) + 200).all()


@pytest.mark.slow
def test_a_harvest_of_ones_own_beside_the_built_in_ones():
    seedlings = np.eye(11)[:, :1] * 500
    harvests = {
        "built in": "partial:0.3@4+plant:QQ=500",
        "own": Cycle(4, core.Cut(0.3, seedlings)),
        "costly": Cycle(4, core.Cut(0.3, seedlings, cost=100.0)),
        "burnt": Cycle(4, core.Cut(burn=1.0)),
        "none": "none",
    }
    metrics = ["basal_area", "trees", "npv", "carbon_total", "fire_emissions"]
    found = jfm.project(
        TREES, PLOTS, harvest=harvests, years=12, members=8, metrics=metrics
    ).members.squeeze()
    built_in, own, costly, burnt, none = (found.sel(harvest=x, drop=True) for x in harvests)
    xr.testing.assert_allclose(own, built_in, rtol=1e-4)
    paid = 100 * sum((1 + jfm.Economics().discount_rate) ** -year for year in (4, 8, 12))
    np.testing.assert_allclose((own - costly)["npv"].sel(year=12), paid, rtol=1e-3)
    assert burnt["year"][burnt["fire_emissions"].any("member")].to_numpy().tolist() == [4, 8, 12]
    kept = (burnt / none).sel(year=4).mean()
    assert kept["trees"] < kept["basal_area"] < 1 and kept["basal_area"] > 0.8


def process(function, start=lambda trees: ()):
    return type("Process", (), {"init": staticmethod(start), "__call__": staticmethod(function)})()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"processes": {"p": lambda *x: x}}, "process 'p' must be an instance"),
        ({"processes": {"fire": Hazard(0.1)}}, "cannot be named 'fire'"),
        (
            {"processes": {"p": process(lambda own, trees, rates, year: rates)}},
            "'p' fails: it must return its",
        ),
        (
            {
                "processes": {
                    "p": process(lambda own, trees, rates, year: (own, rates._replace(growth=trees[:, 0])))
                }
            },
            r"'p' fails: growth has the shape \(21, 5\)",
        ),
        (
            {
                "processes": {
                    "p": process(lambda own, trees, rates, year: (own + 0.5, rates), lambda trees: 0)
                }
            },
            "'p' fails: its state starts as whole numbers",
        ),
        (
            {
                "processes": {
                    "p": process(lambda own, trees, rates, _: (own, rates._replace(growth=trees.sum())))
                }
            },
            "'p' lets one member's result depend on the trees of others",
        ),
        ({"processes": {"p": Storm(np.ones(1))}}, "'p' fails: the plots have no numeric column 'exposure'"),
        ({"harvest": Cycle(2, core.Cut(np.ones((3, 1))))}, "harvest Cycle fails: share has the shape"),
        (
            {"metrics": {"all_trees": lambda forest, state: state.trees}},
            "metric 'all_trees' fails: it gives the",
        ),
        ({"metrics": [lambda forest, state: state.trees]}, "under a one-word name"),
        ({"metrics": {"ash": lambda f, s: f.stands.select("Fraxinus")}}, "'Fraxinus' is not tracked"),
        ({"track": "Fraxinius"}, "'Fraxinius' cannot be tracked.*Fraxinus"),
    ],
)
def test_a_wrong_function_is_named_before_the_run(settings, message):
    with pytest.raises(jfm.InputError, match=message):
        jfm.project(TREES, PLOTS, **{"years": 3, "members": 2, "metrics": "basal_area"} | settings)


@pytest.mark.slow
def test_a_function_that_goes_wrong_in_a_run_is_named_with_its_year(inputs):
    def late(own, trees, rates, year):
        return own, rates._replace(growth=rates.growth * jnp.sqrt(2.5 - year.end))

    with pytest.raises(jfm.InputError, match=r"process 'late' gives NaN.* in year 3"):
        jfm.project(TREES, PLOTS, years=4, members=2, metrics="trees", processes={"late": process(late)})
    with pytest.raises(jfm.InputError, match=r"growth function gives .* a negative rate in year 1"):
        run(inputs, growth=lambda x: 0.5 - 0.01 * x["dbh"], processes={"late": process(late)})
    with pytest.raises(jfm.InputError, match=r"mortality function fails: it gives an array of shape \(2,\)"):
        run(inputs, mortality=lambda x: jnp.ones(2))
    area = jax.jit(lambda: run(inputs, "basal_area", harvest=Cycle(2, core.Cut(20.0)))[1])()
    assert np.isfinite(area[:2]).all() and np.isnan(area[2:]).all()


@pytest.mark.slow
def test_an_edited_function_is_never_served_from_a_cache(tmp_path):
    def level(forest, state):
        return jnp.log(state.trees.sum((0, 1)) * 0 + 1)

    def edited(forest, state):
        return jnp.log(state.trees.sum((0, 1)) * 0 - 1)

    settings = {"years": 2, "members": 2, "metrics": [level], "checkpoint": tmp_path}
    assert not jfm.project(TREES, PLOTS, **settings).members["level"].any()
    level.__code__ = edited.__code__
    with pytest.raises(jfm.InputError, match="metric 'level' is NaN or infinite in year 0"):
        jfm.project(TREES, PLOTS, **settings)


@pytest.mark.slow
def test_tracking_changes_no_total_and_lets_a_species_go_its_own_way():
    names = ["Fraxinus", "Acer", "red maple", "eastern white pine", "Fagus"]
    settings = {"members": 16, "fire": "40-moderate", "harvest": "partial:0.3@20"}
    stands = jfm.examples()
    plain, tracked = jfm.project(stands, **settings), jfm.project(stands, track=names, **settings)
    for name, values in plain.stands.sel(statistic="mean").items():
        gap = abs(tracked.stands[name].sel(statistic="mean") - values) / (values.max("year") + 1e-6)
        assert gap.max() < 0.01, name
    trees, means = stands.last_visit(), tracked.stands.sel(statistic="mean").squeeze()
    ash = trees[trees["species"].map(jfm.io.species_table()["genus"]) == "Fraxinus"].query("dbh_cm >= 12.7")
    area = (ash["trees_per_ha"] * np.pi * (ash["dbh_cm"] / 200) ** 2).groupby(ash["plot"]).sum()
    tall = stands.plots.index[stands.plots["min_dbh_cm"] > 12].intersection(area.index)
    np.testing.assert_allclose(
        means["basal_area_Fraxinus"].sel(year=0, plot=list(tall)), area[tall], rtol=1e-4
    )
    xr.testing.assert_allclose(means["basal_area_Fagus"], means["basal_area_FG"], rtol=1e-5)
    assert (means["trees_red_maple"] <= means["trees_Acer"] + 1e-3).all()
    kinds = tracked.state["trees"].sum("dbh_cm").mean(["climate", "fire", "harvest", "member", "plot"])
    assert len(tall) and "Fraxinus in OA" in kinds["group"] and kinds.sel(group="Fraxinus in OA") > 1
    volumes = [x.stock_table(0, "species").set_index("species")["volume_m3_ha"] for x in (plain, tracked)]
    np.testing.assert_allclose(volumes[1][volumes[0].index], volumes[0], rtol=0.02, atol=0.01)


def test_a_tracked_species_has_its_own_effect_against_its_guild():
    trees = TREES.assign(species=["green ash", "American elm"] * 5, dbh_cm=30.0)
    forest, state, drivers = core.inputs(trees, PLOTS, years=1, members=1, track="green ash", metrics="npv")

    def note(own, trees, rates, year):
        return rates.growth[7, -1] / rates.growth[7, 6], rates

    forest = replace(forest, processes={"ratio": process(note, lambda trees: 0.0)})
    found = jax.jit(lambda: core.step(forest, state, jax.tree.map(lambda x: x[0], drivers)).parts["ratio"])()
    ash, elm = jfm.load_model().species["species_growth"][["544", "972"]]
    assert (np.sign(np.log(found)) == np.sign(ash - elm)).all() and (
        abs(np.log(found)) > abs(ash - elm) / 3
    ).all()
