"""What each ecological criterion costs in NPV (Ma 2016, Figure 4-4)."""

import numpy as np
import pandas as pd

from jfm.planning.evaluation.appraisal import Appraiser, mean_and_error
from jfm.planning.objectives import CRITERIA, ECOLOGICAL
from jfm.planning.solvers.ascent import AIMED
from jfm.planning.solvers.shared import Search

# Each criterion's weight against NPV's 1, both as shares of their ideals.
_WEIGHTS = (0.5, 1.0, 2.0, 4.0, 10.0)


def trade_off_curve(search: Search, judge: Appraiser) -> pd.DataFrame:
    """Robust plans from NPV alone (weight 0) to the criterion alone (infinite weight).

    cost: the NPV given up for each unit gained, against NPV alone. For carbon it is $ for a tonne of carbon
    held, on average, through all the years. It is missing where the gain is within two standard errors.
    """
    search.find_ideals(CRITERIA)
    points = [(name, weight) for name in ECOLOGICAL for weight in _WEIGHTS]
    found = search.mixes([{"npv": 1 / (1 + weight), name: weight / (1 + weight)} for name, weight in points])
    plans = {point: found.pick(index) for index, point in enumerate(points)}
    plans |= {(name, np.inf): search.ideals[name] for name in ECOLOGICAL}

    def appraise(values: np.ndarray) -> np.ndarray:
        return judge.means(judge.fresh(search.cutting(values)).results)

    money, base = judge.outcomes.vector(search.counted({"npv": 1})), appraise(search.ideals["npv"].values)
    rows = []
    for name in ECOLOGICAL:
        own = judge.outcomes.vector({name: 1})
        for weight in (0.0, *_WEIGHTS, np.inf):
            plan = plans[name, weight] if weight else search.ideals["npv"]
            means = appraise(plan.values) if weight else base
            lost, gained = money @ (base - means), own @ (means - base)
            gain, gain_se = mean_and_error(gained)
            cost = lost.mean() / gain if gain > 2 * gain_se else np.nan
            error = mean_and_error(lost - cost * gained)[1] / gain if gain > 2 * gain_se else np.nan
            values = (*mean_and_error(own @ means), *mean_and_error(money @ means), cost, error)
            if plan.shortfall <= AIMED:
                rows.append((name, weight, *values, bool(plan.converged)))
    columns = ["criterion", "weight", "value", "value_se", "npv", "npv_se", "cost", "cost_se", "converged"]
    return pd.DataFrame(rows, columns=columns)
