import pickle
import re
import subprocess
import sys

import attrs
import cvxpy as cp
import numpy as np
import pytest
from dpdist_storage import Battery, HeatPump, LossyBattery
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array

from dpdist import Encoding, InputError, Problem, RowError, Solver, Users, optimum, registry
from dpdist.problems import Tracking
from dpdist.testing import check_constraint_set

SLOTS = 12
OUTDOOR = np.linspace(-5, 8, SLOTS)
BATTERY = Battery(slot_hours=0.5, energy_limit=10.0, rate_limit=4.0)
PUMP = HeatPump(slot_hours=0.5, outdoor=OUTDOOR, energy_limit=10.0, rate_limit=4.0)
COOLER = attrs.evolve(PUMP, outdoor=OUTDOOR + 25, cooling=True)
LOSSY = LossyBattery(slot_hours=0.5, energy_limit=10.0, rate_limit=4.0)


def vehicles(rng, n=20):
    """Plugged in at the start and the end, and driving for a while in between."""
    away = np.abs(np.arange(SLOTS) - rng.integers(3, 6, (n, 1))) < rng.integers(0, 3, (n, 1))
    size = rng.uniform(10, 20, n)
    return {
        "max_charge": rng.uniform(4, 7, (n, 1)) * ~away,
        "max_discharge": rng.choice([0.0, 5.0], (n, 1)) * ~away,
        "drain": rng.uniform(0, 2, (n, 1)) * away,
        "min_energy": 0.1 * size,
        "max_energy": size,
        "initial_energy": 0.5 * size,
        "final_energy": rng.uniform(0, 0.7, n) * size,
    }


def homes(rng, n=20):
    return {
        "max_power": rng.uniform(4, 5, n),
        "cop": rng.uniform(2.5, 4, (n, SLOTS)),
        "heat_loss": rng.choice([0.0, 0.1, 0.3], n),
        "heat_capacity": rng.uniform(1, 10, n),
        "initial_temperature": rng.uniform(20, 21, n),
        "min_temperature": rng.uniform(18, 20, (n, SLOTS)),
        "max_temperature": rng.uniform(21, 23, n),
    }


def cooled_homes(rng, n=20):
    """Some heat at first. Some start outside their band, or lack the power to hold it."""
    return homes(rng, n) | {
        "cooling": 1.0 * (np.arange(SLOTS) >= rng.integers(-4, 4, (n, 1))),
        "max_power": rng.uniform(0.5, 5, n),
        "initial_temperature": rng.uniform(17, 25, n),
    }


def lossy(rng, n=20):
    """Some start outside their limits."""
    return vehicles(rng, n) | {
        "initial_energy": rng.uniform(0, 15, n),
        "charge_efficiency": rng.uniform(0.8, 1, n),
        "discharge_efficiency": rng.uniform(0.8, 1, n),
        "wear_cost": rng.uniform(0, 2, n),
    }


def width(constraint):
    return 2 * SLOTS if constraint is LOSSY else SLOTS


each_set = pytest.mark.parametrize(
    ("constraint", "sample"),
    [(BATTERY, vehicles), (PUMP, homes), (COOLER, cooled_homes), (LOSSY, lossy)],
    ids=["battery", "heat-pump", "cooling", "lossy-battery"],
)


def test_sets_are_registered_without_loading_numba():
    assert registry.constraint_sets["battery"] is Battery
    assert registry.constraint_sets["heat-pump"] is HeatPump
    assert registry.constraint_sets["lossy-battery"] is LossyBattery
    code = "import sys, dpdist_storage; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@each_set
def test_conforms(constraint, sample):
    def in_units(factor, params):
        limits = {
            name: factor * getattr(constraint, name) for name in ("energy_limit", "rate_limit")
        }
        scaled = {
            name
            for name in params
            if not re.search("cop|cooling|cost|temperature|efficiency", name)
        }
        converted = params | {name: factor * params[name] for name in scaled}
        return attrs.evolve(constraint, **limits), converted

    report = check_constraint_set(
        constraint, dimension=SLOTS, sample=sample, in_units=in_units, effort=0.1
    )
    assert {"other-units", "valid-examples", "public-examples"} <= set(report.passed)


