import itertools

import attrs
import numpy as np
import pytest
from dpdist_storage import Battery, HeatPump, LossyBattery

from dpdist import Problem, Solver, Users, optimum
from dpdist.problems import Tracking

HOURS = np.arange(24)
WEATHER = {"very cold": -45.0, "mild": 15.0, "hot": 42.0}


def device(kind, slots=24, **settings):
    settings = {"slot_hours": 1.0, "energy_limit": 40.0, "rate_limit": 5.0} | settings
    if kind == "battery":
        return Battery(**settings)
    if kind == "lossy":
        return LossyBattery(**settings)
    if kind == "cooling":
        return attrs.evolve(device("hot", slots, **settings), cooling=True)
    return HeatPump(outdoor=WEATHER[kind] + 12 * np.sin(np.arange(slots) / 4), **settings)


def examples(constraint, slots=24, count=200):
    return constraint.examples(slots, count, np.random.default_rng(0))


def answers(constraint, points, params):
    if isinstance(constraint, LossyBattery):
        return constraint.net_power(constraint.project(np.hstack([points, -points]), **params))
    return constraint.project(points, **params)


each_kind = pytest.mark.parametrize("kind", ["battery", "lossy", "cooling", *WEATHER])


@each_kind
@pytest.mark.filterwarnings("error")
def test_they_are_valid_for_any_settings(kind):
    for slots, slot_hours, energy, rate in itertools.product(
        [1, 2, 24, 170], [1e-4, 0.25, 24, 1000], [1e-12, 40, 1e15], [None, 1e-9, 5, 1e15]
    ):
        constraint = device(
            kind, slots, slot_hours=slot_hours, energy_limit=energy, rate_limit=rate
        )
        params = Users(constraint, examples(constraint, slots, count=30)).params
        assert np.isfinite(answers(constraint, np.zeros((30, slots)), params)).all()


@each_kind
@pytest.mark.parametrize("factor", [1e-6, 1e3])
def test_they_follow_the_limits_into_other_units(kind, factor):
    points = np.random.default_rng(1).normal(0, 3, (200, 24))
    usual, other = device(kind), device(kind, energy_limit=40 * factor, rate_limit=5 * factor)
    np.testing.assert_allclose(
        answers(other, factor * points, examples(other)) / factor,
        answers(usual, points, examples(usual)),
        atol=1e-8,
    )


@pytest.mark.parametrize("kind", ["battery", "lossy", "cooling", "very cold", "mild"])
@pytest.mark.parametrize("days", [1, 3])
def test_most_use_a_fair_part_of_the_limits_and_no_more(kind, days):
    constraint = device(kind, 24 * days)
    prices = np.cos(2 * np.pi * np.arange(24 * days) / 24)
    power = answers(constraint, np.tile(-5 * prices, (200, 1)), examples(constraint, 24 * days))
    moved = np.abs(power).sum(axis=1)
    assert np.abs(power).max() <= 5
    assert np.mean(moved <= 40) > 0.8
    assert np.median(moved) > 8


def test_they_close_most_of_the_gap_to_the_optimum():
    rng, rows = np.random.default_rng(0), 50
    size = rng.uniform(4, 12, rows)
    params = {
        "max_charge": np.outer(size / 3, np.ones(24)),
        "max_discharge": size / 3,
        "max_energy": size,
        "initial_energy": size / 4,
        "final_energy": size / 4,
    }
    base = 10_000 * (3 + 2 * np.cos(2 * np.pi * (HOURS - 19) / 24))
    users = Users(device("battery"), params, counts=np.full(rows, 200))
    problem = Problem(Tracking(-base, time_series=True), users)
    least = optimum(problem, tolerance=1e-5).cost
    idle = problem.objective.value(np.zeros(24))
    assert Solver(epsilon=1.0, seed=0).solve(problem).private.cost - least < (idle - least) / 20
