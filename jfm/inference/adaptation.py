"""Suit a model's structure, and its prior, to plots that are unlike those of the eastern United States."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.forest.coverage import strangers, uncovered
from jfm.forest.model import Model, default_model
from jfm.forest.places import places_of
from jfm.forest.predictors import CLIMATE, CLIMATIC, PREDICTORS, SITE_COLUMNS, SPECIES_EFFECTS
from jfm.forest.spatial_smooth import nowhere
from jfm.forest.spec import Spec
from jfm.inference.grouping import described, species_groups, species_traits
from jfm.io.inventory.read import Inventory
from jfm.io.inventory.records import basal_areas
from jfm.models.forest.climate import climate_predictors
from jfm.models.forest.thinning import USUAL_CEILING, filled

# With this share of the basal area in species that the prior hardly knows, its groups do not fit. Up to the
# first share they do not widen it, and a forest of nothing else widens it so many times.
_FEW_STRANGERS, _MANY_STRANGERS, _WIDEST = 0.1, 1 / 3, 3.0
# Nor does its structure fit where a tenth of the plots are this dense, or this share is in such giants.
_TOO_DENSE, _GIANT_SHARE, _GIANT_CM = 0.9, 0.1, 110.0
_OTHER_STRUCTURE_WIDENING, _FAR_WIDENING = 1.5, 2.0
# Dense plots that are still filling up are taken to go on at that pace for so many years, or by so much.
_FILLING_YEARS, _MOST_FILLING = 30.0, 1.6
_CLASS_CM, _LARGE_CM, _LARGE_STEP = 5.0, 80.0, 1.2
# Sprouts and seedlings enter the first row within years, which they cannot if it is higher than this (cm).
_REGROWN_CM = 5.0
_OF_SITES, _FEWEST_SITES = [*CLIMATE, "elevation", "slope"], 30


class Adapted(NamedTuple):
    """earlier: the prior, with the structure of `spec`. widening: of it. info: what was learnt."""

    spec: Spec
    earlier: Model | None
    widening: float
    info: dict[str, Any]


def _densities(spec: Spec, live: pd.DataFrame, plots: pd.DataFrame) -> pd.Series:
    """The overstorey's relative density at each visit, against what its climate can carry."""
    live = live[live["dbh_cm"] + 1e-6 >= spec.overstorey_cm]
    capacities = np.array(spec.grid.capacities)[spec.guild_of(live["species"])]
    space = live["trees_per_ha"] * (live["dbh_cm"] / 25.4) ** 1.605 / capacities
    visits = space.groupby([live["plot"], live["year"].fillna(0)]).sum()
    climate = plots.loc[visits.index.get_level_values("plot"), [SITE_COLUMNS[x] for x in CLIMATE]]
    moisture = climate_predictors(*jnp.array(climate.fillna(climate.mean()).to_numpy().T))["moisture"]
    return visits * np.nan_to_num(filled(jnp.ones(1), moisture), nan=1.0)


def _ceiling(densities: pd.Series) -> float:
    """The density at which stands start to thin: that which a tenth of the plots reach, or soon will."""
    visits = densities.rename("density").reset_index()
    steps = visits.groupby("plot")[["year", "density"]].diff()
    # By the mean of both ends, since a start that is high by chance is followed by a fall.
    middle = visits["density"] - steps["density"] / 2
    dense = steps[middle >= middle.quantile(0.8)].sum()
    gain = _FILLING_YEARS * dense["density"] / dense["year"] if dense["year"] else 0.0
    reached = densities.groupby("plot").max().quantile(0.9)
    return float(np.clip(reached + gain, reached, _MOST_FILLING * reached))


def _smallest(inventory: Inventory, live: pd.DataFrame) -> float:
    """The diameter from which every plot was measured."""
    stated = inventory.plots["min_dbh_cm"]
    unstated = live.loc[live["plot"].isin(stated.index[stated.isna()]), "dbh_cm"]
    return round(float(np.nanmax([stated.max(), unstated.min(), 1.0])), 2)


def _class_edges(smallest: float, largest: float) -> list[float]:
    edges = [smallest, *np.arange(np.ceil((smallest + 2) / _CLASS_CM) * _CLASS_CM, _LARGE_CM + 1, _CLASS_CM)]
    while edges[-1] * _LARGE_STEP < largest or len(edges) < 2:
        edges.append(round(edges[-1] * _LARGE_STEP))
    return list(map(float, edges))


