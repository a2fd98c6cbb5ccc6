import datetime
import os
import time
import zoneinfo

import numpy as np
import pandas as pd
import pytest

from dpdist._tables import zones
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import read_sessions


def read(start, end="2030-01-01 00:00", **options):
    rows = {"start": np.atleast_1d(start), "end": end, "kWh": 5.0}
    return read_sessions(pd.DataFrame(rows), **options)


def stay(log, row=0):
    return tuple(f"{log.sessions[edge][row]:%Y-%m-%d %H:%M}" for edge in ("start", "end"))


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-15T18:30", "2024/3/15 18:30:00.000", "15.03.2024 18:30", "15.3.24 18.30"),
        *("15/03/2024, 18:30", "3/15/2024 6:30:00 PM", "3/15/24 6:30\u202fp.m.", "15-Mar-24 18:30"),
        *("March 15th, 2024 at 6:30pm", "Fri Mar 15 18:30:00 2024", "15. März 2024 18:30 Uhr"),
        *("15 mars 2024 à 18h30", "15.03.2024 kl. 18:30", "18:30 15-03-2024", "15MAR2024:18:30:00"),
        *("20240315T1830", "20240315183000", "2024年3月15日 18:30", "45366.7708333"),
    ],
)
def test_a_clock_time_in_any_usual_spelling(text):
    assert stay(read(text, timezone="Europe/Oslo"))[0] == "2024-03-15 17:30"


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-15T05:30+02:00", "2024-03-15 05:30:00 +0200", "2024/03/15 03:30:00+00"),
        *("20240315T033000Z", "Fri, 15 Mar 2024 03:30:00 GMT", "2024-03-14 20:30 PDT"),
        *("2024-03-15 04:30 (CET)", "2024-03-15 09:00 UTC+5:30", "2024-03-14T22:30\u221205:00"),
        *("2024-03-15 04:30 Europe/Oslo", "2024-03-15T04:30+01:00[Europe/Oslo]"),
        *("Fri Mar 15 2024 04:30:00 GMT+0100 (Central European Standard Time)",),
        *("Thu Mar 14 23:30:00 EDT 2024", "1710473400", "1710473400000"),
    ],
)
def test_an_offset_or_zone_in_the_cell_beats_the_option(text):
    assert stay(read(text, timezone="Asia/Tokyo"))[0] == "2024-03-15 03:30"


