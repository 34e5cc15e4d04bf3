"""From FIA's tables to plots that can be followed through time.

Trees are paired by TREE.PREV_TRE_CN. A run of visits joined by such pairs, under one design, is a series, and
each place contributes its latest usable series as one plot.
"""

import numpy as np
import pandas as pd

from jfm.errors import InputError, warn
from jfm.io import units
from jfm.io.inventory import fia_tables, fia_weights
from jfm.io.inventory.records import Draft, exclude
from jfm.io.options import ReadOptions
from jfm.io.tables.table import Table, listing

_SUBPLOT_TPA, _MICROPLOT_TPA, _MACROPLOT_TPA = 6.018046, 74.965282, 0.999188
_SAPLING_INCHES = 5.0
_NATIONAL_DESIGN, _REMEASURED = 1, 2
_NONFOREST = 2  # PLOT_STATUS_CD
_PERIODIC = (0, 4)  # KINDCD
_NEW_GROUND_SHARE = 0.1
_NO_FOREST, _NO_ROWS = "no forest was sampled at this visit", "the visit's trees are not in the TREE table"


def _among(ids: pd.Series | pd.Index, pool: pd.Series | pd.Index) -> np.ndarray:
    """As `isin`, which takes a slow path when the pool is long and of text."""
    return pd.Index(pool.unique()).get_indexer(ids) >= 0


def _roots(parent: np.ndarray) -> np.ndarray:
    """The first link of each chain, where `parent` is a position or -1. Chains must not loop."""
    root = np.where(parent < 0, np.arange(len(parent)), parent)
    while (root != root[root]).any():
        root = root[root]
    return root


def _status(trees: pd.DataFrame, on_forest: np.ndarray) -> np.ndarray:
    code = trees["statuscd"]
    cut = (code == 3) | ((code == 2) & trees["agentcd"].between(80, 89))
    measured = (trees["dia"] > 0) & (trees["tpa_unadj"] > 0) & trees["spcd"].notna()
    return np.select(
        [cut, ~on_forest, code == 2, (code == 1) & measured], ["cut", "lost", "dead", "live"], "lost"
    )


