"""The CSV files in ``private/``."""

import datetime as dt
from typing import Any, BinaryIO

import numpy as np

from dpdist._support.checks import IntArray
from dpdist._support.extras import require
from dpdist.problems.ev_charging.planning.fleet import instants
from dpdist.problems.ev_charging.planning.pieces import MINUTE, SECOND, moment
from dpdist.problems.ev_charging.planning.schedule import Schedule

# Starts that make a spreadsheet evaluate a cell. The apostrophe is escaped too, to be reversible.
_FORMULA = r"^(['\t\r\n]|\s*[-=+@＝＋－＠])"
# Far finer than any meter, and coarse enough to hide floating-point errors.
_DECIMALS = 12


def write_schedules(schedule: Schedule, file: BinaryIO) -> None:
    """One row for each slot in which a session has power."""
    sessions, users = (_ids(schedule.log.sessions[name]) for name in ("session", "user"))
    horizon, origins = schedule.horizon, np.unique(schedule._fleet.pieces.origin)
    starts = origins[:, None] + np.arange(horizon.slots) * horizon.slot_minutes * MINUTE
    labels = _times(starts.ravel(), horizon.timezone)  # once, since many rows share each
    file.write(b"session,user,start,power_kw\n")
    for cells, exact in schedule._fleet.unfold(schedule._allocations):
        power = exact.round(_DECIMALS)
        shown = np.flatnonzero(power > 0)
        pieces, piece, slot = cells.take(shown)
        session, day = pieces.session.take(piece), np.searchsorted(origins, pieces.origin)
        times = labels.take(day.take(piece) * horizon.slots + slot)
        _write_rows([sessions.take(session), users.take(session), times, power.take(shown)], file)


def write_sessions(schedule: Schedule, file: BinaryIO) -> None:
    """One row for each usable session, with what became of its energy."""
    sessions, zone = schedule.sessions(), schedule.horizon.timezone
    amounts = ["power_kw", "energy_kwh", "scheduled_kwh", "shortfall_kwh", "outside_kwh"]
    file.write(f"line,session,user,start,end,{','.join(amounts)}\n".encode())
    columns = [
        sessions["line"].to_numpy(),
        *(_ids(sessions[name]) for name in ("session", "user")),
        *(_times(instants(sessions[name]), zone) for name in ("start", "end")),
        *(sessions[name].round(_DECIMALS) for name in amounts),
    ]
    _write_rows(columns, file)


def _times(times: IntArray, zone: dt.tzinfo) -> Any:
    """Instants as ISO 8601 text, to the second, with the zone's offset."""
    pd, pa = require("pandas", extra="cli"), require("pyarrow", extra="cli")
    compute = require("pyarrow.compute", extra="cli")
    seconds = times // SECOND
    clock = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone).tz_localize(None)
    clock = clock.to_numpy(dtype="datetime64[s]")
    _, first, era = np.unique(
        clock.view(np.int64) - seconds, return_index=True, return_inverse=True
    )
    offsets = [moment(int(time) * SECOND, zone).isoformat()[19:] for time in seconds[first]]
    text = compute.replace_substring(pa.array(clock).cast(pa.large_string()), " ", "T")
    endings, nothing = pa.array(offsets, text.type).take(era), pa.scalar("", text.type)
    return compute.binary_join_element_wise(text, endings, nothing)


def _ids(column: Any) -> Any:
    """The ids, with an apostrophe before each that a spreadsheet would not keep as text."""
    pa, compute = require("pyarrow", extra="cli"), require("pyarrow.compute", extra="cli")
    ids = pa.array(column, pa.string())
    is_formula = compute.match_substring_regex(ids, _FORMULA)  # far quicker than replacing
    return compute.if_else(is_formula, compute.binary_join_element_wise("'", ids, ""), ids)


def _write_rows(columns: list[Any], file: BinaryIO) -> None:
    pa, csv = require("pyarrow", extra="cli"), require("pyarrow.csv", extra="cli")
    table = pa.table(columns, names=[str(k) for k in range(len(columns))])
    csv.write_csv(table, file, csv.WriteOptions(include_header=False, batch_size=8192))
