import numpy as np
import pytest

from dpdist import InputError, Problem, RowError, Sensitivity, Solver, Users, optimum, registry
from dpdist.problems import Ball, BoundedSum, Box, Tracking
from dpdist.testing import check_constraint_set, constraint_set_cases

N, T = 24, 5
CLIP = Sensitivity.clipped(l1=3.0)


def boxes(rng):
    lower = rng.uniform(-3, 1, (N, T))
    return {"lower": lower, "upper": lower + rng.uniform(0, 5, (N, T)) * (rng.random((N, T)) < 0.9)}


def nearby_boxes(rng, params, delta=1.0):
    """Both ends of each slot move by up to that slot's share of `delta`."""
    weights = rng.random((N, T)) ** 8 + 1e-12
    shares = delta * weights / weights.sum(axis=1, keepdims=True)
    ends = [params[end] + shares * rng.choice([-1, 0, 1], (N, T)) for end in ("lower", "upper")]
    return {"lower": np.minimum(*ends), "upper": np.maximum(*ends)}


def balls(rng):
    return {"center": rng.normal(size=(N, T)), "radius": rng.uniform(-0.5, 3, N).clip(0)}


def nearby_balls(rng, params):
    move, share = rng.normal(size=(N, T)) + 1e-9, rng.random(N)
    move *= (share / np.linalg.norm(move, axis=1))[:, None]
    radius = params["radius"] + (1 - share) * rng.choice([-1, 1], N)
    return {"center": params["center"] + move, "radius": radius.clip(0)}


def budgets(rng):
    params = boxes(rng)
    least, most = params["lower"].sum(axis=1), params["upper"].sum(axis=1)
    ends = least + np.sort(rng.uniform(-0.1, 1.1, (2, N)).clip(0, 1), axis=0) * (most - least)
    return params | {"min_total": ends[0], "max_total": ends[1]}


def nearby_budgets(rng, params):
    """Within delta_limits=1 and delta_total=0.5. A row that would be empty stays as it was."""
    new = nearby_boxes(rng, params)
    ends = [params[end] + 0.5 * rng.choice([-1, 1], N) for end in ("min_total", "max_total")]
    new |= {"min_total": np.minimum(*ends), "max_total": np.maximum(*ends)}
    empty = (new["min_total"] > new["upper"].sum(1)) | (new["max_total"] < new["lower"].sum(1))
    for name in new:
        new[name][empty] = params[name][empty]
    return new


CASES = {
    "box": (Box(delta=1.0), boxes, nearby_boxes),
    "ball": (Ball(delta=1.0), balls, nearby_balls),
    "bounded-sum": (BoundedSum(delta_limits=1.0, delta_total=0.5), budgets, nearby_budgets),
}
each_set = pytest.mark.parametrize("name", CASES)


@each_set
def test_conforms_and_a_search_does_not_break_the_bounds(name):
    constraint, sample, neighbour = CASES[name]
    report = check_constraint_set(
        constraint, dimension=T, sample=sample, neighbour=neighbour, effort=0.5
    )
    assert min(report.tightness.values()) > 0.9
    assert registry.constraint_sets[name] is type(constraint)
    assert "valid-examples" in report.skipped


@each_set
@pytest.mark.parametrize(
    "limits", [{"l1": 3.0}, {"l2": 1e9, "lower": 0.0}, {"l1": 1e-9, "lower": -1e-10, "upper": 0.0}]
)
def test_a_clipped_set_offers_examples_that_conform(name, limits):
    constraint, sample, _ = CASES[name]
    clipped = type(constraint)(clip=Sensitivity.clipped(**limits))
    cases = constraint_set_cases(clipped, dimension=T, sample=sample)
    assert sum(len(case().passed) for case in cases if case.rule.endswith("-examples")) == 3


@each_set
def test_conforms_when_clipped(name):
    constraint = type(CASES[name][0])(clip=CLIP)
    check_constraint_set(constraint, dimension=T, sample=CASES[name][1], effort=0.1)
    assert constraint.sensitivity() == CLIP


def test_the_bounded_sums_bounds_are_attained():
    constraint = CASES["bounded-sum"][0]
    first, second = constraint.project(
        np.array([[9.0, 0.0]] * 2),
        upper=np.array([[2.0, 9.0], [1.0, 9.0]]),
        min_total=np.array([3.0, 3.5]),
        max_total=np.array([3.0, 3.5]),
    )
    assert np.abs(first - second).sum() == constraint.sensitivity().l1
    assert np.linalg.norm(first - second) == pytest.approx(constraint.sensitivity().l2)


def model(name, cp, x, params):
    if name == "ball":
        return [cp.norm(x - params.get("center", 0), axis=1) <= params["radius"]]
    limits = [x >= params.get("lower", 0), x <= params["upper"]]
    limits += [cp.sum(x, axis=1) >= params.get("min_total", -99)]
    return [*limits, cp.sum(x, axis=1) <= params.get("max_total", 99)]


