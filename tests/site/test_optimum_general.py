"""`optimum` with limits, costs, maps, nodes and stiff objectives, against HiGHS and Clarabel."""

import math

import attrs
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from dpdist import InputError, Limit, Objective, PluginError, Problem, Sensitivity, Users, optimum
from dpdist.problems import (
    BoundedSum,
    Box,
    Linear,
    Located,
    Mapped,
    SoftCapacity,
    Tracking,
    WeightedSum,
    WithCost,
)
from dpdist.problems.ev_charging import EVCharging

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CLIP = Sensitivity.clipped(l1=10.0)
BUDGET = BoundedSum(clip=CLIP)
TARIFF = np.array([0.1, 0.2, 0.3, 0.4])


@attrs.frozen
class Uncertified(EVCharging):
    def minimize_linear(self, direction, **params):
        return None


class Everywhere(Box):
    def project(self, points, *, upper):
        return points


def cars(kind=EVCharging):
    """They need 80,000 kWh in four hours, and can take 70,000 kW."""
    params = {"max_rate": np.full((1, 4), 7.0), "energy": [8.0]}
    return Users(kind(slot_hours=1.0, energy_limit=10.0), params, counts=[10_000])


def auction(seed, unit=1.0):
    """Bidders who take at most one unit of five goods, and the same problem solved by HiGHS."""
    rng = np.random.default_rng(seed)
    value, counts = unit * rng.random((30, 5)), rng.integers(1, 9, 30)
    supply = rng.uniform(5, 30, 5)
    params = {"upper": np.ones((30, 5)), "max_total": np.ones(30), "cost": -value}
    users = Users(WithCost(BUDGET), params, counts=counts)
    rows = np.vstack([np.kron(counts, np.eye(5)), np.kron(np.eye(30), np.ones(5))])
    costs = -(counts[:, None] * value).ravel() / unit
    peer = scipy.optimize.linprog(costs, rows, np.append(supply, np.ones(30)))
    problem = Problem(Linear(np.zeros(5)), users, limits=[Limit(upper=supply)])
    return problem, unit * peer.fun, -unit * peer.ineqlin.marginals[:5]


@pytest.mark.parametrize(("seed", "unit"), [(0, 1.0), (1, 1e-6), (2, 1e6)])
def test_an_auction_has_the_cost_and_prices_that_highs_finds(seed, unit):
    problem, least, prices = auction(seed, unit)
    found = optimum(problem)
    assert found.cost == pytest.approx(least, rel=2e-7)
    assert found.gap <= 1e-7 * abs(least)
    assert found.violation < 1e-5
    np.testing.assert_allclose(found.prices[0], prices, atol=1e-4 * unit)


@pytest.mark.parametrize("max_rounds", [1, 3, 8, 20])
def test_the_bound_holds_when_the_rounds_run_out(max_rounds):
    problem, least, _ = auction(0)
    with pytest.warns(RuntimeWarning, match="Raise max_rounds"):
        found = optimum(problem, max_rounds=max_rounds)
    assert -math.inf < found.cost - found.gap <= least + 1e-9
    excess = found.aggregate - problem.limits[0].upper
    assert found.violation == pytest.approx(max(excess.max(), 0))


@pytest.mark.parametrize("kind", [EVCharging, Uncertified])
def test_prices_are_positive_at_an_upper_limit_and_negative_at_a_lower(kind):
    limits = [Limit(upper=50_000), Limit(lower=5000, upper=5000, matrix=[0, 0, 0, 1])]
    found = optimum(Problem(Linear(TARIFF), cars(kind), limits=limits))
    np.testing.assert_allclose(found.aggregate, [50_000, 25_000, 0, 5000], atol=0.1)
    np.testing.assert_allclose(np.concatenate(found.prices), [0.1, 0, 0, 0, -0.2], atol=1e-5)
    assert found.certified == (kind is EVCharging)


@pytest.mark.parametrize("price", [0.0, 1.0])
def test_limits_are_met_when_every_total_costs_the_same(price):
    limits = [Limit(upper=[5000, 70_000, 20_000, 10_000])]
    found = optimum(Problem(Linear(np.full(4, price)), cars(), limits=limits))
    assert found.cost == pytest.approx(80_000 * price)
    assert found.violation < 0.01


@pytest.mark.parametrize("sparse", [False, True])
def test_a_mix_of_costs_maps_and_nodes_agrees_with_clarabel(sparse):
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(3)
    node, counts, target = rng.integers(0, 2, 6), rng.integers(1, 5, 6), rng.uniform(0, 9, 8)
    homes = {"upper": rng.uniform(1, 2, (6, 4)), "min_total": np.full(6, 2.0), "node": node}
    homes |= {"stiffness": rng.random(6), "preferred": rng.random((6, 4))}
    matrix = rng.normal(size=(5, 8, 3)) * (rng.random((5, 8, 3)) < 0.5)
    trips = {"upper": np.ones((5, 3)), "cost": rng.normal(size=(5, 3))}
    trips["matrix"] = list(map(scipy.sparse.csr_array, matrix)) if sparse else matrix
    substation = np.tile(np.eye(4), 2)

    x, shares = cp.Variable((6, 4), nonneg=True), cp.Variable((5, 3), nonneg=True)
    total = cp.hstack([(counts * (node == each)) @ x for each in range(2)])
    total += sum(matrix[row] @ shares[row] for row in range(5))
    discomfort = (counts * homes["stiffness"]) @ cp.sum((x - homes["preferred"]) ** 2, axis=1)
    cost = (cp.sum_squares(total - target) + discomfort) / 2
    cost += cp.sum(cp.multiply(trips["cost"], shares))
    limit = substation @ total <= 9
    sets = [x <= homes["upper"], cp.sum(x, axis=1) >= 2, shares <= 1]
    least = cp.Problem(cp.Minimize(cost), [limit, *sets]).solve(cp.CLARABEL)

    users = [
        Users(Mapped(WithCost(Box(clip=CLIP)), dimension=8, clip=CLIP), trips),
        Users(WithCost(Located(BUDGET, nodes=2)), homes, counts=counts),
    ]
    found = optimum(Problem(Tracking(target), users, limits=[Limit(upper=9, matrix=substation)]))
    assert found.cost == pytest.approx(least, rel=1e-6)
    assert found.gap <= 1e-7 * abs(least)
    assert limit.dual_value.max() > 0.1
    np.testing.assert_allclose(found.prices[0], limit.dual_value, atol=1e-3)
    np.testing.assert_allclose(found.allocations[5:], x.value, atol=1e-3)
    assert not found.allocations[:5, 3].any()


