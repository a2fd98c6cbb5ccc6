"""The profiles reach a charge point through the ``ocpp`` package, which validates at both ends."""

import asyncio
import contextlib

import pytest
from ocpp.charge_point import snake_to_camel_case
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from dpdist.problems.ev_charging.planning import Station, ocpp_profiles
from tests.problems.ev_charging.planning.charge_points import followed, kwh_of
from tests.problems.ev_charging.planning.logs import random_rows, schedule


class Charger(ChargePoint):
    """It takes a profile only for a running transaction, on that one's connector."""

    def __init__(self, connection, running):
        super().__init__("charger", connection)
        self.running, self.kwh = running, {}

    @on("SetChargingProfile")
    def set_charging_profile(self, connector_id, cs_charging_profiles):
        profile = snake_to_camel_case(cs_charging_profiles)
        car = self.running.loc[profile["transactionId"]]
        for period in profile["chargingSchedule"]["chargingSchedulePeriod"]:
            period["limit"] = float(period["limit"])  # the package makes it a Decimal
        spans = followed({"csChargingProfiles": profile}, car["power_kw"])
        if connector_id != car["connector"] or not spans:
            return call_result.SetChargingProfile("Rejected")
        self.kwh[profile["transactionId"]] = kwh_of(spans)
        return call_result.SetChargingProfile("Accepted")


async def listen(end):
    with contextlib.suppress(ConnectionClosed):
        await end.start()


async def send(payloads, running):
    statuses = []

    async def central_system(connection):
        central = ChargePoint("central", connection, response_timeout=10)
        listening = asyncio.create_task(listen(central))
        for payload in payloads:
            request = call.SetChargingProfile(payload["connectorId"], payload["csChargingProfiles"])
            statuses.append((await central.call(request, suppress=False)).status)
        await connection.close()
        await listening

    async with serve(central_system, "127.0.0.1", 0, subprotocols=["ocpp1.6"]) as server:
        address = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}/charger"
        async with connect(address, subprotocols=["ocpp1.6"], proxy=None) as connection:
            charger = Charger(connection, running)
            await listen(charger)
    return statuses, charger.kwh


@pytest.mark.parametrize("station", [Station(), Station(unit="A", current_step=0.1)], ids=str)
def test_a_charge_point_accepts_every_profile_and_delivers_its_energy(station):
    rows = random_rows(4, 20).assign(connector=[1, 2] * 10, transaction=range(100, 120))
    made = schedule(rows.drop(columns="session"), fold_days=True, station=station)
    running = made.sessions().set_index("transaction")
    statuses, kwh = asyncio.run(send([payload for _, payload in ocpp_profiles(made)], running))
    assert statuses == ["Accepted"] * 20
    assert kwh == pytest.approx(running["scheduled_kwh"].to_dict(), abs=0.004)
