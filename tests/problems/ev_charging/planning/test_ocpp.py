import json
from importlib import resources

import jsonschema
import numpy as np
import pandas as pd
import pytest

from dpdist.problems.ev_charging.planning import ocpp_profiles
from tests.problems.ev_charging.planning.logs import random_rows, schedule

SCHEMA = json.loads((resources.files("ocpp") / "v16/schemas/SetChargingProfile.json").read_bytes())


@pytest.mark.parametrize(
    ("start", "end", "fold"),
    [("2019-10-26 12:00", None, False), ("12:00", None, True), ("20:00", "07:00", True)],
)
def test_a_station_that_follows_a_payload_delivers_the_energy(start, end, fold):
    made = schedule(random_rows(5, first="2019-10-25"), start, end, fold_days=fold)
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
        seconds, watts = np.array([list(p.values()) for p in plan["chargingSchedulePeriod"]]).T
        lengths = np.diff(seconds, append=plan["duration"])
        assert seconds[0] == 0
        assert (lengths > 0).all()
        assert watts.max() <= 1000 * stay["power_kw"]
        surplus_wh = watts @ lengths / 3600 - 1000 * stay["scheduled_kwh"]
        assert -1e-4 <= surplus_wh <= plan["duration"] / 3600


def test_a_partly_covered_slot_gets_the_power_that_delivers_its_energy():
    rows = [("a", "ann", "2025-01-15 18:10", "2025-01-15 18:20", 0.5, 6.0)]
    ((_, payload),) = ocpp_profiles(schedule(rows, slot_minutes=60))
    assert payload["csChargingProfiles"]["chargingSchedule"] == {
        "startSchedule": "2025-01-15T17:10:00Z",
        "duration": 600,
        "chargingRateUnit": "W",
        "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 3000}],
    }
