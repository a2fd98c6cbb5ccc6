import random

import numpy as np
import pytest
from scipy import stats

from dpdist.errors import InputError
from dpdist.privacy import samplers
from dpdist.privacy.samplers import add_noise, discrete_laplace, rounded_normal

CDFS = {
    discrete_laplace: lambda x, scale: stats.dlaplace.cdf(x, 1 / scale),
    rounded_normal: lambda x, scale: stats.norm.cdf(x + 0.5, scale=scale),
}
each_sampler = pytest.mark.parametrize("sampler", CDFS)


def fit(sampler, noise, scale):
    """The p-value of the counts of each integer, with thin tails pooled."""
    cuts = np.arange(-200, 200)
    cdf = CDFS[sampler](cuts, scale)
    keep = np.minimum(cdf, 1 - cdf) * len(noise) > 20
    observed = np.bincount(np.searchsorted(cuts[keep], noise), minlength=keep.sum() + 1)
    return stats.chisquare(observed, np.diff([0, *cdf[keep], 1]) * len(noise)).pvalue


@each_sampler
@pytest.mark.parametrize("scale", [0.4, 1.0, 2.7, 8.0])
def test_each_integer_has_its_probability_and_a_scale_30_percent_off_is_rejected(sampler, scale):
    noise = sampler(scale, 20_000, random.Random(1))
    assert fit(sampler, noise, scale) > 1e-3
    assert fit(sampler, noise, scale * 0.7) < 1e-12
    assert fit(sampler, noise, scale * 1.3) < 1e-12


@each_sampler
def test_ties_between_words_are_broken_without_bias(sampler, monkeypatch):
    # Words of 64 bits almost never tie. Words of one bit do so half of the time.
    monkeypatch.setattr(samplers, "_WIDTH", 1)
    monkeypatch.setattr(samplers, "_words", lambda rng: lambda: rng.getrandbits(1))
    assert fit(sampler, sampler(5.3, 60_000, random.Random(2)), 5.3) > 1e-3


@pytest.mark.parametrize(
    ("sampler", "limit"), [(discrete_laplace, stats.laplace), (rounded_normal, stats.norm)]
)
@pytest.mark.parametrize("scale", [1.9 * 2**20, 2.0**50, 1e30])
def test_large_scales_have_the_right_shape_and_random_last_bits(sampler, limit, scale):
    noise = sampler(scale, 5000, random.Random(3))
    unit = np.array([x / scale for x in noise])
    assert stats.kstest(unit, limit.cdf).pvalue > 1e-3
    assert stats.kstest(unit / 0.7, limit.cdf).pvalue < 1e-6
    assert stats.kstest(unit / 1.3, limit.cdf).pvalue < 1e-6
    assert stats.chisquare(np.bincount([x % 16 for x in noise], minlength=16)).pvalue > 1e-3
    assert abs(np.corrcoef(unit[1:], unit[:-1])[0, 1]) < 0.05


@each_sampler
def test_no_random_float_is_drawn(sampler):
    class BitsOnly(random.Random):
        def random(self):
            raise AssertionError("a float was drawn")

    assert len(sampler(3.3, 500, BitsOnly(0))) == 500


@each_sampler
def test_a_vanishing_scale_gives_zeros(sampler):
    assert sampler(5e-324, 50, random.Random(0)) == [0] * 50


@each_sampler
@pytest.mark.parametrize("scale", [0.0, -1.0, np.nan, np.inf])
def test_a_scale_that_is_no_scale_is_refused(sampler, scale):
    with pytest.raises(InputError, match="scale"):
        sampler(scale, 1, random.Random(0))


def test_sums_are_exact_and_clamp_instead_of_wrapping():
    values = np.array([2**62 + 1, 2**62, -(2**62)])
    assert add_noise(values, [1, 2**62, -(2**80)]).tolist() == [2**62 + 2, 2**63 - 1, 1 - 2**63]
