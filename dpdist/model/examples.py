"""Weighted public example users, whose answers an algorithm can compute for free."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist._support.rows import loaded, rows_in
from dpdist.errors import InputError, PluginError
from dpdist.interfaces import ConstraintSet, Question, Vote
from dpdist.model import answers
from dpdist.model.params import as_params
from dpdist.model.shard import Shard
from dpdist.model.stand_ins import StandIns
from dpdist.model.wrappers.base import innermost
from dpdist.model.wrappers.located import Located
from dpdist.model.wrappers.with_cost import WithCost, costs_like
from dpdist.privacy.encoding import clip
from dpdist.privacy.sensitivity import Sensitivity, tightened
from dpdist.privacy.votes import nearest_cells
from dpdist.registry.guards import blaming, name_of, offers, returned_array, sensitivity_of

_SEED = 0  # examples are public, and the same in every solve


@attrs.frozen(eq=False)
class Kind:
    """The example users of one group. Their reports are clipped to `limits`, if that is set."""

    constraint: ConstraintSet
    params: Mapping[str, Array]
    limits: Sensitivity | None = None
    at_one_node: bool = False

    @property
    def rows(self) -> int:
        return rows_in(self.params)

    @property
    def stands_in(self) -> bool:
        return isinstance(innermost(self.constraint), StandIns)

    @property
    def nodes(self) -> IntArray:
        is_located = answers.traits_of(self.constraint).nodes > 1
        return answers.node_of(self.params) if is_located else np.zeros(self.rows, dtype=np.int64)

    def take(self, rows: IntArray) -> Self:
        """A copy of these rows, as float64."""
        return attrs.evolve(self, params=loaded(self.params, rows))

    def respond(self, point: Array, cost_weight: float = 0.0) -> Array:
        found = answers.answer(self.constraint, self.params, self._points(point), cost_weight)
        return self._in_the_total(found.contributions)

    def costs(self, point: Array, cost_weight: float) -> Array:
        if not answers.traits_of(self.constraint).has_cost:
            return np.zeros(self.rows)
        found = answers.answer(self.constraint, self.params, self._points(point), cost_weight)
        costs = answers.costs_of(self.constraint, self.params, found.allocations)
        return returned_array(self.constraint, "private_cost of its examples", costs, costs.shape)

    def respond_freely(self, point: Array) -> Array:
        points = self._points(point)
        own = answers.to_own_space(self.constraint, self.params, points)
        return self._in_the_total(
            answers.contributions_of(self.constraint, self.params, own, points.shape[1])
        )

    def _points(self, point: Array) -> Array:
        if not self.at_one_node:
            point = answers.at_own_node(self.constraint, self.params, point)
        return np.broadcast_to(point, (self.rows, point.shape[-1]))

    def _in_the_total(self, contributions: Array) -> Array:
        source, shape = "project of its examples", contributions.shape
        finite = returned_array(self.constraint, source, contributions, shape)
        return finite if self.at_one_node else answers.spread(self.constraint, self.params, finite)


@attrs.frozen(eq=False)
class WeightedExamples:
    """The implementation of `dpdist.Examples`. Its rows are those of the `kinds`, in order."""

    kinds: tuple[Kind, ...]
    weights: Array
    certainty: float = 1.0
    are_made_up: bool = False  # True if drawn from the sets, False for a caller's prior

    @property
    def groups(self) -> IntArray:
        return np.repeat(np.arange(len(self.kinds)), [kind.rows for kind in self.kinds])

    @property
    def nodes(self) -> IntArray:
        return np.concatenate([kind.nodes for kind in self.kinds])

    @property
    def weights_by_kind(self) -> list[Array]:
        return np.split(self.weights, np.cumsum([kind.rows for kind in self.kinds])[:-1])

    @property
    def are_stand_ins(self) -> bool:
        return any(kind.stands_in for kind in self.kinds)

    def take(self, rows: IntArray) -> Self:
        rows, kinds, first = np.asarray(rows), [], 0
        if (np.diff(rows) < 0).any():
            raise InputError("The rows to take are not sorted. Sort them.")
        for kind in self.kinds:
            own = rows[(rows >= first) & (rows < first + kind.rows)] - first
            kinds.append(kind.take(own))
            first += kind.rows
        return attrs.evolve(self, kinds=tuple(kinds), weights=self.weights[rows])

    def with_costs_like(self, rows: IntArray, *, shuffled: bool) -> Self:
        if not self.are_made_up:
            return self
        rng, kinds = np.random.default_rng(_SEED), []
        for kind, models in zip(self.kinds, self.take(rows).kinds, strict=True):
            costs = costs_like(kind.constraint, models.params, kind.rows, rng, shuffled=shuffled)
            kinds.append(attrs.evolve(kind, params={**kind.params, **loaded(costs)}))
        return attrs.evolve(self, kinds=tuple(kinds))

    def at_one_node(self) -> Self:
        kinds = tuple(attrs.evolve(kind, at_one_node=True) for kind in self.kinds)
        return attrs.evolve(self, kinds=kinds)

    def respond(self, point: Array, cost_weight: float = 0.0) -> Array:
        ends = np.cumsum([kind.rows for kind in self.kinds])
        points = np.split(point, ends[:-1]) if point.ndim == 2 else [point] * len(ends)
        asked = zip(self.kinds, points, strict=True)
        return _stacked([kind.respond(own, cost_weight) for kind, own in asked if kind.rows])

    def costs(self, point: Array, cost_weight: float = 0.0) -> Array:
        return np.concatenate([kind.costs(point, cost_weight) for kind in self.kinds if kind.rows])

    def respond_freely(self, point: Array) -> Array:
        return _stacked([kind.respond_freely(point) for kind in self.kinds if kind.rows])

    def answers(self, question: Question | Vote) -> Array:
        dimension = len(question.point)
        edges = question.edges or range(dimension + 1)
        if isinstance(question, Vote):
            return self._votes(question, edges)
        reports = []
        for kind in (kind for kind in self.kinds if kind.rows):
            answers_of_kind = kind.respond(question.point, question.cost_weight)
            limits = kind.limits and tightened(kind.limits, question.radius, dimension)
            reports.append(clip(answers_of_kind, limits) if limits else answers_of_kind)
        return np.add.reduceat(_stacked(reports), edges[:-1], axis=1)

    def _votes(self, vote: Vote, edges: Sequence[int]) -> Array:
        nodes, centres = len(vote.point) // edges[-1], len(vote.centres)
        signals: list[Question | Vote] = [vote, *vote.probes]
        whole = (self.respond(each.point, each.cost_weight) for each in signals)
        at_own_node = [each.reshape(len(each), nodes, -1).sum(axis=1) for each in whole]
        cells = nearest_cells(at_own_node, edges, vote.centres)
        if vote.by_node and nodes > 1:
            cells, centres = cells + centres * self.nodes, centres * nodes
        return np.equal.outer(cells, np.arange(centres)).astype(np.float64)


def _stacked(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.vstack(arrays)


def drawn(constraint: ConstraintSet, dimension: int, count: int) -> Kind:
    """Draw and check a set's own examples, or make generic boxes if it offers none."""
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
    """Make generic boxes within the public range of the set's sensitivity."""
    boxes: ConstraintSet = StandIns(sensitivity_of(constraint), constraint.fixed_sum, size)
    traits = answers.traits_of(constraint)
    if traits.has_cost:
        boxes = WithCost(boxes, typical_cost=getattr(constraint, "typical_cost", 1.0))
    if traits.nodes > 1:
        boxes = Located(boxes, traits.nodes)
    params: Any = boxes.examples(dimension, count, np.random.default_rng(_SEED))
    return Kind(boxes, params)


def checked_kind(constraint: ConstraintSet, params: Any) -> Kind:
    """Copy public params, after the same checks that real users' params get."""
    arrays = as_params(constraint, params)
    kind = Kind(constraint, loaded(arrays, np.arange(rows_in(arrays))))
    if not kind.rows:
        raise InputError("There are no rows. Give at least one.")
    Shard(constraint, kind.params, None, None, 0, 0).validate(kind.rows)
    return kind
