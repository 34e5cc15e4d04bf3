"""The type of a model's arrays. They are NumPy's on the host, and JAX's inside compiled code."""

from typing import TYPE_CHECKING, TypeAlias

import jax

if TYPE_CHECKING:
    import numpy as np

    Array: TypeAlias = jax.Array | np.ndarray
else:
    Array = jax.Array
