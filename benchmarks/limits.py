"""How often all limits hold at each confidence, and what that costs, on synthetic problems.

    python benchmarks/limits.py [--problems 20] [--kinds tariff assignment] [--processes 2]

Each problem is solved once at ε = 1. The solver's constants were chosen on other seeds.
"""

import argparse
import functools
import warnings
from collections.abc import Generator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from accuracy_fleets import HELD_OUT, Array
from limit_problems import assignment, impatience, substation, tariff

from dpdist import Algorithm, Objective, Population, Problem, Setup, Solver, Users, optimum
from dpdist.limits import LimitRows

CONFIDENCES = (0.8, 0.95, 0.99)
KINDS = {
    "tariff": (tariff, 10_000),
    "assignment": (assignment, 5000),
    "impatience": (impatience, 10_000),
    "substation": (substation, 10_000),
    "learned": (tariff, 10_000),
    "learned-small": (tariff, 500),
}
DAYS = 10  # for each learned population


def solved(problem: Problem, seed: int, confidence: float) -> list[float]:
    """Whether the limits held, whether the solver doubted that, and the cost."""
    result = Solver(1.0, seed=seed, confidence=confidence).solve(problem)
    doubted = any(outlook.shortfall.any() for outlook in result.public.outlooks)
    return [result.private.violation == 0, doubted, result.private.cost]


@functools.lru_cache(1)
def learned(objective: Objective, users: Users, seed: int) -> Population:
    return Solver(1.0, seed=seed).learn(Problem(objective, users))


def planned(problem: Problem, seed: int, confidence: float) -> list[float]:
    """The same for a signal from a learned population, on days when other vehicles come."""
    (users,), rng = problem.users, np.random.default_rng(seed)
    signal = learned(problem.objective, users, seed).signal_for(
        problem.objective, users.size, limits=problem.limits, confidence=confidence
    )
    rates, rows = signal.respond(users), LimitRows(problem.limits, problem.objective.dimension)
    held = [not rows.excess(rng.poisson(users.counts) @ rates).any() for _ in range(DAYS)]
    doubted = signal.outlooks[0].shortfall.any()
    return [np.mean(held), doubted, problem.objective.value(users.counts @ rates)]


class Silent(Algorithm):
    """Sends no price. Vehicles then charge evenly, and bidders take nothing."""

    general = True

    def shares(self, setup: Setup) -> list[float]:
        return []

    def run(self, setup: Setup) -> Generator[Array, Array, Array]:
        yield from ()
        return np.zeros(setup.objective.dimension)


def outcomes(kind: str, seed: int) -> list[list[float]]:
    """For each confidence: held, doubted, and the share of the possible saving that was kept."""
    warnings.simplefilter("ignore", RuntimeWarning)
    make, size = KINDS[kind]
    problem = make(seed, size)
    least = optimum(problem, tolerance=1e-5).cost
    idle = Solver(1.0, algorithm=Silent()).solve(problem).private.cost
    run = planned if kind.startswith("learned") else solved
    found = [run(problem, seed, confidence) for confidence in CONFIDENCES]
    return [[held, doubted, (idle - cost) / (idle - least)] for held, doubted, cost in found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=20)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--processes", type=int, default=1)
    args = parser.parse_args()
    print("| Problem |", *(f"Held at {each} |" for each in CONFIDENCES), end="")
    print(" Warned at 0.95 | Median saving kept at 0.95 |\n|---" + "|---:" * 5 + "|")
    seeds = range(HELD_OUT, HELD_OUT + args.problems)
    with ProcessPoolExecutor(args.processes) as pool:
        for kind in args.kinds:
            held, doubted, kept = np.array(list(pool.map(outcomes, [kind] * len(seeds), seeds))).T
            shares = [*held.mean(axis=1), doubted[1].mean(), np.median(kept[1])]
            print(f"| {kind} |", *(f"{share:.0%} |" for share in shares), flush=True)


if __name__ == "__main__":
    main()
