"""The noise of Han, Topcu and Pappas."""

import math
import random
from typing import Any, ClassVar, Literal

import attrs
import numpy as np
from numpy.typing import NDArray

from dpdist._support.checks import Array, number, vector
from dpdist.interfaces import Mechanism


@attrs.frozen
class L2Laplace(Mechanism):
    r"""The paper's noise: pure ε from an l2 bound, in floating point.

    At scale :math:`b` the noise in :math:`d` dimensions has the density

    .. math:: p(w) \propto \exp(-\|w\|_2 / b):

    a uniform direction, and a radius from the Gamma distribution with shape :math:`d` and scale
    :math:`b`. By the triangle inequality a release is :math:`\Delta_2/b`-DP, and releases add
    up. That proof is for real numbers. The last bits of a float can leak more, so the guarantee
    of a solve with this mechanism is not ``float_safe``.

    Examples
    --------
    >>> L2Laplace().perturb(np.zeros(3), 2.0, random.SystemRandom()).shape
    (3,)
    >>> L2Laplace().deviation(99)
    10.0
    """

    norm: ClassVar[Literal["l1", "l2"]] = "l2"
    exact: ClassVar[bool] = False

    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> Array:
        """Return the finite `values`, shape (d,), plus noise at the scale :math:`b`."""
        centre, scale = vector("values", values), number("scale", scale)
        length = 0.0
        while length == 0:
            direction = [rng.normalvariate(0.0, 1.0) for _ in centre]
            length = math.hypot(*direction)
        radius = rng.gammavariate(centre.size, scale)
        noisy: Array = centre + radius * (np.array(direction) / length)
        return noisy

    def deviation(self, dimension: int) -> float:
        r""":math:`\sqrt{d + 1}`, since the squared radius has the mean :math:`d(d + 1)b^2`."""
        return math.sqrt(dimension + 1)