def test_dask_params_give_the_same_with_costs_and_limits():
    da = pytest.importorskip("dask.array")
    problem, least, _ = auction(0)
    users = problem.users[0]
    params = {"upper": np.ones((30, 5)), "max_total": np.ones(30), "cost": users.params["cost"]}
    lazy = Users(users.constraint, params | {"upper": da.ones((30, 5))}, counts=users.counts)
    found = optimum(attrs.evolve(problem, users=lazy), tolerance=0.01)
    assert found.cost == pytest.approx(least, rel=0.02)
    np.testing.assert_allclose(users.counts @ found.allocations, found.aggregate)


@pytest.mark.parametrize("weight", [1e-3, 1.0, 1e3])
def test_a_stiff_penalty_beside_nearly_linear_prices(weight):
    bill = Tracking(np.zeros(4), weights=1e-9, prices=TARIFF)
    cost = WeightedSum([bill, SoftCapacity(np.zeros(4), 40_000)], weights=[1, weight])
    found = optimum(Problem(cost, cars()))
    # The first hour takes 0.1 / weight beyond the capacity, which saves half of 0.1 on each.
    assert found.cost == pytest.approx(12_001.6 - 0.1**2 / (2 * weight), rel=2e-7)
    assert found.gap <= 1e-7 * found.cost


def test_a_stiff_penalty_on_a_sum_of_entries():
    class TwoHours(Objective):
        dimension, lipschitz = 4, 2.0

        def value(self, x):
            return TARIFF @ x + max(x[0] + x[1] - 50_000, 0) ** 2 / 2

        def gradient(self, x):
            return TARIFF + max(x[0] + x[1] - 50_000, 0) * np.array([1, 1, 0, 0])

    found = optimum(Problem(TwoHours(), cars()))
    assert found.cost == pytest.approx(5000 + 9000 - 0.2**2 / 2, rel=2e-7)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ([Limit(lower=[0, 0, 72_500, 0])], r"2500 in row 2 of limits\[0\]\. Widen"),
        ([Limit(lower=0), Limit(upper=75_000, matrix=np.ones(4))], r"5000 in row 0 of limits\[1\]"),
        ([Limit(upper=19_999)], r"1 in row \d of limits\[0\], the most among 4"),
        ([Limit(lower=1.0, matrix=np.zeros(4))], r"1 in row 0 of limits\[0\]"),
    ],
)
def test_limits_that_cannot_be_met_are_named(limits, message):
    with pytest.raises(InputError, match=f"cannot be met: .* misses them by {message}"):
        optimum(Problem(Linear(TARIFF), cars(), limits=limits))


def test_limits_that_cannot_be_met_are_proved_through_a_wrapper_and_only_then():
    problem, _, _ = auction(0)
    bidders = problem.users[0].counts.sum()
    with pytest.raises(InputError, match=r"cannot be met: .* by 3 in row 0"):
        optimum(attrs.evolve(problem, limits=[Limit(lower=bidders + 3, matrix=np.ones(5))]))
    with pytest.raises(InputError, match=r"by all appearances: .* by 1000 in row"):
        optimum(Problem(Linear(TARIFF), cars(Uncertified), limits=[Limit(upper=19_000)]))


def test_limits_with_no_room_to_spare_are_met():
    limits = [Limit(upper=[10_000, 20_000, 20_000, 30_000])]
    assert optimum(Problem(Linear(TARIFF), cars(), limits=limits)).cost == pytest.approx(23_000)


def test_a_cost_with_no_least_value_is_refused_unless_a_limit_bounds_it():
    users = Users(Everywhere(clip=CLIP), {"upper": np.ones((3, 4))})
    with pytest.raises(InputError, match="falls without end"):
        optimum(Problem(Linear(TARIFF), users))
    found = optimum(Problem(Linear(TARIFF), users, limits=[Limit(lower=-10)]))
    assert found.cost == pytest.approx(-10)


def test_a_private_cost_that_is_not_finite_names_its_row():
    class Broken(WithCost):
        def private_cost(self, allocations, **params):
            return np.where(np.arange(len(allocations)) == 11, np.nan, 0.0)

    users = Users(Broken(Box(clip=CLIP)), {"upper": np.ones((12, 4)), "cost": np.ones((12, 4))})
    with pytest.raises(PluginError, match="private_cost returned NaN or infinity for row 11"):
        optimum(Problem(Linear(TARIFF), users))