def _rebuild_earlier(trees: pd.DataFrame, visits: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Add the visits that the tables lack and the next visit describes, by PREVDIA and REMPER."""
    was_live = (trees["prev_status_cd"] == 1) & (trees["status"] != "lost") & (trees["reason"] == "")
    linked = _among(trees["prev_tre_cn"], trees["cn"])
    gaps = linked | (was_live & ~((trees["prevdia"] > 0) & (trees["prev_tre_cn"] != "")))
    described = _among(visits.index, trees["plt_cn"][was_live]) & ~_among(visits.index, trees["plt_cn"][gaps])
    national = (visits["kindcd"] == _REMEASURED) & (visits["designcd"] == _NATIONAL_DESIGN)
    # On macroplots a tree's earlier weight depends on a regional limit of diameter.
    plain = ~_among(visits.index, trees["plt_cn"][np.isclose(trees["tpa_unadj"], _MACROPLOT_TPA, rtol=0.01)])
    absent = ~_among(visits["prev_plt_cn"], visits.index[visits["reason"] != _NO_ROWS])
    later = visits[described & national & plain & absent & (visits["remper"] > 0)]
    earlier = later.assign(year=(later["year"] - later["remper"]).round(3), prev_plt_cn="", treated=False)
    old = trees[was_live & _among(trees["plt_cn"], later.index)]
    old = old.assign(
        cn=old["prev_tre_cn"],
        plt_cn="before " + old["plt_cn"],
        prev_tre_cn="",
        dia=old["prevdia"],
        tpa_unadj=np.where(old["prevdia"] < _SAPLING_INCHES, _MICROPLOT_TPA, _SUBPLOT_TPA),
        status="live",
        rebuilt=True,
        **dict.fromkeys(["volcfnet", "drybio_ag", "volbfnet", "ht", "reconcilecd", "diacheck"], np.nan),
    )
    earlier.index = "before " + later.index
    return pd.concat([trees, old.drop_duplicates("cn")], ignore_index=True), pd.concat([visits, earlier])


def _predecessors(
    trees: pd.DataFrame, visits: pd.DataFrame, visit: np.ndarray, earlier: np.ndarray
) -> np.ndarray:
    """The position of the visit that each visit remeasures under the same design, or -1."""
    linked = earlier >= 0
    links = pd.DataFrame({"visit": visit[linked], "before": visit[earlier[linked]]})
    # A plot that had no trees has no tree to link it, so PLOT must.
    before = visits.index.get_indexer(visits["prev_plt_cn"])
    before[np.isin(before, visit[trees["status"] == "live"])] = -1
    commonest = links.value_counts().sort_index().sort_values(kind="stable").index
    before[commonest.get_level_values(0)] = commonest.get_level_values(1)

    tpa, large = (
        trees["tpa_unadj"].to_numpy(),
        ((trees["dia"] >= _SAPLING_INCHES) & (trees["status"] == "live")),
    )
    both = linked & large.to_numpy() & large.to_numpy()[earlier]
    reweighted = pd.Series(~np.isclose(tpa[both], tpa[earlier[both]], rtol=0.01)).groupby(visit[both]).mean()
    redesigned = reweighted.reindex(range(len(visits))).to_numpy() > 0.5
    remeasured = visits["kindcd"].fillna(_REMEASURED).to_numpy() == _REMEASURED
    year, usable = visits["year"].to_numpy(), (visits["reason"] == "").to_numpy()
    before = np.where(remeasured & ~redesigned & usable & usable[before] & (year > year[before]), before, -1)
    order = np.argsort(year, kind="stable")
    before[order[pd.Series(before[order]).duplicated().to_numpy()]] = -1
    return before


def _end_with_clearing(visits: pd.DataFrame, before: np.ndarray) -> None:
    """Where forest became other land and stayed so, the visit that found it so ends the series."""
    order = (
        visits.assign(position=np.arange(len(visits)))
        .dropna(subset="year")
        .sort_values("year", kind="stable")
    )
    forest = order[order["reason"] == ""].drop_duplicates("place", keep="last").set_index("place")
    later = order[order["cleared"] & (order["year"] > forest["year"].reindex(order["place"]).to_numpy())]
    first = later.drop_duplicates("place")
    before[first["position"]] = forest["position"][first["place"]]
    visits.loc[first.index, "reason"] = ""


def _choose_series(visits: pd.DataFrame, all_plots: bool) -> None:
    """Apply the filters of Ma (2016), keep the last series at each place, and name the plots."""
    series = visits["series"]

    def drop(unwanted: pd.Series, reason: str) -> None:
        exclude(visits, unwanted.groupby(series).transform("any"), reason)

    if not all_plots:
        drop(visits["cut"], "filter: trees were cut on the plot")
        drop(visits["treated"], "filter: the plot had a silvicultural treatment")
        drop(visits["planted"], "filter: the plot was planted")
        drop(~visits["stocked"].groupby(series).transform("any"), "filter: no visit found a live tree")
        drop(
            (~visits["cleared"]).groupby(series).transform("sum") < 2,
            "filter: the plot was not remeasured under this design",
        )
    visits["id"] = visits.sort_values("year").groupby("series")["place"].transform("last")
    latest = visits[visits["reason"] == ""].sort_values("year", kind="stable").groupby("id")["series"].last()
    drop(~series.isin(latest), "the plot was laid out anew later, and its trees cannot be followed")


def _entries(trees: pd.DataFrame, visits: pd.DataFrame, visit: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The crew's account of each new tree, from RECONCILECD."""
    code, share = trees["reconcilecd"], visits["subp_share"].to_numpy()
    subplot = trees["subp"].to_numpy().astype(int)
    # Cut trees do not show that a subplot was forest: it may have been cleared.
    occupied = (visit * 10_000 + subplot)[trees["status"].isin(["live", "dead"])]
    grown = (share - share[before] > _NEW_GROUND_SHARE)[visit]
    new_ground = grown & ~np.isin(before[visit] * 10_000 + subplot, occupied)
    new_ground |= trees["reverted"].to_numpy()
    recruit = (code == 2) | ((code == 1) & (trees["dia"] < _SAPLING_INCHES))
    cases = [(trees["prev_tre_cn"] != "") | (code > 2) | new_ground, recruit, code == 1]
    return np.select(cases, ["missed", "recruit", "ingrowth"], "")


def _tags(trees: pd.DataFrame, plot: np.ndarray, year: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Subplot and number at the tree's first record, and the year too if the number was used before."""
    tag = trees["subp"].astype(int).astype(str) + "-" + trees["tree"].astype(int).astype(str)
    since = pd.Series(np.where(trees["reason"] == "", year, np.nan)[root])
    reused = since > since.groupby([plot, tag.to_numpy()[root]]).transform("min")
    return np.where(
        reused, tag.to_numpy()[root] + "@" + since.map(str).to_numpy(object), tag.to_numpy()[root]
    )


def _describe_plots(visits: pd.DataFrame) -> pd.DataFrame:
    kept = visits[visits["reason"] == ""].sort_values("year").groupby("id")
    last = kept.last()
    last["subp_share"] = last["subp_share"].mask(last["cleared"], 0)
    names = {"statecd": "state_fips", "countycd": "county_fips", "unitcd": "survey_unit", "lat": "latitude"}
    names |= {"lon": "longitude", "subp_share": "forest_share"}
    plots = last.filter([*names, "slope_pct", "site_productivity", "site_index_m"]).rename(columns=names)
    return plots.assign(
        elevation_m=last["elev"] * units.M_PER_FOOT,
        min_dbh_cm=np.where(kept["micr_share"].max() > 0, 1.0, _SAPLING_INCHES) * units.CM_PER_INCH,
        area_ha=last["subp_share"] * units.HA_PER_ACRE / _SUBPLOT_TPA,
        new_trees_listed=1.0,
        deaths_listed=1.0,
        cut_trees_listed=1.0,
    )


def _expansion(tpa: np.ndarray, visits: pd.DataFrame, plots: pd.DataFrame) -> np.ndarray:
    """Each tree's trees per hectare of forest, from its TPA_UNADJ and its visit.

    In an evaluation, this times the plot's area_ha is FIA's estimator: TPA_UNADJ × ADJ_FACTOR × EXPNS.
    """
    share = subplot = visits["subp_share"].to_numpy()
    factors = plots.reindex(index=visits["id"], columns=list(fia_weights.FACTORS))
    for size, usual in (("micr", _MICROPLOT_TPA), ("macr", _MACROPLOT_TPA)):
        own, factor = visits[f"{size}_share"].to_numpy(), factors[f"adj_factor_{size}"].to_numpy(float)
        own = np.where(factor > 0, subplot / factor, own)
        share = np.where(np.isclose(tpa, usual, rtol=0.01) & (own > 0), own, share)
    return tpa * units.ACRES_PER_HA / np.where(share > 0, share, np.nan)


def _read(tables: dict[str, list[Table]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Trees with their status and visits with their forest, each with any reason to leave it out."""
    trees = fia_tables.read_trees(tables["tree"]).assign(rebuilt=False, reverted=False)
    visits = fia_tables.read_visits(tables["plot"], trees).assign(reason="")
    exclude(trees, trees["cn"].duplicated(), "repeats an earlier row")
    exclude(trees, ~_among(trees["plt_cn"], visits.index), "its PLT_CN is not in the PLOT table")
    visits["cleared"] = visits["plot_status_cd"] == _NONFOREST
    exclude(visits, visits["plot_status_cd"] > 1, _NO_FOREST)
    exclude(visits, visits["kindcd"].isin(_PERIODIC), "a periodic inventory, from before the national design")
    exclude(visits, visits["year"].isna(), "the visit has no date")
    on_forest = np.ones(len(trees), dtype=bool)
    if tables["cond"]:
        conditions = fia_tables.read_conditions(tables["cond"])
        visits = visits.join(fia_tables.describe_forest(conditions))
        exclude(visits, ~_among(visits.index, conditions["plt_cn"]), "the visit is not in the COND table")
        exclude(visits, ~(visits["subp_share"] > 0), _NO_FOREST)
        # Conditions 2 to 4 are other land and water; 5 was not sampled.
        other = conditions["cond_status_cd"].between(2, 4).groupby(conditions["plt_cn"]).all()
        visits["cleared"] |= other.reindex(visits.index, fill_value=False) & ~(
            visits["plot_status_cd"] > _NONFOREST
        )
        earlier = {
            "plt_cn": visits["prev_plt_cn"].reindex(trees["plt_cn"]).to_numpy(),
            "condid": trees["prevcond"],
        }
        was = pd.DataFrame(earlier).astype({"plt_cn": str}).merge(conditions, how="left")["cond_status_cd"]
        trees["reverted"] = (was > fia_tables.FOREST).to_numpy()
        status = trees[["plt_cn", "condid"]].merge(conditions, how="left")["cond_status_cd"]
        on_forest = (status.fillna(fia_tables.FOREST) == fia_tables.FOREST).to_numpy()
    else:
        visits = visits.assign(subp_share=1.0, micr_share=1.0, macr_share=1.0, treated=False, planted=False)
    visits[["treated", "planted"]] = visits[["treated", "planted"]].eq(True)
    on_forest = on_forest & ~_among(trees["plt_cn"], visits.index[visits["cleared"]])
    trees["status"] = _status(trees, on_forest)
    # An extract may hold a visit without its trees, which the next visit's trees then give away.
    remeasured = visits["prev_plt_cn"][_among(visits.index, trees["plt_cn"][trees["prev_tre_cn"] != ""])]
    exclude(visits, _among(visits.index, remeasured) & ~_among(visits.index, trees["plt_cn"]), _NO_ROWS)
    if lacking := [name.upper() for name in ("plot", "cond") if not tables[name]]:
        costs = {"PLOT": "years are INVYR, not dates", "COND": "plots count as wholly forested and untreated"}
        warn(
            f"{tables['tree'][0].name} has no {' or '.join(lacking)} table beside it, so "
            f"{', and '.join(costs[name] for name in lacking)}. Give the folder that holds all three."
        )
    return trees, visits


def read_fia(tables: dict[str, list[Table]], options: ReadOptions) -> Draft:
    """Read FIA's tables into plots, visits and trees.

    `tables` maps tree, plot and cond to those tables of any number of states.
    """
    trees, visits = _read(tables)
    orphans, trees = trees[trees["reason"] != ""], trees[trees["reason"] == ""].reset_index(drop=True)
    trees, visits = _rebuild_earlier(trees, visits)
    visit = visits.index.get_indexer(trees["plt_cn"])
    visits["cut"] = np.isin(np.arange(len(visits)), visit[trees["status"] == "cut"])
    visits["stocked"] = np.isin(np.arange(len(visits)), visit[trees["status"] == "live"])

    earlier = pd.Index(trees["cn"]).get_indexer(trees["prev_tre_cn"])
    before = _predecessors(trees, visits, visit, earlier)
    _end_with_clearing(visits, before)
    visits["series"] = _roots(before)
    _choose_series(visits, options.all_plots)
    plot, year = visits["id"].to_numpy()[visit], visits["year"].to_numpy()[visit]
    trees["reason"] = visits["reason"].to_numpy()[visit]
    if (visits["reason"] != "").all():
        reasons = trees["reason"].value_counts()
        raise InputError(
            f"{tables['tree'][0].name}: no plot is left"
            + (f", mostly for this reason: {reasons.idxmax()}" if len(reasons) else "")
            + (". Check that the tables belong together." if options.all_plots else ". Give --all-plots.")
        )

    filtered = visits.loc[visits["reason"].str.startswith("filter"), "id"]
    if dropped := len(set(filtered) - set(visits.loc[visits["reason"] == "", "id"])):
        warn(
            f"{tables['tree'][0].name}: {dropped:,} plots that were cut, planted or not remeasured are "
            "left out, as in Ma (2016). `jfm inspect` lists them, and --all-plots keeps them."
        )

    series = visits["series"].to_numpy()[visit]
    followed = (earlier >= 0) & (series[earlier] == series) & (year[earlier] < year)
    plots = fia_weights.weigh(_describe_plots(visits), visits, tables)
    new = ~(followed & (trees["status"] == "live").to_numpy()[earlier]) & (before[visit] >= 0)
    found = trees[["file", "row", "reason", "status", "rebuilt"]].assign(
        plot=plot,
        tree=_tags(trees, plot, year, _roots(np.where(followed, earlier, -1))),
        year=year,
        species=trees["spcd"].fillna(999).astype(int).astype(str),
        dbh_cm=trees["dia"] * units.CM_PER_INCH,
        trees_per_ha=_expansion(trees["tpa_unadj"].to_numpy(), visits.iloc[visit], plots),
        volume_m3=trees["volcfnet"] * units.M3_PER_FT3,
        biomass_kg=trees["drybio_ag"] * units.KG_PER_POUND,
        height_m=trees["ht"] * units.M_PER_FOOT,
        board_feet=trees["volbfnet"],
        entry=np.where(new & (trees["status"] == "live"), _entries(trees, visits, visit, before), ""),
        dbh_moved=trees["diacheck"] == 2,
    )
    orphans = orphans[["file", "row", "reason", "rebuilt"]].assign(plot="", dbh_moved=False)
    kept = visits.loc[visits["reason"] == "", ["id", "year"]].rename(columns={"id": "plot"})
    used = [table for each in tables.values() for table in each]
    plots = plots.drop(columns=list(fia_weights.FACTORS), errors="ignore")
    if len(cleared := plots.index[plots["forest_share"] == 0]):
        warn(
            f"{tables['tree'][0].name}: no longer forest: {listing(cleared, 3)}. "
            "Such a plot ends with an empty visit, and has no weight in means."
        )
    if not plots["area_ha"].any():
        plots["area_ha"] = np.nan
    return Draft(pd.concat([found, orphans], ignore_index=True), plots, kept, used, layout="FIA")
