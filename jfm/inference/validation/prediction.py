"""Run the projection for every case, and turn its stands into what a crew would tally."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jfm.cache import once
from jfm.forest.coverage import warn_of_strangers
from jfm.forest.kinds import untracked
from jfm.forest.model import Model
from jfm.forest.observations.covariates import Covariates, PointEstimate, Site
from jfm.forest.observations.intervals import Remeasurements, tree_weights
from jfm.forest.observations.listing import unlisted_tables
from jfm.forest.observations.outcomes import dying
from jfm.forest.observations.plot_effects import plot_effects_of
from jfm.forest.observations.trees import expected_saplings
from jfm.forest.outbreaks import Outbreak, of_inventory, with_infested
from jfm.forest.smallest import measured_from, tallied_from
from jfm.forest.stands import row_below, site_values, stand_tables
from jfm.inference.validation.cases import Cases, cases_of
from jfm.inference.validation.tallies import Plots, departures
from jfm.io.inventory.circles import Circles
from jfm.io.inventory.read import Inventory
from jfm.models.forest.dynamics import Unlisted
from jfm.models.forest.stand import tree_area
from jfm.progress import progress_bar
from jfm.projection.disturbances import with_arrivals
from jfm.projection.draws import posterior_values
from jfm.projection.engine.batches import Choice
from jfm.projection.engine.blocks import on_all_devices
from jfm.projection.engine.devices import block_size, cores
from jfm.projection.experiment import Experiment, lay_out, tried, with_stands
from jfm.projection.members import Config, MemberInputs, build
from jfm.projection.settings import Settings, pest_names
from jfm.projection.simulate import last_trees
from jfm.projection.stand_inputs import among_neighbours, stand_arrays, stand_keys, stumps

Tables = Float[np.ndarray, "row guild case"]
Areas = Float[np.ndarray, "case member"]

_MEMBERS_AT_ONCE = 8192
# Over many cases, the error of a few members each averages out.
_MEMBERS, _MEMBERS_OF_MANY, _MANY_CASES = 512, 128, 1000


@once
def _kernel() -> Callable[..., Any]:
    def kernel(config: Config, batch: MemberInputs) -> Any:
        return last_trees(*build(config, batch)) * batch.stands.measured[:, None]

    return on_all_devices(kernel, "validation")


def experiment_of(
    settings: Settings,
    inventory: Inventory,
    followed: Remeasurements,
    cases: Cases,
    outbreaks: Sequence[Outbreak] = (),
) -> tuple[Experiment, Covariates]:
    """The stands of all cases, and their predictors at the start with every tree that competes there."""
    rows, count = cases.rows, len(cases.rows)
    experiment, needed = lay_out(
        replace(settings, years=math.ceil(rows["years"].max() - 1e-6)), outbreaks=outbreaks
    )
    spec, kinds = untracked(experiment.model.spec), experiment.model.spec
    model, plots = replace(experiment.model, spec=spec), inventory.plots.loc[rows["plot"].unique()]
    of_plots = site_values(plots, model.ranges["mean"], needed, model.locality)
    at = plots.index.get_indexer(rows["plot"])
    warn_of_strangers(model, cases.first._replace(stand=at[cases.first.stand]), plots)
    site: Site = {name: values[at] for name, values in of_plots.items()}
    ids = [f"{plot}/{year:.2f}" for plot, year in zip(rows["plot"], rows["year_start"], strict=True)]
    limits, starts = rows["limit"].to_numpy(), rows.rename(columns={"year_start": "year"})
    if model.conventions.cut_off_tallies:
        limits = tallied_from(cases.first.dbh, cases.first.stand, limits)
    tally = cases.first._replace(group=kinds.guild_of(cases.first.species)) if outbreaks else cases.first
    stands = stand_arrays(
        experiment.model, tally, site, limits, rows["counted"].to_numpy(), stand_keys(ids, settings.seed)
    )

    # Rates outside the projection are by guild.
    site = {
        name: np.asarray(x[: len(spec.guilds)] if np.ndim(x) > 1 else x) for name, x in stands.site.items()
    }
    listed = stand_tables(spec, cases.first, count)
    others = unlisted_tables(spec, cases.first, rows)
    others += expected_saplings(Covariates(spec, listed + others, site), PointEstimate.of(model), limits)
    if not (arriving := rows["arrivals"].to_numpy()).all():
        stands = replace(
            stands,
            unlisted=Unlisted(
                np.pad(others, ((0, 0), (0, len(kinds.guilds) - len(spec.guilds)), (0, 0))) * ~arriving,
                1.0 * arriving,
            ),
            estimated=None if stands.estimated is None else stands.estimated * arriving,
        )
    past, covariates = None, Covariates(spec, listed + others, site)
    if settings.history and model.conventions.nested_effects:
        known = with_infested(
            followed.select(followed.intervals["plot"].isin(plots.index).to_numpy()), outbreaks
        )
        own = plots.index.get_indexer(known.intervals["plot"])
        past = plot_effects_of(
            model, known, {name: values[own] for name, values in of_plots.items()}, starts, lambda: covariates
        )
    stands = replace(
        stands, span=rows["years"].to_numpy(), past=past, stumps=stumps(experiment.model, inventory, starts)
    )
    stands = with_arrivals(stands, outbreaks, rows["plot"], rows["year_start"].to_numpy())
    stands = among_neighbours(stands, rows, settings.seed)
    return tried(with_stands(experiment, stands, ids, np.zeros(count))), covariates


def forecast_cases(experiment: Experiment, members: int, label: str, progress: bool) -> tuple[Tables, Areas]:
    """The mean stand table at each later visit, and each member's basal area."""
    tables, member = np.zeros(experiment.stands.trees.shape), np.arange(members)
    areas, sizes = (
        np.zeros((tables.shape[-1], members)),
        tree_area(np.array(experiment.config.grid.diameters)),
    )
    kernel = _kernel()
    step, choice = max(_MEMBERS_AT_ONCE // members, 1), Choice.usual(0 * member, member)
    with progress_bar(label, len(areas), progress) as advance, ThreadPoolExecutor(cores()) as pool:

        def run(first: int) -> None:
            at = slice(first, first + step)
            last = experiment.run_stands(kernel, at, choice, block_size(areas.size))
            last = last.reshape(*last.shape[:2], -1, members)
            tables[..., at], areas[at] = last.mean(-1), np.tensordot(sizes, last.sum(1), 1)
            advance(last.shape[2])

        list(pool.map(run, range(0, len(areas), step)))
    guilds = np.array(experiment.config.grid.guilds)
    return (
        np.einsum("rkc,kg->rgc", tables, np.eye(guilds.max() + 1)[guilds]) if experiment.outbreaks else tables
    ), areas


def tally_departures(experiment: Experiment, covariates: Covariates, cases: Cases, circles: Circles) -> Areas:
    model, rows, settings = replace(experiment.model, spec=covariates.spec), cases.rows, experiment.settings
    spec, point, count = model.spec, PointEstimate.of(model), len(rows)
    growth, hazard = (covariates.rate(x, point) for x in ("growth", "mortality"))
    recruits, ingrowth = (covariates.rate(x, point, 1)[0].sum(0) for x in ("recruitment", "ingrowth"))
    smallest = np.minimum(rows["counted"].to_numpy(), spec.overstorey_cm)
    trees = cases.first.where(cases.first.dbh + 1e-6 >= smallest[cases.first.stand])
    trees = trees.where(np.lexsort((trees.weight, trees.group, trees.dbh, trees.stand)))
    cell = (row_below(spec.grid, trees.dbh), trees.group, trees.stand)
    growth, entry = (np.clip(growth[at], 0, 3) for at in (cell, spec.grid.overstorey))
    arriving, past = rows["arrivals"].to_numpy(), experiment.stands.past
    heavy, weight = tree_weights(cases.first, spec.overstorey_cm, count, circles)
    plots = Plots(
        trees=trees,
        growth=growth,
        mortality=dying(hazard[cell])[0],
        recruits=recruits * arriving,
        ingrowth=ingrowth * arriving,
        entry_growth=entry.mean(0),
        heavy=heavy,
        weight=weight,
        counted=rows["counted"].to_numpy(),
        years=rows["years"].to_numpy(),
        known=np.zeros(count) if past is None else np.asarray(past.explained[0]),
        key=np.asarray(experiment.stands.key).T,
    )
    residual_sd = np.resize(posterior_values(model, "growth_residual_sd", settings.seed), settings.members)
    return departures(spec.grid, plots, residual_sd, circles)


def _with_rows_at(model: Model, limits: np.ndarray) -> Model:
    """A limit between two rows would count trees before they have reached it, so it gets a row of its own."""
    rows = np.array(model.spec.grid.diameters)
    new = [float(limit) for limit in np.unique(limits) if np.abs(rows - limit).min() > 0.1]
    # A row close under the limit lets the trees that are about to pass it do so in time.
    new += [limit - 1.2 for limit in new if limit > model.spec.overstorey_cm + 2]
    return replace(model, spec=replace(model.spec, rows=[*new, *model.spec.rows])) if new else model


class Prediction(NamedTuple):
    """table: the mean stand table of each case. forecast, tallied: the stand's basal area, and the crew's."""

    cases: Cases
    experiment: Experiment
    table: Tables
    forecast: Areas
    tallied: Areas


def predict(
    inventory: Inventory,
    model: Model,
    min_dbh: float = 0,
    start: str | float = "previous",
    history: bool = True,
    members: int | None = None,
    seed: int = 0,
    audit: bool = False,
    progress: bool = False,
    pest: str | Path | Sequence[str | Path] = "auto",
) -> Prediction:
    limits = measured_from(inventory, model.spec)
    model = _with_rows_at(model, np.maximum(limits.to_numpy(), min_dbh))
    followed = Remeasurements.of(inventory, model.spec, limits)
    cases = cases_of(inventory, followed, limits, min_dbh, start)
    followed.screening.report()
    if members is None:
        members = _MEMBERS if len(cases.rows) <= _MANY_CASES else _MEMBERS_OF_MANY
    settings = Settings(
        model=model, metrics="basal_area", members=members, seed=seed, history=history, audit=audit
    )
    experiment, covariates = experiment_of(
        settings, inventory, followed, cases, of_inventory(pest_names(pest), model, inventory)
    )
    # Compiling the projection leaves a core free.
    with ThreadPoolExecutor(1) as pool:
        aside = pool.submit(tally_departures, experiment, covariates, cases, followed.screening.circles)
        table, forecast = forecast_cases(experiment, members, "Predicting", progress)
    tallied = np.maximum(forecast + aside.result(), 0)
    return Prediction(cases, experiment, table, forecast, tallied)
