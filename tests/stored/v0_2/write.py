"""Write the files in this folder. They are to stay as version 0.2.0 wrote them.

python -m tests.stored.v0_2.write
"""

import datetime as dt
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from dpdist import Coordinator, Limit, Population, Problem, Site, Solver, Users
from dpdist.problems import Linear
from dpdist.problems.ev_charging import EVCharging
from dpdist.problems.ev_charging.planning import Horizon, learn_population
from dpdist.problems.ev_charging.readers import read_load, read_sessions
from dpdist.schedules import InverseSqrt
from tests.test_api_reference import NAMES

HERE = Path(__file__).parent
LOG = "Badge;Start;End;Energy (kWh)\nA7;31/01/2024 18:00;01/02/2024 06:30;12,5\n"
SOLVER = Solver(0.5, delta=1e-6, mechanism="gaussian", rounds=3, schedule=InverseSqrt(1.5))
ARRIVAL = dt.datetime(2024, 1, 31, 18, tzinfo=dt.UTC)
CAR = {"arrival": ARRIVAL, "departure": ARRIVAL + dt.timedelta(hours=12)}
CAR |= {"energy_kwh": 20.0, "max_rate": 7.4}


def cars(rows):
    max_rate = 1.0 + np.arange(4 * rows).reshape(rows, 4) * 7 % 11
    charging = EVCharging(slot_hours=6.0, energy_limit=40.0)
    params = {"max_rate": max_rate, "energy": 10.0 + np.arange(rows)}
    return Users(charging, params, counts=np.full(rows, 100))


def prior():
    examples = cars(12)
    return Population(Users(examples.constraint, {k: v[::-1] for k, v in examples.params.items()}))


def write_a_solve():
    problem = Problem(Linear([3.0, 1.0, 2.0, 4.0]), cars(5), limits=[Limit(upper=800)])
    coordinator = Coordinator(Solver(1.0, prior=prior(), seed=0), problem.description, "all")
    site, signals, answers = Site("all", problem.users), [coordinator.signal], []
    while not signals[-1]["final"]:
        answers.append(site.answer(signals[-1]))
        signals.append(coordinator.advance(answers[-1:]))
    public = coordinator.result
    (HERE / "result.json").write_text(public.to_json())
    (HERE / "result.pickle").write_bytes(pickle.dumps(public))
    public.population.save(HERE / "population.json")
    public.signal.save(HERE / "signal.json")
    allocations = site.finish(signals[-1]).allocations.tolist()
    return {"signals": signals, "answers": answers, "allocations": allocations}


def write_a_day():
    (HERE / "log.csv").write_text(LOG)
    log = read_sessions(HERE / "log.csv", timezone="UTC")
    log.format.save(HERE / "format.toml")
    day = Horizon("2024-01-31 12:00", slot_minutes=360, timezone="UTC")
    population = learn_population(log, day, Solver(1.0, prior=prior(), seed=0), max_rate=7.4)
    population.save(HERE / "daily_population.json")
    load = read_load(pd.DataFrame({"time": ["00:00", "12:00"], "kW": [20, 60]}))
    signal = population.signal_for(load, day, fleet_size=10)
    signal.save(HERE / "daily_signal.json")
    return {"car": signal.respond(**CAR).power_kw.tolist()}


if __name__ == "__main__":
    SOLVER.save(HERE / "solver.toml")
    expected = write_a_solve() | write_a_day() | {"names": sorted(NAMES)}
    (HERE / "expected.json").write_text(json.dumps(expected) + "\n")
