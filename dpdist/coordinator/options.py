"""The options of a run, and what an algorithm is told of them and of the problem."""

import math

import attrs
import numpy as np

from dpdist import registry
from dpdist._support.checks import checked, number, whole
from dpdist.algorithms import ALGORITHMS
from dpdist.algorithms.base import Setup
from dpdist.errors import InputError
from dpdist.interfaces import Mechanism, StepSchedule
from dpdist.model.description import Description
from dpdist.privacy.budget import Budget
from dpdist.privacy.sensitivity import report_bounds
from dpdist.registry.guards import GuardedObjective, GuardedSchedule, sensitivity_of


def _mechanism(value: Mechanism | str | None) -> Mechanism | None:
    return None if value is None else registry.mechanisms._resolve(value)


def _schedule(value: StepSchedule | str | None) -> StepSchedule | None:
    return None if value is None else registry.schedules._resolve(value)


@attrs.frozen
class Options:
    """The options that the coordinator acts on. `Solver` describes them, and adds the others."""

    epsilon: float = attrs.field(**checked(number, infinite=True))
    delta: float = attrs.field(default=0.0, kw_only=True, **checked(number, zero=True))
    algorithm: str = attrs.field(default="mirror-descent", kw_only=True)
    mechanism: Mechanism | None = attrs.field(default=None, kw_only=True, converter=_mechanism)
    schedule: StepSchedule | None = attrs.field(default=None, kw_only=True, converter=_schedule)
    rounds: int | None = attrs.field(default=None, kw_only=True, **checked(whole, optional=True))
    eta: float | None = attrs.field(default=None, kw_only=True, **checked(number, optional=True))
    seed: int | None = attrs.field(
        default=None, kw_only=True, **checked(whole, optional=True, least=0)
    )
    budget: Budget | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.algorithm, str) or self.algorithm not in ALGORITHMS:
            raise registry.unknown_name("algorithm", self.algorithm, ALGORITHMS)
        if self.delta >= 1:
            raise InputError(f"delta is {self.delta}. Give a number below 1, such as 1e-6.")
        if self.eta is not None and self.eta < 1:
            raise InputError(f"eta is {self.eta}. Give a number of 1 or more.")
        if self.budget is not None and not isinstance(self.budget, Budget):
            raise InputError(f"budget is {self.budget!r}. Give a dpdist.Budget(epsilon), or None.")
        if self.budget is not None and math.isinf(self.epsilon):
            raise InputError("No budget can pay for an infinite epsilon. Drop one of the two.")


def planning_size(description: Description) -> int | None:
    """The public number of users or its estimate; None if it has yet to be released."""
    if description.size is None:
        return sum(group.size or 0 for group in description.groups)
    return None if isinstance(description.size, str) else description.size


def setup_for(options: Options, description: Description, size: int) -> Setup:
    objective = GuardedObjective(description.objective)
    objective.value(np.zeros(objective.dimension))  # a broken objective costs no budget
    sensitivities = tuple(sensitivity_of(group.constraint) for group in description.groups)
    return Setup(
        objective=objective,
        size=size,
        sensitivities=sensitivities,
        bounds=report_bounds(sensitivities, objective.dimension),
        fixed_sum=all(group.constraint.fixed_sum for group in description.groups),
        epsilon=options.epsilon,
        delta=options.delta,
        mechanism=options.mechanism,
        schedule=None if options.schedule is None else GuardedSchedule(options.schedule),
        rounds=options.rounds,
        eta=options.eta,
    )
