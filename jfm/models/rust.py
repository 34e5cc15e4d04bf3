"""Adams's infection model (Lee and Hong 2000, equations 1 to 3).

    dU/dt = -α U,    dI/dt = λ U - ρ I,    α = μ + λ

U and I are uninfected and infected trees. The model is linear in them, so any unit of area serves.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Trees = Float[Array, "*batch 2"]
"""Uninfected, then infected."""


class Rates(NamedTuple):
    """Yearly hazards: `healthy_death` is μ, `infection` is λ and `infected_death` is ρ."""

    healthy_death: Float[Array, "*batch"]
    infection: Float[Array, "*batch"]
    infected_death: Float[Array, "*batch"]

    @staticmethod
    def from_paper(alpha: ArrayLike, beta: ArrayLike, rho: ArrayLike) -> "Rates":
        """λ = β (ρ - α), and μ = α - λ."""
        alpha, rho = jnp.asarray(alpha), jnp.asarray(rho)
        infection = (rho - alpha) * beta
        return Rates(alpha - infection, infection, rho)

    @property
    def alpha(self) -> Float[Array, "*batch"]:
        """The rate at which trees leave the uninfected class."""
        return self.healthy_death + self.infection

    @property
    def beta(self) -> Float[Array, "*batch"]:
        """The paper's β, which is singular at ρ = α. Nothing is computed from it."""
        return self.infection / (self.infected_death - self.alpha)


def vector_field(trees: Trees, rates: Rates) -> Trees:
    """dU/dt and dI/dt."""
    uninfected, infected = trees[..., 0], trees[..., 1]
    return jnp.stack(
        [-rates.alpha * uninfected, rates.infection * uninfected - rates.infected_death * infected], -1
    )


def _decay_gap(a: Float[Array, "*batch"], b: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """(exp(-a) - exp(-b)) / (b - a), smooth through a = b."""
    near = jnp.abs(b - a) < 0.5
    # There it is exp(-(a + b)/2) sinh(h)/h with h = (b - a)/2, and six terms of the series fill a float64.
    # Each branch gets harmless input where it is unused, or its gradient would be NaN.
    square = jnp.where(near, (b - a) / 2, 0.0) ** 2
    series = jnp.ones_like(square)
    for order in range(12, 0, -2):
        series = 1 + series * square / (order * (order + 1))
    far = (jnp.exp(-a) - jnp.exp(-b)) / jnp.where(near, 1.0, b - a)
    return jnp.where(near, jnp.exp(-(a + b) / 2) * series, far)


def transitions(rates: Rates, years: ArrayLike) -> tuple[Array, Array, Array]:
    """The chances that an uninfected tree stays so, that it lives infected, and that an infected one lives.

    exp(-α t),    λ (exp(-α t) - exp(-ρ t)) / (ρ - α),    exp(-ρ t)
    """
    leaving, dying = rates.alpha * years, rates.infected_death * years
    return jnp.exp(-leaving), rates.infection * years * _decay_gap(leaving, dying), jnp.exp(-dying)


def closed_form(trees: Trees, rates: Rates, years: ArrayLike) -> Trees:
    """The trees after t `years` at constant rates: equation 1, with β written out."""
    (healthy, caught, lives), uninfected = transitions(rates, years), trees[..., 0]
    return jnp.stack([uninfected * healthy, trees[..., 1] * lives + uninfected * caught], -1)


def fate_probabilities(rates: Rates, years: ArrayLike) -> Float[Array, "*batch 2 3"]:
    """For one tree, from (uninfected, infected) to (uninfected, infected, dead)."""
    alive = jnp.stack([closed_form(tree, rates, years) for tree in jnp.eye(2)], -2)
    return jnp.concatenate([alive, 1 - alive.sum(-1, keepdims=True)], -1)


def integrate(
    trees: Float[Array, " 2"], rates_at: Callable[[Float[Array, ""]], Rates], years: ArrayLike
) -> Float[Array, " 2"]:
    """The trees after `years`, for rates that vary smoothly with the time since the start.

    NaN if the solver fails, which takes rates of thousands a year.
    """
    import diffrax  # slow to import, and constant rates do not need it

    tolerance = float(jnp.finfo(trees.dtype).eps) ** 0.7
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda time, trees, _: vector_field(trees, rates_at(jnp.asarray(time)))),
        diffrax.Tsit5(),
        t0=0.0,
        t1=jnp.asarray(years),
        dt0=jnp.asarray(years),
        y0=trees,
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        max_steps=1024,
        throw=False,
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)


class Span(NamedTuple):
    """A time step, over which the conditions go in a straight line from `first` to `last`.

    With no `last` they are constant.
    """

    years: Float[Array, "*step"]
    first: Float[Array, "*step condition"]
    last: Float[Array, "*step condition"] | None = None


class InfectionModel(eqx.Module):
    """Each of the three rates is (slope × pressure + intercept) × exp(effects · covariates).

    Conditions are the factors of the pressure, then the covariates. The factors are S and HDT/1000 in
    model 2, and S and HBA/100 in model 3 (feet, acres and square feet). Model 1 has none, so its pressure
    is 1. The paper has neither intercept nor covariates.
    """

    slope: Float[Array, "*draw 3"]
    intercept: Float[Array, "*draw 3"]
    effects: Float[Array, "*draw 3 covariate"]

    def rates(self, conditions: Float[Array, "*batch condition"]) -> Rates:
        factors = conditions.shape[-1] - self.effects.shape[-1]
        pressure = jnp.prod(conditions[..., :factors], -1)
        relative = jnp.exp(conditions[..., factors:] @ self.effects.T)
        return Rates(*((self.slope[i] * pressure + self.intercept[i]) * relative[..., i] for i in range(3)))

    def step(self, trees: Trees, span: Span) -> Trees:
        if span.last is None:
            return closed_form(trees, self.rates(span.first), span.years)
        change = (span.last - span.first) / span.years
        return integrate(trees, lambda time: self.rates(span.first + time * change), span.years)


PUBLISHED = {2: (0.00039535, 0.512333, 0.00153205), 3: (0.00213856, 0.431309, 0.00767813)}
"""α, β and ρ of equations 2 and 3, as printed. Both sets have λ > α, and so a negative μ."""
