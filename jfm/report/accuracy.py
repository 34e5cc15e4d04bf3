"""Figures of a fit and of its validation."""

import numpy as np
from matplotlib.axes import Axes

from jfm.errors import InputError
from jfm.forest.model import Model
from jfm.forest.tables import GROUP_NAMES
from jfm.inference.fit_summary import shown_agreement
from jfm.inference.validation.validate import Validation, shown
from jfm.report.style import axis, colour, legend_above, plain, short

# More points than this would only hide each other, and make the page slow.
_MOST_POINTS = 1500
_UNITS = {"linear": "cm a year", "probit": "probit", "tobit": "Tobit score", "log": "log rate"}


def observed_against_predicted(validation: Validation, ax: Axes | None = None) -> Axes:
    """Each scored interval's basal area at its second visit. Over 1,500 are thinned evenly."""
    validation, unit = shown(validation)
    ax = axis(ax, f"Predicted basal area ({unit})", f"Observed basal area ({unit})")
    rows = validation.plots[validation.plots["scored"]]
    rows = rows[:: -(-len(rows) // _MOST_POINTS)]
    inside = rows["observed"].between(rows["q05"], rows["q95"])
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    points = [
        ax.plot(part["predicted"], part["observed"], marker, color=colour(at), markersize=3.5, alpha=0.6)[0]
        for at, (part, marker) in enumerate([(rows[inside], "o"), (rows[~inside], "x")])
    ]
    legend_above(ax, points, ["inside its 90% interval", "outside"])
    return ax


def class_fit(validation: Validation, group: str | None = None, ax: Axes | None = None) -> Axes:
    """Mean basal area by class, observed with its 95% interval and predicted (Ma 2016, Fig. 2-4).

    `group` is the one with the most basal area by default.
    """
    validation, unit = shown(validation)
    table, size = validation.classes, validation.classes.columns[1]
    group = group or str(table.groupby("group")["observed"].sum().idxmax())
    if (rows := table[table["group"] == group]).empty:
        raise InputError(f"The validation has no group {group!r}. Use {', '.join(table['group'].unique())}.")
    ax = axis(
        ax,
        f"Lower edge of the diameter class ({size[-2:]})",
        plain(f"{GROUP_NAMES.get(group, group)} ({unit})"),
    )
    seen = ax.errorbar(rows[size], rows["observed"], 1.96 * rows["observed_se"], fmt="o", markersize=4)
    (line,) = ax.plot(rows[size], rows["predicted"], color=colour(1))
    ax.ticklabel_format(axis="y", style="plain")
    legend_above(ax, [seen[0], line], ["observed", "predicted"])
    return ax


def _new_tables(validation: Validation) -> None:
    if validation.horizons.empty:
        raise InputError(
            "This validation is from an earlier jfm, and has no scores by horizon. Run it again."
        )


def interval_calibration(validation: Validation, ax: Axes | None = None) -> Axes:
    """How often intervals of each stated probability held. Points above the diagonal are too wide."""
    _new_tables(validation)
    ax = axis(ax, "Stated probability of the interval (%)", "Observations inside it (%)")
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    table, lines, labels = validation.calibration, [], []
    # A handful of means would only draw steps.
    table = table[(table["cases"] >= 10) | (table["of"] == "plot")]
    for at, ((level, years), rows) in enumerate(table.groupby(["of", "years_ahead"], sort=False)):
        style = "o-" if level == "plot" else "s--"
        lines += ax.plot(rows["stated_pct"], rows["covered_pct"], style, color=colour(at), markersize=3.5)
        labels.append(f"{level}s, {years} years")
    ax.set(xlim=(0, 101), ylim=(0, 101))
    legend_above(ax, lines, labels)
    return ax


def over_horizons(validation: Validation, ax: Axes | None = None) -> Axes:
    """Mean basal area by group against the years ahead: observed as points, and predicted as lines."""
    _new_tables(validation)
    validation, unit = shown(validation)
    ax, lines, labels = axis(ax, "Years ahead", f"Mean basal area ({unit})"), [], []
    for at, (group, rows) in enumerate(validation.groups.groupby("group", sort=False)):
        if max(rows["observed"].max(), rows["predicted"].max()) > 0.1:
            years, start = [0, *rows["years"]], rows["start"].iloc[0]
            # Horizons may hold other cases, so each one's change is drawn from the same start.
            predicted, observed = (
                [start, *(start + rows[x] - rows["start"])] for x in ("predicted", "observed")
            )
            lines += ax.plot(years, predicted, color=colour(at))
            ax.plot(years, observed, "o", color=colour(at), markersize=4)
            labels.append(plain(GROUP_NAMES.get(str(group), group)))
    ax.set_ylim(bottom=min(ax.dataLim.y0, 0))
    if labels:
        legend_above(ax, lines, labels)
    return ax


def agreement(model: Model, measure: str = "growth", ax: Axes | None = None) -> Axes:
    """A fit's data beside its predictions. Bars are two standard errors of their difference."""
    table = shown_agreement(model.info)
    if (rows := table[table["measure"] == measure]).empty:
        known = ", ".join(table["measure"].unique()) or "nothing, as it is from an earlier jfm"
        raise InputError(f"This fit did not check {measure!r}. It checked {known}.")
    ax, places = axis(ax, f"{measure.capitalize()} ({rows['unit'].iloc[0]})", ""), np.arange(len(rows))
    seen = ax.errorbar(rows["observed"], places, xerr=2 * rows["se"], fmt="o", color=colour(0), markersize=4)
    (fitted,) = ax.plot(rows["predicted"], places, "x", color=colour(1), markersize=7)
    names = [plain(GROUP_NAMES.get(x.of, x.of)) + " (DISAGREES)" * (not x.agrees) for x in rows.itertuples()]
    ax.set_yticks(places, names, fontsize="small")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    legend_above(ax, [seen[0], fitted], ["observed", "fitted"])
    return ax


def coefficients(model: Model, equation: str = "growth", ax: Axes | None = None) -> Axes:
    """Each group's posterior mean and 90% interval, for every term but the constant."""
    if equation not in model.equations:
        raise InputError(f"equation must be one of {', '.join(model.equations)}, not {equation!r}.")
    unit = "log stems" if equation == "saplings" else _UNITS[model.spec.link(equation)]
    ax = axis(ax, f"Effect of one unit ({unit})", "")
    ax.locator_params(axis="x", nbins=6)
    terms = np.flatnonzero([bool(term) for term in model.spec.terms(equation)])
    draws = np.where(model.spec.applies(equation), model.posterior[equation].to_numpy(), np.nan)[..., terms]
    points, groups = [], model.spec.guilds
    for at, group in enumerate(np.moveaxis(draws, 2, 0)):
        rows = np.arange(len(terms)) + 0.7 * ((at + 0.5) / len(groups) - 0.5)
        ax.hlines(rows, *np.quantile(group, [0.05, 0.95], axis=(0, 1)), color=colour(at), linewidth=0.8)
        points += ax.plot(group.mean((0, 1)), rows, "osD^v<>"[at % 7], color=colour(at), markersize=2.5)
    ax.axvline(0, color="0.4", linewidth=0.8)
    names = [short(getattr(model.spec, equation)[term].partition("@")[0], 28) for term in terms]
    ax.set_yticks(np.arange(len(terms)), names, fontsize="small")
    ax.set_ylim(max(len(terms), 1) - 0.5, -0.5)
    ax.legend(
        points, map(plain, groups), frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
    )
    return ax


def traces(model: Model, parameter: str = "growth_plot_sd", ax: Axes | None = None) -> Axes:
    """One parameter's draws in each chain. Chains that have mixed cannot be told apart."""
    known = [str(name) for name, values in model.posterior.items() if values.ndim == 2]
    if parameter not in known:
        raise InputError(f"parameter must be one of {', '.join(known)}, not {parameter!r}.")
    ax, draws = axis(ax, "Draw", parameter.replace("_", " ")), model.posterior[parameter]
    draws = draws[:, :: -(-draws.sizes["draw"] // 250)]
    for at, chain in enumerate(draws.to_numpy()):
        ax.plot(draws["draw"], chain, color=colour(at), linewidth=0.5, alpha=0.8)
    return ax
