"""How much of the differences in net change that a model predicts between sites holds on sites left out."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jfm.errors import InputError, no_warnings
from jfm.forest.model import Model
from jfm.forest.observations.balance import MEAN, SHRINKAGE, flows
from jfm.forest.observations.covariates import PointEstimate
from jfm.forest.observations.intervals import Remeasurements
from jfm.forest.observations.trees import as_listed, at_middle, at_start, growth_cells, mortality_cells
from jfm.forest.places import places_of
from jfm.forest.smallest import measured_from
from jfm.forest.stands import site_values
from jfm.inference.predictive_checks import folds_of
from jfm.io.inventory.read import Inventory

# The prior SD of the shrinkage, about none.
_PRIOR_SD = 0.5
_FOLDS = 3


def _intervals(model: Model, inventory: Inventory) -> pd.DataFrame:
    """Each interval's predicted flows, and its observed less its predicted net change, all for a year."""
    data = Remeasurements.of(inventory, model.spec, measured_from(inventory, model.spec))
    spans, point = data.intervals, PointEstimate.of(model)
    site = site_values(inventory.plots.loc[spans["plot"]], model.ranges["mean"], (), model.locality)
    start = at_start(data, as_listed(data, site, point.species), point)
    middle, (net, turnover) = at_middle(data, start, point), flows(start.covariates, point)
    error = sum(
        np.bincount(x.interval, x.worth * (x.observed - x.expected_under(point)), len(spans))
        for x in (growth_cells(data, middle), mortality_cells(data, middle))
    )
    table = spans[["plot", "years"]].assign(net=net, turnover=turnover, error=error / spans["years"])
    return table[(spans["kind"] == "pair") & spans["deaths"]]


def _mean_balance(table: pd.DataFrame) -> float:
    return (table["years"] @ table["net"]) / (table["years"] @ table["turnover"])


def with_balance(model: Model, inventory: Inventory, refit: Callable[[Inventory], Model]) -> Model:
    """`model` with the slope of its errors on its balances, on sites that `refit` has not seen."""
    sites = places_of(inventory.plots)["site"]
    if (fold := folds_of(sites, _FOLDS)) is None:
        return model
    try:
        with no_warnings():
            parts = (
                (inventory.select(sites.index[x]) for x in (fold != at, fold == at)) for at in np.unique(fold)
            )
            table = pd.concat(_intervals(refit(fitted), left_out) for fitted, left_out in parts)
            own = _intervals(model, inventory)
    except InputError:
        # Some part of the plots is too small to be fitted, or to be predicted.
        return model
    if table.empty:
        return model
    excess = table["net"] - _mean_balance(table) * table["turnover"]
    weighted = table["years"] * excess
    slope = (weighted @ table["error"]) / (weighted @ excess)
    scores = (weighted * (table["error"] - slope * excess)).groupby(table["plot"].map(sites)).sum()
    variance = (scores**2).sum() / (weighted @ excess) ** 2
    values = {SHRINKAGE: np.clip(-slope / (1 + variance / _PRIOR_SD**2), 0, 1), MEAN: _mean_balance(own)}
    like = model.posterior["growth_plot_sd"]
    model.posterior.update({name: like * 0 + np.float32(x) for name, x in values.items()})
    return model
