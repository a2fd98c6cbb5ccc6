import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from dpdist_cvxpy import CvxpySet

from dpdist import InputError, Problem, RowError, Sensitivity, Solver, Users, optimum, registry
from dpdist.problems import Ball, BoundedSum, Tracking
from dpdist.testing import constraint_set_cases

N, T = 12, 4
CLIP = Sensitivity.clipped(l1=6.0)


def budget():
    x, upper, total = cp.Variable(T), cp.Parameter(T, name="upper"), cp.Parameter(name="min_total")
    return CvxpySet(x, [x >= 0, x <= upper, cp.sum(x) >= total], clip=CLIP)


def budgets(rng):
    upper = rng.uniform(0.5, 3, (N, T)) * (rng.random((N, T)) < 0.8)
    return {"upper": upper, "min_total": rng.uniform(0, 0.9, N) * upper.sum(axis=1)}


def ball():
    x, center = cp.Variable(T), cp.Parameter(T, name="center")
    radius = cp.Parameter(nonneg=True, name="radius")
    return CvxpySet(x, [cp.norm(x - center) <= radius], clip=CLIP)


def balls(rng):
    return {"center": rng.normal(size=(N, T)), "radius": rng.uniform(0.5, 2, N)}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_is_registered_without_loading_cvxpy():
    assert registry.constraint_sets["cvxpy"] is CvxpySet
    code = "import sys, dpdist_cvxpy; sys.exit('cvxpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


#: Each projection is slow, so these rules are left out. The bounds are enforced by clipping, there
#: are no examples, and test_units.py compares other units with closed forms.
NOT_NEEDED = {"l1-bound", "l2-bound", "public-examples", "other-units"}
CASES = constraint_set_cases(ball(), dimension=T, sample=balls, effort=0.005)


@pytest.mark.parametrize("case", [case for case in CASES if case.rule not in NOT_NEEDED])
def test_conforms(case):
    case()


def test_conforms_with_a_huge_number_for_no_limit():
    def sample(rng):
        upper = np.where(rng.random((N, T)) < 0.5, 1e15, rng.uniform(0, 3, (N, T)))
        upper[:, 0] = 1e15
        return {"upper": upper, "total": rng.uniform(1, 10, N)}

    x, upper, total = cp.Variable(T), cp.Parameter(T, name="upper"), cp.Parameter(name="total")
    spread = CvxpySet(x, [x >= 0, x <= upper, cp.sum(x) == total], clip=CLIP)
    cases = {
        c.rule: c for c in constraint_set_cases(spread, dimension=T, sample=sample, effort=0.005)
    }
    for rule in ("accepts-samples", "nearest-point", "minimize-linear"):
        assert cases[rule]().passed


@pytest.mark.parametrize("distance", [0.1, 10.0, 1e4, 1e12])
@pytest.mark.parametrize(
    ("build", "sample", "exact"), [(budget, budgets, BoundedSum), (ball, balls, Ball)]
)
def test_agrees_with_an_exact_projection(build, sample, exact, distance, rng):
    params, points = sample(rng), distance * rng.normal(size=(N, T))
    expected = exact(clip=CLIP).project(points, **params)
    np.testing.assert_allclose(build().project(points, **params), expected, rtol=0, atol=1e-5)


def test_optimum_is_certified_and_agrees_with_the_built_in_set(rng):
    params = {name: values[:4] for name, values in budgets(rng).items()}
    cost = Tracking([20.0, -10.0, 2.0, 0.0])
    ours = optimum(Problem(cost, Users(budget(), params)), tolerance=1e-6)
    assert ours.certified
    expected = optimum(Problem(cost, Users(BoundedSum(clip=CLIP), params))).cost
    assert ours.cost == pytest.approx(expected, rel=2e-6)


def test_an_unbounded_set_offers_no_linear_minimiser():
    x = cp.Variable(2)
    half = CvxpySet(x, [x <= cp.Parameter(name="top")], clip=CLIP)
    assert half.minimize_linear(np.ones(2), top=np.ones(3)) is None


def test_matrices_further_variables_attributes_and_products_of_parameters_work():
    x, inputs = cp.Variable(2, nonneg=True), cp.Variable(2)
    mix, gain = cp.Parameter((2, 2), name="mix"), cp.Parameter(name="gain")
    image = CvxpySet(x, [x == gain * mix @ inputs, cp.abs(inputs) <= 1], clip=CLIP)
    result = image.project(
        np.array([[9.0, -9.0], [9.0, 9.0]]), mix=[np.eye(2), np.diag([1, 3])], gain=[1, 2]
    )
    np.testing.assert_allclose(result, [[1, 0], [2, 6]], atol=1e-7)


