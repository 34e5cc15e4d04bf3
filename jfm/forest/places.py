"""Which plots are neighbours, and so share part of their random effects."""

import numpy as np
import pandas as pd

# The side of a region, a county and a site in degrees, where only a location is known.
_CELLS = {"region": 3.0, "county": 0.5, "site": 0.1}


def places_of(plots: pd.DataFrame) -> pd.DataFrame:
    """Each plot's region, county and site, as labels that depend on the plot alone.

    A plot with a state but no `site` is taken to be a survey's, far from any other. Plots that say nothing
    of where they are count as one site.
    """
    known = plots.reindex(columns=["state_fips", "county_fips", "latitude", "longitude"]).astype(float)

    def number(values: pd.Series) -> pd.Series:
        return np.floor(values.fillna(0)).astype(int).astype(str)

    located = known["latitude"].notna() & known["longitude"].notna()
    cells = {
        level: (number(known["latitude"] / side) + "," + number(known["longitude"] / side)).where(located, "")
        for level, side in _CELLS.items()
    }
    surveyed, state = known["state_fips"].notna(), number(known["state_fips"])
    county = state + "-" + number(known["county_fips"] % 1000)
    site = ("plot " + plots.index.to_series()).where(surveyed, cells["site"])
    return pd.DataFrame(
        {
            "region": state.where(surveyed, cells["region"]),
            "county": county.where(surveyed & (known["county_fips"].notna() | ~located), cells["county"]),
            "site": plots["site"].where(plots["site"] != "", site),
        }
    )
