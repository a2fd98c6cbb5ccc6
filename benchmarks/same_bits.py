"""Check that seeded solves give the same signals and allocations as another checkout, to the bit.

python benchmarks/same_bits.py OTHER_CHECKOUT
"""

import hashlib
import itertools
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dpdist import Problem, Sensitivity, Solver, Users
from dpdist.problems import Ball, Box, SmoothPeak, Tracking
from dpdist.problems import ev_charging as ev

OPTIONS = [
    {"epsilon": 1.0},
    {"epsilon": 5.0, "eta": 3, "rounds": 5},
    {"epsilon": 1.0, "delta": 1e-6},
    {"epsilon": 1.0, "delta": 1e-6, "mechanism": "gaussian", "rounds": 4},
    {"epsilon": 1.0, "mechanism": "laplace", "schedule": "inverse-sqrt"},
    {"epsilon": 1.0, "mechanism": "l2-laplace"},
    {"epsilon": 1.0, "rounds": 1},
    {"epsilon": math.inf, "rounds": 8},
]


def problems() -> dict[str, Problem]:
    rng, fleet = np.random.default_rng(0), ev.synthetic_fleet(300)
    load = ev.LoadVariance(ev.synthetic_base_load(), households=600)
    records = ev.EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=30.0)
    events = ev.EVCharging(slot_hours=0.25, delta_rate=10.0, delta_energy=3.0)
    boxes = Users(Box(delta=1.0), {"upper": rng.random((200, 12))}, counts=np.full(200, 30))
    balls = Users(Ball(clip=Sensitivity.clipped(l2=1.0)), {"radius": 2 * rng.random(100)})
    return {
        "records": Problem(load, Users(records, fleet)),
        "events, counts": Problem(load, Users(events, fleet, counts=rng.integers(1, 50, 300))),
        "owners": Problem(load, Users(records, fleet, owners=np.arange(300) // 3)),
        "noisy size": Problem(load, Users(records, fleet), size="noisy"),
        "estimated size": Problem(load, Users(records, fleet), size=250),
        "boxes": Problem(SmoothPeak(-3000 * rng.random(12), smoothing=100.0), boxes),
        "two groups": Problem(Tracking(2000 * rng.random(12)), [boxes, balls]),
    }


def digests() -> Iterator[str]:
    algorithms = ["mirror-descent", "projected-gradient"]
    for (name, problem), algorithm, options in itertools.product(
        problems().items(), algorithms, OPTIONS
    ):
        result = Solver(algorithm=algorithm, seed=1, **options).solve(problem)
        bits = result.public.signals.tobytes() + result.private.allocations.tobytes()
        yield f"{name}, {algorithm}, {options}: {hashlib.sha256(bits).hexdigest()}"


def digests_of(checkout: Path) -> list[str]:
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, __file__, "--digests"]
    return subprocess.check_output(command, env=environment, text=True).splitlines()


def main(argument: str) -> int:
    if argument == "--digests":
        print(*digests(), sep="\n")
        return 0
    if not (Path(argument) / "dpdist").is_dir():
        sys.exit(f"{argument} is not a checkout of dpdist.")
    ours, theirs = digests_of(Path(__file__).parents[1]), digests_of(Path(argument))
    different = [line for line in ours if line not in theirs]
    print(*different, f"{len(ours) - len(different)} of {len(ours)} solves are equal.", sep="\n")
    return 1 if different else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
