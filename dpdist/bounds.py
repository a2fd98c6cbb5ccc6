r"""The paper's bounds on the expected suboptimality, :math:`\mathbb E[U] - U^*`.

They are **orders of magnitude**. The paper states each inside :math:`\mathcal O(\cdot)`, and these
functions return what is inside. Use them to see how the error scales, not to predict it. They
describe ``"projected-gradient"`` with l2-Laplace noise and steps :math:`c/\sqrt k` at the best
:math:`c`, and say nothing about the default solver.

Give public quantities only. A `radius` or a `gradient_bound` that is measured on users' data
leaks through any setting that is chosen with it.
"""

import math

from dpdist._support.checks import number, whole
from dpdist.errors import InputError

__all__ = [
    "best_rounds",
    "best_step",
    "best_suboptimality",
    "charging_suboptimality",
    "descent_suboptimality",
    "suboptimality",
]


def suboptimality(
    *,
    size: int,
    dimension: int,
    radius: float,
    gradient_bound: float,
    lipschitz: float,
    sensitivity: float,
    epsilon: float,
    rounds: int,
    eta: float = 1.0,
) -> float:
    r"""Theorem 7: the order of the suboptimality after `rounds` rounds, in the units of the cost.

    .. math:: \eta \sqrt n\, \rho \left( \frac{G}{\sqrt K}
              + \frac{\sqrt2\, T K^{3/2} L \Delta}{2 \varepsilon} \right)

    More rounds shrink the first term, which is the optimisation error, and swell the second,
    which is the noise.

    Parameters
    ----------
    size
        The number of users, :math:`n`.
    dimension
        The length :math:`T` of an allocation.
    radius
        A bound :math:`\rho` on the l2 norm of all feasible allocations, stacked. If each has a
        norm of at most :math:`r`, take :math:`\sqrt n\, r`.
    gradient_bound
        A bound :math:`G` on the l2 norm of the objective's gradient at feasible aggregates.
    lipschitz
        The objective's :math:`L`.
    sensitivity
        The l2 sensitivity :math:`\Delta` of one user's projection.
    epsilon
        The privacy loss. ``math.inf`` leaves only the first term.
    rounds
        The number of broadcasts :math:`K`, at least 2.
    eta
        The averaging parameter :math:`\eta`, at least 1.

    Examples
    --------
    >>> facts = dict(size=100, dimension=2, radius=10, gradient_bound=1, lipschitz=1e-3)
    >>> [round(suboptimality(**facts, sensitivity=1, epsilon=1, rounds=k)) for k in (2, 15, 100)]
    [71, 34, 151]
    """
    rounds = whole("rounds", rounds, least=2)
    noise = _noise(dimension, lipschitz, sensitivity, epsilon) * rounds**2 / math.sqrt(2)
    # Corollary 15 for all users at once, whose gradient is the broadcast repeated n times.
    gradient = math.sqrt(whole("size", size)) * (number("gradient_bound", gradient_bound) + noise)
    return _eta(eta) * number("radius", radius) * gradient / math.sqrt(rounds)


def best_rounds(
    *, dimension: int, gradient_bound: float, lipschitz: float, sensitivity: float, epsilon: float
) -> int:
    r"""Corollary 16: the number of rounds, at least 2, at which :func:`suboptimality` is least.

    It is the better of the two whole numbers around

    .. math:: K = \left( \frac{\sqrt2\, G \varepsilon}{3\, T L \Delta} \right)^{1/2} .

    The bound is loose, so this is seldom the best number in practice.

    Parameters
    ----------
    dimension, gradient_bound, lipschitz, sensitivity, epsilon
        As for :func:`suboptimality`, with a finite `epsilon`.

    Examples
    --------
    >>> best_rounds(dimension=2, gradient_bound=1, lipschitz=1e-3, sensitivity=1, epsilon=1)
    15
    """
    noise = _noise(dimension, lipschitz, sensitivity, epsilon) / math.sqrt(2)
    balance = number("gradient_bound", gradient_bound) / noise if noise else math.inf
    if math.isinf(balance):
        raise InputError(
            f"At epsilon = {epsilon} there is no noise to speak of, so more rounds are always "
            "better. Give a smaller epsilon."
        )
    below = max(2, math.floor(math.sqrt(balance / 3)))
    return min(below, below + 1, key=lambda k: balance / math.sqrt(k) + k**1.5)


