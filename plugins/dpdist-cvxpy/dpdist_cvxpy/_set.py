"""The constraint set, which solves one CVXPY problem per user."""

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

    Write the set of one user. Make each private quantity a named ``cvxpy.Parameter``, and each
    public quantity a constant. Clipping protects each user's whole record whatever the solver
    returns, so there is no projection to write and no sensitivity to prove. It is registered as
    ``"cvxpy"``.

    Parameters
    ----------
    variable
        One user's allocation: a real ``cvxpy.Variable`` of shape (T,), in any units.
    constraints
        The constraints on `variable`, which may also use other variables. They must be convex by
        CVXPY's rules (DCP), with no integer variables. Each ``cvxpy.Parameter`` of shape ``s``
        becomes a param with the same name and the shape ``(n, *s)``, for n users. The model is
        copied, without any values that its parameters hold.
    clip
        How each report is clipped: a :meth:`dpdist.Sensitivity.clipped`, in the units of
        `variable`.

    Attributes
    ----------
    clip
        The clipping rule that was given.

    Notes
    -----
    Speed
        Each row takes one solve by Clarabel per round. It takes a few if the row's numbers differ
        widely in size, or if the set has squares, powers or logarithms. That is milliseconds per
        row (:doc:`/reference/plugins` has timings), which suits prototypes and up to a few thousand
        rows. A model that does not follow CVXPY's DPP rules is compiled again for each solve.
    Units
        Each row is rescaled using only its own numbers, and solved at the scale of its own answer.
        So any units work, and a huge bound such as ``1e15`` can stand for "no limit".
    Accuracy
        The error is about 1e-9 of the row's largest entry for linear constraints, and 1e-4 or less
        for others. A point far outside the set adds up to about 1e-10 of its distance.
    Example users
        The set offers none. The default algorithm projects example users tens of thousands of times
        per round, which would take minutes here. It plans on generic boxes sized by `clip` instead,
        and ``Solver.learn`` needs a ``prior=``.
    Independent rows
        Each row gets a new solver, so nothing passes from one user to the next.
    Empty sets
        ``Users`` runs one solve per row, and refuses a row whose set is empty.
    Failed solves
        A row's result is NaN if the solver fails, breaks a constraint or does not converge. That
        can happen with powers and exponentials of numbers far from 1. A private solve continues
        without that row's report, warns, and lists the row in ``result.private.failed``.
    The optimum
        :func:`dpdist.optimum` certifies its result, to the solver's accuracy, if every user's set
        is bounded.
    Threads and processes
        The set is thread-safe, but threads take turns to use the CVXPY model. To solve in parallel,
        use processes, such as Dask workers. The set can be pickled for another process, and the
        pickle holds the model but no parameter values.

    Examples
    --------
    Each user's allocation has an l1 norm of at most their private ``limit``.

    >>> import cvxpy as cp
    >>> from dpdist import Problem, Sensitivity, Solver, Users
    >>> from dpdist.problems import Tracking
    >>> from dpdist_cvxpy import CvxpySet
    >>> x, limit = cp.Variable(2), cp.Parameter(name="limit")
    >>> diamond = CvxpySet(x, [cp.norm1(x) <= limit], clip=Sensitivity.clipped(l1=5.0))
    >>> diamond.project(np.array([[3.0, 2.0]]), limit=np.array([2.0])).round(6)
    array([[1.5, 0.5]])
    >>> users = Users(diamond, {"limit": [2.0, 4.0]}, counts=[600, 400])
    >>> result = Solver(epsilon=1.0, rounds=2).solve(Problem(Tracking([900, 500]), users))
    >>> result.private.allocations.shape
    (2, 2)
    """

    clip: Sensitivity
    _program: "Program"

    def __init__(self, variable: Any, constraints: Iterable[Any], *, clip: Sensitivity) -> None:
        from dpdist_cvxpy._program import Program

        if not (isinstance(clip, Sensitivity) and clip.is_clipped):
            raise InputError(
                f"clip is {clip!r}. A numerical solver is too inexact to keep a proved bound, so "
                "give Sensitivity.clipped(l1=...) or Sensitivity.clipped(l2=...)."
            )
        self.__attrs_init__(clip, Program(variable, constraints))

    def __repr__(self) -> str:
        return f"CvxpySet(<{self._program.dimension} slots, params {list(self._program.shapes)}>)"

    def sensitivity(self) -> Sensitivity:
        """Return `clip`, the rule by which each report is clipped."""
        return self.clip

    def validate(self, /, **params: Array) -> None:
        """Refuse wrong names and shapes, and any user whose set is empty.

        It runs one solve per user.

        Parameters
        ----------
        **params
            An array of shape ``(n, *s)`` for each ``cvxpy.Parameter`` of shape ``s``.

        Raises
        ------
        RowError
            If a user's set is empty, or a value does not fit how its parameter was declared.
        InputError
            If a name or a shape is wrong.
        """
        from dpdist_cvxpy._program import EmptySetError

        for index, row in enumerate(self._rows(params)):
            try:
                self._program.solve(1.0, np.zeros(self._program.dimension), row)
            except EmptySetError as error:
                raise RowError(index, *error.args) from None

    def project(self, points: Array, /, **params: Array) -> Array:
        """Return the point of each user's set that is nearest to their row of `points`.

        Parameters
        ----------
        points
            Shape (n, T), in the units of the variable.
        **params
            An array of shape ``(n, *s)`` for each ``cvxpy.Parameter`` of shape ``s``.

        Returns
        -------
        ndarray
            Shape (n, T). A row whose solve failed is NaN.
        """
        return self._solve_each(1.0, -np.asarray(points, dtype=np.float64), self._rows(params))

    def minimize_linear(self, direction: Array, /, **params: Array) -> Array | None:
        """Return the point of each user's set with the smallest inner product with `direction`.

        Parameters
        ----------
        direction
            Shape (T,).
        **params
            As for :meth:`project`.

        Returns
        -------
        ndarray or None
            Shape (n, T). It is None if any user's minimum is unbounded, or any solve fails.
        """
        rows = self._rows(params)
        result = self._solve_each(0.0, np.tile(direction, (len(rows), 1)), rows)
        return result if np.isfinite(result).all() else None

    def _solve_each(self, curvature: float, prices: Array, rows: list[dict[str, Array]]) -> Array:
        from dpdist_cvxpy._program import EmptySetError

        if prices.shape != (len(rows), self._program.dimension):
            raise InputError(
                f"The signal has shape {prices.shape}, for {len(rows)} users and a variable of "
                f"{self._program.dimension} entries. Give the variable one entry per slot."
            )
        result = np.full(prices.shape, np.nan)
        for index, row in enumerate(rows):
            with contextlib.suppress(EmptySetError):
                result[index] = self._program.solve(curvature, prices[index], row)
        return result

    def _rows(self, params: Mapping[str, Array]) -> list[dict[str, Array]]:
        """Split the params by user. A missing param would keep the previous user's value."""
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
                    f"{name} has shape {array.shape}. Give one value of its Parameter per user, "
                    f"shape {(size, *shapes[name])}."
                )
        return [{name: array[i] for name, array in arrays.items()} for i in range(size)]
