"""Whether a stand is like those that a model was fitted on: in species, in place and in climate."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jfm.errors import warn
from jfm.forest.model import Model
from jfm.forest.predictors import CLIMATE, SITE_COLUMNS
from jfm.forest.stands import Tally
from jfm.io.inventory.species import is_latin, species_table
from jfm.io.tables.table import listing

# What is known is kept as the occupied cells of a coarse grid. A stand in or beside one is covered.
_GRIDS = {
    "places": {"latitude": 2.0, "longitude": 2.0},
    "climates": {"temperature_c": 1.5, "precipitation_mm": 150.0},
}
_FEWEST_TREES, _TELLING_SHARE = 30, 0.2


def _cells(plots: pd.DataFrame, sides: dict[str, float]) -> pd.DataFrame:
    return np.floor(plots[list(sides)].dropna() / pd.Series(sides)).astype(int)


def covered(plots: pd.DataFrame, species: pd.Series, earlier: Model | None) -> dict[str, list]:
    """What a model records of its plots, and of the `species` of its followed trees."""
    before = earlier.info.get("covered", {}) if earlier else {}
    counts = species.value_counts()
    found: dict[str, list] = {"species": list(counts.index[counts >= _FEWEST_TREES])}
    found |= {
        name: list(map(tuple, _cells(plots, x).drop_duplicates().to_numpy().tolist()))
        for name, x in _GRIDS.items()
    }
    if earlier and not before:
        return {}
    old = {name: [x if isinstance(x, str) else tuple(x) for x in before.get(name, [])] for name in found}
    return {name: sorted({*values, *old[name]}) for name, values in found.items()}


def strangers(model: Model, species: pd.Series) -> Bool[np.ndarray, " tree"]:
    """The trees whose species is rare or absent in the model's data, if it has a record of those."""
    known = model.info.get("covered", {}).get("species") or list(model.species.index)
    # A genus or a group stands for species that may well be known.
    names = species_table()["common_name"]
    vague = names.index[names.str.contains("spp|unknown")]
    named = [x for x in species.unique() if is_latin(x) or (x.isdecimal() and x not in vague)]
    return species.isin(set(named) - set(known) if known else ()).to_numpy()


def _strange_species(model: Model, tally: Tally, plots: pd.Index) -> None:
    species, names = pd.Series(tally.species), species_table()["common_name"]
    strange = strangers(model, species)
    odd, whole = (np.bincount(tally.stand, tally.area * x, len(plots)) for x in (strange, 1))
    if (where := odd > _TELLING_SHARE * whole).any():
        main = pd.Series(tally.area).groupby(species[strange & where[tally.stand]]).sum().nlargest(3).index
        warn(
            f"{listing(plots[where])}: over {_TELLING_SHARE:.0%} of the basal area is of species rare or "
            f"absent in the model's data ({listing(names.get(x, x) for x in main)}). They grow as their "
            "group's other species do, which may be far off. Calibrate with `jfm fit --prior default`."
        )


def uncovered(model: Model, plots: pd.DataFrame, name: str = "places") -> list[str]:
    """The plots that are far from the model's "places" or "climates", if it has a record of those."""
    known = model.info.get("covered", {}).get(name, ())
    near = {(x + dx, y + dy) for x, y in known for dx in (-1, 0, 1) for dy in (-1, 0, 1)}
    return [
        plot for plot, *cell in _cells(plots, _GRIDS[name]).itertuples() if near and tuple(cell) not in near
    ]


def warn_of_strangers(model: Model, tally: Tally, plots: pd.DataFrame) -> None:
    _strange_species(model, tally, plots.index)
    # A climate beyond either fitted range has a warning of its own.
    inside = [plots[SITE_COLUMNS[x]].between(*model.ranges.loc[x, ["low", "high"]]) for x in CLIMATE]
    for what, far in (
        ("location", uncovered(model, plots)),
        ("mix of temperature and precipitation", uncovered(model, plots[inside[0] & inside[1]], "climates")),
    ):
        if far:
            warn(f"{listing(far)}: the {what} is outside the model's data, so this is an extrapolation.")
    if plots["site_index_m"].notna().any() and "log_site_index" not in model.predictors:
        warn("The plots have a site index, but this model has no term for it.")
