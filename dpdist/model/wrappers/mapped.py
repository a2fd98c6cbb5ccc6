"""A private matrix for each user."""

from typing import Any

import attrs
import numpy as np
import scipy.sparse

from dpdist._support.checks import Array, IntArray, checked, whole
from dpdist.errors import InputError
from dpdist.model import answers
from dpdist.model.wrappers.base import Wrapper
from dpdist.privacy.sensitivity import Sensitivity


@attrs.frozen
class Mapped(Wrapper):
    """A wrapper that maps allocations to the total by private matrices. Registered as ``"mapped"``.

    Each user has a matrix :math:`A`, and their allocation :math:`x` adds :math:`A x` to the total.
    An allocation keeps its own d entries. For example, :math:`x` can be the fractions of a trip
    that take each of d routes, and :math:`A` says which roads each route uses.

    The wrapper adds one param to those of the set inside it:

    - ``matrix``, shape (n, `dimension`, d), in units of the total per unit of an allocation. To
      give it in sparse form, use a list of n SciPy matrices, a SciPy array of the same shape, or
      one of shape (n, `dimension` * d).

    Nothing public says what the matrices are like, so this set offers no example users. Give the
    solver a ``prior`` if you can. Without one it plans on generic boxes, which is less accurate.

    Parameters
    ----------
    inner
        Any :class:`~dpdist.ConstraintSet`. Its own sensitivity is not used.
    dimension
        The length of the total.
    clip
        A :meth:`Sensitivity.clipped <dpdist.Sensitivity.clipped>`, in the units of the total.

    Notes
    -----
    **Sensitivity.** Clipping is applied to :math:`A x`, so the bounds of `clip` hold for any
    matrix.

    Examples
    --------
    The first route uses the first two roads, and the second route uses the third:

    >>> from dpdist import Sensitivity
    >>> from dpdist.problems import Box, Mapped
    >>> routes = Mapped(Box(delta=1.0), dimension=3, clip=Sensitivity.clipped(l1=2.0))
    >>> matrix = np.array([[[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]]])
    >>> routes.map_to_total(np.array([[0.25, 0.75]]), matrix=matrix, upper=np.ones((1, 2)))
    array([[0.25, 0.25, 0.75]])
    """

    _own_params = ("matrix",)

    dimension: int = attrs.field(**checked(whole))
    clip: Sensitivity

    @property
    def _wrapper_traits(self) -> answers.Traits:
        return answers.Traits(has_cost=answers.traits_of(self.inner).has_cost, has_map=True)

    @property
    def fixed_sum(self) -> bool:
        return False

    def sensitivity(self) -> Sensitivity:
        if not (isinstance(self.clip, Sensitivity) and self.clip.is_clipped):
            raise InputError(
                f"clip is {self.clip!r}, and a declared bound does not cover a private matrix. "
                "Give Sensitivity.clipped(l1=...) or (l2=...)."
            )
        return self.clip

    def validate(self, /, *, matrix: Any = None, **params: Any) -> None:
        if matrix is None:
            raise InputError(f"matrix is missing. Give shape (n, {self.dimension}, d).")
        if not scipy.sparse.issparse(matrix) or matrix.shape[1] % self.dimension:
            self._check_row_shape("matrix", matrix.shape[1:])
        else:
            self._check_row_shape("matrix", (self.dimension, matrix.shape[1] // self.dimension))
        Wrapper.validate(self, **params)

    def _check_row_shape(self, name: str, shape: tuple[int, ...]) -> None:
        if name != "matrix":
            return Wrapper._check_row_shape(self, name, shape)
        if len(shape) != 2 or shape[0] != self.dimension or not shape[1]:
            raise InputError(
                f"matrix has rows of shape {shape}. Give each user a matrix with a row "
                f"per entry of the total, shape (n, {self.dimension}, d)."
            )
        if shape[1] % (nodes := answers.traits_of(self.inner).nodes):
            raise InputError(
                f"matrix has {shape[1]} columns, which do not divide among the {nodes} nodes of "
                "the set inside. Give a column per node and slot."
            )

    def map_from_total(self, points: Array, /, **params: Any) -> Array:
        matrix = params.pop("matrix")
        if points.shape[1] != self.dimension:
            raise InputError(
                f"Mapped has the dimension {self.dimension}, but the signal has {points.shape[1]} "
                "entries. Give the set and the objective the same dimension."
            )
        pulled = _times_transpose(matrix, points)
        nodes = answers.traits_of(self.inner).nodes
        if nodes > 1:
            by_node = pulled.reshape(len(pulled), nodes, -1)
            pulled = by_node[np.arange(len(pulled)), answers.node_of(params)]
        return answers.to_own_space(self.inner, params, pulled)

    def map_to_total(self, allocations: Array, /, **params: Any) -> Array:
        matrix = params.pop("matrix")
        columns = matrix.shape[-1] // (self.dimension if scipy.sparse.issparse(matrix) else 1)
        slots = answers.slots_per_node(self.inner, columns)
        inside = answers.contributions_of(self.inner, params, allocations, slots)
        return _times(matrix, answers.spread(self.inner, params, inside))


# These functions avoid BLAS, whose rounding can depend on a row's position in its batch.


def _times(matrix: Any, vectors: Array) -> Array:
    if not scipy.sparse.issparse(matrix):
        return np.asarray(np.multiply(matrix, vectors[:, None, :], order="C").sum(axis=2))
    user, row, column = _places(matrix, vectors.shape[1])
    length = matrix.shape[1] // vectors.shape[1]
    return _sums(user, row, matrix.data * vectors[user, column], (len(vectors), length))


def _times_transpose(matrix: Any, vectors: Array) -> Array:
    if not scipy.sparse.issparse(matrix):
        return np.asarray(np.multiply(matrix, vectors[:, :, None], order="C").sum(axis=1))
    length = matrix.shape[1] // vectors.shape[1]
    user, row, column = _places(matrix, length)
    return _sums(user, column, matrix.data * vectors[user, row], (len(vectors), length))


def _places(matrix: Any, columns: int) -> tuple[IntArray, IntArray, IntArray]:
    """The user, the row and the column of each stored entry."""
    user = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return user, matrix.indices // columns, matrix.indices % columns


def _sums(user: IntArray, entry: IntArray, terms: Array, shape: tuple[int, int]) -> Array:
    sums = np.bincount(user * shape[1] + entry, terms, minlength=shape[0] * shape[1])
    return np.asarray(sums, dtype=np.float64).reshape(shape)
