"""Compile the projection for all local devices, and feed it blocks of members."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Integer, PyTree

from jfm.cache import once
from jfm.models.forest.managed import State
from jfm.models.fusion import materialize
from jfm.projection.engine.batches import Choice, Index, assemble, take
from jfm.projection.engine.devices import blocks_a_call
from jfm.projection.engine.traces import compiled_once, traced_once
from jfm.projection.metrics import METRICS, stacked
from jfm.projection.simulate import Config, Draws, MemberInputs, Scenarios, Stands, simulate

Count = Integer[Array, ""]
Kernel = Callable[[Config, MemberInputs], PyTree]


class Shared(NamedTuple):
    """What goes to a device whole. Members pick their draw and scenario there, which spares the host."""

    config: Config
    draws: Draws
    scenarios: Scenarios


class Members(NamedTuple):
    """What goes to a device member by member."""

    stands: Stands
    choice: Choice
    resumed: State | None = None


def _by_member(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda values: PartitionSpec(*[None] * (values.ndim - 1), "member"), tree)


def _in_a_run(tree: dict[str, Array], draw: Integer[Array, " member"]) -> dict[str, Array]:
    """As `take`. Members mostly have successive draws, which are copied many times faster than picked."""
    count, width = tree["growth"].shape[-1], len(draw)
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
            mesh=Mesh(np.array(jax.local_devices()), ("member",)),
            in_specs=(PartitionSpec(), _by_member(members), PartitionSpec()),
            out_specs=_by_member(jax.eval_shape(in_turn, shared, members, count)),
            check_vma=False,
        )(shared, members, count)

    return traced_once(sharded, name) if name else compiled_once(sharded)


@once
def projection(observed: tuple[str, ...], keep_state: bool) -> Callable[..., PyTree]:
    """Gives the last state if it is kept, the stand tables that are kept, and what `metrics.paths` takes."""

    def kernel(config: Config, batch: MemberInputs) -> PyTree:
        more = ("stand_table",) * (config.table_years is not None)
        apart = tuple(name for name in observed if name not in METRICS)
        first, last, metrics = simulate(config, batch, (*apart, *more), stacked=stacked(observed))
        between = [metrics.pop(name)[config.table_years] for name in more]
        tables = jnp.concatenate([first.trees[None], *between, last.trees[None]])
        state = {
            name: getattr(last, name) for name in ("trees", "litter", "young", "ceiling")
        } | last.accounts
        return state if keep_state else {}, tables, metrics

    return on_all_devices(kernel, f"projection {observed} {keep_state}")


def _pick(tree: PyTree, index: Index) -> PyTree:
    """As `take`, but laid out as a device wants it."""
    return jax.tree.map(lambda values: values.take(index, -1, mode="clip"), tree)


def in_blocks(
    compiled: Callable[..., PyTree], shared: Shared, members: Members, stand: Index, block: int
) -> PyTree:
    """Run every member, each on the one of `members.stands` that `stand` names, and join the results."""
    step = blocks_a_call() * block

    def call(start: int) -> PyTree:
        count = min(step, len(stand) - start)
        # A short call repeats its last member, so that one compiled shape serves all.
        lanes = start + np.minimum(np.arange(step), count - 1).reshape(-1, block)
        own = Members(_pick(members.stands, stand[lanes]), *_pick(members[1:], lanes))
        with jax.enable_x64(False):
            results = compiled(shared, own, np.int32(-(-count // block)))
        return jax.tree.map(lambda x: np.asarray(x).reshape(*x.shape[:-2], step)[..., :count], results)

    parts = [call(start) for start in range(0, len(stand), step)]
    # A lone short call is copied too: as a view, it would keep its whole padded buffer alive.
    return parts[0] if len(stand) == step else jax.tree.map(lambda *x: np.concatenate(x, -1), *parts)
