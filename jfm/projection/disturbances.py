"""The processes that `wind` and `browse` stand for. experiments/wind_and_deer.py fits their draws."""

from typing import Any

import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.forest.spec import DATA, Spec
from jfm.models.forest.browse import Browse
from jfm.models.forest.wind import Wind
from jfm.projection.settings import Settings

WIND, BROWSE = "wind", "browse"
# An assumption: the power to which the share of all saplings that deer leave is raised, where it is not 1.
_PALATABILITY = {
    "QQ": 1.5,
    "QL": 1.5,
    "SD": 1.25,
    "soft-maples": 1.25,
    "GS": 0.5,
    "FG": 0,
    "understorey": 0.5,
}


def _draws(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / "disturbances" / f"{name}.csv")


def _wind(interval: float, spec: Spec) -> Wind:
    draws = _draws(WIND)
    columns = (list(spec.guild_traits), "size", "severity")
    return Wind(np.array(1 / interval), *(draws[name].to_numpy() for name in columns))


def _browse(index: float, spec: Spec) -> Browse:
    # No plot had an index of 1, so it counts as 2.
    effects = _draws(BROWSE).assign(**{"3": 0.0})[["2", "3", "4", "5"]].to_numpy()
    weights = [np.interp(index, [2, 3, 4, 5], level) for level in np.eye(4)]
    return Browse(effects @ weights, np.array([_PALATABILITY.get(x, 1.0) for x in spec.guild_traits]))


def with_wind_and_deer(processes: dict[str, Any], settings: Settings, spec: Spec) -> dict[str, Any]:
    asked = {WIND: (settings.wind, _wind), BROWSE: (settings.browse, _browse)}
    added = {name: make(value, spec) for name, (value, make) in asked.items() if value is not None}
    if twice := set(added) & set(processes):
        raise InputError(f"This run has jfm's own {twice.pop()}. Give your process another name.")
    return processes | added
