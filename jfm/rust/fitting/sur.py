"""The paper's fit: both equations by nonlinear seemingly unrelated regression, with no bound on the rates.

It takes two steps: least squares, then generalised least squares. It is solved in rates, which have no
singularity. Estimates and asymptotic standard errors carry over to α, β and ρ exactly, since both are
invariant to a smooth change of parameters.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.optimize import least_squares

from jfm.errors import InputError
from jfm.models.rust import InfectionModel, Span
from jfm.rust.model import Form
from jfm.rust.reading.conditions import Intervals

Vector = Float[np.ndarray, " parameter"]
System = Callable[
    [Vector], tuple[Float[np.ndarray, "row equation"], Float[np.ndarray, "row equation parameter"]]
]
"""The residuals and their Jacobian."""

_RANK_TOLERANCE = 1e-8

_DRAWS = 4000


@dataclass(frozen=True)
class Estimate:
    """A SUR estimate with its `covariance`, and the covariance `errors` of one row's residuals."""

    value: Vector
    covariance: Float[np.ndarray, "parameter parameter"]
    errors: Float[np.ndarray, "equation equation"]


def _rank(jacobian: Float[np.ndarray, "row parameter"]) -> int:
    norms = np.linalg.norm(jacobian, axis=0)
    return int(np.linalg.matrix_rank(jacobian / np.where(norms > 0, norms, 1), tol=_RANK_TOLERANCE))


def _solve(
    system: System, start: Vector, whiten: Float[np.ndarray, "equation equation"]
) -> tuple[Vector, np.ndarray]:
    """The estimate, and the whitened Jacobian there."""
    with np.errstate(over="ignore", invalid="ignore"):
        found = least_squares(
            lambda x: (system(x)[0] @ whiten.T).ravel(),
            start,
            lambda x: (whiten @ system(x)[1]).reshape(-1, start.size),
            x_scale="jac",
            ftol=1e-13,
            xtol=1e-13,
            gtol=1e-13,
        )
    if not found.success or _rank(found.jac) < start.size:
        raise InputError(
            "SUR found no single best fit: these data cannot tell the parameters apart. "
            "Add more varied plots, drop a term, or use --method nuts."
        )
    return found.x, found.jac


def _error_covariance(system: System, at: Vector) -> Float[np.ndarray, "equation equation"]:
    """eᵢᵀeⱼ / √((n - kᵢ)(n - kⱼ)), where equation i has kᵢ free parameters."""
    residuals, jacobian = system(at)
    freedom = np.array([len(residuals) - _rank(each) for each in jacobian.swapaxes(0, 1)])
    return residuals.T @ residuals / np.sqrt(np.outer(freedom, freedom))


def fit_sur(system: System, start: Vector) -> Estimate:
    """Minimise Σ eᵀ S⁻¹ e, with S from the unweighted fit. The estimate's covariance is (Σ Jᵀ S⁻¹ J)⁻¹."""
    unweighted, _ = _solve(system, start, np.eye(system(start)[0].shape[1]))
    errors = _error_covariance(system, unweighted)
    spreads = np.linalg.eigvalsh(errors)
    if spreads[0] <= 1e-12 * max(spreads[-1], 1):
        raise InputError(
            "SUR cannot weight these equations: their errors are zero or perfectly correlated, as when "
            "no tree dies or the counts were computed. Give observed counts."
        )
    value, jacobian = _solve(system, unweighted, np.linalg.inv(np.linalg.cholesky(errors)))
    norms = np.linalg.norm(jacobian, axis=0)
    root = np.linalg.pinv(jacobian / norms) / norms[:, None]
    return Estimate(value, root @ root.T, _error_covariance(system, value))


def _unpack(vector: Any, intercept: bool) -> dict[str, Any]:
    terms = vector.reshape(*vector.shape[:-1], 3, -1)
    return {
        "slope": terms[..., 0],
        "intercept": terms[..., 1] if intercept else 0 * terms[..., 0],
        "effects": terms[..., 1 + intercept :],
    }


@functools.partial(jax.jit, static_argnames="intercept")
def _predict(
    vector: Float[Array, " parameter"], start: Float[Array, "n 2"], span: Span, intercept: bool
) -> tuple[Float[Array, "n 2"], Float[Array, "n 2 parameter"]]:
    def predict(vector: Array) -> Array:
        return InfectionModel(**_unpack(vector, intercept)).step(start, span)

    return predict(vector), jax.jacfwd(predict)(vector)


def _gradients(form: Form, at: np.ndarray) -> dict[str, np.ndarray]:
    def named(vector: Array) -> dict[str, Array]:
        return form.coefficients(_unpack(vector, form.intercept))

    return jax.device_get(jax.jit(jax.jacfwd(named))(at))


def estimate(
    data: Intervals, form: Form, span: Span, pressure: float, seed: int
) -> tuple[dict[str, np.ndarray], dict[str, tuple[float, float]]]:
    """Draws from the normal approximation, and each parameter's estimate and standard error."""

    def system(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predicted, jacobian = jax.device_get(_predict(vector, data.start, span, form.intercept))
        return predicted - data.end, jacobian

    start = np.zeros((3, 1 + form.intercept + len(form.covariates)))
    start[:, 0] = np.array([0.01, 0.01, 0.05]) / pressure
    with jax.enable_x64(True):
        found = fit_sur(system, start.ravel())
        gradients = _gradients(form, found.value)
    estimates = {
        name: (float(value), float(np.sqrt(gradients[name] @ found.covariance @ gradients[name])))
        for name, value in form.coefficients(_unpack(found.value, form.intercept)).items()
    }
    # In mirrored pairs, so that the draws' mean is the estimate.
    normal = np.random.default_rng(seed).normal(size=(1, _DRAWS // 2, start.size))
    offsets = np.concatenate([normal, -normal], 1) @ np.linalg.cholesky(found.covariance).T
    sd = np.sqrt(np.diag(found.errors))
    errors = {
        "error_sd": np.tile(sd, (1, _DRAWS, 1)),
        "error_correlation": np.full((1, _DRAWS), found.errors[0, 1] / sd.prod()),
    }
    return _unpack(found.value + offsets, form.intercept) | errors, estimates
