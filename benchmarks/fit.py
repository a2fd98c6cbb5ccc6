"""Fit the default solver's constants on synthetic problems, and print them.

    python benchmarks/fit.py fleet --batches 100
    python benchmarks/fit.py linear --batches 100

It is an evolution strategy that starts from the present constants. Each trial nudges them all
in opposite directions, solves one problem both ways with the same random numbers, and favours
the direction that left less suboptimality. Copy the result into
``dpdist/algorithms/mirror_descent/constants.py``.
"""

import argparse
import functools
import math
from typing import Any

import attrs
import numpy as np
from accuracy_fleets import Array, fleet
from accuracy_problems import charging, general

from dpdist import Algorithm, Plan, Problem, Setup, Solver, optimum
from dpdist.algorithms.mirror_descent import loop, planning
from dpdist.algorithms.mirror_descent.constants import FITTED, Constants
from dpdist.coordinator.planner import Planner
from dpdist.privacy.encoding import Encoding
from dpdist.privacy.sensitivity import Sensitivity, bounds_of, tightened

SIZE = 30_000
PROBLEMS = {"fleet": 420, "linear": 150}
#: The range of the number of users times epsilon, which is all that the noise depends on.
PRECISIONS = {"fleet": (70, 2e5), "linear": (200, 1e6)}
#: Accuracy beyond this relative suboptimality earns nothing.
FLOOR = 1e-6
#: The loss for each e-fold of rounds, since a round costs a pass over every user.
ROUND_COST = 0.2
PAIRS, NUDGE = 24, 0.25


@functools.cache
def problem_of(part: str, seed: int, record: bool) -> Problem:
    if part == "fleet":
        return charging(fleet(seed), SIZE, record=record)
    return general(seed, SIZE)[1]


@functools.cache
def least_cost(part: str, seed: int) -> float:
    return optimum(problem_of(part, seed, False), tolerance=FLOOR, max_rounds=3000).cost


def summed(problem: Problem, signal: Array, limits: list[Sensitivity]) -> Array:
    """The sum of the reports in each slot."""
    total, grid = np.zeros(len(signal)), 2.0**-30
    for users, limit in zip(problem.users, limits, strict=True):
        assert users.counts is not None
        rule = Encoding(sensitivity=limit, grid=grid, ceiling=2**40)
        steps = users.constraint.sum_reports(signal, rule, users.counts, **users.params)
        if steps is None:
            points = np.broadcast_to(signal, (len(users.counts), len(signal)))
            steps = users.counts @ rule.encode(users.constraint.project(points, **users.params))
        total += steps * grid
    return total


@functools.cache
def blind_cost(part: str, seed: int) -> float:
    """The cost after one step against the gradient at zero, of the best length in hindsight."""
    problem = problem_of(part, seed, False)
    objective, unclipped = problem.objective, [Sensitivity(l1=1.0)] * len(problem.users)
    signal = -objective.gradient(np.zeros(objective.dimension)) / (SIZE * objective.lipschitz)
    steps = np.geomspace(0.25, 16, 13)
    return min(objective.value(summed(problem, step * signal, unclipped)) for step in steps)


@attrs.frozen
class Trial(Algorithm):
    """The default algorithm with other constants."""

    constants: Constants

    def plan(self, setup: Setup) -> Plan:
        return planning.plan(setup, self.constants)

    def run(self, setup: Setup) -> Any:
        return loop.run(setup, self.constants)


def simulate(
    problem: Problem, epsilon: float, constants: Constants, seed: int
) -> tuple[float, int]:
    """The cost and the rounds of a solve, with continuous noise that two solves can share."""
    solver = Solver(epsilon, algorithm=Trial(constants))
    planner = Planner(solver, problem.description, SIZE, epsilon)
    settings, slots = planner.settings, planner.dimension
    noise = np.random.default_rng(seed).laplace(size=(settings.rounds, slots))[::-1]
    rounds = planner.broadcasts()
    broadcast = next(rounds)
    for share, draws in zip(settings.shares, noise[1:], strict=True):
        question = broadcast.question
        limits = [tightened(limit, question.radius, slots) for limit in planner.sensitivities]
        scale = max(bounds_of(limit, slots).l1 for limit in limits) / (epsilon * share)
        sums = np.add.reduceat(summed(problem, broadcast.signal, limits), question.edges[:-1])
        broadcast = rounds.send(sums + scale * draws[: len(sums)])
    unclipped = [Sensitivity(l1=1.0)] * len(problem.users)
    return problem.objective.value(summed(problem, broadcast.signal, unclipped)), settings.rounds


def nudged(constants: Any, moves: dict[str, float]) -> Any:
    """Exponents move by adding, and other constants by a factor."""
    changes = {}
    for name, value in attrs.asdict(constants, recurse=False).items():
        if name == "pace":
            changes[name] = nudged(value, moves)
        elif name.endswith("_power"):
            changes[name] = value + moves[name] * (1.0 if name == "focus_power" else 0.3)
        elif name.endswith("_preference"):
            changes[name] = value + moves[name] * 1.5
        else:
            changes[name] = value * math.exp(moves[name])
    return attrs.evolve(constants, **changes)


def advantage(part: str, pair: list[Any], rng: np.random.Generator) -> float:
    """How much lower the loss of the first constants is, on one random problem."""
    seed, noise_seed = int(rng.integers(PROBLEMS[part])), int(rng.integers(2**32))
    problem = problem_of(part, seed, part == "fleet" and rng.random() < 0.45)
    low, high = PRECISIONS[part]
    epsilon = low * (high / low) ** rng.random() ** 1.5 / SIZE  # noisy solves need more trials
    least, losses = least_cost(part, seed), []
    blind = max(0.0, (blind_cost(part, seed) - least) / abs(least))
    for constants in pair:
        cost, rounds = simulate(
            problem, epsilon, attrs.evolve(FITTED, **{part: constants}), noise_seed
        )
        excess = max(0.0, (cost - least) / abs(least)) + FLOOR
        # The logarithm scores a geometric mean. Losing to a solve with no data counts extra.
        defeat = math.log(max(1.0, excess / (0.7 * blind + 1e-3)))
        losses.append(math.log(excess) + 3 * defeat + ROUND_COST * math.log(rounds))
    return float(np.clip(losses[1] - losses[0], -3, 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=PROBLEMS)
    parser.add_argument("--batches", type=int, default=100)
    parser.add_argument("--rate", type=float, default=0.25, help="the first learning rate")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, constants = np.random.default_rng(args.seed), getattr(FITTED, args.part)
    fields = (*attrs.fields_dict(type(constants)), *attrs.fields_dict(type(constants.pace)))
    names = [name for name in fields if name != "pace"]
    for batch in range(args.batches):
        direction = np.zeros(len(names))
        for _ in range(PAIRS):
            signs = rng.choice([-1.0, 1.0], len(names))
            moves = [dict(zip(names, side * NUDGE * signs, strict=True)) for side in (1, -1)]
            direction += signs * advantage(args.part, [nudged(constants, m) for m in moves], rng)
        rate = args.rate * (1 - 0.8 * batch / args.batches)
        constants = nudged(constants, dict(zip(names, rate * direction / PAIRS, strict=True)))
        values = attrs.asdict(constants, value_serializer=lambda _, __, v: _short(v))
        print(batch + 1, values, flush=True)


def _short(value: Any) -> Any:
    return float(f"{value:.3g}") if isinstance(value, float) else value


if __name__ == "__main__":
    main()
