"""`optimum` against closed forms, an interior-point solver and the recorded optima."""

import json
import math
import pickle

import attrs
import numpy as np
import pytest

from dpdist import InputError, Optimum, Problem, Users, optimum
from dpdist.execution import LocalExecutor
from dpdist.problems import Ball, Box, SmoothPeak, SoftCapacity, Tracking
from dpdist.problems.ev_charging import (
    EVCharging,
    LoadVariance,
    synthetic_base_load,
    synthetic_fleet,
)
from tests.toys import Caps, Distance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CHARGING = EVCharging(slot_hours=0.25, energy_limit=40.0)
FLEET = synthetic_fleet(40)
BASE = 60 * synthetic_base_load()
UPPER = np.random.default_rng(0).uniform(0, 2, (30, 4))


def fleet_problem(objective=None, constraint=CHARGING):
    return Problem(objective or LoadVariance(BASE), Users(constraint, FLEET))


@pytest.fixture(scope="module")
def best():
    return optimum(fleet_problem(), tolerance=1e-11)


@attrs.frozen
class Uncertified(EVCharging):
    def minimize_linear(self, direction, **params):
        return None


@attrs.frozen
class Shifted(LoadVariance):
    constant: float = 0.0

    def value(self, x):
        return super().value(x) + self.constant


def test_allocations_are_feasible_and_add_up(best):
    assert ((best.allocations >= 0) & (best.allocations <= FLEET["max_rate"])).all()
    np.testing.assert_allclose(best.allocations.sum(axis=1) / 4, FLEET["energy"], rtol=1e-13)
    np.testing.assert_allclose(best.allocations.sum(axis=0), best.aggregate, atol=1e-12)
    assert best.cost == LoadVariance(BASE).value(best.aggregate)
    assert best.certified
    assert 0 <= best.gap <= 1e-11 * best.cost


@pytest.mark.parametrize("kind", ["variance", "peak", "capacity"])
def test_a_mix_with_counts_agrees_with_an_interior_point_solver(kind):
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(1)
    base, caps = rng.uniform(0, 60, 12), rng.uniform(0, 4, (8, 12))
    energy, counts, radius = caps.sum(axis=1) / 12, rng.integers(1, 9, 8), rng.random(3)
    rates, flows = cp.Variable((8, 12)), cp.Variable((3, 12))
    load = base + counts @ rates + flows.sum(0)
    objective, cost = {
        "variance": (LoadVariance(base), cp.sum_squares(load) / 2),
        "peak": (SmoothPeak(base, smoothing=2.0), 2 * cp.log_sum_exp(load / 2)),
        "capacity": (SoftCapacity(base, 50.0), cp.sum_squares(cp.pos(load - 50)) / 2),
    }[kind]
    limits = [rates >= 0, rates <= caps, rates.sum(1) == 4 * energy]
    cp.Problem(cp.Minimize(cost), [*limits, cp.norm(flows, axis=1) <= radius]).solve(cp.CLARABEL)
    users = [
        Users(CHARGING, {"max_rate": caps, "energy": energy}, counts=counts),
        Users(Ball(delta=1.0), {"radius": radius}),
    ]
    found = optimum(Problem(objective, users))
    assert found.cost == pytest.approx(objective.value(load.value - base), rel=1e-6)
    assert found.allocations.shape == (11, 12)


@pytest.mark.parametrize("max_rounds", [1, 2, 6, 15])
def test_stopping_short_warns_and_the_gap_still_holds(best, max_rounds):
    with pytest.warns(RuntimeWarning, match=f"after {max_rounds} rounds.*Raise max_rounds"):
        early = optimum(fleet_problem(), max_rounds=max_rounds)
    assert 0 < early.cost - best.cost <= early.gap < math.inf
    np.testing.assert_allclose(early.allocations.sum(axis=1) / 4, FLEET["energy"])


def test_a_set_without_a_linear_minimiser_is_solved_and_not_certified(best):
    found = optimum(fleet_problem(constraint=Uncertified(slot_hours=0.25, energy_limit=40.0)))
    assert found.cost == pytest.approx(best.cost, rel=1e-7)
    assert (found.certified, found.gap) == (False, math.inf)


def test_one_uncertified_group_leaves_the_whole_uncertified():
    users = [Users(Box(delta=1.0), {"upper": UPPER}), Users(Caps(), {"upper": UPPER})]
    target = np.array([-5.0, 20.0, 40.0, 500.0])
    found = optimum(Problem(Distance(target), users))
    np.testing.assert_allclose(found.aggregate, target.clip(0, 2 * UPPER.sum(axis=0)), atol=1e-3)
    assert not found.certified


@pytest.mark.parametrize("constraint", [Box(delta=1.0), Caps()])
@pytest.mark.parametrize("share", [0.0, 0.9])
def test_a_cost_of_zero_is_reached(constraint, share):
    target = share * UPPER.sum(axis=0)
    found = optimum(Problem(Distance(target), Users(constraint, {"upper": UPPER})), max_rounds=300)
    np.testing.assert_allclose(found.aggregate, target, atol=1e-9)


@pytest.mark.parametrize("times", [-1, -2, 1e9, 1e20])
def test_a_constant_in_the_cost_does_not_matter(best, times):
    found = optimum(fleet_problem(Shifted(BASE, constant=times * best.cost)), max_rounds=1000)
    assert LoadVariance(BASE).value(found.aggregate) == pytest.approx(best.cost, rel=1e-7)


