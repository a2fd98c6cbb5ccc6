"""Send a charging profile to a station when a car plugs in, using OCPP 1.6.

    pip install ocpp websockets
    python examples/plug_in.py

OCPP is the protocol between charging stations and their operator's central system. This script
runs both ends, over a websocket on this machine. When a car plugs in, the central system asks the
station which profiles it supports. It then computes a profile from the day's public signal and that
car's data alone, and sends it. The simulated station prints the profile that it receives.
"""

import asyncio
import contextlib
import datetime as dt
import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from ocpp.routing import after, on
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.client import connect
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed

from dpdist import Solver
from dpdist.problems.ev_charging import synthetic_base_load
from dpdist.problems.ev_charging.planning import DailySignal, Horizon, Station, learn_population
from dpdist.problems.ev_charging.readers import read_load, read_sessions

HORIZON = Horizon("2025-01-15 12:00", timezone="Europe/Oslo")
MAX_PERIODS, UNITS = "ChargingScheduleMaxPeriods", "ChargingScheduleAllowedChargingRateUnit"


class Car(NamedTuple):
    """What the driver has told the operator."""

    arrival: dt.datetime
    departure: dt.datetime
    energy_kwh: float
    power_kw: float


def made_up_cars(count: int = 2000) -> dict[str, Car]:
    """The cars of one night, keyed by the ID tag that each driver shows to the station."""
    rng = np.random.default_rng(0)

    def around(hours: float) -> dt.datetime:
        return HORIZON.start + dt.timedelta(minutes=round(60 * rng.uniform(hours - 2, hours + 2)))

    return {
        f"tag-{k}": Car(around(6), around(19), round(rng.uniform(4, 20), 1), 7.4)
        for k in range(count)
    }


def signal_from(cars: dict[str, Car]) -> DailySignal:
    """Learn the drivers' habits as `dpdist learn` does, then plan a day as `dpdist signal` does.

    In real use you would learn once, from a log of past sessions. Here tonight's cars are the log.
    """
    log = read_sessions(pd.DataFrame(cars.values()))
    population = learn_population(log, HORIZON, Solver(epsilon=1.0))
    load = read_load(pd.DataFrame({"time": HORIZON.edges[:-1], "load (kW)": synthetic_base_load()}))
    return population.signal_for(load, HORIZON, fleet_size=2000, households=4000)


class CentralSystem(ChargePoint):
    """The operator's end of the connection to one station."""

    def __init__(self, connection: Any, cars: dict[str, Car], signal: DailySignal) -> None:
        super().__init__("central system", connection)
        self.cars, self.signal = cars, signal
        self.numbers = itertools.count(1)
        self.transactions: dict[int, int] = {}  # the transaction ID on each connector

    @on("StartTransaction")
    def start_transaction(self, connector_id: int, **_: Any) -> Any:
        self.transactions[connector_id] = next(self.numbers)
        return call_result.StartTransaction(self.transactions[connector_id], {"status": "Accepted"})

    @after("StartTransaction")  # a station accepts a profile only after the transaction starts
    async def send_profile(self, connector_id: int, id_tag: str, **_: Any) -> None:
        station, car = await self.ask_for_limits(), self.cars[id_tag]
        schedule = self.signal.respond(
            arrival=car.arrival,
            departure=car.departure,
            energy_kwh=car.energy_kwh,
            max_rate=car.power_kw,
        )
        profile = schedule.profile(station, key=f"{id_tag} {car.arrival}")
        payload = profile.payload(
            connector=connector_id, transaction=self.transactions[connector_id]
        )
        answer = await self.call(
            call.SetChargingProfile(payload["connectorId"], payload["csChargingProfiles"])
        )
        print(f"{id_tag} needs {car.energy_kwh} kWh. Its profile is {answer.status}.")
        await self._connection.close()  # the example ends here

    async def ask_for_limits(self) -> Station:
        answer = await self.call(call.GetConfiguration([MAX_PERIODS, UNITS]))
        values = {entry["key"]: entry["value"] for entry in answer.configuration_key}
        return Station(
            max_periods=int(values[MAX_PERIODS]), unit="A" if "Current" in values[UNITS] else "W"
        )


class Charger(ChargePoint):
    """A simulated station. It accepts profiles of up to 12 periods, with limits in amps."""

    @on("GetConfiguration")
    def get_configuration(self, key: list[str]) -> Any:
        values = {MAX_PERIODS: "12", UNITS: "Current"}
        entries = [{"key": name, "readonly": True, "value": values[name]} for name in key]
        return call_result.GetConfiguration(entries)

    @on("SetChargingProfile")
    def set_charging_profile(self, connector_id: int, cs_charging_profiles: dict[str, Any]) -> Any:
        plan = cs_charging_profiles["charging_schedule"]
        start = dt.datetime.fromisoformat(plan["start_schedule"]).astimezone(HORIZON.timezone)
        print(f"Connector {connector_id}, transaction {cs_charging_profiles['transaction_id']}:")
        for period in plan["charging_schedule_period"]:
            time = start + dt.timedelta(seconds=period["start_period"])
            print(f"  from {time:%H:%M:%S}  {period['limit']:>2} A")
        print(f"  until {start + dt.timedelta(seconds=plan['duration']):%H:%M:%S}")
        return call_result.SetChargingProfile("Accepted")


async def listen(end: ChargePoint) -> None:
    with contextlib.suppress(ConnectionClosed):
        await end.start()


async def plug_in(tag: str, cars: dict[str, Car], signal: DailySignal) -> None:
    async def attend(connection: ServerConnection) -> None:
        await listen(CentralSystem(connection, cars, signal))

    async with serve(attend, "127.0.0.1", 0, subprotocols=["ocpp1.6"]) as server:
        address = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}/garage"
        async with connect(address, subprotocols=["ocpp1.6"], proxy=None) as connection:
            charger = Charger("garage", connection)
            listening = asyncio.create_task(listen(charger))
            await charger.call(call.StartTransaction(1, tag, 0, cars[tag].arrival.isoformat()))
            await asyncio.wait_for(listening, timeout=30)


def main() -> None:
    cars = made_up_cars()
    asyncio.run(plug_in("tag-7", cars, signal_from(cars)))


if __name__ == "__main__":
    main()
