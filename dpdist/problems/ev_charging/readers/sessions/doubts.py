"""Warnings about what looks wrong in a log. They are private, and do not change the result."""

from typing import Any

import numpy as np

from dpdist._support.checks import Array
from dpdist._tables import dates
from dpdist._tables.context import Context, line_list, listing, show
from dpdist._tables.table import Fault, Table
from dpdist._tables.zones import Times

from .format import UNITS, LogFormat
from .rows import Outcome
from .stays import edges_of, stamps_of, walls_of

_DAY = np.timedelta64(1, "D")
# A median session outside this range, in kWh or kW, is more likely a mistake of unit.
_USUAL = (0.1, 500.0)
_UNSTATED_KWH = 150.0  # more than a car takes, so accepted only if the unit is stated
_TYPICAL = 10.0  # in kWh or kW


def doubt_any_log(table: Table, format: LogFormat, outcome: Outcome, context: Context) -> None:
    """Add the warnings that apply whether the format was given or guessed."""
    _doubt_midnights(table, format, context)
    if format.columns.end:
        walls = walls_of(table, format)
        _doubt_swaps(walls["start"], walls["end"], context)
    rejected = outcome.rejected
    rows = len(rejected) + len(outcome.sessions)
    if 4 * len(rejected) > rows:
        context.warn(
            f"{len(rejected):,} of {rows:,} rows cannot be used, most often for this reason: "
            f"{rejected['reason'].mode()[0]}."
        )


def doubt_the_format(table: Table, format: LogFormat, outcome: Outcome, context: Context) -> None:
    """Warn of signs that a log is no longer written as its format says."""
    remedy = "If the export has changed, make a new format from a sample."
    sessions = outcome.sessions
    if not len(table.lines):
        context.warn("The log has no rows.")
        return
    for name in format.columns.names:
        if table[name].empty().all():
            context.warn(f"{show(name)} is empty in every row. {remedy}")
    if (other := table.having(Fault.OTHER_HEADER)).any():
        context.warn(
            f"There is a second header on {line_list(table.lines[other])}, with the columns in a "
            "different order. The rows below it are read in the order of the first header, so "
            "they may be wrong."
        )
    for role, values in (("energy", sessions["energy_kwh"]), ("power", sessions["power_kw"])):
        spelled = "meter_end" if role == "energy" and format.columns.meter_end else role
        if spelled in format.spellings:
            unit = format.spellings[spelled].unit
            if likely := likelier_unit(values.to_numpy(), role, unit):
                context.warn(f"The {role} is read in {unit}, and looks like {likely[0]}. {remedy}")
    order = format.calendar.date_order
    for edge in edges_of(format):
        for meanings in map(dates.meanings, stamps_of(table, format, edge).date_texts):
            if dates.contradicts(meanings, order):
                context.warn(
                    f"Some dates do not fit the format's date_order, {order}, and are rejected. "
                    f"Others may then have day and month swapped. {remedy}"
                )
    _doubt_repeats(sessions, context)


def likelier_unit(values: Array, role: str, unit: str) -> tuple[str, float] | None:
    """If values in kWh or kW are implausible, return a better unit and a typical raw value.

    `unit` is the unit that the values were read in, or empty if kWh or kW was assumed.
    """
    allowed = UNITS[role]
    kilo = list(allowed)[1]
    positive, large = values[values > 0], values[values > 4 * _USUAL[1]]
    if not len(positive):
        return None
    # Many failed sessions of a few Wh must not hide that the real ones are in thousands.
    median = float(np.median(large if len(large) > max(2, len(positive) / 10) else positive))
    low = _USUAL[0] / 1e3 if unit == kilo else _USUAL[0]  # a few failed sessions can be tiny
    high = _UNSTATED_KWH if not unit and role == "energy" else _USUAL[1]
    if low <= median <= high:
        return None
    written = median / allowed[unit or kilo]
    others = [each for each in allowed if each != (unit or kilo)]
    excess = np.log(median) - np.log(allowed[unit or kilo] * _TYPICAL)  # `written` may underflow
    return min(others, key=lambda u: abs(excess + np.log(allowed[u]))), written


def say_who_is_protected(table: Table, format: LogFormat, context: Context) -> None:
    """Point out a missing user column, which multiplies each person's privacy loss."""
    if format.columns.user and not table[format.columns.user].empty().all():
        return
    loss = (
        "No column names the user, so each session is protected separately, and someone with k "
        "sessions has k times the privacy loss."
    )
    could_be = format.rows.could_be_user
    option = context.option("columns", could_be[0] if could_be else "NAME", "user")
    remedy = f"give {option}, or set it as the user in the format"
    if could_be:
        context.warn(
            f"{loss} These columns might identify the user: {listing(could_be)}. If one does, "
            f"{remedy}."
        )
    else:
        context.choose(f"{loss} If a column does identify the user, {remedy}.")


def _doubt_repeats(sessions: Any, context: Context) -> None:
    shared = sessions["session"].duplicated().to_numpy()
    if shared.any():
        context.warn(
            f"On {line_list(sessions['line'][shared])}, a session has the same id as an earlier "
            "session that may belong to another user. Both keep the id, so use their line "
            "numbers to tell them apart."
        )
    anonymous = sessions[sessions["user"].isna()]
    again = anonymous.duplicated(["start", "end", "energy_kwh"])
    if 4 * again.sum() > len(sessions):
        context.warn(
            f"{again.sum():,} sessions with no user have the same times and energy as an earlier "
            "session, and all of them are counted. If they come from overlapping exports, set "
            "merge_anonymous_repeats = true in the format."
        )


def _doubt_midnights(table: Table, format: LogFormat, context: Context) -> None:
    seconds = np.concatenate([stamps_of(table, format, e).seconds for e in edges_of(format)])
    seconds = seconds[np.isfinite(seconds)]
    if len(seconds) > 2 and not seconds.any():
        context.warn(
            "Every time is midnight. If the times of day are in separate columns, name those "
            f"columns, as in {context.option('columns', 'NAME', 'start')}."
        )


def _swapped(wall: Times) -> Times:
    """Exchange day and month wherever the day is 12 or less."""
    year, month, day = wall.astype("M8[Y]"), wall.astype("M8[M]"), wall.astype("M8[D]")
    months, days = (month - year).astype(np.int64), (day - month).astype(np.int64)
    can = (days < 12) & ~np.isnat(wall)
    other = (year + (days * can).astype("m8[M]")) + (months * can).astype("m8[D]") + (wall - day)
    return np.where(can, other, wall)


def _doubt_swaps(start: Times, end: Times, context: Context) -> None:
    """Warn when stays of impossible length would be ordinary with day and month exchanged."""
    odd = (end < start) | (end - start >= 7 * _DAY)
    start, end = _swapped(start[odd]), _swapped(end[odd])
    ordinary = np.count_nonzero((end >= start) & (end - start < 4 * _DAY))
    if ordinary and 2 * ordinary >= odd.sum():
        context.warn(
            f"Day and month look swapped: of {odd.sum():,} stays that end before they start or "
            f"last a week or more, {ordinary:,} would be ordinary with day and month exchanged "
            "wherever the day is 12 or less. Other rows may have the wrong date too. Nothing was "
            "changed, so check the export."
        )