def test_a_base_load_that_dwarfs_the_fleet_does_not_matter(best):
    found = optimum(fleet_problem(LoadVariance(BASE + 1e6)))
    np.testing.assert_allclose(found.aggregate, best.aggregate, atol=1e-2)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(best, unit):
    users = Users(CHARGING, {name: unit * array for name, array in FLEET.items()})
    found = optimum(Problem(LoadVariance(unit * BASE, households=1), users))
    assert found.cost == pytest.approx(unit**2 * best.cost, rel=1e-7)


def test_a_loose_lipschitz_constant_costs_few_rounds(best):
    class Loose(LoadVariance):
        lipschitz = 1e5

    assert optimum(fleet_problem(Loose(BASE)), max_rounds=400).cost == pytest.approx(best.cost)


def test_an_inexact_projection_ends_in_a_stall_and_not_at_max_rounds():
    class Rounded(Caps):
        def project(self, points, *, upper):
            return np.clip(points, 0.0, upper).round(2)

        def minimize_linear(self, direction, *, upper):
            return upper * (direction < 0)

    problem = Problem(Distance(np.full(4, 20.123)), Users(Rounded(), {"upper": UPPER}))
    with pytest.warns(RuntimeWarning, match=r"after \d{3} rounds.*no progress"):
        assert optimum(problem).cost < 0.1


def test_a_set_may_hand_back_the_points_it_was_given():
    class Everywhere(Caps):
        def project(self, points, *, upper):
            return points

    found = optimum(Problem(Tracking([3.0, -1.0]), Users(Everywhere(), {"upper": np.ones(5)})))
    np.testing.assert_allclose(found.allocations, np.tile([0.6, -0.2], (5, 1)))


def test_chunks_do_not_matter(best):
    found = optimum(fleet_problem(), executor=LocalExecutor(chunk_rows=17))
    assert found.cost == pytest.approx(best.cost, rel=1e-7)
    np.testing.assert_allclose(found.allocations.sum(axis=1) / 4, FLEET["energy"])


def test_a_target_that_the_fleet_can_only_just_reach():
    wave = np.tile(20 * np.sin(np.arange(96) / 9), (40, 1))
    target = CHARGING.project(wave, **FLEET).sum(axis=0)
    found = optimum(fleet_problem(Tracking(target)), max_rounds=1500)
    np.testing.assert_allclose(found.aggregate, target, atol=1e-6)


def test_a_fleet_that_steps_in_blocks_keeps_its_rows_in_order():
    fleet, objective = synthetic_fleet(900), LoadVariance(20 * BASE)
    owners = np.arange(900) // 7
    boxes = np.random.default_rng(0).uniform(-1, 0, (200, 96))
    users = [
        Users(CHARGING, fleet, owners=owners),
        Users(Box(delta=1.0), {"lower": boxes, "upper": 0 * boxes}),
    ]
    found = optimum(Problem(objective, users))
    np.testing.assert_allclose(found.allocations[:900].sum(axis=1) / 4, fleet["energy"])
    np.testing.assert_allclose(found.allocations[900:], boxes)
    np.testing.assert_allclose(found.allocations.sum(axis=0), found.aggregate, atol=1e-9)
    prices = objective.gradient(found.aggregate)
    cheapest = CHARGING.minimize_linear(prices, **fleet).sum(axis=0) + boxes.sum(axis=0)
    assert prices @ (found.aggregate - cheapest) < 1e-4 * found.cost


def test_a_pickle_from_before_limits_opens(best):
    old = object.__new__(Optimum)
    old.__dict__.update(vars(best))
    del old.__dict__["prices"], old.__dict__["violation"]
    stored = pickle.dumps(old, protocol=0).replace(b"dpdist.site.optimum", b"dpdist.reference")
    copy = pickle.loads(stored)
    assert (copy.cost, copy.prices, copy.violation) == (best.cost, (), 0)
    np.testing.assert_array_equal(copy.allocations, best.allocations)


def test_no_rows_cost_what_the_base_load_costs():
    users = Users(CHARGING, {name: array[:0] for name, array in FLEET.items()})
    found = optimum(Problem(LoadVariance(BASE), users, size=10))
    assert (found.cost, found.gap) == (pytest.approx(BASE @ BASE / 2), 0)
    assert found.allocations.shape == (0, 96)


def test_allocations_for_dask_params_are_computed_when_asked_for():
    da = pytest.importorskip("dask.array")
    users = Users(Box(delta=1.0), {"upper": da.from_array(UPPER, chunks=(20, 4))})
    found = optimum(Problem(Distance(np.array([-5.0, 10.0, 25.0, 500.0])), users))
    assert callable(found._allocations)
    copy = pickle.loads(pickle.dumps(found))
    np.testing.assert_allclose(copy.allocations.sum(axis=0), found.aggregate, rtol=1e-14)


@pytest.mark.parametrize(
    "options", [{"tolerance": 0}, {"tolerance": math.nan}, {"max_rounds": 0}, {"executor": "dask"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        optimum(fleet_problem(), **options)


def test_matches_every_recorded_optimum(cases_dir):
    rows = json.loads((cases_dir / "reference.json").read_text())
    recorded = {(row["case"], row["optimum"]) for row in rows}
    assert recorded
    for name, expected in recorded:
        with np.load(cases_dir / f"{name}.npz") as case:
            charging = EVCharging(slot_hours=case["slot_hours"], energy_limit=40.0)
            params = {key: case[key] for key in ("max_rate", "energy")}
            objective = LoadVariance(case["base_load"], households=case["households"])
            found = optimum(Problem(objective, Users(charging, params, counts=case["counts"])))
        assert found.cost == pytest.approx(expected, rel=1e-6), name
        assert found.gap <= 1e-7 * found.cost
