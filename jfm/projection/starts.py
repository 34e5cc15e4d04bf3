"""What earlier visits add to a stand's start: its vigour and frailty, and stumps that are yet to sprout."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.forest.model import Model
from jfm.forest.observations.intervals import Remeasurements
from jfm.forest.observations.plot_effects import plot_effects_of
from jfm.forest.stands import Tally, site_values, stand_tables
from jfm.io.inventory.read import Inventory
from jfm.models.forest.nested_effects import PlotEffects


def history(
    model: Model, inventory: Inventory, limits: pd.Series, starts: pd.DataFrame
) -> PlotEffects | None:
    """For stands that start from `plot` in `year`, or None if no plot has a past that the model can use."""
    cored = inventory.trees["increment_cm"].notna().any()
    if not model.has_levels or not (cored or inventory.visits["plot"].duplicated().any()):
        return None
    data = Remeasurements.of(inventory, model.spec, limits)
    site = site_values(inventory.plots.loc[data.intervals["plot"]], model.ranges["mean"], (), model.locality)
    return plot_effects_of(model, data, site, starts.fillna({"year": 0.0}))


def cut_trees(inventory: Inventory) -> pd.DataFrame:
    """The records of cut trees. One without a diameter has the one that its tree had."""
    trees = inventory.trees
    trees = trees[trees["plot"].isin(trees.loc[trees["status"] == "cut", "plot"])]
    earlier = trees[trees["tree"] != ""].groupby(["plot", "tree"])[["dbh_cm", "trees_per_ha"]].ffill()
    return trees.fillna(earlier).query("status == 'cut'").dropna(subset=["dbh_cm", "trees_per_ha"])


def stumps(
    model: Model, inventory: Inventory, starts: pd.DataFrame
) -> Float[np.ndarray, "row group stand"] | None:
    """The trees recorded as cut at each start. They count for less as their regrowth has had time to show."""
    if not model.spec.regrowth or not (inventory.trees["status"] == "cut").any():
        return None
    visits = inventory.visits.assign(gap=inventory.visits.groupby("plot")["year"].diff().fillna(0))
    cut = (
        cut_trees(inventory)
        .merge(visits)
        .merge(starts[["plot", "year"]].assign(start=np.arange(len(starts))))
    )
    if cut.empty:
        return None
    cut["trees_per_ha"] *= np.exp(-cut["gap"] / 2 / model.mean("regrowth_years"))
    return stand_tables(model.spec, Tally.of(cut, cut["start"].to_numpy(), model.spec), len(starts))
