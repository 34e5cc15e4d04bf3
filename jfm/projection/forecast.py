"""The result of a projection, and its file."""

import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jfm.errors import InputError
from jfm.forest.points import WHOLE
from jfm.forest.timber.mix import Mix
from jfm.io import spill
from jfm.io.store import read_store, write_store
from jfm.io.systems import check_units, convert_table, from_metric, unit_in
from jfm.projection import cutting
from jfm.projection import stock as stocks
from jfm.projection.engine.ensemble import Ensemble
from jfm.projection.engine.statistics import STATISTICS
from jfm.projection.experiment import AXES, Experiment
from jfm.projection.metrics import describe

# Format 2 adds to the last state: guilds, young trees, places and what each plot's history said. It may be in
# US units, and have the parts `mix` and `stock`. Format 3 adds tracked species, and the states of a user's
# processes and harvests, the tallied trees and their grades in `mix` and `stock`, and the parts `cuts` and
# `map`.
FORMAT = 3
_PARTS = ("summary", "stands", "members", "state", "distribution", "sampling", "mix", "stock", "cuts", "map")
_US_PRODUCTIVITY = "site_productivity_ft3_per_acre"
_STATE_DIMS = {"trees": ("dbh_cm", "group"), "litter": ("litter_kind", "pool"), "young": ("stage", "group")}


