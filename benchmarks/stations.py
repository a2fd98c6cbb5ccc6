"""What a strict station delivers of each published AC log, and what fitting the stations costs.

    python -m benchmarks.stations DATA

DATA has the folders sessions/ and load/. The station is that of the tests: it pauses below 6 A,
refuses more than 24 periods, and assumes three phases unless it is told. No car takes more than
its scheduled energy. Days are folded, with two households for each session, at epsilon 1.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from dpdist import Solver
from dpdist.problems.ev_charging.planning import (
    Horizon,
    Schedule,
    Station,
    ocpp_profiles,
    schedule_sessions,
)
from dpdist.problems.ev_charging.readers import SessionLog, read_load, read_sessions
from tests.problems.ev_charging.planning.charge_points import followed, kwh_of

ZONES = {
    "norway_homes.csv": "Europe/Oslo",
    "trondheim.csv": "Europe/Oslo",
    "acn_office.json": "America/Los_Angeles",
    "boulder.csv": "America/Denver",
    "dundee.csv": "Europe/London",
}
STATIONS = [Station(), Station(unit="A"), Station(max_periods=12), Station(max_periods=6)]


def scheduled(log: SessionLog, load: Any, max_rate: float) -> Schedule:
    horizon = Horizon("12:00", timezone=log.timezone, fold_days=True)
    solver = Solver(1.0, seed=0, progress=False)
    households = 2 * len(log.sessions)
    return schedule_sessions(log, load, horizon, solver, households=households, max_rate=max_rate)


def cost_added(schedule: Schedule) -> float:
    costs = schedule.comparison.costs
    return costs["chargers"] / costs["private"] - 1


def print_delivery(name: str, schedule: Schedule) -> None:
    cars = schedule.sessions().query("scheduled_kwh > 0")
    spans = [
        followed(payload, power)
        for (_, payload), power in zip(ocpp_profiles(schedule), cars["power_kw"], strict=True)
    ]
    wanted = cars["scheduled_kwh"].to_numpy()
    given = np.minimum(list(map(kwh_of, spans)), wanted)
    print(
        f"{name:<32} {len(cars):>8,} {given.sum() / wanted.sum():>10.4%} "
        f"{(given / wanted).min():>9.2%} {np.mean(list(map(len, spans))):>8.1f} "
        f"{cost_added(schedule):>10.4%}"
    )


def milliseconds_for_one() -> float:
    edges = Horizon("2025-01-15 12:00").edges
    valley, repeats = np.maximum(0, 2.5 - ((np.arange(96) - 50) / 15) ** 2), 500
    began = time.process_time()
    for key in range(repeats):
        Station().profile(edges, valley, max_rate=7.4, key=str(key)).payload()
    return 1000 * (time.process_time() - began) / repeats


def main() -> None:
    parser = argparse.ArgumentParser(description="Follow the profiles of published logs.")
    parser.add_argument("data", type=Path, help="the folder with sessions/ and load/")
    data = parser.parse_args().data
    load = read_load(data / "load" / "household_winter_day.csv")

    print(f"{'Log':<32} Sessions  Delivered     Worst  Periods Cost added")
    logs = {name: read_sessions(data / "sessions" / name, timezone=ZONES[name]) for name in ZONES}
    for name, log in logs.items():
        for max_rate in (7.4, 11):
            print_delivery(f"{name}, {max_rate} kW", scheduled(log, load, max_rate))
    homes = read_sessions(
        data / "sessions" / "norway_homes.csv",
        timezone="Europe/Oslo",
        user_power=data / "sessions" / "norway_homes_power.csv",
    )
    print_delivery("norway_homes.csv, own powers", scheduled(homes, load, 7.4))

    print("\nCost added on 10,000 of the Norwegian sessions, at 7.4 kW and at 11 kW")
    homes = logs["norway_homes.csv"]
    sample = homes.sessions.sample(10_000, random_state=0).reset_index(drop=True)
    schedules = [scheduled(attrs.evolve(homes, sessions=sample), load, kw) for kw in (7.4, 11)]
    for station in STATIONS:
        added = (cost_added(attrs.evolve(schedule, station=station)) for schedule in schedules)
        print(*(f"{share:8.4%}" for share in added), station)
    print(f"\nOne session of 96 slots: {milliseconds_for_one():.2f} ms of CPU")


if __name__ == "__main__":
    main()
