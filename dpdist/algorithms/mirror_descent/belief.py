"""The belief: an estimate, from the noisy answers, of the load that any signal would produce.

The load is modelled as the load of the weighted examples plus a *residual*, which represents users
who are unlike any example. The residual is a random walk: its variance grows as the signal and the
load move. The *model error* sets the size of that walk, and is estimated from the answers too.
"""

import math
from typing import Any

import attrs
import numpy as np
from numpy.linalg import norm

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.model import Forecast, Sample
from dpdist.algorithms.mirror_descent.similarity import (
    even_edges,
    neighbourhoods,
    ramp,
    spread_draws,
    unit_costs,
)
from dpdist.algorithms.mirror_descent.weights import Weights
from dpdist.interfaces import Examples, Question, Vote

#: The fit keeps about this many answers (block sums or counts of votes), so that the work of a
#: round does not grow with the number of rounds.
_MAX_ANSWERS = 320
#: The relative error that the fit allows in a number of users that is public, and so exact.
EXACT = 1e-3
_DRIFT_CAUTION = 2.0  # a factor on the residual's drift in forecasts, since it is only a guess
_MAX_ERROR_IN_FORECASTS = 0.5  # with a larger model error, every move would look bad
_MAX_ERROR_IN_MARGINS = 0.05  # with a larger one, a margin would undo the move that it protects
_CLIPPED_LOAD_ERROR = 0.1  # the relative error of the estimate of the load that clipping hides
_SAMPLED_SLOTS = 32  # the variance is costly, so it is computed for at most this many slots
_ROUNDING = 1e-6  # the error of an answer with no noise, relative to a user's size
_NET_MOVE_WEIGHT = 20.0  # in the drift, a net move of the load counts this much more than others
_SPILL = 0.1  # the fraction of a move that may appear in slots where the examples do not move
_MIN_SQUARED_ERROR = 1e-6  # the squared model error never falls below this
_MAX_REFITS = 4
_POWER_STEPS = 5
_LOOSENING = 5.0  # trust in the prior is divided by this when the answers first contradict it
_TOLERATED_EXCESS = 2.0  # a squared model error within this factor of its estimate is kept


@attrs.frozen
class Trust:
    """How much the examples are trusted before any answer."""

    single: float  # see `Constants.trust`
    regions: float  # see `Constants.trust_in_regions`
    model_error: float  # see `Constants.model_error`
    size_error: float  # the relative error of each group's number of users
    #: If finite, the users are a random draw of about this many, which adds sampling variance.
    expected_users: float = math.inf
    #: Any further standard deviation of the load, as a fraction of it. It only widens margins.
    variation: float = 0.0


@attrs.frozen(eq=False)
class Detail(Forecast):
    """A forecast that also holds each example's answer."""

    answers: Array  # shape (examples, slots)
    walk_variance: Array  # the residual's variance at this signal, for a model error of one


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
        """Estimated by the power method. With no maps it is the sum of the weights."""
        direction = 2 + np.cos(np.arange(len(self.surcharge)) ** 2.0)  # a pseudo-random start
        gain = 0.0
        for _ in range(_POWER_STEPS):
            direction = self.weights @ self.examples.respond_freely(direction / norm(direction))
            if not (gain := float(norm(direction))):
                return 1.0
        return gain


