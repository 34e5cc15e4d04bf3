"""Each equation uses only what an inventory recorded."""

import numpy as np
import pandas as pd
import plain_plots as plain
import pytest

import jfm
from jfm.forest.observations.listing import unlisted_tables
from jfm.forest.observations.trees import fair_trees
from jfm.inference.data import gather
from jfm.models.forest.stand import tree_area

pytestmark = pytest.mark.filterwarnings("ignore::jfm.errors.JfmWarning")

SPEC, QUICK = jfm.load_spec(), {"prior": "default", "approximate": True, "draws": 100}
TREES, PLOTS = plain.research_plots(6, 0.5)
OLD = TREES[TREES.groupby(["plot", "tree"])["year"].transform("min") == 2000]


@pytest.mark.slow
def test_a_list_without_new_trees_leaves_recruitment_alone_whether_or_not_it_says_so():
    with pytest.warns(jfm.JfmWarning, match="no new tree at all"):
        silent = jfm.fit(OLD, PLOTS, **QUICK)
    stated = jfm.fit(OLD, PLOTS.assign(new_trees_listed=0), **QUICK)
    assert silent.info["borrowed"] == stated.info["borrowed"] == ["recruitment", "ingrowth"]
    np.testing.assert_allclose(stated.mean("recruitment"), jfm.load_model().mean("recruitment"), atol=0.03)


def test_measured_increments_at_one_visit_fit_growth_alone():
    first, last = (
        OLD.query("year == @year and status == 'live'").set_index(["plot", "tree"]) for year in (2000, 2006)
    )
    cored = last.assign(increment_cm=(last["dbh_cm"] - first["dbh_cm"]) / 6).reset_index()
    model = jfm.fit(cored, PLOTS, **QUICK)
    growth = model.info["agreement"][0]
    assert {"mortality", "recruitment"} <= set(model.info["borrowed"])
    assert growth["predicted"] == pytest.approx(cored["increment_cm"].mean(), rel=0.05)


def test_a_partial_list_gets_its_missing_trees_and_its_smallest_are_not_trusted():
    first = OLD.query("year == 2000")
    area = (tree_area(first["dbh_cm"]) * first["trees_per_ha"]).groupby(first["plot"]).sum().to_numpy()
    stems = first.groupby("plot").size().to_numpy()
    truth = PLOTS.assign(
        stems_listed=stems, stems_true=stems + 100, basal_area_true=[*(area[:5] + 3), np.nan]
    )
    data = gather(jfm.read_inventory(OLD, truth), SPEC)[0]
    lacking = unlisted_tables(SPEC, data.tally, data.intervals).sum(1)
    np.testing.assert_allclose(tree_area(np.array(SPEC.grid.diameters)) @ lacking, 3, rtol=1e-3)
    np.testing.assert_allclose(lacking.sum(0), 200, rtol=1e-3)
    assert not data.intervals["arrivals"].any() and data.tally.dbh[fair_trees(data, "growth")].min() > 8


def test_cut_trees_are_not_deaths():
    data = gather(jfm.read_inventory(TREES.replace({"status": {"dead": "cut"}}), PLOTS), SPEC)[0]
    assert not (data.old["fate"][fair_trees(data, "mortality")] == "cut").any()


@pytest.mark.slow
def test_tables_of_saplings_inform_recruitment_and_mortality_of_plots_visited_once():
    lone, site = plain.research_plots(40, 0.1, visits=1, seed=3)
    lone, site = (x.assign(plot="lone " + x["plot"]) for x in (lone, site.assign(min_dbh_cm=2.54)))
    inventory = jfm.read_inventory(
        pd.concat([OLD, lone]), pd.concat([PLOTS.assign(new_trees_listed=0), site])
    )
    counts = site[["plot"]].assign(
        species="red maple", new_saplings=50, trees_per_ha=10.0, interval_years=5.0
    )
    fates = lone.query("dbh_cm < 8").assign(interval_years=5.0, status="dead")[
        ["plot", "species", "dbh_cm", "interval_years", "status"]
    ]
    model = jfm.fit(inventory, new_saplings=counts, sapling_fates=fates, **QUICK)
    table = pd.DataFrame(model.info["agreement"]).set_index(["measure", "of"])
    assert table.loc[("recruits", "SD"), "observed"] == pytest.approx(100)
    assert table.loc[("recruits", "SD"), "predicted"] == pytest.approx(100, rel=0.25)
    assert table.loc[("deaths", "under 12.7 cm"), "observed"] > 5
    with pytest.raises(jfm.InputError, match="visited just once"):
        jfm.fit(inventory, new_saplings=counts.assign(plot="p000"), **QUICK)
