"""Solve across three sites that each keep their own users' data, in separate processes.

    python examples/separate_sites.py

A coordinator, which holds no user's record, broadcasts a signal in each round. Each site answers
with a sum over its own users, and the coordinator adds the noise. The messages are JSON text, sent
through pipes. You can use any other transport, as long as only the coordinator can read the sites'
answers: they are exact sums, with no noise yet.
"""

import json
import multiprocessing
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from dpdist import Coordinator, Description, Group, Site, Solver, Users
from dpdist.problems.ev_charging import (
    EVCharging,
    LoadVariance,
    synthetic_base_load,
    synthetic_fleet,
)

# These settings are public. The sites and the coordinator agree on them in advance.
CHARGING = EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=40.0)
FLEETS = {"north": 5000, "south": 3000, "harbour": 2000}


def send(pipe: Connection, message: dict[str, Any]) -> None:
    pipe.send_bytes(json.dumps(message).encode())


def receive(pipe: Connection) -> dict[str, Any]:
    return dict(json.loads(pipe.recv_bytes()))


def run_site(name: str, pipe: Connection) -> None:
    params = synthetic_fleet(FLEETS[name], seed=FLEETS[name])  # never leaves this process
    site = Site(name, Users(CHARGING, params, unit="vehicle"))
    while not (signal := receive(pipe))["final"]:
        send(pipe, site.answer(signal))
    delivered = site.finish(signal).allocations.sum(axis=1) * 0.25
    print(f"{name}: every vehicle is fully charged: {np.allclose(delivered, params['energy'])}")


def main() -> None:
    context = multiprocessing.get_context("spawn")
    pipes, processes = [], []
    for name in FLEETS:
        ours, theirs = context.Pipe()
        process = context.Process(target=run_site, args=(name, theirs), daemon=True)
        process.start()
        theirs.close()  # if the site dies, reading from it then raises instead of hanging
        pipes.append(ours)
        processes.append(process)

    description = Description(
        LoadVariance(synthetic_base_load(), households=20_000),
        Group(CHARGING, sum(FLEETS.values()), unit="vehicle"),
    )
    coordinator = Coordinator(Solver(epsilon=1.0), description, list(FLEETS))
    while True:
        signal = coordinator.signal
        for pipe in pipes:
            send(pipe, signal)
        if signal["final"]:
            break
        coordinator.advance([receive(pipe) for pipe in pipes])

    for process in processes:
        process.join()
    print(coordinator.result.guarantee)


if __name__ == "__main__":
    main()
