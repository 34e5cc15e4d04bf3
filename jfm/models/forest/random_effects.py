"""Random effects of the plot and of the period: the ε of Ma's equation 2-1.

Each departure multiplies a rate and has mean one, so the equations stay the mean rates.
"""

import math
import zlib
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, Integer, UInt32

from jfm.models.arrays import Array
from jfm.models.forest.mortality import normal_cdf
from jfm.models.forest.nested_effects import NestedEffects, PlotEffects
from jfm.models.forest.stand import ByGuild, ByMember
from jfm.models.fusion import materialize

PERIOD_YEARS = 5
"""Good and bad years come in periods of this length, the usual interval between visits."""

Key = UInt32[Array, "2 member"]
Index = Integer[Array, " member"]
Draw = Float[Array, "..."]
# A draw's number is its purpose times this, plus its year, period or group.
_STRIDE = 2**24
_PLOT, _SAPLINGS, _PERIOD, _DISTURBANCE, _FIRE, _CUSTOM = (purpose * _STRIDE for purpose in range(6))
# A user's draw is numbered by its year times this, plus its place in the array.
_PER_YEAR = 2**18
_ROTATIONS = ((17, 29, 16, 24), (13, 15, 26, 6))


def _bits(key: UInt32[Array, "2 ..."], *counters: Integer[Array, "..."]) -> UInt32[Array, "2 ..."]:
    """Threefry-2x32 (Salmon et al. 2011), as JAX has it. On a CPU, JAX's own is a loop, ten times slower."""
    *keys, first, second = jnp.broadcast_arrays(*key, *(each.astype(jnp.uint32) for each in counters))
    keys.append(keys[0] ^ keys[1] ^ 0x1BD11BDA)
    first, second = materialize((first + keys[0], second + keys[1]))
    for turn in range(1, 6):
        for shift in _ROTATIONS[turn % 2]:
            first += second
            second = first ^ (second << shift | second >> 32 - shift)
        first, second = first + keys[turn % 3], second + keys[(turn + 1) % 3] + turn
    return jnp.stack(materialize((first, second)))


def _uniforms(
    key: UInt32[Array, "2 ..."], member: Integer[Array, "..."], number: Integer[Array, "..."]
) -> Float[Array, "2 ..."]:
    """Two uniform values for each entry, which depend on nothing but the key, the member and the number."""
    return ((_bits(key, member, number) >> 9).astype(float) + 0.5) / 2**23


def member_key(stand: Key, member: Index) -> Key:
    """The root of all that a user's code draws for one member of one stand."""
    return _bits(stand, member, jnp.full_like(member, _CUSTOM))


def labelled_uniform(key: Key, label: str, year: ArrayLike, shape: tuple[int, ...]) -> Draw:
    if math.prod(shape) > _PER_YEAR:
        raise ValueError(f"one label gives a member at most {_PER_YEAR:,} random numbers a year")
    numbers = jnp.uint32(year) * _PER_YEAR + jnp.arange(math.prod(shape), dtype=jnp.uint32)[:, None]
    return _uniforms(key[:, None], jnp.uint32(zlib.crc32(label.encode())), numbers)[0].reshape(*shape, -1)


def _scores(uniforms: Draw) -> Draw:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms - 1)


