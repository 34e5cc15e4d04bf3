import io
import shutil

import numpy as np
import pandas as pd
import pytest

from jfm.errors import InputError, JfmWarning
from jfm.io import ReadOptions, read_inventory

pytestmark = pytest.mark.filterwarnings("error::jfm.errors.JfmWarning")

TREES = """plot,tree,year,species,dbh_cm,status,trees_per_ha
A,1,2001,802,25.4,live,25
A,2,2001,316,50.8,live,25
A,1,2006,802,27.94,live,25
A,2,2006,316,,dead,25
A,3,2006,531,12.7,live,25
B,1,2003,129,38.1,live,25
"""
PLOTS = "plot,temperature_c,precipitation_mm,min_dbh_cm\nA,10,1016,12.7\nB,15,1270,12.7\nC,5,762,12.7\n"
ACRES_PER_HA = 2.4710538147


def frame(text):
    return pd.read_csv(io.StringIO(text))


def assert_same(found, expected):
    for name in ("trees", "plots", "visits"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(expected, name))


@pytest.fixture(scope="module")
def clean():
    return read_inventory(frame(TREES), frame(PLOTS))


def test_the_parts_of_an_inventory(clean):
    assert clean.visits.fillna(0).to_numpy().tolist() == [["A", 2001], ["A", 2006], ["B", 2003], ["C", 0]]
    assert clean.last_visit()[["plot", "species"]].to_numpy().tolist() == [
        ["A", "802"],
        ["A", "531"],
        ["B", "129"],
    ]
    assert clean.plots.loc["C", "precipitation_mm"] == 762
    assert clean.plots["area_ha"].isna().all()
    assert len(clean.sources) == 2
    assert read_inventory(clean) is clean


def test_selecting_and_merging_are_inverse(clean):
    assert_same(read_inventory([clean.select(["C", "B"]), clean.select(["A"])]), clean)
    with pytest.raises(InputError, match="share plot ids: A"):
        read_inventory([clean, clean.select(["A"])])
    with pytest.raises(InputError, match="no plot Z"):
        clean.select(["Z"])


def test_row_order_leaves_no_trace(clean):
    assert_same(read_inventory(frame(TREES)[::-1], frame(PLOTS)[::-1]), clean)


def test_every_container(clean, tmp_path, write):
    write(TREES, "plain/trees.csv")
    write(PLOTS, "plain/Plots.CSV")
    write("not a table", "plain/~$trees.xlsx")
    (mixed := tmp_path / "mixed").mkdir()
    frame(TREES).to_parquet(mixed / "trees.parquet")
    frame(PLOTS).to_csv(mixed / "plots.csv.gz", index=False)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        frame(PLOTS).to_excel(book, sheet_name="Plots", index=False)
        frame(TREES).to_excel(book, sheet_name="Cruise 2006", index=False)
    zipped = shutil.make_archive(str(tmp_path / "all"), "zip", tmp_path, "mixed")
    with pd.ExcelWriter(write("", "one/trees.xlsx")) as book:
        frame(TREES).to_excel(book, sheet_name="trees", index=False)
        frame(PLOTS).to_excel(book, sheet_name="plots", index=False)
    for source in (tmp_path / "one", tmp_path / "plain", mixed, tmp_path / "book.xlsx", zipped):
        assert_same(read_inventory(source), clean)
    write(TREES, "mixed/trees.csv")
    with pytest.raises(InputError, match="holds both"):
        read_inventory(mixed)


def test_us_units_and_other_names(clean):
    trees = frame(TREES).eval(f"dbh_cm = dbh_cm / 2.54\ntrees_per_ha = trees_per_ha / {ACRES_PER_HA}")
    trees["status"] = trees["status"].map({"live": 1, "dead": 2})
    trees.columns = ["Plot ID", "Tag", "MEASYEAR", "SPCD", "DIA", "STATUSCD", "TPA"]
    plots = "Plot,Temp (°F),Precip (in),Min DBH (in)\nA,50,40,5\nB,59,50,5\nC,41,30,5\n"
    assert_same(read_inventory(trees, frame(plots)), clean)


