"""Planning a day from a population, and answering the signal."""

import datetime as dt
import itertools
import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from dpdist import InputError, Population, Signal, Users
from dpdist.problems.ev_charging import EVCharging
from dpdist.problems.ev_charging.planning import (
    DailyPopulation,
    DailySignal,
    Horizon,
    respond_sessions,
)
from dpdist.problems.ev_charging.readers import read_load, read_prices
from tests.damage import damaged_json
from tests.problems.ev_charging.planning.logs import assert_feasible, log_of, random_rows

OSLO, HOUR = "Europe/Oslo", dt.timedelta(hours=1)
CLOCK = [f"{hour:02}:00" for hour in range(24)]
LOAD = read_load(pd.DataFrame({"time": CLOCK, "kW": [100] * 6 + [300] * 18}))
PRICES = read_prices(pd.DataFrame({"time": CLOCK, "price (EUR/kWh)": np.arange(24) / 100 - 0.02}))
#: Each car is home from 18:00 to 07:00, and takes 10 kWh.
NIGHTS = DailyPopulation(
    Population(
        Users(
            EVCharging(slot_hours=1.0, energy_limit=40.0),
            {"max_rate": [[0] * 6 + [7] * 13 + [0] * 5], "energy": [10]},
        )
    ),
    Horizon("12:00", slot_minutes=60, timezone=OSLO, fold_days=True),
)


def signal_on(date="2025-01-15", **options):
    horizon = Horizon(f"{date} 12:00", slot_minutes=60, timezone=OSLO)
    return NIGHTS.signal_for(LOAD, horizon, **{"fleet_size": 100} | options)


def energies(schedule):
    edges = [edge.astimezone(dt.UTC) for edge in schedule.edges]
    return schedule.power_kw * [(end - start) / HOUR for start, end in itertools.pairwise(edges)]


def night_of(signal):
    start, end = signal.horizon.start + 6 * HOUR, signal.horizon.end - 5 * HOUR
    return signal.respond(arrival=start, departure=end, energy_kwh=10, max_rate=7)


@pytest.mark.parametrize(
    ("date", "hours"), [("2025-01-15", 6), ("2024-03-30", 5), ("2024-10-26", 7)]
)
def test_the_valley_is_filled_evenly_on_days_of_23_24_and_25_hours(date, hours):
    schedule = night_of(signal_on(date, fleet_size=50))
    in_the_valley = np.array([edge.hour < 6 for edge in schedule.edges[:-1]])
    assert in_the_valley.sum() == hours
    np.testing.assert_allclose(schedule.power_kw, in_the_valley * 10 / hours, atol=0.05)


def test_with_prices_and_a_capacity_the_cheapest_hours_are_filled_up_to_it():
    signal = signal_on(prices=PRICES, capacity=10_000, fleet_size=2500, households=10, variation=0)
    load = 2500 * night_of(signal).power_kw[6:12] + 1000  # from midnight
    assert signal.warnings == ()
    assert (load[:2] > 8500).all()
    assert load.max() <= 10_000
    np.testing.assert_allclose(load[4:], 1000, atol=100)


def test_the_default_margin_carries_a_day_with_a_third_more_cars():
    options = {"prices": PRICES, "capacity": 10_000, "fleet_size": 2500, "households": 10}
    default, without = (
        2500 * 4 / 3 * night_of(signal_on(**options, **more)).power_kw.max() + 1000
        for more in ({}, {"variation": 0})
    )
    assert 8500 < default < 10_000 < without


@pytest.mark.parametrize("variation", [-0.1, 20, np.nan, "0.2"])
def test_a_variation_that_is_no_share_is_refused(variation):
    with pytest.raises(InputError, match="variation is"):
        signal_on(variation=variation)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prices": PRICES}, "everyone will charge in the same hour"),
        ({"capacity": 290}, "alone is above the capacity of 290 kW from Wed 12:00 to Thu 00:00"),
        ({"capacity": 310, "fleet_size": 1000}, "cannot be kept within the capacity of 310 kW"),
    ],
)
def test_the_operator_is_warned(options, words):
    assert words in signal_on(**options).warnings[0]


