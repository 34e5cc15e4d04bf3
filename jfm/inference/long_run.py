"""What a model's own plots have held, and whether a century's forecast of their mean stand keeps to that."""

from typing import Any

import numpy as np
import pandas as pd

from jfm.errors import no_warnings, warn
from jfm.forest.model import Model
from jfm.forest.observations.intervals import Remeasurements
from jfm.io.inventory.read import Inventory, read_inventory
from jfm.io.inventory.records import basal_areas
from jfm.io.inventory.species import is_latin
from jfm.io.options import ReadOptions
from jfm.projection.project import project

YEARS, MEMBERS, MEAN_STAND = 100, 64, "mean stand"
_SLACK = 0.15


def plots_held(inventory: Inventory, data: Remeasurements) -> dict[str, float] | None:
    """The overstorey's basal area: its mean, the densest plot's, and its yearly trend with a standard error.

    The trend is of the intervals that list new and dead trees, and in which little was cut.
    """
    spans, trees = data.intervals, inventory.trees
    spans = spans[(spans["kind"] == "pair") & spans["whole"] & spans["arrivals"] & spans["deaths"]]
    if spans.empty:
        return None
    trees = trees[(trees["status"] == "live") & (trees["dbh_cm"] + 1e-6 >= data.spec.overstorey_cm)]
    areas = basal_areas(trees).groupby([trees["plot"], trees["year"]]).sum()
    start, end = (
        areas.reindex(pd.MultiIndex.from_frame(spans[["plot", x]]), fill_value=0.0).to_numpy()
        for x in ("year_start", "year_end")
    )
    trend = (end - start).sum() / spans["years"].sum()
    by_plot = (end - start - trend * spans["years"]).groupby(spans["plot"]).sum()
    return {
        "mean": float(start.mean()),
        "densest": float(max(start.max(), end.max())),
        "trend": float(trend),
        "trend_se": float(np.sqrt((by_plot**2).sum()) / spans["years"].sum()),
    }


def plausible_range(held: dict[str, float]) -> tuple[float, float]:
    """From the plots' mean to where their trend leads in a century, but no denser than the densest."""
    low, high = (held["mean"] + YEARS * (held["trend"] + x * held["trend_se"]) for x in (-2, 2))
    low, high = np.clip(low, 0, held["mean"]), np.clip(high, held["mean"], held["densest"])
    return (1 - _SLACK) * float(low), (1 + _SLACK) * float(high)


def mean_stands(model: Model, sites: dict[str, dict[str, float]]) -> Inventory:
    """The mean stand of the model's plots, on their mean site with each of these changes."""
    means: Any = model.ranges["mean"]
    site = {"temperature_c": means["temperature"], "precipitation_mm": means["precipitation"]}
    plots = pd.DataFrame([site | x | {"plot": name} for name, x in sites.items()])
    trees = pd.concat([model.stand.assign(plot=name) for name in plots["plot"]])
    # Names that are given as aliases are taken as Latin, whatever their genus.
    options = ReadOptions(species={x: x for x in trees["species"].unique() if is_latin(x)})
    plots["min_dbh_cm"] = model.spec.overstorey_cm
    return read_inventory(trees, plots, groups=model.spec.groups, options=options)


def warn_of_long_run(model: Model) -> None:
    if not (held := model.info.get("plots_held")) or model.stand.empty:
        return
    with no_warnings():
        stand = mean_stands(model, {MEAN_STAND: {}})
        forecast = project(stand, model=model, years=YEARS, members=MEMBERS, metrics="basal_area")
    reached = held["forecast"] = float(forecast.table()["mean"].iloc[-1])
    low, high = plausible_range(held)
    if not low <= reached <= high:
        warn(
            f"In {YEARS} years the model takes the plots' mean stand from {held['mean']:.0f} to "
            f"{reached:.0f} m²/ha, where their trend ({held['trend']:+.2f} a year) and range allow {low:.0f} "
            f"to {high:.0f}. Trust it only about as far ahead as the plots were followed."
        )
