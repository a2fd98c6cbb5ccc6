"""Differentially private distributed constrained optimization.

Describe the users with :class:`Users`, state a :class:`Problem`, and solve it with a
:class:`Solver`. The solver broadcasts public vectors, called *signals*, and each user computes
their own allocation from those signals and their private data. The :class:`Result` has a public
side, which is differentially private, and a private side, which holds the allocations.

Examples
--------
A thousand users can each take up to 1 unit in each of two slots. Their total should follow a
target.

>>> from dpdist import Problem, Sensitivity, Solver, Users
>>> from dpdist.problems import Box, Tracking
>>> users = Users(Box(clip=Sensitivity.clipped(l1=2.0)), {"upper": np.ones((1000, 2))})
>>> result = Solver(epsilon=1.0, seed=0).solve(Problem(Tracking([300, 700]), users))
>>> result.private.aggregate.round(-2)
array([300., 700.])

The seed makes this example repeatable. Leave it out on real data: a seeded run protects nobody.
"""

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
