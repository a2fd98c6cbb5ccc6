"""Run the users' side in this process."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import attrs

from dpdist.execution.base import Executor, Session, Step, T, Task, add_up
from dpdist.model.shard import Shard


@attrs.frozen
class LocalExecutor(Executor):
    """Run the users' side in this process, one chunk of rows at a time. This is the default.

    Parameters
    ----------
    chunk_rows : int, optional
        The number of rows of the params in one call to a constraint set. By default a chunk has
        about 8 MB of points. Lower it for a set that needs much memory per user. An owner's rows
        are never split, so a chunk can be larger. The default algorithm's signals do not depend on
        this setting.

    See Also
    --------
    DaskExecutor : Runs the users' side on a cluster.

    Examples
    --------
    >>> from dpdist import Solver
    >>> from dpdist.execution import LocalExecutor
    >>> Solver(epsilon=1.0, executor=LocalExecutor(chunk_rows=500)).executor
    LocalExecutor(chunk_rows=500)
    """

    def _open(self, shards: Sequence[Shard], dimension: int) -> Session:
        return _LocalSession(shards, self._batch_rows(shards, dimension))


class _LocalSession(Session):
    def __init__(self, shards: Sequence[Shard], rows: int) -> None:
        self._shards = [shard for shard in shards if shard.rows]
        self._rows = rows
        self._states: dict[int, Any] = {}
        for shard in self._shards:
            if shard.is_lazy:
                shard.validate(rows)

    def _batches(self) -> Iterator[Shard]:
        return itertools.chain.from_iterable(shard.batches(self._rows) for shard in self._shards)

    def total(self, task: Task[T]) -> T | None:
        return add_up(map(task, self._batches()))

    def advance(self, step: Step[T]) -> T | None:
        def task(batch: Shard) -> T:
            self._states[batch.offset], answer = step(batch, self._states.get(batch.offset))
            return answer

        return self.total(task)

    def stream(self, step: Step[T]) -> Iterator[T]:
        return (step(batch, self._states.get(batch.offset))[1] for batch in self._batches())

    def probe(self, dimension: int, check: Task[None]) -> None:
        for shard in self._shards:
            check(shard.head(dimension))

    def close(self) -> None:
        self._states.clear()
