"""
The paper's figures
===================

dpdist started from Han, Topcu and Pappas, `Differentially Private Distributed Constrained
Optimization <https://arxiv.org/abs/1411.4105>`_. This example runs the paper's Algorithm 2, which
is not dpdist's default, and redraws Figures 1 to 4.
"""

# %%
# The experiment
# --------------
# Section VII has 100 groups of 1,000 cars among 500,000 households, and 52 time slots of 15
# minutes. Each car's charging rates and energy are private, and the base load is public. The paper
# takes its base load from another publication, and lists neither that nor the fleet that it drew.
# Both are made up here, so compare the shapes of the curves and not their digits.

import argparse
import functools
from pathlib import Path
from zipfile import BadZipFile

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

from dpdist import Problem, Solver, Users, optimum
from dpdist.problems.ev_charging import EVCharging, LoadVariance, synthetic_base_load
from dpdist.schedules import InverseSqrt


def generated_case():
    rng = np.random.default_rng(0)
    return {
        "max_rate": 3.3 * (rng.random((100, 52)) < 0.5),  # kW
        "energy": rng.uniform(7.0, 10.0, 100),  # kWh
        "counts": np.full(100, 1000),
        "base_load": synthetic_base_load()[32:84],  # kW per household, from 20:00
        "households": 500_000,
        "slot_hours": 0.25,
    }


# %%
# As in the paper, the noise hides an hour of one car's availability and 3 kWh of its energy. The
# settings are the privacy loss ε, the number of rounds K and the step constant c. The *relative
# suboptimality* is the cost divided by the optimal cost, minus 1. It comes from exact totals, so
# the figures are not private, and neither is a setting that is chosen from them. The seeds are for
# simulations only.


class Experiment:
    def __init__(self, case, runs):
        charging = EVCharging(
            slot_hours=case["slot_hours"], delta_rate=13.2, delta_energy=3.0, tight=False
        )
        params = {"max_rate": case["max_rate"], "energy": case["energy"]}
        self.cars = Users(charging, params, counts=case["counts"])
        self.objective = LoadVariance(case["base_load"], case["households"])
        self.problem = Problem(self.objective, self.cars)
        self.best = optimum(self.problem, tolerance=1e-9)
        self.seeds = range(runs)
        self.error = functools.cache(self.error)  # the figures share some points

    def solve(self, epsilon, rounds, c, seed):
        step = c * self.cars.size / self.objective.households  # c in dpdist's unit of step
        solver = Solver(
            epsilon=epsilon,
            algorithm="projected-gradient",
            mechanism="l2-laplace",
            schedule=InverseSqrt(step),
            rounds=rounds,
            eta=1,
            seed=seed,
        )
        return solver.solve(self.problem)

    def error(self, epsilon, rounds, c):
        """The mean relative suboptimality over the seeds."""
        costs = [self.solve(epsilon, rounds, c, seed).private.cost for seed in self.seeds]
        return np.mean(costs) / self.best.cost - 1

    def best_rounds(self, epsilon):
        """The error falls and then rises with K, so stop after two values with no gain."""
        errors = {}
        for rounds in (2, 3, 4, 5, 6, 8, 11, 16, 22, 32):
            errors[rounds] = self.error(epsilon, rounds, 10)
            best = min(errors, key=errors.get)
            if best not in list(errors)[-2:]:
                break
        return best


# %%
# The four figures
# ----------------
# Figure 1 shows one run. In the others, each point is the mean of 20 runs. Figure 4 takes the best
# K from 2 to 32 for each ε, in hindsight. ``--help`` shows how to set the number of runs, save the
# figures, or give another fleet and base load.


def curve(ax, title, xlabel, errors):
    print(title, "  " + ", ".join(f"{x:g}: {y:.2e}" for x, y in errors.items()), sep="\n")
    ax.loglog(list(errors), list(errors.values()), "o-", color="tab:blue")
    ax.set(title=title, xlabel=xlabel, ylabel="Relative suboptimality")
    ax.set_xticks(list(errors), [f"{x:g}" for x in errors])
    ax.set_xticks([], minor=True)


