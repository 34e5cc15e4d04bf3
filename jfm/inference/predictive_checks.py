"""A fit's check of itself: its data beside what it predicts for them, and its gain on plots left out."""

import zlib
from typing import Any

import numpy as np
import pandas as pd

from jfm.forest.observations.outcomes import Observations
from jfm.forest.spec import Spec
from jfm.inference.estimation import Estimate, Estimates
from jfm.inference.fit_summary import COLUMNS
from jfm.inference.gmm import EstimatingEquations

_SIZE_EDGES = (0.0, 12.7, 25.0, 40.0, 60.0, np.inf)
MEASURES = {
    "growth": ("growth", "cm a year"),
    "mortality": ("deaths", "% a year"),
    "recruitment": ("recruits", "trees/ha a year"),
    "ingrowth": ("ingrowth", "trees/ha a year"),
}
CHANGE = ("basal area change", "m²/ha a year")
# A row disagrees when it is off by this many standard errors, and by more than a forester would mind:
# this share of the rate, of all groups' new trees or, in five years, of the basal area.
_ERRORS, _OF_RATE, _OF_NEW, _OF_AREA = 3.5, 0.15, 0.03, 0.02


def _parts(spec: Spec, rows: pd.DataFrame, by_size: bool) -> list[tuple[str, pd.DataFrame]]:
    parts = [("all", rows)]
    for low, high in zip(_SIZE_EDGES, _SIZE_EDGES[1:] * by_size, strict=False):
        name = (
            f"over {low:g} cm"
            if high == np.inf
            else f"{low:g} to {high:g} cm"
            if low
            else f"under {high:g} cm"
        )
        parts.append((name, rows[rows["dbh"].between(low - 1e-6, high - 1e-6, "left")]))
    parts += [(name, rows[rows["group"] == at]) for at, name in enumerate(spec.groups)]
    return [(name, part) for name, part in parts if len(part)]


def _compared(rows: pd.DataFrame, whole: float) -> tuple[float, float, float]:
    """The two sums over `whole`, and the standard error of their difference, from plots or from trees."""
    by_plot = np.bincount(rows["plot"], rows["observed"] - rows["predicted"])
    error = np.sqrt(max(((by_plot - by_plot.mean()) ** 2).sum(), rows["variance"].sum()))
    return rows["observed"].sum() / whole, rows["predicted"].sum() / whole, error / whole


def _rows(spec: Spec, estimate: Estimate, scale: np.ndarray | float) -> pd.DataFrame:
    cells, expected = estimate.problem.cells, estimate.problem.expected(estimate.mode)[0]
    variance = (cells.observed - expected) ** 2 if cells.of_growth else expected
    return pd.DataFrame(
        {
            "plot": pd.factorize(estimate.problem.spans["plot"])[0][cells.interval],
            "group": np.array(spec.guild_groups)[cells.group],
            "dbh": cells.dbh,
            "observed": cells.observed * scale,
            "predicted": expected * scale,
            "variance": variance * scale**2,
            "whole": cells.exposure * (cells.years / 100 if cells.equation == "mortality" else 1),
        }
    )


def _worth(cells: Observations, spans: pd.DataFrame) -> np.ndarray:
    return cells.worth * (spans["kind"] == "pair").to_numpy()[cells.interval]


def _measured(fitted: Estimates) -> dict[str, Estimate]:
    """Without saplings, recruits and ingrowth are the same trees."""
    twice = "ingrowth" if fitted.spec.recruitment_link == "log" else None
    return {name: fitted.found[name] for name in MEASURES if name in fitted.found and name != twice}


