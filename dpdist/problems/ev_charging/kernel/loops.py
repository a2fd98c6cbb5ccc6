"""The compiled loops. `dispatch` imports this file only if numba is installed.

A projection is ``x = clip(point - level, 0, caps)``, at the level where ``x`` sums to the row's
total. The caps are a vehicle's rate limits, and a slot is *open* if its cap is above 0. A Newton
search within a bracket finds the level. Every entry falls as the level rises, so the error of the
sum equals the l1 distance to the true projection. A row is accepted only when that error is within
a few rounding errors of its total. Any other row (one with NaN, or with entries too far apart to
search) is marked as unsolved and left to NumPy.

Rows are searched in *tiles* of 16. The rows of a tile take turns, so that the processor overlaps
one row's division with the next row's sum. No number passes from one row to another, and nothing
uses ``fastmath``.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from dpdist._support.checks import Array, IntArray
from dpdist.problems.ev_charging.kernel import simd
from dpdist.problems.ev_charging.kernel.simd import WIDTH

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Flags = NDArray[np.bool_]
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_TILE = 16
_TURNS = 64
_EPSILON = 2.0**-53

# The search's state is one flat array with a field every _TILE entries, which lets LLVM see that
# the fields do not overlap. The level is _LEVEL + _FINE, to twice the digits of a float.
_STATE_SIZE = 8 * _TILE
_PEAK, _TARGET, _LEVEL, _FINE, _LOW, _HIGH, _EXCESS, _SLOPE = range(0, _STATE_SIZE, _TILE)

_VECTOR = numba.types.Array(numba.float64, 1, "C", readonly=True)
_MATRIX = numba.types.Array(numba.float64, 2, "C", readonly=True)
_INTEGERS = numba.types.Array(numba.int64, 1, "C", readonly=True)


def _inner(function: _Function) -> _Function:
    return cast(_Function, numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))


def _entry(*parameters: Any) -> Callable[[_Function], _Function]:
    """Compile at the first call, for these types alone, through the disk cache if it works."""

    def decorate(function: _Function) -> _Function:
        @functools.cache
        def compiled() -> Any:
            try:
                return numba.njit(parameters, cache=True, **_OPTIONS)(function)
            except Exception:  # a read-only, full or damaged cache; other errors recur below
                return numba.njit(parameters, **_OPTIONS)(function)

        return cast(_Function, functools.wraps(function)(lambda *values: compiled()(*values)))

    return decorate


class _Tile(NamedTuple):
    """Work space for one tile of rows. Each row is padded with closed slots to whole vectors."""

    points: Array
    caps: Array
    rates: Array
    #: For each row, the first slot of each vector that has an open slot. Other vectors are skipped.
    vectors: NDArray[np.uint32]
    lengths: NDArray[np.uint32]
    pending: NDArray[np.uint32]
    state: Array


@_inner
def _new_tile(points: Array) -> _Tile:
    slots = points.shape[1]
    width = -(-slots // WIDTH) * WIDTH
    size = _TILE * width
    memory = np.zeros(3 * size + 8)
    memory = memory[-(memory.ctypes.data // 8) % 8 :]  # start on a cache line
    for slot in range(slots):
        memory[slot] = points[0, slot]
    return _Tile(
        memory[:size].reshape(_TILE, width),
        memory[size : 2 * size].reshape(_TILE, width),
        memory[2 * size : 3 * size].reshape(_TILE, width),
        np.zeros((_TILE, width // WIDTH), np.uint32),
        np.zeros(_TILE, np.uint32),
        np.zeros(_TILE, np.uint32),
        np.zeros(_STATE_SIZE),
    )


@_inner
def _copy_rows(source: Array, first: int, target: Array, to: int, rows: int, slots: int) -> None:
    whole = slots - slots % WIDTH
    for row in range(rows):
        start, end = (first + row) * source.shape[1], (to + row) * target.shape[1]
        for slot in range(0, whole, WIDTH):
            simd.store(target, end + slot, simd.load(source, start + slot))
        for slot in range(whole, slots):
            target[to + row, slot] = source[first + row, slot]


@_inner
def _take_caps(tile: _Tile, source: Array, first: int, rows: int) -> None:
    """Copy the caps in, and list the vectors that have an open slot.

    A cap that is negative or NaN becomes 0. So every rate that is worked out from here on lies
    between 0 and the row's peak, whatever the other inputs are.
    """
    _, caps, _, vectors, lengths, _, state = tile
    slots, width, zero = source.shape[1], caps.shape[1], simd.repeat(0.0)
    for row in range(rows):
        length, start, peak = 0, (first + row) * slots, zero
        for slot in range(0, width, WIDTH):
            if slot + WIDTH <= slots:
                cap = simd.load(source, start + slot)
            else:
                cap = simd.load_some(source, start + slot, slots - slot)
            peak = simd.maximum(cap, peak)
            simd.store(caps, row * width + slot, simd.where_positive(cap, cap, zero))
            vectors[row, np.uint64(length)] = slot
            length += simd.any_positive(cap)
        lengths[row], state[_PEAK + row] = length, simd.largest(peak)


@_inner
def _open(state: Array, row: int, total: float, capacity: float, tolerance: float) -> None:
    """Set a row's target. Its level is +inf if it takes nothing, and -inf if all that fits."""
    if total <= 0:
        total, state[_LEVEL + row] = 0.0, np.inf
    elif capacity - total <= tolerance * total:
        total, state[_LEVEL + row] = capacity, -np.inf
    state[_TARGET + row], state[_FINE + row] = total, 0.0


