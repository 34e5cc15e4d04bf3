"""A stand to forecast, and the changes planned for it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real

import numpy as np
from jaxtyping import Float

from jfm.errors import InputError
from jfm.io.tables.cells import normalise
from jfm.rust.reading.conditions import MEASURES, Units, check_units, condition_name, to_metric


def check_number(
    name: str, value: float, least: float = -math.inf, most: float = math.inf, mend: str = ""
) -> None:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not least <= value <= most:
        bound = f"at least {least:g}" if value < least else f"at most {most:.4g}"
        raise InputError(f"{name} must be {bound}, not {value:g}. {mend}".strip())


@dataclass(frozen=True)
class Change:
    """Condition `name` moves to `value` at `age`: at once, or in a straight line that ends at age `until`."""

    name: str
    value: float
    _: KW_ONLY
    age: float
    until: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", normalise(self.name))
        check_number(f"The new {self.name}", self.value)
        check_number("The age of a change", self.age, 0)
        if self.until is not None:
            check_number("The age at which a change ends", self.until, self.age)

    @property
    def end(self) -> float:
        return self.age if self.until is None else self.until


@dataclass(frozen=True, kw_only=True)
class Stand:
    """A plantation now. Give the conditions that the model uses.

    Attributes:
        age: years.
        trees: live planted trees, per acre or hectare.
        infected_share: of those trees, from 0 to 1.
        site_index: feet or metres, at base age 25 for the published models.
        hardwoods: stems per acre or hectare (model 2).
        hardwood_basal_area: ft²/acre or m²/ha (model 3).
        covariates: a fit's own, in the units of its table.
        changes: to any of these conditions, later on.
        units: "us" or "metric", for the stand and for all results about it.
    """

    age: float
    trees: float
    infected_share: float
    site_index: float | None = None
    hardwoods: float | None = None
    hardwood_basal_area: float | None = None
    covariates: Mapping[str, float] = field(default_factory=dict)
    changes: Sequence[Change] = ()
    units: Units = "us"

    def __post_init__(self) -> None:
        check_units(self.units)
        check_number("age", self.age, 0)
        check_number("trees", self.trees, 0)
        check_number("infected_share", self.infected_share, 0, 1, "Write 40% as 0.4.")
        for name in self.covariates:
            if condition_name(name) in (*MEASURES, "age"):
                raise InputError(f"Give {name} as {condition_name(name)}, not among the covariates.")
        given = self.conditions()
        for name, value in given.items():
            self._check_condition(name, value)
        free = dict.fromkeys(given, self.age)
        for change in self._ordered_changes():
            name = change.name
            if name not in given:
                raise InputError(
                    f"Cannot change {name}: the stand has {', '.join(given) or 'no conditions'}."
                )
            self._check_condition(name, change.value)
            if change.age < free[name]:
                raise InputError(
                    f"The change of {name} at age {change.age:g} comes before age {free[name]:g}, when the "
                    "forecast starts or the last change ends. Put the ages in order."
                )
            free[name] = change.end

    def _check_condition(self, name: str, value: float) -> None:
        if name in MEASURES:
            most = MEASURES[name].most / to_metric(name, self.units)
            check_number(name, value, 0, most, f"It is read as {getattr(MEASURES[name], self.units)}.")
        else:
            check_number(name, value)

    def _ordered_changes(self) -> list[Change]:
        return sorted(self.changes, key=lambda change: (change.age, change.end))

    def conditions(self) -> dict[str, float]:
        """Those given, at the start, in the stand's units."""
        named = {name: getattr(self, name) for name in MEASURES if getattr(self, name) is not None}
        return named | {condition_name(name): value for name, value in self.covariates.items()}

    def path(self, name: str, ages: Float[np.ndarray, " age"]) -> Float[np.ndarray, "2 step"]:
        """A condition, in metric, at the start and end of each step. No change may fall inside a step."""
        given = self.conditions()
        if name == "age":
            return np.stack([ages[:-1], ages[1:]])
        if name not in given:
            flag = f"--{name.replace('_', '-')}" if name in MEASURES else f"--covariate {name}=VALUE"
            raise InputError(f"This model needs the stand's {name}. Give it ({flag}).")
        edges, level = np.stack([ages[:-1], ages[1:]]), given[name]
        values = np.full(edges.shape, float(level))
        for change in self._ordered_changes():
            if change.name == name:
                ramp = np.interp(edges, [change.age, change.end], [level, change.value])
                moved = ramp if change.end > change.age else change.value
                values, level = np.where(edges[0] >= change.age, moved, values), change.value
        return values * to_metric(name, self.units)
