"""No column gets a role silently that its name or its cells speak against."""

import json

import numpy as np
import pandas as pd
import pytest

from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import read_load, read_sessions

STAY = "2024-05-14 08:00,2024-05-14 10:00"


def refusal(read, *arguments, **options):
    with pytest.raises(InputError) as caught:
        read(*arguments, **options)
    return str(caught.value)


def slots(curve, start, count, freq):
    return curve.on(pd.date_range(start, periods=count + 1, freq=freq, tz="UTC")).round(6).tolist()


@pytest.mark.parametrize(
    ("name", "cell", "end"),
    [
        ("charge_time", "01:30:00", "14 13:30"),
        ("Ladezeit", "1:30", "14 13:30"),
        ("Session length", "01:30", "14 13:30"),
        ("x", "26:00", "15 14:00"),
    ],
)
def test_a_length_is_offered_as_a_duration_and_refused_as_an_end(write, name, cell, end):
    path = write(f"start,{name},kWh", f"2024-05-14 12:00,{cell},9.5")
    for columns in ({}, {"end": name}):
        message = refusal(read_sessions, path, columns=columns)
        assert (f"duration={name}" in message, "end=" in message) == (True, False)
    assert f"{read_sessions(path, columns={'duration': name}).sessions['end'][0]:%d %R}" == end


def test_cells_that_could_be_lengths_or_times_of_day_are_offered_as_both(write):
    message = refusal(read_sessions, write("start,x,kWh", "2024-05-14 12:00,13:30,9.5"))
    assert ("duration=x" in message, "end=x" in message) == (True, True)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"duration": "end"}, "holds times, and not lengths.*--column end=end"),
        ({"duration": "note"}, "does not hold lengths"),
        ({"user": "paid"}, "cannot say who charged"),
        ({"user": "seen"}, "cannot say who charged"),
    ],
)
def test_a_named_column_whose_cells_contradict_its_role_is_refused(write, columns, message):
    path = write("start,end,kWh,note,paid,seen", f"{STAY},9,fine,3.25,2024-05-14 11:00")
    with pytest.raises(InputError, match=message):
        read_sessions(path, columns=columns)


@pytest.mark.parametrize("columns", [{"user": "Station"}, {"user": "id"}, {"energy": "Cost"}])
def test_a_named_column_whose_name_contradicts_its_role_is_warned_about(write, columns):
    path = write("id,Station,start,end,kWh,Cost", f"1,A,{STAY},9,3")
    assert "though its name says" in read_sessions(path, columns=columns).warnings[0]


@pytest.mark.parametrize("name", ["UUID Badge", "No de badge"])
def test_a_badge_is_a_user(write, name):
    log = read_sessions(write(f"start,end,kWh,{name}", f"{STAY},7,AA01"))
    assert log.sessions["user"].tolist() == ["AA01"]


def test_columns_that_could_be_the_user_are_named_on_every_run(write):
    rows = [f"{STAY},{i},Oslo,r{i},0.5,{'ab'[i % 2]}" for i in range(4)]
    path = write("start,end,kWh,City,Beleg,share,Abonné", *rows)
    guessed = read_sessions(path)
    for log in (guessed, read_sessions(path, format=guessed.format)):
        assert "k times the privacy loss" in log.warnings[0]
        assert "might identify the user: 'Abonné', 'Beleg'." in log.warnings[0]
        assert "--column 'user=Abonné'" in log.warnings[0]
    assert not read_sessions(path, columns={"user": None}).warnings


def test_all_open_questions_are_asked_in_one_run(write):
    row = "01/02/2024 08:00,01/02/2024 10:00,7500,3700,a,b"
    path = write("Start,End,Energy,MaxPower,Driver,Customer", row)
    message = refusal(read_sessions, path, user_power=write("user,kW", "a,1", "a,2", name="p.csv"))
    for option in ("--date-order dmy", "energy=Wh", "power=W ", "user=Driver", "a second power"):
        assert option in message
    assert "energy=kWh" not in message
    options = {"units": {"energy": "Wh", "power": "W"}, "columns": {"user": "Driver"}}
    session = read_sessions(path, date_order="dmy", **options).sessions.iloc[0]
    assert (session["energy_kwh"], session["power_kw"]) == (7.5, 3.7)


def test_a_doubtful_decimal_mark_leads_to_no_wrong_advice_on_the_unit(write):
    assert "--unit" not in refusal(read_sessions, write("start,end,Wh", f'{STAY},"9,632"'))


SESSION = {"start": "2024-05-14T08:00Z", "end": "2024-05-14T10:00Z", "kWh": 7}


