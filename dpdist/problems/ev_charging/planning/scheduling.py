"""Schedule a log of sessions with one private solve."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import attrs
import numpy as np

from dpdist._support.checks import Array, number, whole
from dpdist.errors import attach_public_result
from dpdist.limits import no_warnings_of_limits
from dpdist.model.problem import Problem
from dpdist.problems.ev_charging.charging import EVCharging
from dpdist.problems.ev_charging.planning.checks import require_curves, require_log, require_type
from dpdist.problems.ev_charging.planning.fleet import (
    DEFAULT_ENERGY_LIMIT,
    MAX_FOLDED_DAYS,
    POWER_REMEDY,
    Fleet,
)
from dpdist.problems.ev_charging.planning.grid import Grid
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.problems.ev_charging.planning.output import OutputFolder
from dpdist.problems.ev_charging.planning.public_side import PublicSide
from dpdist.problems.ev_charging.planning.schedule import Schedule
from dpdist.problems.ev_charging.planning.station import Station
from dpdist.result import PublicResult, Result
from dpdist.solver import Solver

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import LoadCurve, PriceCurve, SessionLog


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
    prices: "PriceCurve | None" = None,
    capacity: float | None = None,
    station: Station | None = None,
    out: OutputFolder | None = None,
) -> Schedule:
    """Schedule a log's sessions for a flat load or a low bill, with differential privacy.

    Each session gets its energy within its own stay. The public signals that steer the sessions are
    differentially private. See :doc:`/schedule`. It needs the ``cli`` extra.

    The guarantee protects one *unit*. That is a person if the log has a user column, a person-day
    if days are also folded, and otherwise a session. Only `log` is protected. Every other argument
    is treated as public, so do not take any of them from the log. If the log has ``conditions``,
    the guarantee states them.

    Parameters
    ----------
    log
        The sessions, from :func:`~dpdist.problems.ev_charging.readers.read_sessions`.
    base_load
        The load of everything except the vehicles, from
        :func:`~dpdist.problems.ev_charging.readers.read_load`.
    horizon
        The time to schedule. If only some of the log, the base load, the prices and the horizon
        state a time zone, so that their clocks may disagree, an error asks for the zone.
    solver
        Sets ε and the budget. It is run once, after all the arguments have been checked. If an
        exception is raised after the budget is charged, it has a ``public_result``, as in
        :meth:`Solver.solve <dpdist.Solver.solve>`.
    households
        The number by which `base_load` is multiplied. With 1, `base_load` is the total.
    max_rate
        The power, in kW, of sessions that have none in the log. It does not limit the other
        sessions, and plays no part in the guarantee.
    energy_limit
        The clipping limit, in kWh: the maximum energy that one unit adds to the noisy sums. The
        noise grows with it. A unit that needs more is still protected, and gets all its energy.
    fleet_size
        A public estimate of the number of units that charge in the horizon. By default the units
        are counted with noise, which uses 5% of ε.
    prices
        Prices from :func:`~dpdist.problems.ev_charging.readers.read_prices`. With prices the aim is
        the lowest bill. Without them it is a flat load.
    capacity
        The maximum load, in kW, for the base load and the vehicles together. The solver's
        ``confidence`` sets the safety margin that is kept below it.
    station
        What the charging stations can follow. The default is ``Station()``. It shapes the OCPP
        profiles and the load that they draw, and changes neither the signals nor the schedules.
    out
        An :class:`OutputFolder` that has been entered. The public files are saved in it as soon as
        the last noise is drawn. Call its :meth:`~OutputFolder.write` to add the private files.

    Returns
    -------
    Schedule

    See Also
    --------
    learn_population : Spend ε once, and plan many days.

    Notes
    -----
    Stays are placed on the slots by these rules:

    - If a stay covers part of a slot, its mean power in that slot is at most the same fraction of
      the session's power.
    - If a stay crosses an edge of the horizon, it gets the fraction of its energy that matches its
      time inside. The rest counts as *outside*. This applies to stays of several days too.
    - If the energy does not fit in the stay, the session charges at full power. The rest is its
      *shortfall*.
    - If a session has no power and there is no `max_rate`, it gets nothing. Its energy is a
      shortfall, and a warning names its line. The run is refused instead if the log has no power
      at all, or if the log has ``conditions``.
    - If two sessions of one person overlap, each is scheduled at its own power, like two cars.

    With folded days, the schedules keep each session's real dates, and:

    - A stay that crosses the start of a day is cut there. Each day gets the fraction of the energy
      that matches its time.
    - Only the first 366 days of a stay are folded. The rest counts as *outside*, and a warning
      names the line.

    :class:`Horizon` says what happens when the clocks change.

    Examples
    --------
    A stay of two hours at 7.4 kW cannot deliver 20 kWh:

    >>> import pandas as pd
    >>> from dpdist import Solver
    >>> from dpdist.problems.ev_charging.planning import Horizon, schedule_sessions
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
    require_log(log, horizon)
    require_curves(base_load, prices, is_naive=log.naive and not horizon.zoned)
    require_type("solver", solver, Solver, "Solver(epsilon)")
    require_type("station", station, Station | None, "Station(...)")
    require_type("out", out, OutputFolder | None, "OutputFolder(path)")
    if out is not None:
        out._require_room_for(None, is_paid=True)
    grid = Grid.on(horizon, base_load, households, prices, capacity)
    charging = EVCharging(slot_hours=horizon.slot_hours, energy_limit=energy_limit)
    max_rate = None if max_rate is None else number("max_rate", max_rate)
    fleet = Fleet.from_log(log, horizon, max_rate)
    size = None if fleet_size is None else whole("fleet_size", fleet_size)
    users = fleet.users(charging)
    problem = Problem(grid.objective, users, size=size or "noisy", limits=grid.limits)
    warnings = [*warnings_about_log(log, fleet), *base_load.warnings]
    warnings += prices.warnings if prices else ()

    def public_side(public: PublicResult) -> PublicSide:
        conditions = (*public.guarantee.conditions, *log.conditions)
        guarantee = attrs.evolve(public.guarantee, conditions=conditions)
        return PublicSide(
            result=attrs.evolve(public, guarantee=guarantee),
            grid=grid,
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
        with no_warnings_of_limits():  # the schedule's own warnings give clock times instead
            solved = attrs.evolve(solver, keep=keep).solve(problem)
        side = side or public_side(solved.public)
        result = Result(side.result, solved.private)
        served = fleet.without(result.private.failed)
        warnings = [*warnings_about_failures(served, result.private.failure), *warnings]
        warnings += grid.warnings(result.public.outlooks)
        warnings += warnings_about_load(grid, fleet, result.private.aggregate)
        return Schedule(
            log=log,
            base_load=base_load,
            prices=prices,
            horizon=horizon,
            station=station or Station(),
            problem=problem,
            result=result,
            guarantee=result.public.guarantee,
            warnings=tuple(warnings),
            failed_lines=served.failed_lines,
            fleet=served,
            grid=grid,
            public=side,
        )
    except BaseException as error:
        if side is None and (public := getattr(error, "public_result", None)):
            side = public_side(public)
        if side is not None:
            attach_public_result(error, side.result)
            vars(error)["_public_side"] = side  # for an OutputFolder that the error passes through
        raise


def warnings_about_failures(fleet: Fleet, cause: str | None) -> Iterator[str]:
    """A warning that says which lines have no schedule and why, if there are any."""
    from dpdist._tables.context import line_list  # it loads pandas

    if fleet.failed_lines:
        yield (
            f"NOT SCHEDULED: the schedule for {line_list(fleet.failed_lines)} of the log could not "
            "be computed. That energy counts as a shortfall, and the fleet's cost and load are not "
            f"shown. The first cause: {cause or 'the result was not finite'}"
        )


def warnings_about_log(log: "SessionLog", fleet: Fleet) -> Iterator[str]:
    """Things that the log's owner should check. These warnings must not be published."""
    from dpdist._tables.context import line_list  # it loads pandas
    from dpdist.problems.ev_charging.readers.sessions.doubts import likelier_unit

    lines = fleet.lines
    yield from log.warnings
    if not fleet.horizon.zoned:
        yield (
            "No time zone was given, so the horizon, and all times that state no zone, are in "
            "UTC. If they are local times, give --timezone."
        )
    assumed = fleet.power[~(log.sessions["power_kw"].to_numpy() > 0)]
    if likely := likelier_unit(assumed[:1], "power", "kW"):
        yield f"max_rate (--max-rate) is {assumed[0]:,g} kW, and looks like {likely[0]}. Give kW."
    if fleet.unpowered.size:
        yield (
            f"NOT SCHEDULED: {fleet.shortfall[fleet.unpowered].sum():,.3f} kWh are not delivered, "
            f"because the log gives no power on {line_list(lines[fleet.unpowered])}. {POWER_REMEDY}"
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
            f"{fleet.shortfall.sum() / wanted:.0%} of the energy does not fit in the time that "
            "the cars are plugged in. Check the charging power (--max-rate), and the units in the "
            "log."
        )


def warnings_about_load(grid: Grid, fleet: Fleet, charging: Array) -> Iterator[str]:
    """Problems with the load that the schedules make. These warnings must not be published."""
    if (excess := grid.excess(grid.total_base + charging)).any():
        yield f"OVER CAPACITY: the load is above {grid.capacity:,g} kW {grid.when(excess)}."
    base = np.abs(grid.total_base).sum() * fleet.horizon.slot_hours
    if grid.households == 1 and fleet.scheduled.sum() > 20 * base > 0:
        yield (
            "The vehicles take over 20 times the energy of the base load. "
            "If that load is per household, give --households."
        )
