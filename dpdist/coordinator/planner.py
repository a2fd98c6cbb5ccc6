"""Derives a run's settings, and its algorithm's `Setup`, from the options and the description."""

import copy
import functools
import math
from collections.abc import Generator, Sequence

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.base import BlockSums, Broadcast, Cells, FunctionOfSum, Settings
from dpdist.algorithms.mirror_descent import MirrorDescent
from dpdist.coordinator.examples import ExampleSource
from dpdist.coordinator.guard import (
    GuardedAlgorithm,
    algorithm_for,
    copied_outlooks,
    copied_plan,
    copied_question,
    what_is_asked,
)
from dpdist.coordinator.options import Options
from dpdist.coordinator.releases import BlockSumsRelease, FunctionRelease, VoteRelease
from dpdist.errors import InputError, PluginError
from dpdist.interfaces import Mechanism, Plan, Question, Setup, Vote
from dpdist.limits import LimitRows, Outlook
from dpdist.mechanisms import dpdist_mechanisms
from dpdist.model.answers import traits_of
from dpdist.model.description import Description
from dpdist.privacy.gate import multipliers_for
from dpdist.privacy.sensitivity import Bounds, report_bounds
from dpdist.registry.guards import (
    GuardedMechanism,
    GuardedObjective,
    GuardedSchedule,
    sensitivity_of,
)

#: If the number of users is private, sums are sized so that this many users cannot overflow them.
MOST_UNCOUNTED = 2**32
#: Shares that miss a total of one by less than this are off by rounding alone.
_ROUNDING = 1e-13


def planning_size(description: Description) -> int | None:
    """The public number of users or its estimate; None if it has yet to be released."""
    if description.size is None:
        return sum(group.size or 0 for group in description.groups)
    return None if isinstance(description.size, str) else description.size


