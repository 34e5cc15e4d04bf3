"""The predictions that an inventory allows: from one visit of a plot to a later one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.forest.observations.intervals import CHANGED_SHARE, Remeasurements
from jfm.forest.observations.listing import what_is_listed
from jfm.forest.places import places_of
from jfm.forest.spec import Spec
from jfm.forest.stands import Tally
from jfm.io.inventory.read import Inventory
from jfm.io.inventory.records import basal_areas
from jfm.projection.stand_inputs import cut_trees


@dataclass(frozen=True, eq=False)
class Cases:
    """rows: plot, year_start, year_end, years, limit (measured from), counted (scored from), scored, the
    plot's places, and the columns of `what_is_listed`. first, last: the measured live trees at both ends.
    """

    rows: pd.DataFrame
    first: Tally
    last: Tally

    def counted(self, tally: Tally) -> Tally:
        return tally.where(tally.dbh + 1e-6 >= self.rows["counted"].to_numpy()[tally.stand])


def _steps(inventory: Inventory, followed: Remeasurements) -> pd.DataFrame:
    """Successive visits, whether over a tenth was `cut` between them, and whether the plot stayed `whole`."""
    steps, trees, keys = followed.screening.intervals.copy(), inventory.trees, ["plot", "year_start"]
    if steps.empty:
        raise InputError("No plot was visited twice. Give two or more dated visits of the same plots.")
    standing, felled = (
        basal_areas(rows)
        .groupby([rows["plot"], rows["year"]])
        .sum()
        .reindex(pd.MultiIndex.from_frame(steps[["plot", year]]))
        .fillna(0)
        for rows, year in (
            (trees[trees["status"] == "live"], "year_start"),
            (cut_trees(inventory), "year_end"),
        )
    )
    steps["cut"] = felled.to_numpy() > CHANGED_SHARE * standing.to_numpy()
    tagged = followed.intervals[followed.intervals["kind"] == "pair"]
    whole = steps[keys].merge(tagged[[*keys, "whole"]], "left")["whole"]
    return steps.assign(whole=np.where(whole.isna(), ~steps["cut"], whole).astype(bool))


def _from_one_visit(steps: pd.DataFrame, start: str | float) -> pd.DataFrame:
    """Every visit from `start` on. A visit that finds a cut is a new start, since no model foresees one."""
    steps = steps if start == "first" else steps[steps["year_start"] >= float(start)]
    if steps.empty:
        raise InputError(f"No plot has two visits from {start} on. Give an earlier start, or first.")
    anew = steps.groupby("plot")["cut"].shift(fill_value=True)
    runs = steps.groupby(anew.cumsum())
    return steps.assign(year_start=runs["year_start"].transform("first"), **runs[["whole", "sound"]].cummin())


def cases_of(
    inventory: Inventory, followed: Remeasurements, limits: pd.Series, min_dbh: float, start: str | float
) -> Cases:
    spec: Spec = followed.spec
    steps = _steps(inventory, followed)
    steps = (steps if start == "previous" else _from_one_visit(steps, start)).reset_index(drop=True)
    if not steps["sound"].any():
        raise InputError(f"No interval can be scored. {' '.join(followed.screening.warnings)}")
    if not (whole := steps["whole"] & steps["sound"]).any():
        warn("Every interval had trees cut, lost or missed, so the scores blame the model for those too.")
    rows = steps[["plot", "year_start", "year_end"]].assign(
        years=steps["year_end"] - steps["year_start"],
        limit=limits.reindex(steps["plot"]).to_numpy(),
        counted=lambda rows: np.maximum(rows["limit"], min_dbh),
        scored=whole if whole.any() else steps["sound"],
        kind="pair",
    )
    live = inventory.trees[inventory.trees["status"] == "live"]
    ends = []
    for year in ("year_start", "year_end"):
        visits = rows[["plot", year, "limit"]].rename(columns={year: "year"}).reset_index(names="case")
        trees = visits.merge(live[["plot", "year", "species", "dbh_cm", "trees_per_ha"]])
        trees = trees[trees["dbh_cm"] + 1e-6 >= trees["limit"]]
        ends.append(Tally.of(trees, trees["case"].to_numpy(), spec))
    area, stems = (np.bincount(ends[0].stand, values, len(rows)) for values in (ends[0].area, ends[0].weight))
    rows = rows.join(what_is_listed(inventory.plots, rows, area, stems)).join(
        places_of(inventory.plots), on="plot"
    )
    return Cases(rows, *ends)
