"""Convert the users' data that callers pass into arrays with one row per user."""

import inspect
import math
from typing import Any

import numpy as np
import scipy.sparse

from dpdist._support.checks import IntArray, read_only, refuse_rows
from dpdist.errors import InputError, RowError
from dpdist.interfaces import ConstraintSet
from dpdist.registry.guards import name_of

#: Arrays up to this size are copied, so that the caller's later changes do not affect them.
_COPIED_BYTES = 2**25


def is_lazy(array: object) -> bool:
    """Whether this is a Dask collection. The test does not import Dask."""
    return hasattr(array, "__dask_graph__")


def is_sparse(value: Any) -> bool:
    """Whether this is a SciPy array or matrix, or a list that begins with one."""
    is_list = isinstance(value, list | tuple) and len(value) > 0
    return bool(scipy.sparse.issparse(value[0] if is_list else value))


def as_params(constraint: ConstraintSet, params: Any) -> dict[str, Any]:
    """Convert `params` to numeric arrays of equal length, with names that `constraint` takes."""
    if not hasattr(params, "items"):
        raise InputError(
            f"params is a {type(params).__name__}. Give a dict from name to array, "
            "with one row per user."
        )
    given = dict(params.items())
    if not given:
        raise InputError("params is empty. Give at least one array, with one row per user.")
    check_names(constraint, given)
    arrays = {name: _as_array(name, value) for name, value in given.items()}
    for name, value in given.items():
        if scipy.sparse.issparse(arrays[name]) and hasattr(constraint, "_check_row_shape"):
            shape = value[0].shape if isinstance(value, list | tuple) else value.shape[1:]
            if len(shape) > 1:
                constraint._check_row_shape(name, shape)
    if len({array.shape[0] for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{name} has {array.shape[0]}" for name, array in arrays.items())
        raise InputError(f"The params differ in rows: {lengths}. Give each one row per user.")
    return arrays


def as_counts(counts: Any, rows: int) -> IntArray:
    array = np.asarray(_as_array("counts", counts))
    if array.shape != (rows,):
        raise InputError(
            f"counts has shape {array.shape}. Give one count per row, shape ({rows},)."
        )
    values = array.astype(np.float64)
    bad = ~((values >= 1) & (values == np.floor(values)) & np.isfinite(values))
    refuse_rows("counts", array, bad, "is not a count. Give a whole number of 1 or more.")
    if values.sum() >= 2.0**62:
        raise InputError("counts add up to more than 2**62, so sums would overflow. Use fewer.")
    result: IntArray = read_only(array.astype(np.int64))
    return result


def owner_starts(owners: Any, rows: int) -> IntArray:
    """The index of each owner's first row."""
    labels = np.asarray(owners, dtype=None if hasattr(owners, "dtype") else object)
    if labels.shape != (rows,):
        raise InputError(
            f"owners has shape {labels.shape}. Give one label per row, shape ({rows},)."
        )
    starts: list[int] = []
    seen: set[object] = set()
    previous: object = None
    for row, label in enumerate(labels.tolist()):
        if label is None or (label == label) is not True:
            raise RowError(row, "owners", "the label is missing. Give each row an owner.")
        if label != previous:
            if label in seen:
                raise RowError(
                    row,
                    "owners",
                    f"{label!r} recurs here, after other owners. Sort the rows by owner.",
                )
            seen.add(label)
            starts.append(row)
            previous = label
    return np.array(starts, dtype=np.int64)


def check_names(constraint: ConstraintSet, params: dict[str, Any]) -> None:
    try:
        signature = inspect.signature(constraint.project)
    except (TypeError, ValueError):  # compiled code may have no signature
        return
    try:
        signature.bind(None, **params)
    except TypeError as error:
        raise InputError(
            f"The params {list(params)} do not fit {name_of(constraint, 'project')} ({error}). "
            f"It takes {list(signature.parameters)[1:]}."
        ) from None


def _as_array(name: str, value: Any) -> Any:
    if is_sparse(value):
        return as_sparse(name, value)
    if is_lazy(value):
        if not hasattr(value, "chunks") or np.isnan(value.shape).any():
            raise InputError(
                f"{name} is not a Dask array of known shape. Call .compute_chunk_sizes() on an "
                "array, or .to_dask_array(lengths=True) on a data frame."
            )
        array = value
    else:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        try:
            array = np.asarray(value)
        except ValueError:
            if any(map(scipy.sparse.issparse, value)):
                raise InputError(f"{name} mixes dense and sparse rows. Give one kind.") from None
            shapes = [np.asarray(row, dtype=object).shape for row in value]
            row = next((i for i, shape in enumerate(shapes) if shape != shapes[0]), 0)
            raise RowError(
                row, name, "the rows differ in length. Pad them to equal length."
            ) from None
        if array.dtype.kind in "OUS" and array.ndim:
            array = _from_objects(name, np.asarray(value, dtype=object))
    if array.ndim == 0:
        raise InputError(f"{name} is a single value. Give one row per user, as np.full(n, value).")
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} holds {array.dtype}. Give real numbers.")
    if is_lazy(array):
        return array
    if array.nbytes <= _COPIED_BYTES and not isinstance(value, np.memmap):
        array = np.array(array, dtype=np.int64 if array.dtype == np.int64 else float, order="C")
    return read_only(array)


def as_sparse(name: str, value: Any) -> Any:
    """Copy sparse input into a matrix with one row per user, flattening all further axes.

    Repeated entries are added as float64, in the order given. With SciPy's own conversions, one
    user's data type or order of entries could change how another user's entries are added.
    """
    if isinstance(value, list | tuple):
        for row, matrix in enumerate(value):
            if not scipy.sparse.issparse(matrix) or matrix.shape != value[0].shape:
                remedy = f"Give a sparse matrix of shape {value[0].shape}, as in the first row."
                raise RowError(row, name, f"it has a different shape or type. {remedy}")
        parts, row_shape = [matrix.tocoo() for matrix in value], value[0].shape
        users = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
        places = np.concatenate([part.coords for part in parts], axis=1)
        shape = len(parts), math.prod(row_shape)
    else:
        parts, row_shape = [value.tocoo()], value.shape[1:]
        if not row_shape:
            raise InputError(f"{name} is a sparse vector. Give a dense one, with .toarray().")
        users, *places = parts[0].coords
        shape = value.shape[0], math.prod(row_shape)
    for part in parts:
        if part.dtype.kind not in "fiub":
            raise InputError(f"{name} holds {part.dtype}. Give real numbers.")
    values = np.concatenate([part.data for part in parts], dtype=np.float64)
    columns = np.ravel_multi_index(tuple(places), row_shape)
    flat = scipy.sparse.coo_array((values, (users, columns)), shape=shape)
    with np.errstate(all="ignore"):  # validation names the row of a sum that overflows
        flat.sum_duplicates()
    return flat.tocsr()


def _from_objects(name: str, array: Any) -> Any:
    """Convert mixed cells, as in pandas' nullable columns, to floats, or name the first bad one."""
    if array.ndim == 1 and len(array) and np.ndim(array[0]):  # a column whose cells are rows
        return _as_array(name, array.tolist())

    def is_number(cell: Any) -> bool:
        try:
            float(cell)
        except (TypeError, ValueError, OverflowError):
            return False
        return not isinstance(cell, str | bytes)

    bad = ~np.vectorize(is_number, otypes=[bool])(array)
    refuse_rows(name, array, bad, "is text or missing. Replace it with a number.")
    return array.astype(np.float64)
