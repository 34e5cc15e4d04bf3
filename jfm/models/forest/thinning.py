"""Self-thinning: trees die of crowding alone once a stand is denser than its site has shown it can carry.

Among plots, the dense ones are those on ground that can bear it, so comparing them understates what happens
as one stand fills up. A stand therefore thins from a usual density, or from its own at the start if that is
higher. The Forest Vegetation Simulator does much the same, and the usual density is its lower limit.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array

Value = Float[Array, "..."]

USUAL_CEILING = 0.55
# A start above that is partly chance, and is forgotten at about the pace of a plot's random effect.
_FADING_YEARS = 50.0
# Under this moisture the densest plots grow sparser, by this much on a logarithmic scale for each unit.
_MOIST, _DRYING = 0.45, 0.7


def filled(density: Value, moisture: Value) -> Value:
    """Relative density against what the climate can carry."""
    return density * jnp.exp(_DRYING * jax.nn.relu(_MOIST - moisture))


def ceiling_of(filled: Value) -> Value:
    return jnp.maximum(filled, USUAL_CEILING)


def thinning(filled: Value, ceiling: Value, years: Value) -> Value:
    """How far a stand is over its ceiling, `years` after its start."""
    return jax.nn.relu(filled - USUAL_CEILING - (ceiling - USUAL_CEILING) * jnp.exp(-years / _FADING_YEARS))
