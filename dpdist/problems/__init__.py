"""General constraint sets and objectives. EV charging is in :mod:`dpdist.problems.ev_charging`."""

from dpdist.hookspecs import hookimpl
from dpdist.interfaces import ConstraintSet, Objective
from dpdist.problems.objectives import SmoothPeak, SoftCapacity, Tracking, WeightedSum
from dpdist.problems.sets import Ball, BoundedSum, Box

__all__ = ["Ball", "BoundedSum", "Box", "SmoothPeak", "SoftCapacity", "Tracking", "WeightedSum"]


@hookimpl
def dpdist_objectives() -> dict[str, type[Objective]]:
    return {
        "smooth-peak": SmoothPeak,
        "soft-capacity": SoftCapacity,
        "tracking": Tracking,
        "weighted-sum": WeightedSum,
    }


@hookimpl
def dpdist_constraint_sets() -> dict[str, type[ConstraintSet]]:
    return {"ball": Ball, "bounded-sum": BoundedSum, "box": Box}
