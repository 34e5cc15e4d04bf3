"""A marking rule: which trees go first when a stand is cut down to a residual basal area."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array
from jfm.models.forest.stand import ByMember, Trees, stand_sum
from jfm.models.fusion import materialize

Values = TypeVar("Values")

STRICT = 2.0
"""Trees whose priorities are this far apart are cut strictly one after the other."""
# Enough to tell a hundred strict priorities apart.
_HALVINGS = 8
_TRACE = 1e-9


def oversize(lower: Values, upper: Values, largest: Values) -> Values:
    """The share over the `largest` diameter, of trees spread evenly from `lower` to `upper`."""
    return ((upper - largest) / (upper - lower)).clip(0, 1)  # type: ignore[operator]


def _in_order(areas: Trees, priority: Trees, wanted: ByMember) -> Trees:
    """The shares clip(priority - λ, 0, 1), for the λ at which they take the basal area `wanted`.

    Halving brackets λ, and a secant across the bracket gives the exact area and its derivatives.
    """

    def shares(priority: Trees, level: ByMember) -> Trees:
        return jnp.clip(priority - level[None, None], 0, 1)

    fixed_areas, fixed, target = jax.lax.stop_gradient((areas, priority, wanted))

    def halve(_: int, ends: tuple[ByMember, ByMember]) -> tuple[ByMember, ByMember]:
        middle = (ends[0] + ends[1]) / 2
        over = stand_sum(fixed_areas * shares(fixed, middle)) > target
        return jnp.where(over, middle, ends[0]), jnp.where(over, ends[1], middle)

    ends = fixed.min((0, 1)) - 1.01, fixed.max((0, 1)) + 0.01
    more, less = (shares(priority, end) for end in jax.lax.fori_loop(0, _HALVINGS, halve, ends))
    short, between = wanted - stand_sum(areas * less), stand_sum(areas * (more - less))
    return less + jnp.clip(short / (between + _TRACE), 0, 1)[None, None] * (more - less)


class Marking(eqx.Module):
    """first: the share of trees that go before all others, for being over the largest diameter.
    priority: of the rest, the highest go first. least_volume: m³/ha, under which nothing is cut.
    """

    first: Float[Array, "row guild cut"]
    priority: Float[Array, "row guild cut"]
    least_volume: Float[Array, " cut"]

    def taken(self, trees: Trees, shares: Trees, areas: Trees, volumes: Trees, spare: ByMember) -> Trees:
        """With one cut for each member. `areas` and `volumes` are those of one tree."""
        standing, rest = materialize(trees * areas), materialize((1 - self.first) * shares)
        area = stand_sum(standing * self.first)
        taken = self.first * jnp.clip(spare / (area + _TRACE), 0, 1)[None, None]
        taken += rest * _in_order(materialize(standing * rest), self.priority, spare - area)
        # Rounding must not take more than all, and a minimum would halve the slope of a share of one.
        felled = materialize(trees * (taken - jax.lax.stop_gradient(jax.nn.relu(taken - 1))))
        worthwhile = (spare > 0) & (stand_sum(felled * volumes) >= self.least_volume)
        return jnp.where(worthwhile[None, None], felled, 0)
