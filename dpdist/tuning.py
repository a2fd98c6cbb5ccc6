"""Choose settings and ε by simulation on a stand-in problem.

Nothing here is private. Results depend on the stand-in's data with no protection, so give
public or synthetic data, never the data that a later solve is meant to protect.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray, number, read_only, whole
from dpdist._support.extras import require
from dpdist.errors import InputError, PluginError
from dpdist.model.problem import Problem, require_problem
from dpdist.schedules import InverseSqrt
from dpdist.site.optimum import optimum
from dpdist.solver import Solver

__all__ = ["Sweep", "sweep", "tune"]

#: The options that change accuracy and leave the guarantee's ε and δ alone.
_TUNABLE = ("algorithm", "mechanism", "schedule", "rounds", "eta")


def tune(
    solver: Solver,
    stand_in: Problem,
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    runs: int = 8,
    seed: int = 0,
) -> Solver:
    """Search for the options that give the least mean cost on a stand-in problem.

    .. warning:: This is not private. The choice reveals something about `stand_in`, and no ε
       covers that. Never tune on the data that you mean to protect.

    Every combination in `grid` is simulated. The best replaces the solver's own options only if
    it also wins on fresh noise, so a lucky draw seldom displaces a good default.

    Parameters
    ----------
    solver
        Fixes ε, δ and the options that are not searched. Its budget is never charged here.
    stand_in
        Public or synthetic data, with about the size and the limits of the real problem.
    grid
        The values to try for any of ``algorithm``, ``mechanism``, ``schedule``, ``rounds`` and
        ``eta``. By default, of the options that `solver` leaves open: the rounds, and the
        averaging of mirror descent or the steps of the paper's algorithm.
    runs
        Simulations of each combination.
    seed
        Makes the search repeatable.

    Returns
    -------
    Solver
        A copy of `solver` with the best options and no seed, ready for the real data.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import ev_charging as ev
    >>> charging = ev.EVCharging(slot_hours=0.25, energy_limit=40.0)
    >>> users = Users(charging, ev.synthetic_fleet(100), counts=np.full(100, 1000))
    >>> stand_in = Problem(ev.LoadVariance(ev.synthetic_base_load(), households=200_000), users)
    >>> tuned = tune(Solver(epsilon=1.0, rounds=1), stand_in, {"rounds": [1, 5]}, runs=2)
    >>> tuned.rounds, tuned.seed
    (5, None)
    """
    solver, stand_in = attrs.evolve(_solver(solver), seed=None), require_problem(stand_in)
    runs, seed = whole("runs", runs), whole("seed", seed, least=0)
    choices = _usual_grid(solver, stand_in) if grid is None else _grid(grid)
    candidates = [
        attrs.evolve(solver, **dict(zip(choices, values, strict=True)))
        for values in itertools.product(*choices.values())
    ]
    first, fresh = range(seed, seed + runs), range(seed + runs, seed + 2 * runs)
    best = min(candidates, key=lambda each: _mean_cost(each, stand_in, first))
    if best == solver:
        return solver
    return min(solver, best, key=lambda each: _mean_cost(each, stand_in, fresh))


@attrs.frozen(kw_only=True, eq=False)
class Sweep:
    """Accuracy against ε and the number of users, from :func:`sweep`. It is not private.

    Suboptimality is ``(cost - least cost) / abs(least cost)``, or the plain difference where the
    least cost is zero.

    Attributes
    ----------
    sizes
        The number of users in each stand-in, shape (S,).
    epsilons
        Shape (E,), in rising order.
    suboptimality
        The mean over the runs, shape (S, E).
    no_data
        The suboptimality of ``rounds=1``, which uses no private data, shape (S,).

    Examples
    --------
    See :func:`sweep`.
    """

    sizes: IntArray
    epsilons: Array
    suboptimality: Array
    no_data: Array

    def plot(self, axes: Any = None) -> Any:
        """Draw a line for each size, with its no-data baseline dashed. Needs the ``cli`` extra.

        Parameters
        ----------
        axes
            The Matplotlib axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            Save the plot with ``axes.figure.savefig(path)``.
        """
        if axes is None:
            figure = require("matplotlib.figure", extra="cli").Figure(layout="constrained")
            axes = figure.add_subplot()
        floor = 1e-9  # a logarithmic axis has no place for a solve that is exact
        for size, row, blind in zip(self.sizes, self.suboptimality, self.no_data, strict=True):
            (line,) = axes.loglog(
                self.epsilons, np.maximum(row, floor), "o-", label=f"{size:,} users"
            )
            axes.axhline(max(blind, floor), color=line.get_color(), linestyle="--", linewidth=1)
        axes.plot([], [], "--", color="grey", linewidth=1, label="no data")
        axes.set(xlabel="ε", ylabel="mean relative suboptimality")
        axes.grid(alpha=0.3)
        axes.legend()
        return axes


def sweep(
    stand_ins: Problem | Iterable[Problem],
    epsilons: Iterable[float] = (0.01, 0.1, 1.0, 10.0),
    *,
    solver: Solver | None = None,
    runs: int = 8,
    seed: int = 0,
) -> Sweep:
    """Simulate solves at each ε, to see what accuracy an ε buys at each fleet size.

    .. warning:: This is not private. Give public or synthetic data only.

    Parameters
    ----------
    stand_ins
        A problem for each fleet size. ``Users(..., counts=)`` makes a large fleet cheaply.
    epsilons
        Finite and above zero.
    solver
        The other options; by default none is set. Its ε, seed and budget are not used.
    runs
        Simulations of each point.
    seed
        Makes the sweep repeatable.

    Examples
    --------
    >>> from dpdist import Problem, Users
    >>> from dpdist.problems import ev_charging as ev
    >>> charging = ev.EVCharging(slot_hours=0.25, energy_limit=40.0)
    >>> users = Users(charging, ev.synthetic_fleet(100), counts=np.full(100, 100))
    >>> stand_in = Problem(ev.LoadVariance(ev.synthetic_base_load(), households=20_000), users)
    >>> found = sweep(stand_in, [0.1, 1.0], runs=2)
    >>> found.sizes, found.suboptimality.shape
    (array([10000]), (1, 2))
    """
    given = stand_ins if isinstance(stand_ins, Iterable) else [stand_ins]
    problems = [require_problem(problem) for problem in given]
    values = sorted(number("epsilon", value) for value in _listed("epsilons", epsilons))
    if not problems:
        raise InputError("stand_ins is empty. Give a Problem for each fleet size.")
    solver = Solver(epsilon=1.0) if solver is None else _solver(solver)
    seed = whole("seed", seed, least=0)
    seeds = range(seed, seed + whole("runs", runs))
    blind = Solver(epsilon=1.0, rounds=1, executor=solver.executor)
    rows = []
    for problem in problems:
        # With size="noisy" even one round would pay for a count, so the baseline is told it.
        costs = [_mean_cost(blind, _with_size(problem), seeds[:1])]
        costs += [_mean_cost(attrs.evolve(solver, epsilon=e), problem, seeds) for e in values]
        least = min(optimum(problem, executor=solver.executor).cost, *costs)
        scale = abs(least) if abs(least) > 1e-9 * max(costs) else 1.0
        rows.append((np.array(costs) - least) / scale)
    table = read_only(np.array(rows))
    return Sweep(
        sizes=read_only(np.array([_size(problem) for problem in problems])),
        epsilons=read_only(np.array(values)),
        suboptimality=table[:, 1:],
        no_data=table[:, 0],
    )


def _mean_cost(solver: Solver, problem: Problem, seeds: range) -> float:
    if math.isinf(solver.epsilon):
        seeds = seeds[:1]
    trial = attrs.evolve(solver, budget=None, keep=None, progress=False)
    return float(np.mean([_cost(attrs.evolve(trial, seed=seed), problem) for seed in seeds]))


def _cost(solver: Solver, problem: Problem) -> float:
    private = solver.solve(problem).private
    if private.failure is not None and math.isnan(private.cost):
        raise PluginError(
            f"Some rows of the stand-in got no allocation, so there is no cost to compare. Mend "
            f"the set, or drop those rows. Row {private.failed[0]} failed, and the first cause "
            f"was: {private.failure}"
        )
    return private.cost


def _usual_grid(solver: Solver, stand_in: Problem) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]]
    if solver.algorithm == "projected-gradient":
        steps = [InverseSqrt(step) for step in (0.5, 1.0, 2.0, 4.0, 8.0)]
        grid = {"rounds": [1, 2, 3, 4, 6, 10, 16], "schedule": steps}
    else:
        usual = solver.plan(_with_size(stand_in)).rounds
        others = {1, *(max(2, round(usual * factor)) for factor in (0.4, 0.7, 1.5, 2.5))} - {usual}
        grid = {"rounds": [None, *sorted(others)], "eta": [None, 10.0]}
    return {name: values for name, values in grid.items() if getattr(solver, name) is None}


def _grid(grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping):
        raise InputError(f"grid is {grid!r}. Give a mapping, such as {{'rounds': [2, 4, 8]}}.")
    for name in grid:
        if name not in _TUNABLE:
            raise InputError(f"grid names {name!r}. Search only {', '.join(_TUNABLE)}.")
    return {name: _listed(f"grid[{name!r}]", values) for name, values in grid.items()}


def _listed(name: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, Iterable) and not isinstance(values, str) and (found := list(values)):
        return found
    raise InputError(f"{name} is {values!r}. Give a list of one or more values.")


def _solver(solver: object) -> Solver:
    if not isinstance(solver, Solver):
        raise InputError(f"solver is of type {type(solver).__name__}. Give a Solver(epsilon=...).")
    return solver


def _size(problem: Problem) -> int:
    return sum(users.size for users in problem.users)


def _with_size(problem: Problem) -> Problem:
    """The stand-in with its true size in place of a noisy one."""
    return (
        attrs.evolve(problem, size=max(1, _size(problem))) if problem.size == "noisy" else problem
    )
