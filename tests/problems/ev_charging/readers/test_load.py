import numpy as np
import pandas as pd
import pytest

from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import read_load

OSLO = "Europe/Oslo"
HOURS = np.arange(24.0)


def edges(start="2024-03-15", slots=24, freq="h", zone=OSLO):
    return pd.date_range(start, periods=slots + 1, freq=freq, tz=zone)


DAYS = {
    "clock": ("time;kW", lambda h: f"{h:02}:00;{h}"),
    "am and pm": ("Time;Load (W)", lambda h: f"{h % 12 or 12} {'AP'[h // 12]}M;{h}000"),
    "hour": ("hour;MW", lambda h: f"{h};{h}e-3"),
    "hour to 24": ("Hour;kW", lambda h: f"{h + 1};{h}"),
    "part of a day": ("time;kW", lambda h: f"{h / 24};{h}"),
    "range": ("Period;kW", lambda h: f"{h:02}:00-{(h + 1) % 24:02}:00;{h}"),
    "from and to": ("Fra;Til;kW", lambda h: f"{h}:00;{h}:59;{h}"),
    "from noon": ("time;kW", lambda h: f"{(h + 12) % 24}:00;{(h + 12) % 24}"),
    "stamp": (";temperature;Demand [kW]", lambda h: f"2024-03-15 {h:02}:00;5.5;{h}"),
    "date called dato": ("Dato;kW", lambda h: f"15.03.2024 {h:02}:00;{h}"),
    "date and hour ending": ("Date;HE;kW", lambda h: f"3/15/2024;{h + 1};{h}"),
    "interval end": ("read_end_dtm;kW", lambda h: f"{edges()[h + 1]:%Y-%m-%d %H:%M};{h}"),
    "dated range": ("Time;kW", lambda h: f"2024-03-15 {h:02}:00-{h + 1:02}:00;{h}"),
    "offsets": ("t;kW", lambda h: f"{edges()[h].tz_convert('Etc/GMT+5').isoformat()};{h}"),
    "unix": ("timestamp;kW", lambda h: f"{edges()[h].timestamp():.0f};{h}"),
    "newest first": ("time;kW", lambda h: f"2024-03-15 {23 - h}:00;{23 - h}"),
    "parts": ("Year;Month;Day;Hour;Minute;kW", lambda h: f"2024;3;15;{h};0;{h}"),
    "a delivery from a region": ("hour;Zone from;Delivery (kW)", lambda h: f"{h};North;{h}"),
    "unit beside": ("time;value;unit", lambda h: f"{h}:00;{h}000;W"),
    "thousands": ("time;W", lambda h: f"{h}:00;{h}\xa0000,0" if h else "0:00;0"),
}


@pytest.mark.parametrize("form", DAYS)
def test_every_form_of_a_day_gives_the_same_load(write, form):
    header, row = DAYS[form]
    curve = read_load(write(header, *map(row, range(24)), "Total;;"[: 5 + header.count(";")]))
    np.testing.assert_allclose(curve.on(edges()), HOURS)
    assert not curve.warnings


def test_decimal_hours_and_numbered_slots(write):
    for header, time in (("hour", lambda i: f"{i / 2:.2f}"), ("slot", lambda i: i + 1)):
        path = write(f"{header},kW", *(f"{time(i)},{i}" for i in range(48)))
        np.testing.assert_array_equal(read_load(path).on(edges(slots=48, freq="30min")), range(48))


def test_a_row_a_day_with_a_column_an_hour(write):
    header = ",".join(["Meter", "Date", *(f"{h + 1:02}:00" for h in range(24)), "Total kWh"])
    rows = [f"m,2024-03-{15 + d},{','.join(map(str, HOURS + d))},1" for d in range(2)]
    curve = read_load(write(header, *rows), units={"load": "kWh"})
    np.testing.assert_array_equal(curve.on(edges(slots=48)), [*HOURS, *HOURS + 1])


