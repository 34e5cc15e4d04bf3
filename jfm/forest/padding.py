"""Call a compiled function on data of any length."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def in_pieces(function: Callable[..., Any], *arrays: np.ndarray, size: int = 8192) -> Any:
    """Call it in float64, on pieces of one size along the last axis, so that it compiles once."""
    count, parts = arrays[0].shape[-1], []
    with jax.enable_x64(True):
        for first in range(0, max(count, 1), size):
            pieces = [np.ones((*each.shape[:-1], size)) for each in arrays]
            for piece, each in zip(pieces, arrays, strict=True):
                piece[..., : count - first] = each[..., first : first + size]
            parts.append(function(*pieces))
    return jax.tree.map(lambda *each: np.concatenate(each, -1)[..., :count], *jax.device_get(parts))
