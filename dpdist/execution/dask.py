"""Run the users' side on a Dask cluster.

Workers only project and sum. Their tasks are deterministic functions of the signals, so Dask
may repeat any of them; noise and budget stay with the coordinator in the client.
"""

import concurrent.futures
import contextlib
import functools
import itertools
import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import scipy.sparse

from dpdist._support.extras import require
from dpdist.errors import DPDistError, InputError, PluginError
from dpdist.execution.base import Executor, Session, Step, T, Task, add_up
from dpdist.model.params import is_lazy
from dpdist.model.shard import Shard

_SHARD_BYTES = 2**27
_ATTEMPTS = 4
_WAIT_SECONDS = 120


@attrs.frozen
class DaskExecutor(Executor):
    """Run the users' side on the workers of a Dask cluster.

    Use it when one owner has more data than one machine can hold. It works with every algorithm and
    with :func:`~dpdist.optimum`, and needs the ``dask`` extra. The client, the scheduler and the
    workers must all be trusted with the params. Noise is drawn only in the client.

    Parameters
    ----------
    client : dask.distributed.Client
        A running client.
    chunk_rows : int, optional
        The number of rows in one call to a constraint set, within each shard. See
        :class:`LocalExecutor`.

    See Also
    --------
    dpdist.Site : For several owners who each keep their own data.

    Notes
    -----
    **Shards.** A shard is the part of the users that one task handles. Each block of rows of a
    Dask array is one shard, so aim for blocks of 100 to 200 MB. A shard is built and validated on a
    worker and stays there, so an array that the workers read from storage never passes through the
    client. NumPy params are split up and sent to the workers once.

    **Traffic.** A round sends one signal to each shard, and brings one partial sum back. A vote
    also sends its centres, and brings back a count for each cell.

    **Allocations.** With Dask params, allocations reach the client only when you ask for them,
    through :meth:`PrivateResult.chunks <dpdist.PrivateResult.chunks>` or
    :attr:`PrivateResult.allocations <dpdist.PrivateResult.allocations>`. They are then computed
    again from the signals: on the cluster if the client is still running, and otherwise locally.

    **Broken workers.** Before the budget is charged, every worker projects the same first users of
    each group, up to eight. If a worker cannot run the set for any of them, for example because it
    lacks a package, a :class:`~dpdist.PluginError` names that worker. If a worker joins or breaks
    later and cannot run a clipped set, its rows fail as :class:`~dpdist.PrivateResult` describes,
    and the solve warns at its end.

    **Lost workers.** A lost shard is rebuilt and answers the same signals again. No noise is drawn
    twice, and no budget is spent twice. The Dask arrays must give the same values when they are
    computed again.

    **Repeatability.** The default algorithm's sums and votes are integers. So with the same seed,
    its signals are the same to the bit for any threads, chunks, shards and failures. Give the
    client and all workers the same packages, because the numba kernel and the NumPy path may round
    differently. ``"projected-gradient"`` adds floats, so its signals agree only up to rounding. The
    ``fast`` and ``dask`` extras install threadpoolctl, which limits the coordinator's linear
    algebra to one thread. Without it, set ``OPENBLAS_NUM_THREADS`` to a fixed number yourself.

    Examples
    --------
    This cluster runs inside the current process. :doc:`/distributed` has a complete solve.

    >>> from dask.distributed import Client
    >>> from dpdist import Solver
    >>> from dpdist.execution import DaskExecutor
    >>> loopback = {"host": "tcp://127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    >>> with Client(processes=False, **loopback) as client:
    ...     solver = Solver(epsilon=1.0, executor=DaskExecutor(client))
    ...     solver.executor.client is client
    True
    """

    client: Any = attrs.field()

    @client.validator
    def _is_a_client(self, _: object, client: object) -> None:
        if not isinstance(client, require("distributed", extra="dask").Client):
            raise InputError(
                f"client is of type {type(client).__name__}. Give a dask.distributed.Client."
            )

    @property
    def _running(self) -> bool:
        return bool(self.client.status == "running")

    def _open(self, shards: Sequence[Shard], dimension: int) -> Session:
        if not self._running:
            raise InputError("The Dask client is closed. Give DaskExecutor a running one.")
        return _DaskSession(self.client, shards, self._batch_rows(shards, dimension))


