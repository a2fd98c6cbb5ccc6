"""When each session of a log starts and ends."""

import attrs
import numpy as np
import pyarrow.compute as pc

from dpdist._checks import Array
from dpdist._tables import headers, quantities, stamps, zones
from dpdist._tables.cells import Mask, distinct, matches
from dpdist._tables.context import Context, show
from dpdist._tables.spellings import DAY
from dpdist._tables.table import Column, Table
from dpdist._tables.zoned import Zoned, clock_of, with_zones
from dpdist._tables.zones import Times
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import roles

from .start_end_columns import Edge, find_edge

_DAY = np.timedelta64(1, "D")


@attrs.frozen(eq=False)
class Stays:
    """Each row's start and end in UTC (NaT where there is none), and what is odd about them."""

    start: Times
    end: Times
    start_missing: Mask
    end_missing: Mask
    timeless: Mask  # neither cell has a time of day or a date in it
    notes: dict[str, Mask]
    timezone: str | None
    clock: str

    def keep(self, wanted: Mask) -> "Stays":
        """The rows where `wanted` is true."""
        fields = ("start", "end", "start_missing", "end_missing", "timeless")
        arrays = {name: getattr(self, name)[wanted] for name in fields}
        notes = {reason: mask[wanted] for reason, mask in self.notes.items()}
        return attrs.evolve(self, notes=notes, **arrays)


def _holds_spans(column: Column) -> bool:
    return quantities.holds_numbers(column) or not np.isnan(quantities.spans(column.sample())).all()


def _seconds(column: Column, table: Table, context: Context) -> Array:
    """Read a column of durations."""
    seconds = quantities.spans(column)
    if not (np.isnan(seconds) & ~column.missing()).any() or not quantities.holds_numbers(column):
        spelled = headers.analyse(column.name).whole.replace("hhmmss", "")
        if "ddhhmm" in spelled:
            days = pc.replace_substring_regex(column.text, r"^(\d+):(\d\d?:\d\d)$", r"\1d \2")
            return quantities.spans(attrs.evolve(column, text=days))
        if "mmss" in spelled:
            return np.where(matches(column.text, r"^\d+:\d\d$"), seconds / 60, seconds)
        if matches(column.text, r"^\d+:\d\d$").any():
            context.choose(f"In {show(column.name)}, 1:30 is an hour and a half.")
        return seconds
    header = headers.analyse(column.name).unit
    values, unit = quantities.read_quantity(
        column, "duration", quantities.DURATION, header, table.lines, context,
        separator=table.separator,
    )  # fmt: skip
    if unit is None:
        raise InputError(
            f"The unit of the durations in {show(column.name)} is not stated. Give "
            f"{context.option('units', 'h', 'duration')}, or min or s in place of h."
        )
    return np.where(np.isnan(seconds), np.round(values), seconds)


def _named_zone(edge: Edge, zone: Column | None) -> str | None:
    """The place that the file says its sessions are in, if it names exactly one."""
    said = set(distinct(zone.text)[0]) - {""} if zone else set()
    said = said or {edge.time.zone or headers.analyse(edge.time.name).zone or ""}
    places = {zones.zone_name(word) for word in said}
    place = places.pop() if len(places) == 1 else None
    return place if place and "/" in place else None


def read_stays(table: Table, context: Context) -> Stays:
    """Find the columns of times and turn them into instants."""
    first = find_edge(table, "start", None, context)
    if first is None:
        raise roles.not_found(table, "start", "the time of plugging in", context)
    by_duration = bool(context.columns.get("duration")) and not context.columns.get("end")
    last = None if by_duration else find_edge(table, "end", first, context)
    borrowed = last is not None and last.date is not None and last.date in (first.date, first.time)
    duration = None
    if not last or borrowed:
        duration = roles.find(
            table, "duration", context, lambda c: c is not first.time and _holds_spans(c)
        )
    if last is None and duration is None:
        raise roles.not_found(table, "end", "the time of unplugging", context)
    context.choose(f"The start is {first}.")

    edges = [first, last] if last else [first]
    parsed = [edge.parse() for edge in edges]
    order = stamps.date_order(parsed, table.lines, context)
    walls = [each.wall(order) for each in parsed]
    _check_clocks(parsed, table, context)
    if borrowed:
        walls[1] = _next_showing(walls[0], walls[1], duration, table, context)
    zone_columns = _zone_columns(table, context)
    zoned = [
        with_zones(each, wall, edge.time, zone, "zone", context)
        for edge, each, wall, zone in zip(edges, parsed, walls, zone_columns, strict=False)
    ]
    timezone = context.timezone or _named_zone(first, zone_columns[0])
    clock = _check_zones(zoned, timezone, table, context)

    start, start_again, skipped = zoned[0].instants(timezone)
    repeated = start_again > start
    if last:
        context.choose(f"The end is {last}.")
        end, end_again, end_skipped = zoned[1].instants(timezone)
        repeated, skipped = repeated | (end_again > end), skipped | end_skipped
        end, end_missing = np.where(end < start, end_again, end), last.missing()
    elif duration:
        context.choose(f"The end is the start plus {show(duration.name)}.")
        end = start + stamps.to_span(_seconds(duration, table, context))
        end_missing = duration.missing()
    dateless = np.any([np.isnan(each.seconds) for each in parsed], axis=0)
    notes = {
        "clock time that occurs twice": repeated,
        "clock time that was skipped": skipped,
        "date without a time, read as midnight": dateless,
    }
    timeless = np.all(
        [
            np.isnat(w) & ~matches(e.time.text, r"^.{0,22}\d:\d\d")
            for e, w in zip(edges, walls, strict=True)
        ],
        axis=0,
    )
    if last:
        _report_swaps(walls[0], walls[1], context)
    return Stays(start, end, first.missing(), end_missing, timeless, notes, timezone, clock)


