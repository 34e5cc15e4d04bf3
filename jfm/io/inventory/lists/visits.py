"""Which visit each row of a tree list belongs to."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.io.inventory import columns
from jfm.io.inventory.lists.incomplete import without_rare_faults
from jfm.io.inventory.questions import Answer, ask
from jfm.io.inventory.records import VISIT_YEARS
from jfm.io.tables import cells
from jfm.io.tables.table import Table, listing

EARLIEST, LATEST = 1800, 2500
_LATE_YEARS = 2.0  # how long after its census a tree may still be measured
_FEW = 0.25  # late trees, as a share of the others
_REPEATED = 0.2  # the share of tags that two days have in common, above which they are two visits
_CENSUS_YEARS = 3.0  # the longest census that untagged trees are believed to have had


def year_in(name: str) -> float | None:
    """The year in a name such as trees_2015 or vst_HARV_2019."""
    found = re.findall(r"(?<!\d)(?:18|19|20)\d\d(?!\d)", name)
    return float(found[0]) if len(found) == 1 else None


def given_years(visits: Mapping[str, float | str]) -> dict[str, float]:
    years = {}
    for name, value in visits.items():
        try:
            year = cells.year(cells.as_text(value), "point", None)
        except ValueError:
            year = np.nan
        if not EARLIEST <= year <= LATEST:
            raise InputError(f"--visit {name}={value}: give a year or a date, like 2019 or 2019-06-30.")
        years[str(name).casefold()] = year
    return years


def calendar_years(table: Table, col: str) -> np.ndarray:
    def is_date(text: str) -> bool:
        try:
            return (
                EARLIEST
                <= cells.year(text, "point", "mdy" if "mdy" in cells.date_orders([text]) else "dmy")
                <= LATEST
            )
        except ValueError:
            return False

    def read(table: Table) -> np.ndarray:
        years = table.years(col, False)
        problem = "{} is not a calendar year. Write it in full, like 2019, or give --visit '{}=YEAR'"
        table.refuse((years < EARLIEST) | (years > LATEST), col, problem)
        return years

    return without_rare_faults(table, col, read, is_date)


def _by_name(table: Table, col: str, given: Mapping[str, float]) -> np.ndarray | None:
    """The years of visits that have only a number or a name."""
    names = sorted(set(table.text(col, False)) - {""})
    years = {name: given.get(name.casefold()) or year_in(name) for name in names}
    if not (undated := [name for name in names if years[name] is None]):
        return table.parse(col, lambda text: years.get(text, np.nan), float)
    if len(names) == 1:
        return None
    raise ask(
        f"{table.name}, column {table.header(col)}: the visits {listing(undated, 8)} have no date. Give each "
        f"its year, like --visit '{undated[0]}=YEAR'.",
        *(Answer("visits", name, note="its year") for name in undated[:100]),
    )


def _dates(table: Table, given: Mapping[str, float]) -> np.ndarray | None:
    filled = (table.find(name) for name in (*columns.YEAR, *columns.OTHER_YEARS))
    if (col := next((col for col in filled if col and any(table.text(col, False))), None)) is None:
        return None
    table.use(col, "year")
    texts = set(table.column(col).texts) - {""}
    if given.keys() & set(map(str.casefold, texts)) or (
        len(texts) > 1 and all(re.fullmatch(r"\d\d?", text) for text in texts)
    ):
        return _by_name(table, col, given)
    try:
        return calendar_years(table, col)
    except InputError:
        # One date for all rows tells no visits apart, so it is not worth a question.
        if len(texts) > 1 or col == table.find(*columns.YEAR):
            raise
        del table.roles[table.header(col)]
        return None


def _first_days(rows: pd.DataFrame) -> np.ndarray:
    """Give the days of one visit one date, that of its first."""
    days = rows[["plot", "year"]].drop_duplicates().sort_values(["plot", "year"])
    same = days.groupby("plot")["year"].diff() < VISIT_YEARS
    if not same.any():
        return rows["year"].to_numpy()
    days["visit"] = days["year"].mask(same).ffill().where(days["year"].notna())
    return rows[["plot", "year"]].merge(days, how="left")["visit"].to_numpy()


def _by_census(rows: pd.DataFrame) -> np.ndarray | None:
    """The date on which most of each row's census began, or None if the column marks no censuses."""
    dated = rows[(rows["census"] != "") & rows["year"].notna()]
    sizes = dated.groupby(["plot", "census", "year"]).size().rename("size").reset_index()
    if sizes.empty or sizes.duplicated(["plot", "year"]).any():
        return None
    tagged = dated[dated["tag"] != ""].drop_duplicates(["plot", "census", "year", "tag"])
    spans = sizes.groupby(["plot", "census"])["year"].agg(np.ptp)
    if tagged.duplicated(["plot", "census", "tag"]).mean() > _REPEATED / 4 or (
        spans.max() > (2 if len(tagged) else 1) * _CENSUS_YEARS
    ):
        return None
    main = sizes.sort_values("size", ascending=False, kind="stable").drop_duplicates(["plot", "census"])
    found = rows[["plot", "census"]].merge(main, how="left")["year"]
    elsewhere = rows["census"].map(main.groupby("census")["year"].median())
    return found.fillna(rows["year"]).fillna(elsewhere).to_numpy(float)


