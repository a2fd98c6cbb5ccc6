"""The constraint set, which hands one user at a time to CVXPY."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from dpdist import ConstraintSet, InputError, RowError, Sensitivity

if TYPE_CHECKING:
    from dpdist_cvxpy._program import Program

Array: TypeAlias = NDArray[np.float64]


@attrs.frozen(init=False, eq=False, repr=False)
class CvxpySet(ConstraintSet):
    """A convex set written as CVXPY constraints, whose parameters are each user's private data.

    Clarabel solves each projection from a cold start, in units taken from that user's row alone.
    So any units will do, and a huge bound can stand for "no limit". If it fails, the row is NaN:
    a private solve goes on without its report, warns, and lists it in ``result.private.failed``.
    Clipping bounds each report whatever the solver returns.

    It offers no examples, and generic boxes sized by `clip` stand in. The default solver projects
    examples tens of thousands of times a round, which would take minutes here.

    Parameters
    ----------
    variable
        The allocation: a ``cvxpy.Variable`` of shape (T,).
    constraints
        Convex constraints on it, which may use further variables. Each ``cvxpy.Parameter`` in
        them, of shape ``s``, is a param of that name with shape ``(n, *s)``. Write public numbers
        as constants. The model is copied, without any values that its parameters hold.
    clip
        A :meth:`dpdist.Sensitivity.clipped`, which protects the whole record.

    Examples
    --------
    >>> import cvxpy as cp
    >>> x, limit = cp.Variable(2), cp.Parameter(name="limit")
    >>> diamond = CvxpySet(x, [cp.norm1(x) <= limit], clip=Sensitivity.clipped(l1=5.0))
    >>> diamond.project(np.array([[3.0, 2.0]]), limit=np.array([2.0])).round(6)
    array([[1.5, 0.5]])
    """

    clip: Sensitivity
    _program: "Program"

    def __init__(self, variable: Any, constraints: Iterable[Any], *, clip: Sensitivity) -> None:
        from dpdist_cvxpy._program import Program

        if not (isinstance(clip, Sensitivity) and clip.is_clipped):
            raise InputError(
                f"clip is {clip!r}. A numerical solver keeps no proved bound, so give "
                "Sensitivity.clipped(l1=...) or (l2=...)."
            )
        self.__attrs_init__(clip, Program(variable, constraints))

    def __repr__(self) -> str:
        return f"CvxpySet(<{self._program.dimension} slots, params {list(self._program.shapes)}>)"

    def sensitivity(self) -> Sensitivity:
        """The clipping rule."""
        return self.clip

    def validate(self, /, **params: Array) -> None:
        """Refuse wrong names and shapes, and any user whose set is empty. It solves once a user."""
        from dpdist_cvxpy._program import EmptySetError

        for index, row in enumerate(self._rows(params)):
            try:
                self._program.solve(1.0, np.zeros(self._program.dimension), row)
            except EmptySetError as error:
                raise RowError(index, *error.args) from None

    def project(self, points: Array, /, **params: Array) -> Array:
        """The nearest point of each user's set, shape (n, T). A failed solve is a row of NaN."""
        return self._solve_each(1.0, -np.asarray(points, dtype=np.float64), self._rows(params))

    def minimize_linear(self, direction: Array, /, **params: Array) -> Array | None:
        """Each user's minimiser, shape (n, T), or None if a set is unbounded or a solve fails."""
        rows = self._rows(params)
        result = self._solve_each(0.0, np.tile(direction, (len(rows), 1)), rows)
        return result if np.isfinite(result).all() else None

    def _solve_each(self, curvature: float, prices: Array, rows: list[dict[str, Array]]) -> Array:
        from dpdist_cvxpy._program import EmptySetError

        if prices.shape != (len(rows), self._program.dimension):
            raise InputError(
                f"The signal has shape {prices.shape}, for {len(rows)} users and a variable of "
                f"{self._program.dimension} entries. Give the variable one entry a slot."
            )
        result = np.full(prices.shape, np.nan)
        for index, row in enumerate(rows):
            with contextlib.suppress(EmptySetError):
                result[index] = self._program.solve(curvature, prices[index], row)
        return result

    def _rows(self, params: Mapping[str, Array]) -> list[dict[str, Array]]:
        """Each user's params. All must be there, or one would keep the last user's value."""
        shapes = self._program.shapes
        if params.keys() != shapes.keys():
            raise InputError(
                f"The params are {sorted(params)}, but the constraints hold {sorted(shapes)}. "
                'Give one array for each cvxpy.Parameter(shape, name="...").'
            )
        arrays = {
            name: np.array(value, dtype=np.float64, ndmin=1) for name, value in params.items()
        }
        size = len(next(iter(arrays.values())))
        for name, array in arrays.items():
            if array.shape != (size, *shapes[name]):
                raise InputError(
                    f"{name} has shape {array.shape}. Give one value of its Parameter a user, "
                    f"shape {(size, *shapes[name])}."
                )
        return [{name: array[i] for name, array in arrays.items()} for i in range(size)]
