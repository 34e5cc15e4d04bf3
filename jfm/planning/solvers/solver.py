"""Gradient ascent on many planning problems at once, each until it has converged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer

from jfm.planning.constraints import AIMED, Floors
from jfm.planning.evaluation.outcomes import Results
from jfm.planning.evaluation.sample import Sample
from jfm.planning.objectives import tail_weights
from jfm.planning.solvers.steps import adam_state, adam_step, linear_step, next_length

Plans = Float[np.ndarray, "problem node value"]
ByProblem = Float[np.ndarray, " problem"]
ByFloor = Float[np.ndarray, "problem floor"]

# A problem has converged when no move within the bounds could gain this share of the objective, to first
# order; or when its last `_PATIENCE` steps gained less than `_STALL` of it, or came no nearer a floor.
_GAP, _STALL, _PATIENCE = 2e-4, 2e-4, 6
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


class Solutions(NamedTuple):
    """The best plan that each problem met, with its objective on the sample.

    missed: the share by which the worst stand misses each floor. prices: objective lost for a unit of each.
    """

    values: Plans
    value: ByProblem
    missed: ByFloor
    prices: ByFloor
    converged: Bool[np.ndarray, " problem"]
    steps: Integer[np.ndarray, " problem"]

    @property
    def shortfall(self) -> ByProblem:
        return self.missed.max(-1, initial=0)

    def pick(self, index: Any) -> "Solutions":
        return Solutions(*(values[index] for values in self))

    def best(self) -> int:
        """The highest objective among those that meet the floors, or else the nearest to meeting them."""
        return int(np.lexsort((-self.value, np.maximum(self.shortfall, AIMED)))[0])

    def keep_better(self, index: np.ndarray, *others: np.ndarray) -> None:
        """`others` are the first fields of other solutions to the problems at `index`."""
        excess, least = others[2].max(1, initial=AIMED), np.maximum(self.shortfall[index], AIMED)
        better = (excess < least) | ((excess == least) & (others[1] > self.value[index]))
        for kept, new in zip(self, others, strict=False):
            kept[index[better]] = new[better]


class _Point(NamedTuple):
    """What one pass through the projection tells of each problem.

    worst: the most that each bundle is missed by. slopes: of the objective over its scale.
    floor_slopes: of each bundle's outcome over its level, or zero where the floor is far away.
    """

    value: ByProblem
    missed: ByFloor
    worst: Float[np.ndarray, "problem bundle"]
    slopes: Plans
    floor_slopes: Float[np.ndarray, "problem bundle node value"]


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


def _measure(sample: Sample, aim: Aim, problems: Problems, values: Plans) -> _Point:
    runs, count = values[:, aim.nodes], len(values)
    flat, backward = sample.vjp(runs.reshape(-1, *runs.shape[2:]), problems.scenarios.ravel())
    chance = sample.under(problems.scenarios.ravel(), problems.chance.ravel()).weight.reshape(count, -1)
    results = flat.reshape(*chance.shape, -1)
    scores = np.einsum("pmo,po->pm", results, problems.weights)
    counted = tail_weights(scores, chance, aim.tail)
    terms = [_floor_terms(sample, aim, problems.pick(at), results[at]) for at in range(count)]
    missed, worst, by_floor = map(np.array, zip(*terms, strict=True))
    near = np.flatnonzero((worst > -_FAR).any(0))
    sets = np.zeros((1 + len(near), *results.shape))
    sets[0] = counted[..., None] * (problems.weights / problems.scale[:, None])[:, None]
    for own, bundle in zip(sets[1:], near, strict=True):
        own[..., aim.floors.columns(sample.outcomes)] = by_floor * (aim.bundles == bundle)
    slopes = np.zeros((1 + worst.shape[1], *values.shape))
    places = (np.arange(count)[:, None, None], aim.nodes[None])
    for row, by_run in zip([0, *(1 + near)], backward(list(sets.reshape(-1, *flat.shape))), strict=True):
        np.add.at(slopes[row], places, by_run.reshape(runs.shape))
    return _Point((counted * scores).sum(1), missed, worst, slopes[0], slopes[1:].swapaxes(0, 1))


def solve(
    sample: Sample,
    aim: Aim,
    problems: Problems,
    steps: int,
    first_step: float,
    advance: Callable[[int], None],
) -> Solutions:
    """Take up to `steps` on each problem."""
    least, most, scale = problems.least, problems.most, problems.scale
    values, count = problems.start.clip(least, most).astype(np.float32), len(scale)
    best = Solutions(
        values=values.copy(),
        value=np.full(count, -np.inf),
        missed=np.full((count, len(aim.bundles)), np.inf),
        prices=np.zeros((count, len(aim.bundles))),
        converged=np.zeros(count, bool),
        steps=np.zeros(count, int),
    )
    state, slopes, latest = adam_state(values, first_step), np.zeros_like(values), best.value.copy()
    length, heading = np.full_like(values, first_step), np.zeros_like(values)
    history = np.full((_PATIENCE, 2, count), np.nan)
    per_unit = 1 / (aim.floors.asked(sample.outcomes) * np.bincount(aim.bundles)[aim.bundles])
    for step in range(steps):
        if not len(active := np.flatnonzero(~best.converged)):
            advance(steps - step)
            break
        here, bounds = values[active], (least[active], most[active])
        point = _measure(sample, aim, problems.pick(active), here)
        best.keep_better(active, here, point.value, point.missed)
        best.steps[active] += 1
        slopes[active], multipliers = point.slopes, np.zeros_like(point.worst)
        if aim.floors:
            low, high = (np.clip(here + side * length[active], *bounds) for side in (-1, 1))
            moves = map(linear_step, point.slopes, point.floor_slopes, point.worst, here, low, high)
            values[active], multipliers = map(np.array, zip(*moves, strict=True))
            best.prices[active] = multipliers[:, aim.bundles] * scale[active, None] * per_unit
            turned = np.zeros_like(values)
            turned[active] = np.sign(values[active] - here)
            length = np.array(next_length(length, turned * heading))
            heading = np.where(turned, turned, heading)
        else:
            before = latest.copy()
            latest[active] = point.value
            moved, state = adam_step(values, slopes, least, most, latest < before, state)
            values = np.array(moved)

        uphill = point.slopes + np.einsum("pf,pfnk->pnk", multipliers, point.floor_slopes)
        gap = np.maximum(*(uphill * (end - here) for end in bounds)).sum((1, 2))
        gap += abs(multipliers * point.worst).sum(1)
        shortfall, value = point.worst.max(1, initial=0), point.value / scale[active]
        record = best.value[active] / scale[active]
        history[step % _PATIENCE][:, active] = record, shortfall
        gained, neared = np.ptp(history[..., active], axis=0)
        stalled = (gained < _STALL) & (value > record - 2 * _STALL)
        best.converged[active] = np.where(shortfall <= AIMED, (gap < _GAP) | stalled, neared < _STALL)
        advance(1)
    return best
