"""One batch of members through the forest model, as a pure, differentiable function."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer

from jfm.models.carbon import CarbonCycle
from jfm.models.climate import ClimatePath, region_predictors
from jfm.models.dynamics import Dynamics, Rates, Year
from jfm.models.fire import FireRegime, FireYear
from jfm.models.forest import CARBON_ACCOUNTS, TIMBER_ACCOUNTS, Forest, State
from jfm.models.harvest import Cuts
from jfm.models.money import Market
from jfm.models.noise import Key, Variation, fire_draws, member_key
from jfm.models.stand import ByGroup, ByMember, ByRow, Grid, Trees
from jfm.models.terms import Scaling, Term, scaled, substitute
from jfm.models.volume import FittedVolume, PrintedVolume
from jfm.projection.rollout import rollout


class Stands(eqx.Module):
    """measured: 1 in the rows that metrics count. estimated: the weight of the sapling equation in each row.
    site: predictors that never change. soil: the measured stock, or 0. span: the years to run.
    key: the root of the stand's random draws.
    """

    trees: Trees
    measured: ByRow
    estimated: ByRow
    site: dict[str, Float[Array, "*group member"]]
    soil: ByMember
    span: ByMember
    key: Key


class Draws(eqx.Module):
    terms: tuple[tuple[str, tuple[Term, ...]], ...] = eqx.field(static=True)
    coefficients: dict[str, Float[Array, "_ group member"]]
    recruitment_sd: ByGroup
    variation: Variation


class Scenarios(eqx.Module):
    climate: ClimatePath
    fire: FireRegime | None
    cut: Integer[Array, "year member"] | None


class Batch(eqx.Module):
    """What differs between members. Every array has them on its last axis.

    noise, fire: the member whose history of noise, and of fire, this one has.
    resumed: the state to go on from, in place of the inventory's.
    """

    stands: Stands
    draws: Draws
    scenarios: Scenarios
    noise: Integer[Array, " member"]
    fire: Integer[Array, " member"]
    resumed: State | None


class Setup(eqx.Module):
    """What all members share.

    years: the end of each year to run, counted from the start.
    noisy: whether plots and spells vary. sampled_fire: whether fires are drawn, or take their expected toll.
    """

    grid: Grid
    scaling: Scaling = eqx.field(static=True)
    noisy: bool = eqx.field(static=True)
    sampled_fire: bool = eqx.field(static=True)
    years: Integer[Array, " year"]
    lethal: Float[Array, "row 2 group"]
    volume: FittedVolume | PrintedVolume
    market: Market
    cuts: Cuts
    carbon: CarbonCycle | None


class Run(NamedTuple):
    """The first and the last state, and each metric in every year, the start included."""

    first: State
    last: State
    metrics: dict[str, Float[Array, "year ..."]]


def _forest(setup: Setup, batch: Batch) -> Forest:
    site = batch.stands.site
    # The climate is put in year by year; only the region that it marks stays.
    fixed = {name: value for name, value in site.items() if name not in ("temperature", "precipitation")}
    fixed |= region_predictors(site["temperature"])
    known = scaled({name: jnp.atleast_2d(value) for name, value in fixed.items()}, setup.scaling)
    equations = {
        name: substitute(dict(zip(terms, jnp.unstack(batch.draws.coefficients[name]), strict=True)), known)
        for name, terms in batch.draws.terms
    }
    dynamics = Dynamics(setup.grid, setup.scaling, equations, batch.draws.recruitment_sd, setup.lethal)
    measured, productivity = batch.stands.measured, site["site_productivity"]
    return Forest(dynamics, measured, productivity, setup.volume, setup.market, setup.cuts, setup.carbon)


def _usual_year(setup: Setup, batch: Batch) -> Year:
    """A year of the site's normal climate, and of the plot's lasting vigour and frailty."""
    site = batch.stands.site
    one = vigour = frailty = jnp.ones_like(site["temperature"])
    if setup.noisy:
        vigour, frailty = batch.draws.variation.lasting(member_key(batch.stands.key, batch.noise))
    return Year(setup.years[0], one, site["temperature"], site["precipitation"], vigour, frailty)


def drivers(setup: Setup, batch: Batch) -> Year:
    """Every year's climate, noise, fire and cut."""
    stands, scenarios, usual = batch.stands, batch.scenarios, _usual_year(setup, batch)
    temperature, precipitation = scenarios.climate.at(usual.temperature, usual.precipitation)
    passing = jnp.ones((2, *temperature.shape), temperature.dtype)
    if setup.noisy:
        passing = batch.draws.variation.passing(member_key(stands.key, batch.noise), setup.years - 1)
    fire = None
    if scenarios.fire is not None:
        chance = scenarios.fire.chance(temperature, precipitation, stands.site["elevation"])
        draws = fire_draws(member_key(stands.key, batch.fire), setup.years) if setup.sampled_fire else None
        fire = FireYear(chance, scenarios.fire.severe, draws)
    length = jnp.clip(stands.span[None] - (setup.years - 1).astype(temperature.dtype)[:, None], 0, 1)
    vigour, frailty = usual.vigour[None] * passing[0], usual.frailty[None] * passing[1]
    return Year(setup.years, length, temperature, precipitation, vigour, frailty, fire, scenarios.cut)


