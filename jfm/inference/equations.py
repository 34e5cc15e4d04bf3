"""The posterior of one equation. They share no parameter, so each is drawn on its own.

Coefficients come straight from their Laplace approximation. NUTS samples the variance components.
"""

from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float

from jfm.errors import warn
from jfm.forest.custom_rates import CustomRate
from jfm.inference.estimation import Estimate
from jfm.inference.priors import VARIANCE_PRIORS
from jfm.inference.sampling.nuts import Posterior, Sampler, Target, approximate_posterior, sample
from jfm.inference.variance_components import VarianceLikelihood

Vectors = Float[np.ndarray, "chain draw n"]

# Seven steps cross a whitened normal posterior. More would cost double, and only swing each draw to the
# mirror image of the last, which explores the tails badly.
_DEPTH = 3
# How far a draw's total may usually be from its linearisation, and the draws' mean total from the mode's.
_NONLINEAR, _OFF = 0.03, 0.1
_CHECKED_DRAWS = 48


def variance_model(
    equation: str, likelihood: VarianceLikelihood | None, mean: Float[Array, " n"], root: Float[Array, "n n"]
) -> None:
    vector = mean + root @ numpyro.sample("standard", dist.Normal().expand(mean.shape).to_event(1))
    components = {
        name: numpyro.deterministic(name, prior.link.forward(vector[at]))
        for at, (name, prior) in enumerate(VARIANCE_PRIORS[equation].items())
    }
    if likelihood is not None:
        numpyro.factor("variation", likelihood(components))


def variance_components(
    estimate: Estimate, elsewhere: pd.DataFrame | None, sampler: Sampler, approximate: bool, progress: bool
) -> Posterior | None:
    equation, prior = estimate.index.equation, estimate.variance_prior
    if not VARIANCE_PRIORS[equation]:
        return None
    data = (equation, estimate.variation(elsewhere), prior.mean, np.linalg.cholesky(prior.covariance))
    if approximate:
        with jax.enable_x64(True):
            return approximate_posterior(Target.of(variance_model, *data), sampler)
    label = f"Fitting the variance of {equation}"
    options = {"adapt_mass": False, "max_depth": _DEPTH, "thin": 4}
    return sample(variance_model, *data, sampler=sampler, label=label, progress=progress, **options)  # type: ignore[arg-type]


def laplace_draws(estimate: Estimate, sampler: Sampler) -> Vectors:
    """Their mean is the mode exactly."""
    scores = np.random.default_rng([sampler.seed, 1]).normal(
        size=(sampler.chains, sampler.draws, len(estimate.mode))
    )
    return estimate.mode + (scores - scores.mean((0, 1))) @ estimate.root.T


def named_draws(estimate: Estimate, vectors: Vectors) -> dict[str, np.ndarray]:
    """The coefficients by guild and term under the equation's name, and each of a user's parameters."""
    problem, name = estimate.problem, estimate.index.equation
    draws = {name: problem.full(vectors)} if problem.free.any() else {}
    if problem.custom is not None:
        draws |= {
            f"{name}.{x}": y for x, y in problem.custom.values(vectors[..., problem.linear_size :]).items()
        }
    return draws


def checked_rate(estimate: Estimate, vectors: Vectors, sampled: bool) -> CustomRate:
    """A user's rate at its estimate, linearised there if a normal posterior would not suit it otherwise."""
    problem, mode, name = estimate.problem, estimate.mode, estimate.index.equation
    assert problem.custom is not None
    cells, own = problem.cells, slice(problem.linear_size, None)
    rate = problem.custom.rate.at(problem.custom.values(mode[own]))
    if sampled:
        return rate
    value, slopes = problem.custom.with_slopes(mode[own], cells.predictors)
    vectors, whole = (
        vectors.reshape(-1, len(mode))[:_CHECKED_DRAWS] if len(mode) else mode[None],
        cells.weight @ problem.expected(mode)[0],
    )
    factors = value * np.exp(((vectors - mode)[:, own] @ slopes).clip(-3, 3))
    with np.errstate(all="ignore"):
        exact = np.array([cells.weight @ problem.expected(x)[0] for x in vectors]) / whole
    linear = [
        cells.expected(problem.linear(x), factor)[0] for x, factor in zip(vectors, factors, strict=True)
    ]
    totals = np.array(linear) @ cells.weight / whole
    if not np.sqrt(np.mean((exact - totals) ** 2)) < _NONLINEAR:
        warn(
            f"The {name} function is far from linear in its parameters, as a network is: normal draws of "
            f"them give {np.nanmean(exact):.2f} ± {np.nanstd(exact):.2f} times the fitted total. So its "
            f"logarithm is taken as linear in them about the mode, which gives {totals.mean():.2f} ± "
            f"{totals.std():.2f}."
        )
        rate, exact = replace(rate, linearised=True), totals
    if abs(exact.mean() - 1) > _OFF + 3 * exact.std() / np.sqrt(len(exact)):
        warn(
            f"Over its posterior draws the {name} function gives {exact.mean():.2f} times the fitted total, "
            "so forecasts will be off. Narrow its priors, or give it fewer parameters."
        )
    return rate
