"""Gradient ascent on many planning problems at once, each until it has converged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer

from jfm.errors import InputError
from jfm.planning.goals import FLOOR_TOLERANCE, Aim, tail_weights
from jfm.planning.sample import Sample
from jfm.planning.steps import FIRST_STEP, adam_state, adam_step, linear_step, next_length

Plans = Float[np.ndarray, "problem node kind"]
ByProblem = Float[np.ndarray, " problem"]

# A problem has converged when no move within the bounds could gain this share of the objective, to first
# order; or when its last `_PATIENCE` steps gained less than `_STALL` of it, or came no nearer a floor.
_GAP, _STALL, _PATIENCE = 2e-4, 2e-4, 6
# A floor that is exceeded by this share is not worth a gradient of its own.
_FAR = 0.5


class Problems(NamedTuple):
    """start: the shares to start from. most: the largest share allowed at each node, 0 or 1.
    scenarios, chance: those that each problem plans for. nodes: the decision that each takes at each stage.
    """

    start: Plans
    most: Float[np.ndarray, "problem node 1"]
    scenarios: Integer[np.ndarray, "problem scenario"]
    chance: Float[np.ndarray, "problem scenario"]
    nodes: Integer[np.ndarray, "scenario stage"]
    aim: Aim


class Solutions(NamedTuple):
    """The best plan that each problem met, with its objective and mean outcomes on the sample.

    shortfall: the largest share by which it misses a floor. prices: objective lost for a unit of each floor.
    """

    shares: Plans
    value: ByProblem
    means: Float[np.ndarray, "problem outcome"]
    shortfall: ByProblem
    prices: Float[np.ndarray, "problem outcome"]
    converged: Bool[np.ndarray, " problem"]
    steps: Integer[np.ndarray, " problem"]

    def pick(self, index: Any) -> "Solutions":
        return Solutions(*(values[index] for values in self))

    def best(self) -> int:
        """The highest objective among those that meet the floors, or else the nearest to meeting them."""
        return int(np.lexsort((-self.value, np.maximum(self.shortfall, FLOOR_TOLERANCE)))[0])


class _Point(NamedTuple):
    """What one pass through the projection tells of each problem.

    missed: the share by which each floor is missed. slopes: of the objective over its scale.
    floor_slopes: of each floor's outcome over its level, or zero where the floor is far away.
    """

    value: ByProblem
    means: Float[np.ndarray, "problem outcome"]
    missed: Float[np.ndarray, "problem floor"]
    slopes: Plans
    floor_slopes: Float[np.ndarray, "problem floor node kind"]


def _measure(sample: Sample, problems: Problems, scale: ByProblem, shares: Plans) -> _Point:
    aim, runs = problems.aim, shares[:, problems.nodes]
    results, backward = sample.vjp(runs.reshape(-1, *runs.shape[2:]), problems.scenarios.ravel())
    if not np.isfinite(results).all():
        raise InputError("The model runs away on these stands, so no plan can be tuned. See `jfm check`.")
    chance = np.repeat(problems.chance, sample.members, axis=1) / sample.members
    results = results.reshape(*chance.shape, -1)
    scores, means = np.einsum("pmo,po->pm", results, aim.weights), np.einsum("pmo,pm->po", results, chance)
    worst = tail_weights(scores, chance, aim.tail)
    floored = np.flatnonzero(aim.floors)
    missed = 1 - means[:, floored] / aim.floors[floored]
    near = np.flatnonzero((missed > -_FAR).any(0))
    by_outcome = [worst[..., None] * (aim.weights / scale[:, None])[:, None]]
    by_outcome += [chance[..., None] * np.eye(len(aim.floors))[at] / aim.floors[at] for at in floored[near]]
    slopes = np.zeros((1 + len(floored), *shares.shape))
    places = (np.arange(len(shares))[:, None, None], problems.nodes[None])
    for row, by_run in zip([0, *(1 + near)], backward(by_outcome), strict=True):
        np.add.at(slopes[row], places, by_run.reshape(runs.shape))
    return _Point((worst * scores).sum(1), means, missed, slopes[0], slopes[1:].swapaxes(0, 1))


def _some(problems: Problems, index: np.ndarray) -> Problems:
    own = {name: getattr(problems, name)[index] for name in ("start", "most", "scenarios", "chance")}
    return problems._replace(**own, aim=problems.aim._replace(weights=problems.aim.weights[index]))


def _keep_better(best: Solutions, index: np.ndarray, shares: Plans, point: _Point) -> None:
    shortfall = point.missed.max(1, initial=0)
    excess, least = (np.maximum(each, FLOOR_TOLERANCE) for each in (shortfall, best.shortfall[index]))
    better = (excess < least) | ((excess == least) & (point.value > best.value[index]))
    for kept, new in zip(best[:4], (shares, point.value, point.means, shortfall), strict=True):
        kept[index[better]] = new[better]


def solve(
    sample: Sample, problems: Problems, scale: ByProblem, steps: int, advance: Callable[[int], None]
) -> Solutions:
    """Take up to `steps` on each problem. `scale` is the rough size of its objective."""
    shares, most = np.minimum(problems.start, problems.most).astype(np.float32), problems.most
    count, floors, by_outcome = len(shares), problems.aim.floors, np.zeros(problems.aim.weights.shape)
    best = Solutions(
        shares=shares.copy(),
        value=np.full(count, -np.inf),
        means=by_outcome.copy(),
        shortfall=np.full(count, np.inf),
        prices=by_outcome.copy(),
        converged=np.zeros(count, bool),
        steps=np.zeros(count, int),
    )
    state, slopes, latest = adam_state(shares), np.zeros_like(shares), best.value.copy()
    length, heading = np.full_like(shares, FIRST_STEP), np.zeros_like(shares)
    history = np.full((_PATIENCE, 2, count), np.nan)
    for step in range(steps):
        if not len(active := np.flatnonzero(~best.converged)):
            advance(steps - step)
            break
        here = shares[active]
        point = _measure(sample, _some(problems, active), scale[active], here)
        _keep_better(best, active, here, point)
        best.steps[active] += 1
        slopes[active], multipliers = point.slopes, np.zeros_like(point.missed)
        if floors.any():
            low, high = np.maximum(here - length[active], 0), np.minimum(here + length[active], most[active])
            moves = map(linear_step, point.slopes, point.floor_slopes, point.missed, here, low, high)
            shares[active], multipliers = map(np.array, zip(*moves, strict=True))
            best.prices[np.ix_(active, floors > 0)] = multipliers * scale[active, None] / floors[floors > 0]
            turned = np.zeros_like(shares)
            turned[active] = np.sign(shares[active] - here)
            length, heading = (
                np.array(next_length(length, turned * heading)),
                np.where(turned, turned, heading),
            )
        else:
            before = latest.copy()
            latest[active] = point.value
            moved, state = adam_step(shares, slopes, most, latest < before, state)
            shares = np.array(moved)

        uphill = point.slopes + np.einsum("pf,pfnk->pnk", multipliers, point.floor_slopes)
        gap = np.maximum(uphill * (most[active] - here), -uphill * here).sum((1, 2))
        gap += abs(multipliers * point.missed).sum(1)
        shortfall, value = point.missed.max(1, initial=0), point.value / scale[active]
        record = best.value[active] / scale[active]
        history[step % _PATIENCE][:, active] = record, shortfall
        gained, neared = np.ptp(history[..., active], axis=0)
        stalled = (gained < _STALL) & (value > record - 2 * _STALL)
        met = shortfall <= FLOOR_TOLERANCE
        best.converged[active] = np.where(met, (gap < _GAP) | stalled, neared < _STALL)
        advance(1)
    return best
