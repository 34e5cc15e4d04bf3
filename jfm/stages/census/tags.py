"""Follow tagged individuals from census to census. An individual's stage is that of its largest live stem."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jfm.errors import warn
from jfm.io.tables.table import listing
from jfm.stages.names import DEAD

# A record's state is the index of its stage, or one of these. The highest state of its stems is a tree's.
UNSTAGED, LOST, DIED, ABSENT = -1, -2, -3, -4

INDIVIDUAL = ["site", "plot", "tag"]


def _by_census(stems: pd.DataFrame, dormant: int | None) -> pd.DataFrame:
    """A row for each individual at each census of its plot, in order of time."""
    key = [*INDIVIDUAL, "year"]
    rank = stems["state"].astype(float).mask(stems["state"] == dormant, -0.5)
    stems = stems.assign(live=stems["state"] >= UNSTAGED, rank=rank)
    stems = stems.sort_values(["rank", "size", "stem"], ascending=[False, False, True])
    grouped = stems.groupby(key)
    seen = stems.drop_duplicates(key).set_index(key)[["state", "stem"]]
    seen["sprouts"] = grouped["sprouts"].max().fillna(grouped["live"].sum() - 1)
    censuses = stems[["site", "plot", "year"]].drop_duplicates()
    grid = stems[INDIVIDUAL].drop_duplicates().merge(censuses).sort_values(key, ignore_index=True)
    grid = grid.join(seen, on=key)
    return grid.assign(state=grid["state"].fillna(ABSENT).astype(int), who=grid.groupby(INDIVIDUAL).ngroup())


def _rested(grid: pd.DataFrame, dormant: int) -> pd.DataFrame:
    """The records with dormancy filled in. Whoever is not seen alive between two live records was dormant."""
    who, live = grid["who"], grid["state"] >= UNSTAGED
    between = live.groupby(who).cummax() & live[::-1].groupby(who).cummax().sort_index()
    return grid.assign(state=grid["state"].mask(between & ~live, dormant))


def _settle(grid: pd.DataFrame, replacement_is_death: bool) -> pd.DataFrame:
    who, live = grid["who"], grid["state"] >= UNSTAGED
    revived = (grid["state"] == DIED) & live[::-1].groupby(who).cummax().sort_index()
    if revived.any():
        tags = listing(grid.loc[revived, "tag"].unique())
        warn(f"Tag {tags} was recorded dead and later alive. Its fate in between is taken as missing.")
    if (unstaged := grid["state"] == UNSTAGED).any():
        tags = listing(grid.loc[unstaged, "tag"].unique())
        warn(f"{unstaged.sum()} live records have no size, or one under the first break: tag {tags}.")
    leader = grid["stem"].where(grid["state"] >= 0)
    former = leader.groupby(who).ffill().groupby(who).shift()
    replaced = leader.notna() & former.notna() & (leader != former)
    state = grid["state"].mask(revived, LOST)
    if replacement_is_death:
        state = state.mask(replaced.groupby(who).cummax(), DIED)
    return grid.assign(state=state, replaced=replaced, live=state >= UNSTAGED)


def follow(
    stems: pd.DataFrame,
    stages: Sequence[str],
    replacement_is_death: bool,
    dormant: int | None,
    unseen_is_dormant: bool,
) -> dict[str, Any]:
    """A census's tables, from rows of site, plot, tag, stem, year, state, size and sprouts."""
    grid = _by_census(stems, dormant)
    grid = _rested(grid, dormant) if unseen_is_dormant and dormant is not None else grid
    grid = _settle(grid, replacement_is_death)
    names = dict(enumerate(stages))
    grouped = grid.groupby("who")
    later = grouped[["state", "year"]].shift(-1)
    grid = grid.assign(
        years=later["year"] - grid["year"],
        stage=grid["state"].map(names),
        fate=later["state"].map(names | {DIED: DEAD}).fillna(""),
        count=1.0,
    )
    transitions = grid[grid["stage"].notna() & grid["years"].notna()]
    unborn = (grouped["state"].cummax() == ABSENT) & (later["state"] >= 0)
    recruits = grid.loc[unborn, [*INDIVIDUAL, "year", "fate"]].rename(columns={"fate": "stage"})

    present = grid[["site", "plot", "year"]].assign(**{f"is {n}": grid["state"] == n for n in names})
    totals = present.groupby(["site", "plot", "year"]).sum().set_axis(pd.Index(stages, name="stage"), axis=1)

    lives = grid.assign(died=grid["state"] == DIED, sprouts=grid["sprouts"].where(grid["live"]))
    lives = lives.groupby(INDIVIDUAL).agg(
        lived=("live", "any"),
        died=("died", "any"),
        survived=("live", "last"),
        sprouts=("sprouts", "max"),
        replacements=("replaced", "sum"),
    )
    lives["fate"] = np.select([lives["died"], lives["survived"]], [DEAD, "alive"], "")
    columns = [*INDIVIDUAL, "year", "years", "stage", "fate", "count"]
    return {
        "transitions": transitions[columns].reset_index(drop=True),
        "watched": np.ones(len(transitions), bool),
        "recruits": recruits.reset_index(drop=True),
        "counts": totals.stack().rename("count").reset_index(),
        "individuals": lives.loc[lives["lived"], ["fate", "sprouts", "replacements"]].reset_index(),
    }
