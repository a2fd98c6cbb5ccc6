"""A model of a network, with one belief per node."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from dpdist._support.checks import Array, IntArray
from dpdist.algorithms.mirror_descent.belief import Belief, Detail
from dpdist.algorithms.mirror_descent.model import Forecast, Sample
from dpdist.algorithms.mirror_descent.similarity import spread_draws
from dpdist.interfaces import Examples, Question, Vote

_MIN_DRAWS = 40  # per node
_COMMON = 0.3  # the fraction of a node's variance that comes from an error shared by all nodes


@attrs.frozen(eq=False)
class _Forecasts(Forecast):
    parts: Sequence[Detail]


@attrs.frozen(eq=False)
class _Sample:
    """A sample of examples for each node. The examples of all nodes answer in one call."""

    examples: Examples
    nodes: IntArray
    weights: Any  # sparse, with a row per node
    surcharges: Array
    steepest: float

    def load(self, signal: Array, cost_weight: float = 0.0) -> Array:
        points = signal.reshape(self.surcharges.shape) - cost_weight * self.surcharges
        answers = self.examples.respond(points[self.nodes], cost_weight)
        return np.asarray(self.weights @ answers).ravel()

    def gain(self) -> float:
        return self.steepest


def shares_of_nodes(examples: Examples, nodes: int) -> Array:
    return np.bincount(examples.nodes, examples.weights, nodes).astype(np.float64)


def _joined(factors: Array, parts: Sequence[Array]) -> Array:
    return np.asarray((factors[:, None] * np.array(parts)).ravel())


@attrs.frozen(eq=False)
class Network:
    """A `Model` of all nodes. `shares` has each node's fraction of the users.

    Each belief describes the mean load of its own node's users, and `rows` says which of the
    `examples` it holds. `certainty` is the certainty that the beliefs started with.
    """

    examples: Examples
    rows: Sequence[IntArray]
    beliefs: Sequence[Belief]
    shares: Array
    certainty: float = 1.0

    @property
    def weights(self) -> Array:
        """Shape (nodes, m): the share of all users that each example represents on each node."""
        weights = np.zeros((len(self.beliefs), len(self.examples.weights)))
        for node, belief in enumerate(self.beliefs):
            weights[node, self.rows[node]] = self.shares[node] * belief.weights
        return weights

    @property
    def _largest(self) -> Belief:
        return self.beliefs[int(self.shares.argmax())]

    @property
    def height(self) -> float:
        return self._largest.height

    def typical_cost(self) -> float:
        return self._largest.typical_cost()

    def sample(self, draws: int) -> Sample:
        each = max(_MIN_DRAWS, round(draws / len(self.beliefs) ** 0.5))
        drawn = [spread_draws(belief.weights, each) for belief in self.beliefs]
        rows = np.concatenate([own[some] for own, (some, _) in zip(self.rows, drawn, strict=True)])
        nodes = np.repeat(np.arange(len(drawn)), [len(some) for some, _ in drawn])
        weights = self.shares[nodes] * np.concatenate([weights for _, weights in drawn])
        order = np.argsort(rows, kind="stable")
        places = nodes[order], np.arange(len(rows))
        return _Sample(
            self.examples.take(rows[order]),
            nodes[order],
            scipy.sparse.csr_array((weights[order], places), shape=(len(drawn), len(rows))),
            np.array([belief.surcharge for belief in self.beliefs]),
            float(self.shares.max()) * self._largest.sample(each).gain(),
        )

    def load(self, signal: Array, cost_weight: float = 0.0) -> Array:
        return _joined(
            self.shares, [each.load(part, cost_weight) for each, part in self._split(signal)]
        )

    def forecast(self, signal: Array, cost_weight: float = 0.0) -> Forecast:
        return self._combined(
            [each.forecast(part, cost_weight) for each, part in self._split(signal)]
        )

    def in_hindsight(self, earlier: Forecast) -> Forecast:
        return self._combined([each.in_hindsight(part) for each, part in self.parts_of(earlier)])

    def private_cost(self, forecast: Forecast) -> float:
        costs = [each.private_cost(part) for each, part in self.parts_of(forecast)]
        return float(self.shares @ costs)

    def variance_of(self, forecast: Forecast, matrix: Any) -> Array:
        columns, slots = matrix.tocsc(), len(forecast.signal) // len(self.beliefs)
        apart, together = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[0])
        for node, (belief, part) in enumerate(self.parts_of(forecast)):
            own = columns[:, node * slots : (node + 1) * slots]
            rows = np.unique(own.indices)
            variance = self.shares[node] ** 2 * belief.variance_of(part, own.tocsr()[rows])
            apart[rows] += variance
            together[rows] += np.sqrt(variance)
        return np.asarray((1 - _COMMON) * apart + _COMMON * together**2)

    def learn_sums(
        self, release: int, question: Question, forecast: Forecast, means: Array, noise: float
    ) -> None:
        """Pass each node its own blocks. No block of the question may span two nodes."""
        edges, slots = np.array(question.edges), len(question.point) // len(self.beliefs)
        for node, (belief, part) in enumerate(self.parts_of(forecast)):
            first, last = np.searchsorted(edges, [node * slots, (node + 1) * slots])
            own = attrs.evolve(
                question, point=part.signal, edges=edges[first : last + 1] - edges[first]
            )
            share = self.shares[node]
            belief.learn_sums(release, own, part, means[first:last] / share, noise / share)

    def learn_votes(self, release: int, vote: Vote, shares: Array, noise: float) -> None:
        """Pass each node its own votes. The vote must be by node, with the same signals on each."""
        slots = len(vote.point) // len(self.beliefs)
        probes = [attrs.evolve(probe, point=probe.point[:slots]) for probe in vote.probes]
        own = attrs.evolve(vote, point=vote.point[:slots], probes=probes, by_node=False)
        counted = np.split(shares, len(self.beliefs))
        for belief, share, votes in zip(self.beliefs, self.shares, counted, strict=True):
            belief.learn_votes(release, own, votes / share, noise / share)

    def parts_of(self, forecast: Forecast) -> list[tuple[Belief, Detail]]:
        assert isinstance(forecast, _Forecasts)
        return list(zip(self.beliefs, forecast.parts, strict=True))

    def _split(self, signal: Array) -> list[tuple[Belief, Array]]:
        return list(zip(self.beliefs, np.split(signal, len(self.beliefs)), strict=True))

    def _combined(self, parts: Sequence[Detail]) -> Forecast:
        return _Forecasts(
            signal=np.concatenate([part.signal for part in parts]),
            cost_weight=parts[0].cost_weight,
            load=_joined(self.shares, [part.load for part in parts]),
            variance=_joined(self.shares**2, [part.variance for part in parts]),
            certainty=self.certainty * float(self.shares @ [part.certainty for part in parts]),
            parts=parts,
        )
