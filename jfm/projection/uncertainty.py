"""Comparing scenarios under uncertainty: paired differences, and the paper's fuzzy sets."""

import itertools

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.errors import InputError
from jfm.projection.experiment import AXES
from jfm.projection.forecast import Forecast

Corners = Float[np.ndarray, " 4"]


def _pairs(forecast: Forecast, by: str) -> list[tuple[dict[str, str], str, str]]:
    """Each pair of labels on one axis, under each combination of the other two."""
    if by not in AXES:
        raise InputError(f"by must be one of {', '.join(AXES)}, not {by!r}.")
    labels = {axis: forecast.summary[axis].to_numpy().tolist() for axis in AXES}
    compared = labels.pop(by)
    if len(compared) < 2:
        raise InputError(f"The forecast has one {by} scenario, so there is nothing to compare. Change `by`.")
    others = [dict(zip(labels, each, strict=True)) for each in itertools.product(*labels.values())]
    return [(rest, *pair) for rest in others for pair in itertools.combinations(compared, 2)]


def compare(forecast: Forecast, metric: str, year: int | None = None, by: str = "harvest") -> pd.DataFrame:
    """`first` less `second`, member by member, for each pair of scenarios that differ in `by` alone.

    Members share their draws, fires and noise between scenarios, so the spread is that of the difference.
    The columns are its mean, the mean's standard error, q05, q95, and `probability` that `first` is the
    higher, where a tie counts half. `year` is the last by default.
    """
    values, rows = forecast.at(metric, year), []
    series = values.stack(scenario=AXES).to_pandas().astype(float)
    for rest, first, second in _pairs(forecast, by):
        one, other = (series[tuple((rest | {by: label})[axis] for axis in AXES)] for label in (first, second))
        gap = one.to_numpy() - other.to_numpy()
        low, high = np.quantile(gap, [0.05, 0.95])
        se = gap.std(ddof=1) / np.sqrt(len(gap)) if len(gap) > 1 else np.nan
        numbers = {"mean": gap.mean(), "se": se, "q05": low, "q95": high}
        rows.append(
            rest
            | {"first": first, "second": second}
            | numbers
            | {"probability": (np.sign(gap).mean() + 1) / 2}
        )
    return pd.DataFrame(rows)


def fuzzy_sets(forecast: Forecast, metric: str, year: int | None = None) -> pd.DataFrame:
    """The corners a ≤ b ≤ c ≤ d of each scenario's trapezoid (Ma 2016, 3-11).

    With mean X and relative SD s: X / (1 + 2.5 s), X / (1 + 0.5 s), X (1 + 0.5 s) and X (1 + 2.5 s).
    """
    year = int(forecast.at(metric, year)["year"])
    table = forecast.summary[metric].sel(year=year).stack(scenario=AXES).to_pandas().T.astype(float)
    mean = table["mean"].to_numpy()[:, None]
    spread = np.divide(
        table["sd"].to_numpy()[:, None], np.abs(mean), out=np.zeros_like(mean), where=mean != 0
    )
    corners = np.sort(mean * (1 + spread * [2.5, 0.5, 0.5, 2.5]) ** [-1, -1, 1, 1], axis=1)
    return (
        table[["mean"]]
        .assign(**dict(zip("abcd", corners.T, strict=True)))
        .rename_axis(columns=None)
        .reset_index()
    )


def membership(x: Float[np.ndarray, " n"], corners: Corners) -> Float[np.ndarray, " n"]:
    """max(min((x - a) / (b - a), 1, (d - x) / (d - c)), 0)."""
    return np.interp(x, corners, [0, 1, 1, 0], left=0, right=0)


def _overlap(one: Corners, other: Corners) -> dict[str, float]:
    low, high = sorted((one, other), key=lambda corners: corners[1])
    # Where the lower set's falling side crosses the higher set's rising side.
    sides = (low[3] - low[2]) + (high[1] - high[0])
    height = 1.0 if high[1] <= low[2] else float(np.clip((low[3] - high[0]) / sides, 0, 1)) if sides else 0.0
    knots = np.sort([*one, *other])
    x = np.interp(np.linspace(0, len(knots) - 1, 200 * len(knots)), np.arange(len(knots)), knots)
    both = np.array([membership(x, one), membership(x, other)])
    union = np.trapezoid(both.max(0), x)
    return {"possibility": height, "shared_area": np.trapezoid(both.min(0), x) / union if union else height}


def fuzzy_overlap(
    forecast: Forecast, metric: str, year: int | None = None, by: str = "harvest"
) -> pd.DataFrame:
    """How far each pair of fuzzy sets overlaps, from 0 to 1.

    `possibility` is the height of their intersection, and `shared_area` its area over that of their union.
    """
    sets, rows = fuzzy_sets(forecast, metric, year).set_index(list(AXES))[list("abcd")], []
    corners = dict(zip(sets.index, sets.to_numpy(), strict=True))
    for rest, first, second in _pairs(forecast, by):
        pair = (corners[tuple((rest | {by: label})[axis] for axis in AXES)] for label in (first, second))
        rows.append(rest | {"first": first, "second": second} | _overlap(*pair))
    return pd.DataFrame(rows)
