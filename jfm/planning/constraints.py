"""Floors: on the mean or with a probability, over all stands together or in each."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from jaxtyping import Float, Integer

from jfm.errors import InputError, warn
from jfm.io.systems import from_metric
from jfm.io.tables.table import listing
from jfm.planning.evaluation.members import Members
from jfm.planning.evaluation.outcomes import Outcomes, Results, unit_of
from jfm.planning.evaluation.sample import Sample
from jfm.planning.solvers.ascent import AIMED

TOLERANCE, PROBABILITY_TOLERANCE = 0.01, 0.02
"""What a floor or a limit, and a probability, may fall short by on fresh members, beyond sampling error."""

ByPart = Float[np.ndarray, "part floor"]
Estimate = Literal["smooth", "sure"]

# A quantile's slope is taken over the ranks this near to it, at least.
_WINDOW = 0.03
# A stand that misses a floor even uncut is held to this much of what it has uncut.
_OF_UNCUT = 0.98


@dataclass(frozen=True, eq=False)
class Floors:
    """probability: with which an outcome must reach its floor, or None if only the mean must.
    parts: the number of stands if floors hold in each, or else 1. units: the system that messages use.
    uncut: what each part reaches if it is never cut, by floor and year.
    """

    levels: Mapping[str, float]
    probability: float | None = None
    parts: int = 1
    units: str = "metric"
    uncut: Mapping[tuple[str, int], Float[np.ndarray, " part"]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.levels)

    def columns(self, outcomes: Outcomes) -> Integer[np.ndarray, " floor"]:
        return np.flatnonzero(outcomes.vector(self.levels))

    def asked(self, outcomes: Outcomes) -> Float[np.ndarray, " floor"]:
        return outcomes.vector(self.levels)[self.columns(outcomes)]

    def part(self, members: Members) -> Integer[np.ndarray, " member"]:
        return members.stand % self.parts

    def required(self, outcomes: Outcomes) -> ByPart:
        """A floor that no stand reaches uncut is lowered for none: cutting may reach it, or nothing can."""
        required = np.tile(self.asked(outcomes), (self.parts, 1))
        for place, at in enumerate(self.columns(outcomes)):
            uncut = self.uncut.get((outcomes.columns[at], outcomes.when[at]))
            if uncut is not None and not (short := uncut < required[:, place]).all():
                required[short, place] = _OF_UNCUT * uncut[short].clip(0)
        return required

    def reached(
        self, results: Results, members: Members, outcomes: Outcomes, estimate: Estimate
    ) -> tuple[ByPart, Float[np.ndarray, "member floor"]]:
        """Each part's mean or quantile, and its slope by each member's outcome. An absent part has infinity.

        A "sure" estimate is about one standard error on the safe side.
        """
        values, part = results[:, self.columns(outcomes)], self.part(members)
        weight, sums = members.weight + 1e-30, np.zeros((self.parts, values.shape[1]))
        weight /= np.bincount(part, weight)[part]
        count = 1 / np.bincount(part, weight**2)[part]
        slopes = np.tile(weight[:, None], (1, values.shape[1]))
        if self.probability is not None:
            risk = 1 - self.probability
            error = np.sqrt(risk * self.probability / count)
            reach = np.minimum(np.maximum(error, _WINDOW), risk)
            low, high = (
                (risk - 2 * error, risk + 0 * error) if estimate == "sure" else (risk - reach, risk + reach)
            )
            for column, own in zip(values.T, slopes.T, strict=True):
                order = np.lexsort((column, part))
                above = np.cumsum(weight[order]) - np.unique(part[order], return_inverse=True)[1]
                lowest, highest = low[order].clip(0), high[order]
                overlap = np.minimum(above, highest) - np.maximum(above - weight[order], lowest)
                own[order] = overlap.clip(0) / (highest - lowest)
        np.add.at(sums, part, slopes * values)
        if self.probability is None and estimate == "sure":
            variances = np.zeros_like(sums)
            np.add.at(variances, part, (slopes * (values - sums[part])) ** 2)
            sums -= np.sqrt(variances)
        return np.where(np.bincount(part, minlength=self.parts)[:, None] > 0, sums, np.inf), slopes

    def missed(self, reached: ByPart, outcomes: Outcomes) -> ByPart:
        """As shares of the floors. A stand that has nothing to keep misses nothing."""
        required = self.required(outcomes)
        return np.where(required > 0, (required - reached) / self.asked(outcomes), -np.inf)

    def with_uncut(self, sample: Sample) -> "Floors":
        """Knowing what each stand comes to uncut, and with a warning of those that fall short."""
        if not self or self.parts == 1:
            return self
        runner, members, years = sample.runner, sample.checking(), range(1, sample.outcomes.years + 1)
        yearly, uncut = replace(sample.outcomes, stages=tuple(years)), {}
        # A few stands at a time, since every year of every member is kept.
        reached = np.full((self.parts, len(self.columns(yearly))), np.inf)
        for stands in np.array_split(np.arange(self.parts), -(-self.parts // 64)):
            own = members.pick(np.isin(members.stand, stands))
            results = runner.run(own, runner.fixed(None), years)
            reached = np.minimum(reached, self.reached(results, own, yearly, "sure")[0])
        for at, values in zip(self.columns(yearly), reached.T, strict=True):
            uncut[yearly.columns[at], yearly.when[at]] = values
        floors = replace(self, uncut=uncut)
        lowered = floors.required(sample.outcomes) < self.asked(sample.outcomes)
        for name in self.levels:
            short = lowered[:, sample.outcomes.columns[self.columns(sample.outcomes)] == name].any(1)
            if short.any():
                warn(
                    f"{listing(np.array(sample.experiment.plots)[short])}: even if never cut, {name} "
                    "would miss "
                    "its floor at some harvest. There it is held to what it would be uncut."
                )
        return floors

    def shown(self, name: str, value: float) -> str:
        return f"{from_metric(value, unit_of(name), self.units):.4g}"

    def refusal(
        self, missed: Float[np.ndarray, " floor"], outcomes: Outcomes, where: str, mend: str
    ) -> InputError:
        """The error that names the floors that are `missed`."""
        names, told = outcomes.columns[self.columns(outcomes)], []
        for name, floor in self.levels.items():
            if (worst := missed[names == name].max()) > AIMED:
                reached = self.shown(name, floor * (1 - worst))
                told.append(f"{name} reaches {reached}, under its floor of {self.shown(name, floor)}")
        where += "" if self.probability is None else f" with a probability of {self.probability:g}"
        where += " in every stand" * (self.parts > 1)
        return InputError(
            f"The floors cannot be met{where}: in the nearest plan found, {' and '.join(told)}. {mend}"
        )
