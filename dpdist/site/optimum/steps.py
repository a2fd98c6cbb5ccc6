"""The users' side of the search: each batch keeps its allocations, and answers with sums."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.execution.base import Executor
from dpdist.execution.local import LocalExecutor
from dpdist.model.answers import at_own_node, contributions_of, slots_per_node, to_own_space
from dpdist.model.shard import Shard
from dpdist.site.allocations import gathered
from dpdist.site.projection import nearest_strictly, total_cost


class State(NamedTuple):
    """A batch's allocations, how far the last round moved them, and the diameters of its sets."""

    allocations: Array
    movement: Array
    diameters: Array | None = None


@attrs.frozen(eq=False)
class Sums:
    """Over users: the total, their own costs, and their movement times itself and the last one."""

    total: Array
    private_cost: float = 0.0
    squared: float = 0.0
    overlap: float = 0.0

    def __add__(self, other: Self) -> "Sums":
        pairs = zip(attrs.astuple(self), attrs.astuple(other), strict=True)
        return Sums(*(mine + theirs for mine, theirs in pairs))


def own_part(batch: Shard, signal: Array) -> Array:
    """A signal as each row sees it, through its node and its map: shape (n, d)."""
    points = at_own_node(batch.constraint, batch.params, signal)
    points = np.broadcast_to(points, (batch.rows, points.shape[-1]))
    return to_own_space(batch.constraint, batch.params, points)


@attrs.frozen(eq=False)
class Step:
    """One proximal gradient step. With `undo` it starts from where the last one did."""

    prices: Array
    length: float = 0.0
    momentum: float = 0.0
    undo: bool = False
    with_costs: bool = True

    def __call__(self, batch: Shard, state: State | None) -> tuple[State, Sums]:
        move = own_part(batch, -self.length * self.prices)
        if state is None:
            new = movement = previous = nearest_strictly(batch, move)
        else:
            last, previous, _ = state
            last = last - previous if self.undo else last
            points = self.momentum * previous
            points += last
            points += move
            new = nearest_strictly(batch, points, self.length * self.with_costs)
            # The points' memory is reused, unless the set handed it back.
            spare = None if np.may_share_memory(new, points) else points
            movement = np.subtract(new, last, out=spare)
        slots = slots_per_node(batch.constraint, len(self.prices))
        sums = Sums(
            batch.total(contributions_of(batch.constraint, batch.params, new, slots)),
            total_cost(batch, new),
            *(float(batch.weigh(np.vecdot(movement, other))) for other in (movement, previous)),
        )
        return State(new, movement, state and state.diameters), sums


def allocations_of(batch: Shard, state: State) -> tuple[None, tuple[int, Array]]:
    return None, (batch.offset, state.allocations)


def replay(steps: Sequence[Step], shards: Sequence[Shard], executor: Executor) -> Array:
    """The allocations after these steps, in a session of their own."""

    def rerun(batch: Shard, _: None) -> tuple[None, tuple[int, Array]]:
        state, _sums = steps[0](batch, None)
        for step in steps[1:]:
            state, _sums = step(batch, state)
        return allocations_of(batch, state)

    dimension = len(steps[0].prices)
    with (executor if executor._running else LocalExecutor())._open(shards, dimension) as session:
        return gathered(session.stream(rerun), sum(shard.rows for shard in shards), dimension)
