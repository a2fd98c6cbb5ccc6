"""Checks of settings and params, with errors that name the culprit and the remedy."""

import math
import numbers
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dpdist import InputError, RowError

Array: TypeAlias = NDArray[np.float64]


def positive(_: object, field: Any, value: Any) -> None:
    """An attrs validator for a finite number above zero."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise InputError(f"{field.name} is {value!r}. Give a finite number above 0.")


def per_user(name: str, value: Array, shape: tuple[int, ...]) -> Array:
    """Return `value` if it has one number for each row of the `shape` (n, T)."""
    value = np.asarray(value, dtype=np.float64)
    if value.shape != shape[:1]:
        raise InputError(f"{name} has shape {value.shape}. Give one number per user, shape (n,).")
    return value


def per_slot(name: str, value: Array | float, shape: tuple[int, ...]) -> Array:
    """Broadcast a default, or a param of shape (n,) or (n, T), to the `shape` (n, T)."""
    value = np.asarray(value, dtype=np.float64)
    if value.shape not in ((), shape[:1], shape):
        raise InputError(
            f"{name} has shape {value.shape}. Give one number per user, shape (n,), or one per "
            f"user and slot, shape (n, {shape[1]})."
        )
    return np.broadcast_to(value[:, None] if value.ndim == 1 else value, shape)


def matched(name: str, values: Array, shape: tuple[int, ...], *, or_one_row: bool = False) -> Array:
    """Check that `values` has this `shape`, because the compiled loops do not check indices."""
    values = np.asarray(values, dtype=np.float64)
    if values.shape != shape and not (or_one_row and values.shape == shape[1:]):
        raise InputError(
            f"{name} has shape {values.shape}, but the params describe shape {shape}. "
            "Give both the same users and the same slots."
        )
    return np.broadcast_to(values, shape)


def refuse(field: str, values: Array, bad: NDArray[np.bool_], message: str) -> None:
    """Raise a `RowError` for the first true entry of `bad`, which has the shape of `values`."""
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        where = f" in slot {index[1]}" if bad.ndim == 2 else ""
        raise RowError(int(index[0]), field, f"{values[index]:.8g}{where} {message}")
