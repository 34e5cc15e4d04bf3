"""What saplings and new trees say of recruitment, of ingrowth, and of the saplings under an overstorey."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jfm.forest.observations.covariates import Covariates, PointEstimate
from jfm.forest.observations.intervals import Remeasurements
from jfm.forest.observations.outcomes import Observations, dying
from jfm.forest.observations.trees import sapling_widths
from jfm.forest.stands import accumulate, row_below
from jfm.models.forest.likelihood import TYPICAL_GROWTH
from jfm.models.forest.stand import tree_area

ByGuild = Float[np.ndarray, "guild interval"]

_LARGEST_RECRUIT_CM = 10.5
"""Trees that pass a higher limit left the first row too long ago to say how many enter it today."""

# The share of a guild's recruits that belong to species which the plot had already, and how many
# recruits' worth of trust that guess gets beside plots which count them all.
_FAMILIAR_SHARE, _FAMILIAR_TRUST = 0.8, 20.0
# A forecast of a plot uses the sapling equation only under its limit, so one curve must not give up that row
# to suit the rows that were measured.
_FEEDING_WEIGHT = 20.0


def _cells(
    data: Remeasurements, covariates: Covariates, equation: str, row: int | np.ndarray, **values: np.ndarray
) -> Observations:
    """A cell for each guild and interval with some exposure. `row` is each interval's."""
    shape = values["exposure"].shape
    group, interval = np.nonzero(values["exposure"] > 0)
    dbh = np.broadcast_to(np.array(data.spec.grid.diameters)[row], shape[1])[interval]
    values = {"given": np.ones(1), "weight": np.ones(1), "worth": np.zeros(1)} | values
    taken: dict[str, Any] = {x: np.broadcast_to(each, shape)[group, interval] for x, each in values.items()}
    return Observations(
        equation,
        data.spec.link(equation),
        covariates.matrix(
            data.spec.terms(equation), group, interval, dbh if equation == "saplings" else None
        ),
        group,
        interval,
        dbh,
        data.intervals["years"].fillna(1).to_numpy()[interval],
        **taken,
    )


def _shown(data: Remeasurements) -> np.ndarray:
    return (data.intervals["whole"] & data.intervals["arrivals"]).to_numpy()


def _passing(data: Remeasurements) -> tuple[ByGuild, np.ndarray]:
    """The count of trees that passed each plot's own limit, and the hectare-years in which they did."""
    new, (sapling, _), spans = data.with_fate("recruit", "ingrowth"), data.weights, data.intervals
    share = new["trees_per_ha"].to_numpy() / sapling[new["interval"]]
    # On a nested plot, a new large tree grew up outside the ground on which saplings are counted.
    counted = (new["fate"] == "recruit") | (new["dbh_end"] < data.spec.overstorey_cm) | (share > 0.99)
    used = _shown(data) & (spans["limit"] <= min(_LARGEST_RECRUIT_CM, data.spec.overstorey_cm)).to_numpy()
    return data.by_group(new, share * counted.to_numpy()), np.where(used, spans["years"] / sapling, 0)


def _moves(covariates: Covariates, point: PointEstimate) -> tuple[np.ndarray, np.ndarray]:
    """In each row of saplings, the share that moves up in a year, and the share that dies."""
    spec, rows = covariates.spec, max(covariates.spec.grid.overstorey, 1)
    growth, hazard = (covariates.rate(x, point, rows) for x in ("growth", "mortality"))
    dbh = np.array(spec.grid.diameters[: rows + 1])[:, None, None]
    grown = dbh[:-1] + np.maximum(growth, 0.005)
    moving = (grown**2 - dbh[:-1] ** 2) / np.diff(dbh**2, axis=0)
    return np.minimum(moving, 1), dying(hazard)[0]


def _reaching(moving: np.ndarray, deaths: np.ndarray, first: np.ndarray) -> ByGuild:
    """The share of recruits that lives to enter each interval's `first` row."""
    return np.where(np.arange(len(moving))[:, None, None] < first, moving / (moving + deaths), 1).prod(0)


def _familiar_share(data: Remeasurements) -> Float[np.ndarray, "guild 1"]:
    new = data.with_fate("recruit")
    keys, had = ["interval", "species"], data.old
    had = had[had["interval"].isin(new["interval"].unique())]
    familiar = new.merge(had[keys].drop_duplicates(), "left", keys, indicator=True)["_merge"] == "both"
    present = data.by_group(had, np.ones(len(had))) > 0
    known, every = (
        (data.by_group(new, x) * present).sum(1) for x in (familiar.to_numpy(), np.ones(len(new)))
    )
    return ((known + _FAMILIAR_TRUST * _FAMILIAR_SHARE) / (every + _FAMILIAR_TRUST))[:, None]


def _recruit_cells(data: Remeasurements, covariates: Covariates, point: PointEstimate) -> Observations:
    """New trees at a limit above the first row count through the share of recruits that gets that far."""
    spans, (count, ground) = data.intervals, _passing(data)
    first, years = row_below(data.spec.grid, spans["limit"].to_numpy()), spans["years"].fillna(0).to_numpy()
    moving, deaths = _moves(covariates, point)
    reaching = _reaching(moving, deaths, first)
    reaching *= (1 - deaths[np.minimum(first, len(deaths) - 1), :, np.arange(len(first))].T) ** (years / 2)
    exposure = ground * reaching
    if (counted := data.new_saplings) is not None:
        searched = np.zeros(exposure.shape)
        searched[counted["group"], counted["interval"]] = 1 / counted["trees_per_ha"]
        exposure += searched * years * reaching * _familiar_share(data)
        count = count + data.by_group(counted, counted["new_saplings"].to_numpy())
    worth = data.weights[0] * tree_area(spans["limit"].to_numpy() + TYPICAL_GROWTH * years / 2)
    sd = point.recruitment_sd[:, None]
    return _cells(
        data, covariates, "recruitment", first, observed=count, exposure=exposure, given=sd, worth=worth
    )


