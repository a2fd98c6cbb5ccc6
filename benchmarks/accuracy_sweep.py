"""Draw the sweep in docs/accuracy.md: python benchmarks/accuracy_sweep.py docs/images/sweep.png"""

import sys

import numpy as np

from dpdist import Problem, Users
from dpdist.problems import ev_charging as ev
from dpdist.tuning import sweep


def stand_in(size: int) -> Problem:
    charging = ev.EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=40.0)
    users = Users(charging, ev.synthetic_fleet(1000), counts=np.full(1000, size // 1000))
    return Problem(ev.LoadVariance(ev.synthetic_base_load(), households=2 * size), users)


if __name__ == "__main__":
    stand_ins = [stand_in(size) for size in (1_000, 10_000, 100_000)]
    found = sweep(stand_ins, [0.01, 0.03, 0.1, 0.3, 1, 3, 10], runs=12)
    found.plot().figure.savefig(sys.argv[1], dpi=110)
