"""Solve one user's problem at the scale of its answer, which is found by trying several scales."""

import math
from typing import Any

import attrs
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from scipy import sparse

from dpdist_cvxpy._cones import Array
from dpdist_cvxpy._scaling import ConicSet

# The error in a projection can be the square root of the duality gap, so the first tolerance is far
# below Clarabel's default of 1e-8. If Clarabel stalls before it gets there, the next one is tried.
_TOLERANCES = (1e-14, 1e-11, 1e-8)
_SOLVED = (CLARABEL.SOLVED, CLARABEL.ALMOST_SOLVED)
#: An answer is "at its own scale" if its size is within this factor of the scale of the solve.
_NEAR = 30.0
#: An answer is corrected by solving for its error, in units that are smaller by this factor. A
#: correction of less than one such unit confirms the answer.
_FINER = 1e-4
#: An answer this much smaller than every bound counts as zero.
_NEGLIGIBLE = 1e-10
#: A set that looks empty is also searched this much further out.
_FURTHER = 1e6
#: The maximum violation of a constraint, as a fraction of the constraint's terms.
_RESIDUAL = 1e-7
_MAX_SCALES, _MAX_CORRECTIONS = 12, 5


@attrs.define
class Search:
    """Minimises ``curvature * |x|^2 / 2 + prices @ x`` over one set.

    Attributes
    ----------
    looks_empty
        Whether the solver found that no point meets the constraints, at some scale.
    """

    region: ConicSet
    curvature: float
    prices: Array
    looks_empty: bool = False

    def minimizer(self) -> Array | None:
        """The allocation, or None if none was found that can be trusted."""
        limits, demand = self.region.limits()
        smallest = float(limits.min()) if limits.size else 1.0
        if self.curvature:
            pull = float(abs(self.prices).max()) / self.curvature
        else:  # a linear cost pulls the answer to the edge of the set
            pull = float(limits.max(initial=smallest))
        # Smaller answers count as zero, or the search would chase rounding errors.
        floor = min(smallest, max(pull, _NEGLIGIBLE * smallest)) if pull else smallest
        if self.curvature and not demand:
            floor = max(floor, math.ulp(pull))
        reach = max(demand, pull, floor)
        scales = [*_scales_below(reach, limits), max(pull, floor), smallest, _FURTHER * reach]
        point, at_own_scale = self._first_answer(scales, limits, floor)
        if point is None:
            return None
        size = self._size(point, floor)
        is_mixed = smallest < _FINER * size or size < _FINER * demand
        if is_mixed or self.region.cones.is_curved.any() or not at_own_scale:
            point = self._corrected(point, floor)
        return None if point is None else point[self.region.slots]

    def _first_answer(
        self, scales: list[float], limits: Array, floor: float
    ) -> tuple[Array | None, bool]:
        """Try the `scales` in turn. If an answer has a different size, try that size next.

        Return the answer that came closest to its own scale, and whether that is close enough.
        """
        origin = np.zeros(self.region.matrix.shape[1])
        tried: set[float] = set()
        best, least_mismatch = None, math.inf
        while scales and len(tried) < _MAX_SCALES:
            scale, *scales = scales
            point = None if scale in tried else self._solve(origin, scale)
            tried.add(scale)
            if point is None:
                continue
            size = self._size(point, floor)
            mismatch = max(size / scale, scale / size)
            if mismatch <= _NEAR:
                self.looks_empty = False
                return point, True
            if mismatch < least_mismatch:
                best, least_mismatch = point, mismatch
            scales = [*_scales_below(size, limits), *scales]
        return best, False

    def _size(self, point: Array, floor: float = 0.0) -> float:
        return max(float(abs(point[self.region.slots]).max()), floor)

    def _corrected(self, point: Array, floor: float) -> Array | None:
        """Refine `point` by solving for its error, when no single scale suits every constraint."""
        # The solver often stalls on steps that are tiny compared with the curvature of a cone.
        steps = (_FINER, math.sqrt(_FINER), 1.0) if self.region.cones.is_curved.any() else (_FINER,)
        for _ in range(_MAX_CORRECTIONS):
            size = self._size(point, floor)
            attempts = (self._solve(point, step * size) for step in steps)
            better = next((found for found in attempts if found is not None), None)
            if better is None or self._size(better - point) <= _FINER * size:
                return better
            point = better
        return None

    def _solve(self, centre: Array, scale: float) -> Array | None:
        """All variables of the minimiser, solved for as steps of `scale` from `centre`."""
        matrix, bounds, units = self.region.around(centre).scaled(scale)
        slots = self.region.slots
        curvatures, prices = np.zeros((2, len(units)))
        curvatures[slots] = self.curvature * scale
        prices[slots] = self.prices + self.curvature * centre[slots]
        # Normalise the cost, or a distant point makes the solver report that the set is empty.
        largest = max(curvatures.max(), np.abs(prices).max()) or 1.0
        data = {
            "P": sparse.diags_array(curvatures / largest, format="csc"),
            "c": prices / largest,
            "A": matrix,
            "b": bounds,
            "dims": self.region.cones.dims,
        }
        for tolerance in _TOLERANCES:
            # With no cache, each user gets a new solver that knows nothing of the last.
            found = CLARABEL().solve_via_data(data, False, False, _options(tolerance), None)
            if str(found.status) in _SOLVED and _is_inside(matrix, bounds, found):
                point: Array = centre + units * found.x
                return point
        self.looks_empty |= str(found.status) == CLARABEL.PRIMAL_INFEASIBLE
        return None


def _scales_below(size: float, limits: Array) -> list[float]:
    """The scales to try for an answer of at most `size`. It is usually as large as some bound."""
    below = limits[limits <= size]
    return [float(below.max()), size] if below.size else [size]


def _is_inside(matrix: Any, bounds: Array, found: Any) -> bool:
    """Check each row's residual separately. The solver already keeps its slacks in the cones."""
    point = np.array(found.x)
    residuals = bounds - matrix @ point - found.s
    return bool(np.all(abs(residuals) <= _RESIDUAL * (1 + abs(matrix) @ abs(point))))


def _options(tolerance: float) -> dict[str, float]:
    """Clarabel's settings. "Almost solved" must meet the default tolerances for "solved"."""
    aims = {"tol_gap_abs": tolerance, "tol_gap_rel": tolerance, "tol_feas": max(tolerance, 1e-12)}
    return aims | {f"reduced_{name}": _TOLERANCES[-1] for name in aims} | {"max_threads": 1}
