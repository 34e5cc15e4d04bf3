"""What grows back after a cut or a fire: sprouts, a flush of seedlings, and planted trees.

They are too small to measure at first, and wait in two stages, so that they arrive over some years and not
at once. Sprouts live on their parents' roots, and skip the first stage. Today's models have
two more stages: advance seedlings, which wait for a cut, and the young trees in a group selection's gaps.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array
from jfm.models.forest.stand import ByGuild, ByMember, SizeGrid, Trees, area_by_row, by_guild, share_of_guild
from jfm.models.fusion import materialize

Young = tuple[ByGuild, ...]
"""Trees/ha under the first row: seedlings, those about to reach it, `ADVANCE` and `IN_GAPS`."""
ADVANCE, IN_GAPS, STAGES = 2, 3, 4

# Pioneers come from the seed bank and on the wind, as if they had been this share of the stand at least.
_SEED_BANK = 0.03
# They also take what is over this share of conifers: an unplanted conifer stand comes back mixed.
_MOST_CONIFERS = 0.2
# A cut of less basal area than this opens little, however small the stand (m²/ha).
_SMALL_STAND = 1.0
# The rest are assumptions. This many young trees/ha that outlast a cut leave room for 1/e of its flush.
_STOCKED = 2500.0
# Of advance seedlings, the share that a clearing releases, and the share that is lost each year.
_RELEASED, _FADING = 0.2, 0.05
# The share of the stand's shade that reaches into a gap.
_EDGE = 0.25
# Planting comes with weeding, which at this many seedlings/ha leaves 1/e of the natural regrowth.
_WEEDED = 300.0


class Traits(eqx.Module):
    """sprouts: stems from one stump, by two published sets of rules. pioneer, conifer: 1 for the guilds
    that are. seeding: how well a guild's seedlings take, for its share of the stand.
    shade: how many times an overstorey's shade counts for a guild, or None where it is the same for all.
    """

    sprouts: Float[Array, "2 row guild"]
    pioneer: Float[Array, " guild"]
    conifer: Float[Array, " guild"]
    seeding: Float[Array, " guild"]
    shade: Float[Array, " guild"] | None = None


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

    def after(
        self,
        grid: SizeGrid,
        traits: Traits,
        young: Young,
        left: Trees,
        removed: Trees,
        gaps: ByMember | None = None,
    ) -> Young:
        """`young`, once `removed` trees are gone, a share of them in `gaps`, and others are `left`."""
        areas = jnp.broadcast_to(grid.tree_areas[None, :, None], (1, *traits.sprouts.shape[1:]))
        lost, first, second = by_guild(materialize(jnp.concatenate([areas, traits.sprouts])), removed)
        sprouts = (first + (second - first) * self.sprouting_rules[None]) * self.sprouting_level[None]
        small = jnp.broadcast_to(1 - grid.in_overstorey[None, :, None], areas.shape)
        shelter, saplings = by_guild(materialize(jnp.concatenate([areas, small])), left)
        standing, pioneer = shelter + lost, traits.pioneer[:, None]
        whole = materialize(standing.sum(0, keepdims=True))
        banked = pioneer * share_of_guild(grid, standing)
        seeds = traits.seeding[:, None] * standing / (whole + 1e-6) + _SEED_BANK * banked + 1e-9
        seeds = materialize(seeds * (1 + pioneer * (self.flush_pioneers[None] - 1)))
        conifers = (seeds * traits.conifer[:, None]).sum(0, keepdims=True)
        lacking = materialize(jax.nn.relu(conifers / _MOST_CONIFERS - seeds.sum(0, keepdims=True)))
        seeds = materialize(seeds + banked * lacking)
        opening = materialize(lost.sum(0, keepdims=True)) / (whole + _SMALL_STAND)
        flush = materialize(self.flush_stems[None] * opening / materialize(seeds.sum(0, keepdims=True)))
        if traits.shade is None:
            return materialize((young[0] + flush * seeds, young[1] + sprouts))
        released, cover = _RELEASED * young[ADVANCE], materialize(shelter.sum(0, keepdims=True))
        room = materialize(jnp.exp(-(saplings + released).sum(0, keepdims=True) / _STOCKED))
        # The trees that are left seed the ground, most of all where half of them are gone.
        light = materialize(jnp.exp(-traits.shade[:, None] * cover / self.regrowth_shade[None]))
        seeded = materialize(self.flush_stems[None] * 4 * opening / (whole + _SMALL_STAND) / _RELEASED)
        seeded = seeded * shelter * traits.seeding[:, None] * light * room - young[ADVANCE] * opening
        flush, sprouts = flush * seeds, sprouts + released * opening
        share = 0.0 if gaps is None else gaps[None]
        gains = flush * room * (1 - share), sprouts * (1 - share), seeded, (flush + sprouts) * share
        return materialize(tuple(x + gain for x, gain in zip(young, gains, strict=True)))

    def advance(
        self, grid: SizeGrid, traits: Traits, young: Young, trees: Trees, length: ByMember
    ) -> tuple[Young, ByGuild]:
        """The young trees `length` years on, and those that reach the first row. Shade kills the rest."""
        areas, pace = (
            area_by_row(grid, trees),
            materialize(jnp.minimum(2 * length / self.regrowth_years, 1))[None],
        )
        shade, first, second = areas.sum(0)[None], young[0] * pace, young[1] * pace
        waiting = young[0] - first, young[1] + (first - second)
        if traits.shade is None:
            return waiting, second * jnp.exp(-shade / self.regrowth_shade[None])
        shade += (traits.shade[:, None] - 1) * materialize(areas[grid.overstorey :].sum(0))[None]
        edge = materialize(jnp.exp(-_EDGE * shade / self.regrowth_shade[None]))
        faded, opened = young[ADVANCE] * _FADING * length[None], young[IN_GAPS] * pace / 2
        arriving = second * edge ** int(1 / _EDGE) + opened * edge
        return (*waiting, young[ADVANCE] - faded, young[IN_GAPS] - opened), arriving


def planted_among(young: Young, traits: Traits, planted: ByGuild) -> Young:
    spared = 1.0 if traits.shade is None else jnp.exp(-planted.sum(0) / _WEEDED)[None]
    return young[0] * spared + planted, *(x * spared for x in young[1:])


def burnt_back(young: Young, burns: ByMember) -> Young:
    """A fire kills the tops of all young trees. Those of the second stage start again from their roots."""
    (first, second, *rest), burns = young, materialize(burns)[None]
    return first + burns * (second - first), second - burns * second, *rest
