"""dpdist against the paper: its pseudo-code, transcribed here line by line, and its experiment."""

import math

import numpy as np
import pytest

from dpdist import Problem, Solver, Users, optimum
from dpdist.mechanisms import L2Laplace
from dpdist.problems.ev_charging import EVCharging, LoadVariance
from dpdist.schedules import Constant, InverseSqrt

# The transcriptions keep the paper's symbols and units, and share no code with dpdist.
n, T, m = 5, 8, 25
_rng = np.random.default_rng(0)
d = _rng.uniform(0.3, 1.0, T)
r_bar = 3.3 * (_rng.random((n, T)) < 0.7)
E = _rng.uniform(0.2, 0.8, n) * r_bar.sum(1)  # kW-slots
L, DELTA = 1 / m**2, 2 * 13.2 + 12
PAPER_ADJACENCY = {"slot_hours": 0.25, "delta_rate": 13.2, "delta_energy": 3.0, "tight": False}

# The paper's c = 10 acts on m times the gradient.
SCHEDULES = [
    pytest.param(InverseSqrt(2.0), lambda k: 10 * m / math.sqrt(k), id="inverse-sqrt"),
    pytest.param(Constant(0.6), lambda k: 3 * m, id="constant"),
]


def grad_U(x):
    return (d + x / m) / m


def project(i, v):
    """Problem (15). The sum is piecewise linear in the multiplier, so interpolation is exact."""
    knots = np.sort(np.concatenate([v, v - r_bar[i]]))[::-1]
    sums = [np.clip(v - knot, 0, r_bar[i]).sum() for knot in knots]
    return np.clip(v - np.interp(E[i], sums, knots), 0, r_bar[i])


def algorithm_1(K, alpha):
    r, signals = [np.zeros(T)] * n, []
    for k in range(1, K + 1):
        p = grad_U(sum(r))
        r = [project(i, r[i] - alpha(k) * p) for i in range(n)]
        signals.append(p)
    return r, signals


def algorithm_2(K, alpha, eta, w):
    r = r_hat = [np.zeros(T)] * n
    signals = []
    for k in range(1, K + 1):
        theta = (eta + 1) / (eta + k)
        p_hat = grad_U(sum(r)) + (0 if k == 1 else w[k])
        r = [project(i, r[i] - alpha(k) * p_hat) for i in range(n)]
        r_hat = [(1 - theta) * r_hat[i] + theta * r[i] for i in range(n)]
        signals.append(p_hat)
    return r_hat, signals


def algorithm_3(g_hat, project_X, x, K, alpha, eta):
    x_hat = x
    for k in range(1, K + 1):
        theta = (eta + 1) / (eta + k)
        x = project_X(x - alpha(k) * g_hat(k, x))
        x_hat = (1 - theta) * x_hat + theta * x
    return x_hat


def solve(epsilon, rounds, *, counts=None, rows=slice(None), **options):
    """The result, and the scale and the noise of each round's draw."""
    scales, noise = {}, {}

    class Recording(L2Laplace):
        def perturb(self, values, scale, rng):
            noisy = super().perturb(values, scale, rng)
            k = len(noise) + 2
            scales[k], noise[k] = scale, noisy - values
            return noisy

    params = {"max_rate": r_bar[rows], "energy": 0.25 * E[rows]}
    problem = Problem(LoadVariance(d, m), Users(EVCharging(**PAPER_ADJACENCY), params, counts))
    options |= {"algorithm": "projected-gradient", "mechanism": Recording(), "seed": 0}
    return Solver(epsilon, rounds=rounds, **options).solve(problem), scales, noise


@pytest.mark.parametrize(("schedule", "alpha"), SCHEDULES)
@pytest.mark.parametrize("rounds", [1, 2, 9])
def test_infinite_epsilon_is_algorithm_1(schedule, alpha, rounds):
    result, _, noise = solve(math.inf, rounds, schedule=schedule)
    allocations, signals = algorithm_1(rounds, alpha)
    assert not noise
    np.testing.assert_allclose(result.public.signals, signals, atol=1e-12)
    np.testing.assert_allclose(result.private.allocations, allocations, atol=1e-10)


