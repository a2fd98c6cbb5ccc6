"""A private solve beside the alternatives. It reads the data with no noise."""

import warnings
from collections.abc import Iterable, Mapping

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.errors import InputError
from dpdist.limits import LimitRows, no_warnings_of_limits
from dpdist.model.problem import Problem
from dpdist.model.shard import BATCH_ENTRIES
from dpdist.model.users import Users
from dpdist.problems.ev_charging.charging import EVCharging
from dpdist.problems.ev_charging.objective import LoadVariance
from dpdist.problems.ev_charging.planning.grid import Grid
from dpdist.result import Result
from dpdist.site.optimum import optimum
from dpdist.solver import Solver

#: Enough for a plot and three digits. The cap keeps an odd fleet from holding up a release.
TOLERANCE = 1e-5
_MOST_ROUNDS = 300
_MOST_ROUNDS_WITH_LIMITS = 2000
WAYS = ("uncontrolled", "no-data", "private", "chargers", "optimal")


@attrs.frozen(kw_only=True, eq=False)
class Comparison:
    """The total load under four ways to charge one fleet. **Not private.**

    ``"uncontrolled"`` charges flat out from plug-in. ``"no-data"`` follows one broadcast that is
    made from the base load alone. ``"private"`` follows the private signals. ``"optimal"`` is the
    best that full knowledge of the fleet allows. The comparison of a :class:`Schedule` adds
    ``"chargers"``: the private schedule as stations follow it. Print it for a table.

    Where no schedule keeps a capacity, ``"optimal"`` is the flattest load, which comes nearest.

    Attributes
    ----------
    base_load
        Shape (T,): the load of all households without the vehicles, in kW.
    loads
        For each way, shape (T,): the base load and the vehicles together, in kW.
    costs
        For each way, the value of the objective.
    gap
        A bound on how far ``costs["optimal"]`` is above the true least cost.

    Examples
    --------
    See :func:`compare`.
    """

    base_load: Array
    loads: Mapping[str, Array]
    costs: Mapping[str, float]
    gap: float
    _grid: Grid | None = None

    @property
    def figures(self) -> dict[str, dict[str, float]]:
        """For each way: ``peak_kw``, ``variance_kw2``, ``cost`` and ``above_optimal``.

        The last is a share of the optimal cost's size, or 0 where that is 0. Prices add the
        vehicles' ``bill``, and a capacity adds ``hours_over_capacity`` and ``kwh_over_capacity``.
        """
        best = self.costs["optimal"]
        return {
            name: {
                "peak_kw": float(load.max()),
                "variance_kw2": float(load.var()),
                "cost": self.costs[name],
                "above_optimal": (self.costs[name] - best) / abs(best) if best else 0.0,
                **(self._grid.figures(load) if self._grid else {}),
            }
            for name, load in self.loads.items()
        }

    def __str__(self) -> str:
        return as_text(table_of(self))


def compare(problem: Problem, result: Result) -> Comparison:
    """Set the `result` of an EV `problem` beside uncontrolled, no-data and optimal charging.

    It spends no budget, because nothing that it returns may be published.

    Parameters
    ----------
    problem
        :class:`LoadVariance` over users of :class:`EVCharging`.
    result
        What a solver returned for it.

    Examples
    --------
    >>> charging = EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> users = Users(charging, {"max_rate": [[7, 7]], "energy": [4]})
    >>> problem = Problem(LoadVariance([3.0, 1.0]), users)
    >>> loads = compare(problem, Solver(epsilon=1.0).solve(problem)).loads
    >>> loads["uncontrolled"], loads["optimal"].round(2)
    (array([7., 1.]), array([4., 4.]))
    """
    objective = problem.objective
    if not isinstance(objective, LoadVariance) or not all(
        isinstance(users.constraint, EVCharging) for users in problem.users
    ):
        raise InputError("compare needs a problem made of LoadVariance and EVCharging.")
    if result.private.failed.size:
        raise InputError(
            "Some rows have no allocation, so the fleet has no load to compare. "
            "See result.private.failed."
        )
    loads = [_flat_out(users, objective.dimension) for users in problem.users]
    charging = {"uncontrolled": np.sum(loads, axis=0), "private": result.private.aggregate}
    sized = problem if problem.size is None else attrs.evolve(problem, size=result.public.size)
    return compare_with(charging, sized)


