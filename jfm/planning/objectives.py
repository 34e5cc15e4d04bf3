"""What a plan is judged by: criteria, their mix and risk (Ma 2016, 4-1 to 4-9)."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jfm.errors import InputError
from jfm.planning.evaluation.members import Members
from jfm.planning.evaluation.outcomes import SHARE, Outcomes, Results

ECOLOGICAL = ("carbon", "species_diversity", "size_diversity")
CRITERIA = ("npv", *ECOLOGICAL)
FLOORS = (*ECOLOGICAL, "basal_area", "large_trees")


class Goal(NamedTuple):
    """The mean of a weighted sum of outcomes, over its worst share `tail`.

    With `apart`, each scenario has a worst share of its own.
    """

    weights: Mapping[str, float]
    tail: float = 1.0
    apart: bool = False

    def of(self, results: Results, members: Members, outcomes: Outcomes) -> float:
        scores, parts = results @ outcomes.vector(self.weights), members.scenario * self.apart
        return sum(
            float(members.weight[own] @ tail_terms(scores[own], members.weight[own], self.tail))
            for own in parts == np.unique(parts)[:, None]
        )


def tail_terms(
    scores: Float[np.ndarray, " member"], chance: Float[np.ndarray, " member"], tail: float
) -> Float[np.ndarray, " member"]:
    """Terms whose mean is CVaR = v + E min(score - v, 0) / tail, where v is the quantile at `tail`
    (Rockafellar and Uryasev 2000). Their spread gives its standard error.
    """
    edge = np.quantile(scores, tail, weights=chance, method="inverted_cdf")
    return edge + np.minimum(scores - edge, 0) / tail


def tail_weights(
    scores: Float[np.ndarray, "problem member"], chance: Float[np.ndarray, "problem member"], tail: float
) -> Float[np.ndarray, "problem member"]:
    """CVaR's derivative by each score: the probabilities of the worst, scaled to add up to one."""
    order = np.argsort(scores, axis=1, kind="stable")
    ranked = np.take_along_axis(chance, order, 1)
    worst = np.clip(tail - (ranked.cumsum(1) - ranked), 0, ranked) / tail
    return np.take_along_axis(worst, order.argsort(1), 1)


def _checked(values: Mapping[str, float], known: Sequence[str], what: str) -> dict[str, float]:
    found: dict[str, float] = {}
    for given, value in values.items():
        name = str(given).strip().lower().replace("-", "_").removesuffix("_total")
        if name not in known and not (what == "floor" and name.endswith(SHARE)):
            shares = ", or a group's share, such as oak_share" * (what == "floor")
            raise InputError(f"Unknown {what} {given!r}. Use {', '.join(known)}{shares}.")
        if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
            raise InputError(f"The {what} {name} needs a number from zero up, not {value!r}.")
        if name.endswith(SHARE) and float(value) > 1:
            raise InputError(f"The {what} {name} is a share from 0 to 1, such as 0.4, not {value!r}.")
        found[name] = float(value)
    return {name: found[name] for name in (*known, *sorted(found)) if found.get(name)}


def objective_weights(objective: str | Mapping[str, float]) -> dict[str, float]:
    weights = _checked({objective: 1} if isinstance(objective, str) else objective, CRITERIA, "objective")
    if not weights:
        raise InputError("The objective has no weight above zero. Name a criterion, such as npv.")
    return {name: weight / sum(weights.values()) for name, weight in weights.items()}


def floor_levels(floors: Mapping[str, float] | None) -> dict[str, float]:
    return _checked(floors or {}, FLOORS, "floor")
