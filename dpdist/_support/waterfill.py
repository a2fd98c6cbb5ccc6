"""Exact projection onto, and linear minimisation over, a box cut by a fixed sum."""

import numpy as np

from dpdist._support.checks import Array

# Rows are taken in batches of this many entries, so that the temporaries stay in cache.
_BATCH_ENTRIES = 2**15


def project_to_total(points: Array, caps: Array, totals: Array) -> Array:
    r"""For each row, the nearest :math:`x` with :math:`0 \le x \le c` and :math:`\sum x = E`.

    The answer is ``clip(point - level, 0, caps)`` with one level per row. The level itself is never
    computed, because it can be as large as the points and would then lose the digits of the answer.
    Only differences between points are used, so the error is a few roundings of the row's total,
    however large the points and the caps are. A row's result depends only on that row, to the bit.

    For lower bounds, shift: ``lower + project_to_total(points - lower, upper - lower,
    totals - lower.sum(axis=1))``.

    Parameters
    ----------
    points
        Shape (n, T), finite.
    caps
        Broadcastable to (n, T), not negative. Infinity is allowed.
    totals
        Broadcastable to (n,). A total beyond the sum of the caps gives the caps, and one below
        zero gives zeros.

    Examples
    --------
    >>> project_to_total(np.array([[5.0, 1.0, 0.0]]), np.full((1, 3), 2.0), np.array([4.0]))
    array([[2. , 1.5, 0.5]])
    """
    points = np.asarray(points, dtype=np.float64)
    caps = np.broadcast_to(caps, points.shape)
    totals = np.broadcast_to(np.maximum(totals, 0.0), len(points))
    result = np.empty(points.shape)
    step = max(1, _BATCH_ENTRIES // points.shape[1])
    # A difference of points that overflows is clipped to the same value as the true one.
    with np.errstate(over="ignore", under="ignore"):
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            result[rows] = _project_batch(points[rows], caps[rows], totals[rows])
    return result


def _project_batch(points: Array, caps: Array, totals: Array) -> Array:
    # NumPy's order of summation follows the memory layout, so fix the layout.
    points = np.ascontiguousarray(points)
    caps = np.minimum(caps, totals[:, None], order="C")
    anchors = _lowest_used_points(points, caps, totals)
    heights = points - anchors[:, None]
    usable = np.where(heights >= 0, caps, 0.0)
    filled = np.minimum(np.maximum(heights, 0.0), usable)
    rise = _common_rise(usable - filled, totals - filled.sum(axis=1))
    result: Array = np.minimum(filled + rise[:, None], usable)
    is_full = caps.sum(axis=1) <= totals
    result[is_full] = caps[is_full]
    return result


def _lowest_used_points(points: Array, caps: Array, totals: Array) -> Array:
    """By bisection, each row's lowest point that, used as the level, gives a sum below the total.

    The true level lies between that point and the next one down.
    """
    ordered = np.sort(points, axis=1)
    rows = np.arange(len(points))
    index = np.full(len(points), points.shape[1] - 1)
    filled = np.empty_like(points)
    for bit in reversed(range((points.shape[1] - 1).bit_length())):
        trial = np.maximum(index - 2**bit, 0)
        np.subtract(points, ordered[rows, trial][:, None], out=filled)
        np.minimum(filled, caps, out=filled)
        filled.clip(0.0, np.inf, out=filled)
        index = np.where(filled.sum(axis=1) < totals, trial, index)
    anchors: Array = ordered[rows, index]
    return anchors


def _common_rise(room: Array, missing: Array) -> Array:
    """The ``s`` with ``minimum(s, room).sum(axis=1) == missing``.

    The left side is the minimum of T lines, one for each number of entries that are full, so its
    inverse is the maximum of their inverses.
    """
    width = room.shape[1]
    full = np.zeros_like(room)
    np.cumsum(np.sort(room, axis=1)[:, :-1], axis=1, out=full[:, 1:])
    rise: Array = ((missing[:, None] - full) / np.arange(width, 0, -1.0)).max(axis=1)
    return rise


def fill_cheapest(prices: Array, caps: Array, totals: Array) -> Array:
    """For each row, the cheapest ``x`` with ``0 <= x <= caps`` and ``x.sum() == total``.

    `prices` has shape (T,), `caps` and the result (n, T), and `totals` (n,).

    Examples
    --------
    >>> fill_cheapest(np.array([3.0, 1.0, 2.0]), np.full((1, 3), 2.0), np.array([3.0]))
    array([[0., 2., 1.]])
    """
    order = np.argsort(prices, kind="stable")
    wanted = np.maximum(totals, 0.0)[:, None]
    ranked = np.minimum(caps[:, order], wanted)
    cheaper = np.zeros(ranked.shape)
    np.cumsum(ranked[:, :-1], axis=1, out=cheaper[:, 1:])
    result = np.empty(ranked.shape)
    result[:, order] = np.clip(wanted - cheaper, 0.0, ranked)
    return result
