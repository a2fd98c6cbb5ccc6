"""A private solve beside the alternatives. It reads the data with no noise."""

import warnings
from collections.abc import Iterable, Mapping

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.errors import InputError
from dpdist.model.problem import Problem
from dpdist.model.shard import BATCH_ENTRIES
from dpdist.model.users import Users
from dpdist.problems.ev_charging.charging import EVCharging
from dpdist.problems.ev_charging.objective import LoadVariance
from dpdist.result import Result
from dpdist.site.optimum import optimum
from dpdist.solver import Solver

#: Enough for a plot and three digits. The cap keeps an odd fleet from holding up a release.
TOLERANCE = 1e-5
_MOST_ROUNDS = 300


@attrs.frozen(kw_only=True, eq=False)
class Comparison:
    """The total load under four ways to charge one fleet. **Not private.**

    ``"uncontrolled"`` charges flat out from plug-in. ``"no-data"`` follows one broadcast that is
    made from the base load alone. ``"private"`` follows the private signals. ``"optimal"`` is the
    best that full knowledge of the fleet allows. The comparison of a :class:`Schedule` adds
    ``"chargers"``: the private schedule as stations follow it. Print it for a table.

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

    @property
    def figures(self) -> dict[str, dict[str, float]]:
        """For each way: ``peak_kw``, ``variance_kw2``, ``cost`` and ``above_optimal``.

        The last is ``cost / optimal cost - 1``, or 0 where the optimal cost is 0.
        """
        best = self.costs["optimal"]
        return {
            name: {
                "peak_kw": float(load.max()),
                "variance_kw2": float(load.var()),
                "cost": self.costs[name],
                "above_optimal": self.costs[name] / best - 1 if best else 0.0,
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
    require_every_allocation(result)
    loads = [_flat_out(users, objective.dimension) for users in problem.users]
    return compare_with(np.sum(loads, axis=0), problem, result)


def require_every_allocation(result: Result) -> None:
    """Refuse a result in which some rows failed."""
    if result.private.failed.size:
        raise InputError(
            "Some rows have no allocation, so the fleet has no load to compare. "
            "See result.private.failed."
        )


def compare_with(
    uncontrolled: Array,
    problem: Problem,
    result: Result,
    chargers: Array | None = None,
    equivalent: Problem | None = None,
) -> Comparison:
    """:func:`compare`, given the fleet's uncontrolled load, and perhaps that which chargers draw.

    An `equivalent` problem has the same optimum, and is quicker to solve.
    """
    objective = problem.objective
    assert isinstance(objective, LoadVariance)
    sized = problem if problem.size is None else attrs.evolve(problem, size=result.public.size)
    charging = {
        "uncontrolled": uncontrolled,
        "no-data": Solver(1.0, rounds=1, progress=False).solve(sized).private.aggregate,
        "private": result.private.aggregate,
    }
    if chargers is not None:
        charging["chargers"] = chargers
    with np.errstate(over="ignore"):
        costs = {name: objective.value(load) for name, load in charging.items()}
    if not np.isfinite(list(costs.values())).all():
        raise InputError("The loads are too large to compare. Check the units of power and energy.")
    # The optimum is found to a tolerance, so one of the schedules at hand may be better still.
    leader = min(("no-data", "private"), key=costs.__getitem__)
    charging["optimal"], costs["optimal"], gap = charging[leader], costs[leader], 0.0
    if uncontrolled.any():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "optimum stopped")  # the gap says how far it got
            best = optimum(equivalent or problem, tolerance=TOLERANCE, max_rounds=_MOST_ROUNDS)
        if best.cost < costs[leader]:
            charging["optimal"], costs["optimal"] = best.aggregate, best.cost
        gap = max(0.0, best.gap - (best.cost - costs["optimal"]))
    base = objective.base_load * objective.households
    loads = {name: base + load for name, load in charging.items()}
    return Comparison(base_load=base, loads=loads, costs=costs, gap=gap)


def power_unit(loads: Iterable[Array]) -> tuple[str, float]:
    """The unit to show the loads in, and its size in kW."""
    peak = max(np.abs(load).max() for load in loads)
    return ("MW", 1000.0) if peak >= 10_000 else ("kW", 1.0)


def table_of(comparison: Comparison) -> list[list[str]]:
    """The figures as text, a header first."""
    unit, size = power_unit(comparison.loads.values())
    figures = comparison.figures
    columns = [
        ["Charging", *figures],
        [f"Peak ({unit})", *_aligned([row["peak_kw"] / size for row in figures.values()])],
        [
            f"Variance ({unit}²)",
            *_aligned([row["variance_kw2"] / size**2 for row in figures.values()]),
        ],
        ["Cost", *_aligned([row["cost"] for row in figures.values()], digits=6)],
        ["Above optimal", *(_percent(row["above_optimal"]) for row in figures.values())],
    ]
    return [list(row) for row in zip(*columns, strict=True)]


def as_text(table: list[list[str]]) -> str:
    """Lay a table out with its first column to the left and the rest to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return "\n".join(
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in table
    )


def _aligned(values: list[float], digits: int = 5) -> list[str]:
    """One notation and one number of decimals for a whole column."""
    largest = max(map(abs, values)) or 1.0
    if not 1e-3 <= largest < 1e12:
        return [f"{value:.{digits}e}" for value in values]
    decimals = max(0, digits - 1 - int(np.floor(np.log10(largest))))
    return [f"{value:,.{decimals}f}" for value in values]


def _percent(share: float) -> str:
    share = round(share, 12) + 0.0  # beyond that it is rounding in the costs
    return f"{100 * share:,.0f}%" if share >= 1 else f"{100 * share:.3g}%"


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
