"""Private mirror descent, steered on a population of public examples.

Every user projects the same public signal, so the sensitivity is the same in every round. All in
this package is post-processing of noisy answers. ``docs/method.md`` explains the method.
"""

import math
from collections.abc import Generator
from typing import ClassVar

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.belief import Belief, Trust
from dpdist.algorithms.mirror_descent.constants import FITTED, Constants
from dpdist.algorithms.mirror_descent.questions import ask
from dpdist.algorithms.mirror_descent.similarity import even_edges
from dpdist.algorithms.mirror_descent.steering import CHECKS, MeanCost, Steering
from dpdist.interfaces import Algorithm, Examples, Objective, Plan, Question, Setup, Vote

_MOST_RELEASES = 32
_USUAL_PRECISION = 1000
_EXACT = 1e-3  # the relative error allowed in a public number of users
#: Examples give way to stand-ins if their unexplained share, times the releases left, is more.
_MOST_UNEXPLAINED = 0.7
_STAND_INS = 600
_STAND_IN_POWER = 1.7  # stand-ins foresee less, so the number of releases is raised to this
_EXAMPLES_PER_SLOT = 80
_MOST_EXAMPLES, _FEWEST_EXAMPLES = 2000, 100
_MOST_ENTRIES = 600_000  # examples times slots


@attrs.frozen
class MirrorDescent(Algorithm):
    """The default algorithm: fit the examples' weights, steer on them, and measure again."""

    _constants: ClassVar[Constants] = FITTED

    def plan(self, setup: Setup) -> Plan:
        names = ["laplace", "gaussian"] if setup.delta and not setup.mechanism else ["laplace"]
        precisions = {name: self._precision(setup, name) for name in names}
        mechanism = max(precisions, key=precisions.__getitem__)  # Laplace wins a tie
        releases = self._releases(setup, precisions[mechanism])
        shares = np.geomspace(1, self._constants.last_share, releases)
        steps = [CHECKS[-1] ** 2 / 8] * (releases + 1)  # as far as one round's descent can go
        if setup.schedule is not None:
            steps = [setup.schedule.step(k) for k in range(1, releases + 2)]
        return Plan(shares / shares.sum(), mechanism=mechanism, steps=steps)

    def run(self, setup: Setup) -> Generator[Question | Vote, Array, Array]:
        assert setup.plan is not None
        slots, count, constants = setup.objective.dimension, _example_count(setup), self._constants
        cost = MeanCost(setup.objective, setup.size, fixed_sum=setup.fixed_sum)
        examples = setup.examples(count)
        belief = self._belief(setup, examples)
        signal, question = np.zeros(slots), None
        steering = Steering(cost, belief, signal, constants.caution)
        for release, step in enumerate(setup.plan.steps, start=1):
            if setup.schedule is not None:
                load = belief.load(signal) if release > 1 else np.zeros(slots)
                forecast = belief.forecast(signal - step * cost.gradient(load))
            elif isinstance(question, Question):
                forecast = steering.after_sums()
            else:
                forecast = steering.descend()
            signal = forecast.signal
            if belief.examples is examples:
                # People change, so what an earlier population knew counts only in part.
                certainty = math.sqrt(examples.certainty) * forecast.certainty
                setup.publish(count, belief.weights, certainty)
            if release == len(setup.plan.steps):
                break
            question = ask(setup, belief, forecast, release, constants)
            means = (yield question) / setup.size
            noise = setup.deviation(question, release) / setup.size
            if isinstance(question, Vote):
                belief.learn_votes(release, question, means, noise)
                continue
            belief.learn_sums(release, question, forecast, means, noise)
            size = float(np.abs(means).sum())
            left = len(setup.plan.shares) - release
            is_poor = left * np.abs(belief.residual).sum() > _MOST_UNEXPLAINED * size > 0
            if is_poor and belief.examples is examples and not setup.learning:
                belief = self._belief(setup, setup.stand_ins(_STAND_INS, size))
                belief.learn_sums(release, question, belief.forecast(signal), means, noise)
                steering = Steering(cost, belief, signal, constants.caution)
        return signal

    def _belief(self, setup: Setup, examples: Examples) -> Belief:
        size_error = _EXACT if setup.size_is_exact else 1.0
        trust = _trust(self._constants, examples.certainty, size_error)
        return Belief(examples, setup.objective.dimension, setup.bounds.l1, trust)

    def _releases(self, setup: Setup, precision: float) -> int:
        if setup.rounds is not None:
            return setup.rounds - 1
        constants = self._constants
        wanted = constants.releases * (precision / _USUAL_PRECISION) ** constants.releases_power
        if setup.examples(_FEWEST_EXAMPLES).are_stand_ins:
            wanted **= _STAND_IN_POWER
        return max(1, round(min(wanted, _MOST_RELEASES)))

    def _precision(self, setup: Setup, mechanism: str) -> float:
        """Users times epsilon, or what that would have to be for Laplace noise to be as small."""
        precision = setup.size * setup.epsilon
        releases = self._releases(setup, precision)
        if math.isinf(precision) or not releases:
            return precision
        slots = setup.objective.dimension
        edges = even_edges(slots) if setup.objective.time_series else None
        plan = Plan([1 / releases] * releases, mechanism=mechanism)
        noise = setup.deviation(Question(np.zeros(slots), edges=edges), 1, plan)
        return float(f"{math.sqrt(2) * setup.bounds.l1 * releases * setup.size / noise:.3g}")


def signal_for(examples: Examples, objective: Objective, users: int, *, fixed_sum: bool) -> Array:
    """The signal for that many users who are drawn like the `examples`. It needs no data."""
    slots = objective.dimension
    size = float(examples.weights @ np.abs(examples.respond(np.zeros(slots))).sum(axis=1))
    pull = np.abs(objective.gradient(np.zeros(slots))).sum() / (users * objective.lipschitz)
    # However well the weights are known, the users at hand differ from them by chance.
    certainty = 1 / (1 / examples.certainty + FITTED.trust / users)
    belief = Belief(examples, slots, size or pull or 1.0, _trust(FITTED, certainty, _EXACT))
    cost = MeanCost(objective, users, fixed_sum=fixed_sum)
    return Steering(cost, belief, np.zeros(slots), FITTED.caution).descend().signal


def _trust(constants: Constants, certainty: float, size_error: float) -> Trust:
    single, regions = certainty * constants.trust, certainty * constants.trust_in_regions
    return Trust(single, regions, constants.model_error, size_error)


def _example_count(setup: Setup) -> int:
    slots = setup.objective.dimension
    for_each_group = min(_MOST_EXAMPLES, _EXAMPLES_PER_SLOT * slots)
    count = min(for_each_group * len(setup.sensitivities), _MOST_ENTRIES // slots)
    is_rough = setup.examples(_FEWEST_EXAMPLES).are_stand_ins
    return max(count // 3 if is_rough else count, _FEWEST_EXAMPLES)
