import io
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from jfm.errors import InputError, JfmWarning
from jfm.io import ReadOptions, inspect_inventory, read_inventory
from jfm.io.inventory.records import basal_areas

pytestmark = pytest.mark.filterwarnings("error::jfm.errors.JfmWarning")

DESIGN = {"Variant": "SN", "Inv_Year": 2020, "Basal_Area_Factor": 10, "Inv_Plot_Size": 100, "Brk_DBH": 5}
ONE_TREE = 2.29568  # m²/ha in 10 ft²/acre


@pytest.fixture
def fvs(tmp_path):
    def fvs(stands, trees, endings=("",), /, **options):
        stands, trees = (pd.read_csv(io.StringIO(text)) for text in (stands, trees))
        stands = stands.assign(**{name: value for name, value in DESIGN.items() if name not in stands})
        with closing(sqlite3.connect(tmp_path / "in.db")) as database:
            for ending in endings:
                stands.to_sql(f"FVS_StandInit{ending}", database, index=False, if_exists="replace")
                trees.to_sql(f"FVS_TreeInit{ending}", database, index=False, if_exists="replace")
        return inspect_inventory(tmp_path / "in.db", options=ReadOptions(**options))

    return fvs


def test_diameter_beside_dbh_and_the_southern_basswood(fvs):
    found = fvs("Stand_ID\nA\nB", "Stand_ID,Species,DBH,Diameter\nA,BD,12,\nB,WO,,12")
    assert found.plots["basal_area"].tolist() == pytest.approx([ONE_TREE] * 2, rel=1e-5)
    assert found.inventory.trees["species"].tolist() == ["950", "802"]


def test_stand_cn_is_the_key(fvs):
    stands = "Stand_CN,Stand_ID\n1,A\n2,A\n3,B"
    trees = "Stand_CN,Stand_ID,Species,DBH\n1,A,WO,12\n2,A,WO,12\n,B,WO,12"
    assert fvs(stands, trees).plots["basal_area"].to_dict() == pytest.approx(
        dict.fromkeys(["A-1", "A-2", "B"], ONE_TREE), rel=1e-5
    )
    assert fvs(stands, trees + "\n3,B,??x,12", stands=["A"]).plots.index.tolist() == ["A-1", "A-2"]
    with pytest.raises(InputError, match="several stands are named A"):
        fvs(stands, "Stand_ID,Species,DBH\nA,WO,12")


def test_the_tables_that_fia_publishes_for_fvs(fvs):
    tables = ("Stand_ID\nA", "Stand_ID,Species,DIAMETER\nA,802,12", ("_PLOT", "_COND"))
    for options, ending in (({}, "_PLOT]"), ({"sheet": "FVS_TREEINIT_COND"}, "_COND]")):
        found = fvs(*tables, **options)
        assert found.summary()["mean_basal_area"] == pytest.approx(ONE_TREE, rel=1e-5)
        assert all(name.endswith(ending) for name in found.inventory.sources)


def test_orphan_rows_and_a_state_by_name(fvs):
    with pytest.warns(JfmWarning) as caught:
        found = fvs(
            "Stand_ID,Basal_Area_Factor,State\ns1,-10,Ohio", "Stand_ID,Species,DBH\ns1,RM,10\ngone,WO,20"
        )
    assert ["Ohio" in str(each.message) for each in caught] == [True, False]
    assert found.summary()["mean_basal_area"] == pytest.approx(1.25, abs=0.01)
    assert found.excluded["row"].tolist() == [2]


def test_a_metric_variant(fvs):
    found = fvs(
        "Stand_ID,Variant,Basal_Area_Factor,Brk_DBH,Elevation,Site_Index\nA,ON,2,9,300,18",
        "Stand_ID,Species,DBH,Ht\nA,318,30,22\nA,318,8,",
    )
    assert found.summary()["mean_basal_area"] == pytest.approx(2 + 100 * np.pi * 0.04**2)
    assert found.inventory.plots.loc["A", ["elevation_m", "site_index_m"]].tolist() == [300, 18]
    assert found.inventory.trees["height_m"].max() == 22


def test_past_growth_and_site_index(fvs):
    found = fvs(
        "Stand_ID,DG_Trans,DG_Measure,Site_Index\ncore,0,10,70\ntape,1,5,3",
        "Stand_ID,Species,DBH,DG\ncore,WO,12,0.93\ntape,WO,12,11",
    ).inventory
    assert found.trees["increment_cm"].tolist() == pytest.approx([0.254, 0.508])
    assert found.plots["site_index_m"].tolist() == pytest.approx([21.336, np.nan], nan_ok=True)


def _stand(write, design, trees):
    write(design, "one/FVS_StandInit.csv")
    return read_inventory(write("Stand_ID,Species,DBH\n" + trees, "one/FVS_TreeInit.csv").parent)


def test_alaska_has_its_own_default_factor(write):
    with pytest.warns(JfmWarning, match=r"basal_area_factor 62\.5"):
        found = _stand(write, "Stand_ID,Variant,Elevation,Num_Plots\nA,AK,5,1\n", "A,98,20\n")
    assert basal_areas(found.trees).sum() == pytest.approx(14.35, abs=0.01)
    assert found.plots["elevation_m"].tolist() == pytest.approx([152.4])


def test_ontario_has_its_own_species_codes(write):
    design = "Stand_ID,Variant,Basal_Area_Factor,Brk_DBH,Num_Plots\nA,ON,2,1,1\nB,LS,10,1,1\n"
    found = _stand(write, design, "A,MH,40\nA,BW,30\nA,IW,11\nB,BW,12\n")
    assert found.trees["species"].tolist() == ["318", "375", "701", "951"]
