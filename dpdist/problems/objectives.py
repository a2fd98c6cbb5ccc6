"""General-purpose costs of the total, and weighted sums of any costs."""

import math
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from dpdist._support.checks import Array, number, vector
from dpdist.errors import InputError, PluginError
from dpdist.interfaces import Objective


def _bytes(values: Array) -> bytes:
    """The key by which an array is compared and hashed."""
    return values.tobytes()


def _one_or_each(name: str, value: Any, size: int, unit: str) -> Array:
    """Return `size` numbers, given either that many or a single one to repeat."""
    single = np.isscalar(value) or getattr(value, "ndim", None) == 0
    values = vector(name, [value] * size if single else value)
    if values.size != size:
        raise InputError(
            f"{name} has {values.size} entries for {size} {unit}s. "
            f"Give one number, or one per {unit}."
        )
    return values


def _weights(value: ArrayLike, size: int, unit: str) -> Array:
    weights = _one_or_each("weights", value, size, unit)
    if weights.min() < 0:
        index = int(weights.argmin())
        raise InputError(
            f"weights[{index}] is {weights[index]}, which makes the cost non-convex. "
            "Give weights of 0 or more."
        )
    return weights


@attrs.frozen(init=False)
class Linear(Objective):
    r"""A fixed price per unit in each slot. Registered as ``"linear"``.

    .. math:: U(x) = \sum_t p_t x_t, \qquad L = 0 .

    Here :math:`x` is the total of all allocations. With this objective alone, every user moves to
    the same cheap slots. Add a :class:`~dpdist.Limit` to spread them out.

    Parameters
    ----------
    prices : array_like, shape (T,)
        The prices :math:`p_t`, in cost per unit of the total. They may be negative.
    time_series : bool
        Whether neighbouring slots are neighbouring times; see :class:`~dpdist.Objective`.

    Examples
    --------
    >>> from dpdist.problems import Linear
    >>> Linear([0.25, -0.5]).value(np.array([8.0, 2.0]))
    1.0
    """

    prices: Array = attrs.field(eq=_bytes)
    time_series: bool = attrs.field()

    def __init__(self, prices: ArrayLike, *, time_series: bool = False) -> None:
        self.__attrs_init__(vector("prices", prices), bool(time_series))

    @property
    def dimension(self) -> int:
        """The number of slots, T."""
        return self.prices.size

    @property
    def lipschitz(self) -> float:
        """The Lipschitz constant :math:`L` of the gradient."""
        return 0.0

    def value(self, x: Array) -> float:
        """Compute the cost of the total `x`, shape (T,)."""
        return float(self.prices @ x)

    def gradient(self, x: Array) -> Array:
        """Compute the gradient, shape (T,), at the total `x`."""
        return self.prices.copy()


@attrs.frozen(init=False)
class Tracking(Objective):
    r"""The squared distance from a target, plus optional prices. Registered as ``"tracking"``.

    .. math:: U(x) = \tfrac12 \sum_t w_t (x_t - y_t)^2 + \sum_t p_t x_t,
              \qquad L = \max_t w_t .

    Here :math:`x` is the total of all allocations.

    Parameters
    ----------
    target : array_like, shape (T,)
        The desired total :math:`y`, in the units of an allocation.
    weights : float or array_like, shape (T,)
        The weights :math:`w_t \ge 0`, in cost per squared unit.
    prices : float or array_like, shape (T,)
        The prices :math:`p_t`, in cost per unit. They may be negative.
    time_series : bool
        Whether neighbouring slots are neighbouring times; see :class:`~dpdist.Objective`.

    Examples
    --------
    >>> from dpdist.problems import Tracking
    >>> cost = Tracking([1.0, 2.0], weights=[2.0, 0.0], prices=0.5)
    >>> cost.value(np.array([3.0, 4.0]))
    7.5
    >>> cost.gradient(np.array([3.0, 4.0]))
    array([4.5, 0.5])
    """

    target: Array = attrs.field(eq=_bytes)
    weights: Array = attrs.field(eq=_bytes)
    prices: Array = attrs.field(eq=_bytes)
    time_series: bool = attrs.field()

    def __init__(
        self,
        target: ArrayLike,
        weights: ArrayLike = 1.0,
        prices: ArrayLike = 0.0,
        *,
        time_series: bool = False,
    ) -> None:
        target = vector("target", target)
        weights = _weights(weights, target.size, "slot")
        prices = _one_or_each("prices", prices, target.size, "slot")
        self.__attrs_init__(target, weights, prices, bool(time_series))

    @property
    def dimension(self) -> int:
        """The number of slots, T."""
        return self.target.size

    @property
    def lipschitz(self) -> float:
        """The Lipschitz constant :math:`L` of the gradient."""
        return float(self.weights.max())

    def value(self, x: Array) -> float:
        """Compute the cost of the total `x`, shape (T,)."""
        return float(0.5 * self.weights @ np.square(x - self.target) + self.prices @ x)

    def gradient(self, x: Array) -> Array:
        """Compute the gradient, shape (T,), at the total `x`."""
        return self.weights * (x - self.target) + self.prices


