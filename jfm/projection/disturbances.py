"""The processes that `pest`, `wind` and `browse` stand for. Scripts in experiments/ fit their draws."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.forest.arrivals import FOLDER
from jfm.forest.outbreaks import Outbreak
from jfm.forest.pests import PestModel
from jfm.forest.spec import Spec
from jfm.io.systems import from_metric
from jfm.models.forest.browse import Browse
from jfm.models.forest.stand import tree_area
from jfm.models.forest.wind import Wind
from jfm.models.pest import Epidemic, Pest
from jfm.projection.members import Stands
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
    return pd.read_csv(FOLDER / f"{name}.csv")


def _wind(interval: float, spec: Spec) -> Wind:
    draws = _draws(WIND)
    columns = (list(spec.guild_traits), "size", "severity")
    return Wind(np.array(1 / interval), *(draws[name].to_numpy() for name in columns))


def _browse(index: float, spec: Spec) -> Browse:
    # No plot had an index of 1, so it counts as 2.
    effects = _draws(BROWSE).assign(**{"3": 0.0})[["2", "3", "4", "5"]].to_numpy()
    weights = [np.interp(index, [2, 3, 4, 5], level) for level in np.eye(4)]
    return Browse(effects @ weights, np.array([_PALATABILITY.get(x, 1.0) for x in spec.guild_traits]))


def _pest(pest: PestModel, spec: Spec, now: int) -> Pest:
    draws, contact = Epidemic(*(pest.draws[x].to_numpy(float) for x in Epidemic._fields)), None
    if pest.rust_model > 1:
        # Adams's pressure is the site index in feet, times thousands of hardwoods or hundreds of ft² an acre.
        areas = from_metric(tree_area(np.array(spec.grid.diameters)), "m²/ha", "us") / 100
        each = areas if pest.rust_model == 3 else np.full_like(areas, from_metric(1e-3, "trees/ha", "us"))
        contact = from_metric(np.outer(each, np.array(spec.guild_likes) != "GS"), "m", "us")
    return Pest(pest.name, pest.hosts, pest.yearly, draws, np.array(float(now)), contact)


def with_disturbances(
    processes: dict[str, Any], settings: Settings, spec: Spec, outbreaks: Sequence[Outbreak], now: int
) -> dict[str, Any]:
    """A user's processes, and jfm's own. `now` are the years that earlier runs have covered."""
    asked = {WIND: (settings.wind, _wind), BROWSE: (settings.browse, _browse)}
    added: list[tuple[str, Any]] = [
        (name, make(x, spec)) for name, (x, make) in asked.items() if x is not None
    ]
    added += [(each.pest.name, _pest(each.pest, spec, now)) for each in outbreaks]
    names = [*processes, *(name for name, _ in added)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"This run has two processes named {twice[0]!r}. Give yours another name.")
    return processes | dict(added)


def with_arrivals(stands: Stands, outbreaks: Sequence[Outbreak], plots: Any, start: Any) -> Stands:
    """With the columns that each `Pest` reads, for stands that start from these plots in these years."""
    columns = dict(stands.columns or {})
    for pest, table, _ in outbreaks:
        rows = table.loc[plots]
        rows = rows.assign(arrival=rows["arrival"].to_numpy() - start)
        columns |= {f"{pest.name} {name}": x.to_numpy(float) for name, x in rows.items()}
        columns |= {"temperature_c": stands.site["temperature"], "site_index_m": stands.site["site_index"]}
    return replace(stands, columns=columns) if outbreaks else stands
