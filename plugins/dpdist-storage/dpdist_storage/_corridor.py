"""The model that batteries and heat pumps share, which we call a corridor.

Power has limits in each slot. A state, such as stored energy or temperature, accumulates that power
with a leak, and must stay between a floor and a ceiling.
"""

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dpdist import ConstraintSet, InputError
from dpdist_storage._params import Array, matched


class Corridor(NamedTuple):
    """For each row, the powers with ``lower <= power <= upper`` and ``floor <= state <= ceiling``.

    ``state[t] = retention * state[t - 1] + gain[t] * power[t] + drift[t]``, from `initial`. The
    first two fields have shape (n,) and the rest (n, T). `retention` is above zero, and `gain`
    is not zero. dpdist imports every installed plugin, so the methods import numba lazily.
    """

    initial: Array
    retention: Array
    gain: Array
    drift: Array
    lower: Array
    upper: Array
    floor: Array
    ceiling: Array

    def states(self, power: Array) -> Array:
        """The state at the end of each slot, shape (n, T)."""
        states = self.gain * matched("power", power, self.gain.shape) + self.drift
        previous = self.initial
        for column in states.T:
            column += self.retention * previous
            previous = column
        return states

    def within_reach(self, empty: float) -> tuple["Corridor", Array]:
        """A feasible version of this corridor (see `_recovery`), and the shortfall in each slot."""
        from dpdist_storage import _recovery

        drift, floor, ceiling, shortfall = _recovery.within_reach(empty, *self)
        return self._replace(drift=drift, floor=floor, ceiling=ceiling), shortfall

    def project(self, points: Array) -> Array:
        from dpdist_storage import _kernels

        return self._solve(_kernels.project, points)

    def minimize_linear(self, prices: Array) -> Array:
        from dpdist_storage import _kernels

        return self._solve(_kernels.minimize_linear, prices)

    def _solve(self, kernel: Callable[..., Array], vectors: Array) -> Array:
        """Run a kernel. It needs positive gains, so negate the power where a gain is negative."""
        lowers = self.gain < 0
        if not lowers.any():
            return kernel(vectors, *self)
        turned = self._replace(
            gain=np.abs(self.gain),
            lower=np.where(lowers, -self.upper, self.lower),
            upper=np.where(lowers, -self.lower, self.upper),
        )
        power = kernel(np.where(lowers, -vectors, vectors), *turned)
        return np.where(lowers, 0.0 - power, power)


class Storage(ConstraintSet):
    """A constraint set whose params describe a `Corridor`."""

    #: The lowest state that is physically possible, such as 0 kWh for an empty battery.
    _EMPTY: ClassVar[float] = -math.inf

    @abstractmethod
    def _corridor(self, /, *args: Any, **params: Any) -> Corridor:
        """The corridor that the params ask for, which may be infeasible."""

    def _reachable(self, params: dict[str, Array]) -> Corridor:
        return self._corridor(**params).within_reach(self._EMPTY)[0]

    def _shortfall(self, params: dict[str, Array]) -> Array:
        self._check_names_and_types(params)
        return self._corridor(**params).within_reach(self._EMPTY)[1]

    def _check_names_and_types(self, params: dict[str, Array]) -> None:
        signature = inspect.signature(self._corridor)
        unknown = [name for name in params if name not in signature.parameters]
        try:
            signature.bind(**params)
        except TypeError as error:
            fault = f"it has no param {unknown[0]!r}" if unknown else error
            raise InputError(
                f"The params do not fit {type(self).__name__}: {fault}. "
                f"It takes {', '.join(signature.parameters)}."
            ) from None
        for name, value in params.items():
            if hasattr(value, "toarray"):
                raise InputError(f"{name} is sparse. Give a dense array, with .toarray().")

    def project(self, points: Array, /, **params: Array) -> Array:
        """Return the feasible power profile that is nearest to each row of `points`.

        Parameters
        ----------
        points
            Shape (n, T), in kW.
        **params
            The params of the n devices.

        Returns
        -------
        ndarray
            The allocations in kW, shape (n, T).
        """
        corridor = self._reachable(params)
        return corridor.project(matched("The signal", points, corridor.gain.shape))

    def minimize_linear(self, direction: Array, /, **params: Array) -> Array:
        """Return each device's cheapest feasible power profile at the given prices.

        Parameters
        ----------
        direction
            The price in each slot, in any unit: shape (T,), or (n, T) for separate prices per
            device.
        **params
            The params of the n devices.

        Returns
        -------
        ndarray
            The allocations in kW, shape (n, T).
        """
        corridor = self._reachable(params)
        prices = matched("The signal", direction, corridor.gain.shape, or_one_row=True)
        return corridor.minimize_linear(prices)
