"""A batch of members as arrays, and the forest, state and drivers that they make."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Integer, PyTree, UInt32

from jfm.errors import InputError
from jfm.forest.traits import CHAR_HEIGHTS
from jfm.models.arrays import Array
from jfm.models.forest.accounts import CARBON_ACCOUNTS, TIMBER_ACCOUNTS, State
from jfm.models.forest.carbon import CarbonCycle
from jfm.models.forest.climate import ClimatePath, Normals, site_predictors
from jfm.models.forest.dynamics import Drivers, Rates, Unlisted
from jfm.models.forest.fire import FireRegime, FireYear, surface_deaths
from jfm.models.forest.harvest import Cuts
from jfm.models.forest.managed import Forest
from jfm.models.forest.money import Market, Salvage
from jfm.models.forest.nested_effects import NestedEffects, PlotEffects
from jfm.models.forest.processes import Kinds, StandInfo, like
from jfm.models.forest.random_effects import PERIOD_YEARS, Key, RandomDraws, VarianceComponents, member_key
from jfm.models.forest.rates import Linear, Multiplier, Rate, leaves_by_path, with_leaves
from jfm.models.forest.sprouting import STAGES, Regrowth, Traits
from jfm.models.forest.stand import ByGuild, ByMember, ByRow, SizeGrid, Trees, guild_sum, share_of_guild
from jfm.models.forest.terms import Scaling, Term
from jfm.models.forest.timber import Errors, Products, Timber, Wood
from jfm.models.forest.volume import FittedVolume, PrintedVolume
from jfm.models.fusion import materialize
from jfm.projection.custom import Custom, UserCode, check_calls
from jfm.projection.simulate import with_accounts


class Stands(eqx.Module):
    """measured: 1 in the rows that metrics count. estimated: the weight of the sapling equation, if any.
    site: predictors as they are at the start. soil: the measured stock, or 0. span: the years to run.
    key: the root of the stand's random draws. neighbours: those of its region, county and site.
    burning: that of its fires, if they are its site's. past: what its history says of its random effects.
    stumps: trees cut so lately that their regrowth is yet to be seen. unlisted: see `Unlisted`.
    listed: the stand's column of `Cuts.by_stand`. columns: the table of plots, for a user's code.
    seedlings: those tallied, under the first row. snags: the standing dead trees, if they were tallied.
    """

    trees: Trees
    measured: ByRow
    estimated: ByRow | None
    site: Mapping[str, Float[Array, "*guild member"]]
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
    columns: Mapping[str, ByMember] | None = None
    seedlings: ByGuild | None = None
    snags: Trees | None = None


class Draws(eqx.Module):
    """The posterior draws.

    coefficients: of each linear equation. leaves: the parameters of each of a user's rates, by path.
    transfer: see `Normals`. char: a factor on the char height of surface fires. number: the draw's own.
    """

    coefficients: dict[str, Float[Array, "_ guild member"]]
    leaves: dict[str, dict[str, Float[Array, "... member"]]]
    number: Integer[Array, " member"]
    recruitment_sd: ByGuild
    variation: VarianceComponents
    transfer: Float[Array, "5 member"]
    char: ByMember
    nested: NestedEffects | None
    regrowth: Regrowth | None
    errors: Errors | None = None


class Scenarios(eqx.Module):
    """harvests: for each of a user's harvests, 1 in the scenarios that have it."""

    climate: ClimatePath
    fire: FireRegime | None
    cut: Integer[Array, "year member"] | None
    harvests: Mapping[str, ByMember]


class MemberInputs(eqx.Module):
    """What differs between members. Every array has them on its last axis.

    noise, fire: the member whose history of noise, and of fire, this one has.
    resumed: the state to go on from, in place of the inventory's.
    struck: 1 if its fires were drawn for a whole map, and then a bit for each year in which it burns.
    """

    stands: Stands
    draws: Draws
    scenarios: Scenarios
    noise: Integer[Array, " member"]
    fire: Integer[Array, " member"]
    resumed: State | None
    struck: UInt32[Array, "word member"] | None = None


