"""Concentric plots, in which larger trees are tallied on wider circles and so stand for fewer trees."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

Values = Float[np.ndarray, "*tree"]

LIGHTER = 0.9
"""A tree is on a wider circle than another if it has under this share of its weight."""
_FEWEST_TREES, _MOST_CIRCLES = 5, 60


class Circles(NamedTuple):
    """From each of `edges` (cm) up, a tree's weight is that share of a smallest tree's in `shares`."""

    edges: Float[np.ndarray, " circle"]
    shares: Float[np.ndarray, " circle"]

    def of(self, dbh: Values | float) -> np.ndarray:
        """The circle that tallies each diameter."""
        return np.maximum(np.searchsorted(self.edges, dbh, "right") - 1, 0)

    def share(self, dbh: Values | float) -> Values:
        return self.shares[self.of(dbh)]

    def next_edge(self, dbh: float) -> float:
        return float(np.append(self.edges, np.inf)[self.of(dbh) + 1])


ONE_CIRCLE = Circles(np.zeros(1), np.ones(1))


def circles_of(trees: pd.DataFrame) -> Circles:
    """The design that the tagged live trees' weights show. A prism gives many narrow circles."""
    rows = trees[(trees["status"] == "live") & (trees["tree"] != "") & (trees["trees_per_ha"] > 0)]
    rows = rows.sort_values("dbh_cm")
    visit = rows.groupby(["plot", "year"], dropna=False).ngroup().to_numpy()
    dbh, weight, edges, shares = rows["dbh_cm"].to_numpy(), rows["trees_per_ha"].to_numpy(), [0.0], [1.0]
    while len(edges) < _MOST_CIRCLES:
        _, first, own = np.unique(visit, return_index=True, return_inverse=True)
        relative = weight / weight[first][own]
        if (light := relative < LIGHTER).sum() < _FEWEST_TREES:
            break
        # The edge lies just over the largest tree of the inner circle. A few weights may be mistyped.
        start = np.searchsorted(dbh, np.quantile(dbh[light], 0.002, method="lower"))
        outer = (np.arange(len(dbh)) >= start) & (first[own] < start)
        if not outer.any() or light[outer].mean() < 0.9:
            break
        edges.append(dbh[start - 1] + 1e-4)
        shares.append(shares[-1] * np.median(relative[outer & light][: 4 * _FEWEST_TREES]))
        visit, dbh, weight = visit[start:], dbh[start:], weight[start:]
    return Circles(np.array(edges), np.array(shares))
