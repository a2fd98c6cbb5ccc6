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
_MOST_EVALUATIONS = 40
_PRECISION = 0.2  # of the match, in deviations of the load
_USUAL_CHANGE = 2.0  # one of this many typical costs is worth missing the load by a deviation


class SurchargedBelief(Belief):
    def __init__(
        self, examples: Examples, regions: Array, slots: int, size: float, trust: Trust
    ) -> None:
        super().__init__(examples, regions, slots, size, trust)
        self._regions = regions
        self._trust = trust
        self._sums: list[tuple[int, Question, Array, float]] = []

    def learn_sums(
        self, release: int, question: Question, forecast: Detail, means: Array, noise: float
    ) -> None:
        """Find the surcharge at which the first weights give this load, then fit all sums anew."""
        super().learn_sums(release, question, forecast, means, noise)
        self._sums.append((release, question, means, noise))
        found = self.forecast(question.point, question.cost_weight)
        self._start(self._regions, self._trust)
        self.surcharge = self.surcharge + self._change_to_match(found)
        for release, asked, means, noise in self._sums:
            again = self.forecast(asked.point, asked.cost_weight)
            super().learn_sums(release, asked, again, means, noise)

    def _change_to_match(self, found: Detail) -> Array:
        sample, t = self.sample(_DRAWS), found.cost_weight
        deviation = float(np.sqrt(found.variance.mean()))
        unit = self.height / t + self.typical_cost()

        def mismatch(change: Array) -> Array:
            load = sample.load(found.signal - t * unit * change, t)
            return (found.load - load) / deviation + change / _USUAL_CHANGE

        options = {"maxfev": _MOST_EVALUATIONS, "fatol": _PRECISION * self.slots**0.5, "ftol": 0}
        options["sigma_0"] = deviation / (t * unit * sample.gain())  # a safe first step
        root = scipy.optimize.root(mismatch, 0 * found.load, method="df-sane", options=options)
        return np.asarray(unit * root.x)