@_inner
def _begin(tile: _Tile, stride: int, totals: Array, tolerance: float) -> None:
    """Bracket and guess each row's level, from that row alone."""
    points, caps, _, vectors, lengths, _, state = tile
    width = caps.shape[1]
    zero, one = simd.repeat(0.0), simd.repeat(1.0)
    above, below = simd.repeat(np.inf), simd.repeat(-np.inf)
    for row in range(len(totals)):
        room, count, mass, top, bottom = zero, zero, zero, below, above
        for vector in range(lengths[row]):
            cap = simd.load(caps, row * width + vectors[row, vector])
            point = simd.load(points, row * stride + vectors[row, vector])
            room = room + cap
            count = count + simd.where_positive(cap, one, zero)
            mass = mass + simd.where_positive(cap, point, zero)
            top = simd.maximum(top, simd.where_positive(cap, point, below))
            bottom = simd.minimum(bottom, point)
        total, capacity, share = totals[row], simd.total(room), 1 / simd.total(count)
        high = simd.largest(top)
        level = (simd.total(mass) - total) * share  # right if no slot is at a bound
        if 2 * total < capacity:
            level = max(level, high - capacity * share)
        low = simd.smallest(bottom) - min(total, state[_PEAK + row])
        state[_LOW + row], state[_LEVEL + row], state[_HIGH + row] = low, level, high
        _open(state, row, total, capacity, tolerance)


@_inner
def _begin_ranked(tile: _Tile, ranking: Array, totals: Array, tolerance: float) -> None:
    """Like `_begin`, but faster and more accurate, for a shared point whose slots are ranked.

    ``ranking[0]`` holds each slot's rank, from 1. ``ranking[1]`` holds the point's entries from the
    highest down. If a row needs a third of the energy that would fit, its level is guessed to lie
    a third of the way through the ranks of its open slots.
    """
    _, caps, _, vectors, lengths, _, state = tile
    width, zero = caps.shape[1], simd.repeat(0.0)
    last = simd.repeat(width)
    for row in range(len(totals)):
        room, best, worst = zero, last, simd.repeat(1.0)
        for vector in range(lengths[row]):
            cap = simd.load(caps, row * width + vectors[row, vector])
            rank = simd.load(ranking, vectors[row, vector])
            room = room + cap
            best = simd.minimum(best, simd.where_positive(cap, rank, last))
            worst = simd.maximum(worst, simd.where_positive(cap, rank, zero))
        total, capacity = totals[row], simd.total(room)
        first, final = simd.smallest(best) - 1, simd.largest(worst) - 1
        fill = total / capacity if 0 < total < capacity else 0.0  # also where either is NaN
        reach = min(total, state[_PEAK + row])
        state[_LOW + row] = ranking[1, int(final)] - reach
        state[_LEVEL + row] = ranking[1, int(first + fill * (final - first))] - reach / 2
        state[_HIGH + row] = ranking[1, int(first)]
        _open(state, row, total, capacity, tolerance)


