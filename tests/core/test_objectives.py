"""`maximize`, and a user's objective in `optimize`."""

import jax.numpy as jnp
import numpy as np
import pytest
from core.own_code import Hazard
from planning.conftest import SMALL

import jfm
from jfm import core
from jfm.planning.evaluation.own_objective import OwnObjective

pytestmark = pytest.mark.filterwarnings("ignore::jfm.JfmWarning")


def test_maximize_finds_a_peak_inside_its_bounds_and_on_them():
    peak = jnp.array([0.3, 1.7, -0.4])
    best = core.maximize(lambda x: 5 - ((x - peak) ** 2).sum(), jnp.full(3, 0.5), bounds=(0, 1))
    assert best.converged and best.steps < 60 and best.value == pytest.approx(5 - 0.49 - 0.16, abs=1e-4)
    assert best.argument[0] == pytest.approx(0.3, abs=5e-3) and best.argument[1:].tolist() == [1, 0]


def test_maximize_takes_a_pytree_without_bounds_and_steps_back_from_nan():
    def objective(x):
        return jnp.log(x["rate"]) - 50 * x["rate"] - ((x["far"] - 300) / 100) ** 2

    best = core.maximize(objective, {"rate": 0.1, "far": 0.0})
    assert best.converged and best.argument == pytest.approx({"rate": 0.02, "far": 300}, rel=0.02)
    bounded = core.maximize(objective, {"rate": 0.1, "far": 0.0}, ({"rate": 0.05, "far": 0}, None))
    assert bounded.argument["rate"] == pytest.approx(0.05)


def test_maximize_says_when_it_ran_out_of_steps():
    assert core.maximize(lambda x: x, 0.0, steps=20)[2:] == (False, 20)


@pytest.mark.parametrize(
    ("objective", "bounds", "message"),
    [
        (lambda x: x, None, r"gives the shape \(2,\)"),
        (lambda x: jnp.log(x - 1).sum(), None, "objective is NaN"),
        (lambda x: jnp.sqrt(x).sum(), None, "gradient is NaN or infinite"),
        (jnp.sum, (1, 0), "lower bound"),
        (jnp.sum, (0, 1, 2), "must be a pair"),
    ],
)
def test_maximize_names_what_is_wrong(objective, bounds, message):
    with pytest.raises(jfm.InputError, match=message):
        core.maximize(objective, jnp.zeros(2), bounds)


def utility(out):
    """Neither term is linear in the members."""
    return jnp.log(100 + out["npv"][-1]).mean() - ((out["oak_share"][20:].mean(0) - 0.5) ** 2).mean()


def oak_share(forest, state):
    area = jnp.einsum("r,rkm->km", forest.stands.tree_areas, state.trees)
    return area[forest.stands.select("oak")].sum(0) / (area.sum(0) + 1e-3)


@pytest.mark.slow
def test_a_plan_for_ones_own_objective_metric_and_process_replays_to_its_value(tmp_path):
    stand = jfm.examples("oak-hickory")
    own = {"processes": {"wilt": Hazard(0.03)}, "metrics": {"oak_share": oak_share}}
    case = {"climate": "constant", "fire": "60", "years": 30}
    plan = jfm.optimize(
        stand, objective=utility, **SMALL | case | own | {"members": 64, "fresh_members": 128}
    )
    harvests = {"plan": plan, "none": "none", "light": "partial:0.2", "heavy": "limit:0.8"}
    own["metrics"] = ["npv", own["metrics"]]
    members = jfm.project(stand, harvest=harvests, members=128, **case, **own).members.squeeze()
    values = {
        x: utility({name: y.to_numpy() for name, y in members.sel(harvest=x).items()}) for x in harvests
    }
    assert values["plan"] == pytest.approx(plan.objective, rel=1e-4) and max(values, key=values.get) == "plan"
    each = np.log(100 + members["npv"].sel(harvest="plan", year=30))
    assert plan.standard_error == pytest.approx(float(each.std()) / np.sqrt(128), rel=0.3)
    plan.save(tmp_path / "plan.nc")
    jfm.write_report(jfm.load_plan(tmp_path / "plan.nc"), tmp_path / "report.html", "us")


@pytest.mark.slow
def test_a_linear_objective_of_ones_own_gives_the_built_in_plan():
    stand = jfm.examples("oak-hickory")
    usual, own = (
        jfm.optimize(stand, objective=x, **SMALL) for x in ("npv", lambda out: out["npv"][-1].mean())
    )
    assert own.objective == pytest.approx(usual.objective, rel=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": lambda out: out["npv"][-1]}, "objective fails: it gives the shape"),
        ({"objective": lambda out: 1.0}, "reads no metric"),
        ({"objective": lambda out: out["nvp"].sum()}, "Unknown metric 'nvp'"),
        ({"objective": utility, "cvar": 0.2}, "takes no per_stand"),
    ],
)
def test_a_wrong_objective_is_named(options, message):
    with pytest.raises(jfm.InputError, match=message):
        jfm.optimize(jfm.examples("oak-hickory"), **SMALL | options)


def test_members_that_tie_leave_a_spread_with_a_gradient():
    objective = OwnObjective(lambda out: out["npv"][-1].mean() - out["npv"][-1].std(), years=1)
    value, slopes = objective.with_slopes(np.zeros((8, 2), np.float32), np.ones(8))
    assert value == 0 and slopes.sum(0) == pytest.approx([0, 1], abs=1e-4)
