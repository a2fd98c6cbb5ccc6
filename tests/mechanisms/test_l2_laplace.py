import random

import numpy as np
import pytest
from scipy import stats

from dpdist.errors import InputError
from dpdist.mechanisms import L2Laplace

SCALE = 2.5


def draw(dimension, count=3000):
    rng = random.Random(dimension)
    return np.array([L2Laplace().perturb(np.zeros(dimension), SCALE, rng) for _ in range(count)])


def direction_fit(noise):
    """The least p-value along an axis and a diagonal. On a sphere, (1 + cosine) / 2 is Beta."""
    dimension = noise.shape[1]
    units = noise / np.linalg.norm(noise, axis=1, keepdims=True)
    law = stats.beta((dimension - 1) / 2, (dimension - 1) / 2)
    cosines = units[:, 0], units.sum(axis=1) / np.sqrt(dimension)
    return min(stats.kstest((1 + cosine) / 2, law.cdf).pvalue for cosine in cosines)


@pytest.mark.parametrize("dimension", [1, 2, 52])
def test_the_radius_is_gamma_and_a_scale_30_percent_off_is_rejected(dimension):
    radii = np.linalg.norm(draw(dimension), axis=1)

    def fit(scale):
        return stats.kstest(radii, stats.gamma(dimension, scale=scale).cdf).pvalue

    assert fit(SCALE) > 1e-3
    assert fit(SCALE * 0.7) < 1e-9
    assert fit(SCALE * 1.3) < 1e-9


@pytest.mark.parametrize("dimension", [2, 3, 52])
def test_the_direction_is_uniform_and_one_axis_30_percent_off_is_rejected(dimension):
    noise = draw(dimension, 8000)
    assert direction_fit(noise) > 1e-3
    for factor in 0.7, 1.3:
        assert direction_fit(noise * [factor, *[1] * (dimension - 1)]) < 1e-6


def test_the_direction_is_independent_of_the_radius():
    noise = draw(3)
    radii = np.linalg.norm(noise, axis=1)
    assert stats.spearmanr(radii, np.abs(noise).max(axis=1) / radii).pvalue > 1e-3


def test_laplace_noise_on_each_coordinate_would_be_rejected():
    assert direction_fit(np.random.default_rng(0).laplace(size=(8000, 52))) < 1e-6


def test_one_dimension_is_plain_laplace():
    assert stats.kstest(draw(1)[:, 0], stats.laplace(scale=SCALE).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("values", "scale"), [([np.nan], 1.0), ([], 1.0), ([0.0], 0.0)])
def test_bad_values_and_scales_are_refused(values, scale):
    with pytest.raises(InputError):
        L2Laplace().perturb(np.array(values), scale, random.Random(0))
