"""Time `optimum` beside CVXPY with Clarabel, both to a relative gap of 1e-6.

    python benchmarks/optimum_speed.py [--users 5000]

It needs the ``fast`` extra and cvxpy.
"""

import argparse
import time

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpdist import Problem, Users, optimum
from dpdist.problems.ev_charging import (
    EVCharging,
    LoadVariance,
    synthetic_base_load,
    synthetic_fleet,
)

TOLERANCE = 1e-6
CHARGING = EVCharging(slot_hours=0.25, energy_limit=40.0)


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
    users = parser.parse_args().users
    fleet = synthetic_fleet(users)
    objective = LoadVariance(synthetic_base_load(), households=2 * users)

    times = []
    for _ in range(6):  # the first run also loads the kernel
        start = time.perf_counter()
        best = optimum(Problem(objective, Users(CHARGING, fleet)), tolerance=TOLERANCE)
        _ = best.allocations
        times.append(time.perf_counter() - start)
    ours = min(times)

    start = time.perf_counter()
    cost, inside = with_clarabel(objective, **fleet)
    peer = time.perf_counter() - start

    print(f"{users:,} vehicles, 96 slots, certified gap {best.gap / best.cost:.1e}")
    print(f"The first call, which loads numba and the kernel, took {times[0]:.2f} s\n")
    print("| | Seconds | Against `optimum` | Cost |\n|---|---:|---:|---:|")
    print(f"| `optimum` | {ours:.3f} | 1× | {best.cost:.8f} |")
    print(f"| CVXPY with Clarabel | {peer:.2f} | {peer / ours:.0f}× | {cost:.8f} |")
    print(f"| Of that, inside Clarabel | {inside:.2f} | {inside / ours:.0f}× | |")
    if abs(best.cost / cost - 1) > TOLERANCE:
        raise SystemExit("The two costs differ by more than the tolerance.")


if __name__ == "__main__":
    main()
