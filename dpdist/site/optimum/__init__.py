"""The solution without privacy, to compare against.

From the users' side up: `steps` and `bills` run on each batch, `blocks` and `descent` steer the
steps, `lagrangian` and `envelope` make one smooth cost of the objective and the limits,
`multipliers` moves its prices, and `search` decides when to stop.
"""

import contextlib
import functools
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from dpdist._support.checks import Array, number, whole
from dpdist.execution.base import Executor, checked_executor
from dpdist.execution.local import LocalExecutor
from dpdist.limits import LimitRows, worst_row
from dpdist.model.problem import Problem, require_problem
from dpdist.model.users import shards_of
from dpdist.registry.guards import GuardedObjective
from dpdist.site.allocations import gathered
from dpdist.site.optimum.blocks import Block, split
from dpdist.site.optimum.descent import Descent
from dpdist.site.optimum.search import Search, Standing, meet_limits
from dpdist.site.optimum.steps import allocations_of, replay
from dpdist.site.projection import probe


@attrs.frozen(kw_only=True, eq=False, slots=False)
class Optimum:
    """The outcome of :func:`optimum`. It is computed with no noise, so publish none of it.

    Attributes
    ----------
    cost
        The objective at `aggregate`, plus the users' private costs. It is never below the least
        cost :math:`U^*` unless there is a `violation`. Then it can be lower, by about the `prices`
        times each row's excess.
    aggregate
        Shape (T,): the users' total.
    gap
        A bound on ``cost`` - :math:`U^*`, or infinity if none is known. So ``cost - gap`` is at
        most the least cost under the exact limits, whatever the `violation`. It holds up to
        rounding, and to the accuracy of the sets' own methods.
    certified
        Whether `gap` is finite. That takes :meth:`ConstraintSet.minimize_linear` on every set, or
        for a wrapper on the set inside it.
    prices
        For each :class:`Limit`, an array of its rows' shadow prices: about how much the cost would
        fall if the row gave one more unit. They are positive at an upper limit, negative at a lower
        one, and 0 where there is room. Where several sets of prices fit, this is one of them.
    violation
        The most by which `aggregate` misses any row of a :class:`Limit`, or 0 if all hold.

    Examples
    --------
    See :func:`optimum`.
    """

    cost: float
    aggregate: Array = attrs.field(repr=False)
    gap: float
    certified: bool
    prices: tuple[Array, ...] = attrs.field(default=(), repr=False)
    violation: float = 0.0
    _allocations: Array | Callable[[], Array] = attrs.field(repr=False)

    @property
    def allocations(self) -> Array:
        """Shape (n, T): one allocation per row of the params, the groups in their order.

        With a map or nodes it has the allocations' own width, and zeros pad the narrower groups.
        For Dask params it is computed on first use, by running the rounds again.
        """
        if callable(self._allocations):
            object.__setattr__(self, "_allocations", self._allocations())
        return np.asarray(self._allocations)

    def __getstate__(self) -> dict[str, Any]:
        _ = self.allocations  # a pickle holds them, not the params and cluster behind them
        return self.__dict__

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"prices": (), "violation": 0.0} | state)  # older pickles lack these


