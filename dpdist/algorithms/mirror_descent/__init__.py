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
from dpdist.algorithms.mirror_descent.constants import FITTED, Constants
from dpdist.algorithms.mirror_descent.run import Run, is_priced
from dpdist.algorithms.mirror_descent.similarity import even_edges
from dpdist.algorithms.mirror_descent.steering import LONGEST_PATH
from dpdist.algorithms.mirror_descent.survey import has_stand_ins, learns_surcharge, stages_of
from dpdist.errors import InputError
from dpdist.interfaces import Algorithm, Plan, Question, Setup, Vote

_MOST_RELEASES = 32
_USUAL_PRECISION = 1000
_SURVEY_SHARES = {
    "size of costs": 0.03,
    "costs": 0.03,
    "nodes": 0.08,
    "habits": 0.14,
    "maps": 0.2,
}
_GROWTH_AFTER_SURVEY = 1.5  # the k-th share from the end is in proportion to k to minus this
#: Factors on the number of releases: after a survey of habits, and where a surcharge is learned.
_RELEASES_AFTER_SURVEY, _RELEASES_WITH_COSTS = 0.6, 2.2
_STAND_IN_POWER = 1.7  # stand-ins foresee less, so the number of releases is raised to this


@attrs.frozen
class MirrorDescent(Algorithm):
    """The default algorithm: fit the examples' weights, steer on them, and measure again."""

    general = True
    _constants: ClassVar[Constants] = FITTED

    def plan(self, setup: Setup) -> Plan:
        if is_priced(setup) and not (setup.schedule is None and setup.eta is None):
            raise InputError(
                "With limits or private costs the solver chooses its own steps, and averages "
                "nothing. Leave schedule and eta out."
            )
        names = ["laplace", "gaussian"] if setup.delta and not setup.mechanism else ["laplace"]
        precisions = {name: self._precision(setup, name) for name in names}
        mechanism = max(precisions, key=precisions.__getitem__)  # Laplace wins a tie
        releases = self._releases(setup, precisions[mechanism])
        steps = [LONGEST_PATH] * (releases + 1)
        if setup.schedule is not None:
            steps = [setup.schedule.step(k) for k in range(1, releases + 2)]
        return Plan(self._shares(setup, releases), mechanism=mechanism, steps=steps)

    def run(self, setup: Setup) -> Generator[Question | Vote, Array, Question]:
        return (yield from Run(setup, self._constants).questions())

    def _releases(self, setup: Setup, precision: float) -> int:
        if setup.rounds is not None:
            return setup.rounds - 1
        constants, stages = self._constants, stages_of(setup)
        per_node = precision / (_USUAL_PRECISION * setup.nodes)
        wanted = constants.releases * per_node**constants.releases_power
        if has_stand_ins(setup):
            wanted **= _STAND_IN_POWER
        if learns_surcharge(setup):
            wanted *= _RELEASES_WITH_COSTS
        elif stages and not is_priced(setup):
            wanted *= _RELEASES_AFTER_SURVEY
        return len(stages) + max(1, round(min(wanted, _MOST_RELEASES)))

    def _shares(self, setup: Setup, releases: int) -> Array:
        """Each stage of a survey has a fixed share. The rest grow: the last answers count most."""
        constants, surveyed = self._constants, stages_of(setup, releases)
        steered = releases - len(surveyed)
        growing = np.geomspace(1, constants.last_share, steered)
        if surveyed:
            growing = np.arange(steered, 0, -1, dtype=np.float64) ** -_GROWTH_AFTER_SURVEY
        first = [_SURVEY_SHARES[stage] for stage in surveyed]
        return np.append(first, growing / growing.sum() * (1 - sum(first)))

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
