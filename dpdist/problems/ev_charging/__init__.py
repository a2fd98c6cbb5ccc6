"""Electric-vehicle charging, the paper's case study, and the model for a plugin of your own.

The plugin is the set in ``charging.py`` and the cost in ``objective.py``. The folders hold what a
plugin can do without: a compiled ``kernel``, file ``readers``, and ``planning`` from a log.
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
