"""The noise of the paper by Han, Topcu and Pappas."""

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
    r"""The paper's noise, for pure ε-privacy from an l2 sensitivity.

    It is registered as ``"l2-laplace"``. It works in floating point, and the last bits of a float
    can leak more than ε says. The guarantee of a solve with this mechanism is therefore not
    ``float_safe``.

    Notes
    -----
    At scale :math:`b`, the noise in :math:`d` dimensions has the density

    .. math:: p(w) \propto \exp(-\|w\|_2 / b) .

    Its direction is uniform, and its length has the Gamma distribution with shape :math:`d` and
    scale :math:`b`. By the triangle inequality, a release with l2 sensitivity :math:`\Delta_2` has
    a privacy loss of :math:`\Delta_2/b`, and the losses of releases add up. That proof is for real
    numbers.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105, Proposition 11 and Algorithm 2.

    Examples
    --------
    >>> import random
    >>> from dpdist.mechanisms import L2Laplace
    >>> L2Laplace().perturb(np.zeros(3), 2.0, random.SystemRandom()).shape
    (3,)
    >>> L2Laplace().deviation(99)
    10.0
    """

    norm: ClassVar[Literal["l1", "l2"]] = "l2"
    exact: ClassVar[bool] = False

    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> Array:
        """Add noise of `scale` :math:`b` to the finite float64 `values`, shape (d,)."""
        centre, scale = vector("values", values), number("scale", scale)
        length = 0.0
        while length == 0:
            direction = [rng.normalvariate(0.0, 1.0) for _ in centre]
            length = math.hypot(*direction)
        radius = rng.gammavariate(centre.size, scale)
        noisy: Array = centre + radius * (np.array(direction) / length)
        return noisy

    def deviation(self, dimension: int) -> float:
        r"""Return :math:`\sqrt{d + 1}`, as the noise's mean squared length is :math:`d(d+1)b^2`."""
        return math.sqrt(dimension + 1)
