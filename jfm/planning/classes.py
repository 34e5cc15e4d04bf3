"""The classes of trees that a plan decides on: commercial groups by commercial sizes (Ma 2016, 4.2.3)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.errors import InputError
from jfm.forest.cells import in_group, in_sizes
from jfm.forest.spec import Spec
from jfm.forest.tables import COMMERCIAL_GROUPS, COMMERCIAL_SIZES


class Classes(NamedTuple):
    """labels: each class's group and size, as a schedule names them. cells: 1 where it has trees."""

    labels: pd.DataFrame
    cells: Float[np.ndarray, "kind row guild"]


def _listed(names: str | Sequence[str]) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else names))


def _usual_groups(spec: Spec) -> list[str]:
    # A model's own group may go by a commercial group's name, and then mean fewer trees.
    covered = np.sum([np.asarray(in_group(spec, name)) for name in COMMERCIAL_GROUPS], axis=0)
    return list(COMMERCIAL_GROUPS if (covered == 1).all() else spec.groups)


def tree_classes(
    spec: Spec, groups: str | Sequence[str] | None, sizes: str | Sequence[str] | None
) -> Classes:
    """Trees that are in none of the classes are never cut."""
    ranges = COMMERCIAL_SIZES | {"all": (0.0, np.inf)}
    found = {}
    for group in _listed(_usual_groups(spec) if groups is None else groups):
        if (members := in_group(spec, group)) is None:
            known = ", ".join(dict.fromkeys([*COMMERCIAL_GROUPS, *spec.groups, "all"]))
            raise InputError(f"Unknown group {group!r}. Use {known}.")
        for size in _listed(list(COMMERCIAL_SIZES) if sizes is None else sizes):
            name = size.lower().replace("-", " ").replace("_", " ")
            if name not in ranges:
                raise InputError(f"Unknown size {size!r}. Use {', '.join(ranges)}.")
            if (cells := np.outer(in_sizes(spec, *ranges[name]), members)).any():
                found[group, name] = cells
    if not found:
        raise InputError("The groups and sizes cover no trees of this model. Name others.")
    stacked = np.array(list(found.values()), np.float32)
    if stacked.sum(0).max() > 1:
        raise InputError("The groups or the sizes overlap. Name each tree once.")
    return Classes(pd.DataFrame(list(found), columns=["group", "size"]), stacked)
