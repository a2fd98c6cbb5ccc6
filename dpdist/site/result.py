"""The side of a result that may not be published."""

import functools
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray, read_only
from dpdist.errors import InputError
from dpdist.execution.base import Executor, Session, add_up
from dpdist.execution.local import LocalExecutor
from dpdist.interfaces import Objective
from dpdist.model.shard import BATCH_ENTRIES, Shard
from dpdist.privacy.encoding import clip
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.registry.guards import blaming
from dpdist.site.allocations import History, Settlement
from dpdist.site.responses import Faults, Tally

#: Allocations up to this size are computed with the result; larger ones when asked for.
_EAGER_BYTES = 200 * 2**20


@attrs.frozen
class _Layout:
    """Where one group's rows lie among the allocations, and what limits its reports."""

    rows: slice
    starts: IntArray | None
    sensitivity: Sensitivity


@attrs.frozen(kw_only=True, eq=False)
class PrivateTrace:
    """How a solve would have ended after each round. It has no noise, so publish none of it.

    A round in which a set left some row without an allocation has NaN throughout.

    Attributes
    ----------
    aggregate
        Shape (rounds, T): the sum of the allocations.
    cost
        Shape (rounds,): the objective at that sum.
    violation
        Shape (rounds,): the most by which a constraint is broken, in the units of an allocation.
        A problem's only constraints are its users' sets, so this is the largest change that
        projecting an allocation makes to any entry. For a sound convex set that is rounding error.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> problem = Problem(Tracking([30, 70]), Users(Box(delta=1.0), {"upper": np.ones((100, 2))}))
    >>> private = Solver(epsilon=1.0, rounds=3).solve(problem).private
    >>> private.trace.cost.shape, private.trace.violation
    ((3,), array([0., 0., 0.]))
    """

    aggregate: Array = attrs.field(repr=False)
    cost: Array
    violation: Array


