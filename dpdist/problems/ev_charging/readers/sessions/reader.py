"""Reading a log of charging sessions."""

import datetime
import os
from collections.abc import Mapping
from typing import Any

import attrs
import pandas as pd
import pyarrow as pa

from dpdist._tables.context import Context, by_role, line_list, naming, show, source_name, together
from dpdist._tables.sources import guess_table, read_table
from dpdist._tables.table import Table
from dpdist._tables.zones import checked_zone
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import roles

from . import account, doubts
from .format import OCPP_ROLES, LogFormat
from .guessing import guess_format
from .log import SessionLog
from .options import check_options
from .rows import Outcome, read_ids, read_rows
from .user_power import NotALogError, UserPower, lists_user_power, read_user_power

ROLES = (
    *("start", "end", "energy", "power", "user", "session"),
    *("start_date", "end_date", "duration", "zone", "meter_start", "meter_end"),
    *OCPP_ROLES,
)
UNIT_ROLES = ("energy", "power", "duration")


def read_sessions(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    format: LogFormat | str | os.PathLike[str] | None = None,
    timezone: str | datetime.tzinfo | None = None,
    columns: Mapping[str, str | None] | None = None,
    units: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    user_power: "str | os.PathLike[str] | pd.DataFrame | None" = None,
) -> SessionLog:
    """Read a log of charging sessions, with one session per row.

    If you will publish results from the log, give a `format`. Each row is then read separately,
    and a row that does not fit the format is rejected with a reason. Without a format, the layout
    is guessed from all rows together, and the privacy guarantee has conditions (see
    :doc:`/formats`). :doc:`/reference/input-files` describes what is recognised.

    Parameters
    ----------
    source : str, path or pandas.DataFrame
        The log. A file may be CSV, TSV, xlsx, Parquet or JSON, and may be compressed.
    format : LogFormat, str or path, optional
        The log's format, or the path of a saved one. The options from `columns` to `sheet` must
        then agree with it, or be left out.
    timezone : str or datetime.tzinfo, optional
        The zone of times that do not state one: a name such as ``"Europe/Oslo"``, or an offset
        such as ``"+01:00"``. A zone in the format takes precedence.
    columns : dict, optional
        Maps a role to a column's name, for columns that are not recognised. A name of None means
        that no column has the role. The roles are:

        - ``start``, ``end``, ``energy``, ``power`` (the maximum), ``user`` and ``session``;
        - ``start_date``, ``end_date`` and ``zone``, if those have columns of their own;
        - ``duration``, instead of the end;
        - ``meter_start`` and ``meter_end``, instead of the energy;
        - ``connector`` and ``transaction``, the numbers for OCPP profiles.
    units : dict, optional
        The unit of ``energy`` (Wh, kWh, MWh, GWh), ``power`` (W, kW, MW, GW) or ``duration`` (ms,
        s, min, h, d). It overrides the unit in the header.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in dates such as 01/02/2024.
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as 1,234.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1250"``.
    sheet : str, optional
        The name of the sheet to read from a workbook.
    user_power : str, path or pandas.DataFrame, optional
        A second table, with each user's maximum power. It is used for sessions that have no power
        in the log.

    Returns
    -------
    SessionLog
        The usable sessions, with times in UTC, energy in kWh and power in kW, and the rejected
        rows. All of it is private.

    Raises
    ------
    InputError
        If the file cannot be read, or is ambiguous. The message lists every open question, with
        the option that answers it.

    See Also
    --------
    LogFormat : Save the format of a sample, to read later logs with.

    Examples
    --------
    The night on which summer time ends has an extra hour:

    >>> import pandas as pd
    >>> from dpdist.problems.ev_charging.readers import read_sessions
    >>> rows = {"Plug in": ["26.10.2019 22:00"], "Plug out": ["27.10.2019 06:00"], "Wh": [32000]}
    >>> session = read_sessions(pd.DataFrame(rows), timezone="Europe/Oslo").sessions.iloc[0]
    >>> print(session["end"] - session["start"], session["energy_kwh"])
    0 days 09:00:00 32.0
    """
    context = Context(
        timezone=checked_zone(timezone),
        columns=by_role("columns", columns, ROLES),
        units=by_role("units", units, UNIT_ROLES),
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    if not isinstance(format, LogFormat | str | os.PathLike | None):
        raise InputError(f"format is {show(format)}. Give a LogFormat, or the path of a saved one.")
    if format is None:
        log = _read_by_guessing(source, user_power, context)
    else:
        format = format if isinstance(format, LogFormat) else LogFormat.load(format)
        log = _read_by_format(source, format, user_power, context)
    pa.default_memory_pool().release_unused()  # NumPy cannot reuse memory that Arrow holds
    return log


def _read_by_format(source: Any, format: LogFormat, powers: Any, context: Context) -> SessionLog:
    """Read with a format. Options, header, container or size can raise an error; a row cannot."""
    by_user = None if powers is None else read_user_power(powers, context.units, format.user_power)
    with naming(source_name(source)):
        table = read_table(source, format.file, format.columns.names)
        check_options(table, format, context, has_user_power=by_user is not None)
    zoned = _in_zone(format, context.timezone)
    outcome = read_rows(table, zoned, by_user and by_user.power_kw, shared_ids=True)
    for sentence in account.spellings_read(zoned):
        context.choose(sentence)
    if len(outcome.skipped):
        context.choose(f"Skipped totals or remarks on {line_list(outcome.skipped)}.")
    doubts.doubt_the_format(table, zoned, outcome, context)
    if by_user and not outcome.sessions["user"].isin(by_user.power_kw.index).any():
        context.warn(_no_user_has_a_power(context))
    guessed = by_user is not None and format.user_power is None
    format = attrs.evolve(format, user_power=by_user.format) if by_user else format
    conditions = account.conditions(context, log_guessed=False, power_guessed=guessed)
    return _log(table, zoned, outcome, by_user, context, conditions=conditions, format=format)


def _read_by_guessing(source: Any, powers: Any, context: Context) -> SessionLog:
    by_user, problems = None, []
    try:
        by_user = None if powers is None else read_user_power(powers, context.units)
    except InputError as error:
        problems.append(str(error))
    try:
        table, format, place = _guess(source, by_user, context)
    except InputError as error:
        raise type(error)(together([*problems, str(error)])) from None
    if problems:
        raise InputError(problems[0])
    zoned = _in_zone(format, place)
    rows = attrs.evolve(format.rows, merge_anonymous_repeats=True)
    outcome = read_rows(
        table, attrs.evolve(zoned, rows=rows), by_user and by_user.power_kw, shared_ids=False
    )
    rows = attrs.evolve(rows, merge_anonymous_repeats=outcome.merged_anonymous_rows)
    format = attrs.evolve(format, rows=rows, user_power=by_user.format if by_user else None)
    conditions = account.conditions(context, log_guessed=True, power_guessed=by_user is not None)
    return _log(table, zoned, outcome, by_user, context, conditions=conditions, format=format)


def _guess(
    source: Any, by_user: UserPower | None, context: Context
) -> tuple[Table, LogFormat, str | None]:
    with naming(source_name(source)):
        with context.asking():
            table, file = guess_table(source, roles.recogniser(ROLES[:6], context), context)
            is_power_table = lists_user_power(table, context)
        if is_power_table:
            raise NotALogError(
                "This table lists each user's power and holds no sessions. Give it together with "
                f"a log, as {context.option('user_power', 'FILE')}."
            )
        with context.asking():
            format, place = guess_format(table, file, context)
            users = read_ids(table, format.columns.user)
            if by_user and not users.isin(by_user.power_kw.index).any():
                context.ask(_no_user_has_a_power(context))
    return table, format, place


def _no_user_has_a_power(context: Context) -> str:
    return (
        "None of its users is in the table of power by user. Check that the log and the table "
        "write the ids the same way, or name the log's user column with "
        f"{context.option('columns', 'NAME', 'user')}."
    )


def _in_zone(format: LogFormat, timezone: str | None) -> LogFormat:
    """The format, with `timezone` if it has none."""
    calendar = attrs.evolve(format.calendar, timezone=format.timezone or timezone or "")
    return attrs.evolve(format, calendar=calendar)


def _log(
    table: Table,
    used: LogFormat,
    outcome: Outcome,
    by_user: UserPower | None,
    context: Context,
    **fields: Any,
) -> SessionLog:
    for sentence in account.columns_read(used):
        context.choose(sentence)
    if by_user:
        covered = outcome.sessions["user"].isin(by_user.power_kw.index).sum()
        context.choose(f"The table of power by user covers {covered:,} sessions.")
    doubts.doubt_any_log(table, used, outcome, context)
    doubts.say_who_is_protected(table, used, context)
    return SessionLog(
        sessions=outcome.sessions,
        rejected=outcome.rejected,
        notes=outcome.notes,
        has_users=bool(used.columns.user),
        has_power=bool(used.columns.power or by_user),
        timezone=used.timezone,
        clock=used.calendar.clock,
        choices=tuple(context.choices),
        warnings=(*context.warnings, *(by_user.warnings if by_user else ())),
        **fields,
    )