class Planner:
    """The public facts and the settings of a run with `size` users, whose sums may spend `epsilon`.

    The noise is set from the attributes here. The algorithm gets copies of them, in a `Setup`.
    """

    def __init__(
        self,
        options: Options,
        description: Description,
        size: int,
        epsilon: float,
        *,
        learning: bool = False,
    ) -> None:
        self._options = options
        self._description = description
        self._epsilon = epsilon
        self._learning = learning
        self.size = size
        objective = GuardedObjective(description.objective)
        objective.value(np.zeros(objective.dimension))  # fail before any budget is spent
        self.dimension = objective.dimension
        self.sensitivities = tuple(sensitivity_of(group.constraint) for group in description.groups)
        self.bounds = report_bounds(self.sensitivities, self.dimension)
        self.examples = ExampleSource(options, description, self.sensitivities, self.dimension)
        self._multipliers = functools.cache(self._calibrate)
        self._unit_deviation = functools.cache(self._deviation_at_scale_one)
        self._algorithm = GuardedAlgorithm(
            options.algorithm, dimension=self.dimension, nodes=description._nodes, eta=options.eta
        )
        self._traits = [traits_of(group.constraint) for group in description.groups]
        self.outlooks: tuple[Outlook, ...] = ()
        if learning:
            if not isinstance(algorithm_for(options.algorithm), MirrorDescent):
                raise InputError(
                    f"The {self._algorithm.label} cannot learn a population. Leave algorithm out."
                )
            self.examples.refuse_stand_ins()
        self._plan: Plan | None = None
        has_maps = any(each.has_map or each.nodes > 1 for each in self._traits)
        self._algorithm.refuse_what_it_ignores(self.setup(), has_maps=has_maps)
        declared = self._algorithm.plan(self.setup())
        self._plan = self._fitted(declared)
        self._cut_short = len(self._plan.shares) < len(declared.shares)
        self.settings = Settings(
            algorithm=self._algorithm.name,
            mechanism=self._mechanism(self._plan.mechanism),
            steps=self._plan.steps,
            shares=self._plan.shares,
            details=self._plan.details,
        )

    def setup(self) -> Setup:
        """What the algorithm is told. It holds copies, so changing it does not affect the run."""
        options, plan = self._options, self._plan
        mechanism = options.mechanism if plan is None else self._mechanism(plan.mechanism)
        return Setup(
            objective=GuardedObjective(self._description.objective),
            size=self.size,
            sensitivities=tuple(attrs.evolve(each) for each in self.sensitivities),
            bounds=self.bounds,
            size_is_exact=self._description.size is None,
            learning=self._learning,
            fixed_sum=all(group.constraint.fixed_sum for group in self._description.groups),
            limits=copy.deepcopy(self._description.limits),
            confidence=options.confidence,
            has_costs=any(each.has_cost for each in self._traits),
            has_maps=any(each.has_map for each in self._traits),
            nodes=self._description._nodes,
            epsilon=self._epsilon,
            delta=options.delta,
            schedule=None if options.schedule is None else GuardedSchedule(options.schedule),
            rounds=options.rounds,
            eta=options.eta,
            mechanism=None if mechanism is None else _stand_in(mechanism),
            plan=None if plan is None else attrs.evolve(plan),
            bounds_for=self._bounds_for,
            deviation=self._deviation,
            examples=self.examples.draw,
            stand_ins=self.examples.stand_ins,
            publish=self.examples.publish,
            expect=self._expect,
        )

    def _expect(self, outlooks: Sequence[Outlook]) -> None:
        limits = LimitRows(self._description.limits, self.dimension)
        self.outlooks = copied_outlooks(outlooks, limits)

    def broadcasts(self) -> Generator[Broadcast, Array, None]:
        """Start the algorithm, after checking that noise can be calibrated for its plan."""
        assert self._plan is not None
        shares = self._plan.shares
        try:
            self._multipliers(self._plan.mechanism, shares)
        except InputError as error:
            error.add_note(f"The smallest share of the {self._algorithm.label} is {min(shares):g}.")
            raise
        return self._algorithm.broadcasts(self.setup(), len(shares), cut_short=self._cut_short)

    def release_for(
        self, question: BlockSums | Cells | FunctionOfSum, signal: Array
    ) -> BlockSumsRelease | VoteRelease | FunctionRelease:
        if isinstance(question, FunctionOfSum):
            return FunctionRelease(question, self.dimension, exact=self.settings.mechanism.exact)
        return self._exact_release(question, signal)

    def _exact_release(
        self, question: BlockSums | Cells, signal: Array
    ) -> BlockSumsRelease | VoteRelease:
        most_users = self.size if self._description.size is None else MOST_UNCOUNTED
        if isinstance(question, Cells):
            return VoteRelease(question, most_users)
        return BlockSumsRelease(question, signal, self.sensitivities, most_users)

    def _fitted(self, plan: Plan) -> Plan:
        """The plan cut to the solver's rounds, with its shares scaled to add up to one."""
        rounds = self._options.rounds or len(plan.shares) + 1
        shares = plan.shares[: rounds - 1]
        if abs((total := math.fsum(shares)) - 1) > _ROUNDING:
            shares = tuple(share / total for share in shares)
        return attrs.evolve(plan, shares=shares, steps=plan.steps[:rounds])

    def _mechanism(self, preferred: str | None) -> Mechanism:
        if self._options.mechanism is not None:
            return self._options.mechanism
        return dpdist_mechanisms()[
            preferred or ("gaussian" if self._options.delta else "laplace")
        ]()

    def _calibrate(self, preferred: str | None, shares: tuple[float, ...]) -> list[float]:
        mechanism, delta = GuardedMechanism(self._mechanism(preferred)), self._options.delta
        return multipliers_for(mechanism, self._epsilon, delta, shares, self.dimension)[0]

    def _deviation_at_scale_one(self, preferred: str | None, sums: int) -> float:
        return GuardedMechanism(self._mechanism(preferred)).deviation(sums)

    def _bounds_for(self, asked: Question | Vote | Array) -> Bounds:
        question = copied_question(asked, self.dimension, self._description._nodes)
        return self._exact_release(what_is_asked(question), question.point).bounds

    def _deviation(self, asked: Question | Vote | Array, release: int, plan: Plan | None) -> float:
        plan = self._plan if plan is None else self._fitted(copied_plan(plan))
        if plan is None:
            raise PluginError("There is no plan yet. Give setup.deviation the Plan to try.")
        multipliers = self._multipliers(plan.mechanism, plan.shares)
        if release not in range(1, len(multipliers) + 1):
            raise PluginError(f"release is {release!r}. Give one from 1 to {len(multipliers)}.")
        question = copied_question(asked, self.dimension, self._description._nodes)
        answer = self._exact_release(what_is_asked(question), question.point)
        scale = answer.scale(multipliers[int(release) - 1], self._mechanism(plan.mechanism).norm)
        return scale and scale * self._unit_deviation(plan.mechanism, answer.entries)


def _stand_in(mechanism: Mechanism) -> Mechanism:
    """An equivalent mechanism that hides the original's attributes, which may hold exact sums."""
    is_built_in = type(mechanism) in dpdist_mechanisms().values()
    return type(mechanism)() if is_built_in else GuardedMechanism(mechanism)
