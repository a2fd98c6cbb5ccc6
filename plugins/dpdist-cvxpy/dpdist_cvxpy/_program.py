"""The CVXPY model.

dpdist imports every installed plugin, so this module and CVXPY are only imported on first use.
"""

import pickle
import threading
from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from dpdist import InputError
from dpdist_cvxpy._cones import Array
from dpdist_cvxpy._scaling import ConicSet
from dpdist_cvxpy._search import Search

# CVXPY stores values inside its parameters, and its counter for object ids is not thread-safe.
_LOCK = threading.RLock()


class EmptySetError(Exception):
    """One user's params do not describe a set. The arguments are the param and the reason."""


class Program:
    """Minimises ``curvature * |x|^2 / 2 + prices @ x`` over one user's set at a time."""

    def __init__(self, variable: Any, constraints: Iterable[Any], next_id: int = 0) -> None:
        constraints = list(constraints) if isinstance(constraints, Iterable) else [constraints]
        _check_types(variable, constraints)
        with _LOCK:
            # CVXPY identifies objects by id. A model from another process keeps its ids, so move
            # the counter past them, or new objects here could get the same ids.
            ID_COUNTER.count = max(ID_COUNTER.count, next_id)
            self._model = _blank_copy(variable, constraints)
            self._x, constraints = _blank_copy(variable, constraints)
            parameters = _over(self._x, constraints).parameters()
            _check_model(self._x, constraints, parameters)
            self._parameters = {parameter.name(): parameter for parameter in parameters}
            # This cost is never minimised. It labels the slots, to find them in CVXPY's conic form.
            marks = np.arange(1.0, self._x.size + 1)
            self._problem = cp.Problem(cp.Minimize(marks @ self._x), constraints)
            self._compiles_once = all(constraint.is_dpp() for constraint in constraints)
        self.dimension: int = self._x.size
        self.shapes = {name: parameter.shape for name, parameter in self._parameters.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model that has never held a user's values."""
        return type(self), (*self._model, ID_COUNTER.count)

    def solve(self, curvature: float, prices: Array, row: Mapping[str, Array]) -> Array:
        """The minimiser for the params `row`, or NaN if the solver finds none."""
        allocation = np.full(self.dimension, np.nan)
        if not np.isfinite(prices).all():
            return allocation
        with np.errstate(all="ignore"):
            with _LOCK:
                for name, value in row.items():
                    try:
                        self._parameters[name].value = value
                    except ValueError as error:
                        reason = f"{error} Change the value, or how the Parameter is declared."
                        raise EmptySetError(name, reason) from None
                data = self._run()
            if data is None:
                return allocation
            columns = np.flatnonzero(data["c"])
            slots = data["c"][columns].astype(np.int64) - 1  # a sparse variable omits some slots
            search = Search(ConicSet.from_data(data, columns), curvature, prices[slots])
            found = search.minimizer()
        if found is not None:
            allocation[:] = 0.0
            allocation[slots] = found
        elif search.looks_empty:
            reason = "no point meets the constraints with these values. Relax one of them."
            raise EmptySetError(", ".join(row), reason)
        return allocation

    def _run(self) -> Any:
        """Run CVXPY's reductions to conic form, or return None if they fail for these values."""
        try:
            data, _, _ = self._problem.get_problem_data(
                cp.CLARABEL, ignore_dpp=not self._compiles_once, solver_opts={}
            )
        except (cp.SolverError, ValueError, ArithmeticError):
            return None
        return data


def _over(variable: Any, constraints: list[Any]) -> Any:
    """A dummy problem over the set, because CVXPY only lists the leaves of a whole problem."""
    return cp.Problem(cp.Minimize(cp.sum(variable)), constraints)


def _blank_copy(variable: Any, constraints: list[Any]) -> tuple[Any, list[Any]]:
    """A copy of the model without values. The model is public, and a value could be private."""
    variable, constraints = pickle.loads(pickle.dumps((variable, constraints)))
    problem = _over(variable, constraints)
    duals = [dual for constraint in constraints for dual in constraint.dual_variables]
    for leaf in (*problem.parameters(), *problem.variables(), *duals):
        leaf.value = None
    return variable, constraints


def _check_types(variable: Any, constraints: list[Any]) -> None:
    if not isinstance(variable, cp.Variable) or variable.ndim != 1 or variable.is_complex():
        raise InputError(f"variable is {variable!r}. Give a real cvxpy.Variable of shape (T,).")
    for index, constraint in enumerate(constraints):
        if not isinstance(constraint, cp.Constraint):
            raise InputError(
                f"constraints[{index}] is a {type(constraint).__name__}. "
                "Give CVXPY constraints, such as x <= upper."
            )


def _check_model(variable: Any, constraints: list[Any], parameters: list[Any]) -> None:
    for index, constraint in enumerate(constraints):
        if not constraint.is_dcp():
            raise InputError(
                f"constraints[{index}], {constraint}, is not convex by CVXPY's rules (DCP). "
                "Rewrite it, or declare a sign, as in Parameter(nonneg=True)."
            )
    if _over(variable, constraints).is_mixed_integer():
        raise InputError("An integer or boolean variable makes the set non-convex. Relax it.")
    names = [parameter.name() for parameter in parameters]
    if not names:
        raise InputError(
            "The constraints contain no Parameter, so no user's data can enter them. "
            'Write each private quantity as cvxpy.Parameter(shape, name="...").'
        )
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two parameters are named {name!r}. Give each its own name.")
