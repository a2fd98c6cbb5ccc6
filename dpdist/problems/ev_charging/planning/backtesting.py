"""Learning from the first part of a log, and replaying the rest day by day. Not private."""

import datetime as dt
import itertools
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from dpdist._support.checks import whole
from dpdist._support.extras import require
from dpdist._support.progress import Progress, reporter
from dpdist.errors import InputError
from dpdist.limits import as_confidence, as_variation
from dpdist.model.problem import Problem
from dpdist.model.users import Users
from dpdist.population import Population
from dpdist.problems.ev_charging.planning.backtest_result import DRAWS, Backtest, ReplayedDay
from dpdist.problems.ev_charging.planning.checks import require_curves, require_log
from dpdist.problems.ev_charging.planning.comparison import compare_with
from dpdist.problems.ev_charging.planning.daily_population import DEFAULT_VARIATION, DailyPopulation
from dpdist.problems.ev_charging.planning.daily_signal import DailySignal
from dpdist.problems.ev_charging.planning.fleet import DEFAULT_ENERGY_LIMIT, Fleet
from dpdist.problems.ev_charging.planning.grid import Grid
from dpdist.problems.ev_charging.planning.horizon import Horizon
from dpdist.problems.ev_charging.planning.learning import Protected, folded, learn_population
from dpdist.problems.ev_charging.planning.responding import answers_to
from dpdist.problems.ev_charging.planning.scheduling import warnings_about_log
from dpdist.solver import Solver

if TYPE_CHECKING:
    from dpdist.problems.ev_charging.readers import LoadCurve, PriceCurve, SessionLog

#: The fleet size that is expected is the mean of these days before: the weekday, three times.
_DAYS_BACK = (7, 14, 21)
_MOST_WEEKS = 5000


def backtest(
    log: "SessionLog",
    base_load: "LoadCurve",
    first_day: Horizon,
    *,
    epsilon: float,
    days: int | None = None,
    shift_weeks: int = 0,
    fleet_size: int | None = None,
    households: float = 1,
    prices: "PriceCurve | None" = None,
    capacity: float | None = None,
    confidence: float = 0.95,
    variation: float = DEFAULT_VARIATION,
    protect: Protected = "person",
    max_rate: float | None = None,
    energy_limit: float = DEFAULT_ENERGY_LIMIT,
    seed: int | None = None,
    progress: Progress = None,
) -> Backtest:
    """Would the daily job have worked on this log? **Not private**, and it charges no budget.

    It learns from the sessions that ended before `first_day`. Each day from then on gets a signal,
    which that day's sessions answer. Days take turns among five draws of the population, so that
    one lucky draw of noise does not decide. It needs the ``cli`` extra.

    Parameters
    ----------
    log, protect, max_rate, energy_limit
        As for :func:`learn_population`.
    base_load, households, prices, capacity, confidence, variation
        As for :meth:`DailyPopulation.signal_for`.
    first_day
        The first day to replay. If it has no date, that is the day of the log's median arrival.
    epsilon, seed
        Of learning.
    days
        How many to replay. By default all up to the log's last arrival.
    shift_weeks
        Move the log this many weeks later, to meet the dates of `prices` or `base_load`. A session
        keeps its weekday, its clock time and its length. `first_day` is a date after the move.
    fleet_size
        For every day's signal. By default the mean number that charged on the same weekday in the
        three weeks before.
    progress
        As for :class:`~dpdist.Solver`, with days for rounds.

    Examples
    --------
    >>> import pandas as pd
    >>> from dpdist.problems.ev_charging.readers import read_load, read_sessions
    >>> start = pd.date_range("2025-01-01 18:00", periods=4).repeat(50)
    >>> stays = {"start": start, "end": start + pd.Timedelta(hours=12), "kWh": 10}
    >>> log = read_sessions(pd.DataFrame(stays | {"user": range(200)}), timezone="UTC")
    >>> load = read_load(pd.DataFrame({"time": ["00:00", "12:00"], "kW": [20, 90]}))
    >>> first_day = Horizon("2025-01-03 12:00", slot_minutes=120, timezone="UTC")
    >>> result = backtest(log, load, first_day, epsilon=1.0, max_rate=7.4)
    >>> len(result.days()), round(result.figures["private"]["energy_kwh"], 6)
    (8, 1000.0)
    """
    require_log(log, first_day)
    require_curves(base_load, prices, is_naive=log.naive and not first_day.zoned)
    confidence, day = as_confidence(confidence), folded(first_day)
    variation = as_variation(variation)
    seed = None if seed is None else whole("seed", seed, least=0)
    fleet_size = None if fleet_size is None else whole("fleet_size", fleet_size)
    if not len(log.sessions):
        raise InputError("The log has no usable session. See dpdist inspect.")
    log = _shifted(log, shift_weeks, day.timezone)
    dates = _dates(log, first_day, days)
    grids = [Grid.on(_on(date, day), base_load, households, prices, capacity) for date in dates]
    past = _part(log, log.sessions["end"] <= grids[0].horizon.start)
    if not len(past.sessions):
        raise InputError(f"No session ends before {dates[0]}, to learn from. Give a later start.")
    everyone = Fleet.from_log(log, day, max_rate, soonest=True)
    notes = [*warnings_about_log(log, everyone), *base_load.warnings]
    notes += prices.warnings if prices else ()
    notes += grids[0].warnings([]) if capacity is None else ()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # they are among the notes
        options: dict[str, Any] = {"max_rate": max_rate, "energy_limit": energy_limit}
        seeds = [None if seed is None else DRAWS * seed + draw for draw in range(DRAWS)]
        solvers = [Solver(epsilon, seed=each, progress=False) for each in seeds[: len(dates)]]
        draws = [learn_population(past, day, each, protect=protect, **options) for each in solvers]
    sizes = [fleet_size] * len(dates) if fleet_size else list(_expected(everyone, dates))
    replayed, unlearned = [], _unlearned(draws[0])
    with reporter(progress, "day") as report:
        for grid, size, learned in zip(grids, sizes, itertools.cycle(draws), strict=False):
            ways = {"no-data": unlearned, "private": learned}
            signals = {
                way: each._signal_on(grid, size, confidence, variation)
                for way, each in ways.items()
            }
            replayed.append(_replayed(log, grid, signals, max_rate))
            report(len(replayed), len(grids))
    if not any(each.cars for each in replayed):
        raise InputError(f"Nobody charges from {dates[0]} to {dates[-1]}. Give other days.")
    people = past.sessions["user"]
    return Backtest(
        replayed=tuple(replayed),
        learned_from=(len(past.sessions), int(people.nunique()) if log.has_users else None),
        guarantee=draws[0].guarantee,
        confidence=confidence,
        variation=variation,
        shift_weeks=shift_weeks,
        warnings=tuple(notes),
    )


