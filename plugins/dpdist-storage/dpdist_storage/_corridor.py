"""The shape that batteries and heat pumps share: a box, and a corridor on a leaky running sum."""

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
    is not zero. dpdist imports every installed plugin, so numba waits until a method needs it.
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
        """The corridor that `_recovery` makes of this one, and the shortfall in each slot."""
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
        """The kernels need gains above zero, so a power that lowers the state changes its sign."""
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

    #: The state below which nothing is left to lose.
    _EMPTY: ClassVar[float] = -math.inf

    @abstractmethod
    def _corridor(self, /, *args: Any, **params: Any) -> Corridor:
        """The corridor that the params ask for, which may be out of reach."""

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
        """The nearest feasible power profiles, shape (n, T), in kW."""
        corridor = self._reachable(params)
        return corridor.project(matched("The signal", points, corridor.gain.shape))

    def minimize_linear(self, direction: Array, /, **params: Array) -> Array:
        """The cheapest feasible power profiles at the prices `direction`, shape (T,) or (n, T)."""
        corridor = self._reachable(params)
        prices = matched("The signal", direction, corridor.gain.shape, or_one_row=True)
        return corridor.minimize_linear(prices)
