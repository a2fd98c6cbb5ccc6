"""One run of the default method: survey the users, then steer and measure in turn."""

import math
from collections.abc import Generator

import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.belief import Belief
from dpdist.algorithms.mirror_descent.constants import Constants
from dpdist.algorithms.mirror_descent.model import Forecast, Model
from dpdist.algorithms.mirror_descent.network import Network
from dpdist.algorithms.mirror_descent.pricing import Pricing
from dpdist.algorithms.mirror_descent.questions import Asking
from dpdist.algorithms.mirror_descent.steering import MeanCost, Steering
from dpdist.algorithms.mirror_descent.survey import Survey, has_stand_ins, stages_of
from dpdist.interfaces import Examples, Question, Setup, Vote
from dpdist.limits import LimitRows

#: Generic boxes replace the examples if the share of the load that the examples leave unexplained,
#: times the number of releases left, exceeds this.
_MAX_UNEXPLAINED = 0.7
_STAND_INS = 600  # the number of generic boxes that then replace them
_STAND_INS_PER_EXAMPLE = 1 / 3  # generic boxes are rough, so more of them would gain nothing
_EXAMPLES_PER_SLOT = 80
_MAX_EXAMPLES = 2000  # per group
_EXAMPLES_WITH_COSTS = 4000  # per group
_MIN_EXAMPLES = 100
_MAX_ENTRIES = 600_000  # examples times slots


def is_priced(setup: Setup) -> bool:
    """Whether signals are chosen by `Pricing`, and not by `Steering`."""
    return bool(setup.limits) or setup.has_costs


class Run:
    """The state of a run: its belief about the users, and the object that chooses its signals."""

    _belief: Belief | Network
    _steering: Steering | Pricing

    def __init__(self, setup: Setup, constants: Constants) -> None:
        assert setup.plan is not None
        self._setup = setup
        self._constants = constants
        self._steps = setup.plan.steps
        self._releases = len(setup.plan.shares)
        self._survey = Survey(setup, constants)
        self._cost = MeanCost(
            setup.objective, setup.size, setup.bounds.l1, fixed_sums=setup.fixed_sum * setup.nodes
        )
        self._signal = np.zeros(setup.objective.dimension)
        self._is_measured = False  # whether the last release was a sum, and not a vote
        self._has_given_up_examples = False

    def questions(self) -> Generator[Question | Vote, Array, Question]:
        """Yield one question per release, receive its noisy answer, and return the last signal."""
        stages = stages_of(self._setup, self._releases)
        self._use_belief((yield from self._survey.votes(self._examples(), stages)))
        for release in range(len(stages) + 1, self._releases + 1):
            asking, forecast = Asking(self._setup, release, self._constants), self._steer(release)
            question = asking.about(self._belief, forecast)
            means = (yield question) / self._setup.size
            self._learn(release, question, forecast, means, asking.noise(question))
        last = self._steer(self._releases + 1)
        return Question(last.signal, cost_weight=last.cost_weight)

    def _examples(self) -> Examples:
        setup = self._setup
        slots = setup.objective.dimension // setup.nodes
        per_group = min(_MAX_EXAMPLES, _EXAMPLES_PER_SLOT * slots)
        per_group = _EXAMPLES_WITH_COSTS if setup.has_costs else per_group
        count = min(per_group * len(setup.sensitivities), _MAX_ENTRIES // slots)
        share = _STAND_INS_PER_EXAMPLE if has_stand_ins(setup) else 1
        examples = setup.examples(max(int(count * share), _MIN_EXAMPLES))
        return examples.at_one_node() if setup.nodes > 1 else examples

    def _use_belief(self, belief: Belief | Network) -> None:
        """Adopt this belief, and start steering on it."""
        setup = self._setup
        self._belief = belief
        if is_priced(setup):
            limits = LimitRows(setup.limits, len(self._signal))
            self._steering = Pricing(
                self._cost, belief, limits, setup.confidence, self._constants.caution
            )
        else:
            self._steering = Steering(
                self._cost,
                belief,
                self._signal,
                self._constants.caution,
                has_maps=setup.has_maps,
                has_stand_ins=belief.examples.are_stand_ins,
            )

    def _steer(self, release: int) -> Forecast:
        """Choose the next signal, and publish the population as it has been learned so far."""
        setup, belief, steering = self._setup, self._belief, self._steering
        if isinstance(steering, Pricing):
            if self._is_measured:
                steering.update_steepness()
            last = Asking(setup, self._releases, self._constants)
            noise = last.noise(Question(self._signal)) if self._releases else math.inf
            forecast = steering.choose(noise, self._releases + 1 - release)
            if setup.limits and release > self._releases:
                setup.expect(steering.outlooks())
        elif setup.schedule is not None:
            load = belief.load(self._signal) if release > 1 else 0 * self._signal
            step = self._steps[release - 1] * self._cost.gradient(load)
            forecast = belief.forecast(self._signal - step)
        else:
            forecast = steering.after_sums() if self._is_measured else steering.descend()
        self._signal = forecast.signal
        if not self._has_given_up_examples:
            # Users change over time, so the certainty of a prior counts only in part.
            certainty = math.sqrt(belief.examples.certainty) * forecast.certainty
            setup.publish(belief.examples, belief.weights, certainty)
        return forecast

    def _learn(
        self, release: int, asked: Question | Vote, forecast: Forecast, means: Array, noise: float
    ) -> None:
        """Update the belief with a noisy answer, which has been divided by the number of users."""
        belief = self._belief
        self._is_measured = isinstance(asked, Question)
        if isinstance(asked, Vote):
            belief.learn_votes(release, asked, means, noise)
            return
        model: Model = belief
        model.learn_sums(release, asked, forecast, means, noise)
        size = float(np.abs(means).sum())
        if self._setup.limits:  # a wide margin may have kept users far below their true size
            size = max(size, float(np.abs(forecast.load).sum()))
        if self._examples_are_poor(release, size):
            self._has_given_up_examples = True
            belief = self._survey.prior_belief(self._setup.stand_ins(_STAND_INS, size))
            belief.learn_sums(release, asked, belief.forecast(self._signal), means, noise)
            self._use_belief(belief)

    def _examples_are_poor(self, release: int, size: float) -> bool:
        """Whether generic boxes should replace the examples. `size` is the l1 norm of the load."""
        setup, belief = self._setup, self._belief
        if self._has_given_up_examples or setup.learning or stages_of(setup):
            return False
        assert isinstance(belief, Belief)
        unexplained = (self._releases - release) * np.abs(belief.residual).sum()
        return bool(unexplained > _MAX_UNEXPLAINED * size > 0)
