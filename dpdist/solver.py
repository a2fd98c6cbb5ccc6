"""The solver: a frozen set of options, and the loop that joins a coordinator to its users."""

import os
from collections.abc import Callable, Mapping
from typing import Any, Self

import attrs

from dpdist._config import options, toml
from dpdist._support.interrupts import interrupts_held
from dpdist._support.progress import Progress, reporter
from dpdist.algorithms.base import Settings
from dpdist.coordinator.coordinator import Coordinator
from dpdist.coordinator.options import Options
from dpdist.coordinator.planner import Planner, planning_size
from dpdist.errors import InputError, attach_public_result
from dpdist.execution.base import Executor, checked_executor
from dpdist.model.description import Description
from dpdist.model.problem import Problem, require_problem
from dpdist.result import PublicResult, Result
from dpdist.site.site import Site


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
        the path of its file, which must exist: it is opened, and never created.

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
            For a function, an unregistered component, a budget with no path or a Dask client.
        """
        return options.write(self)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """:meth:`from_dict` for a TOML file. A relative path in it starts at the file's folder."""
        with toml.located(path) as file:
            return options.read(cls, toml.read(file), file)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write :meth:`to_dict` as TOML. It replaces an earlier solver, but no other file."""
        with toml.located(path) as file:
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
        """
        coordinator = Coordinator(self, require_problem(problem).description, ["all"])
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
                private = site.finish(signal, problem.objective)
                report(signal["round"], signal["rounds"])
            return Result(coordinator.result, private)
        except BaseException as error:
            if (public := coordinator._paid_for()) is not None:
                attach_public_result(error, public)
            elif coordinator._charged:
                error.add_note("The budget was charged, and there was no signal yet to keep.")
            raise
