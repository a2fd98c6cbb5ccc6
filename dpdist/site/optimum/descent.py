"""Accelerated proximal gradient descent over all users' allocations, steered from their sums."""

import math
from collections.abc import Callable

import numpy as np

from dpdist._support.checks import Array
from dpdist.execution.base import Session
from dpdist.site.optimum.bills import Bill, LeastBill
from dpdist.site.optimum.steps import Step, Sums

ROUNDING = 1e-14
_GROWTH, _FIRST_GROWTH = 1.1, 2.0  # of the step in one round, after and before it meets a curve
_CAUTION = 0.6  # the share that is taken of the step that the last round would have allowed
_OVERSHOOT = 2.0  # a step that is this many times too long may go uphill, and is taken back
_FURTHEST = 1e5  # the longest step, in multiples of one that moves an allocation by its own size


class Descent:
    """FISTA with restarts, for a smooth cost of the total plus the users' own costs.

    A step of 1/(nL) is safe even if all users move as one where the cost curves most. They seldom
    do, and a map changes the figure, so the step follows the curvature that the last round met.
    """

    def __init__(self, session: Session, dimension: int, size: int) -> None:
        self._session, self._size = session, max(size, 1)
        self.steps: list[Step] = []
        self.sums = Sums(np.zeros(dimension))
        self._take(Step(self.sums.total))
        self.start = self.sums
        self.overshot = False
        self.with_costs = True
        self.extent = float(np.abs(self.sums.total).max())  # the largest entry of any total so far
        self._travelled = math.sqrt(self.sums.squared)
        self.begin(curvature=1.0)

    def begin(self, curvature: float) -> None:
        """Turn to a new cost, from the present allocations."""
        self._length, self._growth = 1 / (self._size * curvature), _FIRST_GROWTH
        self.restart()

    def restart(self, stretch: float = 1.0) -> None:
        self._age = 0  # rounds since the last restart
        self._length *= stretch

    @property
    def private_cost(self) -> float:
        return self.sums.private_cost if self.with_costs else 0.0

    @property
    def progress(self) -> float:
        """About how much a plain step from here would save."""
        return self.sums.squared / self.steps[-1].length

    def advance(self, gradient_at: Callable[[Array], Array]) -> None:
        momentum = self._age / (self._age + 3)
        start = self._before if self.overshot else self.sums
        ahead = start.total + momentum * (start.total - self._before.total)
        gradient = gradient_at(ahead)
        length = min(self._length, self._longest(gradient) or math.inf)
        self._take(Step(gradient, length, momentum, self.overshot, self.with_costs))
        end = self.sums

        # The squared distance, over all users, from the points ahead to the new allocations.
        distance = end.squared - 2 * momentum * end.overlap + momentum**2 * start.squared
        change = end.total - ahead
        bend = float((gradient_at(end.total) - gradient) @ change)
        bend -= ROUNDING * float(np.abs(gradient) @ np.abs(change))
        allowed = distance / bend if bend > 0 and distance > 0 else math.inf
        if _CAUTION * allowed < self._growth * length:
            self._growth = _GROWTH
        self._length = min(self._growth * length, _CAUTION * allowed)
        self.overshot = length > _OVERSHOOT * allowed
        # O'Donoghue and Candès's test, which unlike one on the cost works down to rounding.
        uphill = momentum * end.overlap > end.squared
        self._age = 0 if self.overshot or uphill else self._age + 1
        if not self.overshot:
            self._travelled += math.sqrt(end.squared)
            self.extent = max(self.extent, float(np.abs(end.total).max()))

    def least_bill(self, prices: Array) -> Bill:
        length = self._longest(prices) or _FURTHEST * self._length
        return self._session.advance(LeastBill(prices, length, self.with_costs)) or Bill()

    def _longest(self, prices: Array) -> float:
        """A longer step would lose the allocations' digits. It is 0 while nothing sets a scale."""
        money = float(np.linalg.norm(prices)) * self.extent + abs(self.private_cost)
        return _FURTHEST * self._travelled**2 / money if money else 0.0

    def _take(self, step: Step) -> None:
        self.steps.append(step)
        if not step.undo:
            self._before = self.sums
        self.sums = self._session.advance(step) or self.sums
