"""A device that cannot be inside its band comes as near as it can, and stops nobody else."""

import cvxpy as cp
import numpy as np
import pytest
from dpdist_storage import Battery, HeatPump, LossyBattery
from dpdist_storage._corridor import Corridor

from dpdist import Problem, Solver, Users, optimum
from dpdist.problems import Tracking

BATTERY = Battery(slot_hours=1.0, energy_limit=20.0)
BAND = {"max_charge": [2] * 6, "max_discharge": 1, "min_energy": 5, "max_energy": 8}
HOUSE = {"max_power": 2, "cop": 3, "heat_loss": 0.2, "heat_capacity": 10}
HOUSE |= {"initial_temperature": 21, "min_temperature": 20, "max_temperature": 22}
AWAY = np.array([0, 1, 1, 0, 0, 0])


def one(params):
    return {name: np.array([value], dtype=float) for name, value in params.items()}


def extremes(constraint, params, slots=6):
    """The plans of a user who is pushed hard to draw less, and to draw more."""
    return [constraint.project(np.full((1, slots), push), **params)[0] for push in (-1e3, 1e3)]


@pytest.mark.parametrize(
    ("changes", "first_slots", "shortfall"),
    [
        ({"initial_energy": 0}, [2, 2], [3, 1, 0, 0, 0, 0]),
        ({"initial_energy": 11.5}, [-1, -1, -1], [-2.5, -1.5, -0.5, 0, 0, 0]),
        ({"max_charge": [0.25] * 6, "final_energy": 8}, [0.25] * 6, [0, 0, 0, 0, 0, 1.5]),
        ({"initial_energy": 3, "max_charge": [0, 0, 1, 2, 2, 2]}, [0, 0, 1], [2, 2, 1, 0, 0, 0]),
        ({"initial_energy": 9, "max_discharge": 0}, [0] * 6, [-1] * 6),
    ],
    ids=["below", "above", "end out of reach", "plugged in late", "cannot discharge"],
)
def test_a_battery_recovers_at_full_power(changes, first_slots, shortfall):
    params = one(BAND | {"initial_energy": 5, "final_energy": 5} | changes)
    BATTERY.validate(**params)
    np.testing.assert_allclose(BATTERY.shortfall(**params)[0], shortfall)
    for power in extremes(BATTERY, params):
        np.testing.assert_allclose(power[: len(first_slots)], first_slots, atol=1e-12)


def test_a_battery_that_has_recovered_is_free_again():
    params = one(BAND | {"initial_energy": 0, "final_energy": 0})
    ends = [BATTERY.energy(power[None], **params)[0, -1] for power in extremes(BATTERY, params)]
    assert ends == pytest.approx([5, 8])


def test_a_lossy_battery_recovers_at_full_power_at_its_own_pace():
    battery = LossyBattery(slot_hours=1.0, energy_limit=20.0)
    rest = BAND | {"final_energy": 5, "charge_efficiency": 0.5, "discharge_efficiency": 0.8}
    for initial, net in [(0.5, [2, 2, 2, 2]), (11, [-1, -1])]:
        for plan in extremes(battery, one(rest | {"initial_energy": initial}), slots=12):
            np.testing.assert_allclose(battery.net_power(plan)[: len(net)], net, atol=1e-12)


def test_a_trip_too_long_leaves_the_battery_empty_and_never_overfills_it():
    trip = {"max_charge": 4 * (1 - AWAY), "max_discharge": 1 - AWAY, "drain": 5 * AWAY}
    params = one(trip | {"max_energy": 8, "initial_energy": 2, "final_energy": 8})
    np.testing.assert_allclose(BATTERY.shortfall(**params), [[0, 0, 4, 0, 0, 0]])
    for power in extremes(BATTERY, params):
        np.testing.assert_allclose(BATTERY.energy(power[None], **params)[0, :3], [6, 1, 0])
        assert power[3:].sum() == pytest.approx(8)


