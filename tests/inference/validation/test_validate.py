import numpy as np
import pandas as pd
import plain_plots as plain
import pytest
from scipy import stats

import jfm
from jfm.inference.validation.scores import judged

pytestmark = pytest.mark.filterwarnings("ignore::jfm.errors.JfmWarning")

TREES, PLOTS = plain.research_plots(6, 0.2, visits=4)
PREDICTED = ["predicted", "q05", "q95"]


def rows(trees=TREES, **options):
    return (
        jfm.validate(trees, PLOTS, members=64, **options).plots.set_index(["year_end", "plot"]).sort_index()
    )


def changed(year):
    later = (TREES["year"] >= year) & (TREES["status"] == "live")
    trees = TREES.assign(dbh_cm=TREES["dbh_cm"] + 1.5 * later)
    return trees.assign(status=trees["status"].mask(later & (trees["tree"] % 4 == 0), "dead"))


@pytest.mark.slow
def test_changing_a_later_visit_changes_no_prediction_up_to_it():
    one, other = rows(), rows(changed(2012))
    pd.testing.assert_frame_equal(one.loc[:2012, PREDICTED], other.loc[:2012, PREDICTED])
    assert (one.loc[2012, "observed"] != other.loc[2012, "observed"]).all()


def test_history_is_what_went_before_the_start():
    known, unknown = rows(), rows(history=False)
    np.testing.assert_allclose(known.loc[2006, PREDICTED], unknown.loc[2006, PREDICTED], rtol=1e-4)
    errors = [(x.loc[2018, "predicted"] - x.loc[2018, "observed"]).abs().mean() for x in (known, unknown)]
    widths = [(x.loc[2018, "q95"] - x.loc[2018, "q05"]).mean() for x in (known, unknown)]
    assert errors[0] < errors[1] and widths[0] < widths[1]


@pytest.mark.slow
def test_every_horizon_is_predicted_from_the_first_visit_with_or_without_tags(tmp_path):
    tagged = jfm.validate(TREES, PLOTS, start="first", members=64)
    untagged = jfm.validate(
        TREES.query("status == 'live'").drop(columns="tree"), PLOTS, start="first", members=64
    )
    pd.testing.assert_frame_equal(tagged.plots, untagged.plots, rtol=1e-4)
    assert set(tagged.plots["year_start"]) == {2000} and tagged.plots["scored"].all()
    assert tagged.horizons["of"].tolist() == ["plot"] * 3 + ["site mean"] * 3
    by_group = tagged.groups.groupby("years_ahead", sort=False)["observed"].sum()
    np.testing.assert_allclose(by_group, tagged.plots.groupby("year_end")["observed"].mean())
    tagged.save(tmp_path / "v.nc")
    pd.testing.assert_frame_equal(
        jfm.load_validation(tmp_path / "v.nc").horizons, tagged.horizons, check_dtype=False
    )
    with pytest.raises(jfm.InputError, match="previous, first or a year"):
        jfm.validate(TREES, PLOTS, start="last")


@pytest.mark.slow
def test_a_cut_is_a_new_start_and_its_stumps_sprout():
    first = TREES.query("year == 2000")
    later = first.drop_duplicates("plot").assign(year=2020, tree=-1)
    trees = pd.concat([first, first.assign(year=2002, status="cut", dbh_cm=np.nan), later])
    found = rows(trees, start="first")
    assert not found.loc[2002, "scored"].any() and (found.loc[2020, "year_start"] == 2002).all()
    assert found.loc[2020, "predicted"].between(7, 22).all()


@pytest.mark.slow
def test_a_limit_between_rows_counts_no_tree_before_it_gets_there():
    trees = pd.DataFrame(
        {"plot": "p000", "tree": range(200), "species": "white oak", "dbh_cm": 13.0, "trees_per_ha": 3.0}
    )
    visits = pd.concat([trees.assign(year=2000), trees.assign(year=2002, dbh_cm=13.6)])
    assert jfm.validate(visits, PLOTS[:1].assign(min_dbh_cm=12.7), min_dbh=17).plots["predicted"].item() < 0.3


def test_crps_and_coverage_of_a_normal_forecast():
    rng = np.random.default_rng(0)
    observed = rng.normal(size=4000)
    found = judged(rng.normal(size=(4000, 39)), observed)
    exact = observed * (2 * stats.norm.cdf(observed) - 1) + 2 * stats.norm.pdf(observed) - 1 / np.sqrt(np.pi)
    assert found["crps"].mean() == pytest.approx(exact.mean(), rel=0.01)
    assert found["observed"].between(found["q05"], found["q95"]).mean() == pytest.approx(0.9, abs=0.015)


def test_the_mean_and_median_of_a_skewed_forecast():
    found = judged(np.random.default_rng(0).exponential(size=(1, 40_000)), np.ones(1))
    np.testing.assert_allclose(found.loc[0, ["predicted", "q50"]], [1, np.log(2)], rtol=0.02)


@pytest.mark.slow
def test_every_plots_own_limit_counts_no_tree_before_it_gets_there():
    limits = {"p000": 5.0, "p001": 7.5, "p002": 10.0, "p003": 11.3, "p004": 12.7, "p005": 17.0}
    plots = PLOTS.assign(min_dbh_cm=PLOTS["plot"].map(limits))
    together, alone = (
        jfm.validate(TREES[TREES["plot"].isin(own["plot"])], own, members=256).plots.query("plot == 'p005'")
        for own in (plots, plots[-1:])
    )
    np.testing.assert_allclose(together["predicted"], alone["predicted"], rtol=0.003)
