"""Optional dependencies."""

import importlib
from typing import Any

from dpdist.errors import DPDistError


class MissingExtraError(DPDistError, ImportError):
    """A feature needs a package from one of dpdist's extras."""


def require(module: str, *, extra: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which did not import ({error}). "
            f'Install the {extra} extra: pip install ".[{extra}]" in the dpdist checkout.'
        ) from error
