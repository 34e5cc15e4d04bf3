"""Find each equation's mode and its likelihood there, in the order in which they need each other."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.forest.model import Model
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
from jfm.inference.gmm import EstimatingEquations, LaplaceApproximation, Normal, residual_sd
from jfm.inference.prior_draws import borrowed_equation
from jfm.inference.priors import ParameterIndex, earlier_prior, learn_pooling, pooled_prior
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


@dataclass(frozen=True, eq=False)
class Estimate:
    """One equation: its data, its prior on coefficients and spreads, and its likelihood about the mode."""

    index: ParameterIndex
    problem: EstimatingEquations
    prior: Normal
    likelihood: LaplaceApproximation

    @property
    def mode(self) -> np.ndarray:
        return self.likelihood.mode(self.index.of_coefficients(self.prior))

    def variation(self, elsewhere: pd.DataFrame | None = None) -> VarianceLikelihood | None:
        """`elsewhere` are the departures of more plots, which inform the covariances alone."""
        cells, spans, equation = self.problem.cells, self.problem.spans, self.index.equation
        linear = cells.linear(coefficients := self.problem.full(self.mode))
        if ("locality",) in self.index.terms:
            # Places are taken to differ as much as without the surface, which many stands are not on.
            at = self.index.terms.index(("locality",))
            linear = linear - coefficients[cells.group, at] * (cells.x[at] - cells.x[at].mean())
        expected = cells.expected(linear)[0]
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
    """spec: with the terms of any borrowed equation. borrowed: the draws of those, by equation."""

    spec: Spec
    data: Remeasurements
    earlier: Model | None
    point: PointEstimate
    found: dict[str, Estimate] = field(default_factory=dict)
    borrowed: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    locality: pd.DataFrame = field(default_factory=nowhere)

    def add(self, equation: str, cells: Observations, rough: bool = False) -> None:
        if not len(cells):
            terms, draws = borrowed_equation(self.data.spec, equation, self.earlier)
            self.spec, self.borrowed[equation] = self.spec.with_terms(equation, terms), draws
            self.data = self.data.with_spec(self.spec)
            self.point.coefficients[equation] = draws[equation].mean(0)
            return
        index = ParameterIndex.of(self.spec, equation)
        problem = EstimatingEquations(cells, self.spec.applies(equation), self.data.intervals)
        prior = pooled_prior(index) if self.earlier is None else earlier_prior(index, self.earlier)
        start = self.found[equation].mode if equation in self.found else None
        likelihood = problem.solve(index.of_coefficients(prior), start, shared=not rough)
        if self.earlier is None and not rough:
            prior = learn_pooling(index, likelihood)
            own = index.of_coefficients(prior)
            likelihood = problem.solve(own, likelihood.mode(own))
        self.borrowed.pop(equation, None)
        self.found[equation] = Estimate(index, problem, prior, likelihood)
        self.point.coefficients[equation] = problem.full(self.found[equation].mode)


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
    snapshot.covariates.spec = state.spec


def _locality(growth: Estimate, plots: pd.DataFrame) -> pd.DataFrame:
    problem = growth.problem
    table = departures(problem.cells, problem.expected(growth.mode)[0], problem.spans)
    # A plot's intervals partly repeat each other.
    repeats = np.sqrt(table.groupby("plot")["ratio"].transform("size"))
    variance = (table["chance"] * residual_sd(table) ** 2 + _BETWEEN_PLOTS) * repeats
    return fit_smooth(plots.iloc[table.index], table["ratio"].clip(-1, 2).to_numpy(), variance.to_numpy())


def estimate(data: Remeasurements, site: Site, earlier: Model | None, plots: pd.DataFrame) -> Estimates:
    """Saplings come first, since those that were not measured compete in every other equation.

    `site` and `plots` are by interval.
    """
    spec = data.spec
    if (count := fair_trees(data, "growth").sum()) < FEWEST_SURVIVORS:
        raise InputError(
            f"Only {count} trees were measured alive at two visits, and a fit needs {FEWEST_SURVIVORS}. "
            "Check with `jfm inspect` that tree tags match between visits."
        )
    point = PointEstimate({}, pd.DataFrame(columns=list(SPECIES_EFFECTS)), np.ones(len(spec.guilds)))
    if earlier is not None:
        point = PointEstimate({}, earlier.species, earlier.mean("recruitment_sd"))
    state, listed = Estimates(spec, data, earlier, point), as_listed(data, site, point.species)
    if spec.saplings:
        state.add("saplings", sapling_cells(data, listed, None, point), rough=True)
    if earlier is not None:
        state.locality = earlier.locality
    else:
        state.point = point = point._replace(species=_species(state, site))
    listed = as_listed(state.data, site, point.species)
    start = at_start(state.data, listed, point)
    _add_trees(state, start, rough=True)
    if spec.saplings:
        # Growth must be fitted among the saplings that a forecast will have, and those depend on growth.
        state.add("saplings", sapling_cells(state.data, listed, start.covariates, point), rough=True)
    if earlier is None and "locality" in spec.predictors:
        state.locality = _locality(state.found["growth"], plots)
        site = site | {"locality": smooth_at(plots, state.locality)}
    start = at_start(state.data, as_listed(state.data, site, point.species), point)
    _add_trees(state, at_middle(state.data, start, point), rough=False)
    start.covariates.spec = state.spec
    if spec.saplings:
        state.add("saplings", sapling_cells(state.data, listed, start.covariates, point))
    if earlier is None:
        point.recruitment_sd[:] = tobit_sd(state.data, start.covariates, point)
    state.add("recruitment", recruitment_cells(state.data, start.covariates, point))
    state.add("ingrowth", ingrowth_cells(state.data, start.covariates))
    return state
