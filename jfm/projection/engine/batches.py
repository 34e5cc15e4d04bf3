"""Line stands, posterior draws and scenarios up by member. This works on the host and in compiled code."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Integer

from jfm.models.forest.managed import State
from jfm.projection.simulate import Draws, MemberInputs, Scenarios, Stands

Index = Integer[np.ndarray | Array, "*block member"]
Tree = TypeVar("Tree")


def take(tree: Tree, index: Index | slice) -> Tree:
    """Select along the last axis of every array."""
    return jax.tree.map(lambda values: values[..., index], tree)


class Choice(NamedTuple):
    """Each member's scenario and posterior draw, and the member whose noise, and whose fires, it has."""

    scenario: Index
    draw: Index
    noise: Index
    fire: Index

    @staticmethod
    def usual(scenario: Index, member: Index) -> "Choice":
        """Member m takes draw m, and has noise and fires of its own."""
        return Choice(scenario.astype(np.int32), *[member.astype(np.int32)] * 3)


def assemble(
    draws: Draws, scenarios: Scenarios, stands: Stands, choice: Choice, resumed: State | None
) -> MemberInputs:
    """`stands` and `resumed` are by member already. When the draws run out, they start over."""
    chosen = take(draws, choice.draw % draws.recruitment_sd.shape[-1]), take(scenarios, choice.scenario)
    return MemberInputs(stands, *chosen, choice.noise, choice.fire, resumed)