def _check_clocks(parsed: list[stamps.Stamps], table: Table, context: Context) -> None:
    """Look for times of day, or their AM and PM, that were left behind in other columns."""
    seconds = np.concatenate([each.seconds for each in parsed])
    seconds = seconds[np.isfinite(seconds)]
    if len(seconds) > 2 and not seconds.any():
        context.warn(
            "Every time is midnight. If the times of day stand apart, name their columns, as in "
            f"{context.option('columns', 'NAME', 'start')}."
        )
    for column in table.columns if (seconds < 13 * 3600).all() else ():
        cells = column.sample().text
        if matches(cells, r"(?i)^[ap]m$").all() and matches(cells, "(?i)p").any():
            raise InputError(
                f"{show(column.name)} holds AM and PM apart from the times. Write them in the "
                "times' own cells, as in 6:30 PM."
            )


def _zone_columns(table: Table, context: Context) -> list[Column | None]:
    shared = roles.find(table, "zone", context)
    if "zone" in context.columns:
        return [shared, shared]
    start, end = (roles.find(table, f"{edge}_zone", context) for edge in ("start", "end"))
    return [start or shared or end, end or shared or start]


def _next_showing(
    start: Times, end: Times, duration: Column | None, table: Table, context: Context
) -> Times:
    """Date the ends that have only a time of day, and so far the date of their start."""
    days = (end < start).astype(np.float64)
    if duration is None:
        context.choose("An end has no date of its own, so it is taken within a day of the start.")
    else:
        context.choose(f"An end has no date of its own, so {show(duration.name)} gives its day.")
        seconds = _seconds(duration, table, context)
        told = np.round((seconds - (end - start) / np.timedelta64(1, "s")) / DAY)
        # It may be the time spent charging, which can add days to a stay but not take any.
        days = np.where(seconds < 0, told, np.fmax(days, told))
    return end + stamps.to_span(days * DAY)


def _check_zones(zoned: list[Zoned], timezone: str | None, table: Table, context: Context) -> str:
    """Say how times without a zone are read, and return `SessionLog.clock`."""
    bare = np.any([each.unstated() for each in zoned], axis=0)
    if timezone:
        how = "as asked" if context.timezone else "as the file says"
        which = "Times without an offset are" if bare.any() else "The sessions are"
        context.choose(f"{which} in {timezone}, {how}.")
    if timezone and len({each.stated() == {None} for each in zoned if each.stated()}) > 1:
        context.warn(f"Only one of start and end states a zone. The other is read in {timezone}.")
    if timezone or not bare.any():
        return clock_of({zone for each in zoned for zone in each.stated()})
    option = context.option("timezone", "ZONE")
    stated = np.any([~each.unstated() & ~np.isnat(each.wall) for each in zoned], axis=0)
    if stated.any():
        raise InputError(
            f"A time on line {table.lines[stated.argmax()]} has an offset or zone, and one on line "
            f"{table.lines[bare.argmax()]} has none. Give the zone of the latter with {option}."
        )
    context.choose(
        f"No time zone is stated, so times are read as they stand, with no clock changes. "
        f"Give {option} for days of 23 and 25 hours."
    )
    return "naive"


def _swapped(wall: Times) -> Times:
    """Exchange day and month wherever the day is 12 or less."""
    year, month, day = wall.astype("M8[Y]"), wall.astype("M8[M]"), wall.astype("M8[D]")
    months, days = (month - year).astype(np.int64), (day - month).astype(np.int64)
    can = (days < 12) & ~np.isnat(wall)
    other = (year + (days * can).astype("m8[M]")) + (months * can).astype("m8[D]") + (wall - day)
    return np.where(can, other, wall)


def _report_swaps(start: Times, end: Times, context: Context) -> None:
    """Warn when stays of impossible length would be ordinary with day and month exchanged."""
    odd = (end < start) | (end - start >= 7 * _DAY)
    start, end = _swapped(start[odd]), _swapped(end[odd])
    mended = np.count_nonzero((end >= start) & (end - start < 4 * _DAY))
    if mended and 2 * mended >= odd.sum():
        context.warn(
            f"Day and month look swapped: of {odd.sum():,} stays that end before they start or "
            f"last a week or more, {mended:,} would be ordinary with the two exchanged wherever "
            "the day is 12 or less. Other rows may then be on the wrong date too. "
            "Nothing was changed: check the export."
        )
