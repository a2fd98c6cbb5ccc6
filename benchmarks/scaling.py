"""Time and peak memory of a whole default solve, from 100,000 to 1,000,000 distinct vehicles.

    python benchmarks/scaling.py [--users 100000 300000 1000000] [--repeats 10]

Each size runs in a process of its own. It needs the ``fast`` extra, Linux or macOS, and 2 GB.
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

ROUNDS = 20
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


def solve(fleet: Fleet) -> float:
    """The seconds to check the params, run every round and produce every allocation."""
    start = time.perf_counter()
    objective = LoadVariance(synthetic_base_load(), households=2 * len(fleet["energy"]))
    problem = Problem(objective, Users(CHARGING, fleet))
    _ = Solver(epsilon=1.0, rounds=ROUNDS, progress=False).solve(problem).private.allocations
    return time.perf_counter() - start


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def measure(users: int, repeats: int) -> tuple[float, int, int]:
    """The best time, the bytes of inputs and outputs, and the peak of the whole process."""
    solve(synthetic_fleet(100))  # loads the kernel
    fleet = large_fleet(users)
    taken = min(solve(fleet) for _ in range(repeats))
    return taken, 2 * fleet["max_rate"].nbytes + fleet["energy"].nbytes, peak_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, nargs="+", default=[100_000, 300_000, 1_000_000])
    parser.add_argument("--repeats", type=int, default=10)
    args = parser.parse_args()
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        pool.submit(measure, 100, 1).result()  # fills numba's cache: compiling takes memory too
        results = [pool.submit(measure, users, args.repeats).result() for users in args.users]

    print("| Vehicles | Seconds | ns a user and round | Against the first row ", end="")
    print("| Inputs and outputs, MB | Peak beyond them, MB |\n" + "|---:" * 6 + "|")
    first = results[0][0] / args.users[0]
    for users, (taken, data, peak) in zip(args.users, results, strict=True):
        print(
            f"| {users:,} | {taken:.2f} | {1e9 * taken / users / ROUNDS:.0f} "
            f"| {taken / users / first:.2f} | {data / 1e6:,.0f} | {(peak - data) / 1e6:.0f} |"
        )


if __name__ == "__main__":
    main()
