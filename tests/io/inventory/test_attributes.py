from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

from jfm.errors import JfmWarning
from jfm.io import Inventory, ReadOptions, read_inventory

pytestmark = pytest.mark.filterwarnings("error::jfm.errors.JfmWarning")

PLOTS = "plot;elevation_m;plot_area_ha;Soil pH;Deer/km2;crew\n2;300;0,1;4,8;;Ash\n1;200;0,1;5,5;12;7\n"
EXPECTED = {"Soil pH": [5.5, 4.8], "Deer/km2": [12, np.nan]}


def trees(plots=("1", "2"), year=2010):
    tree = {"tree": 1, "species": 802, "dbh_cm": 30, "trees_per_ha": 100}
    return pd.DataFrame({"plot": list(plots), "year": year} | tree)


def assert_attributes(inventory, expected):
    expected = pd.DataFrame(expected, index=inventory.plots.index, dtype=float)
    pd.testing.assert_frame_equal(inventory.attributes, expected, check_column_type=False)


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize("source", ["list", "inventory", "two lists", "folder"])
def test_other_numeric_columns_are_kept_however_the_plot_table_comes(write, source, as_frame):
    path = write(PLOTS, "plots.csv")
    plots = pd.read_csv(path, sep=";", decimal=",") if as_frame else path
    write(trees().to_csv(index=False), "trees.csv")
    arguments = {
        "list": (trees(), plots),
        "inventory": (read_inventory(trees()), plots),
        "two lists": ([trees("2"), trees("1")], plots),
        "folder": (path.parent,),
    }
    inventory = read_inventory(*arguments[source])
    assert_attributes(inventory, EXPECTED)
    assert_attributes(inventory.select("2"), {"Soil pH": [4.8], "Deer/km2": [np.nan]})
    assert list(inventory.plots) == list(read_inventory(trees()).plots)


def test_merged_inventories_keep_the_latest_values():
    late = read_inventory(trees("1", 2020), pd.DataFrame({"plot": [1], "ph": [6], "deer": [None]}))
    early = read_inventory(trees(), pd.DataFrame({"plot": [1, 2], "ph": [4, 5], "deer": [8, 9]}))
    merged = read_inventory([late, read_inventory(trees("3")), early])
    assert_attributes(merged, {"ph": [6, 5, np.nan], "deer": [8, 9, np.nan]})
    joined = read_inventory(merged, pd.DataFrame({"plot": [2, 3], "ph": [7, 3], "clay": [20, 30]}))
    assert_attributes(joined, {"ph": [6, 7, 3], "deer": [8, 9, np.nan], "clay": [np.nan, 20, 30]})


def test_a_table_of_visits_gives_the_last_values():
    plots = pd.DataFrame({"plot": [1, 1], "year": [2010, 2005], "ph": [5, 4]})
    for source in (trees("1"), read_inventory(trees("1"))):
        assert_attributes(read_inventory(source, plots), {"ph": [5]})


def test_a_lone_row_without_an_id_serves_every_plot():
    assert_attributes(read_inventory(trees(), pd.DataFrame({"ph": [5]})), {"ph": [5, 5]})


def test_an_ignored_column_is_not_kept(write):
    inventory = read_inventory(trees(), write(PLOTS), options=ReadOptions(ignore=("Deer/km2",)))
    assert list(inventory.attributes) == ["Soil pH"]


def test_ids_are_warned_of_once():
    with pytest.warns(JfmWarning):
        inventory = read_inventory(trees("aA"))
    with pytest.warns(JfmWarning, match="differ in case") as caught:
        read_inventory(inventory, pd.DataFrame({"plot": ["a", "A"], "ph": [4, 5]}))
    assert len(caught) == 1


def test_an_inventory_needs_no_attributes():
    inventory = read_inventory(trees())
    assert inventory.attributes.empty
    built = Inventory(*(getattr(inventory, each.name) for each in fields(Inventory)[:-1]))
    assert built.select("1").attributes.empty
    assert read_inventory([built, read_inventory(trees("3"))]).attributes.empty
