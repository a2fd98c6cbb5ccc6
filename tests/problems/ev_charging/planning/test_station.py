import datetime as dt

import numpy as np
import pytest

from dpdist import InputError
from dpdist.problems.ev_charging.planning import Station
from tests.problems.ev_charging.planning.charge_points import followed, kwh_of

NOON = dt.datetime(2025, 1, 15, 12, tzinfo=dt.UTC)
VALLEY = np.maximum(0, 2.5 - ((np.arange(96) - 50) / 15) ** 2)


def edges(slots, minutes=15):
    return [NOON + dt.timedelta(minutes=minutes * k) for k in range(slots + 1)]


def profile(power, station=None, **options):
    options = {"max_rate": 7.4, "key": "car"} | options
    return (station or Station()).profile(edges(len(power)), power, **options)


def random_session(rng):
    """A stay to the microsecond, with a schedule that is noise, a valley, or all or nothing."""
    slots, max_rate = int(rng.choice([1, 5, 96, 300])), float(rng.choice([0.9, 3.6, 7.4, 11, 50]))
    stay = np.sort(rng.uniform(0, slots, 2))
    covered = np.diff(np.arange(slots + 1).clip(*stay))
    shapes = [rng.random(slots) ** 4, np.sin(np.arange(slots) / 9).clip(0), rng.random(slots) < 0.5]
    power = max_rate * covered * shapes[rng.integers(3)] * rng.choice([0.01, 0.3, 1])
    arrival, departure = (NOON + dt.timedelta(minutes=15 * time) for time in stay)
    return power, {"max_rate": max_rate, "arrival": arrival, "departure": departure}


@pytest.mark.parametrize(
    "station",
    [
        Station(),
        Station(unit="A"),
        Station(unit="A", current_step=0.1, min_current=8, max_periods=10),
        Station(voltage=208, current_step=8, max_periods=200),
        Station(min_current=0, max_periods=6),
        *(Station(max_periods=most) for most in (1, 2, 3, 4)),
    ],
    ids=str,
)
def test_any_schedule_keeps_its_energy_within_the_stations_limits(station):
    rng = np.random.default_rng(0)
    for key in range(60):
        power, session = random_session(rng)
        made = profile(power, station, key=str(key), **session)
        limits = np.array([limit for _, limit in made.periods])
        amps = limits / (station.voltage * made.phases if station.unit == "W" else 1)
        assert len(limits) <= station.max_periods
        assert ((amps == 0) | (amps >= station.min_current)).all()
        steps = amps / station.current_step if station.current_step else limits
        np.testing.assert_allclose(steps, steps.round(), atol=1e-9)
        rules = {"volts": station.voltage, "least_amps": station.min_current, "most_periods": 999}
        spans = followed(made.payload(), session["max_rate"], **rules)
        assert -1 < spans[0][0] - session["arrival"].timestamp() <= 0
        assert 0 <= spans[-1][1] - session["departure"].timestamp() < 1
        surplus = kwh_of(spans) - power.sum() / 4
        assert surplus > -1e-4
        if station.max_periods > 4:  # with fewer, there may be no period left to stop the car
            assert surplus < session["max_rate"] / 3600 + 1e-4


def test_a_schedule_that_the_station_can_follow_is_left_as_it_is():
    power = np.repeat([0, 7.4, 0, 2.0, 3.5, 0, 7.4], 4)
    assert profile(power).periods == tuple(
        (3600 * hour, watts) for hour, watts in enumerate([0, 7400, 0, 2000, 3500, 0, 7400])
    )


def test_the_longest_pauses_are_kept():
    night = [1.0, 0, 2.0, 0, 0.5, 3.0] * 4 + [0] * 72
    spans = followed(profile(night * 3).payload(), 7.4)
    for day in range(3):
        six = (NOON + dt.timedelta(days=day, hours=6)).timestamp()
        assert kwh_of(spans, six, six + 18 * 3600) == 0


@pytest.mark.parametrize(
    ("max_rate", "station", "phases", "least"),
    [
        (7.4, Station(), 1, 1380),
        (7.41, Station(), 3, 4140),
        (11, Station(phases=1, voltage=240), 1, 1440),
        (11, Station(unit="A", min_current=6.5), 3, 7),
    ],
)
def test_a_trickle_becomes_the_least_current_on_the_stated_phases(max_rate, station, phases, least):
    payload = profile([0.5] * 8, station, max_rate=max_rate).payload()
    periods = payload["csChargingProfiles"]["chargingSchedule"]["chargingSchedulePeriod"]
    assert {period["numberPhases"] for period in periods} == {phases}
    assert {period["limit"] for period in periods} == {0, least}


@pytest.mark.parametrize("max_rate", [7.4, 11])
def test_cars_with_one_schedule_take_turns(max_rate):
    cars, times = 400, NOON.timestamp() + np.arange(30, 86400, 60)
    load = np.zeros(len(times))
    for key in range(cars):
        made = profile(VALLEY / 2, max_rate=max_rate, key=f"car {key}")
        for begin, end, kw in followed(made.payload(), max_rate):
            load[(begin <= times) & (times < end)] += kw / cars
    error = load - np.repeat(VALLEY / 2, 15)
    assert np.sqrt(np.mean(error**2)) < 0.12  # one car alone is off by 0.4 kW, or 1.1 on 3 phases
    assert np.abs(np.diff(load)).max() < 0.1 * (1.38 if max_rate == 7.4 else 4.14) + 0.2


def test_no_period_is_shorter_than_a_minute_but_at_the_end():
    for key in range(50):
        seconds = [second for second, _ in profile(VALLEY, key=str(key)).periods]
        assert np.diff(seconds[:-1]).min() >= 60


def test_no_energy_is_one_pause():
    assert profile([0.0, 0.0]).periods == ((0, 0),)


def test_a_new_plan_for_the_same_key_replaces_the_old_one():
    assert profile([1, 2]).id == profile([3]).id != profile([3], key="other").id


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Station(voltage=0.23), "--voltage.*volts"),
        (lambda: Station(min_current=1380), "--min-current.*amps"),
        (lambda: Station(min_current=float("nan")), "min_current"),
        (lambda: Station(phases=4), "1, 2 or 3"),
        (lambda: Station(unit="kW"), "'W'"),
        (lambda: Station(unit="A", current_step=0.25), "multiple of 0.1"),
        (lambda: Station(max_periods=0), "max_periods"),
        (lambda: profile([8.0]), r"power_kw\[0\] is 8. Give 0 to 7.4"),
        (lambda: profile([1, -1]), r"power_kw\[1\]"),
        (lambda: profile([1, 1], departure=edges(1)[1]), r"power_kw\[1\] is 1. Give 0 to 0"),
        (lambda: profile([1], arrival=edges(2)[2]), "no time between"),
        (lambda: profile([1], arrival=dt.datetime(2025, 1, 15)), "arrival.*zone"),
        (lambda: Station().profile(edges(2), [1], max_rate=7, key="a"), "3 edges for 1"),
        (lambda: profile([1]).payload(connector=0), "connector"),
        (lambda: profile([1]).payload(transaction=2**31), "largest in OCPP"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
