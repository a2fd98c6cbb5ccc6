import cvxpy as cp
import numpy as np
import pytest
from dpdist_storage import Battery, LossyBattery

from dpdist import InputError, Problem, Solver, Users, optimum
from dpdist.problems import Tracking

BATTERY = LossyBattery(slot_hours=0.5, energy_limit=20.0)
CLARABEL = {"solver": cp.CLARABEL, "canon_backend": "SCIPY"}
TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def batteries(rng, rows, slots):
    """Round values, so that ties are common. Some lose nothing, and some work one way only."""
    shape = (rows, slots)
    return {
        "max_charge": rng.choice([0.0, 1.0, 2.0, 4.0], shape),
        "max_discharge": rng.choice([0.0, 1.0, 2.0, 4.0], shape),
        "drain": rng.choice([0.0, 1 / slots], shape),
        "min_energy": rng.choice([0.0, 1.0], shape),
        "max_energy": rng.choice([2.0, 2.5, 4.0], shape),
        "initial_energy": np.full(rows, 2.0),
        "final_energy": rng.choice([0.0, 1.5], rows),
        "charge_efficiency": rng.choice([0.5, 0.93, 1.0], rows),
        "discharge_efficiency": rng.choice([0.8, 0.9, 1.0], rows),
        "wear_cost": rng.choice([0.0, 0.3, 2.0], rows),
    }


def usable_limits(params):
    """No more than fills or empties the battery in half an hour."""
    size = params["max_energy"].max(axis=1, keepdims=True)
    useful = size / 0.5 + params["drain"]
    return (
        np.minimum(params["max_charge"], useful / params["charge_efficiency"][:, None]),
        np.minimum(params["max_discharge"], useful * params["discharge_efficiency"][:, None]),
    )


def model(params):
    """The allocations, their limits, the energy and the cost of wear, in CVXPY."""
    shape = params["max_charge"].shape
    charging, discharging = cp.Variable(shape, nonneg=True), cp.Variable(shape, nonneg=True)
    most_in, most_out = usable_limits(params)
    charge, discharge = cp.multiply(most_in, charging), cp.multiply(most_out, discharging)
    stored = cp.multiply(params["charge_efficiency"][:, None], charge)
    spent = cp.multiply(1 / params["discharge_efficiency"][:, None], discharge)
    change = 0.5 * (stored - spent - params["drain"])
    energy = params["initial_energy"][:, None] + cp.cumsum(change, axis=1)
    limits = [
        charging + discharging <= 1,
        energy >= params["min_energy"],
        energy <= params["max_energy"],
        energy[:, -1] >= params["final_energy"],
    ]
    wear = 0.5 * params["wear_cost"] @ cp.sum(charge + discharge, axis=1)
    return cp.hstack([charge, discharge]), limits, energy, wear


def violation(params, plan):
    charge, discharge = np.hsplit(plan, 2)
    most_in, most_out = params["max_charge"], params["max_discharge"]
    assert (plan >= 0).all()
    assert (plan <= np.hstack([most_in, most_out])).all()
    energy = BATTERY.energy(plan, **params)
    return max(
        (charge * most_out + discharge * most_in - most_in * most_out).max(),
        (params["min_energy"] - energy).max(),
        (energy - params["max_energy"]).max(),
        (params["final_energy"] - energy[:, -1]).max(),
    )


@pytest.mark.parametrize("slots", [1, 2, 24])
def test_the_projection_with_wear_agrees_with_clarabel(slots):
    rng = np.random.default_rng(slots)
    params = batteries(rng, 40, slots)
    points = rng.normal(1, 2, (40, 2 * slots)) * rng.choice([0.3, 1.0, 10.0], (40, 1))
    x, limits, energy, wear = model(params)
    cost = 0.7 * wear + cp.sum_squares(x - points) / 2
    cp.Problem(cp.Minimize(cost), limits).solve(**CLARABEL, **TIGHT)
    plan = BATTERY.project_with_cost(points, 0.7, **params)
    np.testing.assert_allclose(plan, x.value, rtol=0, atol=1e-4)
    np.testing.assert_allclose(BATTERY.energy(plan, **params), energy.value, rtol=0, atol=1e-4)
    assert BATTERY.private_cost(plan, **params).sum() == pytest.approx(wear.value, rel=1e-5)


@pytest.mark.parametrize("slots", [1, 2, 24])
def test_the_linear_minimiser_agrees_with_clarabel(slots):
    rng = np.random.default_rng(slots)
    params = batteries(rng, 40, slots)
    x, limits, _, _ = model(params)
    for prices in (rng.normal(size=(40, 2 * slots)), rng.integers(-1, 2, 2 * slots)):
        plan = BATTERY.minimize_linear(prices, **params)
        bill = cp.sum(cp.multiply(prices, x))
        least = cp.Problem(cp.Minimize(bill), limits).solve(**CLARABEL)
        assert (prices * plan).sum() == pytest.approx(least, rel=1e-7, abs=1e-7)
        assert violation(params, plan) < 1e-12


@pytest.mark.parametrize("distance", [1.0, 1e3, 1e9])
def test_the_projection_is_exact_to_rounding(distance):
    rng = np.random.default_rng(0)
    params = batteries(rng, 300, 48)
    points = rng.integers(-8, 9, (300, 96)) / 2
    plan = BATTERY.project(points, **params)
    outward = points - plan
    # No point of the set lies further outward, and all points on that ray share the projection.
    furthest = BATTERY.minimize_linear(-outward, **params)
    assert (outward * (furthest - plan)).sum(axis=1).max() < 1e-11
    again = BATTERY.project(plan + distance * outward, **params)
    np.testing.assert_allclose(again, plan, rtol=0, atol=1e-12 * distance)


