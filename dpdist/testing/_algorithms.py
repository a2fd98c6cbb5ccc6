"""The conformance check for an algorithm."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from dpdist._support.checks import whole
from dpdist.errors import InputError, PluginError
from dpdist.interfaces import Algorithm
from dpdist.limits import LimitRows, no_warnings_of_limits
from dpdist.model.problem import Problem, require_problem
from dpdist.model.users import Users
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.problems import Box, Tracking
from dpdist.problems.ev_charging import EVCharging, LoadVariance
from dpdist.result import Result
from dpdist.site.optimum import optimum
from dpdist.solver import Solver
from dpdist.testing._shared.rules import (
    PICKLE_FIX,
    Case,
    Finding,
    Report,
    Violation,
    make_cases,
    pickled_copy,
    require_instance,
    run_cases,
    skipped,
)

_USUAL: dict[str, Any] = {"epsilon": 1.0}
_NEARLY_EXACT: dict[str, Any] = {"epsilon": 1000.0}
#: The solver options that each rule tries.
_OPTIONS: dict[str, list[dict[str, Any]]] = {
    "runs": [_USUAL],
    "any-noise": [
        {"epsilon": 1e-3},
        {"epsilon": math.inf},
        {"epsilon": 1.0, "delta": 1e-6},
        {"epsilon": 1.0, "delta": 1e-6, "mechanism": "gaussian"},
        {"epsilon": 1.0, "mechanism": "laplace"},
        {"epsilon": 1.0, "mechanism": "l2-laplace"},
    ],
    "any-options": [
        {"epsilon": 1.0, "rounds": 1},
        {"epsilon": 1.0, "rounds": 2},
        {"epsilon": 1.0, "rounds": 12, "eta": 2.0, "schedule": "inverse-sqrt"},
    ],
}
#: With little noise, a solve must achieve this fraction of the possible saving, which is the cost
#: of an all-zero signal minus the optimal cost.
_MIN_SAVING = 0.5
#: Two costs count as equal if their relative difference is below this.
_COST_ROUNDING = 1e-6
#: With little noise, a limit may be missed by this fraction of the largest limited quantity.
_MAX_MISSED = 0.01
_ROWS = 20
_USERS_PER_ROW = 500


def check_algorithm(
    algorithm: Algorithm, *, problem: Problem | None = None, seed: int = 0
) -> Report:
    """Check that an algorithm follows its plan, lowers the cost, and keeps no state.

    It runs whole solves with each built-in mechanism, from heavy noise (ε = 0.001) to none. The
    rules are listed in :doc:`/reference/conformance-rules`. No rule is about privacy, because an
    algorithm only ever sees noisy answers and cannot weaken the guarantee.

    Parameters
    ----------
    algorithm
        An instance of your :class:`~dpdist.Algorithm`.
    problem
        A small, made-up problem to solve. By default the check solves three of its own: one with
        boxes, one with electric vehicles, and one with a single slot and a noisy number of users.
        Give your own if the algorithm only suits certain problems. Also give your own if it sets
        ``general = True``, since the default problems have no limits, private costs, maps or nodes.
    seed
        The seed for the noise, and for the users of the default problems.

    Returns
    -------
    Report
        The rules that passed. Its notes name any problems that the algorithm refused.

    Raises
    ------
    ConformanceError
        For the first rule that is broken.

    See Also
    --------
    algorithm_cases : The same rules as separate pytest cases.

    Examples
    --------
    >>> from dpdist import Problem, Users, registry
    >>> from dpdist.problems import Box, Tracking
    >>> from dpdist.testing import check_algorithm
    >>> users = Users(Box(delta=1.0), {"upper": [[1.0, 2.0]]}, counts=[1000])
    >>> problem = Problem(Tracking([500.0, 1500.0]), users)
    >>> check_algorithm(registry.algorithms["projected-gradient"](), problem=problem).passed
    ('runs', 'any-noise', 'any-options', 'repeatable', 'lowers-cost', 'pickles')
    """
    __tracebackhide__ = True
    return run_cases(algorithm_cases(algorithm, problem=problem, seed=seed))


def algorithm_cases(
    algorithm: Algorithm, *, problem: Problem | None = None, seed: int = 0
) -> list[Case]:
    """Return the rules of :func:`check_algorithm` as separate test cases.

    Parameters
    ----------
    algorithm, problem, seed
        As for :func:`check_algorithm`.

    Returns
    -------
    list of Case
        One case per rule, for ``pytest.mark.parametrize``. Call a case to run its rule.

    Examples
    --------
    >>> from dpdist import registry
    >>> from dpdist.testing import algorithm_cases
    >>> algorithm_cases(registry.algorithms["mirror-descent"]())
    [runs, any-noise, any-options, repeatable, lowers-cost, pickles]
    """
    require_instance(algorithm, Algorithm)
    seed = whole("seed", seed, least=0)
    problems = _problems(seed) if problem is None else {"yours": require_problem(problem)}
    rules = _RULES | ({"keeps-limits": _keeps_limits} if problem and problem.limits else {})
    return make_cases(algorithm, _Trials(algorithm, problems, seed), rules, seed)


def _problems(seed: int) -> dict[str, Problem]:
    rng, counts = np.random.default_rng(seed), np.full(_ROWS, _USERS_PER_ROW)
    size, wave = int(counts.sum()), 1 + 0.5 * np.cos(np.linspace(0, 2 * np.pi, 12))
    upper = rng.uniform(1.0, 2.0, (_ROWS, len(wave)))
    charging = {"max_rate": upper, "energy": rng.uniform(2.0, 6.0, _ROWS)}
    vehicles = Users(EVCharging(slot_hours=1.0, energy_limit=6.0), charging, counts)
    one_slot = Users(Box(clip=Sensitivity.clipped(l1=2.0)), {"upper": upper[:, :1]}, counts)
    return {
        "boxes": Problem(Tracking(size * wave), Users(Box(delta=1.0), {"upper": upper}, counts)),
        "vehicles": Problem(LoadVariance(wave, households=size), vehicles),
        "one slot": Problem(Tracking([size]), one_slot, size="noisy"),
    }


@attrs.frozen
class _Trials:
    """An algorithm under test, and the problems that it is given."""

    algorithm: Algorithm
    problems: dict[str, Problem]
    seed: int
    refusals: list[str] = attrs.field(factory=list)

    def solve(self, options: dict[str, Any]) -> Iterator[tuple[str, Result]]:
        """Yield the name and the result of each problem that the algorithm does not refuse."""
        solver = Solver(algorithm=self.algorithm, seed=self.seed, progress=False, **options)
        for name, problem in self.problems.items():
            try:
                with no_warnings_of_limits():
                    result = solver.solve(problem)
            except InputError as error:
                self.refusals.append(str(error))
                continue
            except PluginError as error:
                fix = (
                    "Fix the error above. To refuse a problem that the algorithm cannot solve, "
                    "raise dpdist.InputError from shares or plan."
                )
                raise Violation(str(error), fix, problem=name, options=options) from error
            yield name, result

    def signals(self) -> dict[str, Any]:
        return {name: result.public.signals.tolist() for name, result in self.solve(_USUAL)}

    def finish(self, rule: str) -> Finding:
        """Solve with each of the rule's options, and note which were refused."""
        refused = []
        for options in _OPTIONS[rule]:
            solved = dict(self.solve(options))
            refused += [f"{name} at {options}" for name in self.problems if name not in solved]
        if len(refused) == len(_OPTIONS[rule]) * len(self.problems):
            finding = f"it refused every problem. {self.refusals[-1]}"
            raise Violation(finding, "Pass problem= with a problem that it can solve.")
        return Finding(f"it refused {'; '.join(refused)}." if refused else "")


