"""The solver: a frozen set of options, and the loop that joins a coordinator to its users."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import attrs

from dpdist._config import options, toml
from dpdist._support.files import located
from dpdist._support.interrupts import interrupts_held
from dpdist._support.progress import Progress, reporter
from dpdist.algorithms.base import Settings
from dpdist.coordinator.coordinator import Rounds
from dpdist.coordinator.options import Options
from dpdist.coordinator.planner import Planner, planning_size
from dpdist.errors import InputError, ProtocolError, attach_public_result
from dpdist.execution.base import Executor, checked_executor
from dpdist.limits import warn_of_shortfall
from dpdist.model.description import Description
from dpdist.model.problem import Problem, require_problem
from dpdist.population import Population
from dpdist.result import PublicResult, Result
from dpdist.signals import warn_of
from dpdist.site.site import Site


class Coordinator(Rounds[PublicResult]):
    """Runs one solve from the public description alone, for sites that keep their own data.

    :meth:`Solver.solve` is this class and one :class:`Site` in a loop. Signals and answers are
    dicts of JSON data, so any transport can carry them. The coordinator learns each site's
    number of users and exact partial sums, and must be trusted with them.

    Parameters
    ----------
    solver
        A :class:`Solver`, for its options. Its ``executor``, ``progress`` and ``keep`` play no
        part here.
    description
        The public part of the problem.
    sites
        The names of the sites. Every one must answer in every round.
    learning
        Run :meth:`Solver.learn`. Its outcome is ``result.population``, and the sites need not
        finish.

    Examples
    --------
    >>> from dpdist import Group, Users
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

    _result_type = PublicResult

    @property
    def result(self) -> PublicResult:
        """The signals and their guarantee, once the signal is final."""
        if not self.signal["final"]:
            raise ProtocolError("The run is not over. Call advance until the signal is final.")
        return self._so_far()


