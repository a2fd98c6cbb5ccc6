"""For each kind of question: what the sites are sent, and how their answers pass the gate.

The bounds of an algorithm's question are derived here, in one place. So the clipping that the sites
are asked for and the noise that the gate adds cannot disagree.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.algorithms.base import BlockSums, Cells, FunctionOfSum
from dpdist.messages import kinds
from dpdist.privacy.encoding import block_bounds, ceiling_for, grid_for, over_blocks, resolving
from dpdist.privacy.gate import Gate, Noisy, noise_scale
from dpdist.privacy.sensitivity import Bounds, Sensitivity, report_bounds, tightened
from dpdist.privacy.votes import STEPS_PER_VOTE, VOTE_BOUNDS


class BlockSumsRelease:
    """The sums over blocks of slots of at most `users` reports, added up as integers."""

    def __init__(
        self, question: BlockSums, signal: Array, sensitivities: Sequence[Sensitivity], users: int
    ) -> None:
        dimension = len(signal)
        self.entries = len(question.edges) - 1
        self._edges = question.edges
        self._radius = question.radius
        self._bounds = report_bounds(sensitivities, dimension, self._radius)
        self._grid = grid_for(self._bounds, dimension)
        if not all(tightened(each, self._radius, dimension).is_clipped for each in sensitivities):
            self._grid = resolving(self._grid, signal)
        self._ceiling = ceiling_for(users, self._bounds, self._grid)

    @property
    def bounds(self) -> Bounds:
        """How far one user can move the block sums, before rounding."""
        return over_blocks(self._bounds, self._edges)

    def scale(self, multiplier: float, norm: str) -> float:
        """The scale of the noise that the gate would add, in the units of the problem."""
        in_steps = block_bounds(self._bounds, self._grid, self._edges)
        return noise_scale(multiplier, in_steps, norm) * self._grid

    def request(self, **fields: Any) -> kinds.Request:
        return kinds.IntegerSumRequest(
            radius=self._radius, grid=self._grid, ceiling=self._ceiling, **fields
        )

    def release(self, gate: Gate, answers: Sequence[Any]) -> Noisy:
        return gate.release_integers(_exact_sum(answers), self._bounds, self._grid, self._edges)


class VoteRelease:
    """The number of votes for each cell, with one vote per user."""

    bounds = VOTE_BOUNDS

    def __init__(self, question: Cells, users: int) -> None:
        ceiling_for(users, VOTE_BOUNDS, 1 / STEPS_PER_VOTE)  # refuses counts that could overflow
        self.entries = question.counts
        self._question = question

    def scale(self, multiplier: float, norm: str) -> float:
        return noise_scale(multiplier, self.bounds, norm)

    def request(self, **fields: Any) -> kinds.Request:
        question = self._question
        return kinds.VoteRequest(
            edges=list(question.edges),
            probes=[probe.point.tolist() for probe in question.probes],
            probe_cost_weights=[probe.cost_weight for probe in question.probes],
            by_node=question.nodes > 1,
            centres=question.centres.tolist(),
            **fields,
        )

    def release(self, gate: Gate, answers: Sequence[Any]) -> Noisy:
        return gate.release_votes(_exact_sum(answers))


def _exact_sum(answers: Sequence[Any]) -> IntArray:
    totals = np.array([list(map(int, answer.total)) for answer in answers], dtype=np.int64)
    return np.asarray(totals.sum(axis=0))


class FunctionRelease:
    """A function of the floating-point sum, with bounds that its algorithm proves."""

    def __init__(self, question: FunctionOfSum, dimension: int, *, exact: bool) -> None:
        self._question = question
        if exact:
            grid_for(question.bounds, dimension)  # refuses absurd units before any charge

    def request(self, **fields: Any) -> kinds.Request:
        return kinds.FloatSumRequest(**fields)

    def release(self, gate: Gate, answers: Sequence[Any]) -> Noisy:
        total = np.array([answer.total for answer in answers], dtype=np.float64).sum(axis=0)
        return gate.release_floats(self._question.function(total), self._question.bounds)
