"""Messages as plain JSON data, and back."""

from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import attrs

from dpdist.errors import ProtocolError
from dpdist.messages import kinds

FORMAT_VERSION = 1
Message: TypeAlias = dict[str, Any]
_Kind = TypeVar("_Kind", bound=kinds.Signal | kinds.Answer)

#: Each kind of signal, by what its ``asks`` key holds.
SIGNALS: dict[str, type[kinds.Signal]] = {
    "count": kinds.CountRequest,
    "integer-sum": kinds.IntegerSumRequest,
    "float-sum": kinds.FloatSumRequest,
    "votes": kinds.VoteRequest,
    "nothing": kinds.FinalSignal,
}
#: An older site does not know ``asks``. It tells the kinds apart by ``ceiling``, and needs these
#: keys. A vote leaves them out, so that such a site refuses it.
_NO_ENCODING = {"radius": None, "grid": 1.0, "ceiling": 0}
_WITHOUT_ENCODING = (kinds.CountRequest, kinds.FloatSumRequest, kinds.FinalSignal)
_REMEDY = "Pass the message on unchanged, and use one version of dpdist on both sides."


def dump_signal(signal: kinds.Signal) -> Message:
    asks = next(name for name, kind in SIGNALS.items() if kind is type(signal))
    message = _dump("signal", signal) | {"asks": asks, "final": asks == "nothing"}
    message["protections"] = [dict(each) for each in signal.protections]
    return message | _NO_ENCODING if isinstance(signal, _WITHOUT_ENCODING) else message


def dump_answer(answer: kinds.Answer) -> Message:
    return _dump("answer", answer)


def load_signal(message: object) -> kinds.Signal:
    fields = {"cost_weight": 0.0, **_opened("signal", message)}  # an older signal has none
    asks = fields["asks"] if "asks" in fields else _implied_question(fields)
    if not isinstance(asks, str) or asks not in SIGNALS:
        raise _malformed("signal", fields, f"asks must be one of {list(SIGNALS)}")
    if fields.get("final") is not (asks == "nothing"):
        raise _malformed("signal", fields, "final must be true exactly when asks is 'nothing'")
    return _build(SIGNALS[asks], "signal", fields)


def load_answer(message: object, request: kinds.Request) -> kinds.Answer:
    """Read an answer, and raise `ProtocolError` unless it answers this request."""
    fields = _opened("answer", message)
    sender = _build(kinds.Answer, "answer", fields)
    if (sender.run, sender.round) != (request.run, request.round):
        origin = f"round {sender.round}" if sender.run == request.run else "another run"
        raise ProtocolError(
            f"Stale answer from {sender.site!r}: it is for {origin}, and this is round "
            f"{request.round}. Drop it, and send that site the current signal."
        )
    answer = _build(request.answer_type, "answer", fields)
    if not request.fits(answer):
        raise _malformed("answer", fields, "its total is not the sums that the signal asked for")
    return answer


def _implied_question(fields: Mapping[str, Any]) -> str:
    """What a signal that has no ``asks`` key asks for."""
    if fields.get("final"):
        return "nothing"
    if fields.get("round") == 0:
        return "count"
    return "float-sum" if fields.get("ceiling") == 0 else "integer-sum"


def _dump(kind: str, message: kinds.Signal | kinds.Answer) -> Message:
    fields = _copied(attrs.asdict(message, recurse=False))
    return {"format_version": FORMAT_VERSION, "kind": kind, **fields}


def _copied(fields: Mapping[str, Any]) -> Message:
    return {key: _copied_lists(item) for key, item in fields.items()}


def _copied_lists(item: Any) -> Any:
    if not isinstance(item, list):
        return item
    return [list(each) if isinstance(each, list) else each for each in item]


def _opened(kind: str, message: object) -> Mapping[str, Any]:
    if not isinstance(message, Mapping):
        raise ProtocolError(
            f"Malformed {kind}: it is a {type(message).__name__}. Decode it to a dict first."
        )
    if message.get("format_version") != FORMAT_VERSION or message.get("kind") != kind:
        raise _malformed(
            kind,
            message,
            f"expected kind {kind!r} with format_version {FORMAT_VERSION}, "
            f"got {message.get('kind')!r} with {message.get('format_version')!r}",
        )
    return message


def _build(cls: type[_Kind], kind: str, message: Mapping[str, Any]) -> _Kind:
    try:
        return cls(**_copied({name: message[name] for name in attrs.fields_dict(cls)}))
    except KeyError as error:
        raise _malformed(kind, message, f"{error} is missing") from None
    except (ValueError, OverflowError) as error:
        raise _malformed(kind, message, str(error)) from None


def _malformed(kind: str, message: Mapping[str, Any], fault: str) -> ProtocolError:
    sender = f" from {message['site']!r}" if "site" in message else ""
    return ProtocolError(f"Malformed {kind}{sender}: {fault}. {_REMEDY}")
