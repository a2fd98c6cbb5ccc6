"""Redraw Figures 1 to 4 of Han, Topcu and Pappas, and print the numbers in them.

    python examples/paper_figures.py [CASE.npz] [--runs 100] [--out docs/images]

The fleet is drawn as in the paper's Section VII, on a synthetic base load. A case file replaces
both. It holds max_rate (n, T) in kW, energy (n,) in kWh, counts (n,), base_load (T,) in kW a
household, households and slot_hours.

This is a simulation: it is seeded, and it chooses settings by looking at the cost.
"""

import argparse
import functools
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from dpdist import Problem, Result, Solver, Users, optimum
from dpdist.problems.ev_charging import EVCharging, LoadVariance, synthetic_base_load
from dpdist.schedules import InverseSqrt

STEPS = (1, 2, 4, 7, 10, 15, 20, 30, 50, 100)
ROUNDS = (2, 3, 4, 5, 6, 8, 11, 16, 22, 32)
EPSILONS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
BLUE, ORANGE, GREY = "#1f6fb4", "#d9730d", "#666666"


def generated_case() -> dict[str, Any]:
    """100 groups of 1,000 vehicles, in 52 slots from 20:00, among 500,000 households."""
    rng = np.random.default_rng(0)
    return {
        "max_rate": 3.3 * (rng.random((100, 52)) < 0.5),
        "energy": rng.uniform(7.0, 10.0, 100),
        "counts": np.full(100, 1000),
        "base_load": synthetic_base_load()[32:84],
        "households": 500_000,
        "slot_hours": 0.25,
    }


class Experiment:
    """Algorithm 2 on one case, under the paper's adjacency and its bound on the sensitivity."""

    def __init__(self, case: Mapping[str, Any], runs: int) -> None:
        charging = EVCharging(
            slot_hours=case["slot_hours"], delta_rate=13.2, delta_energy=3.0, tight=False
        )
        params = {"max_rate": case["max_rate"], "energy": case["energy"]}
        users = Users(charging, params, counts=case["counts"])
        self.objective = LoadVariance(case["base_load"], case["households"])
        self.problem = Problem(self.objective, users)
        self.best = optimum(self.problem, tolerance=1e-9)
        self.errors = functools.cache(self._errors)
        self._runs = runs
        # The paper's c multiplies m times the gradient, and a schedule counts in 1/(nL) = m²/n.
        self._step_unit = users.size / self.objective.households

    def solve(self, epsilon: float, rounds: int, c: float, seed: int) -> Result:
        solver = Solver(
            epsilon=epsilon,
            algorithm="projected-gradient",
            mechanism="l2-laplace",
            schedule=InverseSqrt(c * self._step_unit),
            rounds=rounds,
            eta=1,
            seed=seed,
        )
        return solver.solve(self.problem)

    def _errors(self, epsilon: float, rounds: int, c: float) -> NDArray[np.float64]:
        """The relative suboptimality of each run. All settings share their seeds."""
        costs = [self.solve(epsilon, rounds, c, seed).private.cost for seed in range(self._runs)]
        return np.array(costs) / self.best.cost - 1

    def best_rounds(self, epsilon: float) -> int:
        """The error falls and then rises with the rounds, so stop at its second rise."""
        tried: list[float] = []
        for rounds in ROUNDS:
            tried.append(self.errors(epsilon, rounds, 10).mean())
            if np.argmin(tried) < len(tried) - 2:
                break
        return ROUNDS[np.argmin(tried)]


def draw_errors(axes: Axes, x: Sequence[float], errors: list[NDArray[np.float64]]) -> None:
    means = [runs.mean() for runs in errors]
    low, high = np.quantile(errors, [0.1, 0.9], axis=1)
    axes.loglog(x, means, "o-", color=BLUE, markersize=4, label=f"Mean of {len(errors[0])} runs")
    axes.fill_between(x, low, high, color=BLUE, alpha=0.15, linewidth=0, label="80% of runs")
    axes.set_xticks(x, [f"{value:g}" for value in x])
    axes.set_xticks([], minor=True)
    axes.set_ylabel("Relative suboptimality")
    print("  " + ", ".join(f"{at:g}: {mean:.2e}" for at, mean in zip(x, means, strict=True)))


