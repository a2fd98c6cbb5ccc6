"""Made-up rows with known answers, laid out as other systems export them."""

import json

import numpy as np
import pandas as pd
import pytest

from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import read_load, read_sessions

ZONE = "Europe/Oslo"
START, END = pd.Timestamp("2024-03-14 18:10", tz=ZONE), pd.Timestamp("2024-03-15 06:30", tz=ZONE)
STAY = "2024-03-14 18:10,2024-03-15 06:30"

LOGS = {
    "plug and power times": (
        "User Id,Plug Connect Time,Plug Disconnect Time,Power End Time,Energy Consumed (AC kWh)",
        f"A,{STAY},2024-03-14 20:00,12.5",
    ),
    "plug removed": (
        "EV Driver ID,End time,Start,Plug removed,kWh",
        f"A,2024-03-14 20:00,{STAY},12.5",
    ),
    "planned departure": (
        "hashed_user_id,Departure (planned),Arrival,End,kWh",
        f"A,2024-03-14 20:00,{STAY},12.5",
    ),
    "connected time is no duration": (
        "Driver ID,Date,Connected Time,Disconnected Time,Connected Duration (min),kWh",
        "A,03/14/2024,18:10:00,06:30:00,740,12.5",
    ),
    "duration of the charging": (
        "Account,Driver,Date,Time in,Time out,Duration,kWh",
        "firm,A,2024-03-14,18:10,06:30,0:10,12.5",
    ),
    "duration with days": (
        "Badge,Start,Duration (dd:hh:mm),kWh",
        "A,2024-03-14 18:10,00:12:20,12.5",
    ),
    "duration in ms": ("Laadpas,Start,duration_ms,kWh", "A,2024-03-14-18.10.00,44400000,12.5"),
    "dates as midnight UTC": (
        "Owner,RFID,Start Date,Start Time,End Date,End Time,Total kWh",
        "city,A,2024/03/14 00:00:00+00,18:10,2024/03/15 00:00:00+00,06:30,12.5",
    ),
    "UTC clock beside a local date": (
        "user,Start date,Start time,Start time UTC,Duration,kWh",
        "A,2024-03-14,18:10,23:59,12:20,12.5",
    ),
    "column of offsets": (
        "user,start,end,UTC offset,kWh",
        "A,2024-03-14 12:10,2024-03-15 00:30,-05:00,12.5",
    ),
    "lost century": ("userId,start,ended,kwhTotal", "A,0024-03-14 18:10,0024-03-15 06:30,12.5"),
    "meter values": ("OCPP ID Tag,Start,Stop,Start Value,Stop Value", f"A,{STAY},100,112.5"),
    "meter in kWh": ("Kundennummer,Start,End,Start kWh,End kWh", f"A,{STAY},100,112.5"),
    "German": ("Ladekarte,Anfang,Ende,Zählerstand Ende [kWh],Energie [kWh]", f"A,{STAY},99,12.5"),
    "Chinese": ("用户编号,充电开始时间,充电结束时间,充电电量(度)", f"A,{STAY},12.5"),
    "Korean": (
        "회원번호,충전시작시간,충전종료시간,충전량",
        "A,2024. 3. 14. 오후 6:10,2024. 3. 15. 오전 6:30,12.5",
    ),
    "epoch": ("user,start_epoch_ms,end_epoch_ms,kWh", "A,1710436200000,1710480600000,12.5"),
    "wrapped JSON": (
        '[{"attributes": {"start": 1710436200, "end": 1710480600, "energy": 12.5,',
        '"cdr_token": {"uid": "A"}}}]',
    ),
    "JSON by column": (
        '{"user": {"0": "A"}, "start": {"0": 1710436200000},',
        '"end": {"0": 1710480600000}, "kWh": {"0": 12.5}}',
    ),
}


@pytest.mark.parametrize("form", LOGS)
def test_other_logs_give_the_same_session_also_through_their_format(write, tmp_path, form):
    path = write(*LOGS[form])
    log = read_sessions(path, timezone=ZONE)
    read = log.sessions[["user", "start", "end", "energy_kwh"]].to_numpy().tolist()
    assert (read, log.warnings) == ([["A", START, END, 12.5]], ())
    log.format.save(tmp_path / "format.toml")
    again = read_sessions(path, format=tmp_path / "format.toml")
    assert again.sessions.equals(log.sessions)
    assert (again.warnings, again.conditions) == ((), ())


@pytest.mark.parametrize("name", ["Loss (kWh)", "Initial energy (kWh)", "Max kWh", "End kWh"])
def test_a_unit_alone_does_not_make_the_energy_delivered(write, name):
    with pytest.raises(InputError, match="--column energy=NAME"):
        read_sessions(write(f"start,end,{name},Delivered", f"{STAY},1,12.5"))


