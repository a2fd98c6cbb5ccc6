"""Electric-vehicle charging: the paper's case study, and a model for your own plugin.

The plugin itself is two classes: the constraint set :class:`EVCharging` and the objective
:class:`LoadVariance`. The subpackages add what a plugin does not need: a compiled ``kernel`` for
speed, :mod:`~dpdist.problems.ev_charging.readers` for real files, and
:mod:`~dpdist.problems.ev_charging.planning` to schedule a charging log.
"""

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