class PrivateResult:
    """The side of a result that is computed from users' data with no noise.

    Row ``i`` of the allocations is for user ``i`` alone. The rest is for whoever is trusted
    with all of the data. Publish none of it.

    Attributes
    ----------
    aggregate : ndarray
        Shape (T,): the sum of all users' allocations. It is NaN if any allocation was lost.
    partial_aggregate : ndarray
        Shape (T,): the sum of the allocations that were not lost.
    failed : ndarray
        The rows for which a clipped set raised or returned NaN or infinity in some round. They
        reported zeros in that round. If that leaves a row's allocation not finite, it is *lost*.
    failure : str or None
        What went wrong first, or None if no row failed. It may quote a user's data.

    Examples
    --------
    See :class:`Result`.
    """

    aggregate: Array
    partial_aggregate: Array
    failed: IntArray
    failure: str | None = None
    _lost: int = 0
    _objective: Objective | None
    _layouts: list[_Layout]
    _kept: Array | None
    _recompute: Callable[[], Iterator[tuple[int, Array, Tally]]] | None
    _history: Callable[[], History] | None = None

    @classmethod
    def _settle(
        cls,
        settlement: Settlement,
        shards: Sequence[Shard],
        executor: Executor,
        session: Session,
        objective: Objective | None,
        faults: Faults,
    ) -> Self:
        dimension = len(settlement.moves[0].signal)

        def reopen() -> Session:
            return (executor if executor._running else LocalExecutor())._open(shards, dimension)

        def recompute() -> Iterator[tuple[int, Array, Tally]]:
            with reopen() as reopened:
                yield from reopened.stream(settlement.rows)

        def history() -> History:
            rounds = len(settlement.moves)
            nobody = History(np.zeros((rounds, dimension)), np.zeros(rounds))
            with reopen() as reopened:
                return reopened.total(settlement.history) or nobody

        result = cls()
        result._history = history
        result.aggregate = np.zeros(dimension)
        result.failed, result.failure = faults.rows, faults.cause
        result._objective, result._kept, result._recompute = objective, None, recompute
        result._layouts = [
            _Layout(slice(shard.offset, shard.offset + shard.rows), shard.starts, sensitivity)
            for shard, sensitivity in zip(shards, settlement.sensitivities, strict=True)
        ]
        size = 8 * dimension * result._layouts[-1].rows.stop
        if size <= _EAGER_BYTES and not any(shard.is_lazy for shard in shards):
            tally = result._keep(session.stream(settlement.rows))
        else:
            tally = session.total(settlement.tally)
        result._record(tally or Tally(result.aggregate))
        return result

    def _record(self, tally: Tally) -> None:
        """Take the sum and the faults of one pass over all rows, and warn of any fault."""
        faults = Faults(self.failed, self.failure) + tally.faults
        self.failed, self.failure = faults.rows.copy(), faults.cause
        self._lost = tally.lost
        self.partial_aggregate = tally.total.copy()
        self.aggregate = np.full_like(tally.total, np.nan) if tally.lost else tally.total
        vars(self).pop("cost", None)
        if self.failed.size:
            effect = "Every row has an allocation, but the signals were made without some reports"
            if tally.lost:
                effect = f"No allocation for {tally.lost:,}, so the aggregate and the cost are NaN"
            _warn(
                f"The constraint set failed for {self.failed.size:,} of "
                f"{self._layouts[-1].rows.stop:,} rows, which the private result lists in .failed. "
                f"{effect}. The first cause: {self.failure}"
            )

    def _recomputed(self) -> Iterator[tuple[int, Array, Tally]]:
        """The allocations afresh. The set may fail otherwise than it did, as on a new worker."""
        assert self._recompute is not None
        tallies = []
        for first, allocations, tally in self._recompute():
            tallies.append(tally)
            yield first, allocations, tally
        whole = add_up(tallies)
        if whole and (
            whole.lost != self._lost or not np.isin(whole.faults.rows, self.failed).all()
        ):
            self._record(whole)

    def _keep(self, chunks: Iterator[tuple[int, Array, Tally]]) -> Tally | None:
        kept = np.empty((self._layouts[-1].rows.stop, len(self.aggregate)))
        tallies = []
        for first, allocations, tally in chunks:
            kept[first : first + len(allocations)] = allocations
            tallies.append(tally)
        self._kept, self._recompute = kept, None
        return add_up(tallies)

    @property
    def allocations(self) -> Array:
        """Shape (n, T): one allocation a row of the params, the groups in their order.

        For a large problem, or Dask params, it is computed on first use. :meth:`chunks` avoids
        holding it whole.
        """
        if self._recompute is not None:
            self._keep(self._recomputed())
        assert self._kept is not None
        return self._kept

    @property
    def by_group(self) -> tuple[Array, ...]:
        """The allocations, as one view for each :class:`Users` of the problem."""
        return tuple(self.allocations[layout.rows] for layout in self._layouts)

    @functools.cached_property
    def cost(self) -> float:
        """The objective at the aggregate. It is NaN if any allocation was lost."""
        return self._cost_at(self.aggregate, lost=bool(self._lost))

    @functools.cached_property
    def trace(self) -> PrivateTrace:
        """The cost and the violation after each round. First use replays the whole run."""
        if self._history is None:
            raise InputError("A copied or pickled result holds no params. Read its trace before.")
        history = self._history()
        lost: Any = ~np.isfinite(history.totals).all(axis=1)
        return PrivateTrace(
            aggregate=np.where(lost[:, None], np.nan, history.totals),
            cost=np.array(
                [
                    self._cost_at(total, lost=gone)
                    for total, gone in zip(history.totals, lost, strict=True)
                ]
            ),
            violation=np.where(lost, np.nan, history.distances),
        )

    def _cost_at(self, aggregate: Array, *, lost: bool) -> float:
        if self._objective is None:
            raise InputError("This result has no objective. Pass one to Site.finish for a cost.")
        if lost:
            return math.nan
        with blaming(self._objective, "value"), np.errstate(all="ignore"):
            return float(self._objective.value(aggregate.copy()))

    @functools.cached_property
    def clipped(self) -> IntArray:
        """The rows whose allocation is beyond their set's public range or clipping radius.

        They are served in full, but the coordinator saw too little of them. If there are many,
        raise the limits, to a value that does not come from this data.
        """
        found = [np.zeros(0, dtype=np.int64)]
        for layout in self._layouts:
            owners = layout.starts
            if owners is None:
                pieces = (
                    first + np.flatnonzero(_beyond(rows, layout.sensitivity))
                    for first, rows in self.chunks()
                    if layout.rows.start <= first < layout.rows.stop
                )
                found += pieces
            elif len(owners):
                rows = self.allocations[layout.rows]
                beyond = _beyond(np.add.reduceat(rows, owners), layout.sensitivity)
                spread = np.repeat(beyond, np.diff(owners, append=len(rows)))
                found.append(layout.rows.start + np.flatnonzero(spread))
        return np.concatenate(found)

    def chunks(self) -> Iterator[tuple[int, Array]]:
        """Yield ``(first_row, allocations)`` for consecutive rows, a few megabytes at a time."""
        if self._recompute is not None:
            yield from ((first, rows) for first, rows, _ in self._recomputed())
            return
        step = max(1, BATCH_ENTRIES // len(self.aggregate))
        for layout in self._layouts:
            cuts = [*range(layout.rows.start, layout.rows.stop, step), layout.rows.stop]
            for start, stop in itertools.pairwise(cuts):
                yield start, read_only(self.allocations[start:stop])

    def __getstate__(self) -> dict[str, Any]:
        _ = self.allocations  # a pickle holds them, not the params and cluster behind them
        return self.__dict__ | {"_history": None}

    def __repr__(self) -> str:
        warning = "; the constraint set failed for some rows, see .failed" * bool(self.failed.size)
        return f"<PrivateResult: not for publication{warning}>"


def _warn(message: str) -> None:
    """Warn at the caller's own line, since Python shows a warning only once for each line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("dpdist."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def _beyond(allocations: Array, sensitivity: Sensitivity) -> Any:
    """Rows that clipping changes by more than rounding."""
    with np.errstate(all="ignore"):
        change = np.abs(clip(allocations, sensitivity) - allocations).max(axis=1)
        return change > 1e-9 * np.abs(allocations).max(axis=1)