@pytest.mark.parametrize(
    "horizon",
    [
        Horizon("2025-01-15 18:00", slot_minutes=60, timezone=OSLO),
        Horizon("2025-01-15 12:00", slot_minutes=30, timezone=OSLO),
        Horizon("2025-01-15 12:00", "08:00", slot_minutes=60, timezone=OSLO),
        Horizon("2025-01-15 12:00", slot_minutes=60, timezone="Asia/Tokyo"),
    ],
)
def test_a_horizon_with_other_slots_is_refused(horizon):
    with pytest.raises(InputError, match="population is for every day from 12:00 to 12:00"):
        NIGHTS.signal_for(LOAD, horizon, fleet_size=10)


def test_a_stay_past_the_horizon_takes_what_fits_and_then_charges_flat_out():
    signal = signal_on()
    arrival = signal.horizon.end - 2 * HOUR
    late = signal.respond(arrival=arrival, departure=arrival + 9 * HOUR, energy_kwh=21, max_rate=7)
    assert [edge.hour for edge in late.edges] == [10, 11, 12, 13, 19]
    np.testing.assert_allclose(late.power_kw, [7, 7, 7, 0])
    arrival = signal.horizon.start + 6 * HOUR
    long = signal.respond(arrival=arrival, departure=arrival + 72 * HOUR, energy_kwh=21, max_rate=7)
    assert energies(long)[:-1].sum() == pytest.approx(21)
    assert long.profile(key="car").duration == 72 * 3600


def test_asking_again_in_the_middle_of_a_stay_changes_nothing_unless_plans_do():
    signal = signal_on()
    first = night_of(signal)
    rest = {"arrival": first.edges[8], "energy_kwh": energies(first)[8:].sum(), "max_rate": 7}
    same = signal.respond(departure=first.edges[-1], **rest)
    np.testing.assert_allclose(same.power_kw, first.power_kw[8:], atol=1e-9)
    hurried = signal.respond(departure=first.edges[8] + HOUR / 2, **rest)
    assert hurried.power_kw == pytest.approx([7])
    assert hurried.shortfall_kwh == pytest.approx(rest["energy_kwh"] - 3.5)


def test_days_in_a_row_give_each_session_its_energy_once_and_agree_with_single_calls():
    log = log_of(random_rows(1, 40, "2024-10-25 12:00", days=2, longest=40))
    signals = [signal_on(f"2024-10-{day}") for day in range(25, 30)]
    schedules = [respond_sessions(signal, log) for signal in signals[:4]]
    sessions = log.sessions
    hours = (sessions["end"] - sessions["start"]) / HOUR
    fits = np.minimum(sessions["energy_kwh"], sessions["power_kw"] * hours)
    given = sum(each.sessions()["scheduled_kwh"] for each in schedules)
    np.testing.assert_allclose(given, fits, atol=1e-6)

    schedule, signal = schedules[1], signals[1]
    assert_feasible(schedule.profiles(), schedule.sessions(), 60)
    assert schedule.comparison.loads["uncontrolled"].sum() == pytest.approx(
        schedule.comparison.loads["private"].sum()
    )
    for name, slots in schedule.profiles().groupby("session"):
        (row,) = sessions[sessions["session"] == name].itertuples()
        stay = {"arrival": row.start, "departure": row.end, "energy_kwh": row.energy_kwh}
        alone = signal.respond(**stay, max_rate=row.power_kw)
        assert energies(alone).sum() == pytest.approx(fits[row.Index], abs=1e-6)
        starts = pd.to_datetime(alone.edges[:-1], utc=True).floor("h")
        by_slot = pd.Series(energies(alone), starts).groupby(level=0).sum()
        np.testing.assert_allclose(by_slot[slots["start"]], slots["power_kw"], atol=1e-6)


