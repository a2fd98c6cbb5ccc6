"""Each kind of message is a type, which its JSON names."""

import json
import math

import pytest

from dpdist import ProtocolError
from dpdist.messages import kinds, wire
from dpdist.privacy.votes import MOST_ENTRIES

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


VOTE = kinds.VoteRequest(
    round=1,
    edges=[0, 2],
    probes=[[0.0, 1.0]],
    probe_cost_weights=[0.0],
    by_node=False,
    centres=[[0.0, 1.0], [2.0, 3.0]],
    **COMMON,
)


def test_a_vote_keeps_its_type():
    assert wire.load_signal(json.loads(json.dumps(wire.dump_signal(VOTE)))) == VOTE


def test_a_site_that_knows_no_votes_cannot_take_one_for_a_sum():
    # Such a site ignores asks, and refuses a signal that lacks one of these keys.
    message = wire.dump_signal(VOTE)
    assert not message.keys() & {"radius", "grid", "ceiling"}
    del message["asks"]
    with pytest.raises(ProtocolError, match=r"'radius' is missing.*one version of dpdist"):
        wire.load_signal(message)


@pytest.mark.parametrize(
    "change",
    [
        *({"edges": e} for e in [[], [0], [1, 2], [0, 3], [2, 0], [0, 2.0], None]),
        {"edges": [0, 0, 2], "probes": []},
        *({"probes": p} for p in [[], [[0.0]], [[0.0, math.nan]], [0.0, 1.0], None]),
        *({"centres": c} for c in [[], [[]], [[0.0, 1.0], [2.0]], [0.0, 1.0], None]),
        *({"centres": [[0.0, entry]]} for entry in [math.inf, 10**400, "1", True]),
        {"probes": [[0.0, 0.0]] * MOST_ENTRIES, "centres": [[0.0] * (MOST_ENTRIES + 1)]},
        *({"probe_cost_weights": w} for w in [[], [-1.0], [math.nan], None]),
        *({"cost_weight": -1.0}, {"cost_weight": math.inf}, {"by_node": 1}),
        *({"step": 0.5}, {"round": 0}, {"final": True}, {"asks": "integer-sum"}),
    ],
)
def test_a_malformed_vote_is_refused(change):
    with pytest.raises(ProtocolError, match="Malformed signal"):
        wire.load_signal(wire.dump_signal(VOTE) | change)


@pytest.mark.parametrize(
    "total", [["3"], ["1", "1", "1"], ["1", "1"], ["2", "2"], ["4", "-1"], [1, 2], ["1.0", "2"], []]
)
def test_an_answer_to_a_vote_must_hold_one_vote_per_user(total):
    message = {"format_version": 1, "kind": "answer", "run": "r", "round": 1, "site": "a"}
    assert wire.load_answer(message | {"users": 3, "total": ["1", "2"]}, VOTE).total == ["1", "2"]
    with pytest.raises(ProtocolError, match="Malformed answer from 'a'"):
        wire.load_answer(message | {"users": 3, "total": total}, VOTE)