def optimum(
    problem: Problem,
    *,
    tolerance: float = 1e-7,
    max_rounds: int = 5000,
    executor: Executor | None = None,
) -> Optimum:
    r"""Solve without privacy, by accelerated proximal steps on an augmented Lagrangian.

    Take any total :math:`w`, with gradient :math:`g`, and any shadow prices :math:`\lambda`. Let
    :math:`b` hold the upper limit of each row whose price is positive, and otherwise the lower. By
    convexity, with :math:`p = g + M^\top \lambda`,

    .. math:: U^* \ge U(w) - g \cdot w - \lambda \cdot b
              + \sum_i \min_{x \in C(a_i)} \left( f_i(x) + p \cdot A_i x \right) .

    Where every set offers :meth:`ConstraintSet.minimize_linear`, this certifies the gap.
    Otherwise the search stops on an estimate of the last term, which proves nothing, and the
    result says so: ``certified`` is False and ``gap`` is infinite.

    Parameters
    ----------
    problem
        Clipping and ``size=`` play no part.
    tolerance
        Stop when the gap is at most this share of the cost, and so is the excess over the limits
        at their shadow prices. No row may then be missed by more than this share of the largest
        entry of any total on the way, times the sum of the row's absolute values.

        The cost counts for at most 100 times its change since the start, where each user takes
        their point nearest zero. So a constant that dwarfs the rest does not end the search early.
        While the least cost may be zero, it counts for at least 1e-6 times that change.
    max_rounds
        The most rounds. Each takes one projection per user, or rarely more. The gap is checked
        every few rounds, which takes one more projection or linear minimisation.
    executor
        Where the users' side runs. It holds two arrays of the allocations' shape.

    Raises
    ------
    InputError
        If the limits cannot be met. It names the row that the nearest total misses most, and the
        amount. That they cannot is proved, unless the message says "by all appearances".

    Warns
    -----
    RuntimeWarning
        If the rounds run out, or progress stops, short of the tolerance. Each allocation is still
        in its set, and the gap still holds, but the limits may not.

    Examples
    --------
    >>> from dpdist import Problem, Users
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> charging = EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> users = Users(charging, {"max_rate": [[7, 7, 7], [0, 7, 7]], "energy": [4, 2]})
    >>> best = optimum(Problem(LoadVariance([3.0, 1.0, 2.0]), users))
    >>> round(best.cost, 4), best.aggregate.round(4), best.certified
    (24.0, array([1., 3., 2.]), True)

    The cheap hour is full, and one more kW in it would save the difference of the prices:

    >>> from dpdist import Limit
    >>> from dpdist.problems import Linear
    >>> best = optimum(Problem(Linear([0.4, 0.1, 0.3]), users, limits=[Limit(upper=5.0)]))
    >>> round(best.cost, 4), best.prices[0].round(4)
    (0.8, array([0. , 0.2, 0. ]))
    """
    objective = GuardedObjective(require_problem(problem).objective)
    tolerance, max_rounds = number("tolerance", tolerance), whole("max_rounds", max_rounds)
    executor, shards = checked_executor(executor) or LocalExecutor(), shards_of(problem.users)
    limits = LimitRows(problem.limits, objective.dimension)
    dimension, is_lazy = objective.dimension, any(shard.is_lazy for shard in shards)
    check = functools.partial(probe, dimension=dimension, tolerate=[False] * len(shards))
    # Taking turns would leave a cluster waiting, and compute lazy params again for each block.
    in_turns = isinstance(executor, LocalExecutor) and not is_lazy
    with contextlib.ExitStack() as sessions:
        blocks: list[Block] = []
        for parts in split(shards, dimension) if in_turns else [shards]:
            session = sessions.enter_context(executor._open(parts, dimension))
            if not blocks:
                session.probe(dimension, check)
            blocks.append(Block(session, parts, dimension))
        descent = Descent(blocks)
        meet_limits(descent, limits, tolerance, max_rounds // 2)
        descent.with_costs = True
        *_, end = Search(descent, objective, limits, tolerance).standings(max_rounds)
        allocations: Array | Callable[[], Array]
        if is_lazy:
            allocations = functools.partial(replay, list(blocks[0].steps), shards, executor)
        else:
            chunks = [chunk for block in blocks for chunk in block.session.stream(allocations_of)]
            chunks.sort(key=operator.itemgetter(0))
            allocations = gathered(chunks, sum(shard.rows for shard in shards), dimension)
    excess = limits.excess(descent.sums.total)
    if not end.done and not (end.holds and end.error + end.unearned <= tolerance * abs(end.cost)):
        misses = None if end.holds else worst_row(limits.split(excess))
        _warn(end, misses, descent.rounds, max_rounds)
    return Optimum(
        cost=end.cost,
        aggregate=descent.sums.total,
        gap=end.error if end.proved else math.inf,
        certified=end.proved,
        prices=limits.split(end.shadow_prices),
        violation=float(excess.max(initial=0.0)),
        allocations=allocations,
    )


def _warn(end: Standing, misses: str | None, rounds: int, max_rounds: int) -> None:
    remedy = "Raise max_rounds or" if rounds >= max_rounds else "It makes no progress. Raise"
    kind = "a gap" if end.proved else "an estimated gap"
    missed = f" The limits are missed by {misses}." if misses else ""
    warnings.warn(
        f"optimum stopped after {rounds} rounds at a cost of {end.cost:.9g}, with {kind} of "
        f"{end.error:.2g}.{missed} {remedy} the tolerance.",
        RuntimeWarning,
        stacklevel=3,
    )
