"""Learn from the first part of a log, and replay the rest day by day."""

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
from dpdist.problems.ev_charging.planning.backtest_result import DRAWS, Backtest, ReplayedDay
from dpdist.problems.ev_charging.planning.checks import require_curves, require_log
from dpdist.problems.ev_charging.planning.comparison import compare_with
from dpdist.problems.ev_charging.planning.daily_population import DEFAULT_VARIATION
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

#: A day's expected fleet size is the mean over the same weekday in the three weeks before.
_DAYS_BACK = (7, 14, 21)
_MAX_WEEKS = 5000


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
    """Replay a log, to see how well daily planning would have worked on it.

    It learns a population from the sessions that ended before `first_day`. For each day from then
    on, it plans a signal and lets that day's sessions respond. It needs the ``cli`` extra.

    **Do not publish the result.** It is computed from the sessions with no noise, and no privacy
    budget is spent.

    Parameters
    ----------
    log, protect, max_rate, energy_limit
        As for :func:`learn_population`.
    base_load, households, prices, capacity, confidence, variation
        As for :meth:`DailyPopulation.signal_for`.
    first_day
        The first day to replay. If it has no date, the day of the log's median arrival is used.
    epsilon
        The privacy loss at which the population is learned.
    days
        The number of days to replay. By default, all days up to the log's last arrival.
    shift_weeks
        Move the log this many weeks later, so that it falls on the dates of `prices` or
        `base_load`. `first_day` refers to the moved dates. A session keeps its weekday, clock time
        and length, but meets another year's weather and holidays.
    fleet_size
        The number of cars that each day's signal expects. By default, the mean number that charged
        on the same weekday in the three weeks before, or on the day before if the log is shorter
        than a week by then. In real use, this number must come from public knowledge.
    seed
        Makes the noise repeatable.
    progress
        As for :class:`~dpdist.Solver`, but it counts days instead of rounds.

    Returns
    -------
    Backtest

    Notes
    -----
    Four ways to charge are compared:

    - ``"uncontrolled"`` charges each car at full power as soon as it is plugged in.
    - ``"no-data"`` follows signals from the population's example users before learning.
    - ``"private"`` follows signals from the learned population.
    - ``"optimal"`` knows each day's sessions.

    **Noise.** Learning is repeated five times with new noise, and the days use the five draws in
    turn. So the figures are those of a typical draw, and not of a lucky one.

    **The verdict.** A gain over ``"no-data"`` counts only if a t-test over the five draws finds it
    at 95% confidence. It must also be at least 1% of what ``"optimal"`` gains over
    ``"uncontrolled"``. Otherwise the verdict is that the fleet is too small to gain, or that there
    was nothing to learn.

    **Not modelled.** The replay leaves out errors in the forecast of the base load, drivers who
    leave early, and the fitting of schedules to stations.

    Examples
    --------
    >>> import pandas as pd
    >>> from dpdist.problems.ev_charging.planning import Horizon, backtest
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
        raise InputError("The log has no usable session. `dpdist inspect` shows why.")
    log = _shifted(log, shift_weeks, day.timezone)
    dates = _dates(log, first_day, days)
    grids = [Grid.on(_on(date, day), base_load, households, prices, capacity) for date in dates]
    past = _part(log, log.sessions["end"] <= grids[0].horizon.start)
    if not len(past.sessions):
        raise InputError(
            f"No session ends before {dates[0]}, so there is nothing to learn from. "
            "Give a later start."
        )
    everyone = Fleet.from_log(log, day, max_rate, soonest=True)
    notes = [*warnings_about_log(log, everyone), *base_load.warnings]
    notes += prices.warnings if prices else ()
    notes += grids[0].warnings([]) if capacity is None else ()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # they are already in `notes`
        options: dict[str, Any] = {"max_rate": max_rate, "energy_limit": energy_limit}
        seeds = [None if seed is None else DRAWS * seed + draw for draw in range(DRAWS)]
        solvers = [Solver(epsilon, seed=each, progress=False) for each in seeds[: len(dates)]]
        draws = [learn_population(past, day, each, protect=protect, **options) for each in solvers]
    sizes = [fleet_size] * len(dates) if fleet_size else list(_expected(everyone, dates))
    replayed, unlearned = [], draws[0]._unlearned()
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
    """The log, moved by whole weeks of clock time.

    An arrival at a clock time that occurs twice is taken as standard time. One at a skipped time
    moves to the end of the gap.
    """
    if abs(whole("shift_weeks (--shift-weeks)", weeks, least=-_MAX_WEEKS)) > _MAX_WEEKS:
        raise InputError(f"shift_weeks (--shift-weeks) is {weeks}. Give at most {_MAX_WEEKS}.")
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
    """Each date's fleet size, from earlier days only. The log's first week uses the day before."""
    _, day = np.unique([everyone.owners[everyone.piece_row], everyone.pieces.day], axis=1)
    counts = dict(zip(*np.unique(day, return_counts=True), strict=True))
    first = min(counts, default=0)
    for date in dates:
        today = (date - dt.date(1970, 1, 1)).days
        earlier = [today - back for back in _DAYS_BACK if today - back >= first] or [today - 1]
        yield max(round(float(np.mean([counts.get(each, 0) for each in earlier]))), 1)
