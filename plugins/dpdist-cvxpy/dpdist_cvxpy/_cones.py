"""Which constraint rows form which cone, and how to rescale the rows without changing the cone.

Most cones can only be scaled as a whole. Two kinds, which we call *curved*, mix quantities with
different units, such as x and x squared. Their rows can have different divisors:

- A product cone, ``u^a v^(1-a) >= |w|``, if the divisors of u, v and w satisfy it with equality.
- An exponential cone, ``y exp(x/y) <= z``, if x is shifted to make up for the divisor of z.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.int64]


class Cones:
    """The layout of the rows of `matrix`, from CVXPY's count of each kind of cone, `dims`.

    CVXPY hands a product to the solver as the second-order cone ``|(u - v, 2w)| <= u + v``, in
    which rounding loses the smaller of u and v. `unmix` recovers u and v; `restore` undoes it.
    """

    def __init__(self, dims: Any, matrix: Any) -> None:
        self.dims = dims
        kinds = [
            [1] * (dims.zero + dims.nonneg),
            dims.soc,
            [side * (side + 1) // 2 for side in dims.psd],
            [3] * dims.exp,
            [3] * len(dims.p3d),
            [len(powers) + 1 for powers in dims.pnd],
        ]
        self._sizes = np.array([size for kind in kinds for size in kind], dtype=np.int64)
        self._starts = np.cumsum(self._sizes) - self._sizes
        ends = np.cumsum([len(kind) for kind in kinds])
        _, norms, _, self._exponentials, powers, _ = np.split(self._starts, ends[:-1])
        self._mixed = _mixed_products(matrix, norms[np.array(dims.soc) > 2])
        self._products = np.concatenate([self._mixed, powers])
        self._powers = np.concatenate([np.full(len(self._mixed), 0.5), dims.p3d])
        #: The rows that are the u or the v of a product, and so never negative.
        self.factors = np.concatenate([self._products, self._products + 1])

        rows = np.arange(matrix.shape[0])
        curved = np.isin(self._starts, [*self._products, *self._exponentials])
        self.is_curved = np.repeat(curved, self._sizes)
        self.is_linear = rows < dims.zero + dims.nonneg
        #: The rows in which a positive bound is an upper limit, which zero already satisfies.
        self.is_upper_bound = self.is_linear & (rows >= dims.zero)
        self.is_upper_bound[norms] = ~self.is_curved[norms]

    def unmix(self, rows: Any) -> Any:
        """A matrix or vector with the first two rows of each product changed to u and v."""
        return _sums_and_differences(len(self.is_linear), self._mixed) @ rows

    def restore(self, rows: Any, divisors: Array) -> Any:
        """Convert rows that were unmixed and divided by `divisors` back to the solver's form."""
        x, y, z = (self._exponentials + offset for offset in range(3))
        shift = sparse.coo_array((np.log(divisors[y] / divisors[z]), (x, y)), (len(divisors),) * 2)
        return (_sums_and_differences(len(divisors), self._mixed, 0.5) + shift) @ rows

    def divisors(self, sizes: Array) -> Array:
        """Row divisors near `sizes` that leave each cone unchanged. A size of 0 means unknown."""
        if self.is_linear.all():
            return sizes
        u, v = sizes[self._products], sizes[self._products + 1]
        y, z = sizes[self._exponentials + 1], sizes[self._exponentials + 2]
        result = sizes.copy()
        result[self._products] = result[self._products + 1] = 0.0
        w = self._spread_largest(result)[self._products]

        a = self._powers
        u = np.where((u == 0) & (v > 0), w * (w / v) ** ((1 - a) / a), u)
        v = np.where((v == 0) & (u > 0), w * (w / u) ** (a / (1 - a)), v)
        mean = u**a * v ** (1 - a)
        growth = np.where(mean > 0, np.maximum(w / mean, 1.0), 1.0)
        result[self._products + 2] = growth * mean
        result = self._spread_largest(result)
        result[self._products], result[self._products + 1] = growth * u, growth * v

        result[self._exponentials] = result[self._exponentials + 1] = np.where(y > 0, y, z)
        result[self._exponentials + 2] = np.where(z > 0, z, y)
        return result

    def _spread_largest(self, values: Array) -> Array:
        return np.repeat(np.maximum.reduceat(values, self._starts), self._sizes)


def _mixed_products(matrix: Any, starts: IntArray) -> IntArray:
    """The second-order cones that are products: u or v cancels between their first two rows."""
    if not starts.size:
        return starts
    before = np.diff(matrix.tocsr().indptr)
    after = (_sums_and_differences(matrix.shape[0], starts) @ matrix != 0).sum(axis=1)
    found: IntArray = starts[
        after[starts] + after[starts + 1] < before[starts] + before[starts + 1]
    ]
    return found


def _sums_and_differences(size: int, first: IntArray, factor: float = 1.0) -> Any:
    """The matrix that replaces rows `first` and the next by their sum and difference."""
    second, diagonal = first + 1, np.ones(size)
    diagonal[first], diagonal[second] = factor, -factor
    values = np.concatenate([diagonal, np.full(2 * len(first), factor)])
    rows = np.concatenate([np.arange(size), first, second])
    columns = np.concatenate([np.arange(size), second, first])
    return sparse.csr_array((values, (rows, columns)), (size, size))
