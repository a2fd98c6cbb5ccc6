"""The checks of the settings and params of `EVCharging`, with their error messages."""

import numpy as np

from dpdist._support.checks import Array, refuse_rows
from dpdist.errors import InputError, RowError
from dpdist.privacy.encoding import grid_for
from dpdist.privacy.sensitivity import Sensitivity, bounds_of

# A vehicle's energy may exceed what fits by this fraction, to allow for a sum taken in float32.
_ROUNDING = 1e-6
# Below this, in kW, no sum over the slots overflows.
_LARGEST_TOTAL = 1e290


def require_one_adjacency(
    energy_limit: float | None, delta_rate: float | None, delta_energy: float | None
) -> None:
    events = (delta_rate, delta_energy)
    choice = (
        "Give energy_limit (kWh) to protect each whole record, or delta_rate (kW) with "
        "delta_energy (kWh) to protect changes of that size."
    )
    if energy_limit is not None:
        if events != (None, None):
            raise InputError(
                f"EVCharging was given two kinds of adjacency, and takes one. {choice}"
            )
    elif events == (None, None):
        raise InputError(f"EVCharging has no adjacency, which says what to protect. {choice}")
    elif None in events:
        missing = "delta_rate" if delta_rate is None else "delta_energy"
        raise InputError(
            f"{missing} is missing: the adjacency needs both delta_rate and delta_energy. "
            f"Give {missing}=0 to hide no change of that kind."
        )
    elif events == (0, 0):
        raise InputError(f"With delta_rate and delta_energy at 0 nothing is hidden. {choice}")


def as_arrays(max_rate: Array, energy: Array) -> tuple[Array, Array]:
    """The params as float64 arrays of shapes (n, T) and (n,)."""
    max_rate = np.asarray(max_rate, dtype=np.float64)
    energy = np.asarray(energy, dtype=np.float64)
    if max_rate.ndim != 2 or max_rate.shape[1] == 0:
        raise InputError(
            f"max_rate has shape {max_rate.shape}. Give one row per vehicle and one column per "
            "slot: shape (n, T), in kW."
        )
    if energy.shape != max_rate.shape[:1]:
        raise InputError(
            f"energy has shape {energy.shape}. Give one number per vehicle: shape (n,), in kWh."
        )
    return max_rate, energy


def require_shape(name: str, value: Array, shape: tuple[int, ...], max_rate: Array) -> None:
    if value.shape != shape:
        raise InputError(
            f"max_rate has shape {max_rate.shape}, which does not match {name} of shape "
            f"{value.shape}. Give max_rate one column for each slot of the objective."
        )


def refuse_unmet_demand(max_rate: Array, energy: Array, slot_hours: float) -> None:
    """Refuse negative values, and energy that cannot fit under the rates."""
    if not max_rate.min(initial=0.0) >= 0:
        remedy = "is not a rate of 0 kW or more. Use 0 where the vehicle is away."
        refuse_rows("max_rate", max_rate, ~(max_rate >= 0), remedy)
    remedy = "is not an energy of 0 kWh or more. Use 0 for a vehicle that needs none."
    refuse_rows("energy", energy, ~(energy >= 0), remedy)
    with np.errstate(over="ignore"):
        fits = np.einsum("ij->i", max_rate) * slot_hours
        short = np.flatnonzero(energy > fits * (1 + _ROUNDING))
    if short.size:
        row = int(short[0])
        raise RowError(
            row,
            "energy",
            f"{energy[row]:.8g} kWh cannot fit: max_rate delivers at most {fits[row]:.8g} kWh "
            f"in slots of {slot_hours:g} h. Lower the energy to that, or raise max_rate.",
        )


def refuse_huge_energy(
    energy: Array, slots: int, slot_hours: float, sensitivity: Sensitivity
) -> None:
    largest = largest_total(sensitivity, slots) * slot_hours
    remedy = (
        f"kWh is beyond {largest:.3g} kWh, where rounding errors could break the guarantee. "
        "Check its unit"
    ) + ("." if sensitivity.is_clipped else ", raise delta_energy, or use energy_limit.")
    refuse_rows("energy", energy, energy > largest, remedy)


def largest_total(sensitivity: Sensitivity, slots: int) -> float:
    """The largest sum of rates for which a projection is accurate to a quarter of a grid step.

    A projection's error in the l1 norm, and so in any slot, is at most ``4 * (slots + 4)``
    rounding errors of its total, whatever the rate limits and the point are. With clipping, the
    guarantee does not depend on accuracy.
    """
    if sensitivity.is_clipped:
        return _LARGEST_TOTAL
    return grid_for(bounds_of(sensitivity, slots), slots) * 2.0**49 / (slots + 4)
