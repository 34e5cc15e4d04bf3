"""Which plot each row of a tree list is on, and what the plot table adds."""

from contextlib import suppress

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.io.inventory import columns, sites
from jfm.io.inventory.lists.cruises import by_stand
from jfm.io.inventory.lists.visits import calendar_years
from jfm.io.inventory.lists.weights import read_design
from jfm.io.tables.grid import Column
from jfm.io.tables.table import Table, listing

_LONE_PLOT = "1"


def _heads_rows(texts: np.ndarray) -> bool:
    """Whether a value stands once, above the empty cells of the rows that it also holds for."""
    filled = texts != ""
    return (
        0 < 2 * filled.sum() <= len(texts)
        and filled[0]
        and not (filled[1:] & (texts[1:] == texts[:-1])).any()
    )


def fill_down(table: Table) -> Table:
    """The table with the empty cells of a tally sheet filled from above.

    A tally sheet names a plot only in its first row, and there also its stand, date and design.
    """
    places = (*columns.PLOT, *columns.OTHER_PLOTS, *columns.SUBPLOT)
    texts: dict[str, tuple[np.ndarray, bool]] = {}
    for name in (*places, *columns.SITES, *columns.YEAR, *columns.CENSUS, *columns.DESIGN_NAMES):
        with suppress(InputError):  # it is asked with the other questions
            if (col := table.find(name)) and (texts or name in places):
                values = table.text(col, False)
                if _heads_rows(values) or (name not in places and values[0]):
                    texts[col] = values, name in places
    # A column that is also filled within a plot has gaps of another kind.
    starts = np.any([values != "" for values, place in texts.values() if place], axis=0)
    filled = {
        col: Column.of(pd.Series(values).mask(values == "").ffill().to_numpy())
        for col, (values, _) in texts.items()
        if not ((values != "") & ~starts).any()
    }
    if not filled:
        return table
    warn(f"{table.name}: empty cells of {listing(map(table.header, filled), 8)} take the value above them.")
    return table.with_columns(table.cells | filled)


def _recurs(plot: np.ndarray, within: np.ndarray) -> bool:
    pairs = pd.DataFrame({"plot": plot, "within": within})[(within != "") & (plot != "")]
    return bool(pairs.drop_duplicates()["plot"].duplicated().any())


def read_ids(trees: Table, plots: Table | None) -> tuple[np.ndarray, np.ndarray]:
    """The plot of each row of both tables. Numbers that recur in stands or sites get those in front."""
    listed = np.array([], dtype=object)
    col = trees.find(*columns.PLOT, *columns.OTHER_PLOTS)
    site = trees.find(*columns.SITES)
    if col is None and site and len(set(trees.text(site, False)) - {""}) > 1:
        col = site
    if plots is not None and (len(plots) > 1 or plots.find(*columns.PLOT)):
        own = plots.find(*columns.PLOT, *columns.OTHER_PLOTS, *(columns.SITES if col == site else ()))
        listed = plots.ids(plots.use(own or plots.require("plot"), "plot"))
    if len(set(listed)) <= 1 and col is None:
        return np.full(len(trees), listed[0] if len(listed) else _LONE_PLOT, dtype=object), listed
    ids = trees.ids(trees.use(col or trees.require("plot"), "plot"), False)
    # A stratum may be a layer of the canopy, unless it has an area.
    sized = any(table is not None and columns.SITE["stratum_area_ha"].find(table) for table in (trees, plots))
    strata = columns.LABELS["stratum"] if sized else ()
    for role, names in (("stand", columns.STAND), ("site", columns.SITES), ("stratum", strata)):
        if (outer := trees.find(*names)) is None or outer == col:
            continue
        within = trees.ids(trees.use(outer, role), False)
        if not _recurs(ids, within):
            continue
        ids = np.where((within == "") | (ids == ""), "", within + "-" + ids)
        if role == "site":
            warn(
                f"{trees.name}: plot numbers recur in {trees.header(outer)}, so plots are named like "
                f"{max(ids[:100])}. If they are the same plots, set the column aside with --ignore."
            )
        if plots is not None and len(listed):
            plots.require(*(name for name in (*columns.PLOT, *columns.OTHER_PLOTS) if name not in names))
            listed = plots.ids(plots.use(plots.require(*names), role)) + "-" + listed
    return ids, listed


def read_plots(
    table: Table, listed: np.ndarray, visits: pd.DataFrame, partial: bool
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Index, pd.DataFrame]:
    """The plot table's values by plot, the visits with those that it adds, its other plots, and attributes.

    If the tree list is only a `partial` one, the table adds no plots or visits, and has other plots.
    """
    own = pd.Index(visits["plot"].unique())
    site = pd.concat([sites.read_site(table), read_design(table)], axis=1)
    if not len(listed):
        if not len(table):
            raise InputError(f"{table.name} has a header and no rows. Export it again.")
        first, attributes = np.zeros(len(own), int), sites.read_attributes(table, table.rows)
        return site.iloc[first].set_index(own), visits, own[:0], attributes.iloc[first].set_index(own)
    col = table.take("year", *columns.YEAR)
    year = calendar_years(table, col) if col and any(table.text(col, False)) else None
    if by_stand(table) and year is None and (point := table.take("point", *columns.SUBPLOT)):
        # A row for each point, so also for those without trees.
        counts = pd.Series(table.ids(point)).groupby(listed).transform("nunique")
        plots = sites.by_rows(listed, site if "points" in site else site.assign(points=counts))
    else:
        plots = sites.by_plot(table, listed, site, year)
    attributes = sites.read_attributes(table, listed, year)
    bare = plots.index.difference(own)
    if len(unlisted := own.difference(plots.index)):
        problem = f"{table.name} lacks {len(unlisted):,} of the tree list's plots ({listing(unlisted, 3)})"
        if len(bare) and not partial:
            raise InputError(
                f"{problem}, and has others without trees ({listing(bare, 3)}). Make the ids agree."
            )
        warn(f"{problem}, so nothing is known of their sites.")
    if partial:
        return plots.drop(index=bare), visits, bare, attributes
    if col and year is not None and len(visits) and visits["year"].isna().all():
        warn(
            f"{table.name}: {table.header(col)} does not date the trees, since it may be that of their "
            "planting. If it is when they were measured, move it to the tree list or give --set year=YEAR."
        )
    if year is not None:
        dated = pd.DataFrame({"plot": listed, "year": year}).dropna()
        both = visits.merge(dated, on="plot", suffixes=("", "_listed"))
        both = both[(both["year"] - both["year_listed"]).abs() < 1]
        # A year that matches none of a plot's visits may be that of its planting, and is no visit.
        trusted = dated["plot"].isin(both["plot"]) | ~dated["plot"].isin(own)
        known = pd.MultiIndex.from_frame(dated).isin(pd.MultiIndex.from_frame(both[["plot", "year_listed"]]))
        visits = pd.concat([visits, dated[trusted & ~known]])
    return plots, visits, own[:0], attributes
