"""Where each stay lies on the horizon's slots. Times are integer microseconds."""

import datetime as dt
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.problems.ev_charging.planning.horizon import Horizon

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_CELLS_AT_ONCE = 2**18


class Pieces(NamedTuple):
    """The parts of stays that are inside the horizon, in order of session and then of time.

    A dated horizon has at most one piece a stay. A folded one cuts a stay at each day's edges,
    and where the clocks change, so that within a piece clock time runs with real time.
    """

    session: IntArray
    day: IntArray  #: which day of the log; 0 for a dated horizon
    origin: IntArray  #: the instant at which slot 0 starts, by this piece's clock
    begin: IntArray  #: since `origin`
    end: IntArray

    def where(self, wanted: Any) -> "Pieces":
        """The pieces for which `wanted` is true."""
        return Pieces(*(column[wanted] for column in self))


class Cells(NamedTuple):
    """Pieces cut into slots: for each, the part of one slot in which a car is plugged in."""

    piece: IntArray
    slot: IntArray
    slot_start: IntArray  #: this and the next two are instants
    begin: IntArray
    end: IntArray


def instant(moment: dt.datetime) -> int:
    """Microseconds since 1970."""
    return (moment - _EPOCH) // dt.timedelta(microseconds=1)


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


def cells_of(pieces: Pieces, horizon: Horizon) -> Iterator[Cells]:
    """All cells in order, in batches of bounded size that never divide a session."""
    width = horizon.slot_minutes * MINUTE
    batch, low = max(1, _CELLS_AT_ONCE // horizon.slots), 0
    while low < len(pieces.session):
        last = pieces.session[low : low + batch][-1]
        high = int(np.searchsorted(pieces.session, last, side="right"))
        piece, slot = _ranges(pieces.begin[low:high] // width, (pieces.end[low:high] - 1) // width)
        piece += low
        origin, edge = pieces.origin[piece], slot * width
        yield Cells(
            piece,
            slot,
            origin + edge,
            origin + np.maximum(pieces.begin[piece], edge),
            origin + np.minimum(pieces.end[piece], edge + width),
        )
        low = high


def load_of(begin: Any, end: Any, kw: Array, horizon: Horizon) -> Array:
    """The mean load in each slot, when each `kw` flows from `begin` to `end` since the origin."""
    width, size = horizon.slot_minutes * MINUTE, horizon.slots + 1
    load = np.zeros(size)
    for times, change in ((begin, kw), (end, -kw)):
        slot, rest = np.divmod(times, width)
        slot = slot.astype(np.int64)
        # A change holds in all later slots, and in its own for the part that is left.
        load += np.bincount(slot, change, size).cumsum()
        load -= np.bincount(slot, change * (rest / width), size)
    return load[:-1].clip(0)


def _ranges(first: IntArray, last: IntArray) -> tuple[IntArray, IntArray]:
    """Each pair ``(i, k)`` with ``first[i] <= k <= last[i]``, in order."""
    counts = last - first + 1
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) + (first - np.cumsum(counts) + counts)[index]


def _cut_at_clock_changes(
    start: IntArray, end: IntArray, zone: dt.tzinfo
) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """Session, start, end and offset from UTC of the parts of stays that have one offset."""

    def offset_at(time: int) -> int:
        return (moment(time, zone).utcoffset() or dt.timedelta()) // dt.timedelta(microseconds=1)

    # Each era is a stretch with one offset. Only days on which someone is plugged in matter.
    eras: list[tuple[int, int]] = []
    for day in np.unique(_ranges(start // DAY, end // DAY)[1]).tolist():
        low, high = day * DAY, (day + 1) * DAY
        before, after = offset_at(low), offset_at(high)
        if not eras or eras[-1][1] != before:
            eras.append((low, before))
        if after != before:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset_at(middle) == before else (low, middle)
            eras.append((high, after))
    begins, offsets = np.array(eras, dtype=np.int64).T
    ends = np.append(begins[1:], np.iinfo(np.int64).max)
    session, era = _ranges(
        np.searchsorted(begins, start, side="right") - 1, np.searchsorted(begins, end) - 1
    )
    start, end = np.maximum(start[session], begins[era]), np.minimum(end[session], ends[era])
    return session, start, end, offsets[era]
