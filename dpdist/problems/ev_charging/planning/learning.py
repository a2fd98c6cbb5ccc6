"""Learn a public population of charging days from a past log, in one private run."""

import contextlib
import os
import secrets
from typing import TYPE_CHECKING, Literal

import attrs
import numpy as np

from dpdist._support.checks import IntArray, number, whole
from dpdist.errors import InputError, attach_public_result, warn
from dpdist.model.problem import Problem
from dpdist.model.users import Users
from dpdist.population import FORMAT
from dpdist.privacy.guarantee import Guarantee
from dpdist.problems.ev_charging.charging import EVCharging
from dpdist.problems.ev_charging.objective import LoadVariance
from dpdist.problems.ev_charging.planning.checks import require_log, require_type
from dpdist.problems.ev_charging.planning.daily_population import FILE_NAME, DailyPopulation
from dpdist.problems.ev_charging.planning.fleet import DEFAULT_ENERGY_LIMIT, Fleet, rank
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.problems.ev_charging.planning.keeping import PaidFolder
from dpdist.problems.ev_charging.planning.scheduling import warnings_about_log
from dpdist.result import PublicResult
from dpdist.solver import Solver

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import SessionLog

Protected = Literal["person", "person-day"]

_PERSON = "person (over the whole log; a session with no user is a unit of its own)"
_SIDES = {"public": ("guarantee.json", FILE_NAME)}
_RESERVED_BYTES = 2**23  # a population with the shortest slots takes about half of this


