"""Compile the projection for the devices at hand, and feed it blocks of members."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jfm.projection.simulate import Batch, Setup, simulate

# Members on one device at once. On a CPU a block's working set should stay in the core's cache;
# an accelerator needs enough members to keep all of its lanes busy.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 256, 16_384
# These make the CPU loop about a fifth faster. They are not a stable interface, so each is tried first.
_CPU_OPTIONS = ("xla_cpu_enable_fast_min_max", "xla_cpu_copy_insertion_use_region_analysis")

Kernel = Callable[[Setup, Batch], PyTree]


@functools.cache
def compiler_options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    options = dict.fromkeys(_CPU_OPTIONS, True)
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def block_size(members: int, block: int | None = None) -> int:
    """Members in one call, over all devices. A small run gets a small block, not a padded large one."""
    devices = jax.local_device_count()
    usual = _CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK
    return devices * (block or min(usual, 32 * -(-members // (32 * devices))))


def _by_member(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda values: PartitionSpec(*[None] * (values.ndim - 1), "member"), tree)


def on_all_devices(kernel: Kernel) -> Kernel:
    """Compile `kernel` with its members split between the local devices. They never need to talk."""

    def sharded(setup: Setup, batch: Batch) -> PyTree:
        if jax.local_device_count() == 1:
            return kernel(setup, batch)
        return jax.shard_map(
            kernel,
            mesh=Mesh(np.array(jax.local_devices()), ("member",)),
            in_specs=(PartitionSpec(), _by_member(batch)),
            out_specs=_by_member(jax.eval_shape(kernel, setup, batch)),
            check_vma=False,
        )(setup, batch)

    return jax.jit(sharded, compiler_options=compiler_options())


@functools.cache
def projection(observed: tuple[str, ...], keep_state: bool) -> Kernel:
    def kernel(setup: Setup, batch: Batch) -> PyTree:
        first, last, metrics = simulate(setup, batch, observed)
        tables = jnp.stack([first.trees, last.trees]) * batch.stands.measured[None, :, None]
        return last if keep_state else None, tables, metrics

    return on_all_devices(kernel)


def in_blocks(
    kernel: Kernel, setup: Setup, batch_of: Callable[[np.ndarray], Batch], members: int, block: int
) -> PyTree:
    """Run members 0 to `members` - 1, whose inputs `batch_of` gives, and join the results on the host."""
    whole = None
    with jax.enable_x64(False):
        for start in range(0, members, block):
            # The last block repeats its last member, so that one compiled shape serves all.
            part = kernel(setup, batch_of(np.minimum(np.arange(start, start + block), members - 1)))
            if whole is None:
                whole = jax.tree.map(lambda x: np.empty((*x.shape[:-1], members), x.dtype), part)
            for into, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                into[..., start : start + block] = np.asarray(values)[..., : members - start]
    return whole
