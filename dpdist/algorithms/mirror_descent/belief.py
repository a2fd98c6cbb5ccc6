"""What the noisy answers say about the users' load for any signal.

The load is that of the weighted examples plus a residual, which stands for users who are unlike
any example. The residual is a random walk: it drifts as the signal and the load move.
"""

import math
from typing import Any

import attrs
import numpy as np
from numpy.linalg import norm

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.model import Forecast, Sample
from dpdist.algorithms.mirror_descent.similarity import even_edges, ramp, spread_draws, unit_costs
from dpdist.algorithms.mirror_descent.weights import Weights
from dpdist.interfaces import Examples, Question, Vote

#: The fit remembers about this many answers, so a round's work does not grow with the rounds.
MOST_ANSWERS = 320
#: The relative error that is allowed in a public number of users.
EXACT = 1e-3
_DRIFT_CAUTION = 2.0  # the drift is only guessed, so a forecast allows for more of it
_MOST_FEARED_ERROR = 0.5  # a forecast that allowed for more would make every move look bad
_MOST_ERROR_IN_MARGINS = 0.05  # with more, a margin would undo the move that it is for
_DOUBT_OF_HIDDEN = 0.1  # the relative error of the load that is thought to be clipped away
_SAMPLED_SLOTS = 32  # the weights' variance is costly, so these stand for their neighbours
_ROUNDING = 1e-6  # the error of an answer with no noise, relative to a user's size
_SLOPE_DOUBT = 20.0  # the weight of a move that all examples make, beside moves that cancel
_SPILL = 0.1  # the part of a move that may show in slots where the examples do not move
_LEAST_ERROR = 1e-6  # the squared model error never falls below this
_MOST_REFITS = 4
_POWER_STEPS = 5
_LOOSENING = 5.0  # the prior is trusted that many times less once the answers surprise it
_TOLERATED_EXCESS = 2.0  # a model error within this factor of the estimate needs no new fit


@attrs.frozen
class Trust:
    """How far the examples are believed before any answer. `Constants` describes three fields."""

    single: float
    regions: float
    model_error: float
    size_error: float  # relative, of each group's number of users
    comers: float = math.inf  # if finite, about that many users will come, each by chance
    variation: float = 0.0  # the relative deviation of the load beyond that, for margins


@attrs.frozen(eq=False)
class Detail(Forecast):
    """A forecast with each example's answer."""

    answers: Array
    walked: Array  # the residual's variance at this signal, for a model error of one


@attrs.frozen(eq=False)
class _Sample:
    examples: Examples
    weights: Array
    surcharge: Array

    def load(self, signal: Array, cost_weight: float = 0.0) -> Array:
        return self.weights @ self.examples.respond(
            signal - cost_weight * self.surcharge, cost_weight
        )

    def gain(self) -> float:
        """By the power method. With no maps it is the sum of the weights."""
        direction, gain = (
            2 + np.cos(np.arange(len(self.surcharge)) ** 2.0),
            0.0,
        )  # as good as random
        for _ in range(_POWER_STEPS):
            direction = self.weights @ self.examples.respond_freely(direction / norm(direction))
            if not (gain := float(norm(direction))):
                return 1.0
        return gain