def compare_with(
    known: Mapping[str, Array],
    problem: Problem,
    grid: Grid | None = None,
    equivalent: Problem | None = None,
) -> Comparison:
    """Add the no-data and the optimal load of the vehicles to those that are `known`.

    Without a `grid` the objective is a `LoadVariance`. An `equivalent` problem has the same
    optimum, and is quicker to solve.
    """
    objective, charging = problem.objective, dict(known)
    if grid is None:
        assert isinstance(objective, LoadVariance)
        base = objective.base_load * objective.households
    else:
        base = grid.total_base
    if "no-data" not in charging:
        with no_warnings_of_limits():
            unaided = Solver(1.0, rounds=1, progress=False).solve(problem)
        charging["no-data"] = unaided.private.aggregate
    charging = {name: charging[name] for name in WAYS if name in charging}
    with np.errstate(over="ignore"):
        costs = {name: objective.value(load) for name, load in charging.items()}
    if not np.isfinite(list(costs.values())).all():
        raise InputError("The loads are too large to compare. Check the units of power and energy.")
    charging["optimal"], gap = np.zeros_like(base), 0.0
    if charging["uncontrolled"].any():
        at_hand = [charging["no-data"], charging["private"]]
        charging["optimal"], gap = _best(equivalent or problem, base, at_hand)
    costs["optimal"] = objective.value(charging["optimal"])
    loads = {name: base + load for name, load in charging.items()}
    return Comparison(base_load=base, loads=loads, costs=costs, gap=gap, grid=grid)


def _best(problem: Problem, base: Array, at_hand: list[Array]) -> tuple[Array, float]:
    """The optimal load and its gap. If no load keeps the limits, the flattest is nearest to."""
    objective, limits = problem.objective, LimitRows(problem.limits, len(base))
    rounds = _MOST_ROUNDS_WITH_LIMITS if problem.limits else _MOST_ROUNDS
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "optimum stopped")  # the gap says how far it got
        try:
            best = optimum(problem, tolerance=TOLERANCE, max_rounds=rounds)
        except InputError:
            if not problem.limits:
                raise
            flat = attrs.evolve(problem, objective=LoadVariance(base), limits=())
            return optimum(flat, tolerance=TOLERANCE, max_rounds=_MOST_ROUNDS).aggregate, 0.0
    # The optimum is found to a tolerance, so one of the schedules at hand may be better still.
    allowed = [load for load in at_hand if not limits.excess(load).any()]
    load = min([*allowed, best.aggregate], key=objective.value)
    return load, max(0.0, best.gap - (best.cost - objective.value(load)))


def power_unit(loads: Iterable[Array]) -> tuple[str, float]:
    """The unit to show the loads in, and its size in kW."""
    peak = max(np.abs(load).max() for load in loads)
    return ("MW", 1000.0) if peak >= 10_000 else ("kW", 1.0)


def table_of(comparison: Comparison) -> list[list[str]]:
    """The figures as text, a header first."""
    unit, size = power_unit(comparison.loads.values())
    figures, grid = comparison.figures, comparison._grid
    cost = f"Bill ({grid.bill_unit})" if grid and grid.bill_unit else "Cost"
    columns = [
        ["Charging", *figures],
        [f"Peak ({unit})", *aligned([row["peak_kw"] / size for row in figures.values()])],
        [
            f"Variance ({unit}²)",
            *aligned([row["variance_kw2"] / size**2 for row in figures.values()]),
        ],
        [cost, *aligned([row["cost"] for row in figures.values()], digits=6)],
        ["Above optimal", *(_percent(row["above_optimal"]) for row in figures.values())],
    ]
    if grid and grid.capacity:
        hours = (f"{row['hours_over_capacity']:,.2f}" for row in figures.values())
        columns.append(["Hours over capacity", *hours])
    return [list(row) for row in zip(*columns, strict=True)]


def as_text(table: list[list[str]]) -> str:
    """Lay a table out with its first column to the left and the rest to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return "\n".join(
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in table
    )


def aligned(values: list[float], digits: int = 5) -> list[str]:
    """One notation and one number of decimals for a whole column."""
    largest = max(map(abs, values)) or 1.0
    if not 1e-3 <= largest < 1e12:
        return [f"{value:.{digits}e}" for value in values]
    decimals = max(0, digits - 1 - int(np.floor(np.log10(largest))))
    return [f"{value:,.{decimals}f}" for value in values]


def _percent(share: float) -> str:
    share = round(share, 12) + 0.0  # beyond that it is rounding in the costs
    return f"{100 * share:,.0f}%" if abs(share) >= 1 else f"{100 * share:.3g}%"


def _flat_out(users: Users, slots: int) -> Array:
    """The fleet's load when each vehicle takes the earliest slots that it can."""
    rows, step = len(users.params["energy"]), max(1, BATCH_ENTRIES // slots)
    counts = np.ones(rows) if users.counts is None else users.counts
    total, lateness = np.zeros(slots), np.arange(float(slots))
    for first in range(0, rows, step):
        batch = {name: np.asarray(a[first : first + step]) for name, a in users.params.items()}
        earliest = np.asarray(users.constraint.minimize_linear(lateness, **batch))
        total += counts[first : first + step] @ earliest
    return total
