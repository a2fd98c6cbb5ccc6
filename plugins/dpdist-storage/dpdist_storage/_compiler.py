"""Compile loops with numba. Without numba they run as plain Python, correctly but slowly."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

_F = TypeVar("_F", bound=Callable[..., Any])

#: The number of axes of each field of a `Corridor`.
CORRIDOR = (1, 1, 2, 2, 2, 2, 2, 2)


def compiled(*axes: int) -> Callable[[_F], _F]:
    """A decorator. If Python calls the function, give the number of axes of each argument.

    The signature then accepts any memory layout, so broadcast params need no copy or recompilation.
    """
    try:
        import numba
    except ImportError:
        return np.errstate(all="ignore")
    signature = tuple(
        numba.types.Array(numba.float64, n, "A", readonly=True) if n else numba.float64
        for n in axes
    )
    decorator = numba.njit(signature or None, cache=True, nogil=True, error_model="numpy")
    return cast("Callable[[_F], _F]", decorator)


@compiled()
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
