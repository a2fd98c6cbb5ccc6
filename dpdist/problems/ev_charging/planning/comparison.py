"""Compare a private solve with other ways to charge. This reads the data with no noise."""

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

#: The optimum's tolerance, which is enough for a plot and for three digits.
TOLERANCE = 1e-5
#: These keep an unusual fleet from delaying the output for long.
_MOST_ROUNDS = 300
_MOST_ROUNDS_WITH_LIMITS = 2000
#: The ways to charge that are compared, in the order in which they are shown.
WAYS = {
    "uncontrolled": "each car charges at full power as soon as it is plugged in",
    "no-data": "the cars follow one signal that was made from public facts alone",
    "private": "the cars follow the differentially private signals",
    "chargers": "the private schedule, as the charging stations can follow it",
    "optimal": "the best schedule, which needs everyone's data and gives no privacy",
}
_NO_GAIN = (
    "Here private did no better than no-data, which happens when there is little to gain, or when "
    "the fleet is too small for its habits to show through the noise."
)


@attrs.frozen(kw_only=True, eq=False)
class Comparison:
    """The total load of one fleet under several ways to charge.

    **Do not publish it.** It is computed from the fleet's data with no noise. Get one from
    :func:`compare` or :attr:`Schedule.comparison`, and print it to see a table. The ways are:

    - ``"uncontrolled"``: each vehicle charges at full power as soon as it is plugged in.
    - ``"no-data"``: the vehicles follow one signal that is made from public facts alone.
    - ``"private"``: the vehicles follow the differentially private signals.
    - ``"chargers"``, for a :class:`Schedule` only: the private schedule as stations follow it.
    - ``"optimal"``: the lowest cost that is possible with full knowledge of the fleet. If no
      schedule stays within the capacity, this is the flattest load, which comes closest.

    Attributes
    ----------
    base_load : ndarray
        Shape (T,), in kW: the load of all households, without the vehicles.
    loads : dict of ndarray
        For each way, shape (T,), in kW: the base load plus the vehicles.
    costs : dict of float
        For each way, the value of the objective: in kW² for a flat load, or else the bill.
    gap : float
        A bound on how far ``costs["optimal"]`` is above the true minimum.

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
        """The figures of the table, as a dict for each way to charge.

        ``peak_kw`` and ``variance_kw2`` describe the total load. ``above_optimal`` is how far
        ``cost`` is above the optimal cost, as a fraction of that cost's absolute value (or 0 if the
        optimal cost is 0). With prices there is also the vehicles' ``bill``. With a capacity there
        are also ``hours_over_capacity`` and ``kwh_over_capacity``.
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
    """Compare a private result with uncontrolled, no-data and optimal charging.

    **Do not publish the comparison.** It reads the data with no noise, and spends no budget.

    Parameters
    ----------
    problem
        A problem with the objective :class:`~dpdist.problems.ev_charging.LoadVariance`, whose users
        all have the set :class:`~dpdist.problems.ev_charging.EVCharging`.
    result
        The result of solving that problem.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> from dpdist.problems.ev_charging.planning import compare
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
    loads = [_uncontrolled(users, objective.dimension) for users in problem.users]
    charging = {"uncontrolled": np.sum(loads, axis=0), "private": result.private.aggregate}
    sized = problem if problem.size is None else attrs.evolve(problem, size=result.public.size)
    return compare_with(charging, sized)


def compare_with(
    known: Mapping[str, Array],
    problem: Problem,
    grid: Grid | None = None,
    equivalent: Problem | None = None,
) -> Comparison:
    """Add the no-data and the optimal load to the vehicles' loads that are already `known`.

    Without a `grid`, the objective must be a `LoadVariance`. An `equivalent` problem has the same
    optimum and is faster to solve.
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
    """The optimal load and its gap, or the flattest load if none can meet the limits."""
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
    """The figures as rows of text. The first row is the header."""
    unit, size = power_unit(comparison.loads.values())
    figures, grid = comparison.figures, comparison._grid
    cost = f"Bill ({grid.bill_unit})" if grid and grid.bill_unit else "Cost (kW²)"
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


def legend_of(comparison: Comparison) -> list[str]:
    """Sentences that explain the rows and the columns of `table_of`."""
    grid = comparison._grid
    cost = (
        "The cost is not money, but a score that is lowest for a flat load: half the sum, over the "
        "slots, of the squared load per household."
    )
    if grid and grid.bill_unit:
        cost = "The bill is for the vehicles alone."
    notes = f"Peak and variance are those of the total load. {cost} Lower is better."
    if grid and grid.capacity:
        notes += " A way to charge that exceeds the capacity can cost less than the optimal one."
    ways = [f"{way}: {WAYS[way]}." for way in comparison.loads]
    return [*ways, notes] if _beats_no_data(comparison) else [*ways, notes, _NO_GAIN]


def _beats_no_data(comparison: Comparison) -> bool:
    """Whether the private schedule has a lower cost, or draws less energy above the capacity."""
    private, no_data = (comparison.figures[way] for way in ("private", "no-data"))
    return any(
        private[figure] < no_data[figure] - TOLERANCE * abs(no_data[figure])
        for figure in ("cost", "kwh_over_capacity")
        if figure in private
    )


def as_text(table: list[list[str]]) -> str:
    """Lay out a table, with the first column aligned left and the others aligned right."""
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return "\n".join(
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in table
    )


def aligned(values: list[float], digits: int = 5) -> list[str]:
    """Format a column of numbers, all in the same notation and with the same decimals."""
    largest = max(map(abs, values)) or 1.0
    if not 1e-3 <= largest < 1e12:
        return [f"{value:.{digits}e}" for value in values]
    decimals = max(0, digits - 1 - int(np.floor(np.log10(largest))))
    return [f"{value:,.{decimals}f}" for value in values]


def _percent(share: float) -> str:
    share = round(share, 12) + 0.0  # further digits are rounding errors in the costs
    return f"{100 * share:,.0f}%" if abs(share) >= 1 else f"{100 * share:.3g}%"


def _uncontrolled(users: Users, slots: int) -> Array:
    """The fleet's load when each vehicle takes the earliest slots that it can."""
    rows, step = len(users.params["energy"]), max(1, BATCH_ENTRIES // slots)
    counts = np.ones(rows) if users.counts is None else users.counts
    total, lateness = np.zeros(slots), np.arange(float(slots))
    for first in range(0, rows, step):
        batch = {name: np.asarray(a[first : first + step]) for name, a in users.params.items()}
        earliest = np.asarray(users.constraint.minimize_linear(lateness, **batch))
        total += counts[first : first + step] @ earliest
    return total
