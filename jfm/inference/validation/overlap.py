"""Recognise the measurements that a model was fitted to, whatever their file and the plots' names."""

import hashlib

import numpy as np
import pandas as pd

from jfm.errors import warn
from jfm.forest.model import Model
from jfm.io.inventory.read import Inventory
from jfm.io.tables.table import listing

# Two plots with fewer trees may have the same diameters by chance.
_FEWEST_TREES = 3


def _fingerprints(inventory: Inventory, spans: pd.DataFrame) -> list[str]:
    """A short hash of the year and the live diameters at the end of each interval, or "" for a few trees."""
    live = inventory.trees[inventory.trees["status"] == "live"]
    rows, millimetres = (
        live.groupby(["plot", "year"]).indices,
        np.round(10 * live["dbh_cm"].to_numpy() + 0.01),
    )

    def hashed(plot: str, year: float) -> str:
        if len(own := rows.get((plot, year), ())) < _FEWEST_TREES:
            return ""
        values = np.append(year, np.sort(millimetres[own])).astype("<i8")
        return hashlib.blake2b(values.tobytes(), digest_size=6).hexdigest()

    return list(map(hashed, spans["plot"], spans["year_end"]))


def fitted_visits(inventory: Inventory, spans: pd.DataFrame, earlier: Model | None) -> str:
    """What a model records of the intervals that it and its prior were fitted to."""
    before = earlier.info.get("fitted_visits", "").split() if earlier else []
    return " ".join(sorted({*before, *_fingerprints(inventory, spans)} - {""}))


def warn_of_overlap(model: Model, inventory: Inventory, spans: pd.DataFrame) -> None:
    """Warn if the model was fitted to any of these intervals. An older model knows only its files."""
    advice = "so the scores flatter it. Validate on other plots, or on later visits."
    if "fitted_visits" in model.info:
        known = set(model.info["fitted_visits"].split())
        if len(own := spans["plot"][[x in known for x in _fingerprints(inventory, spans)]]):
            warn(
                f"The model was fitted to the same plots in {len(own):,} of the {len(spans):,} scored "
                f"intervals ({listing(own.unique())}), {advice}"
            )
        return
    hashes = set(model.info.get("sources", {}).values())
    if files := [x for x in inventory.origins["file"].unique() if inventory.sources.get(x) in hashes]:
        warn(f"The model was fitted to the same plots, those of {listing(files)}, {advice}")
