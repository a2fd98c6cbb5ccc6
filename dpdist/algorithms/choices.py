"""From a solver's options and a problem's description to what an algorithm is told."""

from typing import TYPE_CHECKING

import numpy as np

from dpdist._guards import GuardedObjective, GuardedSchedule, sensitivity_of
from dpdist.algorithms.base import Setup
from dpdist.model import Description
from dpdist.privacy.sensitivity import bounds_of, largest

if TYPE_CHECKING:
    from dpdist.solver import Solver


def planning_size(description: Description) -> int | None:
    """The public number of users or its estimate; None if it has yet to be released."""
    if description.size is None:
        return sum(group.size or 0 for group in description.groups)
    return None if isinstance(description.size, str) else description.size


def setup_for(solver: "Solver", description: Description, size: int) -> Setup:
    objective = GuardedObjective(description.objective)
    objective.value(np.zeros(objective.dimension))  # a broken objective costs no budget
    sensitivities = tuple(sensitivity_of(group.constraint) for group in description.groups)
    return Setup(
        objective=objective,
        size=size,
        sensitivities=sensitivities,
        bounds=largest([bounds_of(each, objective.dimension) for each in sensitivities]),
        fixed_sum=all(group.constraint.fixed_sum for group in description.groups),
        epsilon=solver.epsilon,
        delta=solver.delta,
        mechanism=solver.mechanism,
        schedule=None if solver.schedule is None else GuardedSchedule(solver.schedule),
        rounds=solver.rounds,
        eta=solver.eta,
    )