@pytest.mark.parametrize(
    ("name", "omitted"),
    [(name, None) for name in CASES]
    + [("ball", "center"), ("bounded-sum", "min_total"), ("bounded-sum", "max_total")],
)
def test_projection_and_optimum_agree_with_cvxpy(name, omitted):
    cp = pytest.importorskip("cvxpy")
    rng, (constraint, sample, _) = np.random.default_rng(0), CASES[name]
    params = {key: value for key, value in sample(rng).items() if key != omitted}
    x, points, target = cp.Variable((N, T)), rng.normal(0, 3, (N, T)), rng.normal(0, 60, T)
    limits = model(name, cp, x, params)

    nearest = cp.Problem(cp.Minimize(cp.sum_squares(x - points)), limits).solve(cp.CLARABEL)
    x.value = constraint.project(points, **params)
    assert max(np.max(limit.violation()) for limit in limits) < 1e-12
    assert np.square(x.value - points).sum() == pytest.approx(nearest, rel=1e-7)

    cost = cp.Minimize(cp.sum_squares(cp.sum(x, axis=0) - target) / 2)
    best = optimum(Problem(Tracking(target), Users(constraint, params)))
    assert best.certified
    assert best.cost == pytest.approx(cp.Problem(cost, limits).solve(cp.CLARABEL), rel=1e-6)


def test_huge_limits_serve_as_none():
    huge, points = np.full((1, 3), 1e30), np.array([[3.0, 0.5, -2.0]])
    for total in (0.3, 4.2):
        totals = {"min_total": np.array([total]), "max_total": np.array([total])}
        users = Users(CASES["bounded-sum"][0], {"lower": -huge, "upper": huge, **totals})
        result = users.constraint.project(points, **users.params)
        np.testing.assert_allclose(result, points + (total - 1.5) / 3, rtol=1e-14)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_ball_squares_nothing_out_of_range(scale):
    result = Ball(clip=CLIP).project(scale * np.array([[6.0, 8.0]]), radius=np.array([5 * scale]))
    np.testing.assert_allclose(result / scale, [[3.0, 4.0]])


@each_set
def test_a_private_solve_of_many_users_nears_the_optimum(name):
    constraint, sample, _ = CASES[name]
    users = Users(constraint, sample(np.random.default_rng(1)), counts=np.full(N, 1000))
    problem = Problem(Tracking(N * 1000 * np.array([0.3, -0.4, 0.0, 0.5, -0.6])), users)
    best = optimum(problem, max_rounds=200).cost
    no_data = Solver(epsilon=1.0, rounds=1).solve(problem).private.cost
    private = Solver(epsilon=1.0, seed=0).solve(problem).private.cost
    assert private - best < 0.2 * (no_data - best)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("box", {"upper": -9}, "upper: -9.0 at index 0 is below lower"),
        ("ball", {"radius": -1}, "radius: -1.0 is negative"),
        ("ball", {"center": 1e15}, "center: .* rounding errors could break the guarantee"),
        ("bounded-sum", {"upper": -9}, "upper: .* is below lower"),
        ("bounded-sum", {"min_total": 1, "max_total": 0}, "max_total: 0.0 is below min_total"),
        ("bounded-sum", {"upper": 2, "min_total": 11, "max_total": 12}, "min_total: 11 .* to 10"),
        ("bounded-sum", {"lower": -3, "min_total": -99, "max_total": -16}, "max_total: -16 is out"),
        (
            "bounded-sum",
            {"upper": 1e15, "min_total": 1e15, "max_total": 1e15},
            "min_total: .* rounding errors",
        ),
    ],
)
def test_a_bad_row_is_named_with_its_field(name, changes, message):
    constraint, sample, _ = CASES[name]
    params = sample(np.random.default_rng(0))
    for field, value in changes.items():
        params[field][7] = value
    with pytest.raises(RowError, match=f"row 7, {message}"):
        Users(constraint, params)


@each_set
def test_wrong_shapes_are_refused_and_never_broadcast(name):
    constraint, sample, _ = CASES[name]
    params = sample(np.random.default_rng(0))
    for field in params:
        with pytest.raises(InputError, match=f"{field} has shape"):
            Users(constraint, params | {field: np.ones((N, T, 1))})
    with pytest.raises(InputError, match="has shape"):
        constraint.project(np.zeros((N, 1)), **params)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (Box, "Box states no adjacency. Give delta"),
        (lambda: Ball(delta=-1), "delta is -1"),
        (lambda: Ball(delta=1, clip=CLIP), "two kinds of adjacency"),
        (lambda: Box(clip=5.0), r"Give Sensitivity\.clipped"),
        (lambda: Box(clip=Sensitivity(l1=1.0)), r"Give Sensitivity\.clipped"),
        (lambda: BoundedSum(delta_limits=1), "delta_total is missing"),
        (lambda: BoundedSum(delta_limits=0, delta_total=0), "no adjacency"),
        (lambda: Users(BoundedSum(clip=CLIP), {"upper": [[1.0]]}), "no total"),
    ],
)
def test_bad_settings_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