def _unlearned(learned: DailyPopulation) -> DailyPopulation:
    """The same examples, with equal weights."""
    (examples,) = learned.population._examples.kinds
    return DailyPopulation(Population(Users(examples.constraint, examples.params)), learned.day)


def _replayed(
    log: "SessionLog", grid: Grid, signals: dict[str, DailySignal], max_rate: float | None
) -> ReplayedDay:
    """Let one day's sessions answer the signal of each way."""
    horizon, sessions, private = grid.horizon, log.sessions, signals["private"]
    today = _part(log, (sessions["start"] < horizon.end) & (sessions["end"] > horizon.start))
    fleet = Fleet.from_log(today, horizon, max_rate, soonest=True)
    users, charging = fleet.users(private._charging), {"uncontrolled": fleet.uncontrolled()}
    for way, signal in signals.items():
        charging[way] = answers_to(signal, users)[0].sum(axis=0)
    problem = Problem(grid.objective, users, size=private.fleet_size, limits=grid.limits)
    return ReplayedDay(
        grid=grid,
        comparison=compare_with(charging, problem, grid),
        cars=users.size,
        expected=private.fleet_size,
        wanted_kwh=float(fleet.scheduled.sum() + fleet.shortfall.sum()),
    )


def _part(log: "SessionLog", wanted: Any) -> "SessionLog":
    return attrs.evolve(log, sessions=log.sessions[wanted].reset_index(drop=True))


def _shifted(log: "SessionLog", weeks: int, zone: dt.tzinfo) -> "SessionLog":
    """An arrival that meets a clock change is taken as standard time, or as the next minute."""
    if abs(whole("shift_weeks (--shift-weeks)", weeks, least=-_MOST_WEEKS)) > _MOST_WEEKS:
        raise InputError(f"shift_weeks (--shift-weeks) is {weeks}. Give at most {_MOST_WEEKS}.")
    if not weeks:
        return log
    pd, sessions = require("pandas", extra="cli"), log.sessions
    clock = sessions["start"].dt.tz_convert(zone).dt.tz_localize(None) + pd.Timedelta(weeks=weeks)
    start = clock.dt.tz_localize(zone, ambiguous=False, nonexistent="shift_forward")
    start = start.dt.tz_convert("UTC")
    moved = sessions.assign(start=start, end=start + (sessions["end"] - sessions["start"]))
    return attrs.evolve(log, sessions=moved)


def _dates(log: "SessionLog", first_day: Horizon, days: int | None) -> list[dt.date]:
    clock = log.sessions["start"].dt.tz_convert(first_day.timezone).dt.tz_localize(None)
    since_midnight = dt.timedelta(hours=first_day.start.hour, minutes=first_day.start.minute)
    arrivals = clock - since_midnight
    first = first_day.start.date() if first_day.dated else arrivals.median().date()
    last = arrivals.max().date()
    if first > last:
        raise InputError(
            f"The replay starts on {first}, and the log's last arrival is on the day of {last}. "
            "Give an earlier start, or move the log with shift_weeks (--shift-weeks N)."
        )
    available = (last - first).days + 1
    count = available if days is None else min(whole("days", days), available)
    return [first + dt.timedelta(days=k) for k in range(count)]


def _on(date: dt.date, day: Horizon) -> Horizon:
    start, zone = dt.datetime.combine(date, day.start.time()), day.timezone if day.zoned else None
    return Horizon(start, day.end.time(), slot_minutes=day.slot_minutes, timezone=zone)


def _expected(everyone: Fleet, dates: list[dt.date]) -> Iterator[int]:
    """For each date, a fleet size from earlier days alone. A short log has just the day before."""
    _, day = np.unique([everyone.owners[everyone.piece_row], everyone.pieces.day], axis=1)
    counts = dict(zip(*np.unique(day, return_counts=True), strict=True))
    first = min(counts, default=0)
    for date in dates:
        today = (date - dt.date(1970, 1, 1)).days
        earlier = [today - back for back in _DAYS_BACK if today - back >= first] or [today - 1]
        yield max(round(float(np.mean([counts.get(each, 0) for each in earlier]))), 1)
