"""A user's rates, processes, harvests and metrics in a run: how they travel, and how they are checked."""

import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jfm.errors import InputError, blamed
from jfm.models.arrays import Array
from jfm.models.forest.accounts import State
from jfm.models.forest.causes import kinds_changed_by
from jfm.models.forest.dynamics import Drivers, Rates
from jfm.models.forest.managed import BACKGROUND, FIRE, Forest
from jfm.models.forest.processes import Cut, started
from jfm.models.forest.rates import RATES, Fitted, at_site, in_a_year, leaves_by_path

_NONE: Mapping[str, Any] = MappingProxyType({})


class Custom(NamedTuple):
    """All of a run's code that is not jfm's, by name."""

    rates: Mapping[str, Fitted] = _NONE
    processes: Mapping[str, Any] = _NONE
    harvests: Mapping[str, Any] = _NONE
    metrics: Mapping[str, Callable[..., Array]] = _NONE


@dataclass(frozen=True)
class _Code:
    """A user's code equals only itself and its copies, so that no other run reuses what is traced from it.

    jfm's own processes and harvests cannot be edited, so their structure tells them apart.
    """

    rest: PyTree = field(compare=False, repr=False)
    identity: uuid.UUID | str


class UserCode(eqx.Module):
    """`Custom` in the form that compiled code takes: its arrays, and all else as one static value."""

    arrays: list[Array]
    code: _Code = eqx.field(static=True)

    @staticmethod
    def of(custom: Custom) -> "UserCode | None":
        arrays, rest = eqx.partition(Custom(*map(dict, custom)), eqx.is_array)
        places = jax.tree.map(lambda _: 0, arrays)
        parts = [*custom.processes.values(), *custom.harvests.values()]
        own = all(type(x).__module__.startswith("jfm.models.") for x in parts)
        only = own and not (custom.rates or custom.metrics)
        code = _Code((places, rest), str(jax.tree.structure(arrays)) if only else uuid.uuid4())
        return UserCode(jax.tree.leaves(arrays), code) if any(custom) else None

    def opened(self) -> Custom:
        places, rest = self.code.rest
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(places), self.arrays), rest)


def has_user_code(tree: PyTree) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, UserCode))
    return any(isinstance(x, UserCode) and isinstance(x.code.identity, uuid.UUID) for x in leaves)


def is_part(value: Any) -> bool:
    """Whether it has the form of a `Process` or a `Harvest`."""
    return callable(value) and hasattr(value, "init")


def checked_processes(processes: Any) -> dict[str, Any]:
    if not isinstance(processes, Mapping | None):
        raise InputError("processes must map a name to each process, as in {'pest': Pest()}.")
    for name, process in (processes or {}).items():
        if not str(name).replace("-", "_").isidentifier() or name in (BACKGROUND, FIRE, "harvest", *RATES):
            raise InputError(
                f"A process cannot be named {name!r}. Give it one word that is not one of jfm's."
            )
        if isinstance(process, type) or not is_part(process):
            raise InputError(
                f"The process {name!r} must be an instance of a class with the methods init(trees) and "
                "__call__(own, trees, rates, year)."
            )
    return dict(processes or {})


def _title(forest: Forest, name: str) -> str:
    if name in RATES:
        return f"The {name} function"
    return f"The process {name!r}" if name in forest.processes else f"The {name}"


def _require(what: str, value: Any, shape: tuple[int, ...], axes: str) -> None:
    given = np.shape(value)
    if len(given) > len(shape) or any(
        x not in (1, y) for x, y in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"{what} has the shape {given}, which does not broadcast to {shape}{axes}")