def learn_population(
    log: "SessionLog",
    day: Horizon,
    solver: Solver,
    *,
    protect: Protected = "person",
    max_rate: float | None = None,
    energy_limit: float = DEFAULT_ENERGY_LIMIT,
    units: int | None = None,
    prior: DailyPopulation | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> DailyPopulation:
    """Learn a fleet's charging habits from a past log, spending ε once.

    The result is a public population: made-up example users, weighted to resemble what one car
    charges on one day. Signals that are planned from it cost no further privacy. See :doc:`/daily`.
    It needs the ``cli`` extra.

    Only `log` is protected. Every other argument is treated as public, so do not take any of them
    from the log. If the log has ``conditions``, the guarantee states them.

    Parameters
    ----------
    log
        The past sessions, from :func:`~dpdist.problems.ev_charging.readers.read_sessions`. A stay
        that spans several days is split by the rule of :meth:`DailySignal.respond`.
    day
        When each day starts and ends, and its slots. Its date, if it has one, is ignored.
    solver
        Sets ε and the budget. It is run once, after all the arguments have been checked. If an
        exception is raised after the budget is charged, it has a ``public_result``.
    protect
        The protected unit. ``"person"`` protects all of someone's sessions, and uses one of their
        days, drawn at random. ``"person-day"`` uses every day, so someone who charged on k days has
        a privacy loss of kε. A session with no user is a unit of its own, with one of its days.
    max_rate
        The power, in kW, of sessions that have none in the log, as for :func:`schedule_sessions`.
    energy_limit
        The maximum energy that an example user takes in a day, in kWh. A quarter of this number is
        their maximum power, in kW.
    units
        A public estimate of the number of protected units in the log. By default the units are
        counted with noise, which uses 5% of ε.
    prior
        An earlier population to start from, for the same `day`. The privacy losses add up.
    out
        A folder in whose ``public/`` the population is saved as soon as it exists, with the same
        care as in :class:`OutputFolder`.
    overwrite
        Whether to replace an earlier population in `out`.

    Returns
    -------
    DailyPopulation

    Warns
    -----
    RuntimeWarning
        If something in the log should be checked. Do not publish these warnings.

    Examples
    --------
    >>> import datetime as dt
    >>> import pandas as pd
    >>> from dpdist import Solver
    >>> from dpdist.problems.ev_charging.planning import Horizon, learn_population
    >>> from dpdist.problems.ev_charging.readers import read_load, read_sessions
    >>> stays = {"user": range(500), "start": "2025-01-06 18:00", "end": "2025-01-07 07:00"}
    >>> log = read_sessions(pd.DataFrame(stays | {"kWh": 12}), timezone="UTC")
    >>> day = Horizon("12:00", slot_minutes=60, timezone="UTC", fold_days=True)
    >>> population = learn_population(log, day, Solver(epsilon=1.0), max_rate=7.4)
    >>> load = read_load(pd.DataFrame({"time": ["00:00", "12:00"], "kW": [200, 900]}))
    >>> tomorrow = Horizon("2025-01-15 12:00", slot_minutes=60, timezone="UTC")
    >>> signal = population.signal_for(load, tomorrow, fleet_size=400)
    >>> arrival = dt.datetime(2025, 1, 15, 22, tzinfo=dt.UTC)
    >>> schedule = signal.respond(
    ...     arrival=arrival, departure=arrival + dt.timedelta(hours=8), energy_kwh=9, max_rate=7.4
    ... )
    >>> round(float(schedule.power_kw.sum()), 6), schedule.profile(key="car 1").duration
    (9.0, 28800)
    """
    require_log(log, day)
    require_type("solver", solver, Solver, "Solver(epsilon)")
    require_type("prior", prior, DailyPopulation | None, "DailyPopulation.load(path)")
    if protect not in ("person", "person-day"):
        raise InputError(f"protect is {protect!r}. Give 'person' or 'person-day'.")
    day = folded(day)
    if prior is not None:
        prior._slots_of(day)
        solver = attrs.evolve(solver, prior=prior.population)
    max_rate = None if max_rate is None else number("max_rate", max_rate)
    fleet = Fleet.from_log(log, day, max_rate, soonest=True)
    charging = EVCharging(slot_hours=day.slot_hours, energy_limit=energy_limit)
    users = one_day_each(fleet, log, charging, protect, solver.seed)
    size = "noisy" if units is None else whole("units", units)
    problem = Problem(LoadVariance(np.zeros(day.slots)), users, size=size)  # type: ignore[arg-type]
    for warning in warnings_about_log(log, fleet):
        warn(warning)

    folder = None
    if out is not None:
        folder = PaidFolder(out, overwrite=overwrite, sides=_SIDES, reserve=_RESERVED_BYTES)
    kept: PublicResult | None = None

    def stated(public: PublicResult) -> PublicResult:
        return attrs.evolve(public, guarantee=_with_conditions(public.guarantee, log))

    def keep(public: PublicResult) -> None:
        nonlocal kept
        kept = stated(public)
        if folder is not None and kept.population is not None:
            folder._keep(_PublicSide(DailyPopulation(kept.population, day)))
        if solver.keep is not None:
            solver.keep(kept)

    with folder or contextlib.nullcontext():
        try:
            attrs.evolve(solver, keep=keep).learn(problem)
        except BaseException as error:
            if public := getattr(error, "public_result", None):
                attach_public_result(error, stated(public))
            raise
        if folder is not None:
            folder._finish()
    assert kept is not None
    assert kept.population is not None
    return DailyPopulation(kept.population, day)


def one_day_each(
    fleet: Fleet, log: "SessionLog", charging: EVCharging, protect: Protected, seed: int | None
) -> Users:
    """The rows of one random day of each protected unit. ``docs/privacy.md`` has the proof."""
    day_of_piece = rank(fleet.owners[fleet.piece_row], fleet.pieces.day)
    days = int(day_of_piece.max(initial=-1)) + 1
    unit_of_day = np.zeros(days, dtype=np.int64)
    unit_of_day[day_of_piece] = fleet.owners[fleet.piece_row]
    if protect == "person" and log.has_users:
        person = log.sessions["user"].factorize()[0][fleet.pieces.session]
        unit_of_day[day_of_piece[person >= 0]] = -1 - person[person >= 0]

    order = np.lexsort([_random_keys(days, seed), unit_of_day])
    drawn = order[np.unique(unit_of_day[order], return_index=True)[1]]
    rows = np.unique(fleet.piece_row[np.isin(day_of_piece, drawn)])
    params = {"max_rate": fleet.max_rate[rows], "energy": fleet.energy[rows]}
    unit = _PERSON if protect == "person" and log.has_users else fleet.unit
    return Users(charging, params, owners=fleet.owners[rows], unit=unit)


def _random_keys(count: int, seed: int | None) -> IntArray:
    """Independent random numbers to sort by. They are secure unless the run is seeded."""
    source = secrets.token_bytes if seed is None else np.random.default_rng(seed).bytes
    return np.frombuffer(source(8 * count), dtype=np.int64)


def folded(day: Horizon) -> Horizon:
    """A folded horizon with the same clock times and slots as `day`, and no date."""
    if (day.end - day.start).total_seconds() > 24 * 3600:
        raise InputError("A population is for 24 hours at most. Give an earlier end, or none.")
    zone = day.timezone if day.zoned else None
    start, end = day.start.time(), day.end.time()
    return Horizon(start, end, slot_minutes=day.slot_minutes, timezone=zone, fold_days=True)


def _with_conditions(guarantee: Guarantee, log: "SessionLog") -> Guarantee:
    others = dict.fromkeys(run.unit for run in guarantee.earlier if run.unit != guarantee.unit)
    mixed = [
        f"A run behind the prior protected one {unit}. The total holds only for a change that is "
        "within one unit of every run."
        for unit in others
    ]
    return attrs.evolve(guarantee, conditions=(*guarantee.conditions, *log.conditions, *mixed))


@attrs.frozen(eq=False)
class _PublicSide:
    """The files of ``public/``, for a `PaidFolder`."""

    population: DailyPopulation
    main_file = FILE_NAME
    extent = ""

    def files(self) -> dict[str, bytes]:
        guarantee = self.population.guarantee.to_json()
        return {FILE_NAME: self.to_json().encode(), "guarantee.json": guarantee.encode()}

    def to_json(self) -> str:
        return FORMAT.encode(self.population._document()).decode()
