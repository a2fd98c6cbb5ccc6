"""What a batch of users does with a signal: project it, and add up the clipped reports.

NumPy's floating-point warnings are off in every task. They depend on the data, and a caller may
have turned them into errors, which would let one user stop a round.

A set's own `sum_reports` is called *fused*, because it projects, encodes and sums in one pass.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist._support.rows import loaded
from dpdist.errors import DPDistError, InputError
from dpdist.model.answers import Answers, at_own_node, node_of, spread, sum_by_node, traits_of
from dpdist.model.shard import Shard
from dpdist.privacy.encoding import Encoding, clip
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.privacy.votes import nearest_cells
from dpdist.site.projection import (
    answer_or_nan,
    answer_strictly,
    failed_rows,
    may_fuse,
    sum_reports,
)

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
    """A sum over some rows, their faults, and how many of them have no allocation (`lost`)."""

    total: Any
    faults: Faults = attrs.field(factory=Faults)
    lost: int = 0
    private_cost: float = 0.0
    clipped: IntArray = _NO_ROWS  # filled only if the allocations do not show who is clipped

    def __add__(self, other: Self) -> "Tally":
        with np.errstate(all="ignore"):
            total = self.total + other.total
        rows = np.concatenate([self.faults.rows, other.faults.rows])  # later rows, so no sorting
        faults = Faults(rows, self.faults.cause or other.faults.cause)
        cost, clipped = self.private_cost + other.private_cost, [self.clipped, other.clipped]
        return Tally(total, faults, self.lost + other.lost, cost, np.concatenate(clipped))


@attrs.frozen(eq=False)
class Move:
    """One signal as users act on it; see `algorithms.base.Broadcast`."""

    signal: Array
    step: float | None
    weight: float
    clipping: bool  # false only at an infinite epsilon
    cost_weight: float = 0.0


def respond(
    batch: Shard, sensitivity: Sensitivity, move: Move, last: Array | None
) -> tuple[Answers, Faults]:
    """The answers, and the rows of the problem for which they are not finite.

    Clipping bounds a report whatever the set does, so one user's fault does not stop a clipped set.
    """
    point = at_own_node(batch.constraint, batch.params, move.signal)
    if move.step is not None:
        if traits_of(batch.constraint).has_map:
            raise InputError(
                'Users with a map cannot follow the steps of "projected-gradient". '
                "Give them a signal of the default algorithm."
            )
        point = -move.step * point
        if batch.starts is not None:  # steps are sized for owners, so an owner's rows share one
            rows = batch.rows_per_owner
            point = point / np.repeat(rows, rows)[:, None]
        point = point if last is None else last + point
    if not sensitivity.is_clipped:
        return answer_strictly(batch, point), Faults()
    answers, cause = answer_or_nan(batch, point, move.cost_weight)
    if cause is None:
        return answers, Faults()
    return answers, Faults(batch.offset + failed_rows(answers), cause)


def _contributions(batch: Shard, sensitivity: Sensitivity, move: Move) -> tuple[Array, Faults]:
    """What each row adds to its node's part of the total, which is nothing if it failed."""
    answers, faults = respond(batch, sensitivity, move, None)
    return without(answers.contributions, faults.rows - batch.offset), faults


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
        """Whether a user's report is fused depends on their own number of rows, not on others'."""
        is_weighed = self.move.cost_weight and traits_of(batch.constraint).has_cost
        if is_weighed or not may_fuse(batch.constraint):
            return self._step_by_step(batch)
        if batch.starts is None or len(batch.starts) == batch.rows:
            return self._fused(batch)
        is_alone = np.repeat(batch.rows_per_owner == 1, batch.rows_per_owner)
        if not is_alone.any():
            return self._step_by_step(batch)
        fused = _for_owners_in(np.flatnonzero(is_alone), batch, self._fused)
        return fused + _for_owners_in(np.flatnonzero(~is_alone), batch, self._step_by_step)

    def _fused(self, batch: Shard) -> Tally:
        """For a batch in which no owner has several rows."""
        try:
            total = sum_reports(batch, self.move.signal, self.encodings[batch.group])
        except DPDistError:
            if not self.sensitivities[batch.group].is_clipped:
                raise
            # The two paths can round differently, so only the user at fault may leave this one.
            if middle := batch.rows // 2:
                halves = batch.part(0, middle), batch.part(middle, batch.rows)
                return self._fused(halves[0]) + self._fused(halves[1])
            total = None
        return self._step_by_step(batch) if total is None else Tally(total)

    def _step_by_step(self, batch: Shard) -> Tally:
        encoding = self.encodings[batch.group]
        contributions, faults = _contributions(batch, self.sensitivities[batch.group], self.move)
        if not has_located_owners(batch):
            return Tally(batch.total(encoding.encode(batch.by_owner(contributions))), faults)
        owner, node, sums = sums_by_owner_and_node(batch, contributions)
        reports = side_by_side(encoding.encode, owner, sums)
        nodes = traits_of(batch.constraint).nodes
        return Tally(sum_by_node(node, nodes, np.ones_like(node), reports), faults)


