"""A random generator whose draws a search can choose.

``sample`` and ``neighbour`` are black boxes, but they are functions of their draws. `Tape`
derives each draw from a number in (0, 1) that it reads from an array, so that changing the
array steers the params. Whatever comes out is something that the sampler itself can return:
the search needs no knowledge of which params are valid or adjacent.

Only the range of each distribution is kept exactly. Methods that are not overridden here
return ordinary seeded draws.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from dpdist._checks import Array

#: Numbers on a tape stay this far from 0 and 1, which keeps a normal draw within 4.3 deviations.
EDGE = 1e-5

if TYPE_CHECKING:  # NumPy's overloads say nothing that matters here
    _Generator = Any
else:
    _Generator = np.random.Generator


class Tape(_Generator):  # type: ignore[misc]
    """Reads `numbers` in order, and fresh random ones when they run out."""

    def __init__(self, rng: np.random.Generator, numbers: Array) -> None:
        super().__init__(rng.bit_generator)
        self.rng, self.numbers, self.position = rng, numbers, 0
        self.shapes: list[tuple[int, ...]] = []

    def read(self, size: Any, *parameters: Any) -> Any:
        if size is None:
            shape = np.broadcast_shapes(*map(np.shape, parameters))
        else:
            shape = tuple(size) if np.iterable(size) else (int(size),)
        length = math.prod(shape)
        numbers = self.numbers[self.position : self.position + length].copy()
        if len(numbers) < length:
            numbers = self.rng.uniform(EDGE, 1 - EDGE, length)
        self.position += length
        self.shapes.append(shape)
        return numbers.reshape(shape)[()]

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
        if np.any(width <= 0):
            raise ValueError("low >= high")
        return np.add(low, np.floor(width * self.read(size, low, high))).astype(dtype)

    def choice(
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, **options: Any
    ) -> Any:
        if replace or p is not None or size is None or np.ndim(a) > 1:
            return super().choice(a, size, replace, p, **options)  # built on the methods above
        return self.permutation(a)[: np.prod(size)].reshape(size)

    def permutation(self, x: Any, axis: int = 0) -> Any:
        items = np.arange(x) if np.ndim(x) == 0 else np.asarray(x)
        return np.take(items, np.argsort(self.read(items.shape[axis])), axis=axis)


def _gamma(shape: NDArray[Any], numbers: Any) -> Any:
    """Wilson and Hilferty's approximate quantile, exact ones being slow; kept above zero."""
    shape = np.maximum(shape, 1.0)
    root = 1 - 1 / (9 * shape) + ndtri(numbers) / (3 * np.sqrt(shape))
    return shape * np.maximum(root, EDGE) ** 3


@attrs.frozen
class Layout:
    """Which numbers of a tape belong to which row of a batch.

    A wrong guess makes the search slower, never unsound.
    """

    positions: NDArray[np.intp]  # (rows, genes); a shared number has one position in all rows
    length: int

    @classmethod
    def of(cls, shapes: list[tuple[int, ...]], rows: int) -> "Layout":
        """Guess from the shapes that one call drew, in order."""
        columns = [np.empty((rows, 0), dtype=np.intp)]
        loose = position = 0  # the draws from `loose` to `position` have no axis of rows
        for shape in [*shapes, (rows, 0)]:
            size = math.prod(shape)
            if rows in shape:
                # A loop over the rows draws equally many for each; any left over come first.
                shared = loose + (position - loose) % rows
                columns.append(np.tile(np.arange(loose, shared), (rows, 1)))
                columns.append(np.arange(shared, position).reshape(rows, -1))
                block = np.arange(position, position + size).reshape(shape)
                columns.append(np.moveaxis(block, shape.index(rows), 0).reshape(rows, -1))
                loose = position + size
            position += size
        return cls(np.concatenate(columns, axis=1), position)

    @property
    def rows(self) -> int:
        return len(self.positions)

    @property
    def genes(self) -> int:
        return int(self.positions.shape[1])

    def tape(self, rng: np.random.Generator, genes: Array) -> tuple[Any, Array]:
        """The tape for a batch with these genes, and the genes once shared ones are settled."""
        numbers = np.empty(self.length)
        numbers[self.positions] = genes
        return Tape(rng, numbers), numbers[self.positions]
