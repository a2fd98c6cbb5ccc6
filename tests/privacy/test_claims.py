"""Attempts to break the claims of docs/privacy.md, through whole solves.

A solve on one dataset is recorded at the mechanism. A solve on its neighbour is then handed the
same noisy answers. The signals and scales must repeat exactly, and the distances between the
exact values, over the scales, add up to the privacy loss of that transcript.
"""

import math
import os
import pickle
import random

import attrs
import numpy as np
import pytest

from dpdist import (
    Budget,
    BudgetError,
    ConstraintSet,
    Coordinator,
    Description,
    DPDistError,
    Group,
    Mechanism,
    PluginError,
    Problem,
    ProtocolError,
    Sensitivity,
    Site,
    Solver,
    Users,
)
from dpdist.execution import LocalExecutor
from dpdist.mechanisms import Gaussian, L2Laplace, Laplace
from dpdist.problems.ev_charging import EVCharging, LoadVariance
from tests.toys import Says

SLOTS = 12
OBJECTIVE = LoadVariance(3 + 2 * np.sin(np.arange(SLOTS) / 2), households=4)
ALGORITHMS = ["mirror-descent", "projected-gradient"]
pytestmark = [
    pytest.mark.filterwarnings("ignore:The constraint set failed"),
    pytest.mark.usefixtures("steer_quickly"),
]
each_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)
each_mechanism = pytest.mark.parametrize(
    "mechanism", [Laplace(), Gaussian(), L2Laplace()], ids=repr
)


def tapped(mechanism, calls, replay=None):
    class Tap(type(mechanism)):
        def perturb(self, values, scale, rng):
            noisy = super().perturb(values, scale, rng) if replay is None else next(replay)
            calls.append((values.copy(), scale, noisy))
            return noisy

    return Tap()


def loss(problem, neighbour, algorithm, mechanism, *, seed=0, epsilon=1.0, **options):
    """The privacy loss of one transcript, as a share of `epsilon`."""
    delta = 1e-6 if isinstance(mechanism, Gaussian) else 0.0
    options = {"rounds": 4, "algorithm": algorithm, "seed": seed, "delta": delta, **options}
    calls, others = [], []
    first = Solver(epsilon, mechanism=tapped(mechanism, calls), **options).solve(problem)
    replay = tapped(mechanism, others, (noisy for *_, noisy in calls))
    second = Solver(epsilon, mechanism=replay, **options).solve(neighbour)
    np.testing.assert_array_equal(first.public.signals, second.public.signals)
    assert first.public.guarantee == second.public.guarantee
    multipliers = []
    for (values, scale, _), (other, other_scale, _) in zip(calls, others, strict=True):
        assert scale == other_scale
        distance = np.linalg.norm(values - other, int(mechanism.norm[1]))
        multipliers += [scale / distance] if distance else []
    return mechanism.compose(multipliers, delta)[0] / epsilon


def saying(*rows, rule=None, faults=None, **options):
    params = {"value": np.reshape(rows, (-1, SLOTS)), "fault": faults or [0] * len(rows)}
    return Users(Says() if rule is None else Says(rule), params, **options)


def spike(slot, height):
    return height * np.eye(SLOTS)[slot]


def vehicles(charging, max_rate, energy, **options):
    return Problem(OBJECTIVE, Users(charging, {"max_rate": max_rate, "energy": energy}), **options)


def fleet(rng, size=5):
    max_rate = rng.uniform(0, 7, (size, SLOTS)) * (rng.random((size, SLOTS)) < 0.6)
    return max_rate, max_rate.sum(axis=1) * rng.random(size)


CROWD = [spike(slot, 1.0) for slot in range(9)]


@each_mechanism
def test_the_worst_neighbour_uses_all_of_epsilon_and_no_more(mechanism):
    pair = [Problem(OBJECTIVE, saying(spike(0, sign * 1e6), *CROWD)) for sign in (1, -1)]
    # Without blocks, and with a radius that the solver has no reason to tighten.
    assert 0.99 < loss(*pair, "mirror-descent", mechanism, epsilon=1e6) <= 1


