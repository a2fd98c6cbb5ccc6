"""Use any convex set that you can write in CVXPY as a dpdist constraint set."""

from dpdist import ConstraintSet, hookimpl
from dpdist_cvxpy._set import CvxpySet

__all__ = ["CvxpySet"]


@hookimpl
def dpdist_constraint_sets() -> dict[str, type[ConstraintSet]]:
    return {"cvxpy": CvxpySet}