@pytest.mark.parametrize("cooling", [False, True])
def test_a_house_prepares_for_weather_that_it_cannot_match(cooling):
    spell = np.r_[[10] * 10, [100] * 4, [10] * 10]
    sign = -1 if cooling else 1
    pump = HeatPump(slot_hours=1.0, outdoor=21 - sign * spell, energy_limit=40.0, cooling=cooling)
    params = one(HOUSE)
    missed = np.flatnonzero(sign * pump.shortfall(**params)[0] > 0)
    assert missed[0] == 11
    assert 14 < missed[-1] < 23
    for power in extremes(pump, params, slots=24):
        indoors = pump.temperature(power[None], **params)[0]
        assert indoors[9] == pytest.approx(21 + sign)
        np.testing.assert_allclose(power[10 : missed[-1] + 1], 2)
        assert np.abs(np.delete(indoors, missed) - 21).max() < 1 + 1e-12


def test_a_house_that_is_too_warm_is_not_heated():
    pump = HeatPump(slot_hours=1.0, outdoor=np.zeros(6), energy_limit=40.0)
    params = one(HOUSE | {"initial_temperature": 23.5})
    free = 23.5 * np.exp(-0.02 * np.arange(1, 7))
    np.testing.assert_allclose(pump.shortfall(**params)[0], np.minimum(22 - free, 0))
    for power in extremes(pump, params):
        np.testing.assert_allclose(power[:3], 0, atol=1e-12)


def test_a_leaky_house_stays_at_full_power_however_long_the_spell():
    pump = HeatPump(slot_hours=1.0, outdoor=np.full(96, -20), energy_limit=40.0)
    params = one(HOUSE | {"heat_capacity": 0.2, "min_temperature": [0] * 95 + [20]})
    for power in extremes(pump, params, slots=96):
        np.testing.assert_allclose(power, 2)


def test_the_rule_is_the_least_miss_in_each_slot_in_turn():
    rng, shape = np.random.default_rng(0), (30, 6)
    floor = rng.normal(0, 1.5, shape)
    asked = Corridor(
        initial=rng.normal(0, 2, 30),
        retention=rng.choice([1.0, 0.8], 30),
        gain=rng.choice([-1.0, 0.5, 1.0], shape),
        drift=rng.normal(0, 0.5, shape),
        lower=-rng.uniform(0, 2, shape),
        upper=rng.uniform(0, 2, shape),
        floor=floor,
        ceiling=floor + rng.uniform(0, 4, shape),
    )
    corridor, shortfall = asked.within_reach(-np.inf)

    x, state, limits = cp.Variable(shape, bounds=[asked.lower, asked.upper]), asked.initial, []
    for t in range(6):
        state = cp.multiply(asked.retention, state) + cp.multiply(asked.gain[:, t], x[:, t])
        state += asked.drift[:, t]
        miss = cp.maximum(floor[:, t] - state, state - asked.ceiling[:, t], 0)
        cp.Problem(cp.Minimize(cp.sum(miss)), limits).solve(cp.CLARABEL)
        np.testing.assert_allclose(np.abs(shortfall[:, t]), miss.value, atol=1e-5)
        limits.append(miss <= miss.value + 1e-7)
    points = rng.normal(0, 3, shape)
    cp.Problem(cp.Minimize(cp.sum_squares(x - points)), limits).solve(cp.CLARABEL)
    np.testing.assert_allclose(corridor.project(points), x.value, atol=1e-3)


def test_the_group_is_solved_and_the_others_keep_their_limits():
    params = {name: np.repeat(value, 3, axis=0) for name, value in one(BAND).items()}
    params |= {"initial_energy": np.array([6, 0.5, 11]), "final_energy": np.full(3, 5)}
    problem = Problem(Tracking(np.zeros(6)), Users(BATTERY, params))
    for power in (Solver(1.0, seed=0).solve(problem).private, optimum(problem)):
        np.testing.assert_allclose(power.allocations[1:, :2], [[2, 2], [-1, -1]])
        stored = BATTERY.energy(power.allocations, **params)
        assert np.abs(stored[0] - 6.5).max() < 1.5 + 1e-9
