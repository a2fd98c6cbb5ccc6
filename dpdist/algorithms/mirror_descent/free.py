"""Choosing a signal from a population alone. This makes no release, so it spends no budget."""

import math

import attrs
import numpy as np

from dpdist.algorithms.mirror_descent.belief import EXACT, Belief, Trust, first_belief
from dpdist.algorithms.mirror_descent.constants import FITTED
from dpdist.algorithms.mirror_descent.network import Network, shares_of_nodes
from dpdist.algorithms.mirror_descent.pricing import Pricing
from dpdist.algorithms.mirror_descent.steering import MeanCost, Steering
from dpdist.interfaces import Examples, Objective, Question
from dpdist.limits import LimitRows, Outlook

#: No sum will check the signal, so margins allow for a larger model error than in a solve. The
#: error starts here, and falls as the population becomes more certain.
_FIRST_ERROR_AT_LIMITS = 0.35
_MIN_ERROR_AT_LIMITS = 0.025  # it never reaches zero, because the cells of a vote are coarse
_ASKING_FOR_ALL = 1e9  # a signal at which users take as much as they can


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
    """The signal for about `users` users who resemble the `examples`, and each limit's outlook."""
    slots = objective.dimension // nodes
    examples = examples.at_one_node() if nodes > 1 else examples

    def size_at(level: float) -> float:
        answers = examples.respond(np.full(slots, level))
        return float(examples.weights @ np.abs(answers).sum(axis=1))

    size = size_at(0.0) or size_at(_ASKING_FOR_ALL) or 1.0  # some take nothing unless asked to
    error = FITTED.model_error
    if limits:
        error = max(_MIN_ERROR_AT_LIMITS, _FIRST_ERROR_AT_LIMITS / math.sqrt(examples.certainty))
    known = examples.certainty
    trust = Trust(
        single=known * FITTED.trust,
        regions=known * FITTED.trust_in_regions,
        model_error=error,
        size_error=EXACT,
        expected_users=users,  # even with exact weights, it is chance which users take part
        variation=variation,
    )
    belief: Belief | Network
    if nodes == 1:
        belief = first_belief(examples, slots, size, trust)
    else:
        shares = shares_of_nodes(examples, nodes)
        # No user is expected on a node with no examples, so it can borrow the largest node's.
        parts = [np.flatnonzero(examples.nodes == node) for node in range(nodes)]
        parts = [
            rows if share else parts[shares.argmax()]
            for rows, share in zip(parts, shares, strict=True)
        ]
        beliefs = [
            first_belief(examples.take(rows), slots, size, attrs.evolve(trust, expected_users=own))
            for rows, own in zip(parts, np.maximum(shares * users, 1.0), strict=True)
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