def test_a_series_with_a_zone_is_a_load():
    series = pd.Series(HOURS, edges()[:-1], name="load_kw")
    np.testing.assert_array_equal(read_load(series).on(edges(), "Asia/Tokyo"), HOURS)
    typical = read_load(series, day="2024-03-15")
    np.testing.assert_array_equal(typical.on(edges("2025-07-01")), HOURS)


@pytest.mark.parametrize("minutes", [1, 7, 15, 50, 180])
@pytest.mark.parametrize("dated", [False, True])
def test_resampling_keeps_the_energy_of_every_slot(minutes, dated):
    kw = np.random.default_rng(minutes).uniform(0, 9, 72)
    times = pd.date_range("2024-03-15", periods=72, freq="20min")
    curve = read_load(pd.DataFrame({"time": times if dated else times.time, "kW": kw}))
    slots = 1400 // minutes
    by_minute = np.repeat(kw, 20)[10 : 10 + slots * minutes]
    result = curve.on(edges("2024-03-15 00:10", slots, f"{minutes}min"))
    np.testing.assert_allclose(result, by_minute.reshape(slots, minutes).mean(axis=1), rtol=1e-12)


def test_a_typical_day_follows_the_clock_on_days_of_23_and_25_hours():
    curve = read_load(pd.DataFrame({"hour": range(24), "kW": HOURS}))
    assert not curve.dated
    np.testing.assert_array_equal(curve.on(edges("2024-03-31", 4)), [0, 1, 3, 4])
    np.testing.assert_array_equal(curve.on(edges("2024-10-27", 5)), [0, 1, 2, 2, 3])
    np.testing.assert_allclose(curve.on(edges("2024-10-27", 1, "5h")), [8 / 5])


def local(moment):
    return f"{moment:%Y-%m-%d %H:%M}"


STYLES = {
    "start": ("time", lambda a, b, i: local(a)),
    "end": ("interval end", lambda a, b, i: local(b)),
    "end by the old clock": ("ending", lambda a, b, i: local(a.tz_localize(None) + (b - a))),
    "range": ("Time (CET/CEST)", lambda a, b, i: f"{local(a)} - {local(b)}"),
    "numbered": ("date,period", lambda a, b, i: f"{a:%Y-%m-%d},{i + 1}"),
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize(("day", "freq"), [("2024-03-30", "30min"), ("2024-10-26", "h")])
@pytest.mark.parametrize("order", [1, -1])
def test_a_dated_load_in_local_time_is_right_across_clock_changes(write, style, day, freq, order):
    header, stamp = STYLES[style]
    grid = pd.date_range(day, pd.Timestamp(day) + pd.Timedelta(days=3), freq=freq, tz=OSLO)
    number = pd.Series(0, grid).groupby(grid.date).cumcount().tolist()
    rows = [f"{stamp(grid[i], grid[i + 1], number[i])},{i}" for i in range(len(grid) - 1)]
    curve = read_load(write(f"{header},kW", *rows[::order]))
    np.testing.assert_array_equal(curve.on(grid), range(len(rows)))


def test_a_load_that_ignores_summer_time_is_not_read_by_the_clock():
    times = pd.date_range("2024-03-30", "2024-04-02", freq="h")
    for name in ("time", "time ending"):
        frame = pd.DataFrame({name: times, "kW": 1.0 + times.hour})
        with pytest.raises(InputError, match=r"skipped.*--load-timezone UTC\+01:00"):
            read_load(frame).on(edges("2024-04-01", 2))
    frame.columns = ["time", "kW"]
    assert read_load(frame, timezone="+01:00").on(edges("2024-04-01", 2)).tolist() == [24, 1]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("", "from 2024-03-15 09:00 to 2024-03-15 10:00 .* between lines 10 and 12"),
        ("2024-03-15 09:00,n/e", "09:00 to 2024-03-15 10:00 .* line 11 has no number"),
        ("2024-03-15 09:00,1\n2024-03-15 09:00,2", "lines 11 and 12 give different loads"),
    ],
)
def test_a_gap_is_named_where_it_matters(write, row, message):
    rows = [f"2024-03-15 {h:02}:00,{h}" if h != 9 else row for h in range(24)]
    curve = read_load(write("time,kW", *rows))
    np.testing.assert_array_equal(curve.on(edges(slots=9)), HOURS[:9])
    with pytest.raises(InputError, match=message):
        curve.on(edges())