def test_the_machine_s_zone_is_never_used(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(os.environ, "TZ", "America/Denver")
        time.tzset()
        zoned, bare = read("2024-03-15 05:30+02:00", "1900000000"), read("2024-03-15 05:30")
    time.tzset()
    assert (stay(zoned)[0], zoned.clock) == ("2024-03-15 03:30", "zoned")
    assert (stay(bare)[0], bare.clock, bare.naive) == ("2024-03-15 05:30", "naive", True)
    assert any("--timezone" in choice for choice in bare.choices)


@pytest.mark.parametrize(
    ("start", "end", "hours", "note"),
    [
        ("2019-10-26 22:00", "2019-10-27 06:00", 9, None),
        ("2019-03-30 22:00", "2019-03-31 06:00", 7, None),
        ("2019-10-27 02:30", "2019-10-27 04:00", 2.5, "clock time that occurs twice"),
        ("2019-10-27 02:45", "2019-10-27 02:15", 0.5, "clock time that occurs twice"),
        ("2019-03-31 01:00", "2019-03-31 02:30", 1.5, "clock time that was skipped"),
        ("2019-06-01 22:00", "2019-06-01 24:00", 2, None),
        ("2019-06-01 12:10 AM", "2019-06-01 12:10 PM", 12, None),
    ],
)
def test_stays_across_clock_changes_have_their_true_length(start, end, hours, note):
    log = read(start, end, timezone="Europe/Oslo")
    assert log.sessions["end"][0] - log.sessions["start"][0] == pd.Timedelta(hours=hours)
    assert log.notes["reason"].tolist() == ([note] if note else [])


@pytest.mark.parametrize("name", ["Europe/Dublin", "Australia/Lord_Howe", "America/Santiago"])
def test_clock_times_are_placed_as_zoneinfo_places_them(name):
    zone, wall = zoneinfo.ZoneInfo(name), pd.date_range("2023-03-25", "2023-11-01", freq="50min")
    first, _, _ = zones.localise(wall.to_numpy("M8[us]"), name)
    expected = [t.replace(tzinfo=zone).timestamp() for t in wall.to_pydatetime()]
    assert first.astype("M8[s]").astype(int).tolist() == expected


def test_a_zone_is_taken_from_the_header_or_a_column(write):
    times = "2024-07-01 12:00,2024-07-01 14:00,5"
    header = read_sessions(write("Start (UTC),End (UTC),kWh", times), timezone="Europe/Oslo")
    assert stay(header) == ("2024-07-01 12:00", "2024-07-01 14:00")
    beside = read_sessions(write("start,end,kWh,Time zone", f"{times},America/Denver"))
    assert (stay(beside)[0], beside.timezone) == ("2024-07-01 18:00", "America/Denver")
    twins = write("start_local,start_utc,end_utc,kWh", f"2024-07-01 14:00,{times}")
    assert stay(read_sessions(twins))[0] == "2024-07-01 12:00"


def test_an_abbreviation_with_several_meanings_needs_a_place():
    with pytest.raises(InputError, match=r"CST .*--timezone"):
        read("2024-01-15 12:00 CST")
    assert stay(read("2024-01-15 12:00 CST", timezone="Asia/Shanghai"))[0] == "2024-01-15 04:00"


def test_standard_time_in_summer_is_pointed_out():
    assert "EST in summer" in read("2024-07-15 12:00 EST", timezone="UTC").warnings[0]


def test_times_with_and_without_offsets_need_a_zone():
    with pytest.raises(InputError, match="--timezone"):
        read("2024-01-15 12:00+01:00")


def test_a_mistyped_zone_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'Europe/Oslo'"):
        read("2024-01-15 12:00", timezone="Europe/Olso")
    fixed = datetime.timezone(datetime.timedelta(hours=-3))
    assert stay(read("2024-01-15 12:00", timezone=fixed))[0] == "2024-01-15 15:00"


@pytest.mark.parametrize(
    ("dates", "order", "first"),
    [
        (["01/02/2024"], "mdy", "2024-01-02"),
        (["19-10-26"], "ymd", "2019-10-26"),
        (["24/03/15", "24/03/16"], "ymd", "2024-03-15"),
        (["13/02/2024", "02/14/2024"], "dmy", "2024-02-13"),
        ([*(f"03/{day:02}/2024" for day in range(1, 13)), "13/03/2024"], "mdy", "2024-03-01"),
    ],
)
def test_an_order_of_dates_that_cannot_be_told_is_asked_about(dates, order, first):
    starts = [f"{date} 10:00" for date in dates]
    with pytest.raises(InputError, match=rf"line \d.*--date-order {order} \(date_order='{order}'"):
        read(starts)
    assert stay(read(starts, date_order=order))[0] == f"{first} 10:00"


def test_one_telling_date_settles_both_columns(write):
    assert stay(read("12/01/2024 22:00", "13/01/2024 06:00"))[0] == "2024-01-12 22:00"
    path = write("Start (mm/dd/yyyy),End,kWh", "12/01/2024 10:00,12/01/2024 11:00,5")
    assert stay(read_sessions(path))[0] == "2024-12-01 10:00"


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Start date;Start time;End date;End time", "2024-03-15;22:00;2024-03-16;6:30 am"),
        ("Start date;Start time;End date;End time", "45366;0.916666667;45367;0.270833333"),
        ("Startdato;Starttid;Sluttdato;Sluttid", "15.03.2024;22.00;16.03.2024;06.30"),
        ("Date;From;To", "2024-03-15T00:00:00;2200;630"),
        ("Start date;Connection time;Start time;End time", "2024-03-15;08:30;22:00;06:30"),
        ("Start;Duration", "2024-03-15 22:00;8:30:00"),
        ("Start;Duration", "2024-03-15 22:00;8h 30m"),
        ("Start;Duration", "2024-03-15 22:00;PT510M"),
        ("Start;Charging time (h);Duration (h)", "2024-03-15 22:00;2;8,5"),
        ("Start;duration_s", "2024-03-15 22:00;30600"),
        (
            "Charge start;Plug in;Charge end;Unplugged",
            "2024-03-16 01:00;2024-03-15 22:00;2024-03-16 03:00;2024-03-16 06:30",
        ),
    ],
)
def test_a_stay_in_any_usual_layout(write, header, cells):
    log = read_sessions(write(f"{header};kWh", f"{cells};5"))
    assert stay(log) == ("2024-03-15 22:00", "2024-03-16 06:30")


def test_a_duration_dates_an_end_that_has_only_a_clock_time(write):
    log = read_sessions(write("date,start,end,duration_h,kWh", "2024-03-15,22:00,06:30,56.5,5"))
    assert stay(log)[1] == "2024-03-18 06:30"


@pytest.mark.parametrize(
    ("header", "cells", "remedy"),
    [
        ("start,end", "2024-03-15,2024-03-16", "without times of day"),
        ("start,end", "22:00,06:30", "--column start_date=NAME"),
        ("start,duration", "2024-03-15 22:00,8", "--unit duration=h"),
        ("start,end", "2024-03-15 晚上6:00,2024-03-15 晚上8:00", "--column start=NAME"),
        ("start date,start time,duration", "2024-06-14T23:00:00,18:00,1:00", "different times"),
    ],
)
def test_times_that_would_be_a_guess_are_refused(write, header, cells, remedy):
    with pytest.raises(InputError, match=remedy):
        read_sessions(write(f"{header},kWh", f"{cells},5"))


def test_swapped_days_and_months_are_reported_and_not_mended():
    log = read(["2017-01-11 22:00", "2017-12-10 22:00"], ["2017-02-11 06:00", "2017-10-13 06:00"])
    assert "look swapped" in log.warnings[0]
    assert stay(log) == ("2017-01-11 22:00", "2017-02-11 06:00")
    assert log.rejected["reason"].tolist() == ["end before start"]
