"""What a plot's earlier intervals say of its random effects, under a model that is left as it is.

An interval's growth and deaths over those expected are the plot's random effects, plus its period's, plus the
chance of single trees. Their best linear prediction needs only the covariances, which the model holds.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.errors import warn
from jfm.forest.model import Model
from jfm.forest.observations.balance import SHRINKAGE, expected_departure
from jfm.forest.observations.covariates import Covariates, PointEstimate, Site
from jfm.forest.observations.intervals import Remeasurements
from jfm.forest.observations.outcomes import Observations
from jfm.forest.observations.trees import as_listed, at_middle, at_start, growth_cells, mortality_cells
from jfm.models.forest.nested_effects import PlotEffects
from jfm.models.forest.random_effects import PERIOD_YEARS, calm_level

RATES = ("growth", "mortality")

# Older intervals than the last few add nothing.
_REMEMBERED = 6
# A blowdown is no lasting trait, so no interval counts for more than this many SDs.
_FARTHEST = 4.0
# With more impossible increments than this, the tags are probably row numbers.
_MOST_IMPOSSIBLE = 0.25
# No death at all where this many are due means that deaths were not recorded.
_TELLING_DEATHS = 25.0
# A stand may lose this share of its basal area a year without being opened up.
_USUAL_LOSS = 0.02


def departures(
    cells: Observations, expected: np.ndarray, spans: pd.DataFrame, by_area: bool = False
) -> pd.DataFrame:
    """For each interval with trees: observed, expected, their `ratio` less one, and its variance by `chance`.

    For growth, that variance is in units of the residual variance, and `scatter` is the sum of squares that
    is left within the interval, on `freedom` degrees of freedom. With `by_area`, deaths count in the
    ratio about as their basal area does, as growth always does.
    """
    weight = cells.weight if cells.of_growth else cells.weight ** (2 * by_area)
    variance, expected = cells.chance(expected), np.maximum(expected, 0.02 * cells.of_growth + 1e-9)

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells.interval, values, len(spans))

    seen, due, count = summed(weight * cells.observed), summed(weight * expected), summed(np.ones(len(cells)))
    whole = np.where(count > 0, due, 1)
    left = cells.observed - expected * (seen / whole)[cells.interval]
    table = spans[["plot", "year_end", "years"]].assign(
        observed=summed(cells.observed),
        expected=summed(expected),
        ratio=seen / whole - 1,
        chance=summed(weight**2 * variance) / whole**2,
        scatter=summed(left**2 / variance),
        freedom=count - 1,
        trees=summed(cells.exposure),
        middle=(spans["year_start"] + spans["years"] / 2) / PERIOD_YEARS,
        periods=np.maximum(spans["years"] / PERIOD_YEARS, 1),
    )
    return table[count > 0]


def lasting_chance(table: pd.DataFrame) -> pd.Series:
    """The part of growth's `chance` that the same trees carry into the next interval."""
    return table["chance"] / (1 + PERIOD_YEARS / table["years"])


def departures_under(
    point: PointEstimate, data: Remeasurements, site: Site, by_area: bool = False
) -> dict[str, pd.DataFrame]:
    middle = at_middle(data, at_start(data, as_listed(data, site, point.species), point), point)
    tables = {}
    for name, cells in zip(RATES, (growth_cells(data, middle), mortality_cells(data, middle)), strict=True):
        tables[name] = departures(cells, cells.expected_under(point), data.intervals, by_area)
    return tables


def _opening(data: Remeasurements) -> pd.Series:
    """How far cuts, vanished trees and unusual deaths lowered each interval's basal area, as a logarithm.

    Survivors then grow faster for want of neighbours, by an amount that hangs on when that was. So this
    counts as an SD of their growth, which would otherwise be taken for a plot effect.
    """
    area, stood = data.tally.area, data.old["fate"].isin(("survivor", "standing")).to_numpy()
    before, after = (
        np.bincount(data.tally.stand, x, len(data.intervals)) + 1e-9 for x in (area, area * stood)
    )
    return (np.log(before / after) - _USUAL_LOSS * data.intervals["years"]).clip(lower=0)


