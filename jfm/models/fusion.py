"""All that leans on the habits of XLA's CPU compiler. None of it changes a number: it can only be slow.

Left alone, XLA fuses a year of the forest into a few loops that work out the stand's sums again in every
cell, and it hands short sums to a library that is made for long ones. `materialize` marks where a loop should
end. XLA keeps the marks under `compiler_options`, which only the outermost `jax.jit` can take. Under anyone
else's, `rewritten` has the same effect from inside the program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jfm.models.arrays import Array

Arrays = TypeVar("Arrays")
Places = tuple[int | None, ...]

CPU_BLOCK = 128
"""The members to run at once on a CPU, so that their arrays stay in a core's cache."""

# These are not a stable interface, so each is used only where the installed XLA takes it.
# benchmarks/without.py shows what each one gains.
_QUICK_COMPILING: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_CPU_OPTIONS = _QUICK_COMPILING | {
    # The first pass would drop the marks before loops are fused. The second would split each loop between
    # threads, when every core already has a block of its own.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    # The kernel library is quick at matrix products, but slower than a fused loop at short sums.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
}


def materialize(values: Arrays) -> Arrays:
    """`values`, computed once and held in memory, as are their gradients."""
    # An extra axis keeps XLA from writing a result over its input, which it would not vectorise.
    held = jax.lax.optimization_barrier(
        jax.tree.map(lambda x: x.reshape(1, *x.shape) if jnp.ndim(x) > 1 else x, values)
    )
    return jax.tree.map(lambda x, like: x.reshape(jnp.shape(like)), held, values)


def _given(places: Places, axis: int, like: Array) -> Array:
    return jnp.array([x is not None for x in places]).reshape(-1, *[1] * (like.ndim - 1 - axis))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _taken(values: Array, places: Places, axis: int) -> Array:
    return jnp.take(values, jnp.array([x or 0 for x in places]), axis, mode="clip")


@_taken.defjvp
def _taken_slope(places: Places, axis: int, values: Any, tangents: Any) -> tuple[Array, Array]:
    """Written as a scatter, so that the gradient is an index again."""
    taken, (change,) = _taken(values[0], places, axis), tangents
    targets = tuple(places.index(x) if x in places else None for x in range(change.shape[axis]))
    change = jnp.where(jnp.broadcast_to(_given(targets, axis, change), change.shape), change, 0)
    into = jnp.zeros_like(taken).at[(*[slice(None)] * axis, jnp.array([x or 0 for x in targets]))]
    return taken, into.add(change, mode="promise_in_bounds")


def picked(values: Array, places: Places, axis: int, others: Any = 0.0) -> Array:
    """Those entries of an axis, none of them twice, and `others` where the place is None.

    XLA vectorises this, and would not vectorise slices that are joined or updated.
    """
    taken = _taken(values, places, axis)
    if None not in places:
        return taken
    return jnp.where(jnp.broadcast_to(_given(places, axis, taken), taken.shape), taken, others)


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options(projection: bool = True, platform: str | None = None) -> dict[str, Any]:
    """XLA's options for code that runs the projection or, without one, just to compile quickly."""
    on_cpu = (platform or jax.default_backend()) == "cpu"
    options = (_CPU_OPTIONS if projection else _QUICK_COMPILING) if on_cpu else {}
    if not options or _accepted(options):
        return options
    return {name: value for name, value in options.items() if _accepted({name: value})}


def _barrier(value: Array) -> Array:
    """A barrier inside a call that XLA will not inline, and so cannot fuse across."""
    with set_xla_metadata(inlineable="false"):
        return jax.jit(jax.lax.optimization_barrier)(value)


def _sum(axes: tuple[int, ...], value: Array) -> Array:
    """A sum whose reducer the kernel library does not recognise."""
    return jax.lax.reduce(value, value.dtype.type(0).item(), lambda a, b: a - (-b), axes)


@functools.lru_cache(4096)
def _stand_in(axes: tuple[int, ...] | None, aval: Any) -> Any:
    """The one equation of a barrier, or of a sum over `axes`."""
    function = _barrier if axes is None else functools.partial(_sum, axes)
    return jax.make_jaxpr(function)(aval).eqns[-1]


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def _swapped(value: Any) -> Any:
    """A jaxpr with stand-ins for its barriers and sums, at any depth. Other values stay as they are."""
    if type(value) in (tuple, list):
        return type(value)(map(_swapped, value))
    if isinstance(value, core.ClosedJaxpr) and not isinstance(value, core.Jaxpr):
        return value.replace(jaxpr=_swapped(value.jaxpr))
    if not isinstance(value, core.Jaxpr):
        return value
    eqns = []
    for eqn in value.eqns:
        name = eqn.primitive.name
        if name == "optimization_barrier" or (name == "reduce_sum" and _is_float(eqn.outvars[0].aval)):
            for old, new in zip(eqn.invars, eqn.outvars, strict=True):
                like = _stand_in(eqn.params.get("axes"), old.aval)
                eqns.append(like.replace(invars=[old, *like.invars[1:]], outvars=[new]))
        else:
            eqns.append(eqn.replace(params={key: _swapped(x) for key, x in eqn.params.items()}))
    return value.replace(eqns=eqns)


def _replayed(function: Callable[[], Arrays]) -> Arrays:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(_swapped(closed))())


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _call(function: Callable[..., list[Array]], *arguments: Array) -> list[Array]:
    return _replayed(lambda: function(*arguments))


def _transposed(places: Sequence[int], shapes: Sequence[Any], linear: Any, slopes: list[Any]) -> dict:
    # Results that have no slope are left out, so that what only they need is not differentiated.
    used = [at for at, x in enumerate(slopes) if not isinstance(x, jax.custom_derivatives.SymbolicZero)]
    backward = jax.linear_transpose(
        lambda *x: [each for at, each in enumerate(linear(*x)) if at in used], *shapes
    )
    return dict(zip(places, backward([slopes[at] for at in used]), strict=True))


def _forward(function: Callable[..., list[Array]], *arguments: Any) -> tuple[list[Array], Any]:
    moving = {at: x.value for at, x in enumerate(arguments) if x.perturbed and _is_float(x.value)}

    def of_moving(*values: Array) -> list[Array]:
        given = dict(zip(moving, values, strict=True))
        return function(*(given.get(at, x.value) for at, x in enumerate(arguments)))

    results, linear = _replayed(lambda: jax.linearize(of_moving, *moving.values()))
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in moving.values()]
    backward = jax.tree_util.Partial(functools.partial(_transposed, list(moving), shapes), linear)
    return results, (backward, [None] * len(arguments))


def _backward(_: Any, residuals: Any, slopes: list[Any]) -> tuple[Array | None, ...]:
    backward, nothing = residuals
    found = _replayed(lambda: backward(slopes))
    return tuple(map(found.get, range(len(nothing))))


_call.defvjp(_forward, _backward, symbolic_zeros=True)


def rewritten(function: Callable[[], Arrays]) -> Arrays:
    """`function()`, in a form that is quick under XLA's default options, as is its reverse-mode gradient.

    Editing the model would not do, since a gradient makes sums of its own, and so does a user's code.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    # All that it closes over becomes an argument, and so can be differentiated.
    plain = lambda *arguments: jax.core.eval_jaxpr(closed.jaxpr, arguments)  # noqa: E731
    return jax.tree.unflatten(
        jax.tree.structure(shapes), jax.jit(lambda *x: _call(plain, *x))(*closed.consts)
    )
