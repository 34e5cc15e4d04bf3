"""What is known of each plot: its climate, site and area."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

from jfm.errors import InputError, JfmWarning, warn
from jfm.io import units
from jfm.io.inventory import columns
from jfm.io.tables import cells
from jfm.io.tables.table import Table, listing

CLIMATE = ["temperature_c", "precipitation_mm"]
_COUNTY = ["state_fips", "county_fips"]

# Beyond these no forest lies, and the likeliest cause is a unit.
_RANGES = {
    "temperature_c": (
        -25,
        32,
        "is no mean annual temperature in °C. If it is in °F, name the column temperature_f",
    ),
    "precipitation_mm": (1, 13_000, "is no annual precipitation. Check its unit"),
    "min_dbh_cm": (
        0,
        60,
        "is too large for the smallest diameter. If it is in mm, name the column min_dbh_mm",
    ),
    "elevation_m": (-450, 5_000, "is no forest's elevation. If it is in feet, name the column elevation_ft"),
    "slope_pct": (0, 300, "is too steep. Give the slope in percent"),
    "site_productivity": (
        0,
        40,
        "is too high for m³/ha/yr. If it is in ft³, use site_productivity_ft3_per_acre",
    ),
    "area_ha": (0, np.inf, "is no area"),
    "site_index_m": (0, 60, "is too high for metres at age 50. If it is in feet, name it site_index_ft"),
    "basal_area_true": (0, 400, "is no basal area in m²/ha. Check its unit"),
}
_DRIEST_MM = 200


def set_aside(table: Table, col: str, problem: InputError | str | None) -> None:
    """Warn that a column which nothing depends on cannot be used, and no longer list it as read."""
    table.roles[table.header(col)] = ""
    warn(f"{problem} The column is not used.")


def _yes_or_no(text: str) -> float:
    if text.casefold() in cells.MISSING:
        return np.nan
    if (word := text.casefold().removesuffix(".0")) not in columns.YES_NO:
        raise ValueError(f"{text!r} is neither yes nor no. Write yes or no, or 1 or 0")
    return float(columns.YES_NO[word])


def _bare_site_index(table: Table, col: str) -> np.ndarray:
    """A site index without a unit, in metres.

    No stand is 45 m tall at 50 years, and hardly any forest stays under 30 feet.
    """
    try:
        values = table.numbers(col, False, minimum=0, maximum=200)
    except InputError as problem:
        set_aside(table, col, problem)
        return np.full(len(table), np.nan)
    highest = np.nanmax(values, initial=0)
    if 30 < highest <= 45:
        set_aside(table, col, columns.SITE["site_index_m"].unitless(table))
        return values * np.nan
    if highest:
        warn(
            f"{table.name}: {table.header(col)} is taken as {'feet' if highest > 45 else 'metres'} at age "
            "50, by its size. Name it site_index_ft or site_index_m to be sure."
        )
    return np.where(values > 0, values, np.nan) * (units.M_PER_FOOT if highest > 45 else 1)


def read_site(table: Table) -> pd.DataFrame:
    """Each row's values of the site columns that the table has."""
    site = pd.DataFrame(index=range(len(table)))
    for name, measure in columns.SITE.items():
        if name == "slope_pct" and (col := table.take("slope_deg", "slope_deg", "slope_degrees")):
            site[name] = 100 * np.tan(np.radians(table.numbers(col, False, minimum=0, maximum=75)))
        elif (
            name == "site_index_m"
            and not measure.find(table)
            and (col := table.take("site_index", "site_index"))
        ):
            site[name] = _bare_site_index(table, col)
        elif (values := measure.optional(table)) is not None and (found := measure.find(table)):
            low, high, problem = _RANGES.get(name, (0, np.inf, ""))
            table.refuse((values < low) | (values > high), found[0], "{} " + problem)
            if name == "precipitation_mm" and not (values >= _DRIEST_MM).any():
                problem = "{} is too dry for a forest. Give the year's total, in precipitation_mm, _cm or _in"
                table.refuse(values < _DRIEST_MM, found[0], problem)
            site[name] = np.where(values > 0, values, np.nan) if name == "site_index_m" else values
    for name in columns.LISTED:
        if col := table.take(name, name):
            site[name] = table.parse(col, _yes_or_no, float)
    for name, aliases in columns.LABELS.items():
        if col := table.find(*aliases):
            site[name] = pd.Series(table.text(col, False), dtype=object).where(lambda text: text != "")
            table.use(col, name)
    for name, aliases in columns.PLACE.items():
        if col := table.take(name, *aliases):
            try:
                site[name] = table.numbers(col, False)
            except InputError as problem:
                set_aside(table, col, problem)
    return site


