"""The check of a constraint set, and the rules for its declared bounds."""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np
from numpy.random import Generator

from dpdist.errors import InputError
from dpdist.interfaces import ConstraintSet
from dpdist.privacy.encoding import clip
from dpdist.testing import _independence, _optional, _projection
from dpdist.testing._probe import Neighbour, Params, Probe, Sampler, count, largest, take
from dpdist.testing._rules import (
    CAVEAT,
    Case,
    Finding,
    Report,
    Violation,
    cases,
    require_instance,
    run,
    skipped,
)
from dpdist.testing._search import Search


def check_constraint_set(
    constraint: ConstraintSet,
    *,
    dimension: int,
    sample: Sampler,
    neighbour: Neighbour | None = None,
    tolerance: float = 1e-6,
    effort: float = 1.0,
    reach: float | None = None,
    seed: int = 0,
) -> Report:
    r"""Check a set's projection and optional methods, and try to refute its sensitivity.

    For each declared bound :math:`\Delta_p` it maximises
    :math:`\|\Pi_{C(a)}(v) - \Pi_{C(a')}(v)\|_p`, after the clamp to the declared range, over
    points :math:`v`, users :math:`a` and neighbours :math:`a'`. A search can refute a bound but
    never prove one.

    Parameters
    ----------
    constraint
        The set, with its public settings.
    dimension
        The length :math:`T` of an allocation.
    sample
        ``sample(rng)`` returns the params of a batch of users: a dict of arrays with one row a
        user. Batches of 16 to 64 users are the fastest.
    neighbour
        ``neighbour(rng, params)`` returns params adjacent to `params`, row by row. A clipped
        set needs none. The search steers the draws of both functions to their extremes, so take
        all randomness from `rng`, a ``numpy.random.Generator``, and make every outcome valid.
    tolerance
        The accuracy of ``project``, relative to the larger of the set and the point.
    effort
        A factor on the work. At 1 it projects about 70,000 rows for each declared bound and
        7,000 for the rest. Use 0.02 for a set that takes a millisecond a row.
    reach
        How far the farthest points lie, in multiples of the size of the set. By default 1e7,
        or 1e3 for a projection that shows more error than rounding explains.
    seed
        The same seed gives the same result.

    Returns
    -------
    Report
        Its ``tightness`` has the keys ``"l1"`` and ``"l2"``, where the set has such a bound.

    Raises
    ------
    ConformanceError
        An ``AssertionError``, for the first rule that is broken.
    InputError
        If an argument is unusable, or `sample` or `neighbour` returns something that is.

    Examples
    --------
    >>> from dpdist import Sensitivity
    >>> class Capped(ConstraintSet):
    ...     def project(self, points, *, upper):
    ...         return np.clip(points, 0.0, upper)
    ...
    ...     def sensitivity(self):
    ...         return Sensitivity(l2=1.0, adjacency="a change of 0.5 in each of four limits")
    >>> def sample(rng):
    ...     return {"upper": rng.uniform(1.0, 3.0, (32, 4))}
    >>> def neighbour(rng, params):
    ...     return {"upper": params["upper"] + rng.uniform(-0.5, 0.5, (32, 4))}
    >>> report = check_constraint_set(Capped(), dimension=4, sample=sample, neighbour=neighbour)
    >>> round(report.tightness["l2"], 2)
    1.0
    """
    __tracebackhide__ = True
    return run(
        constraint_set_cases(
            constraint,
            dimension=dimension,
            sample=sample,
            neighbour=neighbour,
            tolerance=tolerance,
            effort=effort,
            reach=reach,
            seed=seed,
        )
    )


