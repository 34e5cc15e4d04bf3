"""Sample the stage posterior for sites apart, partly pooled or as one."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import gammaincc

from jfm.errors import InputError, warn
from jfm.inference.sampling.diagnostics import Diagnostics
from jfm.inference.sampling.nuts import Posterior, Sampler, sample
from jfm.stages.census.tagged import Census
from jfm.stages.fitting.data import Pairs, pair_counts, tally_births, tally_fates, uninformed
from jfm.stages.fitting.known import prior_note, usable_rates, with_known_moves
from jfm.stages.fitting.posterior import VAGUE_SHAPE, StageIndex, stage_posterior
from jfm.stages.fitting.result import StageFit
from jfm.stages.life_cycle import LifeCycle
from jfm.stages.visits import Visits

_FEW_COUNTS = 5


def _error(posterior: Posterior, pairs: tuple[Pairs, ...], size: int, seed: int) -> np.ndarray:
    """Each stage's error by draw. Given the rates, a precision is gamma, so it is drawn here."""
    shape = (*posterior.draws["moves"].shape[:3], size)
    if not pairs:
        return np.full(shape, np.nan)
    observations = sum(np.asarray(block.observations) for block in pairs)
    if "count_spread" in posterior.draws:
        spread = np.broadcast_to(posterior.draws["count_spread"][:, :, None], shape)
        return np.where(np.sum(observations, 0) > 0, spread, np.nan)
    gamma = np.random.default_rng(seed).gamma(VAGUE_SHAPE + observations / 2, size=shape)
    return np.where(observations > 0, np.sqrt(posterior.draws["precision_rate"] / gamma), np.nan)


def _stage_index(
    cycle: LifeCycle, visits: Visits | None, sites: list[str], given: Sequence[str] = ()
) -> StageIndex:
    size = len(cycle.stages)
    if visits is None:
        return StageIndex.of(cycle, np.ones(size), np.zeros(size), given)
    area = np.ma.median(np.ma.masked_array(visits.area, np.isnan(visits.counts)), axis=0)
    later = visits.followed + 1
    totals = np.nansum(visits.counts[later[np.isin(visits.site[later], sites)]], 0)
    return StageIndex.of(cycle, area.filled(visits.area.max()), totals, given)


def _warn_of_few_counts(cycle: LifeCycle, pairs: tuple[Pairs, ...], group: slice, where: str) -> None:
    """Warn of stages with too few counts to estimate their error.

    An error that few counts leave free can excuse any rate, and the flat prior then takes over.
    """
    counted = sum((block.observations[group].sum(0) for block in pairs), np.zeros(len(cycle.stages)))
    if few := [stage for stage, n in zip(cycle.stages, counted, strict=True) if 0 < n < _FEW_COUNTS]:
        warn(
            f"Fewer than {_FEW_COUNTS} counts of {', '.join(few)} are fitted{where}, so the rates that feed "
            "them lean on the prior. Give plots separately rather than their sum."
        )


def _warn_of_prior_conflict(
    cycle: LifeCycle, index: StageIndex, births: np.ndarray, given: Sequence[str]
) -> None:
    largest = births.mean((0, 1)).max(0)
    tail = gammaincc(index.shape, index.rate * largest)
    for birth, name in enumerate(cycle.births):
        if tail[birth] < 0.01 and "through" not in cycle.priors.get(name, {}) and name not in given:
            warn(
                f"{name} comes out at {largest[birth]:.3g}, far above its prior mean of "
                f"{index.shape[birth] / index.rate[birth]:.3g}, which holds it down. "
                "Give it a wider prior in the life cycle."
            )


def sample_stages(
    cycle: LifeCycle,
    visits: Visits | None,
    census: Census | None,
    transitions: pd.DataFrame | None,
    *,
    likelihood: str,
    pooling: str,
    sampler: Sampler,
    record: dict[str, Any],
    progress: bool,
) -> StageFit:
    named = [*([] if visits is None else visits.site), *([] if transitions is None else transitions["site"])]
    sites = sorted(set(map(str, named)))
    if pooling == "partial" and len(sites) < 2:
        raise InputError("Partial pooling needs two sites or more. Add a column site, or leave pooling out.")
    pairs = () if visits is None else pair_counts(visits, cycle, sites, likelihood)
    fates = () if transitions is None else tally_fates(transitions, cycle, sites)
    broods: tuple = ()
    if census is not None:
        # Counts hold the recruits already.
        broods = tally_births(census, transitions, cycle, sites, new_tags=visits is None)
    given, prior_only = [], dict[str, list[str]]()
    together = [slice(None)] if pooling == "partial" else [slice(n, n + 1) for n in range(len(sites))]
    for group in together:
        blind = uninformed(pairs, fates, broods, cycle, group)
        where = f" at site {sites[group][0]}" if len(together) > 1 else ""
        if len(blind) == len(cycle.moves) + len(cycle.births):
            raise InputError(f"There is nothing to fit{where}. Give two visits to a plot, or tagged fates.")
        given.append(usable_rates(cycle, blind))
        if blind := [rate for rate in blind if rate not in given[-1]]:
            prior_only |= dict.fromkeys(sites[group], blind)
            warn(prior_note(cycle, blind, sites[group][0] if where else None))
        _warn_of_few_counts(cycle, pairs, group, where)

    runs, errors, moves = [], [], []
    for group, known in zip(together, given, strict=True):
        *data, born = jax.tree.map(lambda x, group=group: x[group], (pairs, fates, broods))
        # A site's draws follow from its name, so they are independent of the other sites'.
        seed = zlib.crc32("/".join(sites[group]).encode(), sampler.seed % 2**32)
        label = f"Fitting {', '.join(sites[group])}" if len(together) > 1 else "Fitting"
        arguments = (
            _stage_index(cycle, visits, sites[group], known),
            *data,
            likelihood,
            len(sites[group]),
            born,
        )
        runs.append(
            sample(
                stage_posterior,
                *arguments,
                sampler=replace(sampler, seed=seed),
                label=label,
                progress=progress,
            )
        )
        errors.append(_error(runs[-1], data[0], len(cycle.stages), seed + 1))
        moves.append(with_known_moves(runs[-1].draws["moves"], cycle, known, seed + 2))
    births = np.concatenate([run.draws["births"] for run in runs], 2)
    diagnostics = Diagnostics.worst(run.diagnostics for run in runs)
    diagnostics.warn_if_bad()
    _warn_of_prior_conflict(
        cycle, _stage_index(cycle, visits, sites), births, [rate for x in given for rate in x]
    )
    return StageFit(
        life_cycle=cycle,
        sites=tuple(sites),
        likelihood=likelihood,
        pooling=pooling,
        moves=np.concatenate(moves, 2),
        births=np.where(births > 1e-290, births, 0),
        error=np.concatenate(errors, 2),
        diverging=np.any([run.diverging for run in runs], 0),
        diagnostics=diagnostics,
        visits=visits,
        record=record | {"prior_only": prior_only},
    )