@pytest.mark.parametrize("distance", [1e15, 1e100, 1e299])
def test_it_stays_feasible_for_any_signal(distance):
    rng = np.random.default_rng(0)
    params = batteries(rng, 200, 48)
    points = distance * rng.integers(-2, 3, (200, 96))
    assert violation(params, BATTERY.project(points, **params)) < 1e-12


def test_a_huge_limit_acts_as_no_limit():
    rng = np.random.default_rng(0)
    params, points = batteries(rng, 50, 12), rng.normal(1, 5, (50, 24))
    for name in ("max_charge", "max_discharge"):
        wide, huge = (params | {name: np.full((50, 12), limit)} for limit in (100.0, 1e30))
        expected = BATTERY.project(points, **wide)
        np.testing.assert_array_equal(BATTERY.project(points, **huge), expected)


def test_with_no_losses_it_pays_what_a_plain_battery_pays():
    rng = np.random.default_rng(0)
    params, prices = batteries(rng, 50, 12), rng.normal(size=12)
    plain = {name: params[name] for name in list(params)[:7]}
    lossless = plain | {"charge_efficiency": np.ones(50), "discharge_efficiency": np.ones(50)}
    net = BATTERY.net_power(BATTERY.minimize_linear(np.r_[prices, -prices], **lossless))
    expected = Battery(slot_hours=0.5, energy_limit=20.0).minimize_linear(prices, **plain)
    np.testing.assert_allclose(net @ prices, expected @ prices, atol=1e-12)


def test_it_does_both_at_once_only_where_the_price_is_negative():
    rng = np.random.default_rng(0)
    params, prices = batteries(rng, 300, 24), rng.normal(0, 3, (300, 24))
    plan = BATTERY.project(BATTERY.map_from_total(-prices, **params), **params)
    both = np.minimum(*np.hsplit(plan, 2))
    assert both[prices >= 0].max() == 0
    assert both[prices < 0].max() > 0.1


@pytest.mark.parametrize(("price", "wastes"), [(-1.0, True), (-0.46, True), (-0.45, False)])
def test_a_full_battery_wastes_energy_if_a_negative_price_outweighs_the_wear(price, wastes):
    # The round trip keeps 0.64, so the threshold is 0.1 * (1 + 0.64) / (1 - 0.64) = 0.456.
    full = {"max_energy": [10], "initial_energy": [10], "final_energy": [10], "wear_cost": [0.1]}
    full |= {"max_charge": [[4.1]], "max_discharge": [4.1]}
    full |= {"charge_efficiency": [0.8], "discharge_efficiency": [0.8]}
    points = BATTERY.map_from_total(np.array([[-1e6 * 0.5 * price]]), **full)
    plan = BATTERY.project_with_cost(points, 1e6, **full)
    # It takes turns: 2.5 + 1.6 kW fill the slot. With separate limits it would draw all 4.1 kW.
    np.testing.assert_allclose(plan, [[2.5, 1.6]] if wastes else [[0, 0]], atol=1e-9)


def test_net_power_refuses_an_odd_width():
    with pytest.raises(InputError, match=r"shape \(n, 2T\)"):
        BATTERY.net_power(np.ones((2, 3)))


def test_optimum_agrees_with_clarabel():
    params, target = batteries(np.random.default_rng(0), 20, 12), 15 * np.sin(np.arange(12))
    x, limits, _, wear = model(params)
    total = cp.sum(x[:, :12] - x[:, 12:], axis=0)
    cost = cp.sum_squares(total - target) / 2 + wear
    least = cp.Problem(cp.Minimize(cost), limits).solve(**CLARABEL)
    best = optimum(Problem(Tracking(target), Users(BATTERY, params)))
    assert best.certified
    assert best.cost == pytest.approx(least, rel=1e-5)


def test_a_private_solve_spares_the_batteries_that_wear_most():
    one, costly = np.ones(40), np.arange(40) % 2 == 1
    size = np.random.default_rng(0).uniform(3, 8, 40)
    params = {"max_charge": np.outer(size / 2, np.ones(12)), "max_discharge": size / 2}
    params |= {"max_energy": size, "initial_energy": size / 2, "final_energy": size / 2}
    params |= {"charge_efficiency": 0.95 * one, "discharge_efficiency": 0.9 * one}
    params |= {"wear_cost": np.where(costly, 30_000, 1000)}
    battery = LossyBattery(slot_hours=0.5, energy_limit=20.0, typical_wear_cost=8000.0)
    base = 10_000 * (3 + 2 * np.cos(2 * np.pi * np.arange(12) / 12))
    users = Users(battery, params, counts=np.full(40, 250))
    problem = Problem(Tracking(-base, time_series=True), users)
    result = Solver(epsilon=1.0, rounds=2, seed=0).solve(problem).private
    least, idle = optimum(problem, tolerance=1e-5).cost, problem.objective.value(np.zeros(12))
    assert least * (1 - 1e-5) < result.cost < least + (idle - least) / 10
    used = np.abs(battery.net_power(result.allocations)).sum(axis=1)
    assert used[costly].sum() < used[~costly].sum() / 10
