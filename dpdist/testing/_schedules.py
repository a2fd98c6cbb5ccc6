"""The conformance check for a step schedule."""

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

#: The rounds that are tried. A solve without noise can run for as long as the last of these.
_ROUNDS = (*range(1, 1001), 2_000, 5_000, 10_000)
_EARLY_ROUNDS = _ROUNDS[:50]


def check_schedule(schedule: StepSchedule) -> Report:
    """Check that a schedule's steps are positive, finite, and depend only on the round.

    It tries rounds 1 to 1,000, and rounds 2,000, 5,000 and 10,000. The rules are listed in
    :doc:`/reference/conformance-rules`.

    Parameters
    ----------
    schedule
        An instance of your :class:`~dpdist.StepSchedule`.

    Returns
    -------
    Report
        The rules that passed.

    Raises
    ------
    ConformanceError
        For the first rule that is broken.

    See Also
    --------
    schedule_cases : The same rules as separate pytest cases.

    Examples
    --------
    >>> from dpdist.schedules import InverseSqrt
    >>> from dpdist.testing import check_schedule
    >>> check_schedule(InverseSqrt(2.0))
    InverseSqrt passes: positive, repeatable, pickles.
    """
    __tracebackhide__ = True
    return run_cases(schedule_cases(schedule))


def schedule_cases(schedule: StepSchedule) -> list[Case]:
    """Return the rules of :func:`check_schedule` as separate test cases.

    Parameters
    ----------
    schedule
        An instance of your :class:`~dpdist.StepSchedule`.

    Returns
    -------
    list of Case
        One case per rule, for ``pytest.mark.parametrize``. Call a case to run its rule.

    Examples
    --------
    >>> from dpdist.schedules import InverseSqrt
    >>> from dpdist.testing import schedule_cases
    >>> schedule_cases(InverseSqrt(2.0))
    [positive, repeatable, pickles]
    """
    require_instance(schedule, StepSchedule)
    return make_cases(schedule, schedule, _RULES, seed=0)


def _step(schedule: StepSchedule, k: int) -> float:
    fix = "Return a positive, finite float for every k >= 1. A decaying step must not reach zero."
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
                "Compute the step from k alone, and keep no state. dpdist may ask for the same "
                "step several times: while planning, while solving, and in later solves.",
                k=k,
            )


def _pickles(schedule: StepSchedule, rng: Generator) -> None:
    copy = pickled_copy(schedule)
    for k in _EARLY_ROUNDS:
        if _step(copy, k) != _step(schedule, k):
            raise Violation("a pickled copy gives a different step(k).", PICKLE_FIX, k=k)


_RULES = {"positive": _positive, "repeatable": _repeatable, "pickles": _pickles}
