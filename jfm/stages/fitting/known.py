"""Rates that do not come from the data: those that the life cycle gives, and those left at their prior."""

from collections.abc import Sequence

import numpy as np

from jfm.errors import InputError, warn
from jfm.io.tables.table import listing
from jfm.stages.life_cycle import LifeCycle
from jfm.stages.matrices.errors import draw_chances
from jfm.stages.matrices.matrix import SLACK
from jfm.stages.names import MOVE
from jfm.stages.warnings import PRIOR_ALONE


def usable_rates(cycle: LifeCycle, blind: Sequence[str]) -> list[str]:
    """The values under `rates` that a fit keeps, given the rates on which no data bear.

    A life cycle with a value for every rate is a matrix to fit afresh. Otherwise its births are known.
    """
    source = dict(zip(cycle.moves, cycle.entries(MOVE)[1], strict=True))
    followed = {stage for move, stage in source.items() if move not in blind}
    kept = [move for move in cycle.moves if move in cycle.rates and source[move] not in followed]
    for stage in {source[move] for move in kept}:
        if sum(cycle.given(move)[0] for move in kept if source[move] == stage) > 1 + SLACK:
            raise InputError(f"The moves of {cycle.stages[stage]} under rates add up to more than 1.")
    for birth in cycle.births:
        if birth in cycle.rates and birth not in cycle.priors and (birth in blind or not cycle.is_matrix):
            kept.append(birth)
    if unused := [rate for rate in cycle.rates if rate not in kept]:
        warn(f"The values of {listing(unused)} under rates are not used: the fit estimates them.")
    return kept


def with_known_moves(moves: np.ndarray, cycle: LifeCycle, kept: Sequence[str], seed: int) -> np.ndarray:
    """Put the given moves into the draws. Their stage's other fates share what is left, as before."""
    source, known, moves = cycle.entries(MOVE)[1], np.isin(cycle.moves, kept), moves.copy()
    generator = np.random.default_rng(seed)
    for stage in np.unique(source[known]):
        own, others = np.flatnonzero(known & (source == stage)), ~known & (source == stage)
        mean, error = np.transpose([cycle.given(cycle.moves[int(move)]) for move in own])
        drawn = draw_chances(mean, error, generator.normal(size=(*moves.shape[:-1], len(own))))
        drawn /= np.maximum(drawn.sum(-1, keepdims=True), 1)
        left = np.maximum(1 - drawn.sum(-1, keepdims=True), 0)
        moves[..., others] *= left / (1 - moves[..., own].sum(-1, keepdims=True))
        moves[..., own] = drawn
    return moves


def prior_note(cycle: LifeCycle, rates: Sequence[str], site: str | None) -> str:
    where = f" at site {site}" if site else ""
    vague = [rate for rate in rates if rate in cycle.births and rate not in cycle.priors]
    mend = " The default prior of births is arbitrary: give their value under [rates], or [priors]."
    return (
        f"No data{where} bear on {listing(rates, 12)}. Their draws, and so lambda and every forecast, "
        f"{PRIOR_ALONE}.{mend if vague else ''}"
    )


def flat_stages(cycle: LifeCycle, moves: np.ndarray) -> list[str]:
    """The moves of the stages whose draws are those of the flat prior. One tagged fate would show."""
    source, flat = cycle.entries(MOVE)[1], []
    for stage in np.unique(source):
        own = np.flatnonzero(source == stage)
        fates = np.column_stack([moves[:, own], 1 - moves[:, own].sum(-1)])
        mean = 1 / fates.shape[1]
        sd = np.sqrt(mean * (1 - mean) / (fates.shape[1] + 1))
        if (abs(fates.mean(0) - mean) < 0.25 * sd).all() and fates.std(0).mean() > 0.88 * sd:
            flat += [cycle.moves[int(move)] for move in own]
    return flat
