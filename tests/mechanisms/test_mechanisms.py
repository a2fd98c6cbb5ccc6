import pickle
import random

import numpy as np
import pytest

from dpdist.errors import InputError
from dpdist.interfaces import Mechanism
from dpdist.mechanisms import Gaussian, L2Laplace, Laplace, dpdist_mechanisms

each = pytest.mark.parametrize("mechanism", [Laplace(), Gaussian(), L2Laplace()], ids=repr)


def test_the_names_and_what_each_claims():
    claims = {name: (kind, kind.norm, kind.exact) for name, kind in dpdist_mechanisms().items()}
    assert claims == {
        "laplace": (Laplace, "l1", True),
        "gaussian": (Gaussian, "l2", True),
        "l2-laplace": (L2Laplace, "l2", False),
    }


@each
def test_noise_is_added_to_the_values_which_are_left_alone(mechanism):
    values = np.array([5, -7, 1000], dtype=np.int64 if mechanism.exact else np.float64)
    values.flags.writeable = False
    noisy = mechanism.perturb(values, 100.0, random.Random(0))
    noise = mechanism.perturb(values * 0, 100.0, random.Random(0))
    assert noisy.dtype == values.dtype
    assert noise.any()
    np.testing.assert_allclose(noisy - noise, values)


@each
def test_all_randomness_comes_from_the_generator_and_is_never_reused(mechanism):
    def two_releases(rng):
        return [mechanism.perturb(np.zeros(3, dtype=int), 1e9, rng).tolist() for _ in range(2)]

    first, second = two_releases(random.Random(0))
    assert first != second
    assert two_releases(random.Random(0)) == [first, second]
    assert two_releases(random.SystemRandom()) != two_releases(random.SystemRandom())


@each
def test_the_stated_deviation_is_the_measured_one(mechanism):
    assert mechanism.deviation(64) == pytest.approx(Mechanism.deviation(mechanism, 64), rel=0.1)


@each
def test_a_calibration_spends_the_budget_in_the_given_shares(mechanism):
    shares = [0.1, 0.2, 0.7]
    multipliers = mechanism.calibrate(0.3, 1e-6, shares)
    epsilon, delta = mechanism.compose(multipliers, 1e-6)
    assert 0.3 * (1 - 1e-8) <= epsilon <= 0.3 * (1 + 1e-15)
    assert delta == (1e-6 if mechanism == Gaussian() else 0)
    assert np.multiply(multipliers, shares) == pytest.approx([multipliers[0] * 0.1] * 3)


@each
def test_it_pickles_to_an_equal(mechanism):
    assert pickle.loads(pickle.dumps(mechanism)) == mechanism


@pytest.mark.parametrize("mechanism", [Laplace(), Gaussian()], ids=repr)
@pytest.mark.parametrize("values", [np.array([0.5]), np.zeros((2, 2), dtype=int)])
def test_integer_noise_is_for_vectors_of_integers_only(mechanism, values):
    with pytest.raises(InputError, match="vector of integers"):
        mechanism.perturb(values, 1.0, random.Random(0))
