import numpy as np
import pandas as pd
import plain_plots as plain
import pytest

import jfm
from jfm.forest.observations.arrivals import sapling_cells
from jfm.forest.observations.covariates import PointEstimate
from jfm.forest.observations.trees import as_listed
from jfm.forest.smallest import tallied_from
from jfm.forest.stands import site_values
from jfm.inference.data import gather

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("dbh", "limit"),
    [
        (np.repeat([5.1, 7.6, 10.2], [40, 20, 9]), 5.1),
        (np.append(7, 7 + RNG.exponential(4, 80)), 7),
        (np.repeat([3.8, 6.3, 8.9], [40, 20, 9]), 2.54),
        (RNG.normal(8, 1, 300), 2.54),
        (np.array([5.5, 6, 6.2, 9, 30]), 2.54),
        (12.7 + RNG.exponential(4, 80), 2.54),
    ],
    ids=["inch classes", "cut off", "class midpoints", "plantation", "few trees", "no saplings"],
)
def test_only_a_tally_that_is_cut_off_raises_its_limit(dbh, limit):
    assert tallied_from(dbh, np.ones(len(dbh), int), np.full(2, 2.54)).tolist() == [2.54, limit]


def test_a_visit_that_is_cut_off_is_forecast_and_fitted_from_where_it_starts():
    trees, plots = plain.research_plots(2, 0.3)
    trees["dbh_cm"] = np.floor(trees["dbh_cm"])
    wrong, lean = plots.assign(min_dbh_cm=2.54), {"years": 20, "members": 128, "metrics": "basal_area"}
    with pytest.warns(jfm.JfmWarning, match="4 visits of p000.*p001, many trees are just over 5 cm"):
        found = jfm.project(trees, wrong, **lean)
        data = gather(jfm.read_inventory(trees, wrong), jfm.load_spec())[0]
    pd.testing.assert_frame_equal(found.table(), jfm.project(trees, plots, **lean).table())
    assert data.intervals["limit"].tolist() == [5, 5]


def test_a_lone_visit_that_is_cut_off_says_nothing_of_the_saplings_under_it():
    trees, plots = plain.research_plots(2, 0.3)
    trees = trees[trees["year"] == trees["year"].min()].assign(dbh_cm=lambda x: np.floor(x["dbh_cm"]))
    model, inventory = jfm.load_model(), jfm.read_inventory(trees, plots.assign(min_dbh_cm=2.54))
    with pytest.warns(jfm.JfmWarning, match="just over 5 cm"):
        data = gather(inventory, model.spec)[0]
    listed = as_listed(data, site_values(inventory.plots, model.ranges["mean"], (), None), model.species)
    assert np.unique(sapling_cells(data, listed, None, PointEstimate.of(model)).dbh).tolist() == [5, 7.5, 10]
