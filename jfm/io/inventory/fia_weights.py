"""The area that each of FIA's plots stands for: by FIA's own evaluation, or by the sampling intensity."""

import numpy as np
import pandas as pd

from jfm.errors import warn
from jfm.io import units
from jfm.io.inventory.fia_tables import numbers
from jfm.io.tables.table import Table, listing

FACTORS = ("adj_factor_micr", "adj_factor_macr")
COLUMNS = {
    "pop_stratum": ["cn", "expns", "evalid", "estn_unit", "stratumcd", "adj_factor_subp", *FACTORS],
    "pop_plot_stratum_assgn": ["plt_cn", "stratum_cn"],
}
_BASE_GRID_ACRES = 6000  # that one plot of the base grid stands for, roughly
_CURRENT = 1  # the last two digits of an EVALID for current area and volume
_EVEN = 0.5


def _assignments(tables: dict[str, list[Table]]) -> pd.DataFrame:
    strata = pd.concat(
        pd.DataFrame(
            {"stratum_cn": table.ids(table.use(table.require("cn"), "cn"))}
            | numbers(table, ["expns"], COLUMNS["pop_stratum"][2:])
        )
        for table in tables["pop_stratum"]
    )
    plots = pd.concat(
        pd.DataFrame(
            {name: table.ids(table.use(table.require(name), name)) for name in ("plt_cn", "stratum_cn")}
        )
        for table in tables["pop_plot_stratum_assgn"]
    )
    return plots.merge(strata.drop_duplicates("stratum_cn")).fillna({"evalid": 0, "adj_factor_subp": 1})


def _evaluated(tables: dict[str, list[Table]], visits: pd.DataFrame) -> pd.DataFrame:
    """By place: hectares and stratum in each state's latest evaluation of current volume.

    The `FACTORS` of the microplot and the macroplot are given relative to the subplot's.
    """
    rows = _assignments(tables).merge(
        visits[["place", "statecd", "year"]], left_on="plt_cn", right_index=True
    )
    found = rows.groupby(["statecd", "evalid"])["year"].agg(["max", "mean", "size"]).reset_index()
    found["current"] = found["evalid"] % 100 == _CURRENT
    latest = found.sort_values(["current", "max", "mean", "size"]).drop_duplicates("statecd", keep="last")
    rows = rows.merge(latest[["statecd", "evalid"]]).drop_duplicates("place").set_index("place")
    codes = rows[["statecd", "estn_unit", "stratumcd"]].fillna(0).astype(int).astype(str)
    named = codes["statecd"] + "-" + codes["estn_unit"] + "-" + codes["stratumcd"]
    return rows[["statecd"]].assign(
        hectares=rows["expns"] * rows["adj_factor_subp"] * units.HA_PER_ACRE,
        stratum=named.where(rows["stratumcd"].notna(), rows["stratum_cn"]),
        **{name: (rows[name].where(rows[name] > 0) / rows["adj_factor_subp"]).fillna(1) for name in FACTORS},
    )


def _nearest(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    blocks = np.array_split(points, len(points) // 256 + 1)
    return np.concatenate([((block[:, None] - others) ** 2).sum(-1).argmin(1) for block in blocks])


def _shares(places: pd.DataFrame) -> pd.Series:
    """A plot of the base grid shares its weight with the added plots that lie nearest to it."""
    shares = pd.Series(1.0, places.index)
    for _, state in places.groupby("statecd"):
        level = state["intensity"].fillna(1).to_numpy()
        base = level == 1
        if base.all() or not base.any():
            continue
        points = state[["lat", "lon"]].to_numpy() * [1, np.cos(np.radians(state["lat"].mean()))]
        if np.isnan(points).any():
            points = state[["countycd"]].to_numpy()
        # Among plots in one place, those numbered alike go together.
        points = np.column_stack([points, 1e-9 * state["plot"]])
        cell = _nearest(points, points[base])
        # A level that reaches most of the base plots is a denser grid over the whole state.
        reach = pd.Series(cell).groupby(level).transform("nunique").to_numpy()
        grid = base | (reach > _EVEN * base.sum())
        cell = cell if (grid == base).all() else _nearest(points, points[grid])
        cell[grid] = np.arange(grid.sum())
        shares[state.index] = base.sum() / grid.sum() / np.bincount(cell)[cell]
    return shares


def weigh(plots: pd.DataFrame, visits: pd.DataFrame, tables: dict[str, list[Table]]) -> pd.DataFrame:
    """The plots, with area_ha as their weight, and any `FACTORS`. `visits` are all of PLOT, forest or not."""
    name = tables["tree"][0].name
    places = visits.sort_values("year").drop_duplicates("place", keep="last").set_index("place")
    shares = _shares(places).reindex(plots.index)
    found = _evaluated(tables, visits) if all(tables.get(kind) for kind in COLUMNS) else None
    if found is None or not plots.index.isin(found.index).any():
        if shares.nunique() > 1:
            warn(
                f"{name}: some areas were sampled more densely (INTENSITY), so their plots share the weight "
                "of the nearest plot of the base grid. For FIA's own weights add POP_STRATUM and "
                "POP_PLOT_STRATUM_ASSGN: `jfm fia download --weights` fetches them."
            )
        # Only the ratios matter, and an even grid keeps the area that was sampled.
        return plots.assign(area_ha=plots["area_ha"] * (shares / shares.max()))
    hectares, covered = found["hectares"].reindex(plots.index), plots["state_fips"].isin(found["statecd"])
    if len(outside := plots.index[covered & hectares.isna()]):
        warn(
            f"{name}: {len(outside):,} plots are not in FIA's latest evaluation, and have no weight in means "
            f"({listing(outside, 3)})."
        )
    if not covered.all():
        warn(
            f"{name}: some states have no POP tables. Their base plots stand for {_BASE_GRID_ACRES:,} acres."
        )
    hectares = hectares.fillna(0).where(covered, shares * _BASE_GRID_ACRES * units.HA_PER_ACRE)
    return plots.assign(area_ha=hectares * plots["forest_share"]).join(found[["stratum", *FACTORS]])
