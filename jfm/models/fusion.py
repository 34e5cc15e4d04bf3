"""Where one pass over the members ends and the next begins.

Left alone, XLA fuses a year into a few loops that work out the stand's sums and slopes again in every cell,
and are too long to vectorise. `projection/engine/devices.py` has the option that makes a CPU keep the marks.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Arrays = TypeVar("Arrays")


def materialize(values: Arrays) -> Arrays:
    """`values`, computed once and held in memory, as are their gradients. No number changes."""
    # An extra axis keeps XLA from writing a large result over its input, which it would not vectorise.
    held = jax.lax.optimization_barrier(
        jax.tree.map(lambda x: x.reshape(1, *x.shape) if jnp.ndim(x) > 2 else x, values)
    )
    return jax.tree.map(lambda x, like: x.reshape(jnp.shape(like)), held, values)


@jax.custom_jvp
def materialize_gradient(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """`values`, left to fuse with what uses them, while their gradient is held in memory."""
    return values


materialize_gradient.defjvp(lambda values, tangents: (values[0], materialize(tangents[0])))


def by_member(values: Float[Array, "_ _ member"]) -> Float[Array, " member"]:
    """The sum over the first two axes, as two short sums. XLA would not vectorise one long one."""
    return materialize(values.sum(1)).sum(0)
