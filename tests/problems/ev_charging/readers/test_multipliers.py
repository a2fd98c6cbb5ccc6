"""A unit with a multiplier is asked about, and never read as the plain unit."""

import pandas as pd
import pytest

from dpdist.errors import InputError
from dpdist.problems.ev_charging.readers import read_load, read_prices, read_sessions
from dpdist.problems.ev_charging.readers.multipliers import has_multiplier

DAY = pd.date_range("2024-03-15", periods=2, freq="D", tz="UTC")
START = "2024-03-15 18:00"

SCALED = {
    "energy": """Energy (0.1 kWh); 1000 kWh; Energy [0,01 kWh]; Energy (1/10 kWh); Energy (kWh/10);
        Energy (5 Wh); Energy (.25 kWh); Energy 0.25 kWh; Energy (kWh x 0.1); kWh*40; kWhx10;
        energy_0_1_kwh; Energy100Wh; energyX10; Verbrauch in 1.000 kWh; Energy (tenths of kWh);
        Energy (100 watt hours); Energy (kWh, 0.1); Energy (deciwatt-hours); 电量(万千瓦时)""",
    "load": """Load (x1000 kW); Load (10^3 kW); Load (10³ kW); Load (10⁻³ MW); Load (1e3 kW);
        Load (10**3 kW); Load (1 000 kW); Load kW ('000); Load (000s kW); Load (1000s); 1000x kW;
        Load (kW) ×1000; Load 5000 kW; Load in 1000 (kW); Load (thousand kW); Last (Tsd. kW);
        Load 15 min (x10 kW); Load (1000's of kW); 需要(万kW)""",
    "price": """Price (0.01 EUR/kWh); EUR/100 kWh; Price (EUR/50 kWh); Price (1000 EUR/MWh);
        Price (EUR/MWh x 100); Price (0.1 ct/kWh); Price ($ per 1,000 kWh); Price (10^-2 €/kWh);
        Intensity (100 gCO2/kWh); Price (hundredths of EUR/kWh); 价格(万元/MWh)""",
    "duration": "Duration (0.1 h); Duration (15 min); Duration (1/4 h); Duration (100 ms)",
}
PLAIN = {
    "energy": """Energy 2024 (kWh); Energy 2010 kWh; Energy (2024 kWh); Energy 2024/25 kWh;
        Phase 1 kWh; Phase 3 kWh; Energy (1 kWh); Energy 1.8.0 (kWh); Energy (kWh).1; Box 10 (kWh);
        Energy (kWh/10 min); Energy (kWh)*; Energy 03/2024 kWh""",
    "load": """Load 15 min (kW); Load 10 min (kW); Load (10-min) kW; Load (10s) kW; L1 kW; X2 (kW);
        Load 0.4 kV (kW); Feeder 100 (kW); Load 2000 (kW); Load 3x400 V (kW); Load (0.25 h, kW);
        Load per 1000 homes (kW); Load 10:00 (kW); H0 (kW); 负荷(千瓦)""",
    "price": """gCO2/kWh; NO1 EUR/MWh; Price (2020 $/MWh); Price 15 min (EUR/MWh); SE3 öre/kWh;
        Price incl. 10% VAT (ct/kWh); Price 2024/10 (EUR/MWh); GWP100 (g/kWh)""",
    "duration": "Duration (h); Duration 2024 (min); Duration (1 min); Duration (milliseconds)",
}


@pytest.mark.parametrize("role", SCALED)
def test_a_multiplier_is_told_from_other_numbers(role):
    assert [n for n in SCALED[role].split(";") if not has_multiplier(n, role)] == []
    assert [n for n in PLAIN[role].split(";") if has_multiplier(n, role)] == []


def value_of(role, columns, **options):
    """The one value that is read for `role`: in kWh, kW, hours or a price per kWh."""
    if role in ("load", "price"):
        read = read_load if role == "load" else read_prices
        return read(pd.DataFrame({"time": ["00:00"]} | columns), **options).on(DAY)[0]
    others = {"energy": {"duration": "1:00"}, "power": {"duration": "1:00", "kWh": 1}}
    frame = pd.DataFrame({"start": [START]} | others.get(role, {"kWh": 1}) | columns)
    session = read_sessions(frame, **options).sessions.iloc[0]
    hours = (session["end"] - session["start"]) / pd.Timedelta(hours=1)
    return {"energy": session["energy_kwh"], "power": session["power_kw"], "duration": hours}[role]


@pytest.mark.parametrize(
    ("role", "columns", "unit", "value"),
    [
        ("energy", {"Energy (0.001 kWh)": 90}, "Wh", 0.09),
        ("energy", {"1000 kWh": 0.25}, "MWh", 250),
        ("energy", {"Meter start (x1000 Wh)": 5, "Meter stop (x1000 Wh)": 14}, "kWh", 9),
        ("energy", {"Energy": 0.25, "Unit": "1000 kWh"}, "MWh", 250),
        ("power", {"Charging rate (1000 W)": 11}, "kW", 11),
        ("duration", {"Duration (60 s)": 90}, "min", 1.5),
        ("load", {"Load (10^3 kW)": 2}, "MW", 2000),
        ("load", {"Load (x1000)": 2, "Unit": "kW"}, "MW", 2000),
        ("price", {"Price (0.01 EUR/kWh)": 30}, "ct/kWh", 30),
        ("price", {"EUR/1000 kWh": 300}, "EUR/MWh", 0.3),
        ("price", {"Price": 300, "Unit": "0.001 EUR/kWh"}, "EUR/MWh", 0.3),
    ],
)
def test_a_multiplier_is_asked_about_and_the_true_unit_settles_it(role, columns, unit, value):
    with pytest.raises(InputError, match=f"multiplier.*--unit {role}="):
        value_of(role, columns)
    assert value_of(role, columns, units={role: unit}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("role", "name"),
    [
        ("load", "Load 15 min (kW)"),
        ("energy", "Energy 2024 (kWh)"),
        ("energy", "Phase 1 kWh"),
        ("price", "gCO2/kWh"),
    ],
)
def test_other_numbers_in_a_name_change_nothing(role, name):
    assert value_of(role, {name: 7}) == pytest.approx(7)


@pytest.mark.parametrize("unit", ["[0.1 kWh]", "0.1 kWh"])
def test_a_multiplier_in_a_row_of_units_is_asked_about(write, unit):
    with pytest.raises(InputError, match="multiplier"):
        read_sessions(write("start,duration,Energy", f",,{unit}", f"{START},1:00,95"))


def test_a_multiplier_in_the_corner_of_a_table_of_days_is_no_unit(write):
    hours = ",".join(f"{hour}:00" for hour in range(24))
    with pytest.raises(InputError, match="--unit load="):
        read_load(write(f"(x1000 kW),{hours}", "2024-03-15" + ",2" * 24))
