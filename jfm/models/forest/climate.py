"""A scenario's yearly climate at a site (Ma 2016, section 2.2.2)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array
from jfm.models.forest.stand import ByMember

ByYear = Float[Array, "year member"]
Value = Float[Array, "..."]

USUAL_SITE_INDEX = 18.6
"""The site index (m at age 50) of a plot that gives none: the mean of those that the effect was fitted on."""


class ClimatePath(eqx.Module):
    """T = keep × T₀ + warming (°C) and P = wetting × P₀ + rain (mm), from a site's normals T₀ and P₀.

    A scenario of changes keeps the normal and adds no rain. A series of absolute values does the reverse.
    """

    keep: ByMember
    warming: ByYear
    wetting: ByYear
    rain: ByYear

    def at(self, temperature: ByMember, precipitation: ByMember) -> tuple[ByYear, ByYear]:
        return (self.keep * temperature)[None] + self.warming, self.wetting * precipitation[None] + self.rain


class Normals(eqx.Module):
    """A site's normal climate, and the share of a departure from it that trees answer to.

    Climate effects are fitted to differences between places. `transfer` is how much of such a difference a
    change in time brings about: to growth, to mortality and to regeneration. Its last two rows are what
    else a degree of warming does to the logarithms of growth and the hazard, since places differ in more than
    their climate.
    """

    temperature: ByMember
    precipitation: ByMember
    transfer: Float[Array, "5 member"]

    def effective(self, temperature: ByMember, precipitation: ByMember) -> tuple[Value, Value]:
        return (
            self.temperature[None] + self.transfer[:3] * (temperature - self.temperature)[None],
            self.precipitation[None] + self.transfer[:3] * (precipitation - self.precipitation)[None],
        )

    def unforeseen(self, temperature: ByMember) -> Float[Array, "2 member"]:
        return jnp.exp(self.transfer[3:] * (temperature - self.temperature)[None])


def climate_predictors(temperature: Value, precipitation: Value) -> dict[str, Value]:
    """Warmth and moisture level off beyond the eastern forest's, so that no curve is followed far past it.

    Moisture is the logarithm of precipitation over a rough evaporative demand, 430 + 28 T mm.
    """
    moisture = jnp.log(precipitation / (430 + 28 * jnp.maximum(temperature, 0)) + 1e-3)
    return {
        "temperature": temperature,
        "precipitation": precipitation,
        "warmth": 11 + 12 * jnp.tanh((temperature - 11) / 12),
        "moisture": 0.4 + 0.8 * jnp.tanh((moisture - 0.4) / 0.8),
        "drought": jnp.clip(0.25 - moisture, 0, 0.8),
    }


def site_predictors(normal_temperature: Value, site_index: Value) -> dict[str, Value]:
    """What follows from a site for good. `north` and `south`, from 0 to 1, stay put as climate changes."""
    return {
        "north": jax.nn.sigmoid((8.5 - normal_temperature) / 0.6),
        "south": jax.nn.sigmoid((normal_temperature - 15.5) / 0.8),
        "log_site_index": jnp.log(jnp.clip(site_index, 8, 34) / USUAL_SITE_INDEX),
    }
