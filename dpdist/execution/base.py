"""What every executor does: run a task on each batch of users and add up the answers."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeAlias, TypeVar

import attrs

from dpdist._support.checks import checked, whole
from dpdist.errors import InputError
from dpdist.model.shard import BATCH_ENTRIES, Shard

T = TypeVar("T")

#: ``task(batch) -> answer``. Answers add up with ``+``. A task may be run again after a failure,
#: so it must be deterministic and have no side effects.
Task: TypeAlias = Callable[[Shard], T]
#: ``step(batch, state) -> (state, answer)``: a task with one state per batch, None at first.
#: It returns a new state and leaves the old one unchanged.
Step: TypeAlias = Callable[[Shard, Any], tuple[Any, T]]


class Session(ABC):
    """Keeps the users ready for the rounds of one solve. It validates lazy (Dask) params first."""

    @abstractmethod
    def total(self, task: Task[T]) -> T | None:
        """The sum of the answers, or None if there are no rows."""

    @abstractmethod
    def advance(self, step: Step[T]) -> T | None:
        """Like `total`, replacing each batch's state."""

    @abstractmethod
    def stream(self, step: Step[T]) -> Iterator[T]:
        """Each batch's answer in the order of the rows. The states stay as they are."""

    @abstractmethod
    def probe(self, dimension: int, check: Task[None]) -> None:
        """Run `check` on the `Shard.head` of each group, in every process that may be used."""

    @abstractmethod
    def close(self) -> None:
        """Release the shards and states."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@attrs.frozen
class Executor(ABC):
    """The base class of executors, which decide where the users' side of a solve runs."""

    chunk_rows: int | None = attrs.field(
        default=None, kw_only=True, **checked(whole, optional=True)
    )

    @abstractmethod
    def _open(self, shards: Sequence[Shard], dimension: int) -> Session: ...

    @property
    def _running(self) -> bool:
        """Whether sessions can still be opened."""
        return True

    def _batch_rows(self, shards: Sequence[Shard], dimension: int) -> int:
        width = max(shard.width(dimension) for shard in shards)
        return self.chunk_rows or max(1, BATCH_ENTRIES // width)


def checked_executor(executor: object) -> Executor | None:
    if executor is None or isinstance(executor, Executor):
        return executor
    raise InputError(
        f"executor is of type {type(executor).__name__}. "
        "Give dpdist.execution.DaskExecutor(client), LocalExecutor() or None."
    )


def add_up(answers: "Iterator[T | None] | Sequence[T | None]") -> T | None:
    present = (answer for answer in answers if answer is not None)
    first = next(present, None)
    return None if first is None else functools.reduce(operator.add, present, first)
