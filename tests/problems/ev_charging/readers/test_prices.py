import json

import numpy as np
import pandas as pd
import pytest

from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import read_prices
from dpdist.problems.ev_charging.readers.price_units import beside_number, given, stated

BERLIN = "Europe/Berlin"
LONG_DAY, SHORT_DAY = "2024-10-27", "2024-03-31"


def edges(day="2024-03-15", freq="h"):
    return pd.date_range(day, pd.Timestamp(day) + pd.Timedelta(days=1), freq=freq, tz=BERLIN)


def hours(day):
    """Each hour's start, end and price in EUR/MWh. The first three are negative."""
    times = edges(day)
    return [(times[at], times[at + 1], 10.5 * (at - 3)) for at in range(len(times) - 1)]


def comma(number):
    return f"{number:.2f}".replace(".", ",")


def entsoe(rows):
    yield '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"'
    for start, _, price in rows:
        end = start.tz_localize(None) + pd.Timedelta(hours=1)
        yield f'"{start:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}","{price}","EUR"'
        if len(rows) == 23 and start.hour == 1:
            yield f'"{start:%d.%m.%Y} 02:00 - {start:%d.%m.%Y} 03:00","",""'


def entsoe_with_areas(rows):
    yield "MTU (CET/CEST),Area,Sequence,Day-ahead Price (EUR/MWh),Intraday Price (EUR/MWh)"
    for start, end, price in rows:
        form = "%d/%m/%Y %H:%M:%S" + " (%Z)" * (1 <= start.hour <= 2)
        yield f"{start:{form}} - {end:{form}},BZN|DE-LU,Sequence 1,{price},"
        yield f"{start:{form}} - {end:{form}},BZN|DE-LU,Sequence 2,{price + 1},"


def nord_pool(rows):
    yield "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR)"
    yield from (f"{a:%d.%m.%Y %H:%M:%S};{b:%d.%m.%Y %H:%M:%S};{price}" for a, b, price in rows)


def nord_pool_json(rows):
    def span(a, b):
        utc = [f"{each.tz_convert('UTC'):%Y-%m-%dT%H:%M:%SZ}" for each in (a, b)]
        return {"deliveryStart": utc[0], "deliveryEnd": utc[1]}

    block = span(rows[0][0], rows[7][1]) | {"averagePricePerArea": {"NO1": {"average": 1}}}
    document = {
        "multiAreaEntries": [span(a, b) | {"entryPerArea": {"NO1": p}} for a, b, p in rows],
        "blockPriceAggregates": [block],
        "currency": "EUR",
        "areaAverages": [{"areaCode": "NO1", "price": 1}],
    }
    yield json.dumps(document)


def smard(rows):
    yield (
        "Datum von;Datum bis;Deutschland/Luxemburg [€/MWh] Originalauflösungen;"
        "Belgien [€/MWh] Originalauflösungen;DE/AT/LU [€/MWh] Originalauflösungen"
    )
    yield from (f"{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M};{comma(p)};1,00;-" for a, b, p in rows)


def netztransparenz(rows):
    yield "Datum;von;Zeitzone von;bis;Zeitzone bis;Spotmarktpreis in ct/kWh"
    for a, b, price in rows:
        yield f"{a:%d.%m.%Y;%H:%M;%Z};{b:%H:%M;%Z};{comma(price / 10)}"


