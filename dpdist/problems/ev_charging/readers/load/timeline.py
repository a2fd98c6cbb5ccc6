"""When each row of a load or price file applies."""

from collections.abc import Callable

import attrs
import numpy as np
import pandas as pd
import pyarrow.compute as pc

from dpdist._support.checks import Array, IntArray
from dpdist._tables import headers, stamps, zones
from dpdist._tables.cells import Mask, distinct, floats, matches
from dpdist._tables.context import Context, show
from dpdist._tables.quantities import holds_numbers
from dpdist._tables.spellings import DAY, PERIODS_A_DAY
from dpdist._tables.stamps import Stamps
from dpdist._tables.table import Column, Table
from dpdist._tables.zoned import Zoned, guess_zone, with_zones
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import roles

from .intervals import SECOND, WHOLE_DAY, usual_step


@attrs.frozen(eq=False)
class Timeline:
    """Each row's time. A typical day's times are placed on 1 January 1970, up to 24:00."""

    times: Zoned
    length: Array  # microseconds, where the file states both ends; else NaN
    late: Mask  # written as 24:00
    dated: bool
    columns: list[Column]  # every column that holds times, used or not
    column: Column  # the column that gives the time of day

    def take(self, rows: IntArray) -> "Timeline":
        """The given rows."""
        times = self.times.take(rows)
        return attrs.evolve(self, times=times, length=self.length[rows], late=self.late[rows])


