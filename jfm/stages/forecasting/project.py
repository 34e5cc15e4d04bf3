"""From a fit or from matrices to a forecast."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jfm import limits
from jfm.errors import InputError, warn
from jfm.io.options import ReadOptions
from jfm.io.tables.table import listing
from jfm.models.stages import StageModel
from jfm.stages.fitting.result import StageFit
from jfm.stages.forecasting.environment import chances, draw_years
from jfm.stages.forecasting.members import Ensemble, choose_members
from jfm.stages.forecasting.result import Forecast, Projector, with_total
from jfm.stages.life_cycle import LifeCycle
from jfm.stages.matrices.errors import draw_matrices
from jfm.stages.matrices.matrix import SLACK, StageMatrix, alike, ends_of, notes_of, warn_of_ends
from jfm.stages.names import positive, stage_vector
from jfm.stages.reading.columns import Source, one_of, open_table
from jfm.stages.reading.observations import COUNT_COLUMNS, as_one_site, read_visits
from jfm.stages.visits import ONE_SITE, Visits

Start: TypeAlias = Source | Mapping[str, float] | ArrayLike


def _check_run(noise: str, seed: int) -> None:
    one_of(noise, ("fitted", "demographic", "none"), "noise")
    if seed < 0:
        raise InputError(f"seed must be at least 0, not {seed}.")


def _steps(years: float, step_years: float, stages: int) -> int:
    limits.check_limit("years", positive(years, "years"), limits.MAX_YEARS)
    steps = max(int(np.ceil(years / step_years - 1e-6)), 1)
    limits.check_limit("steps × stages", steps * stages, limits.MAX_STAGE_ROWS)
    if steps * step_years > years * (1 + 1e-6):
        warn(f"The step is {step_years:g} years, so the forecast runs for {steps * step_years:g} years.")
    return steps


def _members(members: int | None, steps: int, visits: Visits, noise: str) -> int:
    plots, sites = len(set(zip(visits.site, visits.plot, strict=True))), len(set(visits.site))
    stages = visits.counts.shape[1]
    return choose_members(members, steps=steps, stages=stages, plots=plots, sites=sites, noise=noise)


def _spread_over(draws: int, steps: int, members: int) -> np.ndarray:
    """The draw of each member, which it keeps for all its steps. Draws are taken evenly."""
    return np.tile(np.arange(members) * draws // members, (steps, 1))


def _of_fit(fit: StageFit, site: str, steps: int, members: int, noise: str) -> Ensemble:
    matrix = fit.matrix(site)
    pool = StageModel(matrix.survival, matrix.births)  # type: ignore[arg-type]
    choice = _spread_over(len(matrix.projection), steps, members)
    error = np.concatenate(fit.error[:, :, fit.sites.index(site)])
    if noise != "fitted" or np.isnan(error).all():
        return Ensemble(pool, choice, noise="none" if noise == "none" else "demographic")
    return Ensemble(pool, choice, error, fit.likelihood, bool(np.isnan(error).any()))


def _uncertain(matrices: list[StageMatrix], exact_rates: bool) -> bool:
    """Whether rates are drawn from their errors. Among several matrices, their spread holds those already."""
    errors = matrices[0].standard_errors
    given = errors is not None and errors.ndim == 2 and bool(errors.any())
    return given and len(matrices) == 1 and not exact_rates


def _of_matrices(
    matrices: list[StageMatrix],
    weights: np.ndarray,
    steps: int,
    members: int,
    noise: str,
    seed: int,
    drawn: bool,
) -> Ensemble:
    if noise == "fitted":
        raise InputError("A matrix has no fitted error. Choose the noise demographic or none.")
    shape = (-1, *matrices[0].projection.shape[-2:])
    whole = alike(matrices) if len(matrices) > 1 else matrices[0].projection.reshape(shape)
    survival = whole
    if noise == "demographic":
        if any(each.survival is None or (each.survival.sum(-2) > 1 + SLACK).any() for each in matrices):
            raise InputError("Demographic noise needs the births named, and no survival above 1.")
        survival = np.reshape([each.survival for each in matrices], shape)
    pool = StageModel(survival, whole - survival)  # type: ignore[arg-type]
    if len(matrices) > 1:
        return Ensemble(pool, draw_years(weights, steps, members, seed), noise=noise)
    if drawn:
        if (count := min(members, limits.MAX_MATRIX_VALUES // whole.size)) < members:
            warn(f"The matrix is large, so the members share {count} draws of its rates.")
        pool = StageModel(*draw_matrices(matrices[0], count, seed))  # type: ignore[arg-type]
    return Ensemble(pool, _spread_over(len(pool.survival), steps, members), noise=noise)


def _one_plot(
    start: Start, stages: Sequence[str], sites: Sequence[str], year: float, areas: Mapping
) -> Visits:
    counts, count = stage_vector(start, stages, "start"), len(sites)  # type: ignore[arg-type]
    area = np.array([areas.get(stage, 1.0) for stage in stages])
    plot, years = np.full(count, ONE_SITE), np.full(count, float(year))
    return Visits(
        np.array(sites), plot, years, np.tile(counts, (count, 1)), np.tile(area, (count, 1)), bool(areas)
    )


def _start_of_fit(
    fit: StageFit, start: Start | None, origin: float | None, options: ReadOptions | None
) -> Visits:
    cycle = fit.life_cycle
    if start is None:
        if fit.visits is None:
            raise InputError("This fit has no counts to start from. Give a start.")
        return fit.visits
    if not isinstance(start, Source):
        visits = _one_plot(start, cycle.stages, fit.sites, origin or 0, cycle.areas_m2)
    else:
        visits = read_visits(open_table(start, COUNT_COLUMNS, options), cycle)
        visits = as_one_site(visits) if fit.pooling == "complete" else visits
        if foreign := sorted(set(visits.site) - set(fit.sites)):
            raise InputError(f"The start has site {foreign[0]}, and the fit only {', '.join(fit.sites)}.")
    if fit.visits is not None and fit.visits.has_areas != visits.has_areas:
        mend = "Give the start as a table with area_m2" if fit.visits.has_areas else "Fit again with them"
        raise InputError(
            f"Only one of the fit and the start has areas, so their counts differ in kind. {mend}."
        )
    return visits


def _start_of_matrix(
    stages: Sequence[str], start: Start | None, origin: float | None, options: ReadOptions | None
) -> Visits:
    if start is None:
        raise InputError("A matrix needs a start: the number in each stage, or a table of counts.")
    if isinstance(start, str | Path | pd.DataFrame):
        return read_visits(open_table(start, COUNT_COLUMNS, options), LifeCycle(stages=stages, moves=()))
    return _one_plot(start, stages, [ONE_SITE], origin or 0, {})


def _at_site(visits: Visits, site: str | None) -> Visits:
    if site is None:
        return visits
    if not (here := visits.site == site).any():
        raise InputError(
            f"There is no site {site} to start from. Choose {listing(np.unique(visits.site), 12)}."
        )
    kept = (x[here] for x in (visits.site, visits.plot, visits.year, visits.counts, visits.area))
    return Visits(*kept, visits.has_areas)  # type: ignore[call-arg]


def _noise_of(fit: StageFit, noise: str) -> str:
    """The noise to simulate. A fit without counts has no error of its own."""
    return "demographic" if noise == "fitted" and np.isnan(fit.error).all() else noise


def _projector(
    fit: StageFit, visits: Visits, steps: int, members: int | None, noise: str, seed: int
) -> Projector:
    cycle, sites = fit.life_cycle, list(map(str, np.unique(visits.site)))
    members = _members(members, steps, visits, _noise_of(fit, noise))
    ensembles = {site: _of_fit(fit, site, steps, members, noise) for site in sites}
    groups = with_total(cycle.stages, cycle.groups)
    return Projector(ensembles, visits, tuple(cycle.stages), groups, cycle.step_years, seed)


def _notes(fit: StageFit, sites: Iterable[str]) -> tuple[str, ...]:
    notes = tuple(dict.fromkeys(note for site in sites for note in fit.notes(site)))
    for note in notes:
        warn(note)
    return notes


def project(
    model: StageFit | StageMatrix | Sequence[StageMatrix],
    *,
    years: float,
    start: Start | None = None,
    origin: float | None = None,
    start_year: float | None = None,
    site: str | None = None,
    noise: str | None = None,
    probabilities: Sequence[float] | None = None,
    exact_rates: bool = False,
    members: int | None = None,
    seed: int = 0,
    options: ReadOptions | None = None,
) -> Forecast:
    """Forecast each stage and their total, with 90% and 95% intervals.

    Args:
        model: a fit; a matrix, or draws of one; or several matrices, of which each step takes one at
            random with `probabilities`.
        start: a table of counts, or one plot's number in each stage. By default, the fit's own counts.
        start_year, origin: two names for the year of the census to start from. By default, the last.
        site: forecast this site alone.
        noise: "fitted", the error of the fit's likelihood (a fit's default); "demographic", chance fates
            and births; or "none", which leaves only the uncertainty of the rates (a matrix's default).
        exact_rates: ignore a matrix's standard errors, from which each member otherwise draws its rates.
        members: by default 4,000, and fewer, with a warning, if the forecast is very large.
    """
    if None not in (origin, start_year) and origin != start_year:
        raise InputError("start_year and origin are the same thing. Give one of them.")
    origin = start_year if origin is None else origin
    noise = noise or ("fitted" if isinstance(model, StageFit) else "none")
    _check_run(noise, seed)
    if isinstance(model, StageFit):
        if probabilities is not None or exact_rates:
            raise InputError("probabilities and exact_rates are for matrices, not for a fit.")
        steps = _steps(years, model.life_cycle.step_years, len(model.life_cycle.stages))
        visits = _at_site(_start_of_fit(model, start, origin, options), site)
        if site is None and (unstarted := sorted(set(model.sites) - set(visits.site))):
            warn(f"Site {', '.join(unstarted)} has no counts to start from, and gets no forecast.")
        projector = _projector(model, visits, steps, members, noise, seed)
        notes, rates, noise = _notes(model, projector.ensembles), "draws", _noise_of(model, noise)
    else:
        matrices: list[Any] = list(model) if isinstance(model, list | tuple) else [model]
        if not matrices or not all(isinstance(each, StageMatrix) for each in matrices):
            raise InputError("project takes a StageFit, a StageMatrix, or a list of matrices.")
        first, drawn = matrices[0], _uncertain(matrices, exact_rates)
        steps = _steps(years, first.step_years, len(first.stages))
        visits = _at_site(_start_of_matrix(first.stages, start, origin, options), site)
        rates = (
            "yearly"
            if matrices[1:]
            else "errors"
            if drawn
            else "draws"
            if first.projection.ndim == 3
            else "exact"
        )
        members = _members(
            min(1, members or 1) if (rates, noise) == ("exact", "none") else members, steps, visits, noise
        )
        weights = chances(probabilities, len(matrices))
        shared = _of_matrices(matrices, weights, steps, members, noise, seed, drawn)
        ensembles, groups = (
            dict.fromkeys(map(str, np.unique(visits.site)), shared),
            with_total(first.stages, {}),
        )
        projector = Projector(ensembles, visits, first.stages, groups, first.step_years, seed)
        notes = notes_of(matrices)
        warn_of_ends(sorted(set.intersection(*(set(ends_of(each)) for each in matrices))))
    forecast = projector.forecast(origin)
    members = next(iter(forecast.members.values())).shape[1]
    return replace(
        forecast, notes=notes, info={"rates": rates, "noise": noise, "members": members, "seed": seed}
    )


def hindcast(
    fit: StageFit,
    *,
    site: str | None = None,
    noise: str = "fitted",
    members: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Forecast from each census to every later one, as Kaylor et al. (2017) do.

    Returns a forecast's summary with `observed`, and whether that is `inside` the 95% interval. The later
    counts were fitted too, so this checks the model's form; it is no test on new data.
    """
    if fit.visits is None:
        raise InputError("A hindcast needs counts, and this fit had none.")
    _check_run(noise, seed)
    steps = max(int(fit.visits.census(fit.life_cycle.step_years).max()), 1)
    projector = _projector(fit, _at_site(fit.visits, site), steps, members, noise, seed)
    _notes(fit, projector.ensembles)
    table = projector.hindcast()
    # The total would count every stage a second time in the share that is inside.
    return table[table["stage"].isin([*projector.stages, *fit.life_cycle.groups])].reset_index(drop=True)
