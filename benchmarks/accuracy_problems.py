"""Problems made from the synthetic fleets: charging itself, and others of the same horizon."""

import numpy as np
from accuracy_fleets import Array, Fleet, fleet

from dpdist import Objective, Problem, Sensitivity, Users
from dpdist.problems import Ball, BoundedSum, Box, SmoothPeak, SoftCapacity, Tracking, WeightedSum
from dpdist.problems.ev_charging import EVCharging, LoadVariance

SETS = ("battery", "curtail", "ball", "mixed", "unordered")
OBJECTIVES = ("track", "peak", "capacity")


def charging(source: Fleet, size: int, *, record: bool) -> Problem:
    """Level the load with `size` vehicles, a multiple of the fleet's rows."""
    constraint = EVCharging(
        slot_hours=source.slot_hours, **(source.record if record else source.event)
    )
    rows = len(source.energy)
    params = {"max_rate": source.max_rate, "energy": source.energy}
    users = Users(constraint, params, counts=np.full(rows, size // rows))
    return Problem(LoadVariance(source.base_load, households=size), users)


def general(seed: int, size: int) -> tuple[str, Problem]:
    """A name and a problem for `size` users, a multiple of 200, that is not plain charging."""
    rng, source = np.random.default_rng([seed, 1]), fleet(seed, rows=100)
    kind, goal = SETS[seed % len(SETS)], OBJECTIVES[seed % len(OBJECTIVES)]
    rows, slots = source.max_rate.shape
    base = source.base_load / np.abs(source.base_load).mean()
    power = rng.uniform(0.15, 1) * rng.gamma(4, 0.25, (rows, 1))
    there = np.where(rng.random((rows, 1)) < rng.uniform(0.1, 1), 1.0, source.max_rate > 0)
    counts, margin = np.full(rows, size // rows), rng.uniform(1, 2.5)
    limit, zeros = power * there, np.zeros(rows)
    radius = Sensitivity.clipped(l1=margin * limit.sum(axis=1).mean())
    stores = {"upper": limit, "lower": -limit, "min_total": zeros, "max_total": zeros}
    if kind == "battery":
        users = [Users(BoundedSum(clip=radius), stores, counts=counts)]
    elif kind == "curtail":
        box = Box(delta=power.mean() * slots * rng.uniform(0.02, 0.3))
        users = [Users(box, {"upper": limit * 0.3, "lower": -limit}, counts=counts)]
    elif kind == "ball":
        radii = power[:, 0] * np.sqrt(slots) / 3
        ball = Ball(clip=Sensitivity.clipped(l2=margin * radii.mean()))
        users = [Users(ball, {"radius": radii, "center": limit * 0.2}, counts=counts)]
    else:
        base = source.base_load
        vehicles = charging(source, size, record=bool(rng.integers(2))).users[0]
        users = [vehicles]
        if kind == "mixed":
            users = [
                Users(vehicles.constraint, vehicles.params, counts=counts // 2),
                Users(BoundedSum(clip=radius), stores, counts=counts // 2),
            ]
    objective = cost_of(goal, base * size, rng, time_series=kind != "unordered")
    return f"{kind}, {goal}", Problem(objective, users)


def cost_of(
    goal: str, base: Array, rng: np.random.Generator, *, time_series: bool = True
) -> Objective:
    """One of `OBJECTIVES`, for a total base load."""
    scale, slots = np.abs(base).mean(), len(base)
    if goal == "peak":
        return SmoothPeak(base, scale * rng.uniform(0.03, 0.2), time_series=time_series)
    tariff = np.repeat(rng.random(4), slots // 4 + 1)[:slots] * scale * rng.choice([0, 0.5])
    tracking = Tracking(-base, prices=tariff, time_series=time_series)
    if goal == "track":
        return tracking
    limit = SoftCapacity(base, np.quantile(base, rng.uniform(0.6, 1)), time_series=time_series)
    return WeightedSum([tracking, limit], weights=[1, rng.uniform(2, 30)])
