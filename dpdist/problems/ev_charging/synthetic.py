"""Made-up homes, for demonstrations, tests and stand-in problems."""

import numpy as np

from dpdist._support.checks import Array, whole

_SLOTS = 96
_SLOT_HOURS = 0.25


def synthetic_fleet(size: int, *, seed: int = 0) -> dict[str, Array]:
    """Make up :class:`EVCharging` params for vehicles that charge at home.

    The horizon is 96 slots of 15 minutes from noon. Most vehicles arrive in the evening and
    leave in the morning, and a fifth make a short stay at any hour. Chargers give 3.7 or 7.4 kW,
    and a vehicle needs about 12 kWh, and at most 40 kWh. No two vehicles are the same.

    Parameters
    ----------
    size
        The number of vehicles.
    seed
        The same seed and size always give the same fleet.

    Returns
    -------
    dict
        ``"max_rate"``, shape (size, 96) in kW, and ``"energy"``, shape (size,) in kWh.

    Examples
    --------
    >>> from dpdist.problems.ev_charging import synthetic_fleet
    >>> synthetic_fleet(10)["max_rate"].shape
    (10, 96)
    """
    size = whole("size", size)
    rng = np.random.default_rng(whole("seed", seed, least=0))
    brief = rng.random(size) < 0.2
    arrival = np.where(brief, rng.uniform(0, 20, size), rng.normal(6.5, 2.5, size)).clip(0, 21)
    departure = np.where(brief, arrival + rng.uniform(1, 5, size), rng.normal(19.5, 1.5, size))
    departure = departure.clip(arrival + 1, 24)
    first, last = np.floor(arrival / _SLOT_HOURS), np.ceil(departure / _SLOT_HOURS)
    power = rng.choice([3.7, 7.4], size)
    slots = np.arange(_SLOTS)
    max_rate = ((slots >= first[:, None]) & (slots < last[:, None])) * power[:, None]
    capacity = power * (last - first) * _SLOT_HOURS
    energy = np.minimum(rng.gamma(2.5, 5.0, size).clip(max=40.0), 0.9 * capacity)
    return {"max_rate": max_rate, "energy": energy}


def synthetic_base_load() -> Array:
    """Make up one household's load over a day, without its vehicle.

    The load has an evening peak, a night valley, and smaller peaks in the morning and at noon.

    Returns
    -------
    ndarray
        Shape (96,), in kW, on the slots of :func:`synthetic_fleet`: 15 minutes each, from noon.

    Examples
    --------
    >>> from dpdist.problems.ev_charging import synthetic_base_load
    >>> 12 + float(synthetic_base_load().argmax()) / 4  # the hour of the peak
    19.0
    """
    clock = 12 + np.arange(_SLOTS) * _SLOT_HOURS
    load = np.full(_SLOTS, 0.25)
    for hour, height, width in [(19.0, 0.75, 2.4), (7.5, 0.35, 1.3), (12.0, 0.3, 2.5)]:
        distance = (clock - hour + 12) % 24 - 12
        load += height * np.exp(-0.5 * (distance / width) ** 2)
    return load
