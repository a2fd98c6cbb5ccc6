"""The check of a step schedule."""

import math
import numbers

from numpy.random import Generator

from dpdist.interfaces import StepSchedule
from dpdist.testing._shared.rules import (
    PICKLE_FIX,
    Case,
    Report,
    Violation,
    make_cases,
    pickled_copy,
    raised,
    require_instance,
    run_cases,
)

#: Without noise, a solve can take this many rounds.
_ROUNDS = (*range(1, 1001), 2_000, 5_000, 10_000)
_EARLY_ROUNDS = _ROUNDS[:50]


def check_schedule(schedule: StepSchedule) -> Report:
    """Check that a schedule's steps are positive and finite, and depend on the round alone.

    It tries rounds 1 to 1,000 and a few up to 10,000.

    Raises
    ------
    ConformanceError
        An ``AssertionError``, for the first rule that is broken.

    Examples
    --------
    >>> from dpdist.schedules import InverseSqrt
    >>> check_schedule(InverseSqrt(2.0))
    InverseSqrt passes: positive, repeatable, pickles.
    """
    __tracebackhide__ = True
    return run_cases(schedule_cases(schedule))


def schedule_cases(schedule: StepSchedule) -> list[Case]:
    """The rules of :func:`check_schedule`, one case each, for ``pytest.mark.parametrize``.

    Examples
    --------
    >>> from dpdist.schedules import InverseSqrt
    >>> schedule_cases(InverseSqrt(2.0))
    [positive, repeatable, pickles]
    """
    require_instance(schedule, StepSchedule)
    return make_cases(schedule, schedule, _RULES, seed=0)


def _step(schedule: StepSchedule, k: int) -> float:
    fix = "Return a positive, finite float for every k from 1 up; give a decaying step a floor."
    try:
        step: object = schedule.step(k)
    except Exception as error:
        raise raised("step(k)", error, fix, rule="positive", k=k) from error
    if isinstance(step, bool) or not (
        isinstance(step, numbers.Real) and 0 < float(step) < math.inf
    ):
        raise Violation(f"step(k) returned {step!r:.60}.", fix, rule="positive", k=k)
    return float(step)


def _positive(schedule: StepSchedule, rng: Generator) -> None:
    for k in _ROUNDS:
        _step(schedule, k)


def _repeatable(schedule: StepSchedule, rng: Generator) -> None:
    steps = {k: _step(schedule, k) for k in _EARLY_ROUNDS}
    for k in rng.permutation(list(steps)).tolist():
        again = _step(schedule, k)
        if again != steps[k]:
            raise Violation(
                f"step(k) gave {steps[k]!r}, and later {again!r}.",
                "Compute the step from k alone. A solver is reused, and plans before it solves.",
                k=k,
            )


def _pickles(schedule: StepSchedule, rng: Generator) -> None:
    copy = pickled_copy(schedule)
    for k in _EARLY_ROUNDS:
        if _step(copy, k) != _step(schedule, k):
            raise Violation("a pickled copy gives another step(k).", PICKLE_FIX, k=k)


_RULES = {"positive": _positive, "repeatable": _repeatable, "pickles": _pickles}