def _refuse_conflicts(table: Table, keys: pd.DataFrame, site: pd.DataFrame, what: str) -> None:
    rows = pd.concat([keys, site], axis=1).drop_duplicates()
    if (repeated := rows.duplicated(list(keys.columns))).any():
        index = int(repeated.idxmax())
        raise table.error(
            index, None, f"{what} {listing(keys.loc[index])} is listed again, with other values. Keep one"
        )


def by_plot(
    table: Table, plot: np.ndarray, site: pd.DataFrame, year: np.ndarray | None = None
) -> pd.DataFrame:
    """One row a plot from a plot table. Where it has a row for each visit, the last values count."""
    keys = pd.DataFrame({"plot": plot} if year is None else {"plot": plot, "year": year})
    _refuse_conflicts(table, keys, site, "plot")
    order = keys.sort_values(list(keys.columns)).index
    return site.loc[order].groupby(plot[order]).last()


def read_attributes(table: Table, plot: np.ndarray, year: np.ndarray | None = None) -> pd.DataFrame:
    """A plot table's numeric columns that have not been read, by plot. A plot's last values count."""
    skipped = set(map(cells.key, table.options.ignore))
    # A table that is joined to a finished inventory has these too, though they are no longer needed.
    known = set(map(cells.key, (*columns.YEAR, *columns.DESIGN_NAMES)))
    found: dict[str, np.ndarray] = {}
    for col, header in zip(table.columns, table.headers, strict=True):
        if not header or table.roles.get(header) or cells.key(header) in skipped or cells.key(col) in known:
            continue
        with suppress(InputError):  # a column of text
            found.setdefault(header, table.numbers(col, False))
    table.roles.update(dict.fromkeys(found, columns.ATTRIBUTE))
    rows = pd.DataFrame(found, index=plot)
    if year is not None:
        rows = rows.iloc[np.argsort(year, kind="stable")]
    return rows.groupby(level=0).last()


def by_rows(plot: np.ndarray, site: pd.DataFrame) -> pd.DataFrame:
    """One row a plot from a tree list's rows: the median of numbers, and the first name in the alphabet."""
    plots = pd.DataFrame(index=pd.unique(plot))
    for name in site:
        if name in columns.LABELS:
            labels = site[name].set_axis(plot).dropna().sort_values().groupby(level=0)
            plots[name] = labels.first()
            if len(mixed := plots.index[labels.nunique().reindex(plots.index) > 1].difference([""])):
                if name == "stratum":
                    raise InputError(
                        f"Plot {listing(mixed, 3)} has rows of more than one stratum. If plot numbers start "
                        "again in each, give --column stand=HEADER. If the strata are layers of the canopy, "
                        "give --ignore HEADER."
                    )
                warn(
                    f"Plot {listing(mixed, 3)} has rows of more than one {name}, and is read as one plot. "
                    "If they are different plots, say so with --column stand=HEADER."
                )
        else:
            plots[name] = site[name].groupby(plot).median()
    return plots


