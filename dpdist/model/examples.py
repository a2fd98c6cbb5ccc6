"""Public, made-up users with weights. An algorithm is told how they answer."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray, read_only
from dpdist.errors import InputError, PluginError
from dpdist.interfaces import ConstraintSet, Question, Vote
from dpdist.model.params import as_params
from dpdist.model.shard import Shard
from dpdist.model.stand_ins import StandIns
from dpdist.privacy.encoding import clip
from dpdist.privacy.sensitivity import Sensitivity, tightened
from dpdist.privacy.votes import nearest_cells
from dpdist.registry.guards import blaming, name_of, offers, returned_array, sensitivity_of

_SEED = 0  # examples are public, and the same in every solve


@attrs.frozen(eq=False)
class Kind:
    """The examples of one group. Their reports are clipped to `limits`, unless that is None."""

    constraint: ConstraintSet
    params: Mapping[str, Array]
    limits: Sensitivity | None = None

    @property
    def rows(self) -> int:
        return len(next(iter(self.params.values())))

    def take(self, rows: IntArray) -> Self:
        """A copy of these rows, as float64."""
        taken = {n: np.ascontiguousarray(a[rows], np.float64) for n, a in self.params.items()}
        return attrs.evolve(self, params={name: read_only(a) for name, a in taken.items()})

    def respond(self, point: Array) -> Array:
        shape = (self.rows, len(point))
        with blaming(self.constraint, "project"):
            answers = self.constraint.project(np.broadcast_to(point, shape), **self.params)
        return returned_array(self.constraint, "project of its examples", answers, shape)


@attrs.frozen(eq=False)
class WeightedExamples:
    """`dpdist.Examples` describes it. The rows are those of the `kinds`, one after another."""

    kinds: tuple[Kind, ...]
    weights: Array
    certainty: float = 1.0

    @property
    def groups(self) -> IntArray:
        return np.repeat(np.arange(len(self.kinds)), [kind.rows for kind in self.kinds])

    @property
    def weights_by_kind(self) -> list[Array]:
        return np.split(self.weights, np.cumsum([kind.rows for kind in self.kinds])[:-1])

    @property
    def are_stand_ins(self) -> bool:
        return any(isinstance(kind.constraint, StandIns) for kind in self.kinds)

    def take(self, rows: IntArray) -> Self:
        rows, kinds, first = np.asarray(rows), [], 0
        if (np.diff(rows) < 0).any():
            raise InputError("The rows to take are not sorted. Sort them.")
        for kind in self.kinds:
            own = rows[(rows >= first) & (rows < first + kind.rows)] - first
            kinds.append(kind.take(own))
            first += kind.rows
        return attrs.evolve(self, kinds=tuple(kinds), weights=self.weights[rows])

    def respond(self, point: Array) -> Array:
        return _stacked([kind.respond(point) for kind in self.kinds if kind.rows])

    def answers(self, question: Question | Vote) -> Array:
        dimension = len(question.point)
        edges = question.edges or range(dimension + 1)
        if isinstance(question, Vote):
            answers = [self.respond(point) for point in (question.point, *question.probes)]
            cells = nearest_cells(answers, edges, question.centres)
            return np.equal.outer(cells, np.arange(len(question.centres))).astype(np.float64)
        reports = []
        for kind in (kind for kind in self.kinds if kind.rows):
            answers_of_kind = kind.respond(question.point)
            limits = kind.limits and tightened(kind.limits, question.radius, dimension)
            reports.append(clip(answers_of_kind, limits) if limits else answers_of_kind)
        return np.add.reduceat(_stacked(reports), edges[:-1], axis=1)


def _stacked(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.vstack(arrays)


def drawn(constraint: ConstraintSet, dimension: int, count: int) -> Kind:
    """The set's own examples, checked, or else stand-ins that follow from its sensitivity."""
    rng, params = np.random.default_rng(_SEED), None
    if offers(constraint, "examples"):
        with blaming(constraint, "examples"):
            params = constraint.examples(dimension, count, rng)
    if params is None:
        return stand_ins_for(constraint, dimension, count)
    try:
        return checked_kind(constraint, params)
    except InputError as error:
        raise PluginError(f"{name_of(constraint, 'examples')} gave bad params: {error}") from None


def stand_ins_for(
    constraint: ConstraintSet, dimension: int, count: int, size: float | None = None
) -> Kind:
    """Plain boxes within the set's public range."""
    boxes = StandIns(sensitivity_of(constraint), constraint.fixed_sum, size)
    return Kind(boxes, boxes.examples(dimension, count, np.random.default_rng(_SEED)))


def checked_kind(constraint: ConstraintSet, params: Any) -> Kind:
    """Copy public params, and refuse those that users' params would be refused for."""
    arrays = as_params(constraint, params)
    kind = Kind(constraint, {n: read_only(np.array(a, dtype=float)) for n, a in arrays.items()})
    if not kind.rows:
        raise InputError("There are no rows. Give at least one.")
    Shard(constraint, kind.params, None, None, 0, 0).validate(kind.rows)
    return kind
