import math
from decimal import Decimal, localcontext

import pytest
from scipy import integrate, stats

from dpdist.errors import InputError
from dpdist.mechanisms import Gaussian


def normal_tail(x):
    """Φ(-x) in 100 digits: by Taylor's series near zero, by Laplace's fraction beyond."""
    if x < 0:
        return 1 - normal_tail(-x)
    # The Gauss-Legendre iteration for π.
    a, b, t = Decimal(1), Decimal("0.5").sqrt(), Decimal("0.25")
    for k in range(8):
        a, b, t = (a + b) / 2, (a * b).sqrt(), t - 2**k * ((a - b) / 2) ** 2
    density = (-x * x / 2).exp() / (2 * a * a / t).sqrt()
    if x < 8:
        term = total = x
        for k in range(3, 700, 2):
            term *= x * x / k
            total += term
        return Decimal("0.5") - density * total
    fraction = x
    for k in range(600, 0, -1):
        fraction = x + k / fraction
    return density / fraction


def true_delta(epsilon, multipliers):
    with localcontext(prec=100, Emin=-(10**15), Emax=10**15):
        mu = sum(1 / Decimal(m) ** 2 for m in multipliers).sqrt()
        a = Decimal(epsilon) / mu - mu / 2
        return normal_tail(a) - Decimal(epsilon).exp() * normal_tail(a + mu)


def test_the_check_values():
    assert Gaussian().compose([10.0] * 100, 1e-6) == (pytest.approx(4.886554, abs=5e-7), 1e-6)
    assert Gaussian().calibrate(1, 1e-6, [0.01] * 100) == pytest.approx([42.246789] * 100, abs=5e-7)


def test_delta_is_the_excess_of_one_density_over_the_other():
    (sigma,) = Gaussian().calibrate(0.5, 1e-3, [1.0])

    def excess(x):
        return max(stats.norm.pdf(x, 1, sigma) - math.exp(0.5) * stats.norm.pdf(x, 0, sigma), 0)

    assert integrate.quad(excess, 0, 20 * sigma)[0] == pytest.approx(1e-3, rel=1e-5)


@pytest.mark.parametrize("epsilon", [1e-30, 1e-9, 1e-3, 0.1, 0.6, 1, 5, 50, 800, 1e6, 1e9])
@pytest.mark.parametrize("delta", [1e-300, 1e-30, 1e-9, 1e-3, 0.5, 0.999])
def test_calibration_and_composition_are_tight_and_never_optimistic(epsilon, delta):
    multipliers = Gaussian().calibrate(epsilon, delta, [0.2, 0.3, 0.5])
    assert delta * (1 - 1e-6) <= true_delta(epsilon, multipliers) <= delta
    composed, _ = Gaussian().compose(multipliers, delta)
    assert composed <= epsilon
    assert true_delta(composed, multipliers) <= delta


@pytest.mark.parametrize("epsilon", [1e-300, 1e20, 1e100, 1e300])
@pytest.mark.parametrize("delta", [5e-324, 1e-6, 1 - 2**-53])
def test_the_ends_of_the_float_range_stay_within_the_request(epsilon, delta):
    multipliers = Gaussian().calibrate(epsilon, delta, [0.5, 0.5])
    assert all(0 < multiplier < math.inf for multiplier in multipliers)
    assert Gaussian().compose(multipliers, delta)[0] <= epsilon


def test_noise_beyond_the_float_range_is_refused():
    with pytest.raises(InputError, match="endless noise"):
        Gaussian().calibrate(5e-324, 5e-324, [1.0])


def test_no_release_costs_nothing_and_no_noise_costs_everything():
    assert Gaussian().calibrate(1.0, 1e-6, []) == []
    assert Gaussian().compose([], 1e-6) == (0, 0)
    assert Gaussian().compose([5e-324], 1e-6)[0] == math.inf


@pytest.mark.parametrize("delta", [0, 1, 2.0])
def test_a_delta_that_gaussian_noise_cannot_use_is_refused_with_the_remedy(delta):
    with pytest.raises(InputError, match=r"delta=1e-9.*laplace"):
        Gaussian().calibrate(1.0, delta, [1.0])
    with pytest.raises(InputError, match=r"delta=1e-9.*laplace"):
        Gaussian().compose([1.0], delta)
