"""The rules for a private cost. They only evaluate the cost at points inside the set."""

import numpy as np
from numpy.random import Generator

from dpdist._support.checks import Array
from dpdist.testing._sets.params import Params, count, take
from dpdist.testing._sets.probe import MARGIN, SetProbe, largest
from dpdist.testing._shared.patterns import patterns
from dpdist.testing._shared.rules import Finding, Violation, skipped

_NO_COST = skipped("the set has no private cost.")
_CALL = "project_with_cost(points, weight, **params)"
#: The weights that are tried, in multiples of `typical_weight`.
_WEIGHTS = (1.0, 0.1, 10.0, 1e-3, 1e3)
#: At this multiple, a correct result is indistinguishable from the plain projection.
_VANISHING_WEIGHT = 1e-16
#: How many other points of a user's set each point is compared with.
_RIVALS = 12


def typical_weight(probe: SetProbe) -> float:
    """A weight at which cost and distance matter about equally."""
    rng = np.random.default_rng(probe.seed)
    params = probe.users(rng, probe.amount(16, 4))
    rivals = _around(probe, rng, probe.project(probe.points(rng, params), params), params)
    ranges = np.ptp(_costs(probe, rivals, params), axis=1)
    return float(probe.scale**2 / ranges.mean()) if ranges.any() else 1.0


def convex_cost(probe: SetProbe, rng: Generator) -> Finding | None:
    if not probe.traits.has_cost:
        return _NO_COST
    params = probe.users(rng, probe.amount(96, 8))
    centres = probe.project(probe.points(rng, params), params)
    first, second = (_around(probe, rng, centres, params) for _ in range(2))
    triples = np.stack([first, (first + second) / 2, second])
    costs = np.stack([_costs(probe, each, params) for each in triples])
    sizes = np.abs(costs).max(axis=(0, 2))[:, None]
    allowed = MARGIN * probe.tolerance * (sizes + probe.tolerance * sizes.max())
    excess = costs[1] - (costs[0] + costs[2]) / 2 - allowed
    user, rival = np.unravel_index(excess.argmax(), excess.shape)
    if excess[user, rival] > 0:
        left, middle, right = costs[:, user, rival]
        raise Violation(
            f"private_cost(points, **params) is {left:.9g}, {middle:.9g} and {right:.9g}. The "
            "second point is midway between the others, so its cost must not exceed their mean.",
            "The cost must be convex, so check the signs of its terms. If you model a benefit as a "
            "negative cost, the benefit must be concave.",
            points=triples[:, user, rival],
            params=take(params, [user] * 3),
        )
    return None


def project_with_cost(probe: SetProbe, rng: Generator) -> Finding | None:
    if not probe.traits.has_cost:
        return _NO_COST
    typical = typical_weight(probe)
    for factor in (_VANISHING_WEIGHT, *_WEIGHTS):
        weight, params = factor * typical, probe.users(rng, probe.amount(48, 6))
        points = probe.points(rng, params)
        results = probe.project_with_cost(points, params, weight)
        # A weight moves the point that is projected by about `factor` times the size of the set.
        errors = probe.error(points, results) + probe.tolerance * factor * probe.scale
        if factor == _VANISHING_WEIGHT:
            expected = probe.project(points, params)
            finding = "does not tend to project as the weight goes to 0: they differ"
        else:
            expected = probe.project(results, params)
            finding = "is outside the set"
        excess = largest(results - expected) / (MARGIN * errors)
        row = int(excess.argmax())
        if excess[row] > 1:
            raise Violation(
                f"{_CALL} {finding}, by {largest(results - expected)[row]:.3g}.",
                "Minimise over the same set as project, and multiply the whole cost by the weight."
                + probe.inexact(excess[row]),
                points=points[[row]],
                weight=weight,
                params=take(params, [row]),
            )
        _require_minimum(probe, rng, points, weight, params, expected, errors)
    return None


def _require_minimum(
    probe: SetProbe,
    rng: Generator,
    points: Array,
    weight: float,
    params: Params,
    results: Array,
    errors: Array,
) -> None:
    """x is the minimiser for v exactly if t (f(y) - f(x)) >= <v - x, y - x> for all feasible y."""
    rivals = _around(probe, rng, results, params)
    offsets, residuals = rivals - results[:, None], points - results
    costs = weight * probe.costs(results, params)[:, None]
    rises = weight * _costs(probe, rivals, params) - costs
    gains = np.einsum("ud,urd->ur", residuals, offsets) - rises
    # Each entry of a result may have an error, whose effect is that error times each term's slope.
    errors = errors[:, None] * np.sqrt(probe.width)
    lengths = np.linalg.norm(offsets, axis=-1) + errors
    slopes = np.linalg.norm(residuals, axis=-1) + (np.abs(rises) / lengths).max(axis=1)
    excess = gains / (errors * (slopes[:, None] + lengths) + probe.tolerance * np.abs(costs))
    user, rival = np.unravel_index(excess.argmax(), excess.shape)
    if excess[user, rival] > 1:
        raise Violation(
            f"{_CALL} does not minimise weight * private_cost(x) + |x - points|**2 / 2. That sum "
            "decreases from the result toward rival, which is also in the set.",
            "Look for a wrong sign, a missing factor of 2, or a cost that differs from "
            "private_cost. Projecting the unconstrained minimiser onto the set is only correct for "
            "a linear cost, or a quadratic with the same stiffness in all entries."
            + probe.inexact(excess[user, rival]),
            points=points[[user]],
            weight=weight,
            params=take(params, [user]),
            rival=rivals[user, [rival]],
        )


def _around(probe: SetProbe, rng: Generator, centres: Array, params: Params) -> Array:
    """Points of each user's set, near and far from their centre. Shape (users, rivals, d)."""
    rows = count(params) * _RIVALS
    steps = probe.scale * 10 ** rng.uniform(-3, 0.5, (rows, 1)) * patterns(rng, rows, probe.width)
    rivals = probe.project(centres.repeat(_RIVALS, axis=0) + steps, _repeated(params))
    return rivals.reshape(count(params), _RIVALS, probe.width)


def _costs(probe: SetProbe, rivals: Array, params: Params) -> Array:
    return probe.costs(rivals.reshape(-1, probe.width), _repeated(params)).reshape(-1, _RIVALS)


def _repeated(params: Params) -> Params:
    return take(params, np.arange(count(params)).repeat(_RIVALS))
