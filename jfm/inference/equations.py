"""The posterior of one equation. They share no parameter, so each is sampled on its own."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float

from jfm.inference.estimation import Estimate
from jfm.inference.gmm import LaplaceApproximation
from jfm.inference.priors import ParameterIndex
from jfm.inference.sampling.diagnostics import Diagnostics
from jfm.inference.sampling.nuts import Posterior, Sampler, Target, constrain, sample
from jfm.inference.variance_components import VarianceLikelihood

# Seven steps cross a whitened normal posterior. More would cost double, and only swing each draw to the
# mirror image of the last, which explores the tails badly.
_DEPTH = 3


def equation_model(
    index: ParameterIndex,
    likelihood: LaplaceApproximation,
    variation: VarianceLikelihood | None,
    mean: Float[Array, " n"],
    root: Float[Array, "n n"],
) -> None:
    standard = numpyro.sample("standard", dist.Normal().expand(mean.shape).to_event(1))
    vector = mean + root @ standard
    coefficients, components = index.unpack(vector)
    for name, value in {index.equation: coefficients, **components}.items():
        numpyro.deterministic(name, value)
    away = vector[: len(index.cells)] - likelihood.at
    numpyro.factor("rates", away @ (likelihood.score - likelihood.information @ away / 2))
    if variation is not None:
        numpyro.factor("variation", variation(components))


def approximate_posterior(
    target: Target, sampler: Sampler, start: dict[str, np.ndarray] | None = None
) -> Posterior:
    """Draws from the normal approximation at the mode. There is nothing to diagnose."""
    mode, root = target.approximate(start)
    shape = (sampler.chains, sampler.draws)
    scores = np.random.default_rng(sampler.seed).normal(size=(shape[0] * shape[1], mode.size))
    sites = constrain(target, mode + (scores - scores.mean(0)) @ root.T)
    draws = {name: np.asarray(values).reshape(*shape, *values.shape[1:]) for name, values in sites.items()}
    return Posterior(draws, np.zeros(shape, bool), Diagnostics(1.0, float(scores.shape[0]), 0))


def fit_equation(
    estimate: Estimate, elsewhere: pd.DataFrame | None, sampler: Sampler, approximate: bool, progress: bool
) -> Posterior:
    index, prior = estimate.index, estimate.prior
    root, mode = np.linalg.cholesky(prior.covariance), estimate.mode
    start = {"standard": np.linalg.solve(root, np.append(mode, prior.mean[len(mode) :]) - prior.mean)}
    data = (index, estimate.likelihood, estimate.variation(elsewhere), prior.mean, root)
    if approximate:
        with jax.enable_x64(True):
            return approximate_posterior(Target.of(equation_model, *data), sampler, start)
    return sample(
        equation_model,
        *data,
        sampler=sampler,
        start=start,
        adapt_mass=False,
        max_depth=_DEPTH,
        label=f"Fitting {index.equation}",
        progress=progress,
    )