def _unit(metric: str, info: Mapping[str, Any]) -> str:
    """A user's own metric has none, and so is never converted."""
    return "" if metric in info.get("own_metrics", ()) else describe(metric).unit


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """An ensemble, summarised. Each dataset has a variable for each metric; `year` counts from the start.

    summary: the area-weighted mean of the stands, by climate, fire, harvest, year and statistic (mean, sd,
        q05, q50 and q95 over members).
    stands: the same by plot, or None if it was not asked for.
    members: the area-weighted mean, member by member. A large run keeps every tenth year, and a very large
        one only its first members.
    distribution: mean trees/ha by group and diameter class, in the first and the last year.
    state: the last state of every member, or None if it was too large to keep. With it, the forecast can
        start another run.
    info: the settings, the seed, the inputs' hashes and any warnings.
    sampling: if the plots are a sample of a forest, the standard error of their mean that comes of it, by
        scenario and year. It is part of `summary` only where `info["sampled"]` says so.
    mix, stock: each stand's species and mean tables, from which `stock_table` and `tree_list` are made.
    cuts: the rows of `cut_table`, or None if they were not kept. map: the stands' polygons, or None.

    These last three and `state` are always metric. Each other variable has its unit in `attrs["units"]`.
    """

    summary: xr.Dataset
    stands: xr.Dataset | None
    members: xr.Dataset
    distribution: xr.DataArray
    state: xr.Dataset | None
    info: dict[str, Any]
    sampling: xr.Dataset | None = None
    mix: xr.Dataset | None = None
    stock: xr.Dataset | None = None
    cuts: xr.Dataset | None = None
    map: xr.Dataset | None = None

    def __repr__(self) -> str:
        sizes = " × ".join(f"{self.summary.sizes[axis]} {axis}" for axis in AXES)
        return f"<jfm.Forecast: {sizes}, {self.info['plots']} stands, {self.info['members']} members>"

    def _repr_html_(self) -> str:
        years = self.summary["year"].to_numpy()
        ends = long_table(self.summary.sel(year=years[[0, -1]]))
        varied = [axis for axis in AXES if self.summary.sizes[axis] > 1]
        start, end = (ends[ends["year"] == year].reset_index(drop=True) for year in years[[0, -1]])
        table = end[[*varied, "metric"]].assign(
            unit=end["metric"].map(self.unit),
            **{f"year {years[0]}": start["mean"], f"year {years[-1]}": end["mean"]},
            **{"5%": end["q05"], "95%": end["q95"]},
        )
        order = np.argsort(pd.factorize(table["metric"])[0], kind="stable")
        shown = table.iloc[order].to_html(index=False, float_format="{:,.2f}".format, max_rows=60, border=0)
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{shown}"

    @property
    def units(self) -> str:
        """The system that the results are in: "metric" or "us"."""
        return self.info.get("units", "metric")

    def unit(self, metric: str) -> str:
        return unit_in(_unit(metric, self.info), self.units)

    def in_units(self, units: str) -> "Forecast":
        """The same forecast in "metric" or "us" units."""
        if (units := check_units(units)) == self.units:
            return self

        def converted(values: xr.DataArray, unit: str, into: np.ndarray | None = None) -> xr.DataArray:
            factor = from_metric(1.0, unit, units) / from_metric(1.0, unit, self.units)
            data = np.multiply(values.data, factor, out=into)
            spill.release()
            return values.copy(deep=False, data=data).assign_attrs(units=unit_in(unit, units))

        def each_metric(part: xr.Dataset) -> xr.Dataset:
            room = (spill.by_stand if "plot" in part.dims else spill.zeros)(
                (len(part), *next(iter(part.values())).shape)
            )
            pairs = zip(part, room, strict=True)
            return part.assign({x: converted(part[x], _unit(str(x), self.info), into) for x, into in pairs})

        parts: dict[str, Any] = {
            name: each_metric(part)
            for name in ("summary", "stands", "members", "sampling")
            if (part := getattr(self, name)) is not None
        }
        distribution = converted(self.distribution, "trees/ha")
        return replace(self, **parts, distribution=distribution, info=self.info | {"units": units})

    def _stock(self) -> tuple[xr.Dataset, Mix]:
        if self.stock is None or self.mix is None:
            raise InputError(
                "This forecast has no stand tables. Project it with the metric volume, or with --table-years."
            )
        return self.stock, Mix.from_dataset(self.mix)

    def stock_table(
        self,
        year: int | None = None,
        by: str | Sequence[str] = ("species", "size"),
        scenario: Mapping[str, str] | None = None,
    ) -> pd.DataFrame:
        """Mean trees, basal area, volume, products, value and biomass, in the forecast's units.

        Args:
            year: from the start or by the calendar. By default the first, the last and `table_years`.
            by: any of plot, group, species, quality and size. Without plot, stands are averaged by area.
            scenario: such as {"harvest": "none"}. By default, all.
        """
        stock, mix = self._stock()
        years = stock["year"].to_numpy().tolist()
        years = years if year is None else [stocks.kept_year(stock, year, self.info["start_year"])]
        return stocks.stock_table(
            stock, mix, years, [by] if isinstance(by, str) else by, scenario, self.units
        )

    def tree_list(self, year: int | None = None, scenario: Mapping[str, str] | None = None) -> pd.DataFrame:
        """Each stand's mean trees in a year, the last by default, as a table that `read_inventory` takes."""
        (stock, mix), start = self._stock(), self.info["start_year"]
        year = int(stock["year"][-1]) if year is None else stocks.kept_year(stock, year, start)
        assert self.mix is not None
        sites = pd.DataFrame({str(x)[5:]: self.mix[x].to_numpy() for x in self.mix if str(x)[:5] == "site_"})
        trees = stocks.tree_list(
            stock, mix, sites.drop(columns="climate_estimated", errors="ignore"), year, scenario
        )
        if self.info.get("dated"):
            trees.insert(1, "year", start + year)
        if self.units == "us":
            trees = trees.rename(columns={"site_productivity": _US_PRODUCTIVITY})
        return convert_table(trees, self.units, {_US_PRODUCTIVITY: "m³/ha"})

    def _cuts(self) -> pd.DataFrame:
        if self.cuts is None:
            raise InputError(
                "This forecast kept no cuts. Project a harvest with --cut-tables (cut_tables=True)."
            )
        return self.cuts.to_dataframe().reset_index(drop=True)

    def cut_table(self) -> pd.DataFrame:
        """The trees to cut and to leave, by stand, year, species and size, with the chance of that cut."""
        return cutting.shown(self._cuts(), self.info, self.units)

    def sales(self) -> pd.DataFrame:
        """What each stand's cut yields, and with the plot "all" the whole of each year's sale."""
        return cutting.sales(self._cuts(), self.info, self.units)

    def burn_chance(self) -> pd.DataFrame:
        """Under fires that spread, each stand's chance of burning in a year, and at least once in the run."""
        if self.map is None or "yearly" not in self.map:
            raise InputError("This forecast has no fire that spreads. Give --map and --fire spread:900.")
        return self.map[["yearly", "at_least_once"]].to_dataframe([*AXES, "plot"]).dropna().reset_index()

    def totals(self, by_stand: bool = False) -> pd.DataFrame:
        """As `table`, for the whole area in place of a hectare or an acre. It needs the plots' areas."""
        if not (area := self.info.get("area_ha")) or (by_stand and (self.stands is None or self.mix is None)):
            raise InputError("Totals need a column area_ha or area_acres, and by stand the stock tables too.")
        per, table = f"/{unit_in('ha', self.units)}", self.table().assign(plot=WHOLE, area=area)
        if by_stand and self.stands is not None and self.mix is not None:
            areas = pd.Series(self.mix["site_area_ha"].to_numpy(), self.stands["plot"].to_numpy())
            table = pd.concat([long_table(self.stands).assign(area=lambda x: x["plot"].map(areas)), table])
        table = table.assign(unit=table["metric"].map(self.unit))
        table = table[table["unit"].str.contains(per) & (table["metric"] != "stand_density_index")]
        table[list(STATISTICS)] = table[list(STATISTICS)].mul(
            from_metric(table.pop("area"), "ha", self.units), axis=0
        )
        table = table.assign(unit=table["unit"].str.replace(per, ""))
        return table[["plot", *AXES, "year", "metric", *STATISTICS, "unit"]].reset_index(drop=True)

    def table(self) -> pd.DataFrame:
        """`summary` with a row for each scenario, year and metric, and a column for each statistic."""
        return long_table(self.summary)

    def save(self, path: str | Path) -> None:
        parts = {name: getattr(self, name) for name in _PARTS if getattr(self, name) is not None}
        parts["distribution"] = self.distribution.to_dataset(name="trees")
        write_store(parts, path, kind="ensemble", version=FORMAT, meta=self.info)

    def at(self, metric: str, year: int | None) -> xr.DataArray:
        """One metric for every kept member, in one year: the last by default."""
        years = self.members["year"].to_numpy()
        if metric not in self.members:
            raise InputError(
                f"The forecast has no metric {metric!r}. It has {', '.join(map(str, self.members))}."
            )
        if year is not None and year not in years:
            raise InputError(
                f"Members are not kept for year {year}. Choose from {years[0]}, {years[1]} to {years[-1]}."
            )
        return self.members[metric].sel(year=years[-1] if year is None else year)


