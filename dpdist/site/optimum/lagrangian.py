"""The objective and the limits as one smooth cost of the total: an augmented Lagrangian."""

from typing import NamedTuple

import numpy as np

from dpdist._support.checks import Array
from dpdist.interfaces import Objective
from dpdist.limits import LimitRows
from dpdist.site.optimum.envelope import Envelope

_FLAT = 0.1  # a slope below this fraction of the current one counts as flat


class Prices(NamedTuple):
    """The gradient of the Lagrangian, and its two parts."""

    objective: Array  # the objective's gradient
    shadow: Array  # a shadow price for each row of the limits
    overall: Array  # the price of each entry of the total, from both parts


class Lagrangian:
    """The objective, plus a linear and a quadratic charge for each row's excess over its limit.

    The `centre` holds the prices of the linear charge, and `penalty` weights the quadratic one.

    A stiff objective is as hard to handle as a limit, so `soften` treats it in the same way. The
    objective is then evaluated at a separate point, and the total pays for its distance from it.
    """

    def __init__(self, objective: Objective, limits: LimitRows, total: Array) -> None:
        self._objective, self._limits = objective, limits
        self._transpose, self._weights = limits.matrix.T.tocsr(), row_weights(limits)
        self._envelope: Envelope | None = None
        self._point, self._gradient = total, objective.gradient(total)  # at the last evaluation
        self.curvature = 0.0  # the largest curvature of the objective seen so far
        self.move(Prices(self._gradient, np.zeros(len(limits)), self._gradient), penalty=1.0)

    @property
    def is_softened(self) -> bool:
        return self._envelope is not None

    @property
    def steepest(self) -> float:
        """Roughly the largest curvature of the Lagrangian."""
        if self.is_softened:
            return self.penalty
        return self._objective.lipschitz + (self.penalty if self._limits else 0.0)

    def is_near_its_bottom(self) -> bool:
        """Whether one step, sized by the `curvature`, would reach a nearly flat point."""
        slope = self._objective.gradient(self._point - self._gradient / self.curvature)
        return bool(np.linalg.norm(slope) < _FLAT * np.linalg.norm(self._gradient))

    def soften(self) -> bool:
        """Smooth the objective, unless that is too costly. Return whether it is now smoothed."""
        envelope = Envelope(self._objective, self._point)
        self._envelope = envelope if envelope.is_affordable else None
        self.curvature = 0.0
        return self.is_softened

    def move(self, centre: Prices, penalty: float) -> None:
        self.centre, self.penalty = centre, penalty
        self._last: tuple[Array, Prices] | None = None

    def prices(self, total: Array) -> Prices:
        """The prices at this total. Their `overall` is the gradient of the Lagrangian."""
        if self._last is None or self._last[0] is not total:
            self._last = total, self._with_limits(self._objective_prices(total), total)
        return self._last[1]

    def shift(self, total: Array) -> Array:
        """How far each row, then each entry, is from where the centre's prices would be right."""
        prices = self.prices(total)
        rows, offset = (prices.shadow - self.centre.shadow) / self.penalty, total - self._point
        return np.concatenate([rows / np.sqrt(self._weights), offset])

    def plane_below(self, total: Array, near: Array) -> tuple[Prices, float]:
        """The slope of a plane that is below the objective wherever the limits hold.

        It is a tangent `near` that total, plus each row's excess at its shadow price. Also return
        how far the objective is above the plane at `total`.
        """
        self.prices(near)
        point, limits = self._point, self._limits
        prices = self._with_limits(self._objective.gradient(point), near)
        sides = np.select([prices.shadow > 0, prices.shadow < 0], [limits.upper, limits.lower])
        if self.is_softened:
            rise = self._objective.value(total) - self._objective.value(point)
        else:  # bound it by convexity, since a large constant would round a difference of values
            rise = float(self._objective.gradient(total) @ (total - point))
        slack = prices.shadow @ (sides - limits.matrix @ total)
        return prices, float(rise - prices.objective @ (total - point) + slack)

    def _objective_prices(self, total: Array) -> Array:
        if self._envelope is not None:
            pulled = total + self.centre.objective / self.penalty
            self._point = self._envelope.proximal_point(pulled, self.penalty, self._point)
            # This is the gradient at that point, with less rounding.
            return self.centre.objective + self.penalty * (total - self._point)
        gradient = self._objective.gradient(total)
        change = gradient - self._gradient
        if (bend := float(change @ (total - self._point))) > 0:
            shown = min(float(change @ change) / bend, self._objective.lipschitz)
            self.curvature = max(self.curvature, shown)
        self._point, self._gradient = total, gradient
        return gradient

    def _with_limits(self, gradient: Array, total: Array) -> Prices:
        if not self._limits:
            return Prices(gradient, self.centre.shadow, gradient)
        penalties, values = self.penalty * self._weights, self._limits.matrix @ total
        above = self.centre.shadow + penalties * (values - self._limits.upper)
        below = self.centre.shadow + penalties * (values - self._limits.lower)
        shadow = np.maximum(above, 0.0) + np.minimum(below, 0.0)
        return Prices(gradient, shadow, gradient + self._transpose @ shadow)


class Miss(Objective):
    """Half the sum of the squared distances from a total to each row of the limits."""

    def __init__(self, limits: LimitRows) -> None:
        self._limits, self._weights = limits, row_weights(limits)
        self._transpose = limits.matrix.T.tocsr()

    @property
    def dimension(self) -> int:
        return int(self._limits.matrix.shape[1])

    @property
    def lipschitz(self) -> float:
        """The greatest row sum of a bound on the Hessian's entries."""
        sums = abs(self._limits.matrix).sum(axis=1)
        return float((abs(self._transpose) @ (self._weights * sums)).max())

    def value(self, x: Array) -> float:
        return float(self._weights @ signed_excess(self._limits, x) ** 2) / 2

    def gradient(self, x: Array) -> Array:
        return np.asarray(self._transpose @ (self._weights * signed_excess(self._limits, x)))


def row_weights(limits: LimitRows) -> Array:
    """One over each row's squared length, so that the units of a row do not matter."""
    squares = limits.matrix.power(2).sum(axis=1)
    return 1 / np.where(squares > 0, squares, 1.0)


def signed_excess(limits: LimitRows, total: Array) -> Array:
    values = limits.matrix @ total
    return np.asarray(values - np.clip(values, limits.lower, limits.upper))
