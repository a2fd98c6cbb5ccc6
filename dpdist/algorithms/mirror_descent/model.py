"""What steering needs to know of the users. A `Belief` and a `Network` both provide it.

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
    certainty: float  # the variance before any answer, over the variance now


class Sample(Protocol):
    """A few examples that stand for all, and so answer quickly."""

    def load(self, signal: Array, cost_weight: float = 0.0) -> Array: ...

    def gain(self) -> float:
        """About the most by which the load can move, per unit that the signal moves."""


class Model(Protocol):
    @property
    def height(self) -> float:
        """A typical user's largest entry."""

    def typical_cost(self) -> float:
        """What a unit of load costs a typical user, or 0 if there are no private costs."""

    def sample(self, draws: int) -> Sample: ...

    def load(self, signal: Array, cost_weight: float = 0.0) -> Array:
        """The expected load alone."""

    def forecast(self, signal: Array, cost_weight: float = 0.0) -> Forecast:
        """What users would do on this signal."""

    def in_hindsight(self, earlier: Any) -> Forecast:
        """A forecast for a signal that was measured, revised by all that has been learned since."""

    def private_cost(self, forecast: Any) -> float:
        """The users' mean private cost."""

    def variance_of(self, forecast: Any, matrix: Any) -> Array:
        """The variance of each entry of a sparse `matrix` times the load."""

    def learn_sums(
        self, release: int, question: Question, forecast: Any, means: Array, noise: float
    ) -> None:
        """Take in the noisy mean answer to the signal of `forecast`, over blocks."""
