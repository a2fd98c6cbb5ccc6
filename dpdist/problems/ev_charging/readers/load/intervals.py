"""Turning the readings of a file into intervals, each with its mean power or its price."""

import attrs
import numpy as np
import pandas as pd

from dpdist._support.checks import Array, IntArray
from dpdist._tables.cells import Mask
from dpdist._tables.spellings import DAY
from dpdist._tables.zoned import Zoned
from dpdist._tables.zones import Times

SECOND = 1_000_000  # times here are whole microseconds
HOUR = 3600 * SECOND
WHOLE_DAY = DAY * SECOND
_RUN = 6  # this many equal steps in a row are a change of resolution, not gaps


@attrs.frozen(eq=False)
class Readings:
    """The rows of a file, oldest first. A typical day is placed on 1 January 1970."""

    times: Zoned
    length: Array  # of each interval in microseconds, where the file states it; else NaN
    values: Array  # kW or a price, or kWh with `energy`; NaN where there is none
    lines: IntArray
    energy: bool
    ending: bool  # whether a time is its interval's end


@attrs.frozen(eq=False)
class Intervals:
    """Sorted intervals that do not overlap. `rival` is a line that contradicts `line`, or 0."""

    start: IntArray
    end: IntArray
    value: Array
    line: IntArray
    rival: IntArray

    def find(self, moments: IntArray) -> tuple[IntArray, Mask]:
        """The last interval to start by each moment (-1 if none), and whether it contains it."""
        index = np.searchsorted(self.start, moments, side="right") - 1
        return index, (index >= 0) & (moments < self.end[index])


def _instants(readings: Readings, timezone: str | None) -> tuple[Times, Mask]:
    """Each reading's UTC instant, and a mask of the readings whose clock time exists.

    The second reading with the same clock time gets the later of that time's two instants.
    """
    times = readings.times
    first, last, skipped = times.instants(timezone)
    key = pd.DataFrame({"wall": times.wall, "zone": times.zone_of})
    again = key.duplicated().to_numpy()
    if readings.ending:
        # An interval that ends at a clock change may show the time from before the change.
        tick = np.timedelta64(1, "s")
        before, _, never = attrs.evolve(times, wall=times.wall - tick).instants(timezone)
        twice = key.duplicated(keep=False).to_numpy()
        first = np.where((twice | skipped) & ~never, np.minimum(first, before + tick), first)
        skipped = skipped & never
    return np.where(again, last, first), ~skipped


def skipped_with_value(readings: Readings, timezone: str | None) -> IntArray:
    """The lines that give a value for a time that the clocks skipped."""
    instants, exists = _instants(readings, timezone)
    skipped, filled = readings.times.instants(timezone)[2], np.abs(readings.values) > 0
    # An interval may validly end at a skipped time, if no other row refers to the same instant.
    taken = np.isin(instants, instants[filled & ~skipped])
    return readings.lines[filled & skipped & (~exists | taken)]


def usual_step(moments: IntArray) -> int:
    """The usual step between sorted, distinct moments: the lower median."""
    steps = np.sort(np.diff(moments))
    return int(steps[(len(steps) - 1) // 2]) if len(steps) else WHOLE_DAY


def _steady(steps: IntArray) -> Mask:
    run = np.cumsum(np.diff(steps, prepend=-1) != 0)
    return np.asarray(np.bincount(run)[run] >= _RUN)


def resolutions(moments: IntArray) -> list[int]:
    """The step lengths that occur at least `_RUN` times in a row in sorted, distinct moments."""
    steps = np.diff(moments)
    return [int(step) for step in np.unique(steps[_steady(steps)])]


def _lengths(steps: IntArray, usual: int) -> IntArray:
    """How long each reading lasts, given the distance to its neighbour."""
    steady = _steady(steps)
    # Use the step of the latest run of equal steps, else of the first run, else the usual step.
    latest = np.maximum.accumulate(np.where(steady, np.arange(len(steps)), -1))
    resolution = np.where(latest >= 0, steps[latest], steps[steady][0] if steady.any() else usual)
    return np.where(steps <= 1.25 * resolution, steps, resolution)


def build(readings: Readings, timezone: str | None, *, cyclic: bool) -> Intervals:
    """Make the intervals. With `cyclic` they cover one day, which wraps around at midnight."""
    instants, exists = _instants(readings, timezone)
    moments = instants.astype(np.int64) % WHOLE_DAY if cyclic else instants.astype(np.int64)
    rows = np.flatnonzero(exists)
    rows = rows[np.lexsort((np.isnan(readings.values[rows]), moments[rows]))]
    moments, firsts, group = np.unique(moments[rows], return_index=True, return_inverse=True)
    values, lines = readings.values[rows], readings.lines[rows]
    differs = (values != values[firsts][group]) & ~np.isnan(values)
    rival = np.zeros(len(moments), dtype=np.int64)
    rival[group[differs]] = lines[differs]
    values, lines, stated = values[firsts], lines[firsts], readings.length[rows][firsts]
    if not len(moments):
        return Intervals(moments, moments, values, lines, rival)

    usual, steps = usual_step(moments), np.diff(moments)
    if readings.ending:
        steps = steps[::-1]
    closing = moments[0] + WHOLE_DAY - moments[-1] if cyclic else WHOLE_DAY * 36_525
    steps = np.append(steps, closing)
    length = _lengths(steps, usual)
    if readings.ending:
        length, steps = length[::-1], steps[::-1]
    length = np.where(stated > 0, np.fmin(stated, steps), length).astype(np.int64)
    start = moments - length if readings.ending else moments
    values = values * (HOUR / length) if readings.energy else values
    values = np.where(rival > 0, np.nan, values)
    if not cyclic:
        return Intervals(start, start + length, values, lines, rival)
    # Repeat the day, so that an interval that crosses midnight is found on both sides of it.
    start = np.concatenate([start + day * WHOLE_DAY for day in (-1, 0, 1)])
    return Intervals(
        start, start + np.tile(length, 3), np.tile(values, 3), np.tile(lines, 3), np.tile(rival, 3)
    )
