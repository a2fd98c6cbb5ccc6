"""The public examples of a run, and the weights that its algorithm gives them."""

import functools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from dpdist._support.checks import Array, number, read_only, whole
from dpdist.coordinator.options import Options
from dpdist.errors import PluginError
from dpdist.model.description import Description
from dpdist.model.examples import WeightedExamples, drawn
from dpdist.privacy.sensitivity import Sensitivity


class ExampleSource:
    """Gives an algorithm its examples, and holds those that it has `published`, if any."""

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
        self._drawn = functools.cache(self._draw)
        self.published: WeightedExamples | None = None

    def draw(self, count: int) -> WeightedExamples:
        """A copy, whose limits the noise does not rest on."""
        examples = self._drawn(whole("count", count))
        kinds = (
            attrs.evolve(k, limits=k.limits and attrs.evolve(k.limits)) for k in examples.kinds
        )
        return attrs.evolve(examples, kinds=tuple(kinds))

    def publish(self, count: int, weights: Array, certainty: float) -> None:
        examples, weights = self._drawn(whole("count", count)), np.array(weights, dtype=np.float64)
        if weights.shape != examples.weights.shape or not 0 < weights.sum() < math.inf:
            raise PluginError("Publish a finite weight for each example, and not all of them zero.")
        if weights.min() < 0:
            raise PluginError("A published weight is negative. Give 0 or more.")
        self.published = WeightedExamples(
            examples.kinds, read_only(weights / weights.sum()), number("certainty", certainty)
        )

    def _draw(self, count: int) -> WeightedExamples:
        sizes = np.array([1 if group.size is None else group.size for group in self._groups], float)
        each = math.ceil(count / len(sizes))
        kinds = [
            attrs.evolve(drawn(group.constraint, self._dimension, each), limits=limits)
            for group, limits in zip(self._groups, self._limits, strict=True)
        ]
        rows = [kind.rows for kind in kinds]
        weights = np.repeat(sizes / sizes.sum() / rows, rows)
        return WeightedExamples(tuple(kinds), read_only(weights))
