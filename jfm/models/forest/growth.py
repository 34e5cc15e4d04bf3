"""Diameter growth and the move to the next row (Ma 2016, S2 and S4)."""

from itertools import pairwise

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array
from jfm.models.forest.stand import SizeGrid

Value = Float[Array, "..."]


def diameter_growth(linear: Value, link: str = "linear") -> Value:
    """g = max(η, 0) as in the paper, or exp(η) with the "log" link, in cm a year."""
    return jnp.exp(linear) if link == "log" else jax.nn.relu(linear)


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