def _for_owners_in(rows: IntArray, batch: Shard, report: Callable[[Shard], Tally]) -> Tally:
    starts = np.flatnonzero(np.isin(rows, np.asarray(batch.starts)))
    tally = report(attrs.evolve(batch, params=loaded(batch.params, rows), starts=starts, offset=0))
    return Tally(tally.total, Faults(batch.offset + rows[tally.faults.rows], tally.faults.cause))


def has_located_owners(shard: Shard) -> bool:
    return shard.starts is not None and traits_of(shard.constraint).nodes > 1


def sums_by_owner_and_node(batch: Shard, contributions: Array) -> tuple[IntArray, IntArray, Array]:
    """An owner, a node and a sum for each node that an owner uses, in the order of the owners."""
    nodes = traits_of(batch.constraint).nodes
    owner = np.repeat(np.arange(len(batch.rows_per_owner)), batch.rows_per_owner)
    places, place_of_row = np.unique(owner * nodes + node_of(batch.params), return_inverse=True)
    sums = np.zeros((len(places), contributions.shape[1]))
    np.add.at(sums, place_of_row, contributions)
    return places // nodes, places % nodes, sums


def side_by_side(rule: Callable[[Array], Any], owner: IntArray, sums: Array) -> Any:
    """Clip or encode all the sums of each owner as one report."""
    slots, nodes_used = sums.shape[1], np.bincount(owner)[owner]
    reports = np.empty(sums.shape, dtype=rule(sums[:1]).dtype)
    for used in np.unique(nodes_used):  # no padding, so that no other owner can change a norm
        joined = sums[nodes_used == used].reshape(-1, used * slots)
        reports[nodes_used == used] = rule(joined).reshape(-1, slots)
    return reports


@attrs.frozen(eq=False)
class VoteReport:
    """Answer each signal, and count the users by their nearest centre. It keeps no state."""

    moves: Sequence[Move]
    sensitivities: Sequence[Sensitivity]
    edges: Sequence[int]
    centres: Array
    by_node: bool = False

    def __call__(self, batch: Shard) -> Tally:
        # Split the batch, so that the answers to all signals need about as much memory as to one.
        copies = len(self.moves) * (traits_of(batch.constraint).nodes if self._is_whole else 1)
        parts = batch.batches(math.ceil(batch.rows / copies))
        return functools.reduce(operator.add, map(self._count, parts))

    @property
    def _is_whole(self) -> bool:
        """Whether a profile covers the whole total, and not just the user's own node."""
        return self.edges[-1] == len(self.moves[0].signal)

    @np.errstate(all="ignore")
    def _count(self, batch: Shard) -> Tally:
        cells, faults = self._cells(batch)  # one per owner, or else per row
        nodes = 1 if self._is_whole or not self.by_node else traits_of(batch.constraint).nodes
        if nodes > 1:  # an owner votes where their first row is
            node = node_of(batch.params)
            cells += len(self.centres) * (node if batch.starts is None else node[batch.starts])
        votes = np.zeros(nodes * len(self.centres), dtype=np.int64)
        np.add.at(votes, cells, 1 if batch.counts is None else batch.counts)
        return Tally(votes, faults)

    def _cells(self, batch: Shard) -> tuple[IntArray, Faults]:
        answers, all_faults = [], Faults()
        if len(self.centres) == 1:
            voters = batch.rows if batch.starts is None else len(batch.starts)
            return np.zeros(voters, dtype=np.int64), all_faults
        for move in self.moves:
            contributions, faults = _contributions(batch, self.sensitivities[batch.group], move)
            if self._is_whole:
                contributions = spread(batch.constraint, batch.params, contributions)
            answers.append(batch.by_owner(contributions))
            all_faults += faults
        return nearest_cells(answers, self.edges, self.centres), all_faults


@attrs.frozen(eq=False)
class FloatReport:
    """Step from the last point, project, and sum the reports in floating point."""

    move: Move
    sensitivities: Sequence[Sensitivity]

    @np.errstate(all="ignore")
    def __call__(self, batch: Shard, last: Array | None) -> tuple[Array, Tally]:
        sensitivity = self.sensitivities[batch.group]
        (projections, _), faults = respond(batch, sensitivity, self.move, last)
        failed = faults.rows - batch.offset
        reports = carried = carried_point(projections, failed, sensitivity, self.move)
        if self.move.clipping and sensitivity.is_clipped:
            reports = clip(batch.by_owner(carried), sensitivity)
        return carried, Tally(batch.weigh(reports), faults)
