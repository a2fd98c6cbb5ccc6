"""The solution without privacy, to compare against.

The modules, starting from the users' side:

- `steps` and `bills` run on each batch of users. They take a step, and bound the cost from below.
- `blocks` and `descent` choose the lengths of the steps, and the momentum.
- `lagrangian` and `envelope` combine the objective and the limits into one smooth cost.
- `multipliers` updates the prices and the penalty of that cost.
- `search` decides when to stop.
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
    """The solution without privacy, as :func:`optimum` returns it.

    It is computed from the users' data with no noise, so do not publish any of it. Below,
    :math:`U^*` is the true minimum cost.

    Attributes
    ----------
    cost : float
        The objective at `aggregate` plus the users' private costs, in the objective's units. It is
        never below :math:`U^*` unless there is a `violation`. Then it can be lower, by about the
        `prices` times each row's excess.
    aggregate : ndarray of shape (T,)
        The total: the sum of the users' allocations, in their units.
    gap : float
        An upper bound on ``cost`` - :math:`U^*`, or infinity if none is known. So ``cost - gap`` is
        at most the minimum cost under the exact limits, whatever the `violation`. The bound holds
        up to rounding, and up to the accuracy of the sets' own methods.
    certified : bool
        Whether `gap` is finite. That needs :meth:`ConstraintSet.minimize_linear` on every set, or
        for a wrapper on the set inside it.
    prices : tuple of ndarray
        For each :class:`Limit`, the shadow prices of its rows, with shape (rows,). A shadow price
        is about how much the cost would fall if the row were relaxed by one unit. It is positive at
        an upper limit, negative at a lower limit, and 0 where the limit does not bind. If several
        sets of prices fit, this is one of them.
    violation : float
        The largest amount by which `aggregate` violates a row of a :class:`Limit`, in the units of
        that row. It is 0 if all limits hold.

    Examples
    --------
    >>> from dpdist import Problem, Users, optimum
    >>> from dpdist.problems import Box, Tracking
    >>> users = Users(Box(delta=1.0), {"upper": np.ones((10, 2))})
    >>> best = optimum(Problem(Tracking([4, 12]), users))
    >>> best.aggregate.round(2), best.allocations.shape, best.certified
    (array([ 4., 10.]), (10, 2), True)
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
        """Shape (n, T): one allocation per row of the params, with the groups in their order.

        With a map or nodes the shape is (n, d), where d is the length of a user's own allocation,
        and narrower groups are padded with zeros. For Dask params the allocations are computed on
        first use, by running the rounds again.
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
    r"""Solve a problem without privacy, to see how much cost privacy adds.

    The result is computed from the users' data with no noise, so do not publish it.

    Parameters
    ----------
    problem : Problem
        The problem to solve. Clipping and ``size=`` are ignored.
    tolerance : float, default 1e-7
        The relative accuracy at which to stop. The notes give the exact rule.
    max_rounds : int, default 5000
        The maximum number of rounds. A round projects each user once, or in rare cases more often.
        The gap is checked every few rounds, which takes one more projection or linear minimisation
        per user.
    executor : LocalExecutor or DaskExecutor, optional
        Where the users' side runs. It holds two arrays with the shape of the allocations.

    Returns
    -------
    Optimum
        The cost, the total, the allocations, the shadow prices, and the *gap*: a bound on how far
        the cost is above the true minimum.

    Raises
    ------
    InputError
        If the limits cannot be met. The message names the row that the nearest total misses by the
        largest amount, and that amount. It is proved that the limits cannot be met, unless the
        message says "by all appearances". Also raised if the cost has no lower bound.
    PluginError
        If a set fails for any user.

    Warns
    -----
    RuntimeWarning
        If the rounds run out, or progress stops, before the tolerance is reached. The warning gives
        the gap. Each allocation is still in its set and the gap is still a true bound, but the
        limits may not hold.

    See Also
    --------
    Solver.solve : Solves the same problem with privacy.

    Notes
    -----
    **Method.** It takes accelerated proximal gradient steps on an augmented Lagrangian. The users
    are split into at most 16 blocks, which step one after another, each at the prices that the
    previous block left. Levelling the load of a large fleet then takes about a dozen rounds. On
    Dask, or with Dask params, all users step together, which takes about four times as many.

    **The gap.** Take any total :math:`w`, with gradient :math:`g`, and any shadow prices
    :math:`\lambda`. Let :math:`M` stack the limits' matrices. Let :math:`b` hold the upper limit of
    each row whose price is positive, and otherwise the lower limit. By convexity, with
    :math:`p = g + M^\top \lambda`, the minimum cost :math:`U^*` satisfies

    .. math:: U^* \ge U(w) - g \cdot w - \lambda \cdot b
              + \sum_i \min_{x \in C(a_i)} \left( f_i(x) + p \cdot A_i x \right) ,

    where user :math:`i` has the set :math:`C(a_i)`, the private cost :math:`f_i` and the map
    :math:`A_i`. If every set offers :meth:`ConstraintSet.minimize_linear`, this proves the gap.
    Otherwise the search stops on an estimate of the last term, which proves nothing. Then
    ``certified`` is False and ``gap`` is infinite.

    **When it stops.** The search ends when all three of these hold:

    - The gap is at most `tolerance` times the cost.
    - So is the excess over the limits, valued at their shadow prices.
    - No row of a limit is missed by more than `tolerance`, times the largest entry of any total
      seen so far, times the sum of the absolute values of the row's coefficients.

    In this rule, the cost is capped at 100 times its change since the start, where each user takes
    their point nearest to zero. So a large constant in the cost does not end the search early. As
    long as the minimum cost may be zero, the cost counts as at least 1e-6 times that change.

    **Hard problems.** These can end in the warning. Raise `max_rounds` or `tolerance` for them.

    - A linear cost under many limits that interact, such as ramp limits or feeders below a
      substation, takes a few thousand rounds. It can need more than the default 5,000.
    - If a penalty cannot be avoided and is far larger than the prices next to it, the gap can stay
      at a few millionths of the cost.
    - A penalty can be so stiff that the last digit of the total moves its gradient by more than the
      tolerance. The cost is then right, but the gap stays above the tolerance. State such a penalty
      as a :class:`Limit` instead.
    - A stiff objective that couples its entries, such as a peak with very little smoothing, is slow
      if the total has more than 1,000 entries. Up to that size, its Hessian is estimated and used.

    Examples
    --------
    >>> from dpdist import Problem, Users, optimum
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> charging = EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> users = Users(charging, {"max_rate": [[7, 7, 7], [0, 7, 7]], "energy": [4, 2]})
    >>> best = optimum(Problem(LoadVariance([3.0, 1.0, 2.0]), users))
    >>> round(best.cost, 4), best.aggregate.round(4), best.certified
    (24.0, array([1., 3., 2.]), True)

    With prices and a limit, the cheapest hour is full. Its shadow price is what one more kW in that
    hour would save, which is the difference from the next cheapest price:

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
    # Stepping block by block would leave a cluster idle, and compute lazy params once per block.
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
