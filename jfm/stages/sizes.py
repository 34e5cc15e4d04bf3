"""Stems by size class, a kernel density with a jackknife over plots (Kaylor et al. 2017, section 2.3)."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr

from jfm import limits
from jfm.errors import warn
from jfm.io.options import ReadOptions
from jfm.stages.names import positive
from jfm.stages.reading import columns
from jfm.stages.visits import M2_PER_HA

CLASS_CM = 1.0


def _silverman(sizes: np.ndarray, counts: np.ndarray) -> float:
    """0.9 min(sd, IQR / 1.34) n^(-1/5), and no less than half a class."""
    if counts.sum() < 2:
        return CLASS_CM
    low, high = np.quantile(sizes, [0.25, 0.75], weights=counts, method="inverted_cdf")
    spread = np.sqrt(np.cov(sizes, fweights=counts.astype(int)))
    return max(0.9 * min(spread, (high - low) / 1.34 or spread) * counts.sum() ** -0.2, CLASS_CM / 2)


def _shares(
    sizes: Float[np.ndarray, " tree"], edges: Float[np.ndarray, " edge"], least: float, bandwidth: float
) -> Float[np.ndarray, "tree class"]:
    """Each stem's share in each class. The kernel is reflected at `least`, so that no stem leaks below it."""
    size, edge = sizes[:, None], np.maximum(edges, least)
    smooth = ndtr((edge - size) / bandwidth) + ndtr((edge + size - 2 * least) / bandwidth)
    return np.diff(np.where(size < least, edges > size, smooth), axis=1)


def distribution(trees: pd.DataFrame, least: float, bandwidth: float | None) -> pd.DataFrame:
    """One census of one site, from rows of plot, dbh_cm, count and area_m2."""
    plot, plots = pd.factorize(trees["plot"])
    sizes, counts = trees["dbh_cm"].to_numpy(), trees["count"].to_numpy()
    bandwidth = bandwidth or _silverman(sizes[sizes >= least], counts[sizes >= least])
    top = max(sizes.max(), least) + 6 * bandwidth
    limits.check_limit("size classes of 1 cm", top / CLASS_CM, 4 * limits.MAX_CLASSES)
    edges = np.arange(0, top + CLASS_CM, CLASS_CM)
    distinct, size = np.unique(sizes, return_inverse=True)
    stems = np.zeros((len(plots), len(distinct)))
    np.add.at(stems, (plot, size), counts * M2_PER_HA / trees["area_m2"].to_numpy())
    by_plot = stems @ _shares(distinct, edges, least, bandwidth)
    left_out = (by_plot.sum(0) - by_plot) / (len(plots) - 1 or np.nan)
    band = {"mean": by_plot.mean(0), "low": left_out.min(0), "high": left_out.max(0)}
    return pd.DataFrame({"dbh_cm": edges[:-1] + CLASS_CM / 2} | band)


def size_distribution(
    trees: columns.Source,
    *,
    area_m2: float | None = None,
    min_dbh_cm: float = 5.0,
    bandwidth_cm: float | None = None,
    options: ReadOptions | None = None,
) -> pd.DataFrame:
    """Stems per ha in 1 cm classes, by site and year: the `mean` of the plots, and its `low` and `high`
    when each plot in turn is left out.

    Args:
        trees: live stems as `plot, dbh_cm`, and optionally `site, year, count, area_m2`. An empty plot
            needs a row with the count 0.
        area_m2: the plot's area, for rows that state none.
        min_dbh_cm: smaller stems are tallies at a nominal size, and are not smoothed.
        bandwidth_cm: of the normal kernel; by default Silverman's rule.
    """
    table = columns.open_table(trees, ("site", "plot", "year", "dbh_cm", "count", "area_m2"), options)
    counts = columns.individuals(table)
    area = np.full(len(table), np.nan if area_m2 is None else positive(area_m2, "area_m2"))
    if area_m2 is None or table.find("area_m2"):
        stated = table.numbers(table.require("area_m2"), required=area_m2 is None)
        table.refuse(stated <= 0, "area_m2", "{} is no area. Give the square metres that were searched")
        area = np.where(np.isnan(stated), area, stated)
    if status := table.find("status"):
        live = pd.Series(table.text(status, False)).str.casefold().isin(columns.LIVE).to_numpy()
        if not live.all():
            warn(f"{table.name}: {(~live).sum()} rows are not of live stems, and are left out.")
        counts = counts * live
    rows = pd.DataFrame({name: columns.labels(table, name) for name in ("site", "plot")})
    rows["year"] = columns.times(table) if table.find(*columns.YEAR) else 0.0
    sizes = table.numbers(table.require("dbh_cm"), required=counts > 0, minimum=0)
    rows = rows.assign(dbh_cm=np.where(counts > 0, sizes, 0), count=counts, area_m2=area)
    least = 0.0 if min_dbh_cm == 0 else positive(min_dbh_cm, "min_dbh_cm")
    bandwidth = None if bandwidth_cm is None else positive(bandwidth_cm, "bandwidth_cm")
    parts = {key: distribution(part, least, bandwidth) for key, part in rows.groupby(["site", "year"])}
    result = pd.concat(parts, names=["site", "year"]).reset_index(["site", "year"]).reset_index(drop=True)
    if result["low"].isna().any():
        warn("A census with a single plot has no jackknife band. Add a column plot.")
    return result
