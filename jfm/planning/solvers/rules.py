"""A marking rule: one cut for every entry, which is a function of the stand as it then is.

An order has no slope. So classes get scores, and those with near scores are cut together; once the gradients
have drawn the scores apart, their order is made strict, and the rest of the rule is tuned to it.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jfm.planning.objectives import tail_terms
from jfm.planning.policies import RESIDUAL, VOLUME, Rule
from jfm.planning.solvers.ascent import AIMED, Plans, Solutions
from jfm.planning.solvers.shared import SHORT_STEP, Bounds, Search, Weights
from jfm.planning.tree import Nodes

Rules = Float[np.ndarray, "node value"]

# The least volumes to try when an entry has a cost, m³/ha.
_VOLUMES = (0, 5, 10, 15, 20, 30, 40, 50, 65, 80, 100, 130)
# Each start's share of every class, largest diameter (cm), and residual as a share of the stand at the start.
_STARTS = ((0.5, 55.0, 0.0), (0.0, 40.0, 0.0), (1.0, 65.0, 0.6))
# The share of the objective that may be given up for a plainer rule.
_NEGLIGIBLE = 5e-4
# The search for the order ends by design: its scores need only have drawn apart.
_ORDER_STEPS = 30


@dataclass(eq=False)
class RuleSearch(Search):
    """least_volume: the least that the rule's own may be, m³/ha."""

    least_volume: float = 0.0

    @property
    def rule(self) -> Rule:
        assert isinstance(self.form, Rule)
        return self.form

    @property
    def common(self) -> Nodes:
        """The last entry has a rule of its own if what it leaves counts for nothing. So has the first if no
        floor keeps the stand as it is, since that cut may turn it into quite another.
        """
        nodes, stages = np.zeros_like(self.tree.nodes), len(self.tree.stages)
        nodes[:, 1:] = "basal_area" not in self.floors.levels and stages > 2
        nodes[:, -1] += not self.terminal and stages > 1
        return nodes

    @property
    def bounds(self) -> Bounds:
        least = self.least_volume / VOLUME
        return self.rule.joined(0, -0.5, 0, 0, least), self.rule.joined(1, 1.5, 1, 3, least)

    def _bundles(self) -> np.ndarray:
        columns = self.floors.columns(self.outcomes)
        nodes = self.common[0, np.searchsorted(self.tree.stages, self.outcomes.when[columns])]
        names = np.unique(self.outcomes.columns[columns], return_inverse=True)[1]
        return np.unique(3 * names + nodes, return_inverse=True)[1]

    def _worth(self) -> Float[np.ndarray, " kind"]:
        """Classes from 0 to 1, by the rank of their price and then of their size."""
        config, cells = self.sample.experiment.config, self.rule.cells
        worth = np.asarray(config.market.prices) * np.log(config.grid.diameters)[:, None]
        means = np.tensordot(cells, worth, 2) / cells.sum((1, 2)).clip(1)
        return means.argsort(kind="stable").argsort() / max(len(cells) - 1, 1)

    def first_plans(self, weights: Weights) -> Plans:
        """A moderate cut, a diameter limit and a cut to a residual, and then rules drawn at random."""
        experiment, rule, floor = self.sample.experiment, self.rule, self.floors.levels.get("basal_area", 0)
        stems = (np.asarray(experiment.stands.trees).sum(1) * experiment.stands.measured) @ experiment.areas
        standing = stems @ np.square(experiment.config.grid.diameters) * np.pi / 40_000
        plans = [
            rule.joined(share, self._worth(), rule.over(dbh), max(1.1 * floor, part * standing) / RESIDUAL, 0)
            for share, dbh, part in _STARTS
        ]
        drawn = np.random.default_rng(experiment.settings.seed).random((self.starts, rule.size))
        drawn[:, -2] = plans[0][-2]
        return np.repeat(np.array([*plans, *drawn])[: self.starts, None], self.common.max() + 1, axis=1)

    def first_search(self, weights: Weights) -> Solutions:
        posed = self.problems(self.first_plans(weights), weights)
        return self.solve("The order of removal", *posed, _ORDER_STEPS)

    def _tried(self, values: Rules, weights: Weights) -> tuple[float, float]:
        """The objective on the tuning sample, and the most that a floor is missed by."""
        members = self.sample.whole
        results = self.sample.runner.run(members, self.cutting(values))
        reached = self.floors.reached(results, members, self.outcomes, "smooth")[0]
        value = members.weight @ tail_terms(results @ weights, members.weight, self.tail)
        return float(value), float(self.floors.missed(reached, self.outcomes).max(initial=0))

    def _plain(self, values: Rules, weights: Weights) -> Rules:
        """Without the clauses that earn next to nothing: the end of the order, part shares and diameters."""
        value, missed = self._tried(values, weights)

        def harmless(node: int, place: int, setting: float) -> bool:
            tried = values.copy()
            tried[node, place] = setting
            if (tried != values).any():
                new, now_missed = self._tried(tried, weights)
                if new < value - _NEGLIGIBLE * abs(value) or now_missed > missed + AIMED:
                    return False
            values[node, place] = setting
            return True

        places = self.rule.parts(np.arange(self.rule.size))
        for node, own in enumerate(values):
            at_the_end = True
            for kind in np.argsort(own[places.scores]):
                at_the_end = at_the_end and harmless(node, kind, 0)
                if 0 < own[kind] < 1 and not harmless(node, kind, 1):
                    harmless(node, kind, 0)
            for place in places.oversize:
                harmless(node, place, 0)
        return values

    def _worthwhile(self, values: Rules, weights: Weights) -> Rules:
        """With the best least volume, which has no slope either."""
        volumes = sorted({max(volume, self.least_volume) for volume in _VOLUMES})
        tries = [np.column_stack([values[:, :-1], np.full(len(values), x / VOLUME)]) for x in volumes]
        return max(tries, key=lambda x: self._tried(x, weights)[0]) if self.entry_costs(weights) else values

    def refined(self, found: Solutions, weights: Weights) -> tuple[Solutions, Bounds]:
        values, places = found.values.astype(float), self.rule.parts(np.arange(self.rule.size))
        for own in values:
            own[places.scores] = self.rule.strict(own[places.scores] + 1e-4 * self._worth())
        values = self._worthwhile(self._plain(values, weights), weights)
        # What was made plain stays so, unless a floor may need more than the residual to meet it.
        fixed = np.isin(values, (0, 1)) & (set(self.floors.levels) <= {"basal_area"})
        fixed[:, places.scores], fixed[:, places.least_volume], fixed[:, places.residual] = True, True, False
        least, most = (np.where(fixed, values, end) for end in self.bounds)
        posed = self.problems(values[None], weights, (least, most))
        tuned = self.solve("The rule in that order", *posed, first_step=SHORT_STEP).pick(0)
        return tuned._replace(steps=tuned.steps + found.steps), (least, most)
