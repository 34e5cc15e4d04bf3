"""The Bayesian fits: three non-negative rates, from plot counts or from tagged trees."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jfm.inference.sampling.nuts import Posterior, Sampler, sample
from jfm.models.rust import InfectionModel, Span, fate_probabilities
from jfm.rust.model import Form
from jfm.rust.reading.conditions import Intervals

_KEPT = ("slope", "intercept", "effects", "error_sd", "error_correlation")


def _prior(pressure: Float[Array, ""], intercept: bool, covariates: int) -> InfectionModel:
    """Priors on the yearly rates at the mean `pressure`, nearly flat over all that a forest shows.

    The data fix α far better than its two parts, so α and the share of it that is infection are sampled.
    """
    leaving = numpyro.sample("leaving", dist.HalfNormal(1.0))
    share = numpyro.sample("infection_share", dist.Uniform(0.0, 1.0))
    dying = numpyro.sample("dying", dist.HalfNormal(1.0))
    rates = jnp.stack([leaving * (1 - share), leaving * share, dying])
    background, effects = jnp.zeros(3), jnp.zeros((3, 0))
    if intercept:
        background = jnp.asarray(numpyro.sample("background", dist.Uniform(0.0, 1.0).expand((3,))))
    if covariates:
        effects = jnp.asarray(numpyro.sample("effects", dist.Normal(0.0, 1.0).expand((3, covariates))))
    model = InfectionModel(rates * (1 - background) / pressure, rates * background, effects)
    numpyro.deterministic("slope", model.slope)
    numpyro.deterministic("intercept", model.intercept)
    return model


def _plots(start: Float[Array, "n 2"], end: Float[Array, "n 2"], span: Span, terms: tuple) -> None:
    """end ~ Normal(closed form, Σ), with one Σ for all plots, as in SUR."""
    expected = _prior(*terms).step(start, span)
    sd = numpyro.sample("error_sd", dist.HalfNormal(start.sum(1).mean()).expand((2,)))
    correlation = numpyro.sample("error_correlation", dist.Uniform(-1.0, 1.0))
    # Uninfected, then infected given uninfected: a bivariate normal with no matrix to factor.
    first, second = ((end - expected) / sd).T
    given = dist.Normal(correlation * first, jnp.sqrt(1 - correlation**2))
    density = dist.Normal().log_prob(first) + given.log_prob(second) - jnp.log(sd).sum()
    numpyro.factor("counts", density.sum())


def _trees(fates: Float[Array, "n 2 3"], span: Span, terms: tuple) -> None:
    """The likelihood of tagged trees.

    Each tree's fate is a draw from the closed form. It may be infected and die between two visits.
    """
    chances = fate_probabilities(_prior(*terms).rates(span.first), span.years)
    # The chance of death is a difference, which rounding can take below zero.
    numpyro.factor("fates", (fates * jnp.log(jnp.maximum(chances, 1e-30))).sum())


def _merge(fates: np.ndarray, span: Span) -> tuple[np.ndarray, Span]:
    """Add up the rows that differ only in their plot."""
    keys: Any
    keys, row = np.unique(np.column_stack([span.years, span.first]), axis=0, return_inverse=True)
    merged = np.zeros((len(keys), 2, 3))
    np.add.at(merged, row.ravel(), fates)
    return merged, Span(keys[:, 0], keys[:, 1:])


def draw(
    data: Intervals, form: Form, span: Span, pressure: float, sampler: Sampler, progress: bool
) -> Posterior:
    """The posterior of `InfectionModel`'s fields, and of the errors of plot counts."""
    terms = (np.asarray(pressure), form.intercept, len(form.covariates))
    start = {"leaving": np.log(0.03), "dying": np.log(0.05)}
    if data.fates is None:
        start["error_sd"] = np.full(2, np.log(0.1 * data.start.sum(1).mean()))
        arguments: tuple = (_plots, data.start, data.end, span, terms)
    else:
        arguments = (_trees, *_merge(data.fates, span), terms)
    posterior = sample(*arguments, sampler=sampler, start=start, progress=progress)
    draws = {"effects": np.zeros((*posterior.diverging.shape, 3, 0))} | posterior.draws
    return replace(posterior, draws={name: draws[name] for name in _KEPT if name in draws})