def test_am_and_pm_in_a_column_of_their_own_are_not_ignored(write):
    path = write("start,half,duration,kWh", "2024-03-14 06:10,PM,1:00,4")
    with pytest.raises(InputError, match="'half' holds AM and PM"):
        read_sessions(path)


@pytest.mark.filterwarnings("error")
def test_an_impossible_time_among_midnights_is_asked_about_without_a_warning(write):
    rows = ("2024-03-14 25:99,18:10,1:00,4", "2024-03-15 00:00,25:99,1:00,4")
    with pytest.raises(InputError, match="different times of day"):
        read_sessions(write("start date,start time,duration,kWh", *rows))


def test_unreadable_names_point_to_the_encoding(write):
    path = write(*LOGS["Chinese"], encoding="gbk")
    with pytest.raises(InputError, match="--encoding"):
        read_sessions(path)
    assert read_sessions(path, encoding="gbk").energy_read_kwh == 12.5


@pytest.mark.parametrize(
    ("header", "row", "warning"),
    [
        ("start,end", "2024-03-14 00:00,2024-03-15 00:00", "Every time is midnight"),
        ("start (UTC),end", STAY, "Only one of start and end states a zone"),
    ],
)
def test_doubtful_times_are_warned_about(write, header, row, warning):
    log = read_sessions(write(f"{header},kWh", f"{row},1", f"{row},2"), timezone=ZONE)
    assert warning in log.warnings[0]


def hours(day, zone=ZONE):
    """The edges of the hours of three days around `day`, and a load for each hour."""
    first = pd.Timestamp(day) - pd.Timedelta(days=1)
    edges = pd.date_range(first, first + pd.Timedelta(days=3), freq="h", tz=zone)
    return edges, 1.0 + np.arange(len(edges) - 1) * 7 % 53


def again(time, mark):
    return mark * time.fold


LOADS = {
    "midnight ends its date": ("Date,Time", lambda t: f"{t:%Y-%m-%d},{(t.hour + 1) % 24}:00"),
    "last minute": ("Date,Time", lambda t: f"{t:%Y-%m-%d,%H}:59"),
    "last second": ("Time", lambda t: f"{t:%Y-%m-%d %H}:59:59"),
    "HR": ("Date,HR", lambda t: f"{t:%Y-%m-%d},{t.hour + 1}"),
    "range of hours": ("Date,Hours", lambda t: f"{t:%Y-%m-%d,%H}\xa0-\xa0{t.hour + 1:02}"),
    "date and hour as one number": ("Time", lambda t: f"{t:%Y%m%d%H}"),
    "merged dates": ("Date,Time", lambda t: f"{t:%Y-%m-%d}" * (t.hour == 0) + f",{t:%H:%M}"),
    "UTC clock too": (
        "Date,Time,Time UTC",
        lambda t: f"{t:%Y-%m-%d,%H:%M},{t.tz_convert(None):%H:%M}",
    ),
    "dates as midnight UTC": ("Date,Hour", lambda t: f"{t:%Y-%m-%d}T00:00:00Z,{t.hour}"),
    "DST mark": ("Hour Ending", lambda t: f"{t:%m/%d/%Y} {t.hour + 1}:00{again(t, ' DST')}"),
    "X mark": ("Date,Hr_End", lambda t: f"{t:%Y-%m-%d},{t.hour + 1:02}{again(t, 'X')}"),
    "B mark": ("Time", lambda t: f"{t:%Y-%m-%d %H}{again(t, 'B')}:00"),
}


@pytest.mark.parametrize("form", LOADS)
@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_other_loads_are_right_across_clock_changes(write, form, day):
    (header, time), (edges, kw) = LOADS[form], hours(day)
    rows = (f"{time(start)},{value}" for start, value in zip(edges, kw, strict=False))
    curve = read_load(write(f"{header},kW", *rows), timezone=ZONE)
    np.testing.assert_array_equal(curve.on(edges), kw)
    assert not curve.warnings