def constraint_set_cases(
    constraint: ConstraintSet,
    *,
    dimension: int,
    sample: Sampler,
    neighbour: Neighbour | None = None,
    tolerance: float = 1e-6,
    effort: float = 1.0,
    reach: float | None = None,
    seed: int = 0,
) -> list[Case]:
    """The rules of :func:`check_constraint_set`, one case each, for ``pytest.mark.parametrize``.

    The arguments are the same. Nothing is projected until a case is called.

    Examples
    --------
    >>> from dpdist import Sensitivity
    >>> class Floor(ConstraintSet):
    ...     def project(self, points, *, floor):
    ...         return np.maximum(points, floor)
    ...
    ...     def sensitivity(self):
    ...         return Sensitivity.clipped(l2=2.0)
    >>> def sample(rng):
    ...     return {"floor": rng.random((32, 4))}
    >>> constraint_set_cases(Floor(), dimension=4, sample=sample)[:3]
    [accepts-samples, leaves-inputs-alone, interface]
    """
    require_instance(constraint, ConstraintSet)
    if not callable(sample) or not (neighbour is None or callable(neighbour)):
        raise InputError(
            "Give sample and neighbour as functions: sample(rng), neighbour(rng, params)."
        )
    probe = Probe(
        constraint=constraint,
        dimension=dimension,
        sample=sample,
        neighbour=neighbour,
        tolerance=tolerance,
        effort=effort,
        reach=reach,
        seed=seed,
    )
    return cases(constraint, probe, _RULES, probe.seed)


def _bound(probe: Probe, rng: Generator, *, order: int) -> Finding:
    norm = f"l{order}"
    bound = probe.sensitivity.l1 if order == 1 else probe.sensitivity.l2
    if bound is None:
        return skipped("not declared; dpdist derives it from the other norm.")
    if probe.sensitivity.is_clipped:
        return _clipped_bound(probe, rng, order, bound)
    if probe.neighbour is None:
        raise InputError(
            "The set declares a bound, which holds between adjacent params only. Give the check "
            "neighbour=, a function of (rng, params) that returns adjacent params, or have "
            "sensitivity() return Sensitivity.clipped(...)."
        )
    search = Search(probe, rng, order, bound)
    best = search.run()
    if best.scores[0] > 1:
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
    if found < 0.5 * bound:
        note += " Either the bound is loose, or sample and neighbour miss the worst case."
    if len(search.errors) > search.generations / 10:
        note += (
            f" The search is weakened: it lost {len(search.errors)} of {search.generations} rounds "
            f"to errors in sample, neighbour or the set, such as {search.errors[0]:.200}"
        )
    return Finding(note, tightness={norm: found / bound})


def _clipped_bound(probe: Probe, rng: Generator, order: int, bound: float) -> Finding:
    """Clipping cannot fail, but a radius that suits the users badly costs accuracy."""

    def anyone(rng: Generator, params: Params) -> Params:
        batch = probe.draw(rng)
        return take(batch, np.arange(count(params)) % count(batch))

    brief = attrs.evolve(probe, neighbour=anyone, effort=probe.effort / 10)
    search = Search(brief, rng, order, bound)
    found = float(search.distances(search.run())[0])
    params = probe.users(rng, probe.amount(128, 8))
    results = probe.project(probe.points(rng, params), params)
    cut = largest(clip(results, probe.sensitivity) - results) > probe.error(results)
    return Finding(
        f"enforced by clipping, which changed {cut.mean():.0%} of the sampled reports. Two users "
        f"reached {found:.6g} of {bound:.6g} ({found / bound:.1%}).",
        tightness={f"l{order}": found / bound},
    )


_RULES: dict[str, Callable[[Probe, Generator], Finding | None]] = {
    "accepts-samples": _projection.accepts_samples,
    "leaves-inputs-alone": _projection.leaves_inputs_alone,
    "interface": _projection.interface,
    "repeatable": _projection.repeatable,
    "public-sensitivity": _projection.public_sensitivity,
    "independent-rows": _independence.independent_rows,
    "idempotent": _projection.idempotent,
    "nearest-point": _projection.nearest_point,
    "non-expansive": _projection.non_expansive,
    "extreme-scales": _projection.extreme_scales,
    "pickles": _projection.pickles,
    "fixed-sum": _optional.fixed_sum,
    "minimize-linear": _optional.minimize_linear,
    "sum-reports": _optional.sum_reports,
    "l1-bound": partial(_bound, order=1),
    "l2-bound": partial(_bound, order=2),
}