def draw(experiment):
    fig, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    loads, by_step, by_rounds, by_epsilon = axes.flat
    error, best = experiment.error, experiment.best

    base, households = experiment.objective.base_load, experiment.objective.households
    run = experiment.solve(0.1, 6, 10, seed=0).private
    hours = 20 + experiment.cars.constraint.slot_hours * np.arange(len(base))
    loads.fill_between(hours, base, color="0.88", label="base load")
    loads.plot(hours, base + run.aggregate / households, color="tab:blue", label="private")
    loads.plot(hours, base + best.aggregate / households, "k--", label="optimum")
    loads.set(title="Figure 1: ε = 0.1, K = 6, c = 10", ylabel="Load per household (kW)")
    loads.set(xlabel="Time of day", xticks=np.arange(20, hours[-1], 3), ylim=(0, None))
    loads.xaxis.set_major_formatter(lambda hour, _: f"{hour % 24:02.0f}:00")
    print(f"{loads.get_title()}\n  relative suboptimality {run.cost / best.cost - 1:.2e}")

    errors = {c: error(0.1, 6, c) for c in (1, 2, 4, 7, 10, 20, 50, 100)}
    curve(by_step, "Figure 2: ε = 0.1, K = 6", "Step constant c", errors)
    errors = {rounds: error(0.1, rounds, 10) for rounds in (1, 2, 3, 4, 6, 8, 11, 16)}
    curve(by_rounds, "Figure 3: ε = 0.1, c = 10", "Rounds K", errors)
    for ax in (by_rounds, by_epsilon):
        ax.axhline(errors[1], color="tab:orange", label="no data (K = 1)")

    epsilons = np.array([0.01, 0.03, 0.1, 0.3, 1, 3, 10])
    rounds = {epsilon: experiment.best_rounds(epsilon) for epsilon in epsilons}
    errors = {epsilon: error(epsilon, rounds[epsilon], 10) for epsilon in epsilons}
    curve(by_epsilon, "Figure 4: c = 10, the best K", "Privacy loss ε", errors)
    slope = np.polyfit(np.log(epsilons), np.log(list(errors.values())), 1)[0]
    print(f"  the best K is {list(rounds.values())}, and the fitted slope is {slope:.2f}")
    for power, style, source in [(-0.25, ":", "Corollary 9"), (-0.698, "-.", "the paper")]:
        line = errors[epsilons[0]] * (epsilons / epsilons[0]) ** power
        by_epsilon.plot(epsilons, line, style, color="0.4", label=f"slope {power} of {source}")
    for ax in (loads, by_rounds, by_epsilon):
        ax.legend(frameon=False)
    return fig


def main(argv=None):
    arrays = ", ".join(generated_case())
    parser = argparse.ArgumentParser(description="Redraw Figures 1 to 4 of the paper.")
    parser.add_argument(
        "case",
        nargs="?",
        help=f"a .npz file with the arrays {arrays}, in the shapes and units of generated_case(). "
        "Figure 1 assumes that it starts at 20:00",
    )
    parser.add_argument("--runs", type=int, default=20, help="the number of runs for each point")
    parser.add_argument("--out", type=Path, help="save the four figures in this folder")
    args = parser.parse_args(argv)
    if args.runs < 1:
        parser.error(f"--runs is {args.runs}. Give 1 or more.")
    try:
        case = dict(np.load(args.case)) if args.case else generated_case()
        experiment = Experiment(case, args.runs)
    except KeyError as error:
        parser.error(f"{args.case} has no array named {error}. It needs {arrays}.")
    except (OSError, EOFError, TypeError, ValueError, BadZipFile) as error:
        parser.error(f"{args.case} is not a usable .npz case: {error}")

    fig = draw(experiment)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        fig.savefig(args.out / "paper-figures.png", dpi=fig.dpi)
        image = Image.open(args.out / "paper-figures.png").convert("RGB").quantize()
        for number, ax in enumerate(fig.axes, start=1):
            left, bottom, right, top = ax.get_tightbbox().padded(3).extents
            panel = image.crop((left, image.height - top, right, image.height - bottom))
            panel.save(args.out / f"paper-figure-{number}.png")
    else:
        plt.show()


if __name__ == "__main__":
    main()

# %%
# How they compare with the paper's
# ---------------------------------
# Figure 1
#     As in the paper, the private load wavers about the optimum. The paper's dip at slot 34 is
#     missing, because it comes from the rate limits that its fleet happened to draw.
# Figure 2
#     The paper finds the result insensitive to c from 10 to 20. Here too it changes little over
#     that range, and the error is lowest between c = 7 and c = 10. This holds only if c is scaled
#     as in ``solve`` above.
# Figure 3
#     There is a best K, as the paper says, because the noise grows as K(K − 1). Here it is smaller
#     than the 6 that the paper runs. K = 1 uses no private data and beats K = 6, so on this base
#     load the published setting is worse than not asking the users at all.
# Figure 4
#     The fitted slope lies between the paper's −0.698 and the −0.25 of its Corollary 9. It depends
#     on the base load, and on the range of ε, because the curve is steeper at the smallest ε.
#
# :doc:`/paper` explains the scaling of c, and maps the paper's symbols to the API.