def test_half_a_typical_day_is_not_stretched(write):
    with pytest.raises(InputError, match="no load from 12:00 to 00:00"):
        read_load(write("time,kW", *(f"{h}:00,1" for h in range(12)))).on(edges())


def test_a_closing_point_at_24_is_no_interval(write):
    curve = read_load(write("time,kW", *(f"{h}:00,{h}" for h in range(25))))
    np.testing.assert_array_equal(curve.on(edges()), HOURS)


def test_energy_per_interval_follows_a_change_of_step():
    times = edges(slots=12)[:-1].append(edges("2024-03-15 12:00", 47, "15min"))
    curve = read_load(pd.DataFrame({"time": times, "kWh": [4.0] * 12 + [1.0, 2.0] * 24}))
    np.testing.assert_array_equal(curve.on(edges()), [4] * 12 + [6] * 12)
    assert "step changes" in curve.warnings[0]


def test_one_of_several_typical_days_can_be_picked():
    times = pd.date_range("2007-01-01", periods=96, freq="h")
    frame = pd.DataFrame(
        {
            "time": times,
            "season": np.repeat(["a", "b"], 48),
            "weekday": times.day % 2,
            "kW": times.day,
        }
    )
    with pytest.raises(InputError, match=r"--load-day 2007-01-01.*--load-where season=a"):
        read_load(frame).on(edges())
    for option in ({"day": "2007-01-03"}, {"where": {"Season": "B", "weekday": 1}}):
        assert read_load(frame, **option).on(edges()).tolist() == [3] * 24
    frame["time"] = times.time
    with pytest.raises(InputError, match=r"several loads .*--load-where season=a"):
        read_load(frame)


@pytest.mark.parametrize(
    ("header", "row", "remedy", "options"),
    [
        ("time,load", "{h}:00,{h}", "--unit load=kW", {"units": {"load": "kW"}}),
        ("", "{h}:00,{h}", "--unit load=kW", {"units": {"load": "kW"}}),
        (
            "time,Plan (kW),Actual (kW)",
            "{h}:00,1,{h}",
            "could each",
            {"columns": {"load": "actual"}},
        ),
        ("time,kW", "{next}:00,{h}", "--load-stamps end", {"stamps": "end"}),
        ("time;W", "{h}:00;{h}.000", "--load-decimal", {"decimal": ","}),
        ("time,kWh", "{h}:00,{h}", "running total", {"units": {"load": "kWh"}}),
    ],
)
def test_what_is_ambiguous_is_asked_about(write, header, row, remedy, options):
    rows = (row.format(h=h, next=(h + 1) % 24).replace(";0.000", ";0") for h in range(24))
    path = write(header, *rows)
    with pytest.raises(InputError, match=remedy):
        read_load(path)
    np.testing.assert_array_equal(read_load(path, **options).on(edges()), HOURS)


def test_edges_must_be_increasing_times_with_a_zone():
    curve = read_load(pd.DataFrame({"hour": range(24), "kW": HOURS}))
    for bad in (edges(zone=None), edges()[::-1], edges()[:1], [1, 2]):
        with pytest.raises(InputError, match="edges must"):
            curve.on(bad)


def test_a_load_whose_every_value_is_in_doubt_is_asked_about(write):
    with pytest.raises(InputError, match="--load-decimal"):
        read_load(write("time;W", "0:00;1.000", "12:00;2.000"))
