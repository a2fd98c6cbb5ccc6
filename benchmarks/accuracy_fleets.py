"""Synthetic fleets of many shapes, for fitting the default solver and for scoring it.

Every figure here is a round guess at a plausible range; none comes from a charging log.
Seeds below `HELD_OUT` are for fitting, and the rest for scoring.
"""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

HELD_OUT = 1_000_000
SHAPES = ("homes", "workplace", "solar", "depot", "street", "mixed", "scattered")


@attrs.frozen(kw_only=True, eq=False)
class Fleet:
    """Rows of vehicles, the load beside them, and the public limits of both adjacencies."""

    name: str
    max_rate: Array  # (rows, T) kW
    energy: Array  # (rows,) kWh
    base_load: Array  # (T,) kW for each vehicle
    slot_hours: float
    event: dict[str, Any]
    record: dict[str, Any]


def _stays(kind: str, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The clock hour of arrival and the hours parked."""
    if kind == "homes":
        arrive = rng.normal(rng.uniform(17, 20), rng.uniform(1.5, 3.5), rows)
        leave = rng.normal(rng.uniform(30.5, 33), rng.uniform(0.7, 2), rows)
        leave += (rng.random(rows) < rng.uniform(0, 0.4)) * rng.exponential(6, rows)
        return arrive, leave - arrive
    if kind == "workplace":
        arrive = rng.normal(rng.uniform(7, 9.5), rng.uniform(0.7, 2), rows)
        return arrive, rng.normal(rng.uniform(6.5, 9.5), rng.uniform(1, 2.5), rows)
    if kind == "depot":
        shift = rng.uniform(0, 24) + rng.uniform(3, 10) * (rng.random(rows) < rng.uniform(0, 0.5))
        arrive = shift + rng.normal(0, rng.uniform(0.3, 1.2), rows)
        return arrive, rng.normal(rng.uniform(7, 13), 0.8, rows)
    arrive = rng.normal(rng.uniform(12, 16), rng.uniform(3, 5), rows)
    return arrive, rng.lognormal(np.log(rng.uniform(1.5, 4)), 0.7, rows)


def _base_load(shape: str, hours: Array, rng: np.random.Generator) -> Array:
    """A daily curve with a mean near one."""

    def bump(centre: float, width: float, power: float = 2) -> Array:
        return np.exp(-0.5 * np.abs(((hours - centre + 12) % 24 - 12) / width) ** power)

    load = rng.uniform(0.3, 0.9) + rng.uniform(0.3, 0.8) * bump(rng.uniform(13.5, 15.5), 7, 6)
    if rng.random() < (0.7 if shape == "workplace" else 0.15):
        load = rng.uniform(0.2, 0.8) + 1.5 * bump(rng.uniform(12, 13.5), rng.uniform(3.5, 5), 4)
        load -= rng.uniform(0, 0.4) * bump(rng.uniform(12.5, 14), 1)
    else:
        load += rng.uniform(0.2, 0.9) * bump(rng.uniform(18, 20.5), rng.uniform(1.2, 2.5))
        load += rng.uniform(0, 0.4) * bump(rng.uniform(7, 9), rng.uniform(0.8, 1.5))
    load /= load.mean()
    if shape == "solar" or rng.random() < 0.1:
        load -= rng.uniform(0.4, 1.2) * bump(13, rng.uniform(2, 3))
    load += rng.choice([0, 0.003, 0.02]) * rng.normal(size=len(hours))
    return np.asarray(load, dtype=np.float64)


def fleet(seed: int, shape: str | None = None, rows: int | None = None) -> Fleet:
    """Draw the shape, the horizon, the vehicles and the limits."""
    rng = np.random.default_rng(seed)
    shape = shape or SHAPES[seed % len(SHAPES)]
    rows = rows or int(rng.choice([100, 300] if shape == "scattered" else [300, 1000, 1000]))
    slot_hours = float(rng.choice([1 / 6, 0.25, 0.5, 1], p=[0.05, 0.6, 0.22, 0.13]))
    span = float(rng.choice([14, 24, 48], p=[0.1, 0.83, 0.07]))
    kind = {"solar": rng.choice(["homes", "workplace"]), "mixed": "homes"}.get(shape, shape)
    start = {"homes": 12.0, "workplace": 0.0}.get(kind, rng.uniform(0, 24))
    if shape == "scattered":
        span, start = float(rng.integers(10, 25)), rng.uniform(12, 21)
    elif span == 14:
        start += 5
    elif rng.random() < 0.2:
        start = rng.uniform(0, 24)
    slot_hours = max(slot_hours, 0.5) if span == 48 else slot_hours
    hours: Array = start + slot_hours * np.arange(0.5, round(span / slot_hours), dtype=np.float64)

    arrive, stay = _stays(kind, rows, rng)
    others = {"street": rng.uniform(0, 0.35)}
    if shape == "mixed":
        others["workplace"] = rng.uniform(0.2, 0.6)
    for other, share in others.items():
        chosen = rng.random(rows) < share
        arrive, stay = np.where(chosen, _stays(other, rows, rng), (arrive, stay))
    stay = np.clip(stay, slot_hours, 24)
    arrive = start + (arrive - start) % 24 + 24 * rng.integers(0, max(1, int(span) // 24), rows)
    parked = (hours >= arrive[:, None]) & (hours < (arrive + stay)[:, None])
    if rng.random() < 0.4:  # the day repeats, so a stay past the end returns at the start
        parked |= hours + max(span, 24) < (arrive + stay)[:, None]
    if shape == "scattered":
        parked, stay = rng.random(parked.shape) < rng.uniform(0.3, 0.9), np.zeros(rows)

    top = float(rng.choice([3.7, 7.4, 11, 22], p=[0.2, 0.5, 0.2, 0.1]))
    rate = top * rng.choice([1, 0.5, 0.3], size=rows, p=rng.dirichlet([2, 1, 0.3]))
    typical = rng.uniform(6, 16) * (top / 7.4) ** 0.5 * (2 if shape == "depot" else 1)
    spread = rng.uniform(0.08, 0.4) if shape in ("depot", "scattered") else rng.uniform(0.45, 1)
    energy = typical * rng.gamma(spread**-2, spread**2, rows)
    if spread > 0.45 and seed // len(SHAPES) % 3:  # a few fill a large battery, and pass the limit
        energy = typical * np.minimum(rng.lognormal(-(spread**2) / 2, spread, rows), 6)
        rate *= rng.uniform(0.8, 1, rows)
    hours_parked = parked.sum(axis=1) * slot_hours
    energy *= np.minimum(1, (hours_parked + 1e-9) / (stay + 1e-9))
    energy = np.minimum(energy, rate * hours_parked * rng.uniform(0.6, 1, rows))
    if rng.random() < 0.15:
        energy *= rng.random(rows) < rng.uniform(0.4, 1)  # some people are away

    penetration = np.exp(rng.uniform(np.log(0.1), np.log(1.0)))
    limit = {"rate_limit": top} if rng.random() < 0.85 else {}
    hidden = float(rng.choice([0.25, 1, 2], p=[0.12, 0.76, 0.12]))
    return Fleet(
        name=shape,
        max_rate=parked * rate[:, None],
        energy=energy,
        base_load=_base_load(shape, hours, rng) * energy.mean() / span / penetration,
        slot_hours=slot_hours,
        event={"delta_rate": top * hidden / slot_hours, "delta_energy": 3 * hidden, **limit},
        record={"energy_limit": typical * (1 + spread * rng.uniform(1.5, 5)), **limit},
    )