def loads(axes: Axes, experiment: Experiment) -> None:
    """Figure 1: one run at ε = 0.1, K = 6, c = 10"""
    base, households = experiment.objective.base_load, experiment.objective.households
    run = experiment.solve(0.1, 6, 10, seed=0).private
    slots = np.arange(1, len(base) + 1)
    axes.plot(slots, base, "--", color=GREY, label="Base load")
    axes.plot(slots, base + experiment.best.aggregate / households, color=ORANGE, label="Optimal")
    axes.plot(slots, base + run.aggregate / households, color=BLUE, label="Algorithm 2")
    axes.set(xlabel="Slot", ylabel="Load a household (kW)")
    print(f"  relative suboptimality {run.cost / experiment.best.cost - 1:.2e}")


def steps(axes: Axes, experiment: Experiment) -> None:
    """Figure 2: the step, at ε = 0.1, K = 6"""
    draw_errors(axes, STEPS, [experiment.errors(0.1, 6, c) for c in STEPS])
    axes.set_xlabel("Step constant c")


def rounds(axes: Axes, experiment: Experiment) -> None:
    """Figure 3: the rounds, at ε = 0.1, c = 10"""
    counts = (1, *ROUNDS[:-2])
    draw_errors(axes, counts, [experiment.errors(0.1, count, 10) for count in counts])
    axes.set_xlabel("Rounds K")


def privacy(axes: Axes, experiment: Experiment) -> None:
    """Figure 4: privacy, at c = 10 and the best K"""
    best = {epsilon: experiment.best_rounds(epsilon) for epsilon in EPSILONS}
    errors = [experiment.errors(epsilon, count, 10) for epsilon, count in best.items()]
    draw_errors(axes, EPSILONS, errors)
    means, epsilons = np.mean(errors, axis=1), np.array(EPSILONS)
    slope = np.polyfit(np.log(epsilons), np.log(means), 1)[0]
    for exponent, style, source in [(-0.25, ":", "Corollary 9"), (-0.698, "--", "the paper")]:
        line = means[0] * (epsilons / epsilons[0]) ** exponent
        axes.plot(epsilons, line, style, color=GREY, label=f"Slope {exponent} of {source}")
    axes.set_xticks(EPSILONS, [f"{epsilon:g}\nK = {count}" for epsilon, count in best.items()])
    axes.set_xlabel(f"ε (fitted slope {slope:.2f})")
    print(f"  best rounds {list(best.values())}, slope {slope:.3f}")


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which is a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    Image.open(buffer).quantize(128).save(path, optimize=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", nargs="?", type=Path, help="a .npz file with a fleet and a load")
    parser.add_argument("--runs", type=int, default=100, help="seeded runs for each point")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs" / "images")
    args = parser.parse_args(argv)
    if args.runs < 1:
        parser.error(f"--runs is {args.runs}. Give 1 or more.")
    try:
        case = dict(np.load(args.case)) if args.case else generated_case()
        experiment = Experiment(case, args.runs)
    except KeyError as error:
        parser.error(f"{args.case} has no array named {error}. --help lists the arrays.")
    except (OSError, EOFError, TypeError, ValueError, BadZipFile) as error:
        parser.error(f"{args.case} is not a usable .npz case: {error}")

    args.out.mkdir(parents=True, exist_ok=True)
    for number, draw in enumerate([loads, steps, rounds, privacy], start=1):
        print(draw.__doc__)
        figure = Figure(figsize=(6.2, 3.5), layout="constrained")
        axes = figure.subplots()
        draw(axes, experiment)
        axes.set_title(draw.__doc__ or "", loc="left", fontsize="medium")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.legend(frameon=False, fontsize="small")
        save(figure, args.out / f"paper-figure-{number}.png")
    print(f"Wrote four figures to {args.out}")


if __name__ == "__main__":
    main()
