"""A matched baseline: what happened on the donor plots that were most like each of a project's plots."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from jfm.errors import InputError, recorded_warnings, warn
from jfm.forest.carbon import for_ledger
from jfm.forest.measured_carbon import COVARIATES, MEASURED_POOLS, changes, conditions
from jfm.forest.points import area_shares, standard_error, strata_of
from jfm.forest.published import load_model
from jfm.io.inventory.read import read_inventory
from jfm.io.kinds import InventoryLike, PlotsLike
from jfm.io.tables.table import listing
from jfm.planning.ledger import Deductions, ledger
from jfm.projection.elsewhere import with_biomass_for
from jfm.projection.experiment import inventory_of
from jfm.projection.project import project
from jfm.projection.settings import ScenarioSettings, Settings, takes

# The usual bound on a standardised difference, and the distance in SDs, for each covariate, of a poor match.
_BALANCED, _FAR = 0.25, 1.0
_MOST_FAR = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class MatchedBaseline:
    """The result of `matched_baseline`. Amounts are metric, and changes are t CO₂e/ha a year.

    ledger: as a `CarbonProject`'s, for the years that the measurements cover.
    plots: each project plot's change, that of its donors, and their mean distance.
    matches: each plot's donors, with their distances and changes.
    balance: each covariate's mean in the project, its matches and all donors, and the standardised
    differences.
    info: `gain` with its `standard_error`, whether the project's change was `measured`, and the settings.
    """

    ledger: pd.DataFrame
    plots: pd.DataFrame
    matches: pd.DataFrame
    balance: pd.DataFrame
    info: dict[str, Any]
    map: xr.Dataset | None = None

    def __repr__(self) -> str:
        return f"<jfm.MatchedBaseline: {self.info['gain']:.3g} t CO₂e/ha a year>"


def _nearest(own: pd.DataFrame, donors: pd.DataFrame, count: int) -> tuple[np.ndarray, np.ndarray]:
    """By Mahalanobis distance, as a root mean square over the covariates. No plot is its own donor."""
    from scipy.spatial import KDTree

    scale, centre = donors.std().to_numpy(), donors.mean().to_numpy()
    # A little is added, so that covariates that go together in the donors do not blow a small difference up.
    root = np.linalg.cholesky(np.linalg.inv(donors.corr().to_numpy() + 0.1 * np.eye(len(scale))) / len(scale))
    first, second = ((each.to_numpy() - centre) / scale @ root for each in (own, donors))
    distance, place = KDTree(second).query(first, count + 1)
    itself = (donors.index.to_numpy()[place] == own.index.to_numpy()[:, None]) & (distance < 1e-6)
    kept = np.argsort(itself, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(distance, kept, 1), np.take_along_axis(place, kept, 1)


def _balance(own: pd.DataFrame, donors: pd.DataFrame, weights: np.ndarray, used: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame({"project": weights @ own, "matched": used @ donors, "donors": donors.mean()})
    gaps = {
        f"difference_{x}": (table["project"] - table[y]) / donors.std()
        for x, y in (("before", "donors"), ("after", "matched"))
    }
    return table.assign(**gaps).reset_index(names="covariate")


def _refuse_poor(balance: pd.DataFrame, distance: pd.Series, weights: np.ndarray) -> None:
    mend = "Give donors that are more like the project, or more of them."
    if len(off := balance[balance["difference_after"].abs() > _BALANCED]):
        told = (
            f"{x['covariate']} ({x['project']:.3g} against {x['matched']:.3g})"
            for x in off.to_dict("records")
        )
        raise InputError(
            f"The match is poor: the project differs from its matches by over {_BALANCED} SD in "
            f"{listing(told)}. {mend}"
        )
    if (far := distance > _FAR).any():
        if weights[far].sum() > _MOST_FAR:
            raise InputError(f"The match is poor: no donors are like {listing(distance.index[far])}. {mend}")
        warn(f"No donors are much like {listing(distance.index[far])}, so their baseline is doubtful.")


@takes(ScenarioSettings)
def matched_baseline(
    inventory: InventoryLike,
    plots: PlotsLike = None,
    *,
    donors: InventoryLike,
    matches: int = 10,
    leakage: float = 0.0,
    buffer: float = 0.0,
    confidence: float = 0.9,
    allowance: float = 0.0,
    progress: bool = False,
    **settings: Unpack[ScenarioSettings],
) -> MatchedBaseline:
    """A project's gain over the measured change of donor plots like its own, their harvests included.

    Re-measured project plots are matched as they were at the start of their last interval, and their own
    change is measured too. Plots of one visit are forecast, for as long as the donors were followed.

    Args:
        donors: re-measured plots, such as a state's of FIA. Each one's last interval is used.
        matches: the donors for each plot.
        leakage, buffer, confidence, allowance: as in `carbon_project`. The error is that of the gain.
    """
    chosen, deductions = Settings.of(settings), Deductions(leakage, buffer, confidence, allowance)
    if isinstance(matches, bool) or not isinstance(matches, int) or matches < 2:
        raise InputError(f"matches must be a whole number from 2 up, not {matches!r}.")
    model, carbon = load_model(chosen.model), for_ledger(chosen.carbon)
    if not (pools := [x for x in MEASURED_POOLS if x in (carbon.counted or MEASURED_POOLS)]):
        raise InputError(
            f"Donor plots measure only the pools {', '.join(MEASURED_POOLS)}. Choose from those."
        )
    with recorded_warnings() as notes:
        if unmeasured := [name for name in carbon.counted if name not in pools]:
            warn(f"Donor plots do not measure {listing(unmeasured)}, so a matched baseline leaves that out.")
        own = inventory_of(inventory, plots, chosen, model)
        others = read_inventory(donors, groups=tuple(model.spec.groups))
        carbon = with_biomass_for(replace(chosen, carbon=replace(carbon, pools=pools)), own).carbon
        theirs, weights = changes(others, model, carbon, "donor"), area_shares(own.plots)
        if len(theirs) <= 2 * matches:
            raise InputError(f"Only {len(theirs)} donor plots were measured twice. Give over {2 * matches}.")
        measured = bool(own.visits.groupby("plot").size().min() > 1)
        ours = changes(own, model, carbon, "project") if measured else conditions(own, model, carbon)
        kept = own.plots.index.isin(ours.index)
        if not weights[kept].sum() > 0.5:
            raise InputError(
                "The change of most of the project's area cannot be measured. Give its lost trees a fate."
            )
        weights = weights[kept] / weights[kept].sum()
        names = [
            x
            for x in COVARIATES
            if ours[x].notna().all() and theirs[x].notna().mean() > 0.8 and theirs[x].std() > 1e-6
        ]
        theirs = theirs.dropna(subset=names)
        distance, place = _nearest(ours[names], theirs[names], matches)
        used = np.bincount(place.ravel(), np.repeat(weights / matches, matches), len(theirs))
        balance = _balance(ours[names], theirs[names], weights, used)
        _refuse_poor(balance, pd.Series(distance.mean(1), ours.index), weights)
        years, unforeseen = (
            max(round(weights @ ours["years"] if measured else used @ theirs["years"]), 1),
            0.0,
        )
        if not measured:
            given: Any = {
                **settings,
                "carbon": carbon,
                "years": years,
                "metrics": "carbon_counted",
                "units": chosen.units,
            }
            ours["change"], unforeseen = _forecast(own, given | {"sampled": False, "progress": progress})
    each = theirs["change"].to_numpy()[place]
    gains = ours["change"].to_numpy() - each.mean(1)
    # The spread of the plots' gains has all the donors' error in it, but for that of donors who serve twice.
    noise, alone = each.var(1, ddof=1).mean(), weights @ weights / matches
    sampling = (
        float(standard_error(gains, weights, strata_of(own.plots)[kept])) ** 2 if len(gains) > 1 else 0.0
    )
    # Plots that happen to lack a rare large loss look both better and surer, so the donors' spread is a
    # floor.
    sampling = max(sampling, noise * alone * (1 + matches * measured))
    error = math.sqrt(sampling + noise * (used @ used - alone) + unforeseen**2)
    area, gain = own.plots["area_ha"].sum(min_count=1), float(weights @ gains)
    share = deductions.uncertainty(error, gain, max(len(gains) - 1, matches - 1))
    ends = (np.full(years, np.nan_to_num(area, nan=1) * weights @ x) for x in (ours["change"], each.mean(1)))
    table = ledger(next(ends), next(ends), deductions, share)
    table.insert(0, "climate", "measured")
    table.insert(1, "fire", "measured")
    by_plot = {
        "plot": ours.index,
        "change": ours["change"].to_numpy(),
        "baseline": each.mean(1),
        "distance": distance.mean(1),
    }
    pairs = {
        "plot": ours.index.repeat(matches),
        "donor": theirs.index[place.ravel()],
        "distance": distance.ravel(),
    }
    info = {"gain": gain, "standard_error": error, "measured": measured, "years": years, "uncertainty": share}
    info |= {
        "area_ha": None if math.isnan(area) else area,
        "donors": len(theirs),
        "harvested": float(used @ theirs["cut"]),
    }
    info |= (
        asdict(deductions)
        | {x: getattr(carbon, x) for x in ("pools", "biomass", "products")}
        | {"units": chosen.units}
    )
    info |= {
        "sources": own.sources | {f"donors: {x}": y for x, y in others.sources.items()},
        "warnings": notes,
    }
    stored = None if own.map is None else own.map.as_dataset(ours.index, weights)
    return MatchedBaseline(
        table, pd.DataFrame(by_plot), pd.DataFrame(pairs | {"change": each.ravel()}), balance, info, stored
    )


def _forecast(inventory: Any, settings: dict[str, Any]) -> tuple[np.ndarray, float]:
    """Each plot's mean change a year, and the SD of their mean."""
    forecast = project(inventory, keep_state=False, cut_tables=False, **settings).in_units("metric")
    if forecast.summary["carbon_counted"][..., 0, 0].size > 1:
        raise InputError("A matched baseline takes one climate, one fire regime and one harvest.")
    assert forecast.stands is not None
    means, members = (
        forecast.stands["carbon_counted"].values[0, 0, 0, ..., 0],
        forecast.members["carbon_counted"].values[0, 0, 0],
    )
    return (means[-1] - means[0]) / settings["years"], float((members[-1] - members[0]).std()) / settings[
        "years"
    ]
