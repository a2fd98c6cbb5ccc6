"""Private mirror descent, steered on a population of public example users.

Every user projects the same public signal, so the sensitivity is the same in every round.
Everything in this package only post-processes noisy answers. ``docs/method.md`` explains the
method, and its steps are in these modules:

- `run` is the loop, and the place to start reading. `free` makes a signal with no releases.
- Steer: `steering`, or `pricing` and `prices` if there are limits or private costs.
- Ask: `questions`. The votes that come before any steering are in `survey`.
- Fit: `belief` and `weights`, with `network` for nodes and `surcharge` for private costs.

These words are used throughout:

load
    The users' mean contribution to the total: the total divided by the number of users.
belief
    The estimate, from the noisy answers so far, of the load that any signal would produce.
size, height
    The l1 norm of a typical user's answer, and its largest entry. They set the scales.
generic boxes
    The example users of a set that offers none. Names in the code call them stand-ins.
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

_MAX_RELEASES = 32  # not counting the votes of a survey
_USUAL_PRECISION = 1000  # the users times epsilon at which `Constants.releases` applies
#: The share of the budget that each stage of a survey gets.
_SURVEY_SHARES = {
    "size of costs": 0.03,
    "costs": 0.03,
    "nodes": 0.08,
    "habits": 0.14,
    "maps": 0.2,
}
_GROWTH_AFTER_SURVEY = 1.5  # the k-th share from the end is proportional to 1 / k ** this
_RELEASES_AFTER_SURVEY = 0.6  # a factor on the number of releases, with no limits or costs
_RELEASES_WITH_COSTS = 2.2  # a factor on the number of releases, if a surcharge is learned
_STAND_IN_POWER = 1.7  # generic boxes predict less well, so their releases are raised to this power


@attrs.frozen
class MirrorDescent(Algorithm):
    """The default algorithm: fit the example users' weights, steer on them, and measure again."""

    general = True
    _constants: ClassVar[Constants] = FITTED

    def plan(self, setup: Setup) -> Plan:
        if is_priced(setup) and not (setup.schedule is None and setup.eta is None):
            raise InputError(
                "With limits or private costs, the solver chooses its own steps and does not "
                "average the allocations. Leave schedule and eta out."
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
        """The number of releases, which grows slowly with the precision per node."""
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
        return len(stages) + max(1, round(min(wanted, _MAX_RELEASES)))

    def _shares(self, setup: Setup, releases: int) -> Array:
        """Each release's share of the budget.

        Each stage of a survey has a fixed share. The other shares grow from round to round, because
        the last answers matter most.
        """
        constants, surveyed = self._constants, stages_of(setup, releases)
        steered = releases - len(surveyed)
        growing = np.geomspace(1, constants.last_share, steered)
        if surveyed:
            growing = np.arange(steered, 0, -1, dtype=np.float64) ** -_GROWTH_AFTER_SURVEY
        first = [_SURVEY_SHARES[stage] for stage in surveyed]
        return np.append(first, growing / growing.sum() * (1 - sum(first)))

    def _precision(self, setup: Setup, mechanism: str) -> float:
        """How precise a mechanism's answers are, on a scale that compares mechanisms.

        For Laplace noise this is the number of users times epsilon. For other noise, it is the
        value of that product at which Laplace noise would be equally small.
        """
        precision = setup.size * setup.epsilon
        releases = self._releases(setup, precision)
        if math.isinf(precision) or not releases:
            return precision
        slots = setup.objective.dimension
        edges = even_edges(slots) if setup.objective.time_series else None
        plan = Plan([1 / releases] * releases, mechanism=mechanism)
        noise = setup.deviation(Question(np.zeros(slots), edges=edges), 1, plan)
        return float(f"{math.sqrt(2) * setup.bounds.l1 * releases * setup.size / noise:.3g}")