def awattar(rows):
    records = [
        {"start_timestamp": a.value // 10**6, "end_timestamp": b.value // 10**6}
        | {"marketprice": price, "unit": "Eur/MWh"}
        for a, b, price in rows
    ]
    yield json.dumps({"object": "list", "data": records}, indent=1)


def tibber(rows):
    records = [
        {"total": p / 1000, "energy": p / 2000, "tax": p / 2000, "startsAt": a.isoformat()}
        for a, _, p in rows
    ]
    info = {"current": records[0], "today": records[:12], "tomorrow": records[12:]}
    yield json.dumps(
        {"data": {"viewer": {"homes": [{"currentSubscription": {"priceInfo": info}}]}}}
    )


def newest_first(rows):
    yield "value_inc_vat,valid_from,valid_to"
    yield from (f"{price / 10},{a.isoformat()},{b.isoformat()}" for a, b, price in rows[::-1])


def row_for_the_day(rows):
    yield "Date;" + ";".join(f"h{hour}" for hour in range(1, 26 if len(rows) == 25 else 25))
    yield f"{rows[0][0]:%Y-%m-%d};" + ";".join(str(price) for *_, price in rows)


EXPORTS = [
    (entsoe, {}, "EUR"),
    (entsoe_with_areas, {"where": {"Sequence": "Sequence 1"}}, "EUR"),
    (nord_pool, {"units": {"price": "EUR/MWh"}}, "EUR"),
    (nord_pool_json, {"units": {"price": "EUR/MWh"}}, "EUR"),
    (smard, {"columns": {"price": "Deutschland/Luxemburg"}}, "€"),
    (netztransparenz, {}, "ct"),
    (awattar, {}, "EUR"),
    (tibber, {"units": {"price": "EUR/kWh"}}, "EUR"),
    (newest_first, {"units": {"price": "ct/kWh"}}, "ct"),
]


@pytest.mark.parametrize(("day", "count"), [(SHORT_DAY, 23), (LONG_DAY, 25)])
@pytest.mark.parametrize(("export", "options", "label"), EXPORTS)
def test_an_hourly_price_holds_for_each_quarter(write, export, options, label, day, count):
    prices = read_prices(write(*export(hours(day))), **options)
    expected = 10.5 * (np.arange(count) - 3) / (10 if label == "ct" else 1000)
    np.testing.assert_allclose(prices.on(edges(day, "15min")), expected.repeat(4))
    assert (prices.label, prices.warnings) == (label, ())


def test_a_row_for_each_day_is_unfolded(write):
    prices = read_prices(write(*row_for_the_day(hours(LONG_DAY))), units={"price": "EUR/MWh"})
    np.testing.assert_allclose(prices.on(edges(LONG_DAY)), 0.0105 * (np.arange(25) - 3))


@pytest.mark.parametrize(
    ("unit", "label", "per_kwh"),
    [
        ("ct/kWh", "ct", 50),
        ("Eur / MWh", "EUR", 0.05),
        ("øre/kWh", "øre", 50),
        ("Öre/kWh", "öre", 50),
        ("p/kWh", "p", 50),
        ("$/MWh", "$", 0.05),
        ("A$/MWh", "A$", 0.05),
        ("Rp./kWh", "rp", 50),
        ("Kč/MWh", "kč", 0.05),
        ("NOK_per_kWh", "NOK", 50),
        ("eur_mwh", "EUR", 0.05),
        ("Cent pro kWh", "cent", 50),
        ("CT K Wh", "ct", 50),
        ("g/kWh", "g CO2", 50),
        ("gCO₂eq/kWh", "g CO2", 50),
        ("kg CO2/MWh", "g CO2", 50),
        ("t/MWh", "g CO2", 50_000),
        ("lbs/MWh", "g CO2", 22.6796185),
    ],
)
def test_a_unit_in_any_usual_spelling(unit, label, per_kwh):
    prices = read_prices(pd.DataFrame({"time": ["00:00"], f"NO1 ({unit})": [50]}))
    assert prices.unit == f"{label}/kWh"
    np.testing.assert_allclose(prices.on(edges()), per_kwh)
    assert given(unit) == beside_number(f" {unit}") == stated(f"NO1 ({unit})")


@pytest.mark.parametrize(
    ("columns", "units"),
    [
        ({"x": [50], "Unit": ["kg CO2/MWh"]}, None),
        ({"x": ["50 kg CO2/MWh"]}, None),
        ({"Price (USD/MWh)": [50]}, {"price": "kg CO2/MWh"}),
    ],
)
def test_a_unit_may_come_from_a_column_the_cells_or_the_caller(columns, units):
    prices = read_prices(pd.DataFrame({"time": ["00:00"]} | columns), units=units)
    assert prices.unit == "g CO2/kWh"
    np.testing.assert_allclose(prices.on(edges()), 50)


@pytest.mark.parametrize(
    ("lines", "label"),
    [
        (["time;Price per kWh", "00:00;-0,25 €", "12:00;0,50 €"], "€"),
        (["time,Price/kWh", "00:00,-$0.25", "12:00,$0.50"], "$"),
        (["time,Price per kWh (p)", "00:00,-0.25p", "12:00,0.50p"], "p"),
        (["time,Price per MWh,Currency", "00:00,-250,SEK", "12:00,500,SEK"], "SEK"),
        (["time,Price", ",EUR/MWh", "00:00,-250", "12:00,500"], "EUR"),
        (["time,Total load (MW),spotPriceEurMwh", "00:00,7,-250", "12:00,8,500"], "EUR"),
    ],
)
def test_the_parts_of_a_unit_may_stand_apart(write, lines, label):
    prices = read_prices(write(*lines))
    assert prices.label == label
    np.testing.assert_allclose(prices.on(edges(freq="12h")), [-0.25, 0.5])


def test_a_caller_may_name_any_currency_and_is_warned_of_a_contradiction(write):
    prices = read_prices(write("time,EUR/MWh", "00:00,7"), units={"price": "lei/kWh"})
    assert prices.label == "lei"
    assert prices.warnings == ("The file says that its prices are per MWh, not kWh.",)


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (["time,price", "00:00,1"], {}, "not stated.*--unit price=EUR/MWh"),
        (["time,SpotPriceDKK", "00:00,1"], {}, "only as DKK.*--unit price=DKK/MWh"),
        (["time,Tariff C price per kWh", "00:00,1"], {}, "only as per kWh"),
        (["time,price", "00:00,1"], {"units": {"price": "kWh"}}, "'kWh' is not a unit of price"),
        (["time,price", "00:00,1"], {"units": {"price": "EUR"}}, "'EUR' is not a unit of price"),
        (["time,x,unit", "00:00,1,ct/kWh", "12:00,2,EUR/MWh"], {}, "line 3 in EUR/MWh"),
        (["time,Load (kW)", "00:00,1"], {}, "No column.*--column price=NAME"),
        (["time,Spot (p/kWh),Total", "00:00,1,2"], {}, "could each be the price"),
        (["x,p/kWh", "a,1"], {}, r"--column price_time=NAME \(columns={'time'"),
        (["time,p/kWh", "01/02/2024 00:00,1", "01/02/2024 01:00,1"], {}, "--price-date-order"),
        (["time,p/kWh", "00:00,1", "noon,2", "22:00,3"], {}, "No time can be read on line 3"),
        (["from,to,p/kWh", "00:00,12:00,1", "08:00,24:00,2"], {}, "overlap"),
        (
            ["season,time,p/kWh", "cold,06:00,2", "cold,22:00,1", "warm,07:00,3", "warm,23:00,1"],
            {},
            "several tariffs.*--price-where season=cold",
        ),
        (
            ["days,time,p/kWh", "work,00:00,1", "work,08:00,2", "work,20:00,1", "free,00:00,1"],
            {},
            "several tariffs.*--price-where days=work",
        ),
        (list(entsoe_with_areas(hours(LONG_DAY))), {}, "several prices.*--price-where"),
    ],
)
def test_what_a_file_leaves_open_is_asked(write, lines, options, message):
    with pytest.raises(InputError, match=message):
        read_prices(write(*lines), **options)


