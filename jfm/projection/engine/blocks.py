"""The one batch loop: compile a kernel for all local devices, and feed it blocks of members."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Integer, PyTree

from jfm.cache import once
from jfm.models.arrays import Array
from jfm.models.forest.accounts import State
from jfm.models.forest.managed import Forest
from jfm.models.forest.rates import leaves_by_path
from jfm.models.fusion import materialize
from jfm.projection.engine import devices
from jfm.projection.engine.batches import Choice, Index, assemble, take
from jfm.projection.engine.traces import compiled_once, traced_once
from jfm.projection.faults import explain_nan
from jfm.projection.members import Config, Draws, MemberInputs, Scenarios, Stands, build
from jfm.projection.simulate import measured, simulate

Result = TypeVar("Result")
Count = Integer[Array, ""]
Kernel = Callable[[Config, MemberInputs], PyTree]

# Fewer trees/ha than this are no cut.
_FEW_TREES = 0.01


class Shared(NamedTuple):
    """What goes to a device whole. Members pick their draw and scenario there, which spares the host."""

    config: Config
    draws: Draws
    scenarios: Scenarios

    def uploaded(self) -> "Shared":
        """On every local device, so that no call copies it again."""
        everywhere = NamedSharding(_mesh(), PartitionSpec()) if jax.local_device_count() > 1 else None
        with jax.enable_x64(False):
            return jax.device_put(self, everywhere)


class Members(NamedTuple):
    """What goes to a device member by member."""

    stands: Stands
    choice: Choice
    resumed: State | None = None


def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("member",))


def _by_member(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda values: PartitionSpec(*[None] * (values.ndim - 1), "member"), tree)


def _in_a_run(tree: dict[str, Array], draw: Integer[Array, " member"]) -> dict[str, Array]:
    """As `take`. Members mostly have successive draws, which are copied many times faster than picked."""
    count, width = tree["ingrowth"].shape[-1], len(draw)
    draw = draw % count
    if count < width:
        return take(tree, draw)
    return jax.lax.cond(
        (draw == draw[0] + jnp.arange(width)).all(),
        lambda: {name: jax.lax.dynamic_slice_in_dim(x, draw[0], width, -1) for name, x in tree.items()},
        lambda: take(tree, draw),
    )


def on_all_devices(kernel: Kernel, name: str = "") -> Callable[..., PyTree]:
    """Compile `kernel` to run the first `count` blocks of members, whose arrays end in block and member.

    Each block is split between the local devices, which never need to talk. See `traced_once` for `name`.
    """

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def block(shared: Shared, members: Members, at: Count) -> PyTree:
        own = jax.tree.map(lambda values: values[..., at, :], members)
        batch = assemble(shared.draws, shared.scenarios, *own)
        coefficients = _in_a_run(shared.draws.coefficients, own.choice.draw)
        batch = replace(batch, draws=replace(batch.draws, coefficients=coefficients))
        return kernel(shared.config, jax.tree.map(materialize, batch))

    def in_turn(shared: Shared, members: Members, count: Count) -> PyTree:
        def fill(at: Count, results: PyTree) -> PyTree:
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=at, axis=-2)
            return jax.tree.map(put, results, block(shared, members, at))

        shapes, last = jax.eval_shape(block, shared, members, count), members.choice.draw.shape
        empty = jax.tree.map(lambda each: jnp.zeros((*each.shape[:-1], *last), each.dtype), shapes)
        # A counter of the type of `count` spares `block` a second trace.
        return jax.lax.fori_loop(0 * count, count, fill, empty)

    def sharded(shared: Shared, members: Members, count: Count) -> PyTree:
        if jax.local_device_count() == 1:
            return in_turn(shared, members, count)
        return jax.shard_map(
            in_turn,
            mesh=_mesh(),
            in_specs=(PartitionSpec(), _by_member(members), PartitionSpec()),
            out_specs=_by_member(jax.eval_shape(in_turn, shared, members, count)),
            check_vma=False,
        )(shared, members, count)

    return traced_once(sharded, name) if name else compiled_once(sharded)


def cut_and_left(felled: Array, left: Array) -> list[Array]:
    """By year, row, kind and member: the trees cut, those left by a cut, and 1 where there is one."""
    made = jnp.broadcast_to(felled.sum(1, keepdims=True).sum(2, keepdims=True) > _FEW_TREES, felled.shape)
    return [felled, left * made, made.astype(felled.dtype)]


@once
def projection(metrics: tuple[str, ...], keep_state: bool) -> Callable[..., PyTree]:
    """A forecast's kernel. It gives any last state, the stand tables, and the paths by year and metric."""

    def kernel(config: Config, batch: MemberInputs) -> PyTree:
        def observe(forest: Forest, state: State) -> PyTree:
            # One array for all metrics is quicker to compile and to fill.
            values = [materialize(x.astype(float)) for x in measured(forest, state, metrics).values()]
            tabled, cut = config.table_years is not None, config.cut_years is not None
            trees, felled = state.trees if tabled or cut else None, state.felled if cut else None
            return materialize(jnp.stack(values)), trees, felled

        forest, first, drivers = build(config, batch, metrics)
        last, (paths, trees, felled) = simulate(forest, first, drivers, observe, rewrite=False)
        between = [] if config.table_years is None else [trees[config.table_years]]
        if config.cut_years is not None:
            between += cut_and_left(felled[config.cut_years], trees[config.cut_years])
        state = {name: getattr(last, name) for name in ("trees", "litter", "ceiling")} | last.accounts
        state["young"] = last.young and jnp.stack(last.young)
        for name, own in last.parts.items():
            state |= {f"part {name}:{path}": x for path, x in leaves_by_path(own).items()}
        return (
            state if keep_state else {},
            jnp.concatenate([first.trees[None], *between, last.trees[None]]),
            paths,
        )

    return on_all_devices(kernel, f"projection {metrics} {keep_state}")


