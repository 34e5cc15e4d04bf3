"""Simulated re-measured plots, tree by tree, for trying out a fit or a sampling design."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.forest.examples import examples
from jfm.forest.model import Model
from jfm.forest.published import load_model
from jfm.forest.stands import Tally
from jfm.io.inventory.read import Inventory, read_inventory
from jfm.models.forest.dynamics import Rates
from jfm.models.forest.likelihood import TYPICAL_GROWTH, residual_variance
from jfm.models.forest.random_effects import PERIOD_YEARS
from jfm.models.fusion import compiler_options
from jfm.projection.experiment import Settings, prepare
from jfm.projection.members import starting_rates

# Trees/ha for one tree on FIA's four subplots.
_WEIGHT, _FIRST_YEAR = 14.87, 2015


def _first_visits(count: int, limit: float, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Trees drawn from the Central Hardwood example stands, on plots of varied density and climate."""
    stands = examples("oak-hickory", "mixed-hardwoods")
    table = stands.trees.assign(stand=stands.plots.index.get_indexer(stands.trees["plot"]))
    source, density = rng.integers(2, size=count), rng.gamma(8, 1 / 8, count)
    expected = (
        (source[:, None] == table["stand"].to_numpy()) * density[:, None] * table["trees_per_ha"].to_numpy()
    )
    found = rng.poisson(expected / _WEIGHT)
    plot, row = (np.repeat(index.ravel(), found.ravel()) for index in np.indices(found.shape))
    names = np.array([f"simulated-{place + 1:05}" for place in range(count)])
    dbh = np.maximum(table["dbh_cm"].to_numpy()[row] + rng.uniform(-2, 2, len(row)), limit)
    trees = pd.DataFrame({"plot": names[plot], "species": table["species"].to_numpy()[row], "dbh_cm": dbh})
    climate = {"temperature_c": rng.uniform(10, 16, count), "precipitation_mm": rng.uniform(950, 1450, count)}
    return trees, pd.DataFrame({"plot": names, "min_dbh_cm": limit} | climate).round(2)


def _second_visits(
    truth: Model,
    first: pd.DataFrame,
    names: list[str],
    rates: Rates,
    ingrowth: np.ndarray,
    rng: np.random.Generator,
) -> pd.DataFrame:
    tally, rows = (
        Tally.of(first, pd.Index(names).get_indexer(first["plot"]), truth.spec),
        truth.spec.grid.diameters,
    )
    growth, mortality = (
        np.array(
            [np.interp(dbh, rows, rate[:, group, at]) for at, group, dbh in zip(*tally[:3], strict=True)]
        )
        for rate in (np.asarray(rates.growth), np.asarray(rates.mortality))
    )
    sd = truth.posterior["growth_residual_sd"].item() * np.sqrt(residual_variance(growth, PERIOD_YEARS))
    alive = rng.random(len(first)) < (1 - mortality) ** PERIOD_YEARS
    dbh = np.where(alive, tally.dbh + PERIOD_YEARS * rng.normal(growth, sd), np.nan)
    old = first.assign(dbh_cm=dbh, status=np.where(alive, "live", "dead"))

    shape = truth.posterior["ingrowth_shape"].item()
    found = rng.poisson(
        np.asarray(ingrowth) * PERIOD_YEARS / _WEIGHT * rng.gamma(shape, 1 / shape, ingrowth.shape)
    )
    group, plot = (np.repeat(index.ravel(), found.ravel()) for index in np.indices(found.shape))
    size = truth.spec.overstorey_cm + TYPICAL_GROWTH * PERIOD_YEARS / 2
    new = pd.DataFrame({"plot": np.array(names)[plot], "species": np.array(truth.spec.guild_species)[group]})
    return pd.concat([old, new.assign(dbh_cm=size, status="live", tree=len(first) + np.arange(len(new)))])


def simulate_plots(plots: int = 40, *, model: str | Path | Model = "default", seed: int = 0) -> Inventory:
    """SIMULATED plots of FIA's size, without saplings, visited twice five years apart.

    The trees grow, die and grow in by the first draw of `model`, with its variation between plots.
    """
    if plots < 1:
        raise InputError(f"plots must be 1 or more, not {plots}.")
    model, rng = load_model(model), np.random.default_rng(seed)
    truth = replace(model, posterior=model.posterior.isel(chain=[0], draw=[0]))
    first, site = _first_visits(plots, truth.spec.overstorey_cm, rng)
    first = first.round(2).assign(tree=np.arange(len(first)), status="live", trees_per_ha=_WEIGHT)
    # Each plot is on its own, so that none shares its random effects with another.
    experiment = prepare(
        first,
        site.assign(state_fips=np.arange(plots)),
        Settings(model=truth, metrics="basal_area", years=1, members=1, seed=seed, pest="none"),
    )
    zero = np.zeros(plots, int)
    batch = experiment.batch(zero, np.arange(plots), zero)
    if not truth.spec.saplings:
        # A fit of such a model sees no saplings on these plots, so none may shade the trees either.
        batch = replace(batch, stands=replace(batch.stands, estimated=None))
    _, rates, ingrowth = jax.jit(starting_rates, compiler_options=compiler_options())(
        experiment.config, batch
    )
    second = _second_visits(truth, first, experiment.plots, rates, ingrowth, rng)
    visits = [
        first.assign(year=_FIRST_YEAR),
        second.assign(year=_FIRST_YEAR + PERIOD_YEARS, trees_per_ha=_WEIGHT),
    ]
    return read_inventory(pd.concat(visits, ignore_index=True).round(2), site, groups=truth.spec.groups)
