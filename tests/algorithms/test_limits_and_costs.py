"""The default solver with limits, private costs, nodes and maps, against answers found by hand."""

import math
import warnings

import numpy as np
import pytest
import scipy.optimize

from dpdist import (
    InputError,
    Limit,
    Population,
    Problem,
    PublicResult,
    Sensitivity,
    Signal,
    Solver,
    Users,
    optimum,
)
from dpdist.problems import (
    BoundedSum,
    Box,
    Linear,
    Located,
    Mapped,
    Tracking,
    WeightedSum,
    WithCost,
)
from dpdist.problems.ev_charging import EVCharging

CHARGING = EVCharging(slot_hours=1.0, energy_limit=10.0)
PRICES = np.array([0.1, 0.2, 0.3, 0.4])
ONE_UNIT = Sensitivity.clipped(l1=1.0, lower=0.0)

pytestmark = pytest.mark.filterwarnings("ignore:A limit does not hold")


def cars(count=10_000):
    """They need 8 kWh each, at up to 7 kW."""
    return Users(CHARGING, {"max_rate": np.full((1, 4), 7.0), "energy": [8.0]}, counts=[count])


def tariff(*limits, unit=1.0):
    return Problem(Linear(unit * PRICES), cars(), limits=limits)


@pytest.mark.parametrize("seed", range(3))
def test_a_feeder_that_two_hours_just_fill_costs_little_more_than_those_hours(seed):
    private = Solver(1.0, seed=seed).solve(tariff(Limit(upper=40_000))).private
    assert private.cost == pytest.approx(40_000 * (0.1 + 0.2), rel=0.05)
    assert private.violation < 0.005 * 40_000


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_shadow_prices_are_the_savings_on_the_dearest_hour_in_use(unit):
    result = Solver(10.0, seed=0).solve(tariff(Limit(upper=30_000), unit=unit))
    assert result.private.violation == 0
    assert result.private.aggregate == pytest.approx([30_000, 30_000, 20_000, 0], abs=600)
    assert result.public.prices[0] / unit == pytest.approx([0.2, 0.1, 0, 0], abs=0.02)


def test_without_noise_a_limit_is_met_closely():
    private = Solver(math.inf).solve(tariff(Limit(upper=30_000))).private
    assert private.aggregate == pytest.approx([30_000, 30_000, 20_000, 0], abs=30)


def test_a_lower_limit_on_a_sum_has_a_negative_price():
    late = Limit(lower=20_000, matrix=[[0, 0, 1, 1]])
    result = Solver(10.0, seed=0, rounds=8).solve(tariff(late))
    assert result.private.violation == 0
    assert result.private.aggregate == pytest.approx([60_000, 0, 20_000, 0], abs=2000)
    assert result.public.prices[0] == pytest.approx([-0.2], abs=0.03)


def test_a_higher_confidence_keeps_a_wider_margin():
    problem = tariff(Limit(upper=30_000))
    low, high = (Solver(1.0, seed=0, confidence=each).solve(problem) for each in (0.6, 0.999))
    assert high.public.outlooks[0].margin[0] > 2 * low.public.outlooks[0].margin[0]
    assert high.private.cost > low.private.cost


def test_limits_that_cannot_be_met_are_named_and_every_user_is_served():
    problem = tariff(Limit(upper=math.inf), Limit(upper=15_000))
    with pytest.warns(RuntimeWarning) as caught:
        result = Solver(1.0, seed=0).solve(problem)
    public, private = (str(each.message) for each in caught)
    assert "probably cannot be met" in public
    assert "of limits[1]" in public
    assert "does not hold" in private
    outlook = result.public.outlooks[1]
    assert (outlook.shortfall - outlook.margin).sum() == pytest.approx(20_000, rel=0.2)
    assert result.private.violation == pytest.approx(5000, rel=0.5)
    assert result.private.allocations.sum() == pytest.approx(8.0)


def test_an_equality_leaves_no_room_for_a_margin_and_is_aimed_at():
    exact = Limit(lower=25_000, upper=25_000, matrix=[[1, 0, 0, 0]])
    with pytest.warns(RuntimeWarning, match=r"leaves no room.* in row 0 of limits\[0\]"):
        result = Solver(10.0, seed=0, rounds=8).solve(tariff(exact))
    assert result.private.aggregate[0] == pytest.approx(25_000, rel=0.01)


