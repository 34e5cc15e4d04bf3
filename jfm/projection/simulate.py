"""One batch of members through the forest model, as a pure, differentiable function."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer, UInt32

from jfm.models.forest.carbon import CarbonCycle
from jfm.models.forest.climate import ClimatePath, Normals, site_predictors
from jfm.models.forest.dynamics import Dynamics, Rates, Unlisted, Year
from jfm.models.forest.fire import FireRegime, FireYear, surface_deaths
from jfm.models.forest.harvest import Cuts
from jfm.models.forest.managed import CARBON_ACCOUNTS, TIMBER_ACCOUNTS, Forest, State
from jfm.models.forest.money import Market
from jfm.models.forest.noise import SPELL_YEARS, Key, Luck, Variation
from jfm.models.forest.passes import stored
from jfm.models.forest.sharing import Past, Sharing
from jfm.models.forest.sprouting import Regrowth, Traits
from jfm.models.forest.stand import ByGroup, ByMember, ByRow, Grid, Trees
from jfm.models.forest.terms import Scaling, Term, scaled, substitute
from jfm.models.forest.timber import Errors, Products, Timber, Wood
from jfm.models.forest.volume import FittedVolume, PrintedVolume
from jfm.models.forest.yields import CHANGES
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
    past: Past | None = None
    stumps: Trees | None = None
    unlisted: Unlisted | None = None
    listed: Integer[Array, " member"] | None = None
    wood: Wood | None = None


class Draws(eqx.Module):
    """carried: see `Normals`. char: a factor on the char height of surface fires."""

    terms: tuple[tuple[str, tuple[Term, ...]], ...] = eqx.field(static=True)
    coefficients: dict[str, Float[Array, "_ group member"]]
    recruitment_sd: ByGroup
    variation: Variation
    carried: Float[Array, "5 member"]
    char: ByMember
    sharing: Sharing | None
    regrowth: Regrowth | None
    errors: Errors | None = None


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

    years: the end of each year to run, counted from the start. last_year: the last of them.
    noisy: whether plots and spells vary. sampled_fire: whether fires are drawn, or take their expected toll.
    bark: the coefficients of death in a surface fire, if a scenario has such fires.
    table_years: where stand tables are kept between the first and the last, counted from this run's start.
    """

    grid: Grid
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


def _dynamics(setup: Setup, batch: Batch) -> Dynamics:
    site, draws, fire = batch.stands.site, batch.draws, batch.scenarios.fire
    # The climate is put in year by year; only the region that it marks stays.
    fixed = {name: value for name, value in site.items() if name not in ("temperature", "precipitation")}
    absent = fixed.pop("wholly_absent", None)
    fixed |= site_predictors(site["temperature"], site["site_index"])
    known = scaled({name: jnp.atleast_2d(value) for name, value in fixed.items()}, setup.scaling)
    equations = {
        name: substitute(dict(zip(terms, jnp.unstack(draws.coefficients[name]), strict=True)), known)
        for name, terms in draws.terms
    }
    scorch = None
    if fire is not None and setup.bark is not None:
        scorch = surface_deaths(setup.bark, setup.grid.dbh, fire.char * draws.char), fire.char
    return Dynamics(
        setup.grid,
        setup.scaling,
        setup.growth_link,
        equations,
        draws.recruitment_sd,
        Normals(site["temperature"], site["precipitation"], draws.carried),
        setup.lethal,
        scorch,
        batch.stands.unlisted,
        absent,
    )


def timber_of(setup: Setup, batch: Batch) -> Timber:
    """The volumes and prices that the members' accounts use. Use it to value a cut outside a run."""
    stands, ones = batch.stands, jnp.ones_like(batch.stands.trees[0])
    wood = stands.wood or Wood(ones, ones, ones)
    errors = batch.draws.errors or Errors(ones[0], ones[0], ones[:1])
    productivity = stands.site["site_productivity"]
    return Timber(setup.grid.dbh, setup.volume, productivity, setup.products, setup.market, wood, errors)


