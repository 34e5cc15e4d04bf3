"""How each species departs from its group: loblolly pine and redcedar are both conifers."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jfm.forest.predictors import SPECIES_EFFECTS
from jfm.inference.observations import Designs

ByTree = Float[np.ndarray, " tree"]

# A species needs about this much evidence (cm of yearly growth, or deaths) to move halfway to its own mean.
_SPECIES_PENALTY = 10.0


def species_effects(
    designs: Designs, equation: str, trees: pd.DataFrame, amount: ByTree, exposure: ByTree
) -> pd.Series:
    """Ridge regression of `amount` per `exposure` on a log scale, on the equation's terms and the species."""
    terms = tuple(term for term in designs.spec.terms(equation) if not set(term) & set(SPECIES_EFFECTS))
    shared, count = designs.of_trees(terms, trees), len(trees)
    codes, species = pd.factorize(trees["species"], sort=True)
    width = len(designs.spec.groups) * len(terms)
    columns = np.column_stack(
        [trees["group"].to_numpy()[:, None] * len(terms) + np.arange(len(terms)), width + codes]
    )
    values = np.column_stack([shared, np.ones(count)])
    starts = np.arange(count + 1) * columns.shape[1]
    design = sparse.csr_array((values.ravel(), columns.ravel(), starts), (count, width + len(species)))

    groups = len(designs.spec.groups)
    prior = np.kron(np.ones((groups, groups)) + np.eye(groups) / 10, np.eye(len(terms))) / 4
    penalty = np.diag(np.full(design.shape[1], _SPECIES_PENALTY))
    penalty[:width, :width] = np.linalg.inv(prior)
    level = (max(amount.sum(), 0) + 0.5) / exposure.sum()
    coefficients, rate = np.zeros(design.shape[1]), np.full(count, level)
    for _ in range(25):
        expected = rate * exposure
        curvature = (design.T @ design.multiply(expected[:, None])).toarray() + penalty
        step = np.linalg.solve(curvature, design.T @ (amount - expected) - penalty @ coefficients)
        coefficients += step / max(np.abs(step).max(), 1)
        rate = level * np.exp(np.clip(design @ coefficients, -5, 5))
        if np.abs(step).max() < 0.01:
            break
    return pd.Series(coefficients[width:], species)