def test_battery_agrees_with_its_model_in_cvxpy():
    rng = np.random.default_rng(0)
    params, points = vehicles(rng), rng.normal(0, 5, (20, SLOTS))
    x = cp.Variable(points.shape)
    energy = params["initial_energy"][:, None] + 0.5 * cp.cumsum(x - params["drain"], axis=1)
    limits = [
        x <= params["max_charge"],
        x >= -params["max_discharge"],
        energy >= params["min_energy"][:, None],
        energy <= params["max_energy"][:, None],
        energy[:, -1] >= params["final_energy"],
    ]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - points)), limits)
    problem.solve(cp.CLARABEL, canon_backend="SCIPY", tol_gap_abs=1e-13, tol_gap_rel=1e-13)
    power = BATTERY.project(points, **params)
    np.testing.assert_allclose(power, x.value, rtol=0, atol=1e-6)
    np.testing.assert_allclose(BATTERY.energy(power, **params), energy.value, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("pump", "sign"), [(PUMP, 1), (COOLER, -1)], ids=["heats", "cools"])
def test_heat_pump_follows_the_differential_equation_and_keeps_the_band(pump, sign):
    rng = np.random.default_rng(0)
    params = homes(rng)
    power = pump.project(rng.normal(0, 5, (20, SLOTS)), **params)
    indoors = pump.temperature(power, **params)
    assert power.min() >= 0

    def warming(_, now, slot):
        heat = sign * params["cop"][:, slot] * power[:, slot]
        return (heat - params["heat_loss"] * (now - pump.outdoor[slot])) / params["heat_capacity"]

    now = params["initial_temperature"]
    for slot in range(SLOTS):
        now = solve_ivp(warming, (0, 0.5), now, args=(slot,), rtol=1e-11, atol=1e-11).y[:, -1]
        np.testing.assert_allclose(indoors[:, slot], now, rtol=0, atol=1e-8)
    assert (indoors >= params["min_temperature"] - 1e-12).all()
    assert (indoors <= params["max_temperature"][:, None] + 1e-12).all()


def test_a_pump_that_heats_and_cools_agrees_with_its_model_in_cvxpy():
    rng = np.random.default_rng(0)
    params = cooled_homes(rng) | {"heat_loss": np.full(20, 0.1), "max_power": np.full(20, 4.0)}
    params |= {"initial_temperature": np.full(20, 20.2), "heat_capacity": rng.uniform(4, 9, 20)}
    points = rng.normal(0, 5, (20, SLOTS))
    x, now = cp.Variable(points.shape, bounds=[0, 4]), params["initial_temperature"]
    kept, limits = np.exp(-0.5 * 0.1 / params["heat_capacity"]), []
    heat = cp.multiply(params["cop"] * (1 - 2 * params["cooling"]), x)
    for slot, after in enumerate(cp.Variable((SLOTS, 20))):
        settled = COOLER.outdoor[slot] + heat[:, slot] / 0.1
        limits += [after == cp.multiply(kept, now) + cp.multiply(1 - kept, settled)]
        limits += [after >= params["min_temperature"][:, slot], after <= params["max_temperature"]]
        now = after
    tight = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13}
    cp.Problem(cp.Minimize(cp.sum_squares(x - points)), limits).solve(cp.CLARABEL, **tight)
    np.testing.assert_allclose(COOLER.project(points, **params), x.value, rtol=0, atol=1e-6)
    least = cp.Problem(cp.Minimize(cp.sum(cp.multiply(points, x))), limits).solve(cp.CLARABEL)
    assert (points * COOLER.minimize_linear(points, **params)).sum() == pytest.approx(least)


