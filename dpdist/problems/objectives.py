"""General costs of the aggregate, and weighted sums of any costs."""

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
    """What stands for an array when objectives are compared or hashed."""
    return values.tobytes()


def _one_or_each(name: str, value: Any, size: int, unit: str) -> Array:
    """Return `size` numbers, from either that many or a single one that serves for all."""
    single = np.isscalar(value) or getattr(value, "ndim", None) == 0
    values = vector(name, [value] * size if single else value)
    if values.size != size:
        raise InputError(
            f"{name} has {values.size} entries for {size} {unit}s. "
            f"Give one number, or one a {unit}."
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
    r"""Pay a price for what is used.

    .. math:: U(x) = \sum_t p_t x_t, \qquad L = 0 .

    With nothing else, every user goes to the same cheap entries. A :class:`~dpdist.Limit` spreads
    them out.

    Parameters
    ----------
    prices : array_like, shape (T,)
        The :math:`p_t`, in cost per unit, of either sign.
    time_series : bool
        Whether neighbouring coordinates are neighbouring times; see :class:`~dpdist.Objective`.

    Examples
    --------
    >>> Linear([0.25, -0.5]).value(np.array([8.0, 2.0]))
    1.0
    """

    prices: Array = attrs.field(eq=_bytes)
    time_series: bool = attrs.field()

    def __init__(self, prices: ArrayLike, *, time_series: bool = False) -> None:
        self.__attrs_init__(vector("prices", prices), bool(time_series))

    @property
    def dimension(self) -> int:
        return self.prices.size

    @property
    def lipschitz(self) -> float:
        return 0.0

    def value(self, x: Array) -> float:
        return float(self.prices @ x)

    def gradient(self, x: Array) -> Array:
        return self.prices.copy()


@attrs.frozen(init=False)
class Tracking(Objective):
    r"""Follow a target, and pay a price for what is used.

    .. math:: U(x) = \tfrac12 \sum_t w_t (x_t - y_t)^2 + \sum_t p_t x_t,
              \qquad L = \max_t w_t .

    Parameters
    ----------
    target : array_like, shape (T,)
        The wanted aggregate :math:`y`, in the units of an allocation.
    weights : float or array_like, shape (T,)
        The :math:`w_t \ge 0`, in cost per squared unit.
    prices : float or array_like, shape (T,)
        The :math:`p_t`, in cost per unit, of either sign.
    time_series : bool
        Whether neighbouring coordinates are neighbouring times; see :class:`~dpdist.Objective`.

    Examples
    --------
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
        return self.target.size

    @property
    def lipschitz(self) -> float:
        return float(self.weights.max())

    def value(self, x: Array) -> float:
        return float(0.5 * self.weights @ np.square(x - self.target) + self.prices @ x)

    def gradient(self, x: Array) -> Array:
        return self.weights * (x - self.target) + self.prices


@attrs.frozen(init=False)
class SmoothPeak(Objective):
    r"""The highest total load, with its corners rounded.

    .. math:: U(x) = \tau \log \sum_t \exp\frac{d_t + x_t}{\tau}, \qquad L = \frac1{2\tau} .

    It lies between the true peak and the peak plus :math:`\tau \log T`. For a unit vector
    :math:`u`, :math:`\tau u^\top \nabla^2 U u` is a variance of the entries of :math:`u`. They
    span at most :math:`\sqrt2`, so that variance is at most 1/2, which gives :math:`L`.

    Parameters
    ----------
    base_load : array_like, shape (T,)
        The public load :math:`d` to which the aggregate is added, in the same units.
    smoothing : float
        The width :math:`\tau > 0`, in those units too. A smaller one follows the true peak more
        closely and takes more rounds. A few percent of the peak is a fair start.
    time_series : bool
        Whether neighbouring coordinates are neighbouring times; see :class:`~dpdist.Objective`.

    Examples
    --------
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
        return self.base_load.size

    @property
    def lipschitz(self) -> float:
        return 0.5 / self.smoothing

    def value(self, x: Array) -> float:
        peak, terms = self._relative_to_peak(x)
        return peak + self.smoothing * math.log(terms.sum())

    def gradient(self, x: Array) -> Array:
        _, terms = self._relative_to_peak(x)
        return terms / float(terms.sum())

    def _relative_to_peak(self, x: Array) -> tuple[float, Array]:
        """The true peak, and the exponentials measured from it so that none overflows."""
        load = self.base_load + x
        peak = float(load.max())
        with np.errstate(over="ignore", under="ignore"):
            return peak, np.exp((load - peak) / self.smoothing)


@attrs.frozen(init=False)
class SoftCapacity(Objective):
    r"""A penalty on total load above a limit.

    .. math:: U(x) = \tfrac12 \sum_t \max(0,\, d_t + x_t - c_t)^2, \qquad L = 1 .

    It is zero for every load that fits, so it usually joins another cost in a
    :class:`WeightedSum`. The limit is not enforced: a larger weight leaves a smaller excess.

    **For a capacity that must hold, give the problem** ``limits=[Limit(upper=capacity -
    base_load)]`` **instead**; see :class:`~dpdist.Limit`. A private solve cannot follow a heavy
    penalty, and then all but ignores the other costs.

    Parameters
    ----------
    base_load : array_like, shape (T,)
        The public load :math:`d` to which the aggregate is added, in the same units.
    capacity : float or array_like, shape (T,)
        The limit :math:`c` on their total.
    time_series : bool
        Whether neighbouring coordinates are neighbouring times; see :class:`~dpdist.Objective`.

    Examples
    --------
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
        return self.base_load.size

    @property
    def lipschitz(self) -> float:
        return 1.0

    def value(self, x: Array) -> float:
        excess = self.gradient(x)
        return 0.5 * float(excess @ excess)

    def gradient(self, x: Array) -> Array:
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
    r"""Several costs at once.

    .. math:: U(x) = \sum_j w_j U_j(x), \qquad L = \sum_j w_j L_j .

    It is a time series if any term is one, since all terms share their coordinates.

    Parameters
    ----------
    terms : sequence of Objective
        Any objectives of one dimension, from dpdist or from plugins.
    weights : float or array_like, shape (len(terms),)
        The :math:`w_j \ge 0`, which also bring the terms to one unit of cost.

    Examples
    --------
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
        return self.terms[0].dimension

    @property
    def lipschitz(self) -> float:
        return float(self.weights @ [term.lipschitz for term in self.terms])

    @property
    def time_series(self) -> bool:
        return any(term.time_series for term in self.terms)

    def value(self, x: Array) -> float:
        return float(self.weights @ [term.value(x) for term in self.terms])

    def gradient(self, x: Array) -> Array:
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
