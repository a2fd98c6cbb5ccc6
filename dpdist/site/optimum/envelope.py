"""The proximal point of an objective, which is used to smooth a stiff (sharply curved) objective.

Only gradients are used. SciPy's minimisers compare values, which finds only half of the digits of a
minimiser, and the gradient of a stiff objective needs all of them.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from dpdist._support.checks import Array
from dpdist.interfaces import Objective

#: The gradient of the minimised function, divided by the penalty. Its slope is at least 1.
_Residual: TypeAlias = Callable[[Array], Array]

_MAX_STEPS = 60
_ACCURACY = 1e-2  # the share of the first residual that may remain
_LARGEST_HESSIAN = 1000  # rows
_PROBES = 16
_NUDGE = 1e-4  # a finite difference moves the gradient by at most this fraction,
_MIN_NUDGE = 100  # but moves the point by at least this many units in the last place


class Envelope:
    """Finds the ``w`` that minimises ``U(w) + penalty * |w - centre|**2 / 2``, for many centres.

    An inexact ``w`` slows the search, and never makes a gap false.
    """

    def __init__(self, objective: Objective, total: Array) -> None:
        self._objective = objective
        self._is_separable = _seems_separable(objective, total)
        self.is_affordable = self._is_separable or objective.dimension <= _LARGEST_HESSIAN
        # The objective's Hessian where it was last taken, as eigenvalues and eigenvectors.
        self._hessian: tuple[Array, Array] | None = None

    def proximal_point(self, centre: Array, penalty: float, guess: Array) -> Array:
        def residual_at(point: Array) -> Array:
            return self._objective.gradient(point) / penalty + (point - centre)

        residual = residual_at(guess)
        enough = _ACCURACY * _largest(residual)
        if self._is_separable:
            return _entry_by_entry(residual_at, guess, residual, enough)

        # Newton's method. A Hessian is reused, across centres too, while it halves the residual.
        rounding = math.ulp(_largest(guess)) * (1 + self._objective.lipschitz / penalty)
        point, is_fresh = guess, False
        for _ in range(_MAX_STEPS):
            if _largest(residual) <= max(enough, rounding):
                break
            if self._hessian is not None:
                values, vectors = self._hessian
                step = -vectors @ (residual @ vectors / (1 + values / penalty))
                new = residual_at(point + step)
                if _largest(new) < _largest(residual) / 2:
                    point, residual, is_fresh = point + step, new, False
                    continue
                if is_fresh:
                    point = _just_past_lowest(residual_at, point, step)
                    residual = residual_at(point)
            self._hessian, is_fresh = self._hessian_at(point), True
        return point

    def _hessian_at(self, point: Array) -> tuple[Array, Array]:
        gradient = self._objective.gradient(point)
        nudge = _NUDGE * _largest(gradient) / self._objective.lipschitz
        nudge = max(nudge, _MIN_NUDGE * math.ulp(_largest(point) or 1.0))
        nearby = [self._objective.gradient(each) for each in point + nudge * np.eye(len(point))]
        hessian = (np.array(nearby) - gradient) / nudge
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return np.maximum(values, 0.0), vectors


def _largest(values: Array) -> float:
    return float(np.abs(values).max())


def _just_past_lowest(residual_at: _Residual, point: Array, step: Array) -> Array:
    """Shorten a step by bisection. It ends past any corner, so that the next Hessian shows it."""
    gentle = -float(residual_at(point) @ step) / 2
    low, high, slope = 0.0, 1.0, float(residual_at(point + step) @ step)
    for _ in range(_MAX_STEPS):
        if slope <= gentle:
            break
        middle = (low + high) / 2
        if (found := float(residual_at(point + middle * step) @ step)) < 0:
            low = middle
        else:
            high, slope = middle, found
    return point + high * step


def _seems_separable(objective: Objective, total: Array) -> bool:
    """Whether each entry of the gradient seems to depend on that entry of the total alone."""
    rng, size = np.random.default_rng(0), _largest(total) or 1.0
    gradient = objective.gradient(total)
    for _ in range(_PROBES):
        is_moved = rng.random(len(total)) < 0.5
        moved = total + is_moved * rng.normal(0.0, size, len(total))
        if (objective.gradient(moved) != gradient)[~is_moved].any():
            return False
    return True


def _entry_by_entry(residual_at: _Residual, point: Array, residual: Array, enough: float) -> Array:
    """Search for every entry's root at once, each between a point below it and one above.

    A line through the last two points on one side of the root finds the root if the residual is
    linear on that side, however sharp the corner between the two sides is.
    """
    entries = np.arange(len(point))
    ends = np.sort([point, point - 2 * residual], axis=0)  # row 0 is below, and row 1 above
    values, slopes = np.full(ends.shape, np.nan), np.full(ends.shape, np.nan)
    for _ in range(_MAX_STEPS):
        side = (residual > 0).astype(int), entries
        with np.errstate(all="ignore"):
            slopes[side] = (residual - values[side]) / (point - ends[side])
            ends[side], values[side] = point, residual
            guesses = ends - values / slopes
        middle = ends.mean(axis=0)
        is_open = (ends[0] < middle) & (middle < ends[1]) & (np.abs(residual) > enough)
        if not is_open.any():
            break
        fits = (ends[0] < guesses) & (guesses < ends[1])
        guess = np.where(fits[1], guesses[1], np.where(fits[0], guesses[0], middle))
        point = np.where(is_open, guess, point)
        residual = residual_at(point)
    return point
