"""Growth when each step draws one of several matrices, independently (Caswell 2001, chapter 14)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jfm import limits
from jfm.errors import InputError, warn
from jfm.models.stages import StageModel
from jfm.stages.forecasting.members import log_growth
from jfm.stages.matrices.matrix import StageMatrix, alike, notes_of
from jfm.stages.matrices.perron import dominant
from jfm.stages.summary import NORMAL_95

_RUNS, _SETTLING = 100, 1000


@dataclass(frozen=True)
class StochasticGrowth:
    """ln λs for one step: simulated, with the 95% `interval` of the simulation's own error, and by
    Tuljapurkar's small-noise `approximation`, which is NaN if the mean matrix's lambda is not simple.
    """

    log_lambda: float
    interval: tuple[float, float]
    approximation: float
    notes: tuple[str, ...] = ()


def chances(probabilities: Sequence[float] | None, count: int) -> Float[np.ndarray, " matrix"]:
    weights = np.full(count, 1 / count) if probabilities is None else np.asarray(probabilities, float)
    if weights.shape != (count,) or not (weights >= 0).all() or not np.isclose(weights.sum(), 1):
        raise InputError(f"probabilities needs {count} numbers, one for each matrix, that sum to 1.")
    return weights / weights.sum()


def draw_years(weights: np.ndarray, steps: int, members: int, seed: int) -> Int[np.ndarray, "step member"]:
    if seed < 0:
        raise InputError(f"seed must be at least 0, not {seed}.")
    return np.random.default_rng(seed).choice(len(weights), (steps, members), p=weights)


def stochastic_growth(
    matrices: Sequence[StageMatrix],
    *,
    probabilities: Sequence[float] | None = None,
    steps: int = 500_000,
    seed: int = 0,
) -> StochasticGrowth:
    """ln λs = lim ln N(t) / t, and its approximation ln λ - Var(Σ S[i, j] A[i, j]) / 2λ².

    λ and its sensitivities S are the mean matrix's. The matrices are taken as a sample of years, so the
    variance has the factor n / (n - 1). `steps` are shared among 100 independent runs.
    """
    stack = alike(list(matrices))
    count, weights = len(stack), chances(probabilities, len(stack))
    if steps < 10 * _RUNS:
        raise InputError(f"steps must be at least {10 * _RUNS}, not {steps}.")
    limits.check_limit("steps", steps, 10 * _RUNS * limits.MAX_YEARS)
    limits.check_limit("steps × stages²", steps * stack[0].size, limits.MAX_STAGE_WORK)
    mean = dominant(np.tensordot(weights, stack, 1)[None])
    effect = (stack * mean.sensitivity).sum((1, 2))
    variance = weights @ (effect - weights @ effect) ** 2 * count / max(count - 1, 1)
    # All stages start present, so that the fastest-growing part of the life cycle is among them.
    start = np.nan_to_num(mean.right[0]) + 1e-3
    choice = draw_years(weights, _SETTLING + steps // _RUNS, _RUNS, seed)
    runs = log_growth(StageModel(stack, 0 * stack), start, choice)[_SETTLING:].mean(0)  # type: ignore[arg-type]
    if np.isneginf(runs).any():
        warn("Some run of these matrices kills the whole population, so ln lambda is minus infinity.")
    with np.errstate(divide="ignore", invalid="ignore"):
        approximation = np.log(mean.root[0]) - variance / (2 * mean.root[0] ** 2)
        margin = NORMAL_95 * runs.std(ddof=1) / np.sqrt(_RUNS)
    growth = float(runs.mean())
    return StochasticGrowth(
        growth, (growth - float(margin), growth + float(margin)), float(approximation), notes_of(matrices)
    )
