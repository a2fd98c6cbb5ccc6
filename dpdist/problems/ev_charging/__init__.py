"""Electric-vehicle charging, the paper's case study."""

from dpdist.hookspecs import hookimpl
from dpdist.interfaces import ConstraintSet, Objective
from dpdist.problems.ev_charging.charging import EVCharging
from dpdist.problems.ev_charging.objective import LoadVariance
from dpdist.problems.ev_charging.synthetic import synthetic_base_load, synthetic_fleet

__all__ = ["EVCharging", "LoadVariance", "synthetic_base_load", "synthetic_fleet"]


@hookimpl
def dpdist_constraint_sets() -> dict[str, type[ConstraintSet]]:
    return {"ev-charging": EVCharging}


@hookimpl
def dpdist_objectives() -> dict[str, type[Objective]]:
    return {"load-variance": LoadVariance}
