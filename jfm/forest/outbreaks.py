"""Which pests a run has, and when each reaches each plot."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.forest.arrivals import arrival_table, counties_of
from jfm.forest.kinds import kinds_of, tracking, untracked
from jfm.forest.model import Model
from jfm.forest.observations.intervals import Remeasurements
from jfm.forest.pests import SHIPPED, PestModel, load_pest
from jfm.forest.spec import Spec, load_spec
from jfm.io.inventory.read import Inventory
from jfm.io.inventory.species import genus_of
from jfm.io.tables.table import listing

AUTO, NONE = "auto", "none"
_NEVER = 1e4
# From this share of a plot's basal area, hosts without their pest are worth a warning.
_MANY_HOSTS = 0.1


class Outbreak(NamedTuple):
    """plots: by plot, the calendar year of `arrival` with its SD, the `county`, and the factor `background`
    on the model's mortality of hosts. assumed: the same in words.
    """

    pest: PestModel
    plots: pd.DataFrame
    assumed: str


def is_host(pest: PestModel, spec: Spec, species: pd.Series) -> np.ndarray:
    if pest.name in SHIPPED:
        return of_genus(species, pest.hosts[0])
    spec = tracking(untracked(spec), pest.hosts)
    return np.isin(spec.guild_of(species), kinds_of(spec).of(*pest.hosts))


def of_genus(species: pd.Series, genus: str) -> np.ndarray:
    return species.isin([code for code in species.unique() if genus_of(code) == genus]).to_numpy()


def background_of(model: Model | None, name: str) -> float:
    """The share of the model's deaths of a pest's hosts that are not the pest's."""
    return model.info.get("pests", {}).get(name, 1.0) if model else 1.0


def outbreak_of(pest: PestModel, model: Model | None, counties: pd.Series, start: float | None) -> Outbreak:
    """Where neither its year nor a plot's county is known, the pest arrives at `start`, or never."""
    unknown = _NEVER if start is None else start
    table = pd.DataFrame({"arrival": float(pest.year or unknown), "arrival_sd": 0.0, "county": counties})
    assumed = f"{pest.name} arrives in {table['arrival'].iloc[0]:.0f}"
    if pest.year is None and pest.name in SHIPPED and (located := counties > 0).any():
        rows = arrival_table().loc[counties[located], [pest.name, f"{pest.name} sd"]]
        table.loc[located, ["arrival", "arrival_sd"]] = rows.to_numpy()
        years = " to ".join(dict.fromkeys(f"{x:.0f}" for x in (rows[pest.name].min(), rows[pest.name].max())))
        assumed = f"{pest.name} reaches the plots' county in {years} (± {rows.iloc[:, 1].mean():.0f})"
        rest = "never" if start is None else f"in {start:.0f}"
        assumed += f", and {rest} on {(~located).sum():,} plots without a location" * (not located.all())
    factor = background_of(model, pest.name)
    return Outbreak(pest, table.assign(background=np.where(table["arrival"] < _NEVER, factor, 1.0)), assumed)


def warn_of_hosts(asked: Sequence[str], model: Model, inventory: Inventory, dated: bool) -> None:
    """Where "auto" cannot tell whether a pest is there. A plot outside the table is beyond them all."""
    if AUTO not in asked or "pests" not in model.info or model.spec.capacities:
        return
    plots, trees = inventory.plots, inventory.last_visit()
    placed = ((counties_of(plots) > 0) | plots["latitude"].notna()) & dated
    area, found = trees["trees_per_ha"] * trees["dbh_cm"] ** 2, {}
    for name in [x for x in SHIPPED if x not in [pest.name for pest in named_pests(asked)]]:
        hosts = (area * of_genus(trees["species"], SHIPPED[name].genus)).groupby(trees["plot"]).sum()
        shares = (hosts / area.groupby(trees["plot"]).sum()).reindex(plots.index[~placed])
        if len(many := shares.index[shares >= _MANY_HOSTS]):
            found[name] = f"{SHIPPED[name].hosts} in {listing(many)}"
    if found:
        warn(
            f"A tenth or more of the basal area is {'; '.join(found.values())}. Without a location and "
            f"a year jfm cannot tell if its pest is there. Give them, --pest {next(iter(found))}@YEAR, or "
            "--pest none."
        )


def named_pests(asked: Sequence[str]) -> list[PestModel]:
    if NONE in asked and len(set(asked)) > 1:
        raise InputError("--pest none cannot stand beside another pest. Leave one out.")
    pests = [load_pest(each) for each in asked if each not in (AUTO, NONE)]
    names = [pest.name for pest in pests]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The pest {twice[0]} is given twice. A run has one arrival of each.")
    return pests


def outbreaks_of(
    asked: Sequence[str],
    model: Model | None,
    plots: pd.DataFrame,
    trees: pd.DataFrame,
    start: float,
    dated: bool,
) -> list[Outbreak]:
    """The pests that are named and, for "auto", those of a model that was fitted with pests."""
    pests, automatic = named_pests(asked), AUTO in asked and model is not None and "pests" in model.info
    if not pests and not automatic:
        return []
    counties = counties_of(plots)
    for pest in pests:
        if not is_host(pest, model.spec if model else load_spec(), trees["species"]).any():
            raise InputError(
                f"No stand has a host of {pest.name} ({', '.join(pest.hosts)}). Leave that pest out."
            )
        if not dated and (pest.year or (pest.name in SHIPPED and counties.any())):
            warn(f"The inventory has no year, so {pest.name} is timed from {start:.0f}. Give --start-year.")
    found = [outbreak_of(pest, model, counties, start) for pest in pests]
    for name in [x for x in SHIPPED if x not in [pest.name for pest in pests]] * (automatic and dated):
        if (trees["plot"][of_genus(trees["species"], SHIPPED[name].genus)].map(counties) > 0).any():
            found.append(outbreak_of(load_pest(name), model, counties, None))
    return found


def of_inventory(asked: Sequence[str], model: Model | None, inventory: Inventory) -> list[Outbreak]:
    """For all the visits of re-measured plots."""
    live, years = inventory.trees[inventory.trees["status"] == "live"], inventory.visits["year"]
    return outbreaks_of(asked, model, inventory.plots, live, years.min(), bool(years.min() > 1800))


def with_infested(data: Remeasurements, outbreaks: Sequence[Outbreak]) -> Remeasurements:
    """Mark the hosts that a pest may have killed, so that they say nothing of other mortality."""
    infested, at = np.zeros(len(data.trees), bool), data.trees["interval"].to_numpy()
    for pest, plots, _ in outbreaks:
        earliest = (plots["arrival"] - plots["arrival_sd"]).reindex(data.intervals["plot"]).to_numpy(float)
        reached = earliest < data.intervals["year_end"].to_numpy(float)
        infested |= reached[at] & is_host(pest, data.spec, data.trees["species"])
    return replace(data, trees=data.trees.assign(infested=infested)) if outbreaks else data
