"""The metrics that a forecast can report, with their names in words and their units."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from jfm.errors import InputError
from jfm.forest.spec import Spec
from jfm.models.forest.yields import CHANGES

Values = TypeVar("Values")


class Metric(NamedTuple):
    label: str
    unit: str
    carbon: bool = False
    usual: bool = True


METRICS = {
    "basal_area": Metric("Basal area", "m²/ha"),
    "trees": Metric("Trees", "trees/ha"),
    "volume": Metric("Merchantable volume", "m³/ha"),
    "board_feet": Metric("Sawtimber", "board feet/ha"),
    "quadratic_mean_diameter": Metric("Quadratic mean diameter", "cm"),
    "stand_density_index": Metric("Stand density index", "trees/ha"),
    "stocking": Metric("Stocking", "%"),
    "species_diversity": Metric("Species diversity", "Shannon index"),
    "size_diversity": Metric("Size diversity", "Shannon index"),
    "npv": Metric("Net present value", "$/ha"),
    "standing_value": Metric("Standing value", "$/ha"),
    "harvested_volume": Metric("Volume harvested so far", "m³/ha"),
    "carbon_total": Metric("Carbon in the four pools", "t C/ha", True),
    "carbon_co2e": Metric("Carbon stored", "t CO₂e/ha", True),
    "carbon_aboveground": Metric("Carbon above ground", "t C/ha", True),
    "carbon_fine_roots": Metric("Carbon in fine roots", "t C/ha", True),
    "carbon_dead": Metric("Carbon in dead organic matter", "t C/ha", True),
    "carbon_soil": Metric("Carbon in soil", "t C/ha", True),
    "carbon_coarse_roots": Metric("Carbon in coarse roots", "t C/ha", True),
    "carbon_products": Metric("Carbon in wood products", "t C/ha", True),
    "fire_emissions": Metric("Fire emissions", "t C/ha a year", True),
    "carbon_growth": Metric("Net primary production", "t C/ha a year", True, False),
    "carbon_respiration": Metric("Decay", "t C/ha a year", True, False),
    "carbon_removals": Metric("Carbon removed as timber", "t C/ha a year", True, False),
    "timber_npv": Metric("Present value of timber", "$/ha", False, False),
    "carbon_npv": Metric("Present value of carbon payments", "$/ha", True, False),
    "harvested_board_feet": Metric("Sawtimber harvested so far", "board feet/ha", False, False),
    "pulpwood_cords": Metric("Pulpwood", "cords/ha", False, False),
    "pulpwood_weight": Metric("Pulpwood by weight", "green t/ha", False, False),
    "biomass": Metric("Woody biomass above ground", "t/ha", True, False),
}
for _name in CHANGES:
    _cause, _of = _name.split("_", 1)
    _label, _unit = METRICS[_of][:2]
    METRICS[_name] = Metric(f"{_cause.capitalize()}, in {_label.lower()}", f"{_unit} a year", usual=False)
GROUP_PREFIX = "basal_area_"


def describe(name: str) -> Metric:
    return METRICS.get(name) or Metric(f"Basal area of {name.removeprefix(GROUP_PREFIX)}", "m²/ha")


def chosen_metrics(asked: str | Sequence[str] | None, spec: Spec) -> tuple[str, ...]:
    """The metrics named, or the usual ones if none is. "usual", "changes" and "all" stand for several."""
    known = [*METRICS, *(GROUP_PREFIX + group for group in spec.groups)]
    sets = {"usual": [name for name in known if describe(name).usual], "changes": list(CHANGES), "all": known}
    given = [asked] if isinstance(asked, str) else list(asked or ["usual"])
    names = known if "all" in given else [each for name in given for each in sets.get(name, [name])]
    if unknown := [name for name in names if name not in known]:
        close = difflib.get_close_matches(unknown[0], known) or known
        raise InputError(f"Unknown metric {unknown[0]!r}. Try {', '.join(close)}.")
    return tuple(dict.fromkeys(names))


def observed_for(metrics: Sequence[str]) -> tuple[str, ...]:
    """What the model must measure to give `metrics`."""
    return tuple(dict.fromkeys(name if name in METRICS else "group_basal_area" for name in metrics))


def stacked(observed: Sequence[str]) -> tuple[str, ...]:
    """Those that are one value for each member, and which a compiled block keeps in one array."""
    return tuple(name for name in observed if name in METRICS)


def pick(observed: Mapping[str, Values], metric: str, groups: Sequence[str]) -> Values:
    """One metric by year and member, out of what the model measured."""
    if metric in METRICS:
        return observed[metric]
    group = list(groups).index(metric.removeprefix(GROUP_PREFIX))
    return observed["group_basal_area"][:, group]  # type: ignore[index]


def paths(observed: Mapping[str, Any], metrics: Sequence[str], groups: Sequence[str]) -> list[Any]:
    """`pick` for each of the `metrics` that a compiled block ran for."""
    named = {name: observed["stacked"][:, at] for at, name in enumerate(stacked(observed_for(metrics)))}
    return [pick({**observed, **named}, metric, groups) for metric in metrics]
