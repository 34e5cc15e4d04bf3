"""The real inventories that the default model is fitted on."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

import jfm
from jfm.forest.observations.plot_effects import departures_under
from jfm.forest.stands import site_values
from jfm.inference.data import gather

# Illinois, Indiana, Kentucky, Missouri, Ohio, Tennessee and West Virginia.
CENTRAL_HARDWOOD_STATES = (17, 18, 21, 29, 39, 47, 54)
# Some plots are in both `followed` and `understorey`, under one id.
_MARK = "understorey/"


class Plots(NamedTuple):
    """All five inventories as one, the plot ids of each, and the two tables of saplings."""

    inventory: jfm.Inventory
    ids: dict
    new_saplings: pd.DataFrame
    sapling_fates: pd.DataFrame

    def gathered(self, spec):
        return gather(self.inventory, spec, self.new_saplings, self.sapling_fates)[0]

    def folds(self, count, seed):
        """Each plot's fold. Plots with one id, or within about a kilometre, are taken to be the same plot."""
        plots = self.inventory.plots
        name = plots.index.str.removeprefix(_MARK).to_series(index=plots.index)
        spot = (plots[["latitude", "longitude"]] * 50).round().groupby(name).transform("first")
        key = (spot["latitude"].astype(str) + spot["longitude"].astype(str)).where(
            spot["latitude"].notna(), name
        )
        codes, known = pd.factorize(key, sort=True)
        return pd.Series(np.random.default_rng(seed).permutation(len(known))[codes] % count, plots.index)


def _followed(folder):
    """With each tree's growth since the earlier visit as its measured increment."""
    inventory = jfm.read_inventory(folder)
    earlier = pd.read_csv(folder / "earlier_visit_survivors_only.csv.gz", dtype={"plot": str, "tree": str})
    trees = inventory.trees
    before = trees[["plot", "tree"]].merge(earlier, "left")
    first = trees["year"] == trees.groupby("plot")["year"].transform("min")
    increment = (trees["dbh_cm"] - before["dbh_cm"]) / (trees["year"] - before["year"])
    return replace(inventory, trees=trees.assign(increment_cm=increment.where(first)))


def _marked(table):
    return table.assign(plot=_MARK + table["plot"])


def real_plots(data, every=1):
    """`every` thins the three large sets, for a quick run."""
    folder = data / "inventory"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jfm.JfmWarning)
        parts = {name: jfm.read_inventory(folder / name) for name in ("east", "minnesota", "understorey")}
        parts["followed"] = _followed(folder / "followed")
        parts["rhode island"] = jfm.read_inventory(data / "fia_ri", site_climate=data / "county_climate.csv")
    for name in ("minnesota", "understorey", "followed"):
        parts[name] = parts[name].select(parts[name].plots.index[::every])
    own = parts["understorey"]
    parts["understorey"] = replace(
        own, trees=_marked(own.trees), visits=_marked(own.visits), plots=own.plots.rename(lambda x: _MARK + x)
    )
    inventory = jfm.read_inventory(list(parts.values()))
    ids = {name: list(part.plots.index) for name, part in parts.items()}
    central = inventory.plots["state_fips"].isin(CENTRAL_HARDWOOD_STATES)
    ids["central hardwoods"] = [plot for plot in ids["east"] if central[plot]]
    tables = (
        _marked(pd.read_csv(folder / "understorey" / f"sapling_{name}.csv.gz", dtype={"plot": str}))
        for name in ("ingrowth", "fates")
    )
    return Plots(inventory, ids, *(table[table["plot"].isin(ids["understorey"])] for table in tables))


def long_record(data, name, treated=False):
    """A long record, without the plots that were logged or girdled; or those alone."""
    inventory = jfm.read_inventory(data / "records" / name)
    plots = pd.read_csv(data / "records" / name / "plots.csv", dtype={"plot": str})
    return inventory.select(plots.loc[plots["treatment"].str.contains("logged|girdled") == treated, "plot"])


def departures_of_records(data, spec, point, ranges):
    """How the tagged records depart from `point`. Only they have close neighbours and many decades."""
    tables = []
    for name in ("lyford", "hemlock", "umbs_ages"):
        inventory = long_record(data, name)
        record = gather(inventory, spec)[0]
        site = site_values(inventory.plots.loc[record.intervals["plot"]], ranges["mean"], (), None)
        spans = record.intervals.assign(plot=name + record.intervals["plot"])
        found = departures_under(point, replace(record, intervals=spans), site)
        tables.append({rate: x.assign(region=name, county=name, site=name) for rate, x in found.items()})
    return {rate: pd.concat([each[rate] for each in tables]) for rate in tables[0]}
