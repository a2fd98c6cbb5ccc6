"""The solution without privacy, to compare against."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from dpdist._support.checks import Array, number, whole
from dpdist.execution.base import Executor, Session, checked_executor
from dpdist.execution.local import LocalExecutor
from dpdist.interfaces import Objective
from dpdist.model.problem import Problem, require_problem
from dpdist.model.shard import Shard
from dpdist.model.users import shards_of
from dpdist.registry.guards import GuardedObjective
from dpdist.site.projection import minimize_linear, probe, project

#: A batch's allocations, and how far the last round moved them.
_State: TypeAlias = tuple[Array, Array]

_ROUNDS_PER_CHECK = 4
_GROWTH = 1.1  # of the step, in one round
_CAUTION = 0.6  # the share that is taken of the step that the last round would have allowed
_LONGEST_STEP = 1e6  # in multiples of 1/(nL)
_ROUNDING = 1e-14
_PATIENCE = 200  # the fewest rounds without progress that count as a stall


@attrs.frozen(kw_only=True, eq=False, slots=False)
class Optimum:
    """The outcome of :func:`optimum`. It is computed with no noise, so publish none of it.

    Attributes
    ----------
    cost
        The objective at `aggregate`. It is never below the least cost :math:`U^*`.
    aggregate
        Shape (T,): the sum of all users' allocations.
    gap
        A bound on ``cost`` - :math:`U^*`, up to rounding, or infinity if none is known.
    certified
        Whether `gap` is finite. That takes :meth:`ConstraintSet.minimize_linear` on every set.

    Examples
    --------
    See :func:`optimum`.
    """

    cost: float
    aggregate: Array = attrs.field(repr=False)
    gap: float
    certified: bool
    _allocations: Array | Callable[[], Array] = attrs.field(repr=False)

    @property
    def allocations(self) -> Array:
        """Shape (n, T): one allocation a row of the params, the groups in their order.

        For Dask params it is computed on first use, by running the rounds again.
        """
        if callable(self._allocations):
            object.__setattr__(self, "_allocations", self._allocations())
        return np.asarray(self._allocations)

    def __getstate__(self) -> dict[str, Any]:
        _ = self.allocations  # a pickle holds them, not the params and cluster behind them
        return self.__dict__


def optimum(
    problem: Problem,
    *,
    tolerance: float = 1e-7,
    max_rounds: int = 5000,
    executor: Executor | None = None,
) -> Optimum:
    r"""Solve without privacy, by accelerated projected gradient descent with restarts.

    By convexity, an aggregate :math:`x` with gradient :math:`g` has

    .. math:: U(x) - U^* \le g \cdot x - \sum_i \min_{r \in C(a_i)} g \cdot r .

    Where every set offers :meth:`ConstraintSet.minimize_linear`, this is the certified gap.
    Otherwise the search stops on an estimate from the length of its steps, which proves nothing,
    and the result says so: ``certified`` is False and ``gap`` is infinite.

    Parameters
    ----------
    problem
        Clipping limits and ``size=`` play no part.
    tolerance
        Stop when the gap is at most this share of the cost. For that purpose the cost is held
        between 1e-6 and 100 times what has been saved since the start, where each user takes
        their point nearest zero. So a cost of zero is reached, and a constant that dwarfs the
        rest of the cost does not end the search early.
    max_rounds
        The most projections for each user.
    executor
        Where the users' side runs. It holds two arrays of shape (n, T).

    Warns
    -----
    RuntimeWarning
        If the rounds run out, or progress stops, short of the tolerance. The result is still
        feasible, and its gap still holds.

    Examples
    --------
    >>> from dpdist import Problem, Users
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> charging = EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> users = Users(charging, {"max_rate": [[7, 7, 7], [0, 7, 7]], "energy": [4, 2]})
    >>> best = optimum(Problem(LoadVariance([3.0, 1.0, 2.0]), users))
    >>> round(best.cost, 4), best.aggregate.round(4), best.certified
    (24.0, array([1., 3., 2.]), True)
    """
    objective = GuardedObjective(require_problem(problem).objective)
    tolerance, max_rounds = number("tolerance", tolerance), whole("max_rounds", max_rounds)
    executor, shards = checked_executor(executor) or LocalExecutor(), shards_of(problem.users)
    size = sum(shard.rows if shard.counts is None else int(shard.counts.sum()) for shard in shards)
    with executor._open(shards, objective.dimension) as session:
        check = functools.partial(
            probe, dimension=objective.dimension, tolerate=[False] * len(shards)
        )
        session.probe(objective.dimension, check)
        descent = _Descent(objective, session, size)
        gap = _converge(descent, tolerance, max_rounds)
        allocations: Array | Callable[[], Array]
        if any(shard.is_lazy for shard in shards):
            allocations = functools.partial(_replay, descent.steps, shards, executor)
        else:
            allocations = _gather(session.stream(_allocations), shards, objective.dimension)
    return Optimum(
        cost=descent.cost,
        aggregate=descent.total,
        gap=gap,
        certified=math.isfinite(gap),
        allocations=allocations,
    )


@attrs.frozen(eq=False)
class _Step:
    """One round for a batch. It answers with its sum, and two products of its movements."""

    move: Array
    momentum: float

    def __call__(self, batch: Shard, state: _State | None) -> tuple[_State, Array]:
        if state is None:
            new = movement = previous = project(batch, self.move)
        else:
            last, previous = state
            points = self.momentum * previous
            points += last
            points += self.move
            new = project(batch, points)
            # The points' memory is reused, unless the set handed it back.
            spare = None if np.may_share_memory(new, points) else points
            movement = np.subtract(new, last, out=spare)
        products = [batch.weigh(np.vecdot(movement, other)) for other in (movement, previous)]
        return (new, movement), np.append(batch.weigh(new), products)


@attrs.frozen(eq=False)
class _Vertex:
    """A batch's least inner product with a direction, or NaN if its set cannot say."""

    direction: Array

    def __call__(self, batch: Shard) -> float:
        vertices = minimize_linear(batch, self.direction)
        return math.nan if vertices is None else float(batch.weigh(vertices) @ self.direction)


