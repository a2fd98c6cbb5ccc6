"""What steering needs to know about the users. `Belief` and `Network` both implement it.

A *load* is the users' mean contribution to the total.
"""

from typing import Any, Protocol

import attrs

from dpdist._support.checks import Array
from dpdist.interfaces import Question


@attrs.frozen(eq=False)
class Forecast:
    """For one signal: the expected load, and its variance in each slot."""

    signal: Array
    cost_weight: float
    load: Array
    variance: Array
    certainty: float  # the variance before any answer, divided by the variance now


class Sample(Protocol):
    """A small weighted sample of the examples, on which a load is quick to compute."""

    def load(self, signal: Array, cost_weight: float = 0.0) -> Array: ...

    def gain(self) -> float:
        """Roughly the largest change of the load per unit change of the signal."""


class Model(Protocol):
    """Predicts the load for any signal, and learns from noisy sums."""

    @property
    def height(self) -> float:
        """A typical user's largest entry."""

    def typical_cost(self) -> float:
        """What a unit of load costs a typical user, or 0 if there are no private costs."""

    def sample(self, draws: int) -> Sample: ...

    def load(self, signal: Array, cost_weight: float = 0.0) -> Array:
        """The expected load for this signal. It is quicker than `forecast`."""

    def forecast(self, signal: Array, cost_weight: float = 0.0) -> Forecast:
        """The expected load for this signal, with its variance."""

    def in_hindsight(self, earlier: Any) -> Forecast:
        """Revise the forecast for an earlier, measured signal with the answers since then."""

    def private_cost(self, forecast: Any) -> float:
        """The users' mean private cost."""

    def variance_of(self, forecast: Any, matrix: Any) -> Array:
        """The variance of each entry of a sparse `matrix` times the load."""

    def learn_sums(
        self, release: int, question: Question, forecast: Any, means: Array, noise: float
    ) -> None:
        """Learn from the noisy answer to `question`, whose signal is that of `forecast`.

        `means` has the sum over each block, and `noise` is the standard deviation of its noise.
        Both have been divided by the number of users.
        """
