"""Home batteries, and vehicles that can feed the grid."""

import math

import attrs
import numpy as np

from dpdist import InputError, Sensitivity
from dpdist_storage._corridor import Corridor, Storage
from dpdist_storage._examples import made_up_batteries
from dpdist_storage._params import Array, per_slot, per_user, positive, refuse


@attrs.frozen(kw_only=True)
class Battery(Storage):
    r"""The power profiles that keep a lossless battery within its limits.

    An allocation :math:`x` is in kW, positive for charging. With slots of :math:`h` hours, the
    energy at the end of slot :math:`t` is :math:`e_t = e_{t-1} + h (x_t - \text{drain}_t)`.

    ================== ================= ====================================================
    Param              Shape             Meaning
    ================== ================= ====================================================
    ``max_charge``     (n, T)            kW drawn at most; 0 while a vehicle is away
    ``max_discharge``  (n,) or (n, T)    kW fed back at most, as a positive number
    ``initial_energy`` (n,)              kWh before the first slot
    ``final_energy``   (n,)              kWh at least, after the last slot
    ``max_energy``     (n,) or (n, T)    kWh at most, at the end of each slot
    ``min_energy``     (n,) or (n, T)    kWh at least, at the end of each slot; default 0
    ``drain``          (n,) or (n, T)    kW lost off the grid, such as by driving; default 0
    ================== ================= ====================================================

    A battery that cannot be within its limits on energy comes as near as it can, as early as it
    can: one that starts outside them recovers flat out. :meth:`shortfall` says by how much.

    The whole record is protected, by clipping what is reported. A battery beyond a limit is
    still protected, and its own allocation is never clipped.

    Parameters
    ----------
    slot_hours
        The length :math:`h` of a slot, in hours.
    energy_limit
        Each report is shrunk to this many kWh of charging plus discharging. One full cycle of a
        10 kWh battery is 20 kWh. The noise is proportional to it.
    rate_limit
        Each slot of a report is clamped to plus or minus this many kW. It lowers the l2 bound.

    Examples
    --------
    >>> battery = Battery(slot_hours=1.0, energy_limit=20.0)
    >>> params = {
    ...     "max_charge": [[5, 5, 5]], "max_discharge": [5], "max_energy": [10],
    ...     "initial_energy": [2], "final_energy": [4],
    ... }
    >>> power = battery.project(np.array([[-4.0, 0.0, 0.0]]), **params)
    >>> power
    array([[-2.,  2.,  2.]])
    >>> battery.energy(power, **params)
    array([[0., 2., 4.]])
    """

    _EMPTY = 0.0

    slot_hours: float = attrs.field(validator=positive)
    energy_limit: float = attrs.field(validator=positive)
    rate_limit: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(positive)
    )

    def sensitivity(self) -> Sensitivity:
        """Clipping to an l1 norm of ``energy_limit / slot_hours`` kW."""
        rate = self.rate_limit or math.inf
        return Sensitivity.clipped(
            l1=self.energy_limit / self.slot_hours,
            lower=-rate,
            upper=rate,
            adjacency="the whole record of a battery: its size, its charge, its power limits, "
            "and when it is connected",
        )

    def examples(self, dimension: int, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Made-up home batteries and vehicles, sized by the two limits."""
        return made_up_batteries(
            dimension,
            count,
            rng,
            slot_hours=self.slot_hours,
            energy_limit=self.energy_limit,
            rate_limit=self.rate_limit,
        )

    def energy(self, power: Array, /, **params: Array) -> Array:
        """The kWh stored at the end of each slot under the allocations `power`, shape (n, T)."""
        self._check_names_and_types(params)
        return self._reachable(params).states(power)

    def shortfall(self, /, **params: Array) -> Array:
        """The kWh by which every plan misses the limits at the end of each slot, shape (n, T).

        It is positive below the least energy, and negative above ``max_energy``. It includes any
        drain that an empty battery cannot supply.
        """
        return self._shortfall(params)

    def validate(self, /, **params: Array) -> None:
        """Refuse wrong names and shapes, negative values, and limits that contradict each other."""
        self._check_names_and_types(params)
        corridor = self._corridor(**params)
        arrays = {name: np.asarray(value, dtype=np.float64) for name, value in params.items()}
        for name, values in arrays.items():
            if name != "drain":
                refuse(name, values, values < 0, "is negative. Give a magnitude of 0 or more.")
        least = per_slot("min_energy", arrays.get("min_energy", 0.0), corridor.gain.shape)
        final, most = arrays["final_energy"], corridor.ceiling
        remedy = "is above max_energy. Lower it, or raise max_energy."
        refuse("min_energy", least, least > most, remedy)
        refuse("final_energy", final, final > most[:, -1], remedy)

    def _corridor(
        self,
        *,
        max_charge: Array,
        max_discharge: Array,
        initial_energy: Array,
        final_energy: Array,
        max_energy: Array,
        min_energy: Array | float = 0.0,
        drain: Array | float = 0.0,
    ) -> Corridor:
        shape = np.shape(max_charge)
        if len(shape) != 2 or shape[1] == 0:
            raise InputError(
                f"max_charge has shape {shape}. Give a row a battery and a column a slot, "
                "shape (n, T), in kW."
            )
        floor = per_slot("min_energy", min_energy, shape).copy()
        floor[:, -1] = np.maximum(floor[:, -1], per_user("final_energy", final_energy, shape))
        return Corridor(
            initial=per_user("initial_energy", initial_energy, shape),
            retention=np.ones(shape[0]),
            gain=np.broadcast_to(float(self.slot_hours), shape),
            drift=per_slot("drain", np.multiply(drain, -self.slot_hours, dtype=float), shape),
            lower=per_slot("max_discharge", np.subtract(0.0, max_discharge), shape),
            upper=per_slot("max_charge", max_charge, shape),
            floor=floor,
            ceiling=per_slot("max_energy", max_energy, shape),
        )