@each_algorithm
@each_mechanism
@pytest.mark.parametrize(
    "rule",
    [
        Sensitivity.clipped(l1=2.0),
        Sensitivity.clipped(l2=2.0),
        Sensitivity.clipped(l1=3.0, lower=0.0, upper=1.0),
        Sensitivity.clipped(l1=3.0, l2=1.0, lower=-0.5, upper=4.0),
    ],
)
def test_clipping_bounds_any_report_over_any_blocks(algorithm, mechanism, rule):
    early = np.arange(SLOTS) < 3
    for epsilon, one, other in [
        (0.1, 1e9 * early, -1e9 * early),
        (0.1, 1e9 * early, 1e9 * early[::-1]),
        (5.0, spike(0, 1e300), spike(SLOTS - 1, 1e300)),
        (5.0, np.full(SLOTS, 1.7e308), np.full(SLOTS, -5.0)),
    ]:
        pair = [Problem(OBJECTIVE, saying(row, *CROWD, rule=rule)) for row in (one, other)]
        assert loss(*pair, algorithm, mechanism, epsilon=epsilon) <= 1


@each_algorithm
@pytest.mark.parametrize(("fault", "others"), [(1, 0), (2, 0), (1, 9), (2, 9), (3, 1), (3, 9)])
def test_one_users_fault_neither_stops_a_clipped_run_nor_shows(algorithm, fault, others):
    rows = [spike(0, 2.0), *CROWD[:others]]
    sound, broken = (
        Problem(OBJECTIVE, saying(*rows, faults=[code] + [0] * others)) for code in (0, fault)
    )
    assert 0 < loss(sound, broken, algorithm, Laplace()) <= 1
    assert Solver(1.0, algorithm=algorithm).solve(broken).private.failed.tolist() == [0]


def test_a_set_that_raises_for_its_only_user_is_refused_before_any_charge():
    budget = Budget(1.0)
    with pytest.raises(PluginError, match="ZeroDivisionError"):
        Solver(1.0, budget=budget).solve(Problem(OBJECTIVE, saying(CROWD[0], faults=[3])))
    assert budget.spent == (0.0, 0.0)


def test_a_fault_in_all_of_one_owners_rows_stops_nothing():
    owners, faults = [0] * 9 + [1, 2], [1] * 9 + [0, 0]
    users = saying(*CROWD, *CROWD[:2], faults=faults, owners=owners)
    assert Solver(1.0).solve(Problem(OBJECTIVE, users)).private.failed.tolist() == list(range(9))


def test_a_fault_stops_nothing_when_no_param_has_a_column_a_slot():
    class Window(ConstraintSet):
        def project(self, points, *, window):
            return np.where(window[:, :1] < 0, np.nan, np.clip(points, 0, 1))

        def sensitivity(self):
            return Sensitivity.clipped(l1=1.0)

    users = Users(Window(), {"window": [[-1, 0], [0, 5], [0, 5]]})
    assert Solver(1.0).solve(Problem(OBJECTIVE, users)).private.failed.tolist() == [0]


def test_a_fused_sum_that_raises_for_one_user_stops_nothing():
    class Fused(Says):
        def sum_reports(self, point, encoding, counts, **params):
            return counts @ encoding.encode(self.project(point, **params))

    users = Users(Fused(), {"value": CROWD, "fault": [0] * 8 + [3]})
    assert Solver(1.0, rounds=3).solve(Problem(OBJECTIVE, users)).private.failed.tolist() == [8]


def test_one_users_fault_does_not_change_how_the_others_are_rounded():
    class RoundsDown(Says):
        def sum_reports(self, point, encoding, counts, **params):
            return counts @ encoding.encode(self.project(point, **params) - encoding.grid / 2)

    def problem(fault):
        params = {"value": [spike(0, 1 - 1e-9), spike(1, 1.0)], "fault": [0, fault]}
        return Problem(OBJECTIVE, Users(RoundsDown(), params, counts=[10**8, 1]))

    assert loss(problem(0), problem(3), "mirror-descent", Laplace()) <= 1


@each_algorithm
@pytest.mark.parametrize("chunk_rows", [None, 2])
def test_an_owner_with_many_rows_counts_once(algorithm, chunk_rows):
    many = saying(*[spike(0, 2.0)] * 7, *CROWD[:2], owners=[0] * 7 + [1, 2])
    one = saying(spike(0, -2.0), *CROWD[:2], owners=[0, 1, 2])
    pair = Problem(OBJECTIVE, many), Problem(OBJECTIVE, one)
    executor = LocalExecutor(chunk_rows=chunk_rows)
    assert 0 < loss(*pair, algorithm, Laplace(), executor=executor) <= 1


