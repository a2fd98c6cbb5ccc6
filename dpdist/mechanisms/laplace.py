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
    r"""Discrete Laplace noise for pure ε-privacy, safe against floating-point leaks.

    It is registered as ``"laplace"``. Each entry gets independent noise, which is scaled to the l1
    sensitivity.

    Notes
    -----
    At scale :math:`b`, the noise is an integer vector with

    .. math:: P(w) \propto \exp(-\|w\|_1 / b).

    Shifting it by an integer vector whose l1 norm is at most :math:`\Delta_1` changes each
    probability by a factor of at most :math:`e^{\Delta_1/b}`. So a release has a privacy loss of
    :math:`\Delta_1/b`, and the losses of releases add up. The sampler uses only random bits and
    integer arithmetic.

    Examples
    --------
    Two equal releases at a total ε of 1 each need a scale of twice the sensitivity.

    >>> import random
    >>> from dpdist.mechanisms import Laplace
    >>> Laplace().calibrate(1.0, 0.0, [0.5, 0.5])
    [2.0, 2.0]
    >>> Laplace().perturb(np.array([10, 20]), 2.0, random.SystemRandom()).dtype
    dtype('int64')
    """

    norm: ClassVar[Literal["l1", "l2"]] = "l1"
    exact: ClassVar[bool] = True

    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> IntArray:
        """Add integer noise of `scale` :math:`b` to the int64 `values`, shape (d,)."""
        return add_noise(values, discrete_laplace(scale, np.size(values), rng))

    def deviation(self, dimension: int) -> float:
        r"""Return :math:`\sqrt2`, which the discrete noise approaches when the scale is large."""
        return math.sqrt(2)
