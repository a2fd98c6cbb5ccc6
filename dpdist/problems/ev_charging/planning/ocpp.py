"""Schedules as charging stations take them."""

import datetime as dt
import itertools
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from dpdist._support.checks import Array, IntArray, whole
from dpdist.problems.ev_charging.planning.pieces import MINUTE, SECOND, moment
from dpdist.problems.ev_charging.planning.schedule import Schedule

_LARGEST_ID = 2**31 - 1  # OCPP's integers have 32 bits and a sign


def ocpp_profiles(
    schedule: Schedule, *, connector: int = 1
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each scheduled session's id with an OCPP 1.6 ``SetChargingProfile`` payload.

    The profile is an absolute ``TxProfile`` that runs from the first to the last moment of the
    stay within the horizon. A limit is the power *while the car is plugged in*, so in a partly
    covered slot it is above the slot's mean. Limits are whole watts, rounded up. Each payload is
    for its own session's station alone.

    Two users can have sessions with the same id. The payloads come in the order of the rows of
    :meth:`Schedule.sessions` that have ``scheduled_kwh`` above 0.

    Parameters
    ----------
    schedule
        From :func:`schedule_sessions`.
    connector
        The ``connectorId`` of every payload. Set it, and add a ``transactionId``, from your own
        records.

    Examples
    --------
    >>> import pandas as pd
    >>> from dpdist import Solver
    >>> from dpdist.problems.ev_charging import planning, readers
    >>> stay = {"start": ["2025-01-15 18:10"], "end": ["2025-01-15 18:20"], "kWh": [1]}
    >>> log = readers.read_sessions(pd.DataFrame(stay))
    >>> load = readers.read_load(pd.DataFrame({"time": ["00:00", "12:00"], "kW": [1, 2]}))
    >>> horizon = planning.Horizon("2025-01-15 12:00")
    >>> schedule = planning.schedule_sessions(log, load, horizon, Solver(1.0), max_rate=6)
    >>> [(session, payload)] = ocpp_profiles(schedule)
    >>> plan = payload["csChargingProfiles"]["chargingSchedule"]
    >>> plan["startSchedule"], plan["duration"], plan["chargingSchedulePeriod"]
    ('2025-01-15T18:10:00Z', 600, [{'startPeriod': 0, 'limit': 6000}])
    """
    ids = schedule.log.sessions["session"].tolist()
    for row, payload in payloads_by_row(schedule, whole("connector", connector)):
        yield ids[row], payload


def payloads_by_row(schedule: Schedule, connector: int = 1) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each payload, with its session's position among the log's usable ones."""
    fleet, width = schedule._fleet, schedule.horizon.slot_minutes * MINUTE
    ids, users = (schedule.log.sessions[name].tolist() for name in ("session", "user"))
    taken: set[int] = set()
    for session, cells, power in fleet.unfold(schedule.result.private.allocations):
        # OCPP wants multiples of 0.1. Only whole numbers pass that test in binary arithmetic too.
        watts = np.ceil((1000 * power * (width / (cells.end - cells.begin))).round(6))
        cuts = [0, *(np.flatnonzero(np.diff(session)) + 1).tolist(), len(session)]
        for rows in itertools.starmap(slice, itertools.pairwise(cuts)):
            row = int(session[rows.start])
            if fleet.scheduled[row] == 0:
                continue
            profile = {
                "chargingProfileId": _profile_id(
                    (ids[row], users[row], int(fleet.start[row])), taken
                ),
                "stackLevel": 0,
                "chargingProfilePurpose": "TxProfile",
                "chargingProfileKind": "Absolute",
                "chargingSchedule": _plan(cells.begin[rows], cells.end[rows], watts[rows]),
            }
            yield row, {"connectorId": connector, "csChargingProfiles": profile}


def _profile_id(session: object, taken: set[int]) -> int:
    """A free number, from the session itself: a running count would tell a station of others."""
    number = zlib.crc32(ascii(session).encode()) % _LARGEST_ID + 1
    while number in taken:
        number = number % _LARGEST_ID + 1
    taken.add(number)
    return number


def _plan(begin: IntArray, end: IntArray, watts: Array) -> dict[str, Any]:
    start = int(begin[0]) // SECOND * SECOND
    periods: list[dict[str, int]] = []
    reached = int(begin[0])
    for first, last, limit in zip(begin.tolist(), end.tolist(), watts.tolist(), strict=True):
        # Folded days that end early leave gaps in a stay.
        for time, value in [(reached, 0)] * (first > reached) + [(first, int(limit))]:
            if not periods or periods[-1]["limit"] != value:
                periods.append({"startPeriod": (time - start) // SECOND, "limit": value})
        reached = last
    return {
        "startSchedule": f"{moment(start, dt.UTC):%Y-%m-%dT%H:%M:%SZ}",
        "duration": -((start - reached) // SECOND),
        "chargingRateUnit": "W",
        "chargingSchedulePeriod": periods,
    }
