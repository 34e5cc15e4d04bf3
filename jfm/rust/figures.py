"""Figures of the infection model, after Lee and Hong's Figs. 1 to 3."""

from collections.abc import Sequence
from typing import Literal

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jfm.errors import InputError
from jfm.report.style import axis, colour, plain
from jfm.rust.forecasting import METRICS, Forecast
from jfm.rust.reading.conditions import AREA

_NAMED = 16
_LINES: dict[str, Literal["-", "--", ":"]] = {"total": "-", "uninfected": "--", "infected": ":"}


def plot_forecast(forecast: Forecast, ax: Axes | None = None, *, metrics: Sequence[str] = METRICS) -> Axes:
    """Trees against age: a colour for each scenario, a line style for each metric, and 90% bands."""
    metrics = [metrics] if isinstance(metrics, str) else metrics
    if not metrics or not set(metrics) <= set(METRICS):
        raise InputError(f"metrics are among {', '.join(METRICS)}, not {list(metrics)}.")
    return draw_forecast(forecast.summary(), forecast.units, metrics, ax)


def draw_forecast(table: pd.DataFrame, units: str, metrics: Sequence[str], ax: Axes | None) -> Axes:
    ax = axis(ax, "Plantation age (years)", f"Surviving trees per {AREA[units]}")
    shown, scenarios = [metric for metric in _LINES if metric in metrics], table["scenario"].nunique()
    keys: list[Line2D | Patch] = []
    for index, (scenario, rows) in enumerate(table.groupby("scenario", sort=False)):
        for metric in shown:
            line = rows[rows["metric"] == metric]
            ax.plot(line["age"], line["mean"], _LINES[metric], color=colour(index))
            ax.fill_between(
                line["age"], line["q05"], line["q95"], color=colour(index), alpha=0.18, linewidth=0
            )
        if 1 < scenarios <= _NAMED:
            keys.append(Patch(color=colour(index), label=plain(scenario)))
    keys += [Line2D([], [], color="0.2", linestyle=_LINES[metric], label=metric) for metric in shown]
    if table["q05"].notna().any():
        keys.append(Patch(color="0.2", alpha=0.18, linewidth=0, label="90% interval\nof the mean"))
    ax.legend(handles=keys, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlim=(table["age"].min(), table["age"].max()), ylim=(0, None))
    return ax
