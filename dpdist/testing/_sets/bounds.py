"""The rules for the sensitivity bounds that a set declares, or enforces by clipping."""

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

#: If the search stays below this fraction of the bound, the report says that it may be loose.
_LOOSE = 0.5
#: If errors end more than this fraction of the generations, the report says so.
_MAX_LOST = 0.1


def bound_holds(probe: SetProbe, rng: Generator, *, order: int) -> Finding:
    norm = f"l{order}"
    bound = probe.sensitivity.l1 if order == 1 else probe.sensitivity.l2
    if bound is None:
        return skipped("not declared; dpdist derives it from the other norm.")
    if probe.traits != PLAIN:
        public_sensitivity(probe, rng)  # fails unless a set with a cost or a map is clipped
        return _clipped_answers(probe, rng, order, bound)
    if probe.sensitivity.is_clipped:
        return _clipped_bound(probe, rng, order, bound)
    if probe.neighbour is None:
        raise InputError(
            "The set declares a bound, which only holds between adjacent params. Give the check "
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
            f"Derive the bound again; it is at least {found:.6g}. If you have no proof, use "
            "Sensitivity.clipped instead. If the two sets of params above are not adjacent, fix "
            "your neighbour function. If they do not describe a valid set, refuse them in "
            f"validate. {CAVEAT}",
            points=best.points,
            params=best.params,
            neighbour=best.others,
        )
    found = float(search.distances(best)[0])
    note = f"the search reached {found:.6g} of the declared {bound:.6g} ({found / bound:.1%})."
    if found < _LOOSE * bound:
        note += " Either the bound is loose, or sample and neighbour never give the worst case."
    if len(search.errors) > _MAX_LOST * search.generations:
        note += (
            f" The search is weakened: {len(search.errors)} of its {search.generations} steps "
            "failed with an error in sample, neighbour or the set, such as "
            f"{search.errors[0]:.200}"
        )
    return Finding(note, tightness={norm: found / bound})


def _clipped_bound(probe: SetProbe, rng: Generator, order: int, bound: float) -> Finding:
    """Report how well the clipping limit suits the users. A poor one only costs accuracy."""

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
    """Like `_clipped_bound`, for a set with a cost, a map or nodes. It samples without a search."""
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
        f"enforced by clipping, which changed {cut.mean():.0%} of the sampled reports. The largest "
        f"distance found between two users' reports was {found:.6g}, against a bound of "
        f"{bound:.6g} ({found / bound:.1%}).",
        tightness={f"l{order}": found / bound},
    )
