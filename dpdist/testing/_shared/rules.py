"""What all checks share: a rule as a case, its failure, and the report of a pass."""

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
PICKLE_FIX = "Keep every setting in the pickled state."
#: The plugin's own exception is quoted up to this many characters.
_LONGEST_QUOTE = 300


class ConformanceError(AssertionError):
    """A component broke a rule. The message has the rule, an input and the likely fix.

    Attributes
    ----------
    rule : str
        The name of the rule, such as ``"nearest-point"``.
    inputs : dict
        The reproducing input, by the names that the message uses.

    Examples
    --------
    >>> from dpdist import StepSchedule
    >>> from dpdist.testing import check_schedule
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
    """Raised inside a rule. `Case` adds the component's name, and the rule's unless given."""

    def __init__(self, finding: str, fix: str, *, rule: str = "", **inputs: Any) -> None:
        super().__init__(finding)
        self.finding = finding
        self.fix = fix
        self.rule = rule
        self.inputs = inputs


@attrs.frozen
class Finding:
    """What a rule has to say when it is not broken."""

    note: str = ""
    skipped: bool = False
    tightness: Mapping[str, float] = attrs.field(factory=dict)


def skipped(reason: str) -> Finding:
    return Finding(reason, skipped=True)


@attrs.frozen(kw_only=True, repr=False)
class Report:
    """What a check found in a component that broke no rule. Print it.

    Attributes
    ----------
    component
        The name of the component's class.
    passed, skipped
        The names of the rules that held, and of those that did not apply.
    tightness
        For each bound (``"l1"``, ``"l2"``, ``"lipschitz"`` or ``"epsilon"``), the largest value
        found divided by the declared one. Near 1 the bound is tight. Far below 1, either the
        bound is loose or the search did not reach the worst case.
    notes
        Remarks, by rule.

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
    """One rule applied to one component. Call it to run the rule.

    pytest names a parametrized case after the rule, and ``str(case)`` is that name too.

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
            # Extreme inputs overflow harmlessly in right code; results are judged instead.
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
    """A case for each rule, each with a generator of its own so that order does not matter."""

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
    """Refuse a class, a name or a component of another kind."""
    if isinstance(component, interface):
        return
    if isinstance(component, type) and issubclass(component, interface):
        raise InputError(f"{component.__name__} is a class. Give an instance of it.")
    raise InputError(
        f"A {type(component).__name__} is not a dpdist.{interface.__name__}. "
        "Give an instance of a subclass."
    )


def raised(call: str, error: Exception, fix: str, **inputs: Any) -> Violation:
    """The violation for an exception out of the plugin's own code."""
    finding = f"{call} raised {type(error).__name__}: {str(error)[:_LONGEST_QUOTE]}"
    if isinstance(error, ValueError) and "read-only" in str(error):
        fix = "dpdist passes read-only arrays. Copy one before you write to it or hand it to C."
        return Violation(finding, fix, rule="leaves-inputs-alone", **inputs)
    return Violation(finding, fix, **inputs)


def pickled_copy(component: Subject) -> Subject:
    """The component after a trip through pickle.

    A class made in a function or by ``exec`` is let through: Dask ships such classes by value,
    and the rule is about what an instance holds.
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
            "Workers get the component through pickle. Hold plain settings, and build lambdas, "
            "locks and solver handles on first use, outside the pickled state."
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
