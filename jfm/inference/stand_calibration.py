"""Shift a model's parameters until its projection meets observed stand tables: NUTS through the projection.

Plots that share their dates are pooled into one stand, so the cost does not grow with their number. The
error of a pooled table has three parts: the sample of trees, the period that all plots lived through, and
the model's own coarseness.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float

from jfm.forest.model import Model
from jfm.forest.observations.intervals import Remeasurements
from jfm.forest.smallest import measured_from
from jfm.forest.spec import Spec
from jfm.forest.stands import stand_tables
from jfm.inference.sampling.nuts import Posterior, Sampler, Target, approximate_posterior, sample
from jfm.inference.validation.cases import Cases, cases_of
from jfm.inference.validation.prediction import experiment_of
from jfm.io.inventory.read import Inventory
from jfm.models.forest.stand import tree_area
from jfm.models.fusion import compiler_options
from jfm.projection.engine.batches import take
from jfm.projection.engine.blocks import in_blocks
from jfm.projection.members import Config, MemberInputs, build
from jfm.projection.settings import Settings
from jfm.projection.simulate import simulate

SIZES = {"under 12.7 cm": 0.0, "12.7 to 25 cm": 12.7, "25 to 40 cm": 25.0, "over 40 cm": 40.0}

_LANES = 8
# Every step of NUTS runs the projection, so chains are kept this short and their draws are used again.
_MOST_WARMUP, _MOST_DRAWS = 50, 600
# With fewer plots their scatter is too rough a guide, and each visit is taken as a fresh sample of trees.
_FEWEST_PLOTS = 6
# The SD of a period that a whole site shares: in the logarithm of growth, and in the probit of mortality.
_PERIOD_SD = {"growth": 0.15, "mortality": 0.25}


class Shift(NamedTuple):
    """One unknown, with a normal prior about zero.

    by: for an equation, what a unit adds to its coefficients; for a parameter of regrowth, to its logarithm.
    """

    sd: float
    by: dict[str, Float[np.ndarray, "..."]]


def on_term(spec: Spec, equation: str, term: tuple[str, ...], guilds: Any = True) -> dict[str, np.ndarray]:
    """A unit on one term of `guilds`, or nothing if the model lacks the term. For growth it is relative."""
    if equation not in spec.equations or term not in spec.terms(equation):
        return {}
    mask = spec.applies(equation) * (np.array([each == term for each in spec.terms(equation)]))
    unit = 0.3 if (equation, spec.growth_link) == ("growth", "linear") else 1.0
    return {equation: unit * mask * np.reshape(guilds, (-1, 1))}


def summaries(spec: Spec) -> Float[np.ndarray, "total row guild"]:
    """What is compared: basal area in all, by size and by group, and stems in thousands."""
    dbh, guilds = np.array(spec.grid.diameters), len(spec.guilds)
    size = np.searchsorted(list(SIZES.values()), dbh + 1e-6) - 1
    by_size = (np.eye(len(SIZES))[size].T * tree_area(dbh))[:, :, None] * np.ones(guilds)
    by_group = np.eye(len(spec.groups))[spec.guild_groups].T[:, None] * tree_area(dbh)[:, None]
    return np.concatenate(
        [by_size.sum(0, keepdims=True), by_size, by_group, np.full((1, len(dbh), guilds), 1e-3)]
    )


def _projected(
    values: Array, moves: dict[str, Array], weights: Array, config: Config, batch: MemberInputs
) -> Array:
    """The summaries of each lane's last table, given the shifts' `values` by shift and lane."""
    draws, change = batch.draws, {name: jnp.tensordot(move, values, (0, 0)) for name, move in moves.items()}
    coefficients = {
        name: x + change[name].swapaxes(0, 1) if name in change else x
        for name, x in draws.coefficients.items()
    }
    scaled = {
        name: getattr(draws.regrowth, name) * jnp.exp(x)
        for name, x in change.items()
        if name not in coefficients
    }
    regrowth = draws.regrowth and replace(draws.regrowth, **scaled)
    batch = replace(batch, draws=replace(draws, coefficients=coefficients, regrowth=regrowth))
    return jnp.tensordot(
        weights, simulate(*build(config, batch), rewrite=False)[0].trees * batch.stands.measured[:, None], 2
    ).T


def totals_model(sd: Array, target: Array, whiteners: Array, *fixed: Any) -> None:
    values = numpyro.deterministic(
        "shifts", sd * numpyro.sample("standard", dist.Normal().expand(sd.shape).to_event(1))
    )
    errors = _projected(jnp.tile(values[:, None], (1, len(target))), *fixed) - target
    numpyro.factor("tables", -(jnp.einsum("lij,lj->li", whiteners, errors) ** 2).sum() / 2)


def _lanes(rows: pd.DataFrame) -> np.ndarray:
    """Each case's pooled stand. Neighbouring dates merge until there are few enough."""
    step = 1.0
    while True:
        keys = (rows[["year_start", "year_end", "limit"]] / step).round()
        lane = keys.groupby(list(keys)).ngroup().to_numpy()
        if lane.max() < _LANES:
            return lane
        step *= 1.5


