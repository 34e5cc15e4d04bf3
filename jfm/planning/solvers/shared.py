"""One plan for all stands: Ma's three formulations (sections 4.2.3 to 4.2.5), as problems for one solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jfm.errors import InputError
from jfm.planning.constraints import TOLERANCE, Floors
from jfm.planning.evaluation.outcomes import OWN
from jfm.planning.evaluation.runner import Cutting
from jfm.planning.evaluation.sample import Sample
from jfm.planning.solvers.ascent import AIMED, FIRST_STEP, Effort, Plans, Solutions
from jfm.planning.solvers.found import Found
from jfm.planning.solvers.solver import Aim, Problems, solve
from jfm.planning.tree import Nodes
from jfm.progress import progress_bar

Weights = Float[np.ndarray, "*problem outcome"]
Bounds = tuple[np.ndarray | float, np.ndarray | float]

# The first starts cut these shares of everything: the paper's partial regimes, and no harvest.
_EVEN_SHARES = (0.5, 0.0, 0.2, 0.8)
SHORT_STEP = 0.04
# After each check of the floors: how far any value may move, and the most steps to move it in.
_CORRECTIONS = ((np.inf, 24), (0.12, 10), (0.06, 8), (0.04, 6))
# No correction makes up for missing a floor by this share, and a miss over `_NEAR` is given a free hand.
_HOPELESS, _NEAR = 0.3, 0.05
# The shares of its cuts that a plan tries in turn to keep, when corrections leave it short.
_EASING = (0.99, 0.97, 0.93, 0.85, 0.7, 0.4, 0.0)


@dataclass(eq=False)
class Search:
    """tail: the worst share of outcomes that counts. terminal: whether the terminal value counts as NPV.
    ideals: the best that one plan for all scenarios reaches on each criterion, once it has been asked for.
    """

    sample: Sample
    floors: Floors
    tail: float
    terminal: bool
    starts: int
    steps: int
    progress: bool = False
    ideals: dict[str, Solutions] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.tree, self.outcomes, self.form = self.sample.tree, self.sample.outcomes, self.sample.runner.form
        self._offsets = np.zeros_like(self.floors.required(self.outcomes))

    @property
    def common(self) -> Nodes:
        """The decision at each stage of one plan for all scenarios."""
        return self.tree.nodes_for("robust")

    @property
    def bounds(self) -> Bounds:
        return 0.0, 1.0

    def counted(self, weights: Mapping[str, float]) -> dict[str, float]:
        return {**weights, "terminal_value": weights.get("npv", 0) * self.terminal}

    def cutting(self, values: Float[np.ndarray, "node value"], nodes: Nodes | None = None) -> Cutting:
        return Cutting(values[self.common[:1] if nodes is None else nodes][:, None])

    def _even(self, share: float) -> Float[np.ndarray, "node value"]:
        return np.tile(self.form.even(share), (self.common.max() + 1, 1))

    @cached_property
    def _even_means(self) -> Float[np.ndarray, "share outcome"]:
        members, run = self.sample.whole, self.sample.runner.run
        return np.array([members.weight @ run(members, self.cutting(self._even(x))) for x in _EVEN_SHARES])

    def _bundles(self) -> np.ndarray:
        return np.arange(len(self.floors.columns(self.outcomes)))

    def problems(
        self, start: Plans, weights: Weights, bounds: Bounds | None = None, method: str = "robust"
    ) -> tuple[Aim, Problems]:
        count, tree = len(start), self.tree
        weights = np.broadcast_to(weights, (count, weights.shape[-1]))
        scenarios = np.tile(np.arange(len(tree.places)), (count, 1))
        chance, nodes = tree.probabilities[scenarios], tree.nodes if method == "tree" else self.common
        if method == "single":
            scenarios, chance, nodes = np.arange(count)[:, None], np.ones((count, 1)), nodes[:1]
        least, most = (np.broadcast_to(end, start.shape).astype(np.float32) for end in bounds or self.bounds)
        scale, offsets = abs(self._even_means @ weights.T).max(0), np.tile(self._offsets, (count, 1, 1))
        problems = Problems(
            start, least, most, scenarios, chance, weights, np.where(scale, scale, 1), offsets
        )
        return Aim(nodes, self.tail, self.floors, self._bundles()), problems

    def solve(
        self,
        label: str,
        aim: Aim,
        problems: Problems,
        most: int | None = None,
        first_step: float = FIRST_STEP,
    ) -> Solutions:
        steps = min(self.steps, most or self.steps)
        with progress_bar(label, steps, self.progress) as advance:
            return solve(self.sample, aim, problems, Effort(steps, first_step), advance)

    def first_plans(self, weights: Weights) -> Plans:
        """The best even cut, then no harvest, which meets most floors, then shares drawn at random."""
        first = self._even(_EVEN_SHARES[(self._even_means @ weights).argmax()])
        drawn = np.random.default_rng(self.sample.experiment.settings.seed).random(
            (self.starts, *first.shape)
        )
        return np.array([first, self._even(0.0 if first.any() else 0.5), *drawn**2])[: self.starts]

    def _require_floors(self, found: Solutions, where: str = "", tolerance: float = TOLERANCE) -> None:
        if found.shortfall > tolerance:
            mend = f"Lower the floor{'' if found.converged else ', or allow more steps'}."
            raise self.floors.refusal(found.missed, self.outcomes, where, mend)

    def _check(self, aim: Aim, problems: Problems, found: Solutions) -> tuple[np.ndarray, np.ndarray]:
        """What each plan misses its floors by on the checking members, and how far tuning members are off."""
        sample, missed, offsets = self.sample, [], []
        for values, scenarios, chance in zip(found.values, problems.scenarios, problems.chance, strict=True):
            many = sample.checking(int(scenarios[0]) if len(scenarios) < len(self.tree.places) else None)
            few, cutting = sample.under(scenarios, chance), self.cutting(values, aim.nodes)
            sure = self.floors.reached(sample.runner.run(many, cutting), many, self.outcomes, "sure")[0]
            tuned = self.floors.reached(sample.runner.run(few, cutting), few, self.outcomes, "smooth")[0]
            missed.append(self.floors.missed(sure, self.outcomes).max(0))
            offsets.append(sure - tuned)
        return np.array(missed), np.array(offsets)

    def settle(self, aim: Aim, problems: Problems, found: Solutions) -> Solutions:
        """Make the floors hold beyond the tuning members, which a plan can overfit.

        Their outcomes are shifted by what a far larger sample shows, and the plan is tuned again nearby.
        """
        if not self.floors:
            return found
        best, every = Solutions(*(each.copy() for each in found)), np.arange(len(found.value))
        best.missed[...] = np.inf
        for radius, steps in (*_CORRECTIONS, (0, 0)):
            missed, offsets = self._check(aim, problems, found)
            best.keep_better(every, found.values, found.value, missed, found.prices)
            worst, idle = missed.max(1), ~found.prices.any(1)
            met = (worst <= AIMED) & ((worst > -2 * AIMED) | idle)
            if not steps or met.all() or min(found.shortfall.max(), worst.max()) > _HOPELESS:
                break
            reach = np.where(worst > _NEAR, np.inf, radius)[:, None, None]
            least, most = (
                (found.values + side * reach).clip(problems.least, problems.most) for side in (-1, 1)
            )
            near = problems._replace(start=found.values, least=least, most=most, offsets=offsets)
            found = self.solve("Making sure of the floors", aim, near, steps, SHORT_STEP)
            best.steps[...] += found.steps
        self._offsets = offsets.mean(0)
        self._ease(aim, problems, best)
        return best

    def _ease(self, aim: Aim, problems: Problems, best: Solutions) -> None:
        """A plan that ends just short of a floor is drawn towards no harvest until it holds."""
        rest = self.form.even(0.0)
        for kept in _EASING:
            if not len(short := np.flatnonzero((best.shortfall > TOLERANCE) & (best.shortfall < _HOPELESS))):
                break
            lighter = problems._replace(start=rest + kept * (best.values - rest))
            tried = self.solve("Making sure of the floors", aim, lighter, 1).pick(short)
            missed = self._check(aim, lighter.pick(short), tried)[0]
            held = missed.max(1) <= TOLERANCE
            best.keep_better(short[held], tried.values[held], tried.value[held], missed[held])

    def find_ideals(self, names: Sequence[str]) -> None:
        if wanted := [name for name in names if name not in self.ideals]:
            weights = np.array([self.outcomes.vector(self.counted({name: 1})) for name in wanted])
            starts = np.array([self.first_plans(each)[0] for each in weights])
            found = self.solve("Each criterion's best", *self.problems(starts, weights))
            self.ideals |= {name: found.pick(index) for index, name in enumerate(wanted)}

    def scaled(self, weights: Mapping[str, float]) -> dict[str, float]:
        """Weights on outcomes. In a mix, each criterion counts as a share of its ideal.

        The weighted regret Σ w (M - f) / M of equation 4-5 is then one less the objective.
        """
        if len(weights) == 1:
            return self.counted(weights)
        self.find_ideals(list(weights))
        for name in weights:
            self._require_floors(self.ideals[name], tolerance=_HOPELESS)
            if self.ideals[name].value <= 0:
                raise InputError(f"No plan gives any {name} here, so it cannot be weighed. Leave it out.")
        return self.counted({name: x / float(self.ideals[name].value) for name, x in weights.items()})

    def entry_costs(self, weights: Weights) -> bool:
        paid = self.sample.experiment.settings.economics.cost_per_entry > 0
        return paid and bool(weights[self.outcomes.named("npv") | self.outcomes.named(OWN)].any())

    def _open(self, values: Plans, weights: Weights) -> Bounds:
        """Where an entry has a cost, the harvests that a plan skips stay skipped."""
        return (0.0, np.asarray(values.any(-1, keepdims=True))) if self.entry_costs(weights) else self.bounds

    def refined(self, found: Solutions, weights: Weights) -> tuple[Solutions, Bounds]:
        """A fixed cost has no slope, so stages are closed one at a time for as long as that pays."""
        while self.entry_costs(weights) and len(cut := np.flatnonzero(found.values.any(1))):
            most = np.tile(found.values.any(1, keepdims=True), (len(cut), 1, 1))
            most[np.arange(len(cut)), cut] = False
            tried = self.solve("Fewer entries", *self.problems(found.values * most, weights, (0.0, most)))
            best = tried.pick(tried.best())
            if best.shortfall > AIMED or best.value <= found.value:
                break
            found = best
        return found, self._open(found.values, weights)

    def first_search(self, weights: Weights) -> Solutions:
        return self.solve("One plan for all scenarios", *self.problems(self.first_plans(weights), weights))

    def robust(self, weights: Mapping[str, float]) -> tuple[Solutions, Solutions]:
        """One plan for all scenarios, and where each start ended."""
        ends = self.first_search(vector := self.outcomes.vector(weights))
        found, bounds = self.refined(ends.pick(ends.best()), vector)
        found = self.settle(*self.problems(found.values[None], vector, bounds), found.pick(None)).pick(0)
        self._require_floors(found)
        return found, ends

    def adaptive(self, method: str, start: Plans, weights: Mapping[str, float]) -> Solutions:
        """The problem of the tree, or those of the single scenarios, from values by scenario and stage.

        The solver keeps the best plan that it meets, so without floors none is worse than `start`.
        """
        if method == "tree":
            by_node = np.zeros((1, self.tree.nodes.max() + 1, start.shape[-1]))
            by_node[0, self.tree.nodes] = start
            start = by_node
        vector = self.outcomes.vector(weights)
        label = "A decision for each node" if method == "tree" else "A plan for each scenario"
        posed = self.problems(start, vector, self._open(start, vector), method)
        found = self.settle(*posed, self.solve(label, *posed))
        worst = int(found.shortfall.argmax())
        climate, fire, _ = self.tree.scenarios.iloc[worst]
        self._require_floors(found.pick(worst), f" under {climate} and {fire}" * (method == "single"))
        return found

    def mixes(self, weights: Sequence[Mapping[str, float]]) -> Solutions:
        """One plan for all scenarios under each mix, each from its criteria's ideal plans mixed alike."""
        vectors = np.array([self.outcomes.vector(self.scaled(each)) for each in weights])
        starts = [np.sum([x * self.ideals[name].values for name, x in mix.items()], 0) for mix in weights]
        return self.solve("The trade-off curve", *self.problems(np.array(starts), vectors))

    def find(self, method: str, weights: Mapping[str, float]) -> Found:
        """Each method starts from the plan of the one before, which is among its own choices."""
        robust, ends = self.robust(weights)
        solved, common = robust.pick(None), None
        cutting = self.cutting(values := self.form.rounded(robust.values))
        if method in ("tree", "single"):
            solved, common = self.adaptive("tree", robust.values[self.common], weights), cutting
            if method == "single":
                solved = self.adaptive("single", solved.values[0, self.tree.nodes], weights)
            values = self.form.rounded(np.concatenate(solved.values))
            cutting = self.cutting(values, self.tree.nodes_for(method))
        chance = self.tree.probabilities if method == "single" else np.ones(1)
        return Found(
            cutting,
            float(chance @ solved.value),
            solved.missed.max(0),
            chance @ solved.prices,
            len(values),
            bool(solved.converged.all()),
            int(solved.steps.max()),
            tuple(ends.value.tolist()),
            {name: float(each.value) for name, each in self.ideals.items()},
            common=common,
        )
