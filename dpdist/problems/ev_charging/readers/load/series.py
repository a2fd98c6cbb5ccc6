"""Reading one time series, either a load or prices."""

import datetime
import re
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import attrs
import numpy as np
import pandas as pd

from dpdist._support.checks import Array, IntArray
from dpdist._tables import headers, zones
from dpdist._tables.cells import Mask, distinct, matches
from dpdist._tables.context import Context, by_role, line_list, listing, naming, show, source_name
from dpdist._tables.sources import guess_table
from dpdist._tables.table import Column, Table
from dpdist._tables.zoned import Zoned, clock_of
from dpdist._tables.zones import Times
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import roles

from . import tariffs
from .curve import TIME_ROLES, Curve, context_for
from .intervals import SECOND, WHOLE_DAY, Readings, resolutions, usual_step
from .reshape import joined, one_row_a_time
from .timeline import Timeline, read_timeline, stamps_are_ends
from .values import Values, coarse_steps

C = TypeVar("C", bound=Curve)

_MOST_LABELS = 4  # the maximum number of label columns that a message suggests
# A label column separates series only if it multiplies the number of distinct rows by this much.
# A column that just marks the hour that repeats at a clock change adds fewer.
_MORE = 1.05


@attrs.frozen(kw_only=True)
class Quantity(Generic[C]):
    """What differs between reading a load and reading prices."""

    curve: type[C]
    find_column: Callable[[Table, Timeline, Context], Column]
    read_values: Callable[[Column, Table, IntArray, Context], Values]
    may_be_a_tariff: bool  # whether a day may list only the times at which its value changes

    @property
    def role(self) -> str:
        """The role of the value column, "load" or "price". Flags and messages use it too."""
        return self.curve._ROLE


def read_curve(
    quantity: Quantity[C],
    source: Any,
    *,
    timezone: str | datetime.tzinfo | None,
    columns: Mapping[str, str | None] | None,
    units: Mapping[str, str] | None,
    where: Mapping[str, object] | None,
    day: str | datetime.date | None,
    stamps: str | None,
    **spelling: Any,
) -> C:
    """Read the `quantity` from a source, with the options of `read_load`."""
    role = quantity.role
    context = context_for(
        role,
        timezone=zones.checked_zone(timezone),
        columns=by_role("columns", columns, (role, *TIME_ROLES)),
        units=by_role("units", units, (role,)),
        joins_lists=True,
        **spelling,
    )
    context.check("stamps", stamps, ("start", "end"))
    date = None if day is None else _date(day, context)
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"where is {show(where)}. Give a dict from column to value.")
    name = source_name(source)
    with naming(name), context.asking():
        table, _ = guess_table(source, roles.recogniser(("time", role), context), context)
        curve = _read(quantity, table, name, where or {}, date, stamps, context)
    return curve


def _date(day: object, context: Context) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(day).removesuffix(" 00:00:00"))
    except ValueError:
        raise InputError(
            f"day is {show(day)}. Give {context.option('day', 'YYYY-MM-DD')}."
        ) from None