def _require_state(old: PyTree, new: PyTree, members: int) -> None:
    if list(leaves_by_path(old)) != list(leaves_by_path(new)):
        raise ValueError("the state that it returns has another structure than the one that `init` gives")
    for (path, before), after in zip(leaves_by_path(old).items(), jax.tree.leaves(new), strict=True):
        what = f"its state{path and ' '}{path}"
        if before.shape[-1] != members:
            raise ValueError(
                f"{what} has the shape {before.shape}, whose last axis is not the {members} members"
            )
        _require(what, after, before.shape, ", as `init` gives it")
        if jnp.result_type(after).kind == "f" != before.dtype.kind:
            raise ValueError(f"{what} starts as whole numbers and becomes fractions. Start it from 0.0")


def _called(name: str, forest: Forest, state: State, year: Drivers, usual: Rates) -> PyTree:
    """What one of `Forest.custom` gives on its own, once its shapes are found right."""
    trees, part, members = state.trees, forest.custom[name], state.trees.shape[-1]
    if name in RATES:
        x = forest.predictors(trees, year)
        return in_a_year(at_site(part, forest.grid, forest.site), name, x, year.length[None, None])
    part = part.bind(forest.for_binding) if hasattr(part, "bind") else part
    own = started(state.parts[name] if name in state.parts else part.init(trees), members)
    form: Any = Rates if name in forest.processes else Cut
    rates, shape = [], trees.shape
    if form is Rates:
        rates = [usual.of_kinds(kinds_changed_by(part, forest.stands.layout))]
        shape = rates[0].growth.shape
    result = part(own, trees, *rates, year)
    if not isinstance(result, tuple) or len(result) != 2 or not isinstance(result[1], form):
        raise ValueError(f"it must return its state and {'the rates' if form is Rates else 'a Cut'}")
    _require_state(own, result[0], members)
    for field_name, value in result[1]._asdict().items():
        first = (
            0
            if field_name in ("growth", "mortality", "share")
            else 2
            if field_name in ("burn", "cost", "gaps")
            else 1
        )
        _require(field_name, value, shape[first:], f", for {', '.join(('row', 'kind', 'member')[first:])}")
    if form is Cut and result[1].planted is not None and forest.regrowth is None:
        raise ValueError("this model has no regrowth, so nothing can be planted in it")
    return result


def calls(
    forest: Forest, state: State, drivers: Drivers, rates: Rates, metrics: bool = True
) -> dict[str, PyTree]:
    """What each of a user's functions gives in the first year, under the words that name it."""
    year, found = jax.tree.map(lambda x: x[0], drivers), {}
    for name in forest.custom:
        with blamed(title := _title(forest, name)):
            found[title] = _called(name, forest, state, year, rates)
    for name in forest.metrics if metrics else ():
        with blamed(title := f"The metric {name!r}"):
            ready = forest.bound()
            found[title] = value = ready.metrics[name](ready, ready.completed(state))
            if np.shape(value) != state.trees.shape[-1:]:
                raise ValueError(
                    f"it gives the shape {np.shape(value)}, and must give one number for each member"
                )
    return found


def check_calls(forest: Forest, state: State, drivers: Drivers, metrics: bool = True) -> None:
    """Check the shapes that a user's functions give. This computes nothing, so it works while tracing."""
    if forest.custom or (metrics and forest.metrics):
        alike = Rates(*map(jnp.ones, [state.trees.shape] * 2 + [state.trees.shape[1:]] * 2))
        jax.eval_shape(lambda: calls(forest, state, drivers, alike, metrics))


def raise_fault(forest: Forest, fault: Any) -> None:
    """Name the function that `State.fault` blames, if it blames one."""
    if fault is None or not (fault := np.asarray(fault))[0].any():
        return
    number, year = min(fault.T[fault[0] > 0].tolist(), key=lambda each: each[::-1])
    name = list(forest.custom)[number - 1]
    wrong = "a share outside 0 to 1" if name in forest.own_harvests else "a negative rate"
    raise InputError(
        f"{_title(forest, name)} gives NaN, an infinite value or {wrong} in year {year}. It is called for "
        "every diameter and kind, even where there are no trees, so guard its divisions and logarithms."
    )