@attrs.frozen(init=False)
class SmoothPeak(Objective):
    r"""A smooth approximation of the peak load. Registered as ``"smooth-peak"``.

    .. math:: U(x) = \tau \log \sum_t \exp\frac{d_t + x_t}{\tau}, \qquad L = \frac1{2\tau} .

    Here :math:`x` is the total of all allocations. The value lies between the true peak of
    :math:`d + x` and that peak plus :math:`\tau \log T`.

    Parameters
    ----------
    base_load : array_like, shape (T,)
        The public load :math:`d` to which the total is added, in the same units.
    smoothing : float
        The width :math:`\tau > 0`, also in those units. A smaller width follows the true peak more
        closely, but needs more rounds. A few percent of the peak is a good start.
    time_series : bool
        Whether neighbouring slots are neighbouring times; see :class:`~dpdist.Objective`.

    Notes
    -----
    **Why** :math:`L = 1/(2\tau)`. For a unit vector :math:`u`, :math:`\tau u^\top \nabla^2 U u` is
    a weighted variance of the entries of :math:`u`. Those entries span a range of at most
    :math:`\sqrt2`, so the variance is at most 1/2.

    Examples
    --------
    >>> from dpdist.problems import SmoothPeak
    >>> round(SmoothPeak([5.0, 1.0], smoothing=0.1).value(np.array([0.0, 2.0])), 6)
    5.0
    """

    base_load: Array = attrs.field(eq=_bytes)
    smoothing: float
    time_series: bool = attrs.field()

    def __init__(self, base_load: ArrayLike, smoothing: float, *, time_series: bool = True) -> None:
        base_load = vector("base_load", base_load)
        self.__attrs_init__(base_load, number("smoothing", smoothing), bool(time_series))

    @property
    def dimension(self) -> int:
        """The number of slots, T."""
        return self.base_load.size

    @property
    def lipschitz(self) -> float:
        """The Lipschitz constant :math:`L` of the gradient."""
        return 0.5 / self.smoothing

    def value(self, x: Array) -> float:
        """Compute the cost of the total `x`, shape (T,)."""
        peak, terms = self._relative_to_peak(x)
        return peak + self.smoothing * math.log(terms.sum())

    def gradient(self, x: Array) -> Array:
        """Compute the gradient, shape (T,), at the total `x`."""
        _, terms = self._relative_to_peak(x)
        return terms / float(terms.sum())

    def _relative_to_peak(self, x: Array) -> tuple[float, Array]:
        """The true peak, and the exponentials of the load minus that peak, so none overflows."""
        load = self.base_load + x
        peak = float(load.max())
        with np.errstate(over="ignore", under="ignore"):
            return peak, np.exp((load - peak) / self.smoothing)


