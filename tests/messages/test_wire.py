"""Each kind of message is a type, which its JSON names."""

import json

import pytest

from dpdist import ProtocolError
from dpdist.messages import kinds, wire

COMMON = {"run": "r", "rounds": 3, "values": [1.0, 2.0], "protections": [], "clipping": True}
SIGNALS = [
    kinds.CountRequest(round=0, **COMMON),
    kinds.IntegerSumRequest(round=1, radius=None, grid=0.5, ceiling=9, **COMMON),
    kinds.FloatSumRequest(round=2, step=0.5, **COMMON),
    kinds.FinalSignal(round=3, weight=0.5, **COMMON),
]
TOTALS = [[], ["9", "-9"], [0.5, 1.0]]


@pytest.mark.parametrize("signal", SIGNALS)
def test_a_signal_keeps_its_type_with_or_without_its_name(signal):
    message = json.loads(json.dumps(wire.dump_signal(signal)))
    assert wire.load_signal(message) == signal
    del message["asks"]
    assert wire.load_signal(message) == signal


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("asks", ["count", "nothing", "a new kind", None, []])
def test_a_name_that_contradicts_the_signal_is_refused(signal, asks):
    message = wire.dump_signal(signal)
    if asks != message["asks"]:
        with pytest.raises(ProtocolError, match="Malformed signal"):
            wire.load_signal(message | {"asks": asks})


@pytest.mark.parametrize("asked", range(3))
@pytest.mark.parametrize("answered", range(3))
def test_a_request_takes_its_own_kind_of_answer_alone(asked, answered):
    request = SIGNALS[asked]
    message = {"format_version": 1, "kind": "answer", "run": "r", "round": request.round}
    message |= {"site": "a", "users": 1, "total": TOTALS[answered]}
    if asked == answered:
        assert wire.dump_answer(wire.load_answer(message, request)) == message
    else:
        with pytest.raises(ProtocolError, match="Malformed answer from 'a'"):
            wire.load_answer(message, request)
