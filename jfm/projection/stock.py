"""Stand and stock tables, and tree lists, from each stand's mean table and its mix of species."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jfm.errors import InputError
from jfm.forest.carbon import woody_biomass
from jfm.forest.tables import GROUP_NAMES
from jfm.forest.timber.equations import shipped
from jfm.forest.timber.mix import Mix
from jfm.forest.timber.names import common_names
from jfm.io.systems import CLASS_WIDTHS, convert_table, diameter_class
from jfm.io.units import cross_section
from jfm.models.forest.timber import M3_PER_CORD
from jfm.models.forest.volume import MERCHANTABLE_CM
from jfm.projection.experiment import Experiment
from jfm.projection.settings import AXES

BY = ("plot", "group", "species", "quality", "size")
# A tree list has to name a species. These stand in for a guild that came to a stand after its inventory.
_STAND_INS = {"soft-maples": "316", "shade-conifers": "261", "pioneers": "931", "understorey": "701"}
# Rows with less than this of everything are left out.
_TRACE = 1e-4
_TALLIED = "tallied_"


def stock_of(experiment: Experiment, tables: np.ndarray, years: np.ndarray) -> xr.Dataset:
    """What `Forecast.stock` holds, in metric units, from `Ensemble.tables`."""
    spec, config = experiment.model.spec, experiment.config
    valuation, species, wood = experiment.valuation, experiment.species, experiment.stands.wood
    assert valuation is not None and species is not None and wood is not None
    crossed = [len(experiment.labels[axis]) for axis in AXES]
    trees, sized, priced, weighed = np.moveaxis(tables.reshape(*crossed, *tables.shape[1:]), 3, 0)
    cells = {"trees": trees * experiment.stands.measured[:, None]}
    if experiment.settings.economics.volume == "fitted":
        each = valuation.volumes[..., None] * wood.volume
        trend = (1 + float(config.market.price_trend)) ** years[:, None, None, None]
        cells |= {"volume": sized * each, "priced_volume": priced * each * trend}
    if config.carbon is not None:
        cells["biomass"] = weighed * woody_biomass(spec, valuation.biomass)[..., None] * wood.biomass / 1000
    if spec.grid.tracks and experiment.mix is not None:
        own, pools = valuation.wood(experiment.mix, species, 0, by_kind=True), spec.pools
        for name in cells.keys() - {"trees"}:
            # A guild's total is shared among its kinds by their own factors, as it is among their species.
            sized = cells[name] * (own.biomass if name == "biomass" else own.volume)
            cells[name] = sized * (pools @ cells[name]) / (pools @ sized + 1e-30)
    dims = (*AXES, "year", "row", "guild", "plot")
    listed = [_STAND_INS.get(*pair) for pair in zip(spec.guilds, spec.guild_species, strict=True)]
    variables: dict[str, Any] = {name: (dims, x.astype(np.float32)) for name, x in cells.items()} | {
        "board_feet": (("row", "guild"), config.products.board_feet),
        "pulpwood": (("row", "guild"), config.products.pulpwood),
        "group": ("guild", np.array(list(spec.groups), object)[spec.guild_groups]),
        "softwood": ("guild", 1 * (np.array(spec.guild_likes) == "GS")),
        "listed_as": ("guild", np.array(listed, object)),
        "prices": (("row", "kind"), species.prices),
        "biomass_by_size": (("row", "kind"), species.biomass_by_size),
        "volume_factor": ("entry", species.volume),
        "biomass_factor": ("entry", species.biomass),
        "area": ("plot", experiment.areas),
        "cost_per_m3": ((), float(config.market.cost_per_m3)),
    }
    if wood.board_feet is not None:
        made = {"board_feet": species.cut.board_feet[valuation.log_rule], "pulpwood": species.cut.pulpwood}
        variables |= {f"graded_{name}": (("row", "kind"), x) for name, x in made.items()}
    coords = {"year": years, "guild": list(spec.guilds), "plot": experiment.plots}
    return xr.Dataset(variables, experiment.labels | coords)


def with_tallied(stock: xr.Dataset, experiment: Experiment) -> xr.Dataset:
    """With what each of the inventory's own trees stands for, from which year 0 is tabled."""
    mix, valuation = experiment.mix, experiment.valuation
    if experiment.years[0] or mix is None or mix.trees is None or valuation is None:
        return stock
    found = {
        "trees_per_ha": mix.trees.weight,
        "basal_area_m2_ha": mix.trees.weight * cross_section(mix.trees.dbh),
    }
    found |= valuation.tallied(mix, float(stock["cost_per_m3"])) if "volume" in stock else {}
    return stock.assign({_TALLIED + name: ("tree", x.astype(np.float32)) for name, x in found.items()})


