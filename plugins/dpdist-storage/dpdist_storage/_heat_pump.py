"""Heat pumps that keep a building within a comfort band."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dpdist import InputError, Sensitivity
from dpdist_storage._corridor import Corridor, Storage
from dpdist_storage._examples import band_within_reach, made_up_buildings
from dpdist_storage._params import Array, per_slot, per_user, positive, refuse

# If a slot is longer than this many time constants, the earlier temperature is lost in rounding.
_FORGOTTEN = 40.0
# The examples for cooling are those for heating, with temperatures mirrored about this value in °C.
_MIRROR = 22.5


def _temperatures(value: ArrayLike) -> tuple[float, ...]:
    try:
        values = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"outdoor must hold numbers only ({error}).") from None
    if values.ndim != 1 or values.size == 0 or not np.isfinite(values).all():
        raise InputError(
            f"outdoor has shape {values.shape} or is not finite. "
            "Give one finite temperature per slot, shape (T,), in °C."
        )
    return tuple(values.tolist())


def _true_or_false(_: object, field: Any, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(
            f"{field.name} is {value!r:.60}. Give True or False. To choose for each building or "
            f"slot, put {field.name} among the params."
        )


@attrs.frozen(kw_only=True)
class HeatPump(Storage):
    r"""The power profiles that keep a heated or cooled building within its comfort band.

    It is registered as ``"heat-pump"``. An allocation :math:`x \ge 0` has shape (T,), and is the
    electric power drawn in kW. The building is modelled as a single thermal mass with temperature
    :math:`\theta`, so :math:`C \dot\theta = \text{cop} \cdot x - H (\theta - \text{outdoor})`. Over
    a slot of :math:`h` hours, with :math:`a = e^{-hH/C}`, the exact solution is

    .. math:: \theta_t = a \theta_{t-1} + (1 - a) (\text{outdoor}_t + \text{cop}_t \, x_t / H).

    The model has no term for sunshine or occupants, so add their effect to `outdoor`.

    The private params of n buildings are:

    ======================= =============== ========================================================
    Param                   Shape           Meaning
    ======================= =============== ========================================================
    ``max_power``           (n,) or (n, T)  Maximum electric power, in kW
    ``cop``                 (n,) or (n, T)  kW of heat added or removed per electric kW
    ``heat_loss``           (n,)            :math:`H`, in kW per °C above outdoors; it may be 0
    ``heat_capacity``       (n,)            :math:`C`, in kWh per °C
    ``initial_temperature`` (n,)            Temperature before the first slot, in °C
    ``min_temperature``     (n,) or (n, T)  Minimum temperature at the end of each slot, in °C
    ``max_temperature``     (n,) or (n, T)  Maximum temperature at the end of each slot, in °C
    ``cooling``             (n,) or (n, T)  1 to cool, 0 to heat; defaults to the setting `cooling`
    ======================= =============== ========================================================

    When heating, raise the last slot of ``min_temperature``, or the plan will end at the bottom of
    the band.

    In a slot where the pump cools, :math:`x` is still the power drawn, and cop changes sign in the
    model. The param ``cooling`` can set the mode for each building or slot, such as heating by
    night and cooling by day. The solver never chooses the mode. That keeps the set convex, and no
    plan heats and cools at once.

    A building that cannot stay within its band is not refused. It comes as close as it can, and
    :meth:`shortfall` gives the difference. :doc:`/reference/plugins` has the exact rule.

    Each user's whole record is protected, by clipping what the user reports. Choose the two
    clipping limits from public knowledge. A building that exceeds them is still protected, and
    still gets all the heat that it needs.

    Parameters
    ----------
    slot_hours
        The length :math:`h` of a slot, in hours.
    outdoor
        The public forecast of the outdoor temperature in °C, shape (T,).
    energy_limit
        Each report is scaled down to at most this many electric kWh. The noise is proportional to
        this limit.
    rate_limit
        If given, each slot of a report is clamped to this many kW. This can lower the l2
        sensitivity.
    cooling
        If True, the pumps cool instead of heating, and so do the example users. The private param
        ``cooling`` overrides this setting.

    Examples
    --------
    Holding 20 °C indoors when it is 5 °C outdoors takes 3 kW of heat, or 1 kW of electricity.

    >>> from dpdist_storage import HeatPump
    >>> pump = HeatPump(slot_hours=1.0, outdoor=[5.0, 5.0], energy_limit=6.0)
    >>> params = {
    ...     "max_power": [3], "cop": [3], "heat_loss": [0.2], "heat_capacity": [10],
    ...     "initial_temperature": [20], "min_temperature": [20], "max_temperature": [22],
    ... }
    >>> power = pump.minimize_linear(np.ones(2), **params)
    >>> power.round(6)
    array([[1., 1.]])
    >>> pump.temperature(power, **params).round(6)
    array([[20., 20.]])

    A private solve for 1,000 such buildings keeps them in their band:

    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import Tracking
    >>> problem = Problem(Tracking([2000, 0]), Users(pump, params, counts=[1000]))
    >>> power = Solver(epsilon=1.0, rounds=2).solve(problem).private.allocations
    >>> bool(pump.temperature(power, **params).min() > 19.999)
    True
    """

    slot_hours: float = attrs.field(validator=positive)
    outdoor: tuple[float, ...] = attrs.field(
        converter=_temperatures, repr=lambda values: f"<{len(values)} slots>"
    )
    energy_limit: float = attrs.field(validator=positive)
    rate_limit: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(positive)
    )
    cooling: bool = attrs.field(default=False, validator=_true_or_false)

    def sensitivity(self) -> Sensitivity:
        """Return the clipping rule, which has an l1 radius of ``energy_limit / slot_hours`` kW."""
        return Sensitivity.clipped(
            l1=self.energy_limit / self.slot_hours,
            lower=0.0,
            upper=self.rate_limit or math.inf,
            adjacency="the whole record of a heat pump: its size, the building, and the "
            "temperatures wanted at each hour",
        )

    def examples(
        self, dimension: int, count: int, rng: np.random.Generator
    ) -> dict[str, Array] | None:
        """Return the params of made-up buildings, sized by the clipping limits.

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
        dict or None
            The params, with `count` rows each. It is None if `dimension` is not the length of
            `outdoor`.
        """
        if dimension != len(self.outdoor):
            return None
        if not self.cooling:
            return self._heated_examples(count, rng)
        mirrored = attrs.evolve(self, cooling=False, outdoor=2 * _MIRROR - np.array(self.outdoor))
        heated = mirrored._heated_examples(count, rng)
        return heated | {
            "initial_temperature": 2 * _MIRROR - heated["initial_temperature"],
            "min_temperature": 2 * _MIRROR - heated["max_temperature"],
            "max_temperature": 2 * _MIRROR - heated["min_temperature"],
        }

    def _heated_examples(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        params = made_up_buildings(
            np.array(self.outdoor),
            count,
            rng,
            slot_hours=self.slot_hours,
            energy_limit=self.energy_limit,
            rate_limit=self.rate_limit,
        )
        coolest, warmest = band_within_reach(self._corridor(**params))
        return params | {"min_temperature": coolest, "max_temperature": warmest}

    def temperature(self, power: Array, /, **params: Array) -> Array:
        """Compute the indoor temperature at the end of each slot.

        Parameters
        ----------
        power
            The allocations in electric kW, shape (n, T).
        **params
            The params of the n buildings.

        Returns
        -------
        ndarray
            The temperature in °C, shape (n, T).
        """
        self._check_names_and_types(params)
        return self._corridor(**params).states(power)

    def shortfall(self, /, **params: Array) -> Array:
        """Compute by how much each building cannot avoid missing its comfort band.

        The result is private, like the params.

        Parameters
        ----------
        **params
            The params of n buildings.

        Returns
        -------
        ndarray
            The miss at the end of each slot in °C, shape (n, T). It is positive below the band,
            negative above it, and otherwise 0.
        """
        return self._shortfall(params)

    def validate(self, /, **params: Array) -> None:
        """Refuse wrong names and shapes, impossible buildings, and a minimum above its maximum."""
        self._check_names_and_types(params)
        corridor = self._corridor(**params)
        power, least, most = corridor.upper, corridor.floor, corridor.ceiling
        refuse("max_power", power, power < 0, "is negative. Use 0 where the pump is off.")
        remedy = "is above max_temperature. Lower it, or raise max_temperature."
        refuse("min_temperature", least, least > most, remedy)
        mode = per_slot("cooling", params.get("cooling", 0.0), power.shape)
        refuse(
            "cooling",
            mode,
            (mode != 0) & (mode != 1),
            "is not a mode. Give 1 to cool or 0 to heat.",
        )

    def _corridor(
        self,
        *,
        max_power: Array,
        cop: Array,
        heat_loss: Array,
        heat_capacity: Array,
        initial_temperature: Array,
        min_temperature: Array,
        max_temperature: Array,
        cooling: Array | None = None,
    ) -> Corridor:
        shape = (len(initial_temperature), len(self.outdoor))
        loss = per_user("heat_loss", heat_loss, shape)
        capacity = per_user("heat_capacity", heat_capacity, shape)
        cop = per_slot("cop", cop, shape)
        # The model divides by these, so they are checked before it is built.
        refuse("heat_loss", loss, loss < 0, "is negative. Give the kW lost per °C.")
        refuse("heat_capacity", capacity, capacity <= 0, "is not above 0. Give kWh per °C.")
        refuse("cop", cop, cop <= 0, "is not above 0. Give the kW of heat per electric kW.")
        cools = per_slot("cooling", self.cooling if cooling is None else cooling, shape) != 0

        decay = np.minimum(self.slot_hours * loss / capacity, _FORGOTTEN)
        leak = -np.expm1(-decay)
        warming = np.divide(leak, loss, out=self.slot_hours / capacity, where=leak > 0)
        return Corridor(
            initial=per_user("initial_temperature", initial_temperature, shape),
            retention=np.exp(-decay),
            gain=warming[:, None] * np.where(cools, -cop, cop),
            drift=np.outer(leak, self.outdoor),
            lower=np.broadcast_to(0.0, shape),
            upper=per_slot("max_power", max_power, shape),
            floor=per_slot("min_temperature", min_temperature, shape),
            ceiling=per_slot("max_temperature", max_temperature, shape),
        )
