"""An inventory's followed trees, in the form that `log_likelihood` takes."""

from pathlib import Path

import jax
import jax.numpy as jnp

from jfm.errors import InputError
from jfm.forest.model import Model
from jfm.forest.observations.covariates import PointEstimate
from jfm.forest.observations.trees import as_listed, at_middle, at_start, fair_trees, tree_records
from jfm.forest.predictors import PREDICTORS
from jfm.forest.published import load_model
from jfm.forest.stands import needed_site_values, site_values
from jfm.inference.data import gather
from jfm.io.inventory.read import read_inventory
from jfm.io.kinds import InventoryLike, PlotsLike
from jfm.io.options import ReadOptions
from jfm.models.forest.likelihood import TreeRecords


def observations(
    inventory: InventoryLike,
    equation: str,
    *,
    plots: PlotsLike = None,
    model: str | Path | Model = "default",
    options: ReadOptions | None = None,
) -> TreeRecords:
    """The predictors, outcome, years and plot of each tree that can inform "growth" or "mortality".

    Predictors are those to expect at the middle of each interval, under `model`. That also supplies the
    guilds, the species' effects, and the saplings of plots that did not measure them.
    """
    if equation not in ("growth", "mortality"):
        raise InputError(f"Single trees show growth or mortality, not {equation!r}.")
    model = load_model(model)
    inventory = read_inventory(inventory, plots, groups=tuple(model.spec.groups), options=options)
    data, point = gather(inventory, model.spec)[0], PointEstimate.of(model)
    if not fair_trees(data, equation).any():
        raise InputError(f"No tree shows {equation}. Give two visits to each plot, with the same tags.")
    own = inventory.plots.loc[data.intervals["plot"]]
    site = site_values(own, model.ranges["mean"], needed_site_values(model.predictors), model.locality)
    middle = at_middle(data, at_start(data, as_listed(data, site, point.species), point), point)
    names = [name for name, each in PREDICTORS.items() if equation in each.equations]
    return jax.tree.map(jnp.asarray, tree_records(data, middle, equation, names))
