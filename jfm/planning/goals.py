"""What a plan is judged by: criteria, their mix, risk and floors (Ma 2016, 4-1 to 4-9)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfm.errors import InputError
from jfm.projection.simulate import Setup

ECOLOGICAL = ("carbon", "species_diversity", "size_diversity")
CRITERIA = ("npv", *ECOLOGICAL)
FLOORS = (*ECOLOGICAL, "basal_area")
METRIC_OF = {name: name for name in (*CRITERIA, *FLOORS)} | {
    "carbon": "carbon_total",
    "terminal_value": "standing_value",
}
FLOOR_TOLERANCE = 0.002
"""The share of a floor by which a plan may fall short of it, on the sample that it is tuned on."""


@dataclass(frozen=True)
class Outcomes:
    """The numbers kept of one member's run: one for each name, and for "basal_area" one for each stage."""

    names: tuple[str, ...]
    stages: tuple[int, ...]

    @property
    def metrics(self) -> tuple[str, ...]:
        return tuple(METRIC_OF[name] for name in self.names)

    @property
    def columns(self) -> np.ndarray:
        return np.repeat(self.names, [len(self.stages) if x == "basal_area" else 1 for x in self.names])

    def vector(self, values: Mapping[str, float]) -> Float[np.ndarray, " outcome"]:
        return np.array([values.get(name, 0.0) for name in self.columns], float)

    def of(self, setup: Setup, paths: Mapping[str, Array]) -> Float[Array, "member outcome"]:
        """Money is discounted to the start, basal area is what each cut leaves, and the rest are means
        over the years.
        """

        def reduce(name: str, path: Array) -> Array:
            if name == "npv":
                return path[-1:]
            if name == "terminal_value":
                return path[-1:] * setup.market.discount(setup.years[-1].astype(path.dtype))
            return path[np.array(self.stages)] if name == "basal_area" else path[1:].mean(0, keepdims=True)

        return jnp.concatenate([reduce(name, paths[METRIC_OF[name]]) for name in self.names]).T


class Aim(NamedTuple):
    """Maximise the mean of outcomes · weights over its worst share `tail`, with mean outcomes ≥ floors."""

    weights: Float[np.ndarray, "problem outcome"]
    floors: Float[np.ndarray, " outcome"]
    tail: float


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
        if name not in known:
            raise InputError(f"Unknown {what} {given!r}. Use {', '.join(known)}.")
        if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
            raise InputError(f"The {what} {name} needs a number from zero up, not {value!r}.")
        found[name] = float(value)
    return {name: found[name] for name in known if found.get(name)}


def objective_weights(objective: str | Mapping[str, float]) -> dict[str, float]:
    weights = _checked({objective: 1} if isinstance(objective, str) else objective, CRITERIA, "objective")
    if not weights:
        raise InputError("The objective has no weight above zero. Name a criterion, such as npv.")
    return {name: weight / sum(weights.values()) for name, weight in weights.items()}


def floor_levels(floors: Mapping[str, float] | None) -> dict[str, float]:
    return _checked(floors or {}, FLOORS, "floor")