def load_forecast(path: str | Path) -> Forecast:
    """Open a forecast that `Forecast.save` or `jfm project` wrote."""
    stored = read_store(path, kind="ensemble", version=FORMAT)
    parts: dict[str, Any] = {name: stored.groups.get(name) for name in _PARTS}
    return Forecast(**parts | {"distribution": parts["distribution"]["trees"]}, info=stored.meta)


def long_table(summaries: xr.Dataset, coded: bool = False) -> pd.DataFrame:
    """With `coded`, labels are categorical, which spares a long table millions of strings."""
    values = summaries.to_dataarray("metric")
    order = [name for name in ("plot", *AXES, "year", "metric") if name in values.dims]
    levels = [values[name].to_numpy() for name in order]
    levels = [pd.Categorical(x, x) if coded and x.dtype.kind in "OUT" else x for x in levels]
    index = pd.MultiIndex.from_product(levels, names=order)
    flat = values.transpose(*order, "statistic").to_numpy().reshape(-1, len(STATISTICS))
    return pd.DataFrame(flat, index, list(STATISTICS)).reset_index()


def sampling_table(sampling: xr.Dataset) -> pd.DataFrame:
    values = sampling.drop_vars("calendar_year").to_dataarray("metric").transpose(*AXES, "year", "metric")
    return values.to_dataframe("se").reset_index()


