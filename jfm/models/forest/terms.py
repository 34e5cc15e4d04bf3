"""Linear predictors as data: η = Σ coefficient × Π predictors.

An equation maps each term, a tuple of predictor names, to its coefficient. Predictors are put in as they
become known (the site once, the stand once a year, the tree's size last), and each time terms that are
left with the same factors merge. The innermost loop is then a few multiply-adds, whatever the terms.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jfm.models.arrays import Array
from jfm.models.fusion import materialize

Term = tuple[str, ...]
Equation = dict[Term, Float[Array, "..."]]
Predictors = Mapping[str, ArrayLike]
Scaling = tuple[tuple[str, float, float], ...]
"""The name, centre and unit of each predictor."""


# A rate that is exponential in basal area explodes far beyond the fitted plots. So the term stops at so many
# m²/ha, or at so many of its units if that is more.
_DENSEST, _MOST_UNITS = 100.0, 8.0


def scaled(predictors: Predictors, scaling: Scaling) -> Predictors:
    changed: dict[str, Any] = dict(predictors)
    for name, centre, unit in scaling:
        if name == "basal_area" and name in changed:
            changed[name] = changed[name].clip(max=max(_DENSEST, centre + _MOST_UNITS * unit))
        if name in changed:
            changed[name] = (changed[name] - centre) / unit
    return changed


def substitute(equation: Equation, predictors: Predictors) -> Equation:
    """The equation that is left once `predictors` are known."""
    left: Equation = {}
    for term, value in equation.items():
        for name in term:
            if name in predictors:
                value = value * predictors[name]
        unknown = tuple(name for name in term if name not in predictors)
        left[unknown] = left[unknown] + value if unknown in left else value
    return left


def evaluate(equation: Equation, predictors: Predictors) -> Float[Array, "..."]:
    """η, given every predictor that the equation still lacks."""
    (value,) = substitute(equation, predictors).values()
    return value


def over_rows(equation: Equation, rows: Predictors) -> Float[Array, "row guild member"]:
    """η in every row, from slopes by group and member and `rows` by row, group and member."""
    # Guild by guild, so that its slopes stay in the nearest cache for all rows.
    factors = {name: jnp.swapaxes(rows[name], 0, 1) for term in equation for name in term}
    parts = [slope[:, None] * math.prod(factors[name] for name in term) for term, slope in equation.items()]
    return materialize(sum(parts[1:], parts[0])).swapaxes(0, 1)
