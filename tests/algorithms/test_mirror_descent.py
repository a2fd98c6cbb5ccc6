"""What the default algorithm promises: public choices, invariances and convergence."""

import functools
import math
import re
from pathlib import Path

import attrs
import numpy as np
import pytest

import dpdist.algorithms
from dpdist import PluginError, Problem, Sensitivity, Solver, Users, optimum
from dpdist.algorithms.base import Cells
from dpdist.coordinator.planner import Planner
from dpdist.mechanisms import Gaussian, L2Laplace, Laplace
from dpdist.problems import Ball, BoundedSum, Box, SmoothPeak, SoftCapacity, Tracking, WeightedSum
from dpdist.problems.ev_charging import EVCharging, LoadVariance
from dpdist.schedules import InverseSqrt

ROWS = 100


def curve(slots=24):
    return 1 + 0.5 * np.cos(2 * np.pi * (np.arange(slots) / slots - 0.2))


def vehicles(seed=0, *, slots=24, each=100, unit=1.0, record=False):
    """Stays of a fifth to a half of the day. Power is in kW times `unit`."""
    rng, hours = np.random.default_rng(seed), 24 / slots
    arrive = rng.uniform(0.1, 0.6, (ROWS, 1))
    now = (np.arange(slots) + 0.5) / slots
    max_rate = 4.0 * ((now > arrive) & (now < arrive + rng.uniform(0.2, 0.5, (ROWS, 1))))
    energy = np.minimum(rng.uniform(2, 20, ROWS), 0.8 * hours * max_rate.sum(axis=1))
    limits = {"energy_limit": 20.0} if record else {"delta_rate": 4 / hours, "delta_energy": 3.0}
    limits = {name: value * unit for name, value in {**limits, "rate_limit": 4.0}.items()}
    params = {"max_rate": max_rate * unit, "energy": energy * unit}
    return Users(EVCharging(slot_hours=hours, **limits), params, counts=np.full(ROWS, each))


@functools.cache
def levelling(*, slots=24, unit=1.0, **options):
    users = vehicles(slots=slots, unit=unit, **options)
    return Problem(LoadVariance(curve(slots) * unit, households=users.size), users)


def others(kind, slots=24):
    rng, counts = np.random.default_rng(1), np.full(ROWS, 100)
    power, zeros = (
        rng.uniform(0, 0.8, (ROWS, 1)) * (rng.random((ROWS, slots)) < 0.7),
        np.zeros(ROWS),
    )
    if kind == "battery":
        params = {"upper": power, "lower": -power, "min_total": zeros, "max_total": zeros}
        return Users(BoundedSum(clip=Sensitivity.clipped(l1=0.8 * slots)), params, counts=counts)
    if kind == "box":
        return Users(Box(delta=2.0), {"upper": power, "lower": -power}, counts=counts)
    if kind == "ball":
        return Users(
            Ball(delta=0.5), {"radius": rng.uniform(0, 3, ROWS), "center": power}, counts=counts
        )
    return vehicles(slots=slots)


def goal(kind, slots=24):
    base = curve(slots) * 100 * ROWS
    return {
        "unordered": Tracking(-base),
        "peak": SmoothPeak(base, smoothing=0.1 * base.mean()),
        "capacity": WeightedSum([Tracking(-base), SoftCapacity(base, base.mean())], [1, 10]),
    }[kind]


@functools.cache
def least_cost(problem):
    return optimum(problem, tolerance=1e-6).cost


@functools.cache
def excess(problem, epsilon, runs=1, **options):
    """The mean cost of seeded solves above the optimum, as a share of the optimum."""
    solvers = [Solver(epsilon, seed=seed, **options) for seed in range(runs)]
    cost = np.mean([solver.solve(problem).private.cost for solver in solvers])
    return cost / least_cost(problem) - 1


@functools.cache
def signals_given_errors(problem, epsilon=0.3):
    """A run whose noise is the same in relative terms, whatever the units or the grid."""
    (users,) = problem.users
    planner = Planner(Solver(epsilon), problem.description, users.size, epsilon)
    rounds, rng = planner.broadcasts(), np.random.default_rng(0)
    broadcast, signals = next(rounds), []
    while signals.append(broadcast.signal) or broadcast.question:
        points, question = np.tile(broadcast.signal, (ROWS, 1)), broadcast.question
        answers = users.constraint.project(points, **users.params)
        profiles = np.add.reduceat(answers, question.edges[:-1], axis=1)
        if isinstance(question, Cells):
            cells = ((profiles[:, None] - question.centres) ** 2).sum(axis=2).argmin(axis=1)
            exact, scale = np.bincount(cells, users.counts, len(question.centres)), 2.0
        else:
            exact, scale = users.counts @ profiles, planner.bounds.l1
        broadcast = rounds.send(exact + scale / epsilon * rng.laplace(size=len(exact)))
    return np.array(signals)