def best_suboptimality(
    *,
    size: int,
    dimension: int,
    radius: float,
    gradient_bound: float,
    lipschitz: float,
    sensitivity: float,
    epsilon: float,
    eta: float = 1.0,
) -> float:
    r"""Corollary 16: the order of the suboptimality at the best number of rounds.

    .. math:: \eta\, T^{1/4} n^{1/2} \rho \left( G^3 L \Delta / \varepsilon \right)^{1/4}

    The least value of :func:`suboptimality` over real :math:`K` is
    :math:`\tfrac43 (3/\sqrt2)^{1/4} \approx 1.61` times this. Where that :math:`K` is below 2, no
    run attains it and the corollary does not follow.

    Parameters
    ----------
    size, dimension, radius, gradient_bound, lipschitz, sensitivity, epsilon, eta
        As for :func:`suboptimality`.

    Examples
    --------
    >>> facts = dict(size=100, dimension=2, radius=10, gradient_bound=1, lipschitz=1e-3)
    >>> round(best_suboptimality(**facts, sensitivity=1, epsilon=1), 1)
    21.1
    """
    extent = _eta(eta) * math.sqrt(whole("size", size)) * number("radius", radius)
    noise = _noise(dimension, lipschitz, sensitivity, epsilon)
    return float(extent * number("gradient_bound", gradient_bound) ** 0.75 * noise**0.25)


def charging_suboptimality(
    *, size: int, dimension: int, sensitivity: float, epsilon: float, eta: float = 1.0
) -> float:
    r"""Corollary 9: how the suboptimality of EV charging scales, at the best number of rounds.

    .. math:: \eta\, T^{1/4} \left( \frac{\Delta}{n \varepsilon} \right)^{1/4}

    Only ratios of this mean anything. It is :func:`best_suboptimality` for
    :class:`~dpdist.problems.ev_charging.LoadVariance` without the factor
    :math:`r \gamma^{5/4} (\|d\| + \gamma r)^{3/4}`, where :math:`r` bounds the l2 norm of an
    allocation, :math:`d` is the base load and :math:`\gamma = n/m` is the number of vehicles a
    household. So it compares fleets of the same :math:`\gamma` only, and it understates the
    effect of :math:`T`, with which :math:`\|d\|` grows.

    Parameters
    ----------
    size, dimension, sensitivity, epsilon, eta
        As for :func:`suboptimality`.

    Examples
    --------
    Sixteen times the vehicles and households halve the bound.

    >>> facts = dict(dimension=52, sensitivity=38.4, epsilon=0.1)
    >>> small, large = (charging_suboptimality(size=n, **facts) for n in (1000, 16_000))
    >>> round(large / small, 3)
    0.5
    """
    noise = _noise(dimension, 1.0, sensitivity, epsilon)
    return float(_eta(eta) * (noise / whole("size", size)) ** 0.25)


def descent_suboptimality(
    *, diameter: float, noisy_gradient_bound: float, rounds: int, eta: float = 1.0
) -> float:
    r"""Corollary 15: the order of the suboptimality of any averaged stochastic gradient descent.

    .. math:: \eta\, \rho\, \hat G / \sqrt K

    This is the paper's Algorithm 3 with the steps of :func:`best_step`.

    Parameters
    ----------
    diameter
        A bound :math:`\rho` on the l2 distance between two feasible points.
    noisy_gradient_bound
        A bound :math:`\hat G` on the root mean square of a noisy gradient's l2 norm.
    rounds, eta
        As for :func:`suboptimality`.

    Examples
    --------
    >>> descent_suboptimality(diameter=2.0, noisy_gradient_bound=5.0, rounds=100)
    1.0
    """
    product = number("diameter", diameter) * number("noisy_gradient_bound", noisy_gradient_bound)
    return _eta(eta) * product / math.sqrt(whole("rounds", rounds, least=2))


def best_step(*, diameter: float, noisy_gradient_bound: float) -> float:
    r"""Corollary 15: the constant :math:`c = \rho / \hat G` of the steps :math:`c / \sqrt k`.

    It multiplies the gradient itself. :class:`~dpdist.schedules.InverseSqrt` counts in multiples
    of :math:`1/(nL)`, so give that :math:`c\,nL`.

    Parameters
    ----------
    diameter, noisy_gradient_bound
        As for :func:`descent_suboptimality`.

    Examples
    --------
    >>> best_step(diameter=2.0, noisy_gradient_bound=5.0)
    0.4
    """
    return number("diameter", diameter) / number("noisy_gradient_bound", noisy_gradient_bound)


def _noise(dimension: int, lipschitz: float, sensitivity: float, epsilon: float) -> float:
    """T L delta / epsilon, the one way in which privacy enters the bounds."""
    moved = number("lipschitz", lipschitz) * number("sensitivity", sensitivity)
    return whole("dimension", dimension) * moved / number("epsilon", epsilon, infinite=True)


def _eta(value: float) -> float:
    eta = number("eta", value)
    if eta < 1:
        raise InputError(f"eta is {value!r}. Give a number of 1 or more.")
    return eta
