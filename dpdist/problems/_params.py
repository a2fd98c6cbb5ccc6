"""Checks of settings and params that the general constraint sets share."""

from typing import Any

import numpy as np

from dpdist._support.checks import Array, refuse_rows
from dpdist.errors import InputError
from dpdist.privacy.encoding import grid_for
from dpdist.privacy.sensitivity import Sensitivity, bounds_of


def check_adjacency(owner: object, clip: Any, **deltas: float | None) -> None:
    """Require either `clip` or all of the `deltas`. At least one delta must be above zero."""
    name = type(owner).__name__
    choice = (
        f"Give {' with '.join(deltas)} to hide changes of that size, or "
        "clip=Sensitivity.clipped(...) to hide each whole record."
    )
    missing = [field for field, value in deltas.items() if value is None]
    if clip is not None:
        if len(missing) < len(deltas):
            raise InputError(f"{name} states two kinds of adjacency. {choice}")
        if not (isinstance(clip, Sensitivity) and clip.is_clipped):
            raise InputError(f"clip is {clip!r}. Give Sensitivity.clipped(l1=...) or (l2=...).")
    elif not any(deltas.values()):
        raise InputError(f"{name} states no adjacency. {choice}")
    elif missing:
        raise InputError(f"{missing[0]} is missing. Give 0 to hide no change of that kind.")


def per_slot(name: str, value: Array, slots: int | None = None) -> Array:
    """Return `value` if it has shape (n, T), where T is `slots` if that is known."""
    value = np.asarray(value, dtype=np.float64)
    if value.ndim != 2 or value.shape[1] == 0 or slots not in (None, value.shape[1]):
        raise InputError(
            f"{name} has shape {value.shape}. Give one row per user and one column per slot, "
            f"shape (n, {slots or 'T'})."
        )
    return value


def per_user(name: str, value: Array) -> Array:
    """Return `value` if it has shape (n,)."""
    value = np.asarray(value, dtype=np.float64)
    if value.ndim != 1:
        raise InputError(f"{name} has shape {value.shape}. Give one number per user, shape (n,).")
    return value


def limits(lower: Array | None, upper: Array, slots: int | None = None) -> tuple[Array, Array]:
    """Return a box's lower and upper bounds, each of shape (n, T). A missing `lower` is zero."""
    upper = per_slot("upper", upper, slots)
    if lower is None:
        return np.broadcast_to(0.0, upper.shape), upper
    return per_slot("lower", lower, upper.shape[1]), upper


def refuse_empty_box(lower: Array, upper: Array) -> None:
    remedy = "is below lower, which is 0 unless given. Raise upper, or give a smaller lower."
    refuse_rows("upper", upper, upper < lower, remedy)


def refuse_distant(sensitivity: Sensitivity, slots: int, **outward: tuple[Array, Array]) -> None:
    """Refuse sets that lie so far from zero that rounding errors could break a declared bound.

    Each entry of `outward` is a param, paired with how far from zero it pushes the set. A sum over
    the slots, and a level computed from that sum, can accumulate ``(slots + 4) ** 2`` rounding
    errors at that distance. The threshold keeps them below an eighth of a grid step, which the
    bound's slack covers. A clipped set is exempt, because clipping does not rely on an accurate
    projection.
    """
    if sensitivity.is_clipped:
        return
    largest = grid_for(bounds_of(sensitivity, slots), slots) * 2.0**50 / (slots + 4) ** 2
    remedy = (
        f"is beyond ±{largest:.3g}, where rounding errors could break the guarantee. "
        "Check its unit, hide larger changes, or use clip=."
    )
    for field, (values, distance) in outward.items():
        refuse_rows(field, values, distance > largest, remedy)
