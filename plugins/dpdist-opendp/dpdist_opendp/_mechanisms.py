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

# Calibration stops within this relative distance of the minimum noise. It also holds back this
# fraction of ε and δ, to cover rounding.
_PRECISION = 1e-9
# OpenDP's conversion to (ε, δ) overflows outside this range of sensitivities, at a scale of 1.
_MIN_DISTANCE, _MAX_DISTANCE = 1e-150, 1e3


@attrs.frozen
class OpenDPLaplace(Mechanism):
    r"""OpenDP's discrete Laplace noise, which gives pure ε-differential privacy.

    At scale :math:`b`, the noise on each coordinate is an integer :math:`w` with
    :math:`P(w) \propto e^{-|w|/b}`. A release with l1 sensitivity :math:`\Delta_1` is then
    :math:`\Delta_1/b`-DP, and the ε of several releases add up. Integers are sampled exactly and
    added to integer sums, so the noise is safe against floating-point leaks.

    It has no settings, and is registered as ``"opendp-laplace"``. OpenDP cannot be seeded, so a
    seed does not make a solve repeatable. :doc:`/reference/plugins` has the other limits.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> users = Users(Box(delta=1.0), {"upper": [[2.0, 2.0]]}, counts=[5000])
    >>> solver = Solver(epsilon=1.0, mechanism="opendp-laplace", rounds=2)
    >>> solver.solve(Problem(Tracking([2000, 5000]), users)).public.guarantee.float_safe
    True
    """

    norm: ClassVar[Literal["l1", "l2"]] = "l1"
    exact: ClassVar[bool] = True

    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> NDArray[np.int64]:
        """Add fresh discrete Laplace noise to a vector of integers.

        Parameters
        ----------
        values
            Integers of shape (d,), in steps of dpdist's rounding grid.
        scale
            The scale :math:`b`, above 0 and in the same units.
        rng
            Not used. OpenDP draws from its own secure generator.

        Returns
        -------
        ndarray
            The noisy values: int64 of shape (d,).
        """
        from dpdist_opendp import _library

        return _library.add_noise(self.norm, values, scale)

    def calibrate(self, epsilon: float, delta: float, shares: Sequence[float]) -> list[float]:
        """Return the same multipliers as :class:`dpdist.mechanisms.Laplace`.

        The two have the same distribution. :meth:`dpdist.Mechanism.calibrate` describes the
        arguments.
        """
        return Laplace().calibrate(epsilon, delta, shares)

    def deviation(self, dimension: int) -> float:
        r"""Return :math:`\sqrt2`, the ratio of standard deviation to scale for a large scale."""
        return math.sqrt(2)


