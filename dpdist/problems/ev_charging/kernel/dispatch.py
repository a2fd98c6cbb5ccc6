"""Run the compiled loops on threads if numba is installed, and use NumPy otherwise.

This module starts its own threads, and the loops release the GIL. numba's ``parallel=True`` is not
safe here. With some threading layers it aborts the process when two Python threads enter it at
once, or after a fork, and Dask workers do both.
"""

import functools
import importlib
import itertools
import math
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dpdist._support.checks import Array, IntArray
from dpdist._support.waterfill import fill_cheapest, project_to_total
from dpdist.privacy.encoding import RESOLVED, Encoding

_Result = TypeVar("_Result")
# Waking a thread costs about as much as projecting this many entries.
_ENTRIES_PER_THREAD = 2**16


def project(points: Array, caps: Array, totals: Array) -> Array:
    """`project_to_total` for `points` and `caps` of shape (n, T) and `totals` of shape (n,)."""
    kernel = _kernel()
    if kernel is None or caps.size == 0:
        return project_to_total(points, caps, totals)
    shared = points.strides[0] == 0
    dense, caps, totals = _dense(points[:1] if shared else points), _dense(caps), _dense(totals)
    out, unsolved = np.empty(caps.shape), np.zeros(len(caps), dtype=np.bool_)
    _in_threads(
        lambda rows: kernel.project(
            dense if shared else dense[rows], caps[rows], totals[rows], out[rows], unsolved[rows]
        ),
        caps,
    )
    if unsolved.any():
        out[unsolved] = project_to_total(points[unsolved], caps[unsolved], totals[unsolved])
    return out


def minimize_linear(direction: Array, caps: Array, totals: Array) -> Array:
    """`fill_cheapest` for `direction` of shape (T,), `caps` (n, T) and `totals` (n,)."""
    kernel = _kernel()
    if kernel is None:
        return fill_cheapest(direction, caps, totals)
    order = _dense(np.argsort(direction, kind="stable"), np.int64)
    caps, totals, out = _dense(caps), _dense(totals), np.empty(caps.shape)
    _in_threads(lambda rows: kernel.fill_in_order(order, caps[rows], totals[rows], out[rows]), caps)
    return out


def sum_reports(
    point: Array, encoding: Encoding, counts: IntArray, caps: Array, totals: Array
) -> IntArray | None:
    """The summed reports of the projections of `point`, or None if the kernel does not apply."""
    kernel, rule = _kernel(), encoding.sensitivity
    # Unusual cases take the general path. Only public values decide this, because one user must
    # not be able to change how the others are rounded.
    plain = math.isinf(rule.clip_l2) and encoding.ceiling <= RESOLVED
    if kernel is None or not plain or not np.isfinite(point).all():
        return None
    points, caps, totals = _dense(point[None]), _dense(caps), _dense(totals)
    counts, unsolved = _dense(counts, np.int64), np.zeros(len(caps), dtype=np.bool_)
    order = _dense(np.argsort(-point, kind="stable"), np.int64)
    limits = (rule.upper, rule.clip_l1, encoding.grid, float(encoding.ceiling))
    parts = _in_threads(
        lambda rows: kernel.sum_reports(
            points, order, caps[rows], totals[rows], counts[rows], *limits, unsolved[rows]
        ),
        caps,
    )
    if unsolved.any():
        caps, totals = caps[unsolved], totals[unsolved]
        rest = project_to_total(np.broadcast_to(point, caps.shape), caps, totals)
        parts.append(counts[unsolved] @ encoding.encode(rest))
    sums: IntArray = functools.reduce(np.add, parts)
    return sums


def _kernel() -> Any:
    """The module of compiled loops, or None for the NumPy path."""
    return _import_kernel() if os.environ.get("DPDIST_DISABLE_NUMBA", "") in ("", "0") else None


@functools.cache
def _import_kernel() -> Any:
    try:
        numba = importlib.import_module("numba")
    except (ImportError, OSError):  # llvmlite raises OSError when its library does not load
        return None
    if numba.config.DISABLE_JIT:
        return None
    return importlib.import_module("dpdist.problems.ev_charging.kernel.loops")


def _dense(array: NDArray[Any], dtype: type = np.float64) -> NDArray[Any]:
    dense: NDArray[Any] = np.ascontiguousarray(array, dtype)
    return dense if dense.flags.aligned else dense.copy()


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="dpdist")


if hasattr(os, "register_at_fork"):  # a child inherits the pool but not its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _in_threads(work: Callable[[slice], _Result], caps: Array) -> list[_Result]:
    """Call `work` on consecutive slices of the rows of `caps`, one slice per thread."""
    threads = _import_kernel().numba.config.NUMBA_NUM_THREADS
    count = max(1, min(threads, len(caps), caps.size // _ENTRIES_PER_THREAD))
    cuts = [len(caps) * part // count for part in range(count + 1)]
    mine, *others = itertools.starmap(slice, itertools.pairwise(cuts))
    futures: list[Future[_Result] | None] = []
    for rows in others:
        try:
            futures.append(_pool(threads - 1).submit(work, rows))
        except RuntimeError:  # the interpreter is shutting down, or has no thread to spare
            futures.append(None)
    # A slice that no thread has started, because other callers keep the pool busy, is done here.
    return [work(mine)] + [
        work(rows) if future is None or future.cancel() else future.result()
        for rows, future in zip(others, futures, strict=True)
    ]
