"""Time and peak memory of a whole default solve, from 10,000 to 1,000,000 distinct vehicles.

    python benchmarks/scaling.py [--users 10000 100000 1000000] [--repeats 10] [--nodes 1 100]

With ``--nodes`` the same vehicles are located on that many feeders, each to be flattened.
Each row runs in a process of its own. It needs the ``fast`` extra, Linux or macOS, and 2 GB.
To time another version beside this one, run it again with that checkout as ``PYTHONPATH``.
"""

import argparse
import itertools
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from numpy.typing import NDArray

from dpdist import Problem, Solver, Users
from dpdist.problems import Located, Tracking
from dpdist.problems.ev_charging import (
    EVCharging,
    LoadVariance,
    synthetic_base_load,
    synthetic_fleet,
)

PIECE = 10_000
CHARGING = EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=40.0)
Fleet = dict[str, NDArray[np.float64]]


def large_fleet(users: int) -> Fleet:
    """Made a piece at a time, so that making it does not set the peak."""
    fleet = {"max_rate": np.empty((users, 96)), "energy": np.empty(users)}
    for first in range(0, users, PIECE):
        for name, array in synthetic_fleet(min(PIECE, users - first), seed=first).items():
            fleet[name][first : first + PIECE] = array
    return fleet


def problem_of(fleet: Fleet, nodes: int | None) -> Problem:
    users, base_load = len(fleet["energy"]), synthetic_base_load()
    if nodes is None:
        return Problem(LoadVariance(base_load, households=2 * users), Users(CHARGING, fleet))
    rng = np.random.default_rng(0)
    bases = np.outer(rng.uniform(1.5, 2.5, nodes) * users / nodes, base_load)
    located = Users(Located(CHARGING, nodes), fleet | {"node": rng.integers(nodes, size=users)})
    return Problem(Tracking(-bases.ravel(), time_series=True), located)


def solve(fleet: Fleet, nodes: int | None) -> tuple[float, int, float]:
    """The seconds to check the params, solve and produce every allocation; the rounds; the cost."""
    start = time.perf_counter()
    result = Solver(epsilon=1.0, progress=False).solve(problem_of(fleet, nodes))
    _ = result.private.allocations
    return time.perf_counter() - start, result.public.settings.rounds, result.private.cost


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def measure(users: int, repeats: int, nodes: int | None = None) -> str:
    """A row of the table, with the best time and the mean cost."""
    solve(synthetic_fleet(100), None)  # loads the kernel
    fleet = large_fleet(users)
    times, rounds, costs = zip(*(solve(fleet, nodes) for _ in range(repeats)), strict=True)
    data = 2 * fleet["max_rate"].nbytes + fleet["energy"].nbytes
    return (
        f"| {users:,} | {nodes or 1} | {rounds[0]} | {min(times):.2f} | {np.mean(costs):.8g} "
        f"| {data / 1e6:,.0f} | {(peak_bytes() - data) / 1e6:.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--nodes", type=int, nargs="+", default=[None])
    args = parser.parse_args()
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        pool.submit(measure, 100, 1).result()  # fills numba's cache: compiling takes memory too
        print("| Vehicles | Nodes | Rounds | Seconds | Cost ", end="")
        print("| Inputs and outputs, MB | Peak beyond them, MB |\n" + "|---:" * 7 + "|")
        for users, nodes in itertools.product(args.users, args.nodes):
            print(pool.submit(measure, users, args.repeats, nodes).result())


if __name__ == "__main__":
    main()
