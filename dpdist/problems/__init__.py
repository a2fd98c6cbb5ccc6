"""General constraint sets and objectives. EV charging is in :mod:`dpdist.problems.ev_charging`."""

from dpdist.hookspecs import hookimpl
from dpdist.interfaces import Objective
from dpdist.problems.objectives import SmoothPeak, SoftCapacity, Tracking, WeightedSum

__all__ = ["SmoothPeak", "SoftCapacity", "Tracking", "WeightedSum"]


@hookimpl
def dpdist_objectives() -> dict[str, type[Objective]]:
    return {
        "smooth-peak": SmoothPeak,
        "soft-capacity": SoftCapacity,
        "tracking": Tracking,
        "weighted-sum": WeightedSum,
    }
