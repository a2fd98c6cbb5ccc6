"""The users' half of the loop."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from dpdist.errors import InputError, ProtocolError
from dpdist.execution.base import Executor, Session, checked_executor
from dpdist.execution.local import LocalExecutor
from dpdist.interfaces import Objective
from dpdist.limits import Limit, LimitRows, as_limits
from dpdist.messages import kinds, wire
from dpdist.model.answers import PLAIN, traits_of
from dpdist.model.users import Users, as_groups, shards_of
from dpdist.privacy.encoding import LARGEST_SUM, Encoding
from dpdist.privacy.sensitivity import Sensitivity, tightened
from dpdist.registry.guards import sensitivity_of
from dpdist.site.allocations import Settlement
from dpdist.site.projection import probe
from dpdist.site.responses import Faults, FloatReport, IntegerReport, Move, Tally, VoteReport
from dpdist.site.result import PrivateResult

#: A sensitivity that clips nothing. It is used only when there is no noise, so its bound is unused.
_UNLIMITED = Sensitivity(l1=1.0)


class Site:
    """Holds one data owner's users during a run, and answers a :class:`Coordinator`'s signals.

    The users' params stay at the site. For each signal, the site sends the coordinator only its
    number of users and the exact sum of their reports (their clipped answers) or votes.

    Give it every signal in order: call :meth:`answer` until a signal is final, and then
    :meth:`finish`. A site draws no noise and its answers are deterministic. So if it crashes, make
    a new one and give it the same signals again. See :doc:`/distributed`.

    Parameters
    ----------
    name : str
        The site's name in the coordinator's list of sites.
    users : Users or list of Users
        The users at this site. No user may be at two sites.
    executor : LocalExecutor or DaskExecutor, optional
        Where the users' projections run. By default they run in this process.

    Attributes
    ----------
    name : str
        The name that was given.

    Examples
    --------
    >>> from dpdist import Coordinator, Description, Group, Site, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> box = Box(delta=1.0)
    >>> description = Description(Tracking([30, 70]), Group(box, size=100))
    >>> coordinator = Coordinator(Solver(epsilon=1.0, rounds=3), description, sites=["north"])
    >>> site = Site("north", Users(box, {"upper": np.ones((100, 2))}))
    >>> signal = coordinator.signal
    >>> while not signal["final"]:
    ...     signal = coordinator.advance([site.answer(signal)])
    >>> site.finish(signal).allocations.shape
    (100, 2)
    """

    def __init__(
        self, name: str, users: Users | Iterable[Users], *, executor: Executor | None = None
    ) -> None:
        if not isinstance(name, str):
            raise InputError(f"A site's name is of type {type(name).__name__}. Give text first.")
        groups = as_groups(users)
        self.name = name
        self._executor = checked_executor(executor) or LocalExecutor()
        self._shards = shards_of(groups)
        self._size = sum(group.size for group in groups)
        self._sensitivities = [sensitivity_of(group.constraint) for group in groups]
        self._protections = [
            kinds.protection(sensitivity, group.unit)
            for sensitivity, group in zip(self._sensitivities, groups, strict=True)
        ]
        self._session: Session | None = None
        self._last: tuple[kinds.Signal, kinds.Answer] | None = None
        self._moves: list[Move] = []
        self._faults = Faults()
        self._closed = False

    def answer(self, signal: Mapping[str, Any]) -> dict[str, Any]:
        """Answer a signal with the exact sum over this site's users.

        The answer has no noise. Send it only to the coordinator, over a private channel. A signal
        that is delivered twice in a row gets the same answer twice.

        Parameters
        ----------
        signal : dict
            The coordinator's current signal, which must not be final.

        Returns
        -------
        dict
            JSON data for :meth:`Coordinator.advance`. :doc:`/reference/stored-data` lists its keys.

        Raises
        ------
        ProtocolError
            If the signal is malformed, out of order, final, from another run, or assumes
            another sensitivity or unit than this site's users have.
        """
        message = wire.load_signal(signal)
        if self._last is None or message != self._last[0]:
            if isinstance(message, kinds.FinalSignal):
                raise ProtocolError("This signal is final and needs no answer. Call finish.")
            session = self._accept(message)
            try:
                answer = self._answer(session, message)
            except BaseException:
                self.close()  # some batches may have taken their step and others not
                raise
            self._last = message, answer
        return wire.dump_answer(self._last[1])

    def finish(
        self,
        signal: Mapping[str, Any],
        objective: Objective | None = None,
        *,
        limits: Iterable[Limit] = (),
    ) -> PrivateResult:
        """Take the final signal, and compute this site's allocations.

        Parameters
        ----------
        signal : dict
            The signal whose ``"final"`` is true.
        objective : Objective, optional
            Gives the result a ``cost``, which is meaningful only if this site holds all users.
        limits : iterable of Limit, optional
            Gives the result a ``violation``, which is also meaningful only in that case.

        Returns
        -------
        PrivateResult
            The allocations of this site's users, and their sum.

        Raises
        ------
        ProtocolError
            If the signal is not final, or for any reason for which :meth:`answer` refuses one.

        Warns
        -----
        RuntimeWarning
            If a clipped set failed for some rows, or a limit does not hold. No earlier call warns,
            so turning warnings into errors cannot stop a round.
        """
        message = wire.load_signal(signal)
        if not isinstance(message, kinds.FinalSignal):
            raise ProtocolError(f"The signal of round {message.round} is not final. Call answer.")
        rows = LimitRows(as_limits(limits), len(message.values))
        session = self._accept(message)
        settlement = Settlement([*self._moves, _move(message)], self._sensitivities)
        with self:
            return PrivateResult._settle(
                settlement, self._shards, self._executor, session, objective, rows, self._faults
            )

    def close(self) -> None:
        """Free the executor's resources. :meth:`finish` and leaving a ``with`` block both do."""
        self._closed = True
        if self._session is not None:
            self._session.close()
            self._session = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _accept(self, message: kinds.Signal) -> Session:
        again = "Make a new Site, and give it all signals of one run in order."
        if self._closed:
            raise ProtocolError(f"Site {self.name!r} has finished or failed. {again}")
        if self._last is not None:
            last = self._last[0]
            if (message.run, len(message.values)) != (last.run, len(last.values)):
                raise ProtocolError(f"Site {self.name!r} got a signal of another run. {again}")
        expected = min(message.round, 1) if self._last is None else self._last[0].round + 1
        if message.round != expected:
            raise ProtocolError(
                f"Site {self.name!r} expects round {expected} and got round {message.round}. "
                "Deliver each signal once, unchanged and in order."
            )
        self._check_assumptions(message)
        dimension = len(message.values)
        if self._session is None:
            self._session = self._executor._open(self._shards, dimension)
        if self._last is None:
            clipped = [sensitivity.is_clipped for sensitivity in self._sensitivities]
            check = functools.partial(probe, dimension=dimension, tolerate=clipped)
            self._session.probe(dimension, check)
        return self._session

    def _check_assumptions(self, message: kinds.Signal) -> None:
        """Check that these users match the description that set the noise and the guarantee."""
        for own in self._protections:
            if own not in message.protections:
                raise ProtocolError(
                    f"The guarantee would not protect the users of site {self.name!r}: they have "
                    f"{own}, but it covers {message.protections}. Build the Description from the "
                    "same constraint sets and units."
                )
        if (
            isinstance(message, kinds.IntegerSumRequest)
            and self._size * message.ceiling > LARGEST_SUM
        ):
            raise ProtocolError(
                f"Site {self.name!r} holds too many users for an exact sum in 64 bits. "
                "State their true number in the Description."
            )
        for traits in (traits_of(shard.constraint) for shard in self._shards):
            steps = message.step is not None or isinstance(message, kinds.FloatSumRequest)
            nodes = message.nodes if isinstance(message, kinds.VoteRequest) else 1
            if (steps and traits != PLAIN) or nodes not in (1, traits.nodes):
                raise ProtocolError(
                    f"The signal does not fit the costs, maps or nodes of site {self.name!r}. "
                    "Build the Description from the same constraint sets."
                )

    def _answer(self, session: Session, request: kinds.Signal) -> kinds.Answer:
        dimension = len(request.values)
        sender: dict[str, Any] = {"site": self.name, "users": self._size}
        sender |= {"run": request.run, "round": request.round}
        match request:
            case kinds.CountRequest():
                return kinds.Count(**sender)
            case kinds.IntegerSumRequest():
                encodings = [_encoding(request, each) for each in self._sensitivities]
                tally = session.total(IntegerReport(_move(request), self._sensitivities, encodings))
                total = self._record(request, tally or Tally(np.zeros(dimension, dtype=np.int64)))
                return kinds.IntegerSum(total=list(map(str, total)), **sender)
            case kinds.VoteRequest():
                tally = session.total(_vote_report(request, self._sensitivities))
                nobody = Tally(np.zeros(request.counts, dtype=np.int64))
                total = self._record(request, tally or nobody)
                return kinds.IntegerSum(total=list(map(str, total)), **sender)
            case kinds.FloatSumRequest():
                tally = session.advance(FloatReport(_move(request), self._sensitivities))
                total = self._record(request, tally or Tally(np.zeros(dimension)))
                return kinds.FloatSum(total=total, **sender)
        raise AssertionError(f"No answer is defined for {type(request).__name__}.")

    def _record(self, request: kinds.Signal, tally: Tally) -> list[Any]:
        """Keep what `finish` needs from this round, and return its sum."""
        self._moves.append(_move(request))
        self._faults += tally.faults
        return list(tally.total.tolist())


def _encoding(request: kinds.IntegerSumRequest, sensitivity: Sensitivity) -> Encoding:
    limits = tightened(sensitivity, request.radius, len(request.values))
    return Encoding(
        sensitivity=limits if request.clipping else _UNLIMITED,
        grid=request.grid,
        ceiling=request.ceiling,
    )


def _vote_report(request: kinds.VoteRequest, sensitivities: list[Sensitivity]) -> VoteReport:
    moves = [_move(request)]
    for point, cost_weight in zip(request.probes, request.probe_cost_weights, strict=True):
        moves.append(Move(np.array(point, float), None, 0.0, request.clipping, cost_weight))
    centres = np.array(request.centres, dtype=np.float64)
    return VoteReport(moves, sensitivities, request.edges, centres, request.by_node)


def _move(message: kinds.Signal) -> Move:
    values = np.array(message.values, dtype=np.float64)
    return Move(values, message.step, message.weight, message.clipping, message.cost_weight)
