"""Exact Laplace noise on integers."""

import math
import random
from typing import Any, ClassVar, Literal

import attrs
import numpy as np
from numpy.typing import NDArray

from dpdist._support.checks import IntArray
from dpdist.interfaces import Mechanism
from dpdist.privacy.samplers import add_noise, discrete_laplace


@attrs.frozen
class Laplace(Mechanism):
    r"""Discrete Laplace noise on each coordinate: pure ε, safe against floating-point leaks.

    At scale :math:`b` the noise is an integer vector with

    .. math:: P(w) \propto \exp(-\|w\|_1 / b).

    A shift by an integer vector of l1 norm at most :math:`\Delta_1` changes each probability by
    a factor of at most :math:`e^{\Delta_1/b}`. So a release is :math:`\Delta_1/b`-DP, and
    releases add up. The sampler uses random bits and integer arithmetic only.

    Examples
    --------
    >>> Laplace().calibrate(1.0, 0.0, [0.5, 0.5])
    [2.0, 2.0]
    >>> Laplace().perturb(np.array([10, 20]), 2.0, random.SystemRandom()).dtype
    dtype('int64')
    """

    norm: ClassVar[Literal["l1", "l2"]] = "l1"
    exact: ClassVar[bool] = True

    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> IntArray:
        """Return the integers `values`, shape (d,), plus noise at the scale :math:`b`."""
        return add_noise(values, discrete_laplace(scale, np.size(values), rng))

    def deviation(self, dimension: int) -> float:
        r""":math:`\sqrt2`, the limit for a scale of many grid steps."""
        return math.sqrt(2)
