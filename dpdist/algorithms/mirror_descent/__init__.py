"""Private mirror descent: every user projects the same public signal.

The sensitivity is then the same in every round, and everything in this package is
post-processing of noisy sums. ``docs/method.md`` explains the method.
"""

from collections.abc import Generator

import attrs

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent import loop, planning
from dpdist.interfaces import Algorithm, Plan, Question, Setup


@attrs.frozen
class MirrorDescent(Algorithm):
    """The default algorithm."""

    def plan(self, setup: Setup) -> Plan:
        return planning.plan(setup)

    def run(self, setup: Setup) -> Generator[Question, Array, Question]:
        return loop.run(setup)
