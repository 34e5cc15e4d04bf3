"""Whether a model behaves like a forest: its rates, its volumes, and where it takes a stand."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from jfm.errors import no_warnings
from jfm.forest.examples import examples
from jfm.forest.model import Model
from jfm.forest.published import load_model
from jfm.forest.traits import CAPACITIES
from jfm.inference.long_run import MEAN_STAND, MEMBERS, YEARS, mean_stands, plausible_range
from jfm.inference.sampling.diagnostics import MAX_R_HAT, MIN_EFFECTIVE_SAMPLES
from jfm.io.inventory.read import Inventory, read_inventory
from jfm.io.systems import convert_table
from jfm.models.forest.stand import tree_area
from jfm.models.forest.volume import tree_volume
from jfm.models.fusion import compiler_options
from jfm.projection.engine.ensemble import run
from jfm.projection.experiment import Settings, prepare
from jfm.projection.forecast import forecast_of
from jfm.projection.members import starting_rates

Row = tuple[str, str, float, float, float]

# Wide limits around what eastern forests show. Table A3's group means lie well inside them.
_GROWTH_CM, _MORTALITY, _RECRUITS, _VOLUME_AT_30_CM = (0.05, 1.2), (0.002, 0.1), (1.0, 300.0), (0.2, 1.2)
# Another forest's rates may be this many times beyond them.
_ELSEWHERE = 4.0
_BASAL_AREA = {90: (12.0, 55.0), 500: (5.0, 70.0)}
_MOST_TREES = 10_000.0
# Cleared hardwood stands have about 13 to 21 m²/ha at 20 years and 22 to 26 at 40. A calibrated model may
# be of a poorer or a richer site than any of those.
_REGROWN = {20: (8.0, 30.0), 40: (14.0, 42.0)}
_CLEARED, _BURNT = "clearcut@1+once", "prescribed:4"
# Reineke's line falls by 1.6. A stand that is still filling up runs flatter, and the densest are at 1,400.
_THINNING_SLOPE, _MOST_DENSITY = (-2.4, -0.8), 1500.0
# The second of each pair must carry more than the first.
_SITES: dict[str, tuple[dict[str, float], dict[str, float]]] = {
    "12 °C and 1,100 mm over 18 °C and 800 mm": (
        {"temperature_c": 18, "precipitation_mm": 800},
        {"temperature_c": 12, "precipitation_mm": 1100},
    ),
    "site index 24 m over 15 m": ({"site_index_m": 15}, {"site_index_m": 24}),
}


def _stands(model: Model) -> Inventory:
    """The model's own mean stand, also on other sites, and the examples whose climate it was fitted on."""
    ranges, stands, others = model.ranges, examples(), dict[str, dict[str, float]]({MEAN_STAND: {}})
    others |= {f"{name}/{at}": x for name, pair in _SITES.items() for at, x in enumerate(pair)}
    own = mean_stands(model, others)
    known = stands.plots["temperature_c"].between(*ranges.loc["temperature", ["low", "high"]])
    if model.spec.capacities or not known.any() or not model.spec.covers(stands.trees["species"]):
        return own
    return read_inventory([own, stands.select(stands.plots.index[known])])


def _rates(model: Model, stands: Inventory) -> list[Row]:
    settings = Settings(model=model, metrics="basal_area", years=1, noise=False, audit=True, pest="none")
    experiment, first = prepare(stands.select([MEAN_STAND]), None, settings), np.zeros(MEMBERS, int)
    batch = experiment.batch(first, first, np.arange(MEMBERS))
    trees, rates, _ = jax.tree.map(
        lambda x: np.asarray(x).mean(-1),
        jax.jit(starting_rates, compiler_options=compiler_options())(experiment.config, batch),
    )
    dbh = np.array(model.spec.grid.diameters)
    # Every guild is judged on the sizes of the whole stand, so a rare one is not judged on a few trees.
    weights = trees.sum(1) * tree_area(dbh) * experiment.stands.measured[:, 0]
    growth, mortality = (weights @ rate / weights.sum() for rate in (rates.growth, rates.mortality))
    volumes = tree_volume(
        jnp.array(30.0), *(jnp.asarray(model.volume[name].values) for name in ("height", "onset", "reach"))
    )
    rows: list[Row] = []
    wider = _ELSEWHERE if model.spec.capacities else 1.0
    for name, parts, values, (low, high) in (
        ("recruits, trees/ha a year", ["all groups"], [rates.recruits.sum()], _RECRUITS),
        ("growth, cm a year", model.spec.guilds, growth, _GROWTH_CM),
        ("mortality, a year", model.spec.guilds, mortality, _MORTALITY),
        ("volume of a 30 cm tree, m³", model.spec.groups, np.asarray(volumes), _VOLUME_AT_30_CM),
    ):
        rows += [(name, part, x, low / wider, high * wider) for part, x in zip(parts, values, strict=True)]
    return rows


def _futures(model: Model, stands: Inventory) -> xr.Dataset:
    """Mean basal area and trees by plot and year, left alone and, if the model regrows, cleared or burnt."""
    settings = Settings(
        model=model, metrics=["basal_area", "trees"], years=max(_BASAL_AREA), audit=True, pest="none"
    )
    if model.spec.regrowth:
        settings = replace(settings, harvest=["none", _CLEARED], fire=["none", _BURNT])
    experiment = prepare(stands, None, replace(settings, members=MEMBERS))
    if model.spec.regrowth:
        # A young stand is all saplings, so they count here whether or not they were measured.
        every = replace(experiment.stands, measured=np.ones_like(experiment.stands.measured))  # type: ignore[arg-type]
        experiment = replace(experiment, stands=every)
    found = forecast_of(experiment, run(experiment, keep_state=False), {}).stands
    assert found is not None
    return found.sel(statistic="mean", climate="constant")