class _Year:
    """One year's tables, shared out among the entries of the mix."""

    def __init__(self, stock: xr.Dataset, mix: Mix, year: int) -> None:
        self.stock, self.mix = stock.sel(year=year), mix
        self.arrays = {str(name): x.to_numpy() for name, x in self.stock.items()}
        self.stems = mix.shares(year)
        if "volume" in stock:
            self.volume = mix.shares(year, self.arrays["volume_factor"])
        if "biomass" in stock:
            sizes = self.arrays["biomass_by_size"][:, mix.kinds[0]] * self.arrays["biomass_factor"]
            self.biomass = mix.shares(year, sizes)

    def _made(self, name: str) -> np.ndarray:
        graded = self.arrays.get(f"graded_{name}")
        return self.arrays[name][:, self.mix.guild] if graded is None else graded[:, self.mix.kinds[0]]

    def items(self, scenario: tuple[int, ...], class_cm: float) -> tuple[np.ndarray, np.ndarray, dict]:
        """The entry, diameter class and quantities of each cell or, in year 0, of each tallied tree."""
        mix, found = self.mix, self.quantities(scenario)
        row, entry = np.indices(self.stems.shape).reshape(2, -1)
        # The model's rows are 5 cm apart, which is 2 inches. The last goes with the one before it.
        size = np.floor(np.minimum(mix.dbh, mix.dbh[-2]) / 5 + 0.5).astype(int)[row]
        found = {name: x.ravel() for name, x in found.items()}
        if self.stock["year"] or _TALLIED + "trees_per_ha" not in self.arrays or (trees := mix.trees) is None:
            return entry, size, found
        own: dict[str, Any] = {name: self.arrays.get(_TALLIED + name) for name in found}
        small = row < mix.first[entry]
        if (biomass := found.get("biomass_t_ha")) is not None:
            # That of the measured rows is shared among their trees. Saplings that were estimated keep theirs.
            mass, count = trees.weight * trees.dbh**2.4, len(mix.stand)
            each = np.bincount(entry, biomass * ~small) / np.maximum(
                np.bincount(trees.entry, mass, count), 1e-30
            )
            own["biomass_t_ha"] = mass * each[trees.entry]
        sizes = diameter_class(trees.dbh, class_cm)
        joined = {
            name: np.append(x, found[name][small] * (name == "biomass_t_ha")) for name, x in own.items()
        }
        return np.append(trees.entry, entry[small]), np.append(sizes, size[small]), joined

    def quantities(self, scenario: tuple[int, ...]) -> dict[str, np.ndarray]:
        """By row and entry."""
        mix, arrays = self.mix, self.arrays

        def own(name: str) -> np.ndarray:
            return arrays[name][scenario][:, mix.guild, mix.stand]

        trees = own("trees") * self.stems
        found = {"trees_per_ha": trees, "basal_area_m2_ha": trees * cross_section(mix.dbh)[:, None]}
        if "volume" in arrays:
            volume, priced = own("volume") * self.volume, own("priced_volume") * self.volume
            found |= {
                "volume_m3_ha": volume,
                "board_feet_per_ha": volume * self._made("board_feet"),
                "pulpwood_cords_per_ha": volume * self._made("pulpwood") / M3_PER_CORD,
                "value_per_ha": priced * arrays["prices"][:, mix.kinds[0]] - volume * arrays["cost_per_m3"],
            }
        return found | ({"biomass_t_ha": own("biomass") * self.biomass} if "biomass" in arrays else {})


def _scenarios(stock: xr.Dataset, only: Mapping[str, str] | None) -> dict[tuple[int, ...], dict[str, str]]:
    labels = [stock[axis].to_numpy().tolist() for axis in AXES]
    every = {
        at: {axis: names[place] for axis, names, place in zip(AXES, labels, at, strict=True)}
        for at in itertools.product(*(range(len(names)) for names in labels))
    }
    if not (chosen := {at: x for at, x in every.items() if (only or {}).items() <= x.items()}):
        raise InputError(f"The forecast has no scenario {dict(only or {})}.")
    return chosen


