"""A belief about users with private costs, whose mean cost in each slot is learned too.

Weights alone fit such users badly. If few users want some good, the fit removes the examples that
want it, but not those that almost want it, and so the next price is far off. A *surcharge* per slot
is added to the costs of all examples. That moves all of them, and the weights then only have to
explain what the surcharge cannot.
"""

import numpy as np
import scipy

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.belief import Belief, Detail, Trust
from dpdist.interfaces import Examples, Question

_DRAWS = 2000
_RESOLUTION = 1 / _DRAWS  # the sample cannot match a load more finely than one example's share
_MOVE_ERROR = 0.6  # the relative error of a move of the load that the examples predict
_TINY = 1e-300
_MAX_EVALUATIONS = 40
_PRECISION = 0.2  # the tolerance of the match, in standard deviations of the load
#: The largest change of the surcharge, in typical costs. It needs a cap because, in a slot with no
#: load, every large enough surcharge matches.
_MAX_CHANGE = 0.3
#: A change of this many typical costs is penalised like missing the load by one standard deviation.
_USUAL_CHANGE = 0.5


class SurchargedBelief(Belief):
    """A `Belief` that fits the surcharge again after each sum."""

    def __init__(
        self, examples: Examples, regions: Array, slots: int, size: float, trust: Trust
    ) -> None:
        super().__init__(examples, regions, slots, size, trust)
        self._regions = regions
        self._trust = trust
        self._matched = np.zeros(slots)  # the estimate of the load at the last sum
        self._matched_variance = np.zeros(slots)
        self._sums: list[tuple[int, Question, Array, float]] = []

    def learn_sums(
        self, release: int, question: Question, forecast: Detail, means: Array, noise: float
    ) -> None:
        """Find the surcharge at which the prior weights give this load, then fit all sums again.

        The question must ask for each slot separately, with no radius.
        """
        # One step of a Kalman filter, which blends the forecast with the noisy answer.
        move = forecast.load - self._matched
        variance = self._matched_variance + _MOVE_ERROR**2 * (move**2 + np.mean(move**2))
        gain = variance / (variance + noise**2 + _TINY)
        self._matched = forecast.load + gain * (means - forecast.load)
        self._matched_variance = (1 - gain) * variance
        self._start(self._regions, self._trust)
        self.surcharge = self.surcharge + self._change_to_match(question)
        self._sums.append((release, question, means, noise))
        for its_release, asked, its_means, its_noise in self._sums:
            again = self.forecast(asked.point, asked.cost_weight)
            super().learn_sums(its_release, asked, again, its_means, its_noise)

    def _change_to_match(self, question: Question) -> Array:
        """The change of the surcharge that brings the examples' load close to the estimate."""
        sample, t = self.sample(_DRAWS), question.cost_weight
        height = self.height
        deviation = max(float(np.sqrt(self._matched_variance.mean())), _RESOLUTION * height)
        unit = height / t + self.typical_cost()

        def mismatch(change: Array) -> Array:
            load = sample.load(question.point - t * unit * change, t)
            return (self._matched - load) / deviation + change / _USUAL_CHANGE

        options = {"maxfev": _MAX_EVALUATIONS, "fatol": _PRECISION * self.slots**0.5, "ftol": 0}
        options["sigma_0"] = deviation / (t * unit * sample.gain())  # a safe first step
        root = scipy.optimize.root(
            mismatch, np.zeros(self.slots), method="df-sane", options=options
        )
        return np.asarray(unit * np.clip(root.x, -_MAX_CHANGE, _MAX_CHANGE))
