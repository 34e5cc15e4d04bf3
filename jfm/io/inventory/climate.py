"""A plot's normal climate from its location, by a smooth surface over the eastern United States.

experiments/climate_surface.py fits it to the climates of FIA plots, and tests it.
"""

import functools
import json
from dataclasses import dataclass
from importlib import resources

import numpy as np
import pandas as pd

from jfm.errors import warn
from jfm.io.inventory.sites import CLIMATE
from jfm.io.tables.table import listing

ESTIMATED = "climate_estimated"
CELL = 0.5
"""The side of a cell of `Surface.area`, in degrees."""
UNKNOWN, FLAT, HILLY = ".", "o", "#"
_KM_PER_DEGREE, _MIDDLE = 111.2, (39.0, -82.0)
_HIGHEST_ABOVE = 1200.0


def kilometres(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """North and east of the middle of the area."""
    east = (longitude - _MIDDLE[1]) * np.cos(np.radians(latitude))
    return _KM_PER_DEGREE * np.stack([latitude - _MIDDLE[0], east], -1)


def basis(places: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    """A plane, and a bell of `width` km around each centre."""
    squares = (places**2).sum(1)[:, None] - 2 * places @ centres.T + (centres**2).sum(1)
    return np.column_stack([np.ones(len(places)), places / 1000, np.exp(-squares / (2 * width**2))])


@dataclass(frozen=True)
class Surface:
    """A smooth map of normal temperature and precipitation.

    elevation, temperature, log_precipitation: coefficients of `basis`. The last two end in the effect of
    each km by which a plot lies above the elevation around it.
    area: a map, from the latitude and longitude of its north-west `corner`. It marks where the climate is
    known, and where the elevation around is known too.
    """

    centres: list[list[float]]
    width: float
    elevation: list[float]
    temperature: list[float]
    log_precipitation: list[float]
    corner: list[float]
    area: list[str]

    def marks(self, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        cells = np.pad(np.array([list(row) for row in self.area]), 1, constant_values=UNKNOWN)
        steps = np.stack([self.corner[0] - latitude, longitude - self.corner[1]]) / CELL
        row, column = np.clip(np.floor(steps) + 1, 0, np.array(cells.shape)[:, None] - 1).astype(int)
        return cells[row, column]

    def terms(self, latitude: np.ndarray, longitude: np.ndarray, elevation: np.ndarray) -> np.ndarray:
        terms = basis(kilometres(latitude, longitude), np.array(self.centres), self.width)
        above = np.nan_to_num(elevation - terms @ self.elevation).clip(-_HIGHEST_ABOVE, _HIGHEST_ABOVE)
        return np.column_stack([terms, above / 1000 * (self.marks(latitude, longitude) == HILLY)])

    def at(self, plots: pd.DataFrame) -> pd.DataFrame:
        """The climate of plots that have a location. It is NaN outside the area."""
        place = [plots[name].to_numpy(float) for name in ("latitude", "longitude", "elevation_m")]
        terms, known = self.terms(*place), self.marks(*place[:2]) != UNKNOWN
        values = (terms @ self.temperature).round(2), np.exp(terms @ self.log_precipitation).round()
        return pd.DataFrame(np.where(known, values, np.nan).T, plots.index, CLIMATE)


@functools.cache
def surface() -> Surface:
    return Surface(**json.loads((resources.files("jfm") / "data" / "climate_surface.json").read_bytes()))


def with_climate(plots: pd.DataFrame) -> pd.DataFrame:
    """Fill the gaps in the climate of plots that have a location, and mark them in a column of their own."""
    located = plots[["latitude", "longitude"]].notna().all(axis=1)
    earlier = plots[ESTIMATED] == 1 if ESTIMATED in plots else False
    gaps = plots[CLIMATE].isna()
    if not (wanted := located & (gaps.any(axis=1) | earlier)).any():
        return plots
    found = surface().at(plots[wanted]).reindex(plots.index)
    climate = plots[CLIMATE].fillna(found)
    if len(outside := plots.index[wanted & climate.isna().any(axis=1)]):
        hint = " Longitudes there are negative." * bool((plots.loc[outside, "longitude"] > 0).all())
        warn(
            f"No climate is estimated for {listing(outside)}: the location is outside the part of the "
            f"eastern United States that jfm's climate surface knows.{hint} "
            "Give temperature_c and precipitation_mm, or --site-climate."
        )
    # A climate that was given since has replaced the estimate.
    return plots.assign(**climate, **{ESTIMATED: 1.0 * (climate == found).any(axis=1)})
