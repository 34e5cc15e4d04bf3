"""What grows back after a cut or a fire: sprouts, a flush of seedlings, and planted trees.

They are too small to measure at first, and wait in two stages, so that they arrive over some years and not
at once. Sprouts live on their parents' roots, and skip the first stage.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array
from jfm.models.forest.stand import ByGuild, ByMember, SizeGrid, Trees, by_guild, share_of_guild
from jfm.models.fusion import materialize

Young = Float[Array, "2 guild member"]
"""Trees/ha under the first row: seedlings, and those about to reach it."""

# Pioneers come from the seed bank and on the wind, as if they had been this share of the stand at least.
_SEED_BANK = 0.03
# They also take what is over this share of conifers: an unplanted conifer stand comes back mixed.
_MOST_CONIFERS = 0.2
# A cut of less basal area than this opens little, however small the stand (m²/ha).
_SMALL_STAND = 1.0


def _stages(first: ByGuild, second: ByGuild) -> Young:
    """As a stack, which XLA would not vectorise."""
    late = jnp.array([0, 1], first.dtype)[:, None, None]
    return materialize(materialize(first)[None] * (1 - late) + materialize(second)[None] * late)


class Traits(eqx.Module):
    """sprouts: stems from one stump, by two published sets of rules. pioneer, conifer: 1 for the guilds
    that are. seeding: how well a guild's seedlings take, for its share of the stand.
    """

    sprouts: Float[Array, "2 row guild"]
    pioneer: Float[Array, " guild"]
    conifer: Float[Array, " guild"]
    seeding: Float[Array, " guild"]


class Regrowth(eqx.Module):
    """flush_stems: seedlings/ha after a clearing. flush_pioneers: how many times their share pioneers take.
    regrowth_years: the mean time to the first row. regrowth_shade: the basal area that lets 1/e arrive.
    sprouting_rules: the weight of the second set of rules. sprouting_level: a factor on both.
    """

    flush_stems: ByMember
    flush_pioneers: ByMember
    regrowth_years: ByMember
    regrowth_shade: ByMember
    sprouting_rules: ByMember
    sprouting_level: ByMember

    def after(self, grid: SizeGrid, traits: Traits, before: Trees, removed: Trees) -> Young:
        """The seedlings and sprouts that follow when `removed` trees are taken from the stand `before`."""
        areas = jnp.broadcast_to(grid.tree_areas[None, :, None], (1, *traits.sprouts.shape[1:]))
        lost, first, second = by_guild(materialize(jnp.concatenate([areas, traits.sprouts])), removed)
        sprouts = (first + (second - first) * self.sprouting_rules[None]) * self.sprouting_level[None]
        standing, pioneer = by_guild(materialize(areas), before)[0], traits.pioneer[:, None]
        whole, banked = materialize(standing.sum(0, keepdims=True)), pioneer * share_of_guild(grid, before)
        seeds = traits.seeding[:, None] * standing / (whole + 1e-6) + _SEED_BANK * banked + 1e-9
        seeds = materialize(seeds * (1 + pioneer * (self.flush_pioneers[None] - 1)))
        conifers = (seeds * traits.conifer[:, None]).sum(0, keepdims=True)
        lacking = materialize(jax.nn.relu(conifers / _MOST_CONIFERS - seeds.sum(0, keepdims=True)))
        seeds = materialize(seeds + banked * lacking)
        opening = materialize(lost.sum(0, keepdims=True)) / (whole + _SMALL_STAND)
        flush = materialize(self.flush_stems[None] * opening / materialize(seeds.sum(0, keepdims=True)))
        return _stages(flush * seeds, sprouts)

    def advance(self, young: Young, basal_area: ByMember, length: ByMember) -> tuple[Young, ByGuild]:
        """The young trees `length` years on, and those that reach the first row. Shade kills the rest."""
        first, second = young * jnp.minimum(2 * length / self.regrowth_years, 1)[None, None]
        light = jnp.exp(-basal_area / self.regrowth_shade)
        return young + _stages(-first, first - second), second * light[None]


def burnt_back(young: Young, burns: ByMember) -> Young:
    """A fire kills the tops of all young trees. Those of the second stage start again from their roots."""
    return young + materialize(burns)[None, None] * (_stages(young[1], jnp.zeros_like(young[1])) - young)
