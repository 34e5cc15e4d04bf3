"""The projection as a parallel Numba loop, tuned: a few members at a time in the first-level cache, every
inner loop over members, and polynomial exp, log and erf so that those loops vectorise.
"""

import numpy as np
from llvmlite import ir
from numba import float32 as f
from numba import int32, njit, prange
from numba.extending import intrinsic

LANES = 32
fast = {"fastmath": True, "error_model": "numpy"}


@intrinsic
def _from_bits(_, bits):
    return f(int32), lambda context, builder, signature, args: builder.bitcast(args[0], ir.FloatType())


@intrinsic
def _to_bits(_, value):
    return int32(f), lambda context, builder, signature, args: builder.bitcast(args[0], ir.IntType(32))


@njit(inline="always", **fast)
def _exp(x):
    power = np.floor(max(x, f(-80)) * f(1.442695041) + f(0.5))
    r = max(x, f(-80)) - power * f(0.6931471806)
    series = f(1) + r * (
        f(1) + r * (f(1 / 2) + r * (f(1 / 6) + r * (f(1 / 24) + r * (f(1 / 120) + r * f(1 / 720)))))
    )
    return series * _from_bits(int32(int32(power) + int32(127)) << int32(23))


@njit(inline="always", **fast)
def _log(x):
    power = int32((_to_bits(x) - int32(0x3F3504F3)) >> int32(23))
    mantissa = _from_bits(int32(_to_bits(x) - int32(power << int32(23))))
    s = (mantissa - f(1)) / (mantissa + f(1))
    return f(power) * f(0.6931471806) + s * (
        f(2) + s * s * (f(2 / 3) + s * s * (f(2 / 5) + s * s * f(2 / 7)))
    )


@njit(inline="always", **fast)
def _cdf(x):
    """Abramowitz and Stegun 26.2.19, good to 1.5e-7."""
    a = min(abs(x), f(6))
    p = f(0.0032776263) + a * (f(0.0000380036) + a * (f(0.0000488906) + a * f(0.0000053830)))
    p = f(1) + a * (f(0.0498673470) + a * (f(0.0211410061) + a * p))
    p *= p
    p *= p
    p *= p
    tail = f(0.5) / (p * p)
    return tail if x < 0 else f(1) - tail


@njit(**fast)
def _block(
    terms, scales, rank_scale, size, dbh, area, per_gap, tall, lethal, trees, coefficients, sd, years, result
):
    rows, groups = lethal.shape
    areas, rank = np.empty((rows, LANES), f), np.empty((rows, LANES), f)
    stand, slopes = np.empty((9, LANES), f), np.empty((3, 5, LANES), f)
    whole, over, moving = np.empty(LANES, f), np.empty(LANES, f), np.empty(LANES, f)
    for year in range(len(years)):
        whole[:], over[:] = 0, 0
        for row in range(rows - 1, -1, -1):
            areas[row] = 0
            for group in range(groups):
                for m in range(LANES):
                    areas[row, m] += trees[row, group, m] * area[row]
            for m in range(LANES):
                rank[row, m] = whole[m] + areas[row, m] * f(0.5)
                whole[m] += areas[row, m]
                over[m] += areas[row, m] * tall[row]
        for row in range(rows):
            for m in range(LANES):
                share = rank[row, m] / (max(rank[row, m], over[m]) + f(2))
                rank[row, m] = (share - rank_scale[0]) * (f(1) / rank_scale[1])
        for m in range(LANES):
            result[year, m] = whole[m]
            stand[0, m], stand[1, m], stand[2, m] = f(1), over[m], _log(over[m] + f(1))
            stand[3, m], stand[4, m] = max(over[m] - f(45), f(0)), whole[m] - over[m]
            stand[5, m], stand[6, m], stand[7, m] = (
                f(1) - _exp(whole[m] * f(-0.25)),
                years[year, 0, m],
                years[year, 1, m],
            )
        for k in range(8):
            for m in range(LANES):
                stand[k, m] = (stand[k, m] - scales[k, 0]) * (f(1) / scales[k, 1])

        for group in range(groups):
            moving[:], slopes[:] = 15, 0
            for row in range(rows):
                for m in range(LANES):
                    moving[m] += trees[row, group, m]
            for m in range(LANES):
                stand[8, m] = (_log(moving[m]) - scales[8, 0]) * (f(1) / scales[8, 1])
            for term in range(len(terms)):
                into, factor = slopes[terms[term, 0], terms[term, 1]], stand[terms[term, 2]]
                for m in range(LANES):
                    into[m] += coefficients[term, group, m] * factor[m]
            for m in range(LANES):
                z = slopes[2, 0, m]
                moving[m] = sd[group, m] * (z * _cdf(z) + _exp(z * z * f(-0.5)) * f(0.39894228))
            for row in range(rows):
                a, b, c = size[1, row], size[2, row], size[3, row]
                twice, gap, kills = f(2) * dbh[row], per_gap[row], lethal[row, group]
                for m in range(LANES):
                    r, u = rank[row, m], years[year, 3, m]
                    g = (
                        slopes[0, 0, m]
                        + slopes[0, 1, m] * a
                        + slopes[0, 2, m] * b
                        + slopes[0, 3, m] * c
                        + slopes[0, 4, m] * r
                    )
                    d = (
                        slopes[1, 0, m]
                        + slopes[1, 1, m] * a
                        + slopes[1, 2, m] * b
                        + slopes[1, 3, m] * c
                        + slopes[1, 4, m] * r
                    )
                    g, d = max(g, f(0)) * years[year, 2, m], _cdf(d)
                    alive = trees[row, group, m] * (
                        f(1) - min(u * d / (f(1) + (u - f(1)) * d * f(0.5)), f(1))
                    )
                    up = alive * min(g * (twice + g) * gap, f(1))
                    grown = alive - up + moving[m]
                    # Flush what would be a denormal, as XLA does: they are many times slower.
                    spared = (years[year, 5, m] >= years[year, 4, m] * kills) & (grown > f(1e-25))
                    trees[row, group, m], moving[m] = grown if spared else f(0), up


@njit(parallel=True, **fast)
def project(
    terms, scales, rank_scale, size, dbh, area, per_gap, tall, lethal, trees, coefficients, sd, years, result
):
    for block in prange(result.shape[1] // LANES):
        low, high = block * LANES, (block + 1) * LANES
        own = np.empty((len(years), LANES), f)
        _block(
            terms, scales, rank_scale, size, dbh, area, per_gap, tall, lethal, trees[:, :, low:high].copy(),
            coefficients[:, :, low:high].copy(), sd[:, low:high].copy(), years[:, :, low:high].copy(), own,
        )  # fmt: skip
        result[:, low:high] = own
