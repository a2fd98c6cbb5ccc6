"""The shape that batteries and heat pumps share: a box, and a corridor on a leaky running sum."""

import inspect
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from dpdist import ConstraintSet, InputError
from dpdist_storage._params import Array

# A state may miss its corridor by this share of its size, which covers sums taken in float32.
_ROUNDING = 1e-6


class Miss(NamedTuple):
    """A slot in which a row cannot be inside its corridor, and the nearest state it can reach."""

    row: int
    slot: int
    too_low: bool
    nearest: float


class Corridor(NamedTuple):
    """For each row, the powers with ``lower <= power <= upper`` and ``floor <= state <= ceiling``.

    ``state[t] = retention * state[t - 1] + gain[t] * power[t] + drift[t]``, from `initial`. The
    first two fields have shape (n,) and the rest (n, T). `retention` and `gain` are above zero.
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
        power = np.asarray(power, dtype=np.float64)
        if power.shape != self.gain.shape:
            raise InputError(
                f"power has shape {power.shape}. Give the allocations of these users, "
                f"shape {self.gain.shape}."
            )
        states = self.gain * power + self.drift
        previous = self.initial
        for column in states.T:
            column += self.retention * previous
            previous = column
        return states

    def first_miss(self) -> Miss | None:
        """Follow the interval of reachable states, and say where it first leaves the corridor."""
        least = most = self.initial
        size = np.abs(self.initial)
        for slot in range(self.gain.shape[1]):
            gain, drift = self.gain[:, slot], self.drift[:, slot]
            floor, ceiling = self.floor[:, slot], self.ceiling[:, slot]
            least = self.retention * least + drift + gain * self.lower[:, slot]
            most = self.retention * most + drift + gain * self.upper[:, slot]
            # The state nearest zero sets the scale: a huge limit that stands for none must not.
            size = np.maximum(size, np.abs(np.clip(0.0, floor, ceiling)))
            slack = _ROUNDING * (size + np.abs(drift))
            for too_low, reach, short in (
                (True, most, floor - most),
                (False, least, least - ceiling),
            ):
                rows = np.flatnonzero(~(short <= slack))
                if rows.size:
                    return Miss(int(rows[0]), slot, too_low, float(reach[rows[0]]))
            least, most = (
                np.clip(floor, least, most),
                np.clip(ceiling, least, most),
            )
        return None


class Storage(ConstraintSet):
    """A constraint set whose params describe a `Corridor`."""

    @abstractmethod
    def _corridor(self, /, *args: Any, **params: Any) -> Corridor: ...

    def _checked_corridor(self, params: dict[str, Array]) -> Corridor:
        """The corridor, once the names of the params are known to be right."""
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
        return self._corridor(**params)

    def project(self, points: Array, /, **params: Array) -> Array:
        """The nearest feasible power profiles, shape (n, T), in kW."""
        # dpdist imports every installed plugin, so numba waits until it is needed.
        from dpdist_storage import _kernels

        corridor = self._corridor(**params)
        return _kernels.project(_matched(points, corridor.gain.shape), *corridor)

    def minimize_linear(self, direction: Array, /, **params: Array) -> Array:
        """The cheapest feasible power profiles at the prices `direction`, shape (n, T), in kW."""
        from dpdist_storage import _kernels

        corridor = self._corridor(**params)
        return _kernels.minimize_linear(_matched(direction, corridor.gain.shape[1:]), *corridor)


def _matched(values: Array, shape: tuple[int, ...]) -> Array:
    """The compiled loops check no index, so the shape is checked here."""
    values = np.asarray(values, dtype=np.float64)
    if values.shape != shape:
        raise InputError(
            f"The params describe shape {shape}, but the signal has shape {values.shape}. "
            "Give them one column for each slot of the objective."
        )
    return values
