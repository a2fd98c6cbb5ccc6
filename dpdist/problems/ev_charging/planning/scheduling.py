"""From a log of sessions to its schedule, by one private solve."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import attrs
import numpy as np

from dpdist._support.checks import number, whole
from dpdist.errors import InputError, attach_public_result
from dpdist.model.problem import Problem
from dpdist.model.users import Users
from dpdist.problems.ev_charging.charging import EVCharging
from dpdist.problems.ev_charging.objective import LoadVariance
from dpdist.problems.ev_charging.planning.fleet import MAX_FOLDED_DAYS, POWER_REMEDY, Fleet
from dpdist.problems.ev_charging.planning.horizon import Horizon, base_load_on
from dpdist.problems.ev_charging.planning.output import OutputFolder
from dpdist.problems.ev_charging.planning.public_side import PublicSide
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.problems.ev_charging.planning.station import Station
from dpdist.result import PublicResult, Result
from dpdist.solver import Solver

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import LoadCurve, SessionLog

#: In kWh: about 200 km of driving. It is a constant, so that it says nothing about any log.
DEFAULT_ENERGY_LIMIT = 40.0
_UTC_NAMES = (None, "UTC", "+00:00")


def schedule_sessions(
    log: "SessionLog",
    base_load: "LoadCurve",
    horizon: Horizon,
    solver: Solver,
    *,
    households: float = 1,
    max_rate: float | None = None,
    energy_limit: float = DEFAULT_ENERGY_LIMIT,
    fleet_size: int | None = None,
    station: Station | None = None,
    out: OutputFolder | None = None,
) -> Schedule:
    """Schedule a log's sessions so as to flatten the load, with private signals.

    Each session gets its own energy in its own window. The protected unit is a person if the log
    has a column of users, a person-day if days are folded too, and otherwise a session. Every
    argument but `log` is public: take none of them from it. It needs the ``cli`` extra.

    The guarantee states the log's ``conditions``. An exception after the charge has a
    ``public_result``, as from :meth:`~dpdist.Solver.solve`.

    Parameters
    ----------
    log, base_load
        From ``read_sessions`` and ``read_load``.
    horizon
        A stay that crosses its edge gets the share of its energy that matches its time inside.
    solver
        It is run once, after everything that can be refused has been.
    households
        How many households `base_load` is multiplied by. With 1 it is the total.
    max_rate
        In kW, the power of each session for which the log gives none. It caps no other session,
        and plays no part in the guarantee. Without it such a session gets nothing, or the log is
        refused if it has no power at all or has ``conditions``.
    energy_limit
        In kWh, the most of one unit's energy that the coordinator sees. The noise grows with
        it. A unit that needs more is still protected, and still gets all its energy.
    fleet_size
        An estimate of the number of units that charge in the horizon. By default that number is
        released with noise, which takes a twentieth of ε.
    station
        What the chargers can follow, by default ``Station()``. It shapes the OCPP profiles and the
        load that they draw, and changes neither the signals nor the schedules.
    out
        An :class:`OutputFolder` that has been entered. It gets the public side as soon as the last
        release is made. Its :meth:`~OutputFolder.write` adds the private side.

    Examples
    --------
    >>> import pandas as pd
    >>> from dpdist.problems.ev_charging.readers import read_load, read_sessions
    >>> stay = {"start": ["2025-01-15 18:00"], "end": ["2025-01-15 20:00"], "kWh": [20]}
    >>> load = {"time": ["00:00", "06:00", "12:00", "18:00"], "kW": [1, 2, 3, 6]}
    >>> schedule = schedule_sessions(
    ...     read_sessions(pd.DataFrame(stay)),
    ...     read_load(pd.DataFrame(load)),
    ...     Horizon("2025-01-15 12:00", slot_minutes=60),
    ...     Solver(epsilon=1.0),
    ...     max_rate=7.4,
    ... )
    >>> schedule.profiles()["power_kw"].tolist(), round(schedule.energy["shortfall"], 9)
    ([7.4, 7.4], 5.2)
    """
    from dpdist.problems.ev_charging.readers import LoadCurve, SessionLog  # they load pandas

    for name, value, kind, maker in [
        ("log", log, SessionLog, "read_sessions(...)"),
        ("base_load", base_load, LoadCurve, "read_load(...)"),
        ("horizon", horizon, Horizon, "Horizon(start)"),
        ("solver", solver, Solver, "Solver(epsilon)"),
        ("station", station, Station | None, "Station(...)"),
        ("out", out, OutputFolder | None, "OutputFolder(path)"),
    ]:
        if not isinstance(value, kind):
            raise InputError(f"{name} is of type {type(value).__name__}. Give {maker}.")
    if out is not None:
        out._require_room_for(None)
    _check_clocks(log, base_load, horizon)
    objective = LoadVariance(base_load_on(horizon, base_load), households=households)
    charging = EVCharging(slot_hours=horizon.slot_hours, energy_limit=energy_limit)
    max_rate = None if max_rate is None else number("max_rate", max_rate)
    fleet = Fleet.from_log(log, horizon, max_rate)
    params = {"max_rate": fleet.max_rate, "energy": fleet.energy}
    users = Users(charging, params, owners=fleet.owners, unit=fleet.unit)
    size = None if fleet_size is None else whole("fleet_size", fleet_size)
    problem = Problem(objective, users, size=size or "noisy")
    warnings = (*log.warnings, *base_load.warnings, *_warnings(log, fleet, objective))

    def public_side(public: PublicResult) -> PublicSide:
        conditions = (*public.guarantee.conditions, *log.conditions)
        guarantee = attrs.evolve(public.guarantee, conditions=conditions)
        return PublicSide(
            result=attrs.evolve(public, guarantee=guarantee),
            horizon=horizon,
            objective=objective,
            max_rate=max_rate,
            energy_limit=float(energy_limit),
            fleet_size=size,
        )

    side: PublicSide | None = None

    def keep(public: PublicResult) -> None:
        nonlocal side
        side = public_side(public)
        if out is not None:
            out._keep(side)
        if solver.keep is not None:
            solver.keep(side.result)

    try:
        solved = attrs.evolve(solver, keep=keep).solve(problem)
        side = side or public_side(solved.public)
        result = Result(side.result, solved.private)
        failed = fleet.sessions_of(result.private.failed)
        failed_lines = tuple(log.sessions["line"].iloc[failed].tolist())
        if failed_lines:
            warnings = (failure_of(failed_lines, result), *warnings)
        return Schedule(
            log=log,
            base_load=base_load,
            horizon=horizon,
            station=station or Station(),
            problem=problem,
            result=result,
            warnings=warnings,
            failed_lines=failed_lines,
            fleet=fleet.without(failed),
            public=side,
        )
    except BaseException as error:
        if side is None and (public := getattr(error, "public_result", None)):
            side = public_side(public)
        if side is not None:
            attach_public_result(error, side.result)
            vars(error)["_public_side"] = side  # for an OutputFolder that the error passes through
        raise


def _check_clocks(log: "SessionLog", load: "LoadCurve", horizon: Horizon) -> None:
    """Refuse a log, a load and a horizon whose clock times may mean different things."""
    if not horizon.zoned and (log.clock == "zoned" or log.timezone not in _UTC_NAMES):
        raise InputError(
            "The log's times have a zone or offsets, and the horizon has none. The horizon is "
            "public, so it never takes its zone from the log. Give it one with timezone "
            f"(--timezone {log.timezone or 'ZONE'})."
        )
    if log.naive and any(edge.utcoffset() for edge in (horizon.start, horizon.end)):
        raise InputError(
            f"The horizon is in {horizon.timezone}, and the log's times have no zone. "
            "Say which zone they are in with timezone (--timezone ZONE)."
        )
    if log.naive and load.clock != "naive" and not horizon.zoned:
        raise InputError(
            "The base load's times have a zone, and the log's have none. "
            "Say which zone the log and the start are in with timezone (--timezone ZONE)."
        )


def failure_of(lines: tuple[int, ...], result: Result) -> str:
    """Which lines have no schedule, and why."""
    from dpdist._tables.context import line_list  # it loads pandas

    cause = result.private.failure or "the result was not finite"
    return (
        f"NOT SCHEDULED: the schedule for {line_list(lines)} of the log could not be computed. "
        "That energy is a shortfall, and no cost or load is given for the fleet. "
        f"The first cause: {cause}"
    )


def _warnings(log: "SessionLog", fleet: Fleet, objective: LoadVariance) -> Iterator[str]:
    from dpdist._tables.context import line_list  # it loads pandas

    lines = log.sessions["line"].to_numpy()
    if not fleet.horizon.zoned:
        yield (
            "No time zone was given, so the horizon, and all times that state no zone, are in "
            "UTC. If they are local times, give --timezone."
        )
    if fleet.unpowered.size:
        yield (
            f"NOT SCHEDULED: {fleet.shortfall[fleet.unpowered].sum():,.3f} kWh are a shortfall, as "
            f"the log gives no power on {line_list(lines[fleet.unpowered])}. {POWER_REMEDY}"
        )
    if fleet.cut_short.size:
        yield (
            f"Only the first {MAX_FOLDED_DAYS} days of a stay are folded, and the energy of the "
            f"rest counts as outside. Check the dates on {line_list(lines[fleet.cut_short])}."
        )
    if not len(fleet.energy) and not fleet.unpowered.size:
        span = log.to_dict()
        covered = f" The log runs from {span['first_start']} to {span['last_end']}."
        yield "No session charges within the horizon." + covered * bool(len(log.sessions))
    wanted = fleet.scheduled.sum() + fleet.shortfall.sum()
    if fleet.shortfall.sum() > 0.1 * wanted:
        yield (
            f"{fleet.shortfall.sum() / wanted:.0%} of the energy does not fit in its stay. "
            "Check the charging power (--max-rate), and the units in the log."
        )
    base = np.abs(objective.base_load).sum() * objective.households * fleet.horizon.slot_hours
    if objective.households == 1 and fleet.scheduled.sum() > 20 * base > 0:
        yield (
            "The vehicles take over 20 times the energy of the base load. "
            "If that load is per household, give --households."
        )
