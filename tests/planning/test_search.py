"""The search, against exhaustive grids and finite differences."""

import itertools

import numpy as np
import pytest
from planning.conftest import METRICS

import jfm
from jfm.planning.constraints import TOLERANCE
from jfm.planning.evaluation import runner
from jfm.planning.objectives import tail_terms, tail_weights
from jfm.planning.solvers.ascent import AIMED
from jfm.planning.tree import futures, grow_tree
from jfm.projection.experiment import prepare
from jfm.projection.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::jfm.errors.JfmWarning")


def lay_out(stand, years=90, cycle=10, climate=None, fire=None, members=20):
    stages = tuple(range(cycle, years, cycle))
    cases, climates, fires, _ = futures(climate, fire, None, stages, None)
    settings = Settings(climate=climates, fire=fires, years=years, members=members, metrics="npv")
    experiment = prepare(stand, None, settings)
    return experiment, grow_tree(cases, experiment, stages)


@pytest.fixture(scope="module")
def sample(trials_for):
    return trials_for().sample


def kept(sample):
    return sample.outcomes.named("npv") | sample.outcomes.named("basal_area")


def outcomes_of(sample, schedules):
    """NPV and the basal area left at each stage, by schedule, for the members of all scenarios."""
    results = sample.run(np.repeat(schedules, 6, axis=0), np.tile(np.arange(6), len(schedules)))
    return results[..., kept(sample)].reshape(len(schedules), 48, 3)


@pytest.fixture(scope="module")
def grid(sample):
    schedules = np.reshape(list(itertools.product(np.linspace(0, 1, 5), repeat=4)), (-1, 2, 2))
    return schedules, outcomes_of(sample, schedules)


@pytest.mark.parametrize(("cycle", "scenarios", "nodes"), [(10, 36, 176), (20, 20, 56)])
def test_the_papers_tree(stand, cycle, scenarios, nodes):
    _, tree = lay_out(stand, cycle=cycle)
    assert (len(tree.scenarios), len(np.unique(tree.nodes))) == (scenarios, nodes)


def test_nodes_follow_what_happens_and_not_the_labels(stand):
    fire = {"calm": "50", "also calm": "50", "late": "50-severe@15", "often": "5"}
    _, tree = lay_out(stand, 40, climate="rcp45", fire=fire)
    same_as_calm = tree.nodes == tree.nodes[0]
    assert same_as_calm.tolist() == [[True] * 3, [True] * 3, [True, False, False], [False] * 3]


def test_the_gradient_is_that_of_finite_differences(sample, monkeypatch):
    shares, nudges = np.array([[0.3, 0.5], [0.6, 0.4]]), 0.02 * np.eye(4).reshape(4, 2, 2)
    mix = np.array([1.0, 100, -50])
    up, down = (outcomes_of(sample, shares + sign * nudges).mean(1) @ mix for sign in (1, -1))
    # The second pass keeps no state, as when a sample is too large for memory.
    for room in (10**6, 0):
        monkeypatch.setattr(runner, "_KEPT_MEMBER_YEARS", room)
        _, backward = sample.vjp(np.tile(shares, (6, 1, 1)), np.arange(6))
        (slopes,) = backward([np.tile(mix / 48 @ np.eye(len(kept(sample)))[kept(sample)], (48, 1))])
        np.testing.assert_allclose(slopes.sum(0).ravel(), (up - down) / 0.04, rtol=5e-3, atol=1)


def test_tuning_members_share_no_draw_or_fire_with_fresh_ones(sample):
    tuned = sample.runner.population.batch(sample.whole)
    fresh = sample.experiment.batch(np.zeros(20, int), np.zeros(20, int), np.arange(20))
    assert len(np.unique(tuned.fire)) == 48
    assert not np.isin(tuned.fire, fresh.fire).any()
    assert not np.isin(tuned.draws.char, fresh.draws.char).any()


@pytest.mark.slow
def test_an_exhaustive_search_finds_the_same_plan(plans, grid):
    schedules, results = grid
    values = results[..., 0].mean(1)
    assert plans["robust"].info["tuned"]["objective"] == pytest.approx(values.max(), rel=5e-4)
    shares = plans["robust"].table["share"].to_numpy().reshape(2, 2)
    np.testing.assert_allclose(shares, schedules[values.argmax()], atol=0.2)
    assert shares[1].tolist() == [1, 1]


