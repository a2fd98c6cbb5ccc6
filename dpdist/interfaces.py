"""The four interfaces that plugins implement."""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from dpdist._support.checks import Array, IntArray
from dpdist.privacy.encoding import Encoding
from dpdist.privacy.sensitivity import Sensitivity


class Objective(ABC):
    r"""A public, convex, smooth cost :math:`U` of the sum of all allocations.

    Attributes
    ----------
    dimension : int
        The length :math:`T` of an allocation. A field or a property.
    lipschitz : float
        An :math:`L > 0` with :math:`\|\nabla U(x) - \nabla U(y)\|_2 \le L \|x - y\|_2`.
        A field or a property. It sets the step sizes; only ``"projected-gradient"`` relies on
        it for privacy.
    time_series : bool
        True if neighbouring coordinates are neighbouring times. The default solver may then
        measure sums over blocks of them, which carry less noise. False unless overridden.

    Examples
    --------
    >>> class Square(Objective):
    ...     dimension, lipschitz = 2, 1.0
    ...
    ...     def value(self, x):
    ...         return 0.5 * float(x @ x)
    ...
    ...     def gradient(self, x):
    ...         return x
    >>> Square().value(np.array([3.0, 4.0]))
    12.5
    """

    if TYPE_CHECKING:  # read-only here, so that a subclass may use a field or a property

        @property
        def dimension(self) -> int: ...
        @property
        def lipschitz(self) -> float: ...
        @property
        def time_series(self) -> bool: ...

    else:
        time_series = False

    @abstractmethod
    def value(self, x: Array) -> float:
        """The cost of the aggregate `x`, shape (T,)."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """The gradient at `x`, shape (T,). A noisy `x` can lie anywhere, also below zero."""


class ConstraintSet(ABC):
    """A public family of convex sets :math:`C(a)`; each user's params :math:`a` are private.

    Write :meth:`project` and :meth:`sensitivity`. The rest is optional. An instance holds
    public settings only. Params arrive by keyword as read-only float64 arrays with one row a
    user, in batches of any size.

    Attributes
    ----------
    fixed_sum : bool
        True if all points of any one user's set have the same sum, so that adding a constant
        to a signal changes no projection. It affects accuracy only. False unless overridden.

    Examples
    --------
    >>> class Capped(ConstraintSet):
    ...     def project(self, points, *, upper):
    ...         return np.clip(points, 0.0, upper)
    ...
    ...     def sensitivity(self):
    ...         return Sensitivity.clipped(l1=5.0)
    >>> Capped().project(np.array([[2.0, -1.0]]), upper=np.ones((1, 2)))
    array([[1., 0.]])
    """

    if TYPE_CHECKING:

        @property
        def fixed_sum(self) -> bool: ...

    else:
        fixed_sum = False

    # A signature of (*args: Any, **params: Any) lets a typed subclass name its own params.

    @abstractmethod
    def project(self, points: Array, /, *args: Any, **params: Any) -> Array:
        """The nearest point of each user's set to that user's row of `points`.

        `points` and the result have shape (n, T). Row ``i`` of the result may depend on row
        ``i`` of the inputs alone, and the inputs must be left as they are.
        """

    @abstractmethod
    def sensitivity(self) -> Sensitivity:
        """How far one user's params can move their projection. It sees no user data."""

    def validate(self, /, *args: Any, **params: Any) -> None:
        """Refuse params that describe no set, before any noise is drawn.

        Raise :class:`RowError` for one user and :class:`InputError` for a wrong shape. dpdist
        has already refused NaN, infinity and unequal numbers of rows.
        """
        return None

    def minimize_linear(self, direction: Array, /, *args: Any, **params: Any) -> Array | None:
        """For each user, a point of their set with the least inner product with `direction`.

        `direction` has shape (T,) and the result (n, T). With it :func:`optimum` certifies its
        gap. The default returns None: not offered.
        """
        return None

    def sum_reports(
        self, point: Array, encoding: Encoding, counts: IntArray, /, *args: Any, **params: Any
    ) -> IntArray | None:
        """A fused, faster ``counts @ encoding.encode(self.project(points, **params))``.

        Every row of ``points`` is `point`, shape (T,); `counts` has shape (n,), and the result
        is int64 of shape (T,). This method does the clipping itself, so the guarantee rests on
        it. The default returns None, and dpdist takes the steps one by one. Whether it
        returns None must not depend on the values of the params.
        """
        return None


class Mechanism(ABC):
    """A way to add noise, with its calibration and composition.

    A *multiplier* is a noise scale divided by the sensitivity in :attr:`norm`. The defaults
    suit any mechanism for which one release at multiplier :math:`m` is :math:`1/m`-DP, so such
    a mechanism needs only :attr:`norm` and :meth:`perturb`.

    Attributes
    ----------
    norm : {"l1", "l2"}
        The norm in which the mechanism needs the sensitivity.
    exact : bool
        True if it adds integer noise, sampled with no floating-point arithmetic, to integers.
        Only then is a release safe against floating-point leaks. False unless overridden.

    Examples
    --------
    >>> class PlainLaplace(Mechanism):
    ...     norm = "l1"
    ...
    ...     def perturb(self, values, scale, rng):
    ...         return values + [scale * (rng.expovariate(1) - rng.expovariate(1)) for _ in values]
    >>> PlainLaplace().calibrate(1.0, 0.0, [0.25, 0.75])
    [4.0, 1.3333333333333333]
    """

    norm: ClassVar[Literal["l1", "l2"]]
    exact: ClassVar[bool] = False

    @abstractmethod
    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> NDArray[Any]:
        """Return `values`, shape (d,), plus fresh noise of the given `scale`.

        Values and result are int64 if the mechanism is :attr:`exact`, and float64 otherwise.
        `rng` is the operating system's secure generator unless the solve has a seed.
        """

    def calibrate(self, epsilon: float, delta: float, shares: Sequence[float]) -> list[float]:
        """One multiplier a release, such that all of them together are (ε, δ)-DP.

        `shares` are positive and sum to one. Multipliers are inversely proportional to them.
        """
        return [1 / (epsilon * share) for share in shares]

    def compose(self, multipliers: Sequence[float], delta: float) -> tuple[float, float]:
        """The (ε, δ) of adaptive releases at these multipliers, with δ at most `delta`."""
        return math.fsum(1 / multiplier for multiplier in multipliers), 0.0

    def deviation(self, dimension: int) -> float:
        """The standard deviation of one of `dimension` coordinates of the noise, at scale 1.

        The default solver plans with it; it affects accuracy only. The default estimates it by
        perturbing zeros.
        """
        rng, scale = random.Random(0), 2.0**20
        zeros = np.zeros(dimension, dtype=np.int64 if self.exact else np.float64)
        draws = [self.perturb(zeros, scale, rng) for _ in range(max(16, 1024 // dimension))]
        return float(np.sqrt(np.mean(np.square(np.asarray(draws) / scale))))


class StepSchedule(ABC):
    """The step size of each round, in multiples of :math:`1/(nL)`.

    Examples
    --------
    >>> class Harmonic(StepSchedule):
    ...     def step(self, k):
    ...         return 2.0 / k
    >>> Harmonic().step(4)
    0.5
    """

    @abstractmethod
    def step(self, k: int) -> float:
        """The positive step for round `k`, counted from 1. It depends on `k` alone."""
