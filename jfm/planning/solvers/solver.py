"""Planning problems as the optimiser takes them: each one's objective and floors, with their slopes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jfm.planning.constraints import Floors
from jfm.planning.evaluation.outcomes import Results
from jfm.planning.evaluation.sample import Sample
from jfm.planning.objectives import tail_weights
from jfm.planning.solvers.ascent import ByProblem, Effort, Plans, Point, Solutions, ascend

# A floor that is exceeded by this share is not worth a gradient of its own.
_FAR = 0.3
# Stands and stages this near to the worst share in its slope, so that a step does not just swap them.
_NEARLY_WORST = 0.01


class Aim(NamedTuple):
    """What all problems share.

    nodes: the decision that each scenario takes at each stage. tail: the worst share of outcomes that counts.
    bundles: equal for floored outcomes that one decision governs, of which only the worst needs a gradient.
    """

    nodes: Integer[np.ndarray, "scenario stage"]
    tail: float
    floors: Floors
    bundles: Integer[np.ndarray, " floor"]


class Problems(NamedTuple):
    """start, least, most: the values to start from, and their bounds.
    scenarios, chance: those that each problem plans for. weights: of the outcomes in its objective.
    scale: the rough size of that objective. offsets: what to add to a floored outcome of the tuning sample.
    """

    start: Plans
    least: Plans
    most: Plans
    scenarios: Integer[np.ndarray, "problem scenario"]
    chance: Float[np.ndarray, "problem scenario"]
    weights: Float[np.ndarray, "problem outcome"]
    scale: ByProblem
    offsets: Float[np.ndarray, "problem part floor"]

    def pick(self, index: Any) -> "Problems":
        return Problems(*(values[index] for values in self))


def _floor_terms(sample: Sample, aim: Aim, problem: Problems, results: Results) -> tuple[np.ndarray, ...]:
    """For one problem: each floor's miss, each bundle's, and the slope of the latter by member and floor."""
    floors, members = aim.floors, sample.under(problem.scenarios, problem.chance)
    reached, slopes = floors.reached(results, members, sample.outcomes, "smooth")
    missed = floors.missed(reached + problem.offsets, sample.outcomes).clip(-1)
    worst = np.full(aim.bundles.max(initial=-1) + 1, -np.inf)
    np.maximum.at(worst, aim.bundles, missed.max(0))
    near = np.exp((missed - worst[aim.bundles]) / _NEARLY_WORST)
    near /= np.bincount(aim.bundles, near.sum(0))[aim.bundles]
    return missed.max(0), worst, slopes * near[floors.part(members)] / floors.asked(sample.outcomes)


def _objective(
    sample: Sample, aim: Aim, problems: Problems, results: np.ndarray, chance: np.ndarray
) -> tuple[ByProblem, Float[np.ndarray, "problem member outcome"]]:
    """Each problem's objective, and its slopes."""
    if (own := sample.outcomes.objective) is None:
        scores = np.einsum("pmo,po->pm", results, problems.weights)
        counted = tail_weights(scores, chance, aim.tail)
        return (counted * scores).sum(1), counted[..., None] * problems.weights[:, None]
    paths, slopes = sample.outcomes.paths, np.zeros_like(results)
    value, slopes[..., paths] = zip(*map(own.with_slopes, results[..., paths], chance), strict=True)
    return np.array(value), slopes


def _measure(sample: Sample, aim: Aim, problems: Problems, values: Plans) -> Point:
    runs, count = values[:, aim.nodes], len(values)
    flat, backward = sample.vjp(runs.reshape(-1, *runs.shape[2:]), problems.scenarios.ravel())
    chance = sample.under(problems.scenarios.ravel(), problems.chance.ravel()).weight.reshape(count, -1)
    results = flat.reshape(*chance.shape, -1)
    value, by_outcome = _objective(sample, aim, problems, results, chance)
    terms = [_floor_terms(sample, aim, problems.pick(at), results[at]) for at in range(count)]
    missed, worst, by_floor = map(np.array, zip(*terms, strict=True))
    near = np.flatnonzero((worst > -_FAR).any(0))
    sets = np.zeros((1 + len(near), *results.shape))
    sets[0] = by_outcome / problems.scale[:, None, None]
    for own, bundle in zip(sets[1:], near, strict=True):
        own[..., aim.floors.columns(sample.outcomes)] = by_floor * (aim.bundles == bundle)
    slopes = np.zeros((1 + worst.shape[1], *values.shape))
    places = (np.arange(count)[:, None, None], aim.nodes[None])
    for row, by_run in zip([0, *(1 + near)], backward(list(sets.reshape(-1, *flat.shape))), strict=True):
        np.add.at(slopes[row], places, by_run.reshape(runs.shape))
    return Point(value, missed, worst, slopes[0], slopes[1:].swapaxes(0, 1))


def solve(
    sample: Sample, aim: Aim, problems: Problems, effort: Effort, advance: Callable[[int], None]
) -> Solutions:
    def measure(active: np.ndarray, values: Plans) -> Point:
        return _measure(sample, aim, problems.pick(active), values)

    bounds, scale = (problems.least, problems.most), problems.scale
    found = ascend(measure, problems.start, bounds, scale, aim.bundles, effort, advance)
    levels = aim.floors.asked(sample.outcomes) * np.bincount(aim.bundles)[aim.bundles]
    return found._replace(prices=found.prices * scale[:, None] / levels)
