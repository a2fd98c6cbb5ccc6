"""The users' side of the search: each batch keeps its allocations, and answers with sums."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.execution.base import Executor
from dpdist.execution.local import LocalExecutor
from dpdist.model.answers import (
    at_own_node,
    contributions_of,
    costs_of,
    nearest,
    slots_per_node,
    to_own_space,
    traits_of,
)
from dpdist.model.shard import Shard
from dpdist.site.allocations import gathered
from dpdist.site.projection import refuse_failures


class State(NamedTuple):
    """A batch's allocations, how far the last round moved them, and the diameters of its sets."""

    allocations: Array
    movement: Array
    diameters: Array | None = None


@attrs.frozen(eq=False)
class Sums:
    """Sums over the users, after a step."""

    total: Array
    private_cost: float = 0.0
    squared: float = 0.0  # the squared norm of this step's movement
    overlap: float = 0.0  # the inner product of this movement with the previous one

    def __add__(self, other: Self) -> "Sums":
        return Sums(
            self.total + other.total,
            self.private_cost + other.private_cost,
            self.squared + other.squared,
            self.overlap + other.overlap,
        )


def own_part(batch: Shard, signal: Array) -> Array:
    """A signal as each row sees it, through its node and its map: shape (n, d), or (d,) for all."""
    points = at_own_node(batch.constraint, batch.params, signal)
    if not traits_of(batch.constraint).has_map:
        return points
    points = np.broadcast_to(points, (batch.rows, points.shape[-1]))
    return to_own_space(batch.constraint, batch.params, points)


@attrs.frozen(eq=False)
class Step:
    """One proximal gradient step. With `undo`, it replaces the previous step."""

    prices: Array
    length: float = 0.0
    momentum: float = 0.0
    undo: bool = False
    with_costs: bool = True

    def __call__(self, batch: Shard, state: State | None) -> tuple[State, Sums]:
        constraint, params = batch.constraint, batch.params
        move = own_part(batch, -self.length * self.prices)
        if state is None:
            points = np.broadcast_to(move, (batch.rows, move.shape[-1]))
            new = movement = previous = nearest(constraint, params, points)
        else:
            last, previous, _ = state
            last = last - previous if self.undo else last
            points = self.momentum * previous
            points += last
            points += move
            new = nearest(constraint, params, points, self.length * self.with_costs)
            # The points' memory is reused, unless the set handed it back.
            spare = None if np.may_share_memory(new, points) else points
            movement = np.subtract(new, last, out=spare)
        squared = float(batch.weigh(np.vecdot(movement, movement)))
        if not math.isfinite(squared):  # checking the sum saves a pass over the allocations
            refuse_failures(batch, new)
        slots = slots_per_node(constraint, len(self.prices))
        contributions = contributions_of(constraint, params, new, slots)
        total = batch.total(contributions)
        if not np.isfinite(total).all():
            refuse_failures(batch, contributions, "map_to_total")
        overlap = float(batch.weigh(np.vecdot(movement, previous)))
        sums = Sums(total, total_cost(batch, new), squared, overlap)
        return State(new, movement, state and state.diameters), sums


def total_cost(batch: Shard, allocations: Array) -> float:
    """The sum of the users' own costs."""
    if not traits_of(batch.constraint).has_cost:
        return 0.0
    costs = costs_of(batch.constraint, batch.params, allocations)
    refuse_failures(batch, costs[:, None], "private_cost")
    return float(batch.weigh(costs))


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