@attrs.frozen(eq=False)
class Solver(Options):
    """Solves problems with differentially private signals. It is frozen and reusable.

    Only `epsilon` is required. Whatever is left out is chosen from public quantities.

    Parameters
    ----------
    epsilon
        The privacy loss of one solve. ``math.inf`` adds no noise and protects nothing.
    delta
        Below 1. Above 0 it admits Gaussian noise.
    algorithm
        An :class:`Algorithm`, or a registered name: ``"mirror-descent"``, a plugin's, or
        ``"projected-gradient"`` for the paper's Algorithm 2, which at infinite `epsilon` is its
        Algorithm 1.
    mechanism
        A :class:`Mechanism`, or a registered name such as ``"laplace"``.
    schedule
        A :class:`StepSchedule`, or a registered name such as ``"inverse-sqrt"``.
    rounds
        The number of broadcasts, the paper's :math:`K`. One round uses no private data. An
        algorithm that plans more is cut short.
    eta
        At least 1: average the allocations with the weight :math:`(\\eta + 1)/(\\eta + k)` on
        round :math:`k`. Larger values favour later rounds. The paper's Algorithm 1 does not
        average, so ``"projected-gradient"`` ignores it at infinite `epsilon`.
    seed
        Makes the run repeatable, and so a simulation that protects nobody. Without it, noise
        comes from the operating system's secure generator.
    budget
        A :class:`Budget` that each solve charges before its first release.
    prior
        A public :class:`Population` whose examples and weights take the place of the sets' own
        examples. It needs one group for each of the problem's, with a set of the same class.
    confidence
        How often all of a problem's limits should hold. A higher one keeps a wider margin, at a
        higher cost. It is measured on benchmarks, not proved.
    executor
        Where users are processed: :class:`~dpdist.execution.LocalExecutor` by default, or
        :class:`~dpdist.execution.DaskExecutor`.
    progress
        By default, a solve that takes over a second shows its rounds on a terminal. True or
        False forces that on or off. A function is called with ``(rounds_done, rounds)``.
    keep
        A function that saves the :class:`PublicResult`. It is called as soon as the last release
        is made, before the allocations are computed, or with the signals so far if a solve stops
        after its charge. Ctrl-C and SIGTERM wait until it returns.

    Examples
    --------
    >>> from dpdist import Problem, Users
    >>> from dpdist.problems import ev_charging as ev
    >>> charging = ev.EVCharging(slot_hours=0.25, energy_limit=40.0)
    >>> users = Users(charging, ev.synthetic_fleet(1000))
    >>> problem = Problem(ev.LoadVariance(ev.synthetic_base_load(), households=2000), users)
    >>> Solver(epsilon=1.0).solve(problem).private.allocations.shape
    (1000, 96)
    """

    prior: Population | None = attrs.field(default=None, kw_only=True)
    executor: Executor | None = attrs.field(default=None, kw_only=True)
    progress: Progress = attrs.field(default=None, kw_only=True)
    keep: Callable[[PublicResult], object] | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not (isinstance(self.progress, bool | None) or callable(self.progress)):
            raise InputError(f"progress is {self.progress!r}. Give True, False or a function.")
        if not (self.keep is None or callable(self.keep)):
            raise InputError(f"keep is {self.keep!r}. Give a function of the public result.")
        checked_executor(self.executor)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and options.same(self, other)

    def __hash__(self) -> int:
        return hash((self.epsilon, self.delta, self.rounds, self.eta, self.seed))

    @classmethod
    def from_dict(cls, config: Mapping[str, Any]) -> Self:
        """Make a solver from plain data, with a key for each option that is set.

        A component is a registered name, or a dict of its ``name`` and its arguments. A budget is
        the path of its file, which must exist: it is opened, and never created. A prior is the
        path of a saved population.

        Examples
        --------
        >>> solver = Solver.from_dict({"epsilon": 1, "schedule": {"name": "constant", "scale": 2}})
        >>> solver.schedule
        Constant(scale=2.0)
        >>> Solver.from_dict(solver.to_dict()) == solver
        True
        """
        return options.read(cls, config)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, with a ``format_version``, from which :meth:`from_dict` makes an equal one.

        Raises
        ------
        InputError
            For a function, an unregistered component, a Dask client, or a budget or a prior that
            is in no file.
        """
        return options.write(self)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """:meth:`from_dict` for a TOML file. A relative path in it starts at the file's folder."""
        with located(path) as file:
            return options.read(cls, toml.read(file), file)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write :meth:`to_dict` as TOML. It replaces an earlier solver, but no other file."""
        with located(path) as file:
            toml.write(file, options.write(self, file))

    def plan(self, problem: Problem | Description) -> Settings:
        """The settings that a solve would use. It reads no private data and spends nothing."""
        if not isinstance(problem, Description):
            problem = require_problem(problem).description
        size = planning_size(problem)
        if size is None:
            raise InputError('size="noisy" is known only in a solve. Plan with an estimate.')
        return Planner(self, problem, size, self.epsilon).settings

    def solve(self, problem: Problem) -> Result:
        """Run all rounds, and return a public and a private side.

        Bad input is refused before the budget is charged and noise is drawn. If the solve fails
        or is interrupted later, the charge stands, and the exception's ``public_result`` is the
        :class:`PublicResult` with the signals so far.

        Warns
        -----
        RuntimeWarning
            If the solver expects that the limits, or their margins, cannot be met, which may be
            published. Also if a limit does not hold in fact, which may not.
        """
        with self._run(problem, learning=False) as (coordinator, site):
            warn_of_shortfall(coordinator.result.outlooks)
            private = site.finish(coordinator.signal, problem.objective, limits=problem.limits)
        return Result(coordinator.result, private)

    def learn(self, problem: Problem) -> Population:
        """Spend `epsilon` once on a public :class:`Population`, and compute no allocations.

        Give the problem a typical objective: users are told apart by how they answer signals for
        it. Refusals, the charge and `keep` are as in :meth:`solve`, and the public result that
        `keep` or an exception gets has the ``population``.

        Raises
        ------
        InputError
            If a set offers no examples and there is no prior, or the algorithm is not the default.

        Warns
        -----
        RuntimeWarning
            If a clipped set failed for some rows.
        """
        with self._run(problem, learning=True) as (coordinator, site):
            warn_of(site._faults, "They counted as users who take nothing")
            population = coordinator.result.population
        assert population is not None
        return population

    @contextlib.contextmanager
    def _run(self, problem: Problem, *, learning: bool) -> Iterator[tuple[Coordinator, Site]]:
        """Make every release. Whatever fails, here or in the block, what was paid for is kept."""
        description = require_problem(problem).description
        if self.prior is not None:
            for users in problem.users:
                self.prior._refuse_as_prior_for(users.params)
        coordinator = Coordinator(self, description, ["all"], learning=learning)
        try:
            with (
                Site("all", problem.users, executor=self.executor) as site,
                reporter(self.progress) as report,
            ):
                signal = coordinator.signal
                try:
                    while not signal["final"]:
                        answer = site.answer(signal)
                        with interrupts_held(may_hang=True):  # until the release is a signal
                            signal = coordinator.advance([answer])
                        if signal["round"] > 1:
                            report(signal["round"] - 1, signal["rounds"])
                finally:
                    with interrupts_held():
                        public = coordinator.result if signal["final"] else coordinator._paid_for()
                        if public is not None and self.keep is not None:
                            self.keep(public)
                yield coordinator, site
                report(signal["round"], signal["rounds"])
        except BaseException as error:
            if (public := coordinator._paid_for()) is not None:
                attach_public_result(error, public)
            elif coordinator._charged:
                error.add_note("The budget was charged, and there was no signal yet to keep.")
            raise
