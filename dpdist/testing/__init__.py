"""For plugin authors: a starter package, conformance checks and a privacy audit.

None of it needs pytest.
"""

from dpdist.testing._audit import audit
from dpdist.testing._mechanisms import check_mechanism, mechanism_cases
from dpdist.testing._objectives import check_objective, objective_cases
from dpdist.testing._rules import Case, ConformanceError, Report
from dpdist.testing._scaffold import new_plugin
from dpdist.testing._schedules import check_schedule, schedule_cases
from dpdist.testing._sets import check_constraint_set, constraint_set_cases

__all__ = [
    "Case",
    "ConformanceError",
    "Report",
    "audit",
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
