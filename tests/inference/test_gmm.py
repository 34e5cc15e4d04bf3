"""The reduced likelihoods against plain, slow statements of the same thing."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from jfm.forest.observations.covariates import rates_of
from jfm.forest.observations.outcomes import Observations, dying
from jfm.inference.gmm import EstimatingEquations
from jfm.inference.sampling.mode import Normal
from jfm.inference.variance_components import Counts, covariances


def counts(rng, plots=60, each=20, sd=0.7):
    interval = np.repeat(np.arange(plots), each)
    x = np.stack([np.ones(len(interval)), rng.normal(size=len(interval)), rng.normal(size=plots)[interval]])
    effect = np.exp(sd * rng.normal(size=plots) - sd**2 / 2)[interval]
    observed, ones = rng.poisson(effect * np.exp([0.2, 0.5, -0.3] @ x)).astype(float), np.ones(len(interval))
    cells = Observations(
        "ingrowth", "log", x, 0 * interval, interval, ones, 5 * ones, ones, observed, ones, ones, ones
    )
    spans = pd.DataFrame({"plot": range(plots), "year_start": 0.0, "year_end": 5.0, "years": 5.0})
    return EstimatingEquations(cells, np.ones((1, 3), bool), spans.assign(county="", site="", region=""))


FLAT = Normal(np.zeros(3), 100 * np.eye(3))


def test_with_a_flat_prior_the_mode_is_the_poisson_regression():
    problem = counts(np.random.default_rng(0))
    x, y = problem.cells.x, problem.cells.observed
    plain = optimize.minimize(lambda b: (np.exp(b @ x) - y * (b @ x)).sum(), np.zeros(3)).x
    np.testing.assert_allclose(problem.solve(FLAT).mode(FLAT), plain, atol=2e-3)


def test_intervals_hold_where_trees_of_a_plot_go_together():
    rng, scores = np.random.default_rng(1), []
    for _ in range(60):
        found = counts(rng).solve(FLAT)
        scores.append(
            (found.mode(FLAT) - [0.2, 0.5, -0.3]) / np.sqrt(np.diag(np.linalg.inv(found.information)))
        )
    # Taken as independent, the trees would give the constant and the plot's term scores of about 4.
    spread = np.sqrt(np.mean(np.square(scores), 0))
    assert (spread > 0.6).all() and (spread < 1.4).all()


def test_the_share_that_dies_is_the_mean_over_frailties():
    hazard_multiplier = stats.gamma(1 / 0.8, scale=0.8)
    for linear in (-2.6, -1.7):
        exact = hazard_multiplier.expect(lambda u, linear=linear: 1 - stats.norm.sf(linear) ** (7 * u))
        assert dying(rates_of("probit", np.array([linear]))[0], 7.0, 0.8)[0] == pytest.approx(exact, rel=1e-6)


def test_counts_have_the_negative_binomial_density():
    seen, due = np.array([0.0, 3, 3, 40]), np.array([0.5, 2, 2, 25])
    found, expected = [], []
    with jax.enable_x64(True):
        patterns = Counts.of(seen, due, np.ones(4))
        for shape, level in ((2.0, 1.0), (7.0, 1.5)):
            found.append(float(patterns.times @ patterns.density(shape, jnp.array([level]))[0]))
            expected.append(stats.nbinom.logpmf(seen, shape, shape / (shape + level * due)).sum())
    assert np.diff(found) == pytest.approx(np.diff(expected))


def test_covariances_find_what_counties_share_and_what_lasts():
    rng = np.random.default_rng(0)
    county, plot, period = np.indices((300, 10, 3)).reshape(3, -1)
    lasting = 0.1 * rng.normal(size=300)[county] + 0.2 * rng.normal(size=(300, 10))[county, plot]
    passing = 0.15 * rng.normal(size=(300, 3))[county, period] + 0.1 * rng.normal(size=len(plot))
    table = pd.DataFrame(
        {"plot": 10 * county + plot, "county": county, "site": "", "region": county, "middle": period + 0.5}
    )
    table = table.assign(site=table["plot"], ratio=lasting + passing, chance=0.01, own=0.0, periods=1.0)
    found = pd.DataFrame(covariances(table, True)._asdict()).query("precision > 0")
    expected = {(4, 0): 0.0725, (4, 1): 0.05, (4, 2): 0.05, (2, 0): 0.0325, (2, 2): 0.01}
    assert len(found) == len(expected)
    for row in found.itertuples():
        assert abs(row.value - expected[row.depth, round(row.lag)]) < 3 / np.sqrt(row.precision) < 0.02