def agreement(fitted: Estimates) -> pd.DataFrame:
    """Observed beside predicted, overall, by size and by group. Recruits are those at each plot's limit."""
    spec, spans, table, changes = fitted.spec, fitted.data.intervals, [], []
    for name, estimate in _measured(fitted).items():
        cells, of_trees = estimate.problem.cells, name in ("growth", "mortality")
        searched = np.unique(cells.interval)
        ground = (spans["years"].to_numpy() / fitted.data.weights[name == "ingrowth"])[searched].sum()
        for part, rows in _parts(spec, _rows(spec, estimate, 1.0), of_trees):
            seen, due, error = _compared(rows, rows["whole"].sum() if of_trees else ground)
            table.append((*MEASURES[name], part, seen, due, error))
        changes.append(_rows(spec, estimate, _worth(cells, spans)))
    paired, old = (spans["kind"] == "pair").to_numpy(), fitted.data.tally
    for part, rows in _parts(spec, pd.concat(changes), True) if paired.any() else ():
        table.append((*CHANGE, part, *_compared(rows, spans["years"][paired].sum())))
    return judged(
        pd.DataFrame(table, columns=COLUMNS[:-1]), old.area[paired[old.stand]].sum() / max(paired.sum(), 1)
    )


def within_chance(table: pd.DataFrame) -> pd.Series:
    return (table["observed"] - table["predicted"]).abs() <= _ERRORS * table["se"]


def judged(table: pd.DataFrame, basal_area: float) -> pd.DataFrame:
    minded = (_OF_RATE * table["observed"].abs()).where(
        table["measure"] != CHANGE[0], _OF_AREA * basal_area / 5
    )
    counted = table["observed"].where(table["unit"] == MEASURES["recruitment"][1], 0)
    minded = np.maximum(minded, _OF_NEW * counted.groupby(table["measure"]).transform("max"))
    slight = (table["observed"] - table["predicted"]).abs() <= minded
    return table.assign(agrees=slight | within_chance(table))


def folds_of(plots: pd.Series, most: int = 5) -> np.ndarray | None:
    """Each row's fold, which follows from the plots' ids alone. One plot cannot be split."""
    names = sorted(plots.unique(), key=lambda name: zlib.crc32(name.encode()))
    folds = min(len(names), most if len(names) < 300 else 2)
    return pd.Series(np.arange(len(names)) % folds, names)[plots].to_numpy() if folds > 1 else None


def scores_of(errors: np.ndarray, plots: pd.Series, fold: np.ndarray) -> dict[str, Any]:
    """`errors` has a row for the prior and one for the calibrated model."""
    gain = np.bincount(pd.factorize(plots)[0], np.abs(errors[0]) - np.abs(errors[1]))
    scores = {
        f"{name}_{score}": float(value)
        for name, error in zip(("prior", "calibrated"), errors, strict=True)
        for score, value in (("error", np.abs(error).mean()), ("bias", error.mean()))
    }
    return scores | {
        "gain_se": float(gain.std(ddof=1) * np.sqrt(len(gain)) / len(plots)),
        "folds": int(fold.max()) + 1,
    }


def left_out(fitted: Estimates) -> dict[str, Any] | None:
    """The error in each interval's change of basal area under the prior, and fitted to other plots."""
    spans = fitted.data.intervals
    paired = (spans["kind"] == "pair").to_numpy()
    if spans["plot"][paired].nunique() < 2 or (fold := folds_of(spans["plot"])) is None:
        return None
    errors = np.zeros((2, len(spans)))
    for estimate in (each for name, each in fitted.found.items() if name in MEASURES):
        problem, prior, cells = estimate.problem, estimate.coefficient_prior, estimate.problem.cells
        # The rival is the prior model's own equation, also where a user's function takes its place.
        built_in = EstimatingEquations(cells, fitted.spec.applies(estimate.index.equation), spans)
        before = built_in.expected(estimate.prior.mean)[0]
        after = before.copy()
        for held in (fold[cells.interval] == each for each in range(fold.max() + 1)):
            if held.any() and not held.all():
                mode = (
                    EstimatingEquations(cells.where(~held), problem.free, spans, problem.custom)
                    .solve(prior, estimate.mode)
                    .mode(prior)
                )
                after[held] = problem.expected(mode)[0][held]
        for row, expected in zip(errors, (before, after), strict=True):
            row += np.bincount(cells.interval, _worth(cells, spans) * (expected - cells.observed), len(spans))
    return scores_of(errors[:, paired], spans["plot"][paired], fold)
