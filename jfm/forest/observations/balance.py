"""A stand's balance of growth and deaths, and what that says of its plot effects.

Where stands are near their steady states, one whose trees should gain far more than they lose is likely to be
on ground where they do not. The plot effects then have a mean that depends on the stand (Mundlak 1978).
"""

import numpy as np
from jaxtyping import Float

from jfm.forest.model import Model
from jfm.forest.observations.covariates import Covariates, PointEstimate
from jfm.models.forest.stand import tree_area

ByStand = Float[np.ndarray, " stand"]

SHRINKAGE, MEAN = "balance_shrinkage", "balance_mean"
# A stand that was just cut has a balance beyond any fitted one, and its gain is real.
_FARTHEST = 0.3


def flows(stands: Covariates, point: PointEstimate) -> tuple[ByStand, ByStand]:
    """Growth less deaths, and growth plus deaths, in m²/ha a year."""
    dbh = np.array(stands.spec.grid.diameters)[:, None, None]
    areas = stands.tables * tree_area(dbh)
    growth = (areas * 2 * stands.rate("growth", point) / dbh).sum((0, 1))
    deaths = (areas * stands.rate("mortality", point)).sum((0, 1))
    return growth - deaths, growth + deaths + 1e-9


def expected_departure(model: Model, stands: Covariates) -> ByStand:
    """The share by which each stand is expected to grow less than its rates say, and to die more."""
    net, turnover = flows(stands, PointEstimate.of(model))
    return np.clip(model.mean(SHRINKAGE) * (net / turnover - model.mean(MEAN)), -_FARTHEST, _FARTHEST)
