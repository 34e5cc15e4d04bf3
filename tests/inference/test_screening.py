"""Errors in re-measured plots are named, and nothing is learnt from them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import plain_plots as plain
import pytest

import jfm
from jfm.errors import recorded_warnings
from jfm.forest.observations.screening import screen
from jfm.forest.observations.trees import fair_trees
from jfm.inference.data import gather
from jfm.inference.fit_summary import verdict
from jfm.inference.validation.overlap import fitted_visits, warn_of_overlap

pytestmark = pytest.mark.filterwarnings("ignore::jfm.errors.JfmWarning")

QUICK = {"prior": "default", "approximate": True, "draws": 100}
TREES, PLOTS = plain.research_plots(60, 0.02)
NAMES = list(PLOTS["plot"])


def live_only(trees):
    return trees[trees["status"] == "live"]


def untagged(trees):
    return live_only(trees).drop(columns="tree")


def is_later(trees):
    return trees["year"] > trees.groupby("plot")["year"].transform("min")


def renumbered(trees):
    tags = trees[is_later(trees)].groupby("plot")["tree"].transform(lambda x: x.to_numpy()[::-1])
    return trees.assign(tree=tags.reindex(trees.index).fillna(trees["tree"]).astype(int))


def row_numbers(trees):
    return live_only(trees).assign(tree=lambda x: x.groupby(["plot", "year"]).cumcount())


def reused(trees):
    trees = trees.copy()
    for _, rows in trees.groupby("plot"):
        new = rows.index[~rows["tree"].isin(rows["tree"][~is_later(rows)])]
        for row, tag in zip(new, rows["tree"][rows["status"] == "dead"], strict=False):
            trees.loc[row, "tree"] = tag
    return trees


def on_first(count, spoil, trees=TREES):
    own = trees["plot"].isin(trees["plot"].unique()[:count])
    return pd.concat([spoil(trees[own]), trees[~own]])


def redated(right, wrong):
    return lambda trees: trees.replace({"year": {right: wrong}})


def mistyped(year, factor, status="live", trees=TREES):
    """The largest tree of its plot that has this status at the second visit."""
    fates = trees[is_later(trees) & (trees["status"] == status)][["plot", "tree"]]
    plot, tree = trees.merge(fates).query("dbh_cm < 45").nlargest(1, "dbh_cm").iloc[0][["plot", "tree"]]
    row = (trees["plot"] == plot) & (trees["tree"] == tree) & (trees["year"] == year)
    return trees.assign(dbh_cm=trees["dbh_cm"].mask(row, trees["dbh_cm"] * factor)), plot


def screened(trees, plots=PLOTS):
    found = screen(jfm.read_inventory(trees, plots))
    return found.intervals.set_index("plot"), " ".join(found.warnings)


def gathered(trees, plots=PLOTS):
    return gather(jfm.read_inventory(trees, plots), jfm.load_spec())[0]


def share_dying(data):
    return (data.old["fate"][fair_trees(data, "mortality")] == "death").mean()


@pytest.mark.parametrize("size", [(60, 0.02, 2), (3, 1.0, 4), (1, 0.1, 2)])
def test_clean_plots_pass_with_or_without_tags(size):
    trees, plots = plain.research_plots(*size)
    spans, said = screened(trees, plots)
    assert not said and spans[["followed", "deaths", "sound"]].all(axis=None)
    spans, said = screened(untagged(trees), plots)
    assert not said and spans["sound"].all()


@pytest.mark.parametrize("name", ["inventory/east", "fia_ri", "records/hemlock", "records/umbs_50yr"])
def test_real_plots_pass(shared, name):
    assert not screen(jfm.read_inventory(shared / name)).warnings


def test_a_list_of_live_trees_informs_all_but_mortality():
    with pytest.warns(jfm.JfmWarning, match="p000.*no record at the next visit.*deaths_listed"):
        data = gathered(live_only(TREES))
    assert not fair_trees(data, "mortality").any()
    assert fair_trees(data, "growth").sum() == fair_trees(gathered(TREES), "growth").sum()
    assert data.intervals["whole"].mean() > 0.95
    assert not screened(live_only(TREES), PLOTS.assign(deaths_listed=0))[1]


@pytest.mark.parametrize("count", [100, 200])
def test_dead_trees_absent_from_some_plots_do_not_lower_mortality(count):
    # Half of such small plots have no death, and so cannot show the error.
    trees, plots = plain.research_plots(300, 0.008)
    spoilt = gathered(on_first(count, live_only, trees), plots)
    assert share_dying(spoilt) == pytest.approx(share_dying(gathered(trees, plots)), rel=0.12)


def test_dead_trees_absent_here_and_there_inform_no_mortality():
    assert not screened(TREES[(TREES["status"] == "live") | (TREES["tree"] % 2 == 0)])[0]["deaths"].any()


@pytest.mark.parametrize("count", [1, 15, 60])
def test_renumbered_tags_are_not_followed_but_their_plots_are_scored(count):
    spans, said = screened(on_first(count, renumbered))
    assert list(spans.index[~spans["followed"]]) == NAMES[:count] and spans["sound"].all()
    assert "p000" in said and "renumbered" in said


def test_renumbering_is_seen_where_all_trees_are_alike():
    first = pd.DataFrame({"plot": "p000", "tree": range(60), "species": "red pine", "trees_per_ha": 10.0})
    first = first.assign(year=2000, dbh_cm=np.random.default_rng(0).normal(20, 2.5, 60))
    trees = pd.concat([first, first.assign(year=2005, dbh_cm=first["dbh_cm"] + 2)], ignore_index=True)
    assert "renumbered" in screened(renumbered(trees), PLOTS[:1])[1] and not screened(trees, PLOTS[:1])[1]


def test_row_numbers_as_tags_do_not_leave_only_the_plots_without_deaths():
    spans, said = screened(row_numbers(TREES))
    assert "renumbered" in said and not (spans["followed"] & spans["deaths"]).any()


def test_a_corrected_species_is_no_renumbering():
    assert not screened(TREES.assign(species=TREES["species"].mask(is_later(TREES), "red maple")))[1]


def test_a_new_tree_may_take_a_dead_trees_tag():
    with recorded_warnings() as said:
        fates = gathered(reused(TREES)).trees["fate"].value_counts()
    pd.testing.assert_series_equal(fates, gathered(TREES).trees["fate"].value_counts())
    assert len(said) == 1 and "used again" in said[0]


@pytest.mark.parametrize(
    ("records", "fates"),
    [
        ([(2005, None), (2005, 6), (2010, None), (2010, 7)], ["death", "recruit", "survivor"]),
        ([(2005, None), (2010, 6)], ["death", "recruit"]),
        ([(2005, None), (2010, 31)], ["death", "missed"]),
        ([(2005, None), (2005, 31)], ["lost", "missed"]),
    ],
)
def test_the_trees_of_one_tag(records, fates):
    rows = [(1, 2000, 30), *((1, *x) for x in records), *((2, year, 6) for year in (2000, 2005, 2010))]
    trees = pd.DataFrame(rows, columns=["tree", "year", "dbh_cm"])
    trees = trees.assign(plot="p000", species="red maple", trees_per_ha=10.0)
    trees["status"] = np.where(trees["dbh_cm"].isna(), "dead", "live")
    pairs = jfm.io.pair_visits(jfm.read_inventory(trees, PLOTS[:1]))
    assert list(pairs.query("tree == '1' and year_end <= @records[-1][0]")["fate"]) == fates


@pytest.mark.parametrize(
    ("right", "wrong", "count", "tags"),
    [(2006, 2096, 1, True), (2000, 1960, 1, True), (2000, 1960, 15, True), (2000, 1960, 1, False)],
)
def test_a_mistyped_year_spoils_its_interval(right, wrong, count, tags):
    trees = on_first(count, redated(right, wrong))
    spans, said = screened(trees if tags else untagged(trees))
    assert list(spans.index[~spans["sound"]]) == NAMES[:count] and not spans["followed"][:count].any()
    assert "p000" in said and str(wrong) in said and "mistyped" in said


def test_a_mistyped_year_on_one_row_makes_no_interval():
    row = TREES.query("year == 2006 and status == 'live'").index[0]
    spans = screened(TREES.assign(year=TREES["year"].mask(TREES.index == row, 2009)))[0]
    assert spans["sound"].tolist() == (spans["year_end"] == 2006).tolist()


def test_a_missed_visit_is_no_mistyped_year():
    trees, plots = plain.research_plots(8, 0.05, visits=5)
    trees = trees[(trees["plot"] != "p000") | trees["year"].isin((2000, 2024))]
    assert screened(trees, plots)[0]["sound"].all()


@pytest.mark.parametrize("run", [jfm.fit, jfm.validate])
def test_plots_that_are_all_misdated_are_refused(run):
    with pytest.raises(jfm.InputError, match=r"p000 \(2000 to 2096\).*correct the year"):
        run(redated(2006, 2096)(TREES), PLOTS)


def test_a_visit_in_inches_spoils_its_interval():
    trees = on_first(1, lambda x: x.assign(dbh_cm=x["dbh_cm"] / np.where(is_later(x), 2.54, 1)))
    spans, said = screened(trees)
    assert list(spans.index[~spans["sound"]]) == ["p000"] and "another unit" in said


@pytest.mark.parametrize(
    ("year", "factor", "status"),
    [(2006, 10, "live"), (2000, 10, "live"), (2006, 0.1, "live"), (2006, 2.54, "live"), (2000, 10, "dead")],
)
def test_a_mistyped_diameter_is_named_and_neither_fitted_nor_scored(year, factor, status):
    trees, plot = mistyped(year, factor, status)
    spans, said = screened(trees)
    assert list(spans.index[~spans["sound"]]) == [plot] and "row" in said and plot in said
    assert gathered(trees).trees[["dbh_start", "dbh_end"]].max(axis=None) < 100


def test_a_mistyped_diameter_is_seen_without_tags():
    trees, plot = mistyped(2006, 10)
    spans = screened(untagged(trees))[0]
    assert list(spans.index[~spans["sound"]]) == [plot]


def test_fitted_plots_are_known_under_other_names_but_later_visits_are_new():
    trees, plots = plain.research_plots(6, 0.05, visits=3)

    def said(model, trees, plots):
        inventory = jfm.read_inventory(trees, plots)
        with recorded_warnings() as notes:
            warn_of_overlap(model, inventory, screen(inventory).intervals)
        return " ".join(notes)

    fitted = jfm.read_inventory(trees.query("year < 2012 and plot < 'p002'"), plots[:2])
    visits = fitted_visits(fitted, screen(fitted).intervals, None)
    model = replace(jfm.load_model(), info={"fitted_visits": visits})
    renamed = (x.assign(plot="new " + x["plot"]) for x in (trees[::-1], plots))
    assert "2 of the 12 scored intervals (new p000, new p001)" in said(model, *renamed)
    assert not said(model, trees.query("year > 2000"), plots)
    assert fitted_visits(fitted, screen(fitted).intervals[:0], model) == visits
    older = replace(model, info={"sources": jfm.read_inventory(trees, plots).sources})
    assert "same plots" in said(older, trees, plots) and not said(older, trees[1:], plots)


@pytest.fixture(scope="module")
def east(shared):
    plots = pd.read_csv(shared / "inventory/east/plots.csv", dtype={"plot": str})[100:140]
    trees = pd.read_csv(shared / "inventory/east/trees.csv", dtype={"plot": str})
    return trees[trees["plot"].isin(plots["plot"])], plots


def fitted_rates(model):
    return {x["measure"]: x["predicted"] for x in model.info["agreement"] if x["of"] == "all"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "spoil"), [(40, reused), (10, renumbered), (20, live_only), (1, redated(2005, 2050))]
)
def test_real_plots_with_errors_give_the_rates_of_clean_ones(east, count, spoil):
    model = jfm.fit(on_first(count, spoil, east[0]), east[1], **QUICK)
    assert fitted_rates(model)["growth"] == pytest.approx(0.363, rel=0.03)
    assert fitted_rates(model)["deaths"] == pytest.approx(1.36, rel=0.06)
    assert model.info["left_out"]["calibrated_error"] < model.info["left_out"]["prior_error"]


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["moments", "trees"])
def test_without_dead_trees_mortality_is_the_priors(east, likelihood):
    model = jfm.fit(live_only(east[0]), east[1], likelihood=likelihood, **QUICK)
    assert "mortality" in model.info["borrowed"]
    np.testing.assert_allclose(model.mean("mortality"), jfm.load_model().mean("mortality"), atol=0.03)


@pytest.mark.slow
def test_plots_that_are_all_renumbered_are_fitted_as_cruises(east):
    assert jfm.fit(renumbered(east[0]), east[1], **QUICK).info["likelihood"] == "stand tables"
    with pytest.raises(jfm.InputError, match=r"tags.*--prior default"):
        jfm.fit(renumbered(east[0]), east[1])


@pytest.mark.slow
def test_a_mistyped_diameter_leaves_the_scores_of_the_other_plots(east):
    trees, plot = mistyped(2005, 10, trees=east[0].query("plot == '29122962010478'"))
    found = jfm.validate(pd.concat([trees, east[0].query("plot != @plot")]), east[1])
    assert found.plots.query("not scored")["plot"].tolist() == [plot]
    assert found.scores.loc[0, ["mae", "rmse"]].tolist() == pytest.approx([1.53, 2.09], rel=0.03)


@pytest.mark.slow
def test_a_stored_model_knows_the_plots_of_its_fit(tmp_path):
    jfm.fit(TREES, PLOTS, **QUICK).save(tmp_path / "m.nc")
    for seed, expected in ((0, True), (1, False)):
        found = jfm.validate(*plain.research_plots(6, 0.02, seed=seed), model=tmp_path / "m.nc", members=16)
        assert any("same plots" in x for x in found.info["warnings"]) == expected


@pytest.mark.slow
def test_cruises_that_the_prior_suits_leave_it_as_it_was():
    # In this sample, unlike some, chance gives a calibration nothing to gain.
    tagged, default = jfm.simulate_plots(40, seed=3), jfm.load_model()
    trees = tagged.trees.query("status == 'live'")[["plot", "year", "species", "dbh_cm", "trees_per_ha"]]
    model = jfm.fit(
        trees, tagged.plots.dropna(axis=1).drop(columns=["site", "stratum"]).reset_index(), **QUICK
    )
    scores = model.info["left_out"]
    assert scores["calibrated_error"] >= scores["prior_error"] and "as they were: growth" in verdict(scores)
    assert not any(x["mean"] or x["sd"] for x in model.info["shifts"].values())
    np.testing.assert_allclose(model.mean("growth"), default.mean("growth"), atol=0.03)
