"""Warnings about an inventory that was read, and does not look like a forest that jfm knows."""

import pandas as pd

from jfm.errors import warn
from jfm.io.inventory.records import Inventory, basal_areas
from jfm.io.inventory.species import species_table
from jfm.io.inventory.tags import tag_holders
from jfm.io.tables.table import listing

_DENSEST = 150  # m²/ha: few forests but redwoods reach it
_PARTIAL, _PARTIAL_YEARS = 0.25, 3.0


def _warn_of_partial_visits(inventory: Inventory, live: pd.Series, name: str) -> None:
    """Warn of a last visit that soon follows another and has few rows: it may cover part of a plot."""
    visits = inventory.visits
    last = ~visits["plot"].duplicated(keep="last") & (visits.groupby("plot")["year"].diff() < _PARTIAL_YEARS)
    if not last.any():
        return
    trees = inventory.trees[inventory.trees["plot"].isin(set(visits["plot"][last]))]
    rows = trees.groupby(["plot", "year"]).size().reindex(pd.MultiIndex.from_frame(visits[last])).to_numpy()
    before = live.reindex(pd.MultiIndex.from_frame(visits.shift()[last])).to_numpy()
    if len(plots := visits["plot"][last][(before >= 8) & (rows < _PARTIAL * before)]):
        warn(
            f"{name}: the last visit of plot {listing(plots, 3)} has under a quarter of the trees of the "
            "visit just before it, and a forecast starts from it alone. If both are one census, give a "
            "column census."
        )


def warn_if_implausible(inventory: Inventory, name: str) -> None:
    trees = inventory.trees
    known = species_table().index
    if unknown := sorted(
        int(code) for code in trees["species"].unique() if code.isdigit() and code not in known
    ):
        warn(
            f"{name}: the species table lacks the FIA codes {listing(unknown, 10)}. "
            "Codes under 300 count as conifers, and the rest as other hardwoods."
        )
    repeated = (trees["tree"] != "") & trees.duplicated(["plot", "year", "tree"])
    if repeated.any():
        repeated &= trees.assign(holder=tag_holders(inventory)).duplicated(["plot", "year", "tree", "holder"])
    if repeated.any():
        warn(
            f"{inventory.place(int(repeated.argmax()))}: the tag {trees['tree'][repeated.idxmax()]} is "
            f"used twice in one visit ({repeated.sum():,} rows are like this). "
            "Such trees count in the stand, but are not followed over time."
        )
    live = trees.loc[trees["status"] == "live", ["plot", "year", "dbh_cm", "trees_per_ha"]]
    if live.empty:
        return
    areas = basal_areas(live)
    visits = areas.groupby([live["plot"], live["year"]], dropna=False).agg(["sum", "size"])
    _warn_of_partial_visits(inventory, visits["size"], name)
    if (typical := visits["sum"].median()) > _DENSEST:
        warn(
            f"{name}: the typical plot has {typical:,.0f} m²/ha of basal area; forests have 10 to 60. "
            "Check the units of the diameters and weights, and that plots and years are told apart."
        )
    small = live["dbh_cm"] < 0.9 * inventory.plots["min_dbh_cm"].reindex(live["plot"]).to_numpy()
    if small.mean() > 0.1:
        warn(
            f"{name}: {small.mean():.0%} of the trees are under min_dbh_cm. "
            "If the diameters are in inches, name their column dbh_in."
        )
    elif live["dbh_cm"].max() < 2:
        warn(f"{name}: no tree is thicker than 2 cm. Check the unit of the diameters.")
