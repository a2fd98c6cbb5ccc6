"""Choose a solver, its options and ε by simulating solves on public data.

These functions take a *stand-in problem*: a problem with public or synthetic data that resembles
the real one. They spend no budget, and do not call a solver's ``keep``.

.. warning:: Nothing here is private. The results depend on the stand-in's data with no protection,
   so never pass the data that a later solve is meant to protect.

**Problems with limits.** A run that breaks a :class:`~dpdist.Limit` can cost less than the optimum,
so read each cost together with how often the limits held. :func:`compare` and :func:`sweep` report
that as ``held``, a printed comparison has a column for it, and both plots mark the failures.
:func:`tune` first requires the limits to hold as often as the solver's ``confidence``, and only
then compares costs. Simulated runs do not warn about limits.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray, number, read_only, whole
from dpdist._support.extras import require
from dpdist.algorithms.projected_gradient import ProjectedGradient
from dpdist.coordinator.guard import algorithm_for
from dpdist.errors import DPDistError, InputError, PluginError
from dpdist.limits import no_warnings_of_limits
from dpdist.model.problem import Problem, require_problem
from dpdist.registry.components import same
from dpdist.schedules import InverseSqrt
from dpdist.site.optimum import optimum
from dpdist.solver import Solver

__all__ = ["Comparison", "Sweep", "compare", "sweep", "tune"]

#: The options that affect accuracy without changing the guarantee's ε and δ.
_TUNABLE = ("algorithm", "mechanism", "schedule", "rounds", "eta")
#: A logarithmic axis cannot show zero, so smaller values are drawn here.
_PLOT_FLOOR = 1e-9
#: The optimal cost counts as zero if it is below this fraction of the largest cost of any run.
_NEGLIGIBLE = 1e-9


def tune(
    solver: Solver,
    stand_in: Problem,
    grid: Mapping[str, Iterable[Any]] | None = None,
    *,
    runs: int = 8,
    seed: int = 0,
) -> Solver:
    """Search for the solver options with the lowest mean cost on a stand-in problem.

    .. warning:: This is not private. The choice reveals something about `stand_in`, and no ε covers
       that. Never tune on the data that you mean to protect.

    Every combination in `grid` is simulated. The best one replaces the solver's own options only if
    it also beats them on fresh noise, so a lucky draw seldom displaces a good default. The default
    solver rarely needs tuning; this is for unusual problems and for the paper's algorithm.

    Limits come before cost. Options under which the limits hold less often than the solver's
    ``confidence`` lose to any that do better, whatever they cost.

    Parameters
    ----------
    solver
        Fixes ε, δ and the options that are not searched. Its budget is not charged.
    stand_in
        A :class:`~dpdist.Problem` with public or synthetic data. It should have about the same size
        and limits as the real problem.
    grid
        The values to try, for any of ``algorithm``, ``mechanism``, ``schedule``, ``rounds`` and
        ``eta``. By default, the search covers ``rounds`` together with ``eta``, or with
        ``schedule`` for the paper's algorithm. The default leaves out any option that `solver`
        sets.
    runs
        The number of simulations of each combination.
    seed
        The first seed of the simulations, which makes the search repeatable.

    Returns
    -------
    Solver
        A copy of `solver` with the best options and no seed, ready for the real data.

    Raises
    ------
    PluginError
        If a set fails and leaves some rows with no allocation.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> from dpdist.tuning import tune
    >>> users = Users(Box(delta=1.0), {"upper": [[1.0, 2.0], [3.0, 0.5]]}, counts=[500, 500])
    >>> stand_in = Problem(Tracking([1500.0, 1000.0]), users)
    >>> solver = Solver(epsilon=1.0, algorithm="projected-gradient", rounds=1)
    >>> tuned = tune(solver, stand_in, {"rounds": [1, 5]}, runs=2)
    >>> tuned.rounds, tuned.seed
    (5, None)
    """
    solver, stand_in = attrs.evolve(_solver(solver), seed=None), require_problem(stand_in)
    first = _seeds(seed, runs)
    fresh = _seeds(first.stop, runs)
    choices = _usual_grid(solver, stand_in) if grid is None else _grid(grid)
    candidates = [
        attrs.evolve(solver, **dict(zip(choices, values, strict=True)))
        for values in itertools.product(*choices.values())
    ]
    best = min(candidates, key=lambda each: _rank(each, stand_in, first))
    if best == solver:
        return solver
    return min(solver, best, key=lambda each: _rank(each, stand_in, fresh))


@attrs.frozen(kw_only=True, eq=False)
class Comparison:
    """The accuracy of several solvers on a stand-in problem, from :func:`compare`.

    Print it to see each solver's mean, median, best and worst run. The last row is the baseline
    that uses no data. A comparison is not private.

    Attributes
    ----------
    names : tuple of str
        The name of each of the S solvers.
    suboptimality : ndarray
        Shape (S, runs), with one column per seed. It is
        ``(cost - optimal cost) / abs(optimal cost)``, or the plain difference if the optimal cost
        is zero. It can be negative for a run that breaks a limit.
    no_data : float
        The suboptimality of ``rounds=1``, which uses no private data.
    violation : ndarray or None
        Shape (S, runs), in the units of the limits. The largest amount by which each run missed a
        limit, or 0. It is None if the problem has no limits.
    no_data_violation : float or None
        The same for ``rounds=1``.

    Examples
    --------
    See :func:`compare`.
    """

    names: tuple[str, ...]
    suboptimality: Array
    no_data: float
    violation: Array | None = None
    no_data_violation: float | None = None

    @property
    def held(self) -> Array | None:
        """Shape (S,): the fraction of runs in which all limits held, or None without limits."""
        return None if self.violation is None else np.mean(self.violation == 0, axis=1)

    def __str__(self) -> str:
        rows = [*zip(self.names, self.suboptimality, strict=True), ("no data", [self.no_data])]
        width = max(len(name) for name, _ in rows)
        columns: dict[str, Any] = {
            "mean": np.mean,
            "median": np.median,
            "best": np.min,
            "worst": np.max,
        }
        lines = [
            f"NOT PRIVATE: suboptimality on a stand-in; runs: {self.suboptimality.shape[1]}",
            "solver".ljust(width) + "".join(f"{title:>10}" for title in columns),
        ]
        for name, row in rows:
            lines.append(name.ljust(width) + "".join(f"{of(row):10.2e}" for of in columns.values()))
        if self.held is not None:
            shares = [f"{share:.0%}" for share in (*self.held, self.no_data_violation == 0)]
            cells = zip(lines[1:], ["limits held", *shares], strict=True)
            lines[1:] = [f"{line}{cell:>13}" for line, cell in cells]
        return "\n".join(lines)

    def plot(self, axes: Any = None) -> Any:
        """Plot each solver's runs and their mean. This needs the ``cli`` extra.

        A dashed line marks the baseline that uses no data, and a cross marks each run that broke a
        limit.

        Parameters
        ----------
        axes
            The Matplotlib axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. Save the plot with ``axes.figure.savefig(path)``.
        """
        axes = _new_axes() if axes is None else axes
        values = np.maximum(self.suboptimality, _PLOT_FLOOR)
        places = np.arange(len(values))
        axes.semilogx(values.ravel(), places.repeat(values.shape[1]), "o", alpha=0.4, label="run")
        axes.plot(values.mean(axis=1), places, "k|", markersize=18, label="mean")
        axes.axvline(max(self.no_data, _PLOT_FLOOR), color="grey", linestyle="--", label="no data")
        if self.violation is not None:
            solver, run = np.nonzero(self.violation)
            axes.plot(values[solver, run], solver, "rx", label="limit broken")
        axes.set_yticks(places, [name.replace(", ", ",\n") for name in self.names])
        axes.set(xlabel="relative suboptimality (not private)", ylim=(len(values) - 0.5, -0.5))
        axes.grid(alpha=0.3)
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
        return axes


def compare(
    solvers: Mapping[str, Solver] | Iterable[Solver],
    stand_in: Problem,
    *,
    runs: int = 8,
    seed: int = 0,
) -> Comparison:
    """Simulate several solvers with the same seeds, and measure their distance from the optimum.

    .. warning:: This is not private. Use public or synthetic data only.

    Parameters
    ----------
    solvers
        A dict from name to :class:`~dpdist.Solver`, or a list of solvers. Those in a list are named
        after the options in which they differ. The solvers' own seeds, budgets and ``keep`` are not
        used.
    stand_in
        A :class:`~dpdist.Problem` with public or synthetic data.
    runs
        The number of simulations of each solver.
    seed
        The first seed of the simulations, which makes the comparison repeatable.

    Returns
    -------
    Comparison
        The suboptimality of every run, and how often the limits held. Print it or plot it.

    Raises
    ------
    InputError
        If the stand-in's limits cannot be met, so that there is no optimum.
    PluginError
        If a set fails and leaves some rows with no allocation.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> from dpdist.tuning import compare
    >>> users = Users(Box(delta=1.0), {"upper": [[1.0, 2.0]]}, counts=[100])
    >>> solvers = {
    ...     "default": Solver(epsilon=1.0, rounds=2),
    ...     "paper": Solver(epsilon=1.0, algorithm="projected-gradient"),
    ... }
    >>> comparison = compare(solvers, Problem(Tracking([150.0, 50.0]), users), runs=3)
    >>> comparison.names, comparison.suboptimality.shape
    (('default', 'paper'), (2, 3))
    """
    given = _listed("solvers", solvers.values() if isinstance(solvers, Mapping) else solvers)
    rivals = [_solver(each) for each in given]
    names = tuple(map(str, solvers)) if isinstance(solvers, Mapping) else _names(rivals)
    stand_in, seeds, executor = require_problem(stand_in), _seeds(seed, runs), rivals[0].executor
    # With size="noisy" even one round would pay for a count, so the baseline gets the true size.
    blind = _run(Solver(epsilon=1.0, rounds=1, executor=executor), _with_size(stand_in), seeds[0])
    costs, violations = np.empty((2, len(rivals), len(seeds)))
    for row, (name, solver) in enumerate(zip(names, rivals, strict=True)):
        try:
            costs[row], violations[row] = _runs(solver, stand_in, seeds)
        except DPDistError as error:
            error.add_note(f"This was a simulation of the solver {name!r}.")
            raise
    all_costs, all_violations = np.append(costs, blind.cost), np.append(violations, blind.violation)
    least = all_costs[all_violations == 0].min(initial=optimum(stand_in, executor=executor).cost)
    scale = abs(least) if abs(least) > _NEGLIGIBLE * np.abs(all_costs).max() else 1.0
    return Comparison(
        names=names,
        suboptimality=read_only((costs - least) / scale),
        no_data=float((blind.cost - least) / scale),
        violation=read_only(violations) if stand_in.limits else None,
        no_data_violation=blind.violation if stand_in.limits else None,
    )


@attrs.frozen(kw_only=True, eq=False)
class Sweep:
    """The accuracy of a solver at each ε and number of users, from :func:`sweep`.

    A sweep is not private.

    Attributes
    ----------
    sizes : ndarray
        Shape (S,). The number of users in each stand-in problem.
    epsilons : ndarray
        Shape (E,), in increasing order.
    suboptimality : ndarray
        Shape (S, E). The relative suboptimality, as in :class:`Comparison`, averaged over the runs.
    no_data : ndarray
        Shape (S,). The suboptimality of ``rounds=1``, which uses no private data.
    held : ndarray or None
        Shape (S, E). The fraction of runs in which all limits held. It is None if no problem has
        limits.

    Examples
    --------
    See :func:`sweep`.
    """

    sizes: IntArray
    epsilons: Array
    suboptimality: Array
    no_data: Array
    held: Array | None = None

    def plot(self, axes: Any = None) -> Any:
        """Plot suboptimality against ε, with one line per size. This needs the ``cli`` extra.

        A dashed line marks each size's baseline that uses no data, and a cross marks each point at
        which some run broke a limit.

        Parameters
        ----------
        axes
            The Matplotlib axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. Save the plot with ``axes.figure.savefig(path)``.
        """
        axes = _new_axes() if axes is None else axes
        for size, row, blind in zip(self.sizes, self.suboptimality, self.no_data, strict=True):
            (line,) = axes.loglog(
                self.epsilons, np.maximum(row, _PLOT_FLOOR), "o-", label=f"{size:,} users"
            )
            axes.axhline(
                max(blind, _PLOT_FLOOR), color=line.get_color(), linestyle="--", linewidth=1
            )
        axes.plot([], [], "--", color="grey", linewidth=1, label="no data")
        if self.held is not None:
            row, column = np.nonzero(self.held < 1)
            heights = np.maximum(self.suboptimality[row, column], _PLOT_FLOOR)
            axes.plot(self.epsilons[column], heights, "rx", markersize=10, label="limit broken")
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
    """Simulate solves at several values of ε, to see how accurate each is for each fleet size.

    Use it to find the smallest ε that is accurate enough. If no acceptable ε beats the baseline
    that uses no data, solve with ``rounds=1`` instead.

    .. warning:: This is not private. Use public or synthetic data only.

    Parameters
    ----------
    stand_ins
        A :class:`~dpdist.Problem` with public or synthetic data, or a list with one per fleet size.
        ``Users(..., counts=...)`` is a cheap way to make a large fleet.
    epsilons
        The values of ε to try. Each must be finite and above zero.
    solver
        A :class:`~dpdist.Solver` that supplies the other options. Its ε, seed, budget and ``keep``
        are not used. By default, no other option is set.
    runs
        The number of simulations for each ε and problem.
    seed
        The first seed of the simulations, which makes the sweep repeatable.

    Returns
    -------
    Sweep
        The mean suboptimality for each problem and ε, and how often the limits held.

    Raises
    ------
    InputError, PluginError
        As for :func:`compare`.

    Examples
    --------
    >>> from dpdist import Problem, Users
    >>> from dpdist.problems import Box, Tracking
    >>> from dpdist.tuning import sweep
    >>> users = Users(Box(delta=1.0), {"upper": [[1.0, 2.0]]}, counts=[100])
    >>> found = sweep(Problem(Tracking([150.0, 50.0]), users), epsilons=[0.1, 1.0], runs=1)
    >>> found.sizes, found.suboptimality.shape
    (array([100]), (1, 2))
    """
    given = stand_ins if isinstance(stand_ins, Iterable) else [stand_ins]
    problems = [require_problem(problem) for problem in given]
    values = sorted(number("epsilon", value) for value in _listed("epsilons", epsilons))
    if not problems:
        raise InputError("stand_ins is empty. Give a Problem for each fleet size.")
    solver = Solver(epsilon=1.0) if solver is None else _solver(solver)
    solvers = [attrs.evolve(solver, epsilon=epsilon) for epsilon in values]
    found = [compare(solvers, problem, runs=runs, seed=seed) for problem in problems]
    held = [np.ones(len(values)) if each.held is None else each.held for each in found]
    return Sweep(
        sizes=read_only(np.array([_size(problem) for problem in problems])),
        epsilons=read_only(np.array(values)),
        suboptimality=read_only(np.array([each.suboptimality.mean(axis=1) for each in found])),
        no_data=read_only(np.array([each.no_data for each in found])),
        held=read_only(np.array(held)) if any(each.limits for each in problems) else None,
    )


def _seeds(seed: int, runs: int) -> range:
    first = whole("seed", seed, least=0)
    return range(first, first + whole("runs", runs))


class _Outcome(NamedTuple):
    cost: float
    violation: float


def _rank(solver: Solver, problem: Problem, seeds: range) -> tuple[float, float, float]:
    """A sort key, lower is better. Limits come first, since breaking one can lower the cost."""
    costs, violations = _runs(solver, problem, seeds)
    too_often = max(0.0, solver.confidence - float(np.mean(violations == 0)))
    return too_often, violations.mean() if too_often else 0.0, costs.mean()


def _runs(solver: Solver, problem: Problem, seeds: range) -> Array:
    """Shape (2, seeds): the costs, and the violations. Without noise, only one seed is run."""
    needed = seeds[:1] if math.isinf(solver.epsilon) else seeds
    return np.transpose([_run(solver, problem, seed) for seed in needed])


def _run(solver: Solver, problem: Problem, seed: int) -> _Outcome:
    trial = attrs.evolve(solver, seed=seed, budget=None, keep=None, progress=False)
    with no_warnings_of_limits():
        private = trial.solve(problem).private
    if private.failure is not None and math.isnan(private.cost):
        raise PluginError(
            f"Some rows of the stand-in got no allocation, so there is no cost to compare. Fix "
            f"the set, or drop those rows. Row {private.failed[0]} failed, and the first cause "
            f"was: {private.failure}"
        )
    return _Outcome(private.cost, private.violation)


def _names(solvers: list[Solver]) -> tuple[str, ...]:
    """Name each solver after the options in which they differ, or else after its algorithm."""
    differing = [
        option
        for option in ("epsilon", "delta", "prior", "confidence", *_TUNABLE)
        if not all(same(getattr(solvers[0], option), getattr(each, option)) for each in solvers)
    ]

    def name(solver: Solver) -> str:
        options = [(key, getattr(solver, key)) for key in differing or ["algorithm"]]
        words = [f"{key}={_shown(value)}" for key, value in options if value not in (None, 0)]
        return ", ".join(words) or "default"

    return tuple(map(name, solvers))


def _shown(value: object) -> str:
    has_own_repr = type(value).__repr__ is not object.__repr__
    return str(value) if has_own_repr else type(value).__name__


def _new_axes() -> Any:
    return require("matplotlib.figure", extra="cli").Figure(layout="constrained").add_subplot()


def _usual_grid(solver: Solver, stand_in: Problem) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]]
    if isinstance(algorithm_for(solver.algorithm), ProjectedGradient):
        steps = [InverseSqrt(step) for step in (0.5, 1.0, 2.0, 4.0, 8.0)]
        grid = {"rounds": [1, 2, 3, 4, 6, 10, 16], "schedule": steps}
    else:
        usual = solver.plan(_with_size(stand_in)).rounds
        others = {1, *(max(2, round(usual * factor)) for factor in (0.4, 0.7, 1.5, 2.5))} - {usual}
        grid = {"rounds": [None, *sorted(others)], "eta": [None, 10.0]}
        try:
            attrs.evolve(solver, eta=10.0).plan(_with_size(stand_in))
        except InputError:  # the algorithm accepts no eta for this kind of problem
            del grid["eta"]
    return {name: values for name, values in grid.items() if getattr(solver, name) is None}


def _grid(grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping):
        raise InputError(f"grid is {grid!r}. Give a mapping, such as {{'rounds': [2, 4, 8]}}.")
    for name in grid:
        if name not in _TUNABLE:
            raise InputError(
                f"grid names {name!r}. Search only {', '.join(_TUNABLE)}. To search a component's "
                "own settings, list instances of it, as in {'algorithm': [Mine(0.1), Mine(0.5)]}."
            )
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
    """The stand-in problem, with its true number of users in place of a noisy count."""
    return (
        attrs.evolve(problem, size=max(1, _size(problem))) if problem.size == "noisy" else problem
    )
