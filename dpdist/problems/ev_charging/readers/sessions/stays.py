"""When each session starts and ends, from its own row and the format."""

import attrs
import numpy as np

from dpdist._tables import spellings, stamps
from dpdist._tables.cells import Mask, matches
from dpdist._tables.quantities import read_durations
from dpdist._tables.spellings import DAY
from dpdist._tables.stamps import Stamps
from dpdist._tables.table import Table
from dpdist._tables.zoned import Zoned, with_zones
from dpdist._tables.zones import Times

from .format import LogFormat


@attrs.frozen(eq=False)
class Stays:
    """Each row's start and end in UTC (NaT where missing), with masks of their problems."""

    start: Times
    end: Times
    start_missing: Mask
    end_missing: Mask
    unclear_zone: Mask
    notes: dict[str, Mask]


def edges_of(format: LogFormat) -> list[str]:
    """The roles that hold times."""
    return ["start", "end"] if format.columns.end else ["start"]


def stamps_of(table: Table, format: LogFormat, edge: str) -> Stamps:
    """Parse the start or the end, together with its date column if it has one."""
    columns, spelling = format.columns.by_role, format.spellings[edge]
    times = stamps.parse(table[columns[edge]], spelling.spelling)
    date = columns.get(f"{edge}_date")
    if date is None:
        return times
    is_start = date == columns["start"]
    dated = format.spellings["start"].spelling if is_start else spellings.STAMPS[0]
    return stamps.parse(table[date], dated).with_clock(times, date_has_zone=spelling.date_has_zone)


def walls_of(table: Table, format: LogFormat) -> dict[str, Times]:
    """The wall times (without zones) of the start, and of the end if it has a column."""
    order = format.calendar.date_order
    walls = {edge: stamps_of(table, format, edge).wall(order) for edge in edges_of(format)}
    if format.columns.end_borrows_date:
        start, end = walls["start"], walls["end"]
        days = (end < start).astype(np.float64)
        if format.columns.duration:
            seconds = read_durations(table[format.columns.duration], format.spellings["duration"])
            told = np.round((seconds - (end - start) / np.timedelta64(1, "s")) / DAY)
            # The duration may be just the charging time, so it can add days but not remove any.
            days = np.where(seconds < 0, told, np.fmax(days, told))
        walls["end"] = end + stamps.to_span(days * DAY)
    return walls


def zoned_of(table: Table, format: LogFormat, edge: str, wall: Times) -> tuple[Zoned, Mask]:
    """The clock times with their zones, and a mask of the times whose zone is unknown."""
    beside = format.columns.by_role.get(f"{edge}_zone")
    return with_zones(
        stamps_of(table, format, edge),
        wall,
        format.spellings[edge].zone,
        table[beside] if beside else None,
        format.timezone,
    )


def timeless(table: Table, format: LogFormat) -> Mask:
    """Rows in which neither the start nor the end has a date or a time of day."""
    found = np.ones(len(table.lines), dtype=bool)
    for edge, wall in walls_of(table, format).items():
        cells = table[format.columns.by_role[edge]].text
        found &= np.isnat(wall)
        found[found] = ~matches(cells.filter(found), r"^.{0,22}\d:\d\d")
    return found


def read_stays(table: Table, format: LogFormat) -> Stays:
    """Turn the columns of times into instants."""
    columns = format.columns.by_role
    unclear, repeated, skipped, dateless = np.zeros((4, len(table.lines)), dtype=bool)
    earlier, later, missing = {}, {}, {}
    for edge, wall in walls_of(table, format).items():
        zoned, unknown = zoned_of(table, format, edge, wall)
        unclear |= unknown
        if format.timezone is None:  # times with and without a zone cannot be compared
            is_naive = format.calendar.clock == "naive"
            unclear |= ~np.isnat(wall) & (zoned.unstated() != is_naive)
        earlier[edge], later[edge], never = zoned.instants(format.timezone)
        repeated |= later[edge] > earlier[edge]
        skipped |= never
        dateless |= np.isnan(stamps_of(table, format, edge).seconds)
        cells = [table[columns[role]] for role in (edge, f"{edge}_date") if role in columns]
        missing[edge] = np.any([column.missing() for column in cells], axis=0)
    start = earlier["start"]
    if "end" in columns:
        end = np.where(earlier["end"] < start, later["end"], earlier["end"])
    else:
        duration = table[columns["duration"]]
        end = start + stamps.to_span(read_durations(duration, format.spellings["duration"]))
        missing["end"] = duration.missing()
    notes = {
        "clock time that occurs twice": repeated,
        "clock time that was skipped": skipped,
        "date without a time, read as midnight": dateless,
    }
    return Stays(start, end, missing["start"], missing["end"], unclear, notes)
