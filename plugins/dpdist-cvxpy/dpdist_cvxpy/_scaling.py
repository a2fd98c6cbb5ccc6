"""Rewrite one user's set in units in which the numbers that matter are near 1.

A solver's tolerances are relative to the largest number that it is given. So in large or tiny
units, or beside a huge bound that means "no limit", it can return a wrong answer as a success.
"""

from collections.abc import Callable
from typing import Any, Self

import attrs
import numpy as np
from scipy import sparse

from dpdist_cvxpy._cones import Array, Cones, IntArray

#: Larger bounds, infinite ones among them, are lowered to this, so that none overflows.
_NO_LIMIT = 1e150


@attrs.frozen(eq=False)
class ConicSet:
    """The points z for which ``bounds - matrix @ z`` lies in the cones.

    The allocation is ``z[slots]``, and the other entries of z are auxiliary variables.
    """

    matrix: Any
    bounds: Array
    cones: Cones
    slots: IntArray

    @classmethod
    def from_data(cls, data: dict[str, Any], slots: IntArray) -> Self:
        """Build the set from the data that CVXPY would pass to the solver."""
        matrix, bounds = sparse.coo_array(data["A"], copy=True), np.minimum(data["b"], _NO_LIMIT)
        matrix.eliminate_zeros()
        cones = Cones(data["dims"], matrix)
        if cones.is_curved.any():
            matrix, bounds = cones.unmix(matrix).tocoo(), cones.unmix(bounds)
            matrix.eliminate_zeros()
        return cls(matrix, bounds, cones, slots)

    def limits(self) -> tuple[Array, float]:
        """The sizes of all nonzero bounds, and the size of the largest that excludes the origin.

        The sizes are rough, and in the units of the allocation.
        """
        terms = self._terms(self._natural_units(1.0))
        terms[terms == 0] = 1.0
        sizes = abs(self.bounds) / terms
        return sizes[sizes > 0], float((self._demands() / terms).max(initial=0.0))

    def around(self, centre: Array) -> Self:
        """The same set, with its origin at `centre`."""
        return attrs.evolve(self, bounds=self.bounds - self.matrix @ centre)

    def scaled(self, scale: float) -> tuple[Any, Array, Array]:
        """The solver's matrix and bounds for ``z / units``, and the units (`scale` for a slot).

        Each row is divided by its largest number. A distant bound then becomes a row such as
        ``1e-15 * x <= 1``, which does not spoil the accuracy of the other rows.
        """
        units = np.minimum(self._natural_units(scale), self._caps())
        units = np.maximum(units, self._demanded_units())
        sizes = np.maximum(self._terms(units), abs(self.bounds))
        divisors = self.cones.divisors(sizes)
        if not divisors.all():  # a row of zeros
            divisors = self.cones.divisors(np.where(divisors > 0, divisors, scale))
        matrix, bounds = self.matrix.copy(), self.bounds / divisors
        matrix.data *= units[matrix.col] / divisors[matrix.row]
        if self.cones.is_curved.any():
            matrix, bounds = (self.cones.restore(rows, divisors) for rows in (matrix, bounds))
        return matrix.tocsc(), bounds, units

    def _demands(self) -> Array:
        """The size of each bound, or 0 for an upper limit that the origin satisfies."""
        return np.where(self.cones.is_upper_bound & (self.bounds > 0), 0.0, abs(self.bounds))

    def _terms(self, units: Array) -> Array:
        """For each row, the largest amount that one unit of any variable adds to it."""
        largest = np.zeros(len(self.bounds))
        np.maximum.at(largest, self.matrix.row, abs(self.matrix.data) * units[self.matrix.col])
        return largest

    def _natural_units(self, scale: float) -> Array:
        """Units in which auxiliary variables matter as much as an allocation of size `scale`."""
        constants = abs(self.bounds) * self.cones.is_curved
        units = self._spread(scale, lambda terms: self.cones.divisors(np.maximum(terms, constants)))
        return np.where(units > 0, units, scale)

    def _demanded_units(self) -> Array:
        """How large the bounds alone make auxiliary variables, as in ``slack == top - x``."""
        demands = self._demands()
        return self._spread(0.0, lambda terms: np.maximum(terms, demands) * self.cones.is_linear)

    def _caps(self) -> Array:
        """The upper bound of each auxiliary variable that is a factor, like t in ``x^2 <= t``."""
        row, column, coefficients = self.matrix.row, self.matrix.col, self.matrix.data
        is_alone = np.bincount(row, minlength=len(self.bounds))[row] == 1
        is_factor = np.zeros(self.matrix.shape[1], dtype=bool)
        is_whole = np.isin(row, self.cones.factors) & is_alone & (self.bounds[row] == 0)
        is_factor[column[is_whole]], is_factor[self.slots] = True, False
        room = self.bounds[row] / coefficients
        capped = is_factor[column] & is_alone & self.cones.is_upper_bound[row]
        capped &= (coefficients > 0) & (room > 0)
        caps = np.full(len(is_factor), np.inf)
        np.minimum.at(caps, column[capped], room[capped])
        return caps

    def _spread(self, scale: float, row_sizes: Callable[[Array], Array]) -> Array:
        """Propagate units from rows of known size to their variables, and on to other rows."""
        row, column, coefficients = self.matrix.row, self.matrix.col, abs(self.matrix.data)
        units, unknown = np.zeros(self.matrix.shape[1]), np.ones(self.matrix.shape[1], dtype=bool)
        units[self.slots], unknown[self.slots] = scale, False
        while unknown.any():
            sizes = row_sizes(self._terms(units))[row]
            reached = unknown[column] & (sizes > 0)
            least = np.full(len(units), np.inf)
            np.minimum.at(least, column[reached], sizes[reached] / coefficients[reached])
            found = np.isfinite(least)
            if not found.any():
                break
            units[found], unknown[found] = least[found], False
        return units
