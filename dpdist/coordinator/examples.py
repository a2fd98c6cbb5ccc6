"""The example users of a run, and the weights that its algorithm gives them."""

import functools
import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from dpdist._support.checks import Array, number, read_only, whole
from dpdist._support.rows import loaded
from dpdist.coordinator.options import Options
from dpdist.errors import InputError, PluginError
from dpdist.model.description import Description
from dpdist.model.examples import Kind, WeightedExamples, drawn, stand_ins_for
from dpdist.model.priors import thinned
from dpdist.privacy.sensitivity import Sensitivity

#: Enough to see whether a set offers examples.
_FEW = 100


class ExampleSource:
    """Supplies an algorithm's example users, and keeps the last ones that it has `published`."""

    def __init__(
        self,
        options: Options,
        description: Description,
        sensitivities: Sequence[Sensitivity],
        dimension: int,
    ) -> None:
        self._groups = description.groups
        self._limits = [each if math.isfinite(options.epsilon) else None for each in sensitivities]
        self._dimension = dimension
        self._nodes = description._nodes
        constraints = [group.constraint for group in self._groups]
        self._prior = options.prior and options.prior._for_groups(constraints, dimension)
        self._drawn = functools.cache(self._draw)
        self.published: WeightedExamples | None = None

    def draw(self, count: int) -> WeightedExamples:
        return self._drawn(whole("count", count))

    def stand_ins(self, count: int, size: float) -> WeightedExamples:
        make = functools.partial(stand_ins_for, size=number("size", size))
        return self._for_groups(self._from_sets(whole("count", count), make))

    def publish(self, examples: WeightedExamples, weights: Array, certainty: float) -> None:
        weights = np.array(weights, dtype=np.float64)
        if weights.shape == (self._nodes, len(examples.weights)):
            examples, weights = _on_each_node(examples, weights)
        if weights.shape != examples.weights.shape or not 0 < weights.sum() < math.inf:
            raise PluginError("Publish a finite weight for each example, and not all of them zero.")
        if weights.min() < 0:
            raise PluginError("A published weight is negative. Give 0 or more.")
        if not all(kind.rows for kind in examples.kinds):
            raise PluginError("Publish some examples of every group.")
        kinds = tuple(attrs.evolve(kind, at_one_node=False) for kind in examples.kinds)
        self.published = WeightedExamples(
            kinds, read_only(weights / weights.sum()), number("certainty", certainty)
        )

    def refuse_stand_ins(self) -> None:
        for group, kind in zip(self._groups, self._drawn(_FEW).kinds, strict=True):
            if kind.stands_in:
                raise InputError(
                    f"{type(group.constraint).__name__} offers no examples, so there are none to "
                    "learn weights for. Write its examples method, or give the solver a prior."
                )

    def _draw(self, count: int) -> WeightedExamples:
        return self._for_groups(
            thinned(self._prior, count) if self._prior else self._from_sets(count, drawn)
        )

    def _for_groups(self, examples: WeightedExamples) -> WeightedExamples:
        """Give the examples their groups' clipping limits, and their shares if those are public."""
        by_group = examples.weights_by_kind
        sizes = [
            weights.sum() if group.size is None else group.size
            for group, weights in zip(self._groups, by_group, strict=True)
        ]
        shares = np.array(sizes, dtype=np.float64) / sum(sizes)
        weights = [share * each / each.sum() for share, each in zip(shares, by_group, strict=True)]
        kinds = [
            attrs.evolve(kind, limits=limits)
            for kind, limits in zip(examples.kinds, self._limits, strict=True)
        ]
        return attrs.evolve(
            examples, kinds=tuple(kinds), weights=read_only(np.concatenate(weights))
        )

    def _from_sets(self, count: int, make: Callable[..., Kind]) -> WeightedExamples:
        """Make about `count` examples, with the same total weight for every group."""
        each = math.ceil(count / len(self._groups))
        kinds = tuple(make(group.constraint, self._dimension, each) for group in self._groups)
        rows = np.array([kind.rows for kind in kinds])
        return WeightedExamples(kinds, np.repeat(1 / rows, rows), are_made_up=True)


def _on_each_node(examples: WeightedExamples, weights: Array) -> tuple[WeightedExamples, Array]:
    """A copy of an example for each node where it has weight, and the weights of those copies."""
    row, node = np.nonzero(weights.T)
    copies, kinds = examples.take(row), []
    for group, kind in enumerate(copies.kinds):
        placed = loaded({"node": node[copies.groups == group]}) if len(weights) > 1 else {}
        kinds.append(attrs.evolve(kind, params={**kind.params, **placed}))
    return attrs.evolve(copies, kinds=tuple(kinds)), weights[node, row]
