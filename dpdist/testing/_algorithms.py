"""The check of an algorithm."""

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
#: What a caller may choose, by the rule that tries it.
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
#: With little noise, a solve must save this part of what the optimum saves over a signal of zeros.
_LEAST_SAVING = 0.5
#: Costs closer than this part of their size are taken to be equal.
_COST_ROUNDING = 1e-6
#: With little noise, a limit may be missed by this part of the largest limited quantity.
_MOST_MISSED = 0.01
_ROWS = 20
_USERS_PER_ROW = 500


def check_algorithm(
    algorithm: Algorithm, *, problem: Problem | None = None, seed: int = 0
) -> Report:
    """Check that an algorithm keeps to its plan, lowers the cost, and keeps no state.

    It runs whole solves, with each mechanism and from heavy noise to none. Privacy needs no check
    here, because it does not rest on the algorithm.

    Parameters
    ----------
    algorithm
        An instance.
    problem
        A small, made-up problem, for an algorithm that suits only some. By default there are three:
        boxes, vehicles, and one slot with a noisy number of users. None of those has limits,
        costs, maps or nodes, so check a ``general`` algorithm on your own problems too.
    seed
        Selects those problems' users, and the noise.

    Raises
    ------
    ConformanceError
        An ``AssertionError``, for the first rule that is broken.

    Examples
    --------
    >>> from dpdist import registry
    >>> check_algorithm(registry.algorithms["projected-gradient"]()).passed
    ('runs', 'any-noise', 'any-options', 'repeatable', 'lowers-cost', 'pickles')
    """
    __tracebackhide__ = True
    return run_cases(algorithm_cases(algorithm, problem=problem, seed=seed))


def algorithm_cases(
    algorithm: Algorithm, *, problem: Problem | None = None, seed: int = 0
) -> list[Case]:
    """The rules of :func:`check_algorithm`, one case each, for ``pytest.mark.parametrize``.

    Examples
    --------
    >>> from dpdist import registry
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
    algorithm: Algorithm
    problems: dict[str, Problem]
    seed: int
    refusals: list[str] = attrs.field(factory=list)

    def solve(self, options: dict[str, Any]) -> Iterator[tuple[str, Result]]:
        """A result for each problem that the algorithm does not refuse."""
        solver = Solver(algorithm=self.algorithm, seed=self.seed, progress=False, **options)
        for name, problem in self.problems.items():
            try:
                with no_warnings_of_limits():
                    result = solver.solve(problem)
            except InputError as error:
                self.refusals.append(str(error))
                continue
            except PluginError as error:
                fix = "Mend that, or raise InputError in planning for what it cannot solve."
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
            raise Violation(finding, "Pass problem= one that it can solve.")
        return Finding(f"it refused {'; '.join(refused)}." if refused else "")


def _repeatable(trials: _Trials, rng: Generator) -> None:
    if trials.signals() != trials.signals():
        raise Violation(
            "the same seed gave other signals the second time.",
            "Keep state in run's local variables, and seed any random generator there.",
        )


@attrs.frozen
class _Silence(Algorithm):
    """Sends zeros, to show what a problem costs with no coordination."""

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
            continue  # zeros can cost less than the optimum by breaking a limit
        savings[name] = (start - result.private.cost) / (start - least)
        if not savings[name] >= _LEAST_SAVING:
            raise Violation(
                f"with little noise its cost is {result.private.cost:.6g}. A signal of zeros costs "
                f"{start:.6g}, and the optimum {least:.6g}.",
                "Step against the gradient, by about 1 / (setup.size * objective.lipschitz).",
                problem=name,
                options=_NEARLY_EXACT,
            )
    if not savings:
        return skipped("no problem that it solves has a cost to lower.")
    return Finding(f"it saved at least {min(savings.values()):.1%} of what the optimum saves.")


def _keeps_limits(trials: _Trials, rng: Generator) -> Finding | None:
    results = dict(trials.solve(_NEARLY_EXACT))
    for name, result in results.items():
        inputs: dict[str, Any] = {"problem": name, "options": _NEARLY_EXACT}
        if not result.public.outlooks:
            fix = "Call setup.expect with an Outlook for each limit."
            raise Violation(
                "its result has no prices, and could not warn of a limit.", fix, **inputs
            )
        total = result.private.aggregate
        quantities = LimitRows(trials.problems[name].limits, len(total)).matrix @ total
        if result.private.violation > _MOST_MISSED * np.abs(quantities).max():
            raise Violation(
                f"with little noise it misses a limit by {result.private.violation:.6g}.",
                "Raise the price of what exceeds setup.limits. Also see that they can be met.",
                **inputs,
            )
    return None if results else skipped("it refused the problem.")


def _pickles(trials: _Trials, rng: Generator) -> None:
    copy = attrs.evolve(trials, algorithm=pickled_copy(trials.algorithm))
    if copy.signals() != trials.signals():
        raise Violation("a pickled copy gives other signals.", PICKLE_FIX)


_RULES: dict[str, Callable[[_Trials, Generator], Finding | None]] = {
    "runs": lambda trials, rng: trials.finish("runs"),
    "any-noise": lambda trials, rng: trials.finish("any-noise"),
    "any-options": lambda trials, rng: trials.finish("any-options"),
    "repeatable": _repeatable,
    "lowers-cost": _lowers_cost,
    "pickles": _pickles,
}
