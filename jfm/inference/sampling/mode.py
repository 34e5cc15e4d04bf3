"""The mode of a log density and the curvature there, from its gradient alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n n"]
Energy = Callable[[Vector], tuple[float, Vector]]
"""Minus a log density, and its gradient."""


class Normal(NamedTuple):
    mean: Vector
    covariance: Matrix

    def part(self, places: slice) -> "Normal":
        return Normal(self.mean[places], self.covariance[places, places])

    def beside(self, other: "Normal") -> "Normal":
        """The two as independent parts of one vector."""
        apart = np.zeros((len(self.mean), len(other.mean)))
        return Normal(
            np.append(self.mean, other.mean),
            np.block([[self.covariance, apart], [apart.T, other.covariance]]),
        )


def curvature(energy: Energy, at: Vector) -> Matrix:
    """The Hessian by differences of the gradient, which needs no second compilation."""
    step, base = 1e-6, energy(at)[1]
    hessian = np.stack([(energy(at + step * unit)[1] - base) / step for unit in np.eye(at.size)])
    return np.nan_to_num(hessian + hessian.T) / 2


def _root(hessian: Matrix) -> Matrix:
    """R with R Rᵀ the inverse Hessian. Flat and concave directions get a finite width."""
    values, vectors = np.linalg.eigh(hessian)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-2))


def _descend(energy: Energy, start: Vector, root: Matrix, steps: int) -> tuple[Vector, float]:
    def whitened(offset: Vector) -> tuple[float, Vector]:
        value, gradient = energy(start + root @ offset)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1e30, np.zeros_like(offset)
        return value, root.T @ gradient

    options = {"maxiter": steps, "gtol": 1e-3, "ftol": 1e-14}
    found = minimize(whitened, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options)
    return start + root @ found.x, float(found.fun)


def find_mode(energy: Energy, start: Vector) -> tuple[Vector, Matrix]:
    """The mode, and a square root of the covariance of the normal approximation there."""
    at, value = _descend(energy, start, np.eye(start.size), steps=30)
    for _ in range(8):
        root = _root(curvature(energy, at))
        at, lower = _descend(energy, at, root, steps=60)
        if value - lower < 0.5:
            break
        value = lower
    return at, root
