"""An objective under test: guarded calls, and its natural scales."""

import math
import numbers
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from dpdist._checks import Array, checked, number, whole
from dpdist._guards import read_only
from dpdist.errors import InputError
from dpdist.interfaces import Objective
from dpdist.testing._shared.patterns import patterns
from dpdist.testing._shared.rules import Violation, raised

_EVERYWHERE = (
    "Noise can put an aggregate anywhere, also far below zero. Shift exponentials by their "
    "largest argument, and guard logarithms, roots and divisions."
)


@attrs.frozen(kw_only=True, slots=False)
class ObjectiveProbe:
    """The arguments of `check_objective`, and what every rule does with them."""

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
        return float(self._attribute("lipschitz", number))

    def _attribute(self, name: str, check: Any) -> Any:
        try:
            return check(name, getattr(self.objective, name))
        except (AttributeError, InputError) as error:
            fix = f"Give the objective a positive `{name}`, as a field or a property."
            raise Violation(str(error), fix, rule="interface") from error

    def value(self, x: Array) -> float:
        result = self._call("value", x)
        if isinstance(result, np.ndarray) and result.ndim == 0:
            result = result.item()
        if not isinstance(result, numbers.Real):
            finding = f"value(x) returned {result!r:.60}."
            raise Violation(finding, "Return one float.", rule="interface", x=x)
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
            finding = "gradient(x) holds NaN or infinity."
            raise Violation(finding, _EVERYWHERE, rule="extreme-scales", x=x)
        return np.array(result, dtype=np.float64)

    def _call(self, method: str, x: Array) -> Any:
        try:
            return getattr(self.objective, method)(read_only(x))
        except Exception as error:
            fix = f"Accept any x of shape (dimension,). {_EVERYWHERE}"
            raise raised(f"{method}(x)", error, fix, x=x) from error

    @cached_property
    def scales(self) -> tuple[float, float]:
        """The least and the greatest size of x at which the gradient has features.

        One is the distance to the minimum, ``|gradient(0)| / L``. Others are where the
        gradient bends: far along a ray it is affine again, with an intercept that says how
        wide the bend was. An intercept that changes along the ray is rounding error.
        """
        if self.scale is not None:
            return self.scale, self.scale
        start = self.gradient(np.zeros(self.dimension))
        slope = float(np.abs(start).max())
        sizes = [slope / self.lipschitz] if slope else []
        ramp = 1 + np.arange(self.dimension) / self.dimension
        for ray in (ramp, -ramp):
            for length in 10.0 ** np.arange(-12, 16):
                try:
                    far = [self.gradient(length * 2**k * 1.1 * ray) - start for k in range(5)]
                except Violation:  # the rules will find it again, at a more modest point
                    break
                intercepts = 2 * np.array(far[:-1]) - far[1:]
                size = float(np.abs(intercepts[0]).max())
                floor = 1e-9 * (self.lipschitz * length + slope)
                if size > floor and np.ptp(intercepts, axis=0).max() < 0.05 * size:
                    sizes += [size / self.lipschitz, length]
                    break
        return min(sizes, default=1.0), max(sizes, default=1.0)

    def points(self, rng: Generator, rows: int) -> Array:
        low, high = np.log10(self.scales)
        sizes = 10 ** rng.uniform(low - 1, high + 2, (rows, 1))
        result: Array = sizes * patterns(rng, rows, self.dimension)
        return result

    def segments(self, rng: Generator, rows: int) -> Iterator[tuple[Array, Array]]:
        """Points, each with a step from a thousandth of its size up to all of it."""
        points = self.points(rng, rows)
        directions = patterns(rng, rows, self.dimension)
        for x, direction in zip(points, directions, strict=True):
            if direction.any():
                size = max(float(np.abs(x).max()), self.scales[0])
                yield x, size * 10 ** rng.uniform(-3, 0.3) * direction

    def rounding(self, x: Array, value: float) -> float:
        """The error allowed in a value, whose terms may be far larger than their sum."""
        least, greatest = (self.dimension * self.lipschitz * size**2 for size in self.scales)
        terms = abs(value) + self.lipschitz * float(x @ x) + greatest + 1e3 * least
        return self.tolerance**2 * terms
