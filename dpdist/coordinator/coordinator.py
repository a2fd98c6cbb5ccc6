"""The coordinator's half of the loop: send a signal, add the answers, add noise, and repeat."""

import functools
import itertools
import math
import secrets
import threading
from collections.abc import Iterable, Mapping
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np

from dpdist._support.checks import Array, read_only
from dpdist.algorithms.base import BlockSums, Broadcast, Cells
from dpdist.coordinator.blas import one_thread
from dpdist.coordinator.options import Options
from dpdist.coordinator.planner import MOST_UNCOUNTED, Planner, planning_size
from dpdist.coordinator.result import Record, Round
from dpdist.coordinator.statement import guarantee_of
from dpdist.errors import InputError, ProtocolError
from dpdist.mechanisms import Laplace
from dpdist.messages import kinds, wire
from dpdist.model.description import Description
from dpdist.privacy.encoding import ceiling_for, grid_for
from dpdist.privacy.gate import COUNT_SHARE, Gate, Noisy
from dpdist.registry.guards import GuardedMechanism

_Result = TypeVar("_Result", bound=Record)


class Rounds(Generic[_Result]):
    """The implementation of `Coordinator`, which documents it and sets the type of the result."""

    _result_type: type[_Result]

    def __init__(
        self,
        solver: Options,
        description: Description,
        sites: Iterable[str],
        *,
        learning: bool = False,
    ) -> None:
        if not isinstance(description, Description):
            raise InputError(
                f"description is of type {type(description).__name__}. "
                "Give a Description, such as problem.description."
            )
        self._sites = [sites] if isinstance(sites, str) else list(sites)
        names = {name for name in self._sites if isinstance(name, str)}
        if not names or len(names) != len(self._sites):
            raise InputError("sites must be a list of one or more different names, as text.")
        self._options = solver
        self._description = description
        self._planner_for = functools.partial(Planner, solver, description, learning=learning)
        self._gate = Gate(solver.epsilon, solver.delta, solver.seed, solver.budget)
        self._lock = threading.Lock()
        self._run = secrets.token_hex(8)
        self._sent: list[Broadcast] = []
        self._released: list[Noisy] = []
        self._failed = False
        self._message: kinds.Signal
        size = planning_size(description)
        if size is not None:
            self._start(size)
        else:
            self._rehearse()
            zeros = np.zeros(self._planner.dimension)
            self._message = kinds.CountRequest(**self._fields(zeros))

    @property
    def signal(self) -> dict[str, Any]:
        """The current signal, as a dict of JSON data to send to every site.

        It stays the same until :meth:`advance` succeeds. Its key ``"final"`` is true for the last
        signal. :doc:`/reference/stored-data` lists all its keys.
        """
        return wire.dump_signal(self._message)

    def advance(self, answers: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
        """Add up the sites' answers, release the sum with noise, and return the next signal.

        Each round's noise is drawn only once.

        Parameters
        ----------
        answers : iterable of dict
            What :meth:`Site.answer` returned for the current signal: one answer from each site, in
            any order.

        Returns
        -------
        dict
            The next signal, which is now also :attr:`signal`.

        Raises
        ------
        ProtocolError
            If an answer is duplicate, stale, malformed or missing. Nothing is then released or
            spent, and the call can be repeated with the right answers.
        BudgetError
            If the solver's budget cannot pay for the run. The first call charges the whole run.
        PluginError
            If the algorithm fails. The run is then over, and the algorithm gets no further answer.
        """
        with self._lock:
            request = self._message
            if self._failed or not isinstance(request, kinds.Request):
                state = "failed after a release" if self._failed else "is over"
                raise ProtocolError(f"This run {state}. Make a new Coordinator to run again.")
            ordered = self._check([wire.load_answer(answer, request) for answer in answers])
            self._gate.pay()
            self._failed = True  # until the release below has become a signal
            if isinstance(request, kinds.CountRequest):
                count = sum(answer.users for answer in ordered)
                self._start(self._gate.release_count(count, GuardedMechanism(Laplace())))
            else:
                with one_thread():
                    self._released.append(self._pending.release(self._gate, ordered))
                    self._publish(self._broadcasts.send(self._released[-1].values.copy()))
            self._failed = False
            return self.signal

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Coordinator cannot be copied or pickled: each copy would draw noise.")

    def _so_far(self) -> _Result:
        planner = self._planner
        signals = read_only(np.array([broadcast.signal for broadcast in self._sent]))
        return self._result_type(
            signals=signals,
            guarantee=guarantee_of(
                self._gate,
                self._description,
                planner,
                self._options.prior,
                stopped_after=None if self._sent[-1].question is None else len(signals),
            ),
            settings=planner.settings,
            size=planner.size,
            step_sizes=tuple(broadcast.step for broadcast in self._sent),
            weights=tuple(broadcast.weight for broadcast in self._sent),
            cost_weights=tuple(broadcast.cost_weight for broadcast in self._sent),
            outlooks=planner.outlooks,
            trace=tuple(itertools.starmap(self._round, enumerate(signals))),
            examples=planner.examples.published,
        )

    def _round(self, index: int, signal: Array) -> Round:
        if index >= len(self._released):
            return Round(signal=signal)
        question, noisy = self._sent[index].question, self._released[index]
        epsilon, delta = self._gate.losses[index]
        return Round(
            signal=signal,
            answer=read_only(noisy.values),
            edges=question.edges if isinstance(question, BlockSums) else None,
            radius=question.radius if isinstance(question, BlockSums) else None,
            cells=question.counts if isinstance(question, Cells) else None,
            noise_scale=noisy.scale,
            epsilon=epsilon,
            delta=delta,
        )

    @property
    def _charged(self) -> bool:
        return self._gate.spent[0] > 0

    def _paid_for(self) -> _Result | None:
        """The signals so far, if there are any and the run has been charged."""
        return self._so_far() if self._sent and self._charged else None

    @one_thread()
    def _rehearse(self) -> None:
        """Try the plan and the first question, so that their errors come before any charge."""
        epsilon = self._options.epsilon * (1 - COUNT_SHARE)
        self._planner = planner = self._planner_for(MOST_UNCOUNTED, epsilon)
        broadcasts = planner.broadcasts()
        ceiling_for(MOST_UNCOUNTED, planner.bounds, grid_for(planner.bounds, planner.dimension))
        if COUNT_SHARE * epsilon < 1e-12:
            raise InputError("epsilon is too small to count the users. Give size= an estimate.")
        next(broadcasts)

    @one_thread()
    def _start(self, size: int) -> None:
        self._planner = self._planner_for(size, self._gate.epsilon)
        self._broadcasts = self._planner.broadcasts()
        settings = self._planner.settings
        mechanism = GuardedMechanism(settings.mechanism)
        self._gate.calibrate(mechanism, settings.shares, self._planner.dimension)
        self._publish(next(self._broadcasts))

    def _publish(self, broadcast: Broadcast) -> None:
        self._sent.append(broadcast)
        fields = self._fields(broadcast.signal)
        fields.update(
            step=broadcast.step, weight=broadcast.weight, cost_weight=broadcast.cost_weight
        )
        if broadcast.question is None:
            fields.update(rounds=len(self._sent))  # an algorithm may end early
            self._message = kinds.FinalSignal(**fields)
        else:
            self._pending = self._planner.release_for(broadcast.question, broadcast.signal)
            self._message = self._pending.request(**fields)

    def _fields(self, signal: Array) -> dict[str, Any]:
        """The fields that every kind of signal has."""
        groups = zip(self._planner.sensitivities, self._description.groups, strict=True)
        return {
            "run": self._run,
            "round": len(self._sent),
            "rounds": self._planner.settings.rounds if self._sent else 0,
            "values": signal.tolist(),
            "protections": [kinds.protection(limit, group.unit) for limit, group in groups],
            "clipping": math.isfinite(self._options.epsilon),
        }

    def _check(self, answers: list[kinds.Answer]) -> list[kinds.Answer]:
        """The answers in the order of the sites, if there is exactly one from each."""
        by_site: dict[str, kinds.Answer] = {}
        for answer in answers:
            if answer.site not in self._sites:
                raise ProtocolError(f"{answer.site!r} is not among the sites {self._sites}.")
            if answer.site in by_site:
                raise ProtocolError(f"Duplicate answer from {answer.site!r}. Pass one per site.")
            by_site[answer.site] = answer
        missing = [name for name in self._sites if name not in by_site]
        if missing:
            raise ProtocolError(
                f"Missing answers from {missing} in round {self._message.round}. "
                "Send them the signal again, then pass all the answers together."
            )
        users = sum(answer.users for answer in answers)
        if self._description.size is None and users != self._planner.size:
            raise ProtocolError(
                f"The sites hold {users:,} users, but the description states "
                f"{self._planner.size:,}. Correct it, or give it size= to keep the number private."
            )
        if self._description.size is not None and users > MOST_UNCOUNTED:
            raise ProtocolError("A private number of users must not exceed 2**32. Make it public.")
        return [by_site[name] for name in self._sites]