def test_own_headers_and_codes(clean):
    text = (
        TREES.replace("dbh_cm", "Durchmesser").replace("802", "WO").replace("dead", "G").replace("live", "A")
    )
    options = ReadOptions(
        columns={"dbh_cm": "durchmesser"}, species={"wo": "white oak"}, status={"G": "dead"}
    )
    assert_same(read_inventory(frame(text), frame(PLOTS), options=options), clean)
    with pytest.raises(InputError, match="no table has a column Heigth"):
        read_inventory(frame(TREES), options=ReadOptions(columns={"elevation_m": "Heigth"}))


@pytest.mark.parametrize(
    ("header", "constants"),
    [("dbh_cm_2001,dbh_cm_2003,dbh_cm_2006", {}), ("DBH2001,DBH2003,DBH2006", {"dbh_unit": "cm"})],
)
def test_a_diameter_column_for_each_year(clean, write, header, constants):
    rows = "A,1,802,25.4,,27.94\nA,2,316,50.8,,dead\nA,3,531,,,12.7\nB,1,129,,38.1,\n"
    options = ReadOptions(constants={"plot_area_ha": 0.04} | constants)
    assert_same(
        read_inventory(write(f"plot,tree,species,{header}\n{rows}"), frame(PLOTS), options=options), clean
    )


@pytest.mark.parametrize(
    ("column", "value", "weight"),
    [
        ("plot_area_acres", 0.1, 10 * ACRES_PER_HA),
        ("plot_radius_ft", 24, 4 * 6.018046 * ACRES_PER_HA),  # one of FIA's four subplots
        ("baf_m2_per_ha", 2, 2 / (np.pi * 0.127**2)),
        ("baf_ft2_per_acre", 10, 18.335 * ACRES_PER_HA),  # cruisers' tables: 18.3 trees an acre at 10 inches
    ],
)
def test_designs_in_the_tree_list_or_the_plot_table(column, value, weight):
    trees = frame("plot,species,dbh_in,count\nA,802,10,3\n")
    for found in (
        read_inventory(trees.assign(**{column: value})),
        read_inventory(trees, pd.DataFrame({"plot": ["A"], column: value})),
    ):
        assert found.trees["trees_per_ha"][0] == pytest.approx(3 * weight, rel=1e-4)


def test_a_prism_cruise_has_the_basal_area_of_its_tally():
    trees = frame("stand,point,species,dbh_cm\nA,1,802,20\nA,1,802,55\nA,2,316,31\n").assign(baf_m2_per_ha=2)
    with pytest.warns(JfmWarning, match="points were counted"):
        counted = read_inventory(trees)
    for found, points in ((counted, 2), (read_inventory(trees.assign(points=5)), 5)):
        area = (found.trees["trees_per_ha"] * np.pi * (found.trees["dbh_cm"] / 200) ** 2).sum()
        assert area == pytest.approx(3 * 2 / points)


@pytest.mark.parametrize(
    "text",
    [
        "species,dbh_class_cm,trees_per_ha\nQQ,12.5,80\nQQ,17.5,40\nmine,17.5,0\nmine,22.5,5\n",
        "species,dbh_class_cm,trees_per_ha\nqq,10-15,80\nqq,15 to 20,40\nMine,20+,5\n",
        "species,dbh_from_cm,dbh_to_cm,trees_per_ha\nQQ,10,15,80\nQQ,15,20,40\nmine,20,25,5\n",
        "dbh_class_cm,QQ,mine,Total\n10-15,80,,80\n15-20,40,0,40\n20-25,-,5,5\n",
    ],
)
def test_stand_tables(write, text):
    found = read_inventory(
        write(text), groups=["mine"], options=ReadOptions(constants={"cells": "trees_per_ha"})
    )
    rows = found.last_visit()[["species", "dbh_cm", "trees_per_ha"]].to_numpy().tolist()
    assert rows == [["QQ", 12.5, 80], ["QQ", 17.5, 40], ["mine", 22.5, 5]]


