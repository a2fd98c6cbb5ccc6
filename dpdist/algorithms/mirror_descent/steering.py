"""Choosing the next signal: descend on the weighted examples, for as long as that pays."""

import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.belief import Belief, Forecast
from dpdist.algorithms.mirror_descent.similarity import spread_draws
from dpdist.interfaces import Examples, Objective

#: After this many steps of descent, the expected cost is looked at.
CHECKS = (2, 5, 10, 18, 32, 56)
_DRAWS = 400  # the examples that the steps are taken on
_LONGEST_STEP = 50.0  # where the cost curves less than its Lipschitz constant allows


class MeanCost:
    """An objective as a function of the mean load of `users` users."""

    def __init__(self, objective: Objective, users: float, *, fixed_sum: bool) -> None:
        self._objective = objective
        self._users = users
        self._fixed_sum = fixed_sum
        self._signs = np.sign(np.cos(np.arange(objective.dimension) ** 2.0))  # as good as random

    def gradient(self, load: Array) -> Array:
        """The part that users respond to, scaled so that a step of one is safe."""
        gradient = self._objective.gradient(load * self._users)
        gradient /= self._users * self._objective.lipschitz
        return gradient - gradient.mean() if self._fixed_sum else gradient

    def expected(self, load: Array, variance: Array) -> float:
        """The mean cost at two points, a deviation to either side in every slot."""
        aside = self._signs * np.sqrt(variance)
        return sum(self._objective.value((load + x) * self._users) for x in (aside, -aside)) / 2

    def safe_step(self, load: Array, nudge: float) -> float:
        """One over the cost's largest curvature near `load`, by a few steps of the power method."""
        base, direction, curvature = self.gradient(load), self._signs, 1.0
        for _ in range(4):
            size = float(np.linalg.norm(direction))
            if size == 0:
                return _LONGEST_STEP
            direction = (self.gradient(load + direction * (nudge / size)) - base) / nudge
            curvature = float(np.linalg.norm(direction))
        return 1 / float(np.clip(curvature, 1 / _LONGEST_STEP, 1.0))


def steer(cost: MeanCost, belief: Belief, signal: Array, caution: float) -> Forecast:
    """The signal with the least expected cost, among those on a path of descent from `signal`.

    A longer path fits the examples more closely, and so depends more on their weights being right.
    """
    rows, weights = spread_draws(belief.weights, _DRAWS)
    path = _Descent(cost, belief.examples.take(rows), weights, signal)
    path.correct(belief.load(signal))
    best, least = None, np.inf
    for steps in CHECKS:
        forecast = belief.forecast(path.after(steps))
        expected = cost.expected(forecast.load, caution * forecast.variance)
        if best is not None and not expected < least:
            break
        best, least = forecast, expected
        path.correct(forecast.load)
    assert best is not None
    return best


class _Descent:
    """Mirror descent with Nesterov's momentum, on a few examples that stand for all."""

    def __init__(self, cost: MeanCost, few: Examples, weights: Array, signal: Array) -> None:
        self._cost = cost
        self._few = few
        self._weights = weights
        self._signal = self._ahead = signal
        self._steps = 0
        self._run = 0  # steps since the momentum was last dropped

    def correct(self, load: Array) -> None:
        """Make up for what the few miss of the `load` at the present signal."""
        self._offset = load - self._weights @ self._few.respond(self._signal)
        self._length = self._cost.safe_step(load, 0.02 * np.linalg.norm(load) + 1e-300)

    def after(self, steps: int) -> Array:
        """Go on until that many steps have been taken in all."""
        while self._steps < steps:
            load = self._weights @ self._few.respond(self._ahead) + self._offset
            gradient = self._cost.gradient(load)
            signal = self._ahead - self._length * gradient
            move = signal - self._signal
            self._run = 0 if gradient @ move > 0 else self._run + 1
            self._ahead = signal + move * max(self._run - 1, 0) / (self._run + 2)
            self._signal = signal
            self._steps += 1
        return self._signal
