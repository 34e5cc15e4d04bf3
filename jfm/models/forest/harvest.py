"""Cutting a stand (Ma 2016, section 3.1.5)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Integer

from jfm.models.arrays import Array
from jfm.models.forest.marking import Marking
from jfm.models.forest.stand import ByRow, Trees, stand_sum
from jfm.models.fusion import materialize

Index = Integer[Array, "*year member"]


def _numbered(
    table: Float[Array, "*rest cut"], cut: Integer[Array, " member"]
) -> Float[Array, "*rest member"]:
    return materialize(jnp.concatenate([jnp.zeros_like(table[..., :1]), table], -1)[..., cut])


class Cuts(eqx.Module):
    """The built-in harvest: every distinct cut of a run. `Drivers.cut` numbers them from 1, with 0 for none.

    shares: the share of trees taken.
    residual: the basal area (m²/ha) under which a cut is scaled back; zero sets no floor.
    planted: the seedlings/ha planted after the cut, if any cut has some.
    marking: the order in which trees are taken, if any cut has one.
    by_stand: for cuts -1, -2 and so on, the cut that each stand of a per-stand plan makes in their place.
    """

    shares: Float[Array, "row guild cut"]
    residual: Float[Array, " cut"]
    planted: Float[Array, "guild cut"] | None = None
    marking: Marking | None = None
    by_stand: Integer[Array, "entry stand"] | None = None

    def on_stands(self, cut: Index | None, listed: Integer[Array, " member"] | None) -> Index | None:
        """Each member's own cuts. `listed` is its stand's column of `by_stand`."""
        if cut is None or listed is None or self.by_stand is None:
            return cut
        return jnp.where(cut < 0, jnp.asarray(self.by_stand)[jnp.maximum(-1 - cut, 0), listed[None]], cut)

    def chosen(self, cut: Integer[Array, " member"]) -> "Cuts":
        """With one cut for each member."""
        return jax.tree.map(lambda x: _numbered(x, cut), Cuts(self.shares, self.residual, None, self.marking))

    def plants(self, cut: Integer[Array, " member"]) -> Float[Array, "guild member"] | None:
        return None if self.planted is None else _numbered(self.planted, cut)

    def taken(
        self, trees: Trees, tree_areas: ByRow, tree_volumes: Trees, cut: Integer[Array, " member"]
    ) -> Trees:
        own, areas = self.chosen(cut), tree_areas[:, None]
        spare = stand_sum(trees * areas) - own.residual
        if own.marking is not None:
            # Without a residual there is room for every tree, whatever the rounding.
            return own.marking.taken(trees, own.shares, areas, tree_volumes, spare + (own.residual <= 0))
        marked = trees * own.shares
        scale = jnp.clip(spare / (stand_sum(marked * areas) + 1e-9), 0, 1)
        return marked * jnp.where(own.residual > 0, scale, 1)[None, None]
