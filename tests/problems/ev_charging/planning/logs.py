"""Small logs and loads for the planning tests."""

import functools

import attrs
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dpdist import Solver
from dpdist.problems.ev_charging.planning import Horizon, output, schedule_sessions
from dpdist.problems.ev_charging.readers import SessionLog, read_load, read_sessions

COLUMNS = ["session", "user", "start", "end", "energy_kwh", "power_kw"]
HOURLY_KW = [3, 2, 1, 1, 1, 2, 4, 6, 5, 4, 4, 4, 5, 4, 4, 4, 5, 7, 9, 10, 9, 7, 5, 4]


def typical_day():
    return pd.DataFrame({"time": [f"{hour:02}:00" for hour in range(24)], "load_kw": HOURLY_KW})


def frame(rows):
    return rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows, columns=COLUMNS)


def random_rows(seed, size=30, first="2025-01-14", days=3, longest=60):
    """Stays in UTC, to the second, of which some overlap, fall short or have no user."""
    rng = np.random.default_rng(seed)
    start = pd.Timestamp(first, tz="UTC") + pd.to_timedelta(
        rng.integers(0, days * 86400, size), "s"
    )
    stay = pd.to_timedelta(np.ceil(3600 * longest * rng.random(size) ** 3), "s")
    return pd.DataFrame(
        {
            "session": [f"s{k}" for k in range(size)],
            "user": rng.choice(["ann", "bo", "cy", "di", None], size),
            "start": start,
            "end": start + stay,
            "energy_kwh": rng.gamma(2, 6, size).round(2),
            "power_kw": rng.choice([3.6, 7.4, 11.0], size),
        }
    )


@functools.cache
def _any_log():
    return read_sessions(random_rows(0, 1), timezone="UTC")


@functools.cache
def _typical_load(zone):
    return read_load(typical_day(), timezone=zone)


def log_of(rows, **facts):
    """A log with exactly these rows, as a saved format gives it: no reader has a say."""
    sessions = frame(rows).reset_index(drop=True).astype({"energy_kwh": float, "power_kw": float})
    for name in ("start", "end"):
        sessions[name] = pd.to_datetime(sessions[name], utc=True, format="ISO8601").dt.as_unit("us")
    facts = {"conditions": (), "has_power": True, "warnings": ()} | facts
    return attrs.evolve(_any_log(), sessions=sessions.assign(line=sessions.index + 1), **facts)


def schedule(rows, start="2025-01-15 12:00", end=None, *, solver=None, zone="Europe/Oslo", **more):
    timing = {key: more.pop(key) for key in ("slot_minutes", "fold_days") if key in more}
    return schedule_sessions(
        rows if isinstance(rows, SessionLog) else read_sessions(frame(rows), timezone=zone),
        _typical_load(zone),
        Horizon(start, end, timezone=zone, **timing),
        solver or Solver(1.0, rounds=2, seed=0),
        **more,
    )


def _times(column):
    """Parse each distinct value once: a real log repeats every time in many rows."""
    index, distinct = column.factorize(use_na_sentinel=False)
    return pd.Series(pd.to_datetime(distinct, utc=True)[index], column.index)


def assert_feasible(profiles, sessions, slot_minutes):
    """Each session gets its scheduled energy, at no more than its power while it is plugged in."""
    slot = pd.Timedelta(minutes=slot_minutes)
    rows = profiles.merge(sessions, on="session", suffixes=("", "_stay"), validate="many_to_one")
    assert len(rows) == len(profiles)
    assert not rows.duplicated(["session", "start"]).any()
    edge, start, end = (_times(rows[name]) for name in ("start", "start_stay", "end"))
    covered = (end.where(end < edge + slot, edge + slot) - start.where(start > edge, edge)) / slot
    assert (rows["power_kw"] > 0).all()
    assert (rows["power_kw"] <= rows["power_kw_stay"] * covered + 1e-9).all()
    given = profiles.groupby("session")["power_kw"].sum() * slot_minutes / 60
    given = given.reindex(sessions["session"], fill_value=0.0)
    columns = ["scheduled_kwh", "shortfall_kwh", "outside_kwh", "energy_kwh"]
    *parts, energy = sessions[columns].to_numpy(float).T
    assert (np.array(parts) >= 0).all()
    np.testing.assert_allclose(given.to_numpy(float), parts[0], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(sum(parts), energy, rtol=1e-9, atol=1e-9)


def quick_plots(monkeypatch):
    """Put blank figures in the output, for tests that are about something else."""
    monkeypatch.setattr(output, "plot_loads", lambda *_, **__: Figure(figsize=(0.1, 0.1)))


def only_once(read):
    """Make a command's reader keep its first result, for runs that all read the same file."""
    results = []

    def remembered(args):
        if not results:
            results.append(read(args))
        return results[0]

    return remembered
