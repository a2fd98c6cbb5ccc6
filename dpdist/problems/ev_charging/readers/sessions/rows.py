"""Reading a table with a format. The result for a row depends only on the same user's rows."""

from typing import Any

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dpdist._support.checks import Array, IntArray
from dpdist._tables.cells import Mask, field, floats, matches, normalised
from dpdist._tables.decoding import DAMAGE
from dpdist._tables.quantities import POWER, read_numbers
from dpdist._tables.table import Column, Table

from . import rules
from .format import OCPP_ROLES, UNITS, LogFormat, PowerTableFormat
from .stays import read_stays, timeless


@attrs.frozen(eq=False)
class Outcome:
    """The frames of a `SessionLog`, and the lines that were skipped as totals or remarks."""

    sessions: Any
    rejected: Any
    notes: Any
    skipped: IntArray
    merged_anonymous_rows: bool


def read_rows(table: Table, format: LogFormat, power_by_user: Any, *, shared_ids: bool) -> Outcome:
    """Sort a table's rows into sessions and rejected rows.

    With `shared_ids`, two users may have sessions with the same id, so that one user's row never
    causes another user's session to be renamed.
    """
    skipped = not_sessions(table, format)
    table, skipped_lines = table.keep(~skipped), table.lines[skipped]
    columns, stays = format.columns.by_role, read_stays(table, format)
    energy, energy_missing = read_energy(table, format)
    power, power_missing = _numbers(table, format, "power")
    rows = pd.DataFrame(
        {
            "line": table.lines,
            "session": read_ids(table, format.columns.session),
            "user": read_ids(table, format.columns.user),
            "start": pd.DatetimeIndex(stays.start).tz_localize("UTC"),
            "end": pd.DatetimeIndex(stays.end).tz_localize("UTC"),
            "energy_kwh": energy,
            "power_kw": np.where(power > 0, power, np.nan),
        }
    )
    if power_by_user is not None:
        rows["power_kw"] = rows["power_kw"].fillna(rows["user"].map(power_by_user).astype(float))
    ids = [table[columns[role]].text for role in ("session", "user") if role in columns]
    damaged = np.any([np.zeros(len(rows), bool), *(matches(text, DAMAGE) for text in ids)], axis=0)
    reasons = rules.rejections(table, stays, energy, energy_missing, damaged)
    applies = np.array(list(reasons.values()))
    comparable = np.asarray(~applies.any(axis=0))
    if not format.rows.merge_anonymous_repeats:
        comparable &= rows["user"].notna().to_numpy()
    applies = np.vstack([applies, rules.repeated_rows(table, rows, comparable)])
    usable = ~applies.any(axis=0)
    rejected = {
        "line": table.lines[~usable],
        "reason": np.array([*reasons, "repeated row"])[applies[:, ~usable].argmax(axis=0)],
        "energy_kwh": np.nan_to_num(energy[~usable]),
    }
    sessions = rows[usable].reset_index(drop=True)
    owners = _owners(sessions["user"]) if shared_ids else np.zeros(len(sessions), dtype=np.int64)
    remarks = stays.notes | {
        "unusable power": ~(power > 0) & ~power_missing,
        "not as many cells as the other rows": table.uneven,
    }
    for role in sorted(OCPP_ROLES.keys() & columns):
        column = table[columns[role]]
        numbers = read_ocpp_numbers(column, role)
        sessions[role] = pd.array(numbers[usable], dtype="Int64")
        remarks[f"unusable {role}"] = np.isnan(numbers) & ~column.missing()
    notes = rules.remarks(sessions, owners, has_users="user" in columns)
    notes |= {reason: mask[usable] for reason, mask in remarks.items()}
    row, reason = np.nonzero(np.array(list(notes.values())).T)
    noted = {"line": sessions["line"].to_numpy()[row], "reason": np.array(list(notes))[reason]}
    sessions["session"] = rules.unique_ids(sessions["session"], sessions["line"], owners)
    merged = bool(rows["user"][applies[-1]].isna().any())
    return Outcome(sessions, pd.DataFrame(rejected), pd.DataFrame(noted), skipped_lines, merged)


def not_sessions(table: Table, format: LogFormat) -> Mask:
    """The rows that are totals or remarks. None of them has a time, so none could be a session."""
    without_times = timeless(table, format)
    found = table.remarks(without_times)
    if format.rows.sum_row != "none" and not found.all():
        row = np.flatnonzero(~found)[0 if format.rows.sum_row == "first" else -1]
        found[row] = without_times[row] and table.is_wordless(row)
    return found


def read_energy(table: Table, format: LogFormat) -> tuple[Array, Mask]:
    """Each row's kWh (NaN where there is none), and which rows leave it blank."""
    if format.columns.energy:
        energy, missing = _numbers(table, format, "energy")
    else:
        before, before_missing = _numbers(table, format, "meter_start")
        after, after_missing = _numbers(table, format, "meter_end")
        energy, missing = np.round(after - before, 9), before_missing | after_missing
    energy[table.having()] = np.nan  # the cells may have shifted, so this may be another value
    return energy, missing


def read_power_by_user(table: Table, format: PowerTableFormat) -> Any:
    """A Series of kW by user, which is NaN for a user who is given two different powers."""
    power = pd.Series(read_numbers(table[format.columns.power], format.power, POWER))
    rows = pd.DataFrame({"user": read_ids(table, format.columns.user), "kw": power})
    rows = rows[(power > 0) & ~table.having()].dropna().drop_duplicates()
    rows.loc[rows["user"].duplicated(keep=False), "kw"] = np.nan
    return rows.drop_duplicates("user").set_index("user")["kw"]


def _numbers(table: Table, format: LogFormat, role: str) -> tuple[Array, Mask]:
    """The values for a role, and which cells are blank."""
    name = format.columns.by_role.get(role)
    if name is None:
        return np.full(len(table.lines), np.nan), np.ones(len(table.lines), dtype=bool)
    return read_numbers(table[name], format.spellings[role], UNITS[role]), table[name].missing()


def read_ids(table: Table, name: str) -> Any:
    """A column as a Series of text, which is missing where a cell or the `name` is empty."""
    if not name:
        return pa.nulls(len(table.lines), pa.string()).to_pandas()
    column = table[name]
    return pc.if_else(column.empty(), None, normalised(column.text, "NFC")).to_pandas()


def read_ocpp_numbers(column: Column, role: str) -> Array:
    """Each cell as a whole number that OCPP allows for `role`, or else NaN."""
    digits = pc.extract_regex(column.text, r"^(?P<whole>-?\d{1,10})(?:[.,]0{1,2})?$")
    numbers = floats(field(digits, "whole"))
    return np.where((numbers >= OCPP_ROLES[role]) & (numbers < 2**31), numbers, np.nan)


def _owners(users: Any) -> IntArray:
    """An integer code for each row's user. A session with no user gets a code of its own."""
    codes = np.asarray(users.factorize()[0], dtype=np.int64)
    return np.where(codes >= 0, codes, -1 - np.arange(len(codes)))