def _repeatable(trials: _Trials, rng: Generator) -> None:
    if trials.signals() != trials.signals():
        raise Violation(
            "the same seed gave different signals the second time.",
            "Keep state only in local variables of run, and seed any random generator inside run.",
        )


@attrs.frozen
class _Silence(Algorithm):
    """Sends an all-zero signal, to show what a problem costs with no coordination."""

    general = True

    def shares(self, setup: Any) -> list[float]:
        return []

    def run(self, setup: Any) -> Any:
        yield from ()
        return np.zeros(setup.objective.dimension)


def _lowers_cost(trials: _Trials, rng: Generator) -> Finding:
    savings = {}
    silent = dict(attrs.evolve(trials, algorithm=_Silence()).solve(_NEARLY_EXACT))
    for name, result in trials.solve(_NEARLY_EXACT):
        start, least = silent[name].private.cost, optimum(trials.problems[name]).cost
        if start < least or math.isclose(start, least, rel_tol=_COST_ROUNDING):
            continue  # an all-zero signal can beat the optimum by breaking a limit
        savings[name] = (start - result.private.cost) / (start - least)
        if not savings[name] >= _MIN_SAVING:
            raise Violation(
                f"with little noise its cost is {result.private.cost:.6g}. An all-zero signal "
                f"costs {start:.6g} and the optimum costs {least:.6g}, and the algorithm must "
                f"close at least {_MIN_SAVING:.0%} of that gap.",
                "Move the signal against the gradient, with a step size of about "
                "1 / (setup.size * setup.objective.lipschitz).",
                problem=name,
                options=_NEARLY_EXACT,
            )
    if not savings:
        return skipped("an all-zero signal is already as cheap as the optimum on what it solves.")
    return Finding(
        f"in the worst case it closed {min(savings.values()):.1%} of the gap in cost between an "
        "all-zero signal and the optimum."
    )


def _keeps_limits(trials: _Trials, rng: Generator) -> Finding | None:
    results = dict(trials.solve(_NEARLY_EXACT))
    for name, result in results.items():
        inputs: dict[str, Any] = {"problem": name, "options": _NEARLY_EXACT}
        if not result.public.outlooks:
            fix = "Call setup.expect with an Outlook for each limit."
            raise Violation(
                "its result has no prices, so dpdist cannot warn that a limit may be missed.",
                fix,
                **inputs,
            )
        total = result.private.aggregate
        quantities = LimitRows(trials.problems[name].limits, len(total)).matrix @ total
        if result.private.violation > _MAX_MISSED * np.abs(quantities).max():
            raise Violation(
                f"with little noise it misses a limit by {result.private.violation:.6g}.",
                "Raise the price of a limit in setup.limits while the total exceeds it. Also check "
                "that the problem's limits can be met at all.",
                **inputs,
            )
    return None if results else skipped("it refused the problem.")


def _pickles(trials: _Trials, rng: Generator) -> None:
    copy = attrs.evolve(trials, algorithm=pickled_copy(trials.algorithm))
    if copy.signals() != trials.signals():
        raise Violation("a pickled copy gives different signals.", PICKLE_FIX)


_RULES: dict[str, Callable[[_Trials, Generator], Finding | None]] = {
    "runs": lambda trials, rng: trials.finish("runs"),
    "any-noise": lambda trials, rng: trials.finish("any-noise"),
    "any-options": lambda trials, rng: trials.finish("any-options"),
    "repeatable": _repeatable,
    "lowers-cost": _lowers_cost,
    "pickles": _pickles,
}
