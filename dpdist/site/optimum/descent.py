"""Accelerated proximal gradient descent over all users' allocations, steered from their sums."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dpdist._support.checks import Array
from dpdist.errors import InputError
from dpdist.site.optimum.bills import Bill, LeastBill
from dpdist.site.optimum.blocks import Block

_RUN_UP = 4  # this many rounds after a restart, the momentum is one half
_UNBOUNDED = 1e100  # a total this large means that the cost has no minimum
_FURTHEST = 1e5  # the longest step, in multiples of one that moves an allocation by its own size


class Descent:
    """FISTA with restarts, for a smooth cost of the total plus the users' own costs.

    In a round the blocks step one after another, each at the prices that the previous one left. A
    block that holds a tenth of the users can step ten times as far as all could together.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks = blocks
        self.with_costs = True
        self.rounds = 0
        self._age = 0  # the rounds since the last restart
        self.extent = 0.0  # the largest entry of any total so far
        self._travelled = 0.0
        self._add_up()
        self.start = self.sums
        #: The mean total within the last round. Its prices vary less than those at the final total.
        self.mean = self.sums.total

    @property
    def private_cost(self) -> float:
        return self.sums.private_cost if self.with_costs else 0.0

    @property
    def first_private_cost(self) -> float:
        return self.start.private_cost if self.with_costs else 0.0

    @property
    def progress(self) -> float:
        """Roughly how much the last round lowered the cost, estimated from how far users moved."""
        return sum(block.sums.squared / block.steps[-1].length for block in self._blocks)

    def begin(self, curvature: float) -> None:
        """Start descending on a new cost, from the current allocations."""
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
        if self.extent > _UNBOUNDED:
            raise InputError(
                "The cost falls without end, so there is no optimum. Bound the users' sets, or "
                "add a Limit."
            )
        self.mean = np.mean(totals, axis=0)
        # O'Donoghue and Candès's restart test. Unlike one on the cost, it works down to rounding.
        overlap = sum(block.sums.overlap / block.steps[-1].length for block in self._blocks)
        uphill = momentum * overlap > self.progress
        self._age = 0 if uphill else self._age + 1

    def least_bill(self, prices: Array) -> Bill:
        length = self._longest(prices) or _FURTHEST * self._blocks[0].length
        step = LeastBill(prices, length, self.with_costs)
        return sum((block.session.advance(step) or Bill() for block in self._blocks), Bill())

    def _longest(self, prices: Array) -> float:
        """The longest step that keeps the allocations' digits, or 0 if no scale is known yet."""
        cost_scale = float(np.linalg.norm(prices)) * self.extent + abs(self.private_cost)
        return _FURTHEST * self._travelled**2 / cost_scale if cost_scale else 0.0

    def _add_up(self) -> None:
        first, *others = (block.sums for block in self._blocks)
        self.sums = sum(others, first)
        self.rounds += 1
        self.extent = max(self.extent, float(np.abs(self.sums.total).max()))
        self._travelled += math.sqrt(self.sums.squared)
