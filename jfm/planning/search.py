"""Ma's three formulations (sections 4.2.3 to 4.2.5), as problems for the one solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jfm.errors import InputError
from jfm.planning.goals import FLOOR_TOLERANCE, Aim
from jfm.planning.sample import Sample
from jfm.planning.solver import Plans, Problems, Solutions, solve
from jfm.progress import progress_bar

Weights = Float[np.ndarray, "problem outcome"]

# The first starts cut these shares of everything: the paper's partial regimes, and no harvest.
_EVEN_SHARES = (0.5, 0.0, 0.2, 0.8)


@dataclass(eq=False)
class Search:
    """floors, tail: as in `Aim`. terminal: whether the value left standing counts as NPV.
    ideals: the best that one plan for all scenarios reaches on each criterion, once it has been asked for.
    """

    sample: Sample
    floors: Mapping[str, float]
    tail: float
    terminal: bool
    starts: int
    steps: int
    progress: bool = False
    ideals: dict[str, Solutions] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.tree, self.outcomes = self.sample.tree, self.sample.outcomes
        self._shape = (len(self.tree.stages), len(self.sample.classes.cells))
        self._even = np.array([np.full(self._shape, share) for share in _EVEN_SHARES])
        scenarios = np.arange(len(self.tree.places))
        runs = np.repeat(self._even, len(scenarios), axis=0), np.tile(scenarios, len(self._even))
        means = self.sample.vjp(*runs)[0].mean(1).reshape(len(self._even), len(scenarios), -1)
        self._even_means = self.tree.probabilities @ means

    def counted(self, weights: Mapping[str, float]) -> dict[str, float]:
        return {**weights, "terminal_value": weights.get("npv", 0) * self.terminal}

    def _solve(
        self, label: str, start: Plans, weights: Weights, method: str = "robust", most: Plans | None = None
    ) -> Solutions:
        count, tree = len(start), self.tree
        weights = np.broadcast_to(weights, (count, weights.shape[-1]))
        scenarios = np.tile(np.arange(len(tree.places)), (count, 1))
        chance, nodes = tree.probabilities[scenarios], tree.nodes_for(method)
        if method == "single":
            scenarios, chance, nodes = np.arange(count)[:, None], np.ones((count, 1)), nodes[:1]
        aim = Aim(weights, self.outcomes.vector(self.floors), self.tail)
        most = np.ones((*start.shape[:2], 1)) if most is None else most
        scale = abs(self._even_means @ weights.T).max(0)
        problems = Problems(start, most, scenarios, chance, nodes, aim)
        with progress_bar(label, self.steps, self.progress) as advance:
            return solve(self.sample, problems, np.where(scale > 0, scale, 1), self.steps, advance)

    def first_plans(self, weights: Float[np.ndarray, " outcome"]) -> Plans:
        """The best even cut, then no harvest, which meets most floors, then shares drawn at random."""
        first = self._even[(self._even_means @ weights).argmax()]
        drawn = np.random.default_rng(self.sample.experiment.settings.seed).random(
            (self.starts, *self._shape)
        )
        return np.array([first, self._even[1 if first.any() else 0], *drawn**2])[: self.starts]

    def _require_floors(self, found: Solutions, where: str = "") -> None:
        if found.shortfall <= FLOOR_TOLERANCE:
            return
        reached = {name: found.means[self.outcomes.columns == name].min() for name in self.floors}
        missed = [
            f"{name} reaches {reached[name]:.4g}, under its floor of {floor:g}"
            for name, floor in self.floors.items()
            if reached[name] < floor * (1 - FLOOR_TOLERANCE)
        ]
        raise InputError(
            f"The floors cannot be met{where}: in the nearest plan found, "
            f"{' and '.join(missed)}. Lower the floor{'' if found.converged else ', or allow more steps'}."
        )

    def find_ideals(self, names: Sequence[str]) -> None:
        if wanted := [name for name in names if name not in self.ideals]:
            weights = np.array([self.outcomes.vector(self.counted({name: 1})) for name in wanted])
            starts = np.array([self.first_plans(each)[0] for each in weights])
            found = self._solve("Each criterion's best", starts, weights)
            self.ideals |= {name: found.pick(index) for index, name in enumerate(wanted)}

    def scaled(self, weights: Mapping[str, float]) -> dict[str, float]:
        """Weights on outcomes. In a mix, each criterion counts as a share of its ideal.

        The weighted regret Σ w (M - f) / M of equation 4-5 is then one less the objective.
        """
        if len(weights) == 1:
            return self.counted(weights)
        self.find_ideals(list(weights))
        for name in weights:
            self._require_floors(self.ideals[name])
            if self.ideals[name].value <= 0:
                raise InputError(f"No plan gives any {name} here, so it cannot be weighed. Leave it out.")
        return self.counted({name: x / float(self.ideals[name].value) for name, x in weights.items()})

    def _skip_entries(self, found: Solutions, weights: Weights) -> Solutions:
        """A fixed cost has no slope, so stages are closed one at a time for as long as that pays."""
        while len(cut := np.flatnonzero(found.shares.any(1))):
            most = np.tile(found.shares.any(1, keepdims=True), (len(cut), 1, 1)).astype(float)
            most[np.arange(len(cut)), cut] = 0
            tried = self._solve("Fewer entries", found.shares * most, weights, most=most)
            best = tried.pick(tried.best())
            if best.shortfall > FLOOR_TOLERANCE or best.value <= found.value:
                break
            found = best
        return found

    def robust(self, weights: Mapping[str, float]) -> tuple[Solutions, Solutions]:
        """One plan for all scenarios, and where each start ended."""
        vector = self.outcomes.vector(weights)
        ends = self._solve("One plan for all scenarios", self.first_plans(vector), vector)
        found = ends.pick(ends.best())
        self._require_floors(found)
        return (self._skip_entries(found, vector) if self._entry_costs(weights) else found), ends

    def _entry_costs(self, weights: Mapping[str, float]) -> bool:
        return "npv" in weights and self.sample.experiment.settings.economics.cost_per_entry > 0

    def adaptive(self, method: str, start: Plans, weights: Mapping[str, float]) -> Solutions:
        """The problem of the tree, or those of the single scenarios, from shares by scenario and stage.

        The solver keeps the best plan that it meets, so the result is never worse than `start`.
        """
        if method == "tree":
            by_node = np.zeros((1, self.tree.nodes.max() + 1, self._shape[1]))
            by_node[0, self.tree.nodes] = start
            start = by_node
        most = start.any(2, keepdims=True).astype(float) if self._entry_costs(weights) else None
        label = "A decision for each node" if method == "tree" else "A plan for each scenario"
        found = self._solve(label, start, self.outcomes.vector(weights), method, most)
        worst = int(found.shortfall.argmax())
        climate, fire, _ = self.tree.scenarios.iloc[worst]
        self._require_floors(found.pick(worst), f" under {climate} and {fire}" * (method == "single"))
        return found

    def mixes(self, weights: Sequence[Mapping[str, float]]) -> Solutions:
        """One plan for all scenarios under each mix, each from its criteria's ideal plans mixed alike."""
        vectors = np.array([self.outcomes.vector(self.scaled(each)) for each in weights])
        starts = [np.sum([x * self.ideals[name].shares for name, x in mix.items()], 0) for mix in weights]
        return self._solve("The trade-off curve", np.array(starts), vectors)
