"""The robust plan by gradients, beside SciPy's L-BFGS-B with finite differences and differential evolution.

All three maximise the same NPV on the same sample, through the same compiled projection and on all cores,
and the first two start from the same plan. Then `jfm optimize --method tree` is timed from a cold start.
"""

import argparse
import contextlib
import json
import tempfile
import time

import numpy as np
from _measure import measure
from scipy.optimize import differential_evolution, minimize

import jfm
from jfm.planning.classes import tree_classes
from jfm.planning.constraints import Floors
from jfm.planning.evaluation.members import Population
from jfm.planning.evaluation.outcomes import Outcomes
from jfm.planning.evaluation.runner import Runner, Watched
from jfm.planning.evaluation.sample import Sample
from jfm.planning.policies import Shares
from jfm.planning.solvers.shared import Search
from jfm.planning.tree import futures, grow_tree
from jfm.projection.engine.devices import block_size
from jfm.projection.experiment import prepare
from jfm.projection.settings import Settings

# Smaller steps drown in float32's rounding.
NUDGE = 1e-3


def sample_for(years, members):
    stages = tuple(range(10, years, 10))
    cases, climates, fires, _ = futures(None, None, None, stages, None)
    settings = Settings(climate=climates, fire=fires, years=years, metrics="npv")
    experiment = prepare(jfm.examples("oak-hickory"), None, settings)
    spec, population = experiment.model.spec, Population(experiment, grow_tree(cases, experiment, stages))
    form = Shares.of(spec, tree_classes(spec, None, None), {})
    outcomes = Outcomes(("npv", "terminal_value"), stages, years, years, settings.economics.discount_rate)
    nothing = Watched(np.zeros(len(spec.grid.diameters), np.float32), np.zeros((0, len(spec.guilds))))
    block = block_size(len(cases) * members)
    # Runs without a gradient, which are all that the rivals make, get a kernel of their own.
    runner = Runner(population, form, outcomes, nothing, (), np.zeros(1, bool), block, lean=True)
    return Sample(runner, members, every_stand=False)


class Objective:
    """The NPV of many plans at once, with a log of seconds, evaluations and the best value so far."""

    def __init__(self, sample, budget):
        self.sample, self.budget, self.start, self.log = sample, budget, time.perf_counter(), [(0, 0, 0)]

    def __call__(self, plans):
        if self.log[-1][0] > self.budget:
            raise TimeoutError
        tree = self.sample.tree
        shares = np.repeat(plans.reshape(len(plans), len(tree.stages), -1), len(tree.places), axis=0)
        results = self.sample.run(shares, np.tile(np.arange(len(tree.places)), len(plans)))
        values = results[..., 0].reshape(len(plans), -1).mean(1, dtype=float)
        _, count, best = self.log[-1]
        self.log.append((time.perf_counter() - self.start, count + len(plans), max(best, values.max())))
        return values


def finite_differences(objective, start):
    def loss(shares):
        steps = np.where(shares + NUDGE > 1, -NUDGE, NUDGE)
        values = objective(np.vstack([shares, shares + np.diag(steps)]))
        return -values[0], -(values[1:] - values[0]) / steps

    minimize(loss, start, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * len(start))


def evolution(objective, start):
    options = {"popsize": 2, "tol": 0, "polish": False, "vectorized": True, "updating": "deferred"}
    differential_evolution(lambda plans: -objective(plans.T), [(0, 1)] * len(start), seed=0, **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to show that the script works")
    parser.add_argument("--patience", type=float, default=100, help="a rival's time, in multiples of jfm's")
    args = parser.parse_args()
    sample = sample_for(*((30, 2) if args.quick else (90, 8)))

    began = time.perf_counter()
    search = Search(sample, Floors({}), 1.0, False, 1, 150)
    search.robust({"npv": 1})
    cold, began = time.perf_counter() - began, time.perf_counter()
    found, _ = search.robust({"npv": 1})
    own = time.perf_counter() - began
    start = search.first_plans(np.array([1.0, 0]))[0].ravel()
    print(f"{len(start)} shares, {len(sample.tree.places)} scenarios × {sample.members} members")
    print(f"Left out below: compiling, {cold - own:.1f} s for all three")
    print(f"jfm: {found.value:,.1f} $/ha in {own:.2f} s, {found.steps} gradients")
    for name, rival in (("L-BFGS-B", finite_differences), ("Differential evolution", evolution)):
        objective = Objective(sample, own * (5 if args.quick else args.patience))
        with contextlib.suppress(TimeoutError):
            rival(objective, start)
        print(f"{name}: ends at {objective.log[-1][2]:,.1f} $/ha")
        for share in (0.999, 1):
            level = [entry for entry in objective.log if entry[2] >= share * found.value]
            seconds, count, _ = level[0] if level else objective.log[-1]
            verdict = f"{'reaches' if level else 'is still under'} {share:.1%} of jfm's value"
            print(f"  {verdict} after {seconds:.1f} s ({seconds / own:.0f}× jfm's) and {count:,} evaluations")

    if not args.quick:
        with tempfile.TemporaryDirectory() as out:
            run = measure(
                "-m", "jfm", "optimize", "example:oak-hickory", "--method=tree", "--json", "--out", out
            )
        nodes = json.loads(run.output)["decision_nodes"]
        print(f"jfm optimize, {nodes} nodes, cold: {run.seconds:.0f} s (target 120), {run.gigabytes:.1f} GB")


if __name__ == "__main__":
    main()
