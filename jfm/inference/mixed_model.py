"""NUTS on the likelihood of the trees, with a random effect for each plot and each of its intervals.

Large plots pin their effects down and small ones hardly inform them, so neither the centred nor the
non-centred form would suit both. Each effect is instead written as its approximate conditional mean, given
all other parameters, plus its conditional SD times a score. The scores are then nearly standard normal, and
independent of the rest. That changes the coordinates alone: the posterior is exact.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jaxtyping import Float, Integer

from jfm.errors import warn
from jfm.forest.observations.intervals import Remeasurements
from jfm.forest.observations.trees import Snapshot, fair_trees, tree_records
from jfm.inference.custom_priors import CustomPriors
from jfm.inference.estimation import Estimate
from jfm.inference.priors import VARIANCE_PRIORS
from jfm.inference.sampling.mode import Normal
from jfm.inference.sampling.nuts import Posterior, Sampler, Target, approximate_posterior, sample
from jfm.models.arrays import Array
from jfm.models.forest.likelihood import TreeRecords
from jfm.models.forest.random_effects import PERIOD_YEARS
from jfm.models.forest.rates import Linear

ByInterval = Float[Array, " interval"]

# The SDs of a plot's effect and of a period's, and the residual SD, by their names in a model.
SDS = {
    "growth": ("growth_plot_sd", "growth_spell_sd", "growth_residual_sd"),
    "mortality": ("mortality_plot_sd",),
}
# A forecast's periods of mortality have a long tail. Here they are lognormal, with this median and log SD.
_PERIOD_OF_DEATHS = (0.55, 0.3)
_DEPTH = 7
# 1 GB of pointwise log-likelihoods.
_MOST_POINTWISE = 250_000_000


class MixedModel(eqx.Module):
    """One equation. Its vector has the free coefficients, a user's parameters, and the logarithms of the SDs.

    linear: the built-in rate, with zeros for coefficients. free: the places of those that are fitted.
    mode, root: a first guess at the posterior. mean, precision: the normal priors, with zeros for a user's.
    plot, periods: each interval's plot, and its length in periods.
    guess, information: what an interval's trees alone say of its effect, at a first total rate of `expected`.
    """

    trees: TreeRecords
    linear: Linear | None
    free: Integer[Array, "2 coefficient"]
    custom: CustomPriors | None
    mode: Float[Array, " n"]
    root: Float[Array, "n n"]
    mean: Float[Array, " n"]
    precision: Float[Array, "n n"]
    plot: Integer[Array, " interval"]
    periods: ByInterval
    guess: ByInterval | None = None
    information: ByInterval | None = None
    expected: ByInterval | None = None

    @property
    def _own(self) -> slice:
        return slice(self.free.shape[1], -3 if self.trees.equation == "growth" else -2)

    def rates(self, vector: Float[Array, " n"]) -> Float[Array, " tree"]:
        rates = 1.0 if self.custom is None else self.trees.rates(self.custom.function(vector[self._own]))
        if self.linear is None:
            return jnp.asarray(rates)
        coefficients = self.linear.coefficients.at[tuple(self.free)].set(vector[: self._own.start])
        return rates * self.trees.rates(replace(self.linear, coefficients=coefficients))

    def sds(self, vector: Float[Array, " n"]) -> tuple[Array, ByInterval, Array]:
        """Of a plot's effect, of each interval's own, and of growth's residuals."""
        sds = jnp.exp(vector[self._own.stop :])
        return sds[0], sds[1] / jnp.sqrt(self.periods), sds[-1]

    def by_interval(self, values: Float[Array, " tree"]) -> ByInterval:
        return jax.ops.segment_sum(values, self.trees.interval, len(self.plot))

    def pointwise(
        self, vector: Array, effects: ByInterval, rates: Array | None = None
    ) -> Float[Array, " tree"]:
        rates = self.rates(vector) if rates is None else rates
        return self.trees.log_density(rates * jnp.exp(effects)[self.trees.interval], self.sds(vector)[2])


