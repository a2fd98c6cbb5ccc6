"""A belief about users with private costs, whose mean cost in each slot is learned too.

Weights alone fit such users badly. If few want some good, the weights remove the examples that want
it, but not those that nearly do, and so the next price is far off. A common *surcharge* on the
examples' costs moves all of them, and leaves the weights only what it cannot explain.
"""

import numpy as np
import scipy

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.belief import Belief, Detail, Trust
from dpdist.interfaces import Examples, Question

_DRAWS = 2000
_LUMP = 1 / _DRAWS  # no match is finer than one example
_SLOPE_DOUBT = 0.6  # the relative error of a move that the examples foresee
_TINY = 1e-300
_MOST_EVALUATIONS = 40
_PRECISION = 0.2  # of the match, in deviations of the load
_MOST_CHANGE = 0.3  # in typical costs. Where the load is zero, any larger one would match it too
_USUAL_CHANGE = 0.5  # one of this many typical costs is worth missing the load by a deviation


class SurchargedBelief(Belief):
    def __init__(
        self, examples: Examples, regions: Array, slots: int, size: float, trust: Trust
    ) -> None:
        super().__init__(examples, regions, slots, size, trust)
        self._regions = regions
        self._trust = trust
        self._matched = np.zeros(slots)  # the estimate of the load at the last sum
        self._doubt = np.zeros(slots)  # its variance
        self._sums: list[tuple[int, Question, Array, float]] = []

    def learn_sums(
        self, release: int, question: Question, forecast: Detail, means: Array, noise: float
    ) -> None:
        """Find the surcharge at which the first weights give this load, then fit all sums anew.

        The question must ask for each slot by itself, with no radius.
        """
        move = forecast.load - self._matched
        doubt = self._doubt + _SLOPE_DOUBT**2 * (move**2 + np.mean(move**2))
        gain = doubt / (doubt + noise**2 + _TINY)
        self._matched = forecast.load + gain * (means - forecast.load)
        self._doubt = (1 - gain) * doubt
        self._start(self._regions, self._trust)
        self.surcharge = self.surcharge + self._change_to_match(question)
        self._sums.append((release, question, means, noise))
        for its_release, asked, its_means, its_noise in self._sums:
            again = self.forecast(asked.point, asked.cost_weight)
            super().learn_sums(its_release, asked, again, its_means, its_noise)

    def _change_to_match(self, question: Question) -> Array:
        sample, t = self.sample(_DRAWS), question.cost_weight
        height = self.height
        deviation = max(float(np.sqrt(self._doubt.mean())), _LUMP * height)
        unit = height / t + self.typical_cost()

        def mismatch(change: Array) -> Array:
            load = sample.load(question.point - t * unit * change, t)
            return (self._matched - load) / deviation + change / _USUAL_CHANGE

        options = {"maxfev": _MOST_EVALUATIONS, "fatol": _PRECISION * self.slots**0.5, "ftol": 0}
        options["sigma_0"] = deviation / (t * unit * sample.gain())  # a safe first step
        root = scipy.optimize.root(
            mismatch, np.zeros(self.slots), method="df-sane", options=options
        )
        return np.asarray(unit * np.clip(root.x, -_MOST_CHANGE, _MOST_CHANGE))
