"""The messages between a coordinator and its sites, as plain JSON data and back."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import attrs

from dpdist.errors import ProtocolError
from dpdist.privacy.sensitivity import Sensitivity

FORMAT_VERSION = 1
Message: TypeAlias = dict[str, Any]


def _rule(test: Callable[[Any], bool], expected: str) -> Any:
    def check(_: object, field: Any, value: Any) -> None:
        if not test(value):
            raise ValueError(f"{field.name} must be {expected}")

    return check


def _is_real(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _is_positive(value: Any) -> bool:
    return _is_real(value) and value > 0


def _is_whole(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**63


def _list_of(test: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list) and all(map(test, value))


_TEXT = _rule(lambda value: isinstance(value, str), "text")
_FLAG = _rule(lambda value: isinstance(value, bool), "true or false")
_WHOLE = _rule(_is_whole, "a whole number")
_POSITIVE_OR_NULL = _rule(lambda value: value is None or _is_positive(value), "positive or null")


@attrs.frozen(kw_only=True)
class Signal:
    """From the coordinator to every site. All of it is public."""

    run: str = attrs.field(validator=_TEXT)
    round: int = attrs.field(validator=_WHOLE)  # 0 only asks for the number of users
    rounds: int = attrs.field(validator=_WHOLE)  # 0 until that number is known
    final: bool = attrs.field(validator=_FLAG)
    values: list[float] = attrs.field(validator=_rule(_list_of(_is_real), "finite numbers"))
    step: float | None = attrs.field(default=None, validator=_POSITIVE_OR_NULL)
    weight: float = attrs.field(
        default=1.0, validator=_rule(lambda value: _is_real(value) and 0 <= value <= 1, "0 to 1")
    )
    # What the guarantee says of each kind of user; see `protection`.
    protections: list[dict[str, Any]] = attrs.field(
        validator=_rule(_list_of(lambda value: isinstance(value, dict)), "a list of objects")
    )
    clipping: bool = attrs.field(validator=_FLAG)
    # How to encode integer reports. With a ceiling of 0 the answer is a floating-point sum.
    radius: float | None = attrs.field(default=None, validator=_POSITIVE_OR_NULL)
    grid: float = attrs.field(default=1.0, validator=_rule(_is_positive, "positive"))
    ceiling: int = attrs.field(default=0, validator=_WHOLE)

    def __attrs_post_init__(self) -> None:
        if not self.values:
            raise ValueError("values must not be empty")
        if self.round == 1 and self.weight != 1:
            raise ValueError("the first weight must be 1")


def protection(sensitivity: Sensitivity, unit: str) -> dict[str, Any]:
    """What a guarantee rests on for one kind of user, with null for what is unbounded."""
    fields = attrs.asdict(sensitivity).items()
    return {"unit": unit} | {k: None if v in (math.inf, -math.inf) else v for k, v in fields}


def _is_entry(value: Any) -> bool:
    if isinstance(value, str):
        digits = value.removeprefix("-")
        return digits.isascii() and digits.isdigit() and len(digits) <= 19
    return _is_real(value)


@attrs.frozen(kw_only=True)
class Answer:
    """From one site to the coordinator. It is exact, and so as private as the site's data."""

    run: str = attrs.field(validator=_TEXT)
    round: int = attrs.field(validator=_WHOLE)
    site: str = attrs.field(validator=_TEXT)
    users: int = attrs.field(validator=_WHOLE, repr=False)
    # Integers travel as decimal text, since many JSON readers round them beyond 2**53.
    total: list[Any] = attrs.field(
        validator=_rule(_list_of(_is_entry), "finite numbers or integers as text"), repr=False
    )


def check_answer(answer: Answer, signal: Signal) -> None:
    """Refuse an answer that is not one to this signal."""
    if (answer.run, answer.round) != (signal.run, signal.round):
        origin = f"round {answer.round}" if answer.run == signal.run else "another run"
        raise ProtocolError(
            f"Stale answer from {answer.site!r}: it is for {origin}, and this is round "
            f"{signal.round}. Drop it, and send that site the current signal."
        )
    entries = len(signal.values) if signal.round else 0
    if signal.ceiling:
        most = answer.users * signal.ceiling
        fits = all(isinstance(entry, str) and abs(int(entry)) <= most for entry in answer.total)
    else:
        fits = all(map(_is_real, answer.total))
    if not fits or len(answer.total) != entries:
        raise ProtocolError(
            f"Malformed answer from {answer.site!r}: its total is not the {entries} sums that "
            "the signal asked for. Pass on what Site.answer returned, unchanged."
        )


def dump(message: Signal | Answer) -> Message:
    fields = attrs.asdict(message, recurse=False)
    copies = {key: list(item) if isinstance(item, list) else item for key, item in fields.items()}
    if isinstance(message, Signal):
        copies["protections"] = [dict(each) for each in message.protections]
    return {"format_version": FORMAT_VERSION, "kind": type(message).__name__.lower(), **copies}


def load_signal(message: object) -> Signal:
    signal: Signal = _load(Signal, message)
    return signal


def load_answer(message: object) -> Answer:
    answer: Answer = _load(Answer, message)
    return answer


def _load(cls: Any, message: object) -> Any:
    kind = cls.__name__.lower()
    if not isinstance(message, Mapping):
        raise ProtocolError(
            f"Malformed {kind}: it is a {type(message).__name__}. Decode it to a dict first."
        )
    sender = f" from {message['site']!r}" if "site" in message else ""
    remedy = "Pass the message on unchanged, and use one version of dpdist on both sides."
    if message.get("format_version") != FORMAT_VERSION or message.get("kind") != kind:
        raise ProtocolError(
            f"Malformed {kind}{sender}: expected kind {kind!r} with format_version "
            f"{FORMAT_VERSION}, got {message.get('kind')!r} with "
            f"{message.get('format_version')!r}. {remedy}"
        )
    try:
        fields = {name: message[name] for name in attrs.fields_dict(cls)}
        return cls(**{key: list(v) if isinstance(v, list) else v for key, v in fields.items()})
    except KeyError as error:
        raise ProtocolError(f"Malformed {kind}{sender}: {error} is missing. {remedy}") from None
    except (ValueError, OverflowError) as error:
        raise ProtocolError(f"Malformed {kind}{sender}: {error}. {remedy}") from None
