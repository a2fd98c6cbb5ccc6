"""The exceptions that dpdist raises on purpose."""


class DPDistError(Exception):
    """Base class of every error below."""


class InputError(DPDistError, ValueError):
    """An argument, a user's data or a file cannot be used.

    The message may quote private data, so show it to the data's owner only.
    """


class RowError(InputError):
    """One user's row cannot be used. Raise it from :meth:`ConstraintSet.validate`.

    Parameters
    ----------
    row
        Index within the batch. dpdist converts it to the index within the whole `Users`.
    field
        Name of the parameter at fault.
    message
        What is wrong, and the remedy.

    Examples
    --------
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
    """A component broke its interface, for instance with a wrong shape or a NaN."""


class BudgetError(DPDistError):
    """A charge would overspend a :class:`Budget`, or its file cannot be trusted."""


class ProtocolError(DPDistError):
    """A message between a coordinator and a site is duplicate, stale, malformed or missing."""
