"""Every call into CVXPY. dpdist imports each installed plugin, so this loads on first use."""

import copy
import threading
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from dpdist import InputError

Array: TypeAlias = NDArray[np.float64]

# CVXPY keeps values inside its parameters and numbers its objects from one unguarded counter.
_LOCK = threading.RLock()
# The error in a projection can be the root of the duality gap, so aim far below Clarabel's
# default. Its "almost solved" then stands for about what "solved" does by default.
_OPTIONS = {
    "tol_gap_abs": 1e-14,
    "tol_gap_rel": 1e-14,
    "tol_feas": 1e-12,
    "reduced_tol_gap_abs": 1e-8,
    "reduced_tol_gap_rel": 1e-8,
    "reduced_tol_feas": 1e-8,
    "max_threads": 1,
}


class EmptySetError(Exception):
    """One user's params describe no set. The arguments are the field and the reason."""


class Program:
    """Minimises ``curvature * |x|^2 / 2 + prices @ x`` over one user's set at a time."""

    def __init__(self, variable: Any, constraints: Iterable[Any]) -> None:
        constraints = list(constraints) if isinstance(constraints, Iterable) else [constraints]
        _check_types(variable, constraints)
        with _LOCK:
            # A deep copy gets fresh ids. Those of an unpickled model come from another process,
            # and could clash with the ones that CVXPY hands out here.
            self._model = copy.deepcopy((variable, constraints))
            for parameter in _parameters(*self._model):
                parameter.value = None  # it could be someone's data, and the model is public
            self._x, constraints = copy.deepcopy(self._model)
            parameters = _parameters(self._x, constraints)
            _check_model(self._x, constraints, parameters)
            self._parameters = {parameter.name(): parameter for parameter in parameters}
            self._curvature, self._prices = cp.Parameter(nonneg=True), cp.Parameter(self._x.size)
            cost = self._curvature * cp.sum_squares(self._x) / 2 + self._prices @ self._x
            self._problem = cp.Problem(cp.Minimize(cost), constraints)
            self._compiles_once = all(constraint.is_dpp() for constraint in constraints)
        self.dimension: int = self._x.size
        self.shapes = {name: parameter.shape for name, parameter in self._parameters.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model that has never held a user's values."""
        return type(self), self._model

    def solve(self, curvature: float, prices: Array, row: Mapping[str, Array]) -> Array:
        """The minimiser for the params `row`, or NaN if the solver finds none."""
        # Without this, the solver takes a far point for a sign that the set is empty.
        scale = max(curvature, float(np.abs(prices).max())) or 1.0
        if not np.isfinite(prices).all():
            return np.full(self.dimension, np.nan)
        with _LOCK:
            self._curvature.value, self._prices.value = curvature / scale, prices / scale
            for name, value in row.items():
                try:
                    self._parameters[name].value = value
                except ValueError as error:
                    reason = f"{error} Change the value, or how the Parameter is declared."
                    raise EmptySetError(name, reason) from None
            solution = self._run()
        if solution is not None and solution.status == cp.INFEASIBLE:
            reason = "no point meets the constraints with these values. Relax one of them."
            raise EmptySetError(", ".join(row), reason)
        if solution is None or solution.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return np.full(self.dimension, np.nan)
        return np.asarray(solution.primal_vars[self._x.id], dtype=np.float64).ravel()

    def _run(self) -> Any:
        """The steps of ``Problem.solve``, less the warnings that one user's data could set off."""
        try:
            with np.errstate(all="ignore"):
                data, chain, inverse = self._problem.get_problem_data(
                    cp.CLARABEL, ignore_dpp=not self._compiles_once, solver_opts={}
                )
                # With no cache, each user gets a new solver that knows nothing of the last.
                raw = chain.solver.solve_via_data(data, False, False, dict(_OPTIONS), None)
                return chain.invert(raw, inverse)
        except (cp.SolverError, ValueError, ArithmeticError):
            return None


def _parameters(variable: Any, constraints: list[Any]) -> list[Any]:
    return list(cp.Problem(cp.Minimize(cp.sum(variable)), constraints).parameters())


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
    if cp.Problem(cp.Minimize(cp.sum(variable)), constraints).is_mixed_integer():
        raise InputError("An integer or boolean variable makes the set non-convex. Relax it.")
    names = [parameter.name() for parameter in parameters]
    if not names:
        raise InputError(
            "The constraints hold no Parameter, so no user's data can enter them. "
            'Write each private quantity as cvxpy.Parameter(shape, name="...").'
        )
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two parameters are named {name!r}. Give each its own name.")
