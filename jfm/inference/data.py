"""Gather all that a fit can learn from: the inventory's intervals, and tables of saplings beside it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.forest.observations.intervals import Remeasurements
from jfm.forest.places import places_of
from jfm.forest.smallest import measured_from
from jfm.forest.spec import Spec
from jfm.io.inventory.read import Inventory
from jfm.io.inventory.species import lookup
from jfm.io.kinds import Tabular
from jfm.io.options import ReadOptions
from jfm.io.tables.table import Table, read_table

# Among this many trees followed for five years, some always die and some always grow in.
_TELLING_TREE_YEARS = 10_000


def _as_recorded(data: Remeasurements) -> Remeasurements:
    """A list with no dead or no new tree at all did not record them, even if its plots do not say so."""
    spans = data.intervals.copy()
    followed = np.bincount(data.tally.stand, minlength=len(spans)) * spans["years"].fillna(0)
    for column, fates, flag in (
        ("deaths", ("death",), "deaths_listed"),
        ("arrivals", ("recruit", "ingrowth"), "new_trees_listed"),
    ):
        seen = np.bincount(data.with_fate(*fates)["interval"], minlength=len(spans))
        if followed[spans[column]].sum() > _TELLING_TREE_YEARS and not seen[spans[column]].any():
            warn(
                f"The inventory has no {'dead' if column == 'deaths' else 'new'} tree at all, so it is taken "
                f"not to list them. To say so, give the plots a column {flag} of 0."
            )
            spans[column] = False
    return replace(data, intervals=spans)


def _beside(table: Table, data: Remeasurements) -> pd.DataFrame:
    """The columns that both tables of saplings have. Each row follows on from its plot's only visit."""
    lone = data.intervals[data.intervals["kind"] == "lone"]
    at = pd.Index(lone["plot"]).get_indexer(table.ids(table.require("plot")))
    table.refuse(at < 0, "plot", "{} is no plot of the inventory that was visited just once")
    species = lookup(table.text(table.require("species")))
    years = table.numbers(table.require("interval_years"), minimum=0.5, maximum=50)
    columns = {"interval": lone.index[at], "species": species, "group": data.spec.guild_of(species)}
    return pd.DataFrame(columns | {"years": years})


def _with_years(data: Remeasurements, rows: pd.DataFrame, **flags: bool) -> Remeasurements:
    spans = data.intervals.copy()
    spans.loc[rows["interval"], "years"] = rows["years"].to_numpy()
    for name, value in flags.items():
        spans.loc[rows["interval"], name] = value
    return replace(data, intervals=spans)


def _with_new_saplings(data: Remeasurements, table: Table) -> Remeasurements:
    rows = _beside(table, data).assign(
        new_saplings=table.numbers(table.require("new_saplings"), minimum=0),
        trees_per_ha=table.numbers(table.require("trees_per_ha"), minimum=1e-3),
    )
    return replace(_with_years(data, rows), new_saplings=rows)


def _with_fates(data: Remeasurements, table: Table) -> Remeasurements:
    status = table.parse(table.require("status"), str.lower)
    table.refuse(~np.isin(status, ("live", "dead")), "status", "{} is neither live nor dead")
    # These saplings are in the tree list already, so they add nothing to the stand.
    rows = _beside(table, data).assign(
        dbh_start=table.numbers(table.require("dbh_cm"), minimum=data.spec.class_edges[0] - 1e-6),
        trees_per_ha=0.0,
        fate=pd.Categorical(np.where(status == "dead", "death", "survivor"), dtype=data.trees["fate"].dtype),
        growth_ok=False,
    )
    return _with_years(data, rows, deaths=True).with_trees(
        pd.concat([data.trees, rows.drop(columns="years")])
    )


def gather(
    inventory: Inventory,
    spec: Spec,
    new_saplings: Tabular | None = None,
    sapling_fates: Tabular | None = None,
    options: ReadOptions | None = None,
) -> tuple[Remeasurements, dict[str, str]]:
    """The intervals, each with its place, and the hashes of the tables of saplings."""
    data = Remeasurements.of(inventory, spec, measured_from(inventory, spec), lone=True)
    data.screening.report()
    spans = data.intervals.join(places_of(inventory.plots), on="plot")
    worst = spans.loc[spans["limit"].idxmax()]
    if worst["limit"] > spec.overstorey_cm + 0.5:
        raise InputError(
            f"Plot {worst['plot']} is measured from {worst['limit']:g} cm, but stand predictors count trees "
            f"from {spec.overstorey_cm:g} cm. Set overstorey_cm = {worst['limit']:g} in a --spec file."
        )
    data, sources = _as_recorded(replace(data, intervals=spans)), {}
    for source, add in ((new_saplings, _with_new_saplings), (sapling_fates, _with_fates)):
        if source is not None:
            table = read_table(source, expect=("plot", "species", "interval_years"), options=options)
            data, sources[table.name] = add(data, table), table.hash
    return data, sources