def share_stratum_areas(plots: pd.DataFrame) -> pd.DataFrame:
    """The plots, with each stratum's area shared among its own: equally, or in proportion to area_ha."""
    stratum = plots["stratum"]
    if len(loose := plots.index[stratum == ""]):
        raise InputError(
            f"There is a stratum's area, and plot {listing(loose, 3)} has no stratum. Give every plot one, "
            "or name the column with --column stratum=HEADER."
        )
    areas = plots["stratum_area_ha"].groupby(stratum)
    if len(unclear := stratum[areas.transform("nunique") != 1].unique()):
        raise InputError(f"The stratum {listing(unclear, 3)} has no area, or several. Give each stratum one.")
    own = plots["area_ha"].where((plots["area_ha"] > 0).groupby(stratum).transform("all"), 1)
    shares = own / own.groupby(stratum).transform("sum")
    return plots.assign(area_ha=areas.transform("first") * shares).drop(columns="stratum_area_ha")


def join_sites(plots: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Give the plots the values in a table by plot. They replace those that the plots had."""
    stated = by_plot(table, table.ids(table.require(*columns.PLOT)), read_site(table))
    if len(unknown := stated.index.difference(plots.index)):
        raise InputError(
            f"{table.name} has plots that the inventory lacks: {listing(unknown)}. Make the ids agree."
        )
    return stated.combine_first(plots)[plots.columns.union(stated.columns, sort=False)].rename_axis("plot")


def join_attributes(attributes: pd.DataFrame, plots: pd.Index, table: Table) -> pd.DataFrame:
    """The attributes of `plots`, with those of a table that `join_sites` has read. They replace the old."""
    col, year = table.use(table.require(*columns.PLOT), "plot"), None
    with suppress(InputError):  # the dates only put a plot's rows in order
        year = table.years(dated, False) if (dated := table.find(*columns.YEAR)) else None
    with warnings.catch_warnings(action="ignore", category=JfmWarning):  # `join_sites` has warned of the ids
        stated = read_attributes(table, table.ids(col), year)
    return pd.concat([attributes, stated]).groupby(level=0).last().reindex(plots)


def join_climate(plots: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Give the plots the climate in a table by plot or by county. It replaces the climate that they had."""
    site = read_site(table)
    for name in CLIMATE:
        if name not in site:
            table.require(name)
    if col := table.find(*columns.PLOT):
        found = by_plot(table, table.ids(col), site[CLIMATE]).reindex(plots.index)
    elif set(_COUNTY) <= set(site):
        if not set(_COUNTY) <= set(plots) and plots[CLIMATE].isna().any(axis=None):
            raise InputError(
                f"{table.name} is by county, and the plots have no state_fips and county_fips. Add them."
            )
        # A county's FIPS code is often written with its state's in front: 44003.
        site, places = (
            each.assign(county_fips=each["county_fips"] % 1000)
            for each in (site, plots.reindex(columns=_COUNTY))
        )
        _refuse_conflicts(table, site[_COUNTY], site[CLIMATE], "county")
        counties = site[[*_COUNTY, *CLIMATE]].dropna(subset=_COUNTY).drop_duplicates()
        found = places[_COUNTY].merge(counties, how="left", on=_COUNTY)[CLIMATE].set_index(plots.index)
    else:
        raise InputError(
            f"{table.name} has neither a column plot, nor state_fips and county_fips. Add one or the other."
        )
    if found.isna().all(axis=None) and plots[CLIMATE].isna().any(axis=None):
        raise InputError(
            f"{table.name} has a climate for none of the plots ({listing(plots.index, 3)}). Check its ids."
        )
    climate = found.fillna(plots[CLIMATE])
    if len(lacking := plots.index[climate.isna().any(axis=1)]):
        warn(f"{table.name} has no climate for {len(lacking):,} plots: {listing(lacking)}.")
    elif found.isna().all(axis=None):
        warn(f"{table.name} matches none of the plots, which keep the climate that they had.")
    return plots.assign(**climate)
