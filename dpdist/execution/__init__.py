"""The users' side of a solve: project and sum, in this process or on Dask."""

from dpdist.execution.dask import DaskExecutor
from dpdist.execution.local import LocalExecutor

__all__ = ["DaskExecutor", "LocalExecutor"]
