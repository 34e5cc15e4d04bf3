import pytest

from jfm.errors import InputError, JfmWarning

pytestmark = pytest.mark.filterwarnings("ignore::jfm.errors.JfmWarning")


@pytest.fixture
def codes(read):
    """The species that these cells are read as, in their order."""

    def codes(*rows, head="species", **options):
        text = f"{head},dbh_cm,tph\n" + "".join(f"{row},{10 + n},100\n" for n, row in enumerate(rows))
        return read(text, **options).inventory.trees.sort_values("dbh_cm")["species"].tolist()

    return codes


def test_shrubs_and_vines_count_in_the_stand(read, codes):
    rows = "Hamamelis virginiana,5\nLindera benzoin,3\nCornus alternifolia,6\nQuercus alba,40\n"
    found = read("species,dbh_cm\n" + rows, constants={"trees_per_ha": 100})
    assert found.summary()["mean_basal_area"] == pytest.approx(13.12, abs=0.01)
    assert codes("witch hazel", "Vitis sp.", "Cornus alternifolia L.f.", "Quercus robur") == [
        "998",
        "998",
        "490",
        "Quercus robur",
    ]
    with pytest.raises(InputError, match="Did you mean Quercus alba"):
        codes("Quercus albba")


def test_field_codes(codes):
    assert codes("BEAL", "prse", "ACERUB", "Q. alba", "libe", "qupr") == [
        "371",
        "762",
        "316",
        "802",
        "998",
        "832",
    ]
    assert codes("RM", "WO") == ["316", "802"]
    assert codes("BE", "SD", constants={"variant": "NE"}) == ["313", "711"]
    assert codes("SD", "QQ") == ["SD", "QQ"]
    with pytest.warns(JfmWarning, match=r"QUPR as Quercus prinoides.*may be Quercus prinus"):
        codes("QUPR", "QURU")


@pytest.mark.parametrize("cells", [["ACSA"], ["CASP"], ["RM", "BE"], ["RM", "SD"], ["DF", "RC"]])
def test_an_ambiguous_code_is_not_guessed(codes, cells):
    with pytest.raises(InputError, match=cells[-1]):
        codes(*cells)


def test_genus_and_epithet_or_a_second_column(codes):
    rows = ["Quercus,alba", "Hamamelis,virginiana", "Carya,sp.", "Acer,", "Acer,Acer rubrum"]
    assert codes(*rows, head="genus,species") == ["802", "998", "400", "310", "316"]
    assert codes("ACSA,Acer saccharum", "PIPU,Pinus pungens", head="species,scientific_name") == [
        "318",
        "123",
    ]


def test_a_table_of_codes_and_all_the_rest(codes, write):
    table = write("code,latin\n1,Acer saccharum\nWB,Betula papyrifera\n", "codes.csv")
    assert codes("1", "WB", "beech", species_table=table) == ["318", "375", "531"]
    assert codes("zz9", "802", "", "Vitis", species={"*": "unknown", "vitis": "skip"}) == [
        "999",
        "802",
        "999",
    ]