def _first_trees(setup: Setup, batch: Batch, forest: Forest) -> Trees:
    stands, usual = batch.stands, _usual_year(setup, batch)
    # Saplings are estimated at average vigour: a plot that grows well does not have fewer of them.
    average = replace(usual, vigour=usual.length)
    saplings = forest.dynamics.understorey(forest.dynamics.rates(stands.trees, average))
    if setup.noisy:
        key = member_key(stands.key, batch.noise)
        saplings *= batch.draws.variation.understorey(key, stands.trees.shape[1])[None]
    return stands.trees + stands.estimated[:, None] * (saplings - stands.trees)


def _first_state(setup: Setup, batch: Batch, forest: Forest, keep_felled: bool) -> State:
    before = batch.resumed or State(_first_trees(setup, batch, forest), {})
    trees, litter, names = before.trees, None, list(TIMBER_ACCOUNTS)
    if setup.carbon is not None:
        litter, names = before.litter, [*names, *CARBON_ACCOUNTS]
        if litter is None:
            usual = _usual_year(setup, batch)
            dying = trees * forest.dynamics.rates(trees, usual).mortality
            litter = setup.carbon.start(
                trees, dying, usual.temperature, usual.precipitation, batch.stands.soil
            )
    accounts = {name: before.accounts.get(name, jnp.zeros_like(batch.stands.soil)) for name in names}
    return State(trees, accounts, litter, jnp.zeros_like(trees) if keep_felled else None)


def simulate(setup: Setup, batch: Batch, metrics: tuple[str, ...], checkpoint: bool = False) -> Run:
    """Run every year, keeping the named entries of `Forest.measure`."""
    # A GPU would otherwise round the sums over trees to three digits.
    with jax.default_matmul_precision("highest"):
        forest = _forest(setup, batch)

        def observe(state: State) -> dict[str, Array]:
            measured = forest.measure(state)
            return {name: measured[name] for name in metrics}

        state = _first_state(setup, batch, forest, "felled" in metrics)
        return Run(state, *rollout(forest.step, state, drivers(setup, batch), observe, checkpoint=checkpoint))


def first_rates(setup: Setup, batch: Batch) -> tuple[Trees, Rates]:
    """The stand at the start, and its rates in a whole first year."""
    forest = _forest(setup, batch)
    year = jax.tree.map(lambda values: values[0], drivers(setup, batch))
    trees = _first_trees(setup, batch, forest)
    return trees, forest.dynamics.rates(trees, replace(year, length=jnp.ones_like(year.length)))
