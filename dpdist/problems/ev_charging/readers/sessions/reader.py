"""Reading a log of charging sessions."""

import datetime
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dpdist._tables.cells import Mask, normalised
from dpdist._tables.context import Context, by_role, line_list, naming, show, source_name
from dpdist._tables.sources import read_table
from dpdist._tables.table import Table
from dpdist._tables.zones import checked_zone
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import roles

from . import amounts, rules
from .log import SessionLog
from .stays import Stays, read_stays

ROLES = (
    *("start", "end", "energy", "power", "user", "session"),
    *("start_date", "end_date", "duration", "zone", "meter_start", "meter_end"),
)
UNIT_ROLES = ("energy", "power", "duration")


def read_sessions(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    timezone: str | datetime.tzinfo | None = None,
    columns: Mapping[str, str | None] | None = None,
    units: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    user_power: "str | os.PathLike[str] | pd.DataFrame | None" = None,
) -> SessionLog:
    """Read a log of charging sessions, one a row.

    Every option can be left out. What the file leaves open is asked about with an `InputError`
    that names the option. A faulty row does not stop the reading: it is listed with its reason.

    Parameters
    ----------
    source
        A DataFrame, or the path of a CSV, TSV, xlsx, Parquet or JSON file, compressed or not.
    timezone
        The zone of times that state none: an IANA name or an offset such as ``"+01:00"``.
    columns
        The column for each role that is not recognised by name, or None to use no column. Roles:
        ``start``, ``end``, ``energy``, ``power`` (the highest), ``user``, ``session``;
        ``start_date`` and ``end_date`` where dates stand apart; ``duration`` in place of the end;
        ``zone``; ``meter_start`` and ``meter_end`` in place of the energy.
    units
        The unit of ``energy`` (Wh, kWh, MWh), ``power`` (W, kW, MW) or ``duration`` (ms, s, min,
        h, d). It overrides the header's.
    date_order
        ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 01/02/2024.
    decimal
        ``"."`` or ``","``, for numbers such as 1,234.
    encoding
        The name of a text file's encoding.
    sheet
        The name of a workbook's sheet.
    user_power
        A second table, of each user's highest power. It serves where the log gives none.

    Returns
    -------
    SessionLog

    Examples
    --------
    The night on which summer time ends has an extra hour:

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
    by_user = None if user_power is None else amounts.read_user_power(user_power, context.units)
    with naming(source_name(source)):
        table = read_table(source, roles.recogniser(ROLES[:6], context), context)
        if amounts.lists_user_power(table, context):
            raise amounts.NotALogError(
                "It lists each user's power and holds no sessions. Give it beside a log, with "
                f"{context.option('user_power', 'FILE')}."
            )
        return _read(table, by_user, context)


def _read(table: Table, by_user: amounts.UserPower | None, context: Context) -> SessionLog:
    _check_width(table)
    stays = read_stays(table, context)
    table, stays = _without(
        table.remarks(stays.timeless), "totals or remarks", table, stays, context
    )
    energy, energy_missing, total = amounts.read_energy(table, stays.timeless, context)
    table, stays = _without(total, "the sum", table, stays, context)
    energy, energy_missing = energy[~total], energy_missing[~total]
    power, power_faulty = amounts.read_power(table, context)
    rows = pd.DataFrame(
        {
            "line": table.lines,
            "session": _ids(table, "session", "A session is named after its line.", context),
            "user": _ids(table, "user", "No column names the user.", context),
            "start": pd.DatetimeIndex(stays.start).tz_localize("UTC"),
            "end": pd.DatetimeIndex(stays.end).tz_localize("UTC"),
            "energy_kwh": energy,
            "power_kw": power,
        }
    )
    if by_user is not None:
        rows["power_kw"] = rows["power_kw"].fillna(_power_by_user(rows, by_user, context))
    reasons = rules.rejections(table, rows, stays, energy, energy_missing)
    notes = {"unusable power": power_faulty, "not as many cells as the other rows": table.uneven}
    has_users = roles.find(table, "user", context) is not None
    return _sorted_out(rows, reasons, stays.notes | notes, stays, has_users, context)


def _without(
    rows: Mask, what: str, table: Table, stays: Stays, context: Context
) -> tuple[Table, Stays]:
    if rows.all():
        raise InputError("It has no rows with times.")
    if rows.any():
        context.choose(f"Skipped {what} on {line_list(table.lines[rows])}.")
    return table.keep(~rows), stays.keep(~rows)


def _check_width(table: Table) -> None:
    long = table.overlong
    if 2 * long.sum() > len(long):
        raise InputError(
            f"Most rows have more cells than the header, line {table.lines[long.argmax()]} for "
            "one. If decimal commas split the numbers, save the file with semicolons between "
            "cells; otherwise add the missing name to the header."
        )


def _ids(table: Table, role: str, otherwise: str, context: Context) -> Any:
    column = roles.find(table, role, context)
    context.choose(f"The {role} is {show(column.name)}." if column else otherwise)
    if column is None:
        return pa.nulls(len(table.lines), pa.string()).to_pandas()
    if (like_none := column.missing() & ~column.empty()).any():
        context.choose(f"{show(column.cell(like_none.argmax()))} in it is an id like any other.")
    return pc.if_else(column.empty(), None, normalised(column.text, "NFC")).to_pandas()


def _power_by_user(rows: Any, by_user: amounts.UserPower, context: Context) -> Any:
    power = rows["user"].map(by_user.power_kw).astype(np.float64)
    if power.isna().all():
        raise InputError(
            "None of its users has a power in the table of power by user. Check that both spell "
            "the ids alike, or name the log's column with "
            f"{context.option('columns', 'NAME', 'user')}."
        )
    context.choose(f"The table of power by user covers {power.notna().sum():,} rows.")
    return power


def _sorted_out(
    rows: Any,
    reasons: dict[str, Mask],
    notes: dict[str, Mask],
    stays: Stays,
    has_users: bool,
    context: Context,
) -> SessionLog:
    applies = np.array(list(reasons.values()))
    usable = ~applies.any(axis=0)
    rejected = pd.DataFrame(
        {
            "line": rows["line"].to_numpy()[~usable],
            "reason": np.array(list(reasons))[applies[:, ~usable].argmax(axis=0)],
            "energy_kwh": rows["energy_kwh"].fillna(0.0).to_numpy()[~usable],
        }
    )
    if 4 * len(rejected) > len(rows):
        context.warn(
            f"{len(rejected):,} of {len(rows):,} rows cannot be used, most often for this reason: "
            f"{rejected['reason'].mode()[0]}."
        )
    sessions = rows[usable].reset_index(drop=True)
    notes = rules.remarks(sessions) | {reason: mask[usable] for reason, mask in notes.items()}
    row, reason = np.nonzero(np.array(list(notes.values())).T)
    noted = {"line": sessions["line"].to_numpy()[row], "reason": np.array(list(notes))[reason]}
    sessions["session"] = rules.unique_ids(sessions["session"], sessions["line"])
    return SessionLog(
        sessions=sessions,
        rejected=rejected,
        notes=pd.DataFrame(noted),
        has_users=has_users,
        timezone=stays.timezone,
        clock=stays.clock,
        choices=tuple(context.choices),
        warnings=tuple(context.warnings),
    )
