"""The solution without privacy, to compare against."""

import math
from typing import Any

import attrs
import numpy as np

from dpdist._checks import Array, number, whole
from dpdist._guards import GuardedObjective
from dpdist.execution.base import Executor, checked_executor
from dpdist.execution.local import LocalExecutor
from dpdist.execution.shard import Shard
from dpdist.model import Problem, require_problem, shards_of


@attrs.frozen(kw_only=True, eq=False)
class Optimum:
    """The outcome of :func:`optimum`. None of it is private."""

    cost: float
    allocations: Array = attrs.field(repr=False)
    aggregate: Array = attrs.field(repr=False)
    gap: float
    certified: bool


@attrs.frozen(eq=False)
class _Step:
    move: Array
    momentum: float

    def __call__(self, batch: Shard, state: Any) -> tuple[Any, Array]:
        if state is None:
            last = new = batch.project(self.move)
        else:
            last, before = state
            new = batch.project(last + self.momentum * (last - before) + self.move)
        return (new, last), batch.weigh(new)


@attrs.frozen(eq=False)
class _Vertex:
    direction: Array

    def __call__(self, batch: Shard) -> Any:
        vertices = batch.minimize_linear(self.direction)
        return math.nan if vertices is None else batch.weigh(vertices) @ self.direction


def optimum(
    problem: Problem,
    *,
    tolerance: float = 1e-7,
    max_rounds: int = 5000,
    executor: Executor | None = None,
) -> Optimum:
    """Solve without privacy, by accelerated projected gradient descent with restarts."""
    objective = GuardedObjective(require_problem(problem).objective)
    tolerance, shards = number("tolerance", tolerance), shards_of(problem.users)
    size = sum(shard.rows if shard.counts is None else int(shard.counts.sum()) for shard in shards)
    step = 1 / (max(size, 1) * objective.lipschitz)
    total = last = zeros = np.zeros(objective.dimension)
    cost, lower, age = math.inf, -math.inf, 0
    with (checked_executor(executor) or LocalExecutor())._open(shards, len(zeros)) as session:
        session.probe(len(zeros), [False] * len(shards))
        for k in range(whole("max_rounds", max_rounds)):
            momentum = max(0, age - 1) / (age + 2)
            gradient = objective.gradient(total + momentum * (total - last))
            new = session.advance(_Step(-step * gradient, momentum))
            last, total = total, zeros if new is None else new
            before, cost = cost, objective.value(total)
            age = 0 if cost > before else age + 1
            if k % 5 == 4:
                gradient = objective.gradient(total)
                bound = float(cost + (session.total(_Vertex(gradient)) or 0.0) - gradient @ total)
                lower = max(lower, bound) if math.isfinite(bound) else lower
                settled = math.isnan(bound) and abs(cost - before) <= 1e-6 * tolerance * abs(cost)
                if settled or cost - lower <= tolerance * abs(cost):
                    break
        rows = list(session.stream(lambda _, state: (None, state[0])))
    return Optimum(
        cost=cost,
        allocations=np.concatenate([np.zeros((0, len(zeros))), *rows]),
        aggregate=total,
        gap=max(0.0, cost - lower),
        certified=math.isfinite(lower),
    )
