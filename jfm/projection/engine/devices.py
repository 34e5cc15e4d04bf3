"""The devices at hand, and the block size that suits them."""

import functools
import json
import os
from typing import Any

import jax

from jfm.cache import cache_folder
from jfm.errors import InputError
from jfm.io.atomic import atomic_path
from jfm.models.fusion import CPU_BLOCK

# An accelerator needs this many members at once to keep all of its lanes busy.
_ACCELERATOR_BLOCK = 16_384
_BLOCKS = "blocks.json"


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def cores() -> int:
    """The cores that this process may use, or the fewer that `JFM_CORES` asks for."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not (asked := os.environ.get("JFM_CORES") or str(found)).isdecimal() or not int(asked):
        raise InputError(f"JFM_CORES is {asked!r}. Give a whole number from 1, or leave it unset.")
    return min(found, int(asked))


def threads() -> int:
    """JAX runs one call at a time for each thread, so each core needs one. Two more keep calls waiting."""
    if os.environ.get("JFM_CORES"):
        return cores()
    return 2 + (cores() // jax.local_device_count() if on_cpu() else 0)


def device_name() -> str:
    return f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}"


def usual_block() -> int:
    return CPU_BLOCK if on_cpu() else _ACCELERATOR_BLOCK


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
    if on_cpu():
        return devices * picked_block()
    return devices * min(picked_block(), 32 * -(-members // (32 * devices)))


def device_block(members: int) -> int:
    """Members at once on one device, where the devices take whole blocks in turn."""
    return block_size(members) // jax.local_device_count()


def in_turn(block: int) -> jax.Device | None:
    """The device for the block of this number, if there is a choice."""
    return jax.local_devices()[block % count] if (count := jax.local_device_count()) > 1 else None


def for_sampling() -> jax.Device:
    """The CPU, unless another device is asked for. NUTS would wait for a GPU at every leapfrog step."""
    config: Any = jax.config
    asked = config.jax_default_device is not None or "cpu" not in (config.jax_platforms or "cpu")
    return jax.device_put(0).device if asked else jax.devices("cpu")[0]


def blocks_a_call() -> int:
    """A CPU runs a block in about a millisecond, so a call takes several, to spread its own cost."""
    return 16 if on_cpu() else 1