class _DaskSession(Session):
    def __init__(self, client: Any, groups: Sequence[Shard], rows: int) -> None:
        self._client, self._rows = client, rows
        self._groups = [group for group in groups if group.rows]
        self._steps: list[Step[Any]] = []  # replayed to rebuild the states after a worker is lost
        self._shards: list[Any] = []
        self._states: list[Any] = []

    def total(self, task: Task[T]) -> T | None:
        return add_up(self._gather(lambda: self._map(_total, self._shards, task=task)))

    def advance(self, step: Step[T]) -> T | None:
        moved: list[Any] = []

        def submit() -> list[Any]:
            moved[:] = self._map(_advance, self._shards, self._states, step=step)
            return self._map(_answer, moved)

        answers = self._gather(submit)
        self._states = moved
        self._steps.append(step)
        return add_up(answers)

    def stream(self, step: Step[T]) -> Iterator[T]:
        self._gather(list)
        for index in range(len(self._shards)):

            def submit(at: slice = slice(index, index + 1)) -> list[Any]:
                return self._map(_each, self._shards[at], self._states[at], step=step)

            yield from self._gather(submit)[0]

    def probe(self, dimension: int, check: Task[None]) -> None:
        for group in self._groups:
            self._retrying(functools.partial(self._probe, group.head(dimension), check))
        self._gather(list)  # places the shards, which validates lazy params

    def _probe(self, head: Shard, check: Task[None]) -> None:
        """All workers try the same rows, so adding workers lets no further row stop the run."""
        dask = require("dask", extra="dask")
        dumps = require("distributed.protocol.pickle", extra="dask").dumps
        # As bytes, so that a worker that lacks the set's module fails inside the task.
        outline = dumps(attrs.evolve(head, params={}))
        keywords = {"outline": outline, "check": check}
        self._client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        params = self._client.compute(dask.delayed(_arrays, pure=False)(head.params))
        self._on_each_worker(_Call(_try_set, keywords), params)

    def _on_each_worker(self, call: "_Call", argument: Any) -> None:
        """Run `call` on every worker, but stop waiting for a worker that has left or paused."""
        futures = {
            worker: self._client.submit(call, argument, workers=[worker], pure=False)
            for worker in self._client.nthreads()
        }
        for worker, future in futures.items():
            for _ in range(_WAIT_SECONDS):
                with contextlib.suppress(TimeoutError):
                    future.result(timeout=1)
                    break
                if worker not in self._client.nthreads():
                    break

    def close(self) -> None:
        # Dropping the futures frees them. Client.cancel on a chain of states can trip an assertion
        # in the scheduler, which then drops the client.
        self._shards, self._states, self._steps = [], [], []

    def _map(self, function: Callable[..., Any], *futures: list[Any], **common: Any) -> list[Any]:
        call = _Call(function, {"rows": self._rows, **common})
        key = f"dpdist{function.__name__.replace('_', '-')}-{uuid.uuid4().hex}"
        keys = [(key, index) for index in range(len(futures[0]))]
        return list(self._client.map(call, *futures, key=keys, pure=False))

    def _gather(self, submit: Callable[[], list[Any]]) -> list[Any]:
        """Submit and wait. Dask recomputes what it can; data sent from here is sent again."""

        def gather() -> list[Any]:
            if not self._shards:
                self._place()
            return list(self._client.gather(submit()))

        return self._retrying(gather)

    def _retrying(self, action: Callable[[], T]) -> T:
        distributed = require("distributed", extra="dask")
        for attempt in itertools.count(1):
            try:
                return action()
            except (concurrent.futures.CancelledError, distributed.KilledWorker, OSError) as error:
                if attempt == _ATTEMPTS or self._client.status != "running":
                    raise DPDistError(
                        f"The Dask cluster keeps losing work ({type(error).__name__}: {error}). "
                        "Check the workers' logs and memory."
                    ) from error
                self._shards = []
        raise AssertionError("unreachable")

    def _place(self) -> None:
        self._client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        shards: list[Any] = []
        for group in self._groups:
            shards += self._build(group) if group.is_lazy else self._send(group)
        states: list[Any] = [None] * len(shards)
        for step in self._steps:
            states = self._map(_advance, shards, states, step=step)
        self._shards, self._states = shards, states

    def _send(self, group: Shard) -> list[Any]:
        pieces = max(sum(self._client.nthreads().values()), group.__sizeof__() // _SHARD_BYTES, 1)
        cuts = group.cuts(range(0, group.rows, -(-group.rows // pieces)))
        parts = [group.part(start, stop) for start, stop in itertools.pairwise(cuts)]
        return list(self._client.scatter(parts, hash=False))

    def _build(self, group: Shard) -> list[Any]:
        dask, arrays = require("dask", extra="dask"), require("dask.array", extra="dask")
        widest = max(filter(is_lazy, group.params.values()), key=lambda array: array.nbytes)
        cuts = group.cuts(itertools.accumulate(widest.chunks[0][:-1]))
        lengths = tuple(stop - start for start, stop in itertools.pairwise(cuts))
        sparse = [name for name, array in group.params.items() if scipy.sparse.issparse(array)]
        blocks = {
            name: arrays.asarray(array)
            .rechunk((lengths, *[-1] * (array.ndim - 1)))
            .to_delayed()
            .ravel()
            for name, array in group.params.items()
            if name not in sparse
        }
        outline = attrs.evolve(group, params={name: group.params[name] for name in sparse})
        shards = self._client.compute(
            [
                dask.delayed(_Call(_fill, {"shard": outline.part(start, stop)}), pure=False)(
                    {name: column[index] for name, column in blocks.items()}
                )
                for index, (start, stop) in enumerate(itertools.pairwise(cuts))
            ]
        )
        self._client.gather(self._map(Shard.validate, shards))
        return list(shards)


class _Call:
    """A function with keywords bound, which Dask passes on without looking inside."""

    def __init__(self, function: Callable[..., Any], keywords: dict[str, Any]) -> None:
        self._function, self._keywords = function, keywords
        self.__name__ = f"dpdist{function.__name__}"

    def __call__(self, *args: Any) -> Any:
        return self._function(*args, **self._keywords)


def _fill(params: dict[str, Any], *, shard: Shard) -> Shard:
    return attrs.evolve(shard, params={**shard.params, **params})


def _arrays(params: dict[str, Any]) -> dict[str, Any]:
    """Dask computes the arrays before it calls this."""
    return params


def _try_set(params: dict[str, Any], *, outline: bytes, check: Task[None]) -> None:
    try:
        head = _fill(params, shard=pickle.loads(outline))
        head.validate(head.rows)
        check(head)
    except (PluginError, ImportError, AttributeError) as error:
        worker = require("distributed", extra="dask").get_worker().address
        raise PluginError(
            f"The Dask worker {worker} cannot run the constraint set: {error} "
            "If the set works in the client, give every worker the same packages."
        ) from error


def _total(shard: Shard, *, rows: int, task: Task[T]) -> T | None:
    return add_up(map(task, shard.batches(rows)))


def _outcomes(shard: Shard, last: Any, rows: int, step: Step[T]) -> list[tuple[Any, T]]:
    states = itertools.repeat(None) if last is None else last[0]
    return list(map(step, shard.batches(rows), states))


def _advance(shard: Shard, last: Any, *, rows: int, step: Step[T]) -> tuple[list[Any], T | None]:
    outcomes = _outcomes(shard, last, rows, step)
    return [state for state, _ in outcomes], add_up([answer for _, answer in outcomes])


def _answer(advanced: tuple[list[Any], T], *, rows: int) -> T:
    return advanced[1]


def _each(shard: Shard, last: Any, *, rows: int, step: Step[T]) -> list[T]:
    return [answer for _, answer in _outcomes(shard, last, rows, step)]
