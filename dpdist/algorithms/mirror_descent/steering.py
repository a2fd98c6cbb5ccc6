"""Choosing the next signal, by descent on the weighted examples while the expected cost falls."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.model import Forecast, Model, Sample
from dpdist.interfaces import Objective

#: The numbers of descent steps after which the expected cost is evaluated.
CHECKS = (2, 5, 10, 18, 32, 56)
#: With momentum, k steps go about as far as k**2 / 8 plain ones.
LONGEST_PATH = CHECKS[-1] ** 2 / 8
_MAX_SKIPPED = len(CHECKS) - 2  # this leaves a check for the path from zero
_MORE_STEPS_WITH_MAPS = 4  # a factor: a map can be far stronger in some directions than in others
#: A factor on `Constants.caution`. With maps the slots' errors are correlated, and together they
#: cost less than their separate variances suggest.
_CAUTION_WITH_MAPS = 0.3
_MIN_GAIN = 0.15  # a path goes on while it gains at least this fraction of the variance's cost
_DRAWS = 300  # the size of the sample of examples that the steps are taken on
_TAKEN_BACK = 0.75  # the fraction of a move that is undone if the move raised the cost
_REACH_GROWTH = 3.0  # after a move that did not, the next may be this many times longer
_DEVIATIONS = 3.0  # a rise in the cost of up to this many standard deviations may be noise
_TINY = 1e-300
_NUDGE = 0.02  # the step of a finite difference, as a fraction of the load
_POWER_STEPS = 4
#: A step from zero is at most this many user sizes. A longer one would lose the answers' digits.
_FURTHEST = 1e3
#: Where the cost curves less than its Lipschitz constant allows, steps grow up to this factor.
_LONGEST_STEP = 50.0


class MeanCost:
    """An objective as a function of the mean load of `users` users."""

    def __init__(
        self, objective: Objective, users: float, size: float, *, fixed_sums: int = 0
    ) -> None:
        """`size` is roughly the l1 norm of one user's answer.

        If no signal changes a user's sum, `fixed_sums` is the number of nodes, and otherwise 0.
        """
        self._objective = objective
        self.users = users
        self._fixed_sums = fixed_sums
        self._signs = np.sign(np.cos(np.arange(objective.dimension) ** 2.0))  # pseudo-random
        steepest = np.abs(objective.gradient(np.zeros(objective.dimension))).max()
        self._lipschitz = max(users * objective.lipschitz, steepest / (_FURTHEST * size), _TINY)

    def prices(self, load: Array) -> Array:
        """The objective's gradient, less its mean on each node if users' sums are fixed."""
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
        """Estimate the expected cost from two loads, one standard deviation to either side."""
        aside = self._signs * np.sqrt(variance)
        return sum(self._objective.value((load + x) * self.users) for x in (aside, -aside)) / 2

    def rose(self, before: Forecast, after: Forecast) -> bool:
        """Whether the cost rose by more than the variance of the two loads explains."""
        gradient = self.gradient((before.load + after.load) / 2)
        variance = before.variance + after.variance
        noise = _DEVIATIONS * np.sqrt(gradient**2 @ variance) + variance.sum()
        return bool(gradient @ (after.load - before.load) > noise)

    def safe_step(self, load: Array) -> float:
        """One over the cost's largest curvature near `load`, by the power method."""
        base, direction, curvature = self.gradient(load), self._signs, 1.0
        nudge = _NUDGE * float(np.linalg.norm(load) or np.linalg.norm(base) or 1.0)
        for _ in range(_POWER_STEPS):
            size = float(np.linalg.norm(direction))
            if size == 0:
                return _LONGEST_STEP
            direction = (self.gradient(load + direction * (nudge / size)) - base) / nudge
            curvature = float(np.linalg.norm(direction))
        return 1 / float(np.clip(curvature, 1 / _LONGEST_STEP, 1.0))


class Momentum:
    """Nesterov's momentum, with restarts."""

    def __init__(self) -> None:
        self._steps = 0  # since the last restart

    def ahead_of(self, point: Array, move: Array, *, restart: bool) -> Array:
        """Where to take the next gradient, after a step that made this `move` to this `point`."""
        self._steps = 0 if restart else self._steps + 1
        return point + move * max(self._steps - 1, 0) / (self._steps + 2)


