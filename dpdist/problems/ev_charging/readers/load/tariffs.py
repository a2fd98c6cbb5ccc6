"""Daily tariffs, which may list only the clock times at which their price changes."""

import attrs
import numpy as np

from dpdist._support.checks import IntArray
from dpdist._tables.context import Context, line_list
from dpdist.errors import InputError

from .intervals import HOUR, WHOLE_DAY, Readings

_STEPS_OF_A_GRID = 6  # with this many equal steps, the day is a regular table


def _clocks(day: Readings) -> IntArray:
    return day.times.wall.astype(np.int64) % WHOLE_DAY


def lists_changes(day: Readings) -> bool:
    """Whether the rows list only price changes, so that a long step is not a missing row."""
    clocks = np.unique(_clocks(day))
    steps = np.diff(clocks, append=clocks[0] + WHOLE_DAY)
    most_equal = np.unique(steps, return_counts=True)[1].max()
    is_a_grid = most_equal >= _STEPS_OF_A_GRID or np.median(steps) <= HOUR
    return bool(np.isnan(day.length).all() and not is_a_grid)


def are_several(day: Readings, *, has_labels: bool) -> bool:
    """Whether the rows belong to several tariffs, which must not be merged into one.

    `has_labels` says whether another column, such as a season, sorts the rows into groups.
    """
    clocks = _clocks(day)
    if not lists_changes(day):
        spans = np.unique([clocks, np.nan_to_num(day.length)], axis=1)
        return bool(spans[1].sum() > WHOLE_DAY)
    steps = np.diff(clocks, append=clocks[0])
    time_passed = min((steps % WHOLE_DAY).sum(), (-steps % WHOLE_DAY).sum())
    return bool(time_passed > WHOLE_DAY or (has_labels and len(np.unique(clocks)) < len(clocks)))


def filled(day: Readings, unreadable: IntArray, context: Context) -> Readings:
    """Extend each price to the neighbouring time. `unreadable` are the lines with no time."""
    if len(unreadable):  # their hours would silently get a neighbouring price
        raise InputError(f"No time can be read on {line_list(unreadable)}. Write times as 18:30.")
    reach = "from the time before it" if day.ending else "until the next time"
    context.choose(
        f"The prices are a daily tariff: each price holds {reach}, also across midnight."
    )
    return attrs.evolve(day, length=np.full(len(day.length), float(WHOLE_DAY)))
