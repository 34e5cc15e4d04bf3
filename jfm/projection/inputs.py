"""From a model and an inventory to the arrays of a batch."""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.errors import warn
from jfm.forest.model import Model
from jfm.forest.observations.plot_effects import RATES
from jfm.forest.predictors import SITE_COLUMNS
from jfm.forest.stands import Tally, accumulate, row_below, species_predictors, stand_tables
from jfm.models.forest.nested_effects import LEVELS, NestedEffects
from jfm.models.forest.random_effects import VarianceComponents
from jfm.models.forest.sprouting import Regrowth
from jfm.projection.members import Draws, Stands

ByStand = Float[np.ndarray, " stand"]

# Saplings tallied on this much ground (ha) weigh as much as the sapling equation. FIA's four microplots
# come to about this.
_EVEN_TRUST_AREA = 0.005
_SLACK_CM = 0.5
# How far the char of a real burn is from the height named, as the SD of its logarithm.
_CHAR_SD = 0.25
# An assumption: how wrong the fitted effect of a degree may be, in the logarithms of growth and mortality.
_WARMING_SD = (0.05, 0.1)


def posterior_values(model: Model, name: str, seed: int) -> Float[np.ndarray, "... draw"]:
    """One parameter's draws in an order set by the seed, so that a few members span the whole posterior."""
    values = model.posterior[name].to_numpy()
    flat = values.reshape(-1, *values.shape[2:])
    return np.moveaxis(flat[np.random.default_rng(seed).permutation(len(flat))], 0, -1)


def posterior_draws(model: Model, seed: int, climate_share: float | None = None) -> Draws:
    """With them go draws of what no fit can tell: how climate effects carry over, and how hot a burn is."""
    last, spec = functools.partial(posterior_values, model, seed=seed), model.spec
    coefficients = {name: last(name).swapaxes(0, 1) for name in model.equations}
    leaves = {name: {x: last(f"{name}.{x}") for x in own.fitted} for name, own in model.custom_rates.items()}
    variation = VarianceComponents(**{each.name: last(each.name) for each in fields(VarianceComponents)})
    sharing = regrowth = None
    if model.has_levels:
        sharing = NestedEffects(
            *(np.stack([last(f"{rate}_{x.name}") for rate in RATES]) for x in fields(NestedEffects))
        )
    if spec.regrowth:
        regrowth = Regrowth(*(last(each.name) for each in fields(Regrowth)))
    rng, count = np.random.default_rng([seed, 1]), len(variation.growth_plot_sd)
    transfer, char = rng.random((3, count)), np.exp(_CHAR_SD * rng.standard_normal(count))
    if climate_share is not None or not model.has_levels:
        transfer[...] = 1 if climate_share is None else climate_share
    doubt = np.array(_WARMING_SD)[:, None] * rng.standard_normal((2, count))
    transfer = np.concatenate(
        [
            transfer,
            transfer[:2]
            * doubt
            * (
                model.has_levels
                and bool(model.predictors & ({"warmth", "temperature"} if model.custom_rates else {"warmth"}))
            ),
        ]
    )
    return Draws(
        coefficients,
        leaves,
        np.arange(count),
        last("recruitment_sd"),
        variation,
        transfer,
        char,
        sharing,
        regrowth,
    )


def stand_keys(ids: Sequence[str], seed: int) -> np.ndarray:
    """64 bits for each stand, from its id and the seed alone."""
    digests = (hashlib.blake2b(f"{seed}/{name}".encode(), digest_size=8).digest() for name in ids)
    return np.frombuffer(b"".join(digests), "<u4").reshape(-1, 2).T


def among_neighbours(stands: Stands, places: pd.DataFrame, seed: int, shared_fire: bool = False) -> Stands:
    """With the keys of each stand's region, county and site."""
    keys = np.stack([stand_keys([f"{level}/{name}" for name in places[level]], seed) for level in LEVELS])
    return replace(stands, neighbours=keys, burning=keys[-1] if shared_fire else None)


def sapling_doubt(weight: np.ndarray | float) -> np.ndarray:
    """The weight of the sapling equation against a tally whose trees stand for `weight` a hectare each."""
    return np.where(weight > 0, weight / (weight + 1 / _EVEN_TRUST_AREA), 0.5)


def stand_arrays(
    model: Model,
    tally: Tally,
    site: dict[str, ByStand],
    measured: ByStand,
    counted: ByStand,
    keys: np.ndarray,
) -> Stands:
    """Stands whose trees were measured from `measured` cm up, and whose metrics count from `counted` up.

    Rows under `counted` only feed the rest. They mix any trees tallied there with the sapling equation.
    """
    spec, count = model.spec, len(measured)
    rows = np.arange(len(spec.grid.diameters))[:, None]
    # A limit just under a row, such as 12.5 cm, counts from that row. Models of format 1 never did so.
    slack = _SLACK_CM * model.has_levels
    first = row_below(spec.grid, counted + slack)
    tally = tally.where(tally.dbh + 1e-6 >= measured[tally.stand])
    small = tally.where(tally.dbh + 1e-6 < counted[tally.stand])
    large = tally.where(tally.dbh + 1e-6 >= counted[tally.stand])
    dbh = np.maximum(large.dbh, np.array(spec.grid.diameters)[first[large.stand]])
    trees = stand_tables(spec, large._replace(dbh=dbh, weight=large.weight * (large.dbh / dbh) ** 2), count)
    # Sharing these between rows would count part of a tree before it has reached the limit.
    under = np.maximum(np.minimum(row_below(spec.grid, small.dbh), first[small.stand] - 1), 0)
    trees += accumulate((under, small.group, small.stand), small.weight, trees.shape)

    heaviest = np.zeros(count)
    np.maximum.at(heaviest, small.stand, small.weight)
    doubt = sapling_doubt(heaviest) * (rows < np.minimum(first, spec.grid.overstorey))
    estimated = np.where(rows < row_below(spec.grid, measured + slack), 1.0, doubt)
    site = site | species_predictors(spec, tally, len(measured), model.species)
    return Stands(
        trees,
        1.0 * (rows >= first),
        estimated if estimated.any() else None,
        site,
        np.zeros(count),
        np.full(count, 1e9),
        keys,
    )


def warn_outside(ranges: pd.DataFrame, values: dict[str, np.ndarray], what: str) -> None:
    """Warn of predictors beyond those of the fitted plots, by more than a twentieth of their range."""
    beyond = []
    for name, seen in values.items():
        low, high = ranges.loc[name, "low"], ranges.loc[name, "high"]
        slack = (high - low) / 20 + 1e-3
        if seen.min() < low - slack or seen.max() > high + slack:
            reached = seen.max() if seen.max() > high + slack else seen.min()
            beyond.append(f"{SITE_COLUMNS[name]} reaches {reached:.4g} (fitted: {low:.4g} to {high:.4g})")
    if beyond:
        warn(f"{what} outside the model's fitted range, so this is an extrapolation: {'; '.join(beyond)}.")
