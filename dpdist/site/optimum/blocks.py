"""Blocks of users that step one after another. Each block adapts its own step length."""

import collections
import math
from collections.abc import Callable, Sequence

import numpy as np

from dpdist._support.checks import Array
from dpdist.execution.base import Session
from dpdist.model.shard import Shard
from dpdist.site.optimum.steps import Step, Sums

ROUNDING = 1e-14
_MAX_BLOCKS = 16
_MIN_ENTRIES = 2**15  # per block: with fewer, the overhead of a call exceeds its work
_FIRST_GROWTH = 2.0  # the step grows by this factor per round, until curvature first limits it
#: After that it grows by this fraction per round. The fraction shrinks each time that the step is
#: cut, because a step that is too long for the curvature loses the momentum.
_GROWTH = 0.1
_CUTS_TO_HALVE = 20  # after this many cuts, the growth is half as large
_CAUTION = 0.6  # a step is at most this fraction of what the last round's curvature allowed
_OVERSHOOT = 2.0  # a step that is this many times too long may go uphill, and is undone


def split(shards: Sequence[Shard], dimension: int) -> list[list[Shard]]:
    """Blocks that each hold about the same share of every group."""
    entries = sum(shard.rows * shard.width(dimension) for shard in shards)
    count = min(max(entries // _MIN_ENTRIES, 1), _MAX_BLOCKS)
    blocks: list[list[Shard]] = [[] for _ in range(count)]
    for shard in shards:
        cuts = shard.cuts(shard.rows * index // count for index in range(count))
        for block, start, stop in zip(blocks, cuts, cuts[1:], strict=False):
            block.append(shard.part(start, stop))
    return [block for block in blocks if block] or [list(shards)]


class Block:
    """Some of the users, in an executor session of their own.

    A step of 1/(nL) is safe even if all n users move together in the direction where the cost
    curves most. They seldom do, and a map changes that bound. So each step's length follows the
    curvature that the previous step met.
    """

    def __init__(self, session: Session, shards: Sequence[Shard], dimension: int) -> None:
        self.session = session
        # Only lazy params need the earlier steps, to compute the allocations again.
        kept = None if any(shard.is_lazy for shard in shards) else 1
        self.steps = collections.deque([Step(np.zeros(dimension))], kept)
        self.sums = self._before = session.advance(self.steps[0]) or Sums(np.zeros(dimension))
        self._size = max(1, sum(int(shard.users_per_row.sum()) for shard in shards))
        self.begin(curvature=1.0)

    def begin(self, curvature: float) -> None:
        self.length = 1 / (self._size * curvature)
        self._growth, self._cuts = _FIRST_GROWTH, 0

    def lead(self, momentum: float) -> Array:
        """How far momentum alone would move the total."""
        return momentum * (self.sums.total - self._before.total)

    def advance(
        self,
        ahead: Array,
        gradient_at: Callable[[Array], Array],
        momentum: float,
        with_costs: bool,
    ) -> Array:
        """Step from the total `ahead`, which includes the block's `lead`. Return the new total."""
        start, lead, undo = self.sums, self.lead(momentum), False
        while True:
            gradient, length = gradient_at(ahead), self.length
            self.steps.append(Step(gradient, length, momentum, undo, with_costs))
            end = self.session.advance(self.steps[-1]) or start
            change = end.total - start.total - lead
            total = ahead + change
            bend = float((gradient_at(total) - gradient) @ change)
            bend -= ROUNDING * float(np.abs(gradient) @ np.abs(change))
            # The squared distance, over all users, from the points ahead to the new allocations.
            distance = end.squared - 2 * momentum * end.overlap + momentum**2 * start.squared
            distance = max(distance, ROUNDING * end.squared)
            allowed = distance / bend if bend > 0 and distance > 0 else math.inf
            if _CAUTION * allowed < self._growth * length:
                self._cuts += 1
                self._growth = 1 + _GROWTH / (1 + self._cuts / _CUTS_TO_HALVE)
            self.length = min(self._growth * length, _CAUTION * allowed)
            # Undoing a step loses the momentum, so accept an overshoot that is small in comparison.
            if length <= _OVERSHOOT * allowed or length * bend <= _OVERSHOOT * end.squared:
                self._before, self.sums = start, end
                return total
            ahead, lead, momentum, undo = ahead - lead, 0 * lead, 0.0, True