@pytest.mark.parametrize("seed", range(20))
def test_datasets_with_one_public_description_get_the_same_settings(seed):
    rng = np.random.default_rng(seed)
    slots, each = int(rng.choice([1, 7, 24, 96])), int(10 ** rng.uniform(0, 4))
    first, second = (
        vehicles(s, slots=slots, each=each, record=seed % 2) for s in (seed, seed + 99)
    )
    away = {name: np.zeros((1, *array.shape[1:])) for name, array in first.params.items()}
    nobody = Users(first.constraint, away, counts=[first.size])
    objective = goal(rng.choice(["unordered", "peak", "capacity"]), slots)
    solver = Solver(10 ** rng.uniform(-2, 2), delta=rng.choice([0, 1e-6]))
    plans = [solver.plan(Problem(objective, users)) for users in (first, second, nobody)]
    assert plans == [solver.plan(Problem(objective, first).description)] * 3


def test_a_solve_uses_the_plan_and_its_first_signal_is_public():
    solver, problems = Solver(0.3), [levelling(seed=seed) for seed in (0, 1)]
    first, second = (solver.solve(problem).public for problem in problems)
    assert first.settings == second.settings == solver.plan(problems[0])
    np.testing.assert_array_equal(first.signals[0], second.signals[0])


@pytest.mark.parametrize(("unit", "record"), [(1e-3, False), (1e6, True)])
def test_units_of_power_change_nothing(unit, record):
    usual, scaled = levelling(record=record), levelling(record=record, unit=unit)
    assert Solver(0.3).plan(scaled) == Solver(0.3).plan(usual)
    expected = signals_given_errors(usual)
    np.testing.assert_allclose(signals_given_errors(scaled) / unit, expected, atol=1e-3)


def test_a_base_load_per_household_or_in_total_changes_nothing():
    users = vehicles()
    total = Problem(LoadVariance(curve() * users.size), users)
    assert Solver(0.3).plan(total) == Solver(0.3).plan(levelling())
    expected = signals_given_errors(levelling())
    np.testing.assert_allclose(signals_given_errors(total), expected, atol=1e-3)


@pytest.mark.parametrize(("constant", "time_series"), [(-5.0, False), (1e4, True)])
def test_a_constant_in_the_base_load_changes_nothing(constant, time_series):
    users = vehicles()
    usual, raised = (
        Problem(Tracking(-(curve() + extra) * users.size, time_series=time_series), users)
        for extra in (0.0, constant)
    )
    assert Solver(0.3).plan(raised) == Solver(0.3).plan(usual)
    np.testing.assert_allclose(signals_given_errors(raised), signals_given_errors(usual), atol=1e-3)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_flat_base_load_is_levelled(level):
    users = vehicles(slots=12)
    problem = Problem(LoadVariance(np.full(12, level), households=users.size), users)
    assert excess(problem, 1.0, runs=3) < 0.1 * excess(problem, 1.0, rounds=1)


@pytest.mark.parametrize("record", [False, True])
def test_accuracy_grows_with_epsilon_and_with_the_fleet(record):
    def error(each, epsilon):
        return excess(levelling(slots=12, each=each, record=record), epsilon, runs=2)

    by_epsilon = [error(100, epsilon) for epsilon in (0.03, 1.0, 1000.0)]
    by_size = [error(each, 1.0) for each in (3, 100, 100_000)]
    for errors in (by_epsilon, by_size):
        assert errors[0] > 3 * errors[1] > 9 * errors[2]
        assert errors[2] < 1e-5


def test_it_beats_the_papers_algorithm_at_its_best():
    problem = levelling()
    rivals = [
        excess(problem, 1.0, 2, algorithm="projected-gradient", rounds=k, schedule=InverseSqrt(c))
        for k in (1, 2, 4, 8)
        for c in (1, 3, 9)
    ]
    assert excess(problem, 1.0, runs=4) < min(rivals) / 7


# Every set meets every objective once: in these pairs without noise, and in the others with it.
WITHOUT_NOISE = [
    ("vehicles", "peak"),
    ("battery", "capacity"),
    ("box", "unordered"),
    ("ball", "peak"),
]
WITH_NOISE = [
    (kind, objective)
    for kind in ("vehicles", "battery", "box", "ball")
    for objective in ("unordered", "peak", "capacity")
    if (kind, objective) not in WITHOUT_NOISE
]


