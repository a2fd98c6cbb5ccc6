"""The CSV files of a release."""

import datetime as dt
from typing import Any, BinaryIO

import numpy as np

from dpdist._checks import IntArray
from dpdist._extras import require
from dpdist.problems.ev_charging.planning.fleet import instants
from dpdist.problems.ev_charging.planning.pieces import moment
from dpdist.problems.ev_charging.planning.schedule import Schedule

# What makes a spreadsheet evaluate a cell, and the escape itself so that escaping can be undone.
_FORMULA = r"^(['\t\r\n]|\s*[-=+@＝＋－＠])"
# Twelve decimals keep a microwatt-hour exact, and drop the tails of binary fractions.
_DECIMALS = 12


def write_signals(schedule: Schedule, file: BinaryIO) -> None:
    """One row a round. It reads the horizon and the public result, and nothing else."""
    lines = [["round", *schedule.horizon.labels]]
    for k, signal in enumerate(schedule.result.public.signals.tolist(), start=1):
        lines.append([str(k), *map(repr, signal)])
    file.write("".join(",".join(line) + "\n" for line in lines).encode())


def write_schedules(schedule: Schedule, file: BinaryIO) -> None:
    """One row for each slot in which a session has power."""
    sessions, users = (_ids(schedule.log.sessions[name]) for name in ("session", "user"))
    times = _Times(schedule.horizon.timezone)
    file.write(b"session,user,start,power_kw\n")
    for session, start, power in schedule._powered_slots():
        power = power.round(_DECIMALS)
        session, start, power = (column[power > 0] for column in (session, start, power))
        _write_rows([sessions.take(session), users.take(session), times(start), power], file)


def write_sessions(schedule: Schedule, file: BinaryIO) -> None:
    """One row for each usable session, with what became of its energy."""
    sessions, times = schedule.sessions(), _Times(schedule.horizon.timezone)
    amounts = ["power_kw", "energy_kwh", "scheduled_kwh", "shortfall_kwh", "outside_kwh"]
    file.write(f"line,session,user,start,end,{','.join(amounts)}\n".encode())
    columns = [
        sessions["line"].to_numpy(),
        *(_ids(sessions[name]) for name in ("session", "user")),
        *(times(instants(sessions[name])) for name in ("start", "end")),
        *(sessions[name].round(_DECIMALS) for name in amounts),
    ]
    _write_rows(columns, file)


class _Times:
    """Writes instants as ISO 8601 with an offset, each distinct one only once."""

    def __init__(self, zone: dt.tzinfo) -> None:
        self._zone, self._known = zone, dict[int, str]()

    def __call__(self, times: IntArray) -> Any:
        distinct, index = np.unique(times, return_inverse=True)
        for time in set(distinct.tolist()).difference(self._known):
            self._known[time] = moment(time, self._zone).isoformat()
        pa = require("pyarrow", extra="cli")
        return pa.array([self._known[time] for time in distinct.tolist()], pa.string()).take(index)


def _ids(column: Any) -> Any:
    """The ids, with an apostrophe before each that a spreadsheet would not keep as text."""
    pa, compute = require("pyarrow", extra="cli"), require("pyarrow.compute", extra="cli")
    return compute.replace_substring_regex(pa.array(column, pa.string()), _FORMULA, r"'\1")


def _write_rows(columns: list[Any], file: BinaryIO) -> None:
    pa, csv = require("pyarrow", extra="cli"), require("pyarrow.csv", extra="cli")
    table = pa.table(columns, names=[str(k) for k in range(len(columns))])
    csv.write_csv(table, file, csv.WriteOptions(include_header=False))