def _read(
    quantity: Quantity[C],
    table: Table,
    name: str,
    where: Mapping[str, object],
    day: datetime.date | None,
    stamps: str | None,
    context: Context,
) -> C:
    role = quantity.role
    if table.having().any():
        raise InputError(
            f"Line {table.lines[table.having().argmax()]} has more cells than the header. If "
            "decimal commas split the numbers, save the file with semicolons between cells."
        )
    table = joined(one_row_a_time(table, role, context), context)
    timeline = read_timeline(table, role, context)
    timed, unreadable = _timed_rows(table, timeline, role, context)
    rows = _selected(table, timed, where, context)
    column = quantity.find_column(table, timeline, context)
    values, unit, energy = quantity.read_values(column, table, rows, context)
    if (np.diff(timeline.times.wall[rows]) < np.timedelta64(0)).sum() > len(rows) / 2:
        rows, values = rows[::-1], values[::-1]  # oldest first: that tells repeated hours apart
    kept = timeline.take(rows)
    ending = stamps_are_ends(kept, stamps, context)
    if np.isnan(kept.length).all():
        lengths = coarse_steps(kept.times.wall, values, ending=ending)
        _report_coarse_steps(lengths, role, context)
        given = np.flatnonzero(lengths != 0)
        kept = attrs.evolve(kept, length=lengths).take(given)
        rows, values = rows[given], values[given]
    times = kept.times
    readings = Readings(times, kept.length, values, table.lines[rows], energy, ending)
    labels = _labels(table, rows, [column, *timeline.columns])
    _check_one_series(readings, labels, role, context)

    days = np.unique(_days(times.wall, ending))
    several = len(np.unique(timeline.times.wall[timed].astype("M8[D]"))) > 2
    if timeline.dated and day is None and len(days) == 1 and len(rows) < len(timed) and several:
        day = days[0].item()
    dated = timeline.dated and day is None
    if not dated:
        readings = (
            _one_day(readings, day, timeline.column.zone, context)
            if timeline.dated and day
            else _clock_day(readings)
        )
    elif len(np.unique(times.wall)) < 2 and np.isnan(kept.length).all():
        raise InputError("There is only one time, so the length of its interval is not known.")
    is_tariff = quantity.may_be_a_tariff and not timeline.dated
    if is_tariff and tariffs.are_several(readings, has_labels=bool(labels)):
        pick = f"Pick one by {_picking(labels, context)}" if labels else "Keep one, sorted by time"
        raise InputError(
            "The rows overlap or cover a time of day twice, so they look like several tariffs. "
            f"{pick}."
        )
    if is_tariff and tariffs.lists_changes(readings):
        readings = tariffs.filled(readings, unreadable, context)
    else:
        _describe_steps(readings, dated, role, context)
    if readings.times.unstated().any():
        context.choose(f"The times are in {context.timezone or 'the zone of the schedule'}.")
    advice = f"To use one day of the file for any date, give {context.option('day', str(days[0]))}"
    day_of = _days(times.wall, ending)
    by_day = {
        name: cells
        for name, cells in labels.items()
        if len(pd.DataFrame({"day": day_of, "cell": cells}).drop_duplicates()) == len(days)
    }
    return quantity.curve(
        unit=unit,
        dated=dated,
        timezone=context.timezone,
        clock=clock_of(readings.times.stated()),
        choices=tuple(context.choices),
        warnings=tuple(context.warnings),
        readings=readings,
        name=name,
        advice=advice + (f", or pick one by {_picking(by_day, context)}." if by_day else "."),
    )


def _timed_rows(
    table: Table, timeline: Timeline, role: str, context: Context
) -> tuple[IntArray, IntArray]:
    """The rows that have a time, and the lines that have a number but no readable time.

    If skipping such a line leaves a gap within the horizon, `Curve.on` reports the gap.
    """
    timeless = np.isnat(timeline.times.wall)
    remarks = table.remarks(timeless)
    if remarks.any():
        context.choose(f"Skipped totals or remarks on {line_list(table.lines[remarks])}.")
    faulty = np.flatnonzero(timeless & ~remarks)
    if timeless.all() or len(faulty):
        problem = (
            f"No time can be read on {line_list(table.lines[faulty])}, such as "
            f"{show(timeline.column.cell(faulty[0] if len(faulty) else 0))}."
        )
        if 2 * timeless.sum() > len(timeless):
            raise InputError(f"{problem} Write times as 18:30 or 2024-03-15 18:30.")
        context.warn(f"{problem} These rows are left out of the {role}.")
    has_digits = np.any([matches(c.take(faulty).text, r"\d") for c in table.columns], axis=0)
    return np.flatnonzero(~timeless), table.lines[faulty[has_digits]]


def _selected(
    table: Table, rows: IntArray, where: Mapping[str, object], context: Context
) -> IntArray:
    for name, value in where.items():
        column = headers.named(table, str(name))
        cells, cell_of = distinct(column.take(rows).text)
        wanted = np.array([cell.casefold() == str(value).strip().casefold() for cell in cells])
        if not wanted.any():
            raise InputError(
                f"No row has {show(value)} in {show(column.name)}, only {listing(cells)}."
            )
        rows = rows[wanted[cell_of]]
        context.choose(f"Only rows with {show(value)} in {show(column.name)} are read, as asked.")
    return rows


def _report_coarse_steps(lengths: Array, role: str, context: Context) -> None:
    minutes = [f"{each / (60 * SECOND):g}" for each in np.unique(lengths[lengths > 0])]
    if len(minutes) == 1:
        context.choose(
            f"The {role} is given every {minutes[0]} minutes, with blank rows in between."
        )
    elif minutes:
        context.warn(
            f"The time step changes ({' or '.join(minutes)} minutes), with blank rows where it is "
            "longer. These rows are not counted as gaps."
        )


def _labels(table: Table, rows: IntArray, used: list[Column]) -> dict[str, Any]:
    """The unused columns with few distinct values, such as a season, as categoricals by name."""
    labels = {}
    for column in (column for column in table.columns if column not in used):
        cells, cell_of = distinct(column.take(rows).text)
        if 1 < len(cells) <= min(100, len(rows) // 2) and not re.search(
            r"\d[.,]\d", " ".join(cells)
        ):
            labels[column.name] = pd.Categorical.from_codes(cell_of, cells)
    return labels


