"""The cost of a charging plan."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dpdist._support.checks import Array, checked, number, vector
from dpdist.interfaces import Objective


def _base_load(value: ArrayLike) -> Array:
    return vector("base_load", value)


@attrs.frozen
class LoadVariance(Objective):
    r"""The paper's cost (7), :math:`U(x) = \tfrac12 \|d + x/m\|^2`, in kW².

    The energy to deliver is fixed, so this minimises the variance of the total load. Its
    gradient is :math:`(d + x/m)/m`, and :math:`L = 1/m^2`. Registered as ``"load-variance"``.

    Parameters
    ----------
    base_load
        Shape (T,), in kW a household: the public load :math:`d` of everything but the vehicles.
        It may be negative where generation exceeds demand.
    households
        Their number :math:`m`. With the default of 1, `base_load` is the total.

    Examples
    --------
    >>> LoadVariance([1.0, 0.5], households=10).value(np.array([0.0, 5.0]))
    1.0
    """

    base_load: Array = attrs.field(
        converter=_base_load, eq=attrs.cmp_using(eq=np.array_equal), hash=False
    )
    households: float = attrs.field(default=1.0, **checked(number))

    time_series = True

    @property
    def dimension(self) -> int:
        return len(self.base_load)

    @property
    def lipschitz(self) -> float:
        return 1 / self.households**2

    def value(self, x: Array) -> float:
        load = self.base_load + np.asarray(x) / self.households
        return 0.5 * float(load @ load)

    def gradient(self, x: Array) -> Array:
        return (self.base_load + np.asarray(x) / self.households) / self.households
