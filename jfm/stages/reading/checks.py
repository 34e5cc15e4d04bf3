"""Checks of a census that could be read: stages that nobody leaves, stray recruits and missing fates."""

import numpy as np

from jfm.errors import InputError, warn
from jfm.io.tables.table import listing
from jfm.stages.census.tagged import Census


def ends_of(census: Census) -> list[str]:
    """The stages that are entered, and in which all who were followed stayed."""
    rows = census.transitions.query("fate != '' and count > 0")
    moved = rows[rows["stage"] != rows["fate"]]
    ends = set(rows["stage"]) & set(moved["fate"]) - set(moved["stage"])
    return [stage for stage in census.stages if stage in ends]


def warn_of_recruits(census: Census, name: str) -> None:
    """New tags that no birth rate accounts for."""
    if not census.parentage.any():
        return
    recruits, rows = census.recruits, census.transitions
    stages = np.array(census.stages)
    orphans = recruits["stage"][~recruits["stage"].isin(stages[census.parentage.any(1) | census.counted])]
    if len(orphans):
        where = listing(sorted(set(orphans)))
        warn(
            f"{name}: {len(orphans)} new tags in stage {where} count as nobody's births. Add them to births."
        )
    for child in np.flatnonzero(census.parentage.any(1)):
        fertile = rows["year"][rows["stage"].isin(stages[census.parentage[child]])]
        stray = recruits["year"][(recruits["stage"] == stages[child]) & ~recruits["year"].isin(fertile)]
        if len(stray):
            warn(
                f"{name}: {len(stray)} new tags in stage {stages[child]} follow a census without parents "
                f"({listing(f'{x:g}' for x in np.unique(stray))}), and enter no yearly rate. Is there a seed "
                "bank?"
            )


def warn_of_gaps(census: Census, name: str) -> None:
    if not (census.transitions["count"] * (census.transitions["fate"] != "")).any():
        raise InputError(f"{name} follows nobody from one census to the next. Check the tags and the years.")
    if len(missing := census.missing):
        some = f" (tag {listing(missing['tag'].unique())})" if missing["tag"].iloc[0] else ""
        warn(
            f"{name}: {missing['count'].sum():.0f} of {census.transitions['count'].sum():.0f} fates are "
            f"missing{some}. They are listed in census.missing and left out, which overstates survival if "
            "they died."
        )
    if (sites := census.transitions["site"].nunique()) > 1:
        warn(f"{name} has {sites} sites, which a matrix takes as one. Choose one with --site.")
    warn_of_recruits(census, name)
