"""The value of each term for a tree or a stand, by the same functions that the projection uses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from jfm.forest.model import Model
from jfm.forest.spec import Spec
from jfm.forest.stands import row_below
from jfm.models.forest.climate import climate_predictors, site_predictors
from jfm.models.forest.recruitment import still_absent
from jfm.models.forest.stand import (
    SizeGrid,
    Trees,
    overtopping,
    rank_predictors,
    size_predictors,
    stand_predictors,
)
from jfm.models.forest.terms import Term, evaluate, scaled, substitute
from jfm.models.forest.thinning import ceiling_of, filled, thinning

Coefficients = Float[np.ndarray, "group term"]
Site = dict[str, Float[np.ndarray, "*group interval"]]
Index = Integer[np.ndarray, " tree"]

_STANDS, _VALUES = 512, 8192


class PointEstimate(NamedTuple):
    """One value of a model's parameters, for the equations that are known so far."""

    coefficients: dict[str, Coefficients]
    species: pd.DataFrame
    recruitment_sd: Float[np.ndarray, " group"]

    @staticmethod
    def of(model: Model) -> "PointEstimate":
        means = {name: model.mean(name) for name in model.spec.equations}
        return PointEstimate(means, model.species, model.mean("recruitment_sd"))


def in_pieces(function: Callable[..., Any], *arrays: np.ndarray, size: int = _VALUES) -> Any:
    """Call a compiled function in float64, on pieces of one size along the last axis, so it compiles once."""
    count, parts = arrays[0].shape[-1], []
    with jax.enable_x64(True):
        for first in range(0, max(count, 1), size):
            pieces = [np.ones((*each.shape[:-1], size)) for each in arrays]
            for piece, each in zip(pieces, arrays, strict=True):
                piece[..., : count - first] = each[..., first : first + size]
            parts.append(function(*pieces))
    return jax.tree.map(lambda *each: np.concatenate(each, -1)[..., :count], *jax.device_get(parts))


@jax.jit
def _measure(grid: SizeGrid, trees: Trees, *site: jax.Array) -> Any:
    temperature, rain, site_index, absent, ceiling, age = site
    predictors = stand_predictors(grid, trees) | climate_predictors(temperature[None], rain[None])
    full = filled(predictors["density"], predictors["moisture"])
    predictors |= site_predictors(temperature[None], site_index[None]) | {
        "thinning": thinning(full, ceiling[None], age[None]),
        "wholly_absent": still_absent(grid, trees, absent),
    }
    return predictors, overtopping(grid, trees), ceiling_of(full[0])


@jax.jit
def _measure_trees(dbh: jax.Array, *areas: jax.Array) -> dict[str, jax.Array]:
    return size_predictors(dbh) | rank_predictors(*areas)


class Covariates:
    """The predictors of the stands in `tables`. `site` holds those that do not follow from the trees.

    For a later moment of their intervals, `start` has the same stands at the start, and the years since.
    """

    def __init__(
        self,
        spec: Spec,
        tables: Float[np.ndarray, "row group interval"],
        site: Site,
        start: "tuple[Covariates, np.ndarray] | None" = None,
    ) -> None:
        self.spec, self.tables, self.site = spec, tables, site
        given = [site[name] for name in ("temperature", "precipitation", "site_index", "wholly_absent")]
        never = np.full(tables.shape[-1], 1e9)
        given += [never, 0 * never] if start is None else [start[0].ceiling, start[1]]
        self.ceiling: np.ndarray
        found, self._larger, self.ceiling = in_pieces(
            lambda *x: _measure(spec.grid, *x), tables, *given, size=_STANDS
        )
        self._areas = found["basal_area"][0], found["total_area"][0]
        self._stand: Any = scaled({name: np.atleast_2d(x) for name, x in site.items()} | found, spec.scales)

    def _of_sizes(self, dbh: np.ndarray, larger: np.ndarray, interval: Index) -> Any:
        found = in_pieces(_measure_trees, dbh, larger, *(area[interval] for area in self._areas))
        return scaled(found, self.spec.scales)

    def matrix(
        self, terms: tuple[Term, ...], group: Index, interval: Index, dbh: np.ndarray | None = None
    ) -> Float[np.ndarray, "term tree"]:
        used = {name for term in terms for name in term}
        known = {
            name: x[group, interval] if len(x) > 1 else x[0][interval]
            for name, x in self._stand.items()
            if name in used
        }
        if dbh is not None:
            rows = np.array(self.spec.grid.diameters)
            low = np.minimum(row_below(self.spec.grid, dbh), len(rows) - 2)
            upper = np.clip((dbh - rows[low]) / np.diff(rows)[low], 0, 1)
            below, above = self._larger[low, interval], self._larger[low + 1, interval]
            known |= self._of_sizes(dbh, below + upper * (above - below), interval)
        matrix = np.empty((len(terms), len(group)))
        for row, term in zip(matrix, terms, strict=True):
            row[:] = evaluate({term: 1.0}, known)  # type: ignore[dict-item]
        return matrix

    def linear(
        self, equation: str, coefficients: Coefficients, rows: int | None = None
    ) -> Float[np.ndarray, "row group interval"]:
        """η in the first `rows` rows of every stand, or in all."""
        larger = self._larger[:rows]
        row, interval = np.indices(larger.shape).reshape(2, -1)
        sizes = self._of_sizes(np.array(self.spec.grid.diameters)[row], larger.ravel(), interval)
        terms = dict(zip(self.spec.terms(equation), coefficients.T[..., None], strict=True))
        slopes = {term: slope[None] for term, slope in substitute(terms, self._stand).items()}
        linear = evaluate(slopes, {name: x.reshape(len(larger), 1, -1) for name, x in sizes.items()})
        return np.broadcast_to(linear, (len(larger), *self.tables.shape[1:]))
