"""The ε of Ma's equation 2-1: how one plot departs from the mean, for good and for a spell of years.

Each departure multiplies a rate and has mean one, so the equations stay the mean rates.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Integer, UInt32

from jfm.models.stand import ByGroup, ByMember

SPELL_YEARS = 5
"""Good and bad years come in spells of this length, the usual interval between visits."""

Key = UInt32[Array, "2 member"]
Draw = Float[Array, "..."]
_PLOT, _SAPLINGS, _SPELL, _DISTURBANCE, _FIRE = range(5)


def _fold(key: UInt32[Array, "2 member"], index: Integer[Array, "..."] | int) -> Key:
    keys = jax.random.wrap_key_data(key.T, impl="threefry2x32")
    folded = jax.vmap(jax.random.fold_in)(keys, jnp.broadcast_to(index, keys.shape))
    return jax.random.key_data(folded).T


def _uniforms(key: Key, purpose: int, indices: Integer[Array, " n"]) -> Float[Array, "2 n member"]:
    """Two uniform numbers for each index, which depend on nothing but the key, the purpose and the index."""
    key = _fold(key, purpose)
    bits = jax.vmap(lambda index: _fold(key, index), out_axes=1)(indices)
    return ((bits >> 9).astype(float) + 0.5) / 2**23


def member_key(stand: Key, member: Integer[Array, " member"]) -> Key:
    return _fold(stand, member)


def fire_draws(key: Key, years: Integer[Array, " year"]) -> Float[Array, "year member"]:
    return _uniforms(key, _FIRE, years)[0]


def lognormal(sd: Draw, score: Draw) -> Draw:
    return jnp.exp(sd * score - sd**2 / 2)


def gamma(shape: Draw, score: Draw) -> Draw:
    """A gamma variable of mean one from a normal score (Wilson and Hilferty), smooth in its shape."""
    return jax.nn.relu(1 - 1 / (9 * shape) + score / (3 * jnp.sqrt(shape))) ** 3


def calm_level(chance: Draw, ratio: Draw) -> Draw:
    """The mean frailty of a spell without disturbance, such that all spells together have mean one."""
    return 1 / (1 + chance * (ratio - 1))


class Variation(eqx.Module):
    """Growth is scaled by plot × spell, both lognormal. The hazard is scaled by a lognormal plot effect
    times a gamma spell, which with `disturbance_chance` is `disturbance_ratio` times larger: the heavy
    tail of wind, ice and insects. Estimated saplings are scaled by a gamma variable for each group.
    """

    growth_plot_sd: ByMember
    growth_spell_sd: ByMember
    mortality_plot_sd: ByMember
    mortality_spell_shape: ByMember
    disturbance_chance: ByMember
    disturbance_ratio: ByMember
    ingrowth_shape: ByMember

    def lasting(self, key: Key) -> tuple[ByMember, ByMember]:
        """The plot's own vigour and frailty."""
        first, second = ndtri(_uniforms(key, _PLOT, jnp.arange(1))[:, 0])
        return lognormal(self.growth_plot_sd, first), lognormal(self.mortality_plot_sd, second)

    def understorey(self, key: Key, groups: int) -> ByGroup:
        return gamma(self.ingrowth_shape[None], ndtri(_uniforms(key, _SAPLINGS, jnp.arange(groups))[0]))

    def passing(self, key: Key, years: Integer[Array, " year"]) -> Float[Array, "2 year member"]:
        """The vigour and frailty of the spell that each of the successive `years` falls in."""
        spells = years[0] // SPELL_YEARS + jnp.arange(len(years) // SPELL_YEARS + 2)
        first, second = ndtri(_uniforms(key, _SPELL, spells))
        chance, ratio = self.disturbance_chance[None], self.disturbance_ratio[None]
        level = jnp.where(_uniforms(key, _DISTURBANCE, spells)[0] < chance, ratio, 1)
        frailty = calm_level(chance, ratio) * level * gamma(self.mortality_spell_shape[None], second)
        both = jnp.stack([lognormal(self.growth_spell_sd[None], first), frailty])
        return both[:, years // SPELL_YEARS - spells[0]]
