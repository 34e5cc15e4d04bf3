"""What a yield table lists beside the totals: measures of density, and where a year's change came from."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jfm.models.forest.passes import stored
from jfm.models.forest.stand import ByGroup, ByMember, ByRow, Trees, tree_area

CHANGES = (
    *(f"{cause}_trees" for cause in ("recruits", "deaths", "removals")),
    *(f"{x}_{y}" for y in ("basal_area", "volume") for x in ("growth", "recruits", "deaths", "removals")),
)
FULL_STOCKING = (-0.00507, 0.01698, 0.00317)
"""Gingrich (1967): the per cent of an acre that a tree needs at least is a + b D + c D², in inches."""
OPEN_GROWN = (0.0175, 0.0205, 0.0060)
"""The same for the most that a tree can use, which gives his B line."""
_ACRES_PER_HA = 2.4710538


def density(dbh: Float[Array, " row"], stems: ByRow, basal_area: ByMember) -> dict[str, ByMember]:
    trees, inches = stored(stems.sum(0)), dbh / 2.54
    squared = basal_area / (trees + 1e-9) / tree_area(1.0) + 1e-12
    room = jnp.polyval(jnp.array(FULL_STOCKING[::-1]), inches) / _ACRES_PER_HA
    return {
        "trees": trees,
        "quadratic_mean_diameter": jnp.sqrt(squared),
        "stand_density_index": trees * (squared / 25.4**2) ** (1.605 / 2),
        "stocking": (stems * room[:, None]).sum(0),
    }


def total(size: Trees, trees: Trees, factor: ByGroup | float = 1.0) -> ByMember:
    """`size` times `factor` is a quantity in one tree."""
    return stored((stored((stored(size) * trees).sum(0)) * factor).sum(0))


def changes(
    name: str, stands: Sequence[Trees], sizes: tuple[Trees, Trees], factor: ByGroup | float = 1.0
) -> dict[str, ByMember]:
    """One year's change in a quantity before the cut, by cause. Deaths include those in fires.

    `stands` are the trees before, alive, grown, and killed by any fire. `sizes` are those of `total` at the
    start and at the end of the year, and zero in the rows that do not count. Recruits are the trees that
    enter the first row that does, at that row's size.
    """
    (first, last), rows = sizes, jnp.arange(len(stands[0]))[:, None, None]
    before, alive, grown, *killed = (
        total(size, trees, factor) for size, trees in zip((first, first, last, last), stands, strict=False)
    )
    lowest = stored(jnp.where(last > 0, rows, len(rows)).min(0))[None]
    entry = stored(jnp.where(rows == lowest, last, 0).sum(0))
    recruits = total(
        (rows >= lowest).astype(last.dtype), stored(stands[2] - stands[1]), stored(entry * factor)
    )
    return {
        f"growth_{name}": grown - alive - recruits,
        f"recruits_{name}": recruits,
        f"deaths_{name}": sum(killed, before - alive),
    }
