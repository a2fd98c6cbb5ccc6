"""What the noisy answers say about the users' mean answer to any signal, which is their load.

The load is that of the weighted examples plus a residual, which stands for users who are unlike
any example. The residual is a random walk: it drifts as the signal and the load move.
"""

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.constants import Constants
from dpdist.algorithms.mirror_descent.similarity import even_edges, neighbourhoods
from dpdist.algorithms.mirror_descent.weights import Weights
from dpdist.interfaces import Examples, Question, Vote

#: The fit remembers about this many answers, so a round's work does not grow with the rounds.
MOST_ANSWERS = 320
_SIZE_ERROR = {True: 1e-3, False: 1.0}  # relative, by whether the number of users is public
_ROUNDING = 1e-6  # the error of an answer with no noise, relative to a user's size
_SPILL = 0.1  # the part of a move that may show in slots where the examples do not move
_ORDINARY_SURPRISE = (0.4, 2.0)


@attrs.frozen(eq=False)
class Forecast:
    """For one signal: each example's answer, the expected load, and its variance in each slot."""

    signal: Array
    answers: Array
    load: Array
    variance: Array
    drift: Array  # the part of the variance that the residual has gained since the last sum
    certainty: float  # the variance before any answer, over the variance now


class Belief:
    """The examples' weights and the residual. `size` is a rough l1 norm of one user's answer."""

    def __init__(
        self,
        examples: Examples,
        slots: int,
        size: float,
        certainty: float,
        constants: Constants,
        *,
        exact: bool,
    ) -> None:
        self.examples = examples
        self._size = size
        self._error = constants.model_error**2
        self._vote_error = constants.model_error
        trust = np.array([constants.trust, constants.trust_in_regions]) * certainty
        self._fit = Weights(neighbourhoods(examples, slots, size), *trust)
        self._residual_variance = np.zeros(slots)
        self._detail = np.zeros(slots)
        self._last: Forecast | None = None
        self._shared = np.zeros((0, slots))  # each answer's covariance with the residual
        self._releases = np.zeros(0, dtype=np.int64)  # which release each answer is of
        in_group = np.equal.outer(np.unique(examples.groups), examples.groups).astype(np.float64)
        shares = in_group @ examples.weights
        errors = (_SIZE_ERROR[exact] * np.maximum(shares, shares.max() / 100)) ** 2
        self._add(0, in_group, shares, np.diag(errors))

    @property
    def weights(self) -> Array:
        return self._fit.values

    def load(self, signal: Array) -> Array:
        """The expected load alone."""
        return np.asarray(self.weights @ self.examples.respond(signal) + self._residual())

    def forecast(self, signal: Array) -> Forecast:
        """What users would do on this signal."""
        answers = self.examples.respond(signal)
        load = self.weights @ answers + self._residual()
        drift = self._drift(signal, answers)
        prior, told = self._fit.variance(answers, self._shared)
        variance = np.maximum(prior + self._residual_variance - told, 0.0) + drift
        certainty = prior.sum() / max(variance.sum(), 1e-300)
        return Forecast(signal, answers, load, variance, drift, max(certainty, 1.0))

    def learn_votes(self, release: int, vote: Vote, shares: Array, noise: float) -> None:
        """Take in each cell's noisy share of the users."""
        rows = self.examples.answers(vote).T
        errors = noise**2 + (self._vote_error * rows @ self.weights) ** 2 + _ROUNDING**2
        self._add(release, rows, shares, np.diag(errors))

    def learn_sums(
        self, release: int, question: Question, forecast: Forecast, means: Array, noise: float
    ) -> None:
        """Take in the noisy mean answer to the signal of `forecast`, over blocks."""
        assert question.edges is not None
        rows = self.examples.answers(question).T
        self._residual_variance = self._residual_variance + forecast.drift
        self._last = forecast
        noise = noise**2 + (_ROUNDING * self._size) ** 2
        # With too many blocks for the fit, it sees several as one.
        merged = np.array(even_edges(len(means), MOST_ANSWERS // 2))
        starts = np.array(question.edges)[merged[:-1]]
        block_of = np.searchsorted(starts, np.arange(len(forecast.load)), side="right") - 1
        shared = np.equal.outer(np.arange(len(starts)), block_of) * self._residual_variance
        errors = np.diag(noise * np.diff(merged) + shared.sum(axis=1))
        coarse = [np.add.reduceat(each, merged[:-1]) for each in (rows, means)]
        earlier = np.add.reduceat(self._shared, starts, axis=1).T
        surprise = self._add(release, coarse[0], coarse[1], errors, earlier, shared)
        if release > 1:  # the first answer's surprise is the prior's fault
            self._error *= np.clip(surprise / np.clip(surprise, *_ORDINARY_SURPRISE), 0.3, 10.0)
        if len(starts) < len(means):
            self._carry_detail(question.edges, rows, means, noise)

    def _residual(self) -> Array:
        return np.asarray(self._fit.multipliers @ self._shared + self._detail)

    def _carry_detail(
        self, edges: tuple[int, ...], rows: Array, means: Array, noise: float
    ) -> None:
        """Keep what the merged blocks hid, as far as it stands out from the noise."""
        missed = means - rows @ self.weights - np.add.reduceat(self._residual(), edges[:-1])
        gain = max(0.0, 1 - noise / max(float(np.mean(missed**2)), noise))
        self._detail = self._detail + np.repeat(gain * missed / np.diff(edges), np.diff(edges))

    def _drift(self, signal: Array, answers: Array) -> Array:
        """How much variance the residual gains on the way from the last sum to this signal."""
        before = 0.0 if self._last is None else self._last.answers
        moved = self.weights @ np.abs(answers - before)
        heights = self.weights @ np.abs(answers) + _ROUNDING * self._size
        height = heights @ heights / heights.sum()
        step = np.abs(signal - (0.0 if self._last is None else self._last.signal))
        unseen = _SPILL * (moved.mean() + _SPILL * np.minimum(step, height))
        return np.asarray(self._error * height * (moved + unseen))

    def _add(
        self,
        release: int,
        rows: Array,
        answers: Array,
        errors: Array,
        earlier: Array | None = None,
        shared: Array | None = None,
    ) -> float:
        """Fit with more answers, whose errors have these covariances. Return their surprise."""
        earlier = np.zeros((len(rows), len(self._releases))) if earlier is None else earlier
        shared = np.zeros((len(rows), len(self._detail))) if shared is None else shared
        # Whole releases are forgotten, the oldest first, but never the groups' sizes or the latest.
        later = len(self._releases) - np.searchsorted(self._releases, self._releases)
        wanted = (later + len(rows) <= MOST_ANSWERS) | (self._releases == 0)
        wanted |= self._releases == release - 1
        self._fit.keep(wanted)
        self._shared = np.vstack([self._shared[wanted], shared])
        self._releases = np.append(self._releases[wanted], [release] * len(rows))
        return self._fit.add(rows, answers, np.hstack([earlier[:, wanted], errors]))
