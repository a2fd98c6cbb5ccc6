"""The objective and the limits as one smooth cost of the total: an augmented Lagrangian."""

from typing import NamedTuple

import numpy as np

from dpdist._support.checks import Array
from dpdist.interfaces import Objective
from dpdist.limits import LimitRows
from dpdist.site.optimum.envelope import proximal_point


class Tangent(NamedTuple):
    """A plane below the objective, over all totals that meet the limits.

    It is the objective's tangent at `point`, plus each row's excess at its shadow price. Its slope
    is `prices`.
    """

    point: Array
    gradient: Array
    shadow_prices: Array
    prices: Array


class Lagrangian:
    """Charges for each row's excess at the prices of the `centre`, and by its square.

    A stiff objective is as hard as a limit. If `softened`, it gets the same treatment: it is read
    at a point of its own, and the total pays for its distance from that point.
    """

    def __init__(self, objective: Objective, limits: LimitRows, total: Array) -> None:
        self.objective, self.limits = objective, limits
        self.penalty, self.softened = 1.0, False
        self._transpose, self._weights = limits.matrix.T.tocsr(), row_weights(limits)
        gradient = objective.gradient(total)
        self.centre = Tangent(total, gradient, np.zeros(len(limits)), gradient)
        self._point = total

    def tangent(self, total: Array) -> Tangent:
        """The plane whose slope is the gradient of the Lagrangian at `total`."""
        if self.softened:
            pulled = total + self.centre.gradient / self.penalty
            self._point = proximal_point(self.objective, pulled, self.penalty, self._point)
        else:
            self._point = total
        gradient = self.objective.gradient(self._point)
        if not self.limits:
            return Tangent(self._point, gradient, self.centre.shadow_prices, gradient)
        penalties, values = self.penalty * self._weights, self.limits.matrix @ total
        above = self.centre.shadow_prices + penalties * (values - self.limits.upper)
        below = self.centre.shadow_prices + penalties * (values - self.limits.lower)
        shadow = np.maximum(above, 0.0) + np.minimum(below, 0.0)
        return Tangent(self._point, gradient, shadow, gradient + self._transpose @ shadow)

    def residual(self, tangent: Tangent, total: Array) -> float:
        """The squared distance of the total from where the centre's prices would be right."""
        rows = (tangent.shadow_prices - self.centre.shadow_prices) / self.penalty
        offset = total - tangent.point
        return float(rows @ (rows / self._weights) + offset @ offset)

    def height_above(self, tangent: Tangent, total: Array) -> float:
        """The objective at `total`, less the plane."""
        shadow, limits, value = tangent.shadow_prices, self.limits, self.objective.value
        sides = np.select([shadow > 0, shadow < 0], [limits.upper, limits.lower])
        height = float(shadow @ (sides - limits.matrix @ total))
        if tangent.point is not total:
            height += value(total) - value(tangent.point)
            height -= float(tangent.gradient @ (total - tangent.point))
        return height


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
