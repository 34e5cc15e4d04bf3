"""The value of each term for a tree or a stand, by the same functions that the projection uses."""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from jfm.forest.custom_rates import CustomRate
from jfm.forest.model import Model
from jfm.forest.padding import in_pieces
from jfm.forest.spec import Spec
from jfm.forest.stands import row_below
from jfm.models.arrays import Array
from jfm.models.forest.climate import climate_predictors, site_predictors
from jfm.models.forest.rates import linked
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

Coefficients = Float[np.ndarray, "guild term"]
Site = dict[str, Float[np.ndarray, "*guild interval"]]
Tables = Float[np.ndarray, "row guild interval"]
Index = Integer[np.ndarray, " tree"]

_STANDS = 512


class PointEstimate(NamedTuple):
    """One value of a model's parameters, for the equations that are known so far."""

    coefficients: dict[str, Coefficients]
    species: pd.DataFrame
    recruitment_sd: Float[np.ndarray, " guild"]
    custom: dict[str, CustomRate]

    @staticmethod
    def of(model: Model) -> "PointEstimate":
        means = {name: model.mean(name) for name in model.equations}
        custom = {
            name: own if own.linearised else own.at({x: model.mean(f"{name}.{x}") for x in own.fitted})
            for name, own in model.custom_rates.items()
        }
        return PointEstimate(means, model.species, model.mean("recruitment_sd"), custom)

    def predictors(self, equation: str) -> tuple[str, ...]:
        """Those that a user's rate needs, with the guild."""
        return (*self.custom[equation].predictors, "guild") if equation in self.custom else ()


@functools.cache
def _with_slope(link: str) -> Callable[..., Any]:
    def rate(linear: Array, sd: Array) -> Array:
        # The fit goes through zero, where the projection's floor would stop its gradient.
        return (
            linear
            if link == "linear"
            else linked(link, jnp.maximum(linear, -6) if link == "tobit" else linear, sd)
        )

    return jax.jit(lambda linear, sd: jax.jvp(lambda x: rate(x, sd), (linear,), (jnp.ones_like(linear),)))


def rates_of(link: str, linear: np.ndarray, sd: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """A link's value at `linear`, and its slope."""
    value, slope = in_pieces(_with_slope(link), linear.ravel(), np.broadcast_to(sd, linear.shape).ravel())
    return value.reshape(linear.shape), slope.reshape(linear.shape)


@jax.jit
def _measure(grid: SizeGrid, trees: Trees, *site: Array) -> Any:
    temperature, rain, site_index, absent, ceiling, age = site
    predictors = stand_predictors(grid, trees, absent) | climate_predictors(temperature[None], rain[None])
    full = filled(predictors["density"], predictors["moisture"])
    predictors |= site_predictors(temperature[None], site_index[None]) | {
        "thinning": thinning(full, ceiling[None], age[None]),
    }
    return predictors, overtopping(grid, trees), ceiling_of(full[0])


@jax.jit
def _measure_trees(dbh: Array, *areas: Array) -> dict[str, Array]:
    return size_predictors(dbh) | rank_predictors(*areas)


class Covariates:
    """The predictors of the stands in `tables`. `site` holds those that do not follow from the trees.

    For a later moment of their intervals, `start` has the same stands at the start, and the years since.
    """

    def __init__(
        self,
        spec: Spec,
        tables: Float[np.ndarray, "row guild interval"],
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
        self._stand: Any = {name: np.atleast_2d(x) for name, x in site.items()} | found

    def _of_sizes(self, dbh: np.ndarray, larger: np.ndarray, interval: Index) -> Any:
        return in_pieces(_measure_trees, dbh, larger, *(area[interval] for area in self._areas))

    def predictors(
        self, names: Collection[str], group: Index, interval: Index, dbh: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """Their unscaled values for each tree or, without `dbh`, for each guild in a stand."""
        known = {
            name: x[group, interval] if len(x) > 1 else x[0][interval]
            for name, x in self._stand.items()
            if name in names
        } | {"guild": group}
        if dbh is not None and set(names) - set(known):
            rows = np.array(self.spec.grid.diameters)
            low = np.minimum(row_below(self.spec.grid, dbh), len(rows) - 2)
            upper = np.clip((dbh - rows[low]) / np.diff(rows)[low], 0, 1)
            below, above = self._larger[low, interval], self._larger[low + 1, interval]
            known |= self._of_sizes(dbh, below + upper * (above - below), interval)
        return {name: known[name] for name in names}

    def matrix(
        self, terms: tuple[Term, ...], group: Index, interval: Index, dbh: np.ndarray | None = None
    ) -> Float[np.ndarray, "term tree"]:
        used = {name for term in terms for name in term}
        known = scaled(self.predictors(used, group, interval, dbh), self.spec.scales)
        matrix = np.empty((len(terms), len(group)))
        for row, term in zip(matrix, terms, strict=True):
            row[:] = evaluate({term: 1.0}, known)  # type: ignore[dict-item]
        return matrix

    def _linear(self, equation: str, coefficients: Coefficients, rows: int) -> Tables:
        larger = self._larger[:rows]
        row, interval = np.indices(larger.shape).reshape(2, -1)
        sizes = self._of_sizes(np.array(self.spec.grid.diameters)[row], larger.ravel(), interval)
        terms = dict(zip(self.spec.terms(equation), coefficients.T[..., None], strict=True))
        slopes = {x: y[None] for x, y in substitute(terms, scaled(self._stand, self.spec.scales)).items()}
        sizes = scaled({name: x.reshape(rows, 1, -1) for name, x in sizes.items()}, self.spec.scales)
        return np.broadcast_to(evaluate(slopes, sizes), (rows, *self.tables.shape[1:]))

    def rate(self, equation: str, point: PointEstimate, rows: int | None = None) -> Tables:
        """The rate in the first `rows` rows of every stand, or in all. For mortality, it is the hazard."""
        rate = np.ones(self.tables[:rows].shape)
        if equation in point.coefficients:
            linear = self._linear(equation, point.coefficients[equation], len(rate))
            rate = rates_of(self.spec.link(equation), linear, point.recruitment_sd[:, None])[0]
        if (own := point.custom.get(equation)) is not None:
            row, group, interval = np.indices(rate.shape).reshape(3, -1)
            x = self.predictors(
                point.predictors(equation), group, interval, np.array(self.spec.grid.diameters)[row]
            )
            rate = rate * own.checked(own.on_trees(x), x).reshape(rate.shape)
        return rate
