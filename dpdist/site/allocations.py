"""Each user's allocation, from the signals and that user's own params. None of it is reported."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.model.shard import Shard
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.site.responses import Faults, Move, Tally, carried_point, respond, without


@attrs.frozen(eq=False)
class Settlement:
    """Compute allocations afresh from the signals, so that none has to be stored."""

    moves: Sequence[Move]
    sensitivities: Sequence[Sensitivity]

    @np.errstate(all="ignore")
    def allocate(self, batch: Shard) -> tuple[Array, Tally]:
        sensitivity = self.sensitivities[batch.group]
        average: Any = None
        last, all_faults = None, Faults()
        for move in self._needed():
            projections, faults = respond(batch, sensitivity, move, last)
            all_faults += faults
            if move.step is not None:
                last = carried_point(projections, faults.rows - batch.offset, sensitivity, move)
            if move.weight == 1:
                average = projections
            else:  # written so that a rate at its limit in every round stays exactly there
                average = average + move.weight * (projections - average)
        failed = all_faults.rows - batch.offset
        lost = failed[~np.isfinite(average[failed]).all(axis=1)]
        return average, Tally(batch.weigh(without(average, lost)), all_faults, len(lost))

    def tally(self, batch: Shard) -> Tally:
        return self.allocate(batch)[1]

    def rows(self, batch: Shard, _: object) -> tuple[None, tuple[int, Array, Tally]]:
        return None, (batch.offset, *self.allocate(batch))

    def _needed(self) -> Sequence[Move]:
        if any(move.step is not None for move in self.moves):
            return self.moves
        restart = max(index for index, move in enumerate(self.moves) if move.weight == 1)
        return [move for move in self.moves[restart:] if move.weight > 0]
