"""Forecasts of infected and uninfected trees, over a model's draws and a set of scenarios."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jfm import limits
from jfm.errors import InputError, recorded_warnings, warn
from jfm.models.rust import InfectionModel, Span
from jfm.projection.rollout import rollout
from jfm.rust.model import PRESSURES, RATES, RustModel, describe
from jfm.rust.reading.conditions import Units, condition_name, to_metric
from jfm.rust.stand import Stand, check_number

METRICS = ("uninfected", "infected", "total")
Paths = Float[np.ndarray, "draw age 2"]


def trajectory(
    model: InfectionModel,
    trees: Float[Array, " 2"],
    spans: Span,
    shocks: Float[Array, "step 2"] | None = None,
) -> Float[Array, "step+1 2"]:
    """The trees at the start and after each span, for one draw. Pure, and differentiable in every argument.

    `shocks` are trees added at the end of each span.
    """

    def step(trees: Array, driver: tuple[Span, Array | None]) -> Array:
        span, shock = driver
        return model.step(trees, span) + (0.0 if shock is None else shock)

    return rollout(step, trees, (spans, shocks), lambda trees: trees)[1]


def starting_trees(trees: Any, infected_share: Any) -> Float[Array, " 2"]:
    return trees * jnp.stack([1 - infected_share, infected_share])


_trajectories = jax.jit(jax.vmap(trajectory, (0, None, None, 0)))
_rates = jax.jit(jax.vmap(InfectionModel.rates, (0, None)))


def report_ages(start: float, until: float) -> Float[np.ndarray, " age"]:
    """The start, each whole age after it, and the end."""
    check_number("until", until)
    if until <= start:
        raise InputError(
            f"The forecast ends at age {until:g}, which is not after its start at {start:g}. Raise until."
        )
    limits.check_limit("the last age", until, limits.MAX_YEARS)
    return np.unique(np.concatenate([[start, until], np.arange(np.ceil(start), until)]))


def _warn_of_range(model: RustModel, stand: Stand, values: dict[str, np.ndarray]) -> None:
    for name, path in values.items():
        low, high = model.ranges.get(name, (-np.inf, np.inf))
        if path.min() < low - 1e-9 * abs(low) or path.max() > high + 1e-9 * abs(high):
            factor = to_metric(name, stand.units)
            warn(f"The stand's {name} leaves the fitted range, {low / factor:g} to {high / factor:g}.")


def _warn_of_rates(model: RustModel, conditions: np.ndarray) -> None:
    mean = np.mean(_rates(model.ensemble(), conditions), axis=1)
    if negative := [name for name, rates in zip(RATES, mean, strict=True) if (rates < 0).any()]:
        effect = ", so a stand with few infected trees gains trees" if "healthy_death" in negative else ""
        warn(
            f"Model {model.form.model} ({model.method}) has a negative {' and '.join(negative)} rate"
            f"{effect}. A fit by NUTS keeps the rates non-negative."
        )
    pressure = conditions[:, : len(PRESSURES[model.form.model])].prod(1)
    if not (model.form.intercept or pressure.all()):
        warn(
            f"With no hardwoods, model {model.form.model} has no deaths or infections at all, which "
            "overstates survival and the gain from control. Fit with --intercept."
        )


def schedule(
    model: RustModel, stand: Stand, until: float, quiet: bool = False
) -> tuple[Float[np.ndarray, " age"], Span]:
    """The ages that bound the steps, and the steps. A step ends at each whole age and each change."""
    names = model.form.names
    for name in [*(change.name for change in stand.changes), *map(condition_name, stand.covariates)]:
        if name not in names:
            raise InputError(
                f"This model does not use {name}. It uses {', '.join(names) or 'no conditions'}."
            )
    ages = report_ages(stand.age, until)
    if not quiet and any(change.age >= until for change in stand.changes):
        warn(f"A change at or after age {until:g}, when the forecast ends, has no effect.")
    ages = np.union1d(ages, [age for each in stand.changes for age in (each.age, each.end) if age < until])
    values = {name: stand.path(name, ages) for name in dict.fromkeys(["age", *names])}
    edges: list[Any] = [
        model.form.conditions({name: path[end] for name, path in values.items()}, len(ages) - 1)
        for end in (0, 1)
    ]
    if not quiet:
        _warn_of_range(model, stand, values)
        _warn_of_rates(model, np.concatenate(edges))
    years: Any = np.diff(ages)
    # A sudden change falls between steps, so only a gradual one needs the solver.
    return ages, Span(years, edges[0], None if np.array_equal(*edges) else edges[1])


def plot_shocks(model: RustModel, ages: np.ndarray, seed: int) -> Float[np.ndarray, "draw step 2"] | None:
    """The fit's errors, spread evenly over the years of its mean interval, in trees/ha.

    A year's shock depends on the seed, the draw and the age alone. It comes with the year's last step, so
    scenarios that divide the year differently still share it.
    """
    check_number("seed", seed, 0)
    draws = model.pooled()
    if "error_sd" not in draws:
        return None
    sd, correlation = draws["error_sd"], draws["error_correlation"]
    shocks = np.zeros((len(sd), len(ages) - 1, 2))
    yearly = report_ages(ages[0], ages[-1])
    for age, years in zip(yearly[1:], np.diff(yearly), strict=True):
        first, other = np.random.default_rng([seed, int(np.ceil(age))]).normal(size=(len(sd), 2)).T
        scores = np.stack([first, correlation * first + np.sqrt(1 - correlation**2) * other], -1)
        shocks[:, np.searchsorted(ages, age) - 1] = scores * sd * np.sqrt(years / model.data["mean_years"])
    return shocks


def finite(values: Any) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError("The rates are too large to compute with. Check the stand's values and their units.")
    return np.asarray(values)


def _possible(paths: Paths, trees: float) -> Paths:
    """The paths with no class under 0, and no more trees than at the start, since none grow in."""
    paths = np.maximum(paths, 0)
    total = paths.sum(-1, keepdims=True)
    paths = np.where(total > trees, paths * (trees / np.where(total > 0, total, 1)), paths)
    # Rounding must not take the sum over either.
    over = paths.sum(-1, keepdims=True) > trees
    return np.where(over, paths * (1 - 1e-15), paths)


def paths_of(
    model: RustModel, stand: Stand, steps: np.ndarray, spans: Span, shocks: np.ndarray | None
) -> Paths:
    """Every draw's trees at the ages `steps`, in the stand's units. A published model runs as printed."""
    ensemble, factor = model.ensemble(), to_metric("trees", stand.units)
    trees = starting_trees(stand.trees * factor, float(stand.infected_share))
    shocks = np.zeros((len(ensemble.slope), len(steps) - 1, 2)) if shocks is None else shocks
    paths = finite(_trajectories(ensemble, trees, spans, shocks)) / factor
    return paths if model.method == "published" else _possible(paths, stand.trees)


def _warn_if_cut(plots: Paths, stand: Stand) -> None:
    if np.quantile(plots[:, -1].sum(-1), 0.95) >= stand.trees * (1 - 1e-9) > 0:
        warn(
            f"The interval of one plot is cut off at the {stand.trees:g} trees it began with. The fit's "
            "errors are the same at any density, and overstate the scatter of a thin stand."
        )


def _with_total(paths: Paths) -> Float[np.ndarray, "draw age 3"]:
    return np.concatenate([paths, paths.sum(-1, keepdims=True)], -1)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast:
    """Trees per acre or hectare, by scenario: uninfected and infected, for each draw and age.

    `expected` varies with the parameters alone. `plots` adds the scatter of one plot about its expectation,
    and is empty unless the model was fitted to plots. No draw of a fit holds more trees than the
    stand began with. `info` has the settings and the warnings.
    """

    ages: Float[np.ndarray, " age"]
    units: Units
    expected: dict[str, Paths]
    plots: dict[str, Paths]
    info: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        last = self.summary().query("age == age.max()")
        return last.to_string(index=False, na_rep="-", float_format=lambda x: f"{x:.1f}")

    def _table(self, scenario: str, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(
            [[scenario], self.ages, METRICS], names=["scenario", "age", "metric"]
        )
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()

    def summary(self) -> pd.DataFrame:
        """A row for each scenario, age and metric.

        `mean, sd, q05, q50, q95` of the expected trees, and `plot_q05, plot_q95` of a single plot.
        """
        tables = []
        for scenario, paths in self.expected.items():
            plot = describe(_with_total(self.plots.get(scenario, paths[:1])))
            bounds = {"plot_q05": plot["q05"], "plot_q95": plot["q95"]}
            tables.append(self._table(scenario, describe(_with_total(paths)) | bounds))
        return pd.concat(tables, ignore_index=True)

    def gain(self, scenario: str, *, over: str) -> pd.DataFrame:
        """The expected trees of `scenario` less those of `over`, compared draw by draw."""
        for name in (scenario, over):
            if name not in self.expected:
                raise InputError(f"There is no scenario {name!r}. There are: {'; '.join(self.expected)}.")
        return self._table(scenario, describe(_with_total(self.expected[scenario] - self.expected[over])))


def forecast(
    model: RustModel, stands: Stand | Mapping[str, Stand], *, until: float, seed: int = 0
) -> Forecast:
    """Project a stand, or named scenarios of it, to age `until`. Scenarios share their draws."""
    scenarios = {"stand": stands} if isinstance(stands, Stand) else dict(stands)
    if len({(stand.age, stand.units) for stand in scenarios.values()}) != 1:
        raise InputError("Give one or more scenarios, all with the same starting age and units.")
    first, ensemble = next(iter(scenarios.values())), model.ensemble()
    ages = report_ages(first.age, until)
    limits.check_limit(
        "scenarios × draws × ages", len(scenarios) * len(ensemble.slope) * len(ages), limits.MAX_RUST_VALUES
    )
    expected, plots = {}, {}
    with jax.enable_x64(True), recorded_warnings() as warnings:
        for name, stand in scenarios.items():
            steps, spans = schedule(model, stand, until)
            kept = np.searchsorted(steps, ages)
            expected[name] = paths_of(model, stand, steps, spans, None)[:, kept]
            if (shocks := plot_shocks(model, steps, seed)) is not None:
                plots[name] = paths_of(model, stand, steps, spans, shocks)[:, kept]
                _warn_if_cut(plots[name], stand)
    warnings += [text for text in model.data.get("warnings", ()) if text not in warnings]
    info = {"model": model.origin(), "units": first.units, "seed": seed, "warnings": warnings}
    return Forecast(ages=ages, units=first.units, expected=expected, plots=plots, info=info)