@_inner
def _measure(
    tile: _Tile, stride: int, searched: int, tolerance: float, upcoming: Array, fetched: int
) -> tuple[int, int]:
    """Work out the rates of the pending rows at their levels, and count those that stay pending.

    Meanwhile, prefetch the `upcoming` caps from entry `fetched` on, to hide memory latency.
    """
    points, caps, rates, vectors, lengths, pending, state = tile
    width, left = caps.shape[1], 0
    zero = simd.repeat(0 * tolerance)  # against a literal 0, a maximum takes two instructions
    for turn in range(searched):
        row = pending[turn]
        level, fine = simd.repeat(state[_LEVEL + row]), simd.repeat(state[_FINE + row])
        placed, free = zero, zero
        for vector in range(lengths[row]):
            slot = vectors[row, vector]
            height = simd.load(points, row * stride + slot) - level - fine
            rate = simd.minimum(simd.maximum(height, zero), simd.load(caps, row * width + slot))
            simd.store(rates, row * width + slot, rate)
            placed = placed + rate
            free = free + simd.equal(rate, height)
            simd.prefetch(upcoming, fetched)
            fetched = min(fetched + 8, upcoming.size)
        target = state[_TARGET + row]
        excess = simd.total(placed) - target
        state[_EXCESS + row], state[_SLOPE + row] = excess, simd.total(free)
        pending[np.uint64(left)] = row
        left += not abs(excess) <= tolerance * target  # NaN stays pending
    return left, fetched


@_inner
def _step(state: Array) -> None:
    """Move each level by Newton's step, or to the middle of its bracket if that step leaves it."""
    for row in range(_TILE):
        level, excess = state[_LEVEL + row], state[_EXCESS + row]
        low, high = state[_LOW + row], state[_HIGH + row]
        low, high = (level if excess > 0 else low), (high if excess > 0 else level)
        step = state[_FINE + row] + excess / state[_SLOPE + row]
        moved = level + step
        inside = ((low < moved) & (moved < high)) | (moved == level)
        state[_LEVEL + row] = moved if inside else 0.5 * low + 0.5 * high
        state[_FINE + row] = step - (moved - level) if inside else 0.0
        state[_LOW + row], state[_HIGH + row] = low, high


@_inner
def _search(
    tile: _Tile, stride: int, rows: int, tolerance: float, upcoming: Array, unsolved: _Flags
) -> None:
    """Take the rows from their guesses to their projections in ``tile.rates``."""
    for row in range(rows):
        tile.pending[row] = row
    left, fetched = rows, 0
    for _ in range(_TURNS):
        left, fetched = _measure(tile, stride, left, tolerance, upcoming, fetched)
        if left == 0:
            break
        _step(tile.state)
    for row in tile.pending[:left]:
        unsolved[row] = True
        tile.rates[row] = 0.0


@_entry(_MATRIX, _MATRIX, _VECTOR, numba.float64[:, ::1], numba.boolean[::1])
def project(points: Array, caps: Array, totals: Array, out: Array, unsolved: _Flags) -> None:
    """Write the projections to `out`. `points` has one row per user, or one row for all."""
    tile, slots = _new_tile(points), caps.shape[1]
    tolerance, stride = (slots + 4) * _EPSILON, tile.caps.shape[1] if len(points) > 1 else 0
    for first in range(0, len(caps), _TILE):
        rows = min(_TILE, len(caps) - first)
        stop = first + rows
        if stride:
            _copy_rows(points, first, tile.points, 0, rows, slots)
        _take_caps(tile, caps, first, rows)
        tile.rates.fill(0.0)  # the search writes open vectors only
        _begin(tile, stride, totals[first:stop], tolerance)
        _search(tile, stride, rows, tolerance, caps[stop : stop + _TILE], unsolved[first:stop])
        _copy_rows(tile.rates, 0, out, first, rows, slots)


