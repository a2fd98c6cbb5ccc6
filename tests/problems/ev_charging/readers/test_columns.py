import numpy as np
import pytest

from dpdist._tables import headers
from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import read_sessions


@pytest.fixture
def read(write):
    """Read a log with the given further columns."""

    def reader(header, *rows, **options):
        stays = [f"2024-03-15 18:{i:02};2024-03-16 06:00;{row}" for i, row in enumerate(rows)]
        return read_sessions(write(f"start;end;{header}", *stays), **options)

    return reader


@pytest.mark.parametrize(
    ("header", "cells", "kwh"),
    [
        ("Energy (Wh)", ["12 500,5"], [12.5005]),
        ("Energy (Wh)", ["12,500.5", "9,632"], [12.5005, 9.632]),
        ("Energy (Wh)", ["12.500,5", "9.632"], [12.5005, 9.632]),
        ("ENERGYWH", ["12'500"], [12.5]),
        ("Energy [MWh]", ["1.25E-02"], [12.5]),
        ("kWh", ["6,146"], [6.146]),
        ("K Wh", ["6.146"], [6.146]),
        ("kiloWattHours", ["1,5", "2.5"], [1.5, 2.5]),
        ("Energy", ["7.4 kWh", "900 Wh"], [7.4, 0.9]),
        ("Verbrauch in kWh", ["+3"], [3]),
        ("Battery capacity (kWh);Price per kWh;kWh requested;kWh", ["60;0.3;20;4"], [4]),
        ("meterStart (Wh);meterStop (Wh)", ["1200300;1209932"], [9.632]),
    ],
)
def test_energy_in_any_usual_spelling(read, header, cells, kwh):
    assert read(header, *cells).sessions["energy_kwh"].tolist() == pytest.approx(kwh, rel=1e-12)


@pytest.mark.parametrize(
    ("header", "cell", "remedy", "options", "kwh"),
    [
        ("Wh", "9,632", r"--decimal \. \(decimal='\.'\)", {"decimal": "."}, 9.632),
        ("Energy", "9632", "look like Wh.*--unit energy=Wh", {"units": {"energy": "wh"}}, 9.632),
        ("kWh", "900", "--unit energy=kWh", {"units": {"energy": "kWh"}}, 900),
        ("Energy", "400", "look like Wh", {"units": {"energy": "kWh"}}, 400),
        ("Energy (MJ);Solar kWh;x", "9;1;4", "energy=NAME", {"columns": {"energy": "x"}}, 4),
        ("Wh", "9.6", "look like kWh", {"units": {"energy": "kWh"}}, 9.6),
        ("Energy;Billed kWh", "4;5", "could each", {"columns": {"energy": "billed KWH"}}, 5),
        ("Menge", "4", "--column energy=NAME.*'Menge'", {"columns": {"energy": "column 3"}}, 4),
    ],
)
def test_what_is_ambiguous_is_asked_about_and_the_option_settles_it(
    read, header, cell, remedy, options, kwh
):
    with pytest.raises(InputError, match=remedy):
        read(header, cell)
    assert read(header, cell, **options).energy_read_kwh == kwh


def test_many_failed_sessions_do_not_hide_watt_hours(read):
    with pytest.raises(InputError, match="look like Wh"):
        read("energy", *["12"] * 6, *["9632"] * 4)


def test_only_a_highest_power_is_a_limit(read):
    assert read("kWh;Avg power (kW);Pmax (W)", "4;2;7400").sessions["power_kw"][0] == 7.4
    assert read("kWh;Power;Max kW", "4;2;11").sessions["power_kw"][0] == 11
    assert np.isnan(read("kWh;Max power (A);Charge rate", "4;32;0.3").sessions["power_kw"][0])
    average = read("kWh;Average power (kW);PV (kW)", "4;2;3")
    assert np.isnan(average.sessions["power_kw"][0])
    assert any("--column 'power=Average power (kW)'" in choice for choice in average.choices)


def test_a_table_of_power_by_user_fills_in_where_the_log_has_none(read, write):
    table = write("user_id;charging_power", "007;3,6", "b;11", "c;NA", name="power.csv")
    log = read("kWh;user;kW", "4;007;", "4;b;22", "4;c;", user_power=table)
    np.testing.assert_array_equal(log.sessions["power_kw"], [3.6, 22, np.nan])
    with pytest.raises(InputError, match="None of its users"):
        read("kWh;user", "4;7", user_power=table)
    with pytest.raises(InputError, match="--user-power FILE"):
        read_sessions(table)


def test_having_users_follows_from_the_header_alone(read):
    assert read("kWh;Driver ID", "4;").has_users
    assert not read("kWh;User type;Station ID", "4;a;b").has_users
    assert not read("kWh;user", "4;a", columns={"user": None}).has_users


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"enrgy": "kWh"}}, "Did you mean 'energy'"),
        ({"columns": {"user": "Custmer"}}, "Did you mean 'Customer'"),
        ({"units": {"energy": "kW"}}, "not a unit of energy"),
        ({"columns": {"energy": "Customer"}}, "does not hold numbers: line 2"),
        ({"date_order": "day"}, "--date-order dmy"),
        ({"encoding": "klingon"}, "not a text encoding"),
    ],
)
def test_a_wrong_option_is_explained(read, options, message):
    with pytest.raises(InputError, match=message):
        read("kWh;Customer", "4;a", **options)


@pytest.mark.parametrize(
    ("name", "unit", "zone"),
    [
        ("Load (kW·h)", "kWh", None),
        ("Forbruk MWh/h", "MW", None),
        ("Price (EUR/MWh)", None, None),
        ("EUR/100 kWh", None, None),
        ("Est. departure", None, None),
        ("UTCTransactionStart", None, "UTC"),
        ("Time (UTC+10)", None, "+10:00"),
        ("MTU (CET/CEST)", None, "Europe/Brussels"),
    ],
)
def test_what_a_name_says_of_unit_and_zone(name, unit, zone):
    assert (headers.analyse(name).unit, headers.analyse(name).zone) == (unit, zone)
