import math

import numpy as np
import pandas as pd
import pytest

from dpdist import Budget, InputError, Solver
from dpdist.privacy.encoding import clip
from dpdist.problems.ev_charging.planning import Horizon, fleet, pieces, schedule_sessions
from dpdist.problems.ev_charging.readers import read_load, read_sessions
from tests.problems.ev_charging.planning.logs import (
    assert_feasible,
    frame,
    log_of,
    random_rows,
    schedule,
    typical_day,
)

NIGHT = ("a", "ann", "2025-01-15 18:00", "2025-01-16 06:00", 12.0, 7.4)


def by_the_minute(rows, horizon):
    """Each slot's available power, and each stay's share inside, from a walk over its minutes."""
    rates, shares = np.zeros(horizon.slots), []
    for row in rows.itertuples():
        minutes = pd.date_range(row.start, row.end, freq="min", inclusive="left")
        if horizon.fold_days:
            clock = minutes.tz_convert(horizon.timezone)
            since = (clock.hour - horizon.start.hour) * 60 + clock.minute - horizon.start.minute
            since %= 1440
        else:
            since = (minutes - horizon.start) // pd.Timedelta(minutes=1)
        slot = np.asarray(since) // horizon.slot_minutes
        inside = (slot >= 0) & (slot < horizon.slots)
        np.add.at(rates, slot[inside], row.power_kw / horizon.slot_minutes)
        shares.append(inside.mean())
    return rates, np.array(shares)


@pytest.mark.parametrize(
    ("zone", "eve"),
    [
        ("Europe/Oslo", "2019-10-26"),
        ("Europe/Oslo", "2019-03-30"),
        ("America/Santiago", "2019-04-06"),  # the clocks go back at midnight
        ("Australia/Lord_Howe", "2019-10-05"),  # by half an hour
    ],
)
@pytest.mark.parametrize(
    ("start", "end", "minutes", "fold"),
    [
        ("12:00", None, 15, False),
        ("12:00", None, 15, True),
        ("02:30", None, 30, True),
        ("20:00", "07:00", 10, True),
    ],
)
def test_slots_agree_with_a_walk_over_each_stay(zone, eve, start, end, minutes, fold, monkeypatch):
    monkeypatch.setattr(pieces, "_CELLS_AT_ONCE", 500)
    rows = random_rows(1, first=pd.Timestamp(eve) - pd.Timedelta(days=1))
    rows = rows.assign(start=rows["start"].dt.floor("min"), end=rows["end"].dt.ceil("min"))
    start = start if fold else f"{eve} {start}"
    timing = {"zone": zone, "slot_minutes": minutes, "fold_days": fold}
    made = schedule(log_of(rows), start, end, solver=Solver(1.0, rounds=1, seed=0), **timing)
    rates, shares = by_the_minute(rows, made.horizon)
    sessions = made.sessions()
    np.testing.assert_allclose(made.problem.users[0].params["max_rate"].sum(axis=0), rates)
    np.testing.assert_allclose(sessions["outside_kwh"], rows["energy_kwh"] * (1 - shares))
    hours = (rows["end"] - rows["start"]) / pd.Timedelta(hours=1)
    fits = np.minimum(rows["energy_kwh"], rows["power_kw"] * hours) * shares
    np.testing.assert_allclose(sessions["scheduled_kwh"], fits)
    assert_feasible(made.profiles(), sessions, minutes)


@pytest.mark.parametrize("seed", range(4))
def test_all_energy_is_accounted_for(seed):
    rows = random_rows(seed)
    rows.loc[::7, "end"] = pd.NaT
    made = schedule(rows, fold_days=bool(seed % 2))
    energy = made.energy
    assert energy.pop("read") == pytest.approx(rows["energy_kwh"].sum())
    assert sum(energy.values()) == pytest.approx(rows["energy_kwh"].sum(), rel=1e-12)
    assert energy["rejected"] == pytest.approx(rows["energy_kwh"][::7].sum())
    assert made.result.private.aggregate.sum() / 4 == pytest.approx(energy["scheduled"])
    assert_feasible(made.profiles(), made.sessions(), 15)


def test_a_folded_stay_of_days_gives_each_day_its_share():
    made = schedule([("a", "ann", "2025-01-10 18:00", "2025-01-13 06:00", 30, 7.4)], fold_days=True)
    profiles = made.profiles()
    day = (profiles["start"] - pd.Timedelta(hours=12)).dt.day
    assert (profiles.groupby(day)["power_kw"].sum() / 4).to_dict() == pytest.approx(
        {10: 9.0, 11: 12.0, 12: 9.0}
    )
    assert made.problem.users[0].size == 3


def test_max_rate_fills_in_but_caps_nobody():
    stay = ("2025-01-15 18:00", "2025-01-15 19:00", 50.0)
    made = schedule([("a", "ann", *stay, 22.0), ("b", "bo", *stay, None)], max_rate=3.6)
    assert made.sessions()["scheduled_kwh"].tolist() == pytest.approx([22.0, 3.6])
    assert any("does not fit" in warning for warning in made.warnings)


