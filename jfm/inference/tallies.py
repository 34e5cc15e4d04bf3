"""How a crew's next tally departs from the stand's forecast, because a plot holds only so many trees.

The projection follows densities. On a plot each tree lives or dies whole, new ones come one at a time,
and a sapling that outgrows a nested sapling plot suddenly stands for far fewer trees.
"""

import numpy as np
from jaxtyping import Float

from jfm.forest.stands import Tally, row_below
from jfm.inference.reduction import residual_variance
from jfm.models.dynamics import Rates
from jfm.models.stand import Grid, tree_area
from jfm.projection.inputs import sapling_doubt

ByMember = Float[np.ndarray, " member"]

# New trees come in patches. This is the gamma shape of their rate on a plot, all groups together.
_CLUMPING = 1.0


def departure(
    grid: Grid,
    trees: Tally,
    rates: Rates,
    residual_sd: ByMember,
    years: float,
    counted: float,
    weights: tuple[float, float],
    rng: np.random.Generator,
) -> ByMember:
    """Tallied less forecast basal area, m²/ha, for one plot's `trees` from `counted` cm up.

    `rates` are each member's in the first year, and `weights` the trees/ha of a sapling and of a larger tree.
    """
    heavy, weight = weights
    limit, members = grid.diameters[grid.overstorey], len(residual_sd)
    cell = (row_below(grid, trees.dbh), trees.group)
    growth, dying = np.asarray(rates.growth)[cell], 1 - (1 - np.asarray(rates.mortality)[cell]) ** years
    scatter = residual_sd * np.sqrt(residual_variance(growth, years)) * rng.standard_normal(growth.shape)
    expected, reached = trees.dbh[:, None] + growth * years, trees.dbh[:, None] + (growth + scatter) * years
    alive = rng.random(dying.shape) >= dying
    change = trees.weight @ (alive * tree_area(reached) - (1 - dying) * tree_area(expected))

    def clumped(mean: ByMember) -> ByMember:
        return rng.poisson(mean * rng.gamma(_CLUMPING, 1 / _CLUMPING, members))

    def arrivals(rate: ByMember, weight: float, dbh: float) -> ByMember:
        return (clumped(rate * years / weight) * weight - rate * years) * tree_area(dbh)

    # New overstorey trees have grown for half the interval, on average.
    newcomer = max(limit, counted) + np.asarray(rates.growth)[grid.overstorey].mean() * years / 2
    ingrowth, sapling = np.asarray(rates.ingrowth).sum(0), trees.dbh < limit - 1e-6
    if counted >= limit - 1e-6:
        return change + arrivals(ingrowth, weight, newcomer)
    change += arrivals(np.asarray(rates.recruits).sum(0), heavy, grid.diameters[0] * 1.3)
    # The forecast carries each sapling over the limit at its own weight. The crew will find one tree
    # there, and whatever has grown in on the rest of the plot.
    passing = alive * (reached >= limit) * np.maximum(trees.weight - weight, 0)[:, None] * sapling[:, None]
    doubt = sapling_doubt(heavy)
    rest = doubt * (1 - weight / heavy) * ingrowth + (1 - doubt) * passing.sum(0).mean() / years
    found = clumped(rest * years / weight) * weight * tree_area(newcomer)
    return change + found - (passing * tree_area(reached)).sum(0)
