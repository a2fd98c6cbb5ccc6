"""Guessing how a log writes its times: their spelling, the order of dates and the zones."""

import attrs
import numpy as np

from dpdist._tables import headers, quantities, stamps, zones
from dpdist._tables.cells import distinct, matches
from dpdist._tables.context import Context, show
from dpdist._tables.quantities import Durations
from dpdist._tables.table import Column, Table
from dpdist._tables.zoned import Zoned, clock_of, guess_zone
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import multipliers, roles
from dpdist.problems.ev_charging.readers.sessions import stays
from dpdist.problems.ev_charging.readers.sessions.format import Calendar, LogFormat, Times

from .start_end_columns import Edge, find_stay


def guess_times(table: Table, format: LogFormat, context: Context) -> tuple[LogFormat, str | None]:
    """Add the times to `format`. Also return the start's named time zone, if there is just one."""
    edges, duration = find_stay(table, context)
    zone_columns = dict(zip(("start", "end"), _zone_columns(table, context), strict=True))
    for role, edge in edges.items():
        format = format._with(role, edge.time.name, _spelling(edge))
        format = format._with(f"{role}_date", edge.date.name if edge.date else "")
        beside = zone_columns[role]
        format = format._with(f"{role}_zone", beside.name if beside else "")
    if duration:
        format = format._with("duration", duration.name, _durations(duration, table, context))
    parsed = {role: stays.stamps_of(table, format, role) for role in edges}
    _check_halves_of_day(list(parsed.values()), table)
    order = "dmy"  # a placeholder, in case the order has to be asked for
    with context.going_on():
        order = stamps.date_order(list(parsed.values()), table.lines, context)
    start = edges["start"].time
    in_cells = set(distinct(beside.text)[0]) - {""} if (beside := zone_columns["start"]) else set()
    place = _place(in_cells or {start.zone or headers.analyse(start.name).zone or ""})
    timezone = context.timezone or (None if in_cells else place)
    format = attrs.evolve(format, calendar=Calendar(date_order=order, timezone=timezone or ""))
    zoned = []
    for role, wall in stays.walls_of(table, format).items():
        time = edges[role].time
        zone = guess_zone(parsed[role], wall, time, zone_columns[role], "zone", context)
        format = format._with(role, time.name, attrs.evolve(format.spellings[role], zone=zone))
        zoned.append(stays.zoned_of(table, format, role, wall)[0])
    clock = _check_zones(zoned, context.timezone or place, table, context)
    return attrs.evolve(format, calendar=attrs.evolve(format.calendar, clock=clock)), place


def _spelling(edge: Edge) -> Times:
    return Times(
        spelling=stamps.guess(edge.time, clock=edge.date is not None).spelling,
        date_has_zone=edge.date is not None and stamps.guess(edge.date).has_true_zone(),
        zone="",
    )


def _durations(column: Column, table: Table, context: Context) -> Durations:
    name = headers.analyse(column.name)
    spelled = name.whole.replace("hhmmss", "")
    colons = "dd:hh:mm" if "ddhhmm" in spelled else "mm:ss" if "mmss" in spelled else "hh:mm"
    if colons == "hh:mm" and matches(column.text, r"^\d+:\d\d$").any():
        context.choose(f"In {show(column.name)}, 1:30 is an hour and a half.")
    is_plain = np.isnan(quantities.spans(column)) & ~column.missing()
    if not (is_plain.any() and quantities.holds_numbers(column)):
        return Durations(unit="", decimal="either", thousands=True, colons=colons)
    multipliers.check(column, table, "duration", context)
    allowed = quantities.DURATION
    numbers = quantities.guess_numbers(column, "duration", allowed, name.unit, table, context)
    if not numbers.unit:
        context.ask(
            f"The unit of the durations in {show(column.name)} is not stated. Give "
            f"{context.option('units', 'h', 'duration')}, or min or s in place of h."
        )
    return Durations(**attrs.asdict(numbers), colons=colons)


def _place(words: set[str]) -> str | None:
    """The named time zone, such as Europe/Oslo, if all the words give the same one."""
    places = {zones.zone_name(word) for word in words}
    place = places.pop() if len(places) == 1 else None
    return place if place and "/" in place else None


def _check_halves_of_day(parsed: list[stamps.Stamps], table: Table) -> None:
    """Look for AM and PM that were left behind in another column."""
    seconds = np.concatenate([each.seconds for each in parsed])
    for column in table.columns if (seconds[np.isfinite(seconds)] < 13 * 3600).all() else ():
        cells = column.sample().text
        if matches(cells, r"(?i)^[ap]m$").all() and matches(cells, "(?i)p").any():
            raise InputError(
                f"{show(column.name)} holds AM and PM separately from the times. Put them in the "
                "same cells as the times, as in 6:30 PM."
            )


def _zone_columns(table: Table, context: Context) -> list[Column | None]:
    shared = roles.find(table, "zone", context)
    if "zone" in context.columns:
        return [shared, shared]
    start, end = (roles.find(table, f"{edge}_zone", context) for edge in ("start", "end"))
    return [start or shared or end, end or shared or start]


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
            f"A time on line {table.lines[stated.argmax()]} has an offset or zone, but a time on "
            f"line {table.lines[bare.argmax()]} has none. Give the zone of such times with "
            f"{option}."
        )
    context.choose(
        "No time zone is stated, so times are read as written, with no clock changes. Give "
        f"{option} to account for daylight saving time."
    )
    return "naive"
