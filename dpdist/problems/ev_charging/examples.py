"""The example vehicles that the default algorithm weighs. They use public settings only."""

import numpy as np

from dpdist._support.checks import Array

# These are round guesses at a wide range of habits. None comes from a charging log.
_HOURS_OF_CHARGING = 1.5  # what a typical stay needs, at the highest rate
_STAYS_IN_A_LIMIT = 3.5  # the energy limit, as a multiple of a typical stay's energy
#: For each habit: its share, a stay's median hours, and the standard deviation of their logarithm.
_HABITS = {
    "errand": (0.2, 2.5, 0.7),
    "day or night": (0.7, 11.55, 0.4),
    "days": (0.12, 30, 0.6),
}
_ANY_ENERGY = 0.3  # the share that want any energy up to the limit
_ANY_ARRIVAL = 0.5  # the share whose stay need not fit in the horizon
_NOW_AND_THEN = 0.13  # the share that are plugged in at scattered times


def made_up_vehicles(
    slots: int,
    count: int,
    rng: np.random.Generator,
    *,
    slot_hours: float,
    top_rate: float,
    energy_limit: float | None,
) -> dict[str, Array]:
    """Params of vehicles that arrive at any hour, because the horizon's clock time is unknown."""
    parked = _stays(slots, count, rng, slot_hours)
    rate = top_rate * rng.choice([1.0, 0.5, 0.3], count, p=[0.5, 0.4, 0.1])
    typical = _HOURS_OF_CHARGING * top_rate
    if energy_limit is not None:
        typical = np.sqrt(typical * energy_limit / _STAYS_IN_A_LIMIT)
    wanted = typical * rng.gamma(1.7, 1 / 1.7, count) * (rng.random(count) > 0.02)
    any_size = rng.uniform(0, energy_limit or _STAYS_IN_A_LIMIT * typical, count)
    wanted = np.where(rng.random(count) < _ANY_ENERGY, any_size, wanted)
    fits = rate * parked.sum(axis=1) * slot_hours * rng.uniform(0.6, 1.0, count)
    # No sum shows the energy above the limit, so an example that needed more could mislead.
    energy = np.minimum(np.minimum(wanted, fits), energy_limit or np.inf)
    return {"max_rate": parked * rate[:, None], "energy": energy}


def _stays(slots: int, count: int, rng: np.random.Generator, slot_hours: float) -> Array:
    """Whether each vehicle is plugged in during each slot."""
    shares, medians, spreads = np.array(list(_HABITS.values())).T
    habit = rng.choice(len(shares), (count, 1), p=shares / shares.sum())
    stay = np.maximum(rng.lognormal(np.log(medians[habit]), spreads[habit]) / slot_hours, 1.0)
    period = max(slots, 24 / slot_hours)
    # People usually choose a horizon that holds whole stays.
    latest = np.where(rng.random((count, 1)) < _ANY_ARRIVAL, slots, np.maximum(slots - stay, 0))
    since_arrival = np.arange(slots) + 1 - latest * rng.random((count, 1))
    until_the_end = (since_arrival >= 0) & (since_arrival < stay)
    from_the_start = since_arrival + period < stay  # the same stay, a period earlier
    # The horizon may repeat, or cut a stay short at its end or at its start.
    cut = rng.choice(3, (count, 1), p=[0.4, 0.45, 0.15])
    parked = np.where(cut == 1, until_the_end, until_the_end | from_the_start)
    parked = np.where((cut == 2) & from_the_start[:, :1], from_the_start, parked)
    now_and_then = rng.random((count, slots)) < rng.uniform(0.3, 1.0, (count, 1))
    return np.where(rng.random((count, 1)) < _NOW_AND_THEN, now_and_then, parked).astype(np.float64)