class _Descent:
    """FISTA over all users' allocations, steered from their sums alone.

    A step of 1/(nL) is safe even if all users move as one where the cost curves most. They seldom
    do, so the step follows the curvature that the last round met.
    """

    def __init__(self, objective: Objective, session: Session, size: int) -> None:
        self.objective, self.session = objective, session
        self.steps: list[_Step] = []
        self._safe = self._step = 1 / (max(size, 1) * objective.lipschitz)
        self._age = 0  # rounds since the last restart
        self.total = np.zeros(objective.dimension)
        self._squared = self._take(_Step(self.total, 0.0))[0]
        self._travelled = math.sqrt(self._squared)
        self.estimate = math.inf

    def _take(self, step: _Step) -> tuple[float, float]:
        self.steps.append(step)
        answer = self.session.advance(step)
        answer = np.zeros(len(self.total) + 2) if answer is None else answer
        self._change, self.total = answer[:-2] - self.total, answer[:-2]
        self.cost = self.objective.value(self.total)
        self.gradient = self.objective.gradient(self.total)
        return float(answer[-2]), float(answer[-1])

    def advance(self) -> None:
        momentum = self._age / (self._age + 3)
        ahead = self.total + momentum * self._change
        gradient, step, before = self.objective.gradient(ahead), self._step, self._squared
        cost = self.cost
        squared, overlap = self._take(_Step(-step * gradient, momentum))
        self._squared = squared

        # The squared distance, over all users, from the points ahead to the new allocations.
        distance = squared - 2 * momentum * overlap + momentum**2 * before
        bend = float((self.gradient - gradient) @ (self.total - ahead))
        allowed = distance / bend if bend > 0 else math.inf
        longest = min(_GROWTH * step, _CAUTION * allowed, _LONGEST_STEP * self._safe)
        self._step = max(self._safe, longest)
        overshot = step > max(self._safe, allowed) and self.cost > cost
        # O'Donoghue and Candès's test, which unlike one on the cost works down to rounding.
        uphill = momentum * overlap > squared
        self._age = 0 if overshot or uphill else self._age + 1

        # The gradient mapping times the distance to a solution bounds the gap. The length of the
        # path so far stands in for that distance.
        self._travelled += math.sqrt(squared)
        mapping = (math.sqrt(squared) + momentum * math.sqrt(before)) / step
        self.estimate = mapping * self._travelled


def _converge(descent: _Descent, tolerance: float, max_rounds: int) -> float:
    """Advance until the gap, or else its estimate, is small enough. Return the certified gap."""
    start, lower, gap = descent.cost, -math.inf, math.inf
    record, record_cost, record_round = math.inf, math.inf, 0
    while True:
        for _ in range(min(_ROUNDS_PER_CHECK, max_rounds - len(descent.steps))):
            descent.advance()
        cost, total, gradient = descent.cost, descent.total, descent.gradient
        rounds = len(descent.steps)
        # Against a large constant in the cost, only the newest bound is free of its rounding.
        gap = cost - lower + 4 * math.ulp(cost)
        bound = float(gradient @ total) - (descent.session.total(_Vertex(gradient)) or 0.0)
        if math.isfinite(bound):
            gap, lower = max(0.0, min(gap, bound)), max(lower, cost - bound)
        error = gap if math.isfinite(bound) else min(gap, descent.estimate)

        saved, length = max(start - cost, 0.0), float(np.linalg.norm(total))
        scale = min(max(abs(cost), 1e-6 * saved), 100 * saved)
        slope = float(np.linalg.norm(gradient)) + descent.objective.lipschitz * length
        noise = _ROUNDING * slope * length
        if error <= max(tolerance * scale, noise):
            return gap
        if error < 0.9 * record or cost < record_cost - 0.01 * tolerance * scale - noise:
            record, record_cost, record_round = min(record, error), min(record_cost, cost), rounds
        if rounds >= max_rounds or rounds > record_round + max(_PATIENCE, record_round):
            break
    if error > tolerance * abs(cost):
        remedy = "Raise max_rounds or" if rounds >= max_rounds else "It makes no progress. Raise"
        kind = "a gap" if error == gap else "an estimated gap"
        warnings.warn(
            f"optimum stopped after {rounds} rounds at a cost of {cost:.9g}, with {kind} of "
            f"{error:.2g}. {remedy} the tolerance.",
            RuntimeWarning,
            stacklevel=3,
        )
    return gap


def _allocations(batch: Shard, state: _State) -> tuple[None, tuple[int, Array]]:
    return None, (batch.offset, state[0])


def _rerun(steps: Sequence[_Step], batch: Shard, state: Any) -> tuple[None, tuple[int, Array]]:
    for step in steps:
        state, _ = step(batch, state)
    return _allocations(batch, state)


def _replay(steps: Sequence[_Step], shards: Sequence[Shard], executor: Executor) -> Array:
    dimension = len(steps[0].move)
    with (executor if executor._running else LocalExecutor())._open(shards, dimension) as session:
        return _gather(session.stream(functools.partial(_rerun, steps)), shards, dimension)


def _gather(chunks: Iterable[tuple[int, Array]], shards: Sequence[Shard], dimension: int) -> Array:
    allocations = np.empty((sum(shard.rows for shard in shards), dimension))
    for first, rows in chunks:
        allocations[first : first + len(rows)] = rows
    return allocations
