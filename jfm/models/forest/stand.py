"""The stand table and what is measured from it (Ma 2016, S10 and Table 2-1).

A stand is trees/ha by row, kind and member. A row is a diameter at which trees are carried. The kinds are
the model's guilds, and then any species that are tracked apart from theirs. Members are last so that every
loop vectorises.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jfm.models.arrays import Array
from jfm.models.fusion import materialize, picked

Trees = Float[Array, "row guild member"]
ByMember = Float[Array, " member"]
ByGuild = Float[Array, "guild member"]
ByRow = Float[Array, "row member"]
Split = Float[Array, "row split member"]
Diameter = TypeVar("Diameter")

# Trees larger than this are too rare to say how rates change further (cm).
_LARGEST_RATED = 110.0
_POLE_WIDTH = 4.0
# The hectares on which an FIA plot tallies saplings, and larger trees.
_SEARCHED = (0.0054, 0.0672)
# Up to this many terms XLA keeps a sum in one loop, which beats a call to a matrix product.
_SHORT_SUM = 32


class SizeGrid(eqx.Module):
    """The diameters (cm) at which trees are carried, smallest first.

    classes: the diameter class of each row.
    overstorey: the first row that every plot design measures. Stand predictors count from there up, so
        they mean the same with and without saplings.
    groups, guilds: the group and the guild that each kind is part of.
    capacities: each kind's largest stand density index.
    planted: the guilds in which a species is planted, so that their mix of species is not that of the start.
    """

    diameters: tuple[float, ...] = eqx.field(static=True)
    classes: tuple[int, ...] = eqx.field(static=True)
    overstorey: int = eqx.field(static=True)
    groups: tuple[int, ...] = eqx.field(static=True)
    capacities: tuple[float, ...] = eqx.field(static=True)
    guilds: tuple[int, ...] = eqx.field(static=True)
    planted: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def tracks(self) -> bool:
        """Whether any guild has more than one kind."""
        return max(self.guilds) + 1 < len(self.guilds)

    @property
    def split(self) -> list[int]:
        """The kinds of those guilds."""
        return [kind for kind, guild in enumerate(self.guilds) if self.guilds.count(guild) > 1]

    def of_kinds(self, kinds: Sequence[int]) -> Self:
        return replace(self, guilds=tuple(self.guilds[x] for x in kinds))

    def by_kind(self, values: Float[Array, "*term guild member"]) -> Float[Array, "*term kind member"]:
        """Each kind's entry of an array by guild."""
        if values.shape[-2] == 1 or self.guilds == tuple(range(values.shape[-2])):
            return values
        return materialize(values[..., jnp.array(self.guilds), :])

    def pooled(self, values: ByGuild) -> ByGuild:
        """For each kind, the sum over its whole guild."""
        return self.by_kind(_merged(self.guilds, values)) if self.tracks else values

    @property
    def dbh(self) -> Float[Array, " row"]:
        return jnp.array(self.diameters)

    @property
    def tree_areas(self) -> Float[Array, " row"]:
        return tree_area(self.dbh)

    @property
    def in_overstorey(self) -> Float[Array, " row"]:
        return jnp.array([float(row >= self.overstorey) for row in range(len(self.diameters))])

    def by_class(self, rows: ByRow) -> Float[Array, "size member"]:
        return _merged(self.classes, rows)

    def by_group(self, guilds: ByGuild) -> Float[Array, "whole member"]:
        return guilds if max(self.groups) + 1 == len(self.groups) else _merged(self.groups, guilds)

    @property
    def growing_space(self) -> Float[Array, "row guild"]:
        """The share of a hectare that one tree needs at the limit of density (Reineke 1933)."""
        return (self.dbh[:, None] / 25.4) ** 1.605 / jnp.array(self.capacities)[None]


def tree_area(dbh: Diameter) -> Diameter:
    """Basal area in m² of one tree of `dbh` cm."""
    return math.pi / 40_000 * dbh**2  # type: ignore[operator]


def guild_sum(per_tree: Float[Array, "row #guild"], trees: Trees) -> ByGuild:
    return materialize((materialize(per_tree)[..., None] * trees).sum(0))


