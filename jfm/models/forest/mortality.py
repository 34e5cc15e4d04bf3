"""Probit mortality (Ma 2016, S5), scaled by a plot's random effect."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfm.models.arrays import Array
from jfm.models.forest.growth import quick_exp
from jfm.models.fusion import materialize

Value = Float[Array, "..."]

# Abramowitz and Stegun 26.2.19, highest power first. It is good to 1.5e-7, in fewer steps than erf.
_TAIL = (0.0000053830, 0.0000488906, 0.0000380036, 0.0032776263, 0.0211410061, 0.0498673470, 1.0)


@jax.custom_jvp
def normal_cdf(x: Value) -> Value:
    """Φ, about as exact as the precision allows. That serves a rate, though it loses the far tail."""
    if x.dtype != jnp.float32:
        return 0.5 + 0.5 * jax.lax.erf(x * math.sqrt(0.5))
    series = jnp.full_like(x, _TAIL[0])
    for term in _TAIL[1:]:
        series = series * jnp.abs(x) + term
    tail = 0.5 / series**16
    return jnp.where(x < 0, tail, 1 - tail)


normal_cdf.defjvps(lambda change, _, x: change * normal_density(x))


def normal_density(x: Value) -> Value:
    return quick_exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def hazard(linear: Value) -> Value:
    """h = -ln(1 - Φ(η)), a year. A tree survives t years at a hazard multiplier u with exp(-u h t).

    The likelihood takes its logarithm, so this form keeps the tail.
    """
    return -jnp.log1p(-0.5 * jax.lax.erfc(-jnp.clip(linear, -20, 5) * math.sqrt(0.5)))


@jax.custom_jvp
def death_probability(linear: Value, exposure: Value) -> Value:
    """m = 1 - (1 - Φ(η))^u, with u the hazard multiplier times the years.

    Its Padé form spares a logarithm and an exponential in every cell. That is exact at u = 1, and
    within 1% of m while m is under 0.3.
    """
    return _scaled(materialize(normal_cdf(linear)), exposure)[0]


def _scaled(usual: Value, exposure: Value) -> tuple[Value, Value]:
    """m from Φ, and (dm/dΦ) / u."""
    share = exposure * usual
    whole = 1 + (share - usual) / 2
    return jnp.where(share < whole, share, whole) / whole, jnp.where(share < whole, 1 / (whole * whole), 0)


@death_probability.defjvp
def _death_slopes(values: tuple[Value, Value], changes: tuple[Value, Value]) -> tuple[Value, Value]:
    """Written out, since the chain rule would take five passes over the cells."""
    (linear, exposure), (by_linear, by_exposure) = values, changes
    usual = materialize(normal_cdf(linear))
    deaths, slope = _scaled(usual, exposure)
    change = exposure * normal_density(linear) * by_linear + usual * (1 - usual / 2) * by_exposure
    return deaths, slope * change
