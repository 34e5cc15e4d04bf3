"""The one time loop. The forest, stage and infection models all run through it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

State = TypeVar("State")
Driver = TypeVar("Driver")
Seen = TypeVar("Seen")


def rollout(
    step: Callable[[State, Driver], State],
    state: State,
    drivers: Driver,
    observe: Callable[[State], Seen],
    *,
    checkpoint: bool = False,
) -> tuple[State, Seen]:
    """Apply `step` once for each entry on the leading axis of `drivers`.

    Returns the last state, and `observe` of every state, the first included. Only what `observe`
    returns is stored. With `checkpoint`, a gradient keeps one state a step and recomputes the rest.
    """

    def advance(state: State, driver: Driver) -> tuple[State, Seen]:
        return step(state, driver), observe(state)

    last, seen = jax.lax.scan(
        jax.checkpoint(advance, prevent_cse=False) if checkpoint else advance, state, drivers
    )
    return last, jax.tree.map(lambda past, now: jnp.concatenate([past, now[None]]), seen, observe(last))