def _credible(data: Remeasurements, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    survivors = data.with_fate("survivor")
    odd = (~survivors["growth_ok"]).groupby(survivors["interval"]).mean()
    tables = {name: x.drop(odd.index[odd > _MOST_IMPOSSIBLE], errors="ignore") for name, x in tables.items()}
    deaths = tables["mortality"]
    rounds = deaths.groupby(deaths.groupby("plot").cumcount())[["observed", "expected"]].transform("sum")
    if (silent := (rounds["observed"] == 0) & (rounds["expected"] > _TELLING_DEATHS)).any():
        warn(f"No tree dies in {silent.sum():,} earlier intervals, so they are taken to show growth alone.")
    growth = tables["growth"].join(_opening(data).rename("release_sd"))
    return {"growth": growth, "mortality": deaths[~silent].assign(release_sd=0.0)}


def _period_variance(model: Model, rate: str) -> float:
    if rate == "growth":
        return float(np.expm1(model.mean("growth_spell_sd") ** 2))
    chance, ratio = model.mean("disturbance_chance"), model.mean("disturbance_ratio")
    squares = calm_level(chance, ratio) ** 2 * (1 + chance * (ratio**2 - 1))  # type: ignore[arg-type]
    return float(squares * (1 + 1 / model.mean("mortality_spell_shape")) - 1)


def _averaged(memory: float, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a fading score's mean over so many periods: its variance, and its links over those of the middle."""
    variance = (periods * (1 - memory**2) - 2 * memory * (1 - memory**periods)) / (
        periods * (1 - memory)
    ) ** 2
    half = np.log(memory) / 2
    return variance, np.sinh(periods * half) / (periods * np.sinh(half))


def _condition(model: Model, rate: str, table: pd.DataFrame, starts: pd.DataFrame) -> list[np.ndarray]:
    """The fields of `PlotEffects` for one rate. Both tables have the `departure` that stands suggest."""
    sd, memory = float(model.mean(f"{rate}_plot_sd")), float(model.mean(f"{rate}_memory"))
    fading = float((1 - model.mean(f"{rate}_region_share")) * (1 - model.mean(f"{rate}_county_share")))
    variance, shares = np.expm1(sd**2), np.array([1 - fading, fading])
    scale = model.mean("growth_residual_sd") ** 2 if rate == "growth" else 1
    table = table.assign(
        own=lasting_chance(table) * scale * (rate == "growth"), chance=table["chance"] * scale
    )
    pairs = starts[["plot", "year"]].reset_index(names="start").merge(table, on="plot")
    pairs = pairs[pairs["year_end"] <= pairs["year"] + 1e-6].sort_values("year_end", ascending=False)
    pairs = pairs.assign(slot=pairs.groupby("start").cumcount()).query("slot < @_REMEMBERED")

    def padded(values: pd.Series, empty: float) -> Float[np.ndarray, "start slot"]:
        array = np.full((len(starts), _REMEMBERED), empty)
        array[pairs["start"], pairs["slot"]] = values
        return array

    ago = padded(pairs["year"] / PERIOD_YEARS + 0.5 - pairs["middle"], 0.0)
    sign = -1 if rate == "growth" else 1
    own, ratio = np.sqrt(padded(pairs["own"], 0.0)), padded(pairs["ratio"] - sign * pairs["departure"], 0.0)
    period = _period_variance(model, rate) * (1 + variance) / pairs["periods"]
    noise = padded(period + pairs["chance"] - pairs["own"] + pairs["release_sd"] ** 2, 1e12)
    alike, wide = _averaged(memory, padded(pairs["periods"], 1.0))
    apart = memory ** np.abs(ago[:, :, None] - ago[:, None]) * wide[:, :, None] * wide[:, None]
    apart, kept = np.where(np.eye(_REMEMBERED), alike[:, None], apart), memory**ago * wide
    covariance = variance * shares[0] + (variance * fading + own[:, :, None] * own[:, None]) * apart
    inverse = np.linalg.inv(covariance + noise[:, :, None] * np.eye(_REMEMBERED))
    links = variance * shares[:, None] * np.stack([np.ones_like(ago), kept], 1)
    surprise = np.einsum("sij,sj->si", inverse, np.minimum(ratio, _FARTHEST * np.sqrt(noise + variance)))
    means = np.einsum("ski,si->sk", links, surprise)
    means[:, 1] += (own[:, :1] * own * kept * surprise).sum(1) + sign * starts["departure"].to_numpy()
    left = np.diag(shares) - np.einsum("ski,sij,slj->skl", links, inverse, links) / variance

    # From multipliers to normal scores, such that the mean multiplier stays the one predicted.
    whole, known = np.maximum(means.sum(1), -0.8), 1 - left.sum((1, 2))
    slope = np.where(
        np.abs(whole) > 1e-6, np.log1p(whole) / np.where(np.abs(whole) > 1e-6, means.sum(1), 1), 1
    )
    settled = shares[0] - left[:, 0, 0]
    scores = means * slope[:, None] / sd + sd / 2 * np.stack([settled, known - settled], 1)
    permanent = np.sqrt(left[:, 0, 0] / shares[0])
    coupling = left[:, 0, 1] / (permanent * shares[0])
    rest = np.sqrt(np.maximum(left[:, 1, 1] - coupling**2 * shares[0], 0) / fading)
    return [scores[:, 0], permanent, scores[:, 1], rest, coupling, known]


_NO_HISTORY = pd.DataFrame(
    columns=["year_end", "years", "ratio", "chance", "middle", "periods", "release_sd", "departure"],
    dtype=float,
).assign(plot=pd.Series(dtype=object))


def plot_effects_of(
    model: Model,
    data: Remeasurements | None,
    site: Site,
    starts: pd.DataFrame,
    stands: Callable[[], Covariates],
) -> PlotEffects | None:
    """For `stands` that start from `plot` in `year`. Only intervals that have ended by then count."""
    tables, balanced = dict.fromkeys(RATES, _NO_HISTORY), SHRINKAGE in model.posterior
    if data is not None:
        latest = starts.groupby("plot")["year"].max().reindex(data.intervals["plot"]).to_numpy()
        earlier = data.intervals["year_end"].to_numpy() <= latest + 1e-6
    if data is not None and earlier.any():
        data, site = data.select(earlier), {name: values[earlier] for name, values in site.items()}
        tables = _credible(data, departures_under(PointEstimate.of(model), data, site, by_area=True))
        before = expected_departure(model, as_listed(data, site, model.species)) if balanced else None
        tables = {
            x: y.assign(departure=0.0 if before is None else before[y.index]) for x, y in tables.items()
        }
    elif not balanced:
        return None
    starts = starts[["plot", "year"]].reset_index(drop=True)
    starts["departure"] = expected_departure(model, stands()) if balanced else 0.0
    return PlotEffects(*np.stack([_condition(model, rate, tables[rate], starts) for rate in RATES], 1))
