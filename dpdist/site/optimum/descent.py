"""Accelerated proximal gradient descent over all users' allocations, steered from their sums."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dpdist._support.checks import Array
from dpdist.errors import InputError
from dpdist.site.optimum.bills import Bill, LeastBill
from dpdist.site.optimum.blocks import Block

_RUN_UP = 4  # the rounds after a restart until the momentum is a half
_BOUNDLESS = 1e100
_FURTHEST = 1e5  # the longest step, in multiples of one that moves an allocation by its own size


class Descent:
    """FISTA with restarts, for a smooth cost of the total plus the users' own costs.

    In a round the blocks step one after another, each at the prices that the last one left. A
    block that holds a tenth of the users can step ten times as far as all could together.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks = blocks
        self.with_costs = True
        self.rounds = self._age = 0  # the age is the rounds since the last restart
        self.extent = 0.0  # the largest entry of any total so far
        self._travelled = 0.0
        self._add_up()
        self.start = self.sums
        #: The mean total within the last round. Its prices waver less than those of the last one.
        self.mean = self.sums.total

    @property
    def private_cost(self) -> float:
        return self.sums.private_cost if self.with_costs else 0.0

    @property
    def first_private_cost(self) -> float:
        return self.start.private_cost if self.with_costs else 0.0

    @property
    def progress(self) -> float:
        """About how much the last round saved, at a steady pace."""
        return sum(block.sums.squared / block.steps[-1].length for block in self._blocks)

    def begin(self, curvature: float) -> None:
        """Turn to a new cost, from the present allocations."""
        self._age = 0
        for block in self._blocks:
            block.begin(curvature)

    def restart(self, stretch: float) -> None:
        self._age = 0
        for block in self._blocks:
            block.length *= stretch

    def advance(self, gradient_at: Callable[[Array], Array]) -> None:
        momentum = self._age / (self._age + _RUN_UP)
        ahead = self.sums.total + sum(block.lead(momentum) for block in self._blocks)
        longest = self._longest(gradient_at(ahead)) or math.inf
        totals = []
        for block in self._blocks:
            block.length = min(block.length, longest)
            ahead = block.advance(ahead, gradient_at, momentum, self.with_costs)
            totals.append(ahead)
        self._add_up()
        if self.extent > _BOUNDLESS:
            raise InputError(
                "The cost falls without end, so there is no optimum. Bound the users' sets, or "
                "add a Limit."
            )
        self.mean = np.mean(totals, axis=0)
        # O'Donoghue and Candès's test, which unlike one on the cost works down to rounding.
        overlap = sum(block.sums.overlap / block.steps[-1].length for block in self._blocks)
        uphill = momentum * overlap > self.progress
        self._age = 0 if uphill else self._age + 1

    def least_bill(self, prices: Array) -> Bill:
        length = self._longest(prices) or _FURTHEST * self._blocks[0].length
        step = LeastBill(prices, length, self.with_costs)
        return sum((block.session.advance(step) or Bill() for block in self._blocks), Bill())

    def _longest(self, prices: Array) -> float:
        """A longer step would lose the allocations' digits. It is 0 while nothing sets a scale."""
        money = float(np.linalg.norm(prices)) * self.extent + abs(self.private_cost)
        return _FURTHEST * self._travelled**2 / money if money else 0.0

    def _add_up(self) -> None:
        first, *others = (block.sums for block in self._blocks)
        self.sums = sum(others, first)
        self.rounds += 1
        self.extent = max(self.extent, float(np.abs(self.sums.total).max()))
        self._travelled += math.sqrt(self.sums.squared)
