"""When each row of a load file applies."""

from collections.abc import Callable

import attrs
import numpy as np
import pyarrow.compute as pc

from dpdist._checks import Array, IntArray
from dpdist.errors import InputError

from . import names, stamps
from .cells import Mask, floats, matches
from .context import Context, show
from .intervals import SECOND, WHOLE_DAY, usual_step
from .quantities import holds_numbers
from .spellings import DAY
from .stamps import Stamps
from .table import Column, Table
from .zoned import Zoned, with_zones

_PER_DAY = (24, 48, 96, 144, 288)  # how many numbered periods a day may have


@attrs.frozen(eq=False)
class Timeline:
    """Each row's time. Those of a typical day lie on the first day of 1970, up to 24:00."""

    times: Zoned
    length: Array  # microseconds, where the file states both ends; else NaN
    late: Mask  # written as 24:00
    dated: bool
    columns: list[Column]  # all that hold times, used or not
    column: Column  # the one that gives the time of day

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
    for count in _PER_DAY:
        if len(known) == count * 25 // 24 or (len(known) == count and (count > 24 or short_day)):
            return (numbers - known[0]) * (DAY // count), DAY // count
    return None


def _parse(column: Column) -> tuple[Stamps, str | None]:
    """Parse the first end of a column's times, and say what kind they are."""
    column = stamps.split_ranges(column)[0]
    parsed = stamps.parse(column)
    if (kind := parsed.kind()) is None:
        parsed = stamps.parse(column, clock=True, hours=True)
        return parsed, "clock" if parsed.kind() == "clock" else None
    return parsed, "date" if kind == "stamp" and not np.nan_to_num(parsed.seconds).any() else kind


def _named_time(column: Column) -> bool:
    return names.rank("time", column.name) is not None


def _kinds(table: Table, context: Context) -> dict[Column, str]:
    """The columns that hold times. Numbers count as times only under a fitting name."""
    kinds = {}
    load = names.asked(table, "load", context)
    for column in table.columns:
        if column is not load and (_named_time(column) or not holds_numbers(column)):
            kind = _parse(column.sample())[1]
            if kind or _periods(column):
                kinds[column] = kind or "clock"
    return kinds


def _pick(kinds: dict[Column, str], kind: str, role: str, context: Context) -> Column | None:
    """Among several times of a row, prefer its start, then one that says where it is."""
    preferences: list[Callable[[Column], bool]] = [
        _named_time,
        lambda column: not holds_numbers(column),
        lambda column: names.edge(column.name) != "end",
        lambda column: names.analyse(column.name).zone == "UTC",
        lambda column: any(_parse(column.sample())[0].zone_words),
    ]
    columns = [column for column in kinds if kinds[column] == kind]
    for prefer in preferences:
        columns = columns if len(columns) < 2 else list(filter(prefer, columns)) or columns
    return names.best(columns, "time", context, role)


def _time_column(table: Table, kinds: dict[Column, str], context: Context) -> Column:
    column = names.asked(table, "time", context)
    if column is None:
        named = {kind for each, kind in kinds.items() if _named_time(each)}
        # A stamp under another name, beside a date and a time, is when the row was written.
        apart = named == {"date", "clock"} or context.columns.get("date")
        for kind in ("clock", "date") if apart else ("stamp", "clock", "date"):
            column = column or _pick(kinds, kind, "time", context)
    if column is None:
        raise names.not_found(table, "time", "the time", context)
    return column


def read_timeline(table: Table, context: Context) -> Timeline:
    """Find the columns of times and read them."""
    kinds = _kinds(table, context)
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
    date = names.asked(table, "date", context) if kind == "clock" else None
    if kind == "clock" and "date" not in context.columns:
        date = _pick(kinds, "date", "date", context)
    if date is not None:
        parsed = stamps.parse(date).with_clock(parsed)
    used = [each for each in (date, column) if each is not None]
    context.choose(f"The time is {' with '.join(show(each.name) for each in used)}.")

    dated = kind != "clock" or date is not None
    if dated:
        wall = parsed.wall(stamps.date_order([parsed], table.lines, context))
    else:
        seconds = np.where(parsed.dated(), np.nan, parsed.seconds)
        wall = np.datetime64(0, "us") + stamps.to_span(seconds)
    zone = names.find(table, "time_zone", context)
    times = with_zones(parsed, wall, column, zone, "time_zone", context)
    if periods:
        context.choose(f"It numbers periods of {periods[1] // 60} minutes from midnight.")
        times = attrs.evolve(times, elapsed=stamps.to_span(np.nan_to_num(periods[0])))
        length = np.full(len(wall), float(periods[1] * SECOND))
    else:
        length = _stated_lengths(column, parsed, kinds, context)
    return Timeline(times, length, parsed.seconds == DAY, dated, [*kinds, *used], column)


def _stated_lengths(
    column: Column, start: Stamps, kinds: dict[Column, str], context: Context
) -> Array:
    """The clock time between both ends. Across a change of the clocks it is only an upper bound."""
    ends = stamps.split_ranges(column)[1]
    if ends is None and names.edge(column.name) != "end":
        zone = names.analyse(column.name).zone
        later = [c for c, kind in kinds.items() if names.edge(c.name) == "end" and kind != "date"]
        ends = next((c for c in later if names.analyse(c.name).zone == zone), None)
    if ends is None:
        return np.full(len(start.seconds), np.nan)
    context.choose("Each row gives both ends of its interval.")
    with np.errstate(invalid="ignore"):
        seconds = np.ceil(_parse(ends)[0].seconds - start.seconds) % DAY
    seconds = np.where(seconds % 60 == 59, seconds + 1, seconds)  # 00:00:00 to 00:14:59
    seconds = np.where(np.isin(seconds / 60, (14, 29, 59)), seconds + 60, seconds)
    return np.where(seconds > 0, seconds * SECOND, np.nan)


def stamps_are_ends(timeline: Timeline, asked: str | None, context: Context) -> bool:
    """Whether each time is the end of its interval."""
    if not np.isnan(timeline.length).all():
        return False
    wall = timeline.times.wall.astype(np.int64)
    if asked:
        edge, why = asked, "as asked"
    elif named := names.edge(timeline.column.name):
        edge, why = named, "as the column's name says"
    elif timeline.late.any() and (wall % WHOLE_DAY == 0).sum() == timeline.late.sum():
        edge, why = "end", "since a day ends with 24:00 and has no 00:00"
    else:
        moments = np.unique(wall)
        first, last = (moments if timeline.dated else wall)[[0, -1]] % WHOLE_DAY
        if len(moments) > 2 and first == usual_step(moments) and last == 0:
            raise InputError(
                "Its times run from one step after midnight up to midnight, so each may be the "
                f"end of its interval. Give {context.option('stamps', 'end')} or "
                f"{context.option('stamps', 'start')}."
            )
        edge, why = "start", f"unless you give {context.option('stamps', 'end')}"
    context.choose(f"Each time is the {edge} of its interval, {why}.")
    return edge == "end"