@pytest.mark.parametrize(
    "document",
    [
        {"version": "2", "reply": {"count": 1, "data": [SESSION]}},
        {"links": [{"next": None}], "result": {"page": {"hits": [SESSION]}}},
        [{"page": 1, "sessions": [SESSION]}, {"page": 2, "sessions": []}],
        SESSION | {"kWh": 99, "sessions": [SESSION]},
        SESSION | {"meterValues": [{"time": "2024-05-14T09:00Z", "energy": 3}] * 2},
        SESSION | {"periods": [SESSION | {"kWh": 3}, SESSION | {"kWh": 4}], "tags": []},
        {"meta": {}, "table": {name: [cell] for name, cell in SESSION.items()}},
    ],
)
def test_the_table_is_found_in_nested_json_and_a_lone_object_is_one_record(write, document):
    path = write(json.dumps(document))
    log = read_sessions(path)
    assert log.sessions["energy_kwh"].tolist() == [7]
    assert read_sessions(path, format=log.format).sessions.equals(log.sessions)


@pytest.mark.parametrize("header", ["TOT,NORTH_DEMAND", "X,Load Wales", "Total,Demand"])
def test_a_part_is_not_taken_for_the_whole_unasked(write, header):
    path = write(f"time,{header}", "00:00,100,60", "12:00,140,80")
    whole = header.split(",")[0]
    message = refusal(read_load, path)
    assert (f"as in --column load={whole} " in message, "--unit load=" in message) == (True, True)
    curve = read_load(path, columns={"load": whole}, units={"load": "kW"})
    assert slots(curve, "2024-05-14", 2, "12h") == [100, 140]


def test_weather_and_prices_are_no_rivals_of_a_load(write):
    path = write("time,Temperature,Price,Feeder 7 (kW)", "00:00,60,90,1", "12:00,70,95,2")
    assert slots(read_load(path), "2024-05-14", 2, "12h") == [1, 2]
    named = read_load(path, columns={"load": "Price"}, units={"load": "kW"})
    assert "though its name says" in named.warnings[0]


@pytest.mark.parametrize(("unit", "factor"), [("kW", 1), ("kWh", 2)])
@pytest.mark.parametrize("edge", ["start", "end"])
def test_half_hours_beside_quarter_hours_are_no_gaps(unit, factor, edge):
    values = [50, np.nan, 54, np.nan, 51, np.nan, 47, 48]
    expected = factor * np.array([50, 50, 54, 54, 51, 51, 47 * factor, 48 * factor])
    times = pd.date_range("2024-05-14 22:00", periods=9, freq="15min")
    if edge == "end":
        values, expected = values[::-1], expected[::-1]
    frame = pd.DataFrame({edge: times[1:] if edge == "end" else times[:-1], unit: values})
    curve = read_load(frame)
    assert slots(curve, times[0], 8, "15min") == expected.tolist()
    assert "step changes" in curve.warnings[0]


def test_two_lost_quarter_hours_are_still_gaps():
    times = pd.date_range("2024-05-14 22:00", periods=8, freq="15min")
    curve = read_load(pd.DataFrame({"time": times, "kW": [1, None, 2, None, 3, 4, 5, 6]}))
    assert "no load from 2024-05-14 22:15" in refusal(slots, curve, times[0], 8, "15min")


def test_only_the_column_that_tells_series_apart_is_offered(write):
    rows = [
        f"2024-05-{day} 0{hour}:00,{hour + 1},{day % 7},{area},{hour + ord(area)}"
        for area in "AB"
        for day in (14, 15)
        for hour in range(3)
    ]
    message = refusal(read_load, write("time,OPR_HR,weekday,area,MW", *rows))
    assert (message.count("--load-where"), "--load-where area=A" in message) == (1, True)


@pytest.mark.parametrize(
    ("encoding", "header"), [("cp932", "需要(MW),水力(MW)"), ("gbk", "负荷(MW),风力(MW)")]
)
def test_garbled_names_lead_to_the_right_encoding(write, encoding, header):
    path = write(f"time,{header}", "0:00,50,5", "12:00,54,6", encoding=encoding)
    message = refusal(read_load, path)
    assert (f"--load-encoding {encoding}" in message, "--column" in message) == (True, False)
    assert slots(read_load(path, encoding=encoding), "2024-05-14", 2, "12h") == [50e3, 54e3]


@pytest.mark.parametrize("groups", [",Winter,Winter,Summer,Summer", ",Winter,,Summer,"])
def test_two_header_rows_are_joined(write, groups):
    path = write(groups, "[kWh],work,rest,work,rest", "00:00-12:00,6,7,4,5", "12:00-24:00,24,1,9,8")
    assert "--column 'load=Winter work'" in refusal(read_load, path)
    curve = read_load(path, columns={"load": "Winter work"})
    assert slots(curve, "2024-05-14", 2, "12h") == [0.5, 2]


def test_two_header_rows_serve_for_a_log_too(write):
    path = write("Start,,End,,", "date,time,date,time,kWh", "2024-05-14,08:00,2024-05-15,06:00,7")
    log = read_sessions(path, columns={"energy": "column 5"})
    assert log.sessions["end"][0] == pd.Timestamp("2024-05-15 06:00Z")
    assert read_sessions(path, format=log.format).sessions.equals(log.sessions)
