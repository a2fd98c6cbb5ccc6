"""Differentially private distributed constrained optimization."""

from dpdist.errors import (
    BudgetError,
    DPDistError,
    InputError,
    PluginError,
    ProtocolError,
    RowError,
)
from dpdist.hookspecs import hookimpl
from dpdist.interfaces import ConstraintSet, Mechanism, Objective, StepSchedule
from dpdist.privacy.encoding import Encoding
from dpdist.privacy.sensitivity import Sensitivity

__all__ = [
    "BudgetError",
    "ConstraintSet",
    "DPDistError",
    "Encoding",
    "InputError",
    "Mechanism",
    "Objective",
    "PluginError",
    "ProtocolError",
    "RowError",
    "Sensitivity",
    "StepSchedule",
    "hookimpl",
]
