"""Fit the volume equation to an inventory's own tree volumes."""

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import least_squares

from jfm.errors import InputError, warn
from jfm.forest.model import Model, default_model
from jfm.forest.spec import Spec
from jfm.forest.timber.equations import shipped, traits
from jfm.models.forest.stand import tree_area
from jfm.models.forest.volume import MERCHANTABLE_CM, tree_volume

_FEWEST_TREES = 30
# In metres of form height: the scatter of single trees, and the range that a mean can lie in.
_TREE_SD, _PLAUSIBLE = 1.5, (1.0, 30.0)
# The SD of a group's log form height about the common one.
_GROUP_SD = 0.1


def _inherited(spec: Spec, earlier: Model | None) -> xr.Dataset:
    if earlier is not None:
        return earlier.volume
    return default_model().volume.sel(group=list(spec.likes)).assign_coords(group=list(spec.groups))


def _factors(trees: pd.DataFrame, spec: Spec, group: np.ndarray) -> np.ndarray | None:
    """What species and height do to each tree's volume, or None if few heights are known."""
    if "height_m" not in trees or trees["height_m"].notna().mean() < 0.5:
        return None
    kinds, equations = traits(trees["species"].to_numpy(object), np.array(spec.likes)[group]), shipped()
    stand, plots = pd.factorize(trees["plot"])
    dbh, measured = (trees[name].to_numpy(float) for name in ("dbh_cm", "height_m"))
    heights, _ = equations.heights(
        kinds, dbh, measured, stand, np.full(len(plots), np.nan), bool(spec.capacities)
    )
    return equations.volume_factor(kinds, heights)


def fit_volume(trees: pd.DataFrame, spec: Spec, earlier: Model | None) -> tuple[xr.Dataset, int]:
    """The coefficients, and how many trees they rest on. Without volumes, the prior or default model's.

    With heights, the equation is for trees of the usual height. Without them it is marked `local`: it holds
    its own forest's heights and species, and a projection adjusts it for neither.
    """
    trees = trees[
        (trees["status"] == "live") & (trees["dbh_cm"] >= MERCHANTABLE_CM) & trees["volume_m3"].notna()
    ]
    if len(trees) < _FEWEST_TREES:
        if len(trees):
            warn(f"Volume is not refitted: {len(trees)} trees have one, and that takes {_FEWEST_TREES}.")
        return _inherited(spec, earlier), 0
    dbh, volume, group = (
        trees["dbh_cm"].to_numpy(),
        trees["volume_m3"].to_numpy(),
        spec.group_of(trees["species"]),
    )
    height = volume.sum() / tree_area(dbh).sum()
    if not _PLAUSIBLE[0] < height < _PLAUSIBLE[1]:
        raise InputError(f"The volumes come to {height:.3g} m³ for each m² of basal area. Check their unit.")

    factors = _factors(trees, spec, group)
    own = 1.0 if factors is None else factors

    def residuals(x: np.ndarray) -> np.ndarray:
        predicted = own * np.asarray(tree_volume(dbh, np.exp(x[2] + x[3:])[group], x[0], x[1]))
        # Weights that do not depend on the fit keep the sum over a stand unbiased.
        return np.concatenate([(volume - predicted) / tree_area(dbh) / _TREE_SD, x[3:] / _GROUP_SD])

    free = np.full(len(spec.groups) + 1, np.inf)
    start = np.concatenate([[8.0, 12.0, np.log(height)], np.zeros(len(spec.groups))])
    with jax.enable_x64(True):
        x = least_squares(residuals, start, bounds=([0, 1, *-free], [MERCHANTABLE_CM - 0.5, 40, *free])).x
    variables = {"height": ("group", np.exp(x[2] + x[3:])), "onset": x[0], "reach": x[1]}
    variables |= {"local": 1} if factors is None else {}
    return xr.Dataset(variables, {"group": list(spec.groups)}), len(trees)
