"""The built-in step schedules. Steps are multiples of :math:`1/(nL)`."""

import math

import attrs

from dpdist._support.checks import checked, number
from dpdist.hookspecs import hookimpl
from dpdist.interfaces import StepSchedule

__all__ = ["Constant", "InverseSqrt"]


@attrs.frozen
class Constant(StepSchedule):
    r"""The step :math:`\alpha_k = c / (nL)`, registered as ``"constant"``.

    Without noise, projected gradient descent converges for :math:`0 < c < 2`.

    Parameters
    ----------
    scale
        The constant :math:`c`.

    Examples
    --------
    >>> Constant(0.5).step(10)
    0.5
    """

    scale: float = attrs.field(default=1.0, **checked(number))

    def step(self, k: int) -> float:
        return self.scale


@attrs.frozen
class InverseSqrt(StepSchedule):
    r"""The step :math:`\alpha_k = c / (nL\sqrt k)`, registered as ``"inverse-sqrt"``.

    Parameters
    ----------
    scale
        The constant :math:`c`. The paper's ``c = 10`` acts on the gradient times the number of
        households; with its five households a vehicle, that is 2 here.

    Examples
    --------
    >>> InverseSqrt(2.0).step(4)
    1.0
    """

    scale: float = attrs.field(default=2.0, **checked(number))

    def step(self, k: int) -> float:
        return self.scale / math.sqrt(k)


@hookimpl
def dpdist_schedules() -> dict[str, type[StepSchedule]]:
    return {"constant": Constant, "inverse-sqrt": InverseSqrt}
