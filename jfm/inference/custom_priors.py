"""The priors in a user's rate, as one unconstrained vector of parameters."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpyro.distributions import biject_to
from scipy import linalg

from jfm.errors import InputError, blamed, warn
from jfm.forest.custom_rates import CustomRate, is_prior
from jfm.forest.padding import in_pieces
from jfm.inference.sampling.mode import Matrix, Normal, Vector
from jfm.models.arrays import Array
from jfm.models.forest.rates import Fitted, Multiplier, as_arrays, leaves_by_path, one_value

_PRIOR_DRAWS = 8192
# The search starts this many SDs off the prior's centre. A network whose weights are all zero has no slope.
_JITTER = 0.1


def _like_normal(draws: Float[np.ndarray, "draw n"], together: bool) -> Normal:
    """By quantiles, which a prior with heavy tails has too."""
    low, middle, high = np.quantile(draws, [0.158655, 0.5, 0.841345], axis=0)
    correlation = np.atleast_2d(np.corrcoef(draws.T)) if together else np.eye(len(middle))
    return Normal(middle, correlation * np.outer(high - low, high - low) / 4)


class CustomPriors:
    """normal: the normal distribution nearest to the priors. rate: the user's function, at `start`."""

    def __init__(self, equation: str, given: Any, guilds: int) -> None:
        function = given.factor if isinstance(given, Multiplier) and given.base is None else given
        if isinstance(function, type) or not callable(function):
            raise InputError(
                f"{equation}= takes a function of x, such as an instance of an Equinox module whose "
                f"parameters are NumPyro distributions, not {given!r}."
            )
        self.priors = {path: x for path, x in leaves_by_path(function, is_prior).items() if is_prior(x)}
        if not self.priors:
            warn(f"No leaf of the {equation} function is a NumPyro distribution, so it is used as it is.")
        self._shapes, parts = {}, [Normal(np.zeros(0), np.zeros((0, 0)))]
        with jax.enable_x64(True):
            for number, (path, prior) in enumerate(self.priors.items()):
                with blamed(f"The prior of {equation}.{path}, which must be proper and continuous,"):
                    draws = biject_to(prior.support).inv(
                        prior.sample(jax.random.key(number), (_PRIOR_DRAWS,))
                    )
                self._shapes[path] = draws.shape[1:]
                together = bool(prior.event_shape) and not hasattr(prior, "reinterpreted_batch_ndims")
                parts.append(_like_normal(np.asarray(draws, float).reshape(_PRIOR_DRAWS, -1), together))
            means, covariances = zip(*parts, strict=True)
            self.normal = Normal(
                np.concatenate(means), linalg.block_diag(*covariances).reshape(2 * [sum(map(len, means))])
            )
            sd = np.sqrt(np.diag(self.normal.covariance))
            self.start = self.normal.mean + _JITTER * sd * np.random.default_rng(0).normal(size=len(sd))
        self.rate = CustomRate.of(equation, given, self.values(self.start), guilds)

    def _free(self, vector: Float[Array, " n"]) -> dict[str, Array]:
        ends = np.cumsum([0, *map(math.prod, self._shapes.values())])
        return {
            x: vector[ends[at] : ends[at + 1]].reshape(y) for at, (x, y) in enumerate(self._shapes.items())
        }

    def leaves(self, vector: Float[Array, " n"]) -> dict[str, Array]:
        return {path: biject_to(self.priors[path].support)(x) for path, x in self._free(vector).items()}

    def values(self, vectors: Float[np.ndarray, "*draw n"]) -> dict[str, np.ndarray]:
        with jax.enable_x64(True):
            leaves = self.leaves
            for _ in vectors.shape[1:]:
                leaves = jax.vmap(leaves)  # type: ignore[assignment]
            return jax.device_get(leaves(jnp.asarray(vectors)))

    def log_prior(self, vector: Float[Array, " n"]) -> Float[Array, ""]:
        total = jnp.zeros(())
        for path, free in self._free(vector).items():
            value = (transform := biject_to(self.priors[path].support))(free)
            total += (
                self.priors[path].log_prob(value).sum() + transform.log_abs_det_jacobian(free, value).sum()
            )
        return total

    def function(self, vector: Float[Array, " n"]) -> Fitted:
        """The user's rate with these parameters."""
        return Fitted(as_arrays(self.rate.function), self.leaves(vector))

    @cached_property
    def _compiled(self) -> dict[str, Any]:
        def value(vector: Array, *values: Array) -> Array:
            x = dict(zip((*self.rate.predictors, "guild"), values, strict=True))
            return one_value(self.function(vector), x | {"guild": x["guild"].astype(int)})

        axes = (None, *[0] * (len(self.rate.predictors) + 1))
        functions: dict[str, Any] = {"value": value, "slopes": jax.value_and_grad(value)}
        mapped = {name: jax.jit(jax.vmap(each, axes, -1)) for name, each in functions.items()}
        return mapped | {"prior": jax.jit(jax.grad(self.log_prior))}

    def _on_trees(self, name: str, vector: Vector, x: Mapping[str, np.ndarray]) -> Any:
        values = (x[each] for each in (*self.rate.predictors, "guild"))
        return in_pieces(lambda *x: self._compiled[name](vector, *x), *values, size=2048)

    def on_trees(self, vector: Vector, x: Mapping[str, np.ndarray]) -> Float[np.ndarray, " tree"]:
        return self._on_trees("value", vector, x)

    def with_slopes(self, vector: Vector, x: Mapping[str, np.ndarray]) -> tuple[np.ndarray, Matrix]:
        """Each tree's rate, and the slopes of its logarithm by parameter and tree."""
        value, slopes = self._on_trees("slopes", vector, x)
        return value, slopes / np.maximum(value, 1e-9)

    def excess_slope(self, vector: Vector) -> Vector:
        """The slope of the log prior, less that of `normal`. With it, the mode is that of the true priors."""
        with jax.enable_x64(True):
            slope = np.asarray(self._compiled["prior"](vector))
        return slope + np.linalg.solve(self.normal.covariance, vector - self.normal.mean)
