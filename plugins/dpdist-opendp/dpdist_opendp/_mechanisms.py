"""The two mechanisms, and the calibration of the Gaussian one."""

import functools
import math
import random
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import attrs
import numpy as np
from numpy.typing import NDArray

from dpdist import InputError, Mechanism
from dpdist.mechanisms import Laplace

# Calibration stops this close to the least noise, and keeps as much of ε and δ back for rounding.
_PRECISION = 1e-9
# Outside these distances OpenDP's conversion to (ε, δ) overflows.
_LEAST_DISTANCE, _GREATEST_DISTANCE = 1e-150, 1e3


@attrs.frozen
class OpenDPLaplace(Mechanism):
    r"""OpenDP's discrete Laplace noise on integers: pure ε, safe against floating-point leaks.

    At scale :math:`b` each coordinate has :math:`P(w) \propto e^{-|w|/b}` on the integers, so a
    release is :math:`\Delta_1/b`-DP and releases add up.

    OpenDP draws from its own secure generator. A seed does not make a solve repeatable.

    Examples
    --------
    >>> OpenDPLaplace().perturb(np.array([10, 20]), 2.0, random.SystemRandom()).shape
    (2,)
    """

    norm: ClassVar[Literal["l1", "l2"]] = "l1"
    exact: ClassVar[bool] = True

    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> NDArray[np.int64]:
        """Return the integers `values`, shape (d,), plus noise. `rng` is not used."""
        from dpdist_opendp import _library

        return _library.add_noise(self.norm, values, scale)

    def calibrate(self, epsilon: float, delta: float, shares: Sequence[float]) -> list[float]:
        """The multipliers of the built-in Laplace noise, which has the same distribution."""
        return Laplace().calibrate(epsilon, delta, shares)

    def deviation(self, dimension: int) -> float:
        r""":math:`\sqrt2`, the limit for a scale of many grid steps."""
        return math.sqrt(2)


@attrs.frozen
class OpenDPGaussian(Mechanism):
    r"""OpenDP's discrete Gaussian noise on integers: (ε, δ), safe against floating-point leaks.

    At scale :math:`\sigma` each coordinate has :math:`P(w) \propto e^{-w^2/2\sigma^2}` on the
    integers. The exact (ε, δ) formula of the continuous Gaussian is not proved for it. What is
    proved is zero-concentrated DP: a release at the multiplier :math:`m` has
    :math:`\rho = 1/(2m^2)`, and :math:`\rho` adds up over adaptive releases. OpenDP's own
    ``make_zCDP_to_approxDP`` turns the total into (ε, δ). That takes a little more noise than
    dpdist's built-in ``"gaussian"``.

    OpenDP draws from its own secure generator. A seed does not make a solve repeatable.

    Examples
    --------
    >>> epsilon, delta = OpenDPGaussian().compose([10.0] * 100, 1e-6)
    >>> round(epsilon, 4)
    5.2215
    """

    norm: ClassVar[Literal["l1", "l2"]] = "l2"
    exact: ClassVar[bool] = True

    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> NDArray[np.int64]:
        """Return the integers `values`, shape (d,), plus noise. `rng` is not used."""
        from dpdist_opendp import _library

        return _library.add_noise(self.norm, values, scale)

    def calibrate(self, epsilon: float, delta: float, shares: Sequence[float]) -> list[float]:
        """The least multipliers, inversely proportional to `shares`, that give (ε, δ)."""
        _check_delta(delta)
        if not 0 < epsilon < math.inf:
            raise InputError(f"epsilon is {epsilon!r}. Give a finite number above 0.")
        unit = math.hypot(*shares) / _largest_distance(float(epsilon), float(delta))
        return [unit / share for share in shares]

    def compose(self, multipliers: Sequence[float], delta: float) -> tuple[float, float]:
        """The ε at `delta` of adaptive releases at these multipliers, and `delta`."""
        from dpdist_opendp import _library

        _check_delta(delta)
        # One release of scale 1 against this distance has the same rho as all of them together.
        distance = math.hypot(*(1 / multiplier for multiplier in multipliers)) * (1 + 2.0**-50)
        return _library.gaussian_epsilon(distance, float(delta)), float(delta)

    def deviation(self, dimension: int) -> float:
        """1, the limit for a scale of many grid steps."""
        return 1.0


def _check_delta(delta: float) -> None:
    if not 0 < delta < 1:
        raise InputError(
            f"delta is {delta!r}, and Gaussian noise needs one between 0 and 1. Give a delta far "
            'below 1/n, such as delta=1e-9, or use mechanism="opendp-laplace" for delta=0.'
        )


@functools.lru_cache(maxsize=256)  # a solver calibrates many plans for one budget
def _largest_distance(epsilon: float, delta: float) -> float:
    """By bisection, the largest l2 distance that noise of scale 1 hides at (ε, δ)."""
    from dpdist_opendp import _library

    def hidden(distance: float) -> bool:
        spare = 1 - _PRECISION
        return _library.gaussian_epsilon(distance, spare * delta) <= spare * epsilon

    # No float δ makes a small distance cost as much as 100 times itself in ε.
    low, high = max(min(epsilon, 1.0) / 100, _LEAST_DISTANCE), _GREATEST_DISTANCE
    if not hidden(low):
        raise InputError(f"epsilon {epsilon} and delta {delta} need endless noise. Raise them.")
    while high - low > _PRECISION * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if hidden(middle) else (low, middle)
    return low * (1 - _PRECISION)