def _without(spec: Spec, predictors: set[str]) -> Spec:
    for name in spec.equations:
        pairs = zip(getattr(spec, name), spec.terms(name), strict=True)
        spec = spec.with_terms(name, [text for text, term in pairs if not predictors & set(term)])
    return spec


def _with_site_terms(spec: Spec, plots: pd.DataFrame) -> Spec:
    """Plain terms, centred on these plots, in place of the eastern response to climate and place."""
    sites = plots[[SITE_COLUMNS[x] for x in _OF_SITES]].groupby(places_of(plots)["site"]).mean()
    known = {
        name: [round(float(x.mean()), 1), PREDICTORS[name].unit]
        for name, x in sites.set_axis(_OF_SITES, axis=1).items()
        if x.nunique() > 3 and x.count() >= _FEWEST_SITES
    }
    spec = _without(spec, {*CLIMATIC, *_OF_SITES, *([] if plots["latitude"].notna().any() else ["locality"])})
    for name in ("growth", "mortality", "ingrowth"):
        spec = spec.with_terms(name, [*getattr(spec, name), *known])
    return replace(spec, scaling=known | dict(spec.scaling), regrowth=False)


def _without_saplings(spec: Spec) -> Spec:
    """New trees then enter by the terms of ingrowth."""
    regrowth = spec.regrowth and spec.overstorey_cm <= _REGROWN_CM
    spec = replace(spec, saplings=(), recruitment=spec.ingrowth, recruitment_link="log", regrowth=regrowth)
    return _without(spec, {"sapling"}) if spec.overstorey_cm >= Spec.overstorey_cm else spec


def _with_density(spec: Spec, live: pd.DataFrame, plots: pd.DataFrame) -> tuple[Spec, float]:
    """With its limit of density from the plots. Basal area is scaled alike, so a prior means the same."""
    factor = _ceiling(_densities(spec, live, plots)) / USUAL_CEILING
    capacities = {x: round(factor * y) for x, y in zip(spec.guilds, spec.grid.capacities, strict=True)}
    centre, unit, _ = PREDICTORS["basal_area"]
    scaling = {
        "basal_area": [round(factor * centre, 1), round(factor * unit, 1)],
        "log_basal_area": [round(float(np.log1p(factor * centre)), 2), PREDICTORS["log_basal_area"].unit],
    }
    return replace(spec, capacities=capacities, scaling=scaling | dict(spec.scaling)), factor


def _transferred(earlier: Model, spec: Spec, foreign: bool) -> Model:
    """`earlier` as a model of `spec`. Each guild takes the coefficients of its first species' guild.

    For a `foreign` forest nothing is kept of the species, the places and the climates that it knows.
    """
    old, posterior = earlier.spec, earlier.posterior
    firsts = spec.first_members
    posterior = posterior.isel(group=old.guild_of(firsts)).assign_coords(group=list(spec.guilds))
    terms = {name: getattr(old, name) for name in old.equations}
    if spec.recruitment_link != old.recruitment_link:
        entering = posterior["ingrowth"].rename(ingrowth_term="recruitment_term")
        posterior = posterior.drop_dims("recruitment_term").assign(recruitment=entering)
        terms["recruitment"] = old.ingrowth
    terms = {name: [x.partition("@")[0].strip() for x in texts] for name, texts in terms.items()}
    own = replace(spec, **{name: x for name, x in terms.items() if name in spec.equations})  # type: ignore[arg-type]
    if foreign:
        own, whole = _without(own, {*CLIMATIC, "locality"}), own
        kept = {f"{x}_term": np.isin(getattr(whole, x), getattr(own, x)) for x in own.equations}
        posterior = posterior.isel({dim: at for dim, at in kept.items() if dim in posterior.dims})
    volume = earlier.volume.isel(group=old.group_of(firsts[: len(spec.groups)]))
    moved = replace(
        earlier, spec=own, posterior=posterior, volume=volume.assign_coords(group=list(spec.groups))
    )
    if not foreign:
        return moved
    info: dict[str, Any] = earlier.info | {"covered": {"species": []}}
    return replace(
        moved, species=earlier.species[:0], locality=nowhere(), ranges=earlier.ranges * np.nan, info=info
    )


