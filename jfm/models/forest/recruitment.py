"""Tobit recruitment (Ma 2016, S6 and S7), and the saplings of plots that did not measure them."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array
from jfm.models.forest.mortality import normal_cdf, normal_density
from jfm.models.forest.stand import ByGuild, SizeGrid, Trees

# Stems per cm of diameter fall about as D^-1.5 between 2.54 and 12.7 cm on FIA's sapling plots.
_SAPLING_EXPONENT = -1.5


def recruits(score: ByGuild, sd: ByGuild) -> ByGuild:
    """R = σ (z Φ(z) + φ(z)), trees/ha a year: the mean of a normal with mean σz, censored at zero."""
    return sd * jax.nn.relu(score * normal_cdf(score) + normal_density(score))


def ingrowth(linear: Float[Array, "..."]) -> Float[Array, "..."]:
    """exp(η): trees/ha a year that grow into the overstorey."""
    return jnp.exp(linear)


def sapling_widths(grid: SizeGrid) -> Float[Array, " row"]:
    """The cm of diameter that each row under the overstorey holds, and zero above."""
    return jnp.append(jnp.diff(grid.dbh), 0) * (1 - grid.in_overstorey)


def sapling_stems(linear: Float[Array, "..."]) -> Float[Array, "..."]:
    """exp(η): the saplings/ha, for each cm of diameter, to expect under an overstorey."""
    return jnp.exp(linear)


def saplings(grid: SizeGrid, ingrowth: ByGuild, upgrowth: ByGuild) -> Trees:
    """The stand table that feeds `ingrowth` to the overstorey, given the `upgrowth` of the row below."""
    widths = jnp.append(jnp.diff(grid.dbh), 0)
    profile = widths * grid.dbh**_SAPLING_EXPONENT
    return (profile / profile[max(grid.overstorey - 1, 0)])[:, None, None] * (ingrowth / upgrowth)[None]
