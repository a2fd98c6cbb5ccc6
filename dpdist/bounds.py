r"""The paper's bounds on the expected suboptimality, :math:`\mathbb E[U] - U^*`.

These bounds are **orders of magnitude**. The paper states each one inside
:math:`\mathcal O(\cdot)`, and the functions here return the expression inside. They show how the
error scales, but are far too loose to predict it. They describe the ``"projected-gradient"``
algorithm with l2-Laplace noise and steps :math:`c/\sqrt k` at the best :math:`c`. They say nothing
about the default algorithm.

Pass public quantities only. If a `radius` or a `gradient_bound` is measured on users' data, it
leaks through any setting that you choose with it.

Notes
-----
The exponents in the paper's Theorem 7 and its corollaries are correct, and so is the :math:`K` of
Corollary 16. Take care with the following points.

- **The noise term** has the factor :math:`\sqrt2 \cdot T`, not :math:`\sqrt{2T}`. The exact factor
  is :math:`\sqrt{T(T+1)}`, so for large :math:`T` the paper's is too high by :math:`\sqrt2`.
- **Corollary 9** falls as :math:`n^{-1/4}` only if the number of households :math:`m` grows with
  the number of vehicles :math:`n`. With :math:`m` fixed, the bound rises with :math:`n`. Its
  :math:`T^{1/4}` leaves out the norm of the base load, which grows as :math:`\sqrt T`.
- **Each bound holds at its own step constant**, :math:`c = \rho/\hat G`, which depends on :math:`K`
  and ε. That is not the :math:`c` of the paper's experiment.
- **Constant factors are dropped.** :math:`\rho` is a diameter in Proposition 14 but a radius in
  Theorem 7, a factor of up to 2. Corollary 15 drops another factor of 2, and Corollary 16 one of
  1.61.
- **Corollary 16** gives a :math:`K` below 2 if ε is small enough, but Proposition 14 needs
  :math:`K > 1`.

References
----------
Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
https://arxiv.org/abs/1411.4105.

Examples
--------
The paper's experiment has 100,000 vehicles among 500,000 households, over 52 slots from 20:00. A
vehicle draws at most 3.3 kW in each slot, and at most 40 kW summed over the slots, which bounds the
l2 norm of its allocation.

>>> from dpdist import bounds
>>> from dpdist.problems.ev_charging import synthetic_base_load
>>> n, m = 100_000, 500_000
>>> norm = (3.3 * 40) ** 0.5
>>> facts = dict(dimension=52, lipschitz=1 / m**2, sensitivity=38.4, epsilon=0.1)
>>> facts["gradient_bound"] = (np.linalg.norm(synthetic_base_load()[32:84]) + n * norm / m) / m
>>> bounds.best_rounds(**facts)
8
>>> round(bounds.suboptimality(size=n, radius=n**0.5 * norm, rounds=8, **facts), 1)
6.3

That bound is two thirds of the optimal cost itself, and about a hundred times the error that is
measured in :doc:`/gallery/paper_figures`.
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
    r"""Bound the suboptimality after a given number of rounds (Theorem 7).

    .. math:: \eta \sqrt n\, \rho \left( \frac{G}{\sqrt K}
              + \frac{\sqrt2\, T K^{3/2} L \Delta}{2 \varepsilon} \right)

    The first term is the optimization error, which shrinks with more rounds. The second is the
    error from the noise, which grows.

    Parameters
    ----------
    size
        The number of users, :math:`n`.
    dimension
        The length :math:`T` of an allocation.
    radius
        A bound :math:`\rho` on the l2 norm of all users' feasible allocations, stacked into one
        vector. If each has a norm of at most :math:`r`, use :math:`\sqrt n\, r`. It is in the units
        of an allocation.
    gradient_bound
        A bound :math:`G` on the l2 norm of the objective's gradient at any feasible total, in cost
        per unit.
    lipschitz
        The Lipschitz constant :math:`L` of the objective's gradient, in cost per squared unit.
    sensitivity
        The l2 sensitivity :math:`\Delta` of one user's projection, in the units of an allocation.
    epsilon
        The privacy loss. ``math.inf`` leaves only the first term.
    rounds
        The number of broadcasts :math:`K`, at least 2.
    eta
        The averaging parameter :math:`\eta`, at least 1.

    Returns
    -------
    float
        The order of magnitude of the expected suboptimality, in the units of the cost.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105, Theorem 7.

    Examples
    --------
    >>> from dpdist.bounds import suboptimality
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
    r"""Find the number of rounds that minimises the bound of Theorem 7 (Corollary 16).

    Over real numbers, :func:`suboptimality` is smallest at

    .. math:: K = \left( \frac{\sqrt2\, G \varepsilon}{3\, T L \Delta} \right)^{1/2} .

    The bound is loose, so this is seldom the best number of rounds in practice.

    Parameters
    ----------
    dimension, gradient_bound, lipschitz, sensitivity, epsilon
        As for :func:`suboptimality`, but `epsilon` must be finite.

    Returns
    -------
    int
        The better of the two integers on either side of :math:`K`, and at least 2.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105, Corollary 16.

    Examples
    --------
    >>> from dpdist.bounds import best_rounds
    >>> best_rounds(dimension=2, gradient_bound=1, lipschitz=1e-3, sensitivity=1, epsilon=1)
    15
    """
    noise = _noise(dimension, lipschitz, sensitivity, epsilon) / math.sqrt(2)
    balance = number("gradient_bound", gradient_bound) / noise if noise else math.inf
    if math.isinf(balance):
        raise InputError(
            f"At epsilon = {epsilon} the noise is negligible, so more rounds are always "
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
    r"""Bound the suboptimality at the best number of rounds (Corollary 16).

    .. math:: \eta\, T^{1/4} n^{1/2} \rho \left( G^3 L \Delta / \varepsilon \right)^{1/4}

    The minimum of :func:`suboptimality` over real :math:`K` is
    :math:`\tfrac43 (3/\sqrt2)^{1/4} \approx 1.61` times this. If the best :math:`K` is below 2, no
    run attains that minimum, and the corollary does not follow.

    Parameters
    ----------
    size, dimension, radius, gradient_bound, lipschitz, sensitivity, epsilon, eta
        As for :func:`suboptimality`.

    Returns
    -------
    float
        The order of magnitude of the expected suboptimality, in the units of the cost.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105, Corollary 16.

    Examples
    --------
    >>> from dpdist.bounds import best_suboptimality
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
    r"""Show how the suboptimality of EV charging scales at the best rounds (Corollary 9).

    .. math:: \eta\, T^{1/4} \left( \frac{\Delta}{n \varepsilon} \right)^{1/4}

    This is :func:`best_suboptimality` for :class:`~dpdist.problems.ev_charging.LoadVariance`,
    without the factor :math:`r \gamma^{5/4} (\|d\| + \gamma r)^{3/4}`. Here :math:`r` bounds the l2
    norm of an allocation, :math:`d` is the base load, and :math:`\gamma = n/m` is the number of
    vehicles per household. So it can only compare fleets with the same :math:`\gamma`. It also
    understates the effect of :math:`T`, because :math:`\|d\|` grows with :math:`T`.

    Parameters
    ----------
    size, dimension, sensitivity, epsilon, eta
        As for :func:`suboptimality`.

    Returns
    -------
    float
        A relative figure. Only the ratio of two such figures has a meaning.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105, Corollary 9.

    Examples
    --------
    With sixteen times as many vehicles and households, the bound is halved.

    >>> from dpdist.bounds import charging_suboptimality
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
    r"""Bound the suboptimality of any averaged stochastic gradient descent (Corollary 15).

    .. math:: \eta\, \rho\, \hat G / \sqrt K

    The bound is for the paper's Algorithm 3, with the steps of :func:`best_step`.

    Parameters
    ----------
    diameter
        A bound :math:`\rho` on the l2 distance between any two feasible points, in the units of an
        allocation.
    noisy_gradient_bound
        A bound :math:`\hat G` on the root mean square of a noisy gradient's l2 norm, in cost per
        unit.
    rounds, eta
        As for :func:`suboptimality`.

    Returns
    -------
    float
        The order of magnitude of the expected suboptimality, in the units of the cost.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105, Corollary 15.

    Examples
    --------
    >>> from dpdist.bounds import descent_suboptimality
    >>> descent_suboptimality(diameter=2.0, noisy_gradient_bound=5.0, rounds=100)
    1.0
    """
    product = number("diameter", diameter) * number("noisy_gradient_bound", noisy_gradient_bound)
    return _eta(eta) * product / math.sqrt(whole("rounds", rounds, least=2))


def best_step(*, diameter: float, noisy_gradient_bound: float) -> float:
    r"""Find the step constant that minimises the bound for gradient descent (Corollary 15).

    Parameters
    ----------
    diameter, noisy_gradient_bound
        As for :func:`descent_suboptimality`.

    Returns
    -------
    float
        The constant :math:`c = \rho / \hat G` of the steps :math:`c / \sqrt k`. These steps
        multiply the gradient itself. :class:`~dpdist.schedules.InverseSqrt` counts in multiples of
        :math:`1/(nL)` instead, so pass it :math:`c\,nL`.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105, Corollary 15.

    Examples
    --------
    >>> from dpdist.bounds import best_step
    >>> best_step(diameter=2.0, noisy_gradient_bound=5.0)
    0.4
    """
    return number("diameter", diameter) / number("noisy_gradient_bound", noisy_gradient_bound)


def _noise(dimension: int, lipschitz: float, sensitivity: float, epsilon: float) -> float:
    """T * L * sensitivity / epsilon. Privacy enters the bounds only through this product."""
    moved = number("lipschitz", lipschitz) * number("sensitivity", sensitivity)
    return whole("dimension", dimension) * moved / number("epsilon", epsilon, infinite=True)


def _eta(value: float) -> float:
    eta = number("eta", value)
    if eta < 1:
        raise InputError(f"eta is {value!r}. Give a number of 1 or more.")
    return eta