def map_blocks(
    function: Callable[[np.ndarray, int], Result], count: int, width: int, threads: int = 1
) -> list[Result]:
    """Call `function` with the places of each block of `count` members, and how many of them are its own.

    A short block repeats its last member, so that one compiled shape serves all.
    """

    def call(start: int) -> Result:
        return function(np.minimum(np.arange(start, start + width), count - 1), min(width, count - start))

    if threads == 1 or count <= width:
        return [call(start) for start in range(0, count, width)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(call, range(0, count, width)))


def in_blocks(
    function: Callable[[np.ndarray, int], PyTree], count: int, width: int, threads: int = 1, xp: Any = np
) -> PyTree:
    """`map_blocks`, for arrays that end in members, joined by the array library `xp`."""

    def trimmed(lanes: np.ndarray, own: int) -> PyTree:
        return jax.tree.map(lambda x: xp.asarray(x)[..., :own], function(lanes, own))

    parts = map_blocks(trimmed, count, width, threads)
    # A lone short block is copied too: as a view, it would keep its whole padded buffer alive.
    return parts[0] if count == width else jax.tree.map(lambda *x: xp.concatenate(x, -1), *parts)


def _pick(tree: PyTree, index: Index) -> PyTree:
    """As `take`, but laid out as a device wants it."""
    return jax.tree.map(lambda values: values.take(index, -1, mode="clip"), tree)


_pick_on_device = jax.jit(take)


def run_members(
    compiled: Callable[..., PyTree], shared: Shared, members: Members, stand: Index, block: int, xp: Any = np
) -> PyTree:
    """Run every member, each on the one of `members.stands` that `stand` names, and join the results.

    With `xp=jnp` they stay on the device as they are, since a reshape would copy them: they keep their axis
    of one block, and may end in spare members.
    """

    def picked(lanes: Index) -> Members:
        return Members(_pick(members.stands, stand[lanes]), *_pick(members[1:], lanes))

    def picked_on_device(lanes: Index) -> Members:
        # Each stand crosses to an accelerator once. Padded to a power of two, few shapes are compiled.
        padded = _pick(members.stands, np.arange(1 << int(stand.max()).bit_length()))
        return Members(_pick_on_device(padded, stand[lanes]), *_pick(members[1:], lanes))

    def call(lanes: np.ndarray, own: int) -> PyTree:
        with jax.enable_x64(False):
            inputs = (picked if devices.on_cpu() else picked_on_device)(lanes.reshape(-1, block))
            results = compiled(shared, inputs, np.int32(-(-own // block)))
        return (
            results
            if xp is jnp
            else jax.tree.map(lambda x: np.asarray(x).reshape(*x.shape[:-2], -1), results)
        )

    width = devices.blocks_a_call() * block
    if xp is jnp and len(stand) <= width:
        # Left padded, since a device compiles a program to trim each length.
        results = map_blocks(call, len(stand), width)[0]
    else:
        results = in_blocks(call, len(stand), width, xp=xp)
    if shared.config.custom is not None:
        # Of the state, only the trees count: a process may keep NaN in its own.
        arrays = jax.tree.leaves(results[1:] if isinstance(results, tuple) else results)
        finite = np.all([xp.isfinite(x).reshape(-1, x.shape[-1]).all(0) for x in arrays], 0)[: len(stand)]
        if not finite.all():
            host = jax.device_get(shared)
            explain_nan(
                host.config, assemble(host.draws, host.scenarios, *picked(np.flatnonzero(~finite)[:block]))
            )
    return results
