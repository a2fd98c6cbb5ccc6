"""Each user's allocation, from the signals and that user's own params. None of it is reported."""

import collections
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.errors import DPDistError
from dpdist.model.answers import Answers, costs_of, nearest, traits_of
from dpdist.model.shard import Shard
from dpdist.privacy.encoding import clip
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.site.projection import failed_rows
from dpdist.site.responses import (
    Faults,
    Move,
    Tally,
    carried_point,
    has_located_owners,
    respond,
    side_by_side,
    sums_by_owner_and_node,
    without,
)

_ROUNDING = 1e-9  # clipping by less than this fraction of the largest entry is only rounding


@attrs.frozen(eq=False)
class History:
    """For each round: some users' total, private costs and largest distance from their sets."""

    totals: Array
    private_costs: Array
    distances: Array

    @np.errstate(all="ignore")
    def __add__(self, other: Self) -> "History":
        return History(
            self.totals + other.totals,
            self.private_costs + other.private_costs,
            np.maximum(self.distances, other.distances),
        )


@attrs.frozen(eq=False)
class Settlement:
    """Computes allocations from the signals on demand, so that they do not have to be stored."""

    moves: Sequence[Move]
    sensitivities: Sequence[Sensitivity]

    @np.errstate(all="ignore")
    def allocate(self, batch: Shard) -> tuple[Array, Tally]:
        ((average, faults),) = collections.deque(self._averages(batch, self._needed()), 1)
        lost = failed_rows(average) if faults.rows.size else faults.rows
        total = batch.total(without(average.contributions, lost))
        tally = Tally(total, faults, len(lost), _private_cost(batch, average.allocations))
        if lists_clipped(batch):
            rows = _clipped_in(batch, average.contributions, self.sensitivities[batch.group])
            tally = attrs.evolve(tally, clipped=batch.offset + rows)
        return average.allocations, tally

    def tally(self, batch: Shard) -> Tally:
        return self.allocate(batch)[1]

    def rows(self, batch: Shard, _: object) -> tuple[None, tuple[int, Array, Tally]]:
        return None, (batch.offset, *self.allocate(batch))

    @np.errstate(all="ignore")
    def history(self, batch: Shard) -> History:
        totals, costs, distances = [], [], []
        for (allocations, contributions), _ in self._averages(batch, self.moves):
            totals.append(batch.total(contributions))
            costs.append(_private_cost(batch, allocations))
            distances.append(_distance_from_sets(batch, allocations))
        return History(np.array(totals), np.array(costs), np.array(distances))

    def _averages(self, batch: Shard, moves: Sequence[Move]) -> Iterator[tuple[Answers, Faults]]:
        """The allocations after each move, and all faults up to then."""
        sensitivity = self.sensitivities[batch.group]
        average: Any = None
        last, all_faults = None, Faults()
        for move in moves:
            answers, faults = respond(batch, sensitivity, move, last)
            all_faults += faults
            if move.step is not None:
                failed = faults.rows - batch.offset
                last = carried_point(answers.allocations, failed, sensitivity, move)
            if move.weight == 1:
                average = answers
            elif move.weight > 0:
                average = _blended(average, answers, move.weight)
            yield average, all_faults

    def _needed(self) -> Sequence[Move]:
        """The moves that affect the final allocations."""
        if any(move.step is not None for move in self.moves):
            return self.moves
        restart = max(index for index, move in enumerate(self.moves) if move.weight == 1)
        return [move for move in self.moves[restart:] if move.weight > 0]


def _blended(old: Answers, new: Answers, weight: float) -> Answers:
    """A weighted average, in a form that leaves an entry exactly as it is if both agree on it."""
    allocations = old.allocations + weight * (new.allocations - old.allocations)
    if new.contributions is new.allocations:
        return Answers(allocations, allocations)
    return Answers(
        allocations, old.contributions + weight * (new.contributions - old.contributions)
    )


def _private_cost(batch: Shard, allocations: Array) -> float:
    """The batch's private cost. If the set raises it is NaN, so that the allocations are kept."""
    try:
        return float(batch.weigh(costs_of(batch.constraint, batch.params, allocations)))
    except DPDistError:
        return np.nan


def _distance_from_sets(batch: Shard, allocations: Array) -> float:
    try:
        projections = nearest(batch.constraint, batch.params, np.nan_to_num(allocations))
    except DPDistError:
        return np.nan
    return float(np.abs(projections - allocations).max())


def lists_clipped(shard: Shard) -> bool:
    """Whether the params are needed, besides the allocations, to tell which rows are clipped."""
    return traits_of(shard.constraint).has_map or has_located_owners(shard)


def _clipped_in(batch: Shard, contributions: Array, limits: Sensitivity) -> IntArray:
    if not has_located_owners(batch):
        return clipped_rows(contributions, batch.starts, limits)
    owner, _, sums = sums_by_owner_and_node(batch, contributions)
    reports = side_by_side(lambda joined: clip(joined, limits), owner, sums)
    is_clipped = np.bincount(owner, _differ(sums, reports)) > 0
    return np.flatnonzero(np.repeat(is_clipped, batch.rows_per_owner))


@np.errstate(all="ignore")
def clipped_rows(contributions: Array, starts: IntArray | None, limits: Sensitivity) -> IntArray:
    """The rows for which clipping changes the report, or the owner's, by more than rounding."""
    sums = contributions if starts is None else np.add.reduceat(contributions, starts)
    is_clipped = _differ(sums, clip(sums, limits))
    if starts is not None:
        is_clipped = np.repeat(is_clipped, np.diff(starts, append=len(contributions)))
    return np.flatnonzero(is_clipped)


def _differ(sums: Array, reports: Array) -> Any:
    return np.abs(reports - sums).max(axis=1) > _ROUNDING * np.abs(sums).max(axis=1)


def gathered(chunks: Iterable[tuple[int, Array]], rows: int, width: int) -> Array:
    """One array from chunks and their first rows. Zeros pad the narrower allocations.

    `width` is used only if there are no chunks.
    """
    whole = np.zeros((rows, 0))
    for first, chunk in chunks:
        if chunk.shape[1] > whole.shape[1]:
            narrower, whole = whole, np.zeros((rows, chunk.shape[1]))
            whole[:first, : narrower.shape[1]] = narrower[:first]
        whole[first : first + len(chunk), : chunk.shape[1]] = chunk
    return whole if whole.shape[1] else np.zeros((rows, width))
