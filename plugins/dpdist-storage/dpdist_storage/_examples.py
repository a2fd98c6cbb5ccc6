"""Made-up devices, the example users of the default algorithm. They use only public settings.

The ranges are rough guesses at the devices in a town. Powers and energies are fractions of the
clipping limits, so any unit works. Daily habits start at any hour, because the sets do not know the
clock time at which the horizon starts.
"""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dpdist_storage._corridor import Corridor
from dpdist_storage._params import Array

_DAY = 24.0  # hours
#: The fraction of each clipping limit that a device uses. Load beyond a limit never shows in a sum.
_SHARE_OF_ENERGY_LIMIT = (0.15, 1.0)
_SHARE_OF_RATE_LIMIT = (0.3, 1.0)
#: A building is sized for at least this many °C of heating, however warm the forecast is.
_MIN_LIFT = 5.0
#: The range of wear costs without a `typical_wear_cost`, and the largest factor away from one.
_ANY_WEAR_COST = (1e-3, 1e2)
_WEAR_COST_FACTOR = 4.0


class _Draws:
    """Random traits of `count` devices. A trait has shape (count, 1), or a column per slot."""

    def __init__(self, rng: Generator, count: int, slots: int, slot_hours: float) -> None:
        self._rng = rng
        self._shape = (count, 1)
        self._hours = slot_hours * np.arange(slots)

    def between(self, least: float, most: float) -> Array:
        return self._rng.uniform(least, most, self._shape)

    def size(self, least: float, most: float) -> Array:
        """A random value that is uniform on a logarithmic scale."""
        return np.exp(self.between(math.log(least), math.log(most)))

    def some(self, share: float) -> NDArray[np.bool_]:
        return self.between(0, 1) < share

    def daily(self, shortest: float, longest: float) -> NDArray[np.bool_]:
        """A mask for a daily period of `shortest` to `longest` whole hours, as on a timer."""
        start = self.between(0, _DAY).round()
        return (self._hours - start) % _DAY < self.between(shortest, longest).round()


def made_up_batteries(
    slots: int,
    count: int,
    rng: Generator,
    *,
    slot_hours: float,
    energy_limit: float,
    rate_limit: float | None,
) -> dict[str, Array]:
    """Params of home batteries, and of vehicles that come and go."""
    draw = _Draws(rng, count, slots, slot_hours)
    hours = slots * slot_hours
    is_vehicle = draw.some(0.5)
    away = is_vehicle & (draw.daily(3, 18) | (draw.some(0.2) & draw.daily(1, 4)))
    hours_here = slot_hours * np.maximum((~away).sum(axis=1, keepdims=True), 1)

    # The energy that a device moves covers its need, plus one cycle per day of its spare capacity.
    moved = energy_limit * draw.between(*_SHARE_OF_ENERGY_LIMIT)
    need = moved * np.where(is_vehicle, draw.between(0.1, 0.7), 0.0)
    room = (moved - need) / (2 * max(hours / _DAY, 1.0))
    room = room * np.where(is_vehicle, draw.size(1, 4), 1.0)  # more than it has time to use
    rate = np.maximum(room / draw.size(1, 5), moved / hours_here * draw.size(1, 3))
    if rate_limit is not None:
        near_limit = rate_limit * draw.between(*_SHARE_OF_RATE_LIMIT)
        rate = np.where(draw.some(0.7) | (rate > rate_limit), near_limit, rate)
    feeds = np.where(draw.some(0.7), 1.0, draw.between(0.3, 1)) * ~(is_vehicle & draw.some(0.2))

    # The energy limits are built around a plan of steady charging, so that they are feasible.
    steady = np.minimum(need / hours_here, 0.8 * rate) * ~away
    driven = steady.sum(axis=1, keepdims=True) * draw.some(0.6)  # the others just end fuller
    drain = away * driven / np.maximum(away.sum(axis=1, keepdims=True), 1)
    gained = slot_hours * np.cumsum(steady - drain, axis=1)
    initial = room * draw.between(0, 0.8) - gained.min(axis=1, keepdims=True, initial=0.0)
    stored = initial + gained
    span = np.ptp(np.hstack([initial, stored]), axis=1, keepdims=True)
    leaves = ~away & np.roll(away, -1, axis=1) & draw.some(0.6)
    final = stored[:, -1:] * np.where(draw.some(0.8), 1.0, draw.between(0, 1))
    return {
        "max_charge": rate * ~away,
        "max_discharge": feeds * rate * ~away,
        "drain": drain,
        "min_energy": stored * leaves,
        "max_energy": (span + room)[:, 0],
        "initial_energy": initial[:, 0],
        "final_energy": final[:, 0],
    }