@each_algorithm
def test_each_of_the_users_behind_a_row_is_protected_singly(algorithm):
    rows = spike(0, 2.0), spike(0, -2.0)
    pair = [Problem(OBJECTIVE, saying(*rows, counts=[10**6 + k, 10**6 - k])) for k in (0, 1)]
    assert 0 < loss(*pair, algorithm, Laplace()) <= 1


@each_algorithm
@each_mechanism
def test_the_noise_covers_the_most_sensitive_group(algorithm, mechanism):
    wide = Sensitivity.clipped(l2=50.0)
    pair = [
        Problem(OBJECTIVE, [saying(*CROWD), saying(np.full(SLOTS, sign * 99.0), rule=wide)])
        for sign in (1, -1)
    ]
    assert 0 < loss(*pair, algorithm, mechanism) <= 1


@each_algorithm
@pytest.mark.parametrize("size", [20, "noisy"])
@pytest.mark.parametrize("others", [0, 9])
def test_with_a_private_size_one_user_may_be_absent(algorithm, size, others, monkeypatch):
    counts = []

    def count(self, values, scale, rng):
        counts.append((int(values[0]), scale))
        return np.array([15])

    class Sums(Mechanism):
        norm, exact, perturb = "l1", True, Laplace.perturb

    monkeypatch.setattr(Laplace, "perturb", count)
    pair = [
        Problem(OBJECTIVE, saying(*extra, *CROWD[:others]), size=size)
        for extra in ([spike(0, 1e6)], [])
    ]
    sums = loss(*pair, algorithm, Sums())
    if size == "noisy":
        (present, scale), (absent, _) = counts
        assert present - absent == 1
        assert sums / 0.5 + 1 / scale <= 1  # adding a user is half of the worst replacement
    assert 0 < sums <= 0.5


@each_algorithm
@each_mechanism
@pytest.mark.parametrize("rate_limit", [None, 2.0])
def test_ev_events_stay_within_epsilon(algorithm, mechanism, rate_limit):
    charging = EVCharging(slot_hours=1.0, rate_limit=rate_limit, delta_rate=3.0, delta_energy=1.0)
    losses = []
    for seed in range(4):
        max_rate, energy = fleet(np.random.default_rng(seed))
        max_rate[0, 5:10], energy[0] = 3.0, 7.0
        closed, more = max_rate.copy(), energy.copy()
        closed[0, 9], more[0] = 0.0, 8.0
        pair = vehicles(charging, max_rate, energy), vehicles(charging, closed, more)
        losses.append(loss(*pair, algorithm, mechanism, seed=seed, epsilon=30.0 ** (seed - 1)))
    assert 0 < max(losses) <= 1


@each_algorithm
@each_mechanism
@pytest.mark.parametrize("epsilon", [1.0, 1e6])  # the default votes, or asks for sums
def test_whole_ev_records_stay_within_epsilon_far_beyond_the_limits(algorithm, mechanism, epsilon):
    charging = EVCharging(slot_hours=1.0, rate_limit=4.0, energy_limit=6.0)
    max_rate, energy = fleet(np.random.default_rng(0))
    pair = []
    for slots in (slice(0, 2), slice(-2, None)):
        max_rate[0], energy[0] = 0.0, 1e12
        max_rate[0, slots] = 1e12
        pair.append(vehicles(charging, max_rate.copy(), energy.copy()))
    assert 0 < loss(*pair, algorithm, mechanism, epsilon=epsilon) <= 1


def test_a_declared_bound_survives_an_error_of_half_a_step_in_every_slot():
    def one_user(value):
        return Problem(OBJECTIVE, saying(value, rule=Sensitivity(l1=1.0)))

    solver = Solver(1e-3, rounds=2)
    signal = Coordinator(solver, one_user(np.zeros(SLOTS)).description, ["all"]).signal
    error = np.full(SLOTS, signal["grid"] / 2)
    pair = one_user(spike(0, 1.0) + error), one_user(-error)
    assert 0.99 < loss(*pair, "mirror-descent", Laplace(), epsilon=1e-3, rounds=2) <= 1


