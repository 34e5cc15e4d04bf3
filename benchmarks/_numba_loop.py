"""The projection as a parallel Numba loop, tuned: a few members at a time in the first-level cache, every
inner loop over members, and polynomial exp, log and erf so that those loops vectorise.
"""

import numpy as np
from llvmlite import ir
from numba import carray, int32, njit, prange, types
from numba import float32 as f
from numba.core import cgutils
from numba.extending import intrinsic

# With fewer members in a block, LLVM unrolls the loops in place of vectorising them.
LANES = 64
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


@intrinsic
def _stack(_, rows):
    def allocate(context, builder, signature, args):
        return cgutils.alloca_once(builder, ir.FloatType(), rows.literal_value * LANES)

    return (types.CPointer(f)(rows), allocate) if isinstance(rows, types.IntegerLiteral) else None


@njit(inline="always", **fast)
def _tanh(x):
    return f(1) - f(2) / (_exp(f(2) * x) + f(1))


@njit(inline="always", **fast)
def _linear(slopes, first, m, a, b, c, d, rank, shade):
    sized = (
        slopes[first + 1, m] * a
        + slopes[first + 2, m] * b
        + slopes[first + 3, m] * c
        + slopes[first + 4, m] * d
    )
    placed = slopes[first + 5, m] * rank + (slopes[first + 6, m] + slopes[first + 7, m] * b) * shade
    return slopes[first, m] + sized + placed


@njit(inline="always", **fast)
def _weather(site, now, stand):
    for equation in range(3):
        for m in range(LANES):
            t = site[0, m] + site[2 + equation, m] * (now[0, m] - site[0, m])
            p = site[1, m] + site[2 + equation, m] * (now[1, m] - site[1, m])
            moisture = _log(p / (f(430) + f(28) * max(t, f(0))) + f(1e-3))
            stand[10 + 3 * equation, m] = f(11) + f(12) * _tanh((t - f(11)) * f(1 / 12))
            stand[11 + 3 * equation, m] = f(0.4) + f(0.8) * _tanh((moisture - f(0.4)) * f(1.25))
            stand[12 + 3 * equation, m] = min(max(f(0.25) - moisture, f(0)), f(0.8))
    for k in range(2):
        for m in range(LANES):
            now[2 + k, m] *= _exp(site[5 + k, m] * (now[0, m] - site[0, m]))


@njit(inline="always", **fast)
def _scale(stand, scales, first, last):
    for k in range(first, last):
        centre, per_unit = scales[k, 0], f(1) / scales[k, 1]
        for m in range(LANES):
            stand[k, m] = (stand[k, m] - centre) * per_unit


