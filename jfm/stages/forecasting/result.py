"""A forecast of a stage population, and the check of past forecasts against later counts."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.errors import InputError, warn
from jfm.io.tables.table import listing
from jfm.stages.forecasting.members import Ensemble, simulate
from jfm.stages.names import positive, stage_index
from jfm.stages.summary import describe
from jfm.stages.visits import M2_PER_HA, Visits, tidy_years

_RATES = {
    "draws": "the uncertainty of the fitted rates",
    "errors": "the standard errors of the rates",
    "yearly": "the matrices drawn for their steps",
}
_NOISES = {"fitted": "the fit's own error", "demographic": "chance in fates and births"}


def with_total(stages: Sequence[str], groups: Mapping[str, Sequence[str]]) -> dict[str, Sequence[str]]:
    """The groups, and last the sum of all stages: "total", unless that names something else."""
    if set(groups.get("total", ())) == set(stages):
        return {name: x for name, x in groups.items() if name != "total"} | {"total": stages}
    return {**groups, "total of all stages" if "total" in (*stages, *groups) else "total": stages}


@dataclass(frozen=True, kw_only=True, repr=False)
class Forecast:
    """Each site's population, as the sum of its plots.

    Attributes:
        summary: `site, origin, year, stage, mean, sd, q025, q50, q975, q05, q95`; `stage` includes the
            groups and the total.
        observed: `site, year, stage, observed` at each census, over the plots that were counted.
        members: by site, every member's numbers.
        unit: "per ha" if areas are known, else "individuals".
        notes: warnings, such as rates that rest on a prior alone.
        info: the settings of the run.
    """

    stages: tuple[str, ...]
    summary: pd.DataFrame
    observed: pd.DataFrame
    members: dict[str, Float[np.ndarray, "time member stage"]]
    unit: str
    notes: tuple[str, ...] = ()
    info: dict[str, Any] = field(default_factory=dict)

    def extinction_risk(self, threshold: float, *, stages: Sequence[str] | None = None) -> pd.DataFrame:
        """Quasi-extinction: the share of members in which the sum of `stages` (by default, all) has
        been under `threshold` by each year, with its Monte Carlo standard error."""
        threshold, stages = positive(threshold, "threshold"), [stages] if isinstance(stages, str) else stages
        counted = [stage_index(stage, self.stages) for stage in stages or self.stages]
        parts = []
        for site, paths in self.members.items():
            risk = np.maximum.accumulate(paths[..., counted].sum(-1) < threshold).mean(-1)
            years = self.summary.loc[self.summary["site"] == site, "year"].unique()
            error = np.sqrt(risk * (1 - risk) / paths.shape[1])
            parts.append(pd.DataFrame({"site": site, "year": years, "risk": risk, "se": error}))
        return pd.concat(parts, ignore_index=True)

    def __repr__(self) -> str:
        return "\n".join([f"Forecast, {self.unit}\n{self.summary}", *self.notes])


def spread(forecast: Forecast) -> str:
    """What the intervals hold, in a sentence."""
    sources = _RATES.get(forecast.info.get("rates", "")), _NOISES.get(forecast.info.get("noise", ""))
    if not any(sources):
        return "The rates are taken as exact and there is no noise, so there is no interval."
    held = " and ".join(filter(None, sources))
    return f"Intervals are those of {forecast.info['members']:,} members, which differ by {held}."


@dataclass(frozen=True)
class Projector:
    """Runs each plot from its own counts, with its site's ensemble."""

    ensembles: Mapping[str, Ensemble]
    visits: Visits
    stages: tuple[str, ...]
    groups: Mapping[str, Sequence[str]]
    step_years: float
    seed: int

    def _with_groups(self, values: np.ndarray) -> np.ndarray:
        sums = [
            values[..., np.isin(self.stages, group)].sum(-1, keepdims=True) for group in self.groups.values()
        ]
        return np.concatenate([values, *sums], -1)

    def _scaled(self, counts: np.ndarray, area: np.ndarray) -> np.ndarray:
        """Sums over plots in the forecast's unit; NaN where no plot was counted."""
        return counts / np.where(area > 0, area / M2_PER_HA if self.visits.has_areas else 1, np.nan)

    def _censuses(self, site: str) -> dict[int, np.ndarray]:
        census, here = self.visits.census(self.step_years), self.visits.site == site
        return {int(step): np.flatnonzero(here & (census == step)) for step in np.unique(census[here])}

    def _year(self, rows: np.ndarray) -> float:
        return np.quantile(self.visits.year[rows], 0.5, method="lower").item()

    def _complete(self, rows: np.ndarray) -> np.ndarray:
        return rows[~np.isnan(self.visits.counts[rows]).any(-1)]

    def _run(self, row: int, areas: np.ndarray) -> np.ndarray:
        site, plot = self.visits.site[row], self.visits.plot[row]
        return simulate(self.ensembles[site], self.visits.counts[row], areas, self.seed, f"{site}/{plot}")

    def _table(self, paths: np.ndarray, years: np.ndarray, site: str) -> pd.DataFrame:
        years = tidy_years(years)
        cells = pd.MultiIndex.from_product([years, [*self.stages, *self.groups]], names=["year", "stage"])
        parts = []
        # A few years at a time, since quantiles copy what they sort.
        for some in np.array_split(paths, min(-(-paths.size // 10**6), len(paths))):
            values = self._with_groups(some).swapaxes(0, 1)
            found = describe(values) | dict(
                zip(("q05", "q95"), np.quantile(values, [0.05, 0.95], axis=0), strict=True)
            )
            parts.append(pd.DataFrame({name: x.ravel() for name, x in found.items()}))
        table = pd.concat(parts).set_axis(cells).reset_index()
        table.insert(0, "origin", years[0])
        table.insert(0, "site", site)
        return table

    def _observed(self, rows: np.ndarray) -> np.ndarray:
        counts = self.visits.counts[rows]
        area = (self.visits.area[rows] * ~np.isnan(counts)).sum(0)
        return self._with_groups(self._scaled(np.nansum(counts, 0), area))

    def _starts(self, site: str, origin: float | None) -> np.ndarray:
        usable = [rows for rows in self._censuses(site).values() if self._complete(rows).size]
        years = [self._year(rows) for rows in usable]
        if not usable:
            raise InputError(f"Site {site} has no visit at which every stage was counted. Give a start.")
        nearest = -1 if origin is None else int(np.abs(np.array(years) - origin).argmin())
        if origin is not None and not abs(years[nearest] - origin) < self.step_years / 2:
            known = listing((f"{year:g}" for year in years), 12)
            raise InputError(f"Site {site} has no full census in {origin:g}. Start from one of {known}.")
        rows = self._complete(usable[nearest])
        if absent := sorted(set(self.visits.plot[self.visits.site == site]) - set(self.visits.plot[rows])):
            warn(f"The forecast leaves out plot {listing(absent)}: not fully counted in {years[nearest]:g}.")
        return rows

    def forecast(self, origin: float | None) -> Forecast:
        members, tables, observed, negative = {}, [], [], 0.0
        for site, ensemble in self.ensembles.items():
            rows, times = self._starts(site, origin), len(ensemble.choice) + 1
            runs = (self._run(row, np.tile(self.visits.area[row], (times, 1))) for row in rows)
            paths = reduce(operator.iadd, runs)
            paths *= self._scaled(np.ones(len(self.stages)), self.visits.area[rows].sum(0))
            if not np.isfinite(paths).all():
                raise InputError("The population outgrows all numbers. Project fewer years.")
            negative, members[site] = (
                max(negative, (paths < 0).mean(1).max()),
                np.maximum(paths, 0, out=paths),
            )
            tables.append(
                self._table(members[site], self._year(rows) + self.step_years * np.arange(times), site)
            )
            for seen in self._censuses(site).values():
                # A sum over other plots than the forecast's would not be comparable with it; a density is.
                if self.visits.has_areas or set(self.visits.plot[rows]) <= set(self.visits.plot[seen]):
                    same = self.visits.has_areas | np.isin(self.visits.plot[seen], self.visits.plot[rows])
                    columns = {"stage": [*self.stages, *self.groups], "observed": self._observed(seen[same])}
                    observed.append(pd.DataFrame({"site": site, "year": self._year(seen)} | columns).dropna())
        if negative > 0.01:
            warn(
                f"Normal errors took up to {negative:.0%} of members below zero, where they are shown as 0. "
                "Fit with the count likelihood to avoid this."
            )
        return Forecast(
            stages=self.stages,
            summary=pd.concat(tables, ignore_index=True),
            observed=pd.concat(observed, ignore_index=True),
            members=members,
            unit="per ha" if self.visits.has_areas else "individuals",
        )

    def _check_from(self, site: str, origin: int) -> pd.DataFrame | None:
        """Forecast and count are both summed over the plots counted at the origin and at the later census."""
        visits, censuses = self.visits, self._censuses(site)
        census, starts = visits.census(self.step_years), self._complete(censuses[origin])
        later = [step for step in censuses if step > origin]
        if not later or not starts.size:
            return None
        times, members = len(self.ensembles[site].choice) + 1, self.ensembles[site].choice.shape[1]
        predicted = np.zeros((times, members, len(self.stages)))
        counted, area = np.zeros((2, times, len(self.stages)))
        for row in starts:
            rows = np.flatnonzero(
                (visits.site == site) & (visits.plot == visits.plot[row]) & (census > origin)
            )
            areas, counts = np.tile(visits.area[row], (times, 1)), np.full(counted.shape, np.nan)
            counts[census[rows] - origin] = visits.counts[rows]
            seen = ~np.isnan(counts)
            areas[seen] = visits.area[rows][~np.isnan(visits.counts[rows])]
            predicted += self._run(row, areas) * seen[:, None]
            counted, area = counted + np.nan_to_num(counts), area + areas * seen
        steps = np.array([origin, *later]) - origin
        years = np.array([self._year(censuses[origin + step]) for step in steps])
        table = self._table(np.maximum(self._scaled(predicted, area[:, None]), 0)[steps], years, site)
        return table.assign(observed=self._with_groups(self._scaled(counted, area))[steps].ravel()).dropna()

    def hindcast(self) -> pd.DataFrame:
        checks = [self._check_from(site, step) for site in self.ensembles for step in self._censuses(site)]
        if not (tables := [table for table in checks if table is not None and len(table)]):
            raise InputError("A hindcast needs a plot with every stage counted, and a later visit to it.")
        table = pd.concat(tables, ignore_index=True)
        return table.assign(inside=table["observed"].between(table["q025"], table["q975"]))
