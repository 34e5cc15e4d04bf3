"""The projection that is timed, and the three ways in which jfm is run on it."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import _baselines as baselines
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jfm
from jfm.models.forest.climate import Normals
from jfm.models.forest.dynamics import Drivers, Dynamics
from jfm.models.forest.fire import FireYear
from jfm.models.forest.growth import per_gap
from jfm.models.forest.rates import RATES
from jfm.models.forest.stand import area_by_row, size_predictors
from jfm.models.forest.terms import scaled
from jfm.models.fusion import compiler_options
from jfm.projection.engine import ensemble
from jfm.projection.engine.devices import block_size, blocks_a_call, threads
from jfm.projection.experiment import Settings, prepare
from jfm.projection.members import build
from jfm.projection.rollout import rollout
from jfm.projection.simulate import simulate


def experiment(count):
    settings = Settings(climate="rcp85", fire="guyette", metrics="basal_area", members=count)
    return prepare(jfm.examples("new-england"), None, settings)


def rates_of(forest):
    return [getattr(forest.at_site(), name) for name in RATES]


def problem(count):
    """The experiment as plain arrays, with the random draws made and the site folded in."""
    run, zero = experiment(count), np.zeros(count, int)
    config, batch = run.config, run.batch(zero, zero, np.arange(count))

    def inputs(config, batch):
        forest, _, drivers = build(config, batch)
        site = [forest.normals.temperature, forest.normals.precipitation, *batch.draws.transfer]
        return rates_of(forest), drivers, [*site, forest.ceiling(batch.stands.trees)]

    rates, year, site = jax.jit(inputs)(config, batch)
    terms, coefficients = [], []
    for equation, rate in enumerate(rates):
        for term, values in zip(rate.terms, rate.coefficients, strict=True):
            factors = [x for x in term if x in baselines.STAND_FACTORS]
            places = [
                baselines.STAND_FACTORS.index(x) + 3 * equation * (x in baselines.OF_CLIMATE) for x in factors
            ]
            row = baselines.ROW_FACTORS.index(tuple(x for x in term if x not in factors))
            terms.append((equation, row, *[*places, 0, 0][:2]))
            coefficients.append(values)
    grid, scales = config.grid, {name: rest for name, *rest in config.scaling} | {"1": (0, 1)}
    size = scaled(size_predictors(grid.dbh), config.scaling)
    shared = [
        [scales[x] for x in baselines.STAND_FACTORS],
        [scales["rank"], scales["shade"]],
        [np.ones(len(grid.diameters)), *(size[x] for (x,) in baselines.ROW_FACTORS[1:5])],
    ]
    shared += [
        grid.dbh,
        grid.tree_areas,
        per_gap(grid),
        grid.in_overstorey,
        grid.growing_space,
        config.lethal[:, 0],
    ]
    years = np.stack(
        [
            year.temperature,
            year.precipitation,
            year.growth_multiplier,
            year.hazard_multiplier,
            year.fire.chance,
            year.fire.draw,
        ],
        1,
    )
    guilds = [batch.draws.recruitment_sd, batch.stands.site["wholly_absent"]]
    members = (batch.stands.trees, coefficients, guilds, site, years)
    return (
        baselines.Shared(np.array(terms), *(np.array(x, np.float32, order="C") for x in shared)),
        baselines.Members(*(np.array(x, np.float32, order="C") for x in members)),
    )


def same_inputs(shared, members):
    """jfm's step and time loop on the arrays that the rivals get, with its usual blocks and options."""
    run, zero = experiment(1), np.zeros(1, int)
    config, block = run.config, block_size(10**9)
    rates = jax.eval_shape(lambda *x: rates_of(build(*x)[0]), config, run.batch(zero, zero, zero))

    def one_block(trees, coefficients, guilds, site, years):
        (sd, absent), values = guilds, iter(jnp.unstack(coefficients))
        own = [replace(rate, coefficients=[next(values) for _ in rate.terms], sd=sd) for rate in rates]
        normals, lethal = Normals(site[0], site[1], site[2:7]), jnp.asarray(config.lethal)
        dynamics = Dynamics(*own, None, None, config.grid, {}, normals, lethal, None, None, absent)
        *weather, chance, draw = jnp.unstack(years, axis=1)
        fire = FireYear(chance, jnp.zeros_like(chance), draw)
        return rollout(
            lambda trees, year: (
                dynamics.transition(trees, dynamics.rates(trees, year, site[7]), year.fire).after
            ),
            trees,
            Drivers(config.years, jnp.ones_like(chance), *weather, fire),
            lambda trees: area_by_row(config.grid, trees).sum(0),
        )[1][:-1]

    compiled = jax.jit(
        lambda part: jax.lax.map(lambda x: one_block(*x), part), compiler_options=compiler_options()
    )
    blocks, step = members.in_blocks(block), blocks_a_call()
    parts = jax.device_put([[x[at : at + step] for x in blocks] for at in range(0, len(blocks.site), step)])

    def project():
        with ThreadPoolExecutor(threads()) as pool:
            return [x for part in pool.map(lambda x: np.asarray(compiled(x)), parts) for x in part]

    return project


def whole_ensemble(count):
    """What `jfm.project` runs, from the posterior and the scenario to the summaries."""
    prepared = experiment(count)
    return lambda: ensemble.run(prepared, keep_state=False).members[0, :, :-1]


def forward_and_gradient():
    """One block's run, and the same with the gradient with respect to every coefficient."""
    block = block_size(10**9)
    run, zero = experiment(block), np.zeros(block, int)
    config, batch = jax.device_put((run.config, run.batch(zero, zero, np.arange(block))))

    def result(coefficients, config, batch):
        batch = eqx.tree_at(lambda x: x.draws.coefficients, batch, coefficients)
        return simulate(*build(config, batch), "basal_area", rewrite=False)[1][-1].mean()

    compiled = [jax.jit(f, compiler_options=compiler_options()) for f in (result, jax.value_and_grad(result))]
    return [lambda f=f: jax.block_until_ready(f(batch.draws.coefficients, config, batch)) for f in compiled]
