"""Home batteries, and vehicles that can feed power back to the grid."""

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

    Use it for home batteries and for vehicle-to-grid. It is registered as ``"battery"``.

    An allocation :math:`x` has shape (T,) and is in kW, positive when power is drawn from the grid.
    With slots of :math:`h` hours, the energy stored at the end of slot :math:`t` is
    :math:`e_t = e_{t-1} + h (x_t - \text{drain}_t)`.

    The private params of n batteries are:

    ================== ================= ===========================================================
    Param              Shape             Meaning
    ================== ================= ===========================================================
    ``max_charge``     (n, T)            Maximum power drawn, in kW; 0 while a vehicle is away
    ``max_discharge``  (n,) or (n, T)    Maximum power fed back, in kW, as a positive number
    ``initial_energy`` (n,)              Energy before the first slot, in kWh
    ``final_energy``   (n,)              Minimum energy after the last slot, in kWh
    ``max_energy``     (n,) or (n, T)    Maximum energy at the end of each slot, in kWh
    ``min_energy``     (n,) or (n, T)    Minimum energy at the end of each slot, in kWh; default 0
    ``drain``          (n,) or (n, T)    Power used off the grid, as by driving, in kW; default 0
    ================== ================= ===========================================================

    For a departure target, raise ``min_energy`` in the last slot before the vehicle leaves. For an
    exact final energy, set the last slot of ``max_energy`` to ``final_energy``.

    A battery that cannot stay within its energy limits is not refused. It comes as close as it can,
    and :meth:`shortfall` gives the difference. :doc:`/reference/plugins` has the exact rule.

    Each user's whole record is protected, by clipping what the user reports. Choose the two
    clipping limits from public knowledge. A battery that exceeds them is still protected, and its
    own allocation is never clipped.

    Parameters
    ----------
    slot_hours
        The length :math:`h` of a slot, in hours.
    energy_limit
        Each report is scaled down to at most this many kWh of charging plus discharging. One full
        cycle of a 10 kWh battery counts as 20 kWh. The noise is proportional to this limit.
    rate_limit
        If given, each slot of a report is clamped to plus or minus this many kW. This can lower the
        l2 sensitivity.

    See Also
    --------
    LossyBattery : A battery with losses and a cost of wear.

    Examples
    --------
    The battery is asked for 4 kW in the first slot, but only holds 2 kWh and must end with 4 kWh.

    >>> from dpdist_storage import Battery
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

    A private solve for 1,000 such batteries:

    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import Tracking
    >>> problem = Problem(Tracking([-1000, 2000, 1000]), Users(battery, params, counts=[1000]))
    >>> Solver(epsilon=1.0, rounds=2).solve(problem).private.allocations.shape
    (1, 3)
    """

    _EMPTY = 0.0

    slot_hours: float = attrs.field(validator=positive)
    energy_limit: float = attrs.field(validator=positive)
    rate_limit: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(positive)
    )

    def sensitivity(self) -> Sensitivity:
        """Return the clipping rule, which has an l1 radius of ``energy_limit / slot_hours`` kW."""
        rate = self.rate_limit or math.inf
        return Sensitivity.clipped(
            l1=self.energy_limit / self.slot_hours,
            lower=-rate,
            upper=rate,
            adjacency="the whole record of a battery: its size, its charge, its power limits, "
            "and when it is connected",
        )

    def examples(self, dimension: int, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return the params of made-up home batteries and vehicles, sized by the clipping limits.

        Parameters
        ----------
        dimension
            The number of slots, T.
        count
            The number of example users.
        rng
            The source of randomness.

        Returns
        -------
        dict
            The params, with `count` rows each.
        """
        return made_up_batteries(
            dimension,
            count,
            rng,
            slot_hours=self.slot_hours,
            energy_limit=self.energy_limit,
            rate_limit=self.rate_limit,
        )

    def energy(self, power: Array, /, **params: Array) -> Array:
        """Compute the energy stored at the end of each slot.

        Parameters
        ----------
        power
            The allocations in kW, shape (n, T).
        **params
            The params of the n batteries.

        Returns
        -------
        ndarray
            The energy in kWh, shape (n, T).
        """
        self._check_names_and_types(params)
        return self._reachable(params).states(power)

    def shortfall(self, /, **params: Array) -> Array:
        """Compute by how much each battery cannot avoid missing its energy limits.

        The result is private, like the params.

        Parameters
        ----------
        **params
            The params of n batteries.

        Returns
        -------
        ndarray
            The miss at the end of each slot in kWh, shape (n, T). It is positive below the minimum
            energy, negative above ``max_energy``, and otherwise 0. It includes any drain that an
            empty battery cannot supply.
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
                f"max_charge has shape {shape}. Give one row per battery and one column per slot, "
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
