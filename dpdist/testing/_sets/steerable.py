"""A random generator whose draws a search can choose.

``sample`` and ``neighbour`` are black boxes, but their results are functions of their random draws.
A `SteerableGenerator` derives each draw from a number in (0, 1) that it reads from an array, so
changing the array changes the params. Every result is one that the sampler could have returned by
chance. So the search does not need to know which params are valid or adjacent.

The draws stay within the range of each distribution, but may only approximate its shape. Methods
that are not overridden here return ordinary seeded draws.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from dpdist._support.checks import Array

#: The numbers stay this far from 0 and 1, so a normal draw is within 4.3 standard deviations.
EDGE = 1e-5
#: `choice` does not build an array for a range of this many integers or more.
_LONGEST_RANGE = 2**20
_EMPTY = np.empty(0)

Shape: TypeAlias = tuple[int, ...]

if TYPE_CHECKING:  # avoids repeating NumPy's overloaded signatures
    _Generator = Any
else:
    _Generator = np.random.Generator


class SteerableGenerator(_Generator):  # type: ignore[misc]
    """A generator that reads each call's draws from that call's own slice of `numbers`.

    Call ``i`` reads from position ``starts[i]``, so a draw of varying size does not shift later
    ones. If its slice is too short, a call gets fresh random numbers instead.
    """

    def __init__(
        self, rng: np.random.Generator, numbers: Array = _EMPTY, starts: Sequence[int] = ()
    ) -> None:
        super().__init__(rng.bit_generator)
        self.rng = rng
        self.numbers = numbers
        self.starts = starts
        self.shapes: list[Shape] = []

    def read(self, size: Any, *parameters: Any) -> Any:
        if size is not None:
            shape = tuple(size) if np.iterable(size) else (int(size),)
        elif all(isinstance(parameter, int | float) for parameter in parameters):
            shape = ()
        else:
            shape = np.broadcast_shapes(*map(np.shape, parameters))
        call = len(self.shapes)
        length = math.prod(shape)
        self.shapes.append(shape)
        if call + 1 < len(self.starts) and self.starts[call] + length <= self.starts[call + 1]:
            numbers = self.numbers[self.starts[call] : self.starts[call] + length].copy()
        else:
            numbers = self.rng.uniform(EDGE, 1 - EDGE, length)
        return numbers.reshape(shape)[()]

    def spawn(self, n_children: int) -> list["SteerableGenerator"]:
        return [self] * n_children

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        return self._fill(lambda numbers: numbers, size, dtype, out)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        return self._fill(ndtri, size, dtype, out)

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: Any = None, out: Any = None
    ) -> Any:
        return self._fill(lambda numbers: -np.log1p(-numbers), size, dtype, out)

    def _fill(self, quantile: Callable[[Any], Any], size: Any, dtype: Any, out: Any) -> Any:
        if out is None:
            return quantile(self.read(size)).astype(dtype, copy=False)
        out[...] = quantile(self.read(out.shape))
        return out

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return np.add(low, np.subtract(high, low) * self.read(size, low, high))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return np.add(loc, np.multiply(scale, ndtri(self.read(size, loc, scale))))

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return np.multiply(scale, -np.log1p(-self.read(size, scale)))

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        centred = 2 * self.read(size, loc, scale) - 1
        return np.add(loc, np.multiply(scale, -np.sign(centred) * np.log1p(-np.abs(centred))))

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return np.multiply(scale, _gamma(np.asarray(shape), self.read(size, shape, scale)))

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        numbers = self.read(size, a, b)
        first, second = _gamma(np.asarray(a), numbers), _gamma(np.asarray(b), 1 - numbers)
        return first / (first + second)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        numbers = self.read(size, left, mode, right)
        width = np.subtract(right, left)
        below, above = np.subtract(mode, left), np.subtract(right, mode)
        rising = np.add(left, np.sqrt(numbers * width * below))
        falling = np.subtract(right, np.sqrt((1 - numbers) * width * above))
        return np.where(numbers * width < below, rising, falling)[()]

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        mean = np.multiply(n, p)
        spread = np.sqrt(mean * np.subtract(1, p)) * ndtri(self.read(size, n, p))
        return np.clip(np.rint(mean + spread), 0, n).astype(np.int64)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        spread = np.sqrt(lam) * ndtri(self.read(size, lam))
        return np.maximum(np.rint(np.add(lam, spread)), 0).astype(np.int64)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        if np.ndim(n) or np.ndim(pvals) > 1:
            return super().multinomial(n, pvals, size)
        shares = self.dirichlet(np.multiply(pvals, max(n, 1)), size)
        totals = np.rint(n * np.cumsum(shares, axis=-1))
        return np.diff(totals, axis=-1, prepend=0).astype(np.int64)

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        alpha = np.asarray(alpha, dtype=np.float64)
        leading = () if size is None else np.atleast_1d(size).tolist()
        parts = _gamma(alpha, self.read((*leading, len(alpha)))) * (alpha > 0)
        return parts / parts.sum(axis=-1, keepdims=True)

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Any:
        if high is None:
            low, high = 0, low
        width = np.subtract(high, low, dtype=np.float64) + endpoint
        if (width <= 0).any():
            raise ValueError("low >= high")
        return np.add(low, np.floor(width * self.read(size, low, high))).astype(dtype)

    def choice(
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, **options: Any
    ) -> Any:
        items = np.asarray(a) if np.ndim(a) else np.arange(a) if a < _LONGEST_RANGE else None
        if p is not None or items is None or items.ndim > 1:
            return super().choice(a, size, replace, p, **options)  # built on the methods above
        if replace or size is None:
            return items[(len(items) * self.read(size)).astype(np.intp)]
        # One number per pick, so that changing a number changes only that pick.
        numbers = self.read(size)
        taken: dict[int, None] = {}
        if numbers.size > len(items):
            raise ValueError("Cannot take a larger sample than population when replace is False")
        for index in (len(items) * numbers).astype(np.intp).ravel().tolist():
            while index in taken:
                index = (index + 1) % len(items)
            taken[index] = None
        return items[list(taken)].reshape(numbers.shape)

    def permutation(self, x: Any, axis: int = 0) -> Any:
        items = np.arange(x) if np.ndim(x) == 0 else np.asarray(x)
        return np.take(items, np.argsort(self.read(items.shape[axis])), axis=axis)


def _gamma(shape: NDArray[Any], numbers: Any) -> Any:
    """The Wilson-Hilferty approximation of a gamma quantile, kept above 0. Exact ones are slow."""
    shape = np.maximum(shape, 1.0)
    root = 1 - 1 / (9 * shape) + ndtri(numbers) / (3 * np.sqrt(shape))
    return shape * np.maximum(root, EDGE) ** 3


@attrs.frozen
class DrawLayout:
    """Which of a steerable generator's numbers belong to which row of a batch.

    This is a guess. A wrong one slows the search, but cannot produce a false counterexample.
    """

    positions: NDArray[np.intp]  # (rows, genes); a shared number has one position in all rows
    starts: list[int]  # where each call's numbers start, and where the last call's end

    @classmethod
    def of(cls, recordings: Sequence[Sequence[Shape]], rows: int) -> "DrawLayout":
        """Guess the layout from the shapes that the sampler drew, in order, in several runs."""
        shapes = [
            max(call, key=math.prod) for call in itertools.zip_longest(*recordings, fillvalue=())
        ]
        columns = [np.empty((rows, 0), dtype=np.intp)]
        starts = [0]

        def reserve(*sizes: int) -> NDArray[np.intp]:
            first = starts[-1]
            starts.extend(first + end for end in itertools.accumulate(sizes))
            return np.arange(first, starts[-1])

        for by_row, group in itertools.groupby(shapes, key=lambda shape: rows in shape):
            if by_row:
                for shape in group:
                    block = reserve(math.prod(shape)).reshape(shape)
                    columns.append(np.moveaxis(block, shape.index(rows), 0).reshape(rows, -1))
                continue
            # Assume a loop with equally many calls per row, after any calls that all rows share.
            sizes = [math.prod(shape) for shape in group]
            shared = len(sizes) % rows
            columns.append(np.tile(reserve(*sizes[:shared]), (rows, 1)))
            each = np.reshape(sizes[shared:], (rows, -1)).max(axis=0).tolist()
            columns.append(reserve(*each * rows).reshape(rows, -1))
        return cls(np.concatenate(columns, axis=1), starts)

    @property
    def rows(self) -> int:
        return len(self.positions)

    @property
    def genes(self) -> int:
        return int(self.positions.shape[1])

    def generator(self, rng: np.random.Generator, genes: Array) -> tuple[Any, Array]:
        """A generator for a batch with these genes, and the genes with shared ones made equal."""
        numbers = np.empty(self.starts[-1])
        numbers[self.positions] = genes
        return SteerableGenerator(rng, numbers, self.starts), numbers[self.positions]
