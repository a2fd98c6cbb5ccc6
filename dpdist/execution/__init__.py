"""Executors, which decide where the users' side of a solve runs: in this process, or on Dask.

Pass one as ``executor=`` to :class:`~dpdist.Solver`, :class:`~dpdist.Site` or
:func:`~dpdist.optimum`. An executor only projects signals and adds up the answers. Noise is always
drawn by the coordinator. :doc:`/distributed` shows how to use them.
"""

from dpdist.execution.dask import DaskExecutor
from dpdist.execution.local import LocalExecutor

__all__ = ["DaskExecutor", "LocalExecutor"]
