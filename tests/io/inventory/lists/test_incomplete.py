import pandas as pd
import pytest

from jfm.errors import InputError, JfmWarning
from jfm.io import ReadOptions, read_inventory

pytestmark = pytest.mark.filterwarnings("error::jfm.errors.JfmWarning")


def census(year=2020):
    """Twenty plots of five equal trees."""
    rows = [(f"P{n // 5}", n, year, "802", 30, 50) for n in range(100)]
    return pd.DataFrame(rows, columns=["plot", "tree", "year", "species", "dbh_cm", "tph"], dtype=object)


def test_undated_rows_take_their_plots_only_date():
    rows = census()
    rows.loc[96:, "year"] = None
    with pytest.warns(JfmWarning, match=r"4 rows have no date.*P19"):
        assert len(read_inventory(rows).last_visit()) == 100


@pytest.mark.parametrize("tagged", [True, False])
def test_an_undated_census_is_not_added_to_another(tagged):
    rows = pd.concat([census(), census(None)])
    with pytest.raises(InputError, match="a row needs a date"):
        read_inventory(rows if tagged else rows.drop(columns="tree"))


@pytest.mark.parametrize("column", ["year", "species", "dbh_cm", "tph"])
def test_a_few_rows_that_are_much_of_one_plot_stop_the_run(column):
    rows = pd.concat([census(2015), census()] if column == "year" else [census()], ignore_index=True)
    rows.loc[[0, 1], column] = None
    with pytest.raises(InputError, match=r"% on plot P0.*--skip-incomplete"):
        read_inventory(rows)
    with pytest.warns(JfmWarning, match="% on plot P0"):
        assert len(read_inventory(rows, options=ReadOptions(skip_incomplete=True)).excluded) == 2


def test_copies_that_weigh_much_are_asked_about():
    rows = census().iloc[[0, 0, *range(100)]]
    with pytest.raises(InputError, match=r"29% on plot P0.*copies=drop.*copies=keep"):
        read_inventory(rows)
    for choice, count, warning in (("keep", 102, "used twice"), ("drop", 100, "left out")):
        with pytest.warns(JfmWarning, match=warning):
            assert len(read_inventory(rows, options=ReadOptions(constants={"copies": choice})).trees) == count
