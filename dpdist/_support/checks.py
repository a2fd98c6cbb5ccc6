"""Conversions and checks of arguments, with errors that name the culprit and the remedy."""

import math
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from dpdist.errors import InputError, RowError

Array: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.int64]


def number(name: str, value: Any, *, zero: bool = False, infinite: bool = False) -> float:
    """Return `value` as a positive float; `zero` also allows 0, and `infinite` infinity."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            result = float(value)
        except OverflowError:  # an integer beyond the range of floats
            result = math.nan
        if (result > 0 or (zero and result == 0)) and (infinite or math.isfinite(result)):
            return result
    kind = "a number" if infinite else "a finite number"
    raise InputError(f"{name} is {value!r}. Give {kind} {'of 0 or more' if zero else 'above 0'}.")


def whole(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and least <= value < math.inf and int(value) == value:
        return int(value)
    raise InputError(f"{name} is {value!r}. Give a whole number of {least} or more.")


def vector(name: str, value: Any) -> Array:
    """Return a read-only float64 copy of a finite, non-empty, one-dimensional `value`."""
    try:
        if np.asarray(value).dtype.kind in "cmM":
            raise TypeError("they are complex numbers or times")
        result = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers only ({error}).") from None
    if result.ndim != 1 or result.size == 0:
        raise InputError(f"{name} has shape {result.shape}. Give one number per slot, shape (T,).")
    bad = np.flatnonzero(~np.isfinite(result))
    if bad.size:
        raise InputError(f"{name}[{bad[0]}] is {result[bad[0]]}. Replace it with a finite number.")
    result.flags.writeable = False
    return result


def read_only(array: Any) -> Any:
    """A view that a plugin cannot write through."""
    view = array.view()
    view.flags.writeable = False
    return view


def checked(check: Callable[..., Any], *, optional: bool = False, **options: Any) -> dict[str, Any]:
    """Keywords that make an attrs field convert its value with `check`, and name itself in errors.

    Use it as ``attrs.field(**checked(number))``. The keywords are unpacked because mypy cannot read
    a converter that is built by a call.
    """

    def convert(value: Any, field: Any) -> Any:
        return None if optional and value is None else check(field.alias, value, **options)

    return {"converter": attrs.Converter(convert, takes_field=True)}


def refuse_rows(field: str, values: NDArray[Any], bad: NDArray[np.bool_], message: str) -> None:
    """Raise a `RowError` for the first true entry of `bad`, which has the shape of `values`."""
    if bad.any():
        row, *rest = (int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        where = f" at index {', '.join(map(str, rest))}" if rest else ""
        raise RowError(row, field, f"{values[(row, *rest)]}{where} {message}")