class Steering:
    """Chooses each signal, and takes back most of a move that turns out to have raised the cost."""

    def __init__(
        self,
        cost: MeanCost,
        belief: Model,
        signal: Array,
        caution: float,
        *,
        has_maps: bool,
        has_stand_ins: bool = False,
    ) -> None:
        self._cost = cost
        self._belief = belief
        self._signal = signal
        self._caution = caution * (_CAUTION_WITH_MAPS if has_maps else 1)
        self._checks = [steps * (_MORE_STEPS_WITH_MAPS if has_maps else 1) for steps in CHECKS]
        self._best: Forecast | None = None  # the latest measured signal that did not raise the cost
        self._reach = np.inf  # how far the signal may move in one round, in l2
        # Far from zero, generic boxes stop responding, while users with curved sets still do. The
        # boxes then favour the shortest path, so skip its first checks while the moves pay off.
        self._max_skipped = _MAX_SKIPPED if has_stand_ins else 0
        self._skipped = 0

    def after_sums(self) -> Forecast:
        """The next signal, now that the last one's load has been measured."""
        now, best = self._belief.forecast(self._signal), self._best
        before = None if best is None else self._belief.in_hindsight(best)
        has_fallen = before is not None and self._cost.rose(now, before)
        self._skipped = min(max(self._skipped + (1 if has_fallen else -1), 0), self._max_skipped)
        if before is not None and self._cost.rose(before, now):
            move = _TAKEN_BACK * (before.signal - now.signal)
            self._signal = now.signal + move
            self._reach = float(np.linalg.norm(self._signal - before.signal))
            return self._belief.forecast(self._signal)
        self._best = now
        self._reach *= _REACH_GROWTH
        return self.descend()

    def descend(self) -> Forecast:
        """The signal with the lowest expected cost, among those on two paths of descent.

        A longer path fits the examples more closely, and so depends more on their weights being
        right. One path continues from the last signal. The other starts from zero, because earlier
        steps may have gone so far in some slot that coming back would take many steps.
        """
        sample = self._belief.sample(_DRAWS)
        gain = sample.gain()
        checks = self._checks[self._skipped :]
        paths = [self._along(_Descent(self._cost, sample, gain, self._signal), checks)]
        if 0 < np.linalg.norm(self._signal) < self._reach:
            paths.append(
                self._along(_Descent(self._cost, sample, gain, 0 * self._signal), checks[1:])
            )
        forecast = min(itertools.chain(*paths), key=lambda each: each[0])[1]
        self._signal = forecast.signal
        return forecast

    def _along(self, path: "_Descent", checks: Sequence[int]) -> Iterator[tuple[float, Forecast]]:
        """Yield the expected cost and the forecast at each check, until the gain is too small."""
        load, last = self._belief.load(path.signal), np.inf
        for steps in checks:
            move = path.after(steps, load) - self._signal
            excess = max(1.0, float(np.linalg.norm(move)) / max(self._reach, _TINY))
            forecast = self._belief.forecast(self._signal + move / excess)
            load = forecast.load
            expected = self._cost.expected(load, self._caution * forecast.variance)
            yield expected, forecast
            risk = expected - self._cost.expected(load, 0 * load)
            if excess > 1 or not expected < last - _MIN_GAIN * risk:
                return
            last = expected


class _Descent:
    """Mirror descent with Nesterov's momentum, on a sample of the examples."""

    def __init__(self, cost: MeanCost, sample: Sample, gain: float, signal: Array) -> None:
        self._cost = cost
        self._sample = sample
        self._gain = gain
        self.signal = self._ahead = signal
        self._steps = 0
        self._momentum = Momentum()

    def after(self, steps: int, load: Array) -> Array:
        """Continue until `steps` steps have been taken in all, and return the signal.

        `load` is the full belief's load at the current signal. It corrects the sample's error.
        """
        sample_error = load - self._sample.load(self.signal)
        length = self._cost.safe_step(load) / self._gain
        while self._steps < steps:
            gradient = self._cost.gradient(self._sample.load(self._ahead) + sample_error)
            signal = self._ahead - length * gradient
            move = signal - self.signal
            self._ahead = self._momentum.ahead_of(signal, move, restart=bool(gradient @ move > 0))
            self.signal = signal
            self._steps += 1
        return self.signal
