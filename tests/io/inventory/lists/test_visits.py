import numpy as np
import pandas as pd
import pytest

from jfm.errors import InputError, JfmWarning
from jfm.io import ReadOptions, inspect_inventory, read_inventory

pytestmark = pytest.mark.filterwarnings("error::jfm.errors.JfmWarning")

AREA = {"plot_area_ha": 0.1}


def census(date, tags, dbh=40):
    return "".join(f"{tag},{date},white oak,{dbh}\n" for tag in tags)


HEAD = "tag,date,species,dbh_cm\n"


def test_a_tree_measured_late_belongs_to_its_census(read):
    with pytest.warns(JfmWarning, match="another season"):
        found = read(HEAD + census("2018-07-15", range(19)) + census("2019-06-15", [19], 10), constants=AREA)
    assert found.summary()["mean_basal_area"] == pytest.approx(23.95, abs=0.01)
    assert found.inventory.visits["year"].tolist() == pytest.approx([2018.53], abs=0.01)


def test_yearly_visits_stay_apart_and_a_partial_one_gets_a_warning(read):
    first = HEAD + census(2018, range(10))
    assert read(first + census(2019, range(10)), constants=AREA).fates["survivor"] == 10
    with pytest.warns(JfmWarning, match="under a quarter"):
        read(first + census(2019, range(2)), constants=AREA)
    with pytest.warns(JfmWarning, match="share no tags"):
        assert len(read(first + census(2019, range(10, 20)), constants=AREA).inventory.visits) == 2
    assert (
        len(read(first + census(2019, range(10, 20)), constants=AREA | {"census": 1}).inventory.visits) == 1
    )


def test_visits_with_a_number_and_no_date(read):
    text = HEAD.replace("date", "visit") + census(1, range(3)) + census(2, range(3), 42)
    with pytest.raises(InputError, match="visits 1, 2 have no date"):
        read(text, constants=AREA)
    assert read(text, constants=AREA, visits={"1": 2010, "2": 2015}).summary()["years"] == [2010, 2015]


def test_one_file_for_each_census(write, tmp_path):
    files = [write(HEAD + census(year, [1, 2]), f"a/census{n}.csv") for n, year in enumerate([2010, 2015])]
    for source in (files, tmp_path / "a"):
        found = inspect_inventory(source, options=ReadOptions(constants=AREA)).summary()
        assert (found["plots"], found["visits"], found["survivors"]) == (1, 2, 2)
    write(HEAD + census(2015, [1, 2]).replace("white oak", "beech"), "a/census1.csv")
    with pytest.raises(InputError, match="same tags are of other species"):
        read_inventory(files, options=ReadOptions(constants=AREA))


def test_censuses_dated_by_their_files_share_a_plot_table(write):
    files = [write("plot,tag,species,dbh_cm\nA,1,802,30\n", name) for name in ("t_2010.csv", "later.csv")]
    plots = write("plot,plot_area_ha,elevation_m\nA,0.1,300\n", "plots.csv")
    with pytest.raises(InputError, match="--visit 'later=YEAR'"):
        read_inventory(files, plots)
    found = read_inventory(files, plots, options=ReadOptions(visits={"later": 2016}))
    assert found.trees[["year", "trees_per_ha"]].to_numpy().tolist() == [[2010, 10], [2016, 10]]
    assert found.plots["elevation_m"].tolist() == [300]


def test_one_unmeasured_tree_is_left_out(read):
    text = HEAD + census(2015, [1, 2, 3]) + census(2020, [1, 3]) + census(2020, [2], "")
    with pytest.warns(JfmWarning, match=r"1 of 6 rows are incomplete.*row 7"):
        found = read(text, constants=AREA)
    assert (found.fates["survivor"], found.fates["death"], found.excluded["row"].tolist()) == (2, 0, [7])


def test_a_few_gaps_of_every_kind_and_too_many():
    rows = pd.DataFrame(
        {"plot": np.arange(1000) % 20, "year": 2020, "species": "802", "dbh_cm": 20, "tph": 9}
    )
    rows = rows.astype(object)
    faults = (
        [(name, None) for name in rows] + [("dbh_cm", x) for x in (0, -1, "broken", 2000)] + [("year", 20)]
    )
    for place, (name, value) in enumerate(faults):
        rows.loc[place, name] = value
    with pytest.warns(JfmWarning):
        found = read_inventory(rows)
    # The rows without a date take that of their plot.
    left_out = [row for row, (name, _) in enumerate(faults, 1) if name != "year"]
    assert found.excluded["row"].tolist() == left_out
    assert (len(found.plots), len(found.visits)) == (20, 20)
    rows.loc[500:699, "species"] = None
    with pytest.warns(JfmWarning), pytest.raises(InputError, match=r"needs a species.*--skip-incomplete"):
        read_inventory(rows)
    with pytest.warns(JfmWarning):
        assert len(read_inventory(rows, options=ReadOptions(skip_incomplete=True)).trees) == 800 - len(
            left_out
        )


def test_a_visit_without_diameters_is_no_empty_stand(read):
    text = HEAD + census(2015, range(5)) + census(2016, range(5), "")
    with pytest.warns(JfmWarning, match="1 whole visits"):
        found = read(text, constants=AREA, skip_incomplete=True)
    assert found.summary()["years"] == [2015, 2015]


def test_a_number_that_all_saplings_share_is_no_tag(read):
    with pytest.warns(JfmWarning, match="used twice"):
        found = read(HEAD + "".join(census(2020, [99], dbh) for dbh in (3, 3, 5, 8)), constants=AREA)
    assert len(found.inventory.trees) == 4
