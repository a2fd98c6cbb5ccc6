"""The answer is right in any units, beside huge bounds, and where magnitudes are mixed."""

import cvxpy as cp
import numpy as np
import pytest
from dpdist_cvxpy import CvxpySet

from dpdist import RowError, Sensitivity, Users
from dpdist.problems import Ball, BoundedSum

N, T = 3, 5
CLIP = Sensitivity.clipped(l1=6.0)
x, other = cp.Variable(T), cp.Variable(T)
upper, need = cp.Parameter(T, name="upper"), cp.Parameter(name="need")
LIMITS = {
    "plain": [x <= upper],
    "other units": [x == 1e6 * other, 1e15 * other <= 1e9 * upper],
    "slack": [x + other == upper, other >= 0],
    "idle cones": [cp.abs(x) <= upper, cp.sum_squares(x) <= 1e40, x <= np.inf],
}
each_model = pytest.mark.parametrize("model", LIMITS)
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def spreading(model):
    return CvxpySet(x, [x >= 0, cp.sum(x) == need, *LIMITS[model]], clip=CLIP)


def assert_close(found, expected, share):
    assert (abs(found - expected).max(axis=1) <= share * abs(expected).max(axis=1)).all()


def assert_spreads(model, points, limits, needs):
    Users(spreading(model), {"upper": limits, "need": needs})
    exact = BoundedSum(clip=CLIP).project(points, upper=limits, min_total=needs, max_total=needs)
    assert_close(spreading(model).project(points, upper=limits, need=needs), exact, 1e-9)


@each_model
@pytest.mark.parametrize(
    ("unit", "bound"), [(1e-12, 1e-12), (1e7, 1e7), (1e12, 1e12), (1, 1e12), (1, 1e19), (1, 1e290)]
)
def test_a_total_is_spread_as_the_closed_form_does(model, unit, bound, rng):
    limits = bound * rng.uniform(1, 3, (N, T)) * [1, 1, 0, 1, 1]
    assert_spreads(model, unit * rng.normal(size=(N, T)), limits, unit * rng.uniform(1, 4, N))


@each_model
def test_small_limits_hold_beside_large_ones(model, rng):
    limits = np.tile([1e8, 1e8, 1.0, 1e-3, 0.0], (N, 1))
    points, needs = np.tile([5e7, 5e7, 0.5, 1.0, 1.0], (N, 1)), np.array([1e8, 2e8 + 1, 10.0])
    assert_spreads(model, points, limits, needs)
    found = spreading(model).project(points, upper=limits, need=needs)
    assert (found <= limits + 1e-6).all()


@pytest.mark.parametrize("limits", [[1e-9] * T, [1e9] * T, [1e9, 1e9, 1e9, 1e9, -1.0]])
def test_an_empty_set_is_refused_in_any_units(limits):
    total = 6 * limits[0] if min(limits) > 0 else limits[0]
    with pytest.raises(RowError, match="no point meets"):
        Users(spreading("plain"), {"upper": [limits], "need": [total]})


def test_a_linear_cost_ignores_a_huge_bound_unless_it_leads_there():
    prices = np.array([3.0, 1.0, -1.0, 2.0, 4.0])
    limits = 1e15 * np.array([[1.0, 1.0, 0.0, 1.0, 1.0]])
    found = spreading("plain").minimize_linear(prices, upper=limits, need=[10.0])
    np.testing.assert_allclose(found, [[0, 10, 0, 0, 0]], atol=1e-8)
    box = CvxpySet(x, [x >= 0, x <= upper], clip=CLIP)
    assert_close(box.minimize_linear(-np.ones(T), upper=limits), limits, 1e-9)


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize(
    ("unit", "radius"), [(1e-7, 1e-7), (1e7, 1e7), (1, 1e15), (1e6, 1), (1, 1e-5)]
)
def test_a_ball_is_right_in_any_units(squared, unit, radius, rng):
    distance = cp.sum_squares(x - upper) if squared else cp.norm(x - upper)
    centers, points = unit * rng.normal(size=(2, N, T))
    radii = radius * rng.uniform(0.5, 1, N)
    ball = CvxpySet(x, [distance <= need], clip=CLIP)
    found = ball.project(points, upper=centers, need=radii**2 if squared else radii)
    assert_close(found, Ball(clip=CLIP).project(points, center=centers, radius=radii), 1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_ball_is_accepted_projected_and_minimised_over_in_extreme_units(unit, rng):
    centers, points = unit * rng.normal(size=(2, N, T))
    radii, direction = unit * rng.uniform(0.5, 1, N), rng.normal(size=T)
    ball, exact = CvxpySet(x, [cp.norm(x - upper) <= need], clip=CLIP), Ball(clip=CLIP)
    ours, theirs = {"upper": centers, "need": radii}, {"center": centers, "radius": radii}
    ball.validate(**ours)
    assert_close(ball.project(points, **ours), exact.project(points, **theirs), 1e-6)
    cheapest = ball.minimize_linear(direction, **ours)
    assert_close(cheapest, exact.minimize_linear(direction, **theirs), 1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    "curve", [cp.log, cp.sqrt, lambda value: -cp.inv_pos(value)], ids=["log", "root", "inverse"]
)
def test_a_curved_bound_is_right_in_any_units(curve, unit, rng):
    least, points = unit * rng.uniform(0.5, 2, (N, T)), 2 * unit * rng.normal(size=(N, T))
    found = CvxpySet(x, [curve(x) >= upper], clip=CLIP).project(points, upper=curve(least).value)
    assert_close(found, np.maximum(points, least), 1e-6)


def test_a_cone_with_much_room_to_spare_changes_nothing(rng):
    limits = rng.uniform(0.5, 4, (40, T)) * (rng.random((40, T)) < 0.8)
    points = 0.01 * rng.normal(size=(40, T))
    roomy = CvxpySet(x, [cp.sum_squares(x) <= need, x >= 0, x <= upper], clip=CLIP)
    found = roomy.project(points, upper=limits, need=rng.uniform(0.5, 4, 40))
    np.testing.assert_allclose(found, np.clip(points, 0, limits), atol=1e-7)
