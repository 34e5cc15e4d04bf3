"""Everything a run needs, checked and laid out as arrays: draws × stands × scenarios."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Integer, PyTree

from jfm import limits
from jfm.errors import InputError, warn
from jfm.forest.carbon import Carbon, carbon_cycle
from jfm.forest.economics import Economics, market, price_table, volume_equation
from jfm.forest.model import Model, require_usable
from jfm.forest.predictors import CLIMATE
from jfm.forest.published import load_model
from jfm.forest.stands import Tally, measured_from, needed_site_values, site_values
from jfm.forest.tables import fire_lethality
from jfm.io.inventory import Inventory, read_inventory
from jfm.io.options import ReadOptions
from jfm.io.table import listing
from jfm.models.forest import State
from jfm.models.harvest import Cuts
from jfm.projection.climates import climate_path
from jfm.projection.fires import fire_regime
from jfm.projection.harvests import Cut, harvest_regime
from jfm.projection.inputs import posterior_draws, stand_arrays, stand_keys, warn_outside
from jfm.projection.metrics import chosen_metrics, describe
from jfm.projection.simulate import Batch, Draws, Scenarios, Setup, Stands

Choice = str | float | Path | pd.DataFrame
Choices = Choice | Sequence[Choice] | Mapping[str, Choice]
Index = Integer[np.ndarray, " member"]
Tree = TypeVar("Tree")

AXES = ("climate", "fire", "harvest")
# Denser than any but the rarest eastern forest (m²/ha).
_IMPLAUSIBLE_BASAL_AREA = 90


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The options of `project` that decide what is simulated."""

    model: str | Path | Model = "default"
    climate: Choices = "constant"
    fire: Choices = "none"
    harvest: Choices = "none"
    metrics: str | Sequence[str] | None = None
    years: int = 90
    members: int = 200
    seed: int = 0
    start_year: int = 2010
    economics: Economics = field(default_factory=Economics)
    carbon: Carbon = field(default_factory=Carbon)
    noise: bool = True
    audit: bool = False
    options: ReadOptions | None = None

    def __post_init__(self) -> None:
        for name, least in (("years", 1), ("members", 1), ("seed", 0), ("start_year", 0)):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or value < least:
                raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
        limits.check_limit("years", self.years, limits.MAX_YEARS)
        limits.check_limit("members", self.members, limits.MAX_FOREST_MEMBERS)


def take(tree: Tree, index: np.ndarray | slice) -> Tree:
    """Select along the last axis of every array."""
    return jax.tree.map(lambda values: values[..., index], tree)


def single_precision(tree: PyTree) -> PyTree:
    kinds = {"f": np.float32, "i": np.int32, "u": np.uint32}
    return jax.tree.map(lambda values: np.asarray(values, kinds[np.asarray(values).dtype.kind]), tree)