@each_algorithm
def test_other_users_allocations_depend_on_the_data_only_through_the_signals(algorithm):
    charging = EVCharging(slot_hours=1.0, energy_limit=20.0)
    max_rate, energy = fleet(np.random.default_rng(1), size=40)
    calls = []
    solver = Solver(1.0, algorithm=algorithm, mechanism=tapped(Laplace(), calls))
    first = solver.solve(vehicles(charging, max_rate, energy, size=40))
    replay = tapped(Laplace(), [], (noisy for *_, noisy in calls))
    # Without the first user, each of the others also has another place in their batch.
    rest = vehicles(charging, max_rate[1:], energy[1:], size=40)
    second = attrs.evolve(solver, mechanism=replay).solve(rest)
    np.testing.assert_array_equal(first.private.allocations[1:], second.private.allocations)


@each_algorithm
def test_with_one_round_the_public_side_is_the_same_for_any_data(algorithm):
    budget = Budget(1.0)
    first, second = (
        Solver(1.0, algorithm=algorithm, rounds=1, budget=budget).solve(Problem(OBJECTIVE, users))
        for users in (saying(*CROWD), saying(*-np.array(CROWD), faults=[0] * 8 + [1]))
    )
    assert pickle.dumps(first.public) == pickle.dumps(second.public)
    assert budget.spent == (0.0, 0.0)


@each_algorithm
def test_the_public_side_holds_no_seed_and_no_private_size(algorithm):
    seed, users = 0x1234_5678_9ABC, 0x76_5432
    problem = Problem(OBJECTIVE, saying(spike(0, 1.0), counts=[users]), size=1000)
    public = Solver(1.0, algorithm=algorithm, seed=seed).solve(problem).public
    for secret in seed, users:
        assert secret.to_bytes(8, "little").rstrip(b"\0") not in pickle.dumps(public)
        for text in repr(public), public.guarantee.to_json():
            assert str(secret) not in text
            assert f"{secret:,}" not in text


def test_without_a_seed_noise_comes_from_the_operating_system():
    class Spy(Laplace):
        def perturb(self, values, scale, rng):
            generators.append(type(rng))
            return super().perturb(values, scale, rng)

    generators = []
    Solver(1.0, rounds=3, mechanism=Spy()).solve(Problem(OBJECTIVE, saying(*CROWD)))
    assert generators == [random.SystemRandom] * 2


def test_the_budget_is_charged_before_any_noise_and_a_refusal_draws_none():
    class Spy(Laplace):
        def perturb(self, values, scale, rng):
            spent.append(budget.spent)
            return super().perturb(values, scale, rng)

    budget, spent = Budget(1.5), []
    solver = Solver(1.0, rounds=3, mechanism=Spy(), budget=budget)
    solver.solve(Problem(OBJECTIVE, saying(*CROWD)))
    with pytest.raises(BudgetError):
        solver.solve(Problem(OBJECTIVE, saying(*CROWD)))
    assert spent == [(1.0, 0.0)] * 2


WHOLE = EVCharging(slot_hours=1.0, energy_limit=40.0)
EVENTS = EVCharging(slot_hours=1.0, rate_limit=3.0, delta_rate=12.0, delta_energy=3.0)


@pytest.mark.parametrize(
    ("group", "charging", "unit"),
    [
        (Group(WHOLE, 1), EVCharging(slot_hours=1.0, delta_rate=1.0, delta_energy=1.0), "user"),
        (Group(EVENTS, 1), EVCharging(slot_hours=1.0, delta_rate=1.0, delta_energy=1.0), "user"),
        (Group(WHOLE, 1), EVCharging(slot_hours=1.0, energy_limit=41.0), "user"),
        (Group(WHOLE, 1, unit="person"), WHOLE, "session"),
    ],
)
def test_a_site_refuses_a_guarantee_that_would_not_hold_for_its_users(group, charging, unit):
    coordinator = Coordinator(Solver(1.0, rounds=3), Description(OBJECTIVE, group), ["site"])
    users = Users(charging, {"max_rate": [spike(0, 1e4)], "energy": [1e4]}, unit=unit)
    with pytest.raises(ProtocolError):
        Site("site", users).answer(coordinator.signal)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_coordinator_draws_no_noise():
    users = saying(*CROWD)
    coordinator = Coordinator(Solver(1.0, rounds=3), Problem(OBJECTIVE, users).description, ["a"])
    site = Site("a", users)
    answer = site.answer(coordinator.advance([site.answer(coordinator.signal)]))
    child = os.fork()
    if child == 0:
        status = 1
        try:
            coordinator.advance([answer])
        except DPDistError:
            status = 0
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0
    assert coordinator.advance([answer])["final"]
    assert math.isclose(coordinator.result.guarantee.epsilon, 1.0)