def test_a_limit_joins_a_curved_objective():
    problem = Problem(Tracking([50e3, 20e3, 10e3, 0]), cars(), limits=[Limit(upper=35_000)])
    result = Solver(10.0, seed=0).solve(problem)
    assert result.private.aggregate == pytest.approx([35e3, 25e3, 15e3, 5e3], abs=1000)
    assert result.public.prices[0] == pytest.approx([20e3, 0, 0, 0], abs=1500)


@pytest.mark.parametrize("weight", [0.0, 1e-300, 1e-20, 1e-9])
def test_prices_with_little_or_no_curvature_fill_the_cheapest_slots(weight):
    bill = WeightedSum([Tracking(np.zeros(4), weights=weight, prices=PRICES)])
    private = Solver(1.0, seed=0).solve(Problem(bill, cars())).private
    assert private.allocations[0] == pytest.approx([7, 1, 0, 0], abs=1e-6)


def test_no_objective_at_all_just_meets_the_limits():
    problem = Problem(Linear(np.zeros(4)), cars(), limits=[Limit(upper=[5e3, 9e4, 9e4, 9e4])])
    private = Solver(1.0, seed=0).solve(problem).private
    assert private.aggregate[0] <= 5000


@pytest.mark.parametrize("option", [{"schedule": "constant"}, {"eta": 1.0}])
def test_steps_and_averages_of_your_own_are_refused(option):
    with pytest.raises(InputError, match="Leave schedule and eta out"):
        Solver(1.0, **option).solve(tariff(Limit(upper=30_000)))


def bidders(scale):
    value = scale * np.random.default_rng(0).random((500, 3)) * [1.0, 0.7, 0.5]
    params = {"upper": np.ones((500, 3)), "max_total": np.ones(500), "cost": -value}
    users = Users(WithCost(BoundedSum(clip=ONE_UNIT)), params, counts=np.full(500, 10))
    return value, Problem(Linear(np.zeros(3)), users, limits=[Limit(upper=800)])


@pytest.mark.parametrize("scale", [0.02, 50.0])
def test_goods_go_to_those_who_value_them_most_in_any_currency(scale):
    value, problem = bidders(scale)
    rows = np.vstack([np.kron(np.eye(500), np.ones(3)), np.tile(10 * np.eye(3), 500)])
    best = scipy.optimize.linprog(-10 * value.ravel(), rows, np.r_[np.ones(500), [800] * 3])
    result = Solver(1.0, seed=0).solve(problem)
    assert result.private.violation == 0
    assert result.private.cost == pytest.approx(-10 * (value * result.private.allocations).sum())
    assert result.private.cost / best.fun > 0.93
    assert result.public.prices[0] == pytest.approx(-best.ineqlin.marginals[-3:], rel=0.15)
    again = PublicResult.from_json(result.public.to_json())
    assert again.outlooks == result.public.outlooks
    assert np.array_equal(again.signal.respond(problem.users), result.private.allocations)


def test_quadratic_costs_share_a_cut_by_how_little_each_user_minds():
    stiffness, counts = np.array([1.0, 3.0]), [5000, 5000]
    params = {"upper": np.ones((2, 1)), "stiffness": stiffness, "preferred": np.ones((2, 1))}
    users = Users(WithCost(Box(clip=ONE_UNIT)), params, counts=counts)
    result = Solver(10.0, seed=0).solve(Problem(Linear([0.0]), users, limits=[Limit(upper=8000)]))
    assert result.private.allocations[:, 0] == pytest.approx(1 - 0.3 / stiffness, abs=0.04)


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_few_rounds_cut_the_survey_short(rounds):
    params = {"upper": np.ones((2, 2)), "cost": -np.ones((2, 2)), "node": [0, 1]}
    users = Users(Located(WithCost(Box(clip=ONE_UNIT)), 2), params, counts=[500, 500])
    result = Solver(1.0, rounds=rounds, seed=0).solve(Problem(Tracking(np.zeros(4)), users))
    assert len(result.public.signals) == rounds
    assert np.isfinite(result.private.cost)


