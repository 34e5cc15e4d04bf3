"""The default model's projection written without jfm: in batched NumPy, in plain JAX, and in Numba.

Each is handed its random draws, its starting stands and coefficients with the site already folded in.
"""

from typing import NamedTuple

import numpy as np

ROW_FACTORS = (
    (),
    ("log_dbh",),
    ("sapling",),
    ("medium",),
    ("large",),
    ("rank",),
    ("shade",),
    ("sapling", "shade"),
)
OF_STANDS = ("1", "density", "log_density", "thinning", "light", "sapling_area", "log_mean_dbh")
OF_GUILDS = ("log_saplings", "log_group_area", "wholly_absent")
OF_CLIMATE = ("warmth", "moisture", "drought")
# Each of the three equations feels a climate of its own.
STAND_FACTORS = (*OF_STANDS, *OF_GUILDS, *OF_CLIMATE * 3)


class Shared(NamedTuple):
    """terms: each one's equation, row factor and two stand factors. scales: their centres and units."""

    terms: np.ndarray
    scales: np.ndarray
    rank_scales: np.ndarray
    size: np.ndarray
    dbh: np.ndarray
    area: np.ndarray
    per_gap: np.ndarray
    tall: np.ndarray
    space: np.ndarray
    lethal: np.ndarray


class Members(NamedTuple):
    """Members are last. site: normal temperature and precipitation, five climate shares, and the ceiling.
    guilds: each guild's Tobit σ, and whether it is absent at the start.
    years: temperature, precipitation, the two multipliers, fire chance and fire draw.
    """

    trees: np.ndarray
    coefficients: np.ndarray
    guilds: np.ndarray
    site: np.ndarray
    years: np.ndarray

    def in_blocks(self, size):
        """With blocks of members first, each in one piece of memory."""
        return Members(*(np.moveaxis(x.reshape(*x.shape[:-1], -1, size), -2, 0).copy() for x in self))


def _climate(xp, temperature, precipitation):
    moisture = xp.log(precipitation / (430 + 28 * xp.maximum(temperature, 0)) + 1e-3)
    warmth = 11 + 12 * xp.tanh((temperature - 11) / 12)
    return warmth, 0.4 + 0.8 * xp.tanh((moisture - 0.4) / 0.8), xp.clip(0.25 - moisture, 0, 0.8)


def _year(xp, cdf, shared, trees, coefficients, guilds, site, year, age):
    """One year for arrays whose leading axes, if any, are members."""
    temperature, precipitation, growth_multiplier, hazard_multiplier, chance, draw = (
        year[..., k, None, None] for k in range(6)
    )
    normal, rain, *transfer, ceiling = (site[..., k, None, None] for k in range(8))
    warming, tall = temperature - normal, shared.tall[:, None]
    effective = [
        x for s in transfer[:3] for x in _climate(xp, normal + s * warming, rain + s * (precipitation - rain))
    ]
    stems = trees.sum(-1, keepdims=True)
    areas = stems * shared.area[:, None]
    whole, over, count = (x.sum(-2, keepdims=True) for x in (areas, areas * tall, stems * tall))
    density = (trees * shared.space).sum((-2, -1), keepdims=True)
    excess = (
        density * xp.exp(0.7 * xp.maximum(0.45 - effective[4], 0))
        - 0.55
        - (ceiling - 0.55) * xp.exp(-age / 50)
    )
    stand = [1, density, xp.log(density + 0.1), xp.maximum(excess, 0), xp.exp(-whole / 10), whole - over]
    stand += [xp.log((over / 7.853982e-5 + 400) / (count + 1)) / 2]
    stand += [
        xp.log((trees * x).sum(-2, keepdims=True) + c)
        for x, c in ((1 - tall, 100), (tall * shared.area[:, None], 1))
    ]
    tallied = (trees * (0.0054 + 0.0618 * tall)).sum(-2, keepdims=True)
    stand += [xp.minimum(guilds[..., 1:, :], xp.exp(-tallied))]
    stand = [
        (value - centre) / unit
        for value, (centre, unit) in zip(stand + effective, shared.scales, strict=True)
    ]
    larger = whole - xp.cumsum(areas, -2) + areas / 2
    rank, shade = (
        (x - c) / u
        for x, (c, u) in zip((larger / (whole + 2), larger / (larger + 15)), shared.rank_scales, strict=True)
    )
    rows, slopes = [*shared.size[:, :, None], rank, shade, shade * shared.size[2, :, None]], [{}, {}, {}]
    for term, (equation, row, one, other) in enumerate(shared.terms):
        value = coefficients[..., term, None, :] * (stand[one] * stand[other])
        slopes[equation][row] = slopes[equation].get(row, 0) + value
    growth, death = (sum(slope * rows[row] for row, slope in each.items()) for each in slopes[:2])
    growth_multiplier, hazard_multiplier = (
        growth_multiplier * xp.exp(transfer[3] * warming),
        hazard_multiplier * xp.exp(transfer[4] * warming),
    )
    growth, death, score = xp.exp(growth) * growth_multiplier, cdf(death), slopes[2][0]
    alive = trees * (1 - xp.minimum(hazard_multiplier * death / (1 + (hazard_multiplier - 1) * death / 2), 1))
    up = alive * xp.minimum(growth * (2 * shared.dbh[:, None] + growth) * shared.per_gap[:, None], 1)
    recruits = guilds[..., :1, :] * (score * cdf(score) + xp.exp(-(score**2) / 2) * 0.39894228)
    trees = alive - up + xp.concatenate([recruits, up[..., :-1, :]], -2)
    return trees * (draw >= chance * shared.lethal), whole[..., 0, 0]


def numpy_projection(shared, members):
    from scipy.special import ndtr

    trees, coefficients, guilds, site, years = (np.ascontiguousarray(np.moveaxis(x, -1, 0)) for x in members)

    def run():
        result = np.empty((years.shape[1], len(trees)), np.float32)
        # Blocks that fit the cache are faster than one large batch.
        for block in (slice(first, first + 256) for first in range(0, len(trees), 256)):
            state = trees[block]
            for year in range(years.shape[1]):
                state, result[year, block] = _year(
                    np,
                    ndtr,
                    shared,
                    state,
                    coefficients[block],
                    guilds[block],
                    site[block],
                    years[block, year],
                    np.float32(year + 0.5),
                )
        return result[None]

    return run


def jax_projection(shared, members):
    import jax
    import jax.numpy as jnp
    from jax.scipy.special import ndtr

    def one(trees, coefficients, guilds, site, years):
        return jax.lax.scan(
            lambda trees, year: _year(jnp, ndtr, shared, trees, coefficients, guilds, site, *year),
            trees,
            (years, jnp.arange(len(years)) + 0.5),
        )[1]

    compiled = jax.jit(jax.vmap(one))
    first = jax.device_put([np.moveaxis(x, -1, 0) for x in members])
    return lambda: np.asarray(compiled(*first)).T[None]


def numba_projection(shared, members):
    from _numba_loop import LANES, project

    assert len(shared.lethal) <= 24 and members.guilds.shape[1] <= 12
    blocks = members.in_blocks(LANES)

    def run():
        result = np.empty((*blocks.years.shape[:2], LANES), np.float32)
        project(*shared, *blocks, result)
        return result

    return run
