import json
from importlib import resources

import jsonschema
import numpy as np
import pandas as pd
import pytest

from dpdist import Solver
from dpdist.problems.ev_charging.planning import Station, ocpp_profiles
from dpdist.problems.ev_charging.readers import read_sessions
from tests.problems.ev_charging.planning.charge_points import followed, kwh_of
from tests.problems.ev_charging.planning.logs import log_of, random_rows, schedule

SCHEMA = json.loads((resources.files("ocpp") / "v16/schemas/SetChargingProfile.json").read_bytes())


@pytest.mark.parametrize(
    ("start", "end", "fold"),
    [("2019-10-26 12:00", None, False), ("12:00", None, True), ("20:00", "07:00", True)],
)
@pytest.mark.parametrize("unit", ["W", "A"])
def test_a_station_that_follows_a_payload_delivers_the_energy(start, end, fold, unit):
    rows = random_rows(5, first="2019-10-25")
    made = schedule(log_of(rows), start, end, fold_days=fold, station=Station(unit=unit))
    stays = made.sessions().set_index("session").query("scheduled_kwh > 0")
    payloads = dict(ocpp_profiles(made, connector=2))
    assert list(payloads) == list(stays.index)
    numbers = {payload["csChargingProfiles"]["chargingProfileId"] for payload in payloads.values()}
    assert len(numbers) == len(payloads)
    for session, payload in payloads.items():
        jsonschema.Draft4Validator(SCHEMA).validate(json.loads(json.dumps(payload)))
        assert payload["connectorId"] == 2
        stay, plan = stays.loc[session], payload["csChargingProfiles"]["chargingSchedule"]
        begin = pd.Timestamp(plan["startSchedule"])
        assert stay["start"] <= begin <= stay["end"] - pd.Timedelta(seconds=plan["duration"])
        limits = [period["limit"] for period in plan["chargingSchedulePeriod"]]
        assert max(limits) <= (1000 * stay["power_kw"] if unit == "W" else 33)
        surplus = kwh_of(followed(payload, stay["power_kw"])) - stay["scheduled_kwh"]
        assert -1e-5 <= surplus <= stay["power_kw"] / 3600


def test_a_partly_covered_slot_gets_the_power_that_delivers_its_energy():
    rows = [("a", "ann", "2025-01-15 18:10", "2025-01-15 18:20", 0.5, 6.0)]
    ((_, payload),) = ocpp_profiles(schedule(rows, slot_minutes=60))
    assert payload["csChargingProfiles"]["chargingSchedule"] == {
        "startSchedule": "2025-01-15T17:10:00Z",
        "duration": 600,
        "chargingRateUnit": "W",
        "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 3000, "numberPhases": 1}],
    }


@pytest.mark.parametrize("fold", [False, True])
def test_the_chargers_load_is_what_the_payloads_draw(fold):
    made = schedule(random_rows(1, 60), fold_days=fold, slot_minutes=60)
    power = made.sessions().set_index("session")["power_kw"]
    spans = [span for id, payload in ocpp_profiles(made) for span in followed(payload, power[id])]
    hours = made.horizon.start.timestamp() + 3600 * np.arange(24)
    days = 86400 * np.arange(-3, 6) if fold else [0]
    drawn = [sum(kwh_of(spans, hour + day, hour + day + 3600) for day in days) for hour in hours]
    loads = made.comparison.loads
    np.testing.assert_allclose(loads["chargers"] - made.comparison.base_load, drawn, atol=1e-9)
    assert not np.allclose(loads["chargers"], loads["private"], atol=0.01)


def test_a_session_that_is_named_after_its_line_keeps_its_profile_when_the_line_moves():
    rows = random_rows(2, 8, days=1).drop(columns="session")
    solver = Solver(1.0, rounds=1)  # one signal, from the base load alone
    all_rows, later_rows = (
        [p for _, p in ocpp_profiles(schedule(part, solver=solver, fold_days=True, fleet_size=8))]
        for part in (rows, rows[3:])
    )
    assert all_rows[3:] == later_rows


def test_twins_get_profiles_with_different_ids():
    twins = log_of([("line-1", None, "2025-01-15 18:00", "2025-01-15 20:00", 5, 7.4)] * 2)
    first, second = (p["csChargingProfiles"] for _, p in ocpp_profiles(schedule(twins)))
    assert first["chargingProfileId"] != second["chargingProfileId"]


def test_the_connector_and_the_transaction_come_from_the_log():
    rows = random_rows(0, 3).assign(connector=["2", "", "3"], transaction_id=["71", "0", "x"])
    made = schedule(rows.drop(columns="session"), fold_days=True)
    payloads = [payload for _, payload in ocpp_profiles(made)]
    assert [payload["connectorId"] for payload in payloads] == [2, 1, 3]
    assert [p["csChargingProfiles"].get("transactionId") for p in payloads] == [71, 0, None]
    for payload in payloads:
        jsonschema.Draft4Validator(SCHEMA).validate(json.loads(json.dumps(payload)))
    assert {payload["connectorId"] for _, payload in ocpp_profiles(made, connector=1)} == {1}


@pytest.mark.parametrize("name", ["trondheim.csv", "acn_office.json"])
def test_a_strict_station_delivers_the_energy_of_a_published_log(data_dir, name):
    log = read_sessions(data_dir / "sessions" / name, timezone="Europe/Oslo")
    made = schedule(log, fold_days=True, max_rate=7.4, households=1000)
    wanted = made.sessions().query("scheduled_kwh > 0")["scheduled_kwh"]
    given = [kwh_of(followed(payload, 7.4)) for _, payload in ocpp_profiles(made)]
    np.testing.assert_allclose(given, wanted, atol=0.003)