def pairing(kind, objective):
    return Problem(goal(objective, slots=12), others(kind, slots=12))


@pytest.mark.parametrize(("kind", "objective"), WITH_NOISE)
def test_each_set_and_each_objective_gains_from_data(kind, objective):
    problem = pairing(kind, objective)
    assert excess(problem, 100.0) <= 0.3 * excess(problem, 10.0, rounds=1)


@pytest.mark.parametrize(("kind", "objective"), WITHOUT_NOISE)
def test_each_set_and_each_objective_converges_without_noise(kind, objective):
    assert excess(pairing(kind, objective), math.inf) < 1e-4


def test_a_limit_that_the_base_load_alone_respects_is_kept():
    users = vehicles()
    limit = SoftCapacity(curve() * users.size, capacity=1.7 * users.size)
    assert not limit.gradient(np.zeros(24)).any()
    points = np.zeros((ROWS, 24))
    unsteered = limit.value(users.counts @ users.constraint.project(points, **users.params))
    assert Solver(1.0, seed=0).solve(Problem(limit, users)).private.cost < 0.05 * unsteered


@pytest.mark.parametrize("seed", range(2))
def test_a_few_odd_vehicles_converge_without_noise(seed):
    rng = np.random.default_rng(seed)
    max_rate = rng.uniform(1, 7, (5, 1)) * (rng.random((5, 12)) < 0.6)
    params = {"max_rate": max_rate, "energy": max_rate.sum(axis=1) * rng.uniform(0, 0.8, 5)}
    users = Users(EVCharging(slot_hours=1.0, energy_limit=100.0), params)
    assert excess(Problem(LoadVariance(rng.uniform(3, 9, 12)), users), math.inf) < 1e-5


def test_one_slot_is_enough():
    users = Users(Box(delta=1.0), {"upper": [[1.0], [4.0]]}, counts=[5000, 5000])
    result = Solver(1.0, seed=0).solve(Problem(Tracking([20_000.0], time_series=True), users))
    assert result.private.aggregate[0] == pytest.approx(20_000, rel=0.01)


def test_a_long_horizon_gains_from_data():
    problem = levelling(slots=601)
    assert excess(problem, 1.0, rounds=6) < 0.2 * excess(problem, 1.0, rounds=1)


def test_many_rounds_are_stable():
    problem = Problem(goal("capacity", 12), vehicles(slots=12))
    assert excess(problem, 10.0, rounds=60) < excess(problem, 10.0, rounds=1)


@pytest.mark.parametrize("epsilon", [1e-6, 1.0, 1e12, math.inf])
def test_the_default_rounds_are_bounded(epsilon):
    settings = Solver(epsilon).plan(levelling())
    assert 2 <= settings.rounds <= 100
    assert sum(settings.shares) == pytest.approx(1)


def test_one_round_releases_nothing_and_ignores_epsilon():
    low, high = (Solver(e, rounds=1).solve(levelling(seed=e)).public for e in (1, 100))
    assert low.guarantee.releases == 0
    np.testing.assert_array_equal(low.signals, high.signals)


def test_overwhelming_noise_is_ignored():
    assert excess(levelling(), 1e-6, runs=4) < 1.5 * excess(levelling(), 1e-6, rounds=1)


def test_a_schedule_gives_textbook_mirror_descent_and_eta_averages_it():
    problem, eta = Problem(goal("unordered"), others("box")), 2.0
    (users,) = problem.users
    solver = Solver(math.inf, schedule=InverseSqrt(1.5), rounds=5, eta=eta)
    result = solver.solve(problem)
    signal, load, average = np.zeros(24), np.zeros(24), 0.0
    for k in range(1, 6):
        signal = signal - 1.5 / math.sqrt(k) * problem.objective.gradient(load) / users.size
        np.testing.assert_allclose(result.public.signals[k - 1], signal, atol=1e-4)
        answers = np.clip(signal, users.params["lower"], users.params["upper"])
        load, average = (
            users.counts @ answers,
            average + (eta + 1) / (eta + k) * (answers - average),
        )
    np.testing.assert_allclose(result.private.allocations, average, atol=1e-4)


