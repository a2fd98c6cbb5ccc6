"""Time a whole default solve per user and round, beside jaxopt and one pass over the input.

    python benchmarks/speed.py [--users 200000] [--repeats 5]

It needs the ``fast`` extra, and ``pip install jaxopt`` for the peer.
"""

import argparse
import importlib
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numba
import numpy as np
from numpy.typing import NDArray

from dpdist import Encoding, Problem, Result, Solver, Users
from dpdist.problems.ev_charging import (
    EVCharging,
    LoadVariance,
    synthetic_base_load,
    synthetic_fleet,
)

CHARGING = EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=40.0)
ENCODING = Encoding(sensitivity=CHARGING.sensitivity(), grid=2.0**-14, ceiling=2**21)
Fleet = dict[str, NDArray[np.float64]]


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The shortest of several runs, after one that compiles and warms the caches."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def problem_of(fleet: Fleet) -> Problem:
    objective = LoadVariance(synthetic_base_load(), households=2 * len(fleet["energy"]))
    return Problem(objective, Users(CHARGING, fleet))


def solve(problem: Problem) -> Result:
    """Plan, run every round with secure noise, and produce every allocation."""
    result = Solver(epsilon=1.0, progress=False).solve(problem)
    _ = result.private.allocations
    return result


def jaxopt_seconds(fleet: Fleet, signal: NDArray[np.float64], repeats: int) -> float:
    """One projection of `signal` for every vehicle, on data that is already on the device."""
    jax = importlib.import_module("jax")
    jax.config.update("jax_enable_x64", True)
    section = importlib.import_module("jaxopt.projection").projection_box_section
    jnp = jax.numpy
    project = jax.jit(
        jax.vmap(
            lambda point, caps, total: section(
                point, (jnp.zeros_like(caps), caps, jnp.ones_like(caps), total)
            ),
            in_axes=(None, 0, 0),
        )
    )
    totals = fleet["energy"] / CHARGING.slot_hours
    inputs = [jnp.asarray(array) for array in (signal, fleet["max_rate"], totals)]
    ours = CHARGING.project(np.broadcast_to(signal, fleet["max_rate"].shape), **fleet)
    difference = np.abs(np.asarray(project(*inputs)) - ours).max()
    print(f"Largest difference from jaxopt's projection: {difference:.1e} kW\n")
    return seconds(lambda: project(*inputs).block_until_ready(), repeats)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=200_000)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    fleet, threads = synthetic_fleet(args.users), numba.config.NUMBA_NUM_THREADS
    problem = problem_of(fleet)
    signals = solve(problem).public.signals
    signal, rounds = signals[-1], len(signals)
    print(f"{args.users:,} vehicles, 96 slots, {rounds} rounds, {threads} threads")

    def round_of_sums() -> None:
        CHARGING.sum_reports(signal, ENCODING, np.ones(args.users, dtype=np.int64), **fleet)

    rows = {"The users' part of a round of sums": seconds(round_of_sums, 4 * args.repeats)}
    rows["The whole solve"] = seconds(lambda: solve(problem), args.repeats) / rounds
    # The same public description over a hundred rows leaves only the costs that do not grow.
    crowd = Users(CHARGING, synthetic_fleet(100), counts=np.full(100, args.users // 100))
    rows["The coordinator's part of the solve"] = (
        seconds(lambda: solve(Problem(problem.objective, crowd)), args.repeats) / rounds
    )
    with mock.patch.object(numba.config, "NUMBA_NUM_THREADS", 1):
        rows["The whole solve, on one thread"] = (
            seconds(lambda: solve(problem), args.repeats) / rounds
        )
    with mock.patch.dict(os.environ, DPDIST_DISABLE_NUMBA="1"):
        start = time.perf_counter()  # once: it is slow, and has nothing to compile
        solve(problem)
        rows["The whole solve, without numba"] = (time.perf_counter() - start) / rounds
    with ThreadPoolExecutor(threads) as pool:
        parts = np.array_split(fleet["max_rate"], threads)
        read = seconds(lambda: list(pool.map(np.max, parts)), 4 * args.repeats)
    peer = jaxopt_seconds(fleet, signal, min(args.repeats, 3))
    rows |= {"jaxopt, one projection": peer, "One pass over the input": read}

    print("| | ns per user and round | Speed relative to jaxopt | In passes over the input |")
    print("|---|---:|---:|---:|")
    for name, taken in rows.items():
        each = 1e9 * taken / args.users
        print(f"| {name} | {each:,.0f} | {peer / taken:.1f}× | {taken / read:.1f} |")


if __name__ == "__main__":
    main()
