import numpy as np
import pytest

import jfm
from jfm.forest.stands import Tally
from jfm.inference.validation.tallies import Plots, departures

GRID = jfm.load_spec().grid


def plots_of(counts, dbh, weight, **by_plot):
    stand, ones = np.repeat(np.arange(len(counts)), counts), np.ones(sum(counts))
    usual = {"recruits": 0, "ingrowth": 0, "entry_growth": 0.2, "heavy": 185, "weight": 15, "counted": 12.7}
    values = usual | {"years": 5, "known": 0} | by_plot
    return Plots(
        Tally(stand, 0 * stand, dbh * ones, weight * ones, ones),
        growth=0.3 * ones,
        mortality=0.02 * ones,
        key=np.arange(2 * len(counts), dtype=np.uint32).reshape(-1, 2),
        **{name: np.full(len(counts), value, float) for name, value in values.items()},
    )


def test_whole_trees_die_with_the_binomial_variance():
    found = departures(GRID, plots_of([40, 0, 10], 30.0, 15), np.zeros(20_000))
    each, alive = 15 * np.pi * (31.5 / 200) ** 2, 0.98**5
    assert found.var(1) == pytest.approx(np.array([40, 0, 10]) * each**2 * alive * (1 - alive), rel=0.04)
    assert np.abs(found.mean(1)).max() < 1e-9


def test_a_plot_departs_the_same_alone_as_among_others():
    rng = np.random.default_rng(0)
    counts, sd = rng.integers(0, 30, 60), np.full(256, 0.5)
    dbh = rng.uniform(3, 40, counts.sum())
    counted = rng.choice([2.54, 12.7, 17], len(counts))
    dbh = np.maximum(dbh, np.repeat(np.minimum(counted, 12.7), counts))
    plots = plots_of(counts, dbh, np.where(dbh < 12.7, 185, 15), recruits=30, ingrowth=5, counted=counted)
    alone = [departures(GRID, plots.between(at, at + 1), sd)[0] for at in range(len(counts))]
    np.testing.assert_allclose(departures(GRID, plots, sd), alone, atol=1e-9)
    assert np.std(alone, axis=1).mean() > 1
