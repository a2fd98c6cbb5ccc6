"""A signal from a population alone, with no release."""

import math

import attrs
import numpy as np

from dpdist.algorithms.mirror_descent.belief import EXACT, Belief, Trust
from dpdist.algorithms.mirror_descent.constants import FITTED
from dpdist.algorithms.mirror_descent.network import Network, shares_of_nodes
from dpdist.algorithms.mirror_descent.pricing import Pricing
from dpdist.algorithms.mirror_descent.similarity import neighbourhoods
from dpdist.algorithms.mirror_descent.steering import MeanCost, Steering
from dpdist.interfaces import Examples, Objective, Question
from dpdist.limits import LimitRows, Outlook

#: No sum checks the signal, so a limit allows for a larger model error. That falls as a population
#: is learned, but not to zero, since votes have coarse cells.
_FIRST_ERROR_AT_LIMITS, _LEAST_ERROR_AT_LIMITS = 0.35, 0.025
_ASKING_FOR_ALL = 1e9  # a signal at which users take all that they can


def signal_for(
    examples: Examples,
    objective: Objective,
    users: int,
    limits: LimitRows,
    confidence: float,
    *,
    variation: float,
    nodes: int,
    fixed_sum: bool,
    has_maps: bool,
) -> tuple[Question, list[Outlook]]:
    """The signal for about that many users, who are drawn like the `examples`."""
    slots = objective.dimension // nodes
    examples = examples.at_one_node() if nodes > 1 else examples

    def size_at(level: float) -> float:
        answers = examples.respond(np.full(slots, level))
        return float(examples.weights @ np.abs(answers).sum(axis=1))

    size = size_at(0.0) or size_at(_ASKING_FOR_ALL) or 1.0  # some take nothing unless asked to
    error = FITTED.model_error
    if limits:
        error = max(_LEAST_ERROR_AT_LIMITS, _FIRST_ERROR_AT_LIMITS / math.sqrt(examples.certainty))
    known = examples.certainty
    # However well the weights are known, who comes, and how many, is chance.
    trust = Trust(
        known * FITTED.trust, known * FITTED.trust_in_regions, error, EXACT, users, variation
    )
    belief: Belief | Network
    if nodes == 1:
        belief = _belief(examples, slots, size, trust)
    else:
        shares = shares_of_nodes(examples, nodes)
        # Nobody is expected on a node with no examples, so any belief will do there.
        parts = [np.flatnonzero(examples.nodes == node) for node in range(nodes)]
        parts = [
            rows if share else parts[shares.argmax()]
            for rows, share in zip(parts, shares, strict=True)
        ]
        beliefs = [
            _belief(examples.take(rows), slots, size, attrs.evolve(trust, comers=comers))
            for rows, comers in zip(parts, np.maximum(shares * users, 1.0), strict=True)
        ]
        belief = Network(examples, parts, beliefs, shares)
    cost = MeanCost(objective, users, size, fixed_sums=fixed_sum * nodes)
    if not (limits or belief.typical_cost()):
        steering = Steering(
            cost, belief, np.zeros(objective.dimension), FITTED.caution, has_maps=has_maps
        )
        return Question(steering.descend().signal), []
    pricing = Pricing(cost, belief, limits, confidence, FITTED.caution)
    forecast = pricing.choose(math.inf, releases_left=0)
    return Question(forecast.signal, cost_weight=forecast.cost_weight), pricing.outlooks()


def _belief(examples: Examples, slots: int, size: float, trust: Trust) -> Belief:
    first = neighbourhoods(examples, examples.weights / examples.weights.sum(), slots, size)
    return Belief(examples, first, slots, size, trust)
