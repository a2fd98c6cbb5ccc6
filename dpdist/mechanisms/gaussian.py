"""Exact Gaussian noise, rounded to integers, with exact composition."""

import math
import random
import struct
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import attrs
import numpy as np
from numpy.typing import NDArray

from dpdist._support.checks import Array, IntArray, number
from dpdist.errors import InputError
from dpdist.interfaces import Mechanism
from dpdist.privacy.samplers import add_noise, rounded_normal

#: A safety margin that is subtracted from log δ. The error of `_log_delta` is below 1e-12.
_MARGIN = 1e-10
#: More than the relative error of a few floating-point operations.
_ROUNDING = 2.0**-50
#: Gauss-Legendre quadrature on [-1, 1], exact to rounding over a length of at most `_SHORT`.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_SHORT = 0.125


@attrs.frozen
class Gaussian(Mechanism):
    r"""Gaussian noise for (ε, δ)-privacy, safe against floating-point leaks.

    It is registered as ``"gaussian"``, and needs a solver whose ``delta`` is above 0. Each entry
    gets independent noise, which is scaled to the l2 sensitivity.

    Notes
    -----
    The *multiplier* of a release is its standard deviation divided by the sensitivity. Releases at
    the multipliers :math:`m_k`, each of which may depend on the earlier ones, are together exactly
    as private as one release at the multiplier :math:`1/\mu`, where
    :math:`\mu^2 = \sum_k m_k^{-2}`. That single release has

    .. math::

        \delta(\varepsilon) = \Phi(\mu/2 - \varepsilon/\mu)
            - e^\varepsilon\, \Phi(-\mu/2 - \varepsilon/\mu).

    The noise is a *continuous* normal variable. It is drawn digit by digit, with integer
    arithmetic, until its nearest integer is known. Because the values are integers, that rounding
    is post-processing, so the formula holds unchanged. Any numerical error in solving the formula
    leads to more noise, never less.

    Examples
    --------
    A hundred releases at a multiplier of 10 cost ε = 4.9. For ε = 1 they need a multiplier of 42.

    >>> from dpdist.mechanisms import Gaussian
    >>> epsilon, delta = Gaussian().compose([10.0] * 100, 1e-6)
    >>> round(epsilon, 6)
    4.886554
    >>> round(Gaussian().calibrate(1.0, 1e-6, [0.01] * 100)[0], 6)
    42.246789
    """

    norm: ClassVar[Literal["l1", "l2"]] = "l2"
    exact: ClassVar[bool] = True

    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> IntArray:
        """Add integer noise of standard deviation `scale` to the int64 `values`, shape (d,)."""
        return add_noise(values, rounded_normal(scale, np.size(values), rng))

    def calibrate(self, epsilon: float, delta: float, shares: Sequence[float]) -> list[float]:
        """Find the smallest multipliers, inversely proportional to `shares`, that give (ε, δ)."""
        epsilon = number("epsilon", epsilon)
        # Stricter than `compose` in both δ and μ, so that `compose` accepts every calibration.
        limit = _log_of(delta) - 2 * _MARGIN
        mu, _ = _boundary(lambda mu: _log_delta(epsilon, mu) > limit)
        mu *= 1 - 16 * _ROUNDING
        length = math.hypot(*shares)
        multipliers = [length / number("share", share) / mu if mu else math.inf for share in shares]
        if math.inf in multipliers:
            raise InputError(f"epsilon {epsilon} and delta {delta} need endless noise. Raise them.")
        return multipliers

    def compose(self, multipliers: Sequence[float], delta: float) -> tuple[float, float]:
        """Return (ε, `delta`), with the smallest ε that holds for releases at these multipliers."""
        limit = _log_of(delta) - _MARGIN
        mu = math.hypot(*(1 / number("multiplier", m) for m in multipliers)) * (1 + _ROUNDING)
        if mu == 0:
            return 0.0, 0.0
        if _log_delta(0.0, mu) <= limit:
            return 0.0, float(delta)
        _, epsilon = _boundary(lambda epsilon: _log_delta(epsilon, mu) <= limit)
        return epsilon, float(delta)

    def deviation(self, dimension: int) -> float:
        """Return 1. Rounding to integers changes this very little when the scale is large."""
        return 1.0


def _log_of(delta: float) -> float:
    if not 0 < number("delta", delta, zero=True) < 1:
        raise InputError(
            f"delta is {delta!r}, and Gaussian noise needs one between 0 and 1. Give a delta far "
            'below 1/n, such as delta=1e-9, or use mechanism="laplace" for delta=0.'
        )
    return math.log(delta)


def _log_delta(epsilon: float, mu: float) -> float:
    """log δ(ε), with no overflow and little cancellation for any ε >= 0 and μ > 0.

    With a = ε/μ - μ/2 and Mills' ratio R, δ = φ(a) (R(a) - R(a + μ)), which falls as a grows.
    """
    a = epsilon / mu * (1 - _ROUNDING) - mu / 2 * (1 + _ROUNDING)
    if a > 40:
        return -math.inf  # δ is below every positive float
    if a < -30:
        return 0.0
    log_density = -(a * a + math.log(2 * math.pi)) / 2
    if mu > _SHORT:
        near, far = _mills(np.array([a, a + mu]))
        return log_density + math.log(near - far)
    # The difference would cancel, so integrate its derivative, -R'(x) = 1 - x R(x).
    x = a + mu * (_NODES + 1) / 2
    return log_density + math.log(mu) + math.log(_WEIGHTS @ (1 - x * _mills(x)) / 2)


def _mills(x: Array) -> Array:
    """Mills' ratio, Φ(-x) / φ(x)."""
    from scipy.special import erfcx  # slow to import, and only this mechanism needs it

    return np.asarray(math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2)))


def _boundary(beyond: Callable[[float], bool]) -> tuple[float, float]:
    """Find the two adjacent floats between which `beyond` turns from false to true.

    The first may be zero and the second infinite, and those two values are never tested. Positive
    floats are ordered like their bit patterns, so 63 bisections cover them all.
    """

    def as_float(bits: int) -> float:
        return float(struct.unpack("<d", struct.pack("<Q", bits))[0])

    low, high = 0, 0x7FF << 52
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if beyond(as_float(middle)) else (middle, high)
    return as_float(low), as_float(high)
