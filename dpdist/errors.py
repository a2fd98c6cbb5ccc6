"""The exceptions that dpdist raises on purpose, and its warnings."""

import inspect
import warnings

PAID_NOTE = "The budget was charged. What it paid for is in this exception's public_result."


def attach_public_result(error: BaseException, public: object) -> None:
    """Attach the public result that was paid for to `error`, for whoever catches it."""
    vars(error)["public_result"] = public
    if PAID_NOTE not in getattr(error, "__notes__", []):
        error.add_note(PAID_NOTE)


class DPDistError(Exception):
    """Base class of every error that dpdist raises on purpose.

    Each message names what is wrong and how to fix it. A message can quote a user's data, so keep
    it out of public logs.

    Examples
    --------
    >>> from dpdist import DPDistError, InputError
    >>> issubclass(InputError, DPDistError)
    True
    """


class InputError(DPDistError, ValueError):
    """An argument, a user's data or a file cannot be used.

    It is also a ``ValueError``. The message may quote private data, so show it only to someone who
    may see that data.

    Examples
    --------
    >>> from dpdist import Solver
    >>> Solver(epsilon=0)
    Traceback (most recent call last):
    dpdist.errors.InputError: epsilon is 0. Give a number above 0.
    """


class RowError(InputError):
    """One user's row of params cannot be used.

    Raise it from :meth:`ConstraintSet.validate`. It is an :class:`InputError`, and its arguments
    are also its attributes.

    Parameters
    ----------
    row
        The index of the row within the batch that ``validate`` was given. dpdist converts it to the
        index within the whole :class:`Users`.
    field
        The name of the param that is wrong.
    message
        What is wrong, and how to fix it.

    Examples
    --------
    >>> from dpdist import RowError
    >>> print(RowError(3, "upper", "-1.0 is negative. Use 0 for a closed slot."))
    row 3, upper: -1.0 is negative. Use 0 for a closed slot.
    """

    def __init__(self, row: int, field: str, message: str) -> None:
        super().__init__(row, field, message)
        self.row, self.field, self.message = int(row), field, message

    def __str__(self) -> str:
        return f"row {self.row}, {self.field}: {self.message}"


class UnknownNameError(InputError, KeyError):
    """No component is registered under a name. The message lists close matches."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote it


class PluginError(DPDistError):
    """A component broke its interface, for example by returning a wrong shape or NaN.

    The message names the component's class and the method.

    Examples
    --------
    >>> from dpdist import ConstraintSet, Description, Group
    >>> from dpdist.problems import Tracking
    >>> class Careless(ConstraintSet):
    ...     def project(self, points, *, upper): ...
    ...     def sensitivity(self):
    ...         return 1.0
    >>> Description(Tracking([1.0]), Group(Careless()), size=100)
    Traceback (most recent call last):
    dpdist.errors.PluginError: Careless.sensitivity returned 1.0. Return dpdist.Sensitivity...
    """


class BudgetError(DPDistError):
    """A charge would overspend a :class:`Budget`, or its file cannot be trusted.

    Examples
    --------
    >>> from dpdist import Budget
    >>> Budget(1.0).charge(2.0)
    Traceback (most recent call last):
    dpdist.errors.BudgetError: ...
    """


class ProtocolError(DPDistError):
    """A message between a coordinator and a site is duplicate, stale, malformed or missing.

    Examples
    --------
    >>> from dpdist import Coordinator, Description, Group, Solver
    >>> from dpdist.problems import Box, Tracking
    >>> description = Description(Tracking([30.0, 70.0]), Group(Box(delta=1.0), size=100))
    >>> Coordinator(Solver(epsilon=1.0, rounds=3), description, ["north"]).advance([])
    Traceback (most recent call last):
    dpdist.errors.ProtocolError: Missing answers from ['north'] in round 1. Send them...
    """


class LimitWarning(RuntimeWarning):
    """A limit on the total does not hold, or probably will not. Simulations filter these out."""


def warn(message: str, category: type[RuntimeWarning] = RuntimeWarning) -> None:
    """Issue a warning that points to the first line of the call stack outside dpdist.

    Python shows a warning only once per source line, so pointing inside dpdist would hide repeats.
    """
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("dpdist."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
