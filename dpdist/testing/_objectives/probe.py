"""Checked calls to the objective under test, and measurements of its natural scales.

Scales and allowed errors are measured from the objective's results. They never depend on
``lipschitz``, because that is the claim under test.
"""

import math
import numbers
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from dpdist._support.checks import Array, checked, number, read_only, whole
from dpdist.errors import InputError
from dpdist.interfaces import Objective
from dpdist.testing._shared.patterns import patterns
from dpdist.testing._shared.rules import Violation, raised

_EVERYWHERE = (
    "Noise can put the total anywhere, even far below zero. Subtract the largest argument before "
    "you take exponentials, and guard logarithms, roots and divisions against bad arguments."
)
#: The magnitudes of x at which the gradient is examined for bends.
_LENGTHS = 10.0 ** np.arange(-24, 25)
#: An intercept counts as rounding error if it is below `_FAINTEST_BEND` times the gradient, or if
#: it varies along its ray by more than `_STEADY` times its own size.
_FAINTEST_BEND = 1e-9
_STEADY = 0.05
#: A value near the smallest scale may be a difference of terms this many times as large.
_CANCELLATION = 1e3
#: Rounding is measured at `_PLACES` places on a segment, each covering at most `_SPAN` of it.
_PLACES = 15
_SPAN = 1 / 32
#: The rounding error is this quantile of those measurements, times this safety factor.
_QUANTILE = 0.7
_MARGIN = 4


