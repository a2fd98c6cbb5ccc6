"""Solve for millions of distinct vehicles on a local Dask cluster.

The fleet is made on the workers and never reaches the client. The peer is one read of the same
rates on the same cluster. Ten million vehicles need about 10 GB of memory.
"""

import argparse
import resource
import time
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, wait

from dpdist import Problem, Solver, Users
from dpdist.execution import DaskExecutor
from dpdist.problems.ev_charging import (
    EVCharging,
    LoadVariance,
    synthetic_base_load,
    synthetic_fleet,
)

BLOCK = 250_000
SLOTS = 96


def fleet_on_workers(blocks: int) -> dict[str, Any]:
    parts = [dask.delayed(synthetic_fleet)(BLOCK, seed=seed) for seed in range(blocks)]
    shapes = {"max_rate": (BLOCK, SLOTS), "energy": (BLOCK,)}
    columns = {
        name: da.concatenate([da.from_delayed(part[name], shape, float) for part in parts])
        for name, shape in shapes.items()
    }
    (persisted,) = dask.persist(columns)
    wait(list(persisted.values()))
    return dict(persisted)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=10)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=20)
    args = parser.parse_args()
    size = args.millions * 1_000_000
    cluster = LocalCluster(
        n_workers=args.workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        env={"NUMBA_NUM_THREADS": "1"},  # the workers already use every core
    )
    with cluster, Client(cluster) as client:
        charging = EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=40.0)
        objective = LoadVariance(synthetic_base_load(), households=2 * size)
        solver = Solver(epsilon=1.0, rounds=args.rounds, executor=DaskExecutor(client))
        solver.solve(Problem(objective, Users(charging, synthetic_fleet(1000))))  # loads the kernel
        params = fleet_on_workers(size // BLOCK)

        start = time.perf_counter()
        params["max_rate"].sum().compute()
        read = time.perf_counter() - start

        start = time.perf_counter()
        result = solver.solve(Problem(objective, Users(charging, params)))
        seconds = time.perf_counter() - start

        delivered = result.private.aggregate.sum() * charging.slot_hours
        assert np.isclose(delivered, params["energy"].sum().compute(), rtol=1e-9)
        print(f"{size:,} vehicles, {args.rounds} rounds, {args.workers} workers: {seconds:.1f} s")
        print(f"a user and round: {seconds / size / args.rounds * 1e9:.0f} ns")
        print(
            f"one pass over the input: {read:.2f} s; a round is {seconds / args.rounds / read:.1f}x"
        )
        print(f"rates: {params['max_rate'].nbytes / 2**20:,.0f} MB")
        print(f"peak memory, client: {peak_megabytes():,.0f} MB")
        print(f"peak memory, all workers: {sum(client.run(peak_megabytes).values()):,.0f} MB")


if __name__ == "__main__":
    main()
