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
    """Where one group's rows lie among the allocations, and how its reports are clipped."""

    rows: slice
    starts: IntArray | None
    sensitivity: Sensitivity


@attrs.frozen(kw_only=True, eq=False)
class PrivateTrace:
    """The total, cost and violation that a solve would have had if it had ended after each round.

    Get it as :attr:`PrivateResult.trace`. It is computed with no noise, so do not publish it. In a
    round where the set left some row without an allocation, every value is NaN.

    Attributes
    ----------
    aggregate : ndarray of shape (rounds, T)
        The total: the sum of the allocations, in their units.
    cost : ndarray of shape (rounds,)
        The objective at that total plus the users' private costs, in the objective's units.
    violation : ndarray of shape (rounds,)
        The largest amount by which a :class:`Limit` or a user's set is violated. For a limit, it is
        in the limit's units. For a set, it is the largest change in any entry when an allocation is
        projected onto the set, which should be only rounding error.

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
    """The allocations of a solve, and everything else that is computed with no noise.

    Get it as ``result.private``, or from :meth:`Site.finish`. Give row ``i`` of the allocations
    only to user ``i``. The other attributes are only for someone who is trusted with all of the
    data. Do not publish any of it.

    Attributes
    ----------
    aggregate : ndarray of shape (T,)
        The total: the sum of all users' allocations, in their units. It is NaN if any row has no
        finite allocation.
    partial_aggregate : ndarray of shape (T,)
        The sum of the finite allocations.
    failed : ndarray of int, shape (failed rows,)
        The rows for which a clipped set failed in some round. See the notes.
    failure : str or None
        The cause of the first failure, or None if no row failed. It may quote a user's data.

    Notes
    -----
    **When a set fails for some rows.** If a clipped set (see :meth:`Sensitivity.clipped`) raises an
    error, or returns NaN or infinity, for some user, the run does not stop, because stopping would
    reveal something about that user. The row reports zeros in that round, and is listed in
    `failed`. After the last release, a ``RuntimeWarning`` gives the number of such rows and the
    first cause. If a row is left with no finite allocation, `aggregate` and :attr:`cost` are NaN,
    and `partial_aggregate` has the sum of the other rows.

    If the allocations are computed on first use and further rows fail then, these attributes are
    updated, with another warning.

    :func:`optimum`, ``compare``, :func:`~dpdist.tuning.tune` and :func:`~dpdist.tuning.sweep` raise
    an error rather than use a cost that leaves out some users. A set with a declared bound, which
    is not clipped, stops any solve with a :class:`PluginError` if it fails.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> problem = Problem(Tracking([30, 70]), Users(Box(delta=1.0), {"upper": np.ones((100, 2))}))
    >>> private = Solver(epsilon=1.0, rounds=3).solve(problem).private
    >>> private.allocations.shape, private.aggregate.shape, private.failed.size
    ((100, 2), (2,), 0)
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
    _widths: tuple[int, ...] = ()  # the width of each group's allocations, once they are stored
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
                "That is computed with no noise, so do not publish it. The cause can be chance, "
                "which a higher confidence makes rarer, or users beyond a clipping limit, whose "
                "extra load the solver cannot see. result.private.clipped lists those users.",
                LimitWarning,
            )
        return result

    def _record(self, tally: Tally) -> None:
        """Store the sum and the faults of one pass over all rows, and warn if any row failed."""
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
        """Compute the allocations again. Other rows may fail this time, as on a new worker."""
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
        """Shape (n, T): one allocation per row of the params, with the groups in their order.

        With a map or nodes the shape is (n, d), where d is the length of a user's own allocation.
        If groups differ in d, the narrower ones are padded with zeros; :attr:`by_group` has no
        padding.

        If the allocations take more than 200 MiB, or the params are Dask arrays, they are computed
        on first use. Use :meth:`chunks` to avoid holding all of them in memory.
        """
        if self._recompute is not None:
            self._keep(self._recomputed())
        assert self._kept is not None
        return self._kept

    @property
    def by_group(self) -> tuple[Array, ...]:
        """The allocations of each :class:`Users` of the problem, as views of shape (rows, d)."""
        whole = self.allocations
        groups = itertools.zip_longest(self._layouts, self._widths)
        return tuple(whole[layout.rows, : width or None] for layout, width in groups)

    @functools.cached_property
    def cost(self) -> float:
        """The objective at the total plus the users' private costs, in the objective's units.

        It is NaN if any row has no finite allocation.
        """
        return self._cost_at(self.aggregate, lost=bool(self._lost)) + self._private_cost

    @property
    def violation(self) -> float:
        """The largest amount by which the total violates a row of a :class:`Limit`.

        It is in the units of that row, and is 0 if all limits hold.
        """
        return self._violation_at(self.aggregate)

    def _violation_at(self, aggregate: Array) -> float:
        return float(self._limits.excess(aggregate).max()) if self._limits else 0.0

    @functools.cached_property
    def trace(self) -> PrivateTrace:
        """A :class:`PrivateTrace` with the total, the cost and the violation after each round.

        The first use replays the whole run on the users' params. A copied or pickled result holds
        no params, so it has a trace only if that was read beforehand.
        """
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
        """The indices of the rows whose allocation exceeds their set's range or clipping radius.

        These users get their full allocations, but the coordinator saw only their clipped reports.
        If there are many, raise the clipping limit, to a value that does not come from this data.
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
        """Iterate over the allocations in the order of the rows, a few megabytes at a time.

        Yields
        ------
        first_row : int
            The index in :attr:`allocations` of the chunk's first row.
        allocations : ndarray of shape (rows, d)
            The allocations of consecutive rows of one group. With no map or nodes, d is T.
        """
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
