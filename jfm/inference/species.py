"""How each species departs from its guild: loblolly pine and redcedar are both conifers."""

import numpy as np
import pandas as pd
from scipy import sparse

from jfm.forest.observations.outcomes import Observations

# A species needs about this much evidence (cm of yearly growth, or deaths) to move halfway to its own mean.
_SPECIES_PENALTY, _TERM_PENALTY = 15.0, 5.0


def _of_one_guild(x: np.ndarray, species: np.ndarray, amount: np.ndarray, exposure: np.ndarray) -> pd.Series:
    codes, names = pd.factorize(species, sort=True)
    member = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    penalty = np.repeat([_TERM_PENALTY, _SPECIES_PENALTY], [len(x), len(names)])
    level, coefficients = (max(amount.sum(), 0) + 0.5) / exposure.sum(), np.zeros(len(penalty))
    for _ in range(25):
        linear = coefficients[: len(x)] @ x + coefficients[len(x) :][codes]
        expected = level * exposure * np.exp(np.clip(linear, -5, 5))
        cross = member @ (loaded := x * expected).T
        curvature = np.block([[loaded @ x.T, cross.T], [cross, np.diag(member @ expected)]])
        score = np.concatenate([x @ (amount - expected), member @ (amount - expected)])
        step = np.linalg.solve(curvature + np.diag(penalty), score - penalty * coefficients)
        coefficients += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 0.02:
            break
    effects = coefficients[len(x) :]
    # Zero is then the guild's average tree, which is what a stand without the guild is given.
    return pd.Series(effects - effects[codes].mean(), names)


def species_effects(cells: Observations, species: np.ndarray, guilds: int) -> pd.Series:
    """Log ratios, by ridge regression on the equation's terms and the species. Each cell is one tree."""
    exposure = np.ones(len(cells)) if cells.of_growth else cells.years * (1 - cells.observed / 2)
    parts = [
        _of_one_guild(cells.x[:, run], species[run], cells.observed[run], exposure[run])
        for run in cells.runs(guilds)
        if run.stop > run.start
    ]
    return pd.concat(parts) if parts else pd.Series(dtype=float)
