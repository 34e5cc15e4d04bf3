"""The fixed samples of a search: one to tune on, and a larger one to check its floors on."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Integer

from jfm.planning.evaluation.members import CHECKING, TUNING, Members
from jfm.planning.evaluation.outcomes import Results
from jfm.planning.evaluation.runner import Cutting, Runner

Runs = Float[np.ndarray, "run stage value"]
Scenarios = Integer[np.ndarray, " run"]

# Checking members for each tuning member, and the bounds on their number. Every stand has a least of its own.
_CHECKS, _CHECK_RANGE, _CHECKS_A_STAND = 8, (512, 2048), 64


class Sample:
    """About `members` for each scenario, all different. With `every_stand`, no stand is left out."""

    def __init__(self, runner: Runner, members: int, every_stand: bool) -> None:
        self.runner, self.every_stand, self.outcomes = runner, every_stand, runner.outcomes
        self.experiment, self.tree = runner.population
        stride, cases = members + len(self.experiment.plots), range(len(self.tree.places))
        parts = [runner.population.drawn(members, TUNING + at * stride, every_stand, at) for at in cases]
        self.members = len(parts[0].stand)
        self._all = Members(*map(np.stack, zip(*parts, strict=True)))

    def under(self, scenarios: Scenarios, chance: Float[np.ndarray, " run"] | float = 1.0) -> Members:
        """The members of each of `scenarios` in turn, weighted by its `chance`."""
        own = self._all.pick(scenarios)
        own = own._replace(weight=own.weight * np.reshape(chance, (-1, 1)))
        return Members(*(values.ravel() for values in own))

    @property
    def whole(self) -> Members:
        return self.under(np.arange(len(self.tree.places)), self.tree.probabilities)

    def some(self, most: int) -> Members:
        """All tuning members, or `most` others like them if they are more."""
        few = self._all.stand.size <= most
        return self.whole if few else self.runner.population.drawn(most, TUNING, self.every_stand)

    def checking(self, scenario: int | None = None) -> Members:
        count = int(
            np.clip(_CHECKS * (self._all.stand.size if scenario is None else self.members), *_CHECK_RANGE)
        )
        count = max(count, _CHECKS_A_STAND * len(self.experiment.plots) * self.every_stand)
        return self.runner.population.drawn(count, CHECKING, self.every_stand, scenario)

    def run(self, values: Runs, scenarios: Scenarios) -> Float[np.ndarray, "run member outcome"]:
        """The outcomes of each run's decisions, in its scenario."""
        runs = np.repeat(np.arange(len(values)), self.members)
        results = self.runner.run(self.under(scenarios), Cutting(values[:, None], plan=runs))
        return results.reshape(len(values), self.members, -1)

    def vjp(self, values: Runs, scenarios: Scenarios) -> tuple[Results, Callable[[Sequence[Results]], Runs]]:
        """As `Runner.vjp`, for the members of each run in turn."""
        return self.runner.vjp(self.under(scenarios), values, np.repeat(np.arange(len(values)), self.members))
