"""Choosing the next signal where there are limits or private costs.

The signal is ``-t`` times a price: the objective's gradient plus the limits' shadow prices. For a
given ``t`` that price is solved for on the weighted examples, with a margin from each limit. A
larger ``t`` comes closer to the optimum, but makes the load harder to foresee. So ``t`` doubles for
as long as the expected cost falls.
"""

import math

import attrs
import numpy as np
import scipy.sparse
import scipy.special

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.constants import Constants
from dpdist.algorithms.mirror_descent.model import Forecast, Model
from dpdist.algorithms.mirror_descent.steering import MeanCost
from dpdist.limits import LimitRows, Outlook

_MOST_DOUBLINGS = 16
_LEAST_GAIN = 1e-5  # for t to double again, beside the cost that is at stake
_SAMPLED_ENTRIES, _FEWEST_DRAWS = 20_000, 300  # the examples that the steps are taken on
_PASSES, _LAST_PASSES = 2, 6  # how often margins and the sample's error are brought up to date
_MOST_STEPS = 60  # in one pass
_PRECISION = 0.05  # of a solution, in deviations of the load
_KEPT = 0.75  # a margin counts as kept if this part of it is
_GROWTH, _SLACK, _LONGEST_STEP = 1.3, 1.5, 1e3  # of a step that follows the slope met so far
_DEAREST = 10.0  # a missed limit is charged at most this many typical prices
_TINY = 1e-300


@attrs.frozen(eq=False)
class _Prices:
    """The parts of a signal, which is ``pull - matrix.T @ push`` at the weight `t`."""

    t: float
    pull: Array  # -t times the objective's gradient
    push: Array  # t times the shadow prices

    def times(self, factor: float) -> "_Prices":
        return _Prices(factor * self.t, factor * self.pull, factor * self.push)


@attrs.frozen(eq=False)
class _Trial:
    """Prices, and what they are expected to do. `beyond` is negative below a lower limit."""

    prices: _Prices
    forecast: Forecast
    margin: Array
    needed: Array
    cost: float


