"""A year's processes, one after another, and each one's share of the deaths."""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, PyTree

from jfm.models.arrays import Array
from jfm.models.forest.dynamics import Change, Drivers, Rates
from jfm.models.forest.processes import Kinds, like, tracks_of
from jfm.models.forest.stand import Trees, of_kinds, with_kinds
from jfm.models.fusion import materialize

# What rounding may take a probability or a share out of its range by.
_ROUNDING = 1e-5
Valid = dict[str, Bool[Array, " member"]]
Reached = Float[Array, "row reached member"]


class Processed(NamedTuple):
    """The rates after all processes, their states, and for each whether its results were possible.

    shares: of the deaths, for each process that changed mortality, in the `kinds` that any process reaches.
    """

    rates: Rates
    parts: dict[str, PyTree]
    valid: Valid
    kinds: list[int]
    shares: dict[str, Reached]

    def killed(self, change: Change) -> dict[str, Reached]:
        if not self.shares:
            return {}
        dead = materialize(of_kinds(change.before, self.kinds) - of_kinds(change.alive, self.kinds))
        return {name: materialize(dead * share) for name, share in self.shares.items()}

    def among_all(self, trees: Reached) -> Trees:
        return with_kinds(0, self.kinds, trees, len(self.rates.recruits))


def within(values: Any, most: float = jnp.inf) -> Bool[Array, " #member"]:
    """Whether all of a member's values are finite, and from zero to `most`."""
    values = materialize(jnp.atleast_1d(values))
    wrong = jnp.where((values >= -_ROUNDING) & (values < most + _ROUNDING), 0.0, 1.0)
    while wrong.ndim > 1:
        wrong = materialize(wrong.sum(0))
    return wrong == 0


def kinds_changed_by(process: Any, layout: Kinds) -> list[int]:
    confined = getattr(process, "hosts_only", False)
    return layout.of(*tracks_of(process)) if confined else list(range(len(layout.names)))


def _hazard(mortality: Trees, before: Trees | float = 0.0) -> Trees:
    """What takes the probability of death from `before` to `mortality`."""
    # XLA would compute log1p one number at a time.
    return -jnp.log(jnp.maximum(1 - mortality, 1e-6) / jnp.maximum(1 - before, 1e-6))


def _changed(old: Rates, new: Rates) -> dict[str, Array]:
    return {name: x for name, x, was in zip(Rates._fields, new, old, strict=True) if x is not was}


def _with(rates: Rates, kinds: list[int], changed: dict[str, Array]) -> Rates:
    count = len(rates.recruits)
    return rates._replace(**{x: with_kinds(getattr(rates, x), kinds, y, count) for x, y in changed.items()})


def processed(
    processes: Mapping[str, Any], layout: Kinds, parts: dict, trees: Trees, given: Rates, year: Drivers
) -> Processed:
    reach = {name: kinds_changed_by(x, layout) for name, x in sorted(processes.items())}
    if not (kinds := sorted({kind for each in reach.values() for kind in each})):
        return Processed(given, {}, {}, [], {})
    reach = {name: [kinds.index(kind) for kind in each] for name, each in reach.items()}
    rates = first = given.of_kinds(kinds)
    factors = []
    for name, at in reach.items():
        if (factor := getattr(processes[name], "background", None)) is not None:
            factors.append(
                with_kinds(1, at, jnp.broadcast_to(factor, (len(at), trees.shape[-1])), len(kinds))
            )
    if factors:
        factor = materialize(reduce(jnp.multiply, factors))
        rates = rates._replace(mortality=materialize(rates.mortality * factor[None]))
    usual, states, added, valid = rates.mortality, {}, {}, Valid()
    for name, at in reach.items():
        old = rates.of_kinds(at)
        own, new = processes[name](parts[name], trees, old, year)
        changed = {x: materialize(like(getattr(old, x), y)) for x, y in _changed(old, new).items()}
        valid[name] = reduce(jnp.logical_and, map(within, changed.values()), jnp.ones_like(year.length, bool))
        states[name] = like(parts[name], own)
        if "mortality" in changed:
            changed["mortality"] = jnp.where(changed["mortality"] > 1, 1, changed["mortality"])
            rise = _hazard(changed["mortality"], old.mortality)
            added[name] = with_kinds(0, at, jax.nn.relu(rise), len(kinds))
        rates = _with(rates, at, changed)
    # A hazard too small for that logarithm still has its deaths.
    whole = materialize(1 / sum(added.values(), _hazard(usual) + 1e-9))
    shares = {name: x * whole for name, x in added.items()}
    return Processed(_with(given, kinds, _changed(first, rates)), states, valid, kinds, shares)
