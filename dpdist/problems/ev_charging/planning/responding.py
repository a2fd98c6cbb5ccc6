"""Compute each session's schedule from a public signal. No privacy budget is spent."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from dpdist._support.checks import Array, number
from dpdist.errors import InputError
from dpdist.model.problem import Problem
from dpdist.model.users import Users
from dpdist.problems.ev_charging.objective import LoadVariance
from dpdist.problems.ev_charging.planning.checks import require_log, require_type
from dpdist.problems.ev_charging.planning.daily_population import DailyPopulation
from dpdist.problems.ev_charging.planning.daily_signal import DailySignal
from dpdist.problems.ev_charging.planning.fleet import Fleet
from dpdist.problems.ev_charging.planning.grid import Grid
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.problems.ev_charging.planning.learning import folded
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.problems.ev_charging.planning.scheduling import (
    warnings_about_failures,
    warnings_about_load,
    warnings_about_log,
)
from dpdist.problems.ev_charging.planning.station import Station
from dpdist.solver import Solver

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import SessionLog

_STILL_PLUGGED_IN = (
    "NOT SCHEDULED: the log has no end time on {lines}. A car that is still plugged in needs its "
    "expected departure as the end, and the energy that it is expected to take."
)
_NO_RECORD = (
    "This run has no result.json, so its base load is not known, and there is no comparison or "
    "report. The schedules match the original ones if dpdist schedule made the run, and you give "
    "the same --timezone and --max-rate. They differ if a program set eta or another algorithm."
)


def respond_sessions(
    signal: DailySignal,
    log: "SessionLog",
    *,
    max_rate: float | None = None,
    station: Station | None = None,
) -> Schedule:
    """Compute a schedule for each session of a log, from a public signal.

    Each schedule depends only on the signal and that session, so no privacy budget is spent. It
    needs the ``cli`` extra.

    Parameters
    ----------
    signal
        The day's signal. If it is from a run of :func:`schedule_sessions`, the result is that run's
        schedules again, with that function's rule for stays that cross the horizon's edges.
    log, station
        As for :func:`schedule_sessions`.
    max_rate
        The power, in kW, of sessions that have none in the log. If the signal is from a run of
        :func:`schedule_sessions`, the default is that run's value.

    Returns
    -------
    Schedule

    Raises
    ------
    InputError
        If the whole log is before or after the horizon, so that the signal is for another day.
        (``dpdist respond --start TIME`` checks the day directly.) Also if the log's times have no
        zone and the horizon is not in UTC: read the log with the signal's zone. The command does
        that by itself, unless it is given a format.

    Notes
    -----
    A stay that crosses an edge of the horizon gets the energy that it would draw inside the horizon
    if it charged at full power from its arrival, as in :meth:`DailySignal.respond`. So the signals
    of consecutive days give each session its energy exactly once.

    Energy that does not fit before the horizon ends counts as *outside*, and is left for the next
    day's signal. The session's OCPP profile ends with the horizon, and the station then applies no
    limit. :meth:`DailySignal.respond` differs here: its schedule covers the whole stay.

    For a signal from :meth:`DailyPopulation.signal_for`, the comparison's ``"no-data"`` is that of
    :func:`backtest`, with the signal's own fleet size, confidence and variation.

    Examples
    --------
    >>> import pandas as pd
    >>> from dpdist import Solver
    >>> from dpdist.problems.ev_charging import planning, readers
    >>> stay = {"start": ["2025-01-15 18:00"], "end": ["2025-01-16 07:00"], "kWh": [20]}
    >>> log = readers.read_sessions(pd.DataFrame(stay), timezone="UTC")
    >>> load = readers.read_load(pd.DataFrame({"time": ["00:00", "12:00"], "kW": [1, 2]}))
    >>> day = planning.Horizon("2025-01-15 12:00", slot_minutes=60, timezone="UTC")
    >>> population = planning.learn_population(log, day, Solver(1.0), max_rate=7.4)
    >>> signal = population.signal_for(load, day, fleet_size=1)
    >>> planning.respond_sessions(signal, log, max_rate=7.4).energy["scheduled"]
    20.0
    """
    from dpdist._tables.context import line_list  # it loads pandas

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
    if len(unended := log.rejected.loc[log.rejected["reason"] == "missing end", "line"]):
        notes.append(_STILL_PLUGGED_IN.format(lines=line_list(unended.tolist())))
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
        no_data=functools.partial(_no_data_load, signal, users) if signal._margin else None,
    )


def _no_data_load(signal: DailySignal, users: Users) -> Array:
    """The users' load if the signal had been planned before learning, as in a backtest."""
    grid, size, margin = signal._grid, signal.fleet_size, signal._margin
    assert grid is not None
    assert size is not None
    assert margin is not None
    day = folded(signal.horizon)
    # The example users depend on public settings alone, so learning from nobody gives them too.
    nobody = Users(signal._charging, {"max_rate": np.zeros((0, day.slots)), "energy": np.zeros(0)})
    problem = Problem(LoadVariance(np.zeros(day.slots)), nobody, size=1)
    examples = DailyPopulation(Solver(1.0, rounds=1, progress=False).learn(problem), day)
    no_data = examples._unlearned()._signal_on(grid, size, **margin)
    return np.asarray(answers_to(no_data, users)[0].sum(axis=0))


def answers_to(signal: DailySignal, users: Users) -> tuple[Array, str | None]:
    """The users' allocations, and the first cause of failure if any of them failed."""
    if not users.size:
        return np.zeros((0, signal.horizon.slots)), None
    allocations, faults = signal.signal._answers(users)
    return allocations, faults.cause


def _require_overlap(log: "SessionLog", horizon: Horizon) -> None:
    """Refuse a day before or after the whole log. A day within it may have no sessions."""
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
