import numpy as np
import pytest

from jfm.errors import InputError, JfmWarning
from jfm.io import ReadOptions, inspect_inventory, read_inventory

pytestmark = pytest.mark.filterwarnings("ignore::jfm.errors.JfmWarning")

AREA = {"plot_area_ha": 0.01}


@pytest.mark.parametrize("ignore", [[], ["ExactDate"]])
def test_forestgeo_counts_days_from_1960(read, ignore):
    text = "tag,sp,gx,dbh_mm,ExactDate,date\n1,802,5,300,2010-07-01,18444\n1,802,5,320,2015-07-01,20270\n"
    assert read(text, constants=AREA, ignore=ignore).summary()["years"] == pytest.approx(
        [2010.5, 2015.5], abs=0.01
    )


def test_forestgeo_stem_tables_with_their_species_table(write, tmp_path):
    head = "treeID,stemID,tag,StemTag,sp,quadrat,gx,gy,dbh,hom,ExactDate,DFstatus,codes,status\n"
    first = """1,1,101,1,oak1,0101,1,1,300,1.3,2008-06-01,alive,M,A
1,2,101,2,oak1,0101,1,1,50,1.3,2008-06-01,alive,M,A
2,3,102,1,havi,0102,1,30,20,1.3,2009-08-01,alive,,A
3,4,103,1,oak1,0102,2,30,NA,NA,NA,prior,,P
4,5,104,1,oak1,0102,3,30,100,1.3,2008-06-02,alive,,A
"""
    second = """1,1,101,1,oak1,0101,1,1,320,1.3,2013-06-01,alive,M,A
1,2,101,2,oak1,0101,1,1,NA,NA,NA,stem dead,,G
2,3,102,1,havi,0102,1,30,NA,NA,NA,dead,,D
3,4,103,1,oak1,0102,2,30,12,1.3,2013-06-03,alive,,A
4,5,104,1,oak1,0102,3,30,NA,NA,2013-06-03,broken below,X,A
"""
    write(head + first, "geo/x.stem1.csv")
    write(head + second, "geo/x.stem2.csv")
    write("sp,Genus,Species,Family\noak1,Quercus,alba,Fagaceae\n", "geo/x.spptable.csv")
    with pytest.warns(JfmWarning, match="dbh is read in mm"):
        found = inspect_inventory(tmp_path / "geo", options=ReadOptions(constants=AREA))
    assert [found.fates[fate] for fate in ("survivor", "death", "lost", "recruit")] == [1, 2, 1, 1]
    assert found.inventory.last_visit()[["species", "dbh_cm"]].to_numpy().tolist() == [
        ["802", 32],
        ["802", pytest.approx(1.2)],
    ]


def test_neon_tables(write, tmp_path):
    name = "neon/{0}/NEON.D01.SITE.DP1.10098.001.vst_{1}.{0}.basic.csv"
    head = "uid,date,eventID,siteID,plotID,individualID,growthForm,plantStatus,stemDiameter,height\n"
    stems = {
        2016: [
            "1,single bole tree,Live,30,20",
            "2,small tree,Live,4,5",
            "3,single bole tree,Live,20,",
            "4,liana,Live,3,",
        ],
        2017: ["1,single bole tree,Live,30.5,"],
        2021: ['1,single bole tree,"Live, insect damaged",32,21', "2,small tree,Live,5,6", "3,,Downed,,"],
    }
    for year, rows in stems.items():
        lines = "".join(f"u,{year}-08-01,vst_SITE_{year},SITE,SITE_001,{row}\n" for row in rows)
        collected = "dendrometerOnly" if year == 2017 else "allGrowthForms"
        write(head + lines, name.format(year, "apparentindividual"))
        write(
            "plotID,eventID,dataCollected,totalSampledAreaTrees,totalSampledAreaShrubSapling,elevation\n"
            f"SITE_001,vst_SITE_{year},{collected},800,40,350\n",
            name.format(year, "perplotperyear"),
        )
    names = ["Acer rubrum L.", "Hamamelis virginiana L.", "Quercus sp.", "Vitis sp."]
    tagged = "".join(f"{n},2016-07-01,{each}\n" for n, each in enumerate(names, 1))
    write("individualID,date,scientificName\n" + tagged, name.format(2016, "mappingandtagging"))
    found = inspect_inventory(tmp_path / "neon")
    assert (found.fates["survivor"], found.fates["death"], len(found.excluded)) == (2, 1, 2)
    assert found.summary()["mean_basal_area"] == pytest.approx(np.pi * (0.16**2 / 0.08 + 0.025**2 / 0.004))
    assert found.inventory.plots.loc["SITE_001", ["site", "elevation_m"]].tolist() == ["SITE", 350]
    assert found.inventory.last_visit()["species"].tolist() == ["316", "998"]
    assert all(
        "2021" in file for file in found.inventory.origins["file"][found.inventory.trees["year"] > 2020]
    )


