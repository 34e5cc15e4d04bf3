"""The paper's fit statistics (Tables 2 and 3), and the coverage of predictive intervals."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import ndtr

from jfm.errors import InputError, warn
from jfm.io.options import ReadOptions
from jfm.models.rust import InfectionModel, Span, fate_probabilities
from jfm.rust.fitting.estimate import Source, read_intervals, span_of
from jfm.rust.model import RustModel
from jfm.rust.reading.conditions import AREA, Intervals, Units, to_metric

_MOST_DRAWS = 1000
_LEVELS = (50, 90)
Counts = Float[np.ndarray, "row 2"]


@jax.jit
def _chances(model: InfectionModel, span: Span) -> Float[Array, "n 2 3"]:
    return fate_probabilities(model.rates(span.first), span.years)


def _each_draw(model: RustModel, span: Span) -> Iterator[tuple[int, np.ndarray]]:
    """Evenly thinned draws' places and fate probabilities, one at a time to keep memory flat."""
    ensemble = model.ensemble()
    total = len(ensemble.slope)
    for index in range(0, total, -(-total // _MOST_DRAWS)):
        one = InfectionModel(ensemble.slope[index], ensemble.intercept[index], ensemble.effects[index])
        yield index, np.asarray(_chances(one, span))


def _expected(start: Counts, chances: np.ndarray) -> Counts:
    return np.einsum("ni,nij->nj", start, chances[..., :2])


def _predict_plots(model: RustModel, data: Intervals, span: Span) -> tuple[Counts, Counts]:
    """The mean prediction, and each observation's quantile in its predictive distribution."""
    sd = model.pooled().get("error_sd")
    sums, count = np.zeros((2, *data.end.shape)), 0
    for index, chances in _each_draw(model, span):
        expected = _expected(data.start, chances)
        sums += [expected, ndtr((data.end - expected) / (np.nan if sd is None else sd[index]))]
        count += 1
    if model.method == "sur":  # the paper predicts from the estimate
        estimate = jax.tree.map(lambda x: x.mean(0), model.ensemble())
        return _expected(data.start, np.asarray(_chances(estimate, span))), sums[1] / count
    return sums[0] / count, sums[1] / count


def _by_group(counts: Counts, groups: np.ndarray) -> Counts:
    return np.stack([np.bincount(groups, column) for column in counts.T], -1)


def _predict_trees(
    model: RustModel, data: Intervals, span: Span, groups: np.ndarray, seed: int
) -> tuple[Counts, Counts]:
    """As `_predict_plots`, for the counts of each plot and interval, by simulating every tree's fate."""
    random, observed = np.random.default_rng(seed), _by_group(data.end, groups)
    # Counts are whole, so ties are split at random; otherwise small plots would always seem covered.
    tie = random.uniform(size=observed.shape)
    sums, count = np.zeros((2, *observed.shape)), 0
    for _, chances in _each_draw(model, span):
        valid = np.maximum(chances, 0)
        fates = random.multinomial(data.start.astype(int), valid / valid.sum(-1, keepdims=True))
        simulated = _by_group(fates.sum(1)[:, :2], groups)
        below = (simulated < observed) + tie * (simulated == observed)
        sums += [_by_group(_expected(data.start, chances), groups), below]
        count += 1
    return sums[0] / count, sums[1] / count if count > 1 else sums[1] * np.nan


def _statistics(observed: np.ndarray, predicted: np.ndarray, quantile: np.ndarray) -> dict[str, float]:
    residual, spread = predicted - observed, observed.var()
    inside = {level: np.mean(np.abs(quantile - 0.5) <= level / 200) for level in _LEVELS}
    return {
        "n": len(observed),
        "r2": 1 - np.mean(residual**2) / spread if spread else np.nan,
        "rmse": np.sqrt(np.mean(residual**2)),
        "mean_residual": residual.mean(),
        "mean_absolute_residual": np.abs(residual).mean(),
    } | {
        f"coverage_{level}": np.nan if np.isnan(quantile).any() else share for level, share in inside.items()
    }


def evaluate(
    model: RustModel,
    data: Source,
    *,
    units: Units | None = None,
    seed: int = 0,
    options: ReadOptions | None = None,
) -> pd.DataFrame:
    """Score `model` on plots or tagged trees that it was not fitted to.

    Returns a row each for uninfected and infected trees. A residual is predicted minus observed, as in the
    paper; `attrs["unit"]` names its unit. Coverage is the share of observations inside the central 50% and
    90% predictive intervals, and NaN for a model with no errors to draw on. Tagged trees are added up by
    plot and interval.
    """
    if seed < 0:
        raise InputError(f"seed must be at least 0, not {seed}.")
    read = read_intervals(
        data, model.form.names, units, model.data.get("recoveries", "stay-infected"), options
    )
    if read.hash == model.data.get("sha256"):
        warn(f"The model was fitted to {read.name}, so these statistics flatter it. Give other plots.")
    span = span_of(read, model.form)
    with jax.enable_x64(True):
        if read.groups is None:
            predicted, quantile = _predict_plots(model, read, span)
            factor, unit = to_metric("trees", read.units), f"trees/{AREA[read.units]}"
            observed, predicted = read.end / factor, predicted / factor
        else:
            predicted, quantile = _predict_trees(model, read, span, read.groups, seed)
            observed, unit = _by_group(read.end, read.groups), "trees"
    rows = [_statistics(*each) for each in zip(observed.T, predicted.T, quantile.T, strict=True)]
    table = pd.DataFrame(rows, pd.Index(["uninfected", "infected"], name="trees"))
    table.attrs["unit"] = unit
    return table
