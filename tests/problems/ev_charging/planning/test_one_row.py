"""One user's rows change neither the outcome of a run nor anything of another user's."""

import json
import os

import numpy as np
import pandas as pd
import pytest

from dpdist import Solver
from dpdist.privacy.gate import Gate
from dpdist.problems.ev_charging.planning import OutputFolder, ocpp_profiles
from tests.problems.ev_charging.planning.logs import (
    assert_feasible,
    frame,
    log_of,
    quick_plots,
    random_rows,
    schedule,
)

NIGHT = ("2025-01-15 18:00", "2025-01-16 06:00")
STAYS = [
    NIGHT,
    ("1971-01-02 00:00", "2099-12-30 00:00"),
    ("2025-01-15 18:00:00", "2025-01-15 18:00:00.000001"),
    ("2025-01-15 17:59:59.999999", "2025-01-15 18:00:00.000001"),
    ("2025-03-29 23:00", "2025-03-30 05:00"),
]
AMOUNTS = [0.0, 5e-324, 1e-300, 1e-12, 7.0, 1e15]


def hostile_rows(rng):
    """One user's rows. They take others' session ids, and the name nearly is another's."""
    rows = [
        (f"s{k}", "ann\0", *STAYS[rng.integers(len(STAYS))], *rng.choice(AMOUNTS, 2))
        for k in range(rng.integers(1, 6))
    ]
    return log_of(rows).sessions.drop(columns="line").replace({"power_kw": {0.0: np.nan}})


def others_of(made):
    """The rows, units, allocations and payloads of all but the hostile user, by session."""
    fleet, sessions = made._fleet, made.sessions()
    payloads = dict(zip(np.flatnonzero(fleet.scheduled), ocpp_profiles(made), strict=True))
    found = {}
    for index in np.flatnonzero(sessions["user"] != "ann\0"):
        rows = np.unique(fleet.piece_row[fleet.pieces.session == index])
        unit_sizes = np.bincount(fleet.owners)[fleet.owners]
        arrays = (fleet.max_rate, fleet.energy, unit_sizes, made.result.private.allocations)
        found[sessions["session"][index]] = (
            [array[rows].tobytes() for array in arrays],
            sessions.iloc[index, -3:].tolist(),
            payloads.get(index),
        )
    return found


@pytest.mark.parametrize("seed", range(12))
def test_hostile_rows_stop_nothing_and_change_nobody_else(seed, tmp_path, monkeypatch):
    quick_plots(monkeypatch)
    for name in ("release_integers", "release_votes", "release_floats"):  # for the same signals
        real = getattr(Gate, name)
        monkeypatch.setattr(Gate, name, lambda gate, x, *rest, real=real: real(gate, 0 * x, *rest))
    rng, others = np.random.default_rng(seed), random_rows(seed, 12)
    hostile = hostile_rows(rng)
    hostile.index = rng.uniform(-1, len(others), len(hostile))
    algorithm = ["mirror-descent", "projected-gradient"][seed // 2 % 2]
    solver = Solver(1.0, rounds=3, seed=0, algorithm=algorithm)
    without, made = (
        schedule(log_of(rows), solver=solver, fold_days=seed % 2, fleet_size=9, slot_minutes=60)
        for rows in (others, pd.concat([others, hostile]).sort_index())
    )
    assert others_of(made) == others_of(without)
    energy = made.energy
    assert energy.pop("read") == pytest.approx(sum(energy.values()), rel=1e-9)
    with OutputFolder(tmp_path) as out:
        summary = out.write(made, ocpp=True)
    assert not [warning for warning in summary["warnings"] if "could not" in warning]
    for name in ("summary.json", "ocpp.json"):
        json.loads((tmp_path / "private" / name).read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize("fold", [False, True])
@pytest.mark.parametrize("rows", [[], [("a", None, *NIGHT, 5, None)]])
def test_a_log_with_nothing_to_schedule_is_released_like_any_other(
    rows, fold, tmp_path, monkeypatch
):
    quick_plots(monkeypatch)
    with OutputFolder(tmp_path) as out:
        summary = out.write(schedule(log_of(rows), fold_days=fold, slot_minutes=180), ocpp=True)
    assert (summary["epsilon"], summary["sessions_scheduled"]) == (1, 0)
    assert {"ocpp.json", "report.html"} <= set(os.listdir(tmp_path / "private"))


def test_a_session_with_no_power_gets_nothing_and_a_warning():
    edge = ("2025-01-15 09:00", "2025-01-15 13:00")  # half of it is in the horizon
    made = schedule(log_of([("a", "ann", *NIGHT, 10, 7), ("b", "bo", *edge, 6, None)]))
    assert made.energy == {"read": 16, "scheduled": 10, "shortfall": 3, "outside": 3, "rejected": 0}
    assert_feasible(made.profiles(), made.sessions(), 15)
    assert [session for session, _ in ocpp_profiles(made)] == ["a"]
    assert all(words in made.warnings[0] for words in ("NOT SCHEDULED", "line 2", "--max-rate"))


def test_only_a_year_of_a_stay_is_folded():
    start = pd.Timestamp("1980-01-01 11:00")
    rows = frame([("a", "ann", start, start + pd.Timedelta(days=36_600), 100, 7)])
    made = schedule(log_of(rows), fold_days=True)
    assert made.problem.users[0].size == 366
    assert (made.energy["scheduled"], made.energy["outside"]) == pytest.approx((1, 99))
    assert "dates on line 1" in made.warnings[0]
