"""One batch of members through the forest model, as a pure, differentiable function."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer, UInt32

from jfm.models.forest.carbon import CarbonCycle
from jfm.models.forest.climate import ClimatePath, Normals, site_predictors
from jfm.models.forest.dynamics import Drivers, Dynamics, Rates, Unlisted
from jfm.models.forest.fire import FireRegime, FireYear, surface_deaths
from jfm.models.forest.harvest import Cuts
from jfm.models.forest.managed import CARBON_ACCOUNTS, TIMBER_ACCOUNTS, Forest, State
from jfm.models.forest.money import Market
from jfm.models.forest.nested_effects import NestedEffects, PlotEffects
from jfm.models.forest.random_effects import PERIOD_YEARS, Key, RandomDraws, VarianceComponents
from jfm.models.forest.sprouting import Regrowth, Traits
from jfm.models.forest.stand import ByGuild, ByMember, ByRow, SizeGrid, Trees
from jfm.models.forest.terms import Scaling, Term, scaled, substitute
from jfm.models.forest.timber import Errors, Products, Timber, Wood
from jfm.models.forest.volume import FittedVolume, PrintedVolume
from jfm.models.forest.yields import CHANGES
from jfm.models.fusion import materialize
from jfm.projection.rollout import rollout


class Stands(eqx.Module):
    """measured: 1 in the rows that metrics count. estimated: the weight of the sapling equation, if any.
    site: predictors as they are at the start. soil: the measured stock, or 0. span: the years to run.
    key: the root of the stand's random draws. neighbours: those of its region, county and site.
    burning: that of its fires, if they are its site's. past: what its history says of its vigour and frailty.
    stumps: trees cut so lately that their regrowth is yet to be seen. unlisted: see `Unlisted`.
    listed: the stand's column of `Cuts.by_stand`.
    """

    trees: Trees
    measured: ByRow
    estimated: ByRow | None
    site: dict[str, Float[Array, "*group member"]]
    soil: ByMember
    span: ByMember
    key: Key
    neighbours: UInt32[Array, "3 2 member"] | None = None
    burning: Key | None = None
    past: PlotEffects | None = None
    stumps: Trees | None = None
    unlisted: Unlisted | None = None
    listed: Integer[Array, " member"] | None = None
    wood: Wood | None = None


class Draws(eqx.Module):
    """carried: see `Normals`. char: a factor on the char height of surface fires."""

    terms: tuple[tuple[str, tuple[Term, ...]], ...] = eqx.field(static=True)
    coefficients: dict[str, Float[Array, "_ group member"]]
    recruitment_sd: ByGuild
    variation: VarianceComponents
    transfer: Float[Array, "5 member"]
    char: ByMember
    sharing: NestedEffects | None
    regrowth: Regrowth | None
    errors: Errors | None = None


class Scenarios(eqx.Module):
    climate: ClimatePath
    fire: FireRegime | None
    cut: Integer[Array, "year member"] | None


class MemberInputs(eqx.Module):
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


class Config(eqx.Module):
    """What all members share.

    years: the end of each year to run, counted from the start. last_year: the last of them.
    noisy: whether plots and spells vary. sampled_fire: whether fires are drawn, or take their expected toll.
    bark: the coefficients of death in a surface fire, if a scenario has such fires.
    table_years: where stand tables are kept between the first and the last, counted from this run's start.
    """

    grid: SizeGrid
    scaling: Scaling = eqx.field(static=True)
    growth_link: str = eqx.field(static=True)
    last_year: int = eqx.field(static=True)
    noisy: bool = eqx.field(static=True)
    sampled_fire: bool = eqx.field(static=True)
    years: Integer[Array, " year"]
    lethal: Float[Array, "row 2 group"]
    bark: Float[Array, "3 group"] | None
    traits: Traits
    volume: FittedVolume | PrintedVolume
    market: Market
    cuts: Cuts
    carbon: CarbonCycle | None
    products: Products
    table_years: Integer[Array, " table"] | None = None


class Run(NamedTuple):
    """The first and the last state, and each metric in every year, the start included."""

    first: State
    last: State
    metrics: dict[str, Float[Array, "year ..."]]


def _dynamics(config: Config, batch: MemberInputs) -> Dynamics:
    site, draws, fire = batch.stands.site, batch.draws, batch.scenarios.fire
    # The climate is put in year by year; only the region that it marks stays.
    fixed = {name: value for name, value in site.items() if name not in ("temperature", "precipitation")}
    absent = fixed.pop("wholly_absent", None)
    fixed |= site_predictors(site["temperature"], site["site_index"])
    known = scaled({name: jnp.atleast_2d(value) for name, value in fixed.items()}, config.scaling)
    equations = {
        name: substitute(dict(zip(terms, jnp.unstack(draws.coefficients[name]), strict=True)), known)
        for name, terms in draws.terms
    }
    scorch = None
    if fire is not None and config.bark is not None:
        scorch = surface_deaths(config.bark, config.grid.dbh, fire.char * draws.char), fire.char
    return Dynamics(
        config.grid,
        config.scaling,
        config.growth_link,
        equations,
        draws.recruitment_sd,
        Normals(site["temperature"], site["precipitation"], draws.transfer),
        config.lethal,
        scorch,
        batch.stands.unlisted,
        absent,
    )


def timber_of(config: Config, batch: MemberInputs) -> Timber:
    """The volumes and prices that the members' accounts use. Use it to value a cut outside a run."""
    stands, ones = batch.stands, jnp.ones_like(batch.stands.trees[0])
    wood = stands.wood or Wood(ones, ones, ones)
    errors = batch.draws.errors or Errors(ones[0], ones[0], ones[:1])
    productivity = stands.site["site_productivity"]
    return Timber(config.grid.dbh, config.volume, productivity, config.products, config.market, wood, errors)


