"""The futures that a plan faces, and which of them can be told apart at each harvest (Ma 2016, 4.2.2)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from jfm.errors import InputError
from jfm.io.options import ReadOptions
from jfm.io.tables.table import read_table
from jfm.io.tables.unread import check_columns
from jfm.planning.evaluation.outcomes import OVER_THE_RUN
from jfm.projection.engine.batches import take
from jfm.projection.experiment import Experiment
from jfm.projection.scenarios.climates import RCPS
from jfm.projection.scenarios.crossing import labelled
from jfm.projection.settings import Choices

Nodes = Integer[np.ndarray, "scenario stage"]

_COLUMNS = ("climate", "fire", "probability")
# `Plan.scenarios` has these too.
_RESULTS = tuple(name + ending for name in OVER_THE_RUN for ending in ("", "_se"))


def paper_fires(stages: Sequence[int]) -> list[str]:
    """Severities stay at S1, or turn to S2 for good in the cycle that ends at one of the stages."""
    return ["guyette", *(f"guyette-severe@{year}" for year in stages[-2::-1]), "guyette-severe"]


def futures(
    climate: Choices | None,
    fire: Choices | None,
    scenarios: str | Path | pd.DataFrame | None,
    stages: Sequence[int],
    options: ReadOptions | None,
) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any], dict[str, str]]:
    """Each scenario's labels and probability, what the climate and fire labels stand for, and file hashes."""
    climates = labelled(RCPS if climate is None else climate, "climate")
    fires = labelled(paper_fires(stages) if fire is None else fire, "fire")
    if scenarios is None:
        frame = pd.DataFrame(itertools.product(climates, fires), columns=["climate", "fire"])
        return frame.assign(probability=1 / len(frame)), climates, fires, {}

    table = read_table(scenarios, expect=_COLUMNS, options=options, argument="scenarios")
    frame = pd.DataFrame({name: table.text(table.require(name)) for name in ("climate", "fire")}, dtype=str)
    chance = table.numbers(column := table.require("probability"), minimum=0, maximum=1)
    check_columns(table, _COLUMNS, harmless=_RESULTS)
    table.refuse(chance == 0, column, "a scenario that cannot happen has no plan. Remove the row")
    if (again := frame.duplicated().to_numpy()).any():
        raise table.error(int(again.argmax()), "fire", "an earlier row has this scenario. Keep one")
    if abs(chance.sum() - 1) > 0.011:
        raise InputError(f"{table.name}: the probabilities add up to {chance.sum():.4g}. Make them add to 1.")
    for axis, given, known in (("climate", climate, climates), ("fire", fire, fires)):
        if given is not None and (unused := sorted(set(known) - set(frame[axis]))):
            raise InputError(f"{table.name} has no row for the {axis} {unused[0]!r}. Add one, or drop it.")
    return (
        frame.assign(probability=chance / chance.sum()),
        {label: climates.get(label, label) for label in frame["climate"]},
        {label: fires.get(label, label) for label in frame["fire"]},
        {table.name: table.hash},
    )


@dataclass(frozen=True, eq=False)
class Tree:
    """scenarios: climate, fire and probability. places: each one's index in the experiment.
    stages: the years of harvest. nodes: equal for scenarios whose climate and fire regime have been the
    same up to a stage, so that a decision by node cannot use what is yet to happen.
    """

    scenarios: pd.DataFrame
    places: Integer[np.ndarray, " scenario"]
    stages: Integer[np.ndarray, " stage"]
    nodes: Nodes

    @property
    def probabilities(self) -> Float[np.ndarray, " scenario"]:
        return self.scenarios["probability"].to_numpy()

    def nodes_for(self, method: str) -> Nodes:
        """Which decision each scenario takes at each stage."""
        own = np.arange(self.nodes.size).reshape(self.nodes.shape)
        return {"robust": own % len(self.stages), "tree": self.nodes, "single": own}[method]


def grow_tree(scenarios: pd.DataFrame, experiment: Experiment, stages: Sequence[int]) -> Tree:
    crossed = list(itertools.product(experiment.labels["climate"], experiment.labels["fire"]))
    places = [crossed.index(pair) for pair in zip(scenarios["climate"], scenarios["fire"], strict=True)]
    drivers = [jax.tree.leaves(take(experiment.scenarios, place)) for place in np.array(places)]
    seen: dict[tuple[Any, ...], int] = {}

    def node(leaves: list[np.ndarray], year: int) -> int:
        history = (np.atleast_1d(values)[:year].tobytes() for values in leaves)
        return seen.setdefault((year, *history), len(seen))

    nodes = [[node(leaves, year) for leaves in drivers] for year in stages]
    return Tree(scenarios, np.array(places), np.array(stages), np.array(nodes).T)
