"""An individual's life as a Markov chain that ends in death, and age from stage (Caswell 2001, chapter 5).

A newborn's age is 0 at the census that first counts it. Time is in steps.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jfm import limits
from jfm.errors import InputError
from jfm.stages.matrices import graph
from jfm.stages.matrices.matrix import SLACK, StageMatrix, notes_of
from jfm.stages.matrices.perron import (
    TIE,
    Dominant,
    Numbers,
    Stack,
    Vectors,
    class_roots,
    dominant,
    m_inverse,
    part,
)
from jfm.stages.names import positive, stage_index
from jfm.stages.summary import describe

# Longevity is the age that under this share of a cohort reaches, and a structure this near is stable.
REMNANT = NEAR = 0.01
_SINGLE_STEPS, _DOUBLINGS, _BLOCK_VALUES = 256, 30, 10**6
_MOST_AGES = 500

Reached = Callable[[Vectors, np.ndarray], np.ndarray]
"""Whether each population has met a goal, given the populations and their draws' places."""


def fundamental_matrix(survival: Stack) -> Stack:
    """N = I + U + U² + ...: the steps spent in stage i by one that is now in stage j.

    An entry is infinite if the way from j to i can pass through stages in which survival is complete.
    The other entries keep their values, although I - U is then singular.
    """
    visits = np.empty_like(survival)
    identity = np.eye(survival.shape[-1])
    for same in graph.by_pattern(survival > 0):
        links = survival[same[0]] > 0
        classes, reach = graph.classes(links), graph.paths(links)
        immortal = np.empty((len(same), len(links)), bool)
        for stages, root in zip(classes, class_roots(survival[same], classes).T, strict=True):
            immortal[:, stages] = root[:, None] >= 1 - TIE
        for draws in graph.by_pattern(immortal):
            endless = immortal[draws[0]]
            finite = m_inverse(identity - survival[same[draws]] * ~endless)
            visits[same[draws]] = np.where(graph.then(reach[:, endless], reach[endless]), np.inf, finite)
    return visits


def reach_probability(survival: Stack, visits: Stack) -> Stack:
    """The chance that one now in stage j is ever in stage i: N[i, j] / N[i, i]. NaN if that is above 1."""
    with np.errstate(invalid="ignore"):
        chance = visits / np.einsum("dii->di", visits)[:, :, None]
    for stage in np.flatnonzero(np.isinf(visits).any((0, 2))):
        # If life ends on arrival, the stage is visited once at most, and N is the chance itself.
        stopped = survival.copy()
        stopped[:, :, stage] = 0
        chance[:, stage] = fundamental_matrix(stopped)[:, stage]
    return np.where(chance > 1 + SLACK, np.nan, np.minimum(chance, 1))


def net_reproductive_rate(births: Stack, visits: Stack) -> Numbers:
    """R0, the dominant eigenvalue of F N, which allows for several kinds of offspring."""
    newborn = np.flatnonzero(births.any((0, 2)))
    if not newborn.size:
        return np.zeros(len(births))
    endless = np.isinf(visits)
    lifetime = part(births @ np.where(endless, 0, visits), newborn)
    unbounded = part(graph.then(births > 0, endless), newborn)
    rate = dominant(lifetime).root
    for draw in np.flatnonzero(unbounded.any((1, 2))):
        # Endless births count only if the offspring's line leads back to such a parent.
        if (unbounded[draw] & graph.paths(unbounded[draw] | (lifetime[draw] > 0)).T).any():
            rate[draw] = np.inf
    return rate


def generation_time(rate: Numbers, growth: Dominant, births: Stack) -> Numbers:
    """T = ln R0 / ln λ. At λ = 1 that is 0/0, and its limit is vᵀw / vᵀFw."""
    with np.errstate(all="ignore"):
        limit = growth.root / (growth.sensitivity * births).sum((1, 2))
        time = np.where(np.abs(growth.root - 1) < 1e-8, limit, np.log(rate) / np.log(growth.root))
    return np.where(np.isfinite(time) & np.isfinite(rate) & (time > 0), time, np.nan)


def _times(matrices: Stack, vectors: Vectors) -> Vectors:
    return np.einsum("dij,dj->di", matrices, vectors)


def _shares(vectors: Vectors) -> Vectors:
    with np.errstate(invalid="ignore", divide="ignore"):
        return vectors / vectors.sum(-1, keepdims=True)


def newborns(matrix: StageMatrix, stable: Vectors, born_in: str | None) -> Vectors:
    """The stages that a cohort starts in: `born_in`, or those of the stable population's births."""
    size = len(matrix.stages)
    cohort = np.tile(
        np.eye(size)[0 if born_in is None else stage_index(born_in, matrix.stages)], (len(stable), 1)
    )
    if born_in is None and matrix.births is not None:
        for born in (matrix.offspring.reshape(-1, size, size), matrix.births.reshape(-1, size, size)):
            for parents in (np.ones_like(stable), stable):
                shares = _shares(_times(born, parents))
                cohort = np.where(np.isfinite(shares), shares, cohort)
    return cohort


def _leap(matrices: Stack, state: Vectors, places: np.ndarray, reached: Reached) -> Numbers:
    """The steps until `reached`, by squaring the matrices and then halving the stride."""
    powers = [matrices]
    while len(powers) < _DOUBLINGS and not reached(_times(powers[-1], state), places).all():
        powers.append(powers[-1] @ powers[-1])
    steps = np.ones(len(state))
    for level, power in reversed(list(enumerate(powers))):
        ahead = _times(power, state)
        # What has overflowed counts as met, so that the search stays among the numbers.
        short = ~reached(ahead, places) & np.isfinite(ahead).all(-1)
        state, steps = np.where(short[:, None], ahead, state), steps + short * 2**level
    return np.where(reached(_times(matrices, state), places), steps, np.inf)


