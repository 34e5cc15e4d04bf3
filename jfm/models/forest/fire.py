"""How often a stand burns, and what a fire kills (Ma 2016, 2-3, S11 and Table A6)."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array
from jfm.models.forest.climate import ByYear
from jfm.models.forest.stand import ByGuild, ByMember, Trees

Value = Float[Array, "..."]

MAXIMUM_OVER_MEAN = 6.2
"""Mean daily maximum less the annual mean in the Central Hardwood states, 1981 to 2010 (°C)."""

# An assumption: the SD of the logarithm of char height within a fire. Then five Gauss-Hermite nodes.
_PATCHINESS = 0.7
_PATCH_SCORES = (-2.85697, -1.35563, 0.0, 1.35563, 2.85697)
_PATCH_WEIGHTS = (0.011257, 0.222076, 0.533333, 0.222076, 0.011257)


def guyette_interval(maximum_c: Value, precipitation_mm: Value, population: Value) -> Value:
    """MFI = 59.12 exp(-0.139 T + 1.5 T/P - 2.41 c + 0.00763 P) years, P in cm (Guyette et al. 2010)."""
    rain = precipitation_mm / 10
    return 59.12 * jnp.exp(-0.139 * maximum_c + 1.5 * maximum_c / rain - 2.41 * population + 0.00763 * rain)


def pc2fm_interval(maximum_c: Value, precipitation_mm: Value, elevation_m: Value) -> Value:
    """MFI = 0.232 + 2.62e-28 P²/O exp(132 / 0.00831 T) + 52 T/P² years (Guyette et al. 2012).

    T is in kelvin, P in cm, and O is the partial pressure of oxygen.
    """
    kelvin, rain = maximum_c + 273.15, precipitation_mm / 10
    # In logarithms, as the factors overflow float32 on their own.
    reaction = math.log(2.62e-28 / 0.2095) + 0.00012 * elevation_m + 132 / (0.00831 * kelvin)
    return 0.232 + rain**2 * jnp.exp(reaction) + 52 * kelvin / rain**2


def surface_deaths(logit: Float[Array, "3 guild"], dbh: Float[Array, " row"], char: ByMember) -> Trees:
    """logit P = a + b D + c H, for bark charred to H metres (Regelbrugge and Smith 1994).

    A fire is patchy, so this is the mean over heights that are lognormal about their mean, `char`.
    """
    constant, size, height = logit[:, None, None, :, None]
    scores, weights = (jnp.array(each)[:, None, None, None] for each in (_PATCH_SCORES, _PATCH_WEIGHTS))
    heights = char[None, None, None] * jnp.exp(_PATCHINESS * scores - _PATCHINESS**2 / 2)
    return (weights * jax.nn.sigmoid(constant + size * dbh[None, :, None, None] + height * heights)).sum(0)


class FireRegime(eqx.Module):
    """Fires arrive at guyette / MFI_Guyette + pc2fm / MFI_PC2FM + rate, a year.

    population: the c of Guyette's equation. severe: 0 in a year of regime S1, 1 in a year of S2.
    scheduled: 1 in the year of a prescribed burn. char: the char height (m), or 0 for the paper's severities.
    """

    guyette: ByMember
    pc2fm: ByMember
    rate: ByMember
    population: ByYear
    severe: ByYear
    scheduled: ByYear
    char: ByMember

    def chance(self, temperature: ByYear, precipitation: ByYear, elevation: ByMember) -> ByYear:
        """1 - exp(-1/MFI), the probability that a year burns."""
        maximum = temperature + MAXIMUM_OVER_MEAN
        rate = (
            self.guyette[None] / guyette_interval(maximum, precipitation, self.population)
            + self.pc2fm[None] / pc2fm_interval(maximum, precipitation, elevation[None])
            + self.rate[None]
        )
        return jnp.where(self.scheduled > 0, 1, -jnp.expm1(-rate))


class FireYear(eqx.Module):
    """One year's fire. A single uniform `draw` decides both whether it burns and how hard, so scenarios
    that share it differ by their regime alone. Without a draw, fire takes its expected toll.
    """

    chance: Float[Array, "*year member"]
    severe: Float[Array, "*year member"]
    draw: Float[Array, "*year member"] | None

    def _happens(self, probability: Value) -> Value:
        if self.draw is None:
            return probability
        return jnp.where(jnp.broadcast_to(self.draw, probability.shape) < probability, 1.0, 0.0)

    def burns(self) -> ByMember:
        return self._happens(self.chance)

    def kills(self, lethal: Float[Array, "2 guild"]) -> ByGuild:
        """The share killed, given the probability that a fire is lethal under S1 and under S2."""
        mild, harsh = lethal[:, :, None]
        return self._happens(self.chance[None] * (mild + (harsh - mild) * self.severe[None]))
