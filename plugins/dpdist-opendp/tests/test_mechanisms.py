"""OpenDP cannot be seeded, so the tests of its noise allow only a tiny rate of false alarms."""

import math
import random
import subprocess
import sys

import numpy as np
import pytest
from dpdist_opendp import OpenDPGaussian, OpenDPLaplace
from opendp import mod
from scipy import optimize, stats

from dpdist import InputError, Problem, Solver, Users, registry
from dpdist.mechanisms import Gaussian
from dpdist.problems import Box, Tracking
from dpdist.testing import check_mechanism

RNG = random.Random(0)
each_mechanism = pytest.mark.parametrize("mechanism", [OpenDPLaplace(), OpenDPGaussian()], ids=repr)


def test_mechanisms_are_registered_without_loading_opendp():
    assert registry.mechanisms["opendp-laplace"] is OpenDPLaplace
    assert registry.mechanisms["opendp-gaussian"] is OpenDPGaussian
    code = "import sys, dpdist_opendp; sys.exit('opendp' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@each_mechanism
def test_conforms(mechanism):
    check_mechanism(mechanism, effort=0.03)


@each_mechanism
def test_noise_is_the_stated_discrete_distribution_and_not_one_30_percent_off(mechanism):
    noise = mechanism.perturb(np.full(10_000, 7), 2.0, RNG) - 7
    support = np.arange(-200, 201)

    def p_value(scale):
        ratio = np.abs(support) / scale
        weights = np.exp(-ratio if mechanism.norm == "l1" else -(ratio**2) / 2)
        expected = np.bincount(support.clip(-4, 4) + 4, weights) / weights.sum() * noise.size
        return stats.chisquare(np.bincount(noise.clip(-4, 4) + 4), expected).pvalue

    assert p_value(2.0) > 1e-10
    assert max(p_value(1.4), p_value(2.6)) < 1e-10


@each_mechanism
def test_integers_pass_through_with_every_bit(mechanism):
    values = np.array([2**62 + 1, -(2**62) - 3, 0])
    noisy = mechanism.perturb(values, 1e-3, RNG)
    assert noisy.dtype == np.int64
    np.testing.assert_array_equal(noisy, values)


@each_mechanism
def test_a_sum_beyond_64_bits_saturates(mechanism):
    assert mechanism.perturb(np.full(100, 2**63 - 1), 10.0, RNG).min() > 2**62


@each_mechanism
@pytest.mark.parametrize(
    ("values", "scale", "message"),
    [
        ([1.0, np.nan], 1.0, r"values\[1\] is nan"),
        ([np.inf], 1.0, r"values\[0\] is inf"),
        ([0.5], 1.0, "holds float64"),
        (np.array([2**63], dtype=np.uint64), 1.0, "holds uint64"),
        ([], 1.0, "shape"),
        ([[1, 2]], 1.0, "shape"),
        ([1], 0.0, "scale"),
        ([1], math.nan, "scale"),
    ],
)
def test_what_opendp_would_misread_is_refused(mechanism, values, scale, message):
    with pytest.raises(InputError, match=message):
        mechanism.perturb(np.asarray(values), scale, RNG)


@pytest.mark.parametrize("before", [set(), {"contrib"}])
def test_opendp_features_are_left_as_they_were(before, monkeypatch):
    monkeypatch.setattr(mod, "GLOBAL_FEATURES", set(before))
    OpenDPLaplace().perturb(np.array([1]), 1.0, RNG)
    OpenDPGaussian().compose([1.0], 1e-6)
    assert before == mod.GLOBAL_FEATURES


def test_gaussian_composes_by_the_zcdp_bound_and_not_the_continuous_formula():
    multipliers, delta = [3.0, 5.0, 20.0], 1e-7
    rho = sum(0.5 / m**2 for m in multipliers)

    def from_renyi(order):  # Canonne, Kamath and Steinke's conversion at one order
        return order * rho + math.log1p(-1 / order) - math.log(delta * order) / (order - 1)

    expected = optimize.minimize_scalar(from_renyi, bounds=(1.01, 500)).fun
    epsilon, _ = OpenDPGaussian().compose(multipliers, delta)
    assert epsilon == pytest.approx(expected, rel=1e-8)
    assert epsilon > Gaussian().compose(multipliers, delta)[0]


@pytest.mark.parametrize("multiplier", [0.4, 1.0, 3.0])
def test_gaussian_claim_covers_the_exact_loss_of_the_discrete_distribution(multiplier):
    epsilon, delta = OpenDPGaussian().compose([multiplier], 1e-4)
    masses = np.exp(-0.5 * (np.arange(-100, 101) / multiplier) ** 2)
    masses /= masses.sum()
    assert np.maximum(masses[1:] - math.exp(epsilon) * masses[:-1], 0).sum() <= delta


@pytest.mark.parametrize("epsilon", [1e-4, 1.0, 300.0])
def test_gaussian_calibration_spends_the_budget_and_no_more(epsilon):
    multipliers = OpenDPGaussian().calibrate(epsilon, 1e-9, [0.2, 0.8])
    assert multipliers[0] == pytest.approx(4 * multipliers[1])
    assert epsilon * (1 - 1e-7) <= OpenDPGaussian().compose(multipliers, 1e-9)[0] <= epsilon


def test_gaussian_needs_a_delta():
    with pytest.raises(InputError, match="opendp-laplace"):
        OpenDPGaussian().calibrate(1.0, 0.0, [1.0])


@pytest.mark.parametrize(("name", "delta"), [("opendp-laplace", 0.0), ("opendp-gaussian", 1e-8)])
def test_a_solve_uses_it_by_name_and_a_seed_does_not_repeat_it(name, delta):
    users = Users(Box(delta=1.0), {"upper": np.full((1, 3), 2.0)}, counts=[100_000])
    problem = Problem(Tracking([5e4, 1e5, 1.5e5]), users)
    solver = Solver(epsilon=1.0, delta=delta, mechanism=name, seed=0)
    first, second = solver.solve(problem), solver.solve(problem)
    assert first.public.guarantee.float_safe
    np.testing.assert_allclose(first.private.aggregate, [5e4, 1e5, 1.5e5], rtol=0.05)
    assert not np.array_equal(first.public.signals, second.public.signals)


@pytest.mark.parametrize(
    ("epsilon", "delta"), [(5e-324, 1e-6), (1e-100, 5e-324), (1.7e308, 1 - 2**-53)]
)
def test_gaussian_calibrates_at_the_extremes(epsilon, delta):
    multipliers = OpenDPGaussian().calibrate(epsilon, delta, [1.0])
    assert OpenDPGaussian().compose(multipliers, delta)[0] <= epsilon


@each_mechanism
def test_a_budget_that_no_noise_meets_is_refused(mechanism):
    with pytest.raises(InputError, match="endless noise"):
        mechanism.calibrate(5e-324, 5e-324, [0.5, 0.5])
