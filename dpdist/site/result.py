"""The side of a result that may not be published."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray, read_only
from dpdist.errors import InputError, LimitWarning, warn
from dpdist.execution.base import Executor, Session, add_up
from dpdist.execution.local import LocalExecutor
from dpdist.interfaces import Objective
from dpdist.limits import LimitRows, worst_row
from dpdist.model.answers import traits_of
from dpdist.model.shard import BATCH_ENTRIES, Shard
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.registry.guards import blaming
from dpdist.site.allocations import History, Settlement, clipped_rows, gathered, lists_clipped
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
        Shape (rounds,): the objective at that sum, plus the users' private costs.
    violation
        Shape (rounds,): the most by which a limit or a user's set is broken. For a set that is the
        largest change that projecting an allocation makes, which should be rounding error.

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
    # These have defaults because a pickle may lack them.
    _lost: int = 0
    _private_cost: float = 0.0
    _limits: LimitRows | None = None
    _is_listed: tuple[bool, ...] = ()  # for each group, whether its clipped rows are listed below
    _listed_as_clipped: IntArray = Faults().rows
    _widths: tuple[int, ...] = ()  # of each group's allocations, once they are kept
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
        limits: LimitRows,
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
            nobody = History(np.zeros((rounds, dimension)), np.zeros(rounds), np.zeros(rounds))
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
        result._limits = limits
        result._is_listed = tuple(map(lists_clipped, shards))
        slots = max(dimension // traits_of(shard.constraint).nodes for shard in shards)
        size = 8 * slots * result._layouts[-1].rows.stop
        if size <= _EAGER_BYTES and not any(shard.is_lazy for shard in shards):
            tally = result._keep(session.stream(settlement.rows))
        else:
            tally = session.total(settlement.tally)
        result._record(tally or Tally(result.aggregate))
        if broken := worst_row(limits.split(limits.excess(result.aggregate))):
            warn(
                f"A limit does not hold: the total misses it by {broken}. "
                "That is computed with no noise, so do not publish it.",
                LimitWarning,
            )
        return result

    def _record(self, tally: Tally) -> None:
        """Take the sum and the faults of one pass over all rows, and warn of any fault."""
        faults = Faults(self.failed, self.failure) + tally.faults
        self.failed, self.failure = faults.rows.copy(), faults.cause
        self._lost = tally.lost
        self._private_cost = tally.private_cost
        self._listed_as_clipped = tally.clipped
        self.partial_aggregate = tally.total.copy()
        self.aggregate = np.full_like(tally.total, np.nan) if tally.lost else tally.total
        vars(self).pop("cost", None)
        if self.failed.size:
            effect = "Every row has an allocation, but the signals were made without some reports"
            if tally.lost:
                effect = f"No allocation for {tally.lost:,}, so the aggregate and the cost are NaN"
            warn(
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
        ends = [layout.rows.stop for layout in self._layouts]
        tallies, widths = [], [0] * len(ends)

        def noted() -> Iterator[tuple[int, Array]]:
            for first, allocations, tally in chunks:
                group = bisect.bisect_right(ends, first)
                widths[group] = max(widths[group], allocations.shape[1])
                tallies.append(tally)
                yield first, allocations

        self._kept = gathered(noted(), ends[-1], len(self.aggregate))
        self._widths, self._recompute = tuple(widths), None
        return add_up(tallies)

    @property
    def allocations(self) -> Array:
        """Shape (n, T): one allocation a row of the params, the groups in their order.

        With a map or nodes, a row has the user's own d entries. Where groups differ in those, zeros
        pad the narrower ones; :attr:`by_group` has no padding.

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
        whole = self.allocations
        groups = itertools.zip_longest(self._layouts, self._widths)
        return tuple(whole[layout.rows, : width or None] for layout, width in groups)

    @functools.cached_property
    def cost(self) -> float:
        """The objective at the aggregate, plus all private costs. NaN if an allocation was lost."""
        return self._cost_at(self.aggregate, lost=bool(self._lost)) + self._private_cost

    @property
    def violation(self) -> float:
        """The most by which the aggregate misses any row of a :class:`Limit`, or 0 if all hold."""
        return self._violation_at(self.aggregate)

    def _violation_at(self, aggregate: Array) -> float:
        return float(self._limits.excess(aggregate).max()) if self._limits else 0.0

    @functools.cached_property
    def trace(self) -> PrivateTrace:
        """The cost and the violation after each round. First use replays the whole run."""
        if self._history is None:
            raise InputError("A copied or pickled result holds no params. Read its trace before.")
        history = self._history()
        lost: Any = ~np.isfinite(history.totals).all(axis=1)
        rounds = zip(history.totals, lost, strict=True)
        costs = [self._cost_at(total, lost=gone) for total, gone in rounds]
        violations = np.maximum(history.distances, list(map(self._violation_at, history.totals)))
        return PrivateTrace(
            aggregate=np.where(lost[:, None], np.nan, history.totals),
            cost=history.private_costs + costs,
            violation=np.where(lost, np.nan, violations),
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
        found = [self._listed_as_clipped]
        for layout, is_listed in itertools.zip_longest(self._layouts, self._is_listed):
            if is_listed:
                continue
            owners = layout.starts
            if owners is None:
                pieces = (
                    first + clipped_rows(rows, None, layout.sensitivity)
                    for first, rows in self.chunks()
                    if layout.rows.start <= first < layout.rows.stop
                )
                found += pieces
            elif len(owners):
                rows = self.allocations[layout.rows]
                found.append(layout.rows.start + clipped_rows(rows, owners, layout.sensitivity))
        return np.sort(np.concatenate(found))

    def chunks(self) -> Iterator[tuple[int, Array]]:
        """Yield ``(first_row, allocations)`` for consecutive rows, a few megabytes at a time."""
        if self._recompute is not None:
            yield from ((first, rows) for first, rows, _ in self._recomputed())
            return
        step = max(1, BATCH_ENTRIES // self.allocations.shape[1])
        for layout, rows in zip(self._layouts, self.by_group, strict=True):
            for start in range(0, len(rows), step):
                yield layout.rows.start + start, read_only(rows[start : start + step])

    def __getstate__(self) -> dict[str, Any]:
        _ = self.allocations  # a pickle holds them, not the params and cluster behind them
        return self.__dict__ | {"_history": None}

    def __repr__(self) -> str:
        warning = "; the constraint set failed for some rows, see .failed" * bool(self.failed.size)
        return f"<PrivateResult: not for publication{warning}>"
