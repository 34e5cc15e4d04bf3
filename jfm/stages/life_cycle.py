"""A life cycle: its stages, the moves and births it allows, and the length of its step."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from jfm import limits
from jfm.errors import InputError
from jfm.io.toml import check_keys, read_toml
from jfm.stages.matrices.matrix import StageMatrix
from jfm.stages.names import BIRTH, DEAD, MOVE, entry, positive, stage_index, stage_vector

BUILT_IN = ("fraser-fir", "chestnut-oak")


def _names(values: Any, what: str) -> tuple[str, ...]:
    if not isinstance(values, list | tuple) or not all(isinstance(x, str) and x.strip() for x in values):
        raise InputError(f"{what} must be a list of names in quotes, not {values!r}.")
    return tuple(name.strip() for name in values)


@dataclass(frozen=True, kw_only=True)
class LifeCycle:
    """What may happen to an individual in one step. Death is always allowed; staying must be listed.

    Attributes:
        moves: such as "sapling->adult", "sapling->sapling" or, for shrinkage, "sapling->seedling".
        births: such as "adult=>seedling".
        areas_m2: the area of a plot on which each stage is counted.
        priors: for a birth, {"mean": m, "sd": s} of a gamma prior; or {"through": stage} for offspring
            that are born into `stage` and leave it within the step, as Kaylor's saplings are.
        groups: sums of stages that forecasts also report.
        rates: known values of moves and births, each a number or [number, standard error].
    """

    stages: Sequence[str]
    moves: Sequence[str]
    births: Sequence[str] = ()
    step_years: float = 1.0
    name: str = ""
    areas_m2: Mapping[str, float] = field(default_factory=dict)
    priors: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    rates: Mapping[str, float | Sequence[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        keep("stages", _names(self.stages, "stages"))
        self._check_stages()
        keep("step_years", positive(self.step_years, "step_years"))
        for name, arrow in (("moves", MOVE), ("births", BIRTH)):
            rates = tuple(self._spelt(rate, arrow) for rate in _names(getattr(self, name), name))
            if len(set(rates)) < len(rates):
                raise InputError(f"{name} lists {max(rates, key=rates.count)} twice. Keep one.")
            keep(name, rates)
        for name in ("areas_m2", "priors", "groups", "rates"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must be a table of names and values.")
        for name in ("priors", "rates"):
            keep(name, {self._declared(rate, name): x for rate, x in getattr(self, name).items()})
        if self.areas_m2:
            stage_vector(self.areas_m2, self.stages, "areas_m2")
            keep("areas_m2", {s: positive(self.areas_m2[s], f"The area of {s}") for s in self.stages})
        keep("groups", {name: _names(members, f"Group {name}") for name, members in self.groups.items()})
        for name, members in self.groups.items():
            if name in self.stages or not members:
                raise InputError(f"Group {name} needs a name that no stage has, and one stage or more.")
        spelt = {x: [self.stages[stage_index(y, self.stages)] for y in z] for x, z in self.groups.items()}
        keep("groups", {name: tuple(members) for name, members in spelt.items()})
        for birth, prior in self.priors.items():
            self._check_prior(birth, prior)

    def _check_stages(self) -> None:
        limits.check_limit("stages", len(self.stages), limits.MAX_STAGES)
        folded = [stage.casefold() for stage in self.stages]
        if not folded or len(set(folded)) < len(folded):
            raise InputError("stages needs one name or more, all different.")
        for stage in self.stages:
            if stage.casefold() == DEAD or MOVE in stage or BIRTH in stage:
                raise InputError(f"{stage!r} cannot name a stage: death is implied, and arrows name rates.")

    def _spelt(self, rate: str, arrow: str) -> str:
        target, source = entry(rate, arrow, self.stages)
        return f"{self.stages[source]}{arrow}{self.stages[target]}"

    def _declared(self, rate: str, where: str) -> str:
        rate = self._spelt(rate, BIRTH if BIRTH in rate else MOVE)
        if rate not in (*self.moves, *self.births):
            raise InputError(f"{where} names {rate}, which is not among the moves or births. Add it there.")
        return rate

    def _check_prior(self, birth: str, prior: Any) -> None:
        keys = set(prior) if isinstance(prior, Mapping) else None
        if birth not in self.births or keys not in ({"mean", "sd"}, {"through"}):
            raise InputError(f"priors, {birth}: a prior is for births, and has mean and sd, or through.")
        if "through" not in prior:
            for key in prior:
                positive(prior[key], f"priors, {birth}: {key}")
            return
        first, grown, stayed = self.through(birth)
        if (
            first not in self.births
            or "through" in self.priors.get(first, {})
            or not {grown, stayed} <= set(self.moves)
        ):
            raise InputError(
                f"priors, {birth}: through needs the moves {grown} and {stayed}, and direct births {first}."
            )

    def through(self, birth: str) -> tuple[str, str, str]:
        """The birth, the move and the stay that the prior of an indirect birth is made of."""
        (parent, child), via = birth.split(BIRTH), self.priors[birth]["through"]
        return f"{parent}{BIRTH}{via}", f"{via}{MOVE}{child}", f"{via}{MOVE}{via}"

    def entries(self, arrow: str) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the moves, or of the births."""
        places = [entry(rate, arrow, self.stages) for rate in (self.moves if arrow == MOVE else self.births)]
        rows, columns = np.array(places, int).reshape(-1, 2).T
        return rows, columns

    def filled(self, arrow: str, values: Any = 1.0) -> np.ndarray:
        """A matrix with `values`, whose last axis runs over the moves or the births, in their places."""
        matrix = np.zeros((*np.shape(values)[:-1], len(self.stages), len(self.stages)))
        matrix[..., *self.entries(arrow)] = values
        return matrix

    @property
    def is_matrix(self) -> bool:
        """Whether every move and birth has a value."""
        return len(self.rates) == len(self.moves) + len(self.births)

    def given(self, rate: str) -> tuple[float, float]:
        """A value under `rates`, and its standard error or 0."""
        try:
            values = np.atleast_1d(np.array(self.rates[rate], float))
        except (TypeError, ValueError):
            values = np.array([])
        if values.shape not in ((1,), (2,)) or not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(f"rates, {rate}: give a number of 0 or more, or [number, standard error].")
        return float(values[0]), float(values[1:].sum())

    def matrix(self) -> StageMatrix:
        """The matrix of the declared `rates`."""
        if absent := [rate for rate in (*self.moves, *self.births) if rate not in self.rates]:
            raise InputError(
                f"{self.name or 'The life cycle'} has no value for {absent[0]}. List it under rates, "
                "or fit the life cycle to data."
            )
        survival, births = (
            self.filled(arrow, np.reshape(list(map(self.given, names)), (len(names), 2)).T)
            for arrow, names in ((MOVE, self.moves), (BIRTH, self.births))
        )
        errors = np.hypot(survival[1], births[1])
        return StageMatrix(
            survival=survival[0],
            births=births[0],
            stages=self.stages,
            step_years=self.step_years,
            standard_errors=errors if errors.any() else None,
        )

    @staticmethod
    def load(source: "str | Path | LifeCycle") -> "LifeCycle":
        """A built-in life cycle, "fraser-fir" or "chestnut-oak", or one from a TOML file."""
        if isinstance(source, LifeCycle):
            return source
        built_in = resources.files("jfm") / "data" / "life_cycles" / f"{source}.toml"
        file = built_in if source in BUILT_IN else Path(source).expanduser()
        if not file.is_file():
            raise InputError(f"There is no life cycle {source}. Give {', '.join(BUILT_IN)} or a TOML file.")
        declared = read_toml(Path(str(file)))
        known = {each.name: each.default is each.default_factory is MISSING for each in fields(LifeCycle)}
        check_keys(declared, known, source)
        if absent := [key for key, required in known.items() if required and key not in declared]:
            raise InputError(f"{source} lacks {' and '.join(absent)}. Add a list of names.")
        try:
            return LifeCycle(**declared)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
