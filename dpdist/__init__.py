"""Differentially private distributed constrained optimization."""

from dpdist import bounds, execution, mechanisms, registry, schedules, tuning
from dpdist.algorithms.base import Settings
from dpdist.coordinator.result import Round
from dpdist.errors import BudgetError, DPDistError, InputError, PluginError, ProtocolError, RowError
from dpdist.hookspecs import hookimpl
from dpdist.interfaces import (
    Algorithm,
    ConstraintSet,
    Examples,
    Mechanism,
    Objective,
    Plan,
    Question,
    Setup,
    StepSchedule,
    Vote,
)
from dpdist.limits import Limit, Outlook
from dpdist.model.description import Description, Group
from dpdist.model.problem import Problem
from dpdist.model.users import Users
from dpdist.population import Population
from dpdist.privacy.budget import Budget
from dpdist.privacy.encoding import Encoding
from dpdist.privacy.guarantee import Guarantee
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.result import PrivateResult, PublicResult, Result
from dpdist.signals import Signal
from dpdist.site.optimum import Optimum, optimum
from dpdist.site.result import PrivateTrace
from dpdist.site.site import Site
from dpdist.solver import Coordinator, Solver

__all__ = [
    "Algorithm",
    "Budget",
    "BudgetError",
    "ConstraintSet",
    "Coordinator",
    "DPDistError",
    "Description",
    "Encoding",
    "Examples",
    "Group",
    "Guarantee",
    "InputError",
    "Limit",
    "Mechanism",
    "Objective",
    "Optimum",
    "Outlook",
    "Plan",
    "PluginError",
    "Population",
    "PrivateResult",
    "PrivateTrace",
    "Problem",
    "ProtocolError",
    "PublicResult",
    "Question",
    "Result",
    "Round",
    "RowError",
    "Sensitivity",
    "Settings",
    "Setup",
    "Signal",
    "Site",
    "Solver",
    "StepSchedule",
    "Users",
    "Vote",
    "bounds",
    "execution",
    "hookimpl",
    "mechanisms",
    "optimum",
    "registry",
    "schedules",
    "tuning",
]
