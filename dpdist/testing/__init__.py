"""Tools for plugin authors: a starter package, conformance checks and a privacy audit.

A *conformance check* tests one component against the rules that dpdist relies on.
:doc:`/conformance` shows how to run the checks, and :doc:`/reference/conformance-rules` lists every
rule. Nothing here needs pytest.
"""

# Each kind of component has its own module or folder, which uses `_shared.rules` to turn a table of
# rules into cases. To add another kind, start from `_schedules.py`, which is the shortest.
from dpdist.testing._algorithms import algorithm_cases, check_algorithm
from dpdist.testing._audit import audit
from dpdist.testing._mechanisms.check import check_mechanism, mechanism_cases
from dpdist.testing._objectives.check import check_objective, objective_cases
from dpdist.testing._scaffold.write import new_plugin
from dpdist.testing._schedules import check_schedule, schedule_cases
from dpdist.testing._sets.check import check_constraint_set, constraint_set_cases
from dpdist.testing._shared.rules import Case, ConformanceError, Report

__all__ = [
    "Case",
    "ConformanceError",
    "Report",
    "algorithm_cases",
    "audit",
    "check_algorithm",
    "check_constraint_set",
    "check_mechanism",
    "check_objective",
    "check_schedule",
    "constraint_set_cases",
    "mechanism_cases",
    "new_plugin",
    "objective_cases",
    "schedule_cases",
]
