"""The proximal point of an objective, which rounds off a stiff one. It calls only the gradient."""

import collections
from collections.abc import Callable

import numpy as np
import scipy.optimize

from dpdist._support.checks import Array
from dpdist.interfaces import Objective

_MEMORY, _MOST_STEPS = 30, 200
_ACCURACY = 1e-4  # the share of the first residual that may remain


def proximal_point(objective: Objective, centre: Array, penalty: float, guess: Array) -> Array:
    """The ``w`` with the least ``U(w) + penalty * |w - centre|**2 / 2``, by L-BFGS.

    SciPy's minimisers compare values, which leaves half of the digits. A certificate needs all.
    """

    def residual_at(point: Array) -> Array:
        return objective.gradient(point) + penalty * (point - centre)

    point, residual = guess, residual_at(guess)
    enough = _ACCURACY * np.linalg.norm(residual)
    pairs: collections.deque[tuple[Array, Array]] = collections.deque(maxlen=_MEMORY)
    for _ in range(_MOST_STEPS):
        if np.linalg.norm(residual) <= enough:
            break
        direction = -_divided_by_curvature(residual, pairs, penalty)
        moved = _line_search(residual_at, point, direction, float(residual @ direction), penalty)
        step, new = moved - point, residual_at(moved)
        if step @ (new - residual) <= 0:  # only rounding is left
            break
        pairs.append((step, new - residual))
        point, residual = moved, new
    return point


def _divided_by_curvature(
    vector: Array, pairs: collections.deque[tuple[Array, Array]], curvature: float
) -> Array:
    """The two loops of L-BFGS. Each pair is a step, and the change of gradient along it."""
    shares = []
    for step, change in reversed(pairs):
        shares.append(step @ vector / (step @ change))
        vector = vector - shares[-1] * change
    vector = vector / curvature
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        vector = vector + (share - change @ vector / (step @ change)) * step
    return vector


def _line_search(
    residual_at: Callable[[Array], Array],
    point: Array,
    direction: Array,
    slope: float,
    curvature: float,
) -> Array:
    """The lowest point along a direction with that `slope`, and at least that `curvature`."""

    def slope_at(length: float) -> float:
        return float(residual_at(point + length * direction) @ direction) if length else slope

    if slope >= 0:
        return point
    furthest = -slope / float(curvature * direction @ direction)
    if slope_at(furthest) <= 0:
        return point + furthest * direction
    length: float = scipy.optimize.brentq(
        slope_at, 0.0, furthest, xtol=1e-16 * furthest, rtol=1e-8, disp=False
    )
    return point + length * direction