def stand_tables(stands: xr.Dataset, rows: int = 500_000) -> Iterator[pd.DataFrame]:
    """The long table of `Forecast.stands`, a few plots at a time."""
    step = max(rows * stands.sizes["plot"] * len(STATISTICS) // sum(each.size for each in stands.values()), 1)
    for first in range(0, stands.sizes["plot"], step):
        yield long_table(stands.isel(plot=slice(first, first + step)), coded=True)
        spill.release()


def forecast_of(
    experiment: Experiment, ensemble: Ensemble, info: dict[str, Any], error: np.ndarray | None = None
) -> Forecast:
    spec, crossed = experiment.model.spec, [len(experiment.labels[axis]) for axis in AXES]
    years, start = experiment.years[experiment.reported], experiment.settings.start_year or 0

    def dataset(values: np.ndarray, **coords: Any) -> xr.Dataset:
        variables = {}
        for metric, array in zip(experiment.metrics, values, strict=True):
            names = {"long_name": describe(metric).label, "units": _unit(metric, info)}
            variables[metric] = ((*AXES, *coords), array.reshape(*crossed, *array.shape[1:]), names)
        calendar = {"calendar_year": ("year", start + coords["year"])}
        return xr.Dataset(variables, experiment.labels | coords | calendar)

    statistic = list(STATISTICS)
    stands = None
    if ensemble.stands is not None:
        stands = dataset(ensemble.stands, year=years, plot=experiment.plots, statistic=statistic)
    members = dataset(
        ensemble.members, year=years[ensemble.kept_years], member=np.arange(ensemble.members.shape[-1])
    )
    by_class = np.eye(len(spec.class_edges))[list(spec.grid.classes)]
    by_group = np.eye(len(spec.groups))[spec.guild_groups]
    distribution = xr.DataArray(
        np.einsum("strk,rc,kg->stgc", ensemble.distribution, by_class, by_group).reshape(
            *crossed, 2, len(spec.groups), -1
        ),
        experiment.labels
        | {"year": years[[0, -1]], "group": list(spec.groups), "class_from_cm": list(spec.class_edges)},
        attrs={"units": "trees/ha"},
    )
    state = None
    if ensemble.state:
        arrays = {
            name: (
                (
                    *_STATE_DIMS.get(name, (f"{name} {axis}" for axis in range(x.ndim - 3))),
                    *AXES,
                    "plot",
                    "member",
                ),
                x.reshape(*x.shape[:-3], *crossed, *x.shape[-2:]),
            )
            for name, x in ensemble.state.items()
        }
        site = {
            f"site_{name}": (("group", "plot")[-x.ndim :], x) for name, x in experiment.stands.site.items()
        }
        fixed = {
            "measured": (("dbh_cm", "plot"), experiment.stands.measured),
            "area": ("plot", experiment.areas),
        }
        fixed |= {
            f"column_{name}": ("plot", x)
            for name, x in (experiment.stands.columns or {}).items()
            if "/" not in name
        }
        if experiment.places is not None:
            fixed |= {f"place_{name}": ("plot", x.to_numpy(object)) for name, x in experiment.places.items()}
        if (past := experiment.stands.past) is not None:
            fixed |= {f"past_{name}": (("rate", "plot"), x) for name, x in past._asdict().items()}
        coords = {"dbh_cm": list(spec.grid.diameters), "group": list(spec.guilds), "plot": experiment.plots}
        state = xr.Dataset(arrays | site | fixed, experiment.labels | coords)
    summary = dataset(ensemble.summary.astype(np.float32), year=years, statistic=statistic)
    sampling = None if error is None else dataset(error.astype(np.float32), year=years)
    stock = None
    if ensemble.tables is not None:
        tables = ensemble.tables
        if experiment.config.cut_years is not None:
            tables = tables[:, :, [*range(len(experiment.tabled) - 1), -1]]
        stock = stocks.stock_of(experiment, tables, experiment.years[experiment.tabled])
        stock = stocks.with_tallied(stock, experiment)
    mix = None
    if experiment.mix is not None and (state is not None or stock is not None):
        sites = {} if experiment.sites is None else experiment.sites
        mix = experiment.mix.as_dataset().assign({f"site_{x}": ("plot", np.asarray(sites[x])) for x in sites})
    return Forecast(
        summary, stands, members, distribution, state, info, sampling, mix, stock, map=map_of(experiment)
    )


def map_of(experiment: Experiment) -> xr.Dataset | None:
    """What a result stores of its map."""
    if experiment.map is None:
        return None
    stored = experiment.map.as_dataset(experiment.plots, experiment.areas)
    if experiment.footprints is None:
        return stored
    chances = experiment.footprints.chances(experiment.settings.members, int(experiment.years[0]))
    chances = chances.reshape(2, *(len(experiment.labels[axis]) for axis in AXES), -1)
    named = {x: ((*AXES, "plot"), y) for x, y in zip(("yearly", "at_least_once"), chances, strict=True)}
    return stored.assign(named).assign_coords(experiment.labels)