@pytest.mark.slow
def test_a_floor_is_met_at_least_cost_and_priced(plan_for, sample, grid):
    means = grid[1].mean(1)
    floor = 0.6 * means[0, 1:].min()
    plan, higher = (
        plan_for(floors={"basal_area": float(level)}, starts=1) for level in (floor, 1.05 * floor)
    )
    assert floor * (1 - AIMED) <= plan.floors["tuned"].item() <= floor * (1 + 2 * TOLERANCE)
    value = plan.info["tuned"]["objective"]
    # The grid is held to what the plan leaves on the same members, which is not quite the floor.
    left = outcomes_of(sample, plan.table["share"].to_numpy().reshape(1, 2, 2)).mean(1)[0, 1:]
    best_on_grid = means[(means[:, 1:] >= left).all(1), 0].max()
    assert best_on_grid * 0.999 <= value <= best_on_grid * 1.3
    price = (plan.floors["shadow_price"].item() + higher.floors["shadow_price"].item()) / 2
    raised = higher.floors["tuned"].item() - plan.floors["tuned"].item()
    assert (value - higher.info["tuned"]["objective"]) / raised == pytest.approx(price, rel=0.2)


@pytest.mark.slow
def test_a_floor_holds_on_fresh_members_though_few_were_tuned_on(plan_for):
    floor = plan_for(fire="60", members=4, fresh_members=500, floors={"basal_area": 12}).floors.iloc[0]
    assert 12 * (1 - TOLERANCE) - 2 * floor["se"] < floor["mean"] < 12.6


@pytest.mark.slow
def test_a_floor_holds_with_its_probability(stand, plan_for):
    asked = {"climate": "rcp45", "fire": "300", "floors": {"basal_area": 12}, "floor_probability": 0.9}
    plan = plan_for(**asked, members=64, fresh_members=500, starts=1)
    left = jfm.project(
        stand, harvest=plan, climate="rcp45", fire="300", years=30, members=500, metrics=METRICS
    ).members["basal_area"]
    held = (left.sel(year=[10, 20]) >= 12).mean("member").min().item()
    assert plan.floors["held"].item() == pytest.approx(held, abs=0.003)
    assert 0.87 < held < 0.96


@pytest.mark.slow
def test_a_slack_floor_has_no_price(plan_for):
    plan = plan_for(floors={"basal_area": 1e-3}, economics=jfm.Economics(cost_per_m3=500))
    assert plan.floors["shadow_price"].item() == 0
    assert (plan.table["share"] == 0).all()


def test_an_impossible_floor_gives_no_plan(plan_for):
    with pytest.raises(jfm.InputError, match=r"cannot be met.*basal_area reaches .* floor of 80"):
        plan_for(floors={"basal_area": 80})


@pytest.mark.slow
def test_cvar_is_the_mean_of_the_worst_outcomes(plan_for, grid):
    worst_half = np.sort(grid[1][..., 0], axis=1)[:, :24].mean(1)
    plan = plan_for(cvar=0.5)
    assert worst_half.max() * 0.999 <= plan.info["tuned"]["objective"] <= worst_half.max() * 1.02
    assert plan.objective < plan.values.set_index("criterion").loc["npv", "mean"]


def test_both_forms_of_cvar_agree_with_a_case_by_hand():
    scores, chance = np.array([5.0, 1, 3]), np.array([0.5, 0.1, 0.4])
    by_hand = (0.1 * 1 + 0.15 * 3) / 0.25
    assert tail_weights(scores[None], chance[None], 0.25)[0] @ scores == pytest.approx(by_hand)
    assert tail_terms(scores, chance, 0.25) @ chance == pytest.approx(by_hand)


@pytest.mark.slow
def test_a_costly_entry_is_skipped(plan_for, plans):
    revenue = plans["robust"].stages["revenue_per_ha"]
    plan = plan_for(economics=jfm.Economics(cost_per_entry=float(revenue.mean())))
    assert plan.table.groupby("year")["share"].max().gt(0).sum() == 1
    assert plan.objective > 0


@pytest.mark.slow
def test_more_freedom_is_never_worse_on_the_tuning_sample(plans):
    robust, tree, single = (plan.info["tuned"]["objective"] for plan in plans.values())
    assert single >= tree * (1 - 1e-6)
    assert tree >= robust * (1 - 1e-6)


@pytest.mark.slow
def test_scenarios_with_a_common_history_get_the_same_decisions(plan_for):
    # Under a floor shares lie inside their bounds, so plans that were free to differ would.
    def first_cuts(method):
        table = plan_for(method=method, floors={"basal_area": 3}, starts=1, steps=12).table
        rows = table[(table["climate"] == "rcp26") & (table["year"] == 10)]
        return [rows.loc[rows["fire"] == fire, "share"].tolist() for fire in ("guyette", "guyette-severe@10")]

    calm, turning = first_cuts("tree")
    assert calm == turning
    calm, turning = first_cuts("single")
    assert calm != turning
