"""Plots that burn, are cut, cleared or revert, and the weights of plots. All rows are made up."""

import numpy as np
import pandas as pd
import pytest

from jfm.errors import InputError, JfmWarning
from jfm.io import ReadOptions, inspect_inventory, read_inventory

pytestmark = pytest.mark.filterwarnings("ignore::jfm.errors.JfmWarning")

ONE_TREE = 6.018046 / 0.40468564 * np.pi * (14 * 0.0127) ** 2  # m²/ha, of 14 inches


class State:
    """FIA's tables, in which the place and the year stand only in PLOT."""

    def __init__(self, folder):
        self.folder, self.rows = folder, {"PLOT": [], "COND": [], "TREE": []}

    def visit(self, plot, n, trees=10, status=1, agent=None, land=1, **place):
        cn, before = f"{plot}0{n}", f"{plot}0{n - 1}" if n else None
        self.rows["PLOT"].append(
            {
                "CN": cn,
                "PREV_PLT_CN": before,
                "INVYR": 2005 + 5 * n,
                "STATECD": 54,
                "UNITCD": 2,
                "COUNTYCD": 1,
            }
            | {"PLOT": plot, "PLOT_STATUS_CD": land, "KINDCD": 2 if n else 1, **place}
        )
        self.condition(cn, 1, land)
        for tag in range(trees):
            self.tree(cn, tag, PREV_TRE_CN=before and f"{before}{tag}", STATUSCD=status, AGENTCD=agent)
        return self

    def condition(self, cn, number, land):
        row = {
            "PLT_CN": cn,
            "CONDID": number,
            "COND_STATUS_CD": land,
            "CONDPROP_UNADJ": 1 if number == 1 else 0.05,
        }
        self.rows["COND"].append(row | {"SICOND": 70, "SIBASE": 50})

    def tree(self, cn, tag, **values):
        row = {
            "CN": f"{cn}{tag}",
            "PLT_CN": cn,
            "SUBP": 1,
            "TREE": tag,
            "CONDID": 1,
            "STATUSCD": 1,
            "SPCD": 802,
        }
        self.rows["TREE"].append(
            row | {"DIA": 14, "TPA_UNADJ": 6.018046, "HT": 100, "VOLBFNET": 150} | values
        )

    def read(self, **options):
        for name, rows in self.rows.items():
            pd.DataFrame(rows).to_csv(self.folder / f"WV_{name}.csv", index=False)
        return inspect_inventory(self.folder, options=ReadOptions(**options))


@pytest.fixture
def state(tmp_path):
    return State(tmp_path).visit(1, 0).visit(1, 1)


def test_keys_that_stand_only_in_plot(state):
    found = state.read()
    assert found.plots["basal_area"].to_dict() == pytest.approx({"54-2-1-1": 10 * ONE_TREE})
    assert found.inventory.plots["site_index_m"].tolist() == pytest.approx([21.336])
    assert found.inventory.trees.loc[0, ["height_m", "board_feet"]].tolist() == pytest.approx([30.48, 150])


def test_a_plot_that_burnt(state):
    found = state.visit(1, 2, status=2, agent=30).read()
    assert (found.fates["death"], found.summary()["years"][1], len(found.inventory.last_visit())) == (
        10,
        2015,
        0,
    )


@pytest.mark.parametrize("land", [1, 2])
def test_a_plot_that_was_cut_or_cleared(state, land):
    with pytest.raises(InputError, match="trees were cut"):
        state.visit(1, 2, status=2, agent=80, land=land).read()
    found = state.read(all_plots=True)
    assert (found.fates["cut"], found.summary()["mean_basal_area"]) == (10, 0)