def by_guild(per_tree: Float[Array, "kind row guild"], trees: Trees) -> Float[Array, "kind guild member"]:
    """`guild_sum` of several quantities in one pass. So few terms are quicker than a matrix product."""
    # Guild by guild, so that its trees stay in the nearest cache for all kinds.
    return materialize((per_tree.transpose(1, 2, 0)[..., None] * trees[:, :, None]).sum(0)).swapaxes(0, 1)


def _merged(parts: tuple[int, ...], values: Float[Array, "part member"]) -> Float[Array, "whole member"]:
    belongs = materialize(jax.nn.one_hot(jnp.array(parts), max(parts) + 1, axis=0, dtype=values.dtype))
    return materialize((belongs[..., None] * materialize(values)[None]).sum(1))


def by_row(trees: Trees) -> ByRow:
    return materialize(trees.sum(1))


def stand_sum(values: Float[Array, "_ _ member"]) -> ByMember:
    """The sum over the first two axes, as two short sums. XLA would not vectorise one long one."""
    return materialize(values.sum(1)).sum(0)


def share_of_guild(grid: SizeGrid, areas: ByGuild) -> ByGuild | float:
    """Each kind's share of its guild's new trees, which is its share of the basal `areas`.

    Those of a guild that is absent are of no tracked species.
    """
    if not grid.tracks:
        return 1.0
    rest = jnp.array([[float(kind == guild)] for kind, guild in enumerate(grid.guilds)])
    areas = areas + 1e-6 * rest
    return materialize(areas / grid.pooled(areas))


def moved_up(values: Trees, first: Any) -> Trees:
    """Each row gets the one below it."""
    return picked(values, (None, *range(len(values) - 1)), 0, jnp.broadcast_to(first, values.shape))


def of_kinds(values: Float[Array, "*row kind member"], kinds: Sequence[int]) -> Float[Array, "*row _ member"]:
    """These kinds, or the one entry that stands for all."""
    if values.shape[-2] == 1:
        return values
    if list(kinds) == list(range(kinds[0], kinds[-1] + 1)):
        return values[..., kinds[0] : kinds[-1] + 1, :]
    return picked(materialize(values), tuple(kinds), values.ndim - 2)


def with_kinds(values: Any, kinds: Sequence[int], new: Float[Array, "*row _ member"], count: int) -> Array:
    """`values`, of `count` kinds, with some replaced."""
    places = tuple(kinds.index(x) if x in kinds else None for x in range(count))
    return new if len(kinds) == count else picked(materialize(new), places, new.ndim - 2, values)


def shared_out(grid: SizeGrid, of_guilds: Trees, own: Split, trees: Split) -> Split:
    """The `own` rates of the `split` kinds, scaled so that the mean of a guild's row is the guild's rate.

    A tracked species then gains or loses on the rest of its guild, and the guild does what it would
    untracked. In a guild that is planted, each kind just has its own rate.
    """
    parents, stems, scales = [grid.guilds[x] for x in grid.split], trees + 1e-6, {}
    for guild in set(parents):
        places = [at for at, parent in enumerate(parents) if parent == guild]
        whole, count = (sum(x[:, at] for at in places) for x in (stems * (own + 1e-9), stems))
        scales[guild] = jnp.ones_like(count) if guild in grid.planted else of_guilds[:, guild] * count / whole
    scales = materialize(scales)
    return (own + 1e-9) * materialize(jnp.concatenate([scales[x] for x in parents], 1)).reshape(own.shape)


def area_by_row(grid: SizeGrid, trees: Trees) -> ByRow:
    return materialize(by_row(trees) * grid.tree_areas[:, None])


def shannon(areas: Float[Array, "part member"]) -> ByMember:
    """H = -Σ p ln p over shares of basal area. It is zero, with a finite gradient, in an empty stand."""
    areas = materialize(areas)
    shares = areas / materialize(areas.sum(0, keepdims=True) + 1e-9)
    return jax.nn.relu(-materialize(shares * jnp.log(shares + 1e-12)).sum(0))