def recruitment_cells(data: Remeasurements, covariates: Covariates, point: PointEstimate) -> Observations:
    """In a model without saplings, recruits are the ingrowth."""
    if data.spec.recruitment_link == "log":
        cells = ingrowth_cells(data, covariates, "recruitment")
    else:
        cells = _recruit_cells(data, covariates, point)
    needed = point.predictors("recruitment")
    return replace(cells, predictors=covariates.predictors(needed, cells.group, cells.interval))


def tobit_sd(data: Remeasurements, covariates: Covariates, point: PointEstimate) -> float:
    """The scale of the Tobit curve: the root mean square of the first row's yearly rates above zero."""
    count, ground = _passing(data)
    first = row_below(data.spec.grid, data.intervals["limit"].to_numpy())
    count = count / _reaching(*_moves(covariates, point), first)
    rates = (count[:, ground > 0] / ground[ground > 0]).ravel()
    return float(np.sqrt((np.square(rates).sum() + 100.0**2) / ((rates > 0).sum() + 1)))


def _entering(data: Remeasurements, edge: float) -> tuple[float, np.ndarray]:
    """How fast new overstorey trees grow, and the share of their basal area that stays under `edge`.

    Larger ones cannot be told from the trees that were there before, outside the circle.
    """
    limit, years = data.spec.overstorey_cm, data.intervals["years"].fillna(0).to_numpy()
    small = data.trees[data.trees["growth_ok"] & (data.trees["dbh_start"] >= limit - 1e-6)]
    small = small[small["dbh_start"] <= max(limit + 5, small["dbh_start"].quantile(0.1))]
    if small.empty or not (data.spec.sapling_free or np.isfinite(edge)):
        return TYPICAL_GROWTH, np.ones(len(years))
    growth = ((small["dbh_end"] - small["dbh_start"]) / years[small["interval"]]).clip(lower=1e-3)
    # Trees pass the limit in proportion to their growth, at any time in the interval.
    reach = limit + np.outer(np.maximum(years, 1), growth.quantile(np.linspace(0.01, 0.99, 50)))
    within, every = ((x**3 - limit**3).sum(1) for x in (np.minimum(reach, edge), reach))
    return growth.mean(), within / every


def ingrowth_cells(data: Remeasurements, covariates: Covariates, equation: str = "ingrowth") -> Observations:
    spans, limit = data.intervals, data.spec.overstorey_cm - 1e-6
    edge = data.screening.circles.next_edge(data.spec.overstorey_cm)
    trees = data.with_fate("survivor", "recruit", "ingrowth", "ongrowth")
    passed = trees[~(trees["dbh_start"] >= limit) & trees["dbh_end"].between(limit, edge)]
    # New trees are tallied well past the limit. Counting each by its basal area, against that of a tree
    # that grew typically for half the interval, keeps the basal area that they bring.
    years, weight, (growth, seen) = (
        spans["years"].fillna(0).to_numpy(),
        data.weights[1],
        _entering(data, edge),
    )
    usual = limit + growth * years / 2
    count = data.by_group(passed, (passed["dbh_end"].to_numpy() / usual[passed["interval"]]) ** 2)
    exposure = np.broadcast_to(years / weight * seen * _shown(data), count.shape)
    # Where saplings are followed, these trees were counted already.
    apart = (spans["limit"].to_numpy() > _LARGEST_RECRUIT_CM) | (data.spec.recruitment_link == "log")
    worth = weight / seen * tree_area(usual) * (apart & (equation == "ingrowth"))
    row = data.spec.grid.overstorey
    return _cells(data, covariates, equation, row, observed=count, exposure=exposure, worth=worth)


def sapling_cells(
    data: Remeasurements, listed: Covariates, start: Covariates | None, point: PointEstimate
) -> Observations:
    """The saplings at each plot's first visit. Given `start`, new trees speak for the row under the limit."""
    spec, spans, widths = data.spec, data.intervals, sapling_widths(listed)
    first, weight = row_below(spec.grid, spans["limit"].to_numpy()), data.weights[0]
    small = data.tally.where(data.tally.dbh + 1e-6 < spec.overstorey_cm)
    index = (row_below(spec.grid, small.dbh), small.group, small.stand)
    counts = accumulate(index, small.weight / weight[small.stand], (len(widths), *listed.tables.shape[1:]))
    used = ~spans["plot"].where(spans["kind"] != "past").duplicated() & (spans["kind"] != "past")
    used &= spans["fair_from"] == 0
    cells = None
    for row, width in enumerate(widths):
        measured = np.clip(spec.grid.diameters[row + 1] - spans["tallied"].to_numpy(), 0, width)
        exposure = np.broadcast_to(used.to_numpy() * measured / weight, counts[row].shape)
        part = _cells(data, listed, "saplings", row, observed=counts[row], exposure=exposure)
        cells = part if cells is None else cells.joined(part)
    assert cells is not None
    count, ground = _passing(data)
    if start is None or not (ground * first).any():
        return cells
    under = np.clip(first - 1, 0, len(widths) - 1)
    moving = _moves(start, point)[0][under, :, np.arange(len(under))].T
    exposure = ground * (first > 0) * widths[under] * moving
    feeding = _cells(data, listed, "saplings", under, observed=count, exposure=exposure)
    return cells.joined(replace(feeding, weight=_FEEDING_WEIGHT * feeding.weight))
