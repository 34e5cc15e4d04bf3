import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jfm.errors import InputError, JfmWarning
from jfm.io import ReadOptions, inspect_inventory

pytestmark = pytest.mark.filterwarnings("error::jfm.errors.JfmWarning")

NAMES = {
    "site": ["site", "SiteName", "Block", "unit", "Watershed", "transect", "Compartment", "stratum", "owner"],
    "visit": ["Year", "time", "census", "Survey", "period", "remeasurement", "SampleYear", "Jahr"],
    "status": ["Live", "dead", "plantStatus", "cond", "vigor", "L/D", "Mortality", "tree_fate"],
    "tally": ["No. of trees", "Freq", "number", "tally_count", "qty", "# stems", "EXPF", "abundance"],
}
VALUES = {
    "site": [("East", "West"), (1, 2), ("A", "B")],
    "visit": [(2010, 2015), (1, 2), ("2010-06-01", "2015-07-01"), ("pre", "post")],
    "status": [("live", "dead"), ("L", "D"), ("Live", "Standing dead"), ("ok", "gone")],
    "tally": [(1, 4), (3, 12)],
}


@st.composite
def lists(draw):
    """A tree list in which one column matters, that column's name, and the true mean basal area."""
    kind = draw(st.sampled_from(list(NAMES)))
    name = draw(st.sampled_from(NAMES[kind]) | st.from_regex(r"[qz][a-z]{2,6}", fullmatch=True))
    values, size = draw(st.sampled_from(VALUES[kind])), draw(st.integers(1, 6))
    rows = pd.MultiIndex.from_product([[0, 1], [1, 2], range(size)], names=["half", "plot", "tree"]).to_frame(
        False
    )
    rows["dbh_cm"] = np.random.default_rng(size).uniform(10, 50, len(rows)).round(1)
    areas = np.pi * (rows["dbh_cm"] / 200) ** 2 / 0.1
    half = rows.pop("half").to_numpy()
    factor = {"site": 0.5, "visit": half, "status": 1 - half}.get(kind)
    factor = np.array(values)[half] if kind == "tally" else factor
    if kind in ("status", "tally"):
        rows["tree"] += size * half
    rows = rows.assign(species="white oak", **{name: np.array(values)[half]})
    rows = rows if draw(st.booleans()) else rows.drop(columns="tree")
    return (
        rows.sample(frac=1, random_state=0) if draw(st.booleans()) else rows,
        name,
        (areas * factor).sum() / 2,
    )


@pytest.mark.slow
@settings(max_examples=80)
@given(lists())
def test_a_column_that_matters_is_never_ignored_in_silence(case):
    rows, name, truth = case
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = inspect_inventory(rows, options=ReadOptions(constants={"plot_area_ha": 0.1}))
        except InputError as error:
            assert name in str(error)
            return
    if found.summary()["mean_basal_area"] != pytest.approx(truth):
        # Only a name that says nothing may get by with a warning.
        assert name[0] in "qz" or name == "stratum"
        assert any(name in str(each.message) for each in caught)


def test_plot_numbers_that_recur_in_sites(read):
    rows = "".join(f"{site},{plot},white oak,40,100\n" for site in ("East", "West") for plot in (1, 2))
    with pytest.warns(JfmWarning, match="recur in site"):
        found = read("site,plot,species,dbh_cm,trees_per_ha\n" + rows)
    assert found.inventory.plots["site"].to_dict() == {
        f"{site}-{plot}": site for site in ("East", "West") for plot in (1, 2)
    }
    assert found.summary()["mean_basal_area"] == pytest.approx(12.57, abs=0.01)
    with pytest.raises(InputError, match=r"column xyz .* plot numbers start again"):
        read("xyz,plot,species,dbh_cm,trees_per_ha\n" + rows)
    assert len(read("xyz,plot,species,dbh_cm,trees_per_ha\n" + rows, ignore=["xyz"]).plots) == 2


@pytest.mark.parametrize(
    ("name", "live", "dead"),
    [
        ("Live", 1, 0),
        ("Dead", "", "x"),
        ("plantStatus", '"Live, insect damaged"', "Standing dead"),
        ("k", "alive", "dead"),
    ],
)
def test_a_status_under_another_name(read, name, live, dead):
    found = read(f"{name},species,dbh_cm,trees_per_ha\n{live},802,30,100\n{dead},802,50,100\n")
    assert found.summary()["mean_basal_area"] == pytest.approx(7.07, abs=0.01)


@pytest.mark.parametrize("name", ["No. of trees", "Freq", "tally_count"])
def test_a_tally_under_another_name(read, name):
    found = read(f"plot,species,dbh_in,{name}\n1,802,12,4\n1,316,8,6\n", constants={"baf_ft2_per_acre": 10})
    assert found.summary()["mean_basal_area"] == pytest.approx(22.96, abs=0.01)


def test_harmless_columns_are_listed_and_no_more(read):
    found = read(
        "plot,species,DBH (cm),trees_per_ha,crown_class,height,x,county,notes\n"
        "1,802,30,100,D,21,3.5,Polk,dead top\n1,316,20,100,C,17,8.1,Polk,\n"
    )
    roles = found.inventory.columns.set_index("column")["read_as"]
    assert roles["DBH (cm)"] == "dbh_cm"
    assert roles.index[roles == ""].tolist() == ["crown_class", "height", "x", "county", "notes"]


def test_all_that_is_unclear_is_asked_at_once(read):
    with pytest.raises(InputError, match="5 things") as error:
        read("plot,block,species,DBH,status\n1,a,ACSA,40,LI\n1,b,802,30,DS\n1,b,XXYY,20,DN\n")
    message = str(error.value)
    assert all(
        word in message
        for word in ["block", "ACSA", "XXYY", "DBH", "'LI=STATUS'", "'DS=", "'DN=", "stands for"]
    )
    assert "=dead" not in message


def test_a_status_is_asked_about_while_the_visits_are_unclear(read):
    with pytest.raises(InputError, match=r"(?s)have no date.*column vigor"):
        read("census,species,dbh_cm,trees_per_ha,vigor\n1,802,30,100,1\n2,802,31,100,5\n")


def test_doubtful_columns_come_with_the_first_questions(read):
    with pytest.raises(InputError, match="census, plot") as error:
        read("SurveyID,Plots,species,DBH,trees_per_ha\n13,3,802,30,90\n13,3,316,20,90\n18,3,802,31,90\n")
    guesses = {answer.key: answer.guess for answer in error.value.answers}
    assert (guesses["SurveyID"], guesses["Plots"]) == ("?", "?")
    assert "Plots" in error.value.remarks[0]


@pytest.mark.parametrize(("row", "lacks"), [(",30", "species"), ("802,", "diameter")])
def test_empty_cells_are_asked_about_with_the_rest_of_their_column(read, row, lacks):
    with pytest.raises(InputError, match=f"(?s)unit of column DBH.*XXYY.*needs .*{lacks}"):
        read(f"species,DBH\nXXYY,20\n802,25\n{row}\n", constants={"plot_area_ha": 0.1})


def test_a_list_without_species_is_offered_one_for_all(read):
    with pytest.raises(InputError, match="--set species=NAME"):
        read("dbh_cm,trees_per_ha\n30,100\n")
