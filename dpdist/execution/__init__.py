"""Where the users' side of a solve runs: in this process, or on Dask."""

from dpdist.execution.dask import DaskExecutor
from dpdist.execution.local import LocalExecutor

__all__ = ["DaskExecutor", "LocalExecutor"]
