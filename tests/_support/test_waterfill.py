"""The projection and the linear minimiser, in NumPy and through the compiled kernel."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dpdist._support.waterfill import fill_cheapest, project_to_total
from dpdist.problems.ev_charging.kernel import dispatch
from tests.problems.hard_rows import EPSILON, exact_projection, hard_rows

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both_projections = pytest.mark.parametrize(
    "project", [project_to_total, dispatch.project], ids=["numpy", "kernel"]
)


@both_projections
@pytest.mark.parametrize(
    ("point", "caps", "total", "expected"),
    [
        pytest.param([5, 1, 0], [2, 2, 2], 4, [2, 1.5, 0.5], id="ordinary"),
        pytest.param([5, 1, 0], [2, 2, 2], 0, [0, 0, 0], id="no demand"),
        pytest.param([5, 1, 0], [0, 0, 0], 0, [0, 0, 0], id="away all day"),
        pytest.param([9, 1, 0], [0, 2, 2], 1, [0, 1, 0], id="best slot closed"),
        pytest.param([7, 7, 7, 7], [9, 9, 1, 0], 5, [2, 2, 1, 0], id="ties"),
        pytest.param([-3], [7], 2, [2], id="one slot"),
        pytest.param([0, 9, 4], [0.1, 0.2, 0.3], 0.6, [0.1, 0.2, 0.3], id="sum rounds up"),
        pytest.param([0, 9], [0.1, 0.7], 0.8, [0.1, 0.7], id="sum rounds down"),
        pytest.param([1e9, 1e9, -1e9], [1e-6] * 3, 2.5e-6, [1e-6, 1e-6, 5e-7], id="1e9 and 1e-6"),
        pytest.param([1, 0, 0], [1e300, 1e300, 1], 2.5, [1.5, 0.5, 0.5], id="huge caps"),
        pytest.param([1, 0], [np.inf, np.inf], 3, [2, 1], id="no caps"),
        pytest.param([1e308, -1e308], [1, 5], 3, [1, 2], id="differences overflow"),
    ],
)
def test_cases_worked_by_hand(project, point, caps, total, expected):
    result = project(np.array([point], float), np.array([caps], float), np.array([total], float))
    np.testing.assert_allclose(result[0], expected, rtol=1e-14, atol=0)


@both_projections
@pytest.mark.parametrize("slots", [1, 2, 3, 8, 13, 96])
def test_error_is_a_few_roundings_of_the_total_at_any_scale(project, slots):
    """`EVCharging.validate` relies on this bound to keep the error below a grid step."""
    points, caps, totals = hard_rows(np.random.default_rng(slots), 300 if slots < 96 else 60, slots)
    result = project(points, caps, totals)
    exact = np.array([exact_projection(*row) for row in zip(points, caps, totals, strict=True)])
    assert (np.abs(result - exact).sum(axis=1) <= 4 * (slots + 4) * EPSILON * totals).all()
    assert ((result >= 0) & (result <= caps)).all()


@both_projections
def test_agrees_with_a_qp_solver(project):
    cp = pytest.importorskip("cvxpy")
    rng = np.random.default_rng(0)
    points = 5 * rng.normal(size=(40, 24))
    caps = rng.uniform(1, 7, points.shape) * (rng.random(points.shape) < 0.7)
    totals = rng.uniform(0.05, 0.95, 40) * caps.sum(axis=1)
    x = cp.Variable(points.shape)
    qp = cp.Problem(
        cp.Minimize(cp.sum_squares(x - points)), [x >= 0, x <= caps, x.sum(1) == totals]
    )
    qp.solve(cp.CLARABEL, tol_gap_rel=1e-13, tol_gap_abs=1e-13, tol_feas=1e-13)
    np.testing.assert_allclose(project(points, caps, totals), x.value, atol=1e-6)


@both_projections
def test_is_idempotent_and_non_expansive(project):
    rng = np.random.default_rng(1)
    _, caps, totals = hard_rows(rng, 2000, 20)
    first, second = totals[:, None] * rng.normal(size=(2, 2000, 20))
    a, b = project(first, caps, totals), project(second, caps, totals)
    slack = 1e-13 * totals
    assert (np.abs(project(a, caps, totals) - a).max(axis=1) <= slack).all()
    assert (np.linalg.norm(a - b, axis=1) <= np.linalg.norm(first - second, axis=1) + slack).all()


@both_projections
@pytest.mark.parametrize("slots", [5, 96, 150])
def test_a_row_has_the_same_bits_in_any_batch_and_layout(project, slots):
    rng = np.random.default_rng(2)
    points, caps, totals = hard_rows(rng, 700, slots)
    whole, order = project(points, caps, totals), rng.permutation(700)
    assert np.array_equal(project(points[order], caps[order], totals[order]), whole[order])
    assert np.array_equal(
        project(np.asfortranarray(points), np.asfortranarray(caps), totals), whole
    )
    for row in range(0, 700, 23):
        one = slice(row, row + 1)
        assert np.array_equal(project(points[one], caps[one], totals[one]), whole[one])
    shared = np.broadcast_to(rng.normal(size=slots), caps.shape)
    assert np.array_equal(project(shared, caps, totals), project(shared.copy(), caps, totals))


@both_projections
def test_takes_read_only_and_empty_inputs(project):
    inputs = hard_rows(np.random.default_rng(3), 50, 7)
    expected = project(*(array.copy() for array in inputs))
    for array in inputs:
        array.flags.writeable = False
    assert np.array_equal(project(*inputs), expected)
    assert project(*(array[:0] for array in inputs)).shape == (0, 7)


def test_caps_and_totals_broadcast():
    result = project_to_total(np.array([[3.0, 0.0], [0.0, 0.0]]), np.array([2.0, 9.0]), np.array(3))
    assert result.tolist() == [[2.0, 1.0], [1.5, 1.5]]


@pytest.mark.parametrize("minimize", [fill_cheapest, dispatch.minimize_linear])
def test_cheapest_fill_agrees_with_an_lp_solver(minimize):
    rng = np.random.default_rng(4)
    prices = rng.normal(size=12).round(1)
    caps = rng.uniform(0, 7, (20, 12)) * (rng.random((20, 12)) < 0.7)
    totals = np.linspace(0, 1, 20) * caps.sum(axis=1)
    caps[5, 3] = 1e300
    result = minimize(prices, caps, totals)
    assert ((result >= 0) & (result <= caps)).all()
    np.testing.assert_allclose(result.sum(axis=1), totals, rtol=1e-14)
    for row, cap, total in zip(result, caps, totals, strict=True):
        best = linprog(prices, A_eq=np.ones((1, 12)), b_eq=[total], bounds=[(0, c) for c in cap])
        assert row @ prices == pytest.approx(best.fun, abs=1e-8)
