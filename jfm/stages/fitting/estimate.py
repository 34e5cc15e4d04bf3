"""From tables to a fitted stage model."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from jfm import limits
from jfm.errors import InputError, recorded_warnings, warn
from jfm.inference.sampling.nuts import Sampler
from jfm.io.options import ReadOptions
from jfm.io.tables.table import Table
from jfm.stages.census.tagged import Census, extent, totals
from jfm.stages.fitting.result import StageFit
from jfm.stages.fitting.sampling import sample_stages
from jfm.stages.life_cycle import LifeCycle
from jfm.stages.names import BIRTH, MOVE, as_list
from jfm.stages.reading import observations
from jfm.stages.reading.census import census_of, is_census, open_census
from jfm.stages.reading.checks import warn_of_recruits
from jfm.stages.reading.coding import Coding
from jfm.stages.reading.columns import Source, one_of, open_table
from jfm.stages.reading.fates import has_tags
from jfm.stages.visits import ONE_SITE, Visits


def _cycle_seen(census: Census) -> LifeCycle:
    """The moves and births that a census shows, with its shortest interval as the step."""
    rows, names = census.transitions, census.stages
    seen = set(zip(*(rows[x][rows["count"] > 0] for x in ("stage", "fate")), strict=True))
    born = census.parentage | np.array([census.offspring[rows["stage"] == x].any(0) for x in names]).T
    if not born.any():
        warn("The life cycle has no births, so lambda is of survival alone. Give --births or --offspring.")
    return LifeCycle(
        stages=names,
        moves=[f"{a}{MOVE}{b}" for a in names for b in names if (a, b) in seen],
        births=[f"{names[parent]}{BIRTH}{names[child]}" for parent, child in np.argwhere(born.T)],
        step_years=float(rows["years"].min()) if len(rows) else 1.0,
    )


def _tables(
    counts: Source | None, transitions: Source | None, coding: Coding, options: ReadOptions | None
) -> tuple[Table | None, Table | None]:
    """The counts and the census. A census may stand in the place of the counts."""
    if counts is None and transitions is None:
        raise InputError("There is nothing to fit. Give counts, transitions or both.")
    counted = None if counts is None else open_table(counts, (*observations.COUNT_COLUMNS, "tag"), options)
    if transitions is not None:
        return counted, open_census(transitions, coding, options)
    return (None, counted) if counted is not None and is_census(counted) else (counted, None)


def _start(census: Census, cycle: LifeCycle, pooling: str) -> Visits | None:
    """The counts that forecasts start from, if the census follows tagged individuals."""
    if census.individuals is None and not has_tags(census.transitions):
        return None
    counts = census.counts.assign(site=ONE_SITE) if pooling == "complete" else census.counts
    return observations.read_visits(open_table(totals(census, counts), (), None), replace(cycle, areas_m2={}))


def _fit(
    counted: Table | None, tagged: Table | None, cycle: LifeCycle, census: Census | None, **settings: Any
) -> StageFit:
    pooling, sampler = settings["pooling"], settings["sampler"]
    values = sampler.chains * sampler.draws * len(cycle.stages) ** 2
    limits.check_limit("draws of all chains × stages²", values, limits.MAX_POSTERIOR_VALUES)
    visits = fates = None
    record: dict[str, Any] = {"sampler": asdict(sampler), "hashes": {}, "data": {}}
    if counted is not None:
        visits = observations.read_visits(counted, cycle, whole=settings["likelihood"] == "count")
        observations.check_intervals(visits, cycle, counted.name)
        record["hashes"]["counts"] = counted.hash
        record["data"] |= {"visits": len(visits.year), "pairs_of_visits": len(visits.followed)}
        record["data"]["counted"] = float(np.nansum(visits.counts))
    if tagged is not None and census is not None:
        fates = observations.fitted_transitions(
            census, tagged, cycle, None if pooling == "complete" else visits
        )
        record["hashes"]["transitions"] = tagged.hash
        record["data"] |= extent(census) | ({} if visits is None else {"recruits": 0})
        if visits is None:
            warn_of_recruits(census, tagged.name)
    if pooling == "complete":
        visits = None if visits is None else observations.as_one_site(visits)
        fates = None if fates is None else fates.assign(site=ONE_SITE)
    if visits is not None and fates is not None and not set(visits.site) & set(fates["site"]):
        warn("The counts and the transitions have no site in common. Check the column site in both.")
    fitted = sample_stages(cycle, visits, census, fates, record=record, **settings)
    if visits is None and census is not None and not cycle.areas_m2:
        return replace(fitted, visits=_start(census, cycle, pooling))
    return fitted


def fit(
    counts: Source | None = None,
    *,
    transitions: Source | None = None,
    life_cycle: LifeCycle | str | Path | None = None,
    likelihood: str = "normal",
    pooling: str = "none",
    areas_m2: Mapping[str, float] | None = None,
    stages: Sequence[str] | None = None,
    births: Sequence[str] = (),
    offspring: Sequence[str] = (),
    breaks: Mapping[str, float] | None = None,
    size: str = "dbh_cm",
    dead: Sequence[str] = (),
    dormant: Sequence[str] = (),
    unseen_is_dormant: bool = False,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 2500,
    target_accept: float = 0.95,
    seed: int = 0,
    options: ReadOptions | None = None,
    progress: bool = False,
) -> StageFit:
    """Fit a life cycle by NUTS to counts, to a tagged census, or to both.

    Args:
        counts: `plot, year, stage, count`, and optionally `site` and `area_m2`; or a census alone.
        transitions: a census in any layout of `read_census`, whose arguments are `stages` to
            `unseen_is_dormant`.
        life_cycle: for a census alone it may be left out. It then has the moves that were seen.
        likelihood: of the counts: "normal", as in Kaylor et al. (2017), or "count", a negative binomial.
        pooling: sites are fitted apart ("none"), drawn together ("partial") or as one ("complete").
        areas_m2: the area on which each stage is counted, in place of the life cycle's.
    """
    one_of(likelihood, ("normal", "count"), "likelihood")
    one_of(pooling, ("none", "partial", "complete"), "pooling")
    sampler = Sampler(chains, warmup, draws, seed, target_accept)
    limits.check_limit("draws of all chains", chains * (warmup + draws), 10 * limits.MAX_MEMBERS)
    coding = Coding(
        breaks=breaks,
        size=size,
        dead=dead,
        dormant=dormant,
        unseen_is_dormant=unseen_is_dormant,
        offspring=offspring,
    )
    cycle = None if life_cycle is None else LifeCycle.load(life_cycle)
    if cycle and (stages or births):
        raise InputError("The life cycle names the stages and the births. Leave out stages and births.")
    with recorded_warnings() as warnings:
        counted, tagged = _tables(counts, transitions, coding, options)
        if tagged is None and coding != Coding():
            raise InputError(
                "offspring, breaks and the codes for death and dormancy are for a tagged census."
            )
        census = None
        if tagged is not None:
            known = {rate: cycle.given(rate)[0] for rate in cycle.rates} if cycle else {}
            step = cycle.step_years if cycle else None
            read: dict[str, Any] = {"known_rates": known, "step_years": step, "options": options}
            census = census_of(
                tagged, coding, stages=stages, cycle=cycle, births=as_list(births), fitted=True, **read
            )
        if cycle is None:
            if census is None or counted is not None:
                raise InputError("Counts need a life cycle. Give --life-cycle.")
            cycle = _cycle_seen(census)
        cycle = replace(cycle, areas_m2={**cycle.areas_m2, **(areas_m2 or {})})
        settings = {"likelihood": likelihood, "pooling": pooling, "sampler": sampler, "progress": progress}
        fitted = _fit(counted, tagged, cycle, census, **settings)
    fitted.record["warnings"] = warnings
    return fitted