@_inner
def _clip(tile: _Tile, rows: int, upper: float, radius: float) -> None:
    """Clamp the rates to `upper`, then shrink each row to a sum of at most `radius`."""
    _, _, rates, vectors, lengths, _, state = tile
    width, limit = rates.shape[1], simd.repeat(upper)
    for row in range(rows):
        if state[_PEAK + row] <= upper and state[_TARGET + row] + state[_EXCESS + row] <= radius:
            continue
        norm = simd.repeat(0.0)
        for vector in range(lengths[row]):
            index = row * width + vectors[row, vector]
            rate = simd.minimum(simd.load(rates, index), limit)
            simd.store(rates, index, rate)
            norm = norm + rate
        if simd.total(norm) > radius:
            scale = simd.repeat(radius / simd.total(norm))
            for vector in range(lengths[row]):
                index = row * width + vectors[row, vector]
                simd.store(rates, index, simd.load(rates, index) * scale)


@_inner
def _add_up(tile: _Tile, counts: IntArray, grid: float, ceiling: float, sums: IntArray) -> None:
    """Round each row's rates to the grid, and add them to `sums`, times the row's count."""
    _, _, rates, vectors, lengths, _, _ = tile
    width, scale, most = len(sums), simd.repeat(1 / grid), simd.repeat(ceiling)
    for row in range(len(counts)):
        count = counts[row]
        for vector in range(lengths[row]):
            slot = vectors[row, vector]
            steps = simd.minimum(simd.load(rates, row * width + slot) * scale, most)
            if count == 1:  # spelt out, because AVX2 has no 64-bit multiplication
                simd.add_rounded(sums, slot, steps, 1)
            else:
                simd.add_rounded(sums, slot, steps, count)


@_entry(_MATRIX, _INTEGERS, _MATRIX, _VECTOR, _INTEGERS, *[numba.float64] * 4, numba.boolean[::1])
def sum_reports(
    points: Array,
    order: IntArray,
    caps: Array,
    totals: Array,
    counts: IntArray,
    upper: float,
    radius: float,
    grid: float,
    ceiling: float,
    unsolved: _Flags,
) -> IntArray:
    """Project, clamp, shrink, round, and add up the rows that were solved.

    `points` has one row for all, and `order` lists its slots from the highest down.
    """
    tile = _new_tile(points)
    width, tolerance = tile.rates.shape[1], (len(order) + 4) * _EPSILON
    sums, ranking = np.zeros(width, np.int64), np.zeros((2, width))
    for rank, slot in enumerate(order):
        ranking[0, slot], ranking[1, rank] = rank + 1, points[0, slot]
    for first in range(0, len(caps), _TILE):
        rows = min(_TILE, len(caps) - first)
        stop = first + rows
        _take_caps(tile, caps, first, rows)
        _begin_ranked(tile, ranking, totals[first:stop], tolerance)
        _search(tile, 0, rows, tolerance, caps[stop : stop + _TILE], unsolved[first:stop])
        _clip(tile, rows, upper, radius)
        _add_up(tile, counts[first:stop], grid, ceiling, sums)
    return sums[: caps.shape[1]]


@_entry(_INTEGERS, _MATRIX, _VECTOR, numba.float64[:, ::1])
def fill_in_order(order: IntArray, caps: Array, totals: Array, out: Array) -> None:
    """Fill each row's slots to their caps, in `order`, until its total is placed."""
    for row in range(len(caps)):
        out[row] = 0.0
        total, placed = totals[row], 0.0
        for slot in order:
            if placed >= total:
                break
            cap = caps[row, slot]
            out[row, slot] = min(total - placed, cap)
            placed += cap
