"""Predict each plot's later visits from an earlier one, and score the predictions (Ma 2016, Fig. 2-4)."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jfm.errors import InputError, recorded_warnings
from jfm.forest.kinds import untracked
from jfm.forest.model import Model, climate_zeroed
from jfm.forest.published import load_model
from jfm.forest.stands import stand_tables
from jfm.inference.validation import scores
from jfm.inference.validation.overlap import warn_of_overlap
from jfm.inference.validation.prediction import forecast_cases, predict
from jfm.io.inventory.read import read_inventory
from jfm.io.kinds import InventoryLike, PlotsLike, Tabular
from jfm.io.options import ReadOptions
from jfm.io.store import read_store, write_store
from jfm.io.systems import check_units, convert_table, to_metric, unit_in
from jfm.projection.draws import posterior_draws
from jfm.projection.experiment import single_precision

# Format 2 adds the last three tables, which are empty in a file of format 1.
FORMAT = 2
TABLES = ("plots", "scores", "classes", "horizons", "groups", "calibration")
PLOT_COLUMNS = ["plot", "year_start", "year_end", "observed", "predicted", "q05", "q95"]
_MORE_SCORES = ("constant_increment", "median")
_NO_AREA = re.compile("^year|_pct$|_cm$|^quantile$")


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """All in m²/ha of live basal area.

    plots: a row for each prediction: observed, predicted with its 90% interval, the value at the start, the
        prediction without climate terms, whether the row is scored, its CRPS, the observation's quantile, and
        the median `q50`. A row is not scored when over a tenth of its basal area was cut, lost or missed,
        which no growth model foresees, or when a year or a diameter looks mistyped.
    scores: error, bias, coverage, width and CRPS of the model, of it without climate terms, and of no change.
        `info["constant_increment"]` has those of the mean yearly change of all the other plots, and
        `info["median"]` those of the model's median, which minimises absolute error as the mean does squared.
    classes: by group and diameter class, the mean observed with its standard error, the mean predicted,
        and each method's RMSE over plots.
    horizons: the model's scores by years ahead, for plots and for the means of sites, counties and regions.
    groups: each group's mean basal area and error, by years ahead.
    calibration: how often intervals of each stated probability held.
    """

    plots: pd.DataFrame
    scores: pd.DataFrame
    classes: pd.DataFrame
    info: dict[str, Any]
    horizons: pd.DataFrame = field(default_factory=pd.DataFrame)
    groups: pd.DataFrame = field(default_factory=pd.DataFrame)
    calibration: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        return shown(self)[0].scores.round(3).to_string(index=False)

    def _repr_html_(self) -> str:
        return shown(self)[0].scores.round(3).to_html(index=False)

    def save(self, path: str | Path) -> None:
        tables = {name: xr.Dataset.from_dataframe(x) for name in TABLES if len(x := getattr(self, name))}
        write_store(tables, path, kind="validation", version=FORMAT, meta=self.info)


def shown(validation: Validation) -> tuple[Validation, str]:
    """The tables, with every rival, in the units that `info` asks for; and their unit of basal area."""
    more = [
        {"method": x.replace("_", " "), **validation.info[x]} for x in _MORE_SCORES if x in validation.info
    ]
    if more:
        validation = replace(
            validation, scores=pd.concat([validation.scores[:3], pd.DataFrame(more)], ignore_index=True)
        )
    units, tables = validation.info.get("units", "metric"), {}
    for name in TABLES:
        table = getattr(validation, name)
        areas = [x for x in table if table[x].dtype.kind == "f" and not _NO_AREA.search(x)]
        tables[name] = convert_table(table, units, dict.fromkeys(areas, "m²/ha"))
    return replace(validation, **tables), unit_in("m²/ha", units)


def load_validation(path: str | Path) -> Validation:
    stored = read_store(path, kind="validation", version=FORMAT)
    tables = {name: group.to_dataframe().reset_index(drop=True) for name, group in stored.groups.items()}
    return Validation(**tables, info=stored.meta)


def _checked_start(start: str | float) -> str | float:
    if start in ("previous", "first"):
        return start
    if not np.isfinite(year := pd.to_numeric(start, errors="coerce")):
        raise InputError(f"start must be previous, first or a year, not {start!r}.")
    return float(year)


def validate(
    inventory: InventoryLike,
    plots: PlotsLike = None,
    *,
    model: str | Path | Model = "default",
    min_dbh: float | None = None,
    start: str | float = "previous",
    history: bool = True,
    pest: str | Path | Sequence[str | Path] = "auto",
    site_climate: Tabular | None = None,
    members: int | None = None,
    seed: int = 0,
    audit: bool = False,
    units: str = "metric",
    options: ReadOptions | None = None,
    progress: bool = False,
) -> Validation:
    """Score a model on re-measured plots, tagged or not. A prediction sees only the date of a later visit.

    Args:
        inventory, plots, site_climate: whatever `read_inventory` takes.
        min_dbh: count trees from this diameter up (cm). By default, all that each plot measures.
        start: predict each visit from the "previous" one; or all from the "first", or from the first in or
            after a year. A visit that finds a cut is a new start.
        history: let the visits up to the start set each plot's random effects.
        pest: as for `project`.
        members: for each prediction. By default 512, or 128 where there are over 1,000 predictions.
        units: "us" takes `min_dbh` in inches, and shows the result in ft²/acre. Its tables stay metric.
    """
    fitted, start = load_model(model), _checked_start(start)
    units = check_units(units)
    min_dbh = to_metric(min_dbh, "cm", units)
    if min_dbh is not None and not 0 <= min_dbh <= fitted.spec.class_edges[-1]:
        raise InputError(f"min_dbh must be from 0 to {fitted.spec.class_edges[-1]:g} cm, not {min_dbh}.")
    with recorded_warnings() as notes:
        inventory = read_inventory(
            inventory, plots, site_climate=site_climate, groups=tuple(fitted.spec.groups), options=options
        )
        found = predict(inventory, fitted, min_dbh or 0, start, history, members, seed, audit, progress, pest)
        cases, experiment, table, forecast, tallied = found
        warn_of_overlap(fitted, inventory, cases.rows[cases.rows["scored"]])
        fitted, members = experiment.model, experiment.settings.members
        spec, count = untracked(fitted.spec), len(cases.rows)
        # Common random numbers under other coefficients, so a few members show the difference.
        few, draws = max(members // 8, 1), single_precision(posterior_draws(climate_zeroed(fitted), seed))
        draws = replace(experiment.draws, coefficients=draws.coefficients)
        plain_table, plain = forecast_cases(
            replace(experiment, draws=draws), few, "Without climate", progress
        )

    first, last = cases.counted(cases.first), cases.counted(cases.last)
    begun, observed = (np.bincount(each.stand, each.area, count) for each in (first, last))
    without = scores.judged(
        np.maximum(tallied + (plain - forecast[:, :few]).mean(1, keepdims=True), 0), observed
    )
    rows = cases.rows.join(scores.judged(tallied, observed)).assign(
        start=begun, without_climate=without["predicted"]
    )
    scored = rows["scored"].to_numpy()
    methods = {
        "model": rows,
        "without climate": without,
        "no change": rows[["observed"]].assign(predicted=begun),
    }
    tables = {"model": table, "without_climate": plain_table}
    tables |= {"no_change": stand_tables(spec, first, count), "observed": stand_tables(spec, last, count)}
    areas, levels = (
        {name: scores.class_areas(spec, x) for name, x in tables.items()},
        scores.levels(rows, tallied),
    )
    info = {
        "model": "a model in memory" if isinstance(model, Model) else str(model),
        "model_data": fitted.info["data"],
        "min_dbh": min_dbh,
        "start": start,
        "history": history,
        "pests_assumed": [each.assumed for each in experiment.outbreaks],
        "units": units,
        "members": members,
        "seed": seed,
        "sources": inventory.sources | {"model": load_model(model).hash},
        "warnings": notes,
    }
    points = {"median": rows["q50"]}
    if (pace := scores.constant_increment(rows)) is not None:
        points["constant_increment"] = begun + pace * rows["years"]
    for method, predicted in points.items():
        errors = scores.summarised(rows[["observed"]].assign(predicted=predicted)[scored])
        info[method] = {name: x for name, x in errors.items() if np.isfinite(x)}
    return Validation(
        rows[[*PLOT_COLUMNS, "start", "without_climate", "scored", "crps", "quantile", "q50"]],
        pd.DataFrame([{"method": name, **scores.summarised(x[scored])} for name, x in methods.items()]),
        scores.by_class(spec, areas, scored),
        info,
        scores.by_horizon(levels),
        scores.by_group(spec, areas, rows),
        scores.calibration(levels),
    )
