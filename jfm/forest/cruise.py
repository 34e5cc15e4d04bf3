"""A cruise worked up: means and standard errors by stand, and stand and stock tables of the tallied trees."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jfm.errors import InputError, recorded_warnings, warn
from jfm.forest.economics import Economics
from jfm.forest.model import Model
from jfm.forest.points import WHOLE, area_shares, points_of, standard_error, stands_of_plots, strata_of
from jfm.forest.published import load_model
from jfm.forest.smallest import measured_from
from jfm.forest.stands import row_below
from jfm.forest.timber.mix import Mix, as_graded
from jfm.forest.timber.names import common_names
from jfm.forest.timber.products import log_rule_of
from jfm.forest.timber.valuation import Valuation
from jfm.io.inventory.lists.grades import UGS
from jfm.io.inventory.mapped import on_map
from jfm.io.inventory.read import Inventory, read_inventory
from jfm.io.kinds import InventoryLike, PlotsLike
from jfm.io.options import ReadOptions
from jfm.io.store import frame_dataset, read_store, write_store
from jfm.io.systems import CLASS_WIDTHS, check_units, convert_table, diameter_class, from_metric, unit_in
from jfm.io.tables.table import listing
from jfm.io.units import ACRES_PER_HA, CM_PER_INCH, cross_section
from jfm.models.forest.climate import USUAL_SITE_INDEX
from jfm.models.forest.yields import FULL_STOCKING, OPEN_GROWN

FORMAT = 1
USUAL_PRICES = "pennsylvania-1998"
# Each metric's column in a table of trees, and its unit. The first six add up over an area.
METRICS = {
    "trees": ("trees_per_ha", "trees/ha"),
    "basal_area": ("basal_area_m2_ha", "m²/ha"),
    "volume": ("volume_m3_ha", "m³/ha"),
    "board_feet": ("board_feet_per_ha", "board feet/ha"),
    "pulpwood_cords": ("pulpwood_cords_per_ha", "cords/ha"),
    "standing_value": ("value_per_ha", "$/ha"),
    "basal_area_AGS": ("", "m²/ha"),
    "basal_area_UGS": ("", "m²/ha"),
    "stocking": ("", "%"),
    "b_line_stocking": ("", "%"),
    "quadratic_mean_diameter": ("", "cm"),
}
AMOUNTS = {name: column for name, (column, _) in METRICS.items() if column}
_BY = ("stand", "species", "quality", "product", "size")


@dataclass(frozen=True, eq=False, repr=False)
class Cruise:
    """The result of `cruise`. Its attributes are metric, and its methods give the units that were asked for.

    estimates: stand, metric, mean and se, with the stand "all" for the property.
    stands: each stand's area, points, trees tallied, and the degrees of freedom of its errors.
    trees: each tallied tree, with what it stands for on a hectare of its stand. map: the polygons, or None.
    """

    estimates: pd.DataFrame
    stands: pd.DataFrame
    trees: pd.DataFrame
    info: dict[str, Any]
    map: xr.Dataset | None = None

    def __repr__(self) -> str:
        return f"<jfm.Cruise: {len(self.stands) - 1} stands, {self.stands['points'].iloc[-1]} points>"

    def _with_stands(self) -> pd.DataFrame:
        table = self.estimates.merge(self.stands, on="stand")
        return table.assign(unit=[METRICS[name][1] for name in table["metric"]])

    def table(self) -> pd.DataFrame:
        """`estimates`, with a column of units."""
        table = self._with_stands()[[*self.estimates, "unit"]]
        return convert_table(table, self.info["units"], by_row=("mean", "se"))

    def totals(self) -> pd.DataFrame:
        """What each stand and the property hold in all. It is empty if their areas are not known."""
        table = self._with_stands().dropna(subset="area_ha").loc[lambda x: x["metric"].isin(list(AMOUNTS))]
        table = table[["stand", "area_ha", "metric"]].assign(
            total=table["mean"] * table["area_ha"],
            se=table["se"] * table["area_ha"],
            unit=table["unit"].astype(str).str.removesuffix("/ha"),
        )
        return convert_table(table, self.info["units"], by_row=("total", "se")).reset_index(drop=True)

    def precision(self) -> pd.DataFrame:
        """Each mean's error in per cent at the `confidence`, and the points that the `precision` needs.

        The property's points are shared among its stands as they are now.
        """
        from scipy.special import stdtrit

        table = self._with_stands().loc[lambda x: x["metric"].isin(list(AMOUNTS))]
        share, points = table["se"] / table["mean"].abs().where(table["mean"] != 0), table["points"]

        def error(count: pd.Series) -> pd.Series:
            student = stdtrit(table["freedom"] + count - points, (1 + self.info["confidence"]) / 2)
            return student * share * np.sqrt(points / count)

        # Student's t falls as points are added, so the least number is found by halving.
        few, enough = points - table["freedom"], 0 * points + 2**20
        for _ in range(20):
            middle = (few + enough + 1) // 2
            met = error(middle) <= self.info["precision"]
            few, enough = few.where(met, middle), middle.where(met, enough)
        needed = enough.where(share.notna()).astype("Int64")
        found = table[["stand", "metric", "points"]].assign(
            error_pct=100 * error(points), points_needed=needed
        )
        return found.reset_index(drop=True)

    def stock_table(self, by: str | tuple[str, ...] = ("stand", "species", "size")) -> pd.DataFrame:
        """Trees, basal area, volume and value by any of stand, species, quality, product and size.

        Without stand it is for the property, and with it the property is the stand "all".
        """
        keys = [by] if isinstance(by, str) else list(by)
        if not keys or not set(keys) <= set(_BY):
            raise InputError(f"by is {by!r}. Choose from {', '.join(_BY)}.")
        name, width, cm = CLASS_WIDTHS[self.info["units"]]
        trees = self.trees.assign(size=width * diameter_class(self.trees["dbh_cm"], cm))
        share = trees["stand"].map(self.stands.set_index("stand")["area_share"]).astype(float)
        whole = trees.assign(stand=WHOLE, **{x: trees[x] * share for x in AMOUNTS.values()})
        parts = [
            each.groupby(keys)[list(AMOUNTS.values())].sum() for each in [trees] * ("stand" in keys) + [whole]
        ]
        return convert_table(pd.concat(parts).reset_index(), self.info["units"]).rename(
            columns={"size": name}
        )

    def unit(self, metric: str) -> str:
        return unit_in(METRICS[metric][1], self.info["units"])

    def area(self, stand: str) -> float:
        return from_metric(self.stands.set_index("stand")["area_ha"][stand], "ha", self.info["units"])

    def save(self, path: str | Path) -> None:
        groups = {name: frame_dataset(getattr(self, name)) for name in ("estimates", "stands", "trees")}
        write_store(
            groups | ({} if self.map is None else {"map": self.map}),
            path,
            kind="cruise",
            version=FORMAT,
            meta=self.info,
        )


def load_cruise(path: str | Path) -> Cruise:
    """Open a cruise that `Cruise.save` or `jfm cruise` wrote."""
    stored = read_store(path, kind="cruise", version=FORMAT)
    frames = {
        name: x.to_dataframe().reset_index(drop=True) for name, x in stored.groups.items() if name != "map"
    }
    return Cruise(**frames, map=stored.groups.get("map"), info=stored.meta)


def _per_tree(inventory: Inventory, trees: pd.DataFrame, valuation: Valuation, cost: float) -> pd.DataFrame:
    """What each tree adds to each metric of its plot."""
    plots, spec = inventory.plots, valuation.model.spec
    site_index = plots["site_index_m"].fillna(USUAL_SITE_INDEX).to_numpy()
    graded = as_graded(trees, inventory, valuation.model.conventions.graded)
    first = row_below(spec.grid, np.zeros(len(plots)))
    mix = Mix.of(spec, graded, plots.index.get_indexer(trees["plot"]), site_index, first)
    valuation.warn_of_prices(mix, list(plots.index))
    weight, dbh = trees["trees_per_ha"], trees["dbh_cm"]
    found = pd.DataFrame({"trees_per_ha": weight, "basal_area_m2_ha": weight * cross_section(dbh)})
    found = found.assign(**valuation.tallied(mix, cost)).set_axis(list(AMOUNTS), axis=1)
    if (trees["quality"] != "").any():
        poor = found["basal_area"] * (trees["quality"] == UGS)
        found = found.assign(basal_area_AGS=found["basal_area"] - poor, basal_area_UGS=poor)
    lines = {"stocking": FULL_STOCKING, "b_line_stocking": OPEN_GROWN}
    return found.assign(
        **{x: weight * np.polyval(y[::-1], dbh / CM_PER_INCH) / ACRES_PER_HA for x, y in lines.items()}
    )


def _estimate(name: str, values: pd.DataFrame, weights: np.ndarray, strata: np.ndarray) -> pd.DataFrame:
    """From the `values` of points. Where a stratum has but one point, its error is unknown."""
    weights = weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))
    mean = weights @ values
    with np.errstate(all="ignore"):
        diameter = np.sqrt(mean["basal_area"] / mean["trees"] / cross_section(1.0))
    # The mean diameter is a ratio, so its error is that of its linear part.
    linear = diameter / 2 * (values["basal_area"] / mean["basal_area"] - values["trees"] / mean["trees"])
    values, mean["quadratic_mean_diameter"] = values.assign(quadratic_mean_diameter=linear), diameter
    error = standard_error(values.to_numpy().T, weights, strata) if len(set(strata)) < len(strata) else np.nan
    return pd.DataFrame({"stand": name, "metric": mean.index, "mean": mean.to_numpy(), "se": error})


def _worked_up(inventory: Inventory, valuation: Valuation, cost: float) -> Cruise:
    plots, trees = inventory.plots, inventory.last_visit()
    limits = measured_from(inventory, valuation.model.spec).reindex(trees["plot"]).to_numpy()
    trees = trees[trees["dbh_cm"] + 1e-6 >= limits].reset_index(drop=True)
    values, (point, plot) = _per_tree(inventory, trees, valuation, cost), points_of(plots, trees)
    names, shares, counts = stands_of_plots(inventory), area_shares(plots), np.bincount(plot)
    if (names == WHOLE).any():
        raise InputError(f"A stand is named {WHOLE}, which stands for the whole property. Rename it.")
    by_point = values.groupby(point).sum().reindex(range(len(plot)), fill_value=0.0).mul(counts[plot], axis=0)
    weights, own = (shares / counts)[plot], names.to_numpy()[plot]
    strata = own if names.any() else strata_of(plots)[plot]
    parts = {name: own == name for name in pd.unique(own) if name} | {WHOLE: weights >= 0}
    if lone := [name for name, at in parts.items() if at.sum() == 1]:
        warn(
            f"One point gives no sampling error, as in {listing(lone)}. Give each tree its point, in a "
            "column point."
        )
    estimates = [_estimate(name, by_point[at], weights[at], strata[at]) for name, at in parts.items()]
    area = plots["area_ha"].sum(min_count=1)
    rows = [
        (
            x,
            area * weights[at].sum(),
            weights[at].sum(),
            at.sum(),
            at[point].sum(),
            at.sum() - len(set(strata[at])),
        )
        for x, at in parts.items()
    ]
    stands = pd.DataFrame(rows, columns=["stand", "area_ha", "area_share", "points", "tallied", "freedom"])
    within = (
        pd.Series(shares)
        .groupby(names.to_numpy())
        .transform(lambda x: x / x.sum() if x.any() else 1 / len(x))
    )
    listed = trees[["quality", "product", "dbh_cm"]].assign(
        stand=np.where(own == "", WHOLE, own)[point],
        species=common_names(trees["species"].to_numpy(object)),
        **{column: values[name] * within.to_numpy()[plot[point]] for name, column in AMOUNTS.items()},
    )
    return Cruise(pd.concat(estimates, ignore_index=True), stands, listed, {})


def cruise(
    inventory: InventoryLike,
    plots: PlotsLike = None,
    *,
    units: str = "metric",
    precision: float = 0.1,
    confidence: float = 0.9,
    log_rule: str = "international",
    economics: Economics | None = None,
    model: str | Path | Model = "default",
    map: str | Path | None = None,
    map_crs: str | None = None,
    options: ReadOptions | None = None,
) -> Cruise:
    """Work up the points or plots of an inventory's last visit, stand by stand and for the property.

    Args:
        units: "metric" or "us".
        precision, confidence: the points needed are for an error of this share of the mean, so sure.
        economics: prices and limits of size. Without it, the prices are "pennsylvania-1998".
        model: whose volume equation is used, for trees without a volume of their own.
        map, map_crs: the stands' polygons, which give their areas, and their projection if they state none.
    """
    for name, share in (("precision", precision), ("confidence", confidence)):
        if not (isinstance(share, Real) and 0.005 <= share < 1):
            raise InputError(
                f"{name} must be a share from 0.005 to under 1, such as 0.1 or 0.9, not {share!r}."
            )
    units, log_rule, fitted = check_units(units), log_rule_of(log_rule), load_model(model)
    economics = economics or Economics(prices=USUAL_PRICES)
    with recorded_warnings() as notes:
        inventory = read_inventory(inventory, plots, groups=tuple(fitted.spec.groups), options=options)
        inventory = on_map(inventory, map, map_crs)
        valuation = Valuation.of(fitted, economics.in_metric(units), log_rule, "jenkins", options)
        found = _worked_up(inventory, valuation, economics.amounts()["cost_per_m3"])
    money = asdict(replace(economics, prices=valuation.prices.name))
    info = {"units": units, "precision": precision, "confidence": confidence, "log_rule": log_rule}
    info |= {name: money[name] for name in ("prices", "sawtimber_dbh", "sawtimber_top", "pulpwood_dbh")}
    info |= {"sources": inventory.sources | {"prices": valuation.prices.hash}, "warnings": notes}
    if inventory.map is not None:
        stored = inventory.map.as_dataset(inventory.plots.index, area_shares(inventory.plots))
        found = replace(found, map=stored.assign(stand=("plot", stands_of_plots(inventory).to_numpy(str))))
    return replace(found, info=info)
