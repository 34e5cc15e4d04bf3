"""The one optimiser loop: bounded gradient ascent on many problems at once, each until it has converged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Integer, PyTree

from jfm.errors import InputError
from jfm.planning.solvers.steps import LONGEST_STEP, adam_state, adam_step, linear_step, next_length

Plans = Float[np.ndarray, "problem node value"]
ByProblem = Float[np.ndarray, " problem"]
ByBundle = Float[np.ndarray, "problem bundle"]

AIMED = 0.002
"""The share of a floor by which a search may fall short of it, and count it as met."""
FIRST_STEP = 0.2
_PATIENCE = 6


class Point(NamedTuple):
    """What one pass through the objective tells of each problem.

    missed: the share by which each floor is missed. worst: the most in each bundle of floors.
    slopes: of the objective over its scale. floor_slopes: of each bundle's outcome over its level.
    """

    value: ByProblem
    missed: Float[np.ndarray, "problem floor"]
    worst: ByBundle
    slopes: Plans
    floor_slopes: Float[np.ndarray, "problem bundle node value"]


class Solutions(NamedTuple):
    """The best point that each problem met, with its objective.

    missed: the share by which the worst stand misses each floor. prices: objective lost for a unit of each.
    """

    values: Plans
    value: ByProblem
    missed: Float[np.ndarray, "problem floor"]
    prices: Float[np.ndarray, "problem floor"]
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


class Effort(NamedTuple):
    """steps: the most to take. first_step, longest_step: how far a value moves at first, and ever.

    A problem has converged when no move within the bounds could gain `tolerance` of the objective, to first
    order; or when its last few steps gained less than that, or came no nearer a floor.
    """

    steps: int
    first_step: float = FIRST_STEP
    longest_step: Any = LONGEST_STEP
    tolerance: float = 2e-4


def ascend(
    measure: Callable[[np.ndarray, Plans], Point],
    start: Plans,
    bounds: tuple[Plans, Plans],
    scale: ByProblem,
    bundles: Integer[np.ndarray, " floor"],
    effort: Effort,
    advance: Callable[[int], None] = lambda _: None,
) -> Solutions:
    """`measure` takes the places of the problems that have not converged, and their values.

    `scale` is the rough size of each objective. `bundles` is equal for floors that one decision governs. The
    prices that come back are each bundle's Lagrange multiplier.
    """
    (least, most), count, tolerance = bounds, len(scale), effort.tolerance
    values, floors = start.clip(least, most).astype(least.dtype), np.zeros((count, len(bundles)))
    best = Solutions(
        values.copy(),
        np.full(count, -np.inf),
        floors + np.inf,
        floors,
        np.zeros(count, bool),
        np.zeros(count, int),
    )
    state, slopes, latest = adam_state(values, effort.first_step), np.zeros_like(values), best.value.copy()
    length, heading = np.full_like(values, effort.first_step), np.zeros_like(values)
    history = np.full((_PATIENCE, 2, count), np.nan)
    for step in range(effort.steps):
        if not len(active := np.flatnonzero(~best.converged)):
            advance(effort.steps - step)
            break
        here, ends = values[active], (least[active], most[active])
        point = measure(active, here)
        best.keep_better(active, here, point.value, point.missed)
        best.steps[active] += 1
        slopes[active], multipliers = point.slopes, np.zeros_like(point.worst)
        if len(bundles):
            low, high = (np.clip(here + side * length[active], *ends) for side in (-1, 1))
            moves = map(linear_step, point.slopes, point.floor_slopes, point.worst, here, low, high)
            values[active], multipliers = map(np.array, zip(*moves, strict=True))
            best.prices[active] = multipliers[:, bundles]
            turned = np.zeros_like(values)
            turned[active] = np.sign(values[active] - here)
            length = np.array(next_length(length, turned * heading, effort.longest_step))
            heading = np.where(turned, turned, heading)
        else:
            before = latest.copy()
            latest[active] = point.value
            # A step to where the objective is undefined is taken back.
            values = np.where(np.isfinite(latest)[:, None, None], values, best.values)
            fell = (latest < before) | ~np.isfinite(latest)
            moved, state = adam_step(values, slopes, least, most, fell, state, effort.longest_step)
            values = np.array(moved)

        uphill = point.slopes + np.einsum("pf,pfnk->pnk", multipliers, point.floor_slopes)
        gap = np.maximum(*(uphill * np.nan_to_num(end - here, posinf=1, neginf=-1) for end in ends)).sum(
            (1, 2)
        )
        gap += abs(multipliers * point.worst).sum(1)
        shortfall, value = point.worst.max(1, initial=0), point.value / scale[active]
        record = best.value[active] / scale[active]
        history[step % _PATIENCE][:, active] = record, shortfall
        gained, neared = np.ptp(history[..., active], axis=0)
        stalled = (gained < tolerance) & (value > record - 2 * tolerance)
        settled = ((gap < tolerance) & np.isfinite(value)) | stalled
        best.converged[active] = np.where(shortfall <= AIMED, settled, neared < tolerance)
        advance(1)
    return best


class Solution(NamedTuple):
    """The result of `maximize`.

    value, argument: the best objective that was met, and where. steps: the gradients that it took.
    converged: whether the objective had stopped rising. That may be at a local maximum.
    """

    value: float
    argument: PyTree
    converged: bool
    steps: int


def maximize(
    objective: Callable[[PyTree], Float[Array, ""]],
    start: PyTree,
    bounds: tuple[PyTree, PyTree] | None = None,
    *,
    steps: int = 200,
    tolerance: float = 1e-6,
) -> Solution:
    """Maximise a JAX function of an array, or of any pytree of arrays, by projected gradient ascent.

    Args:
        objective: gives one number. It is compiled with `jax.jit`.
        bounds: the least and the most. Each is None, a number for all, or has the form of `start`.
        steps: the most to take.
        tolerance: stop once six steps gain less than this share of the objective's size at the start.
    """
    start = jax.tree.map(lambda x: jnp.asarray(x, float), start)
    flat, unravel = ravel_pytree(start)

    def end(bound: PyTree, usual: float) -> np.ndarray:
        whole = jax.tree.broadcast(usual if bound is None else bound, start)
        return np.asarray(ravel_pytree(jax.tree.map(lambda x, y: jnp.full_like(y, x), whole, start))[0])

    try:
        least, most = (end(*x) for x in zip(bounds or (None, None), (-np.inf, np.inf), strict=True))
    except (TypeError, ValueError) as error:
        raise InputError(
            "bounds must be a pair, each None, a number, or of the same form as start."
        ) from error
    if not (least <= most).all() or steps < 1:
        raise InputError("Each lower bound must be at most its upper one, and steps at least 1.")
    bounded = np.isfinite(most - least)
    # Steps are shares of the range, or else of the size of the start.
    unit = np.where(bounded & (most > least), most - least, np.maximum(np.abs(flat), 1)).astype(flat.dtype)

    def one_number(values: Array) -> Array:
        if jnp.size(value := objective(unravel(values))) != 1:
            raise InputError(f"The objective gives the shape {jnp.shape(value)}. Reduce it to one number.")
        return jnp.reshape(value, ())

    both, first = jax.jit(jax.value_and_grad(one_number)), np.clip(flat, least, most)
    value, slopes = jax.device_get(both(first))
    if not np.isfinite(value + slopes.sum()):
        what = "objective's gradient" if np.isfinite(value) else "objective"
        raise InputError(
            f"The {what} is NaN or infinite at the start. "
            "Call it outside jax.jit, where simulate names any function of yours that is at fault."
        )
    scale, none = max(abs(float(value)), 0.1 * float(np.abs(slopes) @ unit), 1e-30), np.zeros((1, 0))

    def measure(_: np.ndarray, values: Plans) -> Point:
        value, slopes = jax.device_get(both((values[0, 0] * unit).clip(least, most)))
        if not np.isfinite(value + slopes.sum()):
            value, slopes = -np.inf, np.zeros_like(slopes)
        return Point(
            np.array([value], float), none, none, slopes[None, None] * unit / scale, np.zeros((1, 0, 1, 1))
        )

    begin, low, high = (np.asarray(x / unit)[None, None] for x in (first, least, most))
    effort = Effort(steps, FIRST_STEP, np.where(bounded, LONGEST_STEP, 1e6).astype(unit.dtype), tolerance)
    found = ascend(measure, begin, (low, high), np.array([scale]), np.zeros(0, int), effort).pick(0)
    argument = unravel(jnp.asarray((found.values[0] * unit).clip(least, most)))
    return Solution(float(found.value), argument, bool(found.converged), int(found.steps))