def kept_year(stock: xr.Dataset, year: int, start_year: int) -> int:
    """A year from the start, or by the calendar, as the first."""
    kept = stock["year"].to_numpy().tolist()
    if (found := year if year in kept else year - start_year) not in kept:
        raise InputError(
            f"Stand tables are kept for the years {', '.join(map(str, kept))}. "
            f"For year {year}, project with --table-years {year} (table_years=[{year}])."
        )
    return found


def stock_table(
    stock: xr.Dataset,
    mix: Mix,
    years: Sequence[int],
    by: Sequence[str],
    scenario: Mapping[str, str] | None,
    units: str,
) -> pd.DataFrame:
    if unknown := [name for name in by if name not in BY]:
        raise InputError(f"by has {unknown[0]!r}. Choose from {', '.join(BY)}.")
    place, names, *_ = mix.kinds
    groups = np.array([GROUP_NAMES.get(name, name) for name in stock["group"].to_numpy()], object)
    labels = {
        "plot": stock["plot"].to_numpy().astype(object)[mix.stand],
        "group": groups[mix.guild],
        "species": np.array(common_names(names), object)[place],
        "quality": mix.quality,
    }
    keys = pd.DataFrame({name: x for name, x in labels.items() if name in by}, index=range(len(place)))
    entry = keys.groupby(list(keys)).ngroup().to_numpy() if len(keys.columns) else 0 * place
    rows = keys.iloc[np.unique(entry, return_index=True)[1]]
    weights = np.ones(len(entry)) if "plot" in by else stock["area"].to_numpy()[mix.stand]
    (column, width, class_cm), parts = CLASS_WIDTHS[units], []
    for year in years:
        tables = _Year(stock, mix, year)
        for at, named in _scenarios(stock, scenario).items():
            own, size, amounts = tables.items(at, class_cm)
            count = size.max(initial=0) + 1 if "size" in by else 1
            cell = entry[own] * count + size % count
            sums = {name: np.bincount(cell, x * weights[own]) for name, x in amounts.items()}
            shown = sums.keys() & {"trees_per_ha", "biomass_t_ha", "volume_m3_ha"}
            kept = np.flatnonzero(np.any([sums[name] > _TRACE for name in shown], 0))
            columns = named | {"year": year} | {name: x.to_numpy()[kept // count] for name, x in rows.items()}
            columns |= {"size": kept % count * width} if "size" in by else {}
            parts.append((at, pd.DataFrame(columns | {name: x[kept] for name, x in sums.items()})))
    table = pd.concat([part for _, part in sorted(parts, key=lambda each: each[0])], ignore_index=True)
    return convert_table(table, units).rename(columns={"size": column})


def tree_list(
    stock: xr.Dataset,
    mix: Mix,
    sites: pd.DataFrame,
    year: int,
    scenario: Mapping[str, str] | None,
) -> pd.DataFrame:
    """In metric units. With several scenarios, each plot's id ends in what sets its scenario apart."""
    tables, chosen, parts = _Year(stock, mix, year), _scenarios(stock, scenario), []
    varied = [axis for axis in AXES if len({each[axis] for each in chosen.values()}) > 1]
    stand_ins = dict(zip(stock["guild"].to_numpy(), stock["listed_as"].to_numpy(), strict=True))
    species = np.array([stand_ins.get(name, name) for name in mix.kinds[1]], object)[mix.kinds[0]]
    softwood = stock["softwood"].to_numpy()[mix.guild] > 0
    for at, named in chosen.items():
        trees = tables.quantities(at)["trees_per_ha"]
        entry, row = np.nonzero(trees.T > _TRACE)
        stand, dbh = mix.stand[entry], mix.dbh[row]
        height = shipped().usual_height(dbh, softwood[entry]) * np.exp(mix.height[entry])
        columns = {
            "plot": stock["plot"].to_numpy().astype(object)[stand] + "".join(f", {named[x]}" for x in varied),
            "species": species[entry],
            "dbh_cm": dbh,
            "trees_per_ha": trees[row, entry],
            "height_m": np.where(dbh >= MERCHANTABLE_CM, height, np.nan),
            "min_dbh_cm": mix.dbh[mix.first[entry]],
        }
        parts.append(pd.DataFrame(columns | {name: x.to_numpy()[stand] for name, x in sites.items()}))
    return pd.concat(parts, ignore_index=True)
