"""Figures of a harvest plan."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jfm.errors import InputError
from jfm.planning.goals import ECOLOGICAL, METRIC_OF
from jfm.planning.plan import Plan
from jfm.projection.metrics import describe
from jfm.report.style import axis, colour, plain


def harvest_schedule(plan: Plan, ax: Axes | None = None) -> Axes:
    """The basal area that each harvest takes, by group and size, and the basal area that it leaves."""
    ax = axis(ax, "Years from the start", "Expected basal area (m²/ha)")
    table, years = plan.mean_table(), plan.stages["year"].to_numpy()
    groups, sizes = list(table["group"].unique()), list(table["size"].unique())
    shades = dict(zip(sizes[::-1], np.linspace(1, 0.35, len(sizes)), strict=True))
    top, width = np.zeros(len(years)), 0.6 * plan.info["cycle"]
    for (group, size), rows in table.groupby(["group", "size"], sort=False):
        taken = rows["basal_area_m2_ha"].to_numpy()
        ax.bar(years, taken, width, top, color=colour(groups.index(group)), alpha=shades[size], linewidth=0)
        top = top + taken
    left = ax.plot(years, plan.stages["left_m2_ha"], "o", color="black", label="left standing")
    keys = [Patch(color=colour(index), label=plain(group)) for index, group in enumerate(groups)]
    keys += [Patch(color="0.2", alpha=shades[size], linewidth=0, label=plain(size)) for size in sizes]
    ax.legend(handles=keys + left, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_xticks(years[:: -(-len(years) // 12)])
    ax.set_ylim(0, 1.05 * max(top.max(), plan.stages["left_m2_ha"].max(), 1))
    return ax


def trade_off_curve(plan: Plan, criterion: str = "carbon", ax: Axes | None = None) -> Axes:
    """NPV against one ecological criterion, with a standard error each way, and each point's weight."""
    if plan.trade_off is None:
        raise InputError("This plan has no trade-off curve. Ask for one with trade_off=True or --trade-off.")
    if criterion not in ECOLOGICAL:
        raise InputError(f"Unknown criterion {criterion!r}. Use {', '.join(ECOLOGICAL)}.")
    metric, points = describe(METRIC_OF[criterion]), plan.trade_off[plan.trade_off["criterion"] == criterion]
    ax = axis(ax, f"{metric.label}, mean over the years ({metric.unit})", plain("Net present value ($/ha)"))
    errors = {"xerr": points["value_se"], "yerr": points["npv_se"], "elinewidth": 0.6}
    ax.errorbar(points["value"], points["npv"], fmt="o-", color=colour(ECOLOGICAL.index(criterion)), **errors)
    places = points[["value", "npv"]].to_numpy()
    ax.update_datalim([(places[0, 0], 0)])
    ax.margins(0.15)
    last, label = np.full(2, np.inf), np.abs(np.diff([ax.get_xlim(), ax.get_ylim()])[:, 0]) * [0.2, 0.06]
    for weight, place in zip(points["weight"], places, strict=True):
        # Neighbouring weights often give the same plan, and their labels would overlap.
        if (abs(place - last) > label).any():
            text = "NPV alone" if weight == 0 else "no NPV" if np.isinf(weight) else f"weight {weight:g}"
            ax.annotate(text, tuple(place), xytext=(5, 5), textcoords="offset points", fontsize="small")
            last = place
    return ax
