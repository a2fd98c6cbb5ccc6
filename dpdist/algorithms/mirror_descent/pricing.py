"""Choosing the next signal where there are limits or private costs.

The signal is ``-t`` times a price: the objective's gradient plus the limits' shadow prices. For a
given cost weight ``t``, that price is solved for on the weighted examples, with a margin from each
limit. A larger ``t`` comes closer to the optimum, but makes the load harder to predict. So ``t``
doubles only while that lowers the expected cost.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np
import scipy

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.model import Forecast, Model, Sample
from dpdist.algorithms.mirror_descent.prices import Ascent, Prices, Rows
from dpdist.algorithms.mirror_descent.steering import MeanCost
from dpdist.limits import LimitRows, Outlook

# Choosing t.
_MAX_DOUBLINGS = 16
_MIN_GAIN = 1e-5  # t changes only if that gains this fraction of the cost at stake,
_MIN_GAIN_OF_RISK = 0.01  # plus this fraction of what the uncertainty costs
#: The weight of the current margins in the expected cost, by the number of releases left. It is low
#: when t is best raised: once the prices are about right, while there is time to correct them.
_MARGIN_WEIGHTS = (1.0, 0.4, 0.2, 0.02, 0.2)
# In the expected cost, shadow prices are capped at the larger of these two multiples.
_CAP_IN_PRICES = 2.0  # of the largest price
_CAP_IN_COSTS = 5.0  # of a typical private cost

# Solving for the prices at one t.
_SAMPLED_ENTRIES = 10_000  # examples times slots, in the sample that the steps are taken on
_MIN_DRAWS = 300  # the sample has at least this many examples
_PASSES = 2  # how often the margins and the sample's error are updated, while t is being chosen
_LAST_PASSES = 6  # the same, for the t that was chosen
_PRECISION = 0.05  # the tolerance of a solution, in standard deviations of the load
_MIN_REACH = 0.15  # the last move may always lower a push by this many user heights

# Margins.
_TAILS = 10.0  # the degrees of freedom of the Student distribution that sets a margin
_MIN_LEFT = 0.1  # at least this fraction of a margin is expected to remain after the last release
_KEPT = 0.75  # a margin counts as kept if this fraction of it is kept
_EASING = 0.03  # a row with no room is relaxed by this further fraction of shortfall plus margin

# Steepness: how many times further the users move than the examples predict.
_MAX_STEEPNESS = 8.0
_PRIOR_EVIDENCE = 4.0  # a squared move of this many variances weighs as much as the prior estimate
_SPILL = 0.3  # the fraction of the moves in other slots that may appear in a slot
_MEMORY = 0.7  # the weight of a move, relative to the next one

_TINY = 1e-300


@attrs.frozen(eq=False)
class _Trial:
    """Candidate prices, with their expected effect."""

    prices: Prices
    forecast: Forecast
    load: Array  # the forecast's load, corrected for steepness
    margin: Array  # the margin that the prices aim for
    needed: Array  # the margin that would be needed if this signal were the last
    cost: float  # the expected cost
    risk: float  # what the variance and the margins cost


class Pricing:
    """Chooses each signal. All its loads and limits are divided by the number of users."""

    # Each call of `choose` sets these, for its own trials and for `outlooks`.
    _noise_to_come: float
    _margin_weight: float
    _price_cap: float
    _sample: Sample
    _ascent: Ascent
    _wanted_margin: Array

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
        self._checked: list[Prices] = []  # the prices of every signal whose sums are known
        self._steepness = np.ones(limits.matrix.shape[1])
        self._evidence = np.zeros((2, len(self._steepness)))

    def update_steepness(self) -> None:
        """If the load moved further than the examples did, expect that of the next move too."""
        if self._last is None:
            return
        belief, before, asked = self._belief, self._measured, self._last.forecast
        self._checked.append(self._last.prices)
        now = self._measured = belief.forecast(asked.signal, asked.cost_weight)
        if before is not None:
            predicted = now.load - belief.load(before.signal, before.cost_weight)
            variance = before.variance + now.variance + _SPILL**2 * np.mean(predicted**2)
            news = predicted * [now.load - before.load, predicted] / variance
            agreement, size = self._evidence = _MEMORY * self._evidence + news
            # One slot has little evidence, so its estimate is shrunk toward the overall one.
            overall = (agreement.sum() + _PRIOR_EVIDENCE) / (size.sum() + _PRIOR_EVIDENCE)
            steepness = (agreement + _PRIOR_EVIDENCE * overall) / (size + _PRIOR_EVIDENCE)
            self._steepness = np.clip(steepness, 1, _MAX_STEEPNESS)

    def choose(self, noise_to_come: float, releases_left: int) -> Forecast:
        """The next signal, which aims for the margins that will be needed after the last release.

        `noise_to_come` is the standard deviation of that release's noise, per user. It is infinite
        if there are no releases at all.
        """
        belief, zeros = self._belief, np.zeros(self._rows.matrix.shape[1])
        self._noise_to_come = noise_to_come
        self._margin_weight = _MARGIN_WEIGHTS[min(releases_left, len(_MARGIN_WEIGHTS) - 1)]
        self._sample = belief.sample(max(_SAMPLED_ENTRIES // len(zeros), _MIN_DRAWS))
        load, height = belief.load(zeros), belief.height
        kept = np.zeros(len(self._limits)) if releases_left else self._kept_prices(height)
        gain = self._steepness.max() * self._sample.gain()
        self._ascent = Ascent(self._cost, self._rows, gain, kept)
        largest, typical = np.abs(self._cost.prices(load)).max(), belief.typical_cost()
        price = max(largest, typical) or 1.0
        self._price_cap = max(_CAP_IN_PRICES * price, _CAP_IN_COSTS * typical)
        start = Prices(height / price, zeros, np.zeros(len(self._limits)))
        start = start if self._last is None else self._last.prices
        at_stake = price * self._cost.users * float(np.abs(load).sum() or height)
        # Once sums have been seen, t changes only as far as the releases that are left can check.
        doublings = min(releases_left, _MAX_DOUBLINGS) if self._checked else _MAX_DOUBLINGS
        best = self._best_weight(self._trial_at(start, _PASSES), doublings, _MIN_GAIN * at_stake)
        trial = self._trial_at(best.prices, _LAST_PASSES)
        if not releases_left:
            # A step away from a limit is safe, so its own variance needs no further margin.
            trial = self._trial_at(trial.prices, _LAST_PASSES, trial.needed)
        self._wanted_margin = trial.margin
        self._last = self._relaxed(trial)
        return self._last.forecast

    def outlooks(self) -> list[Outlook]:
        """Each limit's outlook for the signal that was chosen last, in the units of the problem."""
        last, wanted, rows = self._last, self._wanted_margin, self._rows
        assert last is not None
        squeezed = np.maximum(wanted - (rows.upper - rows.lower) / 2, 0.0)
        shortfall = squeezed + self._shortfall(attrs.evolve(last, margin=wanted))
        # Part of each push only compensates for t being finite, and does not grow with t. So the
        # shadow price is read from how much the push grows when t doubles.
        push, t = last.prices.push, last.prices.t
        growth = self._trial_at(last.prices.times(2), _PASSES, last.margin).prices.push - push
        prices = np.where(growth * push > 0, growth / t, 0.0) / rows.scales
        columns = (prices, *(each * rows.scales * self._cost.users for each in (wanted, shortfall)))
        return [
            Outlook(prices=prices, margin=margin, shortfall=shortfall)
            for prices, margin, shortfall in zip(*map(self._limits.split, columns), strict=True)
        ]

    def _kept_prices(self, height: float) -> Array:
        """How near to zero each shadow price may come in the last signal.

        No sum checks the last move, so it may lower a price by only half of the move before it.
        """
        if not self._checked:
            return np.zeros(len(self._limits))
        before, last = self._checked[-2:][0], self._checked[-1]
        move = np.abs(last.push - before.push * (last.t / before.t)).max(initial=0.0)
        reach = max(move / 2, _MIN_REACH * height)
        return np.asarray((last.push - np.clip(last.push, -reach, reach)) / last.t)

    def _relaxed(self, trial: _Trial) -> _Trial:
        """Relax the rows that cannot keep their margins, since their prices would grow forever."""
        short = self._shortfall(trial)
        if not short.any():
            return trial
        given_up = short + _EASING * np.where(short > 0, trial.margin + short, 0.0)
        restarted = attrs.evolve(trial.prices, push=0 * trial.prices.push)
        return self._trial_at(restarted, _LAST_PASSES, trial.margin - given_up)

    def _best_weight(self, first: _Trial, doublings: int, min_gain: float) -> _Trial:
        """Double t while the expected cost falls. If no doubling helps, try halving it instead."""
        best = first
        for factor in (2.0, 0.5):
            for _ in range(doublings):
                trial = self._trial_at(best.prices.times(factor), _PASSES)
                if trial.cost > best.cost - min_gain - _MIN_GAIN_OF_RISK * best.risk:
                    break
                best = trial
            if best is not first:
                break
        return best

    def _trial_at(self, prices: Prices, passes: int, fixed_margin: Array | None = None) -> _Trial:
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
            # With no releases, a margin grows with its row's load. Damping stops them oscillating.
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
        return self._scored(prices, forecast, load, margin, needed)

    def _load_near(self, forecast: Forecast, load: Array) -> Callable[[Array], Array]:
        """A quick estimate of the load at any signal, which gives `load` at that of `forecast`."""
        sample, t = self._sample, forecast.cost_weight
        here = sample.load(forecast.signal, t)
        return lambda signal: load + self._steepness * (sample.load(signal, t) - here)

    def _scored(
        self, prices: Prices, forecast: Forecast, load: Array, margin: Array, needed: Array
    ) -> _Trial:
        """Add the expected cost, in which a row pays its shadow price for missing its target."""
        values, bounds = self._rows.matrix @ load, self._rows.narrowed(margin)
        # A row with a shadow price should lie on its bound.
        aim = np.select([prices.push < 0, prices.push > 0], bounds, np.clip(values, *bounds))
        shadow = np.clip(prices.push / prices.t, -self._price_cap, self._price_cap)
        users = self._cost.users
        sure = self._cost.expected(load, 0 * load)
        of_variance = self._cost.expected(load, self._caution * forecast.variance) - sure
        per_margin = users * np.abs(shadow)
        cost = sure + users * (self._belief.private_cost(forecast) + shadow @ (values - aim))
        cost += of_variance + self._margin_weight * per_margin @ (needed - margin)
        risk = of_variance + per_margin @ margin
        return _Trial(prices, forecast, load, margin, needed, float(cost), float(risk))

    def _shortfall(self, trial: _Trial) -> Array:
        """How far each row reaches into its margin, or 0 if the margin counts as kept."""
        values, (lower, upper) = self._rows.matrix @ trial.load, self._rows.narrowed(trial.margin)
        beyond = np.maximum(values - upper, lower - values)
        return np.where(beyond > (1 - _KEPT) * np.abs(trial.margin), beyond, 0.0)

    def _width(self, push: Array) -> float:
        """The width of a margin in standard deviations. The binding rows share the risk equally."""
        risk = (1 - self._confidence) / max(int(np.count_nonzero(push)), 1)
        width = -float(scipy.special.stdtrit(_TAILS, risk))
        return max(width, 0.0)

    def _part_left(self, deviations: Array) -> Array | float:
        """The fraction of each standard deviation that will remain after the last release."""
        if math.isinf(self._noise_to_come):
            return 1.0
        noise = self._noise_to_come * self._rows.lengths
        left = noise / np.maximum(np.hypot(deviations, noise), _TINY)
        return np.asarray(np.maximum(left, _MIN_LEFT))
