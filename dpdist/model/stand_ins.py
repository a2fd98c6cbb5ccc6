"""Generic boxes: example users for a set that offers none, sized by its sensitivity alone."""

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist._support.waterfill import project_to_total
from dpdist.interfaces import ConstraintSet
from dpdist.privacy.sensitivity import Sensitivity, bounds_of

#: The range of a user's l1 norm, in multiples of the l1 sensitivity.
_SIZES_IF_CLIPPED = (0.03, 0.6)
_SIZES_IF_DECLARED = (0.2, 60.0)
_SIZES_IF_KNOWN = (0.2, 5.0)  # in multiples of the typical l1 norm instead


@attrs.frozen
class StandIns(ConstraintSet):
    """A box, which also has a fixed sum in the rows where ``has_total`` is 1."""

    limits: Sensitivity
    all_have_totals: bool
    size: float | None = None  # a typical l1 norm, if one is known

    def sensitivity(self) -> Sensitivity:
        return self.limits

    def project(
        self, points: Array, /, *, lower: Array, upper: Array, total: Array, has_total: Array
    ) -> Array:
        answers: Array = np.clip(points, lower, upper)
        rows = has_total > 0
        floor = lower[rows]
        answers[rows] = floor + project_to_total(
            points[rows] - floor, upper[rows] - floor, total[rows] - floor.sum(axis=1)
        )
        return answers

    def examples(self, dimension: int, count: int, rng: np.random.Generator) -> dict[str, Array]:
        def some(share: float) -> Array:
            return (rng.random((count, 1)) < share).astype(np.float64)

        first, length = rng.integers([[[0]], [[1]]], dimension + 1, (2, count, 1))
        in_window = (np.arange(dimension) - first) % dimension < length
        scattered = rng.random((count, dimension)) < length / dimension
        is_open = np.where(some(0.3), True, np.where(some(0.2), scattered, in_window))
        slots = np.maximum(is_open.sum(axis=1, keepdims=True), 1)
        least, most = _SIZES_IF_CLIPPED if self.limits.is_clipped else _SIZES_IF_DECLARED
        least, most = (least, most) if self.size is None else _SIZES_IF_KNOWN
        unit = self.size or bounds_of(self.limits, dimension).l1
        size = unit * least * (most / least) ** rng.random((count, 1))
        has_total = some(1.0 if self.all_have_totals else 0.5)
        is_balanced = some(0.5 if self.limits.lower < 0 < self.limits.upper else 0.0)
        is_negative = some(1.0 if self.limits.upper == 0 else 0.3 * (self.limits.lower < 0))
        # A fixed sum that is not balanced around zero fills only part of its box.
        filled = np.where(has_total * (1 - is_balanced), rng.uniform(0.1, 0.9, (count, 1)), 1.0)
        height = is_open * size / slots / filled
        upper = np.minimum(height * np.maximum(is_balanced, 1 - is_negative), self.limits.upper)
        lower = np.maximum(-height * np.maximum(is_balanced, is_negative), self.limits.lower)
        total = (1 - is_balanced) * filled * (upper + lower).sum(axis=1, keepdims=True)
        return {"lower": lower, "upper": upper, "total": total[:, 0], "has_total": has_total[:, 0]}
