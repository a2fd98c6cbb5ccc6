"""Replay a run's OCPP profiles in acnportal, an independent simulator of charging networks.

    dpdist schedule LOG ... --ocpp --out out
    python3.11 -m venv acn && acn/bin/pip install acnportal==0.3.3 "setuptools<81"
    acn/bin/python benchmarks/stations_acnportal.py out

It does not import dpdist. Each session gets a station of its own that allows nothing between 0 and
6 A, and a battery with room for just the scheduled energy. The pilot signal is the profile's limit
in the middle of each minute. A profile of over 24 periods is refused, three phases are assumed
unless it says otherwise, and a car of up to 7.4 kW draws on one phase.
"""

import argparse
import datetime as dt
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from acnportal import acnsim, algorithms

VOLTS, LEAST_AMPS, MOST_PERIODS = 230, 6, 24
CARS_AT_ONCE = 50  # of similar stays, since every station takes time in every minute


class Replay(algorithms.BaseAlgorithm):
    """Send the pilot signals that were planned, all at the start."""

    def __init__(self, pilots: dict[str, Any]) -> None:
        super().__init__()
        self.unsent = pilots

    def schedule(self, active_sessions: Any) -> dict[str, Any]:
        pilots, self.unsent = self.unsent, {}
        return pilots


def pilot_amps(plan: dict[str, Any], minutes: int) -> Any:
    periods = plan["chargingSchedulePeriod"]
    amps = np.array([period["limit"] for period in periods], dtype=float)
    if plan["chargingRateUnit"] == "W":
        amps /= [VOLTS * period.get("numberPhases", 3) for period in periods]
    amps[(amps < LEAST_AMPS) | (len(periods) > MOST_PERIODS)] = 0
    starts = [period["startPeriod"] for period in periods]
    return amps[np.searchsorted(starts, 60 * np.arange(minutes) + 30, side="right") - 1]


def delivered(cars: pd.DataFrame) -> list[float]:
    """The kWh that each car gets. Each has its own clock, which starts with its profile."""
    network, pilots, vehicles = acnsim.ChargingNetwork(), {}, []
    longest = math.ceil(cars["seconds"].max() / 60)
    for car in cars.itertuples():
        name, phases = str(car.Index), 1 if car.power_kw <= 7.4 else 3
        network.register_evse(acnsim.DeadbandEVSE(name, LEAST_AMPS), VOLTS * phases, 0)
        pilots[name] = pilot_amps(car.plan, longest)
        battery = acnsim.Battery(car.scheduled_kwh, 0, car.power_kw)
        minutes = max(1, round(car.seconds / 60))
        vehicles.append(acnsim.EV(0, minutes, car.scheduled_kwh, name, name, battery))
    network.add_constraint(acnsim.Current(list(pilots)), 1e9)  # the simulator needs one
    events = acnsim.EventQueue([acnsim.PluginEvent(0, vehicle) for vehicle in vehicles])
    start = dt.datetime(2025, 1, 1)
    acnsim.Simulator(network, Replay(pilots), events, start, period=1, verbose=False).run()
    return [vehicle.energy_delivered for vehicle in vehicles]


def main() -> None:
    parser = argparse.ArgumentParser(description="Replay a run's OCPP profiles in acnportal.")
    parser.add_argument("out", type=Path, help="the folder of `dpdist schedule --ocpp`")
    private = parser.parse_args().out / "private"
    profiles = json.loads((private / "ocpp.json").read_text())["profiles"]
    cars = pd.read_csv(private / "sessions.csv").query("scheduled_kwh > 0")  # in the same order
    cars["plan"] = [each["payload"]["csChargingProfiles"]["chargingSchedule"] for each in profiles]
    cars["seconds"] = [plan["duration"] for plan in cars["plan"]]
    cars = cars.sort_values("seconds")
    groups = (cars[first : first + CARS_AT_ONCE] for first in range(0, len(cars), CARS_AT_ONCE))
    kwh = np.concatenate([delivered(group) for group in groups])
    print(
        f"{len(cars):,} sessions got {kwh.sum() / cars['scheduled_kwh'].sum():.2%} of "
        f"{cars['scheduled_kwh'].sum():,.0f} kWh, and {np.count_nonzero(kwh == 0):,} got nothing."
    )


if __name__ == "__main__":
    main()