@attrs.frozen
class OpenDPGaussian(Mechanism):
    r"""OpenDP's discrete Gaussian noise, which gives (ε, δ)-differential privacy.

    At scale :math:`\sigma`, the noise on each coordinate is an integer :math:`w` with
    :math:`P(w) \propto e^{-w^2/2\sigma^2}`. Integers are sampled exactly and added to integer sums,
    so the noise is safe against floating-point leaks. It uses the l2 sensitivity, and needs a δ
    above 0.

    It has no settings, and is registered as ``"opendp-gaussian"``. OpenDP cannot be seeded, so a
    seed does not make a solve repeatable. :doc:`/reference/plugins` has the other limits.

    Notes
    -----
    The exact (ε, δ) formula for continuous Gaussian noise has not been proved for the discrete
    distribution, so this class uses zero-concentrated DP. A release whose scale is :math:`m` times
    the sensitivity has :math:`\rho = 1/(2m^2)`, and :math:`\rho` adds up over adaptive releases.
    OpenDP's ``make_zCDP_to_approxDP`` converts the sum to (ε, δ). This needs a little more noise
    than the built-in :class:`dpdist.mechanisms.Gaussian`.

    OpenDP's conversion overflows for a multiplier :math:`m` above about 1e150, so an (ε, δ) that
    needs more noise is refused. It also overflows for a huge ε, which then gets more noise than it
    needs.

    Examples
    --------
    The ε of 100 releases at a multiplier of 10 and δ = 1e-6, here and with the built-in mechanism:

    >>> from dpdist.mechanisms import Gaussian
    >>> from dpdist_opendp import OpenDPGaussian
    >>> round(OpenDPGaussian().compose([10.0] * 100, 1e-6)[0], 4)
    5.2215
    >>> round(Gaussian().compose([10.0] * 100, 1e-6)[0], 4)
    4.8866

    To use it in a solve:

    >>> from dpdist import Solver
    >>> solver = Solver(epsilon=1.0, delta=1e-8, mechanism="opendp-gaussian")
    """

    norm: ClassVar[Literal["l1", "l2"]] = "l2"
    exact: ClassVar[bool] = True

    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> NDArray[np.int64]:
        r"""Add fresh discrete Gaussian noise to a vector of integers.

        Parameters
        ----------
        values
            Integers of shape (d,), in steps of dpdist's rounding grid.
        scale
            The scale :math:`\sigma`, above 0 and in the same units.
        rng
            Not used. OpenDP draws from its own secure generator.

        Returns
        -------
        ndarray
            The noisy values: int64 of shape (d,).
        """
        from dpdist_opendp import _library

        return _library.add_noise(self.norm, values, scale)

    def calibrate(self, epsilon: float, delta: float, shares: Sequence[float]) -> list[float]:
        """Find the smallest noise multipliers that together give (ε, δ).

        Parameters
        ----------
        epsilon, delta
            The budget for all the releases. `delta` must lie strictly between 0 and 1.
        shares
            One positive number per release, with a sum of 1.

        Returns
        -------
        list of float
            For each release, the noise scale divided by the l2 sensitivity. The multipliers are
            inversely proportional to `shares`.
        """
        _check_delta(delta)
        if not 0 < epsilon < math.inf:
            raise InputError(f"epsilon is {epsilon!r}. Give a finite number above 0.")
        unit = math.hypot(*shares) / _largest_distance(float(epsilon), float(delta))
        return [unit / share for share in shares]

    def compose(self, multipliers: Sequence[float], delta: float) -> tuple[float, float]:
        """Compute the privacy that a series of adaptive releases spends.

        Parameters
        ----------
        multipliers
            For each release, the noise scale divided by the l2 sensitivity.
        delta
            The δ at which to compute ε, strictly between 0 and 1.

        Returns
        -------
        tuple of float
            The pair (ε, δ).
        """
        from dpdist_opendp import _library

        _check_delta(delta)
        # One release with scale 1 and this sensitivity has the same rho as all of them together.
        distance = math.hypot(*(1 / multiplier for multiplier in multipliers)) * (1 + 2.0**-50)
        return _library.gaussian_epsilon(distance, float(delta)), float(delta)

    def deviation(self, dimension: int) -> float:
        """Return 1, the ratio of standard deviation to scale for a large scale."""
        return 1.0


def _check_delta(delta: float) -> None:
    if not 0 < delta < 1:
        raise InputError(
            f"delta is {delta!r}, and Gaussian noise needs one between 0 and 1. Give a delta far "
            'below 1/n, such as delta=1e-9, or use mechanism="opendp-laplace" for delta=0.'
        )


@functools.lru_cache(maxsize=256)  # a solver calibrates many plans for one budget
def _largest_distance(epsilon: float, delta: float) -> float:
    """Find by bisection the largest l2 sensitivity for which noise of scale 1 gives (ε, δ)."""
    from dpdist_opendp import _library

    def hidden(distance: float) -> bool:
        spare = 1 - _PRECISION
        return _library.gaussian_epsilon(distance, spare * delta) <= spare * epsilon

    # For any δ that a float can hold, the ε of a small sensitivity is below 100 times its value.
    low, high = max(min(epsilon, 1.0) / 100, _MIN_DISTANCE), _MAX_DISTANCE
    if not hidden(low):
        raise InputError(f"epsilon {epsilon} and delta {delta} need endless noise. Raise them.")
    while high - low > _PRECISION * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if hidden(middle) else (low, middle)
    return low * (1 - _PRECISION)
