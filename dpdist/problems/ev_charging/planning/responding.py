"""From a public signal and a log to each session's schedule, with no release."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from dpdist._support.checks import Array, number
from dpdist.errors import InputError
from dpdist.model.problem import Problem
from dpdist.model.users import Users
from dpdist.problems.ev_charging.planning.checks import require_log, require_type
from dpdist.problems.ev_charging.planning.daily_signal import DailySignal
from dpdist.problems.ev_charging.planning.fleet import Fleet
from dpdist.problems.ev_charging.planning.grid import Grid
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.problems.ev_charging.planning.scheduling import (
    warnings_about_failures,
    warnings_about_load,
    warnings_about_log,
)
from dpdist.problems.ev_charging.planning.station import Station

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import SessionLog

_NO_RECORD = (
    "This run has no result.json, so its base load is not known, and there is no comparison or "
    "report. The schedules are that run's own if the command made it, and --timezone and "
    "--max-rate are as they were. They differ if a program set eta or another algorithm."
)


def respond_sessions(
    signal: DailySignal,
    log: "SessionLog",
    *,
    max_rate: float | None = None,
    station: Station | None = None,
) -> Schedule:
    """Give each session of a log its schedule, from the signal and that session alone.

    It spends nothing. A stay that crosses the horizon's edge gets the energy that it would draw
    inside if it charged flat out from plug-in, as in :meth:`DailySignal.respond`. The signal of a
    run of :func:`schedule_sessions` gives that run's schedules again, by that run's rule. It needs
    the ``cli`` extra.

    Parameters
    ----------
    signal
        For a horizon that is not wholly before or after the log.
    log, station
        As for :func:`schedule_sessions`.
    max_rate
        Likewise. By default that of the run which made the signal, if one did.

    Examples
    --------
    >>> import pandas as pd
    >>> from dpdist import Solver
    >>> from dpdist.problems.ev_charging import planning, readers
    >>> stay = {"start": ["2025-01-15 18:00"], "end": ["2025-01-16 07:00"], "kWh": [20]}
    >>> log = readers.read_sessions(pd.DataFrame(stay), timezone="UTC")
    >>> load = readers.read_load(pd.DataFrame({"time": ["00:00", "12:00"], "kW": [1, 2]}))
    >>> day = Horizon("2025-01-15 12:00", slot_minutes=60, timezone="UTC")
    >>> population = planning.learn_population(log, day, Solver(1.0), max_rate=7.4)
    >>> signal = population.signal_for(load, day, fleet_size=1)
    >>> respond_sessions(signal, log, max_rate=7.4).energy["scheduled"]
    20.0
    """
    require_type("signal", signal, DailySignal, "DailySignal.load(path)")
    require_type("station", station, Station | None, "Station(...)")
    horizon = signal.horizon
    require_log(log, horizon, of_a_signal=True)
    _require_overlap(log, horizon)
    max_rate = signal._max_rate if max_rate is None else number("max_rate", max_rate)
    fleet = Fleet.from_log(log, horizon, max_rate, soonest=not signal._is_of_a_run)
    users = fleet.users(signal._charging)
    allocations, cause = answers_to(signal, users)
    served = fleet.without(np.flatnonzero(~np.isfinite(allocations).all(axis=1)))

    grid = signal._grid or Grid(horizon=horizon, base_load=np.zeros(horizon.slots))
    notes = [*warnings_about_failures(served, cause), *warnings_about_log(log, fleet)]
    notes += signal.warnings
    if signal._grid is None:
        notes.append(_NO_RECORD)
    else:
        notes += warnings_about_load(grid, fleet, allocations.sum(axis=0))
    return Schedule(
        log=log,
        base_load=None,
        horizon=horizon,
        station=station or Station(),
        problem=Problem(grid.objective, users, size=signal.fleet_size, limits=grid.limits),
        result=None,
        guarantee=signal.guarantee,
        warnings=tuple(notes),
        failed_lines=served.failed_lines,
        fleet=served,
        grid=signal._grid,
        answers=allocations,
    )


def answers_to(signal: DailySignal, users: Users) -> tuple[Array, str | None]:
    """The allocations, and the first cause if some of them failed."""
    if not users.size:
        return np.zeros((0, signal.horizon.slots)), None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        allocations = signal.signal.respond(users)
    causes = (str(each.message).partition("The first cause: ")[2] for each in caught)
    return allocations, next(filter(None, causes), None)


def _require_overlap(log: "SessionLog", horizon: Horizon) -> None:
    """A quiet day within the log is no mistake, but a day beyond it is."""
    sessions = log.sessions
    if horizon.fold_days or not len(sessions):
        return
    first, last = sessions["start"].min(), sessions["end"].max()
    if last <= horizon.start or horizon.end <= first:
        first, last = (
            f"{time.tz_convert(horizon.timezone):%Y-%m-%d %H:%M}" for time in (first, last)
        )
        raise InputError(
            f"The signal is for another day: it covers {horizon}, and the log runs from {first} to "
            f"{last}. Make a signal for the day of the sessions (dpdist signal --start TIME)."
        )