@pytest.mark.parametrize(
    ("users", "fold", "units", "words"),
    [
        (["ann", "ann", "ann", "bo"], False, 2, "person, with all"),
        (["ann", "ann", None, None], False, 3, "a session with no user is a unit of its own"),
        ([None] * 4, False, 4, "person, with all"),
        (["ann", "ann", "ann", "bo"], True, 4, "person-day (someone who is plugged in on k days"),
        (None, False, 4, "session (the log has no user column"),
        (None, True, 4, "session (the log has no user column"),
    ],
)
def test_the_guarantee_names_the_unit_that_is_protected(users, fold, units, words):
    rows = frame([(name, *NIGHT[1:]) for name in "abcd"]).assign(end="2025-01-16 18:00")
    rows = rows.drop(columns="user") if users is None else rows.assign(user=users)
    made = schedule(rows, fold_days=fold, slot_minutes=180)
    assert made.problem.users[0].size == units
    assert words in made.result.public.guarantee.unit


def test_no_person_moves_the_sum_by_more_than_the_limit():
    others = random_rows(2)
    heavy = frame([(f"h{k}", "eve", *NIGHT[2:4], 60.0, 22.0) for k in range(9)])
    for name in ("start", "end"):
        heavy[name] = pd.to_datetime(heavy[name], utc=True)

    def reported(rows):
        made = schedule(rows, energy_limit=25.0)
        (users,) = made.problem.users
        answers = users.constraint.project(np.zeros_like(users.params["max_rate"]), **users.params)
        summed = np.add.reduceat(answers, users._starts)
        return made, clip(summed, users.constraint.sensitivity()).sum(axis=0)

    made, with_her = reported(pd.concat([others, heavy]).sample(frac=1, random_state=0))
    assert np.abs(with_her - reported(others)[1]).sum() / 4 == pytest.approx(25.0)
    hers = made.sessions().query("user == 'eve'")
    assert hers["scheduled_kwh"].tolist() == pytest.approx([60.0] * 9)
    assert_feasible(made.profiles(), made.sessions(), 15)


@pytest.mark.parametrize("fleet_size", [None, 500])
@pytest.mark.parametrize("fold", [False, True])
def test_the_public_description_is_the_same_for_any_log(fleet_size, fold):
    nobody = [("a", None, "2020-01-01 10:00", "2020-01-01 11:00", 0.0, None)]
    first, second = (
        schedule(rows, fleet_size=fleet_size, fold_days=fold, slot_minutes=180)
        for rows in (random_rows(3), nobody)
    )
    assert first.problem.description == second.problem.description
    assert first.problem.description.size == (fleet_size or "noisy")
    assert second.result.public.guarantee.epsilon == 1.0
    assert second.profiles().empty
    assert any("No session charges" in warning for warning in second.warnings)


def test_the_order_of_rows_does_not_reach_the_signals():
    rows = random_rows(4)
    first, second = (schedule(r, households=30).result.public for r in (rows, rows[::-1]))
    np.testing.assert_array_equal(first.signals, second.signals)


def test_without_noise_charging_fills_the_valley():
    made = schedule([NIGHT], slot_minutes=60, solver=Solver(math.inf, rounds=8), fleet_size=1)
    # 12 kWh poured onto the hourly loads 4 3 2 1 1 1 2 (23:00 to 05:00) reach a level of 11/3.
    power = made.profiles().query("power_kw > 1e-3")
    assert power["start"].dt.hour.tolist() == [0, 1, 2, 3, 4, 5]
    np.testing.assert_allclose(power["power_kw"], 11 / 3 - np.array([3, 2, 1, 1, 1, 2]), atol=1e-3)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (log_of([(*NIGHT[:5], None)], conditions=("A guess.",)), {}, "line 1.*--max-rate"),
        (log_of([NIGHT], has_power=False), {}, "no column of charging power.*--max-rate"),
        (log_of([], has_power=False), {}, "no column of charging power.*--max-rate"),
        ([NIGHT], {"max_rate": -1}, "max_rate"),
        ([NIGHT], {"energy_limit": 0}, "energy_limit"),
        ([NIGHT], {"fleet_size": 0}, "fleet_size"),
        ([NIGHT], {"households": math.nan}, "households"),
    ],
)
def test_a_refusal_spends_nothing(rows, options, message):
    budget = Budget(1.0)
    with pytest.raises(InputError, match=message):
        schedule(rows, solver=Solver(1.0, budget=budget), **options)
    assert budget.spent == (0, 0)


def test_a_problem_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(fleet, "MAX_ENTRIES", 96 * 10)
    with pytest.raises(InputError, match=r"limit is 960 .*--slot-minutes"):
        schedule(random_rows(0), fold_days=True)


@pytest.mark.parametrize(
    ("offset", "start", "message"),
    [
        ("+02:00", "2025-01-15 12:00", "never takes its zone from the log"),
        ("", "2025-01-15 12:00+01:00", "the log's times have no zone"),
    ],
)
def test_clocks_that_may_disagree_are_refused(offset, start, message):
    log = read_sessions(frame([("a", "ann", NIGHT[2] + offset, NIGHT[3] + offset, 5, 7)]))
    with pytest.raises(InputError, match=message):
        schedule_sessions(log, read_load(typical_day()), Horizon(start), Solver(1.0))


def test_a_path_in_place_of_a_log_is_named():
    with pytest.raises(InputError, match=r"log is of type str\. Give read_sessions"):
        schedule_sessions("log.csv", read_load(typical_day()), Horizon("2025-01-15"), Solver(1.0))
