"""Projected gradient ascent on an augmented Lagrangian, for many problems at once.

L = f - Σ (max(0, λ + ρ g)² - λ²) / 2ρ, where f is the objective over its scale and g is the share by which
a floor is missed. Shares are clipped to [0, 1] after each step, so they reach both ends exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Integer

from jfm.errors import InputError
from jfm.planning.goals import FLOOR_TOLERANCE, Aim, tail_weights
from jfm.planning.sample import Sample

Plans = Float[np.ndarray, "problem node kind"]
ByProblem = Float[np.ndarray, " problem"]

# The objective is deterministic, so Adam needs only a short memory.
_ADAM = optax.scale_by_adam(b1=0.5, b2=0.9, eps=1e-10)
_FIRST_STEP, _SHRINK, _GROW, _LONGEST_STEP = 0.2, 0.5, 1.2, 0.5
_PENALTY, _PRICE_STEP = 10.0, 0.3
# A problem has converged when no move within the bounds could gain this share of the objective, to first
# order; or when its last `_PATIENCE` steps moved the objective by less than `_STALL` of it.
_GAP, _STALL, _PATIENCE = 2e-4, 5e-5, 8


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


@jax.jit
@jax.vmap
def _judge(
    results: Float[Array, "member outcome"], chance: Array, aim: Aim, scale: Array, multipliers: Array
) -> tuple[Array, ...]:
    """The objective, mean outcomes, g, max(0, λ + ρ g), and L's slope by each member's outcomes."""
    scores = (results * aim.weights[None]).sum(1)
    worst, means = tail_weights(scores, chance, aim.tail), (results * chance[:, None]).sum(0)
    per_floor = jnp.where(aim.floors > 0, 1 / aim.floors, 0)
    missed = (aim.floors - means) * per_floor
    pressure = jax.nn.relu(multipliers + _PENALTY * missed)
    slopes = jnp.outer(worst, aim.weights / scale) + jnp.outer(chance, pressure * per_floor)
    return (worst * scores).sum(), means, missed, pressure, slopes


@jax.jit
@jax.vmap
def _climb(shares: Array, slopes: Array, most: Array, state: Any) -> tuple[Array, Any]:
    """Each share has its own step, which shrinks when its slope turns and grows while it does not."""
    moments, size, before = state
    direction, moments = _ADAM.update(slopes, moments)
    size = jnp.minimum(size * jnp.where(slopes * before < 0, _SHRINK, _GROW), _LONGEST_STEP)
    moved = optax.projections.projection_box(shares + size * direction, 0.0, most)
    return moved, (moments, size, slopes)


def solve(
    sample: Sample, problems: Problems, scale: ByProblem, steps: int, advance: Callable[[int], None]
) -> Solutions:
    """Take up to `steps` on each problem. `scale` is the rough size of its objective."""
    shares, aim = np.minimum(problems.start, problems.most).astype(np.float32), problems.aim
    count, scenarios = problems.scenarios.shape
    chance = np.repeat(problems.chance, sample.members, axis=1) / sample.members
    results = np.zeros((*chance.shape, len(sample.outcomes.columns)), np.float32)
    multipliers, active = np.zeros_like(results[:, 0]), np.ones(count, bool)
    moments = _ADAM.init(shares)._replace(count=np.zeros(count, np.int32))
    state = (moments, np.full_like(shares, _FIRST_STEP), np.zeros_like(shares))
    history: list[np.ndarray] = []
    best = Solutions(
        shares.copy(),
        np.full(count, -np.inf),
        multipliers.copy(),
        np.full(count, np.inf),
        multipliers.copy(),
        ~active,
        np.zeros(count, int),
    )
    for _ in range(steps):
        runs = shares[active][:, problems.nodes]
        found, backward = sample.vjp(runs.reshape(-1, *runs.shape[2:]), problems.scenarios[active].ravel())
        if not np.isfinite(found).all():
            raise InputError("The model runs away on these stands, so no plan can be tuned. See `jfm check`.")
        results[active] = found.reshape(len(runs), scenarios * sample.members, -1)
        judged = _judge(results, chance, aim, scale, multipliers)
        value, means, missed, pressure, by_outcome = map(np.asarray, judged)
        slopes = np.zeros_like(shares)
        where = (np.flatnonzero(active)[:, None, None], problems.nodes[None])
        np.add.at(slopes, where, backward(by_outcome[active]).reshape(runs.shape))
        del backward

        shortfall = np.maximum(missed.max(1), 0, dtype=float)
        excess, least = (np.maximum(each, FLOOR_TOLERANCE) for each in (shortfall, best.shortfall))
        better = active & ((excess < least) | ((excess == least) & (value > best.value)))
        for kept, new in zip(best[:4], (shares, value, means, shortfall), strict=True):
            kept[better] = new[better]
        best.prices[active] = (pressure * scale[:, None] / np.where(aim.floors, aim.floors, 1))[active]
        best.steps[active] += 1

        history.append(value / scale)
        gap = np.maximum(slopes * (problems.most - shares), -slopes * shares).sum((1, 2))
        stalled = (np.ptp(history[-_PATIENCE:], axis=0) < _STALL) & (len(history) >= _PATIENCE)
        # A floor that has a price must also be met with nothing to spare.
        settled = np.where(pressure > 0, abs(missed), missed).max(1) <= FLOOR_TOLERANCE
        best.converged[active] = (settled & ((gap < _GAP) | stalled))[active]
        active &= ~best.converged
        advance(1)
        if not active.any():
            break
        multipliers = (multipliers + _PRICE_STEP * (pressure - multipliers)).astype(np.float32)
        moved, state = _climb(shares, slopes, problems.most, state)
        shares = np.asarray(moved)
    advance(steps - len(history))
    return best
