"""Refuse pandas objects whose labels disagree with their order. dpdist matches rows by position."""

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from dpdist.errors import InputError
from dpdist.model.params import is_lazy


def check_alignment(params: Mapping[str, Any], counts: Any, owners: Any) -> None:
    """Compare the labels of every pair of pandas objects among the arguments of a `Users`."""
    given = [*params.items(), ("counts", counts), ("owners", owners)]
    labelled = [(name, value) for name, value in given if _is_labelled(value)]
    for (first, reference), (name, value) in itertools.combinations(labelled, 2):
        if _rows_conflict(reference.index, value):
            raise InputError(
                f"{first} and {name} list their users in different orders, or list different "
                f"users. Align them first: {name}.loc[{first}.index]. If the rows do match by "
                f"position, pass {name}.to_numpy()."
            )
        if reference.ndim == value.ndim == 2 and _reordered(reference.columns, value.columns):
            raise InputError(
                f"{first} and {name} list the same columns in different orders. "
                f"Align them first: {name}[{first}.columns]."
            )
    if hasattr(owners, "get_level_values"):  # a pandas Index, whose values are themselves labels
        for name, value in labelled:
            if _is_index_sorted_apart(owners, value.index):
                raise InputError(
                    f"owners is the index of {name} in a different order. Sort the params by "
                    "owner, and then take their index."
                )


def _is_labelled(value: Any) -> bool:
    return hasattr(value, "iloc") and not is_lazy(value)


def _reordered(first: Any, second: Any) -> bool:
    return not first.equals(second) and set(first) == set(second)


def _rows_conflict(index: Any, value: Any) -> bool:
    """Whether matching `value` to `index` by label gives other rows than matching by position."""
    if index.equals(value.index):
        return False
    labels, others = set(index), set(value.index)
    if labels != others:
        return not labels.isdisjoint(others) and not _overlap_by_chance(index, value.index)
    if not value.index.is_unique:
        return True
    return not np.array_equal(value.reindex(index).to_numpy(na_value=None), value.to_numpy())


def _overlap_by_chance(first: Any, second: Any) -> bool:
    """Whether these are two unrelated numberings, such as ids and pandas' default 0, 1, 2, ..."""
    if first.dtype.kind not in "iuf" or second.dtype.kind not in "iuf":
        return False
    is_default = [
        index.name is None and np.array_equal(index, np.arange(len(index)))
        for index in (first, second)
    ]
    return any(is_default) or first.name != second.name


def _is_index_sorted_apart(owners: Any, index: Any) -> bool:
    """Whether `owners` is `index`, or one of its levels, in an order that regroups the rows."""
    levels = [index, *map(index.get_level_values, range(index.nlevels))]
    return not owners.is_unique and any(
        level.names == owners.names
        and not level.equals(owners)
        and Counter(level) == Counter(owners)
        for level in levels
    )
