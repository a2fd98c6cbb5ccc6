"""Private mirror descent, steered on a population of public examples.

Every user projects the same public signal, so the sensitivity is the same in every round. All in
this package is post-processing of noisy answers. ``docs/method.md`` explains the method.
"""

import math
from collections.abc import Generator

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.belief import Belief
from dpdist.algorithms.mirror_descent.constants import FITTED, Constants
from dpdist.algorithms.mirror_descent.questions import ask
from dpdist.algorithms.mirror_descent.similarity import even_edges
from dpdist.algorithms.mirror_descent.steering import CHECKS, MeanCost, steer
from dpdist.interfaces import Algorithm, Examples, Objective, Plan, Question, Setup, Vote

_MOST_RELEASES = 40
_USUAL_PRECISION = 1000
_EXAMPLES_PER_SLOT = 80
_MOST_EXAMPLES, _FEWEST_EXAMPLES = 2000, 100
_MOST_ENTRIES = 400_000  # examples times slots


@attrs.frozen
class MirrorDescent(Algorithm):
    """The default algorithm: fit the examples' weights, steer on them, and measure again."""

    _constants: Constants = attrs.field(default=FITTED, init=False, repr=False)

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
        belief = Belief(
            examples,
            slots,
            setup.bounds.l1,
            examples.certainty,
            constants,
            exact=setup.size_is_exact,
        )
        signal = np.zeros(slots)
        for release, step in enumerate(setup.plan.steps, start=1):
            if setup.schedule is None:
                forecast = steer(cost, belief, signal, constants.caution)
            else:
                load = belief.load(signal) if release > 1 else np.zeros(slots)
                forecast = belief.forecast(signal - step * cost.gradient(load))
            signal = forecast.signal
            if release == len(setup.plan.steps):
                break
            question = ask(setup, belief, forecast, release, constants)
            means = (yield question) / setup.size
            noise = setup.deviation(question, release) / setup.size
            if isinstance(question, Vote):
                belief.learn_votes(release, question, means, noise)
            else:
                belief.learn_sums(release, question, forecast, means, noise)
        setup.publish(count, belief.weights, examples.certainty * forecast.certainty)
        return signal

    def _releases(self, setup: Setup, precision: float) -> int:
        if setup.rounds is not None:
            return setup.rounds - 1
        constants = self._constants
        wanted = constants.releases * (precision / _USUAL_PRECISION) ** constants.releases_power
        if setup.examples(_example_count(setup)).are_stand_ins:
            wanted **= STAND[0]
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
    # However well the weights are known, one day's users differ from them by chance.
    certainty = 1 / (1 / examples.certainty + FITTED.trust / users)
    belief = Belief(examples, slots, size or pull or 1.0, certainty, FITTED, exact=True)
    cost = MeanCost(objective, users, fixed_sum=fixed_sum)
    return steer(cost, belief, np.zeros(slots), FITTED.caution).signal


def _example_count(setup: Setup) -> int:
    slots = setup.objective.dimension
    count = min(_MOST_EXAMPLES, _EXAMPLES_PER_SLOT * slots, _MOST_ENTRIES // slots)
    return max(count, _FEWEST_EXAMPLES)


STAND = [1.6]
