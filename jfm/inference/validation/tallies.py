"""How a crew's next tally departs from the stand's forecast, because a plot holds only so many trees.

The projection follows densities. On a plot each tree lives or dies whole, new ones come one at a time,
and a sapling that outgrows a nested sapling plot suddenly stands for far fewer trees.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped, UInt32

from jfm.forest.stands import Tally
from jfm.io.inventory.circles import ONE_CIRCLE, Circles
from jfm.models.forest.likelihood import residual_variance
from jfm.models.forest.random_effects import PERIOD_YEARS
from jfm.models.forest.stand import SizeGrid, tree_area
from jfm.projection.stand_inputs import sapling_equation_weight

ByMember = Float[np.ndarray, " member"]
ByTree = Float[np.ndarray, " tree"]
ByPlot = Float[np.ndarray, " plot"]
Drawn = Shaped[np.ndarray, "tree member"]
Areas = Float[np.ndarray, "plot member"]

# New trees come in patches. These are the gamma shapes of their rates on a plot, all groups together, as
# Minnesota's plots show them. Ingrowth is patchiest in open stands: its shape rises with each m²/ha.
_RECRUIT_SHAPE, _INGROWTH_SHAPE, _INGROWTH_SHAPE_PER_M2 = 0.55, 0.3, 0.065
# Recruits are first tallied at about this multiple of the smallest diameter.
_RECRUIT_SIZE = 1.45
# The trees that pass a limit first grow this many times as fast as the mean.
_FAST = 2.0
# However patchy, new trees bring no more than a young plantation does, m²/ha a year.
_MOST_ARRIVING = 5.0
# The trees that are left fill a gap. In the default model 1/e of it is left after about this many years.
_HEALING_YEARS = 40.0
_FEWEST_PLOTS = 20
# So many stay in a core's cache.
_DRAWS_AT_ONCE = 65_536


class Plots(NamedTuple):
    """The plots' counted or overstorey trees in order of plot, with their yearly growth and mortality.

    recruits, ingrowth: new trees/ha a year. heavy, weight: the trees/ha that a sapling stands for, and a
    larger tree. counted: from this diameter up. known: the share of its plot effect on growth that a plot's
    history explains. key: the root of its random draws.
    """

    trees: Tally
    growth: ByTree
    mortality: ByTree
    recruits: ByPlot
    ingrowth: ByPlot
    entry_growth: ByPlot
    heavy: ByPlot
    weight: ByPlot
    counted: ByPlot
    years: ByPlot
    known: ByPlot
    key: UInt32[np.ndarray, "plot 2"]

    def between(self, first: int, last: int) -> "Plots":
        own = slice(*np.searchsorted(self.trees.stand, [first, last]))
        trees = self.trees.where(own)
        of_trees: dict[str, Any] = {
            "trees": trees._replace(stand=trees.stand - first),
            "growth": self.growth[own],
            "mortality": self.mortality[own],
        }
        return Plots(
            **of_trees, **{x: getattr(self, x)[first:last] for x in self._fields if x not in of_trees}
        )


def _fates(plots: Plots, residual_sd: ByMember, rngs: list[np.random.Generator]) -> tuple[Drawn, Drawn]:
    """The diameter that each tree reaches, and whether it lives."""
    trees, years = plots.trees, plots.years[plots.trees.stand]
    scores, chances = np.empty((2, len(years), len(residual_sd)), np.float32)
    for rng, ends in zip(rngs, pairwise(np.searchsorted(trees.stand, range(len(rngs) + 1))), strict=True):
        rng.standard_normal(dtype=np.float32, out=scores[slice(*ends)])
        rng.random(dtype=np.float32, out=chances[slice(*ends)])
    # What the plot's history showed of its trees' own lasting growth is in the forecast already.
    unknown = 1 - plots.known[trees.stand] / (1 + PERIOD_YEARS / years)
    spread = np.sqrt(residual_variance(plots.growth, years) * unknown) * years
    reached = (trees.dbh + plots.growth * years)[:, None] + np.outer(spread, residual_sd) * scores
    return reached, chances < ((1 - plots.mortality) ** years)[:, None]


def _lost(circles: Circles, limit: float, dbh: ByTree, reached: Drawn) -> Drawn:
    """The share of its weight that a tree loses by reaching an outer circle."""
    before, after = (circles.share(np.maximum(x, limit)) for x in (dbh[:, None], reached))
    return np.maximum(1 - after / before, 0)


def _regression_to_the_mean(circles: Circles, limit: float, plots: Plots) -> ByPlot:
    """Ongrowth less the weight that it makes up for. An inner circle that is full by chance gets less back.

    How much of the difference between plots is chance follows from their starting tallies alone.
    """
    trees, years, count = plots.trees, plots.years[plots.trees.stand], len(plots.years)
    if count < _FEWEST_PLOTS or not np.isfinite(circles.next_edge(limit)):
        return np.zeros(count)
    reached = trees.dbh[:, None] + np.outer(plots.growth * years, np.linspace(0.2, 1.8, 9))
    lost = _lost(circles, limit, trees.dbh, reached) * trees.weight[:, None] * tree_area(reached)
    alive = (1 - plots.mortality) ** years
    own, chance = (np.bincount(trees.stand, alive * x.mean(1), count) for x in (lost, lost**2))
    # Plots differ by factors, so the shrinking is of logarithms.
    shrunk = own ** max(1 - chance.mean() / (own.var() + 1e-9), 0.1)
    return shrunk * own.sum() / (shrunk.sum() + 1e-9) - own


def _departures(grid: SizeGrid, circles: Circles, plots: Plots, residual_sd: ByMember) -> Areas:
    trees, years, members = plots.trees, plots.years, len(residual_sd)
    limit, rngs = grid.diameters[grid.overstorey], [np.random.default_rng(key) for key in plots.key]
    reached, alive = _fates(plots, residual_sd, rngs)
    areas, of_plot = alive * tree_area(reached), np.arange(len(years))[:, None] == trees.stand
    # A tree that was measured under the counted size comes in whole, or not at all.
    counted = plots.counted[trees.stand]
    counts = reached >= np.where(trees.dbh + 1e-6 >= counted, -np.inf, counted)[:, None]
    change = (of_plot * trees.weight) @ (areas * counts)

    def found(rate: ByPlot, shape: Any, weight: ByPlot, dbh: Any) -> Areas:
        expected, count = np.minimum(rate, 1e4) * years / weight, np.zeros(change.shape)
        for at, own in enumerate(np.broadcast_to(shape, len(rngs))):
            if expected[at] > 0:
                count[at] = rngs[at].poisson(expected[at] * rngs[at].gamma(own, 1 / own, members))
        return np.minimum(count * (weight * tree_area(dbh))[:, None], _MOST_ARRIVING * years[:, None])

    saplings = plots.counted < limit - 1e-6
    change += found(plots.recruits * saplings, _RECRUIT_SHAPE, plots.heavy, grid.diameters[0] * _RECRUIT_SIZE)
    # The forecast carries each sapling over the limit at its own weight. The crew will find one tree
    # there, and whatever has grown in on the rest of the plot.
    small = trees.dbh < limit - 1e-6
    beyond = (of_plot * np.maximum(trees.weight - plots.weight[trees.stand], 0))[:, small]
    passing, of_equation = reached[small] >= limit, sapling_equation_weight(plots.heavy)
    transfer, passed = beyond @ (passing * areas[small]), beyond @ (passing & alive[small]).mean(1)
    rest = (
        of_equation * (1 - plots.weight / plots.heavy) * plots.ingrowth + (1 - of_equation) * passed / years
    )
    # Trees that nobody has measured yet need time to get from the overstorey's limit to a higher one.
    late = 1 - (plots.counted - limit) / (_FAST * np.maximum(plots.entry_growth, 0.05) * years)
    rate = np.where(saplings, rest, plots.ingrowth * np.maximum(late, 0))
    # New overstorey trees have grown for half the interval, on average.
    newcomer = np.maximum(limit, plots.counted) + plots.entry_growth * years / 2
    shape = _INGROWTH_SHAPE + _INGROWTH_SHAPE_PER_M2 * (of_plot @ trees.area)
    change += found(rate, shape, plots.weight, newcomer) - transfer
    shift = saplings * (np.minimum(rest * tree_area(newcomer), _MOST_ARRIVING) * years - transfer.mean(1))
    if np.isfinite(circles.next_edge(limit)):
        # A tree that reaches an outer circle loses weight, and a random number of others make up for it.
        variance = (of_plot * trees.weight**2) @ (_lost(circles, limit, trees.dbh, reached) * areas**2)
        change += np.sqrt(variance) * np.array([rng.standard_normal(members) for rng in rngs])
    # What falls within one period has had no time to heal.
    faded = 2 * np.maximum(years - PERIOD_YEARS, 1e-6) / _HEALING_YEARS
    return (change + (shift - change.mean(1))[:, None]) * np.sqrt(-np.expm1(-faded) / faded)[:, None]


def departures(grid: SizeGrid, plots: Plots, residual_sd: ByMember, circles: Circles = ONE_CIRCLE) -> Areas:
    """Tallied less forecast basal area, m²/ha."""
    count = len(plots.years)
    draws = np.cumsum(np.bincount(plots.trees.stand, minlength=count) + 1) * len(residual_sd)
    firsts = np.unique(draws // _DRAWS_AT_ONCE, return_index=True)[1]
    parts = (plots.between(*ends) for ends in pairwise([*firsts, count]))
    shift = _regression_to_the_mean(circles, grid.diameters[grid.overstorey], plots)
    return np.concatenate([_departures(grid, circles, part, residual_sd) for part in parts]) + shift[:, None]