def test_days_of_one_visit_are_one_visit():
    dates = ["2001-12-30", "2002-01-02", "2006-06-01", "2006-06-03", "2006-06-20", "2003-05-05"]
    found = read_inventory(frame(TREES).assign(year=dates))
    assert found.visits["year"].tolist() == pytest.approx([2001.995, 2006.414, 2003.34], abs=1e-3)


def test_visits_that_found_no_tree(write):
    by_row = read_inventory(write(TREES + "A,,2011,,,,\n"))
    by_table = read_inventory(frame(TREES), frame("plot,year\nA,2001\nA,2006\nA,2011\nB,1960\n"))
    for found in (by_row, by_table):
        assert found.visits["year"].tolist() == [2001, 2006, 2011, 2003]
        assert found.last_visit()["plot"].tolist() == ["B"]
    assert by_row.excluded["row"].tolist() == [8]
    empty = read_inventory(write(TREES.split("\n")[0]), frame(PLOTS))
    assert (len(empty.plots), len(empty.visits), len(empty.last_visit())) == (3, 3, 0)


def test_a_year_that_only_the_plot_table_has_is_not_passed_over_in_silence():
    trees, plots = frame("plot,species,dbh_cm,trees_per_ha\nA,802,20,25\n"), frame("plot,Year\nA,2026\n")
    with pytest.warns(JfmWarning, match="Year does not date the trees.*--set year="):
        assert read_inventory(trees, plots).visits["year"].isna().all()
    dated = read_inventory(trees, plots, options=ReadOptions(constants={"year": 2026}))
    assert dated.visits["year"].tolist() == [2026]


def test_plot_numbers_that_recur_in_stands_stay_apart():
    trees = frame("stand,plot,species,dbh_cm,trees_per_ha\nN,1,802,20,25\nS,1,802,30,25\n")
    found = read_inventory(trees, frame("stand,plot,elevation_ft\nN,1,1000\nS,1,2000\n"))
    assert found.plots["elevation_m"].to_dict() == pytest.approx({"N-1": 304.8, "S-1": 609.6})


def test_climate_by_county_by_plot_or_as_a_constant():
    plots = frame("plot,state_fips,county_fips\nA,44,44003\nB,27,3\n")
    counties = frame(
        "state_fips,county_fips,temperature_c,precipitation_mm\n27,3,5,700\n44,3,10,1200\n4,1,20,90\n"
    )
    assert read_inventory(frame(TREES), plots, site_climate=counties).plots["temperature_c"].tolist() == [
        10,
        5,
    ]
    options = ReadOptions(constants={"temperature_f": 32})
    with pytest.warns(JfmWarning, match="no climate for 1 plots: B"):
        found = read_inventory(frame(TREES), site_climate=frame(PLOTS)[:1], options=options)
    assert found.plots["temperature_c"].tolist() == [10, 0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("dbh_cm", "DBH", "unit of column DBH is unknown.*dbh_in"),
        ("dbh_cm", "dia", "unit of column dia is unknown"),
        ("trees_per_ha", "baf", "unit of column baf is unknown"),
        ("trees_per_ha", "weight", "how many trees a row stands for"),
        ("50.8", "508", "row 3, column dbh_cm: 508 is too large.*dbh_mm"),
        ("50.8", "-5", "row 3, column dbh_cm: -5 is below 0"),
        ("50.8", "", "row 3, column dbh_cm: a live tree needs a diameter"),
        ("531", "beach", "row 6, column species.*Did you mean.* beech"),
        ("dead", "2", "row 5, column status.*--status '2=STATUS'"),
        ("2003", "3", "row 7, column year: 3 is not a calendar year"),
        ("A,10,", "A,50,", "row 2, column temperature_c.*temperature_f"),
        ("precipitation_mm,min_dbh_cm", "x,precipitation_mm", "too dry"),
        ("B,15", "b2,15", r"lacks 1 of the tree list's plots \(B\)"),
        ("C,5", "A,5", "row 4: plot A is listed again"),
    ],
)
def test_faults_are_named(write, old, new, message):
    with pytest.raises(InputError, match=message):
        read_inventory(
            write(TREES.replace(old, new), "trees.csv"), write(PLOTS.replace(old, new), "plots.csv")
        )


