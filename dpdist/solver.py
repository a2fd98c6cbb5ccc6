"""The solver: an immutable set of options, and the loop between a coordinator and its users."""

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
    """The coordinator of one solve, for users whose data stays at separate sites.

    The coordinator is built from the public description of the problem alone. In each round it
    sends a signal to every :class:`Site`, adds up their answers, adds noise and chooses the next
    signal. Signals and answers are dicts of JSON data, so any transport can carry them.
    :meth:`Solver.solve` runs the same loop with a single site. :doc:`/distributed` is the guide.

    The coordinator sees each site's number of users and exact partial sums, so it must be trusted
    with them.

    Parameters
    ----------
    solver
        A :class:`Solver`, which supplies the options. Its ``executor``, ``progress`` and ``keep``
        are not used here.
    description
        A :class:`Description`, the public part of the problem.
    sites
        The names of the sites. Every site must answer in every round.
    learning
        If True, learn a population as :meth:`Solver.learn` does. The outcome is
        ``result.population``, and the sites do not have to call :meth:`Site.finish`.

    Examples
    --------
    >>> from dpdist import Coordinator, Description, Group, Site, Solver, Users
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
        """The :class:`PublicResult`, with the signals and their guarantee.

        Reading it before the signal is final raises :class:`ProtocolError`.
        """
        if not self.signal["final"]:
            raise ProtocolError("The run is not over. Call advance until the signal is final.")
        return self._so_far()


@attrs.frozen(eq=False)
class Solver(Options):
    r"""Solve problems with differentially private signals.

    A solve takes several *rounds*. In each, the coordinator broadcasts a public *signal*, every
    user answers it from their own data, and the coordinator releases a noisy sum of the answers.
    Each user's allocation follows from the signals and their own data.

    Only `epsilon` is required, and ``Solver(epsilon=...)`` is the recommended solver. Options that
    you leave out are chosen from public quantities. Choose the others from public knowledge too: a
    setting that was picked by trying it on the private data leaks. :doc:`/solver` is the guide.

    A solver is immutable and can be reused. Derive a variant with ``attrs.evolve(solver, ...)``.

    Parameters
    ----------
    epsilon
        The privacy loss ε of one solve. ``math.inf`` adds no noise and protects nothing, which
        helps to tell optimization error from noise when you debug a plugin.
    delta
        The δ of (ε, δ)-privacy, below 1. The default is 0. A value above 0 allows Gaussian noise.
        Keep it far below :math:`1/n`, for :math:`n` users.
    algorithm
        An :class:`Algorithm`, or a registered name. The default is ``"mirror-descent"``; see
        :doc:`/method`. ``"projected-gradient"`` is the paper's Algorithm 2, or its Algorithm 1 at
        infinite `epsilon`; see :doc:`/paper`.
    mechanism
        The noise: a :class:`Mechanism`, or a registered name such as ``"laplace"``, ``"gaussian"``
        or ``"l2-laplace"``. By default the algorithm chooses.
    schedule
        The step sizes, in multiples of :math:`1/(nL)`: a :class:`StepSchedule`, or a registered
        name such as ``"constant"`` or ``"inverse-sqrt"``. By default the algorithm chooses.
    rounds
        The number of broadcasts, the paper's :math:`K`. More rounds divide ε more thinly. With one
        round, the signal does not depend on the users' params. An algorithm that plans more rounds
        is cut short. By default the algorithm chooses.
    eta
        At least 1. Average the allocations over the rounds, with the weight
        :math:`(\eta + 1)/(\eta + k)` on round :math:`k`. Larger values favour later rounds. By
        default, ``"mirror-descent"`` does not average and ``"projected-gradient"`` uses 1. The
        latter ignores `eta` at infinite `epsilon`, since the paper's Algorithm 1 does not average.
    seed
        An integer that makes the noise repeatable, for simulations. **A seeded run protects
        nobody.** Without a seed, noise comes from the operating system's secure generator.
    budget
        A :class:`Budget`. Each solve is charged to it in full before its first release.
    prior
        A public :class:`Population` to start from, in place of the sets' own example users. That
        class gives the rules for a prior.
    confidence
        The probability, above 0 and below 1, with which all of a problem's limits should hold. A
        higher value keeps a wider margin from the limits, at a higher cost. How often they really
        hold is measured on benchmarks, not proved; see :doc:`/accuracy`.
    executor
        Where the users' answers are computed. The default is a
        :class:`~dpdist.execution.LocalExecutor`, which works in this process. Pass your own to
        change the chunk size, or a :class:`~dpdist.execution.DaskExecutor` to use a cluster.
    progress
        By default, a solve that takes more than a second shows its rounds on a terminal. True or
        False turns the display on or off. A function is instead called with
        ``(rounds_done, rounds)``.
    keep
        A function that saves the :class:`PublicResult` as soon as it exists; see the notes below.

    See Also
    --------
    dpdist.tuning.compare : Compare solvers on public data.
    dpdist.tuning.tune : Search for good options on public data.

    Notes
    -----
    Pass a component as an instance, or by its registered name if it needs no arguments. An instance
    does not have to be registered. For a problem with limits or private costs, the default
    algorithm accepts no `schedule` or `eta`.

    **Keeping what was paid for.** Budget that has been charged is never refunded, so the public
    result is handed over even if the solve does not finish:

    - `keep` is called as soon as the last release is made, before the allocations are computed.
      Ctrl-C and SIGTERM wait until it returns. Store the result with :meth:`PublicResult.to_json`:
      unlike a pickle, JSON cannot run code. The JSON leaves out the result's ``population``, which
      has its own :meth:`~Population.save`.
    - Any exception that ends a solve after the charge, including ``KeyboardInterrupt``, has the
      public result in its ``public_result`` attribute, unless there is no signal yet.
    - If the solve stops with rounds left, both `keep` and the exception get the signals so far. The
      guarantee then has one more condition: that the moment of stopping did not depend on the data.
    - A release that is in progress finishes first, unless Ctrl-C is pressed again after two seconds
      or more.
    - On SIGTERM, Python exits without an exception. To keep the signals so far in that case,
      install a signal handler that raises one.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105. ``"projected-gradient"`` implements its Algorithms 1 to 3.

    Examples
    --------
    Schedule the charging of 1,000 vehicles over 24 hours:

    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import ev_charging as ev
    >>> charging = ev.EVCharging(slot_hours=0.25, energy_limit=40.0)
    >>> users = Users(charging, ev.synthetic_fleet(1000))
    >>> problem = Problem(ev.LoadVariance(ev.synthetic_base_load(), households=2000), users)
    >>> Solver(epsilon=1.0).solve(problem).private.allocations.shape
    (1000, 96)

    Save the public result as soon as it is paid for:

    >>> from pathlib import Path
    >>> from dpdist import PublicResult
    >>> saved = Path("public.json")
    >>> def save(public):
    ...     saved.write_text(public.to_json())
    >>> result = Solver(epsilon=1.0, rounds=2, keep=save).solve(problem)
    >>> PublicResult.from_json(saved.read_text()).guarantee.epsilon
    1.0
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
        """Build a solver from a dict of plain data.

        The data cannot run any code except the registered factories of installed plugins.

        Parameters
        ----------
        config
            A key for each option to set. The notes below list the keys.

        Returns
        -------
        Solver
            A solver with those options.

        Raises
        ------
        InputError
            If a key is unknown, or a value is invalid.
        BudgetError
            If the budget's file cannot be used, or holds other totals than those given.

        Notes
        -----
        ``epsilon``
            A number, or ``inf`` or ``"inf"``. This is the only required key.
        ``delta``, ``rounds``, ``eta``, ``seed``, ``confidence``
            A number.
        ``algorithm``, ``mechanism``, ``schedule``
            A registered name, or a dict of the ``name`` and the arguments. An argument may be a
            number, a string, a list, an array, a dict or another component. A component goes under
            the name of its kind, as in ``{"schedule": {"name": "constant"}}``.
        ``budget``
            The path of a :class:`Budget` file. It may also be a dict of the ``path`` and of the
            ``epsilon`` and ``delta`` that the file must hold.
        ``prior``
            The path of a saved :class:`Population` whose sets are all registered.
        ``executor``
            A dict such as ``{"name": "local", "chunk_rows": 500}``.
        ``progress``
            True or False.
        ``format_version``
            The number 1. :meth:`to_dict` always writes it, and you may leave it out.

        A relative path starts at the working directory.

        **The budget's file is never created here**, because a wrong folder or a lost file would
        then restart the count from zero. Create it once, with ``Budget(epsilon, path=...)``.

        Examples
        --------
        >>> from dpdist import Solver
        >>> solver = Solver.from_dict({"epsilon": 1, "schedule": {"name": "constant", "scale": 2}})
        >>> solver.schedule
        Constant(scale=2.0)
        >>> Solver.from_dict(solver.to_dict()) == solver
        True
        """
        return options.read(cls, config)

    def to_dict(self) -> dict[str, Any]:
        """Convert the solver to a dict of plain data.

        Returns
        -------
        dict
            The options and a ``format_version``. :meth:`from_dict` builds an equal solver from it.
            Paths are absolute, so a copy of the data draws on the same budget.

        Raises
        ------
        InputError
            If an option cannot be written: a function (``keep`` or ``progress``), a budget or a
            prior that is not in a file, a Dask client, or an unregistered component. No option is
            left out silently. Write the solver without it, and add it after loading, as in
            ``attrs.evolve(Solver.load(path), keep=...)``.

        Notes
        -----
        A plugin's component can be written if it stores each argument in an attribute of the same
        name, as attrs classes and dataclasses do, and no argument is called ``name``. dpdist
        rebuilds the component from the data as a check, and refuses it if the copy differs.
        """
        return options.write(self)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a solver from a TOML file.

        Parameters
        ----------
        path
            The file. Its keys and rules are those of :meth:`from_dict`, except that a relative path
            in it starts at the file's folder, after following symbolic links.

        Returns
        -------
        Solver
            A solver with the file's options.

        Examples
        --------
        >>> from pathlib import Path
        >>> from dpdist import Budget, Solver
        >>> budget = Budget(1.0, path="december.budget")  # create the budget's file once
        >>> _ = Path("solver.toml").write_text('''
        ... epsilon = 0.2
        ... mechanism = "laplace"
        ... schedule = { name = "inverse-sqrt", scale = 1.5 }
        ... budget = "december.budget"
        ... ''')
        >>> solver = Solver.load("solver.toml")
        >>> solver.schedule, solver.budget.remaining
        (InverseSqrt(scale=1.5), (1.0, 0.0))
        """
        with located(path) as file:
            return options.read(cls, toml.read(file), file)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solver to a TOML file, from which :meth:`load` reads an equal solver.

        Parameters
        ----------
        path
            The file. If it already holds a solver, it is replaced.

        Raises
        ------
        InputError
            If the file holds something else, or an option cannot be written; see :meth:`to_dict`.
        """
        with located(path) as file:
            toml.write(file, options.write(self, file))

    def plan(self, problem: Problem | Description) -> Settings:
        """Find the settings that a solve would use, without spending any budget.

        No private data is read.

        Parameters
        ----------
        problem
            A :class:`Problem`, or its public :class:`Description`. It must not have
            ``size="noisy"``, because the settings depend on the count.

        Returns
        -------
        Settings
            The algorithm, the mechanism, the steps and each release's share of the budget.

        Examples
        --------
        >>> from dpdist import Problem, Solver, Users
        >>> from dpdist.problems import Box, Tracking
        >>> users = Users(Box(delta=1.0), {"upper": np.ones((100, 2))})
        >>> solver = Solver(epsilon=1.0, schedule="inverse-sqrt", rounds=4)
        >>> settings = solver.plan(Problem(Tracking([30, 70]), users))
        >>> settings.mechanism, [round(step, 2) for step in settings.steps]
        (Laplace(), [2.0, 1.41, 1.15, 1.0])
        """
        if not isinstance(problem, Description):
            problem = require_problem(problem).description
        size = planning_size(problem)
        if size is None:
            raise InputError(
                'With size="noisy", the size is known only in a solve. Plan with an estimate.'
            )
        return Planner(self, problem, size, self.epsilon).settings

    def solve(self, problem: Problem) -> Result:
        """Solve a problem, spending `epsilon`.

        Bad input is refused before the budget is charged or any noise is drawn. If the solve fails
        or is interrupted later, the charge is not refunded, and the exception's ``public_result``
        is the :class:`PublicResult` with the signals so far.

        Parameters
        ----------
        problem
            The :class:`Problem`.

        Returns
        -------
        Result
            Its ``public`` side holds the signals, and may be published. Its ``private`` side holds
            the allocations, and may not.

        Raises
        ------
        InputError
            If the problem is invalid, or does not suit the options.
        BudgetError
            If the budget cannot pay for the solve.
        PluginError
            If a component raises an exception, or returns a wrong shape or NaN.

        Warns
        -----
        RuntimeWarning
            If the solver expects that it cannot meet the limits, or cannot keep its margin from
            them. These two warnings may be published.
        RuntimeWarning
            If the exact total misses a limit, or a clipped set failed for some rows. These two
            warnings are private.
        """
        with self._run(problem, learning=False) as (coordinator, site):
            warn_of_shortfall(coordinator.result.outlooks)
            private = site.finish(coordinator.signal, problem.objective, limits=problem.limits)
        return Result(coordinator.result, private)

    def learn(self, problem: Problem) -> Population:
        """Learn a public population of example users, spending `epsilon` once.

        Planning on the population afterwards is free. No allocations are computed here. Bad input,
        the budget and `keep` are handled as in :meth:`solve`. :doc:`/population` is the guide.

        Parameters
        ----------
        problem
            A :class:`Problem` with past users and a typical objective. The objective matters
            because users are told apart by how they answer signals for it.

        Returns
        -------
        Population
            Example users whose weights are fitted to the noisy answers.

        Raises
        ------
        InputError
            If a set offers no examples and the solver has no `prior`, or if the algorithm is not
            the default. Nothing is charged.

        Warns
        -----
        RuntimeWarning
            If a clipped set failed for some rows. This warning is private.

        Notes
        -----
        To save the population as soon as it is paid for
            Use ``Solver(..., keep=lambda public: public.population.save(path))``.
        To recover it from an exception
            Read ``error.public_result.population``. It is None if the run stopped before it had
            weights to publish.
        To learn at separate sites
            Run a :class:`Coordinator` with ``learning=True``, and read its ``result.population``.
        To keep what an ordinary solve learned
            Read ``result.public.population``. It is None if a set offers no examples and there was
            no prior, or if the algorithm publishes no population.

        Examples
        --------
        See :class:`Population`.
        """
        with self._run(problem, learning=True) as (coordinator, site):
            warn_of(site._faults, "They counted as users who take nothing")
            population = coordinator.result.population
        assert population is not None
        return population

    @contextlib.contextmanager
    def _run(self, problem: Problem, *, learning: bool) -> Iterator[tuple[Coordinator, Site]]:
        """Make all the releases. On any failure, even in the block, keep what was paid for."""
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
                        with interrupts_held(may_hang=True):  # until the next signal is made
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