def test_land_that_is_no_longer_forest_has_no_weight(state):
    state.visit(2, 0, 3).visit(2, 1, 3).visit(2, 2, 0, land=2).visit(1, 2, 0, land=3)
    with pytest.warns(JfmWarning, match="no longer forest"):
        found = state.read()
    assert found.fates["survivor"] == 13
    assert found.plots["last_year"].tolist() == [2010, 2015]
    assert found.summary()["mean_basal_area"] == pytest.approx(10 * ONE_TREE)


def test_saplings_on_land_that_reverted_are_no_recruits(state):
    state.condition("100", 2, 2)
    state.condition("101", 2, 1)
    for tag, condition in ((20, 2), (21, 2), (22, 1)):
        state.tree(
            "101", tag, DIA=2, TPA_UNADJ=74.965282, RECONCILECD=1, CONDID=condition, PREVCOND=condition
        )
    assert [state.read().fates[fate] for fate in ("recruit", "missed")] == [1, 2]


def test_a_visit_whose_trees_were_not_extracted_is_not_empty(state):
    state.visit(1, 2).rows["TREE"][:10] = []
    assert state.read().summary()["years"] == [2010, 2015]


def test_added_plots_share_a_weight_unless_fia_gives_its_own(tmp_path):
    state = State(tmp_path)
    for plot, (trees, intensity, latitude) in enumerate(
        [(2, 1, 38), (8, 1, 39), (8, 2, 39.1), (8, 3, 38.9)], 1
    ):
        state.visit(plot, 0, trees, INTENSITY=intensity, LAT=latitude, LON=-80)
    with pytest.warns(JfmWarning, match="INTENSITY"):
        assert state.read(all_plots=True).summary()["mean_basal_area"] == pytest.approx(5 * ONE_TREE)
    strata = [("a", 9000, 540501, 1), ("b", 1000, 540501, 2), ("c", 5, 540503, 1)]
    state.rows["POP_STRATUM"] = pd.DataFrame(strata, columns=["CN", "EXPNS", "EVALID", "STRATUMCD"])
    state.rows["POP_PLOT_STRATUM_ASSGN"] = {
        "PLT_CN": [100, 200, 300, 400] * 2,
        "STRATUM_CN": list("abbbcccc"),
    }
    found = state.read(all_plots=True)
    assert found.summary()["mean_basal_area"] == pytest.approx((9 * 2 + 3 * 8) / 12 * ONE_TREE)
    assert found.inventory.plots["stratum"].tolist() == ["54-0-1", *["54-0-2"] * 3]
    assert found.inventory.plots["area_ha"].sum() == pytest.approx(12_000 * 0.40468564)


def test_totals_are_fias_on_every_plot_size(write):
    tables = {
        "TREE": "CN,PLT_CN,SUBP,TREE,CONDID,STATUSCD,SPCD,DIA,TPA_UNADJ\n"
        "1,7,1,1,1,1,202,2,74.965282\n2,7,1,2,1,1,202,10,6.018046\n3,7,1,3,1,1,202,40,0.999188",
        "PLOT": "CN,STATECD,COUNTYCD,PLOT,MEASYEAR\n7,41,1,1,2020",
        "COND": "PLT_CN,CONDID,COND_STATUS_CD,CONDPROP_UNADJ,MICRPROP_UNADJ,MACRPROP_UNADJ\n"
        "7,1,1,0.6,0.25,0.7",
        "POP_STRATUM": "CN,EXPNS,ADJ_FACTOR_SUBP,ADJ_FACTOR_MICR,ADJ_FACTOR_MACR\n9,5000,1.02,1.05,1.1",
        "POP_PLOT_STRATUM_ASSGN": "PLT_CN,STRATUM_CN\n7,9",
    }
    files = [write(text, f"OR_{name}.csv") for name, text in tables.items()]
    found = read_inventory(files[0].parent, options=ReadOptions(all_plots=True))
    totals = found.trees["trees_per_ha"] * found.plots["area_ha"].item()
    assert (totals / 5000).tolist() == pytest.approx([74.965282 * 1.05, 6.018046 * 1.02, 0.999188 * 1.1])
