"""The kinds of message. A signal is public. An answer is as private as its site's data.

To add a kind of question, write a `Request` and its `Answer` here, an entry in `wire.SIGNALS`, a
case in `Site._answer`, and a class in the coordinator's `releases`.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import attrs

from dpdist.privacy.sensitivity import Sensitivity
from dpdist.privacy.votes import MOST_ENTRIES

_DIGITS_IN_64_BITS = 19


def _rule(test: Callable[[Any], bool], expected: str) -> Any:
    def check(_: object, field: Any, value: Any) -> None:
        if not test(value):
            raise ValueError(f"{field.name} must be {expected}")

    return check


def _is_real(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _is_positive(value: Any) -> bool:
    return _is_real(value) and value > 0


def _is_not_negative(value: Any) -> bool:
    return _is_real(value) and value >= 0


def _is_whole(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**63


def _is_integer_text(value: Any) -> bool:
    if not isinstance(value, str):
        return False
    digits = value.removeprefix("-")
    return digits.isascii() and digits.isdigit() and len(digits) <= _DIGITS_IN_64_BITS


def _list_of(test: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list) and all(map(test, value))


_TEXT = _rule(lambda value: isinstance(value, str), "text")
_FLAG = _rule(lambda value: isinstance(value, bool), "true or false")
_WHOLE = _rule(_is_whole, "a whole number")
_REALS = _rule(_list_of(_is_real), "finite numbers")
_ROWS = _rule(_list_of(_list_of(_is_real)), "lists of finite numbers")
_POSITIVE_OR_NULL = _rule(lambda value: value is None or _is_positive(value), "positive or null")


@attrs.frozen(kw_only=True)
class Answer:
    """A message from one site to the coordinator. It is exact: no noise has been added."""

    run: str = attrs.field(validator=_TEXT)
    round: int = attrs.field(validator=_WHOLE)
    site: str = attrs.field(validator=_TEXT)
    users: int = attrs.field(validator=_WHOLE, repr=False)


@attrs.frozen(kw_only=True)
class Count(Answer):
    """An answer that holds only the number of users."""

    total: list[Any] = attrs.field(
        factory=list, validator=_rule(lambda value: value == [], "empty")
    )


@attrs.frozen(kw_only=True)
class IntegerSum(Answer):
    """The sum of the encoded reports, as decimal text: many JSON readers round beyond 2**53."""

    total: list[str] = attrs.field(
        validator=_rule(_list_of(_is_integer_text), "integers as text"), repr=False
    )


@attrs.frozen(kw_only=True)
class FloatSum(Answer):
    """The sum of the reports in floating point."""

    total: list[float] = attrs.field(validator=_REALS, repr=False)


@attrs.frozen(kw_only=True)
class Signal:
    """A message from the coordinator to every site. `algorithms.base.Broadcast` explains it."""

    run: str = attrs.field(validator=_TEXT)
    round: int = attrs.field(validator=_WHOLE)
    rounds: int = attrs.field(validator=_WHOLE)  # 0 until the number of users is known
    values: list[float] = attrs.field(validator=_REALS)
    step: float | None = attrs.field(default=None, validator=_POSITIVE_OR_NULL)
    weight: float = attrs.field(
        default=1.0, validator=_rule(lambda value: _is_real(value) and 0 <= value <= 1, "0 to 1")
    )
    cost_weight: float = attrs.field(default=0.0, validator=_rule(_is_not_negative, "0 or more"))
    # What the guarantee says of each kind of user; see `protection`.
    protections: list[dict[str, Any]] = attrs.field(
        validator=_rule(_list_of(lambda value: isinstance(value, dict)), "a list of objects")
    )
    clipping: bool = attrs.field(validator=_FLAG)

    def __attrs_post_init__(self) -> None:
        if not self.values:
            raise ValueError("values must not be empty")
        if self.round == 1 and self.weight != 1:
            raise ValueError("the first weight must be 1")
        if (self.round == 0) != isinstance(self, CountRequest):
            raise ValueError("round 0, and no other, asks for the number of users")


@attrs.frozen(kw_only=True)
class FinalSignal(Signal):
    """The last signal of a run. It asks for nothing."""


@attrs.frozen(kw_only=True)
class Request(Signal):
    """A signal that every site must answer."""

    answer_type: ClassVar[type[Answer]]

    def fits(self, answer: Any) -> bool:
        """Whether a site could have given this answer, which is of the `answer_type`."""
        return len(answer.total) == len(self.values)


@attrs.frozen(kw_only=True)
class CountRequest(Request):
    """Asks for the number of users, which is then released with noise. Its values are zeros."""

    answer_type = Count

    def fits(self, answer: Count) -> bool:
        return True


@attrs.frozen(kw_only=True)
class IntegerSumRequest(Request):
    """Asks for the exact sum of the reports, each encoded as `Encoding` describes."""

    answer_type = IntegerSum

    radius: float | None = attrs.field(validator=_POSITIVE_OR_NULL)
    grid: float = attrs.field(validator=_rule(_is_positive, "positive"))
    ceiling: int = attrs.field(validator=[_WHOLE, _rule(_is_positive, "positive")])

    def fits(self, answer: IntegerSum) -> bool:
        most = answer.users * self.ceiling
        return super().fits(answer) and all(abs(int(entry)) <= most for entry in answer.total)


@attrs.frozen(kw_only=True)
class VoteRequest(Request):
    """Asks how many users vote for each cell, as `privacy.votes` describes."""

    answer_type = IntegerSum

    edges: list[int] = attrs.field(validator=_rule(_list_of(_is_whole), "whole numbers"))
    probes: list[list[float]] = attrs.field(validator=_ROWS)
    probe_cost_weights: list[float] = attrs.field(
        validator=_rule(_list_of(_is_not_negative), "numbers of 0 or more")
    )
    centres: list[list[float]] = attrs.field(validator=_ROWS)
    by_node: bool = attrs.field(validator=_FLAG)

    @property
    def nodes(self) -> int:
        """The number of nodes if the edges cover the slots of one node, and otherwise 1."""
        return len(self.values) // self.edges[-1]

    @property
    def counts(self) -> int:
        return len(self.centres) * (self.nodes if self.by_node else 1)

    def __attrs_post_init__(self) -> None:
        Signal.__attrs_post_init__(self)
        slots, entries = len(self.values), (len(self.edges) - 1) * (1 + len(self.probes))
        if self.edges != sorted({0, *self.edges}) or len(self.edges) < 2 or slots % self.edges[-1]:
            raise ValueError("edges must rise from 0 to the number of values, in all or per node")
        if len(self.probe_cost_weights) != len(self.probes):
            raise ValueError("probe_cost_weights must hold a number per probe")
        if any(len(probe) != slots for probe in self.probes) or self.step is not None:
            raise ValueError("probes must be as long as values, and there must be no step")
        if {len(centre) for centre in self.centres} != {entries} or entries > MOST_ENTRIES:
            raise ValueError("centres must hold a number per block and signal")

    def fits(self, answer: IntegerSum) -> bool:
        votes = list(map(int, answer.total))
        return len(votes) == self.counts and min(votes) >= 0 and sum(votes) == answer.users


@attrs.frozen(kw_only=True)
class FloatSumRequest(Request):
    """Asks each user to step from their last point, and for the floating-point sum of reports."""

    answer_type = FloatSum


def protection(sensitivity: Sensitivity, unit: str) -> dict[str, Any]:
    """The unit and the sensitivity that the guarantee assumes for a group. Infinity is null."""
    fields = attrs.asdict(sensitivity).items()
    return {"unit": unit} | {k: None if v in (math.inf, -math.inf) else v for k, v in fields}
