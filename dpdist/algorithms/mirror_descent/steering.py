"""Choosing the next signal: descend on the weighted examples, for as long as that pays."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.model import Forecast, Model, Sample
from dpdist.interfaces import Objective

#: After this many steps of descent, the expected cost is looked at.
CHECKS = (2, 5, 10, 18, 32, 56)
#: With momentum, k steps go about as far as k**2 / 8 plain ones.
LONGEST_PATH = CHECKS[-1] ** 2 / 8
_MORE_STEPS_WITH_MAPS = 4  # a map can be far stronger in some directions than in others
_CAUTION_WITH_MAPS = 0.3  # a factor: the entries then err together, and less than each by itself
_LEAST_GAIN = 0.15  # beside the cost of the variance, for a path to go on
_DRAWS = 300  # the examples that the steps are taken on
_TAKEN_BACK = 0.75
_REACH_GROWTH = 3.0
_DEVIATIONS = 3.0  # a rise in the cost within this many may be noise
_TINY = 1e-300
_NUDGE = 0.02  # of the load, for a finite difference
_POWER_STEPS = 4
_FURTHEST = 1e3  # in sizes of a user, for a safe step. Longer ones would lose the answers' digits
_LONGEST_STEP = 50.0  # where the cost curves less than its Lipschitz constant allows


class MeanCost:
    """An objective as a function of the mean load of `users` users."""

    def __init__(
        self, objective: Objective, users: float, size: float, *, fixed_sums: int = 0
    ) -> None:
        """A user has about that l1 `size`. The load has `fixed_sums` parts whose sums are fixed."""
        self._objective = objective
        self.users = users
        self._fixed_sums = fixed_sums
        self._signs = np.sign(np.cos(np.arange(objective.dimension) ** 2.0))  # as good as random
        steepest = np.abs(objective.gradient(np.zeros(objective.dimension))).max()
        self._lipschitz = max(users * objective.lipschitz, steepest / (_FURTHEST * size), _TINY)

    def prices(self, load: Array) -> Array:
        """The part of the objective's gradient that users respond to."""
        gradient = self._objective.gradient(load * self.users)
        if not self._fixed_sums:
            return gradient
        parts = gradient.reshape(self._fixed_sums, -1)
        return np.asarray(parts - parts.mean(axis=1, keepdims=True)).ravel()

    def gradient(self, load: Array) -> Array:
        """The prices, scaled so that a step of one is safe."""
        return np.asarray(self.prices(load) / self._lipschitz)

    def curvature(self, load: Array) -> float:
        """How fast the prices change with the load, near this one."""
        return float(self._lipschitz / self.safe_step(load))

    def expected(self, load: Array, variance: Array) -> float:
        """The mean cost at two points, a deviation to either side in every slot."""
        aside = self._signs * np.sqrt(variance)
        return sum(self._objective.value((load + x) * self.users) for x in (aside, -aside)) / 2

    def rose(self, before: Forecast, after: Forecast) -> bool:
        """Whether the cost rose by more than the variance of the two loads explains."""
        gradient = self.gradient((before.load + after.load) / 2)
        variance = before.variance + after.variance
        doubt = _DEVIATIONS * np.sqrt(gradient**2 @ variance) + variance.sum()
        return bool(gradient @ (after.load - before.load) > doubt)

    def safe_step(self, load: Array) -> float:
        """One over the cost's largest curvature near `load`, by a few steps of the power method."""
        base, direction, curvature = self.gradient(load), self._signs, 1.0
        nudge = _NUDGE * float(np.linalg.norm(load) or np.linalg.norm(base) or 1.0)
        for _ in range(_POWER_STEPS):
            size = float(np.linalg.norm(direction))
            if size == 0:
                return _LONGEST_STEP
            direction = (self.gradient(load + direction * (nudge / size)) - base) / nudge
            curvature = float(np.linalg.norm(direction))
        return 1 / float(np.clip(curvature, 1 / _LONGEST_STEP, 1.0))


class Steering:
    """Chooses each signal, and takes back most of a move that turns out to have raised the cost."""

    def __init__(
        self, cost: MeanCost, belief: Model, signal: Array, caution: float, *, has_maps: bool
    ) -> None:
        self._cost = cost
        self._belief = belief
        self._signal = signal
        self._caution = caution * (_CAUTION_WITH_MAPS if has_maps else 1)
        self._checks = [steps * (_MORE_STEPS_WITH_MAPS if has_maps else 1) for steps in CHECKS]
        self._best: Forecast | None = None  # of the signals whose load was measured
        self._reach = np.inf  # how far a signal may move

    def after_sums(self) -> Forecast:
        """The next signal, now that the last one's load has been measured."""
        now, best = self._belief.forecast(self._signal), self._best
        if best is not None and self._cost.rose(self._belief.in_hindsight(best), now):
            move = _TAKEN_BACK * (best.signal - now.signal)
            self._signal = now.signal + move
            self._reach = float(np.linalg.norm(self._signal - best.signal))
            return self._belief.forecast(self._signal)
        self._best = now
        self._reach *= _REACH_GROWTH
        return self.descend()

    def descend(self) -> Forecast:
        """The signal with the least expected cost, among those on two paths of descent.

        A longer path fits the examples more closely, and so depends more on their weights being
        right. One path goes on from the last signal. The other starts afresh, since earlier steps
        may have gone so far in some slot that coming back would take long.
        """
        few = self._belief.sample(_DRAWS)
        gain = few.gain()
        paths = [self._along(_Descent(self._cost, few, gain, self._signal), self._checks)]
        if 0 < np.linalg.norm(self._signal) < self._reach:
            paths.append(
                self._along(_Descent(self._cost, few, gain, 0 * self._signal), self._checks[1:])
            )
        forecast = min(itertools.chain(*paths), key=lambda each: each[0])[1]
        self._signal = forecast.signal
        return forecast

    def _along(self, path: "_Descent", checks: Sequence[int]) -> Iterator[tuple[float, Forecast]]:
        """Expected costs and forecasts on a path, for as long as going on pays."""
        load, last = self._belief.load(path.signal), np.inf
        for steps in checks:
            move = path.after(steps, load) - self._signal
            excess = max(1.0, float(np.linalg.norm(move)) / max(self._reach, _TINY))
            forecast = self._belief.forecast(self._signal + move / excess)
            load = forecast.load
            expected = self._cost.expected(load, self._caution * forecast.variance)
            yield expected, forecast
            risk = expected - self._cost.expected(load, 0 * load)
            if excess > 1 or not expected < last - _LEAST_GAIN * risk:
                return
            last = expected


class _Descent:
    """Mirror descent with Nesterov's momentum, on a few examples that stand for all."""

    def __init__(self, cost: MeanCost, few: Sample, gain: float, signal: Array) -> None:
        self._cost = cost
        self._few = few
        self._gain = gain
        self.signal = self._ahead = signal
        self._steps = 0
        self._run = 0  # steps since the momentum was last dropped

    def after(self, steps: int, load: Array) -> Array:
        """Go on until that many steps have been taken. All examples give `load` at present."""
        missed = load - self._few.load(self.signal)
        length = self._cost.safe_step(load) / self._gain
        while self._steps < steps:
            gradient = self._cost.gradient(self._few.load(self._ahead) + missed)
            signal = self._ahead - length * gradient
            move = signal - self.signal
            self._run = 0 if gradient @ move > 0 else self._run + 1
            self._ahead = signal + move * max(self._run - 1, 0) / (self._run + 2)
            self.signal = signal
            self._steps += 1
        return self.signal