class Belief:
    """A `Model` that consists of the examples' weights and the residual.

    `regions` has a row per neighbourhood of similar examples, and its column sums are the prior
    weights. `size` is roughly the l1 norm of one user's answer. The residual's variances and
    covariances are stored for a model error of one, and scaled when they are used.
    """

    def __init__(
        self, examples: Examples, regions: Array, slots: int, size: float, trust: Trust
    ) -> None:
        self.examples = examples
        self.slots = slots
        self.size = size
        self.surcharge = np.zeros(slots)  # added to each example's private cost per unit of load
        self._start(regions, trust)

    def _start(self, regions: Array, trust: Trust) -> None:
        """Reset to the prior, in which only each group's share of the users is known."""
        examples, slots = self.examples, self.slots
        self._squared_error = trust.model_error**2  # estimated again after each sum
        self._squared_vote_error = trust.model_error**2
        self._fit = Weights(regions, trust.single, trust.regions)
        self._expected_users = trust.expected_users
        self._variation = trust.variation
        self._is_loosened = False
        self._clipped_share = 0.0  # the estimated fraction of the load that clipping hides
        self._last: Detail | None = None  # the forecast for the last sum
        self._walk_variance = np.zeros(slots)  # the residual's variance at the last sum
        self._frozen_residual = np.zeros(slots)  # the part of the residual that is no longer fitted
        # The next four have a row for each answer in the fit.
        self._releases = np.zeros(0, dtype=np.int64)  # the release that the answer came from
        self._noise = np.zeros(0)  # the variance of its noise
        self._with_residual = np.zeros((0, slots))  # its model error's covariance with the residual
        self._with_answers = np.zeros((0, 0))  # and with the other answers' model errors
        in_group = np.equal.outer(np.unique(examples.groups), examples.groups).astype(np.float64)
        shares = in_group @ self.weights
        self._add(0, in_group, shares, (trust.size_error * np.maximum(shares, _ROUNDING)) ** 2)

    @property
    def weights(self) -> Array:
        return self._fit.values

    @property
    def residual(self) -> Array:
        return self._residual_at(self._walk_variance)

    @property
    def fits_well(self) -> bool:
        """Whether the examples explain the answers so far, up to a small residual."""
        return self._squared_error <= _MAX_ERROR_IN_MARGINS**2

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
        load = self.weights @ earlier.answers + self._residual_at(earlier.walk_variance)
        return attrs.evolve(earlier, load=load)

    def load(self, signal: Array, cost_weight: float = 0.0) -> Array:
        answers = self.examples.respond(self._surcharged(signal, cost_weight), cost_weight)
        return np.asarray(self.weights @ answers + self.residual)

    def private_cost(self, forecast: Forecast) -> float:
        point = self._surcharged(forecast.signal, forecast.cost_weight)
        costs = self.examples.costs(point, forecast.cost_weight)
        return float(self.weights @ costs + self.surcharge @ forecast.load)

    def forecast(self, signal: Array, cost_weight: float = 0.0) -> Detail:
        answers = self.examples.respond(self._surcharged(signal, cost_weight), cost_weight)
        drift = self._drift(signal, answers)
        stride = math.ceil(len(signal) / _SAMPLED_SLOTS)
        shared = self._squared_error * self._with_residual[:, ::stride]
        prior, reduction = self._fit.variance(np.ascontiguousarray(answers[:, ::stride]), shared)
        of_residual = self._squared_error * self._walk_variance[::stride]
        left = np.maximum(prior + of_residual - reduction, 0.0)
        prior, variance = (np.repeat(each, stride)[: len(signal)] for each in (prior, left))
        variance += _DRIFT_CAUTION * min(self._squared_error, _MAX_ERROR_IN_FORECASTS**2) * drift
        certainty = max(prior.sum() / variance.sum(), 1.0)
        if math.isfinite(self._expected_users):
            variance += self.weights @ answers**2 / self._expected_users
        load = self.weights @ answers + self.residual
        walk_variance = self._walk_variance + drift
        return Detail(signal, cost_weight, load, variance, certainty, answers, walk_variance)

    def variance_of(self, forecast: Detail, matrix: Any) -> Array:
        answers, squares = (matrix @ forecast.answers.T).T, matrix.power(2)
        shared = self._squared_error * (matrix @ self._with_residual.T).T
        prior, reduction = self._fit.variance(answers, shared)
        of_residual = self._squared_error * (squares @ self._walk_variance)
        left = np.maximum(prior + of_residual - reduction, 0.0)
        drift = squares @ np.maximum(forecast.walk_variance - self._walk_variance, 0.0)
        of_drift = _DRIFT_CAUTION * min(self._squared_error, _MAX_ERROR_IN_MARGINS**2) * drift
        of_clipping = (_CLIPPED_LOAD_ERROR * self._clipped_share * (matrix @ forecast.load)) ** 2
        of_chance = self.weights @ answers**2 / self._expected_users
        of_variation = (self._variation * (matrix @ forecast.load)) ** 2
        return np.asarray(left + of_drift + of_clipping + of_chance + of_variation)

    def learn_votes(self, release: int, vote: Vote, shares: Array, noise: float) -> None:
        """Learn from a vote. `shares` has each cell's noisy fraction of the users."""
        rows = self.examples.answers(vote).T
        errors = noise**2 + self._squared_vote_error * (rows @ self.weights) ** 2 + _ROUNDING**2
        self._add(release, rows, shares, errors)

    def learn_sums(
        self, release: int, question: Question, forecast: Detail, means: Array, noise: float
    ) -> None:
        assert question.edges is not None
        if self.examples.are_stand_ins:
            # Generic boxes cannot tell how much load clipping hides, so assume that it hides none.
            rows = np.add.reduceat(forecast.answers, question.edges[:-1], axis=1).T
        else:
            point = self._surcharged(question.point, question.cost_weight)
            rows = self.examples.answers(attrs.evolve(question, point=point)).T
        variance = noise**2 + (_ROUNDING * self.size) ** 2
        self._walk_variance = forecast.walk_variance
        whole = np.add.reduceat(forecast.load - self.residual, question.edges[:-1])
        hidden = np.abs(whole - rows @ self.weights).sum()
        self._clipped_share = hidden / (np.abs(whole).sum() or 1.0)
        self._last = forecast
        # If there are too many blocks for the fit, merge neighbouring ones.
        merged = np.array(even_edges(len(means), _MAX_ANSWERS // 2))
        coarse_rows, coarse_means = (np.add.reduceat(each, merged[:-1]) for each in (rows, means))
        edges = np.array(question.edges)[merged]
        blocks = np.repeat(np.eye(len(edges) - 1), np.diff(edges), axis=1)
        self._add(release, coarse_rows, coarse_means, variance * np.diff(merged), blocks)
        self._estimate_model_error()
        if len(edges) < len(question.edges):
            # Put the detail that merging lost into the residual, shrunk to allow for its noise.
            widths = np.diff(question.edges)
            expected = rows @ self.weights + np.add.reduceat(self.residual, question.edges[:-1])
            missed = means - expected
            gain = 1 - variance / max(float(np.mean(missed**2)), variance)
            detail = np.repeat(gain * missed / widths, widths)
            self._frozen_residual = self._frozen_residual + detail

    def _surcharged(self, signal: Array, cost_weight: float) -> Array:
        """The signal that moves the examples as if their costs included the surcharge."""
        return signal - cost_weight * self.surcharge

    def _residual_at(self, walk_variance: Array) -> Array:
        """The estimated residual at the point of the walk that has this variance."""
        # The covariance of two points of a random walk is the variance of the earlier one.
        found = self._fit.multipliers @ np.minimum(self._with_residual, walk_variance)
        return np.asarray(self._frozen_residual + self._squared_error * found)

    def _drift(self, signal: Array, answers: Array) -> Array:
        """How much variance the residual gains on the way from the last sum to this signal."""
        last = self._last
        moved = self.weights @ (answers if last is None else answers - last.answers) ** 2
        height = np.sqrt((self.weights @ answers**2).max())
        step = np.minimum(np.abs(signal if last is None else signal - last.signal), height)
        unseen = _SPILL * moved.mean() + (_SPILL * step) ** 2 + (_ROUNDING * self.size) ** 2
        shifted = 0.0 if last is None else self.weights @ (answers - last.answers)
        return np.asarray(moved + unseen + _NET_MOVE_WEIGHT * shifted**2)

    def _add(
        self, release: int, rows: Array, answers: Array, noise: Array, blocks: Array | None = None
    ) -> None:
        """Add answers and fit again. `blocks` has a 1 for each slot that an answer sums."""
        blocks = np.zeros((len(rows), len(self._frozen_residual))) if blocks is None else blocks
        # To make room, drop whole releases, the oldest first. Always keep the previous release,
        # and release 0, which holds the groups' shares.
        since = len(self._releases) - np.searchsorted(self._releases, self._releases)
        kept = (since + len(rows) <= _MAX_ANSWERS) | np.isin(self._releases, (0, release - 1))
        if not kept.all():
            self._frozen_residual = self.residual
            self._fit.fold_into_prior(kept)
        self._releases = np.append(self._releases[kept], [release] * len(rows))
        self._noise = np.append(self._noise[kept], noise)
        self._with_residual = np.vstack([self._with_residual[kept], blocks * self._walk_variance])
        with_new = self._with_residual @ blocks.T
        earlier = np.hstack([self._with_answers[np.ix_(kept, kept)], with_new[: kept.sum()]])
        self._with_answers = np.vstack([earlier, with_new.T])
        self._fit.add(rows, answers - blocks @ self._frozen_residual)
        self._refit()

    def _refit(self) -> None:
        self._fit.fit(np.diag(self._noise) + self._squared_error * self._with_answers)

    def _estimate_model_error(self) -> None:
        """Estimate the model error from the answers, so that poor examples are not overfitted."""
        excess = self._fit.excess(self._squared_error * self._with_answers)
        if excess > _TOLERATED_EXCESS and not self._is_loosened:
            # The examples may be good and only their prior weights wrong, so try that first.
            self._is_loosened = True
            self._fit.loosen(_LOOSENING)
            self._refit()
        for _ in range(_MAX_REFITS):
            excess = self._fit.excess(self._squared_error * self._with_answers)
            wanted = max(self._squared_error * excess, _MIN_SQUARED_ERROR)
            if 1 / _TOLERATED_EXCESS < wanted / self._squared_error < _TOLERATED_EXCESS:
                break
            self._fit.multipliers *= min(1.0, self._squared_error / wanted)  # a better start
            self._squared_error = wanted
            self._refit()


def first_belief(examples: Examples, slots: int, size: float, trust: Trust) -> Belief:
    """The belief before any answer, whose prior is the examples' own weights."""
    regions = neighbourhoods(examples, examples.weights / examples.weights.sum(), slots, size)
    return Belief(examples, regions, slots, size, trust)
