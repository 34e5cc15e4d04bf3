"""An account of every row of an inventory, and of the records that look wrong."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jfm.io.atomic import atomic_folder
from jfm.io.export import write_csv
from jfm.io.inventory.pairs import FATES, Links, intervals, linked_pairs, possible_growth
from jfm.io.inventory.read import InventoryLike, Tabular, read_inventory
from jfm.io.inventory.records import Inventory, basal_areas
from jfm.io.inventory.summary import mean_basal_area
from jfm.io.options import ReadOptions

ROLES = ("first_visit", *FATES, "unpaired", "not_live", "excluded")
FLAGS = ("duplicate_tag", "back_to_life", "changed_species", "impossible_growth", "vanished")


@dataclass(frozen=True, eq=False)
class Inspection:
    """What an inventory holds.

    Attributes:
        rows: how many rows played each role; they add up to `rows_read`. A row is a live tree at its plot's
            `first_visit`; the later record of a pair, by its fate; a live tree that is `unpaired` for
            want of a tag; `not_live` now or at the visit before; or `excluded`.
        fates: the pairs of `pair_visits` by fate. Unlike `rows`, "lost" includes trees with no later row.
        plots: for each plot its visits, fates, and trees and basal area (m²/ha) at the last visit.
        flags: file, row, plot, tree, year, flag and detail of each record that looks wrong. They are kept.
    """

    inventory: Inventory
    rows: dict[str, int]
    fates: dict[str, int]
    plots: pd.DataFrame
    flags: pd.DataFrame

    @property
    def excluded(self) -> pd.DataFrame:
        return self.inventory.excluded

    @property
    def rows_read(self) -> int:
        return int((~self.inventory.trees["rebuilt"]).sum()) + len(self.excluded)

    def summary(self) -> dict[str, Any]:
        """The counts, as `jfm inspect --json` prints them."""
        inventory, flagged = self.inventory, self.flags["flag"].value_counts()
        basal_area, weighted = mean_basal_area(inventory)
        years = inventory.visits["year"].dropna()
        return {
            "plots": len(inventory.plots),
            "visits": len(inventory.visits),
            "intervals": len(intervals(inventory)),
            "years": [float(years.min()), float(years.max())] if len(years) else None,
            "species": int(inventory.trees.loc[inventory.trees["status"] == "live", "species"].nunique()),
            "mean_basal_area": basal_area,
            "weighted_by_area": weighted,
            "survivors": self.fates["survivor"],
            "deaths": self.fates["death"],
            "recruits": self.fates["recruit"],
            "fates": self.fates,
            "rows_read": self.rows_read,
            "rows": self.rows,
            "rebuilt": int(inventory.trees["rebuilt"].sum()),
            "excluded": {reason: int(n) for reason, n in self.excluded["reason"].value_counts().items()},
            "flags": {flag: int(flagged.get(flag, 0)) for flag in FLAGS},
            "plots_without": {
                name: int(n) for name, n in inventory.plots.iloc[:, :6].isna().sum().items() if n
            },
            "estimated_climates": int(np.nansum(inventory.plots.get("climate_estimated", 0))),
            "statuses": dict(inventory.statuses),
            "columns": inventory.columns.to_dict("records"),
        }

    def save(self, folder: str | Path) -> None:
        """Write excluded.csv, flags.csv and plot_summary.csv."""
        with atomic_folder(folder) as scratch:
            write_csv(self.excluded, scratch / "excluded.csv")
            write_csv(self.flags, scratch / "flags.csv")
            write_csv(self.plots.reset_index(), scratch / "plot_summary.csv")

    def __repr__(self) -> str:
        return f"Inspection({self.summary()})"


def _flags(inventory: Inventory, links: Links) -> pd.DataFrame:
    trees = inventory.trees
    now, was = trees, trees.take(links.before).reset_index(drop=True)
    known, years = links.before >= 0, now["year"] - was["year"]
    named = (now["species"] != "") & (was["species"] != "")
    possible = possible_growth(was["dbh_cm"], now["dbh_cm"], years)
    cases = {
        "duplicate_tag": (links.duplicate, "another tree has this tag at this visit"),
        "back_to_life": (
            known & links.live & was["status"].isin(["dead", "cut"]),
            "{0.status} in {0.year:.0f}",
        ),
        "changed_species": (
            known & named & (now["species"] != was["species"]),
            "from {0.species} to {1.species}",
        ),
        "impossible_growth": (
            known & links.live & links.live[links.before] & ~possible,
            "from {0.dbh_cm:.1f} cm in {0.year:.0f} to {1.dbh_cm:.1f} cm",
        ),
        "vanished": (
            links.live & links.tagged & links.has_later & ~links.seen_next_time & ~links.doubtful,
            "no record at the next visit: counted as lost, not dead",
        ),
    }
    found = []
    for flag, (where, detail) in cases.items():
        details = map(detail.format, was[where].itertuples(), now[where].itertuples())
        found.append(
            inventory.origins[where]
            .join(now[["plot", "tree", "year"]])
            .assign(flag=flag, detail=list(details))
        )
    return pd.concat(found, ignore_index=True)


def inspect_inventory(
    source: InventoryLike | Sequence[InventoryLike],
    plots: Tabular | None = None,
    *,
    site_climate: Tabular | None = None,
    groups: Iterable[str] = (),
    options: ReadOptions | None = None,
) -> Inspection:
    """Read an inventory as `read_inventory` does, account for each row, and flag the doubtful ones."""
    inventory = read_inventory(source, plots, site_climate=site_climate, groups=groups, options=options)
    links = Links(inventory)
    pairs = linked_pairs(inventory, links)
    pairs = pairs[pairs["tree"] != ""]

    role = np.select([~links.live, links.has_earlier], ["not_live", "unpaired"], "first_visit").astype(object)
    ended = pairs[pairs["last"] >= 0]
    role[ended["last"]] = ended["fate"]
    roles = pd.Series(role[~inventory.trees["rebuilt"]]).value_counts()
    rows = {name: int(roles.get(name, 0)) for name in ROLES} | {"excluded": len(inventory.excluded)}

    fates = pairs.groupby(["plot", "fate"]).size().unstack(fill_value=0)
    fates = fates.reindex(index=inventory.plots.index, columns=FATES, fill_value=0).astype(int)
    by_plot = inventory.visits.groupby("plot")["year"].agg(visits="size", first_year="min", last_year="max")
    last = inventory.last_visit()
    stocking = last.assign(basal_area=basal_areas(last)).groupby("plot")[["trees_per_ha", "basal_area"]].sum()
    by_plot = by_plot.join(stocking.reindex(by_plot.index, fill_value=0.0)).join(fates)
    return Inspection(
        inventory, rows, {fate: int(fates[fate].sum()) for fate in FATES}, by_plot, _flags(inventory, links)
    )
