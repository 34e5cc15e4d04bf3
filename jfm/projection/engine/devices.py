"""The devices at hand, and the block size and compiler options that suit them."""

import functools
import json
import os
from typing import Any

import jax

from jfm.cache import cache_folder
from jfm.io.atomic import atomic_path

# Members on one device at once. On a CPU a block's working set should stay in the core's cache;
# an accelerator needs enough members to keep all of its lanes busy.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 128, 16_384
_BLOCKS = "blocks.json"
# These are not a stable interface, so each is used only where the installed XLA takes it.
_QUICK_COMPILING = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}
_CPU_OPTIONS = _QUICK_COMPILING | {
    # With those two, these compile a year three times as fast, and its short loops run about as well.
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    # The first pass would drop the marks of passes.py before loops are fused. The second would split
    # each loop between threads, when every core already has a block of its own.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    # The kernel library is quick at matrix products, but slower than a fused loop at short sums.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_enable_fast_min_max": True,
    "xla_cpu_copy_insertion_use_region_analysis": True,
}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options(projection: bool = True) -> dict[str, Any]:
    """For code that runs the projection or, without one, just to compile quickly."""
    options = (_CPU_OPTIONS if projection else _QUICK_COMPILING) if jax.default_backend() == "cpu" else {}
    if not options or _accepted(options):
        return options
    return {name: value for name, value in options.items() if _accepted({name: value})}


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """JAX runs one call at a time for each thread, so each core needs one. Two more keep calls waiting."""
    return 2 + (cores() // jax.local_device_count() if jax.default_backend() == "cpu" else 0)


def device_name() -> str:
    return f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}"


def usual_block() -> int:
    return _CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK


def _picked_blocks() -> dict[str, int]:
    try:
        return {
            name: int(x) for name, x in json.loads((cache_folder() / _BLOCKS).read_bytes()).items() if x > 0
        }
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


@functools.cache
def picked_block() -> int:
    """Members on one device, as `jfm benchmark` picked it. It changes the speed alone."""
    return _picked_blocks().get(device_name(), usual_block())


def remember_block(block: int) -> None:
    with atomic_path(cache_folder() / _BLOCKS) as scratch:
        scratch.write_text(json.dumps(_picked_blocks() | {device_name(): block}))
    picked_block.cache_clear()


def block_size(members: int) -> int:
    """Members at once, over all devices. On a CPU one size, and so one compilation, serves every run."""
    devices = jax.local_device_count()
    if jax.default_backend() == "cpu":
        return devices * picked_block()
    return devices * min(picked_block(), 32 * -(-members // (32 * devices)))


def blocks_a_call() -> int:
    """A CPU runs a block in about a millisecond, so a call takes several, to spread its own cost."""
    return 16 if jax.default_backend() == "cpu" else 1
