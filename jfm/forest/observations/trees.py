"""What followed trees say of growth and death."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.forest.observations.covariates import Covariates, PointEstimate, Site, Tables
from jfm.forest.observations.intervals import Remeasurements
from jfm.forest.observations.listing import unlisted_tables
from jfm.forest.observations.outcomes import Observations, dying
from jfm.forest.stands import row_below, species_predictors, stand_tables
from jfm.models.forest.likelihood import TreeRecords
from jfm.models.forest.random_effects import PERIOD_YEARS
from jfm.models.forest.stand import tree_area

# Larger trees count for more, as they do in basal area: in proportion to diameter, between these (cm).
_WEIGHTED_CM = (11.0, 55.0)
# The variance of a plot's effect on the hazard, and that of a period, as FIA's plots show them. They only
# turn a hazard into the share that dies, which they lower by about 3% over five years.
_PATCHINESS = (0.2, 0.6)


class Snapshot(NamedTuple):
    """The stands at one moment of their intervals, and each old tree's diameter then, under `point`."""

    covariates: Covariates
    dbh: Float[np.ndarray, " tree"]
    point: PointEstimate


def sapling_widths(covariates: Covariates) -> Float[np.ndarray, " row"]:
    return np.diff(covariates.spec.grid.diameters)[: covariates.spec.grid.overstorey]


def expected_saplings(covariates: Covariates, point: PointEstimate, limits: np.ndarray) -> Tables:
    """The saplings under each plot's limit, which shade the measured trees all the same."""
    grid, tables = covariates.spec.grid, np.zeros(covariates.tables.shape)
    unmeasured = np.arange(grid.overstorey)[:, None] < row_below(grid, limits)
    if "saplings" in point.coefficients and unmeasured.any():
        stems = covariates.rate("saplings", point, grid.overstorey)
        tables[: grid.overstorey] = stems * (sapling_widths(covariates) * unmeasured.T).T[:, None]
    return tables


def as_listed(data: Remeasurements, site: Site, species: pd.DataFrame) -> Covariates:
    """The stands at the start, with the trees that their lists are known to lack."""
    spec, count = data.spec, len(data.intervals)
    tables = stand_tables(spec, data.tally, count) + unlisted_tables(spec, data.tally, data.intervals)
    return Covariates(spec, tables, site | species_predictors(spec, data.tally, count, species))


def at_start(data: Remeasurements, listed: Covariates, point: PointEstimate) -> Snapshot:
    saplings = expected_saplings(listed, point, data.intervals["tallied"].to_numpy())
    covariates = Covariates(data.spec, listed.tables + saplings, listed.site) if saplings.any() else listed
    return Snapshot(covariates, data.tally.dbh, point)


def at_middle(data: Remeasurements, start: Snapshot, point: PointEstimate) -> Snapshot:
    """The projection updates its predictors every year, so rates are fitted against those of the middle.

    That is the middle to be expected, not the one observed, which would give the outcome away. A cut is no
    outcome. Its year is not known, so half of it counts.
    """
    spec, tally, count = data.spec, data.tally, len(data.intervals)
    age = data.intervals["years"].fillna(0).to_numpy() / 2
    half = age[tally.stand]
    cell = (row_below(spec.grid, tally.dbh), tally.group, tally.stand)
    growth, hazard = (start.covariates.rate(x, point)[cell] for x in ("growth", "mortality"))
    dbh = tally.dbh + np.clip(growth, 0, 2) * half
    weight = tally.weight * (1 - dying(hazard, half, _PATCHINESS[0])[0])
    weight = np.where((data.old["fate"] == "cut").to_numpy(), weight / 2, weight)
    change = stand_tables(spec, tally._replace(dbh=dbh, weight=weight), count) - stand_tables(
        spec, tally, count
    )
    if spec.recruitment_link == "log" and "ingrowth" in point.coefficients:
        change[0] += start.covariates.rate("ingrowth", point, 1)[0] * age
    return Snapshot(
        Covariates(
            spec,
            np.maximum(start.covariates.tables + change, 0),
            start.covariates.site,
            (start.covariates, age),
        ),
        dbh,
        point,
    )


