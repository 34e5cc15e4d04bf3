"""When each shipped pest reached each eastern county, or is likely to, by experiments/pests.py."""

import functools

import numpy as np
import pandas as pd

from jfm.forest.spec import DATA

FOLDER = DATA / "disturbances"
# A plot further than this from every county's centre is outside the table, in degrees of latitude.
_FARTHEST = 0.9


@functools.cache
def arrival_table() -> pd.DataFrame:
    """By FIPS code: the county's centre, and each pest's year of arrival with its SD."""
    return pd.read_csv(FOLDER / "arrivals.csv.gz", index_col="county")


def flat_map(places: pd.DataFrame) -> np.ndarray:
    """Coordinates in which distances are about right near 40° north, in degrees of latitude."""
    return places[["latitude", "longitude"]].to_numpy(float) * [1, np.cos(np.radians(40))]


def counties_of(plots: pd.DataFrame) -> pd.Series:
    """Each plot's county by its codes, or else the nearest to its location. It is 0 where there is none."""
    known = plots.reindex(columns=["state_fips", "county_fips", "latitude", "longitude"]).astype(float)
    codes, located = (
        1000 * known["state_fips"] + known["county_fips"] % 1000,
        known.iloc[:, 2:].notna().all(axis=1),
    )
    if codes.isna().all() and not located.any():
        return pd.Series(0, plots.index)
    codes = codes.where(codes.isin((table := arrival_table()).index), 0)
    if (sought := located & (codes == 0)).any():
        from scipy.spatial import KDTree

        distance, nearest = KDTree(flat_map(table)).query(flat_map(known[sought]))
        codes[sought] = np.where(distance < _FARTHEST, table.index[nearest], 0)
    return codes.astype(int)