def _forest(setup: Setup, batch: Batch) -> Forest:
    stands, causes = batch.stands, (batch.scenarios.fire, batch.scenarios.cut, batch.stands.stumps)
    disturbed = any(each is not None for each in (*causes, batch.resumed and batch.resumed.young))
    regrowth = (batch.draws.regrowth, setup.traits) if disturbed and batch.draws.regrowth else None
    timber, carbon = timber_of(setup, batch), setup.carbon
    if carbon is not None:
        carbon = replace(carbon, factor=stored(timber.wood.biomass * timber.errors.biomass[None]))
    return Forest(_dynamics(setup, batch), stands.measured, timber, setup.cuts, carbon, regrowth)


def _luck(setup: Setup, batch: Batch) -> Luck:
    stands, sharing = batch.stands, batch.draws.sharing
    burning = stands.key if stands.burning is None else stands.burning
    luck = Luck.of(stands.key, burning, batch.noise, batch.fire, setup.years, stands.trees.shape[1])
    if sharing is None or stands.neighbours is None:
        return luck
    keys = jnp.concatenate([stands.neighbours, stands.key[None]])
    return luck.shared(sharing, keys, batch.noise, setup.years, setup.last_year, stands.past)


def _lasting(setup: Setup, batch: Batch, luck: Luck) -> tuple[Array, Array]:
    """The plot's lasting vigour and frailty, by year if they fade."""
    if setup.noisy:
        return batch.draws.variation.lasting(luck)
    one, past = jnp.ones_like(batch.stands.soil)[None], batch.stands.past
    if past is None or (sharing := batch.draws.sharing) is None:
        return one, one
    # Without noise a plot is still what its history shows it to be.
    spell = ((setup.years - 1) // SPELL_YEARS).astype(one.dtype)[None, :, None]
    kept, variation = sharing.memory[:, None] ** spell, batch.draws.variation
    sd = jnp.stack([variation.growth_plot_sd, variation.mortality_plot_sd])[:, None]
    score = past.permanent_mean[:, None] + past.fading_mean[:, None] * kept
    vigour, frailty = jnp.exp(sd * score - sd**2 * past.explained[:, None] * kept**2 / 2)
    return vigour, frailty


def _usual_year(setup: Setup, batch: Batch, luck: Luck) -> Year:
    """A year of the site's normal climate, and of the plot's lasting vigour and frailty."""
    site, (vigour, frailty) = batch.stands.site, _lasting(setup, batch, luck)
    one = jnp.ones_like(site["temperature"])
    return Year(setup.years[0], one, site["temperature"], site["precipitation"], vigour[0], frailty[0])


def _drivers(setup: Setup, batch: Batch, luck: Luck) -> Year:
    stands, scenarios, usual = batch.stands, batch.scenarios, _usual_year(setup, batch, luck)
    temperature, precipitation = scenarios.climate.at(usual.temperature, usual.precipitation)
    passing = batch.draws.variation.passing(luck) if setup.noisy else (jnp.ones_like(temperature),) * 2
    fire = None
    if scenarios.fire is not None:
        chance = scenarios.fire.chance(temperature, precipitation, stands.site["elevation"])
        fire = FireYear(chance, scenarios.fire.severe, luck.fire if setup.sampled_fire else None)
    length = jnp.clip(stands.span[None] - (setup.years - 1).astype(temperature.dtype)[:, None], 0, 1)
    vigour, frailty = (
        each * spell for each, spell in zip(_lasting(setup, batch, luck), passing, strict=True)
    )
    cut = setup.cuts.on_stands(scenarios.cut, stands.listed)
    return Year(setup.years, length, temperature, precipitation, vigour, frailty, fire, cut)


def drivers(setup: Setup, batch: Batch) -> Year:
    """Every year's climate, noise, fire and cut."""
    return _drivers(setup, batch, _luck(setup, batch))


def _first_trees(setup: Setup, batch: Batch, forest: Forest, luck: Luck) -> Trees:
    stands, usual = batch.stands, _usual_year(setup, batch, luck)
    if (weight := stands.estimated) is None:
        return stands.trees
    # Saplings are estimated at average vigour: a plot that grows well does not have fewer of them.
    average = replace(usual, vigour=usual.length)

    def mixed(saplings: Trees) -> Trees:
        return stands.trees + weight[:, None] * (saplings - stands.trees)

    def estimate(_: int, saplings: Trees) -> Trees:
        return forest.dynamics.understorey(forest.dynamics.rates(mixed(saplings), average))

    # Saplings slow each other down, so a second pass finds how many it takes among their own kind.
    saplings = jax.lax.fori_loop(0, 2, estimate, stands.trees)
    return mixed(saplings * batch.draws.variation.understorey(luck)[None] if setup.noisy else saplings)


def _first_state(setup: Setup, batch: Batch, forest: Forest, luck: Luck, metrics: tuple[str, ...]) -> State:
    before = batch.resumed or State(_first_trees(setup, batch, forest, luck), {})
    trees, litter, names = before.trees, None, list(TIMBER_ACCOUNTS)
    if set(metrics) & set(CHANGES):
        names += CHANGES
    if forest.carbon is not None:
        litter, names = before.litter, [*names, *CARBON_ACCOUNTS]
        if litter is None:
            usual = _usual_year(setup, batch, luck)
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
    setup: Setup,
    batch: Batch,
    metrics: tuple[str, ...],
    checkpoint: bool = False,
    stacked: tuple[str, ...] = (),
) -> Run:
    """Run every year, keeping the named entries of `Forest.measure`.

    Those that are `stacked` come as one entry of that name, which is quicker to compile and to fill.
    """
    # A GPU would otherwise round the sums over trees to three digits.
    with jax.default_matmul_precision("highest"):
        forest, luck = _forest(setup, batch), _luck(setup, batch)

        def observe(state: State) -> dict[str, Array]:
            measured = forest.measure(state)
            together = (
                {"stacked": stored(jnp.stack([stored(measured[x]) for x in stacked]))} if stacked else {}
            )
            return {name: measured[name] for name in metrics} | together

        first = _first_state(setup, batch, forest, luck, (*metrics, *stacked))
        start, years = replace(first, year=jnp.asarray(setup.years)[0] - 1), _drivers(setup, batch, luck)
        last, observed = rollout(forest.step, start, years, observe, checkpoint=checkpoint)
        return Run(first, replace(last, year=None), observed)


def last_trees(setup: Setup, batch: Batch) -> Trees:
    """The stand at the end of each member's span. It stops with the longest, and so has no gradient."""
    with jax.default_matmul_precision("highest"):
        forest, luck = _forest(setup, batch), _luck(setup, batch)
        start = replace(_first_state(setup, batch, forest, luck, ()), year=jnp.asarray(setup.years)[0] - 1)
        years = _drivers(setup, batch, luck)

        def step(at: Array, state: State) -> State:
            return forest.step(state, jax.tree.map(lambda values: stored(jnp.asarray(values)[at]), years))

        return jax.lax.fori_loop(0, years.length.any(1).sum(), step, start).trees


def first_rates(setup: Setup, batch: Batch) -> tuple[Trees, Rates]:
    """The stand at the start, and its rates in a whole first year."""
    with jax.default_matmul_precision("highest"):
        forest, luck = _forest(setup, batch), _luck(setup, batch)
        year = jax.tree.map(lambda values: values[0], _drivers(setup, batch, luck))
        trees = _first_trees(setup, batch, forest, luck)
        return trees, forest.dynamics.rates(trees, replace(year, length=jnp.ones_like(year.length)))