class Belief:
    """A `Model`: the examples' weights and the residual. `size` is a rough l1 norm of an answer.

    The columns of `regions` add up to the first weights. What concerns the residual is stored for a
    model error of one, so that it can be scaled later.
    """

    def __init__(
        self, examples: Examples, regions: Array, slots: int, size: float, trust: Trust
    ) -> None:
        self.examples = examples
        self.slots = slots
        self.size = size
        self.surcharge = np.zeros(slots)  # on every example's private cost, per unit of load
        self._start(regions, trust)

    def _start(self, regions: Array, trust: Trust) -> None:
        """Know no answer."""
        examples, slots = self.examples, self.slots
        self._error = self._vote_error = trust.model_error**2
        self._fit = Weights(regions, trust.single, trust.regions)
        self._comers = trust.comers
        self._variation = trust.variation
        self._is_loosened = False
        self._hidden = 0.0  # the part of the load that clipping is thought to hide from the sums
        self._last: Detail | None = None
        self._walked = np.zeros(slots)  # the residual's variance at the last sum
        self._settled = np.zeros(slots)  # the part of it that the fit no longer holds
        # These have a row for each answer in the fit.
        self._releases = np.zeros(0, dtype=np.int64)
        self._noise = np.zeros(0)  # its variance
        self._with_residual = np.zeros((0, slots))  # covariances of its model error
        self._with_answers = np.zeros((0, 0))
        in_group = np.equal.outer(np.unique(examples.groups), examples.groups).astype(np.float64)
        shares = in_group @ self.weights
        self._add(0, in_group, shares, (trust.size_error * np.maximum(shares, _ROUNDING)) ** 2)

    @property
    def weights(self) -> Array:
        return self._fit.values

    @property
    def residual(self) -> Array:
        return self._residual_at(self._walked)

    @property
    def fits_well(self) -> bool:
        """Whether the examples explain the answers so far, up to a small residual."""
        return self._error <= _MOST_ERROR_IN_MARGINS**2

    @property
    def height(self) -> float:
        steep = ramp(self.slots, self.size)
        heights = [np.abs(self.examples.respond(each)).max(axis=1) for each in (steep, -steep)]
        return float(self.weights @ np.maximum(*heights) / self.weights.sum()) or self.size

    def typical_cost(self) -> float:
        return float(unit_costs(self.examples, self.weights, self.slots, self.size, [0.5])[0])

    def sample(self, draws: int) -> Sample:
        rows, weights = spread_draws(self.weights, draws)
        return _Sample(self.examples.take(rows), weights, self.surcharge)

    def in_hindsight(self, earlier: Detail) -> Detail:
        load = self.weights @ earlier.answers + self._residual_at(earlier.walked)
        return attrs.evolve(earlier, load=load)

    def load(self, signal: Array, cost_weight: float = 0.0) -> Array:
        answers = self.examples.respond(signal - cost_weight * self.surcharge, cost_weight)
        return np.asarray(self.weights @ answers + self.residual)

    def private_cost(self, forecast: Forecast) -> float:
        point = forecast.signal - forecast.cost_weight * self.surcharge
        costs = self.examples.costs(point, forecast.cost_weight)
        return float(self.weights @ costs + self.surcharge @ forecast.load)

    def forecast(self, signal: Array, cost_weight: float = 0.0) -> Detail:
        answers = self.examples.respond(signal - cost_weight * self.surcharge, cost_weight)
        drift = self._drift(signal, answers)
        stride = math.ceil(len(signal) / _SAMPLED_SLOTS)
        shared = self._error * self._with_residual[:, ::stride]
        prior, told = self._fit.variance(np.ascontiguousarray(answers[:, ::stride]), shared)
        left = np.maximum(prior + self._error * self._walked[::stride] - told, 0.0)
        prior, variance = (np.repeat(each, stride)[: len(signal)] for each in (prior, left))
        variance += _DRIFT_CAUTION * min(self._error, _MOST_FEARED_ERROR**2) * drift
        certainty = max(prior.sum() / variance.sum(), 1.0)
        if math.isfinite(self._comers):
            variance += self.weights @ answers**2 / self._comers
        load = self.weights @ answers + self.residual
        walked = self._walked + drift
        return Detail(signal, cost_weight, load, variance, certainty, answers, walked)

    def variance_of(self, forecast: Detail, matrix: Any) -> Array:
        answers, squares = (matrix @ forecast.answers.T).T, matrix.power(2)
        prior, told = self._fit.variance(answers, self._error * (matrix @ self._with_residual.T).T)
        left = np.maximum(prior + self._error * (squares @ self._walked) - told, 0.0)
        drift = squares @ np.maximum(forecast.walked - self._walked, 0.0)
        of_drift = _DRIFT_CAUTION * min(self._error, _MOST_ERROR_IN_MARGINS**2) * drift
        of_clipping = (_DOUBT_OF_HIDDEN * self._hidden * (matrix @ forecast.load)) ** 2
        of_chance = self.weights @ answers**2 / self._comers
        of_variation = (self._variation * (matrix @ forecast.load)) ** 2
        return np.asarray(left + of_drift + of_clipping + of_chance + of_variation)

    def learn_votes(self, release: int, vote: Vote, shares: Array, noise: float) -> None:
        """Take in each cell's noisy share of the users."""
        rows = self.examples.answers(vote).T
        errors = noise**2 + self._vote_error * (rows @ self.weights) ** 2 + _ROUNDING**2
        self._add(release, rows, shares, errors)

    def learn_sums(
        self, release: int, question: Question, forecast: Detail, means: Array, noise: float
    ) -> None:
        assert question.edges is not None
        if self.examples.are_stand_ins:
            # They cannot tell how much load clipping hides, so assume that it hides none.
            rows = np.add.reduceat(forecast.answers, question.edges[:-1], axis=1).T
        else:
            point = question.point - question.cost_weight * self.surcharge
            rows = self.examples.answers(attrs.evolve(question, point=point)).T
        variance = noise**2 + (_ROUNDING * self.size) ** 2
        self._walked = forecast.walked
        whole = np.add.reduceat(forecast.load - self.residual, question.edges[:-1])
        self._hidden = np.abs(whole - rows @ self.weights).sum() / (np.abs(whole).sum() or 1.0)
        self._last = forecast
        merged = np.array(even_edges(len(means), MOST_ANSWERS // 2))  # if too many for the fit
        coarse_rows, coarse_means = (np.add.reduceat(each, merged[:-1]) for each in (rows, means))
        edges = np.array(question.edges)[merged]
        blocks = np.repeat(np.eye(len(edges) - 1), np.diff(edges), axis=1)
        self._add(release, coarse_rows, coarse_means, variance * np.diff(merged), blocks)
        self._estimate_model_error()
        if len(edges) < len(question.edges):  # keep what merging hid, as far as it is not noise
            widths = np.diff(question.edges)
            expected = rows @ self.weights + np.add.reduceat(self.residual, question.edges[:-1])
            missed = means - expected
            gain = 1 - variance / max(float(np.mean(missed**2)), variance)
            self._settled = self._settled + np.repeat(gain * missed / widths, widths)

    def _residual_at(self, walked: Array) -> Array:
        """Two points of a random walk have the earlier one's variance as their covariance."""
        found = self._fit.multipliers @ np.minimum(self._with_residual, walked)
        return np.asarray(self._settled + self._error * found)

    def _drift(self, signal: Array, answers: Array) -> Array:
        """How much variance the residual gains on the way from the last sum to this signal."""
        last = self._last
        moved = self.weights @ (answers if last is None else answers - last.answers) ** 2
        height = np.sqrt((self.weights @ answers**2).max())
        step = np.minimum(np.abs(signal if last is None else signal - last.signal), height)
        unseen = _SPILL * moved.mean() + (_SPILL * step) ** 2 + (_ROUNDING * self.size) ** 2
        shifted = 0.0 if last is None else self.weights @ (answers - last.answers)
        return np.asarray(moved + unseen + _SLOPE_DOUBT * shifted**2)

    def _add(
        self, release: int, rows: Array, answers: Array, noise: Array, blocks: Array | None = None
    ) -> None:
        """Fit with more answers. `blocks` has a 1 for each slot that an answer sums."""
        blocks = np.zeros((len(rows), len(self._settled))) if blocks is None else blocks
        # Whole releases are forgotten, the oldest first, but never the groups' sizes or the latest.
        since = len(self._releases) - np.searchsorted(self._releases, self._releases)
        kept = (since + len(rows) <= MOST_ANSWERS) | np.isin(self._releases, (0, release - 1))
        if not kept.all():
            self._settled = self.residual
            self._fit.settle(kept)
        self._releases = np.append(self._releases[kept], [release] * len(rows))
        self._noise = np.append(self._noise[kept], noise)
        self._with_residual = np.vstack([self._with_residual[kept], blocks * self._walked])
        with_new = self._with_residual @ blocks.T
        earlier = np.hstack([self._with_answers[np.ix_(kept, kept)], with_new[: kept.sum()]])
        self._with_answers = np.vstack([earlier, with_new.T])
        self._fit.add(rows, answers - blocks @ self._settled)
        self._refit()

    def _refit(self) -> None:
        self._fit.fit(np.diag(self._noise) + self._error * self._with_answers)

    def _estimate_model_error(self) -> None:
        """Poor examples must not be twisted to fit, so let the answers say how poor they are."""
        excess = self._fit.excess(self._error * self._with_answers)
        if excess > _TOLERATED_EXCESS and not self._is_loosened:
            # The examples may be right, and only the weights that users need be far from the prior.
            self._is_loosened = True
            self._fit.loosen(_LOOSENING)
            self._refit()
        for _ in range(_MOST_REFITS):
            excess = self._fit.excess(self._error * self._with_answers)
            wanted = max(self._error * excess, _LEAST_ERROR)
            if 1 / _TOLERATED_EXCESS < wanted / self._error < _TOLERATED_EXCESS:
                break
            self._fit.multipliers *= min(1.0, self._error / wanted)  # a better start
            self._error = wanted
            self._refit()
