"""Score the default solver beside a no-data baseline and the paper's algorithm.

    python benchmarks/accuracy.py [CASES] [--fleets 2] [--runs 2]

It always scores synthetic fleets that the constants were not fitted on. CASES is an optional
folder of ``NAME.npz`` files (max_rate, energy, counts, base_load, households, slot_hours) and
a ``reference.json`` whose rows give case, epsilon, the four limits, optimum, no_data and
algorithm2. The output is Markdown, and every figure is a mean relative suboptimality.
"""

import argparse
import contextlib
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from unittest import mock

import attrs
import numpy as np
from accuracy_fleets import HELD_OUT, SHAPES, Array, Fleet, fleet
from accuracy_problems import OBJECTIVES, SETS, charging, general

from dpdist import ConstraintSet, Problem, Solver, Users, optimum
from dpdist.problems.ev_charging import EVCharging, LoadVariance
from dpdist.schedules import InverseSqrt

SCALES = ((1_000, 0.1), (1_000, 1.0), (10_000, 1.0), (100_000, 1.0))
COLUMNS = ("No data", "Paper", "Default, events", "Default, records")
#: `optimum` is asked for this accuracy, so smaller figures are reported as this one.
FLOOR = 1e-8


def excess(solver: Solver, problem: Problem, least: float, runs: int) -> float:
    costs = [attrs.evolve(solver, seed=seed).solve(problem).private.cost for seed in range(runs)]
    return max(FLOOR, (float(np.mean(costs)) - least) / abs(least))


def paper(epsilon: float, rounds: int, step: float) -> Solver:
    schedule = InverseSqrt(step)
    return Solver(epsilon, algorithm="projected-gradient", schedule=schedule, rounds=rounds, eta=1)


def no_data(problem: Problem, least: float) -> float:
    """One noiseless broadcast of the gradient at zero, with the best step in hindsight."""
    return min(
        excess(paper(1.0, 1, step), problem, least, 1) for step in np.geomspace(0.25, 32, 15)
    )


def paper_in_hindsight(source: Fleet, size: int, epsilon: float, least: float, runs: int) -> float:
    """Algorithm 2 with the paper's bound, and the best rounds and step on this very data."""
    limits = {name: source.event[name] for name in ("delta_rate", "delta_energy")}
    problem = charging(attrs.evolve(source, event={**limits, "tight": False}), size, record=False)
    grid = [paper(epsilon, k, step) for k in (2, 3, 5, 9, 14) for step in (0.75, 2, 4, 9)]
    finalists = sorted(grid, key=lambda solver: excess(solver, problem, least, 1))[:3]
    return min(excess(solver, problem, least, runs) for solver in finalists)


def score_fleet(source: Fleet, runs: int) -> Array:
    """The figures of `COLUMNS` at each of `SCALES`."""
    small = charging(source, SCALES[0][0], record=False)
    least = optimum(small, tolerance=FLOOR).cost  # the same at every size
    blind, rows = no_data(small, least), []
    for size, epsilon in SCALES:
        problems = [charging(source, size, record=record) for record in (False, True)]
        default = [excess(Solver(epsilon), problem, least, runs) for problem in problems]
        rows.append([blind, paper_in_hindsight(source, size, epsilon, least, runs), *default])
    return np.array(rows)


def score_synthetic(fleets: int, runs: int) -> None:
    seeds = HELD_OUT + np.arange(len(SHAPES) * fleets).reshape(len(SHAPES), fleets)
    scores = np.array(
        [
            [score_fleet(fleet(int(seed), shape, rows=1000), runs) for seed in row]
            for shape, row in zip(SHAPES, seeds, strict=True)
        ]
    )
    header("Vehicles", "ε", *COLUMNS, "Cases over 1.2 times worse than using no data")
    for (size, epsilon), block in zip(
        SCALES, scores.reshape(-1, *scores.shape[2:]).swapaxes(0, 1), strict=True
    ):
        behind = (block[:, 2:] > 1.2 * block[:, :1]).sum()
        row(f"{size:,}", epsilon, *figures(geometric(block)), f"{behind} of {block[:, 2:].size}")
    header("Shape", "Gain, events", "Gain, records")
    for shape, block in (*zip(SHAPES, scores, strict=True), ("all", scores)):
        row(shape, *(f"{gain:.1f}" for gain in gains(block)))


def score_general(runs: int, *, examples: bool) -> None:
    epsilons, size = (0.1, 1.0, 10.0, math.inf), 10_000
    header(
        "Users" if examples else "Users with no examples",
        "No data",
        *(f"ε = {epsilon:g}" for epsilon in epsilons),
    )
    scores: dict[str, list[list[float]]] = {kind: [] for kind in SETS}
    for seed in range(HELD_OUT, HELD_OUT + len(SETS) * len(OBJECTIVES)):
        name, problem = general(seed, size)
        least = optimum(problem, tolerance=FLOOR).cost
        with contextlib.ExitStack() as stack:
            for group in () if examples else problem.users:
                inherited = ConstraintSet.examples
                stack.enter_context(
                    mock.patch.object(type(group.constraint), "examples", inherited)
                )
            default = [
                excess(Solver(e), problem, least, 1 if e == math.inf else runs) for e in epsilons
            ]
        scores[name.split(",")[0]].append([no_data(problem, least), *default])
    for kind, block in scores.items():
        row(kind, *figures(geometric(np.array(block))))


def score_cases(folder: Path, runs: int) -> None:
    header("Case", "ε", *COLUMNS)
    scores = []
    for entry in json.loads((folder / "reference.json").read_text()):
        case = np.load(folder / f"{entry['case']}.npz")
        objective = LoadVariance(case["base_load"], households=int(case["households"]))
        params = {"max_rate": case["max_rate"], "energy": case["energy"]}
        scores.append([entry["no_data"], entry["algorithm2"]])
        for names in (("delta_rate", "delta_energy"), ("energy_limit",)):
            limits = {name: entry[name] for name in (*names, "rate_limit")}
            constraint = EVCharging(slot_hours=float(case["slot_hours"]), **limits)
            problem = Problem(objective, Users(constraint, params, counts=case["counts"]))
            scores[-1].append(excess(Solver(entry["epsilon"]), problem, entry["optimum"], runs))
        row(entry["case"], entry["epsilon"], *figures(scores[-1]))
    table = np.array(scores)
    event, record = gains(table)
    worst = (table[:, 2:] / table[:, :1]).max()
    print(
        f"\nGain: {event:.1f} for events, {record:.1f} for records. Worst: {worst:.2f} x no data."
    )


def gains(scores: Array) -> Array:
    """How many times less the default leaves than the better of its two rivals."""
    flat = scores.reshape(-1, len(COLUMNS))
    return geometric(flat[:, :2].min(axis=1, keepdims=True) / flat[:, 2:])


def geometric(values: Array) -> Array:
    means: Array = np.exp(np.log(values).mean(axis=0))
    return means


def figures(values: Iterable[float]) -> Sequence[str]:
    return [f"{value:.1e}".replace("e-0", "e-") for value in values]


def header(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="?", type=Path)
    parser.add_argument("--fleets", type=int, default=2, help="of each synthetic shape")
    parser.add_argument("--runs", type=int, default=2, help="of each synthetic fleet")
    parser.add_argument("--case-runs", type=int, default=20)
    args = parser.parse_args()
    score_synthetic(args.fleets, args.runs)
    score_general(args.runs, examples=True)
    score_general(args.runs, examples=False)
    if args.cases:
        score_cases(args.cases, args.case_runs)


if __name__ == "__main__":
    main()
