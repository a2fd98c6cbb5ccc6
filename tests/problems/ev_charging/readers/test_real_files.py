import numpy as np
import pandas as pd
import pytest

from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import read_load, read_prices, read_sessions

LONG = "stay of a week or more"


@pytest.mark.parametrize(
    ("name", "rows", "kwh", "counts"),
    [
        ("norway_homes.csv", 35_377, 447_735.019, {"missing end": 38}),
        ("trondheim.csv", 6_878, 87_493.280, {"missing end": 34, "stay of no length": 17}),
        ("acn_office.json", 1_481, 25_099.697, {"no user": 1_096}),
        ("boulder.csv", 3_000, 20_368.833, {}),
        ("dundee.csv", 4_000, 32_745.219, {"missing end": 59, "end before start": 52, LONG: 88}),
        ("epfl.xlsx", 1_878, 60_441.936, {}),
    ],
)
def test_a_published_log_gives_its_known_totals(data_dir, tmp_path, name, rows, kwh, counts):
    log = read_sessions(data_dir / "sessions" / name)
    assert (log.rows_read, round(log.energy_read_kwh, 3)) == (rows, kwh)
    found = pd.concat([log.rejected["reason"], log.notes["reason"]]).value_counts()
    assert {reason: found[reason] for reason in counts} == counts
    assert bool(log.warnings) == (name == "dundee.csv")
    log.format.save(tmp_path / "format.toml")
    again = read_sessions(data_dir / "sessions" / name, format=tmp_path / "format.toml")
    assert again.sessions.equals(log.sessions)
    assert again.rejected.equals(log.rejected)


@pytest.mark.parametrize(
    ("name", "zone", "year", "column", "freq"),
    [
        ("entsoe_de_2022.csv", "Europe/Berlin", 2022, "Actual Total Load", "15min"),
        ("pjm_2025.csv", "America/New_York", 2025, "mw", "h"),
    ],
)
def test_a_published_year_of_load_comes_out_row_for_row(data_dir, name, zone, year, column, freq):
    path = data_dir / "load" / name
    published = pd.read_csv(path).filter(like=column).dropna().to_numpy().ravel()
    edges = pd.date_range(str(year), str(year + 1), freq=freq, tz=zone)
    np.testing.assert_allclose(read_load(path, columns={"load": column}).on(edges), 1e3 * published)


def test_the_household_day_is_the_standard_winter_wednesday(data_dir):
    edges = pd.date_range("2019-10-27", "2019-10-28", freq="15min", tz="Europe/Oslo")
    standard = read_load(
        data_dir / "load" / "bdew_profiles.csv",
        columns={"load": "h0"},
        units={"load": "kW"},
        where={"period": "winter", "weekday": 3},
    )
    household = read_load(data_dir / "load" / "household_winter_day.csv")
    np.testing.assert_allclose(household.on(edges), 4 * standard.on(edges))


def test_german_spot_prices_give_their_published_sum(data_dir):
    prices = read_prices(data_dir / "prices" / "de_spot_2024.csv", units={"price": "ct/kWh"})
    hours = pd.date_range("2023-12-31 23:00", periods=8_809, freq="h", tz="UTC")
    hourly = prices.on(hours)  # in UTC, so the zones must come from the file
    assert hourly.sum() == pytest.approx(69_800.000, abs=5e-4)
    assert (hourly[: 366 * 24] < 0).sum() == 457


def test_carbon_intensities_give_their_published_mean_around_their_gaps(data_dir):
    path = data_dir / "prices" / "de_carbon_2020.csv"
    carbon = read_prices(path, units={"price": "g/kWh"})
    year = pd.date_range("2020", "2021", freq="15min", tz="UTC")
    stretches = [year[year <= "2020-12-19 23:15"], year[year >= "2020-12-20"]]
    lone = pd.date_range("2020-12-19 23:30", periods=2, freq="15min", tz="UTC")
    quarters = np.concatenate([carbon.on(each) for each in (*stretches, lone)])
    assert (len(quarters), round(quarters.mean(), 2), carbon.label) == (35_134, 313.43, "g CO2")
    with pytest.raises(InputError, match="no price from 2020-12-19 23:15 to 2020-12-19 23:30"):
        carbon.on(year)
    with pytest.raises(InputError, match=r"skipped.*--price-timezone UTC\+01:00"):
        carbon.on(year[:5], "Europe/Berlin")
