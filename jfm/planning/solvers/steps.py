"""The two rules that move shares uphill. Both clip to the bounds, so shares reach 0 and 1 exactly.

Each share has its own step length, which shrinks when it turns back and grows while it does not.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy.optimize import linprog

# The objective is deterministic, so Adam needs only a short memory.
_ADAM = optax.scale_by_adam(b1=0.5, b2=0.9, eps=1e-10)
_STEEPEST = 0.1
_SHRINK, _GROW = 0.5, 1.2
LONGEST_STEP = 0.5
# Missing a floor by one per cent counts as losing this many per cent of the objective.
_PENALTY = 1e3


def adam_state(shares: Float[np.ndarray, "problem node kind"], first_step: float) -> Any:
    # What `_ADAM.init` gives, without compiling anything.
    moments = optax.ScaleByAdamState(
        np.zeros(len(shares), np.int32), *np.zeros((2, *shares.shape), shares.dtype)
    )
    return moments, np.full_like(shares, first_step), np.zeros_like(shares)


@jax.jit
def next_length(length: Array, turn: Array, longest: Array) -> Array:
    """`turn` is negative where a share has turned back, and zero where it rests."""
    return jnp.minimum(length * jnp.where(turn < 0, _SHRINK, jnp.where(turn > 0, _GROW, 1)), longest)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, 0, 0, 0, 0, None))
def adam_step(
    shares: Array, slopes: Array, least: Array, most: Array, fell: Array, state: Any, longest: Array
) -> tuple[Array, Any]:
    """Projected Adam, for problems without floors. `fell`: whether the last step lost ground."""
    moments, length, before = state
    # Diversity has almost infinite slopes in a cleared stand, which would freeze Adam for many steps.
    direction, moments = _ADAM.update(jnp.clip(slopes, -_STEEPEST, _STEEPEST), moments)
    length = next_length(length, jnp.sign(slopes) * jnp.sign(before), longest)
    length = jnp.where(fell, _SHRINK * length, length)
    moved = optax.projections.projection_box(shares + length * direction, least, most)
    return moved, (moments, length, slopes)


class Move(NamedTuple):
    shares: Float[np.ndarray, "node kind"]
    multipliers: Float[np.ndarray, " floor"]


def linear_step(
    slopes: Float[np.ndarray, "node kind"],
    floor_slopes: Float[np.ndarray, "floor node kind"],
    missed: Float[np.ndarray, " floor"],
    shares: Float[np.ndarray, "node kind"],
    low: Float[np.ndarray, "node kind"],
    high: Float[np.ndarray, "node kind"],
) -> Move:
    """Maximise slopes · d - penalty Σ e, with floor_slopes · d + e ≥ missed, e ≥ 0, low ≤ shares + d ≤ high.

    This is sequential linear programming, and the duals are the floors' Lagrange multipliers. A penalty on
    Adam's objective needs hundreds of steps to slide along a floor.
    """
    floors, idle = len(missed), ~(slopes.astype(bool) | floor_slopes.any(0))
    ends = np.stack([np.where(idle, shares, end).ravel() for end in (low, high)], 1)
    rows = floor_slopes.reshape(floors, shares.size).astype(float)
    found = linprog(
        np.append(-slopes.ravel(), np.full(floors, _PENALTY)),
        A_ub=-np.hstack([rows, np.eye(floors)]),
        b_ub=-missed - rows @ shares.ravel(),
        bounds=np.vstack([ends, np.tile([0, np.inf], (floors, 1))]),
    )
    if not found.success:
        return Move(shares, np.full(floors, np.nan))
    return Move(found.x[: shares.size].reshape(shares.shape).clip(low, high), -found.ineqlin.marginals)
