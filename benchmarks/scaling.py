"""Time and peak memory of a whole default solve, from 10,000 to 1,000,000 distinct vehicles.

    python benchmarks/scaling.py [--users 10000 100000 1000000] [--repeats 10]

Each size runs in a process of its own. It needs the ``fast`` extra, Linux or macOS, and 2 GB.
To time another version beside this one, run it again with that checkout as ``PYTHONPATH``.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from numpy.typing import NDArray

from dpdist import Problem, Solver, Users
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


def solve(fleet: Fleet) -> tuple[float, int, float]:
    """The seconds to check the params, solve and produce every allocation; the rounds; the cost."""
    start = time.perf_counter()
    objective = LoadVariance(synthetic_base_load(), households=2 * len(fleet["energy"]))
    problem = Problem(objective, Users(CHARGING, fleet))
    result = Solver(epsilon=1.0, progress=False).solve(problem)
    _ = result.private.allocations
    return time.perf_counter() - start, result.public.settings.rounds, result.private.cost


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def measure(users: int, repeats: int) -> str:
    """A row of the table, with the best time and the mean cost."""
    solve(synthetic_fleet(100))  # loads the kernel
    fleet = large_fleet(users)
    times, rounds, costs = zip(*(solve(fleet) for _ in range(repeats)), strict=True)
    data = 2 * fleet["max_rate"].nbytes + fleet["energy"].nbytes
    return (
        f"| {users:,} | {rounds[0]} | {min(times):.2f} | {np.mean(costs):.6f} "
        f"| {data / 1e6:,.0f} | {(peak_bytes() - data) / 1e6:.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--repeats", type=int, default=10)
    args = parser.parse_args()
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        pool.submit(measure, 100, 1).result()  # fills numba's cache: compiling takes memory too
        print("| Vehicles | Rounds | Seconds | Cost ", end="")
        print("| Inputs and outputs, MB | Peak beyond them, MB |\n" + "|---:" * 6 + "|")
        for users in args.users:
            print(pool.submit(measure, users, args.repeats).result())


if __name__ == "__main__":
    main()
