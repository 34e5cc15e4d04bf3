import pytest

from jfm.io import ReadOptions, pair_visits, read_inventory

pytestmark = pytest.mark.filterwarnings("error::jfm.errors.JfmWarning")

NEON = (
    "plotID,date,individualID,tempStemID,growthForm,plantStatus,stemDiameter,measurementHeight,"
    "changedMeasurementLocation,scientificName\n"
)
AREA = ReadOptions(constants={"plot_area_ha": 0.1})


@pytest.fixture(params=["joined", "downloaded"])
def neon(request, write):
    """Read rows of year, plant, stem, form, status, diameter, height of measurement and change."""

    def read(*rows, name="Acer rubrum"):
        text = NEON + "".join(f"P,{row},{name if 'shrub' in row else 'Acer rubrum'}\n" for row in rows)
        if request.param == "joined":
            return read_inventory(write(text), options=AREA)
        write(
            "plotID,totalSampledAreaTrees,totalSampledAreaShrubSapling\nP,400,100\n",
            "n/vst_perplotperyear.csv",
        )
        return read_inventory(write(text, "n/vst_apparentindividual.csv").parent)

    return read


def outcomes(inventory):
    pairs = pair_visits(inventory).fillna(0)
    return sorted(pairs[["dbh_start", "dbh_end", "fate", "growth_ok"]].itertuples(index=False, name=None))


def test_neon_numbered_no_stems_in_its_first_years(neon):
    found = neon(
        "2017,A,,small tree,Live,6,130,",
        "2017,B,,single bole tree,Live,20,130,",
        "2022,A,1,small tree,Live,6.5,130,noChange",
        "2022,B,1,single bole tree,Standing dead,20,130,noChange",
    )
    assert outcomes(found) == [(6, 6.5, "survivor", True), (20, 0, "death", False)]


def test_the_stems_of_one_plant_are_matched_by_size(neon):
    found = neon(
        *(f"2017,A,,small tree,Live,{dbh},130," for dbh in (9, 6, 3.5, 3.5)),
        "2022,A,1,small tree,Live,4,130,",
        "2022,A,2,small tree,Live,6.5,130,",
        "2022,A,3,small tree,Standing dead,,,",
        "2022,A,4,small tree,Live,3.8,130,",
    )
    survivors = [(*sizes, "survivor", False) for sizes in ((3.5, 3.8), (3.5, 4), (6, 6.5))]
    assert outcomes(found) == [*survivors, (9, 0, "death", False)]


@pytest.mark.parametrize(
    ("later", "usable"), [("180,", False), ("130,boleChange", False), ("132,noChange", True), (",", True)]
)
def test_a_new_point_gives_no_growth(neon, later, usable):
    found = neon("2019,A,1,single bole tree,Live,40,130,", f"2024,A,1,single bole tree,Live,41,{later}")
    assert outcomes(found) == [(40, 41, "survivor", usable)]


def test_a_shrub_without_a_diameter_needs_no_name(neon):
    found = neon("2019,A,1,small shrub,Live,,,", "2024,B,1,small tree,Live,3,,", name="Nomen nudum")
    assert found.excluded["reason"].tolist() == ["a shrub or sapling without a dbh"]
    assert found.visits["year"].tolist() == [2019, 2024]


@pytest.mark.parametrize(("later", "usable"), [("1,2.5", False), ("2,1.3", False), ("1,1.33", True)])
def test_forestgeo_uses_growth_only_from_one_point_of_one_stem(write, later, usable):
    head = "treeID,sp,gx,nostems,ExactDate,dbh_mm,stemID,hom\n"
    rows = ["1,802,5,1,2010-06-01,600,1,1.3", f"1,802,5,1,2015-06-01,590,{later}"]
    files = [write(head + row, f"census{n}.csv") for n, row in enumerate(rows)]
    assert outcomes(read_inventory(files, options=AREA)) == [(60, 59, "survivor", usable)]


def test_a_blank_stem_is_the_first_unless_it_stands_beside_it(read):
    rows = "1,,2010,20\n1,1,2015,21\n2,,2010,30\n2,1,2010,8\n2,,2015,31\n2,1,2015,9\n"
    found = read("tree,stem,year,dbh_cm\n" + rows, constants={"plot_area_ha": 0.1, "species": "802"})
    assert outcomes(found.inventory) == [(dbh, dbh + 1, "survivor", True) for dbh in (8, 20, 30)]