@eqx.filter_jit
def _with_guesses(model: MixedModel) -> MixedModel:
    """Newton's steps to each interval's most likely effect, and the curvature there."""
    rates, (plot_sd, period_sd, _) = model.rates(model.mode), model.sds(model.mode)
    precision = 1 / (plot_sd**2 + period_sd**2)

    def slopes(effects: ByInterval) -> tuple[ByInterval, ByInterval]:
        gradient = jax.grad(lambda x: model.pointwise(model.mode, x, rates).sum())
        slope, curvature = jax.jvp(gradient, (effects,), (jnp.ones_like(effects),))
        return slope, jnp.maximum(-curvature, 1e-3)

    def newton(_: int, effects: ByInterval) -> ByInterval:
        slope, information = slopes(effects)
        return effects + jnp.clip((slope - precision * effects - 0.5) / (information + precision), -0.3, 0.3)

    effects = jax.lax.fori_loop(0, 30, newton, jnp.zeros_like(model.periods))
    slope, information = slopes(effects)
    expected = model.by_interval(rates) + 1e-12
    return replace(model, guess=effects + slope / information, information=information, expected=expected)


def mixed_model(model: MixedModel) -> None:
    def unconstrained(name: str, size: int) -> Array:
        return numpyro.sample(name, dist.Normal().expand([size]).to_event(1).mask(False))

    assert model.guess is not None and model.information is not None and model.expected is not None
    plots, information = len(model.trees.plots), model.information
    vector = numpyro.deterministic(
        "vector", model.mode + model.root @ unconstrained("standard", len(model.mode))
    )
    prior = -(vector - model.mean) @ model.precision @ (vector - model.mean) / 2
    numpyro.factor(
        "prior", prior + (0 if model.custom is None else model.custom.log_prior(vector[model._own]))
    )

    rates, (plot_sd, period_sd, _) = model.rates(vector), model.sds(vector)
    # Each effect is lognormal with mean one.
    centre = -(plot_sd**2 + period_sd**2) / 2
    guess = model.guess - jnp.log((model.by_interval(rates) + 1e-12) / model.expected) - centre
    weight = 1 / (period_sd**2 + 1 / information)
    of_plot = 1 / plot_sd**2 + jax.ops.segment_sum(weight, model.plot, plots)
    of_period = 1 / period_sd**2 + information
    scores = unconstrained("scores", plots + len(guess))
    plot = jax.ops.segment_sum(weight * guess, model.plot, plots) / of_plot + scores[:plots] / jnp.sqrt(
        of_plot
    )
    period = information * (guess - plot[model.plot]) / of_period + scores[plots:] / jnp.sqrt(of_period)
    for name, effect, sd, precision in (
        ("plot", plot, plot_sd, of_plot),
        ("period", period, period_sd, of_period),
    ):
        numpyro.factor(name, (dist.Normal(0, sd).log_prob(effect) - jnp.log(precision) / 2).sum())
    effects = numpyro.deterministic("effects", centre + plot[model.plot] + period)
    numpyro.factor("trees", model.pointwise(vector, effects, rates).sum())


def _sd_prior(estimate: Estimate) -> Normal:
    equation, prior = estimate.index.equation, estimate.variance_prior
    places = [list(VARIANCE_PRIORS[equation]).index(name) for name in SDS[equation]]
    mean, sd = prior.mean[places], np.sqrt(np.diag(prior.covariance))[places]
    if equation == "mortality":
        mean, sd = np.append(mean, np.log(_PERIOD_OF_DEATHS[0])), np.append(sd, _PERIOD_OF_DEATHS[1])
    return Normal(mean, np.diag(sd**2))