@dataclass(frozen=True, eq=False)
class Experiment:
    """stands, draws and scenarios each have their own last axis; `batch` lines them up by member.

    labels: the climates, fires and harvests, which `scenarios` crosses in that order.
    areas: each stand's weight in the mean, adding to one.
    resumed: states to go on from, by scenario, stand and member on one flat last axis.
    """

    model: Model
    settings: Settings
    metrics: tuple[str, ...]
    labels: dict[str, list[str]]
    plots: list[str]
    areas: Float[np.ndarray, " stand"]
    setup: Setup
    stands: Stands
    draws: Draws
    scenarios: Scenarios
    sources: dict[str, str]
    resumed: State | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of scenarios, stands and members."""
        return int(np.prod([len(self.labels[axis]) for axis in AXES])), len(self.plots), self.settings.members

    def batch(self, scenario: Index, stand: Index, member: Index) -> Batch:
        resumed = self.resumed and take(
            self.resumed, np.ravel_multi_index((scenario, stand, member), self.shape)
        )
        return assemble(take(self.stands, stand), self.draws, take(self.scenarios, scenario), member, resumed)


def assemble(
    stands: Stands, draws: Draws, scenarios: Scenarios, member: Index, resumed: State | None
) -> Batch:
    """Member m takes draw m, starting over when the draws run out, and has fire and noise of its own."""
    member = member.astype(np.int32)
    return Batch(
        stands, take(draws, member % draws.recruitment_sd.shape[-1]), scenarios, member, member, resumed
    )


def labelled(choices: Choices, axis: str) -> dict[str, Any]:
    """Each choice under its label: its own text, or its key in a mapping."""
    if isinstance(choices, Mapping):
        found = {str(label): choice for label, choice in choices.items()}
    else:
        items = list(choices) if isinstance(choices, list | tuple) else [choices]
        found = {
            f"table {place + 1}" if isinstance(item, pd.DataFrame) else str(item): item
            for place, item in enumerate(items)
        }
    if not found:
        raise InputError(f"{axis} is empty. Name at least one.")
    return found


def _stacked(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *values: np.stack(values, axis=-1), *trees)


def _scenarios(
    settings: Settings, model: Model, years: Integer[np.ndarray, " year"]
) -> tuple[dict[str, list[str]], Scenarios, Cuts, dict[str, str]]:
    spec, asked = model.spec, {axis: labelled(getattr(settings, axis), axis) for axis in AXES}
    climates, harvests, sources = {}, {}, {}
    for label, source in asked["climate"].items():
        climates[label], hashes = climate_path(source, settings.start_year + years, settings.options)
        sources |= hashes
    for label, source in asked["harvest"].items():
        harvests[label], hashes = harvest_regime(source, spec, settings.options)
        sources |= hashes
    fires = {label: fire_regime(name, years, settings.start_year) for label, name in asked["fire"].items()}

    cuts, scenarios = [Cut(np.zeros((len(spec.grid.diameters), len(spec.groups))))], []
    places: dict[tuple[bytes, float], int] = {}
    for climate, fire, harvest in itertools.product(climates, fires, harvests):
        regime, when = harvests[harvest], np.zeros(years[-1] + 1, int)
        for year, cut in (regime.cuts(int(years[-1]), climate, fire) if regime else {}).items():
            when[year] = places.setdefault((cut.shares.tobytes(), cut.residual), len(cuts))
            cuts += [cut] * int(when[year] == len(cuts))
        scenarios.append(Scenarios(climates[climate], fires[fire], when[years]))
    crossed = _stacked(scenarios)
    # What no scenario has is left out of the compiled code.
    if not any(each.guyette or each.pc2fm or each.rate for each in fires.values()):
        crossed = replace(crossed, fire=None)
    if len(cuts) == 1:
        crossed = replace(crossed, cut=None)
    return {axis: list(asked[axis]) for axis in AXES}, crossed, Cuts(*_stacked(cuts)), sources


def _needed(settings: Settings, model: Model, scenarios: Scenarios, carbon: bool) -> set[str]:
    needed = needed_site_values(model.spec)
    if carbon or scenarios.fire is not None:
        needed |= set(CLIMATE)
    if scenarios.fire is not None and scenarios.fire.pc2fm.any():
        needed.add("elevation")
    return needed | ({"site_productivity"} if settings.economics.volume != "fitted" else set())


def _areas(plots: pd.DataFrame) -> Float[np.ndarray, " stand"]:
    area = plots["area_ha"]
    if area.isna().any() and area.notna().any():
        raise InputError(
            f"area_ha is missing for {listing(area.index[area.isna()])}. Give it for all or none."
        )
    if area.fillna(1.0).sum() <= 0:
        raise InputError("area_ha is zero for every plot. Give the areas, or leave the column out.")
    return (area.fillna(1.0) / area.fillna(1.0).sum()).to_numpy(float)


def soil_stocks(stock: float | Mapping[str, float] | None, plots: list[str]) -> Float[np.ndarray, " stand"]:
    if not isinstance(stock, Mapping):
        return np.full(len(plots), float(stock or 0))
    stocks = {str(plot): value for plot, value in stock.items()}
    if unknown := sorted(set(stocks) - set(plots)):
        raise InputError(f"soil_stock names {listing(unknown)}, which the inventory does not have.")
    return np.array([stocks.get(plot, 0) for plot in plots], float)


def _stands(inventory: Inventory, model: Model, settings: Settings, needed: set[str]) -> Stands:
    spec, plots, trees = model.spec, inventory.plots, inventory.last_visit()
    limit = measured_from(inventory, spec).to_numpy()
    tally = Tally.of(trees, plots.index.get_indexer(trees["plot"]), spec)
    dense = np.bincount(tally.stand, tally.area, len(plots)) > _IMPLAUSIBLE_BASAL_AREA
    if dense.any():
        warn(
            f"{listing(plots.index[dense])}: over {_IMPLAUSIBLE_BASAL_AREA} m²/ha. Check trees_per_ha and units."
        )
    site = site_values(plots, model.ranges["mean"], needed)
    stands = stand_arrays(model, tally, site, limit, limit, stand_keys(list(plots.index), settings.seed))
    return replace(stands, soil=soil_stocks(settings.carbon.soil_stock, list(plots.index)))


def lay_out(settings: Settings, first_year: int = 0) -> tuple[Experiment, set[str]]:
    """An experiment that has no stands yet, and the site values that they will have to supply."""
    model = load_model(settings.model)
    require_usable(model, settings.audit)
    spec, years = model.spec, first_year + np.arange(1, settings.years + 1)
    metrics = chosen_metrics(settings.metrics, spec)
    labels, scenarios, cuts, sources = _scenarios(settings, model, years)
    paid = "npv" in metrics and settings.economics.carbon_price > 0
    carbon = paid or any(describe(name).carbon for name in metrics)
    prices = price_table(settings.economics.prices, spec, settings.options)
    setup = Setup(
        grid=spec.grid,
        scaling=spec.scales,
        noisy=settings.noise,
        sampled_fire=True,
        years=years,
        lethal=fire_lethality(spec.grid.diameters, spec.likes),
        volume=volume_equation(model, settings.economics),
        market=market(spec, settings.economics, prices),
        cuts=cuts,
        carbon=carbon_cycle(spec, settings.carbon) if carbon else None,
    )
    setup, draws, scenarios = single_precision((setup, posterior_draws(model, settings.seed), scenarios))
    sources |= {"prices": prices.hash, "model": model.hash}
    no_stands: Any = None
    experiment = Experiment(
        model, settings, metrics, labels, [], np.zeros(0), setup, no_stands, draws, scenarios, sources
    )
    return experiment, _needed(settings, model, scenarios, carbon)


def with_stands(experiment: Experiment, stands: Stands, plots: list[str], areas: np.ndarray) -> Experiment:
    """Add the stands, and warn where they or their climates leave the model's fitted range."""
    used, path = needed_site_values(experiment.model.spec), experiment.scenarios.climate
    reached = {name: stands.site[name] for name in used}
    extremes = [
        path.at(*(np.full_like(path.keep, end(stands.site[name])) for name in CLIMATE))
        for end in (np.min, np.max)
    ]
    reached |= {name: np.array(extremes)[:, at] for at, name in enumerate(CLIMATE) if name in used}
    warn_outside(experiment.model.ranges, reached, "Some stands or climates are")
    return replace(experiment, stands=single_precision(stands), plots=plots, areas=areas)


def prepare(inventory: Any, plots: Any, settings: Settings) -> Experiment:
    """Check all input, and lay it out for `simulate`. `inventory` is whatever `read_inventory` takes."""
    experiment, needed = lay_out(settings)
    model = experiment.model
    inventory = read_inventory(inventory, plots, groups=tuple(model.spec.groups), options=settings.options)
    experiment = replace(experiment, sources=experiment.sources | inventory.sources)
    stands = _stands(inventory, model, settings, needed)
    return with_stands(experiment, stands, list(inventory.plots.index), _areas(inventory.plots))