def _forest(config: Config, batch: MemberInputs) -> Forest:
    stands, causes = batch.stands, (batch.scenarios.fire, batch.scenarios.cut, batch.stands.stumps)
    disturbed = any(each is not None for each in (*causes, batch.resumed and batch.resumed.young))
    regrowth = (batch.draws.regrowth, config.traits) if disturbed and batch.draws.regrowth else None
    timber, carbon = timber_of(config, batch), config.carbon
    if carbon is not None:
        carbon = replace(carbon, factor=materialize(timber.wood.biomass * timber.errors.biomass[None]))
    return Forest(_dynamics(config, batch), stands.measured, timber, config.cuts, carbon, regrowth)


def _luck(config: Config, batch: MemberInputs) -> RandomDraws:
    stands, sharing = batch.stands, batch.draws.sharing
    burning = stands.key if stands.burning is None else stands.burning
    random = RandomDraws.of(stands.key, burning, batch.noise, batch.fire, config.years, stands.trees.shape[1])
    if sharing is None or stands.neighbours is None:
        return random
    keys = jnp.concatenate([stands.neighbours, stands.key[None]])
    return random.shared(sharing, keys, batch.noise, config.years, config.last_year, stands.past)


def _plot_effects(config: Config, batch: MemberInputs, random: RandomDraws) -> tuple[Array, Array]:
    """The plot's lasting vigour and frailty, by year if they fade."""
    if config.noisy:
        return batch.draws.variation.plot_effects(random)
    one, past = jnp.ones_like(batch.stands.soil)[None], batch.stands.past
    if past is None or (sharing := batch.draws.sharing) is None:
        return one, one
    # Without noise a plot is still what its history shows it to be.
    period = ((config.years - 1) // PERIOD_YEARS).astype(one.dtype)[None, :, None]
    kept, variation = sharing.memory[:, None] ** period, batch.draws.variation
    sd = jnp.stack([variation.growth_plot_sd, variation.mortality_plot_sd])[:, None]
    score = past.permanent_mean[:, None] + past.fading_mean[:, None] * kept
    growth_multiplier, hazard_multiplier = jnp.exp(sd * score - sd**2 * past.explained[:, None] * kept**2 / 2)
    return growth_multiplier, hazard_multiplier


def _usual_year(config: Config, batch: MemberInputs, random: RandomDraws) -> Drivers:
    """A year of the site's normal climate, and of the plot's lasting vigour and frailty."""
    site, (growth_multiplier, hazard_multiplier) = batch.stands.site, _plot_effects(config, batch, random)
    one = jnp.ones_like(site["temperature"])
    return Drivers(
        config.years[0],
        one,
        site["temperature"],
        site["precipitation"],
        growth_multiplier[0],
        hazard_multiplier[0],
    )


def _drivers(config: Config, batch: MemberInputs, random: RandomDraws) -> Drivers:
    stands, scenarios, usual = batch.stands, batch.scenarios, _usual_year(config, batch, random)
    temperature, precipitation = scenarios.climate.at(usual.temperature, usual.precipitation)
    period_effects = (
        batch.draws.variation.period_effects(random) if config.noisy else (jnp.ones_like(temperature),) * 2
    )
    fire = None
    if scenarios.fire is not None:
        chance = scenarios.fire.chance(temperature, precipitation, stands.site["elevation"])
        fire = FireYear(chance, scenarios.fire.severe, random.fire if config.sampled_fire else None)
    length = jnp.clip(stands.span[None] - (config.years - 1).astype(temperature.dtype)[:, None], 0, 1)
    growth_multiplier, hazard_multiplier = (
        each * period
        for each, period in zip(_plot_effects(config, batch, random), period_effects, strict=True)
    )
    cut = config.cuts.on_stands(scenarios.cut, stands.listed)
    return Drivers(
        config.years, length, temperature, precipitation, growth_multiplier, hazard_multiplier, fire, cut
    )


def drivers(config: Config, batch: MemberInputs) -> Drivers:
    """Every year's climate, noise, fire and cut."""
    return _drivers(config, batch, _luck(config, batch))


def _first_trees(config: Config, batch: MemberInputs, forest: Forest, random: RandomDraws) -> Trees:
    stands, usual = batch.stands, _usual_year(config, batch, random)
    if (weight := stands.estimated) is None:
        return stands.trees
    # Saplings are estimated at average vigour: a plot that grows well does not have fewer of them.
    average = replace(usual, growth_multiplier=usual.length)

    def mixed(saplings: Trees) -> Trees:
        return stands.trees + weight[:, None] * (saplings - stands.trees)

    def estimate(_: int, saplings: Trees) -> Trees:
        return forest.dynamics.understorey(forest.dynamics.rates(mixed(saplings), average))

    # Saplings slow each other down, so a second pass finds how many it takes among their own kind.
    saplings = jax.lax.fori_loop(0, 2, estimate, stands.trees)
    return mixed(saplings * batch.draws.variation.understorey(random)[None] if config.noisy else saplings)


def _first_state(
    config: Config, batch: MemberInputs, forest: Forest, random: RandomDraws, metrics: tuple[str, ...]
) -> State:
    before = batch.resumed or State(_first_trees(config, batch, forest, random), {})
    trees, litter, names = before.trees, None, list(TIMBER_ACCOUNTS)
    if set(metrics) & set(CHANGES):
        names += CHANGES
    if forest.carbon is not None:
        litter, names = before.litter, [*names, *CARBON_ACCOUNTS]
        if litter is None:
            usual = _usual_year(config, batch, random)
            dying = trees * forest.dynamics.rates(trees, usual).mortality
            litter = forest.carbon.start(
                trees, dying, usual.temperature, usual.precipitation, batch.stands.soil
            )
    accounts = {name: before.accounts.get(name, jnp.zeros_like(batch.stands.soil)) for name in names}
    young = before.young
    if young is None:
        stumps = jnp.zeros_like(trees) if batch.stands.stumps is None else batch.stands.stumps
        young = forest.regrown(trees + stumps, stumps)
    ceiling = forest.dynamics.ceiling(trees) if before.ceiling is None else before.ceiling
    felled = jnp.zeros_like(trees) if "felled" in metrics else None
    return State(trees, accounts, litter, felled, None if forest.regrowth is None else young, ceiling)


def simulate(
    config: Config,
    batch: MemberInputs,
    metrics: tuple[str, ...],
    checkpoint: bool = False,
    stacked: tuple[str, ...] = (),
) -> Run:
    """Run every year, keeping the named entries of `Forest.measure`.

    Those that are `stacked` come as one entry of that name, which is quicker to compile and to fill.
    """
    # A GPU would otherwise round the sums over trees to three digits.
    with jax.default_matmul_precision("highest"):
        forest, random = _forest(config, batch), _luck(config, batch)

        def observe(state: State) -> dict[str, Array]:
            measured = forest.measure(state)
            together = (
                {"stacked": materialize(jnp.stack([materialize(measured[x]) for x in stacked]))}
                if stacked
                else {}
            )
            return {name: measured[name] for name in metrics} | together

        first = _first_state(config, batch, forest, random, (*metrics, *stacked))
        start, years = replace(first, year=jnp.asarray(config.years)[0] - 1), _drivers(config, batch, random)
        last, observed = rollout(forest.step, start, years, observe, checkpoint=checkpoint)
        return Run(first, replace(last, year=None), observed)


def last_trees(config: Config, batch: MemberInputs) -> Trees:
    """The stand at the end of each member's span. It stops with the longest, and so has no gradient."""
    with jax.default_matmul_precision("highest"):
        forest, random = _forest(config, batch), _luck(config, batch)
        start = replace(
            _first_state(config, batch, forest, random, ()), year=jnp.asarray(config.years)[0] - 1
        )
        years = _drivers(config, batch, random)

        def step(at: Array, state: State) -> State:
            return forest.step(
                state, jax.tree.map(lambda values: materialize(jnp.asarray(values)[at]), years)
            )

        return jax.lax.fori_loop(0, years.length.any(1).sum(), step, start).trees


def first_rates(config: Config, batch: MemberInputs) -> tuple[Trees, Rates]:
    """The stand at the start, and its rates in a whole first year."""
    with jax.default_matmul_precision("highest"):
        forest, random = _forest(config, batch), _luck(config, batch)
        year = jax.tree.map(lambda values: values[0], _drivers(config, batch, random))
        trees = _first_trees(config, batch, forest, random)
        return trees, forest.dynamics.rates(trees, replace(year, length=jnp.ones_like(year.length)))