def _each(name: str, values: xr.DataArray, limits: tuple[float, float]) -> list[Row]:
    return [(name, str(plot), x, *limits) for plot, x in values.to_series().items()]


def _density_factor(model: Model) -> float:
    """How many times as dense as eastern ones its stands can be."""
    return sum(model.spec.grid.capacities) / sum(CAPACITIES[x] for x in model.spec.guild_traits)


def _long_run(model: Model, uncut: xr.Dataset) -> list[Row]:
    """By the model's own plots, if it has a record of them, and by what forests of its density hold."""
    area, factor, rows = uncut["basal_area"], _density_factor(model), list[Row]()
    if held := model.info.get("plots_held"):
        own = area.sel(year=YEARS, plot=[MEAN_STAND])
        rows += _each(
            f"basal area after {YEARS} years by its plots' trend, m²/ha", own, plausible_range(held)
        )
    for year, (low, high) in _BASAL_AREA.items():
        # At one density, larger trees have more basal area.
        limits = factor * low, max(factor * high, held["densest"] if held and model.spec.capacities else 0)
        rows += _each(f"basal area after {year} years, m²/ha", area.sel(year=year), limits)
    most = _MOST_TREES * (_ELSEWHERE if model.spec.capacities else 1)
    return [*rows, ("most trees/ha in any year", "all stands", float(uncut["trees"].max()), 0.0, most)]


def _regrowth(futures: xr.Dataset) -> list[Row]:
    cleared, area = (
        futures.sel(harvest=_CLEARED, fire="none"),
        futures["basal_area"].sel(harvest="none", year=60),
    )
    rows: list[Row] = []
    for age, limits in _REGROWN.items():
        rows += _each(
            f"basal area {age} years after clearing, m²/ha", cleared["basal_area"].sel(year=age + 1), limits
        )
    grown = cleared.sel(year=slice(31, 91))
    size: Any
    stems: Any
    size, stems = np.log(grown["basal_area"] / grown["trees"] / tree_area(25.4)) / 2, np.log(grown["trees"])
    slope = xr.cov(size, stems, "year") / xr.cov(size, size, "year")
    rows += _each("self-thinning: slope of log trees on log diameter", slope, _THINNING_SLOPE)
    density = np.exp(stems + 1.605 * size).max()
    rows.append(
        ("self-thinning: largest stand density index", "all stands", float(density), 0.0, _MOST_DENSITY)
    )
    left = area.sel(fire=_BURNT) / area.sel(fire="none")
    return rows + _each("share left by 60 years of burning every 4", left, (0.35, 0.97))


def _site_order(model: Model, area: xr.DataArray) -> list[Row]:
    """Only where the model has terms that could tell the sites apart."""
    area, used = area.sel(year=slice(30, 90)).mean("year"), model.predictors
    return [
        (
            "order of sites: ratio of basal area",
            name,
            float(area.sel(plot=f"{name}/1") / area.sel(plot=f"{name}/0")),
            1.0,
            3.0,
        )
        for name, term in zip(_SITES, ("moisture", "log_site_index"), strict=True)
        if term in used and not (model.spec.capacities and term == "moisture")
    ]


def _sampling(model: Model) -> list[Row]:
    if not (found := model.info.get("diagnostics")):
        return []
    return [
        ("largest R-hat", "sampler", found["r_hat"], 0.0, MAX_R_HAT),
        (
            "smallest effective sample size",
            "sampler",
            found["effective_samples"],
            MIN_EFFECTIVE_SAMPLES,
            np.inf,
        ),
        ("divergences", "sampler", found["divergences"], 0.0, 0.0),
    ]


def _agreement(model: Model) -> list[Row]:
    if "agreement" not in model.info:
        return []
    return [
        (
            "disagreements with its own data",
            "fit",
            sum(not x["agrees"] for x in model.info["agreement"]),
            0,
            0,
        )
    ]


def in_units(table: pd.DataFrame, units: str) -> pd.DataFrame:
    """A check's name ends in its unit, if it has one."""
    parts = table["check"].str.extract(r"^(.*?)(?:, ([^,]*))?$").fillna("")
    table = convert_table(table.assign(unit=parts[1]), units, by_row=["value", "low", "high"])
    return table.assign(check=(parts[0] + ", " + table["unit"]).str.removesuffix(", ")).drop(columns="unit")


def check(model: str | Path | Model = "default") -> pd.DataFrame:
    """A row for each check: what, of what, its value, the plausible low and high, and whether it passed."""
    model = load_model(model)
    with no_warnings(), np.errstate(all="ignore"):
        stands = _stands(model)
        futures = _futures(model, stands)
        real, alone = (
            futures.sel(plot=[x for x in stands.plots.index if "/" not in x]),
            {"harvest": "none", "fire": "none"},
        )
        rows = [*_rates(model, stands), *_long_run(model, real.sel(alone))]
        rows += _regrowth(real) if model.spec.regrowth else []
        rows += [*_site_order(model, futures["basal_area"].sel(alone)), *_agreement(model), *_sampling(model)]
    table = pd.DataFrame(rows, columns=["check", "of", "value", "low", "high"]).astype({"value": float})
    return table.assign(passed=table["value"].between(table["low"], table["high"]))