def test_delta_admits_gaussian_noise_where_it_is_smaller():
    wide = Problem(goal("unordered", 200), others("ball", 200))  # l2 is far below l1
    assert isinstance(Solver(1.0, delta=1e-6).plan(wide).mechanism, Gaussian)
    assert isinstance(Solver(1.0).plan(wide).mechanism, Laplace)
    assert isinstance(Solver(1.0, delta=1e-6, rounds=2).plan(levelling()).mechanism, Laplace)


@pytest.mark.parametrize("mechanism", [Gaussian(), L2Laplace()])
def test_the_callers_mechanism_is_used_well(mechanism):
    solver, problem = Solver(1.0, delta=1e-6, mechanism=mechanism), levelling()
    assert solver.plan(problem).mechanism == mechanism
    options = {"delta": solver.delta, "mechanism": mechanism}
    assert excess(problem, 1.0, runs=2, **options) < 0.2 * excess(problem, 1.0, rounds=1)


def test_a_wrong_guess_at_the_size_is_survived():
    problem = levelling(slots=12, record=True)
    for size in (3_000, 30_000):
        wrong = attrs.evolve(problem, size=size)
        assert excess(wrong, 3.0, runs=2) < 0.3 * excess(problem, 3.0, rounds=1)


@pytest.mark.parametrize(
    "limits", [{"delta_rate": 0.01, "delta_energy": 0.01}, {"energy_limit": 3000.0}], ids=str
)
def test_limits_far_from_the_usual_demand_are_survived(limits):
    users = vehicles()
    users = Users(EVCharging(slot_hours=1.0, **limits), users.params, counts=users.counts)
    problem = Problem(LoadVariance(curve(), households=users.size), users)
    assert excess(problem, 10.0) < 0.15 * excess(problem, 10.0, rounds=1)


def test_users_who_all_want_nearly_the_limit_are_learned():
    users = vehicles(record=True)
    most = 0.9 * users.params["max_rate"].sum(axis=1)
    energy = np.minimum(np.linspace(16, 20, ROWS), most)
    users = Users(users.constraint, {**users.params, "energy": energy}, counts=users.counts)
    problem = Problem(LoadVariance(3 * curve(), households=users.size), users)
    assert excess(problem, 10.0, runs=2) < 0.01 * excess(problem, 10.0, rounds=1)


class Misleading(EVCharging):
    """Its examples are only ever there in the last two slots."""

    def examples(self, dimension, count, rng):
        max_rate = np.zeros((count, dimension))
        max_rate[:, -2:] = 4.0
        return {"max_rate": max_rate, "energy": rng.uniform(0, 4, count)}


def test_poor_examples_still_lead_to_the_optimum():
    usual = vehicles(slots=12)
    constraint = Misleading(slot_hours=2.0, delta_rate=2.0, delta_energy=3.0)
    users = Users(constraint, usual.params, counts=usual.counts)
    problem = Problem(LoadVariance(curve(12), households=users.size), users)
    errors = [excess(problem, epsilon) for epsilon in (1.0, 100.0, math.inf)]
    assert errors[0] > 3 * errors[1] > 3 * errors[2]
    assert errors[2] < 1e-4


def test_a_small_fleet_votes_and_a_large_one_sums():
    def cells(each):
        trace = Solver(1.0, seed=0).solve(levelling(each=each, record=True)).public.trace
        return [row.cells for row in trace if row.cells]

    assert cells(3)
    assert not cells(10_000)


def test_the_algorithms_know_nothing_of_charging():
    for path in Path(dpdist.algorithms.__file__).parent.rglob("*.py"):
        assert not re.search(r"vehicle|energy|\bdays?\b", path.read_text(), re.IGNORECASE), path


def test_several_days_gain_from_data():
    day, rng = vehicles(), np.random.default_rng(0)
    padded = np.pad(day.params["max_rate"], ((0, 0), (0, 72)))
    max_rate = np.array([np.roll(row, 24 * rng.integers(4)) for row in padded])
    users = Users(day.constraint, {**day.params, "max_rate": max_rate}, counts=day.counts)
    problem = Problem(LoadVariance(np.tile(curve(), 4) / 4, households=users.size), users)
    assert excess(problem, 3.0) < 0.05 * excess(problem, 3.0, rounds=1)


@pytest.mark.parametrize("broken", [lambda: math.nan, lambda: 1 / 0])
def test_a_mechanism_with_a_broken_deviation_is_named(broken):
    class Odd(Laplace):
        def deviation(self, dimension):
            return broken()

    with pytest.raises(PluginError, match=r"Odd\.deviation"):
        Solver(1.0, mechanism=Odd()).solve(levelling())