def test_no_state_passes_from_one_user_to_the_next(rng):
    params, points = budgets(rng), rng.normal(size=(N, T)) * 10.0 ** rng.integers(0, 9, (N, 1))
    params["upper"][3] = 1e30
    together = budget().project(points, **params)
    for i in range(N):
        alone = budget().project(points[[i]], **{name: a[[i]] for name, a in params.items()})
        assert alone.tobytes() == together[i].tobytes()


def test_threads_sharing_one_set_get_their_own_answers(rng):
    constraint = budget()
    jobs = [(rng.normal(size=(N, T)), budgets(rng)) for _ in range(4)]

    def run(job):
        return constraint.project(job[0], **job[1])

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(run, jobs)), list(map(run, jobs)))


def test_a_pickle_holds_no_users_values():
    secret = 1234.56789
    x, top = cp.Variable(2), cp.Parameter(2, name="top", value=[secret, secret])
    limits = [x <= top]
    cp.Problem(cp.Maximize(secret * cp.sum(x)), limits).solve(cp.HIGHS)
    constraint = CvxpySet(x, limits, clip=CLIP)
    constraint.project(np.full((1, 2), secret), top=np.full((1, 2), secret))
    assert np.float64(secret).tobytes() not in pickle.dumps(constraint)
    assert top.value[0] == secret


def test_a_pickle_works_in_a_process_whose_ids_clash_with_it(rng):
    constraint, params, points = ball(), balls(rng), rng.normal(size=(N, T))
    code = (
        "import pickle, sys, cvxpy.lin_ops.lin_utils as ids\n"
        "data, start, points, params = pickle.load(sys.stdin.buffer)\n"
        "results = []\n"
        "for ids.ID_COUNTER.count in range(max(1, start - 8), start + 1):\n"
        "    results.append(pickle.loads(data).project(points, **params))\n"
        "pickle.dump(results, sys.stdout.buffer)"
    )
    points, params = points[:1], {name: values[:1] for name, values in params.items()}
    job = (pickle.dumps(constraint), constraint._program._model[0].id, points, params)
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(job), capture_output=True, check=True
    )
    for result in pickle.loads(done.stdout):
        np.testing.assert_array_equal(result, constraint.project(points, **params))


@pytest.mark.filterwarnings("error")
def test_a_failed_solve_is_that_rows_nan_and_nothing_else(rng):
    params, points = budgets(rng), rng.normal(size=(N, T))
    expected = budget().project(points, **params)
    params["min_total"][2], params["upper"][5], points[9] = 99.0, np.nan, np.inf
    expected[[2, 5, 9]] = np.nan
    np.testing.assert_array_equal(budget().project(points, **params), expected)


def test_a_private_solve_survives_a_solver_that_fails_for_one_user(rng, monkeypatch):
    params = budgets(rng)
    users = Users(budget(), params)
    program = users.constraint._program
    run = program._run

    def failing():
        unlucky = program._parameters["min_total"].value == params["min_total"][11]
        return None if unlucky else run()

    monkeypatch.setattr(program, "_run", failing)
    with pytest.warns(RuntimeWarning, match="1 of 12 rows"):
        result = Solver(epsilon=1.0, rounds=3).solve(Problem(Tracking(np.ones(T)), users))
    assert result.private.failed.tolist() == [11]
    assert np.isfinite(result.public.signals).all()


def test_bad_params_are_refused_before_any_solve(rng):
    params = budgets(rng)
    with pytest.raises(InputError, match=r"the constraints hold \['min_total', 'upper'\]"):
        Users(budget(), {"upper": params["upper"]})
    with pytest.raises(InputError, match=r"upper has shape \(12, 3\)"):
        Users(budget(), params | {"upper": np.ones((N, 3))})
    params["min_total"][7] = 99.0
    with pytest.raises(RowError, match=r"row 7, .*no point meets the constraints"):
        Users(budget(), params)
    with pytest.raises(RowError, match=r"row 0, radius: .*nonnegative"):
        Users(ball(), balls(rng) | {"radius": -np.ones(N)})


def test_bad_models_are_refused():
    x, top = cp.Variable(2), cp.Parameter(name="top")
    for variable, constraints, message in [
        (cp.Variable((2, 2)), [], r"shape \(T,\)"),
        (x, [x <= top, True], r"constraints\[1\] is a bool"),
        (x, [cp.norm(x) >= top], "not convex"),
        (x, [x <= top * cp.Variable(boolean=True)], "integer or boolean"),
        (x, [x <= 1], "no Parameter"),
        (x, [x <= top, x >= cp.Parameter(name="top")], "Two parameters are named 'top'"),
    ]:
        with pytest.raises(InputError, match=message):
            CvxpySet(variable, constraints, clip=CLIP)
    with pytest.raises(InputError, match=r"Sensitivity\.clipped"):
        CvxpySet(x, [x <= top], clip=Sensitivity(l1=1.0))