def _comparable(spec: Spec, earlier: Model) -> Spec:
    """`spec` with the link of `earlier` and, if their groups are the same, its guilds."""
    if earlier.info.get("audit_only"):
        raise InputError("ma2016 cannot be a prior: it has no uncertainty. Use --prior default.")
    old = earlier.spec
    if spec.scales != old.scales:
        raise InputError(
            "The prior model has other scaling than this specification, so its coefficients mean something "
            "else. Make them the same, or fit without --prior."
        )
    splits = old.splits if _members(spec) == _members(old) else spec.splits
    return replace(spec, splits=splits, growth_link=old.growth_link, saplings=spec.saplings or old.saplings)


def _members(spec: Spec) -> dict[str, list[str]]:
    return {name: list(map(str, members)) for name, members in spec.groups.items()}


def _form(spec: Spec) -> tuple[Any, ...]:
    return _members(spec), spec.overstorey_cm, spec.recruitment_link


def _outgrown(spec: Spec, live: pd.DataFrame, plots: pd.DataFrame) -> bool:
    """Whether the plots start higher, or have larger trees or denser stands, than `spec` is made for."""
    area = basal_areas(live)
    return bool(
        plots["min_dbh_cm"].max() > spec.overstorey_cm + 0.5
        or area[live["dbh_cm"] > _GIANT_CM].sum() > _GIANT_SHARE * area.sum()
        or _densities(spec, live, plots).groupby("plot").max().quantile(0.9) > _TOO_DENSE
    )


def _restructured(
    spec: Spec, inventory: Inventory, live: pd.DataFrame, foreign: bool, regroup: bool
) -> tuple[Spec, dict[str, Any]]:
    usual = default_model().spec
    info = dict[str, Any]()
    named = any("@" in text for name in spec.equations for text in getattr(spec, name))
    if foreign and regroup and not named and _members(spec) == _members(usual):
        groups = species_groups(traits := species_traits(inventory))
        info["groups"] = described(groups, traits).to_dict("records")
        # The groups hold what the species' rates have shown, and effects would count that twice.
        spec = _without(replace(spec, groups=groups, splits={}), set(SPECIES_EFFECTS))
    if (list(spec.class_edges), spec.overstorey_cm) == (list(usual.class_edges), usual.overstorey_cm):
        edges = _class_edges(
            _smallest(inventory, live), live["dbh_cm"].quantile(0.9999, interpolation="lower")
        )
        spec = replace(spec, class_edges=edges, overstorey_cm=edges[0], rows=())
    spec = _with_site_terms(spec, inventory.plots) if foreign else spec
    # Ingrowth that rises with basal area by chance would run away. With its logarithm it cannot.
    spec = spec.with_terms("ingrowth", [x for x in spec.ingrowth if x != "basal_area"])
    spec, info["density_factor"] = _with_density(spec, live, inventory.plots)
    return spec, info


def adapted(spec: Spec, earlier: Model | None, inventory: Inventory, regroup: bool = True) -> Adapted:
    """Learn from the plots what `spec` leaves as the default model has it, if that does not fit them.

    A specification with `capacities`, or with the paper's linear growth, is taken as it is.
    """
    spec, plots, info = _comparable(spec, earlier) if earlier else spec, inventory.plots, dict[str, Any]()
    live = inventory.trees[inventory.trees["status"] == "live"]
    area = basal_areas(live) / basal_areas(live).sum()
    unknown = [strangers(model, live["species"]) for model in (default_model(), earlier) if model]
    strange = float(area[np.all(unknown, 0)].sum())
    far = len(uncovered(earlier, plots)) / len(plots) if earlier else 0.0
    widening = 1 + max(
        (_WIDEST - 1) * (strange - _FEW_STRANGERS) / (1 - _FEW_STRANGERS), (_FAR_WIDENING - 1) * far
    )
    free = spec.growth_link == "log" and not spec.capacities and len(live) > 0
    if (foreign := free and strange > _MANY_STRANGERS) or (free and _outgrown(spec, live, plots)):
        spec, info = _restructured(spec, inventory, live, foreign, regroup)
    if spec.sapling_free and spec.saplings:
        spec = _without_saplings(spec)
    if earlier is not None and (info or _form(spec) != _form(earlier.spec)):
        earlier, widening = _transferred(earlier, spec, foreign), max(widening, _OTHER_STRUCTURE_WIDENING)
    info |= {"strangers_share": strange, "prior_widening": widening} if info or widening > 1 else {}
    return Adapted(spec, earlier, widening, info)