class Pricing:
    """Chooses each signal. All loads and limits in it are per user."""

    def __init__(
        self,
        cost: MeanCost,
        belief: Model,
        limits: LimitRows,
        confidence: float,
        constants: Constants,
    ) -> None:
        self._cost = cost
        self._belief = belief
        self._limits = limits
        self._confidence = confidence
        self._constants = constants
        largest = abs(limits.matrix).max(axis=1).toarray().ravel() if limits else np.zeros(0)
        self._units = np.where(largest > 0, largest, 1.0)
        self._matrix = scipy.sparse.diags_array(1 / self._units) @ limits.matrix
        self._transpose = self._matrix.T.tocsr()
        self._lower = limits.lower / (self._units * cost.users)
        self._upper = limits.upper / (self._units * cost.users)
        # Steps this short are safe however the rows overlap.
        sizes = abs(self._matrix)
        self._overlap = np.maximum(sizes @ sizes.sum(axis=0), 1.0)
        self._last: _Trial | None = None

    def choose(self, noise_to_come: float, *, is_last: bool) -> Forecast:
        """The next signal. One that will be measured aims where the last is expected to end up."""
        belief, zeros = self._belief, np.zeros(self._matrix.shape[1])
        self._noise_to_come = noise_to_come
        self._is_last = is_last
        self._sample = belief.sample(max(_SAMPLED_ENTRIES // len(zeros), _FEWEST_DRAWS))
        self._gain = self._slope = self._sample.gain()
        load = belief.load(zeros)
        gradient = self._cost.prices(load)
        self._price = max(float(np.abs(gradient).max()), belief.typical_cost()) or 1.0
        self._at_stake = self._price * self._cost.users * float(np.abs(load).sum() or belief.height)
        t = belief.height / self._price
        start = _Prices(t, 0 * gradient, np.zeros(len(self._limits)))
        if self._last is not None and not self._shortfall(self._last).any():
            start = self._last.prices
        best = self._tried(start, _PASSES)
        for factor in (2.0, 0.5):
            first = best
            for _ in range(_MOST_DOUBLINGS):
                trial = self._tried(best.prices.times(factor), _PASSES)
                if trial.cost > best.cost - _LEAST_GAIN * self._at_stake:
                    break
                best = trial
            if best is not first:
                break
        before = self._last
        self._last = self._tried(best.prices, _LAST_PASSES)
        if before is not None and not is_last and self._constants.damp < 1:
            new, d = self._last.prices, self._constants.damp
            old = before.prices.times(new.t / before.prices.t)
            self._last = self._tried(
                _Prices(
                    new.t, d * new.pull + (1 - d) * old.pull, d * new.push + (1 - d) * old.push
                ),
                0,
            )
        if is_last:
            self._last = self._tried(self._last.prices, _LAST_PASSES, self._last.needed)
        return self._last.forecast

    def outlooks(self) -> list[Outlook]:
        """For the signal that was chosen last, in the units of the problem."""
        last, units = self._last, self._units * self._cost.users
        assert last is not None
        prices = last.prices.push / (last.prices.t * self._units)
        columns = (prices, last.margin * units, self._shortfall(last) * units)
        return [
            Outlook(prices=prices, margin=margin, shortfall=shortfall)
            for prices, margin, shortfall in zip(*map(self._limits.split, columns), strict=True)
        ]

    def _shortfall(self, trial: _Trial) -> Array:
        values = self._matrix @ trial.forecast.load
        short = trial.margin + np.maximum(values - self._upper, self._lower - values)
        return np.where(short > (1 - _KEPT) * trial.margin, short, 0.0)

    def _signal(self, pull: Array, push: Array) -> Array:
        return np.asarray(pull - self._transpose @ push)

    def _tried(self, prices: _Prices, passes: int, fixed: Array | None = None) -> _Trial:
        """Solve at this ``t``. The margins depend on the solution, so that takes a few passes."""
        for left in range(passes, -1, -1):
            forecast = self._belief.forecast(self._signal(prices.pull, prices.push), prices.t)
            deviations = np.sqrt(self._belief.variance_of(forecast, self._matrix))
            needed = self._width(prices.push) * deviations
            margin = needed * self._narrowing(deviations) if fixed is None else fixed
            middle = np.minimum(margin, (self._upper - self._lower) / 2)
            band = self._lower + middle, self._upper - middle
            if not left:
                break
            solved = self._solved(prices, forecast, band, _PRECISION * deviations)
            if solved is prices:
                break
            prices = solved
        values = self._matrix @ forecast.load
        # A row that is pushed on should lie on its bound.
        aim = np.select([prices.push > 0, prices.push < 0], band[::-1], np.clip(values, *band))
        dearest = _DEAREST * self._price
        shadow = np.clip(prices.push / prices.t, -dearest, dearest)
        missed = shadow @ (values - aim) + (
            1.0 if self._is_last else self._constants.fear
        ) * np.abs(shadow) @ (needed - margin)
        cost = self._cost.expected(forecast.load, self._constants.caution * forecast.variance)
        cost += self._cost.users * (self._belief.private_cost(forecast) + missed)
        return _Trial(prices, forecast, margin, needed, cost)

    def _width(self, push: Array) -> float:
        """Of a margin, in deviations. The rows that bind share the risk, and tails are heavy."""
        risk = (1 - self._confidence) / max(int(np.count_nonzero(push)), 1)
        width = -float(scipy.special.stdtrit(self._constants.tails, risk))
        return self._constants.margin * max(width, 0.0)

    def _narrowing(self, deviations: Array) -> Array | float:
        """The part of each deviation that will be left after the last release."""
        if math.isinf(self._noise_to_come):
            return 1.0
        noise = self._noise_to_come * np.sqrt(self._matrix.power(2).sum(axis=1))
        return np.asarray(noise / np.maximum(np.hypot(deviations, noise), _TINY))

    def _solved(
        self, start: _Prices, forecast: Forecast, band: tuple[Array, ...], tolerance: Array
    ) -> _Prices:
        """Dual ascent with momentum, on a sample. It returns `start` if that is a solution."""
        t, slots = start.t, len(start.pull)
        curvature = t * self._cost.curvature(forecast.load)
        pull_tolerance = _PRECISION * float(np.linalg.norm(np.sqrt(forecast.variance)))
        signal, load = forecast.signal, forecast.load
        missed = load - self._sample.load(signal, t)
        now = ahead = np.concatenate([start.pull, start.push])
        run = 0
        for steps in range(_MOST_STEPS):
            pull, push = ahead[:slots], ahead[slots:]
            stiffness = curvature * self._slope
            share = 1 / (1 + 2 * stiffness)
            length = (1 - share * stiffness) / (self._slope * self._overlap)
            wanted = push / length + self._matrix @ load
            pull_step = share * (-t * self._cost.prices(load) - pull)
            push_step = length * (wanted - np.clip(wanted, *band)) - push
            is_steady = self._slope * np.linalg.norm(pull_step) <= share**0.5 * pull_tolerance
            if is_steady and (np.abs(push_step) <= length * tolerance).all():
                return _Prices(t, now[:slots], now[slots:]) if steps else start
            step = np.concatenate([pull_step, push_step])
            move, now = ahead + step - now, ahead + step
            run = run + 1 if step @ move > 0 else 0
            ahead = now + move * max(run - 1, 0) / (run + 2)
            last_signal, signal = signal, self._signal(ahead[:slots], ahead[slots:])
            last_load, load = load, self._sample.load(signal, t) + missed
            met = np.linalg.norm(load - last_load) / (np.linalg.norm(signal - last_signal) + _TINY)
            slope = max(_SLACK * float(met), self._slope / _GROWTH)
            self._slope = float(np.clip(slope, self._gain / _LONGEST_STEP, self._gain))
        return _Prices(t, now[:slots], now[slots:])
