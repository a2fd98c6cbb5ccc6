"""Choosing the next signal where there are limits or private costs.

The signal is ``-t`` times a price: the objective's gradient plus the limits' shadow prices. For a
given ``t`` that price is solved for on the weighted examples, with a margin from each limit. A
larger ``t`` comes closer to the optimum, but makes the load harder to foresee. So ``t`` doubles
only while that is expected to pay.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np
import scipy

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.model import Forecast, Model
from dpdist.algorithms.mirror_descent.prices import Ascent, Prices, Rows
from dpdist.algorithms.mirror_descent.steering import MeanCost
from dpdist.limits import LimitRows, Outlook

_MOST_DOUBLINGS = 16
_LEAST_GAIN = 1e-5  # for t to change, beside the cost that is at stake
_SAMPLED_ENTRIES, _FEWEST_DRAWS = 10_000, 300  # the examples that the steps are taken on
_PASSES, _LAST_PASSES = 2, 6  # how often margins and the sample's error are brought up to date
_PRECISION = 0.05  # of a solution, in deviations of the load
_KEPT = 0.75  # a margin counts as kept if this part of it is
_EASING = 0.03  # what is given up beyond the shortfall, as a part of it and the margin
_LEAST_REACH = 0.15  # of the last move, in heights of a user
#: A missed limit is charged at most these multiples of the largest price and of a typical cost.
_MOST_PRICES, _MOST_COSTS = 2.0, 5.0
_STEEPEST = 8.0  # how much more steeply than the examples the users may be taken to respond
_STEADINESS = 4.0  # a move tells that only if its square exceeds this many variances
_SPILL = 0.3  # the part of the moves in other slots that may show in a slot
_MEMORY = 0.7  # the weight of an earlier move, beside the next
_TAILS = 10.0  # the degrees of freedom of the Student distribution that sets a margin
_LEAST_LEFT = 0.1  # of a margin, that is expected to remain after the last release
#: The weight of the present margins in the choice of t, by the releases that are left. It is low
#: where t is best raised: once the prices are about right, and while there is time to correct them.
_FEARS = (1.0, 0.4, 0.2, 0.02, 0.2)
_RELUCTANCE = 0.01  # a change of t must gain this part of what the uncertainty costs
_TINY = 1e-300


@attrs.frozen(eq=False)
class _Trial:
    """Prices, and what they are expected to do."""

    prices: Prices
    forecast: Forecast
    load: Array  # that of the forecast, corrected for steepness
    margin: Array  # that was aimed at
    needed: Array  # the margin if this signal were the last
    cost: float
    risk: float  # what the uncertainty costs


class Pricing:
    """Chooses each signal. All loads and limits in it are per user."""

    def __init__(
        self,
        cost: MeanCost,
        belief: Model,
        limits: LimitRows,
        confidence: float,
        caution: float,
    ) -> None:
        self._cost = cost
        self._belief = belief
        self._limits = limits
        self._rows = Rows(limits, cost.users)
        self._confidence = confidence
        self._caution = caution
        self._last: _Trial | None = None
        self._measured: Forecast | None = None  # the latest signal whose sums are known
        self._checked: list[Prices] = []  # of all signals whose sums are known
        self._steepness = np.ones(limits.matrix.shape[1])
        self._evidence = np.zeros((2, len(self._steepness)))

    def take_in_sums(self) -> None:
        """If the load moved further than the examples did, expect that of the next move too."""
        if self._last is None:
            return
        belief, before, asked = self._belief, self._measured, self._last.forecast
        self._checked.append(self._last.prices)
        now = self._measured = belief.forecast(asked.signal, asked.cost_weight)
        if before is not None:
            foreseen = now.load - belief.load(before.signal, before.cost_weight)
            variance = before.variance + now.variance + _SPILL**2 * np.mean(foreseen**2)
            news = foreseen * [now.load - before.load, foreseen] / variance
            agreement, size = self._evidence = _MEMORY * self._evidence + news
            # Each slot has little evidence of its own, so it leans on that of all.
            overall = (agreement.sum() + _STEADINESS) / (size.sum() + _STEADINESS)
            steepness = (agreement + _STEADINESS * overall) / (size + _STEADINESS)
            self._steepness = np.clip(steepness, 1, _STEEPEST)

    def choose(self, noise_to_come: float, releases_left: int) -> Forecast:
        """The next signal. It aims at the margins that the last release's noise will call for."""
        belief, zeros = self._belief, np.zeros(self._rows.matrix.shape[1])
        self._noise_to_come = noise_to_come
        self._fear = _FEARS[min(releases_left, len(_FEARS) - 1)]
        self._sample = belief.sample(max(_SAMPLED_ENTRIES // len(zeros), _FEWEST_DRAWS))
        load, height = belief.load(zeros), belief.height
        kept = np.zeros(len(self._limits)) if releases_left else self._kept_prices(height)
        gain = self._steepness.max() * self._sample.gain()
        self._ascent = Ascent(self._cost, self._rows, gain, kept)
        largest, typical = np.abs(self._cost.prices(load)).max(), belief.typical_cost()
        price = max(largest, typical) or 1.0
        self._dearest = max(_MOST_PRICES * price, _MOST_COSTS * typical)
        start = Prices(height / price, zeros, np.zeros(len(self._limits)))
        start = start if self._last is None else self._last.prices
        at_stake = price * self._cost.users * float(np.abs(load).sum() or height)
        # Once sums have been seen, t changes only as far as the releases that are left can check.
        doublings = min(releases_left, _MOST_DOUBLINGS) if self._checked else _MOST_DOUBLINGS
        best = self._best_weight(self._tried(start, _PASSES), doublings, _LEAST_GAIN * at_stake)
        trial = self._tried(best.prices, _LAST_PASSES)
        if not releases_left:
            # A step away from a limit is safe, so its own variance needs no further margin.
            trial = self._tried(trial.prices, _LAST_PASSES, trial.needed)
        self._wanted = trial.margin
        self._last = self._within_reach(trial)
        return self._last.forecast

    def outlooks(self) -> list[Outlook]:
        """For the signal that was chosen last, in the units of the problem."""
        last, wanted, rows = self._last, self._wanted, self._rows
        assert last is not None
        squeezed = np.maximum(wanted - (rows.upper - rows.lower) / 2, 0.0)
        shortfall = squeezed + self._unreached(attrs.evolve(last, margin=wanted))
        # A part of each push only makes up for t being finite. That part does not grow with t.
        push, t = last.prices.push, last.prices.t
        growth = self._tried(last.prices.times(2), _PASSES, last.margin).prices.push - push
        prices = np.where(growth * push > 0, growth / t, 0.0) / rows.scales
        columns = (prices, *(each * rows.scales * self._cost.users for each in (wanted, shortfall)))
        return [
            Outlook(prices=prices, margin=margin, shortfall=shortfall)
            for prices, margin, shortfall in zip(*map(self._limits.split, columns), strict=True)
        ]

    def _kept_prices(self, height: float) -> Array:
        """No sum checks the last move, so it lowers no price by over half the move before it."""
        if not self._checked:
            return np.zeros(len(self._limits))
        before, last = self._checked[-2:][0], self._checked[-1]
        move = np.abs(last.push - before.push * (last.t / before.t)).max(initial=0.0)
        reach = max(move / 2, _LEAST_REACH * height)
        return np.asarray((last.push - np.clip(last.push, -reach, reach)) / last.t)

    def _within_reach(self, trial: _Trial) -> _Trial:
        """Where there is no room, prices grow without end. So ask for what can be had instead."""
        short = self._unreached(trial)
        if not short.any():
            return trial
        given_up = short + _EASING * np.where(short > 0, trial.margin + short, 0.0)
        afresh = attrs.evolve(trial.prices, push=0 * trial.prices.push)
        return self._tried(afresh, _LAST_PASSES, trial.margin - given_up)

    def _best_weight(self, first: _Trial, doublings: int, least_gain: float) -> _Trial:
        """Double t for as long as that pays, or else halve it."""
        best = first
        for factor in (2.0, 0.5):
            for _ in range(doublings):
                trial = self._tried(best.prices.times(factor), _PASSES)
                if trial.cost > best.cost - least_gain - _RELUCTANCE * best.risk:
                    break
                best = trial
            if best is not first:
                break
        return best

    def _tried(self, prices: Prices, passes: int, fixed_margin: Array | None = None) -> _Trial:
        """Solve at this ``t``. The margins depend on the solution, so that takes a few passes."""
        rows, t, aimed = self._rows, prices.t, np.zeros(len(prices.push))
        for left in range(passes, -1, -1):
            forecast = self._belief.forecast(prices.signal(rows), t)
            origin = forecast.load if self._measured is None else self._measured.load
            load = origin + self._steepness * (forecast.load - origin)
            deviations = np.sqrt(self._belief.variance_of(forecast, rows.matrix))
            needed = self._width(prices.push) * deviations
            margin = needed * self._part_left(deviations) if fixed_margin is None else fixed_margin
            if not left:
                break
            # With no release to come, a margin grows with its row's load, and the two would swing.
            is_damped = left < passes and math.isinf(self._noise_to_come)
            aimed = (aimed + margin) / 2 if is_damped else margin
            solved = self._ascent.solved(
                prices,
                self._load_near(forecast, load),
                rows.narrowed(aimed),
                (_PRECISION * math.sqrt(forecast.variance.sum()), _PRECISION * deviations),
            )
            if solved is prices:
                break
            prices = solved
        return self._weighed(prices, forecast, load, margin, needed)

    def _load_near(self, forecast: Forecast, load: Array) -> Callable[[Array], Array]:
        """A quick forecast for other signals, by the sample. At this one it gives `load`."""
        sample, t = self._sample, forecast.cost_weight
        here = sample.load(forecast.signal, t)
        return lambda signal: load + self._steepness * (sample.load(signal, t) - here)

    def _weighed(
        self, prices: Prices, forecast: Forecast, load: Array, margin: Array, needed: Array
    ) -> _Trial:
        """With its expected cost, in which the shadow prices charge for what is not yet right."""
        values, bounds = self._rows.matrix @ load, self._rows.narrowed(margin)
        # A row that is pushed on should lie on its bound.
        aim = np.select([prices.push < 0, prices.push > 0], bounds, np.clip(values, *bounds))
        shadow = np.clip(prices.push / prices.t, -self._dearest, self._dearest)
        users = self._cost.users
        sure = self._cost.expected(load, 0 * load)
        of_variance = self._cost.expected(load, self._caution * forecast.variance) - sure
        per_margin = users * np.abs(shadow)
        cost = sure + users * (self._belief.private_cost(forecast) + shadow @ (values - aim))
        cost += of_variance + self._fear * per_margin @ (needed - margin)
        risk = of_variance + per_margin @ margin
        return _Trial(prices, forecast, load, margin, needed, float(cost), float(risk))

    def _unreached(self, trial: _Trial) -> Array:
        """How far each row is from where it was aimed, if that is more than a little."""
        values, (lower, upper) = self._rows.matrix @ trial.load, self._rows.narrowed(trial.margin)
        beyond = np.maximum(values - upper, lower - values)
        return np.where(beyond > (1 - _KEPT) * np.abs(trial.margin), beyond, 0.0)

    def _width(self, push: Array) -> float:
        """Of a margin, in deviations. The rows that bind share the risk, and tails are heavy."""
        risk = (1 - self._confidence) / max(int(np.count_nonzero(push)), 1)
        width = -float(scipy.special.stdtrit(_TAILS, risk))
        return max(width, 0.0)

    def _part_left(self, deviations: Array) -> Array | float:
        """Of each deviation, after the last release."""
        if math.isinf(self._noise_to_come):
            return 1.0
        noise = self._noise_to_come * self._rows.lengths
        left = noise / np.maximum(np.hypot(deviations, noise), _TINY)
        return np.asarray(np.maximum(left, _LEAST_LEFT))
