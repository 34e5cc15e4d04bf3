"""Diameter growth and the move to the next row (Ma 2016, S2 and S4)."""

import math
from itertools import pairwise

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array
from jfm.models.forest.stand import SizeGrid

Value = Float[Array, "..."]

# The Chebyshev interpolant of (2^x - 1) / x from -0.5 to 0.5, lowest power first.
_POWERS = (0.693147181, 0.24022349, 0.0555038101, 0.00966636852, 0.00133813025)


@jax.custom_jvp
def quick_exp(x: Value) -> Value:
    """exp(x), about as exact as the precision allows, in half the steps that XLA takes."""
    if x.dtype != jnp.float32:
        return jnp.exp(x)
    # A clip would take more steps, to look for NaN.
    x = x * math.log2(math.e)
    x = jnp.where(x < -126, -126, x)
    x = jnp.where(x > 127, 127, x)
    whole = jnp.round(x)
    part, (a, b, c, d, e) = x - whole, _POWERS
    square = part * part
    series = (1 + a * part) + square * ((b + c * part) + square * (d + e * part))
    # The sum's last bits hold the exponent of 2^whole, which the shift puts in its place.
    power = jax.lax.bitcast_convert_type(whole + (127 + 2.0**23), jnp.int32) << 23
    return series * jax.lax.bitcast_convert_type(power, x.dtype)


quick_exp.defjvps(lambda change, value, _: change * value)


def diameter_growth(linear: Value, link: str = "linear") -> Value:
    """g = max(η, 0) as in the paper, or exp(η) with the "log" link, in cm a year."""
    return quick_exp(linear) if link == "log" else jax.nn.relu(linear)


def per_gap(grid: SizeGrid) -> Float[Array, " row"]:
    """1 / (D'² - D²), with D' the next row's diameter. It is zero in the last row, which no tree leaves."""
    return jnp.array([*(1 / (high**2 - low**2) for low, high in pairwise(grid.diameters)), 0])


def upgrowth(growth: Value, dbh: Value, per_gap: Value) -> Value:
    """b = ((D + g)² - D²) / (D'² - D²), the share of survivors that move up a row.

    This adds exactly the basal area that the trees grow. The paper's g / width adds too much, by
    width / 2D.
    """
    share = growth * (2 * dbh + growth) * per_gap
    return jnp.where(share >= 1, 1, share)
