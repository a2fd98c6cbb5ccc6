import datetime as dt
import zoneinfo

import numpy as np
import pandas as pd
import pytest

from dpdist import InputError
from dpdist.problems.ev_charging.planning import Horizon
from dpdist.problems.ev_charging.planning.horizon import MAX_SLOTS, base_load_on, prices_on
from dpdist.problems.ev_charging.readers import read_load, read_prices
from tests.problems.ev_charging.planning.logs import HOURLY_KW, typical_day

OSLO = "Europe/Oslo"


@pytest.mark.parametrize(("day", "hours"), [("03-30", 23), ("06-01", 24), ("10-26", 25)])
def test_the_default_end_is_the_same_clock_time_a_day_later(day, hours):
    horizon = Horizon(f"2019-{day} 12:00", timezone=OSLO)
    assert horizon.slots == 4 * hours
    assert horizon.end.time() == dt.time(12)
    assert set(np.diff([edge.timestamp() for edge in horizon.edges])) == {900}
    assert len(set(horizon.labels)) == horizon.slots


@pytest.mark.parametrize(
    ("start", "zone"),
    [
        ("2019-10-26T10:00Z", OSLO),
        ("2019-10-26T12:00+02:00", OSLO),
        (dt.datetime(2019, 10, 26, 12, tzinfo=zoneinfo.ZoneInfo(OSLO)), None),
        (pd.Timestamp("2019-10-26 12:00", tz=OSLO), None),
        (dt.datetime(2019, 10, 26, 12), zoneinfo.ZoneInfo(OSLO)),
    ],
)
def test_spellings_of_one_start_agree(start, zone):
    assert Horizon(start, timezone=zone) == Horizon("2019-10-26 12:00", timezone=OSLO)


def test_an_offset_serves_as_the_zone_and_without_one_it_is_utc():
    assert Horizon("2025-06-01T05:30+02:00").labels[0] == "2025-06-01T05:30:00+02:00"
    assert Horizon("2025-06-01").labels[0] == "2025-06-01T00:00:00+00:00"
    assert not Horizon("2025-06-01").zoned


@pytest.mark.parametrize(
    ("end", "slots"), [("20:00", 2), ("7:00", 13), ("24:00", 6), ("18:00", 24)]
)
def test_a_clock_time_as_the_end_is_its_next_occurrence(end, slots):
    assert Horizon("2025-01-15 18:00", end, slot_minutes=60).slots == slots
    assert Horizon("18:00", end, slot_minutes=60, fold_days=True).slots == slots


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": "12:00"}, "no date.*--fold-days"),
        ({"start": "15.01.2025 12:00"}, "is not a time"),
        ({"start": "25:00", "fold_days": True}, "is not a time"),
        ({"start": None}, "is not a time"),
        ({"start": "2025-01-15 12:00:30"}, "whole minute"),
        ({"start": "9999-12-31 12:00"}, "years"),
        ({"start": "2019-10-27 02:30", "timezone": OSLO}, r"twice.*\+02:00 or .*\+01:00"),
        ({"start": "2019-03-31 02:30", "timezone": OSLO}, "never"),
        ({"start": "2025-01-15", "timezone": "Europe/Olso"}, "Europe/Oslo"),
        ({"start": "2025-01-15", "end": "2025-01-15"}, "not after"),
        ({"start": "2025-01-15", "slot_minutes": 7}, "no whole number"),
        ({"start": "2025-01-15", "slot_minutes": 10**30}, "no whole number"),
        ({"start": "2025-01-15", "slot_minutes": 0}, "slot_minutes"),
        ({"start": "2025-01-15", "end": "2199-01-15"}, "limit is 10,080"),
        ({"start": "2025-01-15", "end": "2025-01-17", "fold_days": True}, "24 hours at most"),
        ({"start": "12:00", "end": "2025-01-17", "fold_days": True}, "Give a clock time"),
    ],
)
def test_a_bad_horizon_is_refused_with_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        Horizon(**arguments)


def test_a_week_of_minutes_is_within_the_limit():
    assert Horizon("2025-01-15", "2025-01-22", slot_minutes=1).slots == MAX_SLOTS


@pytest.mark.parametrize("zone", [None, OSLO, "America/Los_Angeles", "Asia/Kolkata"])
@pytest.mark.parametrize("start", ["12:00", "2025-07-01 12:00", "2025-10-25 12:00"])
def test_a_typical_day_keeps_its_clock_on_folded_days(zone, start):
    horizon = Horizon(start, slot_minutes=60, timezone=zone, fold_days=True)
    load = base_load_on(horizon, read_load(typical_day(), timezone=zone))
    np.testing.assert_allclose(load, np.roll(HOURLY_KW, -12))


def dated_load(day):
    """1 kW in the first hour after midnight, 2 kW in the second that passes, and so on."""
    times = pd.date_range(day, periods=26, freq="h", tz=OSLO)
    return read_load(pd.DataFrame({"time": times, "load_kw": np.arange(1.0, 27.0)}))


@pytest.mark.parametrize(
    ("day", "expected"),
    [("2019-10-27", [1, 2, 3.5, 5, 6]), ("2019-03-31", [1, 2, 2.5, 3, 4])],
)
def test_folded_slots_average_a_repeated_hour_and_bridge_a_skipped_one(day, expected):
    horizon = Horizon(day, "05:00", slot_minutes=60, timezone=OSLO, fold_days=True)
    np.testing.assert_allclose(base_load_on(horizon, dated_load(day)), expected)


def test_a_dated_load_needs_a_dated_start():
    with pytest.raises(InputError, match=r"which day.*--load-day"):
        base_load_on(Horizon("12:00", fold_days=True), dated_load("2019-06-01"))


def dated_prices(day):
    """-1 ct in the first hour after midnight, 0 ct in the second that passes, and so on."""
    times = pd.date_range(day, periods=26, freq="h", tz=OSLO)
    return read_prices(pd.DataFrame({"time": times, "ct/kWh": np.arange(-1.0, 25.0)}))


@pytest.mark.parametrize(("day", "hours"), [("2019-03-31", 23), ("2019-10-27", 25)])
def test_each_slot_of_a_clock_change_day_has_the_price_of_its_hour(day, hours):
    prices = prices_on(Horizon(day, timezone=OSLO), dated_prices(day))
    np.testing.assert_array_equal(prices, np.arange(-1, hours - 1).repeat(4))


def test_a_folded_slot_that_was_skipped_keeps_the_price_before_it():
    horizon = Horizon("2019-03-31", "05:00", slot_minutes=60, timezone=OSLO, fold_days=True)
    np.testing.assert_allclose(prices_on(horizon, dated_prices("2019-03-31")), [-1, 0, 0, 1, 2])


def test_prices_must_cover_the_horizon():
    prices = dated_prices("2019-06-01")
    with pytest.raises(InputError, match=r"no price from 2019-06-02 02:00 to .* covers 2019-06-01"):
        prices_on(Horizon("2019-06-01 12:00", timezone=OSLO), prices)
    with pytest.raises(InputError, match=r"which day.*--price-day"):
        prices_on(Horizon("12:00", fold_days=True), prices)
