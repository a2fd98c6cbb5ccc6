"""Time `optimum` beside CVXPY with Clarabel, both to a relative gap of 1e-6.

    python benchmarks/optimum_speed.py [--users 5000] [--case FILE]

A case is an .npz file of sessions: max_rate (n, 96) in kW, energy (n,) in kWh, base_load (96,) in
kW per household, and households. Its sessions are repeated, each time with other energies. Without
one the fleet is synthetic. It needs the ``fast`` extra and cvxpy. Set NUMBA_NUM_THREADS=1 and
OMP_NUM_THREADS=1 to compare on one thread.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpdist import Optimum, Problem, Users, optimum
from dpdist.problems.ev_charging import (
    EVCharging,
    LoadVariance,
    synthetic_base_load,
    synthetic_fleet,
)

TOLERANCE = 1e-6
RUNS = 11
CHARGING = EVCharging(slot_hours=0.25, energy_limit=40.0)


def repeated(path: Path, users: int) -> tuple[LoadVariance, dict[str, NDArray[np.float64]]]:
    """A case's sessions over and over, each with 70% to 130% of its energy, as far as that fits."""
    with np.load(path) as case:
        rows = np.arange(users) % len(case["energy"])
        max_rate, energy = case["max_rate"][rows], case["energy"][rows]
        households = case["households"] * users / len(case["energy"])
        objective = LoadVariance(case["base_load"], households=households)
    energy = energy * np.random.default_rng(0).uniform(0.7, 1.3, users)
    most = max_rate.sum(axis=1) * CHARGING.slot_hours
    return objective, {"max_rate": max_rate, "energy": np.minimum(energy, most)}


def timed(work: Callable[[], Any]) -> tuple[Any, NDArray[np.float64]]:
    """The result, and the seconds of wall time and of CPU time."""
    start = np.array([time.perf_counter(), time.process_time()])
    return work(), np.array([time.perf_counter(), time.process_time()]) - start


def with_clarabel(
    objective: LoadVariance, max_rate: NDArray[np.float64], energy: NDArray[np.float64]
) -> tuple[float, float]:
    """The least cost, and the seconds inside Clarabel. Only open slots get a variable."""
    vehicle, slot = np.nonzero(max_rate)
    index, ones = np.arange(len(slot)), np.ones(len(slot))
    by_vehicle = sparse.csr_array((ones, (vehicle, index)), shape=(len(energy), len(slot)))
    by_slot = sparse.csr_array((ones, (slot, index)), shape=(objective.dimension, len(slot)))
    rates = cp.Variable(len(slot))
    # Posed in kW for the whole network: with the load per household, the gradient is so small
    # that Clarabel stops early.
    load = objective.base_load * objective.households + by_slot @ rates
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(load) / (2 * objective.households)),
        [
            rates >= 0,
            rates <= max_rate[vehicle, slot],
            by_vehicle @ rates == energy / CHARGING.slot_hours,
        ],
    )
    problem.solve(cp.CLARABEL, tol_gap_rel=TOLERANCE)
    return objective.value(by_slot @ rates.value), float(problem.solver_stats.solve_time)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=5000)
    parser.add_argument("--case", type=Path)
    options = parser.parse_args()
    users = options.users
    if options.case:
        objective, fleet = repeated(options.case, users)
    else:
        objective = LoadVariance(synthetic_base_load(), households=2 * users)
        fleet = synthetic_fleet(users)

    def solve() -> Optimum:
        return optimum(Problem(objective, Users(CHARGING, fleet)), tolerance=TOLERANCE)

    best, first = timed(solve)
    times = [timed(solve)[1] for _ in range(RUNS)]
    (cost, inside), peer = timed(lambda: with_clarabel(objective, **fleet))
    ours = np.median(times + [timed(solve)[1] for _ in range(RUNS)], axis=0)

    print(f"{users:,} vehicles, 96 slots, certified gap {best.gap / best.cost:.1e}")
    print(f"The first call, which loads numba and the kernel, took {first[0]:.2f} s")
    print(f"Inside Clarabel: {inside:.2f} s\n")
    print("| | Wall time, s | CPU time, s | Cost |\n|---|---:|---:|---:|")
    print(f"| `optimum` | {ours[0]:.3f} | {ours[1]:.3f} | {best.cost:.8f} |")
    print(f"| CVXPY with Clarabel | {peer[0]:.2f} | {peer[1]:.2f} | {cost:.8f} |")
    print(f"| Ratio | {peer[0] / ours[0]:.0f}× | {peer[1] / ours[1]:.0f}× | |")
    if abs(best.cost / cost - 1) > TOLERANCE:
        raise SystemExit("The two costs differ by more than the tolerance.")


if __name__ == "__main__":
    main()