@attrs.frozen(kw_only=True, slots=False)
class ObjectiveProbe:
    """The arguments of `check_objective`, with the helper methods that all its rules use."""

    objective: Objective
    scale: float | None = attrs.field(**checked(number, optional=True))
    tolerance: float = attrs.field(**checked(number))
    effort: float = attrs.field(**checked(number))

    def amount(self, usual: int) -> int:
        return max(4, round(usual * self.effort))

    @cached_property
    def dimension(self) -> int:
        return int(self._attribute("dimension", whole))

    @cached_property
    def lipschitz(self) -> float:
        return float(self._attribute("lipschitz", partial(number, zero=True)))

    def _attribute(self, name: str, check: Any) -> Any:
        try:
            return check(name, getattr(self.objective, name))
        except (AttributeError, InputError) as error:
            fix = f"Give the objective its `{name}`, as a field or a property."
            raise Violation(str(error), fix, rule="interface") from error

    def value(self, x: Array) -> float:
        result = self._call("value", x)
        if isinstance(result, np.ndarray) and result.ndim == 0:
            result = result.item()
        if not isinstance(result, numbers.Real):
            finding = f"value(x) returned {result!r:.60}."
            raise Violation(finding, "Return a single float.", rule="interface", x=x)
        if not math.isfinite(result):
            raise Violation(f"value(x) is {result}.", _EVERYWHERE, rule="extreme-scales", x=x)
        return float(result)

    def gradient(self, x: Array) -> Array:
        result = self._call("gradient", x)
        if not (
            isinstance(result, np.ndarray)
            and result.shape == x.shape
            and result.dtype.kind in "fiu"
        ):
            fix = f"Return a NumPy array of floats with shape {x.shape}."
            raise Violation(f"gradient(x) returned {result!r:.60}.", fix, rule="interface", x=x)
        if not np.isfinite(result).all():
            finding = "gradient(x) contains NaN or infinity."
            raise Violation(finding, _EVERYWHERE, rule="extreme-scales", x=x)
        return np.array(result, dtype=np.float64)

    def _call(self, method: str, x: Array) -> Any:
        try:
            return getattr(self.objective, method)(read_only(x))
        except Exception as error:
            fix = f"Accept any x of shape (dimension,). {_EVERYWHERE}"
            raise raised(f"{method}(x)", error, fix, x=x) from error

    @cached_property
    def rays(self) -> Array:
        """Two opposite directions, each with entries that are all different."""
        ramp = 1.1 * (1 + np.arange(self.dimension) / self.dimension)
        return np.stack([ramp, -ramp])

    @cached_property
    def scales(self) -> tuple[float, float]:
        """The smallest and the largest of the distances that `_features` finds."""
        if self.scale is not None:
            return self.scale, self.scale
        sizes = [size for ray in self.rays for size in self._features(ray)]
        return min(sizes, default=1.0), max(sizes, default=1.0)

    def _features(self, ray: Array) -> Iterator[float]:
        """The distances along `ray` at which the gradient leaves its value at 0, or bends.

        A bend is recognised by its effect: beyond it, the gradient is affine with a new intercept.
        """
        start = self.gradient(np.zeros(self.dimension))
        slope = float(np.abs(start).max())
        near_start = slope > 0
        last_intercept = np.zeros(self.dimension)
        for length in _LENGTHS.tolist():
            try:
                changes = np.array([self.gradient(length * 2**k * ray) - start for k in range(5)])
            except Violation:  # a rule will report this, with a less extreme point
                return
            if near_start and np.abs(changes[0]).max() > slope / 2:
                near_start = False
                yield length
            intercepts = 2 * changes[:-1] - changes[1:]
            size = np.abs(intercepts[0]).max()
            clear = size > _FAINTEST_BEND * (np.abs(changes[0]).max() + slope)
            steady = np.ptp(intercepts, axis=0).max() < _STEADY * size
            if clear and steady and np.abs(intercepts[0] - last_intercept).max() > size / 2:
                last_intercept = intercepts[0]
                yield length

    def points(self, rng: Generator, rows: int) -> Array:
        low, high = np.log10(self.scales)
        sizes = 10 ** rng.uniform(low - 1, high + 2, (rows, 1))
        result: Array = sizes * patterns(rng, rows, self.dimension)
        return result

    def segments(self, rng: Generator, rows: int) -> Iterator[tuple[Array, Array]]:
        """Yield pairs of a point and a step, which is 0.001 to 2 times as large as the point."""
        points = self.points(rng, rows)
        directions = patterns(rng, rows, self.dimension)
        for x, direction in zip(points, directions, strict=True):
            if direction.any():
                size = max(float(np.abs(x).max()), self.scales[0])
                yield x, size * 10 ** rng.uniform(-3, 0.3) * direction

    @cached_property
    def _terms(self) -> list[float]:
        """The size of the terms that make up a value at each of the two scales: slope times x."""
        slopes = [np.abs([self.gradient(x) for x in size * self.rays]) for size in self.scales]
        return [self.dimension * float(x) for x in np.max(slopes, axis=(1, 2)) * self.scales]

    def rounding(self, x: Array, value: float) -> float:
        """The error allowed in a value, whose terms may be far larger than their sum."""
        least, greatest = self._terms
        growth = 1 + float(np.square(x / self.scales[1]).mean())
        return self.tolerance**2 * (abs(value) + growth * greatest + _CANCELLATION * least)


def roughness(function: Callable[[Array], Any], rng: Generator, x: Array, y: Array) -> float:
    """Measure the rounding error of `function` between x and y, as caused by a large base load.

    A fourth difference over a short span cancels the smooth part and leaves the rounding error.
    Rounding shows at every place and a corner at only one, so taking a quantile ignores corners.
    """
    differences = []
    for _ in range(_PLACES):
        shares = rng.uniform(0, 1 - _SPAN) + rng.uniform(0.5, 1) * np.linspace(0, _SPAN, 5)
        results = [function(x + share * (y - x)) for share in shares]
        differences.append(norm(np.diff(results, 4, axis=0).ravel()))
    return _MARGIN * float(np.quantile(differences, _QUANTILE))


def norm(vector: Array) -> float:
    """The l2 norm, by a method that neither overflows nor underflows."""
    return math.hypot(*vector.tolist())
