"""The solvers behind both sets, against CVXPY and against solutions known by construction."""

import cvxpy as cp
import numpy as np
import pytest
from dpdist_storage import _kernels
from dpdist_storage._corridor import Corridor
from scipy.optimize import linprog


def around_a_path(rng, rows, slots, retentions):
    """Corridors built around a feasible path, touching it in many places and so degenerate."""
    shape = (rows, slots)
    power = rng.integers(-8, 9, shape) / 4

    def margin():
        return rng.integers(1, 12, shape) / 4 * (rng.random(shape) < rng.random((rows, 1)) ** 0.3)

    corridor = Corridor(
        initial=rng.integers(-4, 5, rows) / 2,
        retention=rng.choice(retentions, rows),
        gain=rng.choice([0.25, 0.5, 1.0], shape),
        drift=rng.integers(-2, 3, shape) / 4,
        lower=power - margin(),
        upper=power + margin(),
        floor=None,
        ceiling=None,
    )
    states = corridor.states(power)
    return corridor._replace(floor=states - margin(), ceiling=states + margin()), power


def with_known_projection(rng, corridor, power, distance):
    """Points that lie `distance` along an outward normal at `power`, which is their projection."""
    states = corridor.states(power)

    def outward(values, low, high):
        size = rng.integers(0, 4, (2, *values.shape)) * (rng.random((2, *values.shape)) < 0.5)
        return size[0] * (values == high) - size[1] * (values == low)

    normal = outward(states, corridor.floor, corridor.ceiling).astype(float)
    for t in reversed(range(normal.shape[1] - 1)):
        normal[:, t] += corridor.retention * normal[:, t + 1]
    normal = corridor.gain * normal + outward(power, corridor.lower, corridor.upper)
    return power + distance * normal / 2 ** np.ceil(np.log2(1 + np.abs(normal).max()))


def violation(corridor, power):
    assert (corridor.lower <= power).all()
    assert (power <= corridor.upper).all()
    states = corridor.states(power)
    return max((corridor.floor - states).max(), (states - corridor.ceiling).max())


def as_matrix(row):
    """One row's states as ``matrix @ power + free``."""
    t = np.arange(len(row.gain))
    decay = np.tril(row.retention ** np.abs(t[:, None] - t))
    return decay * row.gain, decay @ row.drift + row.retention ** (t + 1) * row.initial


def rows_of(corridor):
    return [Corridor(*fields) for fields in zip(*corridor, strict=True)]


@pytest.mark.parametrize("slots", [1, 2, 7, 48])
def test_agrees_with_a_qp_solver(slots):
    rng = np.random.default_rng(slots)
    corridor, _ = around_a_path(rng, 16, slots, [1.0, 0.99, 0.9])
    points = rng.normal(size=(16, slots)) * rng.choice([0.1, 3.0, 100.0], (16, 1))
    result = _kernels.project(points, *corridor)
    for point, row, ours in zip(points, rows_of(corridor), result, strict=True):
        x, (matrix, free) = cp.Variable(slots), as_matrix(row)
        limits = [x >= row.lower, x <= row.upper]
        limits += [matrix @ x + free >= row.floor, matrix @ x + free <= row.ceiling]
        cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - point @ x), limits).solve(
            cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
        )
        np.testing.assert_allclose(ours, x.value, rtol=0, atol=1e-6)


@pytest.mark.parametrize("distance", [0.0, 1.0, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("slots", [1, 3, 24, 96])
def test_finds_a_projection_known_by_construction(slots, distance):
    rng = np.random.default_rng(slots)
    corridor, power = around_a_path(rng, 500, slots, [1.0, 0.999, 0.95])
    result = _kernels.project(with_known_projection(rng, corridor, power, distance), *corridor)
    np.testing.assert_allclose(result, power, rtol=0, atol=1e-10 + 1e-15 * distance)
    assert violation(corridor, result) < 1e-12


def test_a_huge_offset_is_shared_out_evenly():
    # 96 slots share one total, so a rounding error in their common level must not pile up in one.
    ones = np.ones((1, 96))
    ceiling = np.full((1, 96), 1000.0)
    ceiling[0, -1] = 100.1
    corridor = Corridor(
        np.zeros(1), np.ones(1), ones, 0 * ones, -5 * ones, 5 * ones, -ceiling, ceiling
    )
    result = _kernels.project(1e9 * ones, *corridor)
    np.testing.assert_allclose(result, 100.1 / 96, rtol=0, atol=1e-9)


@pytest.mark.parametrize("distance", [1e15, 1e100, 1e300])
@pytest.mark.parametrize("retention", [1.0, 0.9, 1e-3, 1e-17])
def test_stays_feasible_beyond_the_reach_of_float64(retention, distance):
    rng = np.random.default_rng(0)
    corridor, power = around_a_path(rng, 200, 96, [retention])
    points = distance * rng.integers(-2, 3, power.shape).astype(float)
    assert violation(corridor, _kernels.project(points, *corridor)) < 1e-12
    assert violation(corridor, _kernels.minimize_linear(points, *corridor)) < 1e-12


@pytest.mark.parametrize("unit", [2.0**-30, 2.0**30])
def test_does_not_depend_on_the_unit(unit):
    rng = np.random.default_rng(1)
    corridor, power = around_a_path(rng, 50, 24, [1.0, 0.95])
    points = rng.normal(size=power.shape)
    names = ("initial", "drift", "lower", "upper", "floor", "ceiling")
    scaled = corridor._replace(**{name: getattr(corridor, name) * unit for name in names})
    expected = _kernels.project(points, *corridor) * unit
    np.testing.assert_array_equal(_kernels.project(points * unit, *scaled), expected)


@pytest.mark.parametrize("names", [("lower", "upper"), ("floor", "ceiling")])
def test_a_huge_limit_acts_as_no_limit(names):
    rng = np.random.default_rng(2)
    corridor, power = around_a_path(rng, 50, 24, [1.0, 0.95])
    points = rng.normal(size=power.shape)

    def widened(limit):
        wide = np.full(power.shape, limit)
        return corridor._replace(**{names[0]: -wide, names[1]: wide})

    expected = _kernels.project(points, *widened(1e3))
    np.testing.assert_allclose(_kernels.project(points, *widened(1e30)), expected, atol=1e-11)


@pytest.mark.parametrize("slots", [1, 2, 7, 48])
def test_linear_minimiser_agrees_with_an_lp_solver(slots):
    rng = np.random.default_rng(slots)
    corridor, _ = around_a_path(rng, 20, slots, [1.0, 0.99, 0.8])
    for prices in (rng.normal(size=(20, slots)), rng.integers(-1, 2, (20, slots)).astype(float)):
        result = _kernels.minimize_linear(prices, *corridor)
        assert violation(corridor, result) < 1e-12
        for own, row, ours in zip(prices, rows_of(corridor), result, strict=True):
            matrix, free = as_matrix(row)
            sides = np.vstack([matrix, -matrix]), np.r_[row.ceiling - free, free - row.floor]
            best = linprog(own, *sides, bounds=np.c_[row.lower, row.upper])
            assert own @ ours == pytest.approx(best.fun, abs=1e-7)
