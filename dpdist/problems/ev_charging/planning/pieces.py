"""Place stays on the horizon's slots. An *instant* is an integer: microseconds since 1970."""

import datetime as dt
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.errors import InputError
from dpdist.problems.ev_charging.planning.horizon import Horizon

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_CELLS_AT_ONCE = 2**19


class Pieces(NamedTuple):
    """The parts of stays that are inside the horizon, in order of session and then of time.

    A dated horizon has at most one piece per stay. A folded horizon cuts a stay at each day's edges
    and where the clocks change, so that within a piece, clock time advances with real time.
    """

    session: IntArray
    day: IntArray  #: which day of the log; 0 for a dated horizon
    origin: IntArray  #: the instant at which slot 0 starts, by this piece's clock
    begin: IntArray  #: this and `end` are in microseconds since `origin`
    end: IntArray

    def where(self, wanted: Any) -> "Pieces":
        """The pieces for which `wanted` is true, or a slice of them."""
        return Pieces(*(column[wanted] for column in self))


class Cells(NamedTuple):
    """Pieces cut into slots. A cell is the part of one slot in which a car is plugged in."""

    pieces: Pieces
    piece: IntArray
    slot: IntArray

    def take(self, index: IntArray) -> "Cells":
        """The cells at these positions."""
        return Cells(self.pieces, self.piece.take(index), self.slot.take(index))

    def spans(self, horizon: Horizon) -> tuple[IntArray, IntArray]:
        """The instants at which each cell begins and ends. They are equal for an empty cell."""
        width, pieces = horizon.slot_minutes * MINUTE, self.pieces
        origin, edge = pieces.origin.take(self.piece), self.slot * width
        begin = np.maximum(pieces.begin.take(self.piece), edge)
        end = np.minimum(pieces.end.take(self.piece), edge + width)
        return origin + begin, origin + np.maximum(begin, end)


def instant(moment: dt.datetime) -> int:
    """Microseconds since 1970."""
    return (moment - _EPOCH) // dt.timedelta(microseconds=1)


def checked_instant(name: str, time: Any) -> int:
    if not isinstance(time, dt.datetime) or time.tzinfo is None:
        raise InputError(f"{name} is {time!r}. Give a datetime with a time zone.")
    return instant(time)


def moment(time: int, zone: dt.tzinfo) -> dt.datetime:
    """The inverse of :func:`instant`."""
    return (_EPOCH + dt.timedelta(microseconds=time)).astimezone(zone)


def place(start: IntArray, end: IntArray, horizon: Horizon) -> Pieces:
    """The pieces of the stays from the instants `start` to the instants `end`."""
    if horizon.fold_days and len(start):
        session, start, end, offset = _cut_at_clock_changes(start, end, horizon.timezone)
        zero = horizon.start.hour * HOUR + horizon.start.minute * MINUTE - offset
        part, day = _ranges((start - zero) // DAY, (end - 1 - zero) // DAY)
        session, start, end, origin = session[part], start[part], end[part], zero[part] + day * DAY
    else:
        session, day = np.arange(len(start)), np.zeros_like(start)
        origin = np.full_like(start, instant(horizon.start))
    length = horizon.slots * horizon.slot_minutes * MINUTE
    begin, end = np.maximum(start - origin, 0), np.minimum(end - origin, length)
    return Pieces(session, day, origin, begin, end).where(end > begin)


def batches_of(pieces: Pieces, horizon: Horizon) -> Iterator[slice]:
    """Yield slices of the pieces that fit in memory. A session is never split between two."""
    batch, low = max(1, _CELLS_AT_ONCE // horizon.slots), 0
    while low < len(pieces.session):
        last = pieces.session[low : low + batch][-1]
        high = int(np.searchsorted(pieces.session, last, side="right"))
        yield slice(low, high)
        low = high


def cover_of(pieces: Pieces, horizon: Horizon) -> Array:
    """Shape (pieces, T): the share of each slot that each piece covers."""
    width = horizon.slot_minutes * MINUTE
    edges = np.arange(horizon.slots + 1.0) * width
    reached = edges.clip(pieces.begin[:, None].astype(float), pieces.end[:, None].astype(float))
    return np.asarray(np.diff(reached) / width)


def load_of(begin: IntArray, length: Any, kw: Array, horizon: Horizon) -> Array:
    """The mean load in each slot, when each `kw` flows for `length` from a piece's `begin`."""
    width, size = horizon.slot_minutes * MINUTE, horizon.slots + 1
    first, offset = np.divmod(begin, width)
    head = np.minimum(length, width - offset)  # the time in the first slot
    whole, tail = np.divmod(length - head, width)
    last = np.minimum(first + 1 + whole.astype(np.int64), horizon.slots)
    steady = kw * (whole > 0)
    changes = np.bincount(first + 1, steady, size) - np.bincount(last, steady, size)
    ends = np.bincount(first, kw * head, size) + np.bincount(last, kw * tail, size)
    return np.asarray(changes.cumsum().clip(0) + ends / width)[:-1]


def _ranges(first: IntArray, last: IntArray) -> tuple[IntArray, IntArray]:
    """Each pair ``(i, k)`` with ``first[i] <= k <= last[i]``, in order."""
    counts = last - first + 1
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) + (first - np.cumsum(counts) + counts)[index]


def _cut_at_clock_changes(
    start: IntArray, end: IntArray, zone: dt.tzinfo
) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """Cut stays where the clocks change. Return each part's session, start, end and UTC offset."""

    # Each era is a stretch with one offset. Only days on which someone is plugged in matter.
    eras: list[tuple[int, int]] = []
    for day in np.unique(_ranges(start // DAY, end // DAY)[1]).tolist():
        for time, offset in _offsets_on(day, zone):
            if not eras or eras[-1][1] != offset:
                eras.append((time, offset))
    begins, offsets = np.array(eras, dtype=np.int64).T
    ends = np.append(begins[1:], np.iinfo(np.int64).max)
    session, era = _ranges(
        np.searchsorted(begins, start, side="right") - 1, np.searchsorted(begins, end) - 1
    )
    start, end = np.maximum(start[session], begins[era]), np.minimum(end[session], ends[era])
    return session, start, end, offsets[era]


@functools.lru_cache(maxsize=4096)
def _offsets_on(day: int, zone: dt.tzinfo) -> tuple[tuple[int, int], ...]:
    """The zone's offsets during one UTC day, each with the instant from which it applies."""

    def offset_at(time: int) -> int:
        return (moment(time, zone).utcoffset() or dt.timedelta()) // dt.timedelta(microseconds=1)

    low, high = day * DAY, (day + 1) * DAY
    before, after = offset_at(low), offset_at(high)
    if after == before:
        return ((low, before),)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if offset_at(middle) == before else (low, middle)
    return (day * DAY, before), (high, after)
