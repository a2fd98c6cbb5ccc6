"""The built-in step schedules.

A schedule gives the step size of each round, in multiples of :math:`1/(nL)`. Here :math:`n` is the
number of users and :math:`L` is the objective's ``lipschitz``. Pass one to :class:`~dpdist.Solver`
as ``schedule``, or subclass :class:`~dpdist.StepSchedule` to write your own.
"""

import math

import attrs

from dpdist._support.checks import checked, number
from dpdist.hookspecs import hookimpl
from dpdist.interfaces import StepSchedule

__all__ = ["Constant", "InverseSqrt"]


@attrs.frozen
class Constant(StepSchedule):
    r"""The same step in every round. Registered as ``"constant"``.

    .. math:: \alpha_k = \frac{c}{nL}

    Without noise, projected gradient descent converges for :math:`0 < c < 2`.

    Parameters
    ----------
    scale
        The constant :math:`c`, above 0. It has no unit.

    Examples
    --------
    >>> from dpdist.schedules import Constant
    >>> Constant(0.5).step(10)
    0.5
    """

    scale: float = attrs.field(default=1.0, **checked(number))

    def step(self, k: int) -> float:
        """Return `scale`, whatever the round `k`."""
        return self.scale


@attrs.frozen
class InverseSqrt(StepSchedule):
    r"""A step that shrinks with the square root of the round. Registered as ``"inverse-sqrt"``.

    .. math:: \alpha_k = \frac{c}{nL\sqrt k}

    Parameters
    ----------
    scale
        The constant :math:`c`, above 0. It has no unit. The default of 2 matches the paper's
        experiment: its constant of 10 multiplies the gradient times the number of households, and
        it has five households per vehicle.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105, Algorithm 2 and Section VII.

    Examples
    --------
    >>> from dpdist.schedules import InverseSqrt
    >>> InverseSqrt(2.0).step(4)
    1.0
    """

    scale: float = attrs.field(default=2.0, **checked(number))

    def step(self, k: int) -> float:
        """Return ``scale / sqrt(k)`` for the round `k`, counted from 1."""
        return self.scale / math.sqrt(k)


@hookimpl
def dpdist_schedules() -> dict[str, type[StepSchedule]]:
    return {"constant": Constant, "inverse-sqrt": InverseSqrt}
