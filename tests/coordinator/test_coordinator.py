import copy
import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from dpdist import Budget, Coordinator, ProtocolError, Sensitivity, Site, Solver, Users
from tests.toys import Caps, Recorder, caps_problem, fleet_problem, quick_steering


def wire(message):
    return json.loads(json.dumps(message, allow_nan=False))


def halves(problem):
    params = problem.users[0].params
    parts = {"north": slice(0, 7), "south": slice(7, None)}
    constraint = problem.users[0].constraint
    return [
        Site(name, Users(constraint, {key: value[rows] for key, value in params.items()}))
        for name, rows in parts.items()
    ]


@pytest.fixture
def run():
    problem = caps_problem()
    solver = Solver(1.0, rounds=3, mechanism=Recorder(), budget=Budget(1.0))
    return solver, Coordinator(solver, problem.description, ["north", "south"]), halves(problem)


@quick_steering()
@pytest.mark.parametrize("size", [None, 250, "noisy"])
@pytest.mark.parametrize("algorithm", ["mirror-descent", "projected-gradient"])
def test_sites_over_json_match_a_plain_solve(algorithm, size):
    problem, solver = fleet_problem(size=300), Solver(1.0, algorithm=algorithm, rounds=4, seed=5)
    problem = type(problem)(problem.objective, problem.users, size=size)
    coordinator, sites = (
        Coordinator(solver, problem.description, ["north", "south"]),
        halves(problem),
    )
    signal = wire(coordinator.signal)
    while not signal["final"]:
        signal = wire(coordinator.advance([wire(site.answer(signal)) for site in sites[::-1]]))
    allocations = np.concatenate([site.finish(signal).allocations for site in sites])
    expected = solver.solve(problem)
    tolerance = 0 if algorithm == "mirror-descent" else 1e-9
    np.testing.assert_allclose(coordinator.result.signals, expected.public.signals, rtol=tolerance)
    np.testing.assert_allclose(allocations, expected.private.allocations, 0, tolerance)
    assert coordinator.result.guarantee == expected.public.guarantee


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a, b: [a], r"Missing answers from \['south'\]"),
        (lambda a, b: [a, a, b], "Duplicate answer from 'north'"),
        (lambda a, b: [a, {**b, "round": 0}], "Stale answer from 'south'.*round 0"),
        (lambda a, b: [a, {**b, "run": "x"}], "another run"),
        (lambda a, b: [a, {**b, "site": "west"}], "'west' is not among"),
        (lambda a, b: [a, {**b, "users": 12}], "hold 19 users"),
        (lambda a, b: [a, {**b, "format_version": 2}], "format_version"),
        (lambda a, b: [a, json.dumps(b)], "Decode it"),
        (lambda a, b: [a, {**b, "total": b["total"][1:]}], "Malformed answer from 'south'"),
        (lambda a, b: [a, {**b, "total": [0.5] * 3}], "Malformed"),
        (lambda a, b: [a, {**b, "total": ["9" * 19] * 3}], "Malformed"),
        (lambda a, b: [a, {**b, "total": [float("nan")] * 3}], "Malformed"),
        (lambda a, b: [a, {k: v for k, v in b.items() if k != "total"}], "'total' is missing"),
    ],
)
def test_bad_answers_release_nothing_and_can_be_put_right(run, spoil, message):
    solver, coordinator, sites = run
    signal = coordinator.signal
    answers = [site.answer(signal) for site in sites]
    with pytest.raises(ProtocolError, match=message):
        coordinator.advance(spoil(*answers))
    assert (solver.mechanism.calls, solver.budget.spent[0], coordinator.signal) == ([], 0, signal)
    assert coordinator.advance(answers)["round"] == 2


@pytest.mark.parametrize("junk", [None, -1, 10**400, 1.5, "x", [], {}, [[1]], True])
def test_junk_in_any_field_is_a_protocol_error_or_harmless(run, junk):
    _, coordinator, sites = run
    signal = coordinator.signal
    north, south = (site.answer(signal) for site in sites)
    for field in south:
        if not (field == "format_version" and junk is True):
            with pytest.raises(ProtocolError):
                coordinator.advance([north, {**south, field: junk}])
    for field in ["run", "round", "values", "protections", "kind"]:
        with pytest.raises(ProtocolError):
            sites[0].answer({**signal, field: junk})