def test_a_session_whose_answer_fails_is_named_with_the_cause(monkeypatch):
    signal, project = signal_on(), EVCharging.project

    def faulty(self, points, *, max_rate, energy):
        if (energy.round(6) == 13).any():
            raise RuntimeError("an unlucky number")
        return project(self, points, max_rate=max_rate, energy=energy)

    monkeypatch.setattr(EVCharging, "project", faulty)
    night = ("2025-01-15 18:00", "2025-01-16 06:00")
    made = respond_sessions(
        signal, log_of([("a", "ann", *night, 9, 7), ("b", "bo", *night, 13, 7)])
    )
    assert (made.failed_lines, made.energy["shortfall"]) == ((2,), pytest.approx(13))
    assert "line 2 of the log" in made.warnings[0]
    assert "an unlucky number" in made.warnings[0]


def test_a_signal_for_another_day_is_refused():
    signal, log = signal_on(), log_of(random_rows(0, 5, "2024-05-01"))
    with pytest.raises(
        InputError, match=r"another day: it covers 2025-01-15 12:00 .* from 2024-05"
    ):
        respond_sessions(signal, log)
    stay = {"arrival": signal.horizon.end, "energy_kwh": 1, "max_rate": 7}
    with pytest.raises(InputError, match="signal is for 2025-01-15 12:00"):
        signal.respond(departure=signal.horizon.end + HOUR, **stay)
    with pytest.raises(InputError, match="time zone"):
        signal.respond(departure=dt.datetime(2025, 1, 17), **stay)


def test_a_signal_with_no_zone_must_be_made_again_for_a_log_that_has_one():
    unzoned = DailyPopulation(NIGHTS.population, Horizon("12:00", slot_minutes=60, fold_days=True))
    signal = unzoned.signal_for(LOAD, Horizon("2025-01-15 12:00", slot_minutes=60), fleet_size=5)
    with pytest.raises(InputError, match="Make the signal again with timezone"):
        respond_sessions(signal, log_of(random_rows(0, 5), timezone=OSLO))


def test_one_session_needs_no_pandas(tmp_path):
    signal = signal_on("2024-10-26", prices=PRICES, capacity=500)
    signal.save(tmp_path / "signal.json")
    np.testing.assert_array_equal(
        Signal.load(tmp_path / "signal.json").values, signal.signal.values
    )
    script = """
import os, sys
os.environ["DPDIST_DISABLE_NUMBA"] = "1"
from dpdist.problems.ev_charging.planning import DailySignal
signal = DailySignal.load(sys.argv[1])
day = signal.horizon
schedule = signal.respond(arrival=day.start, departure=day.end, energy_kwh=10, max_rate=7)
profile = schedule.profile(key="car")
print(day, round(schedule.power_kw.sum(), 6), profile.duration)
assert profile.payload() and not {"pandas", "pyarrow"} & set(sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "signal.json"])
    assert printed.decode().strip() == f"{signal.horizon} 10.0 {25 * 3600}"


def test_damaged_files_are_refused_or_still_work(tmp_path):
    file, rng, refused = tmp_path / "file.json", random.Random(0), 0
    uses = {
        NIGHTS: lambda: DailyPopulation.load(file)._slots_of(signal.horizon),
        (signal := signal_on(prices=PRICES, capacity=500)): lambda: (
            DailySignal.load(file).warnings,
            night_of(DailySignal.load(file)),
        ),
    }
    for saved, use in uses.items():
        file.unlink(missing_ok=True)
        saved.save(file)
        text = file.read_text()
        for damaged in [text[:200], "", "[]", *(damaged_json(text, rng) for _ in range(300))]:
            file.write_text(damaged)
            try:
                use()
            except InputError:
                refused += 1
    assert refused > 450


def test_files_with_no_day_say_so(tmp_path):
    NIGHTS.population.save(tmp_path / "population.json")
    signal_on().signal.save(tmp_path / "signal.json")
    with pytest.raises(InputError, match="at what time its day starts"):
        DailyPopulation.load(tmp_path / "population.json")
    with pytest.raises(InputError, match="which day and slots"):
        DailySignal.load(tmp_path / "signal.json")
    with pytest.raises(InputError, match="is not a signal"):
        DailySignal.load(tmp_path / "population.json")