class RandomDraws(NamedTuple):
    """All of a member's random draws: normal scores, and uniform values for disturbance and fire."""

    plot: Float[Array, "2 #year member"]
    saplings: ByGuild
    period: Float[Array, "2 year member"]
    disturbance: Float[Array, "year member"]
    fire: Float[Array, "year member"]

    @staticmethod
    def of(
        stand: Key, burning: Key, noise: Index, fire: Index, years: Integer[Array, " year"], groups: int
    ) -> "RandomDraws":
        """The draws of members `noise` and `fire`, in the successive years that end at `years`.

        Fires are drawn from `burning`, which is the stand's own key unless it burns with others.
        """
        period = (years - 1) // PERIOD_YEARS
        periods = period[0] + jnp.arange(len(years) // PERIOD_YEARS + 2)
        scored = jnp.concatenate([_PLOT + jnp.arange(1), _SAPLINGS + jnp.arange(groups), _PERIOD + periods])
        numbers = jnp.concatenate([scored, _DISTURBANCE + periods, _FIRE + years])[:, None]
        # One call for all of them compiles several times faster than a call for each.
        key = jnp.where(numbers[None] < _FIRE, stand[:, None], burning[:, None])
        draws = _uniforms(key, jnp.where(numbers < _FIRE, noise[None], fire[None]), numbers)
        scores, within = _scores(draws[:, : len(scored)]), period - period[0]
        return RandomDraws(
            plot=scores[:, :1],
            saplings=scores[0, 1 : 1 + groups],
            period=scores[:, 1 + groups + within],
            disturbance=draws[0, len(scored) + within],
            fire=draws[0, -len(years) :],
        )

    def shared(
        self,
        nested: NestedEffects,
        keys: UInt32[Array, "4 2 member"],
        noise: Index,
        years: Integer[Array, " year"],
        last_year: int,
        past: PlotEffects | None,
    ) -> "RandomDraws":
        """With the scores mixed from those of the region, county, site and plot that `keys` stand for."""
        periods = jnp.arange((last_year - 1) // PERIOD_YEARS + 1)
        numbers = (
            jnp.array([_PLOT, _PERIOD, _DISTURBANCE])[:, None, None, None] + periods[None, None, :, None]
        )
        draws = _uniforms(keys.swapaxes(0, 1)[:, None, :, None], noise[None, None, None], numbers)
        plot_effects, period, disturbance = materialize(_scores(draws)).transpose(1, 2, 0, 3, 4)
        at = (years - 1) // PERIOD_YEARS
        return self._replace(
            plot=materialize(nested.plot_effects(plot_effects, past))[:, at],
            period=materialize(nested.period_effects(period))[:, at],
            disturbance=materialize(normal_cdf(nested.period_effects(disturbance)[1]))[at],
        )


def lognormal(sd: Draw, score: Draw) -> Draw:
    return jnp.exp(sd * score - sd**2 / 2)


def gamma(shape: Draw, score: Draw) -> Draw:
    """A gamma variable of mean one from a normal score (Wilson and Hilferty), smooth in its shape."""
    return jax.nn.relu(1 - 1 / (9 * shape) + score / (3 * jnp.sqrt(shape))) ** 3


def calm_level(chance: Draw, ratio: Draw) -> Draw:
    """The mean hazard multiplier of a calm period, such that all periods together have mean one."""
    return 1 / (1 + chance * (ratio - 1))


class VarianceComponents(eqx.Module):
    """The parameters of the random effects.

    Growth has a lognormal plot effect and period effect. The hazard is scaled by a lognormal plot effect
    times a gamma period effect, which with `disturbance_chance` is `disturbance_ratio` times larger: the
    heavy tail of wind, ice and insects. Estimated saplings are scaled by a gamma variable for each group.
    """

    growth_plot_sd: ByMember
    growth_spell_sd: ByMember
    mortality_plot_sd: ByMember
    mortality_spell_shape: ByMember
    disturbance_chance: ByMember
    disturbance_ratio: ByMember
    ingrowth_shape: ByMember

    def plot_effects(
        self, random: RandomDraws
    ) -> tuple[Float[Array, "#year member"], Float[Array, "#year member"]]:
        """The plot's own random effects."""
        growth_multiplier, hazard_multiplier = random.plot
        return lognormal(self.growth_plot_sd[None], growth_multiplier), lognormal(
            self.mortality_plot_sd[None], hazard_multiplier
        )

    def understorey(self, random: RandomDraws) -> ByGuild:
        return gamma(self.ingrowth_shape[None], random.saplings)

    def period_effects(
        self, random: RandomDraws
    ) -> tuple[Float[Array, "year member"], Float[Array, "year member"]]:
        """The multipliers of each year's period."""
        # The mean multiplier is one at any chance. A gradient would see the calm level fall as the chance
        # rises, and miss the further disturbances that make up for it, which are steps.
        chance, ratio = jax.lax.stop_gradient(self.disturbance_chance[None]), self.disturbance_ratio[None]
        level = calm_level(chance, ratio) * jnp.where(random.disturbance < chance, ratio, 1)
        hazard_multiplier = level * gamma(self.mortality_spell_shape[None], random.period[1])
        return lognormal(self.growth_spell_sd[None], random.period[0]), hazard_multiplier