def feeders(sizes, seed=0):
    rng, rows = np.random.default_rng(seed), 50 * len(sizes)
    arrival = rng.integers(0, 4, (rows, 1))
    params = {"max_rate": 7.0 * (np.arange(8) >= arrival), "energy": rng.uniform(2, 10, rows)}
    node = np.repeat(np.arange(len(sizes)), 50)
    located = Located(CHARGING, len(sizes) + 1)  # the last node is empty
    users = Users(located, params | {"node": node}, counts=np.array(sizes)[node] // 50)
    base = [size * np.roll([3, 3, 2, 1, 0, 0, 1, 2], k) for k, size in enumerate([*sizes, 100])]
    return Problem(Tracking(-np.ravel(base), time_series=True), users)


def test_feeders_of_unequal_sizes_are_each_flattened():
    problem = feeders([500, 2000, 5000])
    least = optimum(problem).cost
    private, blind = (Solver(1.0, seed=0, rounds=each).solve(problem) for each in (None, 1))
    assert private.private.cost - least < 0.1 * (blind.private.cost - least)
    assert private.private.cost < 1.005 * least


def test_a_population_remembers_who_is_on_which_feeder(tmp_path):
    problem = feeders([500, 2000, 5000])
    Solver(1.0, seed=0).learn(problem).save(tmp_path / "town.json")
    signal = Population.load(tmp_path / "town.json").signal_for(problem.objective, 7500)
    (others,) = feeders([500, 2000, 5000], seed=1).users
    loads = np.zeros((4, 8))
    np.add.at(loads, others.params["node"], others.counts[:, None] * signal.respond(others))
    least = optimum(Problem(problem.objective, others)).cost
    assert problem.objective.value(loads.ravel()) < 1.01 * least


def test_a_substation_limits_the_sum_of_its_feeders():
    (users,) = feeders([2000, 5000]).users
    whole = Limit(upper=9000, matrix=np.tile(np.eye(8), 3))
    problem = Problem(Linear(np.tile(np.arange(8.0), 3), time_series=True), users, limits=[whole])
    private = Solver(1.0, seed=0).solve(problem).private
    assert private.violation == 0
    assert private.cost < 1.2 * optimum(problem).cost


def test_trips_split_so_that_two_roads_take_equally_long():
    # Road 0 is three times as slow per vehicle. One kind of trip has no choice but road 1.
    matrix = np.array([[[1, 0], [0, 1]], [[0, 0], [1, 1]], [[1, 1], [0, 0]]])
    params = {"upper": np.ones((3, 2)), "min_total": [1] * 3, "max_total": [1] * 3}
    params["matrix"] = matrix
    routes = Mapped(BoundedSum(clip=ONE_UNIT), 2, ONE_UNIT)
    trips = Users(routes, {name: x[:2] for name, x in params.items()}, counts=[6000, 2000])
    problem = Problem(Tracking([0, 0], weights=[3, 1]), trips)
    for prior in (Population(Users(routes, params)), None):
        flows = Solver(1.0, seed=0, prior=prior).solve(problem).private.aggregate
        assert flows == pytest.approx([2000, 6000], abs=100)


def test_a_free_signal_allows_for_chance_in_who_comes(tmp_path):
    rng = np.random.default_rng(0)
    kinds = Users(CHARGING, {"max_rate": np.full((200, 4), 7.0), "energy": rng.uniform(4, 10, 200)})
    population = Solver(100.0, seed=0, prior=Population(kinds)).learn(
        Problem(Linear(PRICES), Users(CHARGING, {k: v[::-1] for k, v in kinds.params.items()}))
    )
    shares = {}
    for size in (100, 10_000):
        with warnings.catch_warnings(action="error"):
            signal = population.signal_for(Linear(PRICES), size, limits=[Limit(upper=3.5 * size)])
        totals = rng.poisson(size / 200, (400, 200)) @ signal.respond(kinds)
        assert (totals <= 3.5 * size).all(axis=1).mean() > 0.93
        shares[size] = totals[:, 0].mean() / (3.5 * size)
    assert 0.55 < shares[100] < shares[10_000] - 0.05
    signal.save(tmp_path / "signal.json")
    assert Signal.load(tmp_path / "signal.json").outlooks == signal.outlooks


def test_a_tiny_group_beside_users_with_costs_is_not_lost():
    _, problem = bidders(1.0)
    one = Users(Box(clip=ONE_UNIT), {"upper": np.ones((1, 3))})
    both = Problem(problem.objective, [*problem.users, one], limits=problem.limits)
    result = Solver(1.0, seed=0, rounds=4).solve(both)
    assert result.private.allocations.shape == (501, 3)
    assert result.public.population is not None


def test_a_first_margin_that_shuts_everyone_out_is_recovered_from():
    users = Users(Box(delta=1.0), {"upper": np.full((1, 4), 0.5)}, counts=[8000])
    problem = Problem(Linear(-np.ones(4)), users, limits=[Limit(upper=1500)])
    assert Solver(1.0, seed=0).solve(problem).private.aggregate == pytest.approx(1480, abs=40)
