"""What a yield table lists beside the totals: measures of density, and where a year's change came from."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array
from jfm.models.forest.stand import ByGuild, ByMember, ByRow, Trees, by_row, tree_area
from jfm.models.fusion import materialize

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
    trees, inches = materialize(stems.sum(0)), dbh / 2.54
    squared = materialize(basal_area / (trees + 1e-9) / tree_area(1.0) + 1e-12)
    room = jnp.polyval(jnp.array(FULL_STOCKING[::-1]), inches) / _ACRES_PER_HA
    return {
        "trees": trees,
        "quadratic_mean_diameter": jnp.sqrt(squared),
        "stand_density_index": trees
        * materialize(jnp.exp(1.605 / 2 * materialize(jnp.log(squared / 25.4**2)))),
        "stocking": (stems * room[:, None]).sum(0),
    }


def total(size: Trees, trees: Trees, factor: ByGuild | float = 1.0) -> ByMember:
    """`size` times `factor` is a quantity in one tree."""
    return materialize((materialize((materialize(size) * trees).sum(0)) * factor).sum(0))


def _by_cause(name: str, totals: Sequence[ByMember], recruits: ByMember) -> dict[str, ByMember]:
    before, alive, grown, *killed = totals
    return {
        f"growth_{name}": grown - alive - recruits,
        f"recruits_{name}": recruits,
        f"deaths_{name}": sum(killed, before - alive),
    }


def stem_changes(
    stands: Sequence[Trees], measured: ByRow, areas: Float[Array, " row"]
) -> dict[str, ByMember]:
    """One year's change in trees and basal area before the cut, by cause. Deaths include those in fires.

    `stands` are the trees before, alive, grown, and killed by any fire. Recruits are the trees that enter the
    first `measured` row, at that row's size.
    """
    rows = [materialize(by_row(each) * measured) for each in stands]
    recruits = materialize(jax.nn.relu(materialize(rows[2] - rows[1]).sum(0)))
    entry = jnp.where(measured > 0, areas[:, None], areas[-1]).min(0)
    before, alive, *killed = (materialize(each.sum(0)) for each in (*rows[:2], *rows[3:]))
    totals = [materialize((each * areas[:, None]).sum(0)) for each in rows]
    stems = {"recruits_trees": recruits, "deaths_trees": sum(killed, before - alive)}
    return stems | _by_cause("basal_area", totals, recruits * entry)


def volume_changes(
    stands: Sequence[Trees], first: Trees, last: Trees, factor: ByGuild
) -> dict[str, ByMember]:
    """As `stem_changes`, from a tree's volume at the start and at the end of the year, before `factor`."""
    sizes, rows = (first, first, last, last), jnp.arange(len(last))[:, None, None]
    totals = [total(size, trees, factor) for size, trees in zip(sizes, stands, strict=False)]
    lowest = materialize(jnp.where(last > 0, rows, len(rows)).min(0))[None]
    entry, counted = (
        materialize(jnp.where(rows == lowest, last, 0).sum(0)),
        materialize((rows >= lowest).astype(last.dtype)),
    )
    alive, grown = (materialize((counted * trees).sum(0)) for trees in stands[1:3])
    return _by_cause("volume", totals, materialize(jax.nn.relu(grown - alive) * entry * factor).sum(0))
