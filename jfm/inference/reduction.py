"""Reduce re-measured trees to the few arrays that each likelihood needs."""

import numpy as np
import pandas as pd

from jfm.errors import InputError
from jfm.forest.stands import accumulate, row_below, species_predictors
from jfm.inference.likelihoods import Growth, Ingrowth, Likelihood, Mortality, Patterns, Recruitment, Visits
from jfm.inference.observations import Designs, Remeasurements
from jfm.inference.species import species_effects
from jfm.models.noise import SPELL_YEARS

TYPICAL_GROWTH = 0.3
"""cm a year. The residual SD is that of a tree growing at this rate for one spell."""

_SLOWEST = 0.08
_FEWEST_SURVIVORS = 10
# Trees' worth of pull towards the mean, in the rough fit that scales plot effects and residuals.
_RIDGE = 10.0


def residual_variance(rate: np.ndarray, years: np.ndarray | float) -> np.ndarray:
    """How a tree's residual variance compares with the typical one. Half of it lasts; half averages out."""
    return np.maximum(rate, _SLOWEST) / TYPICAL_GROWTH * (1 + SPELL_YEARS / years) / 2


def _growth(designs: Designs, visits: Visits, trees: pd.DataFrame) -> Growth:
    x, y = designs.of_trees(designs.spec.terms("growth"), trees), trees["increment"].to_numpy()
    interval, group = trees["interval"].to_numpy(), trees["group"].to_numpy()
    shape = (len(visits.plot), len(designs.spec.groups))
    members = [group == index for index in range(shape[1])]
    rate = np.zeros(len(y))
    for of in members:
        penalised = x[of].T @ x[of] + _RIDGE * np.eye(x.shape[1])
        rate[of] = y.mean() + x[of] @ np.linalg.solve(penalised, x[of].T @ (y[of] - y.mean()))
    rate = np.maximum(rate, _SLOWEST)
    weight = 1 / residual_variance(rate, trees["years"].to_numpy())
    mu_x = [accumulate((interval, group), weight * rate * column, shape) for column in x.T]
    return Growth(
        visits,
        xx=np.stack([(x[of].T * weight[of]) @ x[of] for of in members]),
        xy=np.stack([(x[of].T * weight[of]) @ y[of] for of in members]),
        yy=np.array(weight @ y**2),
        count=np.array(float(len(y))),
        mu_x=np.stack(mu_x, axis=-1).reshape(shape[0], -1),
        mu_y=np.bincount(interval, weight * rate * y, shape[0]),
        mu_mu=np.bincount(interval, weight * rate**2, shape[0]),
    )


def _mortality(designs: Designs, visits: Visits, trees: pd.DataFrame) -> Mortality:
    trees = trees.assign(row=row_below(designs.spec.grid, trees["dbh_start"].to_numpy()))
    cells = trees.groupby(["group", "interval", "row"], as_index=False).agg(
        dbh_start=("dbh_start", "mean"), exposure=("exposure", "sum"), died=("died", "sum")
    )
    x, died = designs.of_trees(designs.spec.terms("mortality"), cells), cells["died"].to_numpy()
    deaths = np.bincount(cells["interval"], died, len(visits.plot))
    return Mortality(
        visits,
        designs=tuple(x[cells["group"] == index] for index in range(len(designs.spec.groups))),
        interval=cells["interval"].to_numpy(),
        exposure=cells["exposure"].to_numpy(),
        struck=np.flatnonzero(died),
        struck_deaths=died[died > 0],
        deaths=deaths,
        patterns=Patterns.of(deaths, np.asarray(visits.spells)),
    )


def _stand_design(designs: Designs, equation: str, used: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(np.ascontiguousarray(x[used].T) for x in designs.of_stands(designs.spec.terms(equation)))


def _recruitment(designs: Designs, data: Remeasurements) -> Recruitment | None:
    spans = data.intervals
    used = (spans["whole"] & (spans["limit"] <= data.spec.class_edges[0] + 0.5)).to_numpy()
    new = data.with_fate("recruit")
    rate = data.by_group(new, new["trees_per_ha"].to_numpy()) / spans["years"].to_numpy()
    return Recruitment(_stand_design(designs, "recruitment", used), rate[:, used]) if used.any() else None


def _ingrowth(designs: Designs, data: Remeasurements) -> Ingrowth | None:
    used, limit = data.intervals["whole"].to_numpy(), data.spec.overstorey_cm - 1e-6
    trees = data.with_fate("survivor", "recruit", "ingrowth")
    passed = trees[~(trees["dbh_start"] >= limit) & (trees["dbh_end"] >= limit)]
    # New trees are tallied well past the limit. Counting each by its basal area, against that of a tree
    # that grew typically for half the interval, keeps the basal area that they bring.
    years = data.intervals["years"].to_numpy()
    usual = limit + TYPICAL_GROWTH * years[passed["interval"]] / 2
    count = data.by_group(passed, (passed["dbh_end"].to_numpy() / usual) ** 2)[:, used].round(1)
    exposure = (years / data.overstorey_weight)[used]
    patterns = Patterns.of(count, np.ones_like(count))
    return (
        Ingrowth(_stand_design(designs, "ingrowth", used), count, exposure, patterns) if used.any() else None
    )


def reduce(
    data: Remeasurements, site: dict[str, np.ndarray], species: pd.DataFrame | None
) -> tuple[dict[str, Likelihood | None], pd.DataFrame]:
    """Each equation's likelihood (None without data), and the species effects: those given, or new ones."""
    designs, years = Designs(data, site), data.intervals["years"].to_numpy()
    visits = Visits.of(pd.factorize(data.intervals["plot"])[0], years)
    # Cut and lost trees are censored: nothing says whether they would have lived.
    known = data.with_fate("survivor", "death")
    known = known.assign(years=years[known["interval"]], died=(known["fate"] == "death").astype(float))
    known["exposure"] = known["years"] * (1 - known["died"] / 2)
    grown = known[known["growth_ok"]]
    grown = grown.assign(increment=(grown["dbh_end"] - grown["dbh_start"]) / grown["years"])
    if len(grown) < _FEWEST_SURVIVORS:
        raise InputError(
            f"Only {len(grown)} trees were measured alive at two visits, and a fit needs {_FEWEST_SURVIVORS}. "
            "Check with `jfm inspect` that tree tags match between visits."
        )

    if species is None:
        effects = {
            "species_growth": species_effects(
                designs, "growth", grown, grown["increment"].to_numpy(), np.ones(len(grown))
            ),
            "species_mortality": species_effects(
                designs, "mortality", known, known["died"].to_numpy(), known["exposure"].to_numpy()
            ),
        }
        species = pd.DataFrame(effects).fillna(0.0).round(4)
    designs.stand |= species_predictors(data.spec, data.tally, len(years), species)
    return {
        "growth": _growth(designs, visits, grown),
        "mortality": _mortality(designs, visits, known),
        "recruitment": _recruitment(designs, data),
        "ingrowth": _ingrowth(designs, data),
    }, species
