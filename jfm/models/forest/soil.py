"""Yasso07 (Tuomi et al. 2011): dx/dt = ξ M(d) x + b.

x holds the acid-, water- and ethanol-soluble, the non-soluble and the humus pools of litter of diameter
d, b is the yearly litter fall, and ξ is the effect of climate.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jfm.models.arrays import Array
from jfm.models.forest.stand import ByMember
from jfm.models.fusion import materialize

Pools = Float[Array, "litter 5 member"]
Value = Float[Array, "..."]


class Yasso(eqx.Module):
    """rates: α of the five pools, a year. flows[i][j]: the share leaving pool j that enters pool i, among
    the first four. to_humus: p_H. warmth: β₁, β₂. moisture: γ. size: φ₁, φ₂, r.
    """

    rates: tuple[float, ...] = eqx.field(static=True)
    flows: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    to_humus: float = eqx.field(static=True)
    warmth: tuple[float, float] = eqx.field(static=True)
    moisture: float = eqx.field(static=True)
    size: tuple[float, float, float] = eqx.field(static=True)

    def climate_effect(self, temperature: Value, amplitude: ArrayLike, precipitation: Value) -> Value:
        """ξ, from the mean (°C), half the gap between the warmest and coldest month, and mm a year."""
        half = math.sqrt(0.5)
        seasons = [temperature + 4 / math.pi * amplitude * step for step in (half - 1, -half, 1 - half, half)]
        heat = sum(jnp.exp(self.warmth[0] * season + self.warmth[1] * season**2) for season in seasons)
        return -jnp.expm1(self.moisture * precipitation / 1000) * heat / 4

    def matrix(self, diameter: float, cap: bool = True) -> list[list[float]]:
        """M(d). With `cap`, as in the reference Fortran, twigs decay no faster than leaves."""
        linear, square, power = self.size
        slowing = (1 + linear * diameter + square * diameter**2) ** power
        slowing = min(slowing, 1.0) if cap else slowing
        rates = [rate * slowing for rate in self.rates[:4]] + [self.rates[4]]
        flows = [[*row, 0.0] for row in self.flows] + [[self.to_humus] * 4 + [0.0]]
        return [[(flows[i][j] - (i == j)) * rates[j] for j in range(5)] for i in range(5)]


def _times(matrices: Float[Array, "litter 5 5"], pools: Pools) -> Pools:
    """A matrix product, written out: a call for each kind of litter would cost more than its sums."""
    return materialize((matrices[..., None] * materialize(pools)[:, None]).sum(2))


def _mean_exp(x: Value) -> Value:
    """(exp(x) - 1) / x for negative x. XLA's expm1 takes a tanh as well, which single precision can spare."""
    if x.dtype != jnp.float32:
        return jnp.expm1(x) / x
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720))))
    return jnp.where(x > -0.25, series, (jnp.exp(x) - 1) / x)


class Decay(eqx.Module):
    """The yearly step for each kind of litter, from M = V diag(λ) V⁻¹.

    Climate only scales M, so V is found once and a year costs five exponentials, not a matrix's.
    `chemistry` is V⁻¹ times the pools that one unit of fresh litter enters.
    """

    rates: Float[Array, "litter 5"]
    modes: Float[Array, "litter 5 5"]
    inverse: Float[Array, "litter 5 5"]
    chemistry: Float[Array, "litter 5"]

    def _exponent(self, climate_effect: ByMember) -> Pools:
        return self.rates[:, :, None] * jnp.maximum(climate_effect, 1e-6)[None, None]

    def change(self, pools: Pools, fall: Float[Array, "litter member"], climate_effect: ByMember) -> Pools:
        """What one year adds to the pools."""
        exponent = self._exponent(climate_effect)
        fresh = self.chemistry[:, :, None] * fall[:, None]
        return _times(self.modes, _mean_exp(exponent) * (exponent * _times(self.inverse, pools) + fresh))

    def steady_state(self, fall: Float[Array, "litter member"], climate_effect: ByMember) -> Pools:
        return -_times(
            self.modes, self.chemistry[:, :, None] * fall[:, None] / self._exponent(climate_effect)
        )
