"""Find each equation's mode and its likelihood there, in the order in which they need each other."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.forest.model import Model, predictors_of
from jfm.forest.observations.arrivals import ingrowth_cells, recruitment_cells, sapling_cells, tobit_sd
from jfm.forest.observations.covariates import PointEstimate, Site
from jfm.forest.observations.intervals import Remeasurements
from jfm.forest.observations.outcomes import Observations
from jfm.forest.observations.plot_effects import RATES, departures
from jfm.forest.observations.trees import (
    Snapshot,
    as_listed,
    at_middle,
    at_start,
    fair_trees,
    growth_cells,
    mortality_cells,
)
from jfm.forest.predictors import SPECIES_EFFECTS
from jfm.forest.spatial_smooth import nowhere, smooth_at
from jfm.forest.spec import Spec
from jfm.inference.custom_priors import CustomPriors
from jfm.inference.gmm import EstimatingEquations, LaplaceApproximation, residual_sd
from jfm.inference.prior_draws import borrowed_equation
from jfm.inference.priors import ParameterIndex, earlier_prior, learn_pooling, pooled_prior
from jfm.inference.sampling.mode import Normal
from jfm.inference.spatial_smooth import fit_smooth
from jfm.inference.species import species_effects
from jfm.inference.variance_components import (
    Counts,
    GrowthVariance,
    IngrowthVariance,
    MortalityVariance,
    VarianceLikelihood,
)

FEWEST_SURVIVORS = 10
# The relative variance of growth between the plots of one locality.
_BETWEEN_PLOTS = 0.09


def _of_coefficients(problem: EstimatingEquations, prior: Normal) -> Normal:
    linear = prior.part(slice(problem.linear_size))
    return linear if problem.custom is None else linear.beside(problem.custom.normal)


@dataclass(frozen=True, eq=False)
class Estimate:
    """One equation: its data, its priors, and its likelihood about the mode.

    prior: on the built-in equation's coefficients and on the variance components.
    """

    index: ParameterIndex
    problem: EstimatingEquations
    prior: Normal
    likelihood: LaplaceApproximation

    @property
    def coefficient_prior(self) -> Normal:
        return _of_coefficients(self.problem, self.prior)

    @property
    def variance_prior(self) -> Normal:
        return self.prior.part(slice(len(self.index.cells), None))

    @cached_property
    def mode(self) -> np.ndarray:
        return self.likelihood.mode(self.coefficient_prior)

    @property
    def root(self) -> np.ndarray:
        """A square root of the coefficients' covariance in the Laplace approximation."""
        precision = self.likelihood.information + np.linalg.inv(self.coefficient_prior.covariance)
        return np.linalg.inv(np.linalg.cholesky(precision)).T

    def variation(self, elsewhere: pd.DataFrame | None = None) -> VarianceLikelihood | None:
        """`elsewhere` are the departures of more plots, which inform the covariances alone."""
        cells, spans, equation = self.problem.cells, self.problem.spans, self.index.equation
        linear, coefficients = self.problem.linear(self.mode), self.problem.full(self.mode)
        if linear is not None and ("locality",) in self.index.terms:
            # Places are taken to differ as much as without the surface, which many stands are not on.
            at = self.index.terms.index(("locality",))
            linear = linear - coefficients[cells.group, at] * (cells.x[at] - cells.x[at].mean())
        expected = cells.expected(linear, self.problem.factor(self.mode))[0]
        if equation == "ingrowth":
            return IngrowthVariance(Counts.of(cells.observed, expected, np.ones(len(cells))))
        if equation not in RATES:
            return None
        table = departures(cells, expected, spans).join(spans[["region", "county", "site"]])
        # Sapling fates are a handful of trees, with no place in time.
        table = table.dropna(subset="year_end")
        if table.empty:
            return None
        every = pd.concat([table, elsewhere], ignore_index=True)
        return GrowthVariance.of(every) if equation == "growth" else MortalityVariance.of(table, every)


@dataclass(eq=False)
class Estimates:
    """spec: with the terms of any borrowed equation. borrowed: the draws of those, by equation.
    custom: a user's rates. widening: of the earlier posterior, as a multiple of the usual.
    middle: the stands that growth and mortality were last fitted against.
    """

    spec: Spec
    data: Remeasurements
    earlier: Model | None
    point: PointEstimate
    custom: Mapping[str, CustomPriors]
    widening: float = 1.0
    middle: Snapshot | None = None
    found: dict[str, Estimate] = field(default_factory=dict)
    borrowed: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    locality: pd.DataFrame = field(default_factory=nowhere)

    def _borrow(self, equation: str) -> None:
        if equation in self.custom:
            raise InputError(
                f"These plots cannot show {equation}, so your function for it cannot be fitted. "
                + (
                    "That needs plots that tally new saplings."
                    if equation == "recruitment"
                    else "Check `jfm inspect`."
                )
            )
        terms, draws = borrowed_equation(self.data.spec, equation, self.earlier)
        self.spec, self.borrowed[equation] = self.spec.with_terms(equation, terms), draws
        self.data = self.data.with_spec(self.spec)
        self.point.coefficients[equation] = draws[equation].mean(0)

    def add(self, equation: str, cells: Observations, rough: bool = False) -> None:
        if not len(cells):
            return self._borrow(equation)
        index, free, custom = (
            ParameterIndex.of(self.spec, equation),
            self.spec.applies(equation),
            self.custom.get(equation),
        )
        prior = (
            pooled_prior(index) if self.earlier is None else earlier_prior(index, self.earlier, self.widening)
        )
        start = self.found[equation].mode if equation in self.found else None
        if custom is None or custom.rate.multiplies:
            problem = EstimatingEquations(cells, free, self.data.intervals)
            first = None if start is None else start[: problem.linear_size]
            likelihood = problem.solve(index.of_coefficients(prior), first, shared=not rough)
            if self.earlier is None and not rough:
                prior = learn_pooling(index, likelihood)
                own = index.of_coefficients(prior)
                likelihood = problem.solve(own, likelihood.mode(own))
        if custom is not None:
            if start is None:
                start = np.append(
                    likelihood.mode(index.of_coefficients(prior)) if custom.rate.multiplies else [],
                    custom.start,
                )
            problem = EstimatingEquations(cells, free & custom.rate.multiplies, self.data.intervals, custom)
            likelihood = problem.solve(_of_coefficients(problem, prior), start, shared=not rough)
        self.borrowed.pop(equation, None)
        self.found[equation] = found = Estimate(index, problem, prior, likelihood)
        if problem.linear_size:
            self.point.coefficients[equation] = problem.full(found.mode)
        if custom is not None:
            self.point.custom[equation] = custom.rate.at(custom.values(found.mode[problem.linear_size :]))


