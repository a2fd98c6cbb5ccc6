"""Private mirror descent: every user projects the same public signal.

The sensitivity is then the same in every round, and everything in this package is
post-processing of noisy sums. ``docs/method.md`` explains the method.
"""

from dpdist.algorithms.mirror_descent.loop import run
from dpdist.algorithms.mirror_descent.planning import plan

__all__ = ["plan", "run"]