class Config(eqx.Module):
    """What all members share.

    equations: the name, terms and link of each linear equation.
    extensible: whether to include all that a user's code may ask for. custom: that code, if there is any.
    years: the end of each year to run, counted from the start. last_year: the last of them.
    noisy: whether plots and periods vary. sampled_fire: whether fires are drawn, or take their expected toll.
    bark: the coefficients of death in a surface fire, if a scenario has such fires.
    underburn: the same, if a user's harvest may burn.
    table_years: where stand tables are kept between the first and the last, counted from this run's start.
    cut_years: the same for the tables of what is cut and left.
    """

    grid: SizeGrid
    scaling: Scaling = eqx.field(static=True)
    equations: tuple[tuple[str, tuple[Term, ...], str], ...] = eqx.field(static=True)
    kinds: Kinds = eqx.field(static=True)
    extensible: bool = eqx.field(static=True)
    last_year: int = eqx.field(static=True)
    noisy: bool = eqx.field(static=True)
    sampled_fire: bool = eqx.field(static=True)
    years: Integer[Array, " year"]
    start_year: Integer[Array, ""]
    lethal: Float[Array, "row 2 guild"]
    bark: Float[Array, "3 guild"] | None
    underburn: Float[Array, "3 guild"] | None
    traits: Traits
    volume: FittedVolume | PrintedVolume
    market: Market
    cuts: Cuts
    carbon: CarbonCycle | None
    products: Products
    table_years: Integer[Array, " table"] | None = None
    custom: UserCode | None = None
    salvage: Salvage | None = None
    cut_years: Integer[Array, " cut"] | None = None


def _rates(config: Config, draws: Draws, custom: Custom) -> dict[str, Rate | None]:
    rates: dict[str, Rate | None] = {"saplings": None}
    for name, terms, link in config.equations:
        sd = draws.recruitment_sd if link == "tobit" else None
        rates[name] = Linear(terms, draws.coefficients[name], link, config.scaling, sd)
    for name, rate in custom.rates.items():
        own = replace(rate, leaves=draws.leaves[name])
        rates[name] = Multiplier(own, rates[name]) if name in rates else own
    return rates


def timber_of(config: Config, batch: MemberInputs) -> Timber:
    """The volumes and prices that the members' accounts use. Use it to value a cut outside a run."""
    stands, ones = batch.stands, jnp.ones_like(batch.stands.trees[0])
    wood = stands.wood or Wood(ones, ones, ones)
    errors = batch.draws.errors or Errors(ones[0], ones[0], ones[:1])
    productivity = stands.site["site_productivity"]
    return Timber(config.grid.dbh, config.volume, productivity, config.products, config.market, wood, errors)


def _forest(config: Config, batch: MemberInputs) -> Forest:
    stands, draws, scenarios, grid = batch.stands, batch.draws, batch.scenarios, config.grid
    custom, site, fire = config.custom.opened() if config.custom else Custom(), stands.site, scenarios.fire
    # The climate is put in year by year; only the region that it marks stays.
    fixed = {name: x for name, x in site.items() if name not in ("temperature", "precipitation")}
    fixed |= site_predictors(site["temperature"], site["site_index"])
    absent, scorch, underburn = fixed.pop("wholly_absent", None), None, None
    if fire is not None and config.bark is not None:
        scorch = surface_deaths(config.bark, grid.dbh, fire.char * draws.char), fire.char
    if config.underburn is not None:
        underburn = surface_deaths(config.underburn, grid.dbh, CHAR_HEIGHTS["low"] * draws.char)
    causes = (fire, scenarios.cut, stands.stumps, batch.resumed and batch.resumed.young)
    disturbed = config.extensible or any(each is not None for each in causes)
    timber, carbon = timber_of(config, batch), config.carbon
    if carbon is not None:
        factor, richness = timber.wood.biomass * timber.errors.biomass[None], timber.wood.richness
        carbon = replace(
            carbon, factor=materialize(factor if richness is None else factor * richness), richness=richness
        )
    key = member_key(stands.key, batch.noise)
    return Forest(
        **_rates(config, draws, custom),  # type: ignore[arg-type]
        grid=grid,
        site={name: jnp.atleast_2d(x) for name, x in fixed.items()},
        normals=Normals(site["temperature"], site["precipitation"], draws.transfer),
        lethal=config.lethal,
        scorch=scorch,
        unlisted=stands.unlisted,
        absent=absent,
        harvest={"cuts": config.cuts, **custom.harvests} if custom.harvests else config.cuts,
        processes=dict(custom.processes),
        metrics=dict(custom.metrics),
        stands=StandInfo(
            grid, config.kinds, dict(stands.columns or {}), config.start_year, draws.number, key
        ),
        measured=stands.measured,
        timber=timber,
        carbon=carbon,
        regrowth=(draws.regrowth, config.traits) if disturbed and draws.regrowth else None,
        applies=dict(scenarios.harvests),
        underburn=underburn,
        salvage=config.salvage,
    )


