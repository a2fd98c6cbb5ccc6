"""The parts of every check: a rule as a test case, its error, and the report when it passes."""

import io
import pickle
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce
from typing import Any, TypeVar

import attrs
import numpy as np

from dpdist.errors import InputError

Subject = TypeVar("Subject")

CAVEAT = "A search can refute a bound but never prove one: the guarantee still needs your proof."
PICKLE_FIX = "Make sure that pickle saves every setting, for example in __getstate__."
#: The plugin's own exception is quoted up to this many characters.
_LONGEST_QUOTE = 300


class ConformanceError(AssertionError):
    """Raised when a component breaks a rule of a conformance check.

    The message names the rule, and gives an input that reproduces the failure and the likely fix.
    It is an ``AssertionError``, so test runners show it as an ordinary test failure.

    Parameters
    ----------
    message
        The text of the error.
    rule, inputs
        The values of the attributes below.

    Attributes
    ----------
    rule : str
        The name of the rule, such as ``"nearest-point"``. See :doc:`/reference/conformance-rules`.
    inputs : dict
        The input that reproduces the failure, under the names that the message uses.

    Examples
    --------
    >>> from dpdist import StepSchedule
    >>> from dpdist.testing import ConformanceError, check_schedule
    >>> class Countdown(StepSchedule):
    ...     def step(self, k):
    ...         return 3.0 - k
    >>> try:
    ...     check_schedule(Countdown())
    ... except ConformanceError as error:
    ...     print(error.rule, error.inputs)
    positive {'k': 3}
    """

    def __init__(
        self, message: str, rule: str = "", inputs: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(message)
        self.rule = rule
        self.inputs = dict(inputs or {})


class Violation(Exception):
    """Raised inside a rule, with what was found, the likely fix and the failing inputs.

    `Case` turns it into a `ConformanceError`. It blames the rule that is running, unless `rule`
    names another.
    """

    def __init__(self, finding: str, fix: str, *, rule: str = "", **inputs: Any) -> None:
        super().__init__(finding)
        self.finding = finding
        self.fix = fix
        self.rule = rule
        self.inputs = inputs


@attrs.frozen
class Finding:
    """The outcome of a rule that was not broken: a note, whether it was skipped, and tightness."""

    note: str = ""
    skipped: bool = False
    tightness: Mapping[str, float] = attrs.field(factory=dict)


def skipped(reason: str) -> Finding:
    return Finding(reason, skipped=True)


@attrs.frozen(kw_only=True, repr=False)
class Report:
    """The result of a conformance check in which no rule was broken.

    Print it for a summary. The notes can include warnings, so read them even though the check
    passed.

    Attributes
    ----------
    component
        The name of the component's class.
    passed
        The names of the rules that held.
    skipped
        The names of the rules that did not apply, such as those for an optional method that the
        component does not have.
    tightness
        For each declared bound (``"l1"``, ``"l2"``, ``"lipschitz"`` or ``"epsilon"``), the largest
        value that the check found, divided by the declared value. Near 1, the bound is tight. Far
        below 1, either the bound is loose or the search did not reach the worst case.
    notes
        Remarks and warnings, keyed by the name of the rule.

    Examples
    --------
    >>> from dpdist.schedules import Constant
    >>> from dpdist.testing import check_schedule
    >>> check_schedule(Constant(1.0)).passed
    ('positive', 'repeatable', 'pickles')
    """

    component: str
    passed: tuple[str, ...]
    skipped: tuple[str, ...]
    tightness: Mapping[str, float]
    notes: Mapping[str, str]

    def __repr__(self) -> str:
        verdict = f" passes: {', '.join(self.passed)}" if self.passed else ": no rule applied"
        lines = [f"{self.component}{verdict}."]
        for rule, note in self.notes.items():
            lines.append(f"- {rule}{' (skipped)' if rule in self.skipped else ''}: {note}")
        if self.tightness:
            lines.append(CAVEAT)
        wrap = partial(textwrap.fill, width=100, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(map(wrap, lines))


@attrs.frozen(repr=False)
class Case:
    """One conformance rule applied to one component, as a callable test case.

    Calling it with no arguments runs the rule. The call returns a :class:`Report` on that rule, or
    raises :class:`ConformanceError`. ``str(case)`` is the name of the rule, and pytest uses the
    same name for a parametrized test.

    Attributes
    ----------
    component
        The name of the component's class.
    rule
        The name of the rule.

    Examples
    --------
    >>> from dpdist.schedules import Constant
    >>> from dpdist.testing import schedule_cases
    >>> case = schedule_cases(Constant(1.0))[0]
    >>> case.rule, case().passed
    ('positive', ('positive',))
    """

    component: str
    rule: str
    _test: Callable[[], Finding | None]

    @property
    def __name__(self) -> str:  # pytest takes a parameter's id from it
        return self.rule

    def __repr__(self) -> str:
        return self.rule

    def __call__(self) -> Report:
        """Return a report on this rule alone, or raise :class:`ConformanceError`."""
        __tracebackhide__ = True
        try:
            # Correct code may overflow harmlessly on extreme inputs, so only results are judged.
            with np.errstate(all="ignore"):
                finding = self._test() or Finding()
        except Violation as violation:
            raise self._failure(violation) from violation.__cause__
        return Report(
            component=self.component,
            passed=() if finding.skipped else (self.rule,),
            skipped=(self.rule,) if finding.skipped else (),
            tightness=finding.tightness,
            notes={self.rule: finding.note} if finding.note else {},
        )

    def _failure(self, violation: Violation) -> ConformanceError:
        rule = violation.rule or self.rule
        lines = [f"{self.component} breaks the rule {rule!r}: {violation.finding}"]
        if violation.inputs:
            lines.append("Reproduce it with:")
            lines += [f"    {name} = {_source(value)}" for name, value in violation.inputs.items()]
        lines.append(f"Likely fix: {violation.fix}")
        return ConformanceError("\n".join(lines), rule, violation.inputs)


def make_cases(
    component: object,
    subject: Subject,
    rules: Mapping[str, Callable[[Subject, np.random.Generator], Finding | None]],
    seed: int,
) -> list[Case]:
    """One case per rule. Each has its own random generator, so they can run in any order."""

    def test(name: str) -> Finding | None:
        return rules[name](subject, np.random.default_rng([seed, *name.encode()]))

    return [Case(type(component).__name__, name, partial(test, name)) for name in rules]


def run_cases(all_cases: Iterable[Case]) -> Report:
    """Run the cases in order, up to the first failure, and merge their reports."""
    __tracebackhide__ = True
    reports = [case() for case in all_cases]
    return Report(
        component=reports[0].component,
        passed=tuple(rule for report in reports for rule in report.passed),
        skipped=tuple(rule for report in reports for rule in report.skipped),
        tightness={key: value for report in reports for key, value in report.tightness.items()},
        notes={key: value for report in reports for key, value in report.notes.items()},
    )


def require_instance(component: object, interface: type) -> None:
    """Raise InputError unless `component` is an instance of `interface`."""
    if isinstance(component, interface):
        return
    if isinstance(component, type) and issubclass(component, interface):
        raise InputError(f"{component.__name__} is a class. Give an instance of it.")
    raise InputError(
        f"A {type(component).__name__} is not a dpdist.{interface.__name__}. "
        "Give an instance of a subclass of it."
    )


def raised(call: str, error: Exception, fix: str, **inputs: Any) -> Violation:
    """Describe an exception from the plugin's own code as a `Violation`."""
    finding = f"{call} raised {type(error).__name__}: {str(error)[:_LONGEST_QUOTE]}"
    if isinstance(error, ValueError) and "read-only" in str(error):
        fix = "dpdist passes read-only arrays. Make a copy to write to, or to pass to C code."
        return Violation(finding, fix, rule="leaves-inputs-alone", **inputs)
    return Violation(finding, fix, **inputs)


def pickled_copy(component: Subject) -> Subject:
    """A copy of the component, made by pickling and unpickling it.

    Plain pickle refuses a class that was defined in a function or by ``exec``. Such a class is
    accepted here, because Dask can send it to workers and the rule is only about the instance.
    """
    classes: list[type] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, obj: Any) -> int | None:
            if isinstance(obj, type) and not _importable(obj):
                classes.append(obj)
                return len(classes) - 1
            return None

    class Reader(pickle.Unpickler):
        def persistent_load(self, pid: Any) -> type:
            return classes[int(pid)]

    stream = io.BytesIO()
    try:
        Writer(stream).dump(component)
        copy: Subject = Reader(io.BytesIO(stream.getvalue())).load()
    except Exception as error:
        fix = (
            "Workers receive the component through pickle. Store only plain settings in it. Create "
            "lambdas, locks and solver handles on first use, and keep them out of the pickle."
        )
        raise raised("pickle.loads(pickle.dumps(component))", error, fix) from error
    return copy


def _importable(cls: type) -> bool:
    module: Any = sys.modules.get(cls.__module__)
    path = cls.__qualname__.split(".")
    return reduce(lambda owner, name: getattr(owner, name, None), path, module) is cls


def _source(value: Any) -> str:
    """Python source for `value`, with every digit, so that a pasted input fails the same way."""
    if isinstance(value, np.ndarray):
        return f"np.array({value.tolist()})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_source(item)}" for key, item in value.items()) + "}"
    return repr(value)