def test_a_building_with_no_thermal_mass_is_heated_slot_by_slot():
    params = homes(np.random.default_rng(0))
    params |= {"heat_loss": np.full(20, 0.2), "heat_capacity": np.full(20, 1e-9)}
    needed = 0.2 * (params["min_temperature"] - OUTDOOR) / params["cop"]
    np.testing.assert_allclose(PUMP.project(np.zeros((20, SLOTS)), **params), needed, rtol=1e-12)


def test_a_battery_that_must_charge_at_full_power_is_accepted_in_float32():
    rates = np.random.default_rng(0).uniform(0, 7, (200, SLOTS)).astype(np.float32)
    zeros = np.zeros(200)
    params = {"max_charge": rates, "max_discharge": zeros + 5, "max_energy": zeros + 99}
    users = Users(BATTERY, params | {"initial_energy": zeros, "final_energy": rates.sum(1) / 2})
    power = BATTERY.project(np.full(rates.shape, -1e9), **users.params)
    np.testing.assert_allclose(power, rates, rtol=0, atol=2e-5)


@each_set
def test_each_row_is_bit_for_bit_what_it_would_be_alone(constraint, sample):
    rng = np.random.default_rng(1)
    params = sample(rng, 67)
    points = rng.normal(size=(67, width(constraint))) * 10.0 ** rng.integers(-3, 12, (67, 1))
    for method in (constraint.project, constraint.minimize_linear):
        together = method(points, **params)
        for i in range(67):
            row = {name: values[i : i + 1] for name, values in params.items()}
            assert method(points[i : i + 1], **row).tobytes() == together[i].tobytes()


def test_without_numba_the_results_are_the_same():
    rng = np.random.default_rng(1)
    cases = [
        (method, rng.normal(0, 5, (20, width(constraint))), sample(rng))
        for constraint, sample in [(COOLER, cooled_homes), (LOSSY, lossy)]
        for method in (constraint.project, constraint.minimize_linear)
    ]
    code = """
import pickle, sys
sys.modules["numba"] = None
cases = pickle.load(sys.stdin.buffer)
pickle.dump([method(points, **params) for method, points, params in cases], sys.stdout.buffer)
"""
    command = [sys.executable, "-W", "error", "-c", code]
    plain = subprocess.run(command, input=pickle.dumps(cases), stdout=subprocess.PIPE, check=True)
    for (method, points, params), result in zip(cases, pickle.loads(plain.stdout), strict=True):
        np.testing.assert_allclose(result, method(points, **params), rtol=0, atol=1e-12)