def test_wrong_units_are_caught():
    trees = frame(TREES)
    with pytest.raises(InputError, match="wrong unit"):
        read_inventory(trees.assign(dbh_cm=trees["dbh_cm"].clip(upper=30) * 10))
    with pytest.warns(JfmWarning, match="dbh_in"):
        read_inventory(trees.assign(dbh_cm=trees["dbh_cm"] / 2.54), frame(PLOTS))
    with pytest.warns(JfmWarning, match="m²/ha of basal area"):
        read_inventory(trees.assign(trees_per_ha=5000))
    with pytest.warns(JfmWarning, match="unit of column elevation is unknown"):
        assert read_inventory(trees.assign(elevation=900)).plots["elevation_m"].isna().all()


@pytest.mark.parametrize(
    ("row", "message", "kept"),
    [
        ("B,1,2003,129,38.1,live,25", "repeat an earlier row", 6),
        ("B,1,2003,129,20,live,25", "tag 1 is used twice", 7),
        ("B,2,2003,6918,20,live,25", "lacks the FIA codes 6918", 7),
        ("B,2,2003,qupr,20,live,25", "qupr as Quercus prinus", 7),
        ("B,2,2003,129,20,,25", "no status", 7),
    ],
)
def test_doubtful_rows_get_a_warning(write, row, message, kept):
    with pytest.warns(JfmWarning, match=message):
        found = read_inventory(write(TREES + row))
    assert (len(found.trees), len(found.excluded)) == (kept, 7 - kept)


def test_fvs_tables(tmp_path, write):
    stands = """Stand_ID,Variant,Inv_Year,Basal_Area_Factor,Inv_Plot_Size,Brk_DBH,Num_Plots,ElevFt,Sam_Wt
    01,CS,2020,10,100,5,2,1000,40
    02,ne,2021,-5,100,5,,,
    03,SN,2022,,,,,,"""
    trees = """Stand_ID,Plot_ID,Tree_ID,Tree_Count,History,Species,DBH,Damage1,Severity1
    01,1,1,,1,WO,10,,
    01,1,2,3,1,SD,2,,
    01,1,3,1,8,RM,12,,
    01,1,4,1,1,WO,20,28,3
    02,1,1,1,1,129,10,,
    02,2,1,1,1,QURU,10,,"""
    write(stands, "fvs/FVS_StandInit.csv")
    write(trees, "fvs/FVS_TreeInit.csv")
    with pd.ExcelWriter(tmp_path / "fvs.xlsx") as book:
        for name, text in (("FVS_StandInit", stands), ("FVS_TreeInit", trees)):
            pd.read_csv(io.StringIO(text), dtype={"Stand_ID": str}).to_excel(
                book, sheet_name=name, index=False
            )
    found = read_inventory(tmp_path / "fvs")
    assert_same(read_inventory(tmp_path / "fvs.xlsx"), found)
    live = found.last_visit()
    assert live["species"].tolist() == ["802", "711", "129", "833"]  # SD is sourwood here, and not the maples
    per_acre = [10 * 183.3465 / 10**2 / 2, 3 * 100 / 2, 5 / 2, 5 / 2]  # FVS's constant, from notre.f
    assert (live["trees_per_ha"] / ACRES_PER_HA).tolist() == pytest.approx(per_acre, rel=1e-5)
    assert found.excluded["reason"].tolist() == ["a site tree outside the plot"]
    assert found.visits["year"].tolist() == [2020, 2021, 2022]
    assert found.plots.loc["01", ["elevation_m", "area_ha"]].tolist() == pytest.approx(
        [304.8, 40 / ACRES_PER_HA]
    )
    write(stands.replace("CS", "PN"), "fvs/FVS_StandInit.csv")
    with pytest.raises(InputError, match="codes like WO only for the variants"):
        read_inventory(tmp_path / "fvs")
