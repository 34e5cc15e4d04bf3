"""A guess from a column's name is tested against its values."""

import warnings

import numpy as np
import pytest

from jfm.errors import InputError, JfmWarning

pytestmark = pytest.mark.filterwarnings("error::jfm.errors.JfmWarning")

AREA = {"plot_area_ha": 0.1}
SIZES = [31, 14, 40, 22, 18, 35]
SPECIES = [802, 316, 802, 316, 802, 316]


def table(**columns):
    columns = {"species": SPECIES, "dbh_cm": SIZES} | columns
    return "\n".join(",".join(map(str, row)) for row in [columns, *zip(*columns.values(), strict=True)])


def area(weights=1):
    return pytest.approx((np.pi * (np.array(SIZES) / 200) ** 2 * weights).sum() / 0.1)


def mean(found):
    return found.summary()["mean_basal_area"]


@pytest.mark.parametrize("name", ["n", "trees", "no_trees"])
@pytest.mark.parametrize(
    "values",
    [
        [1, 2, 3, 4, 5, 6],
        [1, 2, 3, 1, 2, 3],
        [3, 1, 2, 6, 4, 5],
        [812, 407, 655, 230, 999, 514],
        [1, 2, "2A", 3, 4, 5],
        [3, 3, 3, 3, 3, 3],
    ],
)
def test_numbers_of_trees_are_no_count(read, name, values):
    text = table(plot="AAABBB", **{name: values})
    with pytest.raises(InputError, match=f"named like a count.*--ignore '{name}'"):
        read(text, constants=AREA)
    assert mean(read(text, constants=AREA, ignore=[name])) == area(0.5)


def test_counts_are_read_and_the_user_decides(read):
    counts = np.array([4, 1, 1, 7, 2, 2])
    assert mean(read(table(n=counts), constants=AREA)) == area(counts)
    rising = np.arange(1, 7)
    assert mean(read(table(n=rising), constants=AREA, columns={"count": "n"})) == area(rising)
    assert mean(read(table(n=rising), constants=AREA, columns={"tree": "n"})) == area()


@pytest.mark.parametrize(
    "column",
    [
        {"Former tree # 1995": [4411, 4412, 4415, 4502, 4503, 4509]},
        {"incline": [12, 12, 12, 25, 25, 25]},
        {"qty": [0] * 6},
    ],
)
def test_what_cannot_be_a_tally_draws_no_question(read, column):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*are not read")
        found = read(table(plot="AAABBB", **column, dbh_cm=[20, 20, 30] * 2), constants=AREA)
    assert found.inventory.trees["trees_per_ha"].tolist() == [10] * 6


@pytest.mark.parametrize("name", ["PLT", "Plt No", "PF"])
def test_runs_in_a_list_without_plots_are_asked_about(read, name):
    text = table(**{name: [1, 1, 2, 2, 3, 3]})
    with pytest.raises(InputError, match=r"looks like a plot.*NAME is plot"):
        read(text, constants=AREA)
    assert mean(read(text, constants=AREA, columns={"plot": name})) == area(1 / 3)


@pytest.mark.parametrize("name", ["watershed", "hollow"])
def test_sites_of_different_years_are_no_visits(read, name):
    text = table(plot=[1, 1, 2, 1, 2, 2], year=[2016] * 3 + [2019] * 3, **{name: "EEEWWW"})
    with pytest.raises(InputError, match=f"{name} .* looks like a site"):
        read(text, constants=AREA)
    assert mean(read(text, constants=AREA, columns={"stand": name})) == area(1 / 4)


def test_a_plot_whose_trees_recur_may_change_its_treatment(read):
    text = table(
        plot="AAAAAA", tree=[1, 2, 3] * 2, year=[2016] * 3 + [2019] * 3, treatment="UUUTTT", species=[802] * 6
    )
    with pytest.warns(JfmWarning, match="treatment are not read"):
        assert read(text, constants=AREA).fates["survivor"] == 3


def test_dead_trees_in_a_column_of_classes(read):
    text = table(TreeCls=["AG", "D", "UG", "AG", "D", "UG"])
    with pytest.raises(InputError, match=r"TreeCls .* may mean dead"):
        read(text, constants=AREA)
    found = read(text, constants=AREA, columns={"status": "TreeCls"}, status={"AG": "live", "UG": "live"})
    assert mean(found) == area([1, 0, 1, 1, 0, 1])
    with pytest.warns(JfmWarning, match="are not read"):
        assert mean(read(table(pos="DCIDOC"), constants=AREA)) == area()


def test_crown_classes_are_not_cut_and_dead(read):
    text, status = table(status="DCCIOX"), {"I": "live", "O": "live", "X": "dead"}
    with pytest.raises(InputError, match="unknown: 'C', 'D'"):
        read(text, constants=AREA, status=status)
    found = read(text, constants=AREA, status=status | {"C": "live", "D": "live"})
    assert mean(found) == area([1, 1, 1, 1, 1, 0])


def test_single_letters_are_explained(read):
    with pytest.raises(InputError, match="jfm takes D as dead, L as live"):
        read(table(status="LLLDDX"), constants=AREA)
    with pytest.warns(JfmWarning, match="means cull"):
        read(table(status="LLLDDC"), constants=AREA)
    found = read(table(status="LLLDDC"), constants=AREA, status={"C": "live"})
    assert found.summary()["statuses"] == {"C": "live", "D": "dead", "L": "live"}


def test_two_caliper_readings(read):
    text = "species,DBH1,DBH2\n802,30,32\n316,20,\n"
    with pytest.raises(InputError, match="cross_dbh_UNIT=DBH2"):
        read(text, constants=AREA)
    found = read(text, constants=AREA, columns={"dbh_cm": "DBH1", "cross_dbh_cm": "DBH2"})
    assert sorted(found.inventory.trees["dbh_cm"]) == [20, 31]


@pytest.mark.parametrize("group", ["stratum", "stand"])
@pytest.mark.parametrize("plots", [[1, 1, 2, 3, 4, 4], [1, 1, 2, 3, 1, 1]])
def test_plots_share_the_area_of_their_stratum_or_stand(read, group, plots):
    columns = {group: "OOOOYY", f"{group}_area_ha": [30] * 4 + [70] * 2}
    found = read(table(plot=plots, **columns), constants=AREA)
    assert found.inventory.plots["area_ha"].tolist() == pytest.approx([10, 10, 10, 70])
    assert mean(found) == area([0.1] * 4 + [0.7] * 2)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"stratum_area_ha": [5] * 6}, "has no stratum"),
        ({"stratum": "OOOOOO", "stratum_area_ha": [5, 5, 5, 9, 9, 9]}, "no area, or several"),
        ({"stratum": "OYOYOY"}, "more than one stratum"),
    ],
)
def test_unclear_strata_are_refused(read, columns, message):
    with pytest.raises(InputError, match=message):
        read(table(plot="AAABBB", **columns), constants=AREA)