def _species(state: Estimates, site: Site) -> pd.DataFrame:
    data, nothing = state.data, state.point.species
    start = at_start(data, as_listed(data, site, nothing), state.point)
    effects = {}
    for name, rate in zip(SPECIES_EFFECTS, RATES, strict=True):
        cells = growth_cells(data, start) if rate == "growth" else mortality_cells(data, start, by_tree=True)
        effects[name] = species_effects(
            cells, data.tally.species[fair_trees(data, rate)], len(data.spec.guilds)
        )
    return pd.DataFrame(effects).fillna(0.0).sort_index()


def _add_trees(state: Estimates, snapshot: Snapshot, rough: bool) -> None:
    state.add("growth", growth_cells(state.data, snapshot), rough)
    state.add("mortality", mortality_cells(state.data, snapshot), rough)
    snapshot.covariates.spec, state.middle = state.spec, snapshot


def _locality(growth: Estimate, plots: pd.DataFrame) -> pd.DataFrame:
    problem = growth.problem
    table = departures(problem.cells, problem.expected(growth.mode)[0], problem.spans)
    # A plot's intervals partly repeat each other.
    repeats = np.sqrt(table.groupby("plot")["ratio"].transform("size"))
    variance = (table["chance"] * residual_sd(table) ** 2 + _BETWEEN_PLOTS) * repeats
    return fit_smooth(plots.iloc[table.index], table["ratio"].clip(-1, 2).to_numpy(), variance.to_numpy())


def estimate(
    data: Remeasurements,
    site: Site,
    earlier: Model | None,
    plots: pd.DataFrame,
    custom: Mapping[str, CustomPriors] | None = None,
    widening: float = 1.0,
) -> Estimates:
    """Saplings come first, since those that were not measured compete in every other equation.

    `site` and `plots` are by interval.
    """
    spec = data.spec
    if (count := fair_trees(data, "growth").sum()) < FEWEST_SURVIVORS:
        raise InputError(
            f"Only {count} trees were measured alive at two visits, and a fit needs {FEWEST_SURVIVORS}. "
            "Check with `jfm inspect` that tree tags match between visits."
        )
    rates = {name: each.rate for name, each in (custom or {}).items()}
    point = PointEstimate({}, pd.DataFrame(columns=list(SPECIES_EFFECTS)), np.ones(len(spec.guilds)), rates)
    if earlier is not None:
        point = PointEstimate({}, earlier.species, earlier.mean("recruitment_sd"), rates)
    state = Estimates(spec, data, earlier, point, custom or {}, widening)
    listed = as_listed(data, site, point.species)
    if spec.saplings:
        state.add("saplings", sapling_cells(data, listed, None, point), rough=True)
    if earlier is not None:
        state.locality = earlier.locality
    if earlier is None or earlier.species.empty:
        state.point = point = point._replace(species=_species(state, site))
    listed = as_listed(state.data, site, point.species)
    start = at_start(state.data, listed, point)
    _add_trees(state, start, rough=True)
    if by_ingrowth := spec.recruitment_link == "log":
        state.add("ingrowth", ingrowth_cells(state.data, start.covariates), rough=True)
    if spec.saplings:
        # Growth must be fitted among the saplings that a forecast will have, and those depend on growth.
        state.add("saplings", sapling_cells(state.data, listed, start.covariates, point), rough=True)
    if state.locality.empty and "locality" in predictors_of(spec, rates):
        state.locality = _locality(state.found["growth"], plots)
        site = site | {"locality": smooth_at(plots, state.locality)}
    start = at_start(state.data, as_listed(state.data, site, point.species), point)
    _add_trees(state, middle := at_middle(state.data, start, point), rough=False)
    start.covariates.spec = state.spec
    if spec.saplings:
        state.add("saplings", sapling_cells(state.data, listed, start.covariates, point))
    if earlier is None and not by_ingrowth:
        point.recruitment_sd[:] = tobit_sd(state.data, start.covariates, point)
    stands = middle.covariates if by_ingrowth else start.covariates
    state.add("recruitment", recruitment_cells(state.data, stands, point))
    state.add("ingrowth", ingrowth_cells(state.data, stands))
    return state
