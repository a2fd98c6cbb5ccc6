"""The coordinator's half of the loop: signal, sum, gate, next signal."""

import math
import secrets
import threading
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import attrs
import numpy as np

from dpdist import messages
from dpdist._blas import one_thread
from dpdist._checks import Array
from dpdist._guards import read_only
from dpdist.algorithms import ALGORITHMS
from dpdist.algorithms.base import BlockSums, Broadcast, FunctionOfSum
from dpdist.algorithms.choices import planning_size, setup_for
from dpdist.errors import InputError, PluginError, ProtocolError
from dpdist.model import Description
from dpdist.privacy.encoding import ceiling_for, grid_for, resolving
from dpdist.privacy.gate import COUNT_SHARE, Gate, multipliers_for
from dpdist.privacy.guarantee import Guarantee
from dpdist.privacy.sensitivity import Sensitivity, bounds_of, largest, tightened
from dpdist.result import PublicResult

if TYPE_CHECKING:
    from dpdist.solver import Solver

#: Where the number of users is private, sums leave room for this many.
_MOST_UNCOUNTED = 2**32


class Coordinator:
    """Runs one solve from the public description alone, for sites that keep their own data.

    :meth:`Solver.solve` is this class and one :class:`Site` in a loop. Signals and answers are
    dicts of JSON data, so any transport can carry them. The coordinator learns each site's
    number of users and exact partial sums, and must be trusted with them.

    Parameters
    ----------
    solver
        The options. Its ``executor``, ``progress`` and ``keep`` play no part here.
    description
        The public part of the problem.
    sites
        The names of the sites. Every one must answer in every round.

    Examples
    --------
    >>> from dpdist import Description, Group, Site, Solver, Users
    >>> from dpdist.problems.ev_charging import EVCharging, LoadVariance
    >>> charging = EVCharging(slot_hours=1.0, energy_limit=40.0)
    >>> description = Description(LoadVariance([3.0, 1.0], households=4), Group(charging, 2))
    >>> coordinator = Coordinator(Solver(epsilon=1.0, rounds=3), description, ["north", "south"])
    >>> sites = [
    ...     Site("north", Users(charging, {"max_rate": [[7, 7]], "energy": [10]})),
    ...     Site("south", Users(charging, {"max_rate": [[0, 7]], "energy": [5]})),
    ... ]
    >>> signal = coordinator.signal
    >>> while not signal["final"]:
    ...     signal = coordinator.advance([site.answer(signal) for site in sites])
    >>> sites[1].finish(signal).allocations.round(9)
    array([[0., 5.]])
    >>> coordinator.result.guarantee.epsilon
    1.0
    """

    def __init__(self, solver: "Solver", description: Description, sites: Iterable[str]) -> None:
        if not isinstance(description, Description):
            raise InputError(
                f"description is of type {type(description).__name__}. "
                "Give a Description, such as problem.description."
            )
        self._sites = [sites] if isinstance(sites, str) else list(sites)
        names = {name for name in self._sites if isinstance(name, str)}
        if not names or len(names) != len(self._sites):
            raise InputError("sites must be a list of one or more different names, as text.")
        self._solver, self._description = solver, description
        self._algorithm = ALGORITHMS[solver.algorithm]
        self._gate = Gate(solver.epsilon, solver.delta, solver.seed, solver.budget)
        self._lock = threading.Lock()
        self._run = secrets.token_hex(8)
        self._sent: list[Broadcast] = []
        self._failed = False
        size = planning_size(description)
        self._setup = setup_for(solver, description, size or _MOST_UNCOUNTED)
        if size is not None:
            self._start(size)
        else:
            self._rehearse()
            zeros = np.zeros(self._setup.objective.dimension)
            self._message = self._compose(zeros, final=False)

    @property
    def signal(self) -> dict[str, Any]:
        """The current message for every site. Reading it again gives the same message."""
        return messages.dump(self._message)

    @property
    def result(self) -> PublicResult:
        """The signals and their guarantee, once the signal is final."""
        if not self._message.final:
            raise ProtocolError("The run is not over. Call advance until the signal is final.")
        return self._so_far()

    def advance(self, answers: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
        """Release this round's sum, once, and return the next signal.

        Parameters
        ----------
        answers
            One answer to the current signal from each site, in any order.

        Raises
        ------
        ProtocolError
            If an answer is duplicate, stale, malformed or missing. Nothing is then released or
            spent, and the call can be repeated with the right answers.
        BudgetError
            If the solver's budget cannot pay for the run. It is charged in the first call.
        """
        with self._lock:
            if self._failed or self._message.final:
                state = "failed after a release" if self._failed else "is over"
                raise ProtocolError(f"This run {state}. Another needs a new Coordinator.")
            ordered = self._check([messages.load_answer(answer) for answer in answers])
            self._gate.pay()
            self._failed = True  # until the release below has become a signal
            if self._message.round == 0:
                self._start(self._gate.release_count(sum(answer.users for answer in ordered)))
            else:
                with one_thread():
                    self._publish(self._rounds.send(self._release(ordered)))
            self._failed = False
            return self.signal

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Coordinator cannot be copied or pickled: each copy would draw noise.")

    def _so_far(self) -> PublicResult:
        return PublicResult(
            signals=read_only(np.array([broadcast.signal for broadcast in self._sent])),
            guarantee=self._guarantee(),
            settings=self._settings,
            size=self._setup.size,
            step_sizes=tuple(broadcast.step for broadcast in self._sent),
            weights=tuple(broadcast.weight for broadcast in self._sent),
        )

    @property
    def _charged(self) -> bool:
        return self._gate.spent[0] > 0

    def _paid_for(self) -> PublicResult | None:
        """The signals so far, if there are any and the run has been charged."""
        return self._so_far() if self._sent and self._charged else None

    def _rehearse(self) -> None:
        """Meet the errors that planning can raise before a count is paid for."""
        setup = attrs.evolve(self._setup, epsilon=self._solver.epsilon * (1 - COUNT_SHARE))
        settings, dimension = self._algorithm.plan(setup), setup.objective.dimension
        multipliers_for(settings.mechanism, setup.epsilon, setup.delta, settings.shares, dimension)
        ceiling_for(_MOST_UNCOUNTED, setup.bounds, grid_for(setup.bounds, dimension))
        if COUNT_SHARE * setup.epsilon < 1e-12:
            raise InputError("epsilon is too small to count the users. Give size= an estimate.")

    @one_thread()
    def _start(self, size: int) -> None:
        self._setup = attrs.evolve(self._setup, size=size, epsilon=self._gate.epsilon)
        self._settings = settings = self._algorithm.plan(self._setup)
        self._gate.calibrate(settings.mechanism, settings.shares, self._setup.objective.dimension)
        self._rounds = self._algorithm.run(self._setup, settings)
        self._publish(next(self._rounds))

    def _publish(self, broadcast: Broadcast) -> None:
        signal = np.array(broadcast.signal, dtype=np.float64)
        if not np.isfinite(signal).all():
            raise PluginError(
                f"The signal overflowed. Check that {type(self._description.objective).__name__}"
                ".lipschitz is not too low and that the steps are not too long."
            )
        step = None if broadcast.step is None else float(broadcast.step)
        weight = float(broadcast.weight)
        self._sent.append(attrs.evolve(broadcast, signal=signal, step=step, weight=weight))
        self._question = question = broadcast.question
        fields: dict[str, Any] = {}
        if isinstance(question, BlockSums):
            dimension, description = len(signal), self._description
            limits = [tightened(s, question.radius, dimension) for s in self._setup.sensitivities]
            bounds = largest([bounds_of(limit, dimension) for limit in limits])
            grid = grid_for(bounds, dimension)
            if not all(limit.is_clipped for limit in limits):
                grid = resolving(grid, signal)
            self._bounds = bounds
            most = self._setup.size if description.size is None else _MOST_UNCOUNTED
            fields = {
                "radius": None if question.radius is None else float(question.radius),
                "grid": grid,
                "ceiling": ceiling_for(most, bounds, grid),
            }
        elif question is not None and self._settings.mechanism.exact:
            grid_for(question.bounds, len(signal))  # refuses absurd units before any charge
        self._message = self._compose(signal, question is None, step=step, weight=weight, **fields)

    def _compose(self, signal: Array, final: bool, **fields: Any) -> messages.Signal:
        return messages.Signal(
            run=self._run,
            round=len(self._sent),
            rounds=self._settings.rounds if self._sent else 0,
            final=final,
            values=signal.tolist(),
            protections=[
                messages.protection(sensitivity, group.unit)
                for sensitivity, group in zip(
                    self._setup.sensitivities, self._description.groups, strict=True
                )
            ],
            clipping=math.isfinite(self._solver.epsilon),
            **fields,
        )

    def _release(self, answers: list[messages.Answer]) -> Array:
        question = self._question
        if isinstance(question, FunctionOfSum):
            total = np.array([answer.total for answer in answers], dtype=np.float64).sum(axis=0)
            return self._gate.release_floats(question.function(total), question.bounds)
        assert question is not None
        steps = np.array([list(map(int, answer.total)) for answer in answers], dtype=np.int64)
        return self._gate.release_integers(
            steps.sum(axis=0), self._bounds, self._message.grid, question.edges
        )

    def _check(self, answers: list[messages.Answer]) -> list[messages.Answer]:
        """The answers in the order of the sites, if they are exactly this round's."""
        by_site: dict[str, messages.Answer] = {}
        for answer in answers:
            if answer.site not in self._sites:
                raise ProtocolError(f"{answer.site!r} is not among the sites {self._sites}.")
            messages.check_answer(answer, self._message)
            if answer.site in by_site:
                raise ProtocolError(f"Duplicate answer from {answer.site!r}. Pass one a site.")
            by_site[answer.site] = answer
        missing = [name for name in self._sites if name not in by_site]
        if missing:
            raise ProtocolError(
                f"Missing answers from {missing} in round {self._message.round}. "
                "Send them the signal again, then pass all the answers together."
            )
        users = sum(answer.users for answer in answers)
        if self._description.size is None and users != self._setup.size:
            raise ProtocolError(
                f"The sites hold {users:,} users, but the description states "
                f"{self._setup.size:,}. Correct it, or give it size= to keep the number private."
            )
        if self._description.size is not None and users > _MOST_UNCOUNTED:
            raise ProtocolError("A private number of users must not exceed 2**32. Make it public.")
        return [by_site[name] for name in self._sites]

    def _guarantee(self) -> Guarantee:
        description, setup, gate = self._description, self._setup, self._gate
        groups = description.groups
        presence = "" if description.size is None else ", and whether there is one at all"
        adjacency = [
            (sensitivity.adjacency or _unworded(group.constraint, sensitivity)) + presence
            for group, sensitivity in zip(groups, setup.sensitivities, strict=True)
        ]
        if description.size is None:
            size = f"the number of users (the size of the fleet or population), {setup.size:,}"
        else:
            source = "noisy estimate" if description.size == "noisy" else "given estimate"
            size = f"a {source} of the number of users, {setup.size:,}, but not the true one"
        public = [size, "the objective", "the kinds of constraint set and their limits"]
        if len(groups) > 1:
            known = description.size is None
            public.append("who is in which group" if known else "which group a user would be in")
        conditions = []
        if len(self._sent) < self._settings.rounds:
            conditions.append(
                f"The solve stopped after {len(self._sent)} of its {self._settings.rounds} "
                "signals. When it stopped must not have depended on anyone's data."
            )
        return Guarantee(
            epsilon=gate.spent[0],
            delta=gate.spent[1],
            unit=" or ".join(dict.fromkeys(group.unit for group in groups)),
            adjacency=dict.fromkeys(adjacency),
            public=public,
            mechanism=type(self._settings.mechanism).__name__,
            releases=gate.releases,
            float_safe=gate.float_safe,
            simulation=self._solver.seed is not None,
            conditions=conditions,
        )


def _unworded(constraint: object, sensitivity: Sensitivity) -> str:
    norms = {"l1": sensitivity.l1, "l2": sensitivity.l2}
    limits = " and ".join(f"{bound:g} in {norm}" for norm, bound in norms.items() if bound)
    return f"any change in {type(constraint).__name__} that moves a projection by at most {limits}"