def test_the_messages_of_wide_tables_do_no_harm(read):
    with pytest.raises(InputError, match=r"'ACSA' is.*Also unknown: CAOV\. "):
        read("tag,species,dbh_cm_2010,dbh_cm_2015\n1,ACSA,20,21\n2,CAOV,30,31\n", constants=AREA)
    text = "tag,species,dbh95,dbh05,dbh_inc\n1,802,20,24,0.4\n"
    with pytest.raises(InputError, match=r"--column dbh_cm_1995=dbh95 --column dbh_cm_2005=dbh05\.$"):
        read(text, constants=AREA | {"dbh_unit": "cm"})
    assert (
        read(text, constants=AREA, columns={"dbh_cm_1995": "dbh95", "dbh_cm_2005": "dbh05"}).fates["survivor"]
        == 1
    )
    with pytest.raises(InputError, match=r"5005 is too large a diameter\. Correct it\.$"):
        read("species,dbh_mm,tph\n802,300,10\n802,5005,10\n")


def test_what_a_list_says_of_its_site_and_trees(write):
    trees = write("plot,species,girth_cm,tph,increment_mm,height_ft,board_feet\nA,802,100,10,4,100,250\n")
    plots = write("plot,site_index,deaths_listed,stratum\nA,70,no,ridge\nB,,yes,\n", "plots.csv")
    found = read_inventory(trees, plots)
    assert found.trees.loc[0, ["dbh_cm", "increment_cm", "height_m", "board_feet"]].tolist() == pytest.approx(
        [100 / np.pi, 0.4, 30.48, 250]
    )
    assert found.plots["site_index_m"]["A"] == pytest.approx(21.336)
    assert found.plots[["deaths_listed", "stratum", "site"]].to_numpy().tolist() == [
        [0, "ridge", ""],
        [1, "", ""],
    ]


def test_the_mean_is_weighted_and_stands_can_be_chosen(read):
    text = "plot,species,dbh_cm,tph,area_ha\nsmall,802,50,200,1\nlarge,316,20,200,99\n"
    assert read(text).summary()["mean_basal_area"] == pytest.approx(6.61, abs=0.01)
    assert read(text, stands=["small"]).plots.index.tolist() == ["small"]
    with pytest.raises(InputError, match="--stand tiny"):
        read(text, stands=["tiny"])


def test_a_tally_sheet_names_each_plot_once(read):
    text = (
        "stand,plot,year,baf_m2_per_ha,species,dbh_cm\n"
        "A,1,2020,2,802,30\n,,,,316,20\n,,,,316,25\n,2,,,802,40\n,,,,802,35\nB,1,2021,4,802,30\n,,,,316,22\n"
    )
    with pytest.warns(JfmWarning, match="plot, stand, year, baf_m2_per_ha take the value above"):
        trees = read(text).inventory.trees
    areas = (trees["trees_per_ha"] * np.pi * (trees["dbh_cm"] / 200) ** 2).groupby(trees["plot"]).sum()
    assert areas.to_dict() == pytest.approx({"A-1": 6, "A-2": 4, "B-1": 8})


def test_plots_that_are_merely_missing_are_not_filled_in(read):
    with pytest.raises(InputError, match="a row needs a plot"):
        read("plot,species,dbh_cm\n1,802,30\n1,802,20\n,316,25\n,316,28\n,316,21\n", constants=AREA)


def test_the_second_column_of_one_name_can_be_named(read):
    text = "plot,species,plot\n1,802,30\n2,316,20\n"
    with pytest.raises(InputError, match=r"NAME=plot \(2\)") as error:
        read(text, constants=AREA)
    assert "plot (2)" in [answer.key for answer in error.value.answers]
    trees = read(text, constants=AREA, columns={"dbh_cm": "plot (2)"}).inventory.trees
    assert dict(zip(trees["plot"], trees["dbh_cm"], strict=True)) == {"1": 30, "2": 20}


def test_a_neon_plot_without_woody_plants_is_empty_and_one_without_records_is_named(write, tmp_path):
    name = "neon/NEON.D01.SITE.DP1.10098.001.vst_{}.2016.basic.csv"
    write(
        "date,eventID,siteID,plotID,individualID,growthForm,plantStatus,stemDiameter,scientificName\n"
        "2016-08-01,vst_SITE_2016,SITE,SITE_001,1,single bole tree,Live,40,Acer rubrum L.\n",
        name.format("apparentindividual"),
    )
    visits = "".join(f"SITE_00{n},SITE,vst_SITE_2016,2016-08-01,{x},800\n" for n, x in enumerate("YNY", 1))
    head = "plotID,siteID,eventID,date,targetTaxaPresent,totalSampledAreaTrees\n"
    write(head + visits, name.format("perplotperyear"))
    with pytest.warns(JfmWarning, match="SITE_003 in vst_SITE_2016 have no stems"):
        found = inspect_inventory(tmp_path / "neon")
    assert list(found.inventory.plots.index) == ["SITE_001", "SITE_002"]
    assert found.summary()["mean_basal_area"] == pytest.approx(np.pi * 0.2**2 / 0.08 / 2)
