import inspect
import math
import random

import numpy as np
import pytest
from scipy import optimize, stats

from dpdist import InputError, bounds
from dpdist.mechanisms import L2Laplace
from dpdist.problems.ev_charging import LoadVariance

FACTS = {
    "size": 1000,
    "dimension": 52,
    "radius": 30.0,
    "gradient_bound": 2.0,
    "lipschitz": 1e-7,
    "sensitivity": 38.4,
    "epsilon": 0.1,
    "rounds": 6,
    "eta": 1.5,
    "diameter": 7.0,
    "noisy_gradient_bound": 3.0,
}
FUNCTIONS = [getattr(bounds, name) for name in bounds.__all__]
ARGUMENTS = [(each, name) for each in FUNCTIONS for name in inspect.signature(each).parameters]


def call(function, **changes):
    facts = FACTS | changes
    return function(**{name: facts[name] for name in inspect.signature(function).parameters})


@pytest.mark.parametrize("epsilon", np.geomspace(1e-5, 10, 25))
def test_best_rounds_is_what_trying_every_number_finds(epsilon):
    tried = min(range(2, 250), key=lambda k: call(bounds.suboptimality, epsilon=epsilon, rounds=k))
    assert call(bounds.best_rounds, epsilon=epsilon) == tried


@pytest.mark.parametrize(
    "changes", [{}, {"dimension": 3}, {"gradient_bound": 50}, {"size": 7, "eta": 4, "radius": 1}]
)
def test_corollary_16_is_the_minimum_of_theorem_7_up_to_one_constant(changes):
    changes = {"epsilon": 10.0, **changes}
    least = optimize.minimize_scalar(
        lambda x: call(bounds.suboptimality, rounds=round(math.exp(x)), **changes),
        bounds=(1, 12),
        method="bounded",
    ).fun
    assert least / call(bounds.best_suboptimality, **changes) == pytest.approx(1.609, rel=1e-3)


def test_corollary_15_is_half_the_minimum_of_proposition_14_over_the_step():
    found = optimize.minimize_scalar(
        lambda c: 1.5 * (7.0**2 / c + c * 3.0**2) / math.sqrt(6), bounds=(0.01, 100)
    )
    assert call(bounds.best_step) == pytest.approx(found.x, rel=1e-4)
    assert call(bounds.descent_suboptimality) == pytest.approx(found.fun / 2)


@pytest.mark.parametrize("dimension", [1, 4, 52])
def test_the_noise_term_is_sqrt_2_times_t_and_covers_real_noise(dimension):
    # With n = rho = 1, sqrt(K) times Theorem 7 is G plus its bound on the noise's norm.
    facts = {"size": 1, "radius": 1, "eta": 1, "lipschitz": 1, "dimension": dimension}
    allowed = math.sqrt(6) * call(bounds.suboptimality, **facts) - FACTS["gradient_bound"]
    scale = 6**2 * 38.4 / (2 * 0.1)
    exact = math.sqrt(stats.gamma(dimension, scale=scale).moment(2))
    assert allowed / exact == pytest.approx(math.sqrt(2 * dimension / (dimension + 1)))

    rng = random.Random(0)
    draws = [L2Laplace().perturb(np.zeros(dimension), scale, rng) for _ in range(2000)]
    assert math.sqrt(np.square(draws).sum(1).mean()) == pytest.approx(exact, rel=0.08)


@pytest.mark.parametrize(("size", "households"), [(100, 500), (10**6, 5 * 10**6), (10**6, 500)])
def test_corollary_9_is_corollary_16_for_charging_without_the_stated_factor(size, households):
    base_load, norm = np.linspace(0.3, 1.0, 52), 11.0
    objective = LoadVariance(base_load, households)
    steepest = objective.gradient(size * norm * base_load / np.linalg.norm(base_load))
    general = call(
        bounds.best_suboptimality,
        size=size,
        radius=math.sqrt(size) * norm,
        gradient_bound=np.linalg.norm(steepest),
        lipschitz=objective.lipschitz,
    )
    share = size / households
    factor = norm * share**1.25 * (np.linalg.norm(base_load) + share * norm) ** 0.75
    assert general == pytest.approx(factor * call(bounds.charging_suboptimality, size=size))


@pytest.mark.parametrize(
    ("name", "exponent"),
    [("size", -0.25), ("epsilon", -0.25), ("dimension", 0.25), ("sensitivity", 0.25), ("eta", 1)],
)
def test_corollary_9_has_the_published_exponents(name, exponent):
    doubled = call(bounds.charging_suboptimality, **{name: 2 * FACTS[name]})
    assert math.log2(doubled / call(bounds.charging_suboptimality)) == pytest.approx(exponent)


def test_a_change_of_units_changes_no_bound():
    watts = {"radius": 30e3, "sensitivity": 38.4e3, "gradient_bound": 2e-3, "lipschitz": 1e-13}
    for function in (bounds.suboptimality, bounds.best_suboptimality, bounds.best_rounds):
        assert call(function, **watts) == pytest.approx(call(function))


def test_without_noise_more_rounds_always_help():
    few, many = (call(bounds.suboptimality, epsilon=math.inf, rounds=k) for k in (4, 400))
    assert few / many == pytest.approx(10)
    assert call(bounds.best_suboptimality, epsilon=math.inf) == 0
    with pytest.raises(InputError, match="more rounds are always better"):
        call(bounds.best_rounds, epsilon=math.inf)


@pytest.mark.parametrize(("function", "name"), ARGUMENTS)
def test_a_bad_argument_is_named(function, name):
    outside = {"rounds": 1, "eta": 0.5, "size": 2.5, "dimension": 2.5}.get(name, 0)
    for value in (outside, -1, math.nan, "3", None):
        with pytest.raises(InputError, match=f"^{name} is"):
            call(function, **{name: value})