@dataclass(frozen=True, eq=False)
class Totals:
    """By case: lane, and the summaries at the start, as observed, and as predicted without any shift.
    By lane: the `slopes` of the summaries on the shifts, and the `errors` of the observed means.
    """

    cases: Cases
    lane: np.ndarray
    start: Float[np.ndarray, "case total"]
    observed: Float[np.ndarray, "case total"]
    predicted: Float[np.ndarray, "case total"]
    slopes: Float[np.ndarray, "lane total shift"]
    errors: Float[np.ndarray, "lane total total"]
    shifts: dict[str, Shift]
    posterior: Posterior
    fitted: Float[np.ndarray, "case total"]


def _mean_model(model: Model) -> Model:
    mean = model.posterior.mean(("chain", "draw")).expand_dims(chain=[0], draw=[0])
    return replace(model, posterior=mean)


def _sampling_error(residuals: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """Of a lane's mean: from the scatter of its plots, steadied by that of two `fresh` samples of trees."""
    count, usual = len(residuals), fresh.mean(0)
    if count < _FEWEST_PLOTS:
        return usual / count
    return ((count - 1) * np.cov(residuals.T) + 3 * usual) / (count + 2) / count


def _sampled(data: tuple[Any, ...], sampler: Sampler, progress: bool) -> Posterior:
    short = replace(sampler, warmup=min(sampler.warmup, _MOST_WARMUP), draws=min(sampler.draws, _MOST_DRAWS))
    options: Any = {"adapt_mass": False, "max_depth": 3, "projects": True, "progress": progress}
    found = sample(totals_model, *data, sampler=short, label="Fitting stand tables", **options)
    again = np.arange(sampler.draws) % short.draws
    return Posterior(
        {name: x[:, again] for name, x in found.draws.items()}, found.diverging[:, again], found.diagnostics
    )


def fit_totals(
    model: Model,
    inventory: Inventory,
    shifts: dict[str, Shift],
    sampler: Sampler,
    *,
    start: str = "previous",
    coarseness: tuple[float, float] = (0.01, 0.06),
    approximate: bool = False,
    progress: bool = False,
) -> Totals:
    """`coarseness` is the relative error allowed the model in a period: in basal area, and in the rest."""
    spec, limits = model.spec, measured_from(inventory, model.spec)
    followed = Remeasurements.of(inventory, spec, limits)
    cases = cases_of(inventory, followed, limits, 0, start)
    settings = Settings(model=_mean_model(model), metrics="basal_area", members=1, noise=False, history=False)
    experiment, weights = experiment_of(settings, inventory, followed, cases)[0], summaries(spec)
    kept, count = np.flatnonzero(cases.rows["scored"]), len(cases.rows)
    first, last = (stand_tables(spec, each, count)[..., kept] for each in (cases.first, cases.last))
    squares = sum(
        stand_tables(spec, x._replace(weight=x.weight**2), count) for x in (cases.first, cases.last)
    )
    fresh = np.einsum("arg,brg,rgc->cab", weights, weights, np.asarray(squares)[..., kept], optimize=True)
    lane = _lanes(cases.rows.iloc[kept])
    pooling = np.eye(lane.max() + 1)[lane] / np.bincount(lane)
    periods = np.maximum(cases.rows["years"].to_numpy()[kept] @ pooling / 5, 1)

    every = shifts | {name: Shift(sd, on_term(spec, name, ())) for name, sd in _PERIOD_SD.items()}
    shapes = {name: np.shape(x) for each in every.values() for name, x in each.by.items()}
    moves = {
        name: np.stack([each.by.get(name, np.zeros(x)) for each in every.values()])
        for name, x in shapes.items()
    }
    with jax.enable_x64(True):
        config, batch = jax.tree.map(
            lambda x: x.astype(float) if x.dtype.kind == "f" else x,
            (experiment.config, experiment.batch(0 * kept, kept, 0 * kept)),
        )
        pooled = jax.tree.map(lambda x: x @ pooling if x.dtype.kind == "f" else x[..., : len(periods)], batch)
        compiled = jax.jit(_projected, compiler_options=compiler_options())

        def run(values: np.ndarray, stands: MemberInputs) -> np.ndarray:

            def block(at: np.ndarray, _: int) -> Array:
                return compiled(values[:, at], moves, weights, config, take(stands, at)).T

            # In blocks of one width, so that plots and slopes share a compilation.
            return in_blocks(block, values.shape[1], 64).T

        predicted = run(np.zeros((len(every), len(kept))), batch)
        steps = np.repeat(np.eye(len(every) + 1)[1:] * 1e-4, len(periods), 1)
        moved = run(steps, take(pooled, np.tile(np.arange(len(periods)), len(every) + 1)))
        base, *others = moved.reshape(len(every) + 1, len(periods), -1)
        slopes = np.moveaxis((np.array(others) - base) / 1e-4, 0, -1)

        begun, observed = (np.tensordot(weights, each, 2).T for each in (first, last))
        shared = (
            slopes[..., len(shifts) :] * np.array(list(_PERIOD_SD.values())) / np.sqrt(periods)[:, None, None]
        )
        allowed = np.where(np.arange(len(weights)) == 0, *coarseness)
        rough = (allowed * (pooling.T @ observed) + 0.02) ** 2 * np.sqrt(periods)[:, None]
        errors = np.array(
            [
                _sampling_error((observed - predicted)[lane == at], fresh[lane == at])
                for at in range(len(periods))
            ]
        )
        errors += shared @ shared.swapaxes(1, 2) + rough[:, None] * np.eye(len(weights))
        # A pooled stand does not grow quite as its plots do on average, so only its change is used.
        target = base + pooling.T @ (observed - predicted)
        own = {name: x[: len(shifts)] for name, x in moves.items()}
        sd, whiteners = (
            np.array([each.sd for each in shifts.values()]),
            np.linalg.inv(np.linalg.cholesky(errors)),
        )
        data = (sd, target, whiteners, own, weights, config, pooled)
        if approximate:
            posterior = approximate_posterior(Target.of(totals_model, *data, projects=True), sampler)
        else:
            posterior = _sampled(data, sampler, progress)
        best = np.append(posterior.draws["shifts"].mean((0, 1)), np.zeros(len(_PERIOD_SD)))
        fitted = run(np.tile(best[:, None], (1, len(kept))), batch)
    cases = replace(cases, rows=cases.rows.iloc[kept].reset_index(drop=True))
    return Totals(
        cases, lane, begun, observed, predicted, slopes[..., : len(shifts)], errors, shifts, posterior, fitted
    )


def shifted(posterior: xr.Dataset, totals: Totals, names: list[str]) -> xr.Dataset:
    """`posterior`, which has the fit's chains and draws, with the shifts `names` made in it."""
    posterior = posterior.copy(deep=True)
    for name in names:
        values = totals.posterior.draws["shifts"][..., list(totals.shifts).index(name)]
        for variable, move in totals.shifts[name].by.items():
            change = np.multiply.outer(values, move).astype(np.float32)
            posterior[variable] = (
                posterior[variable] + change if np.ndim(move) else posterior[variable] * np.exp(change)
            )
    return posterior
