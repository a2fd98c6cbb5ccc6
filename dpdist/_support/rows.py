"""Tables of named arrays with one row per user, each of them dense or sparse."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from dpdist._support.checks import IntArray, read_only, refuse_rows
from dpdist.errors import RowError


def rows_in(params: Mapping[str, Any]) -> int:
    return int(next(iter(params.values())).shape[0])


def stored(array: Any) -> Any:
    """The stored entries of a sparse array, or the whole of a dense one."""
    return array.data if scipy.sparse.issparse(array) else array


def loaded(params: Mapping[str, Any], rows: IntArray | None = None) -> dict[str, Any]:
    """The given `rows`, or all rows, as a set receives them: in memory, float64 and read-only."""
    taken = {name: array if rows is None else array[rows] for name, array in params.items()}
    return {name: _loaded(array) for name, array in taken.items()}


def _loaded(array: Any) -> Any:
    if not scipy.sparse.issparse(array):
        return read_only(np.ascontiguousarray(array, dtype=np.float64))
    parts = (array.data, array.indices, array.indptr)
    return scipy.sparse.csr_array(tuple(map(read_only, parts)), shape=array.shape)


def refuse_not_finite(name: str, array: Any) -> None:
    message = "is not finite. Replace it with a number, or drop the row."
    is_bad = ~np.isfinite(stored(array))
    if not scipy.sparse.issparse(array):
        refuse_rows(name, array, is_bad, message)
    elif is_bad.any():
        first = is_bad.argmax()
        raise RowError(int(array.tocoo().row[first]), name, f"{array.data[first]} {message}")
