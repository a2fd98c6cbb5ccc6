"""The public result outlives its solve: in a `keep` function, in an exception and as JSON."""

import functools
import json
import math
import pickle
import random
import signal

import attrs
import numpy as np
import pytest

from dpdist import Budget, BudgetError, InputError, PublicResult, Site, Solver
from dpdist._support import interrupts
from dpdist.privacy.gate import Gate
from tests.damage import damaged_json
from tests.toys import Recorder, caps_problem, fleet_problem

pytestmark = pytest.mark.usefixtures("steer_quickly")
SOLVER = Solver(1.0, rounds=4, seed=0)


def assert_same(first, second):
    assert first.signals.tobytes() == second.signals.tobytes()
    assert attrs.astuple(first, recurse=False)[1:-1] == attrs.astuple(second, recurse=False)[1:-1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rounds": 1},
        {"eta": 3, "delta": 1e-6, "mechanism": "gaussian"},
        {"algorithm": "projected-gradient"},
        {"epsilon": math.inf},
    ],
)
def test_json_gives_it_back_to_the_bit(options):
    public = attrs.evolve(SOLVER, **options).solve(fleet_problem(30)).public
    json.loads(public.to_json(), parse_constant=pytest.fail)
    assert_same(PublicResult.from_json(public.to_json()), public)


def test_a_plugins_mechanism_is_saved_by_name_alone():
    class Local(Recorder):
        def __repr__(self):
            return "secret"

    text = Solver(1.0, rounds=2, mechanism=Local()).solve(caps_problem()).public.to_json()
    opened, budget = PublicResult.from_json(text), Budget(1.0)
    assert "secret" not in text
    assert opened.settings.mechanism.name.endswith(".Local")
    assert opened.to_json() == text
    with pytest.raises(Exception, match="Pass the mechanism itself"):
        Solver(1.0, mechanism=opened.settings.mechanism, budget=budget).solve(caps_problem())
    assert budget.spent == (0, 0)


def test_damaged_json_is_refused_or_harmless():
    text, rng, refused = SOLVER.solve(caps_problem()).public.to_json(), random.Random(0), 0
    for _ in range(2000):
        try:
            opened = PublicResult.from_json(damaged_json(text, rng))
        except InputError:
            refused += 1
        else:
            assert opened.signals.shape == (4, 3)
            assert np.isfinite(opened.signals).all()
            json.loads(opened.to_json(), parse_constant=pytest.fail)
    assert refused > 1500
    for damaged in ("", "[" * 10**5, b"\xff\x00\xfe", text[:-9], '{"format_version": 2}'):
        with pytest.raises(InputError):
            PublicResult.from_json(damaged)


def test_a_pickle_without_the_later_fields_opens(monkeypatch):
    public = SOLVER.solve(caps_problem()).public
    later = attrs.filters.exclude(
        "conditions", "weights", "step_sizes", "trace", "_examples", "earlier", "subject"
    )
    older = functools.partialmethod(attrs.asdict, recurse=False, filter=later)
    with monkeypatch.context() as patch:
        for kind in (PublicResult, type(public.guarantee)):
            patch.setattr(kind, "__getstate__", older)
        stored = pickle.dumps(public)
    assert b"conditions" not in stored
    opened = pickle.loads(stored)
    assert_same(opened, attrs.evolve(public, weights=(), step_sizes=(), trace=()))
    assert_same(PublicResult.from_json(opened.to_json()), opened)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, MemoryError, SystemExit])
def test_a_failure_after_the_last_release_hands_over_the_whole(monkeypatch, kind):
    whole, kept = SOLVER.solve(caps_problem()).public, []

    def fail(*_, **__):
        assert len(kept) == 1
        raise kind

    monkeypatch.setattr(Site, "finish", fail)
    with pytest.raises(kind) as caught:
        attrs.evolve(SOLVER, keep=kept.append).solve(caps_problem())
    assert "public_result" in caught.value.__notes__[0]
    assert_same(caught.value.public_result, whole)
    assert_same(*kept, whole)


@pytest.mark.parametrize("release", [1, 2, 3])
def test_ctrl_c_during_a_release_keeps_its_signal(monkeypatch, release):
    monkeypatch.setattr(interrupts, "_REPEAT_SECONDS", math.inf)
    whole, kept, perturb = SOLVER.solve(caps_problem()).public, [], Gate._perturb

    def interrupted(gate, *arguments):
        noisy = perturb(gate, *arguments)
        if gate.releases == release:
            signal.raise_signal(signal.SIGINT)
            signal.raise_signal(signal.SIGINT)
        return noisy

    def keep(public):
        signal.raise_signal(signal.SIGINT)
        kept.append(public)

    monkeypatch.setattr(Gate, "_perturb", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        attrs.evolve(SOLVER, keep=keep).solve(caps_problem())
    public = caught.value.public_result
    assert_same(*kept, public)
    assert_same(PublicResult.from_json(public.to_json()), public)
    np.testing.assert_array_equal(public.signals, whole.signals[: release + 1])
    assert public.guarantee.epsilon == 1
    assert ("stopped after" in str(public.guarantee)) == (release < 3)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_ends_a_release_that_hangs(monkeypatch):
    def hang(*_):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        pytest.fail("It went on.")

    monkeypatch.setattr(interrupts, "_REPEAT_SECONDS", 0)
    monkeypatch.setattr(Gate, "release_count", hang)
    with pytest.raises(KeyboardInterrupt, match="charged, and there was no signal"):
        SOLVER.solve(attrs.evolve(fleet_problem(9), size="noisy"))


def test_nothing_is_handed_over_before_the_charge():
    with pytest.raises(BudgetError) as caught:
        Solver(1.0, budget=Budget(0.5), keep=pytest.fail).solve(caps_problem())
    assert not hasattr(caught.value, "public_result")