def _picking(labels: dict[str, Any], context: Context) -> str:
    return " and ".join(
        f"{context.option('where', cells.categories[0], name)}, "
        f"among {listing(cells.categories, 12)}"
        for name, cells in list(labels.items())[:_MOST_LABELS]
    )


def _check_one_series(
    readings: Readings, labels: dict[str, Any], role: str, context: Context
) -> None:
    """Refuse a file in which more times repeat with other values than clock changes explain."""
    times = readings.times
    rows = pd.DataFrame({"wall": times.wall, "zone": times.zone_of, "value": readings.values})
    rows = rows.dropna().drop_duplicates()
    again = rows[rows.duplicated(["wall", "zone"])]
    if 3 * len(again) >= len(rows) > 0 and np.ptp(again["wall"].to_numpy()) > np.timedelta64(
        1, "h"
    ):
        telling = _telling_apart(times.wall, labels)
        remedy = f"Pick one by {_picking(telling, context)}" if telling else "Keep one in the file"
        raise InputError(
            f"There are several {role}s for the same times, from line "
            f"{readings.lines[again.index[0]]} on. {remedy}."
        )


def _telling_apart(wall: Times, labels: dict[str, Any]) -> dict[str, Any]:
    """The label columns that separate rows of the same time into series covering most times."""

    def different_rows(names: list[str]) -> int:
        return len(pd.DataFrame({0: wall} | {n: labels[n] for n in names}).drop_duplicates())

    def times_covered(name: str) -> int:
        return len(np.unique(wall[labels[name].codes == 0]))

    chosen: list[str] = []
    for name in sorted(labels, key=times_covered, reverse=True):
        covers_most = 2 * times_covered(name) > len(np.unique(wall))
        if covers_most and different_rows([*chosen, name]) > _MORE * different_rows(chosen):
            chosen.append(name)
    return {name: labels[name] for name in chosen}


def _days(wall: Times, ending: bool) -> Times:
    """The date that each reading belongs to."""
    return (wall - np.timedelta64(int(ending), "us")).astype("M8[D]")


def _by_clock(readings: Readings, wall: Times, zone: str | None, keep: Mask) -> Readings:
    return attrs.evolve(
        readings,
        times=Zoned(wall[keep], [zone], np.zeros(keep.sum(), dtype=np.int64)),
        length=readings.length[keep],
        values=readings.values[keep],
        lines=readings.lines[keep],
    )


def _clock_day(readings: Readings) -> Readings:
    """The readings of a file without dates."""
    wall, stated = readings.times.wall, readings.times.stated()
    if len(stated) > 1:
        raise InputError(
            "The clock times are in several zones. A typical day must use a single zone."
        )
    clock = wall.astype(np.int64)
    # With both 00:00 and 24:00, one of them only closes the curve.
    closing = (clock == (0 if readings.ending else WHOLE_DAY)) & (np.ptp(clock) == WHOLE_DAY)
    return _by_clock(readings, wall, stated.pop(), ~closing)


def _one_day(readings: Readings, day: datetime.date, own: str | None, context: Context) -> Readings:
    """The readings of `day`, as a typical day in local clock time."""
    wall, zone = readings.times.wall, None
    if clock_of(readings.times.stated()) == "utc":
        local = zones.zone_name(own) if own not in (None, "UTC") else context.timezone
        wall, zone = zones.to_wall(wall, local), None if local else "UTC"
        context.choose(f"Days and clock times are taken in {local or 'UTC'}.")
    days = _days(wall, readings.ending)
    if not (keep := days == np.datetime64(day)).any():
        raise InputError(
            f"There are no rows on {day}: the data runs from {days.min()} to {days.max()}. Give a "
            f"day in that range, as in {context.option('day', str(days.min()))}."
        )
    context.choose(f"The rows of {day} are used as a typical day.")
    return _by_clock(readings, wall, zone, keep)


def _describe_steps(readings: Readings, dated: bool, role: str, context: Context) -> None:
    moments = np.unique(readings.times.wall).astype(np.int64)
    steps = resolutions(moments) or [usual_step(moments)]
    minutes = " or ".join(f"{step / (60 * SECOND):g}" for step in steps[:5])
    kind = "dated" if dated else "a typical day by clock time"
    is_uneven_day = not dated and not resolutions(moments) and len(moments) * steps[0] != WHOLE_DAY
    parts = f"{len(moments)} periods" if is_uneven_day else f"steps of {minutes} minutes"
    context.choose(f"The {role} is {kind}, in {parts}.")
    if len(steps) > 1 and np.isnan(readings.length).all():
        context.warn(f"The time step changes ({minutes} minutes). This is not counted as a gap.")
