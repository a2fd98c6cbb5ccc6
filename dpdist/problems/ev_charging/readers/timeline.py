"""When each row of a load file applies."""

import attrs
import numpy as np

from dpdist._checks import Array
from dpdist.errors import InputError

from . import names, stamps
from .context import Context, show
from .intervals import SECOND, WHOLE_DAY, usual_step
from .stamps import DAY, Stamps, Zoned
from .table import Column, Mask, Table


@attrs.frozen(eq=False)
class Timeline:
    """Each row's time. Those of a typical day lie on the first day of 1970, up to 24:00."""

    times: Zoned
    length: Array  # microseconds, where the file states both ends; else NaN
    dated: bool
    late: Mask  # written as 24:00
    columns: list[Column]  # all that hold times, used or not
    column: Column  # the one that gives the time of day


def _parse(column: Column) -> tuple[Stamps, str | None]:
    """Parse the first end of a column's times, and say what kind they are."""
    column = stamps.split_ranges(column)[0]
    parsed = stamps.parse(column)
    if (kind := parsed.kind()) is None:
        parsed = stamps.parse(column, clock=True)
        return parsed, "clock" if parsed.kind() == "clock" else None
    return parsed, "date" if kind == "stamp" and not np.nan_to_num(parsed.seconds).any() else kind


def _kinds(table: Table, context: Context) -> dict[Column, str]:
    """The columns that hold times. Numbers count as times only under a fitting name."""
    kinds = {}
    asked = names.find(table, "load", context) if "load" in context.columns else None
    for column in table.columns:
        sample = column.sample()
        fits = names.rank("time", column.name) is not None
        spelled = not stamps.matches(sample.text, r"^[-+]?[\d., ]*$").all()
        dotted = stamps.matches(sample.text, r"^\d+\.\d+\.\d+").any()
        if column is not asked and (fits or spelled or dotted) and (kind := _parse(sample)[1]):
            kinds[column] = kind
    return kinds


def _pick(columns: list[Column], role: str, context: Context) -> Column | None:
    """Among several times of a row, prefer its start, then one that says where it is."""
    for prefer in (
        lambda column: names.rank("time", column.name) is not None,
        lambda column: not names.marks_end(column.name),
        lambda column: names.analyse(column.name).zone == "UTC",
        lambda column: any(_parse(column.sample())[0].zone_words),
        lambda column: not column.native.any() and ":" in column.sample().cell(0),
    ):
        columns = [column for column in columns if prefer(column)] or columns  # type: ignore[no-untyped-call]
    return names.best(columns, "time", context, role)


def read_timeline(table: Table, context: Context) -> Timeline:
    """Find the columns of times and read them."""
    kinds = _kinds(table, context)

    def choose(role: str, *wanted: str, among: list[Column] | None = None) -> Column | None:
        if role in context.columns:
            return names.find(table, role, context)
        return _pick([c for c in among or kinds if kinds[c] in wanted], role, context)

    column = choose("time", "stamp") or choose("time", "clock") or choose("time", "date")
    if column is None:
        raise names.not_found(table, "time", "the time", context)
    parsed, kind = _parse(column)
    if kind is None:
        raise InputError(
            f"{show(column.name)} does not hold times: line {table.lines[0]} has "
            f"{show(column.cell(0))}. Write them as 18:30 or 2024-03-15 18:30."
        )
    if kind == "date":
        raise InputError(
            f"{show(column.name)} holds dates without times of day. Name a column of clock times "
            f"or of hours from 0 to 24 with {context.option('columns', 'NAME', 'time')}."
        )
    date = choose("date", "date") if kind == "clock" else None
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
    header = names.analyse(column.name).zone or names.analyse(used[0].name).zone
    zone = None if header else names.find(table, "zone", context)
    times = stamps.with_zones(parsed, wall, header, zone, context)
    ends = stamps.split_ranges(column)[1]
    others = [c for c in kinds if c is not column and names.marks_end(c.name)]
    if ends is None and len(others) == 1 and not names.marks_end(column.name):
        same_zone = names.analyse(others[0].name).zone == names.analyse(column.name).zone
        ends = others[0] if same_zone else None
    length = np.full(len(wall), np.nan)
    if ends is not None:
        context.choose("Each row gives both ends of its interval.")
        length = _stated_lengths(parsed, _parse(ends)[0])
    return Timeline(times, length, dated, parsed.seconds == DAY, [*kinds, *used], column)


def _stated_lengths(start: Stamps, end: Stamps) -> Array:
    """The clock time between both ends. Across a change of the clocks it is only an upper bound."""
    with np.errstate(invalid="ignore"):
        seconds = (np.nan_to_num(end.seconds, posinf=np.nan) - start.seconds) % DAY
    seconds = np.where(seconds % 60 == 59, seconds + 1, seconds)  # 00:00:00 to 00:14:59
    seconds = np.where(np.isin(seconds, (14 * 60, 29 * 60, 59 * 60)), seconds + 60, seconds)
    return np.where(seconds > 0, seconds * SECOND, np.nan)


def stamps_are_ends(timeline: Timeline, asked: str | None, context: Context) -> bool:
    """Whether each time is the end of its interval."""
    wall = timeline.times.wall[~np.isnat(timeline.times.wall)].astype(np.int64)
    moments = np.unique(wall)
    step = usual_step(moments)
    clock_zero = (wall % WHOLE_DAY == 0).sum() > timeline.late.sum()
    if not np.isnan(timeline.length).all() and not asked:
        return False
    if asked:
        ending, why = asked == "end", "as asked"
    elif names.marks_end(timeline.column.name) or names.marks_start(timeline.column.name):
        ending, why = names.marks_end(timeline.column.name), "as the column's name says"
    elif timeline.late.any() and not clock_zero:
        ending, why = True, "since a day ends with 24:00 and has no 00:00"
    else:
        first, last = (moments[0], moments[-1]) if timeline.dated else (wall[0], wall[-1])
        if len(moments) > 2 and first % WHOLE_DAY == step and last % WHOLE_DAY == 0:
            raise InputError(
                "Its times run from one step after midnight up to midnight, so each may be the "
                f"end of its interval. Give {context.option('stamps', 'end')} or "
                f"{context.option('stamps', 'start')}."
            )
        ending, why = False, f"unless you give {context.option('stamps', 'end')}"
    context.choose(f"Each time is the {'end' if ending else 'start'} of its interval, {why}.")
    return ending
