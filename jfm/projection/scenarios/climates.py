"""Climate scenarios: the RCPs and SSPs, and a user's yearly series."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.errors import InputError, warn
from jfm.io.options import ReadOptions
from jfm.io.tables.table import Table, read_table
from jfm.io.tables.unread import check_columns
from jfm.models.forest.climate import ClimatePath

RCPS = ("rcp26", "rcp45", "rcp60", "rcp85")

# Global warming (°C) in each decade of 2011 to 2100: CMIP5 and CMIP6 multi-model means by M. Hauser,
# doi 10.5281/zenodo.5532894. They give the shape of each path.
_GLOBAL_WARMING = {
    "rcp26": (1.25, 1.46, 1.61, 1.71, 1.72, 1.73, 1.70, 1.69, 1.68),
    "rcp45": (1.20, 1.44, 1.68, 1.90, 2.09, 2.25, 2.38, 2.47, 2.51),
    "rcp60": (1.18, 1.36, 1.55, 1.76, 1.95, 2.17, 2.46, 2.74, 2.92),
    "rcp85": (1.24, 1.54, 1.87, 2.27, 2.71, 3.18, 3.65, 4.12, 4.61),
    "ssp119": (1.13, 1.43, 1.63, 1.69, 1.66, 1.64, 1.60, 1.57, 1.50),
    "ssp126": (1.18, 1.50, 1.72, 1.90, 1.99, 2.05, 2.08, 2.07, 2.04),
    "ssp245": (1.19, 1.50, 1.78, 2.05, 2.34, 2.54, 2.76, 2.94, 3.08),
    "ssp370": (1.15, 1.44, 1.77, 2.11, 2.51, 2.92, 3.35, 3.82, 4.27),
    "ssp585": (1.19, 1.54, 1.92, 2.38, 2.88, 3.43, 4.02, 4.67, 5.31),
}
_SPAN = (2010, 2100)
# Ma (2016, section 2.2.2) gives the region's warming over that span for two scenarios only.
_REGIONAL_WARMING = {"rcp26": 0.8, "rcp85": 3.6}
# Its changes in mm a month, over the regional mean of 103. It gives none for RCP8.5.
_WETTING = {"rcp26": -0.6 / 103, "rcp45": 14.3 / 103, "rcp60": 14.3 / 103}

_TEMPERATURE = ("temperature_c", "t_mean_c")
_PRECIPITATION = ("precipitation_mm", "precip_mm")
_CHANGES = ("temperature_change_c", "precipitation_change_pct")
_COLUMNS = ("year", "scenario", *_TEMPERATURE, *_PRECIPITATION, *_CHANGES)
# Downscaled series come with these beside the mean, whose meaning they leave as it is.
_EXTREMES = re.compile(r"(t|tas|temp|temperature)_?(max|min|amp)(_mean)?(_c)?")

Years = Float[np.ndarray, " year"]


def _pathway(name: str, years: Years) -> ClimatePath:
    rise = {each: np.array(path) - path[0] for each, path in _GLOBAL_WARMING.items()}
    line = np.polyfit([rise[each][-1] for each in _REGIONAL_WARMING], list(_REGIONAL_WARMING.values()), 1)
    done = np.interp(years, np.linspace(*_SPAN, 9), rise[name] / rise[name][-1])
    wetting = 1 + _WETTING.get(name, 0) * np.interp(years, _SPAN, (0, 1))
    return ClimatePath(np.array(1.0), np.polyval(line, rise[name][-1]) * done, wetting, 0 * done)


def _rows(table: Table, scenario: str) -> np.ndarray:
    column = table.find("scenario")
    names = table.text(column) if column else np.full(len(table), "")
    rows = np.flatnonzero(names == scenario) if scenario else np.arange(len(table))
    if not len(table):
        raise InputError(f"{table.name} has no rows. Give a row for each year.")
    if len(set(names[rows])) != 1:
        raise InputError(
            f"{table.name}: choose a scenario with FILE#NAME, from: {', '.join(np.unique(names))}."
        )
    return rows


def _series(table: Table, scenario: str, years: Years) -> ClimatePath:
    rows, year = _rows(table, scenario), table.require("year")
    given = table.numbers(year)[rows]
    if (again := pd.Index(given).duplicated()).any():
        raise table.error(int(rows[again.argmax()]), year, "this year is given twice. Keep one row a year")
    # A series that serves an undated inventory serves a dated one too.
    usual = _SPAN[0] + 1
    if not any(given.min() <= year <= given.max() for year in (years[0], usual)):
        raise InputError(
            f"{table.name} covers {given.min():.0f} to {given.max():.0f}, but the run begins with "
            f"{years[0]:.0f}. Add that year, or change --start-year."
        )
    if given.min() > years[0]:
        warn(f"{table.name} begins in {given.min():.0f}. Earlier years take its first values.")
    if given.max() < years[-1]:
        warn(f"{table.name} ends in {given.max():.0f}. Later years keep its last values.")

    def column(names: tuple[str, ...], low: float, high: float) -> Years:
        values = table.numbers(table.require(*names), minimum=low, maximum=high)[rows]
        return np.interp(years, np.sort(given), values[np.argsort(given)])

    if table.find(*_CHANGES):
        warming, wetting = column(_CHANGES[:1], -20, 20), 1 + column(_CHANGES[1:], -90, 300) / 100
        return ClimatePath(np.array(1.0), warming, wetting, 0 * warming)
    temperature = column(_TEMPERATURE, -20, 32)
    return ClimatePath(np.array(0.0), temperature, 0 * temperature, column(_PRECIPITATION, 100, 12_000))


def climate_path(
    source: str | Path | pd.DataFrame, years: Years, options: ReadOptions | None
) -> tuple[ClimatePath, dict[str, str]]:
    """The scenario in each calendar year, and the hash of its file if it has one."""
    scenario = ""
    if not isinstance(source, pd.DataFrame):
        name = "".join(filter(str.isalnum, str(source).lower()))
        if name == "constant":
            return ClimatePath(np.array(1.0), 0.0 * years, 1 + 0.0 * years, 0.0 * years), {}
        if name in _GLOBAL_WARMING:
            return _pathway(name, years), {}
        if not os.path.isfile(source):
            source, _, scenario = str(source).partition("#")
        if not os.path.isfile(source):
            known = ", ".join(["constant", *_GLOBAL_WARMING])
            raise InputError(f"Unknown climate {str(source)!r}. Give a file, or one of {known}.")
    table = read_table(source, expect=_COLUMNS, options=options, argument="climate")
    path = _series(table, scenario, years)
    check_columns(table, _COLUMNS, harmless=list(filter(_EXTREMES.fullmatch, table.columns)))
    return path, {table.name: table.hash}
