"""Perturbation analysis: how lambda depends on the vital rates, and which of them made two lambdas differ.

∂λ/∂x = Σ ∂λ/∂A[i, j] ∂A[i, j]/∂x, with ∂A/∂x from JAX. Life-table response experiments follow Caswell (2001),
chapter 10.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfm.errors import InputError, warn
from jfm.models.stages import from_vital_rates
from jfm.stages.matrices.matrix import StageMatrix, alike, notes_of
from jfm.stages.matrices.perron import dominant
from jfm.stages.names import BIRTH, MOVE
from jfm.stages.summary import describe

Build = Callable[[Float[Array, " rate"]], Float[Array, "stage stage"]]


def _standard_rates(matrix: StageMatrix) -> tuple[Build, list[str], np.ndarray]:
    if matrix.survival is None or matrix.births is None:
        raise InputError("Survival rates need the births named. Give births= when you make the matrix.")
    stages, size = matrix.stages, len(matrix.stages)
    survival, births = matrix.survival.reshape(-1, size, size), matrix.offspring.reshape(-1, size, size)
    alive = survival.sum(1)
    moving, bearing = (np.nonzero(x.T)[::-1] for x in (survival.any(0) & (np.eye(size) == 0), births.any(0)))
    moves = survival / np.where(alive > 0, alive, 1)[:, None]
    # Where none may stay, as in an age class, a move can only be at the cost of the other moves.
    onward = (np.diag(survival.any(0)) == 0) & survival.any((0, 1))
    names = [f"survival of {stage}" for stage in stages]
    names += [f"{stages[j]}{MOVE}{stages[i]} if alive" for i, j in zip(*moving, strict=True)]
    names += [f"{stages[j]}{BIRTH}{stages[i]}" for i, j in zip(*bearing, strict=True)]

    def build(rates: Array) -> Array:
        lived, moved, born = jnp.split(rates, [size, size + len(moving[0])])
        empty = jnp.zeros((size, size))
        chances = empty.at[moving].set(moved)
        total = chances.sum(0)
        chances /= jnp.where(onward & (total > 0), total, 1)[None]
        model = from_vital_rates(lived, chances, empty.at[bearing].set(born))
        return model.survival + model.births

    return (
        build,
        names,
        np.concatenate([alive, moves[:, moving[0], moving[1]], births[:, bearing[0], bearing[1]]], -1),
    )


def _own_rates(
    model: Callable[..., Any], rates: Mapping[str, ArrayLike]
) -> tuple[Build, list[str], np.ndarray]:
    try:
        values = np.stack(np.broadcast_arrays(*(np.array(x, float, ndmin=1) for x in rates.values())), -1)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 2:
        raise InputError("rates must give each of the function's arguments a number, or equally many draws.")
    return lambda x: jnp.asarray(model(**dict(zip(rates, x, strict=True)))), list(rates), values


def rate_sensitivity(
    model: StageMatrix | Callable[..., Any], *, rates: Mapping[str, ArrayLike] | None = None
) -> pd.DataFrame:
    """The sensitivity and elasticity of lambda to underlying rates, a row each.

    Args:
        model: a matrix, whose rates are each stage's survival, its survivors' moves (at the cost of
            staying, or where none stay as a weight among the moves) and its births; or a function, in
            JAX, from named rates to a projection matrix.
        rates: the function's arguments. With draws, results are means, and the elasticity gets an interval.
    """
    if isinstance(model, StageMatrix) != (rates is None):
        raise InputError("Give a StageMatrix alone, or a function together with its rates.")
    build, names, values = (
        _standard_rates(model) if isinstance(model, StageMatrix) else _own_rates(model, rates or {})
    )
    with jax.enable_x64(True):
        built, pull_back = jax.vjp(jax.jit(jax.vmap(build)), values)
        # Staying is one minus the moves, which can round to just under zero.
        built = np.where((built < 0) & (built > -1e-14), 0, built)
        growth = dominant(StageMatrix(built).projection)
        sensitivity = np.where(growth.simple[:, None], pull_back(growth.sensitivity)[0], np.nan)
    if not growth.simple.all():
        warn("Lambda is 0 or a repeated eigenvalue, so it has no derivative. The results are NaN.")
    if isinstance(model, StageMatrix):
        notes_of([model])
    elasticity = describe(sensitivity * values / growth.root[:, None])
    table = {"value": values.mean(0), "sensitivity": sensitivity.mean(0), "elasticity": elasticity["mean"]}
    if len(values) > 1:
        table |= {f"elasticity_{key}": elasticity[key] for key in ("q025", "q975")}
    return pd.DataFrame(table, pd.Index(names, name="rate"))


@dataclass(frozen=True)
class Response:
    """The `difference` in lambda, and each entry's part in it. The parts sum to it approximately."""

    difference: float
    contributions: pd.DataFrame
    notes: tuple[str, ...] = ()


def life_table_response(treatment: StageMatrix, reference: StageMatrix) -> Response:
    """λ(T) - λ(R) ≈ Σ (T - R)[i, j] ∂λ/∂A[i, j], with the sensitivity taken midway between T and R."""
    changed, base = alike([treatment, reference])
    growth = dominant(np.stack([changed, base, (changed + base) / 2]))
    if not growth.simple[2]:
        warn("Midway between the matrices lambda is 0 or repeated, so the contributions are undefined.")
    frame = reference.to_frame()
    parts = pd.DataFrame((changed - base) * growth.sensitivity[2], frame.index, frame.columns)
    return Response(float(growth.root[0] - growth.root[1]), parts, notes_of([treatment, reference]))
