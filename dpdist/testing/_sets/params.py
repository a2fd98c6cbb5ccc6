"""Batches of users' params: dicts of dense arrays with one row per user."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dpdist._support.checks import Array
from dpdist.errors import InputError
from dpdist.model.params import as_sparse, is_sparse

Params: TypeAlias = dict[str, Array]


def take(params: Params, rows: Any) -> Params:
    return {name: values[rows] for name, values in params.items()}


def join(batches: Sequence[Params]) -> Params:
    try:
        return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    except (KeyError, ValueError):
        raise InputError(
            "sample returned different names or shapes from one call to the next. "
            "Only the number of rows may vary."
        ) from None


def mixed(kept: NDArray[np.bool_], params: Params, others: Params) -> Params:
    """The `kept` rows of `params`, each in its place, and the rest from `others`."""
    return take(join([params, others]), np.arange(len(kept)) + len(kept) * ~kept)


def count(params: Params) -> int:
    return len(next(iter(params.values())))


def typical_size(params: Params) -> float:
    """The smallest of the params' median magnitudes. A large param may stand for "no limit"."""
    sizes = [np.median(np.abs(values[values != 0])) for values in params.values() if values.any()]
    return float(min(sizes, default=1.0))


def as_params(source: str, result: Any) -> Params:
    """Copy what the author's function returned into float64 arrays with equally many rows."""
    remedy = "Return a dict of numeric arrays, each with one row per user."
    if not isinstance(result, Mapping) or not result:
        raise InputError(f"{source} returned {result!r:.60}. {remedy}")
    try:
        params = {name: _dense(name, values) for name, values in result.items()}
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{source} returned values that are not numbers ({error}). {remedy}"
        ) from None
    lengths = {values.shape[:1] for values in params.values()}
    if len(lengths) > 1 or lengths & {(), (0,)}:
        shapes = {name: values.shape for name, values in params.items()}
        raise InputError(f"{source} returned the shapes {shapes}. {remedy}")
    return params


def sparse_names(result: Mapping[str, Any]) -> set[str]:
    return {name for name, values in result.items() if is_sparse(values)}


def _dense(name: str, values: Any) -> Array:
    """A sparse param is flattened to a row per user, as in a solve."""
    return np.array(as_sparse(name, values).toarray() if is_sparse(values) else values, np.float64)


def copied(params: Params) -> Params:
    return {name: values.copy() for name, values in params.items()}


def alike(source: str, result: Any, params: Params) -> Params:
    """Like `as_params`, for a `result` that must have the names and shapes of `params`."""
    others = as_params(source, result)
    wanted, got = ({k: v.shape for k, v in p.items()} for p in (params, others))
    if wanted != got:
        raise InputError(
            f"{source} was given {wanted} and returned {got}. Return every param in its "
            "original shape, as in {**params, 'changed': ...}."
        )
    return others


def finite_rows(params: Params) -> NDArray[np.bool_]:
    good = np.ones(count(params), dtype=bool)
    for values in params.values():
        good &= np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    return good
