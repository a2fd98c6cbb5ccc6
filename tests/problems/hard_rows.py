"""Awkward inputs for a projection onto a box with a fixed sum, and its answer in fractions."""

from fractions import Fraction

import numpy as np

EPSILON = 2.0**-53


def hard_rows(rng, rows, slots):
    """Points, caps and totals that mix ties, gaps, huge caps, and scales from 1e-9 to 1e15."""
    shape = (rows, slots)

    def each(*choices):
        return rng.choice(choices, (rows, 1))

    unit = each(1.0, 1.0, 1e-6, 1e6)
    caps = np.where(each(True, False), rng.choice([3.3, 7.4], shape), rng.uniform(0, 10, shape))
    caps *= unit * (rng.random(shape) < each(0.0, 0.1, 0.5, 0.5, 1.0, 1.0))
    share = np.where(each(True, False), rng.random((rows, 1)), each(0, 1e-12, 1 - 1e-12, 1, 1))
    totals = (share * caps[:, ::-1]).sum(axis=1)
    whole_slots = (caps * (rng.random(shape) < 0.5)).sum(axis=1)
    totals = np.where(rng.random(rows) < 0.2, whole_slots, totals)
    caps[(rng.random(shape) < 0.1) & each(True, False, False, False)] = rng.choice([1e18, 1e308])

    points = rng.normal(size=shape)
    points = np.where(each(True, False, False), points.round(), points)
    points *= unit * each(0.0, 1e-9, 1.0, 1.0, 10.0, 1e3, 1e9)
    offsets = each(0.0, 0.0, 1e9, -1e9, 1e15)
    return points + offsets * (rng.random(shape) < each(0.5, 1.0)), caps, totals


def exact_projection(point, caps, total):
    """Interpolate between the breakpoints of the sum, with no rounding at all."""
    point, caps = [Fraction(v) for v in point], [Fraction(c) for c in caps]
    total = min(Fraction(total), sum(caps))

    def at(level):
        return [min(max(v - level, 0), c) for v, c in zip(point, caps, strict=True)]

    levels = sorted({*point, *(v - c for v, c in zip(point, caps, strict=True))})
    low, high = 0, len(levels) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if sum(at(levels[middle])) >= total else (low, middle)
    more, less = sum(at(levels[low])), sum(at(levels[high]))
    share = (more - total) / (more - less) if more != less else 0
    return np.array([float(x) for x in at(levels[low] + share * (levels[high] - levels[low]))])