def _steps_until(matrices: Stack, state: Vectors, reached: Reached) -> Numbers:
    """The first step at which `reached` holds: infinite if none does, and NaN for a state of NaN."""
    steps = np.where(np.isfinite(state).all(-1), np.inf, np.nan)
    places = np.flatnonzero(np.isinf(steps))
    matrices, state = matrices[places], state[places]
    for step in range(_SINGLE_STEPS + 1):
        state = _times(matrices, state) if step else state
        if (done := reached(state, places)).any():
            steps[places[done]] = step
            matrices, state, places = matrices[~done], state[~done], places[~done]
        if not places.size:
            return steps
    block = max(_BLOCK_VALUES // matrices[0].size, 1)
    for first in range(0, len(places), block):
        part = slice(first, first + block)
        steps[places[part]] = _SINGLE_STEPS + _leap(matrices[part], state[part], places[part], reached)
    return steps


def longevity(survival: Stack, cohort: Vectors) -> Numbers:
    """The first age at which under `REMNANT` of the cohort is alive."""
    return _steps_until(survival, cohort, lambda alive, _: alive.sum(-1) < REMNANT)


def steps_to_stable(scaled: Stack, start: Vectors, stable: Vectors, value: Vectors) -> Numbers:
    """When Keyfitz's distance from the stable structure is first under `NEAR`. `scaled` is A / λ.

    By number alone, a flood of seedlings would hide a lack of adults, so it must hold by `value` too.
    """

    def reached(now: Vectors, draws: np.ndarray) -> np.ndarray:
        gaps = [_shares(now * x) - _shares(stable[draws] * x) for x in (1, value[draws])]
        return abs(np.array(gaps)).sum(-1).max(0) < 2 * NEAR

    return _steps_until(scaled, start, reached)


def maturity(survival: Stack, births: Stack, cohort: Vectors) -> tuple[Numbers, Numbers]:
    """The chance of reaching a stage that gives birth, and the mean age on arrival of those that do.

    With life cut off at arrival, T, the chance is rᵀN n and the summed ages rᵀN T N n, for N = (I - T)⁻¹.
    """
    mature = births.sum(1) > 0
    young = survival * ~mature[:, None]
    for same in graph.by_pattern(np.concatenate([young > 0, mature[:, None]], 1)):
        # A stage from which none matures may be immortal, and must not make the sums infinite.
        hopeful = graph.paths(young[same[0]] > 0)[mature[same[0]]].any(0)
        young[same] *= hopeful[:, None] & hopeful
    visits = fundamental_matrix(young)
    lived = _times(visits, cohort)
    chance = (lived * mature).sum(-1)
    return chance, (_times(visits, _times(young, lived)) * mature).sum(-1) / chance


def life_table(
    matrix: StageMatrix, *, years: float | None = None, born_in: str | None = None
) -> pd.DataFrame:
    """A row for each `age` in years, with `survivorship` (lx), and a survivor's `fertility` (mx) in a step.

    A clonal matrix adds `clonal`. Draws give each column's mean, with `_q025` and `_q975` beside it.

    Args:
        years: the last age. By default the longevity or three times the age at maturity, up to 500 steps.
        born_in: the cohort's first stage. By default, those of the stable population's births.
    """
    if not isinstance(matrix, StageMatrix) or matrix.survival is None or matrix.births is None:
        raise InputError("A life table needs a StageMatrix with its births named. Give births.")
    shape = (-1, *matrix.projection.shape[-2:])
    survival = matrix.survival.reshape(shape)
    cohort = newborns(matrix, dominant(matrix.projection.reshape(shape)).right, born_in)
    if years is None:
        with np.errstate(all="ignore"):
            # Most of a tree's cohort is dead long before any gives birth.
            ripe = np.nan_to_num(3 * maturity(survival, matrix.births.reshape(shape), cohort)[1])
            ages = np.maximum(longevity(survival, cohort), ripe)
        last = int(min(np.quantile(ages, 0.5, method="higher"), _MOST_AGES))
    else:
        last = int(positive(years, "years") / matrix.step_years + 1e-6)
        limits.check_limit("steps of a life table", last, limits.MAX_YEARS)
    parts = {"fertility": matrix.births, "clonal": matrix.clonal}
    outputs = {name: part.reshape(shape).sum(1) for name, part in parts.items() if part is not None}
    rows, alive = [], np.ones(len(cohort))
    for step in range(last + 1):
        row: dict[str, Any] = {"age": step * matrix.step_years}
        values = {"survivorship": alive} | {name: (x * cohort).sum(-1) for name, x in outputs.items()}
        for name, draws in values.items():
            if matrix.projection.ndim == 2:
                row[name] = draws[0]
            else:
                found = describe(draws)
                row |= {name: found["mean"]} | {f"{name}_{key}": found[key] for key in ("q025", "q975")}
        rows.append(row)
        if years is None and not alive.any():
            break
        cohort = _times(survival, cohort)
        alive, cohort = alive * cohort.sum(-1), np.nan_to_num(_shares(cohort))
    table = pd.DataFrame(rows).astype(float)
    table.attrs["notes"] = notes_of([matrix])
    return table