@pytest.mark.parametrize(("schedule", "alpha"), SCHEDULES)
@pytest.mark.parametrize("eta", [1, 2.5, 10])
@pytest.mark.parametrize(("epsilon", "rounds"), [(1.0, 1), (50.0, 2), (0.1, 6), (3000.0, 9)])
def test_the_same_noise_gives_algorithm_2(schedule, alpha, eta, epsilon, rounds):
    result, _, noise = solve(epsilon, rounds, schedule=schedule, eta=eta)
    allocations, signals = algorithm_2(rounds, alpha, eta, noise)
    np.testing.assert_allclose(result.public.signals, signals, atol=1e-10)
    np.testing.assert_allclose(result.private.allocations, allocations, atol=1e-8)


@pytest.mark.parametrize(("schedule", "alpha"), SCHEDULES)
@pytest.mark.parametrize("eta", [1, 2.5, 10])
def test_it_is_algorithm_3_on_all_allocations_stacked(schedule, alpha, eta):
    result, _, noise = solve(3000.0, 7, schedule=schedule, eta=eta)

    def g_hat(k, x):
        return np.tile(grad_U(x.reshape(n, T).sum(0)) + noise.get(k, 0), n)

    def project_X(x):
        return np.concatenate([project(i, v) for i, v in enumerate(x.reshape(n, T))])

    expected = algorithm_3(g_hat, project_X, np.zeros(n * T), 7, alpha, eta)
    np.testing.assert_allclose(result.private.allocations.ravel(), expected, atol=1e-9)


@pytest.mark.parametrize(("epsilon", "K"), [(0.1, 1), (0.1, 2), (0.1, 6), (7.0, 25)])
def test_every_round_but_the_first_draws_once_at_the_published_scale(epsilon, K):
    result, scales, _ = solve(epsilon, K)
    published = K * (K - 1) * L * DELTA / (2 * epsilon)
    assert scales == pytest.approx(dict.fromkeys(range(2, K + 1), published), rel=1e-9)
    assert all(scale >= published for scale in scales.values())
    split = [2 * (k - 1) / (K * (K - 1)) for k in range(2, K + 1)]
    assert result.public.settings.shares == pytest.approx(split)


def test_a_group_acts_as_its_members_do():
    counts = np.array([3, 1, 4, 1, 2])
    grouped, *_ = solve(3000.0, 6, counts=counts)
    members, *_ = solve(3000.0, 6, rows=np.repeat(np.arange(n), counts))
    np.testing.assert_allclose(grouped.public.signals, members.public.signals, atol=1e-12)
    np.testing.assert_allclose(
        np.repeat(grouped.private.allocations, counts, axis=0),
        members.private.allocations,
        atol=1e-10,
    )


def test_the_published_setting_gives_the_reference_suboptimality(cases_dir):
    case = np.load(cases_dir / "paper.npz")
    params = {"max_rate": case["max_rate"], "energy": case["energy"]}
    users = Users(EVCharging(**PAPER_ADJACENCY), params, counts=case["counts"])
    problem = Problem(LoadVariance(case["base_load"], case["households"]), users)
    published = {
        "epsilon": 0.1,
        "algorithm": "projected-gradient",
        "mechanism": "l2-laplace",
        "schedule": InverseSqrt(2.0),
        "rounds": 6,
        "eta": 1,
    }
    costs = [Solver(**published, seed=seed).solve(problem).private.cost for seed in range(120)]
    errors = np.array(costs) / optimum(problem).cost - 1
    assert errors.std() / math.sqrt(len(errors)) < 0.025 * 2.03e-3, "too few runs to tell"
    assert errors.mean() == pytest.approx(2.03e-3, rel=0.1)
