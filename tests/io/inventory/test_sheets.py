import pandas as pd
import pytest

from jfm.errors import JfmWarning
from jfm.io import ReadOptions, read_inventory

pytestmark = pytest.mark.filterwarnings("error::jfm.errors.JfmWarning")

TREES = pd.DataFrame(
    {"plot": "A", "tree": [1, 2], "year": 2015, "species": 802, "dbh_cm": [25, 35], "tph": 80}
)
PLOTS = pd.DataFrame({"plot": ["A", "B"], "temperature_c": 9, "precipitation_mm": 1100})


@pytest.fixture
def book(tmp_path):
    def write(sheets, name="book.xlsx"):
        with pd.ExcelWriter(tmp_path / name) as file:
            for title, table in sheets.items():
                table.to_excel(file, sheet_name=title, index=False)
        return tmp_path / name

    return write


def test_a_list_that_goes_on_in_another_sheet(book, write):
    sheets = {"trees": TREES, "trees (2)": TREES.assign(plot="B"), "empty": pd.DataFrame()}
    assert read_inventory(book(sheets | {"plots": PLOTS})).trees["plot"].tolist() == list("AABB")
    write(PLOTS.to_csv(index=False), "folder/plots.csv")
    assert len(read_inventory(book(sheets, "folder/trees.xlsx").parent).trees) == 4


def test_a_sheet_for_each_visit(book):
    found = read_inventory(book({"Before": TREES, "After": TREES.assign(year=2020, status="live")}))
    assert found.visits["year"].tolist() == [2015, 2020]


def test_a_plot_table_under_any_name(book):
    with pytest.warns(JfmWarning, match=r"Sheet2\] is read as the plot table"):
        found = read_inventory(book({"Sheet1": TREES, "Sheet2": PLOTS}))
    assert found.plots["temperature_c"].tolist() == [9, 9]


def test_sheets_that_are_not_read_are_named(book):
    path = book({"trees": TREES, "backup": TREES, "notes": pd.DataFrame({"Crew": ["Ann"]})})
    with pytest.warns(JfmWarning, match=r"not read: .*backup.*notes"):
        assert len(read_inventory(path).trees) == 2
    assert len(read_inventory(path, options=ReadOptions(sheet="trees")).trees) == 2
    with pytest.warns(JfmWarning, match=r"not read: .*\[more\]"):
        read_inventory(TREES, book({"plots": PLOTS, "more": PLOTS[["plot"]]}, "sites.xlsx"))


def test_a_second_list_in_a_folder_is_named(write):
    write(TREES.to_csv(index=False), "trees (2).csv")
    with pytest.warns(JfmWarning, match=r"trees \(2\).csv is not"):
        read_inventory(write(TREES.to_csv(index=False), "trees.csv").parent)
