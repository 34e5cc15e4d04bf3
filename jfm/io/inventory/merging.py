"""Several inventories as one: other plots, or other censuses of the same plots."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from jfm.errors import InputError, warn
from jfm.io.inventory.lists.visits import given_years, year_in
from jfm.io.inventory.questions import Answer, ask
from jfm.io.inventory.records import SAME_SPECIES, VISIT_YEARS, Inventory, by_name, complete_plots, in_order
from jfm.io.tables.sources import Source
from jfm.io.tables.table import listing


def _name(part: Inventory) -> str:
    return next(iter(part.sources), "an inventory")


def _short_name(part: Inventory) -> str:
    label, _, sheet = _name(part).removesuffix("]").partition(" [")
    return Source(Path(label), label, part=sheet or None).stem


def _dated(parts: list[Inventory], shared: pd.Index, visits: Mapping[str, float | str]) -> list[Inventory]:
    """The inventories, with a year for each undated census.

    A census without dates takes the year that the user gives its file, or the one in its name.
    """
    given, found, undated = given_years(visits), [], []
    for part in parts:
        if part.visits["year"].isna().all() and part.plots.index.isin(shared).any():
            if year := given.get(_short_name(part)) or year_in(_short_name(part)):
                part = replace(part, trees=part.trees.assign(year=year), visits=part.visits.assign(year=year))
            else:
                undated.append(_short_name(part))
        found.append(part)
    if undated:
        raise ask(
            f"{' and '.join(_name(part) for part in parts if shared[0] in part.plots.index)} share plot ids: "
            f"{listing(shared)}. If they are censuses of the same plots, date each, like --visit "
            f"'{undated[0]}=YEAR'. If they are other plots, give each an id of its own in a column plot.",
            *(Answer("visits", name, note="the year of this file's census") for name in undated),
        )
    return found


def _check_censuses(parts: list[Inventory], shared: pd.Index) -> None:
    def stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
        rows = pd.concat([frame.assign(part=place) for place, frame in enumerate(frames)], ignore_index=True)
        return rows[rows["plot"].isin(shared)]

    def refuse(plots: pd.Series, why: str) -> None:
        if len(plots):
            files = " and ".join(_name(part) for part in parts if plots.iloc[0] in part.plots.index)
            raise InputError(
                f"{files} share plot ids: {listing(plots.unique())}, {why}. Give other plots ids of their "
                "own in a column plot, and keep one census of a plot in one file. --sheet reads one sheet."
            )

    visits = stacked([part.visits for part in parts]).sort_values(["plot", "year"])
    steps = visits.groupby("plot")[["year", "part"]].diff()
    refuse(visits["plot"][(steps["part"].abs() > 0) & ~(steps["year"] >= VISIT_YEARS)], "at the same time")
    sites = stacked([part.plots[["site"]].reset_index() for part in parts]).query("site != ''")
    sites = sites.drop_duplicates(["plot", "site"])
    refuse(sites["plot"][sites["plot"].duplicated()], "at different sites")
    trees = stacked([part.trees for part in parts]).query("tree != '' and species != ''")
    tags = trees.groupby(["plot", "tree"])[["part", "species"]].nunique().query("part > 1").reset_index()
    if (tags["species"] == 1).mean() < SAME_SPECIES:
        refuse(tags["plot"], "but the same tags are of other species")
    if tags.empty:
        warn(
            f"{listing(map(_name, parts), 3)} share plot ids ({listing(shared, 3)}) and no tags. They are "
            "read as visits of the same plots. If they are other plots, give each an id of its own."
        )


def merge(parts: list[Inventory], visits: Mapping[str, float | str]) -> Inventory:
    plots = pd.concat([complete_plots(part.plots) for part in parts])
    if len(shared := plots.index[plots.index.duplicated()].unique()):
        parts = _dated(parts, shared, visits)
        _check_censuses(parts, shared)
        # The latest census that gives a value has the last word.
        parts = sorted(parts, key=lambda part: part.visits["year"].max())
        plots = pd.concat([part.plots for part in parts])
        plots = plots.mask(plots.eq("")).groupby(level=0).last()
    return in_order(
        pd.concat([part.trees.join(part.origins) for part in parts], ignore_index=True),
        plots,
        pd.concat([part.visits for part in parts]),
        pd.concat([part.attributes for part in parts]).groupby(level=0).last(),
        excluded=pd.concat([part.excluded for part in parts], ignore_index=True),
        sources=by_name(item for part in parts for item in part.sources.items()),
        statuses=tuple(sorted({each for part in parts for each in part.statuses})),
        columns=pd.concat([part.columns for part in parts], ignore_index=True).drop_duplicates(),
    )