def test_racing_deliveries_release_once(run):
    solver, coordinator, sites = run
    answers = [site.answer(coordinator.signal) for site in sites]
    with ThreadPoolExecutor(8) as pool:
        attempts = [pool.submit(coordinator.advance, answers) for _ in range(8)]
    assert sum(attempt.exception() is None for attempt in attempts) == 1
    assert len(solver.mechanism.calls) == 1


def test_a_failure_after_a_release_is_not_retried():
    class Failing(Recorder):
        def perturb(self, values, scale, rng):
            super().perturb(values, scale, rng)
            raise KeyboardInterrupt

    problem, solver = caps_problem(), Solver(1.0, rounds=3, mechanism=Failing())
    coordinator = Coordinator(solver, problem.description, "all")
    answers = [Site("all", problem.users).answer(coordinator.signal)]
    with pytest.raises(KeyboardInterrupt):
        coordinator.advance(answers)
    with pytest.raises(ProtocolError, match="failed after a release"):
        coordinator.advance(answers)
    assert len(solver.mechanism.calls) == 1


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickle.dumps])
def test_a_coordinator_cannot_be_duplicated(run, duplicate):
    with pytest.raises(TypeError, match="draw noise"):
        duplicate(run[1])


def test_a_site_keeps_order_repeats_itself_and_recovers_by_replay():
    problem = caps_problem()
    solver = Solver(1.0, algorithm="projected-gradient", rounds=3)
    coordinator, site = Coordinator(solver, problem.description, "all"), Site("all", problem.users)
    first = coordinator.signal
    with pytest.raises(ProtocolError, match="not over"):
        _ = coordinator.result
    with pytest.raises(ProtocolError, match="not final"):
        site.finish(first)
    second = coordinator.advance([site.answer(first)])
    answer = site.answer(second)
    assert site.answer(second) == answer
    with pytest.raises(ProtocolError, match="expects round 3 and got round 1"):
        site.answer(first)
    restarted = Site("all", problem.users)
    with pytest.raises(ProtocolError, match="expects round 1"):
        restarted.answer(second)
    restarted.answer(first)
    assert restarted.answer(second) == answer
    last = coordinator.advance([answer])
    with pytest.raises(ProtocolError, match="Call finish"):
        site.answer(last)
    with pytest.raises(ProtocolError, match="is over"):
        coordinator.advance([answer])
    np.testing.assert_array_equal(site.finish(last).allocations, restarted.finish(last).allocations)


def test_a_site_refuses_noise_that_is_too_weak_for_its_users():
    coordinator = Coordinator(Solver(1.0, rounds=2), caps_problem().description, "all")
    site = Site("all", caps_problem(Caps(Sensitivity(l1=1.1, l2=1.0))).users)
    with pytest.raises(ProtocolError, match="would not protect"):
        site.answer(coordinator.signal)


def test_a_version_1_signal_is_answered():
    signal = {
        "format_version": 1, "kind": "signal", "run": "r", "round": 1, "rounds": 2,
        "final": False, "values": [1.0, 3.0], "step": None, "weight": 1.0,
        "clipping": True,
        "protections": [{
            "unit": "user", "adjacency": "", "l1": 1.0, "l2": 1.0,
            "lower": None, "upper": None, "clip_l1": None, "clip_l2": None,
        }],
        "radius": None, "grid": 0.5, "ceiling": 1000,
    }  # fmt: skip
    site = Site("a", Users(Caps(), {"upper": [[7, 7]]}))
    assert site.answer(signal) == {
        "format_version": 1, "kind": "answer", "run": "r", "round": 1, "site": "a",
        "users": 1, "total": ["2", "6"],
    }  # fmt: skip


def test_the_example_runs_across_processes():
    script = Path(__file__).parents[2] / "examples" / "separate_sites.py"
    output = subprocess.check_output([sys.executable, script], text=True, timeout=120)
    assert output.count("every vehicle is fully charged: True") == 3
    assert "epsilon = 1 " in output
