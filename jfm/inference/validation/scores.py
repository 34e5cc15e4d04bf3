"""Score predictions: error, coverage and CRPS, by horizon, for plots and for the means of neighbours."""

import math

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.forest.spec import Spec
from jfm.models.forest.stand import tree_area

Tables = Float[np.ndarray, "row guild case"]
Areas = Float[np.ndarray, "case member"]

_HORIZONS = {"up to 7": 0.0, "8 to 17": 7.5, "18 to 35": 17.5, "over 35": 35.5}
_NOMINAL = (10, 30, 50, 70, 80, 90, 95)
_FEWEST_PLOTS, _PERIOD_YEARS = 5, 5


def judged(members: Areas, observed: np.ndarray) -> pd.DataFrame:
    """Each case's mean, median, 90% interval, CRPS, and the observation's `quantile` among the members."""
    ordered, count = np.sort(members, axis=1), members.shape[1]
    # At these positions the interval holds one more member as often as it says, however few there are.
    low, middle, high = np.quantile(ordered, [0.05, 0.5, 0.95], axis=1, method="weibull")
    spread = ordered @ (2 * np.arange(count) - count + 1) / max(count * (count - 1), 1)
    below = (ordered < observed[:, None]).sum(1) + (ordered == observed[:, None]).sum(1) / 2
    return pd.DataFrame(
        {
            "observed": observed,
            "predicted": members.mean(1),
            "q05": low,
            "q50": middle,
            "q95": high,
            "crps": np.abs(ordered - observed[:, None]).mean(1) - spread,
            "quantile": (below + 0.5) / (count + 1),
        }
    )


def summarised(rows: pd.DataFrame) -> dict[str, float]:
    """Without an interval a prediction has no coverage or width, and its CRPS is its absolute error."""
    error, observed, ranged = rows["predicted"] - rows["observed"], rows["observed"], "q05" in rows
    return {
        "intervals": len(rows),
        "mae": error.abs().mean(),
        "rmse": math.sqrt((error**2).mean()),
        "bias": error.mean(),
        "bias_pct": 100 * error.mean() / observed.mean() if observed.any() else np.nan,
        "coverage_pct": 100 * observed.between(rows["q05"], rows["q95"]).mean() if ranged else np.nan,
        "width": (rows["q95"] - rows["q05"]).mean() if ranged else np.nan,
        "crps": rows["crps"].mean() if ranged else error.abs().mean(),
    }


def constant_increment(rows: pd.DataFrame) -> pd.Series | None:
    """For each case, the mean yearly change of the other plots. This rival knows their future."""
    own = rows.assign(change=rows["observed"] - rows["start"])[["change", "years"]].mul(
        rows["scored"], axis=0
    )
    others = own.sum() - own.groupby(rows["plot"]).transform("sum")
    return others["change"] / others["years"] if (others["years"] > 1e-6).all() else None


def horizon_of(years: pd.Series) -> pd.Series:
    return pd.cut(years, [*_HORIZONS.values(), np.inf], labels=list(_HORIZONS)).rename("years_ahead")


def levels(rows: pd.DataFrame, members: Areas) -> dict[str, pd.DataFrame]:
    """Scored cases, and the means of five or more that share a place, a period and a horizon."""
    rows = rows.assign(years_ahead=horizon_of(rows["years"]), period=rows["year_start"] // _PERIOD_YEARS)
    averaged = members, rows["observed"].to_numpy(), rows["start"].to_numpy()
    rows = rows[rows["scored"]].assign(
        repeat=lambda x: x.groupby(["plot", "period", "years_ahead"], observed=True).cumcount()
    )
    found, seen = {"plot": rows}, set()
    for level in ("site", "county", "region"):
        sets = rows.groupby([level, "period", "years_ahead", "repeat"], observed=True).groups.values()
        # A county that is one site says nothing new.
        if new := [at for at in map(tuple, sets) if len(at) >= _FEWEST_PLOTS and at not in seen]:
            seen |= set(new)
            means, observed, start = (np.array([x[list(at)].mean(0) for at in new]) for x in averaged)
            ahead = rows.loc[[at[0] for at in new], "years_ahead"].tolist()
            found[f"{level} mean"] = judged(means, observed).assign(start=start, years_ahead=ahead)
    return found


def by_horizon(found: dict[str, pd.DataFrame]) -> pd.DataFrame:
    table = [
        {
            "of": level,
            "years_ahead": name,
            **summarised(rows),
            "mae_no_change": (rows["start"] - rows["observed"]).abs().mean(),
        }
        for level, every in found.items()
        for name in _HORIZONS
        if len(rows := every[every["years_ahead"] == name])
    ]
    return pd.DataFrame(table).rename(columns={"intervals": "cases"})


def calibration(found: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """How often central intervals of each stated probability held."""
    table = [
        (level, name, len(rows), nominal, 100 * ((rows["quantile"] - 0.5).abs() <= nominal / 200).mean())
        for level, every in found.items()
        for name in _HORIZONS
        if len(rows := every[every["years_ahead"] == name])
        for nominal in _NOMINAL
    ]
    return pd.DataFrame(table, columns=["of", "years_ahead", "cases", "stated_pct", "covered_pct"])


def class_areas(spec: Spec, table: Tables) -> Float[np.ndarray, "group size case"]:
    sizes = np.eye(len(spec.class_edges))[list(spec.grid.classes)].T * tree_area(
        np.array(spec.grid.diameters)
    )
    return np.einsum(
        "cr,rki,kg->gci", sizes, table, np.eye(len(spec.groups))[spec.guild_groups], optimize=True
    )


def by_class(spec: Spec, areas: dict[str, np.ndarray], scored: np.ndarray) -> pd.DataFrame:
    areas = {name: values[..., scored] for name, values in areas.items()}
    observed = areas.pop("observed")
    columns = {
        "observed": observed.mean(-1),
        "observed_se": observed.std(-1) / math.sqrt(scored.sum()),
        "predicted": areas["model"].mean(-1),
        **{f"rmse_{name}": np.sqrt(np.mean((area - observed) ** 2, -1)) for name, area in areas.items()},
    }
    index = pd.MultiIndex.from_product(
        [list(spec.groups), spec.class_edges], names=["group", "class_from_cm"]
    )
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()


def by_group(spec: Spec, areas: dict[str, np.ndarray], rows: pd.DataFrame) -> pd.DataFrame:
    """Each group's mean basal area and its error, for each horizon."""
    start, observed, predicted = (areas[name].sum(1) for name in ("no_change", "observed", "model"))
    table = []
    for name in _HORIZONS:
        if (at := (rows["scored"] & (horizon_of(rows["years"]) == name)).to_numpy()).any():
            values = (start, observed, predicted, np.abs(predicted - observed), np.abs(start - observed))
            means = np.array([each[:, at].mean(1) for each in values]).T
            table += [
                (name, rows["years"][at].mean(), group, *x)
                for group, x in zip(spec.groups, means, strict=True)
            ]
    names = ["years_ahead", "years", "group", "start", "observed", "predicted", "mae", "mae_no_change"]
    return pd.DataFrame(table, columns=names)