def _periods(column: Column) -> tuple[Array, int] | None:
    """For a column that numbers each day's periods: seconds since midnight, and their step."""
    whole = matches(column.text, r"^\d{1,3}$")
    numbers = floats(pc.if_else(whole, column.text, ""))
    known = np.unique(numbers[whole])
    if 2 * whole.sum() <= len(whole) or known[0] > 1 or np.ptp(known) + 1 != len(known):
        return None
    # Hours 1 to 24 are clock times, unless a day of 25 or 23 hours shows that they are counted.
    short_day = ((numbers[:-1] == known[0] + 22) & (numbers[1:] == known[0])).any()
    for count in PERIODS_A_DAY:
        if len(known) == count * 25 // 24 or (len(known) == count and (count > 24 or short_day)):
            return (numbers - known[0]) * (DAY // count), DAY // count
    return None


def _parse(column: Column) -> tuple[Stamps, str | None]:
    """Parse a column's times (the starts, if they are ranges), and also return their kind."""
    column = stamps.split_ranges(column)[0]
    parsed = stamps.guess(column)
    if (kind := parsed.kind()) is None:
        parsed = stamps.guess(column, clock=True, hours=True)
        return parsed, "clock" if parsed.kind() == "clock" else None
    return parsed, "date" if kind == "stamp" and not np.nan_to_num(parsed.seconds).any() else kind


def _named_time(column: Column) -> bool:
    return roles.rank("time", column.name) is not None


def _kinds(table: Table, role: str, context: Context) -> dict[Column, str]:
    """The columns that hold times. Numbers count as times only under a fitting name."""
    kinds = {}
    values = roles.asked(table, role, context)
    for column in table.columns:
        if column is not values and (_named_time(column) or not holds_numbers(column)):
            kind = _parse(column.sample())[1]
            if kind or _periods(column):
                kinds[column] = kind or "clock"
    return kinds


def _pick(kinds: dict[Column, str], kind: str, role: str, context: Context) -> Column | None:
    """Choose among several time columns, preferring a start, and then a column with a zone."""
    # A time of day in UTC cannot be joined to a local date.
    dates = [headers.analyse(column.name).zone for column in kinds if kinds[column] == "date"]
    zone = dates[0] if kind == "clock" and dates and "UTC" not in dates else "UTC"
    preferences: list[Callable[[Column], bool]] = [
        _named_time,
        lambda column: not holds_numbers(column),
        lambda column: roles.edge(column.name) != "end",
        lambda column: headers.analyse(column.name).zone == zone,
        lambda column: any(_parse(column.sample())[0].zone_words),
    ]
    columns = [column for column in kinds if kinds[column] == kind]
    for prefer in preferences:
        columns = columns if len(columns) < 2 else list(filter(prefer, columns)) or columns
    return roles.best(columns, "time", context, role)


def _time_column(table: Table, kinds: dict[Column, str], context: Context) -> Column:
    column = roles.asked(table, "time", context)
    if column is None:
        named = {kind for each, kind in kinds.items() if _named_time(each)}
        # Next to a date and a time column, a timestamp with another name is when the row was saved.
        apart = named == {"date", "clock"} or context.columns.get("date")
        for kind in ("clock", "date") if apart else ("stamp", "clock", "date"):
            column = column or _pick(kinds, kind, "time", context)
    if column is None:
        raise roles.not_found(table, "time", "the time", context)
    return column


def read_timeline(table: Table, role: str, context: Context) -> Timeline:
    """Find the time columns and read them. `role` is the role of the value column."""
    kinds = _kinds(table, role, context)
    column = _time_column(table, kinds, context)
    parsed, kind = _parse(column)
    if periods := _periods(column):
        parsed, kind = attrs.evolve(parsed, seconds=periods[0], date_texts=[""]), "clock"
        parsed = attrs.evolve(parsed, date_of=np.zeros_like(parsed.date_of))
    if kind in (None, "date"):
        holds = "dates without times of day" if kind else f"no times: {show(column.cell(0))}"
        raise InputError(
            f"{show(column.name)} holds {holds}. Write times as 18:30 or 2024-03-15 18:30, or "
            f"name another column with {context.option('columns', 'NAME', 'time')}."
        )
    date = roles.asked(table, "date", context) if kind == "clock" else None
    if kind == "clock" and "date" not in context.columns:
        date = _pick(kinds, "date", "date", context)
    if date is not None:
        dates = stamps.guess(_filled_down(date, context))
        parsed = dates.with_clock(parsed, date_has_zone=dates.has_true_zone())
    parsed = _rounded_up(parsed, context)
    used = [each for each in (date, column) if each is not None]
    context.choose(f"The time is {' with '.join(show(each.name) for each in used)}.")

    dated = kind != "clock" or date is not None
    if dated:
        parsed = _closing_midnights(parsed, table.lines, context)
        wall = parsed.wall(stamps.date_order([parsed], table.lines, context))
    else:
        seconds = np.where(parsed.dated(), np.nan, parsed.seconds)
        wall = np.datetime64(0, "us") + stamps.to_span(seconds)
    zone = roles.find(table, "time_zone", context, _holds_time_zones)
    in_header = guess_zone(parsed, wall, column, zone, "time_zone", context)
    times, _ = with_zones(parsed, wall, in_header, zone, context.timezone)
    if periods:
        context.choose(
            f"The time column numbers periods of {periods[1] // 60} minutes, counted from midnight."
        )
        times = attrs.evolve(times, elapsed=stamps.to_span(np.nan_to_num(periods[0])))
        length = np.full(len(wall), float(periods[1] * SECOND))
    else:
        length = _stated_lengths(column, parsed, kinds, context)
    columns = [*kinds, *used, *([zone] if zone else [])]
    return Timeline(times, length, parsed.seconds == DAY, dated, columns, column)


def _holds_time_zones(column: Column) -> bool:
    """Whether the name or the cells clearly show time zones. A "Start zone" may be a region."""
    words = distinct(column.sample().text)[0]
    return roles.rank("time_zone", column.name) == 0 or any(zones.resolve(w, None) for w in words)


def _filled_down(date: Column, context: Context) -> Column:
    """Fill in the dates if only the first row of each day has one, as with merged cells."""
    empty = date.empty()
    if empty[0] or 2 * empty.sum() <= len(empty):
        return date
    context.choose(f"An empty cell of {show(date.name)} takes the date above it.")
    return date.take(np.maximum.accumulate(np.where(empty, 0, np.arange(len(empty)))))


def _rounded_up(parsed: Stamps, context: Context) -> Stamps:
    """Read 00:29 and 23:59:59, the last moments of their intervals, as 00:30 and 24:00."""
    clocks = np.unique(np.floor(parsed.seconds[np.isfinite(parsed.seconds)]))
    for tick in (1, 60):
        if len(clocks) > 2 and clocks[-1] + tick == DAY and not ((clocks + tick) % 300).any():
            context.choose(
                "The times end just before a round time, like 23:59, and are rounded up."
            )
            return attrs.evolve(parsed, seconds=np.floor(parsed.seconds) + tick)
    return parsed


def _closing_midnights(parsed: Stamps, lines: IntArray, context: Context) -> Stamps:
    """Read 00:00 as 24:00 where it follows the evening of its own date."""
    rows = pd.DataFrame({"day": parsed.date_of, "clock": parsed.seconds})
    rows = rows[np.isfinite(parsed.seconds)].drop_duplicates()
    steps = rows.groupby("day")["clock"].diff()
    rising, falling = (steps > 0).sum(), (steps < 0).sum()
    if 5 * min(rising, falling) >= max(rising, falling):
        return parsed  # the order of the rows says nothing
    rows = rows if rising > falling else rows[::-1]
    wraps = rows.groupby("day")["clock"].diff() + DAY <= 1.5 * steps.abs().median()
    last = ~rows["day"].duplicated(keep="last")
    closing = wraps & last & (rows["clock"] == 0)
    if (other := wraps & ~closing).any():
        context.warn(
            f"On line {lines[other.idxmax()]} the clock passes midnight, but the date does not "
            "change. The dates are read as written. Correct them if the hours after midnight "
            "belong to the next day."
        )
    if not closing.any():
        return parsed
    context.choose("00:00 comes last among the rows of its date, so it is read as 24:00.")
    late = (parsed.seconds == 0) & np.isin(parsed.date_of, rows["day"][closing])
    return attrs.evolve(parsed, seconds=np.where(late, DAY, parsed.seconds))


def _stated_lengths(
    column: Column, start: Stamps, kinds: dict[Column, str], context: Context
) -> Array:
    """Each row's end minus its start, by the clock. Across a clock change it is an upper bound."""
    ends = stamps.split_ranges(column)[1]
    if ends is None and roles.edge(column.name) != "end":
        zone = headers.analyse(column.name).zone
        later = [c for c, kind in kinds.items() if roles.edge(c.name) == "end" and kind != "date"]
        ends = next((c for c in later if headers.analyse(c.name).zone == zone), None)
    if ends is None:
        return np.full(len(start.seconds), np.nan)
    context.choose("Each row gives both ends of its interval.")
    with np.errstate(invalid="ignore"):
        seconds = np.ceil(_parse(ends)[0].seconds - start.seconds) % DAY
    seconds = np.where(seconds % 60 == 59, seconds + 1, seconds)  # 00:00:00 to 00:14:59
    seconds = np.where(seconds / 60 % 15 == 14, seconds + 60, seconds)  # 06:00 to 21:59
    return np.where(seconds > 0, seconds * SECOND, np.nan)


def stamps_are_ends(timeline: Timeline, asked: str | None, context: Context) -> bool:
    """Whether each time is the end of its interval."""
    if not np.isnan(timeline.length).all():
        return False
    wall = timeline.times.wall.astype(np.int64)
    if asked:
        edge, why = asked, "as asked"
    elif named := roles.edge(timeline.column.name):
        edge, why = named, "as the column's name says"
    elif timeline.late.any() and (wall % WHOLE_DAY == 0).sum() == timeline.late.sum():
        edge, why = "end", "since a day ends with 24:00 and has no 00:00"
    else:
        moments = np.unique(wall)
        first, last = (moments if timeline.dated else wall)[[0, -1]] % WHOLE_DAY
        if len(moments) > 2 and first == usual_step(moments) and last == 0:
            context.ask(
                "The times run from one step after midnight up to midnight, so each may be the "
                f"end of its interval. Give {context.option('stamps', 'end')} or "
                f"{context.option('stamps', 'start')}."
            )
        edge, why = "start", f"unless you give {context.option('stamps', 'end')}"
    context.choose(f"Each time is the {edge} of its interval, {why}.")
    return edge == "end"