def made_up_losses(count: int, rng: Generator, typical_wear_cost: float | None) -> dict[str, Array]:
    """The extra params of lossy batteries. Some owners have no cost of wear."""
    draw = _Draws(rng, count, slots=1, slot_hours=1.0)
    efficiency = draw.between(0.85, 0.99)
    if typical_wear_cost is None:
        wear_cost = draw.size(*_ANY_WEAR_COST)
    else:
        wear_cost = typical_wear_cost * draw.size(1 / _WEAR_COST_FACTOR, _WEAR_COST_FACTOR)
    return {
        "charge_efficiency": efficiency[:, 0],
        "discharge_efficiency": efficiency[:, 0],
        "wear_cost": (wear_cost * draw.some(0.8))[:, 0],
    }


def made_up_buildings(
    outdoor: Array,
    count: int,
    rng: Generator,
    *,
    slot_hours: float,
    energy_limit: float,
    rate_limit: float | None,
) -> dict[str, Array]:
    """Params of light and heavy buildings. Apply `band_within_reach` to make them feasible."""
    draw = _Draws(rng, count, len(outdoor), slot_hours)
    wanted = draw.between(18, 23)
    below, above = draw.between(0.2, 1.5), draw.between(0.3, 2)
    asleep_or_out = draw.daily(5, 9) | (draw.some(0.1) & draw.daily(5, 9))
    coolest = wanted - below - asleep_or_out * draw.some(0.8) * draw.size(0.5, 4)
    initial = wanted + draw.some(0.2) * below * draw.between(-1, 0.2)
    coolest[:, -1:] = np.where(draw.some(0.7), initial, coolest[:, -1:])  # ends as warm as it began
    cop = 3 * np.clip(1 + draw.between(0, 0.04) * (outdoor - outdoor.mean()), 0.5, 1.5)

    # A mean power that leaves the pump room to work harder, within the rate limit.
    most = min(energy_limit / (slot_hours * len(outdoor)), (rate_limit or math.inf) / 1.5)
    mean_power = most * draw.between(*_SHARE_OF_ENERGY_LIMIT)
    lift = np.maximum(wanted - outdoor, _MIN_LIFT)
    loss = mean_power / (lift / cop).mean(axis=1, keepdims=True)
    max_power = np.minimum(mean_power * draw.size(1.6, 5), rate_limit or math.inf)
    switched_off = draw.some(0.03) & draw.daily(1, 4)
    return {
        "max_power": max_power * ~switched_off,
        "cop": cop,
        "heat_loss": loss[:, 0],
        "heat_capacity": (loss * draw.size(8, 120))[:, 0],  # by the time constant, in hours
        "initial_temperature": initial[:, 0],
        "min_temperature": coolest,
        "max_temperature": (wanted + above)[:, 0],
    }


def band_within_reach(corridor: Corridor) -> tuple[Array, Array]:
    """The floor and the ceiling, widened to contain the plan that stays closest to the ceiling."""
    states = np.empty(corridor.gain.shape)
    state = corridor.initial
    for slot in range(corridor.gain.shape[1]):
        idle = corridor.retention * state + corridor.drift[:, slot]
        full_power = idle + corridor.gain[:, slot] * corridor.upper[:, slot]
        states[:, slot] = state = np.clip(corridor.ceiling[:, slot], idle, full_power)
    return np.minimum(corridor.floor, states), np.maximum(corridor.ceiling, states)
