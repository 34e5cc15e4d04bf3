"""Fit the surface of local growth."""

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from jfm.forest.spatial_smooth import ByPlot, bumps_of, nowhere

# The prior SD of the surface, as a logarithm.
_SD = 0.08


def fit_smooth(plots: pd.DataFrame, departure: ByPlot, variance: ByPlot) -> pd.DataFrame:
    """The surface through relative departures from the expected growth, by ridge regression."""
    heights, numbers, places = bumps_of(plots)
    if places.empty:
        return nowhere()
    cells = (np.indices(numbers.shape)[0].ravel(), numbers.ravel())
    bumps = sparse.csr_array((heights.ravel(), cells), (len(plots), len(places)))
    weighted = bumps.T @ sparse.diags_array(1 / variance)
    precision = (weighted @ bumps).toarray() + np.eye(len(places)) / _SD**2
    tops = linalg.solve(precision, weighted @ departure, assume_a="pos")
    return pd.Series(tops.round(4), places, name="height").reset_index()
