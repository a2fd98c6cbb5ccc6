"""Batteries that lose energy on the way in and out, and wear with use."""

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

_LEAST_EFFICIENCY = 0.01


@attrs.frozen(kw_only=True)
class LossyBattery(Battery):
    r"""A :class:`Battery` with charging and discharging losses, and a private cost of wear.

    An allocation has shape (2T,): the kW :math:`c \ge 0` drawn in each slot, and then the kW
    :math:`d \ge 0` fed back. The total sums :meth:`net_power`, :math:`c - d`. The energy is

    .. math:: e_t = e_{t-1} + h (\eta_c c_t - d_t / \eta_d - \text{drain}_t).

    It takes the params of :class:`Battery`, and these:

    ======================== ====== ==========================================================
    Param                    Shape  Meaning
    ======================== ====== ==========================================================
    ``charge_efficiency``    (n,)   :math:`\eta_c`, from 0.01 to 1: kWh stored per kWh drawn
    ``discharge_efficiency`` (n,)   :math:`\eta_d`, likewise: kWh fed back per kWh taken out
    ``wear_cost``            (n,)   objective units per kWh drawn or fed back; default 0
    ======================== ====== ==========================================================

    At a negative price it can pay to charge and discharge at once, and so waste energy. The two
    share each slot, ``c / max_charge + d / max_discharge <= 1``, so a real battery can follow
    such a plan by taking turns. Neither limit counts for more than fills or empties the battery
    in one slot.

    Parameters
    ----------
    slot_hours, energy_limit, rate_limit
        As for :class:`Battery`. The limits clip the reported net power.
    typical_wear_cost
        A public guess at ``wear_cost``. It only shapes the examples, whose costs otherwise range
        from 0.001 to 100.

    Examples
    --------
    Of 4 kWh bought at a price of 1, 2 kWh are left to sell at a price of 3.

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
        """That of :class:`Battery`, on the net power. Clipping covers any losses and wear."""
        bound = Battery.sensitivity(self)
        return attrs.evolve(bound, adjacency=f"{bound.adjacency}; also its losses and its wear")

    def examples(self, dimension: int, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Those of :class:`Battery`, with made-up losses and costs of wear."""
        batteries = Battery.examples(self, dimension, count, rng)
        return batteries | made_up_losses(count, rng, self.typical_wear_cost)

    def validate(self, /, **params: Array) -> None:
        """Refuse what :class:`Battery` refuses, and efficiencies that are out of range."""
        Battery.validate(self, **params)
        self._wear_per_kw(params)

    def net_power(self, allocations: Array, /) -> Array:
        """The kW drawn less the kW fed back: from shape (n, 2T) to (n, T)."""
        allocations = np.asarray(allocations, dtype=np.float64)
        if allocations.ndim == 0 or allocations.shape[-1] % 2:
            raise InputError(
                f"allocations has shape {allocations.shape}. Give those of lossy batteries, "
                "shape (n, 2T)."
            )
        charge, discharge = np.split(allocations, 2, axis=-1)
        return np.asarray(charge - discharge)

    def energy(self, allocations: Array, /, **params: Array) -> Array:
        """The kWh stored at the end of each slot: from shape (n, 2T) to (n, T)."""
        self._check_names_and_types(params)
        corridor = self._reachable(params)
        triangles = self._triangles(corridor, params)
        charge, discharge = np.hsplit(
            matched("allocations", allocations, _shape_of_pairs(corridor)), 2
        )
        change = triangles.stored[:, None] * charge - triangles.spent[:, None] * discharge
        return corridor.states(change / self.slot_hours)

    def map_to_total(self, allocations: Array, /, **params: Array) -> Array:
        """The :meth:`net_power`."""
        return self.net_power(allocations)

    def map_from_total(self, points: Array, /, **params: Array) -> Array:
        """Each row, and then its negative: from shape (n, T) to (n, 2T)."""
        points = matched("The signal", points, np.shape(params["max_charge"]))
        return np.hstack([points, -points])

    def private_cost(self, allocations: Array, /, **params: Array) -> Array:
        """The cost of wear, shape (n,)."""
        # A running sum adds in one order, whatever the batch and its layout.
        return np.asarray(self._wear_per_kw(params) * np.cumsum(allocations, axis=1)[:, -1])

    def project_with_cost(self, points: Array, weight: float, /, **params: Array) -> Array:
        """The projection of `points` less `weight` times the wear, which is linear."""
        return self.project(points - weight * self._wear_per_kw(params)[:, None], **params)

    def project(self, points: Array, /, **params: Array) -> Array:
        """The nearest feasible allocations, shape (n, 2T), in kW."""
        corridor = self._reachable(params)
        points = matched("The signal", points, _shape_of_pairs(corridor))
        return self._triangles(corridor, params).project(points, corridor)

    def minimize_linear(self, direction: Array, /, **params: Array) -> Array:
        """The cheapest allocations for a `direction` of shape (2T,) or (n, 2T), wear aside."""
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
        """Its power is the rate at which the store itself fills, after the losses."""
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
        # More power than fills or empties the battery in one slot could serve only to waste energy.
        size = np.maximum(lossless.ceiling.max(axis=1), lossless.initial)
        useful = (size[:, None] + np.abs(lossless.drift)) / self.slot_hours
        return lossless._replace(
            lower=np.maximum(lossless.lower / outward[:, None], -useful),
            upper=np.minimum(lossless.upper * inward[:, None], useful),
        )


def _efficiency(name: str, value: Array, shape: tuple[int, ...]) -> Array:
    value = per_user(name, value, shape)
    remedy = f"is not between {_LEAST_EFFICIENCY} and 1. Give a share, such as 0.95."
    refuse(name, value, (value < _LEAST_EFFICIENCY) | (value > 1), remedy)
    return value


def _shape_of_pairs(corridor: Corridor) -> tuple[int, int]:
    rows, slots = corridor.gain.shape
    return rows, 2 * slots
