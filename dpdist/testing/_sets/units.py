"""The rule that a set gives the same answers in other units."""

import attrs
import numpy as np
from numpy.random import Generator

from dpdist.errors import InputError
from dpdist.interfaces import ConstraintSet
from dpdist.testing._sets import optional
from dpdist.testing._sets.params import Params, alike, copied, take
from dpdist.testing._sets.probe import SetProbe, largest
from dpdist.testing._sets.projection import accepts_samples
from dpdist.testing._shared.rules import Finding, Violation, skipped

#: About a thousand, a million and a billion, and their inverses. Multiplying by a power of two is
#: exact, so a user whose params are only just feasible stays feasible.
_FACTORS = tuple(2.0**power for power in (10, -10, 20, -20, 30, -30))
_FIX = (
    "Look for an absolute tolerance, search interval or minimum value, and make it relative to "
    "each user's own numbers. Rescale each user before you call a solver. Also check that "
    "in_units converts every param and setting that has the units of an allocation, and leaves "
    "the others, such as times, indices and ratios, unchanged."
)


def other_units(probe: SetProbe, rng: Generator) -> Finding:
    if probe.in_units is None:
        return skipped("give in_units= to try the set in larger and smaller units.")
    for factor in _FACTORS:
        converted = _converted(probe, rng, factor)
        try:
            accepts_samples(converted, rng)
            _require_same_projection(probe, converted, rng, factor)
            optional.minimize_linear(converted, rng)
            optional.sum_reports(converted, rng)
        except Violation as violation:
            finding = f"with the set and params of in_units(factor, ...), {violation.finding}"
            raise Violation(
                finding, _FIX, factor=factor, **violation.inputs
            ) from violation.__cause__
    return Finding(f"tried factors from {min(_FACTORS):.0e} to {max(_FACTORS):.0e}.")


def _convert(probe: SetProbe, factor: float, params: Params) -> tuple[ConstraintSet, Params]:
    assert probe.in_units is not None
    match probe.in_units(factor, copied(params)):
        case (ConstraintSet() as constraint, converted):
            return constraint, alike("in_units", converted, params)
        case other:
            raise InputError(
                f"in_units returned {other!r:.60}. Return a pair: the set, and a dict of params."
            )


def _converted(probe: SetProbe, rng: Generator, factor: float) -> SetProbe:
    """A probe of the set in other units. The rule's effort is divided among the factors."""
    return attrs.evolve(
        probe,
        constraint=_convert(probe, factor, probe.draw(rng))[0],
        sample=lambda rng: _convert(probe, factor, probe.draw(rng))[1],
        effort=probe.effort / len(_FACTORS),
    )


def _require_same_projection(
    probe: SetProbe, converted: SetProbe, rng: Generator, factor: float
) -> None:
    params = probe.users(rng, probe.amount(64, 8))
    points = probe.points(rng, params)
    results = probe.project(points, params)
    new_params = _convert(probe, factor, params)[1]
    errors = largest(converted.project(factor * points, new_params) / factor - results)
    excess = errors / probe.boundary_error(points, results)
    row = int(np.argmax(excess))
    if excess[row] > 1:
        raise Violation(
            "project(points, **params) differs from expected, which is factor times the result in "
            f"the original units. The difference is {errors[row] / probe.scale:.3g} times the size "
            "of the set.",
            _FIX,
            points=factor * points[[row]],
            params=take(new_params, [row]),
            expected=factor * results[[row]],
        )
