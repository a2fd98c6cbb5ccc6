"""General constraint sets and objectives. EV charging is in :mod:`dpdist.problems.ev_charging`."""

from dpdist.hookspecs import hookimpl
from dpdist.interfaces import ConstraintSet, Objective
from dpdist.model.wrappers.located import Located
from dpdist.model.wrappers.mapped import Mapped
from dpdist.model.wrappers.with_cost import WithCost
from dpdist.problems.objectives import Linear, SmoothPeak, SoftCapacity, Tracking, WeightedSum
from dpdist.problems.sets import Ball, BoundedSum, Box

__all__ = [
    "Ball",
    "BoundedSum",
    "Box",
    "Linear",
    "Located",
    "Mapped",
    "SmoothPeak",
    "SoftCapacity",
    "Tracking",
    "WeightedSum",
    "WithCost",
]


@hookimpl
def dpdist_objectives() -> dict[str, type[Objective]]:
    return {
        "linear": Linear,
        "smooth-peak": SmoothPeak,
        "soft-capacity": SoftCapacity,
        "tracking": Tracking,
        "weighted-sum": WeightedSum,
    }


@hookimpl
def dpdist_constraint_sets() -> dict[str, type[ConstraintSet]]:
    return {
        "ball": Ball,
        "bounded-sum": BoundedSum,
        "box": Box,
        "located": Located,
        "mapped": Mapped,
        "with-cost": WithCost,
    }
