"""Each user's allocation, from the signals and that user's own params. None of it is reported."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.model.shard import Shard
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.site.projection import project_or_nan
from dpdist.site.responses import Faults, Move, Tally, carried_point, respond, without


@attrs.frozen(eq=False)
class History:
    """For each round, the sum of some users' allocations and the furthest any is from its set."""

    totals: Array
    distances: Array

    def __add__(self, other: Self) -> "History":
        with np.errstate(all="ignore"):
            return History(self.totals + other.totals, np.maximum(self.distances, other.distances))


@attrs.frozen(eq=False)
class Settlement:
    """Compute allocations afresh from the signals, so that none has to be stored."""

    moves: Sequence[Move]
    sensitivities: Sequence[Sensitivity]

    @np.errstate(all="ignore")
    def allocate(self, batch: Shard) -> tuple[Array, Tally]:
        ((average, all_faults),) = collections.deque(self._averages(batch, self._needed()), 1)
        failed = all_faults.rows - batch.offset
        lost = failed[~np.isfinite(average[failed]).all(axis=1)]
        return average, Tally(batch.weigh(without(average, lost)), all_faults, len(lost))

    def tally(self, batch: Shard) -> Tally:
        return self.allocate(batch)[1]

    def rows(self, batch: Shard, _: object) -> tuple[None, tuple[int, Array, Tally]]:
        return None, (batch.offset, *self.allocate(batch))

    @np.errstate(all="ignore")
    def history(self, batch: Shard) -> History:
        totals, distances = [], []
        for average, _ in self._averages(batch, self.moves):
            nearest, _ = project_or_nan(batch, np.nan_to_num(average))
            totals.append(batch.weigh(average))
            distances.append(np.abs(nearest - average).max())
        return History(np.array(totals), np.array(distances))

    def _averages(self, batch: Shard, moves: Sequence[Move]) -> Iterator[tuple[Array, Faults]]:
        """The allocations after each move, and all faults up to then."""
        sensitivity = self.sensitivities[batch.group]
        average: Any = None
        last, all_faults = None, Faults()
        for move in moves:
            projections, faults = respond(batch, sensitivity, move, last)
            all_faults += faults
            if move.step is not None:
                last = carried_point(projections, faults.rows - batch.offset, sensitivity, move)
            if move.weight == 1:
                average = projections
            elif move.weight > 0:  # so written that a rate always at its limit stays exactly there
                average = average + move.weight * (projections - average)
            yield average, all_faults

    def _needed(self) -> Sequence[Move]:
        if any(move.step is not None for move in self.moves):
            return self.moves
        restart = max(index for index, move in enumerate(self.moves) if move.weight == 1)
        return [move for move in self.moves[restart:] if move.weight > 0]
