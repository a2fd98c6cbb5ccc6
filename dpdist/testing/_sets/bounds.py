"""The rules for the bounds that a set declares or enforces by clipping."""

import attrs
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dpdist.errors import InputError
from dpdist.model.answers import PLAIN, spread
from dpdist.privacy.encoding import clip
from dpdist.testing._sets.costs import typical_weight
from dpdist.testing._sets.params import Params, count, take
from dpdist.testing._sets.probe import MARGIN, SetProbe, largest
from dpdist.testing._sets.projection import public_sensitivity
from dpdist.testing._sets.search import BoundSearch
from dpdist.testing._shared.patterns import patterns
from dpdist.testing._shared.rules import (
    CAVEAT,
    Finding,
    Violation,
    skipped,
)

#: Below this share of its bound, a search is reported as far from it.
_LOOSE = 0.5
#: A search that loses more than this share of its rounds to errors is reported as weakened.
_MOST_LOST = 0.1


def bound_holds(probe: SetProbe, rng: Generator, *, order: int) -> Finding:
    norm = f"l{order}"
    bound = probe.sensitivity.l1 if order == 1 else probe.sensitivity.l2
    if bound is None:
        return skipped("not declared; dpdist derives it from the other norm.")
    if probe.traits != PLAIN:
        public_sensitivity(probe, rng)  # which requires clipping
        return _clipped_answers(probe, rng, order, bound)
    if probe.sensitivity.is_clipped:
        return _clipped_bound(probe, rng, order, bound)
    if probe.neighbour is None:
        raise InputError(
            "The set declares a bound, which holds between adjacent params only. Give the check "
            "neighbour=, a function of (rng, params) that returns adjacent params, or have "
            "sensitivity() return Sensitivity.clipped(...)."
        )
    search = BoundSearch(probe, rng, order, bound)
    best = search.run()
    if best.scores[0] > search.allowed:
        best = search.simplified(best)
        found = search.distances(best)[0]
        raise Violation(
            f"it declares {norm} = {bound:.6g}, but project(points, **params) and "
            f"project(points, **neighbour) differ by {found:.6g} in that norm after the clamp "
            f"to [{probe.sensitivity.lower:g}, {probe.sensitivity.upper:g}].",
            f"Derive the bound again; it is at least {found:.6g}. Without a proof, use "
            "Sensitivity.clipped. If these params are not adjacent, mend neighbour, and if they "
            f"describe no set, refuse them in validate. {CAVEAT}",
            points=best.points,
            params=best.params,
            neighbour=best.others,
        )
    found = float(search.distances(best)[0])
    note = f"the search reached {found:.6g} of the declared {bound:.6g} ({found / bound:.1%})."
    if found < _LOOSE * bound:
        note += " Either the bound is loose, or sample and neighbour miss the worst case."
    if len(search.errors) > _MOST_LOST * search.generations:
        note += (
            f" The search is weakened: it lost {len(search.errors)} of {search.generations} rounds "
            f"to errors in sample, neighbour or the set, such as {search.errors[0]:.200}"
        )
    return Finding(note, tightness={norm: found / bound})


def _clipped_bound(probe: SetProbe, rng: Generator, order: int, bound: float) -> Finding:
    """Clipping cannot fail, but a radius that suits the users badly costs accuracy."""

    def anyone(rng: Generator, params: Params) -> Params:
        batch = probe.draw(rng)
        return take(batch, np.arange(count(params)) % count(batch))

    brief = attrs.evolve(probe, neighbour=anyone, effort=probe.effort / 10)
    search = BoundSearch(brief, rng, order, bound)
    found = float(search.distances(search.run())[0])
    params = probe.users(rng, probe.amount(128, 8))
    results = probe.project(probe.points(rng, params), params)
    cut = largest(clip(results, probe.sensitivity) - results) > probe.error(results)
    return _enforced(cut, found, order, bound)


def _clipped_answers(probe: SetProbe, rng: Generator, order: int, bound: float) -> Finding:
    """The same with a cost, a map or nodes, from random users and signals and with no search."""
    cuts, found = [], 0.0
    weight = typical_weight(probe) if probe.traits.has_cost else 0.0
    for signal in 3 * probe.scale * patterns(rng, probe.amount(16, 4), probe.dimension):
        params = probe.users(rng, probe.amount(32, 4))
        results = spread(probe.constraint, params, probe.respond(signal, params, weight))
        reports = clip(results, probe.sensitivity)
        cuts.append(largest(reports - results) > MARGIN * probe.tolerance * largest(results))
        found = max(found, np.linalg.norm(reports[1:] - reports[:-1], ord=order, axis=1).max())
    return _enforced(np.array(cuts), float(found), order, bound)


def _enforced(cut: NDArray[np.bool_], found: float, order: int, bound: float) -> Finding:
    return Finding(
        f"enforced by clipping, which changed {cut.mean():.0%} of the sampled reports. Two users "
        f"reached {found:.6g} of {bound:.6g} ({found / bound:.1%}).",
        tightness={f"l{order}": found / bound},
    )
