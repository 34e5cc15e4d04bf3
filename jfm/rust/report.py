"""A fit and a forecast of the infection model, as chapters of report.html."""

from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from jfm.report.findings import Findings
from jfm.report.parts import Chapter, Section, chart, rate_grid, significant
from jfm.report.style import axis, colour
from jfm.rust.figures import draw_forecast
from jfm.rust.forecasting import METRICS, Forecast
from jfm.rust.model import RATES, SCALES, RustModel
from jfm.rust.reading.conditions import AREA

KIND, EVALUATION = "rust forecast", "rust evaluation"
_SCENARIOS = 8


def findings(
    forecast: Forecast, tables: dict[str, pd.DataFrame] | None = None, target: float | None = None
) -> Findings:
    """A forecast as findings, with any of the `tables` gain, planting and sensitivity."""
    tables = {"summary": forecast.summary()} | (tables or {})
    return Findings(KIND, tables, {"units": forecast.units, "target": target}, {}, forecast.info)


def titles(found: Findings) -> dict[str, str]:
    first, last = found.tables["summary"]["age"].iloc[[0, -1]]
    return {
        "gain": f"Gain over no change at age {last:g}",
        "planting": f"Trees needed at age {first:g} for {found.facts['target'] or 0:g} at age {last:g}",
        "sensitivity": f"Change in the total at age {last:g} if the stand starts with one unit more",
    }


def trimmed(table: pd.DataFrame) -> pd.DataFrame:
    """The table without the columns that say nothing."""
    table = table.dropna(axis=1, how="all").drop(columns=["age", "plot_scatter"], errors="ignore")
    return table if "assured" in table else table.drop(columns="probability", errors="ignore")


def _span(row: pd.Series, low: str = "q05", high: str = "q95") -> str:
    return f"90%: {significant(row[low])} to {significant(row[high])}" if row[low] < row[high] else ""


def forecast_chapter(found: Findings) -> Chapter:
    summary, units = found.tables["summary"], found.facts["units"]
    scenarios, (first, last) = list(summary["scenario"].unique()), summary["age"].iloc[[0, -1]]
    totals = summary[summary["metric"] == "total"].set_index(["scenario", "age"])
    answer, numbers, charts = [], [], []
    for name in scenarios[:_SCENARIOS]:
        start, end = totals.loc[name, first], totals.loc[name, last]
        label = f"{name}: " * (len(scenarios) > 1)
        answer.append(
            f"{label}{significant(start['mean'])} trees per {AREA[units]} at age {first:g} become "
            f"{significant(end['mean'])} at age {last:g}"
            + (f" (one plot, {plot})." if (plot := _span(end, "plot_q05", "plot_q95")) else ".")
        )
        numbers.append((f"{label}trees at age {last:g}", significant(end["mean"]), _span(end)))
        charts.append(
            chart(name, partial(draw_forecast, summary[summary["scenario"] == name], units, METRICS), 3.2)
        )
    if summary["q05"].isna().all():
        answer.append("The published model has no covariance, so there are no intervals.")
    text = f"The first {_SCENARIOS} of {len(scenarios)} scenarios are drawn." * (len(scenarios) > _SCENARIOS)
    final = rate_grid(f"Trees per {AREA[units]} at age {last:g}", trimmed(summary[summary["age"] == last]))
    sections = [Section("Surviving trees", text, charts, [final])]
    for name, title in titles(found).items():
        if name in found.tables:
            sections.append(
                Section(title, "", [], [rate_grid(name.capitalize(), trimmed(found.tables[name]))])
            )
    return Chapter("Stand with an infection", answer, numbers, sections, found.info)


def _rates(table: pd.DataFrame, ax: Axes) -> None:
    axis(ax, "Coefficient, with its 90% interval").axvline(0, color="0.3", linewidth=0.8)
    labels = [name.replace("_", " ") for name in table.index]
    ax.hlines(labels, table["q05"], table["q95"], color=colour(0))
    ax.plot(table["mean"], labels, "o", color=colour(0))
    ax.locator_params("x", nbins=4)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def model_chapter(model: RustModel) -> Chapter:
    table, checks = model.summary(), model.diagnostics
    answer = [f"{model.origin()}.", SCALES[model.form.model]]
    if checks:
        verdict = "converged" if checks["converged"] else "HAS NOT CONVERGED, so do not rely on it"
        answer.append(
            f"The sampler {verdict}: largest R-hat {checks['r_hat']:.3f}, smallest effective sample size "
            f"{checks['effective_samples']:.0f}, {checks['divergences']} divergences."
        )
    rates = table.loc[list(RATES)]
    numbers = [
        (name.replace("_", " ").capitalize(), significant(x["mean"]), _span(x))
        for name, x in rates.iterrows()
    ]
    charts = [chart("Rates", partial(_rates, rates), 2.2)] if rates["sd"].notna().all() else []
    text = f"Errors are in trees/{model.area}." * ("error_sd" in model.draws)
    section = Section("Parameters", text, charts, [rate_grid("Estimates", trimmed(table.reset_index()), 4)])
    data = {name: value for name, value in model.data.items() if name not in ("name", "sha256", "warnings")}
    info = {
        "method": model.method,
        "data": data,
        "settings": model.settings,
        "warnings": model.data.get("warnings"),
    }
    sources = {model.data["name"]: model.data["sha256"]} if "sha256" in model.data else {}
    return Chapter("Infection model", answer, numbers, [section], info | {"sources": sources})


def evaluation_chapter(found: Findings) -> Chapter:
    scores, unit = found.tables["scores"], found.facts["unit"]
    errors = " and ".join(f"{significant(row.rmse)} for {row.trees}" for row in scores.itertuples())
    answer = [f"On {found.facts['name']}, the root mean square error in {unit} is {errors}."]
    section = Section(
        "Scores", "A residual is predicted minus observed.", [], [rate_grid("By class", scores)]
    )
    return Chapter("Evaluation", answer, [], [section], found.info)
