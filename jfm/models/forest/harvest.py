"""Cutting a stand (Ma 2016, section 3.1.5)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer

from jfm.models.forest.marking import Marking
from jfm.models.forest.stand import ByRow, Trees
from jfm.models.fusion import by_member, materialize

Index = Integer[Array, "*year member"]


class Cuts(eqx.Module):
    """Every kind of cut in a run. Cut 0 takes nothing.

    shares: the share of trees taken.
    residual: the basal area (m²/ha) under which a cut is scaled back; zero sets no floor.
    planted: the seedlings/ha planted after the cut, if any cut has some.
    marking: the order in which trees are taken, if any cut has one.
    by_stand: for cuts -1, -2 and so on, the cut that each stand of a per-stand plan makes in their place.
    """

    shares: Float[Array, "row group cut"]
    residual: Float[Array, " cut"]
    planted: Float[Array, "group cut"] | None = None
    marking: Marking | None = None
    by_stand: Integer[Array, "entry stand"] | None = None

    def on_stands(self, cut: Index | None, listed: Integer[Array, " member"] | None) -> Index | None:
        """Each member's own cuts. `listed` is its stand's column of `by_stand`."""
        if cut is None or listed is None or self.by_stand is None:
            return cut
        return jnp.where(cut < 0, jnp.asarray(self.by_stand)[jnp.maximum(-1 - cut, 0), listed[None]], cut)

    def chosen(self, cut: Integer[Array, " member"]) -> "Cuts":
        """With one cut for each member."""
        return jax.tree.map(
            lambda x: materialize(x[..., cut]), Cuts(self.shares, self.residual, None, self.marking)
        )

    def taken(
        self, trees: Trees, tree_areas: ByRow, tree_volumes: Trees, cut: Integer[Array, " member"]
    ) -> Trees:
        own, areas = self.chosen(cut), tree_areas[:, None]
        spare = by_member(trees * areas) - own.residual
        if own.marking is not None:
            # Without a residual there is room for every tree, with no doubt from rounding.
            return own.marking.taken(trees, own.shares, areas, tree_volumes, spare + (own.residual <= 0))
        marked = trees * own.shares
        scale = jnp.clip(spare / (by_member(marked * areas) + 1e-9), 0, 1)
        return marked * jnp.where(own.residual > 0, scale, 1)[None, None]