def _with_late_trees(name: str, rows: pd.DataFrame) -> np.ndarray:
    """Join close dates that measured different trees: a census that went on in the next season."""
    days = rows[["plot", "year"]].drop_duplicates().sort_values(["plot", "year"])
    close = days.loc[days.groupby("plot")["year"].diff() <= _LATE_YEARS, "plot"]
    year = rows["year"].to_numpy(copy=True)
    if close.empty:
        return year
    near = rows[rows["plot"].isin(set(close)) & (rows["tag"] != "")].dropna(subset="year")
    tags, live, moved, doubtful = near["tag"].to_numpy(), near["live"].to_numpy(), [], []
    by_plot: dict[str, list[tuple[float, np.ndarray]]] = {}
    for (plot, day), places in sorted(near.groupby(["plot", "year"]).indices.items()):
        by_plot.setdefault(plot, []).append((day, places))
    for plot, dates in by_plot.items():
        # Where tags recur they are true tags, and not the numbers of rows.
        sets = [set(tags[places]) for _, places in dates]
        followed = len(set().union(*sets)) < (1 - _REPEATED) * sum(map(len, sets))
        visits, seen = [[dates[0]]], sets[0]
        for (day, places), own in zip(dates[1:], sets[1:], strict=True):
            before, earlier = visits[-1][-1]
            smaller, larger = sorted((len(own), len(seen)))
            apart = day - before <= _LATE_YEARS and len(own & seen) <= _REPEATED * smaller
            apart = apart and live[places].mean() > 0.5 and live[earlier].mean() > 0.5
            if apart and (followed or smaller <= _FEW * larger):
                visits[-1].append((day, places))
                seen = seen | own
                continue
            doubtful += [plot] if apart and day - before < 1.5 else []
            visits.append([(day, places)])
            seen = own
        for visit in visits:
            main = max(visit, key=lambda each: len(each[1]))[0]
            for day, places in visit:
                if day != main:
                    year[near.index[places]] = main
                    moved += [plot] * len(places)
    if moved:
        warn(
            f"{name}: {len(moved):,} trees were measured in another season than the rest of their plot "
            f"({listing(dict.fromkeys(moved), 3)}), and count with that census. A column census overrules "
            "this."
        )
    if doubtful:
        warn(
            f"{name}: plot {listing(dict.fromkeys(doubtful), 3)} has dates about a year apart that share no "
            "tags. They are read as two visits. If they are one census, give a column census or --set "
            "census=1."
        )
    return year


def _with_undated(name: str, rows: pd.DataFrame, year: np.ndarray) -> np.ndarray:
    """Give undated rows the date of their plot, where nothing suggests that it had another visit."""
    undated = np.isnan(year)
    if not undated.any():
        return year
    dates = pd.Series(year).groupby(rows["plot"])
    visits = dates.transform("nunique")
    again = ((rows["tag"] != "") & rows.duplicated(["plot", "tag"])).groupby(rows["plot"]).transform("any")
    sure = (visits == 1) & ~again & (rows["plot"] != "")
    # Many undated rows may be a whole census, unless each plot is dated in one row only.
    sure &= (dates.transform("count") == 1) | (undated.mean() <= _FEW)
    # In a list of remeasured plots, only tags can show that the rows are not a second visit.
    if visits[rows["plot"] != ""].max() > 1:
        sure &= (rows["tag"] != "") & (pd.Series(undated).groupby(rows["plot"]).transform("mean") <= _FEW)
    if (filled := undated & sure.to_numpy()).any():
        warn(
            f"{name}: {filled.sum():,} rows have no date, and take the only one of their plot "
            f"({listing(rows['plot'][filled].unique(), 3)})."
        )
    return np.where(filled, dates.transform("first"), year)


def read_years(
    table: Table, plot: np.ndarray, tag: np.ndarray, live: np.ndarray, visits: Mapping[str, float | str]
) -> np.ndarray | None:
    """The date of each row's visit, NaN where the row does not show it; or None if the list has no dates."""
    given, col = given_years(visits), table.find(*columns.CENSUS)
    named = col is not None and bool(given.keys() & set(map(str.casefold, table.column(col).texts)))
    year = None if named else _dates(table, given)
    if year is None:
        if col is None:
            return None
        table.use(col, "census")
        return _by_name(table, col, given)
    rows = pd.DataFrame({"plot": pd.Series(plot, dtype=object), "year": year})
    rows = rows.assign(year=_first_days(rows), tag=pd.Series(tag, dtype=object), live=live)
    if col and (found := _by_census(rows.assign(census=table.text(col, False)))) is not None:
        table.use(col, "census")
    else:
        found = _with_late_trees(table.name, rows)
    return _with_undated(table.name, rows, found)
