"""The sections of a forecast's page that are tables: its timber, its changes, and its numbers."""

import numpy as np
import pandas as pd

from jfm.forest.timber.products import LOG_RULES
from jfm.io.systems import unit_in
from jfm.models.forest.accounts import LOSSES
from jfm.models.forest.yields import CHANGES
from jfm.projection.forecast import Forecast
from jfm.projection.metrics import METRICS, describe
from jfm.projection.settings import AXES
from jfm.report.forecast import Scenario, name_of, scenarios, some, words_for, year_name
from jfm.report.parts import HtmlTable, Section, grid, number
from jfm.report.record import price_words

_MOST_SPECIES = 12
# By how the column's name begins, in the order in which an owner asks.
_STOCK = {
    "board_feet": ("sawtimber", "board feet/ha"),
    "value": ("value", "$/ha"),
    "trees": ("trees", "trees/ha"),
    "basal_area": ("basal area", "m²/ha"),
    "volume": ("volume", "m³/ha"),
    "pulpwood": ("pulpwood", "cords/ha"),
}


def ends(forecast: Forecast, metric: str) -> np.ndarray:
    """The last year's statistics, by scenario."""
    return forecast.summary[metric].to_numpy()[..., -1, :].reshape(-1, 5)


def heading(forecast: Forecast, metric: str) -> str:
    return f"{describe(metric).label} ({forecast.unit(metric)})"


def _stock(
    forecast: Forecast, caption: str, year: int, by: str, scenario: Scenario, folded: bool
) -> HtmlTable:
    table = forecast.stock_table(year, by, scenario).drop(columns=[*AXES, "year"])
    names = {
        next(x for x in table if str(x).startswith(start)): f"{words} ({unit_in(unit, forecast.units)})"
        for start, (words, unit) in _STOCK.items()
        if any(str(x).startswith(start) for x in table)
    }
    area = next(words for words in names.values() if words.startswith("basal"))
    table = table.set_index(table.columns[0])[list(names)].rename(columns=names)
    total = table.sum()
    if by == "species":
        table = table.sort_values(area, ascending=False)
        kept = (np.arange(len(table)) < _MOST_SPECIES) & (table[area] > 0.003 * total[area])
        table = pd.concat([table[kept], table[~kept].sum().to_frame("all others").T[: int((~kept).any())]])
    else:
        # The few largest trees would each have a row of zeros.
        large = table[area][::-1].cumsum()[::-1] < 0.02 * total[area]
        sizes = [f"{x:g}" if not late else f"{table.index[large][0]:g} and over" for x, late in large.items()]
        table = table.groupby(sizes, sort=False).sum()
    label = by if by == "species" else f"diameter ({unit_in('cm', forecast.units)})"
    return grid(caption, pd.concat([table, total.to_frame("total").T]).reset_index(names=label), folded)


def timber_section(forecast: Forecast) -> list[Section]:
    if forecast.stock is None:
        return []
    every, (first, *later) = scenarios(forecast), forecast.stock["year"].to_numpy().tolist()
    under, tables = f", with {name_of(forecast, every[0], every)}" * (len(every) > 1), list[HtmlTable]()
    for year in [first, *later[:: -(-len(later) // 4)], *later[-1:]]:
        for by, words in (("species", "species"), ("size", "diameter")):
            caption = f"By {words}, in {year_name(forecast, year)}{under * (year != first)}"
            if caption not in [table.caption for table in tables]:
                tables.append(_stock(forecast, caption, year, by, every[0], (year, by) != (first, "species")))
    text = "Species are unnamed where the inventory had none of their kind."
    if "volume" in forecast.stock:
        rule = LOG_RULES[forecast.info["log_rule"]]
        text = f"Board feet are {rule}. Value is on the stump, at {price_words(forecast.info)}. {text}"
    return [Section("Stand and stock tables", text, tables=tables)]


def changes_section(forecast: Forecast) -> list[Section]:
    tables, shown = [], some(forecast, 8)
    for quantity in ("volume", "basal_area", "trees"):
        names = [x for x in CHANGES if x.endswith(quantity) and x in forecast.summary]
        means = forecast.summary[names].sel(statistic="mean").isel(year=slice(1, None)) if names else {}
        columns = {x.split("_")[0]: [float(means[x].sel(each).mean()) for each in shown] for x in names}
        if columns:
            table = pd.DataFrame({"scenario": [name_of(forecast, each, shown) for each in shown]} | columns)
            tables.append(grid(f"{describe(quantity).label} ({forecast.unit(names[0])})", table))
    text = "Means of the years reported. Deaths include those in fires."
    return [Section("What is gained and lost each year", text, tables=tables)] * bool(tables)


def losses_section(forecast: Forecast) -> list[Section]:
    names, shown = [str(x) for x in forecast.summary if str(x).startswith(LOSSES)], some(forecast, 8)
    if not (names := [name for name in names if forecast.summary[name].any()]):
        return []
    last = forecast.summary[names].isel(year=-1)
    table = pd.DataFrame({"scenario": [name_of(forecast, each, shown) for each in shown]})
    for name in names:
        rows = (last[name].sel(each).sel(statistic=["mean", "q05", "q95"]).to_numpy() for each in shown)
        texts = ["{} ({} to {})".format(*map(number, row)) for row in rows]
        table[name.removeprefix(LOSSES).replace("_", " ")] = texts
    text = (
        "Means, with the range of nine outcomes in ten. Background deaths are those of age and competition."
    )
    caption = f"Basal area killed by {year_name(forecast, int(last['year']))} ({forecast.unit(names[0])})"
    return [Section("What kills the trees", text, tables=[grid(caption, table)])]


def sampling_section(forecast: Forecast, main: list[str]) -> list[Section]:
    if forecast.sampling is None:
        return []
    rows = []
    for name in main:
        start, error = forecast.summary[name].values[0, 0, 0, 0, 0], forecast.sampling[name].values[0, 0, 0]
        share = f"{error[0] / abs(start):.0%}" if start else "–"
        rows.append((heading(forecast, name), number(start), number(error[0]), share, number(error[-1])))
    table = pd.DataFrame(rows, columns=["", "start", "its error", "as a share", "error at the end"])
    text = (
        f"If these {forecast.info['plots']:,} plots are a sample of one forest, other plots would give "
        f"another mean. That error is {'part of' if forecast.info['sampled'] else 'not in'} the ranges above."
    )
    first = ", in the first scenario" * (len(scenarios(forecast)) > 1)
    return [Section("Sampling error", text, tables=[grid(f"Standard errors of the mean{first}", table)])]


def numbers_section(forecast: Forecast, main: list[str]) -> Section:
    every, years = scenarios(forecast), forecast.summary["year"].to_numpy()
    first, last = (year_name(forecast, year) for year in years[[0, -1]])
    if len(every) == 1:
        listed = [str(name) for name in forecast.summary if name in METRICS] or main
        values = {
            x: (forecast.summary[x].values[0, 0, 0, 0, 0], *ends(forecast, x)[0, [0, 2, 4]]) for x in listed
        }
        rows = [(heading(forecast, x), *(number(float(each)) for each in values[x])) for x in listed]
        table = pd.DataFrame(rows, columns=["", first, last, "low (5%)", "high (95%)"])
    else:
        varied = [axis for axis in AXES if forecast.summary.sizes[axis] > 1]
        words = {axis: [words_for(forecast, axis, each[axis]) for each in every] for axis in varied}
        table = pd.DataFrame(words | {heading(forecast, x): ends(forecast, x)[:, 0] for x in main})
    return Section("The numbers", tables=[grid(f"In {last}", table, len(every) > 24)])