@pytest.mark.parametrize(
    "lines",
    [
        ["time,p/kWh", "00:00,10", "06:00,30", "22:00,10"],
        ["From,p/kWh", "22:00,10", "06:00,30"],
        ["Until,p/kWh", "06:00,10", "22:00,30", "24:00,10"],
        ["time,p/kWh", "00:00,10", "06:00,30", "22:00,10", "24:00,10"],
        ["time,p/kWh", "00:00,10", "06:00,30", "22:00,10", "00:00,10"],
        ["time,p/kWh", ",£", "22:00,10", "06:00,30", "00:00,10"],
        ["From,To,p/kWh", "00:00,05:59,10", "06:00,21:59,30", "22:00,23:59,10"],
        ["hour,p/kWh", "0,10", "6,30", "22,10"],
        ["Period,p/kWh", "06:00-22:00,30", "22:00-06:00,10"],
        ["Name,From,To,p/kWh", "Day,6:00 AM,10:00 PM,30", "Night,10:00 PM,6:00 AM,10"],
    ],
)
def test_a_daily_tariff_with_uneven_steps_follows_the_clock(write, lines):
    prices = read_prices(write(*lines))
    for day, night in [("2024-03-15", 6), (SHORT_DAY, 5), (LONG_DAY, 7)]:
        np.testing.assert_allclose(prices.on(edges(day)), [10] * night + [30] * 16 + [10] * 2)


def test_a_slot_that_spans_two_prices_gets_their_mean_by_time(write):
    prices = read_prices(write("time,p/kWh", "00:00,8", "00:15,16", "12:00,4"))
    np.testing.assert_allclose(prices.on(edges())[:2], [14, 16])


def test_a_market_may_move_from_hours_to_quarters():
    times = edges("2025-09-30")[:-1].append(edges("2025-10-01", "15min")[:-1])
    prices = read_prices(pd.Series(np.arange(120.0), times, name="ct/kWh"))
    night = pd.date_range("2025-09-30 23:00", periods=7, freq="15min", tz=BERLIN)
    np.testing.assert_array_equal(prices.on(night), [23, 23, 23, 23, 24, 25])


@pytest.mark.parametrize("date", ["", "2024-03-15 "])
@pytest.mark.parametrize("row", [None, "13:00,", "13:00,n/e", "13:00,-999"])
def test_a_gap_is_never_filled(write, date, row):
    rows = [row if hour == 13 else f"{hour}:00,{hour}" for hour in range(24)]
    prices = read_prices(write("time,p/kWh", *(date + each for each in rows if each)))
    with pytest.raises(InputError, match=f"no price from {date}13:00 to {date}14:00"):
        prices.on(edges())
    np.testing.assert_allclose(prices.on(edges()[:14]), np.arange(13))


@pytest.mark.parametrize("starts", [[1, 2, 3], [0, 2, 6, 8, 10, 12, 16, 18, 20, 22]])
def test_a_table_that_keeps_a_step_is_not_stretched_into_a_tariff(write, starts):
    prices = read_prices(write("time,p/kWh", *(f"{hour}:00,{hour}" for hour in starts)))
    with pytest.raises(InputError, match="no price from 04:00"):
        prices.on(edges()[1:])


def test_a_possible_gap_mark_among_negative_prices_gets_a_warning(write):
    prices = read_prices(write("time,$/MWh", "00:00,-999", "12:00,-5"))
    assert "If it marks a gap" in prices.warnings[0]


def test_one_curve_serves_slots_in_several_zones():
    prices = read_prices(pd.Series(np.arange(24.0), edges()[:-1].tz_localize(None), name="p/kWh"))
    for zone in (BERLIN, "Asia/Tokyo", BERLIN):
        slots = pd.date_range("2024-03-15", periods=25, freq="h", tz=zone)
        np.testing.assert_array_equal(prices.on(slots), np.arange(24))