def overtopping(grid: SizeGrid, trees: Trees) -> ByRow:
    """Basal area of larger trees (m²/ha): all of the rows above, and half of a tree's own."""
    areas = jnp.broadcast_to(grid.tree_areas, (len(trees), len(trees)))
    weights = materialize(jnp.triu(areas) - jnp.diag(grid.tree_areas) / 2)
    if len(trees) > _SHORT_SUM:
        return jnp.matmul(weights, by_row(trees), precision="highest")
    return materialize((weights[:, :, None] * by_row(trees)[None]).sum(1))


def rank_predictors(
    larger: Float[Array, "..."], overstorey: Float[Array, "..."], whole: Float[Array, "..."]
) -> dict[str, Array]:
    """A tree's place, from the basal area of `larger` trees, of the `overstorey` and of the `whole` stand."""
    return {
        "overtopping": larger,
        "suppression": larger / (jnp.maximum(larger, overstorey) + 2),
        "rank": larger / (whole + 2),
        "shade": larger / (larger + 15),
    }


def size_predictors(dbh: Float[ArrayLike, "*tree"]) -> dict[str, Float[Array, "*tree"]]:
    dbh = jnp.minimum(dbh, _LARGEST_RATED)
    return {
        "dbh": dbh,
        "log_dbh": jnp.log(dbh),
        "sapling": jax.nn.relu(jnp.log(12.7 / dbh)),
        "medium": jax.nn.relu(jnp.log(dbh / 22)),
        "large": jax.nn.relu(dbh - 40),
    }


def stand_predictors(
    grid: SizeGrid, trees: Trees, absent: ByGuild | None = None
) -> dict[str, Float[Array, "#guild member"]]:
    """Everything an equation may ask of the stand. What none asks for is never computed.

    A guild that was `absent` stays so only with the chance that a plot would miss all its trees.
    """
    areas = area_by_row(grid, trees)
    overstorey = areas * grid.in_overstorey[:, None]
    basal_area, whole = (materialize(each.sum(0, keepdims=True)) for each in (overstorey, areas))
    tall = grid.in_overstorey[:, None]
    weights = jnp.broadcast_arrays(grid.tree_areas[:, None] * tall, grid.growing_space, tall, 1 - tall)
    group_area, space, large, small = by_guild(materialize(jnp.stack(weights)), trees)
    poles = guild_sum(
        jnp.where(grid.dbh[:, None] < grid.diameters[grid.overstorey] + _POLE_WIDTH, tall, 0), trees
    )
    overstorey_trees = materialize((by_row(trees) * tall).sum(0, keepdims=True))
    stems, density = grid.pooled(large + small), materialize(space.sum(0, keepdims=True))
    missed = jnp.exp(-grid.pooled(_SEARCHED[0] * small + _SEARCHED[1] * large))
    return ({} if absent is None else {"wholly_absent": jnp.minimum(absent, missed)}) | {
        "basal_area": basal_area,
        "log_basal_area": jnp.log(basal_area + 1),
        "crowding": jax.nn.relu(basal_area - 45),
        "species_diversity": shannon(grid.by_group(group_area))[None],
        "size_diversity": shannon(grid.by_class(overstorey))[None],
        "log_mean_dbh": jnp.log((basal_area + tree_area(20.0)) / (overstorey_trees + 1) / tree_area(1.0)) / 2,
        "log_group_area": jnp.log(grid.pooled(group_area) + 1),
        "log_poles": jnp.log(grid.pooled(poles) + 5),
        "log_all_poles": jnp.log(poles.sum(0, keepdims=True) + 15),
        "trees": stems,
        "log_trees": materialize(jnp.log(stems + 15)),
        "log_saplings": materialize(jnp.log(grid.pooled(small) + 100)),
        "total_area": whole,
        "light": jnp.exp(-whole / 10),
        "density": density,
        "log_density": jnp.log(density + 0.1),
        "closure": 1 - jnp.exp(-whole / 4),
        "sapling_area": whole - basal_area,
    }
