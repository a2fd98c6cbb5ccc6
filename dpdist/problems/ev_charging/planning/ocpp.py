"""Export a schedule as OCPP 1.6 requests for charging stations."""

from collections.abc import Iterator
from typing import Any

import attrs

from dpdist._support.checks import whole
from dpdist.problems.ev_charging.planning.chargers import fitted
from dpdist.problems.ev_charging.planning.charging_profile import LARGEST_ID
from dpdist.problems.ev_charging.planning.schedule import Schedule


def ocpp_profiles(
    schedule: Schedule, *, connector: int | None = None
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield an OCPP 1.6 ``SetChargingProfile`` request for each scheduled session.

    Each request holds an absolute ``TxProfile`` that covers the part of the stay within the
    horizon. The schedule's :class:`Station` can follow the profile, and it gives the session its
    scheduled energy. It has a ``transactionId`` if the log gives one.

    A request reveals its session's data, so send it only to that session's station.

    Parameters
    ----------
    schedule
        The result of :func:`schedule_sessions` or :func:`respond_sessions`.
    connector
        The ``connectorId`` of every request. By default, each session's own from the log, or 1.

    Yields
    ------
    session : str
        The session's id. Two users can have sessions with the same id. To tell them apart, use the
        order: it is that of the rows of :meth:`Schedule.sessions` with ``scheduled_kwh`` above 0.
    payload : dict
        The request, ready to be encoded as JSON. See :doc:`/reference/output-files`.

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
    >>> [(session, payload)] = planning.ocpp_profiles(schedule)
    >>> plan = payload["csChargingProfiles"]["chargingSchedule"]
    >>> plan["startSchedule"], plan["duration"], plan["chargingSchedulePeriod"]
    ('2025-01-15T18:10:00Z', 600, [{'startPeriod': 0, 'limit': 6000, 'numberPhases': 1}])
    """
    ids = schedule.log.sessions["session"].tolist()
    connector = None if connector is None else whole("connector", connector)
    for row, payload in payloads_by_row(schedule, connector):
        yield ids[row], payload


def payloads_by_row(
    schedule: Schedule, connector: int | None = None
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each session's position among the log's usable sessions, with its payload."""
    fleet, sessions, station = schedule._fleet, schedule.log.sessions, schedule.station
    numbers = sessions.reindex(columns=["connector", "transaction"]).astype(object)
    connectors, transactions = numbers.where(numbers.notna(), None).to_numpy().T
    taken: set[int] = set()
    for rows, periods, cars in fitted(fleet, schedule._allocations, sessions, station):
        for row, profile in zip(rows.tolist(), station._profiles(periods, cars), strict=True):
            if fleet.scheduled[row] == 0:
                continue
            while profile.id in taken:
                profile = attrs.evolve(profile, id=profile.id % LARGEST_ID + 1)
            taken.add(profile.id)
            plug = connector or connectors[row] or 1
            yield row, profile.payload(connector=plug, transaction=transactions[row])
