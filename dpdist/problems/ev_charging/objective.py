"""The objective that flattens the total load."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dpdist._support.checks import Array, checked, number, vector
from dpdist.interfaces import Objective


def _base_load(value: ArrayLike) -> Array:
    return vector("base_load", value)


@attrs.frozen
class LoadVariance(Objective):
    r"""The cost of an uneven total load. Minimising it flattens the load.

    .. math:: U(x) = \tfrac12 \|d + x/m\|^2

    Here :math:`x` is the vehicles' total load in kW, and the cost is in kW². The energy to deliver
    is fixed, so minimising :math:`U` minimises the variance of the base load plus the vehicles.
    The objective is registered as ``"load-variance"``.

    Parameters
    ----------
    base_load
        Shape (T,), in kW per household: the public load :math:`d` of everything except the
        vehicles. It may be negative where generation exceeds demand.
    households
        The number of households, :math:`m`. With the default of 1, `base_load` is the total.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105. This is its equation (7).

    Examples
    --------
    >>> from dpdist.problems.ev_charging import LoadVariance
    >>> LoadVariance([1.0, 0.5], households=10).value(np.array([0.0, 5.0]))
    1.0
    """

    base_load: Array = attrs.field(
        converter=_base_load, eq=attrs.cmp_using(eq=np.array_equal), hash=False
    )
    households: float = attrs.field(default=1.0, **checked(number))

    #: The slots are consecutive time steps.
    time_series = True

    @property
    def dimension(self) -> int:
        """The number of slots, T."""
        return len(self.base_load)

    @property
    def lipschitz(self) -> float:
        """The Lipschitz constant of the gradient, :math:`L = 1/m^2`."""
        return 1 / self.households**2

    def value(self, x: Array) -> float:
        """Compute the cost of a total load.

        Parameters
        ----------
        x
            Shape (T,): the vehicles' total load, in kW.

        Returns
        -------
        float
            The cost, in kW².
        """
        load = self.base_load + np.asarray(x) / self.households
        return 0.5 * float(load @ load)

    def gradient(self, x: Array) -> Array:
        """Compute the gradient of the cost, :math:`(d + x/m)/m`.

        Parameters
        ----------
        x
            Shape (T,): the vehicles' total load, in kW.

        Returns
        -------
        ndarray
            Shape (T,), in kW.
        """
        return (self.base_load + np.asarray(x) / self.households) / self.households
