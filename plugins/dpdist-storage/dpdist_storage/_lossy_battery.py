"""Batteries that lose energy when they charge and discharge, and that wear with use."""

from typing import TYPE_CHECKING

import attrs
import numpy as np

from dpdist import InputError, Sensitivity
from dpdist_storage._battery import Battery
from dpdist_storage._corridor import Corridor
from dpdist_storage._examples import made_up_losses
from dpdist_storage._params import Array, matched, per_slot, per_user, positive, refuse

if TYPE_CHECKING:
    from dpdist_storage._two_way import Triangles

_MIN_EFFICIENCY = 0.01


@attrs.frozen(kw_only=True)
class LossyBattery(Battery):
    r"""A :class:`Battery` with charging and discharging losses, and a private cost of wear.

    It is registered as ``"lossy-battery"``. With losses, the possible net power profiles do not
    form a convex set. So an allocation has two entries per slot, and shape (2T,): first the power
    :math:`c \ge 0` drawn in each slot, then the power :math:`d \ge 0` fed back, both in kW. A user
    adds their :meth:`net_power`, :math:`c - d`, to the total. The stored energy is

    .. math:: e_t = e_{t-1} + h (\eta_c c_t - d_t / \eta_d - \text{drain}_t).

    It takes the params of :class:`Battery`, with power measured at the grid, and these:

    ======================== ====== ================================================================
    Param                    Shape  Meaning
    ======================== ====== ================================================================
    ``charge_efficiency``    (n,)   :math:`\eta_c`: kWh stored per kWh drawn, from 0.01 to 1
    ``discharge_efficiency`` (n,)   :math:`\eta_d`: kWh fed back per kWh taken out, from 0.01 to 1
    ``wear_cost``            (n,)   Cost per kWh drawn or fed back, in the objective's units;
                                    default 0
    ======================== ====== ================================================================

    The set counts as having a private cost even without ``wear_cost``. So it needs an algorithm
    that handles costs, as the default algorithm does.

    Parameters
    ----------
    slot_hours, energy_limit, rate_limit
        As for :class:`Battery`. The clipping limits apply to the reported net power.
    typical_wear_cost
        A public guess at ``wear_cost``, in the same units. It only affects the example users, whose
        costs otherwise range from 0.001 to 100.

    Notes
    -----
    **At a negative price, a battery may charge and discharge in the same slot.** That wastes
    energy, which pays if the battery is paid to draw power and has no room left. For a round-trip
    efficiency :math:`\eta` and a wear cost :math:`w`, the price per kWh must be below
    :math:`-w (1 + \eta) / (1 - \eta)`. The price is the objective's gradient, so a total below its
    ``Tracking`` target has a negative price. At a price of zero or more, a battery's answer to a
    signal never does both. An algorithm that averages its rounds can still leave some overlap.

    No convex set can forbid doing both, because that is an average of doing each. The set allows
    that average, and no more:

    - Charging and discharging share the slot: ``c / max_charge + d / max_discharge <= 1``.
    - Each power limit is capped at the power that would fill or empty the battery in one slot,
      allowing for the drain.

    So a real battery can follow any allocation, by alternating within the slot. If it holds the net
    power instead, it wastes less and ends the slot fuller than planned. To find such slots, use
    ``np.minimum(*np.hsplit(allocations, 2)) > 0``. To rule them out, set ``max_discharge`` to 0
    where you expect a negative price.

    Examples
    --------
    The battery buys 4 kWh at a price of 1. After the losses, 2 kWh are left to sell at a price of
    3.

    >>> from dpdist_storage import LossyBattery
    >>> battery = LossyBattery(slot_hours=1.0, energy_limit=20.0)
    >>> params = {
    ...     "max_charge": [[4, 4]], "max_discharge": [4], "max_energy": [10],
    ...     "initial_energy": [0], "final_energy": [0],
    ...     "charge_efficiency": [0.8], "discharge_efficiency": [0.625],
    ... }
    >>> plan = battery.minimize_linear(np.array([1.0, 3.0, -1.0, -3.0]), **params)
    >>> battery.net_power(plan).round(6)
    array([[ 4., -2.]])
    >>> battery.energy(plan, **params).round(6)
    array([[3.2, 0. ]])
    """

    typical_wear_cost: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(positive)
    )

    def sensitivity(self) -> Sensitivity:
        """Return the clipping rule of :class:`Battery`, which here also hides losses and wear."""
        bound = Battery.sensitivity(self)
        return attrs.evolve(bound, adjacency=f"{bound.adjacency}; also its losses and its wear")

    def examples(self, dimension: int, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return the examples of :meth:`Battery.examples`, with made-up losses and wear costs."""
        batteries = Battery.examples(self, dimension, count, rng)
        return batteries | made_up_losses(count, rng, self.typical_wear_cost)

    def validate(self, /, **params: Array) -> None:
        """Refuse what :class:`Battery` refuses, and efficiencies that are out of range."""
        Battery.validate(self, **params)
        self._wear_per_kw(params)

    def net_power(self, allocations: Array, /) -> Array:
        """Compute the power drawn minus the power fed back.

        Parameters
        ----------
        allocations
            Shape (n, 2T), in kW.

        Returns
        -------
        ndarray
            The net power in kW, shape (n, T).
        """
        allocations = np.asarray(allocations, dtype=np.float64)
        if allocations.ndim == 0 or allocations.shape[-1] % 2:
            raise InputError(
                f"allocations has shape {allocations.shape}. Give those of lossy batteries, "
                "shape (n, 2T)."
            )
        charge, discharge = np.split(allocations, 2, axis=-1)
        return np.asarray(charge - discharge)

    def energy(self, allocations: Array, /, **params: Array) -> Array:
        """Compute the energy stored at the end of each slot.

        Parameters
        ----------
        allocations
            Shape (n, 2T), in kW.
        **params
            The params of the n batteries.

        Returns
        -------
        ndarray
            The energy in kWh, shape (n, T).
        """
        self._check_names_and_types(params)
        corridor = self._reachable(params)
        triangles = self._triangles(corridor, params)
        charge, discharge = np.hsplit(
            matched("allocations", allocations, _shape_of_pairs(corridor)), 2
        )
        change = triangles.stored[:, None] * charge - triangles.spent[:, None] * discharge
        return corridor.states(change / self.slot_hours)

    def map_to_total(self, allocations: Array, /, **params: Array) -> Array:
        """Return the :meth:`net_power` in kW, shape (n, T), of `allocations` of shape (n, 2T)."""
        return self.net_power(allocations)

    def map_from_total(self, points: Array, /, **params: Array) -> Array:
        """Return `points` of shape (n, T) followed by their negatives, with shape (n, 2T)."""
        points = matched("The signal", points, np.shape(params["max_charge"]))
        return np.hstack([points, -points])

    def private_cost(self, allocations: Array, /, **params: Array) -> Array:
        """Compute each battery's cost of wear.

        Parameters
        ----------
        allocations
            Shape (n, 2T), in kW.
        **params
            The params of the n batteries.

        Returns
        -------
        ndarray
            The cost in the objective's units, shape (n,).
        """
        # Unlike sum, cumsum always adds in the same order, whatever the batch and its layout.
        return np.asarray(self._wear_per_kw(params) * np.cumsum(allocations, axis=1)[:, -1])

    def project_with_cost(self, points: Array, weight: float, /, **params: Array) -> Array:
        """Minimise `weight` times the cost of wear, plus half the squared distance to `points`.

        Wear is a linear cost, so this shifts `points` and then calls :meth:`project`.

        Parameters
        ----------
        points
            Shape (n, 2T), in kW.
        weight
            The weight of the cost of wear, above 0.
        **params
            The params of the n batteries.

        Returns
        -------
        ndarray
            The allocations in kW, shape (n, 2T).
        """
        return self.project(points - weight * self._wear_per_kw(params)[:, None], **params)

    def project(self, points: Array, /, **params: Array) -> Array:
        """Return the feasible allocation that is nearest to each row of `points`.

        Parameters
        ----------
        points
            Shape (n, 2T), in kW.
        **params
            The params of the n batteries.

        Returns
        -------
        ndarray
            The allocations in kW, shape (n, 2T).
        """
        corridor = self._reachable(params)
        points = matched("The signal", points, _shape_of_pairs(corridor))
        return self._triangles(corridor, params).project(points, corridor)

    def minimize_linear(self, direction: Array, /, **params: Array) -> Array:
        """Return each battery's cheapest feasible allocation, not counting wear.

        Parameters
        ----------
        direction
            The cost per kW of each entry of an allocation, shape (2T,) or (n, 2T). For a tariff,
            give the prices followed by their negatives.
        **params
            The params of the n batteries.

        Returns
        -------
        ndarray
            The allocations in kW, shape (n, 2T).
        """
        corridor = self._reachable(params)
        direction = matched("The signal", direction, _shape_of_pairs(corridor), or_one_row=True)
        return self._triangles(corridor, params).minimize_linear(direction, corridor)

    def _wear_per_kw(self, params: dict[str, Array]) -> Array:
        shape = np.shape(params["max_charge"])
        wear_cost = params.get("wear_cost", np.zeros(shape[0]))
        return self.slot_hours * per_user("wear_cost", wear_cost, shape)

    def _triangles(self, corridor: Corridor, params: dict[str, Array]) -> "Triangles":
        from dpdist_storage._two_way import Triangles

        shape = corridor.gain.shape
        inward = _efficiency("charge_efficiency", params["charge_efficiency"], shape)
        outward = _efficiency("discharge_efficiency", params["discharge_efficiency"], shape)
        max_charge = per_slot("max_charge", params["max_charge"], shape)
        max_discharge = per_slot("max_discharge", params["max_discharge"], shape)
        return Triangles(
            stored=self.slot_hours * inward,
            spent=self.slot_hours / outward,
            max_charge=np.minimum(max_charge, corridor.upper / inward[:, None]),
            max_discharge=np.minimum(max_discharge, np.abs(corridor.lower) * outward[:, None]),
        )

    def _corridor(  # type: ignore[override]
        self,
        *,
        max_charge: Array,
        max_discharge: Array,
        initial_energy: Array,
        final_energy: Array,
        max_energy: Array,
        charge_efficiency: Array,
        discharge_efficiency: Array,
        min_energy: Array | float = 0.0,
        drain: Array | float = 0.0,
        wear_cost: Array | None = None,
    ) -> Corridor:
        """In this corridor, power is the rate at which the stored energy changes, after losses."""
        lossless = Battery._corridor(
            self,
            max_charge=max_charge,
            max_discharge=max_discharge,
            initial_energy=initial_energy,
            final_energy=final_energy,
            max_energy=max_energy,
            min_energy=min_energy,
            drain=drain,
        )
        shape = lossless.gain.shape
        inward = _efficiency("charge_efficiency", charge_efficiency, shape)
        outward = _efficiency("discharge_efficiency", discharge_efficiency, shape)
        # Power beyond what fills or empties the battery in one slot could only waste energy.
        size = np.maximum(lossless.ceiling.max(axis=1), lossless.initial)
        useful = (size[:, None] + np.abs(lossless.drift)) / self.slot_hours
        return lossless._replace(
            lower=np.maximum(lossless.lower / outward[:, None], -useful),
            upper=np.minimum(lossless.upper * inward[:, None], useful),
        )


def _efficiency(name: str, value: Array, shape: tuple[int, ...]) -> Array:
    value = per_user(name, value, shape)
    remedy = f"is not between {_MIN_EFFICIENCY} and 1. Give a fraction, such as 0.95."
    refuse(name, value, (value < _MIN_EFFICIENCY) | (value > 1), remedy)
    return value


def _shape_of_pairs(corridor: Corridor) -> tuple[int, int]:
    rows, slots = corridor.gain.shape
    return rows, 2 * slots
