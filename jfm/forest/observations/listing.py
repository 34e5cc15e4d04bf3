"""What a tree list recorded and what it left out, from the columns of its plot table."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.forest.spec import Spec
from jfm.forest.stands import Tally, accumulate, stand_tables
from jfm.models.forest.stand import tree_area

ByInterval = Float[np.ndarray, " interval"]

# A partial list lacks the trees that grew in lately. Those that it has within this many cm of its limit are
# therefore the slow ones, and say nothing fair about growth or death.
_SELECTED_CM = 3.5
# How far above the limit an unlisted tree is, if no plot says (cm).
_UNLISTED_CM = 3.0


def _filled(values: ByInterval, area: ByInterval) -> ByInterval:
    """Gaps take the mean of plots with about as much listed basal area."""
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return np.zeros(len(values))
    parts = np.array_split(known[np.argsort(area[known], kind="stable")], max(min(len(known) // 30, 10), 1))
    usual = np.interp(area, [area[part].mean() for part in parts], [values[part].mean() for part in parts])
    return np.where(np.isnan(values), usual, values)


def what_is_listed(
    plots: pd.DataFrame, spans: pd.DataFrame, area: ByInterval, stems: ByInterval
) -> pd.DataFrame:
    """For intervals whose listed trees start with this basal `area` and these `stems` a hectare:

    deaths, arrivals: whether dead and new trees were recorded. fair_from: the diameter from which listed
    trees are a fair sample. unlisted_stems, unlisted_area: the trees/ha and m²/ha that the list lacks.
    """
    own, pair = plots.reindex(spans["plot"]).set_axis(spans.index), spans["kind"] == "pair"
    partial = own[["basal_area_true", "stems_true", "stems_listed"]].notna().any(axis=1) & pair
    # The plot table describes the visit at which the list begins.
    first = partial & ~spans["plot"].where(pair).duplicated()
    lacking = (stems * (own["stems_true"] / own["stems_listed"].where(own["stems_listed"] > 0) - 1)).where(
        first
    )
    lacking, gap = lacking.clip(lower=0), (own["basal_area_true"] - area).where(first).clip(lower=0)
    both = lacking.notna() & gap.notna()
    each = tree_area(spans["limit"] + _UNLISTED_CM)
    if lacking[both].sum() > 0 and gap[both].sum() > 0:
        each = np.maximum(gap[both].sum() / lacking[both].sum(), tree_area(spans["limit"]))
    gap = pd.Series(_filled(gap.fillna(lacking * each).to_numpy(), area), spans.index)
    # Nothing grows in on a plot that was cleared for good.
    cleared = (own.get("forest_share", 1) == 0) & ~spans["plot"].where(pair).duplicated(keep="last")
    return pd.DataFrame(
        {
            "deaths": pair & (own["deaths_listed"] != 0),
            "arrivals": pair & ~cleared & (own["new_trees_listed"].fillna(1.0 * ~partial) != 0),
            "fair_from": (spans["limit"] + _SELECTED_CM) * partial,
            "unlisted_stems": lacking.where(lacking > 0, gap / each) * partial,
            "unlisted_area": gap * partial,
        }
    )


def unlisted_tables(spec: Spec, tally: Tally, spans: pd.DataFrame) -> Float[np.ndarray, "row guild interval"]:
    """The trees that a list lacks, at their mean size, and of the guilds that it has."""
    stems, area = (spans[name].to_numpy() for name in ("unlisted_stems", "unlisted_area"))
    listed = accumulate((tally.group, tally.stand), tally.weight, (len(spec.guilds), len(spans)))
    group, stand = np.nonzero(listed * (area > 0))
    size = np.clip(np.sqrt(area / np.maximum(stems, 1e-9) / tree_area(1.0)), spans["limit"].to_numpy(), 40)
    weight = (area / tree_area(size))[stand] * listed[group, stand] / listed.sum(0)[stand]
    return stand_tables(spec, Tally(stand, group, size[stand], weight, group), len(spans))
