import csv
import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import fuzz_readers
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import read_load, read_sessions

SEEDED = settings(max_examples=30, derandomize=True, deadline=None, database=None)
ZONES = st.sampled_from(["Europe/Oslo", "America/Denver", "Australia/Lord_Howe", "Asia/Kathmandu"])
DATES = {
    "%Y-%m-%d": "ymd",
    "%d.%m.%Y": "dmy",
    "%d/%m/%y": "dmy",
    "%m/%d/%Y": "mdy",
    "%d %b %Y": "dmy",
}
SESSIONS = st.lists(
    st.tuples(
        st.text("07aNAé;,\"'=", min_size=1, max_size=4).filter(lambda user: '="' not in user),
        st.integers(25_000_000, 29_000_000),  # minutes since 1970
        st.integers(1, 5_000),  # minutes of stay
        st.integers(500, 99_999),  # Wh
    ),
    min_size=1,
    max_size=6,
)


@SEEDED
@given(
    sessions=SESSIONS,
    zone=ZONES,
    date=st.sampled_from(list(DATES)),
    clock=st.sampled_from(["%H:%M%z", "%I:%M:%S %p %z"]),
    separator=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    in_wh=st.booleans(),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_saved_log_reads_back_or_an_option_is_asked_for(
    tmp_path_factory, sessions, zone, date, clock, separator, mark, in_wh, encoding
):
    def stamp(minute):
        moment = datetime.datetime.fromtimestamp(60 * minute, zoneinfo.ZoneInfo(zone))
        return moment.strftime(f"{date} {clock}")

    def number(wh):
        text = f"{wh:,}" if in_wh else f"{wh / 1000}"
        return text.translate(str.maketrans(".,", ",.")) if mark == "," else text

    path = tmp_path_factory.mktemp("log") / "log.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=separator)
        writer.writerow(["id", "user", "start", "end", "Wh" if in_wh else "kWh"])
        for i, (user, start, stay, wh) in enumerate(sessions):
            writer.writerow([i, user, stamp(start), stamp(start + stay), number(wh)])
    try:
        log = read_sessions(path)
    except InputError:
        log = read_sessions(path, date_order=DATES[date], decimal=mark)
    read = [
        (s.user, s.start.timestamp() / 60, (s.end - s.start).total_seconds() / 60, s.energy_kwh)
        for s in log.sessions.itertuples()
    ]
    assert read == [(user, start, stay, wh / 1000) for user, start, stay, wh in sessions]


@SEEDED
@given(
    zone=ZONES,
    day=st.sampled_from(["2024-03-09", "2024-03-30", "2024-04-06", "2024-10-05", "2024-10-26"]),
    step=st.sampled_from([10, 15, 60]),
    cuts=st.sets(st.integers(0, 3_000), min_size=2, max_size=9),
)
def test_a_typical_day_is_the_mean_over_the_minutes_of_each_slot(zone, day, step, cuts):
    kw = np.random.default_rng(step).uniform(-1, 9, 1440 // step)
    times = pd.date_range("2000-01-01", periods=len(kw), freq=f"{step}min").time
    minutes, cuts = pd.date_range(day, periods=3_001, freq="min", tz=zone), sorted(cuts)
    by_minute = kw[(60 * minutes.hour + minutes.minute) // step]
    expected = np.add.reduceat(by_minute, cuts)[:-1] / np.diff(cuts)
    result = read_load(pd.DataFrame({"time": times, "kW": kw})).on(minutes[cuts])
    np.testing.assert_allclose(result, expected, atol=1e-12)


def test_damaged_files_are_read_or_refused_without_another_error(tmp_path):
    outcomes = {fuzz_readers.run_case(seed, tmp_path / "case") for seed in range(50)}
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("grid", fuzz_readers.LOGS)
def test_the_fuzzer_starts_from_logs_that_are_read(grid):
    assert len(read_sessions(fuzz_readers.as_frame(grid)).sessions) == len(grid) - 1


@pytest.mark.parametrize("grid", fuzz_readers.LOADS)
def test_the_fuzzer_starts_from_loads_that_are_read(grid):
    curve = read_load(fuzz_readers.as_frame(grid), units={"load": "kW"})
    assert curve.on(fuzz_readers.HOURS[20:32]).shape == (11,)