@njit(**fast)
def _block(
    terms, scales, rank_scales, size, dbh, area, per_gap, tall, space, lethal,
    start, coefficients, guilds, place, years, result,
):  # fmt: skip
    rows, groups = lethal.shape
    # On the stack, LLVM can see that arrays do not overlap. Otherwise it leaves the main loop scalar.
    trees = carray(_stack(288), (24, 12, LANES))
    rank, shade = carray(_stack(24), (24, LANES)), carray(_stack(24), (24, LANES))
    stand, slopes = carray(_stack(19), (19, LANES)), carray(_stack(24), (24, LANES))
    now, site = carray(_stack(6), (6, LANES)), carray(_stack(8), (8, LANES))
    whole, over = carray(_stack(1), LANES), carray(_stack(1), LANES)
    count, density = carray(_stack(1), LANES), carray(_stack(1), LANES)
    moving, stems = carray(_stack(1), LANES), carray(_stack(1), LANES)
    share, death = carray(_stack(1), LANES), carray(_stack(1), LANES)
    trees[:rows, :groups], site[:] = start, place
    for year in range(len(years)):
        for k in range(6):
            for m in range(LANES):
                now[k, m] = years[year, k, m]
        _weather(site, now, stand)
        for m in range(LANES):
            whole[m] = over[m] = count[m] = density[m] = 0
        for row in range(rows - 1, -1, -1):
            for m in range(LANES):
                stems[m] = 0
            for group in range(groups):
                room = space[row, group]
                for m in range(LANES):
                    stems[m] += trees[row, group, m]
                    density[m] += trees[row, group, m] * room
            each, counted = area[row], tall[row]
            for m in range(LANES):
                rank[row, m] = whole[m] + stems[m] * each * f(0.5)
                whole[m] += stems[m] * each
                over[m] += stems[m] * each * counted
                count[m] += stems[m] * counted
        a, b, c, d = rank_scales[0, 0], f(1) / rank_scales[0, 1], rank_scales[1, 0], f(1) / rank_scales[1, 1]
        for row in range(rows):
            for m in range(LANES):
                shade[row, m] = (rank[row, m] / (rank[row, m] + f(15)) - c) * d
                rank[row, m] = (rank[row, m] / (whole[m] + f(2)) - a) * b
        for m in range(LANES):
            result[year, m] = whole[m]
        faded = _exp(f(year + 0.5) * f(-0.02))
        for m in range(LANES):
            full = density[m] * _exp(f(0.7) * max(f(0.45) - stand[14, m], f(0)))
            stand[0, m], stand[1, m], stand[2, m] = f(1), density[m], _log(density[m] + f(0.1))
            stand[3, m] = max(full - f(0.55) - (site[7, m] - f(0.55)) * faded, f(0))
            stand[4, m], stand[5, m] = _exp(whole[m] * f(-0.1)), whole[m] - over[m]
            stand[6, m] = f(0.5) * _log((over[m] * f(12732.395) + f(400)) / (count[m] + f(1)))
        _scale(stand, scales, 0, 7)
        _scale(stand, scales, 10, 19)

        for group in range(groups):
            for k in range(24):
                for m in range(LANES):
                    slopes[k, m] = 0
            for m in range(LANES):
                stems[m], count[m], share[m] = 0, 1, 0
            for row in range(rows):
                small, each = f(1) - tall[row], area[row] * tall[row]
                for m in range(LANES):
                    stems[m] += trees[row, group, m] * small
                    count[m] += trees[row, group, m] * each
                    share[m] += trees[row, group, m]
            for m in range(LANES):
                stand[7, m], stand[8, m] = _log(stems[m] + f(100)), _log(count[m])
                stand[9, m] = min(guilds[1, group, m], _exp(f(0.0618) * stems[m] - f(0.0672) * share[m]))
            _scale(stand, scales, 7, 10)
            for term in range(len(terms)):
                into = np.uint64(8 * terms[term, 0] + terms[term, 1])
                one, other = np.uint64(terms[term, 2]), np.uint64(terms[term, 3])
                for m in range(LANES):
                    slopes[into, m] += coefficients[term, group, m] * stand[one, m] * stand[other, m]
            for m in range(LANES):
                z = slopes[16, m]
                moving[m] = guilds[0, group, m] * max(
                    z * _cdf(z) + _exp(z * z * f(-0.5)) * f(0.39894228), f(0)
                )
            for row in range(rows):
                a, b, c, d = size[1, row], size[2, row], size[3, row], size[4, row]
                twice, gap, kills = f(2) * dbh[row], per_gap[row], lethal[row, group]
                # Short loops overlap better in the processor than one long chain would.
                for m in range(LANES):
                    share[m] = _linear(slopes, 0, m, a, b, c, d, rank[row, m], shade[row, m])
                    death[m] = _linear(slopes, 8, m, a, b, c, d, rank[row, m], shade[row, m])
                for m in range(LANES):
                    g = _exp(share[m]) * now[2, m]
                    share[m] = min(g * (twice + g) * gap, f(1))
                for m in range(LANES):
                    death[m] = _cdf(death[m])
                for m in range(LANES):
                    p, u = death[m], now[3, m]
                    alive = trees[row, group, m] * max(f(1) - u * p / (f(1) + (u - f(1)) * p * f(0.5)), f(0))
                    up = alive * share[m]
                    grown = alive - up + moving[m]
                    # Flush what would be a denormal, as XLA does: they are many times slower.
                    spared = (now[5, m] >= now[4, m] * kills) & (grown > f(1e-25))
                    trees[row, group, m], moving[m] = grown if spared else f(0), up


@njit(parallel=True, **fast)
def project(
    terms, scales, rank_scales, size, dbh, area, per_gap, tall, space, lethal,
    trees, coefficients, guilds, site, years, result,
):  # fmt: skip
    for at in prange(len(result)):
        _block(
            terms, scales, rank_scales, size, dbh, area, per_gap, tall, space, lethal,
            trees[at], coefficients[at], guilds[at], site[at], years[at], result[at],
        )  # fmt: skip