@attrs.frozen(init=False)
class SoftCapacity(Objective):
    r"""A quadratic penalty on load above a capacity. Registered as ``"soft-capacity"``.

    .. math:: U(x) = \tfrac12 \sum_t \max(0,\, d_t + x_t - c_t)^2, \qquad L = 1 .

    Here :math:`x` is the total of all allocations. The penalty is zero for any load that fits, so
    it is usually combined with another cost in a :class:`WeightedSum`. The capacity is not
    enforced: a larger weight only makes the excess smaller.

    **If the capacity must hold, use a** :class:`~dpdist.Limit` **instead**, as in
    ``limits=[Limit(upper=capacity - base_load)]``. A private solve copes badly with a heavy
    penalty, and then almost ignores the other costs.

    Parameters
    ----------
    base_load : array_like, shape (T,)
        The public load :math:`d` to which the total is added, in the same units.
    capacity : float or array_like, shape (T,)
        The capacity :math:`c` for the base load and the total together, also in those units.
    time_series : bool
        Whether neighbouring slots are neighbouring times; see :class:`~dpdist.Objective`.

    Examples
    --------
    >>> from dpdist.problems import SoftCapacity
    >>> SoftCapacity([8.0, 2.0], capacity=10.0).gradient(np.array([5.0, 5.0]))
    array([3., 0.])
    """

    base_load: Array = attrs.field(eq=_bytes)
    capacity: Array = attrs.field(eq=_bytes)
    time_series: bool = attrs.field()

    def __init__(
        self, base_load: ArrayLike, capacity: ArrayLike, *, time_series: bool = True
    ) -> None:
        base_load = vector("base_load", base_load)
        capacity = _one_or_each("capacity", capacity, base_load.size, "slot")
        self.__attrs_init__(base_load, capacity, bool(time_series))

    @property
    def dimension(self) -> int:
        """The number of slots, T."""
        return self.base_load.size

    @property
    def lipschitz(self) -> float:
        """The Lipschitz constant :math:`L` of the gradient."""
        return 1.0

    def value(self, x: Array) -> float:
        """Compute the cost of the total `x`, shape (T,)."""
        excess = self.gradient(x)
        return 0.5 * float(excess @ excess)

    def gradient(self, x: Array) -> Array:
        """Compute the gradient, shape (T,), at the total `x`."""
        return np.maximum(self.base_load + x - self.capacity, 0.0)


def _terms(value: Iterable[Objective]) -> tuple[Objective, ...]:
    terms = tuple(value) if isinstance(value, Iterable) else ()
    if not terms:
        raise InputError("terms lists no objective. Give a list such as [Tracking(...), ...].")
    for index, term in enumerate(terms):
        if not isinstance(term, Objective):
            raise InputError(
                f"terms[{index}] is a {type(term).__name__}. "
                "Give instances of Objective, and put their weights in weights=."
            )
        if term.dimension != terms[0].dimension:
            raise InputError(
                f"terms[{index}] has {term.dimension} slots and terms[0] has "
                f"{terms[0].dimension}. Build every term on the same slots."
            )
    return terms


@attrs.frozen(init=False)
class WeightedSum(Objective):
    r"""A weighted sum of several objectives. Registered as ``"weighted-sum"``.

    .. math:: U(x) = \sum_j w_j U_j(x), \qquad L = \sum_j w_j L_j .

    Parameters
    ----------
    terms : sequence of Objective
        Any objectives with the same dimension, from dpdist or from plugins.
    weights : float or array_like, shape (len(terms),)
        The weights :math:`w_j \ge 0`. They also convert the terms to a common unit of cost.

    Examples
    --------
    >>> from dpdist.problems import SoftCapacity, Tracking, WeightedSum
    >>> cost = WeightedSum([Tracking([0.0, 0.0]), SoftCapacity([0.0, 0.0], 3.0)], weights=[1, 10])
    >>> cost.value(np.array([4.0, 2.0])), cost.lipschitz
    (15.0, 11.0)
    """

    terms: tuple[Objective, ...]
    weights: Array = attrs.field(eq=_bytes)

    def __init__(self, terms: Iterable[Objective], weights: ArrayLike = 1.0) -> None:
        terms = _terms(terms)
        self.__attrs_init__(terms, _weights(weights, len(terms), "term"))

    @property
    def dimension(self) -> int:
        """The number of slots, T."""
        return self.terms[0].dimension

    @property
    def lipschitz(self) -> float:
        """The Lipschitz constant :math:`L` of the gradient."""
        return float(self.weights @ [term.lipschitz for term in self.terms])

    @property
    def time_series(self) -> bool:
        """True if any term is a time series, since all the terms share their slots."""
        return any(term.time_series for term in self.terms)

    def value(self, x: Array) -> float:
        """Compute the cost of the total `x`, shape (T,)."""
        return float(self.weights @ [term.value(x) for term in self.terms])

    def gradient(self, x: Array) -> Array:
        """Compute the gradient, shape (T,), at the total `x`."""
        gradients = [np.asarray(term.gradient(x)) for term in self.terms]
        for term, gradient in zip(self.terms, gradients, strict=True):
            # The solver checks only the sum, and would blame this class for a term's fault.
            if gradient.shape != x.shape:
                raise PluginError(
                    f"{type(term).__name__}.gradient returned shape {gradient.shape}. "
                    f"It must return shape {x.shape}."
                )
            if not np.isfinite(gradient).all():
                raise PluginError(f"{type(term).__name__}.gradient returned NaN or infinity.")
        total: Array = self.weights @ np.stack(gradients)
        return total