def _model_of(estimate: Estimate, data: Remeasurements, middle: Snapshot) -> MixedModel:
    problem, spec, equation = estimate.problem, data.spec, estimate.index.equation
    terms = spec.terms(equation) * bool(problem.linear_size)
    names = {name for term in terms for name in term} | {*middle.point.predictors(equation)}
    trees, sds = tree_records(data, middle, equation, sorted(names)), _sd_prior(estimate)
    first = np.unique(trees.interval, return_index=True)[1]
    prior = estimate.coefficient_prior.beside(sds)
    precision, own = np.linalg.inv(prior.covariance), slice(problem.linear_size, len(estimate.mode))
    precision[own], precision[:, own] = 0, 0
    linear = (
        Linear(terms, np.zeros(problem.free.T.shape), spec.link(equation), spec.scales) if terms else None
    )
    guess = Normal(estimate.mode, estimate.root).beside(Normal(sds.mean, 0.1 * np.eye(len(sds.mean))))
    periods = np.maximum(trees.years[first] / PERIOD_YEARS, 1)
    free = np.argwhere(problem.free).T[::-1]
    arrays = (trees, linear, free, problem.custom, *guess, prior.mean, precision, trees.plot[first], periods)
    return _with_guesses(MixedModel(*arrays))  # type: ignore[arg-type]


class TreeFit(NamedTuple):
    """vectors: draws of the equation's coefficients. sds: those of its SDs that a forecast can use.
    pointwise: each tree's log-likelihood, in every `thinned`-th draw.
    """

    posterior: Posterior
    vectors: Float[np.ndarray, "chain draw n"]
    sds: dict[str, np.ndarray]
    pointwise: Float[np.ndarray, "chain draw tree"]


def _thinning(data: Remeasurements, sampler: Sampler) -> int:
    return -(-len(data.old) * sampler.chains * sampler.draws // _MOST_POINTWISE)


def fit_trees(
    estimate: Estimate,
    data: Remeasurements,
    middle: Snapshot,
    sampler: Sampler,
    approximate: bool,
    progress: bool,
) -> TreeFit:
    equation = estimate.index.equation
    with jax.enable_x64(True):
        model = _model_of(estimate, data, middle)
        if approximate:
            found = approximate_posterior(Target.of(mixed_model, model, standardised="scores"), sampler)
        else:
            options = {
                "adapt_mass": False,
                "max_depth": _DEPTH,
                "standardised": "scores",
                "progress": progress,
            }
            found = sample(mixed_model, model, sampler=sampler, label=f"Fitting {equation}", **options)  # type: ignore[arg-type]
        vectors, effects = found.draws["vector"], found.draws["effects"]
        each = eqx.filter_jit(
            lambda model, *x: jax.lax.map(lambda x: model.pointwise(*x).astype(np.float32), x)
        )
        step = _thinning(data, sampler)
        pointwise = np.stack(
            [each(model, x[::step], y[::step]) for x, y in zip(vectors, effects, strict=True)]
        )
    size = len(estimate.mode)
    sds = {
        name: np.exp(vectors[..., size + at]) for at, name in enumerate(SDS[equation]) if equation == "growth"
    }
    return TreeFit(found, vectors[..., :size], sds, pointwise)


def pointwise_dataset(fits: dict[str, TreeFit], data: Remeasurements, sampler: Sampler) -> xr.Dataset:
    """ArviZ's group log_likelihood. A tree's entry is for whether it lived, and how much it then grew."""
    if (step := _thinning(data, sampler)) > 1:
        warn(f"There are so many trees that their log-likelihoods are kept for one draw in {step}.")
    draws, tally = np.arange(0, sampler.draws, step), data.tally
    used = np.flatnonzero(np.any([fair_trees(data, name) for name in fits], 0))
    # In an order that no specification changes, so that models can be compared tree by tree.
    used = used[np.lexsort((tally.species[used].astype(str), tally.dbh[used], tally.stand[used]))]
    place = np.zeros(len(tally.dbh), int)
    place[used] = np.arange(len(used))
    values = np.zeros((sampler.chains, len(draws), len(used)), np.float32)
    for name, fit in fits.items():
        values[..., place[fair_trees(data, name)]] += fit.pointwise
    plots = data.intervals["plot"].to_numpy(object)[tally.stand[used]]
    coords = {"chain": np.arange(sampler.chains), "draw": draws, "tree": np.arange(len(used))}
    return xr.Dataset({"trees": (("chain", "draw", "tree"), values)}, coords | {"plot": ("tree", plots)})
