"""Helpers for saved public results, which keep old pickles readable and refuse damaged JSON."""

import contextlib
import json
import math
import numbers
from collections.abc import Iterator
from typing import Any

import attrs

from dpdist.errors import InputError


class PickledByField:
    """Pickles an attrs class by field name, so that a field that an old pickle lacks is defaulted.

    The class needs ``getstate_setstate=False``.
    """

    __slots__ = ()

    def __getstate__(self: Any) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        self.__init__(**state)


@contextlib.contextmanager
def opened(text: str | bytes, noun: str, writer: str, version: int) -> Iterator[dict[str, Any]]:
    """Parse versioned JSON. A fault in it, or in the block that reads it, raises `InputError`."""
    try:
        document = json.loads(text)
        found = document["format_version"]
        if found == version:
            yield document
            return
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(
            f"This is not a saved {noun} ({type(error).__name__}: {error}). "
            f"Give the text that {writer} returned."
        ) from None
    raise InputError(
        f"This {noun} has format_version {found!r}, and this dpdist reads {version}. "
        "Upgrade dpdist."
    )


def entry(document: dict[str, Any], key: str, kind: Any, *, depth: int = 0) -> Any:
    """``document[key]``, which must be a `kind`, or tuples of them nested `depth` deep."""

    def checked(value: Any, depth: int) -> Any:
        if depth and isinstance(value, list):
            return tuple(checked(item, depth - 1) for item in value)
        if type(value) is int and issubclass(float, kind):
            value = float(value)  # other programs write 1.0 as 1
        finite = not isinstance(value, float) or math.isfinite(value)
        if depth or not issubclass(type(value), kind) or not finite:
            raise ValueError(f"{key} cannot hold {value!r:.40}")
        return value

    return checked(document[key], depth)


def plain(value: object) -> object:
    """The value as a JSON null, boolean or finite number if it is one, and otherwise as text."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return float(value)
    return str(value)
