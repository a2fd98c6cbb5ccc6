"""What a batch of users does with a signal: project it, and add up the clipped reports.

NumPy's floating-point warnings are off in every task. They depend on the data, and a caller may
have made them errors, which would let one user stop a round.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.errors import DPDistError
from dpdist.model.shard import Shard
from dpdist.privacy.encoding import Encoding, clip
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.privacy.votes import nearest_cells
from dpdist.site.projection import project, project_or_nan, sum_reports

_NO_ROWS: IntArray = np.zeros(0, dtype=np.int64)


@attrs.frozen(eq=False)
class Faults:
    """The rows for which a clipped set failed, and the first cause. They never leave the site."""

    rows: IntArray = _NO_ROWS
    cause: str | None = None

    def __add__(self, later: Self) -> "Faults":
        if not later.rows.size:
            return self
        return Faults(np.union1d(self.rows, later.rows), self.cause or later.cause)


@attrs.frozen(eq=False)
class Tally:
    """A partial sum, the faults behind it, and how many rows it lacks an allocation for."""

    total: Any
    faults: Faults = attrs.field(factory=Faults)
    lost: int = 0

    def __add__(self, other: Self) -> "Tally":
        with np.errstate(all="ignore"):
            total = self.total + other.total
        rows = np.concatenate([self.faults.rows, other.faults.rows])  # later rows, so no sorting
        faults = Faults(rows, self.faults.cause or other.faults.cause)
        return Tally(total, faults, self.lost + other.lost)


@attrs.frozen(eq=False)
class Move:
    """One signal as users act on it; see `algorithms.base.Broadcast`."""

    signal: Array
    step: float | None
    weight: float
    clipping: bool  # false only where there is no privacy to keep


def respond(
    batch: Shard, sensitivity: Sensitivity, move: Move, last: Array | None
) -> tuple[Array, Faults]:
    """The projections, and the rows of the problem for which they are not finite.

    Clipping bounds a report whatever the set does, so there one user's fault stops nothing.
    """
    point = move.signal
    if move.step is not None:
        point = -move.step * point
        if batch.starts is not None:  # steps are sized for owners, so an owner's rows share one
            rows = np.diff(batch.starts, append=batch.rows)
            point = point / np.repeat(rows, rows)[:, None]
        point = point if last is None else last + point
    if not sensitivity.is_clipped:
        return project(batch, point), Faults()
    projections, cause = project_or_nan(batch, point)
    if cause is None:
        return projections, Faults()
    failed = np.flatnonzero(~np.isfinite(projections).all(axis=1))
    return projections, Faults(batch.offset + failed, cause)


def carried_point(
    projections: Array, failed: IntArray, sensitivity: Sensitivity, move: Move
) -> Array:
    """The point from which users take their next step.

    A declared bound holds only after the clamp, and the induction behind the paper's Lemma 13
    applies it to this point, so the point is clamped too. Clipped sets need no induction.
    """
    if move.clipping and not sensitivity.is_clipped:
        return clip(projections, sensitivity)
    return without(projections, failed)


def without(allocations: Array, failed: IntArray) -> Array:
    if failed.size:
        allocations = allocations.copy()
        allocations[failed] = 0.0
    return allocations


@attrs.frozen(eq=False)
class IntegerReport:
    """Project the signal, and sum the encoded reports exactly. It keeps no state."""

    move: Move
    sensitivities: Sequence[Sensitivity]
    encodings: Sequence[Encoding]

    @np.errstate(all="ignore")
    def __call__(self, batch: Shard) -> Tally:
        encoding, sensitivity = self.encodings[batch.group], self.sensitivities[batch.group]
        try:
            fused = sum_reports(batch, self.move.signal, encoding)
        except DPDistError:
            if not sensitivity.is_clipped:
                raise
            # Only the user at fault may leave the fused path: the plain one can round differently.
            if batch.rows > 1:
                middle = batch.rows // 2
                return self(batch.part(0, middle)) + self(batch.part(middle, batch.rows))
            fused = None
        if fused is not None:
            return Tally(fused)
        projections, faults = respond(batch, sensitivity, self.move, None)
        failed = faults.rows - batch.offset
        reports = encoding.encode(batch.by_owner(without(projections, failed)))
        return Tally(batch.weigh(reports), faults)


@attrs.frozen(eq=False)
class VoteReport:
    """Project each signal, and count the users by their nearest centre. It keeps no state."""

    moves: Sequence[Move]
    sensitivities: Sequence[Sensitivity]
    edges: Sequence[int]
    centres: Array

    def __call__(self, batch: Shard) -> Tally:
        # In parts, so that the answers to all signals take about as much memory as those to one.
        parts = batch.batches(math.ceil(batch.rows / len(self.moves)))
        return functools.reduce(operator.add, map(self._count, parts))

    @np.errstate(all="ignore")
    def _count(self, batch: Shard) -> Tally:
        answers, all_faults = [], Faults()
        for move in self.moves:
            projections, faults = respond(batch, self.sensitivities[batch.group], move, None)
            answers.append(batch.by_owner(without(projections, faults.rows - batch.offset)))
            all_faults += faults
        votes = np.zeros(len(self.centres), dtype=np.int64)
        cells = nearest_cells(answers, self.edges, self.centres)  # one per owner, or else per row
        np.add.at(votes, cells, 1 if batch.counts is None else batch.counts)
        return Tally(votes, all_faults)


@attrs.frozen(eq=False)
class FloatReport:
    """Step from the last point, project, and sum the reports in floating point."""

    move: Move
    sensitivities: Sequence[Sensitivity]

    @np.errstate(all="ignore")
    def __call__(self, batch: Shard, last: Array | None) -> tuple[Array, Tally]:
        sensitivity = self.sensitivities[batch.group]
        projections, faults = respond(batch, sensitivity, self.move, last)
        failed = faults.rows - batch.offset
        reports = carried = carried_point(projections, failed, sensitivity, self.move)
        if self.move.clipping and sensitivity.is_clipped:
            reports = clip(batch.by_owner(carried), sensitivity)
        return carried, Tally(batch.weigh(reports), faults)