@each_set
def test_a_giant_is_served_in_full_and_reports_within_the_bound(constraint, sample):
    params = sample(np.random.default_rng(2))
    for name in params.keys() & {"max_charge", "max_discharge", "max_power"}:
        params[name][0] = 1e4
    for name in params.keys() & {"max_energy", "max_temperature"}:
        params[name][0] = 1e6
    if constraint is COOLER:
        params["min_temperature"][0] = -1e6
    bound = constraint.sensitivity()
    encoding = Encoding(sensitivity=bound, grid=2**-40, ceiling=2**60)
    for pattern in ([1, -1], [-1, 1], [1, 1]):
        points = 1e4 * np.tile(pattern, (20, SLOTS // 2))
        if constraint is LOSSY:
            power = LOSSY.net_power(LOSSY.project(np.hstack([points, -points]), **params))
        else:
            power = constraint.project(points, **params)
        assert np.abs(power[0]).max() > 100
        reports = encoding.encode(power) * encoding.grid
        assert np.abs(reports - reports[0]).sum(axis=1).max() <= bound.l1 + 1e-9
        assert np.linalg.norm(reports - reports[0], axis=1).max() <= bound.l2 + 1e-9


@each_set
def test_optimum_is_certified(constraint, sample):
    users = Users(constraint, sample(np.random.default_rng(3)))
    best = optimum(Problem(Tracking(np.linspace(-200, 300, SLOTS)), users))
    assert best.certified
    assert best.gap <= 1e-6 * best.cost


@pytest.mark.parametrize(
    ("constraint", "sample", "changes", "message"),
    [
        (BATTERY, vehicles, {"max_discharge": -1}, "max_discharge: -1 in slot 0 is negative"),
        (BATTERY, vehicles, {"min_energy": 99}, "min_energy: 99 in slot 0 is above max_energy"),
        (BATTERY, vehicles, {"final_energy": 99}, "final_energy: 99 is above max_energy"),
        (PUMP, homes, {"max_power": -1}, "max_power: -1 in slot 0 is negative"),
        (PUMP, homes, {"heat_loss": -1}, "heat_loss: -1 is negative"),
        (PUMP, homes, {"heat_capacity": 0}, "heat_capacity: 0 is not above 0"),
        (PUMP, homes, {"cop": 0}, "cop: 0 in slot 0 is not above 0"),
        (PUMP, homes, {"min_temperature": 30}, "min_temperature: 30 in slot 0 is above"),
        (COOLER, cooled_homes, {"cooling": -1}, "cooling: -1 in slot 0 is not a mode"),
        (LOSSY, lossy, {"charge_efficiency": 95}, "charge_efficiency: 95 is not between"),
        (LOSSY, lossy, {"discharge_efficiency": 0}, "discharge_efficiency: 0 is not between"),
        (LOSSY, lossy, {"wear_cost": -1}, "wear_cost: -1 is negative"),
        (LOSSY, lossy, {"max_charge": -1}, "max_charge: -1 in slot 0 is negative"),
    ],
)
def test_a_bad_row_is_named_with_its_field_and_remedy(constraint, sample, changes, message):
    params = sample(np.random.default_rng(0))
    Users(constraint, params)
    for name, value in changes.items():
        params[name][7] = value
    with pytest.raises(RowError, match=f"row 7, {message}"):
        Users(constraint, params)


@each_set
def test_wrong_names_and_shapes_are_refused(constraint, sample):
    params = sample(np.random.default_rng(0))
    with pytest.raises(InputError, match=r"no param 'colour'\. It takes max_"):
        Users(constraint, params | {"colour": np.ones(20)})
    with pytest.raises(InputError, match="missing a required"):
        Users(constraint, dict(list(params.items())[1:]))
    for name in params:
        with pytest.raises(InputError, match=f"{name} is sparse"):
            Users(constraint, params | {name: csr_array(np.ones((20, SLOTS)))})
        with pytest.raises(InputError, match=f"{name} has shape"):
            Users(constraint, params | {name: np.ones((20, SLOTS, 1))})
    with pytest.raises(InputError, match="slot"):
        Solver(epsilon=1.0).solve(Problem(Tracking(np.ones(SLOTS + 1)), Users(constraint, params)))


@pytest.mark.parametrize("value", [0, -1.0, np.nan, np.inf, "7", True])
@pytest.mark.parametrize("name", ["slot_hours", "energy_limit", "rate_limit"])
def test_bad_settings_are_refused(name, value):
    settings = {"slot_hours": 1.0, "energy_limit": 1.0, name: value}
    with pytest.raises(InputError, match=name):
        Battery(**settings)
    with pytest.raises(InputError, match=name):
        HeatPump(outdoor=[0.0], **settings)


@pytest.mark.parametrize("cooling", ["no", [True, False], None])
def test_a_bad_mode_is_refused(cooling):
    with pytest.raises(InputError, match=r"cooling is .* among the params"):
        attrs.evolve(PUMP, cooling=cooling)


@pytest.mark.parametrize("outdoor", [5.0, [], [np.nan], ["cold"]])
def test_a_bad_forecast_is_refused(outdoor):
    with pytest.raises(InputError, match="outdoor"):
        HeatPump(slot_hours=1.0, outdoor=outdoor, energy_limit=1.0)
