"""Fit the default solver's constants on synthetic problems, and print them.

    python benchmarks/fit.py --batches 50

It is an evolution strategy that starts from the present constants. Each trial nudges them all
in opposite directions, solves one problem both ways with the same seed, and favours the
direction that left less suboptimality. Copy the result into
``dpdist/algorithms/mirror_descent/constants.py``.
"""

import argparse
import functools
import math
from unittest import mock

import attrs
import numpy as np
from accuracy_fleets import Array, fleet
from accuracy_problems import charging, general

from dpdist import Problem, Solver, optimum
from dpdist.algorithms.mirror_descent import MirrorDescent
from dpdist.algorithms.mirror_descent.constants import FITTED, Constants

SIZE = 3_000
PROBLEMS = 150  # of each kind
KINDS = ("events", "records", "general")
#: The range of the number of users times epsilon, which is all that the noise depends on.
LEAST_PRECISION, MOST_PRECISION = 100, 1e5
#: Accuracy beyond this relative suboptimality earns nothing.
FLOOR = 1e-6
#: The loss for each e-fold of rounds, since a round costs a pass over every user.
ROUND_COST = 0.2
#: One trial counts for at most this difference in the loss.
MOST_ADVANTAGE = 2.0
PAIRS, NUDGE = 24, 0.25


@functools.cache
def problem_and_least_cost(kind: str, seed: int) -> tuple[Problem, float]:
    if kind == "general":
        problem = general(seed, SIZE)[1]
    else:
        problem = charging(fleet(seed), SIZE, record=kind == "records")
    return problem, optimum(problem, tolerance=FLOOR, max_rounds=3000).cost


def loss(constants: Constants, problem: Problem, least: float, solver: Solver) -> float:
    """The logarithm scores a geometric mean."""
    with mock.patch.object(MirrorDescent, "_constants", constants):
        result = solver.solve(problem)
    excess = max(0.0, (result.private.cost - least) / abs(least)) + FLOOR
    return math.log(excess) + ROUND_COST * math.log(result.public.settings.rounds)


def nudged(constants: Constants, moves: Array) -> Constants:
    values = np.array(attrs.astuple(constants)) * np.exp(moves)
    return Constants(**dict(zip(attrs.fields_dict(Constants), values.tolist(), strict=True)))


def advantage(first: Constants, second: Constants, rng: np.random.Generator) -> float:
    """How much lower the loss of the first constants is, on one random problem."""
    problem, least = problem_and_least_cost(rng.choice(KINDS), int(rng.integers(PROBLEMS)))
    precision = LEAST_PRECISION * (MOST_PRECISION / LEAST_PRECISION) ** rng.random()
    solver = Solver(precision / SIZE, seed=int(rng.integers(2**32)), progress=False)
    difference = loss(second, problem, least, solver) - loss(first, problem, least, solver)
    return float(np.clip(difference, -MOST_ADVANTAGE, MOST_ADVANTAGE))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--batches", type=int, default=50)
    parser.add_argument("--rate", type=float, default=0.25, help="the first learning rate")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, constants = np.random.default_rng(args.seed), FITTED
    for batch in range(args.batches):
        signs = rng.choice([-1.0, 1.0], (PAIRS, len(attrs.fields(Constants))))
        advantages = [
            advantage(nudged(constants, moves), nudged(constants, -moves), rng)
            for moves in NUDGE * signs
        ]
        rate = args.rate * (1 - batch / args.batches)
        constants = nudged(constants, rate * (advantages @ signs) / PAIRS)
        values = (f"{name}={value:.3g}" for name, value in attrs.asdict(constants).items())
        print(batch + 1, *values, flush=True)


if __name__ == "__main__":
    main()