def _random_draws(config: Config, batch: MemberInputs) -> RandomDraws:
    stands, nested = batch.stands, batch.draws.nested
    burning = stands.key if stands.burning is None else stands.burning
    guilds = max(config.grid.guilds) + 1
    random = RandomDraws.of(stands.key, burning, batch.noise, batch.fire, config.years, guilds)
    if nested is None or stands.neighbours is None:
        return random
    keys = jnp.concatenate([stands.neighbours, stands.key[None]])
    return random.shared(nested, keys, batch.noise, config.years, config.last_year, stands.past)


def _plot_effects(config: Config, batch: MemberInputs, random: RandomDraws) -> tuple[Array, Array]:
    """The plot's multipliers of growth and of the hazard, by year if they fade."""
    if config.noisy:
        return batch.draws.variation.plot_effects(random)
    one, past = jnp.ones_like(batch.stands.soil)[None], batch.stands.past
    if past is None or (nested := batch.draws.nested) is None:
        return one, one
    # Without noise a plot is still what its history shows it to be.
    period = ((config.years - 1) // PERIOD_YEARS).astype(one.dtype)[None, :, None]
    kept, variation = nested.memory[:, None] ** period, batch.draws.variation
    sd = jnp.stack([variation.growth_plot_sd, variation.mortality_plot_sd])[:, None]
    score = past.permanent_mean[:, None] + past.fading_mean[:, None] * kept
    growth, hazard = jnp.exp(sd * score - sd**2 * past.explained[:, None] * kept**2 / 2)
    return growth, hazard


def _usual_year(config: Config, batch: MemberInputs, random: RandomDraws) -> Drivers:
    """A year of the site's normal climate, with the plot's random effects and no period's."""
    site, (growth, hazard) = batch.stands.site, _plot_effects(config, batch, random)
    one = jnp.ones_like(site["temperature"])
    return Drivers(config.years[0], one, site["temperature"], site["precipitation"], growth[0], hazard[0])


def _drivers(config: Config, batch: MemberInputs, random: RandomDraws, key: Key) -> Drivers:
    stands, scenarios, years = batch.stands, batch.scenarios, config.years
    temperature, rain = scenarios.climate.at(stands.site["temperature"], stands.site["precipitation"])
    periods = batch.draws.variation.period_effects(random) if config.noisy else (jnp.ones_like(rain),) * 2
    fire = None
    if scenarios.fire is not None:
        chance = scenarios.fire.chance(temperature, rain, stands.site["elevation"])
        if (struck := batch.struck) is not None:
            burns = (struck[1 + years // 32] >> (years % 32).astype(struck.dtype)[:, None]) & 1
            chance = jnp.where(struck[:1] > 0, burns.astype(chance.dtype), chance)
        fire = FireYear(chance, scenarios.fire.severe, random.fire if config.sampled_fire else None)
    length = jnp.clip(stands.span[None] - (years - 1).astype(rain.dtype)[:, None], 0, 1)
    growth, hazard = (x * y for x, y in zip(_plot_effects(config, batch, random), periods, strict=True))
    cut = config.cuts.on_stands(scenarios.cut, stands.listed)
    keys = jnp.broadcast_to(key, (len(years), *key.shape))
    return Drivers(
        years, length, temperature, rain, growth, hazard, fire, cut, config.start_year + years, keys
    )


def _first_trees(config: Config, batch: MemberInputs, forest: Forest, random: RandomDraws) -> Trees:
    stands, usual, grid = batch.stands, _usual_year(config, batch, random), config.grid
    if (weight := stands.estimated) is None:
        return stands.trees
    shares = jnp.asarray(share_of_guild(grid, guild_sum(grid.tree_areas[:, None], stands.trees)))

    def mixed(saplings: Trees) -> Trees:
        return stands.trees + weight[:, None] * (saplings - stands.trees)

    def estimate(_: int, saplings: Trees) -> Trees:
        return forest.understorey(mixed(saplings), usual) * (shares[None] if grid.tracks else 1)

    # Saplings slow each other down, so a second pass finds how many it takes among their own kind.
    saplings = jax.lax.fori_loop(0, 2, estimate, stands.trees)
    if config.noisy:
        saplings *= grid.by_kind(batch.draws.variation.understorey(random))[None]
    return mixed(saplings)


def _resumed(name: str, own: PyTree, kept: dict[str, Array]) -> PyTree:
    if {x: y.shape for x, y in leaves_by_path(own).items()} != {x: y.shape for x, y in kept.items()}:
        raise InputError(f"The earlier run kept another state for {name!r}. Rename it, to start it afresh.")
    return like(own, with_leaves(own, kept))


def _first_state(config: Config, batch: MemberInputs, forest: Forest, random: RandomDraws) -> State:
    before = batch.resumed or State(_first_trees(config, batch, forest, random))
    trees, litter, young = before.trees, None, before.young
    accounts: dict[str, Array] = dict.fromkeys(TIMBER_ACCOUNTS, jnp.zeros_like(batch.stands.soil))
    if (carbon := forest.carbon) is not None:
        accounts |= dict.fromkeys(CARBON_ACCOUNTS, jnp.zeros_like(batch.stands.soil))
        litter, usual = before.litter, _usual_year(config, batch, random)
        dying = trees * forest.rates(trees, usual).mortality
        if litter is None:
            litter = carbon.start(trees, dying, usual.temperature, usual.precipitation, batch.stands.soil)
        # A run that goes on has its earlier snags in the litter already.
        snags = batch.stands.snags if before.litter is None else 0 * trees
        accounts |= carbon.stores((accounts | before.accounts)["carbon_products"], dying, snags)
    stages, nothing = 2 if config.traits.shade is None else STAGES, jnp.zeros_like(trees[0])
    if young is not None:
        # The earlier run's model may have had other stages.
        young = (*young, nothing, nothing)[:stages]
    elif forest.regrowth is not None:
        seedlings = nothing if batch.stands.seedlings is None else batch.stands.seedlings
        young = (nothing, nothing, seedlings, nothing)[:stages]
        if batch.stands.stumps is not None:
            young = forest.regrown(young, trees, batch.stands.stumps)
    return State(
        trees,
        year=config.years[0] - 1,
        felled=jnp.zeros_like(trees),
        accounts={name: before.accounts.get(name, x) for name, x in accounts.items()},
        litter=litter,
        young=None if forest.regrowth is None else young,
        ceiling=forest.ceiling(trees) if before.ceiling is None else before.ceiling,
    )


def starting_rates(config: Config, batch: MemberInputs) -> tuple[Trees, Rates, ByGuild]:
    """The stand at the start, and its rates and ingrowth in a whole first year."""
    forest, state, drivers = build(config, batch)
    with jax.default_matmul_precision("highest"):
        forest, year = forest.at_site(), jax.tree.map(lambda values: values[0], drivers)
        year = replace(year, length=jnp.ones_like(year.length))
        return (
            state.trees,
            forest.rates(state.trees, year),
            forest.new_overstorey(forest.predictors(state.trees, year)),
        )


def build(
    config: Config, batch: MemberInputs, metrics: Collection[str] = ()
) -> tuple[Forest, State, Drivers]:
    """What `simulate` takes, with the accounts that `metrics` need. It is pure and differentiable."""
    config, batch = jax.tree.map(jnp.asarray, (config, batch))
    # A GPU would otherwise round the sums over trees to three digits.
    with jax.default_matmul_precision("highest"):
        forest, random = _forest(config, batch), _random_draws(config, batch)
        drivers, before = (
            _drivers(config, batch, random, forest.stands.key),
            batch.resumed or State(batch.stands.trees),
        )
        check_calls(forest, State(before.trees), drivers, metrics=False)
        state = with_accounts(
            forest, _first_state(config, batch, forest.at_site(), random), metrics, before.accounts
        )
        state = forest.bound().completed(state)
    kept = {
        name: _resumed(name, x, before.parts[name]) for name, x in state.parts.items() if name in before.parts
    }
    return forest, replace(state, parts=state.parts | kept), drivers
