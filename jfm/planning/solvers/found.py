"""What every search ends with."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.planning.evaluation.runner import Cutting


class Found(NamedTuple):
    """value: the objective on the tuning members. starts: where each start ended.
    missed, prices: for each floored outcome, the share by which the worst stand misses it, and the objective
        lost for one unit more.
    limit_prices: the same for each row of the limits. choices: the even-aged regimes that were compared.
    common: the robust plan, where this one has branches.
    """

    cutting: Cutting
    value: float
    missed: Float[np.ndarray, " floor"]
    prices: Float[np.ndarray, " floor"]
    decisions: int
    converged: bool = True
    steps: int = 0
    starts: tuple[float, ...] = ()
    ideals: dict[str, float] | None = None
    limit_prices: Float[np.ndarray, " row"] | None = None
    choices: pd.DataFrame | None = None
    common: Cutting | None = None