@pytest.mark.parametrize(
    "label", [lambda h: f"{(h + 1) % 24}:00", lambda h: f"HE{h + 1:02}", "h_{}".format, str]
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_row_a_day_with_any_labels(write, label, order):
    edges, kwh = hours("2024-03-15")
    rows = [f"7,2024-03-{14 + d},{','.join(map(str, kwh[24 * d :][:24]))}" for d in range(3)]
    path = write(",".join(["Customer,date", *map(label, range(24))]), *rows[::order])
    np.testing.assert_array_equal(read_load(path, units={"load": "kWh"}).on(edges), kwh)


def test_numbered_feeders_are_not_hours(write):
    rows = (f"{h}:00" + f",{h}" * 23 + ",1" for h in range(24))
    with pytest.raises(InputError, match="could each be the load"):
        read_load(write(",".join(["time", *map(str, range(1, 25))]), *rows))


def test_a_day_that_runs_past_midnight_under_one_date_is_warned_about(write):
    rows = (f"2024-03-15,{(h + 6) % 24}:00,1" for h in range(24))
    assert (
        "line 20 the clock passes midnight" in read_load(write("Date,Time,kW", *rows)).warnings[0]
    )


def test_blank_rows_between_coarser_values_are_no_gap():
    edges, kw = hours("2024-03-15")
    load = pd.Series(kw, edges[:-1], name="kW").asfreq("15min")
    np.testing.assert_array_equal(read_load(load).on(edges), kw)
    for blank in (np.nan, -9999):
        load.iloc[8] = blank
        with pytest.raises(InputError, match="no load from 2024-03-14 02:00 to 2024-03-14 03:00"):
            read_load(load).on(edges)


@pytest.mark.parametrize(
    ("names", "remedy"),
    [
        ("Solar (MW),Total", "could each be the load"),
        ("Export (kWh),Import", "could each be the load"),
        ("note,実績(万kW)", "unit .* is not stated"),
        ("note,kWh per day", "unit .* is not stated"),
    ],
)
def test_a_misleading_unit_is_asked_about(write, names, remedy):
    rows = (f"{h}:00,{'a' if 'note' in names else 1},{h % 5}" for h in range(24))
    with pytest.raises(InputError, match=remedy):
        read_load(write(f"time,{names}", *rows))


def test_a_running_total_is_warned_about_when_its_unit_had_to_be_given():
    frame = pd.DataFrame({"hour": range(24), "import": 500 + np.arange(24)})
    assert "running total" in read_load(frame, units={"load": "kWh"}).warnings[0]


def test_series_are_told_apart_by_name_and_not_by_zone(write):
    edges, _ = hours("2024-11-03", "America/New_York")
    zones = {"WEST": 1, "N.Y.C.": 2}
    rows = (f"{t:%Y-%m-%d %H:%M,%Z},{name},{mw}" for t in edges for name, mw in zones.items())
    path = write("Time Stamp,Time Zone,Name,MW", *rows)
    with pytest.raises(InputError, match="Pick one by --load-where Name=WEST"):
        read_load(path)
    assert set(read_load(path, where={"Name": "N.Y.C."}).on(edges)) == {2000}


@pytest.mark.parametrize("as_lines", [False, True])
def test_sessions_in_a_list_for_each_user_keep_their_user_and_zone(write, as_lines):
    stay = {"start": "2024-03-14 18:10", "end": "2024-03-15 06:30"}
    users = [
        {"id": "a", "timezone": ZONE, "sessions": [stay | {"kWh": 1}, stay | {"kWh": 2}]},
        {"id": "b", "timezone": "Europe/London", "sessions": [stay | {"kWh": 3}]},
    ]
    path = write(*map(json.dumps, users if as_lines else [{"users": users}]))
    name = "parent.id" if as_lines else "users.id"
    assert f"--column user={name}" in read_sessions(path).warnings[0]
    guessed = read_sessions(path, columns={"user": name})
    for log in (guessed, read_sessions(path, format=guessed.format)):
        assert list(log.sessions["user"]) == ["a", "a", "b"]
        assert list(log.sessions["start"].dt.hour) == [17, 17, 18]


def test_a_series_in_nested_json_is_picked_by_the_object_around_it(write):
    edges, _ = hours("2024-03-14")
    series = [
        {"type": kind, "values": [{"time": t.isoformat(), "MW": mw} for t in edges]}
        for kind, mw in (("real", 2), ("forecast", 3))
    ]
    path = write(json.dumps({"included": series}))
    with pytest.raises(InputError, match=r"--load-where included\.type=real"):
        read_load(path)
    assert set(read_load(path, where={"included.type": "real"}).on(edges)) == {2000}


def test_a_country_is_no_count_and_may_be_the_whole(write):
    path = write("time,North (MW),Country", *(f"{h}:00,{h + 1},{2 * h + 5}" for h in range(24)))
    with pytest.raises(InputError, match="--column load=Country"):
        read_load(path)


def test_the_energy_of_one_tariff_is_warned_about(write):
    log = read_sessions(write("user,start,end,Off-peak (kWh),Total", f"a,{STAY},2,9"))
    assert "only a part" in log.warnings[0]


@pytest.mark.parametrize("name", ["Temps de charge", "Plugged in for"])
def test_a_length_is_offered_as_the_duration_only(write, name):
    path = write(f"user,start,{name},kWh", "a,2024-03-14 18:10,12h20,9")
    with pytest.raises(InputError, match="holds lengths of time"):
        read_sessions(path, columns={"end": name})
    log = read_sessions(path, columns={"duration": name}, timezone=ZONE)
    assert log.sessions["end"][0] == END


@pytest.mark.parametrize("name", ["Session started by", "MAC address"])
def test_a_user_s_column_with_a_word_for_something_else_is_named(write, name):
    log = read_sessions(write(f"{name},start,end,kWh", f"a,{STAY},9"))
    assert f"user={name}" in log.warnings[0]
