"""How an inventory was read, in a line or two."""

import numpy as np
import pandas as pd

from jfm.io import units
from jfm.io.inventory import columns
from jfm.io.inventory.records import Inventory, basal_areas
from jfm.io.tables.table import listing


def mean_basal_area(inventory: Inventory) -> tuple[float, bool]:
    """The live basal area at the plots' last visits, in m²/ha, and whether area_ha weights the mean."""
    last, area = inventory.last_visit(), inventory.plots["area_ha"]
    by_plot: pd.Series = basal_areas(last).groupby(last["plot"]).sum().reindex(area.index, fill_value=0.0)
    weighted = bool(area.notna().all() and area.sum() > 0)
    return float(np.average(by_plot, weights=area if weighted else None)), weighted


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def statuses(inventory: Inventory) -> str:
    """How many records have each status, and the codes that were read as it."""
    counts, parts = inventory.trees["status"].value_counts(), []
    for status in ("live", "dead", "cut", "lost", "skip"):
        codes = [code or "blank" for code, each in inventory.statuses if each == status]
        named = f" ({listing(codes, 8)})" if set(map(str.lower, codes)) - {status} else ""
        if codes or status in counts:
            parts.append(("skipped" if status == "skip" else f"{counts.get(status, 0):,} {status}") + named)
    left_out = f" {_counted(len(inventory.excluded), 'row')} left out." * bool(len(inventory.excluded))
    return f"Records by status: {', '.join(parts) or 'none'}.{left_out}"


def describe(inventory: Inventory) -> str:
    """Plots, visits, live trees, basal area and statuses, and the columns that no forecast uses."""
    area, _ = mean_basal_area(inventory)
    roles = inventory.columns
    unused = roles.loc[roles["read_as"].isin(columns.FIT_ONLY), "column"].unique()
    return (
        f"Read {_counted(len(inventory.plots), 'plot')} and {_counted(len(inventory.visits), 'visit')}. "
        f"At the last visit: {_counted(len(inventory.last_visit()), 'live tree')}, mean basal area "
        f"{area:.1f} m²/ha ({area / units.M2_HA_PER_FT2_ACRE:.0f} ft²/acre).\n{statuses(inventory)}"
        + f" Only a fit uses {listing(unused)}."
        * bool(len(unused))
    )
