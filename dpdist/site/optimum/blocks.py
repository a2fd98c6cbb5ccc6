"""Blocks of users that step in turn. Each finds its own length of step."""

import collections
import math
from collections.abc import Callable, Sequence

import numpy as np

from dpdist._support.checks import Array
from dpdist.execution.base import Session
from dpdist.model.shard import Shard
from dpdist.site.optimum.steps import Step, Sums

ROUNDING = 1e-14
_MOST_BLOCKS = 16
_LEAST_ENTRIES = 2**15  # in a block: with fewer, a call costs more than its work
_FIRST_GROWTH = 2.0  # of the step in one round, until it meets a curve
#: After that it grows by this share. The share fades as the step is cut again and again, because a
#: step that outgrows its curve costs the momentum.
_GROWTH, _CUTS_TO_HALVE = 0.1, 20
_CAUTION = 0.6  # the share that is taken of the step that the last round would have allowed
_OVERSHOOT = 2.0  # a step that is this many times too long may go uphill, and is taken back


def split(shards: Sequence[Shard], dimension: int) -> list[list[Shard]]:
    """Blocks that each hold about the same share of every group."""
    entries = sum(shard.rows * shard.width(dimension) for shard in shards)
    count = min(max(entries // _LEAST_ENTRIES, 1), _MOST_BLOCKS)
    blocks: list[list[Shard]] = [[] for _ in range(count)]
    for shard in shards:
        cuts = shard.cuts(shard.rows * index // count for index in range(count))
        for block, start, stop in zip(blocks, cuts, cuts[1:], strict=False):
            block.append(shard.part(start, stop))
    return [block for block in blocks if block] or [list(shards)]


class Block:
    """Some users in a session of their own.

    A step of 1/(nL) is safe even if all n move as one where the cost curves most. They seldom do,
    and a map changes the figure, so the step follows the curvature that the last one met.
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
            # Taking a step back loses the momentum, so bear one that is small beside the momentum.
            if length <= _OVERSHOOT * allowed or length * bend <= _OVERSHOOT * end.squared:
                self._before, self.sums = start, end
                return total
            ahead, lead, momentum, undo = ahead - lead, 0 * lead, 0.0, True
