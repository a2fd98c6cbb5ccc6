"""The rules for a private map from an allocation to the total."""

import numpy as np
from numpy.random import Generator

from dpdist._support.checks import Array
from dpdist.testing._sets.params import count, take
from dpdist.testing._sets.probe import MARGIN, SetProbe, largest
from dpdist.testing._shared.rules import Finding, Violation, skipped

_NO_MAP = skipped("the set has no map.")


def linear_maps(probe: SetProbe, rng: Generator) -> Finding | None:
    if not probe.traits.has_map:
        return _NO_MAP
    params = probe.users(rng, probe.amount(64, 8))
    for name, method, length in (
        ("map_to_total", probe.to_total, probe.width),
        ("map_from_total", probe.from_total, probe.slots),
    ):
        first, second = (_vectors(probe, rng, count(params), length) for _ in range(2))
        points = np.stack([first, second, first + second])
        images = np.stack([method(each, params) for each in points])
        errors = largest(images[0] + images[1] - images[2])
        excess = errors - MARGIN * probe.tolerance * largest(images).max(axis=0)
        row = int(excess.argmax())
        if excess[row] > 0:
            raise Violation(
                f"the third row of points is the sum of the first two, but the third row of {name}"
                f"(points, **params) differs from the sum of its first two by {errors[row]:.3g}.",
                "A map must be linear, with no offset, clipping or absolute value. To model an "
                "offset, give the allocation an extra entry that the set fixes at 1.",
                points=points[:, row],
                params=take(params, [row] * 3),
            )
    return None


def transpose(probe: SetProbe, rng: Generator) -> Finding | None:
    if not probe.traits.has_map:
        return _NO_MAP
    params = probe.users(rng, probe.amount(64, 8))
    x, z = (_vectors(probe, rng, count(params), length) for length in (probe.width, probe.slots))
    forward, backward = probe.to_total(x, params) * z, x * probe.from_total(z, params)
    sizes = np.abs(forward).sum(axis=1) + np.abs(backward).sum(axis=1)
    excess = np.abs(forward.sum(axis=1) - backward.sum(axis=1)) - MARGIN * probe.tolerance * sizes
    row = int(excess.argmax())
    if excess[row] > 0:
        raise Violation(
            f"the inner product of map_to_total(x, **params) with z is {forward[row].sum():.9g}, "
            f"but that of x with map_from_total(z, **params) is {backward[row].sum():.9g}. They "
            "must be equal.",
            "map_from_total must be the transpose of map_to_total, not its inverse. Otherwise "
            "users respond to prices that do not match their effect on the total.",
            x=x[[row]],
            z=z[[row]],
            params=take(params, [row]),
        )
    return None


def _vectors(probe: SetProbe, rng: Generator, rows: int, length: int) -> Array:
    """Dense random rows of many magnitudes, which no map will send to zero by chance."""
    return probe.scale * 10 ** rng.uniform(-2, 2, (rows, 1)) * rng.standard_normal((rows, length))