def fair_trees(data: Remeasurements, equation: str) -> np.ndarray:
    """Which old trees can inform growth or mortality. Cut and lost trees might have lived, so they cannot."""
    old, spans = data.old, data.intervals
    fair = data.tally.dbh >= spans["fair_from"].to_numpy()[data.tally.stand]
    if equation == "growth":
        return fair & old["growth_ok"].to_numpy()
    return (
        fair
        & ~np.asarray(old.get("infested", False))
        & old["fate"].isin(("survivor", "death")).to_numpy()
        & spans["deaths"].to_numpy()[data.tally.stand]
    )


def _weight(dbh: np.ndarray) -> np.ndarray:
    return np.clip(dbh, *_WEIGHTED_CM) / 22


def growth_cells(data: Remeasurements, snapshot: Snapshot) -> Observations:
    """A cell for each survivor. Its increment is the one that adds the basal area which the tree added."""
    kept = fair_trees(data, "growth")
    trees, dbh, end = data.tally.where(kept), snapshot.dbh[kept], data.old["dbh_end"].to_numpy()[kept]
    years, ones = data.intervals["years"].to_numpy()[trees.stand], np.ones(len(dbh))
    return Observations(
        "growth",
        data.spec.growth_link,
        snapshot.covariates.matrix(data.spec.terms("growth"), trees.group, trees.stand, dbh),
        trees.group,
        trees.stand,
        trees.dbh,
        years,
        given=ones,
        observed=(end**2 - trees.dbh**2) / (2 * years * dbh),
        exposure=ones,
        weight=_weight(dbh) * 2 / (1 + PERIOD_YEARS / years),
        worth=trees.weight * tree_area(1.0) * 2 * years * dbh,
        predictors=snapshot.covariates.predictors(
            snapshot.point.predictors("growth"), trees.group, trees.stand, dbh
        ),
    )


def mortality_cells(data: Remeasurements, snapshot: Snapshot, by_tree: bool = False) -> Observations:
    """A cell for the trees that share an interval, a guild and a row, or one for each tree."""
    kept = fair_trees(data, "mortality")
    trees, spec = data.tally.where(kept), data.spec
    shape = (len(spec.guilds), len(data.intervals), len(spec.grid.diameters))
    keys = np.ravel_multi_index((trees.group, trees.stand, row_below(spec.grid, trees.dbh)), shape)
    _, first, cell, count = np.unique(np.arange(len(keys)) if by_tree else keys, True, True, True)
    died = (data.old["fate"] == "death").to_numpy()[kept]
    dbh, area = (np.bincount(cell, values) / count for values in (snapshot.dbh[kept], trees.area))
    group, interval = trees.group[first], trees.stand[first]
    years = data.intervals["years"].to_numpy()[interval]
    return Observations(
        "mortality",
        "probit",
        snapshot.covariates.matrix(spec.terms("mortality"), group, interval, dbh),
        group,
        interval,
        trees.dbh[first],
        years,
        given=_PATCHINESS[0] + _PATCHINESS[1] / np.maximum(years / PERIOD_YEARS, 1),
        observed=np.bincount(cell, died, len(count)),
        exposure=1.0 * count,
        weight=_weight(dbh),
        worth=-area,
        predictors=snapshot.covariates.predictors(
            snapshot.point.predictors("mortality"), group, interval, dbh
        ),
    )


def tree_records(
    data: Remeasurements, middle: Snapshot, equation: str, names: Collection[str]
) -> TreeRecords:
    """The trees that can inform growth or mortality, with these predictors, in NumPy's arrays."""
    cells = (
        growth_cells(data, middle) if equation == "growth" else mortality_cells(data, middle, by_tree=True)
    )
    dbh = middle.dbh[fair_trees(data, equation)]
    predictors = middle.covariates.predictors([*names, "guild"], cells.group, cells.interval, dbh)
    plot, plots = pd.factorize(data.intervals["plot"].to_numpy(object)[cells.interval], sort=True)
    interval = np.unique(cells.interval, return_inverse=True)[1]
    arrays: Any = predictors, cells.observed, cells.years, plot, interval
    return TreeRecords(equation, *arrays, plots=tuple(plots))  # type: ignore[misc]
