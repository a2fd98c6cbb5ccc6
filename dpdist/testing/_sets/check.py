"""The check of a constraint set: its arguments, and its rules in order."""

from collections.abc import Callable
from functools import partial

from numpy.random import Generator

from dpdist.errors import InputError
from dpdist.interfaces import ConstraintSet
from dpdist.testing._sets import (
    bounds,
    costs,
    examples,
    independence,
    maps,
    optional,
    projection,
    units,
)
from dpdist.testing._sets.probe import InUnits, Neighbour, Sampler, SetProbe
from dpdist.testing._shared.rules import (
    Case,
    Finding,
    Report,
    make_cases,
    require_instance,
    run_cases,
)


def check_constraint_set(
    constraint: ConstraintSet,
    *,
    dimension: int,
    sample: Sampler,
    neighbour: Neighbour | None = None,
    in_units: InUnits | None = None,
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
        The length :math:`T` of the total. Without a map or nodes, that is an allocation's too.
    sample
        ``sample(rng)`` returns the params of a batch of users: a dict of arrays with one row a
        user. Batches of 16 to 64 users are the fastest.
    neighbour
        ``neighbour(rng, params)`` returns params adjacent to `params`, row by row. A clipped
        set needs none. The search steers the draws of both functions to their extremes, so take
        all randomness from `rng`, a ``numpy.random.Generator``, and make every outcome valid.
    in_units
        ``in_units(factor, params)`` returns the pair ``(constraint, params)`` that describes the
        same users in units in which an allocation is `factor` times as large. With it, the set
        is also tried at factors from about 1e-9 to 1e9.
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
        If an argument is unusable, or one of the functions returns something that is.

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
    return run_cases(
        constraint_set_cases(
            constraint,
            dimension=dimension,
            sample=sample,
            neighbour=neighbour,
            in_units=in_units,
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
    in_units: InUnits | None = None,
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
    given = [sample, *(each for each in (neighbour, in_units) if each is not None)]
    if not all(map(callable, given)):
        raise InputError(
            "Give sample, neighbour and in_units as functions: sample(rng), "
            "neighbour(rng, params), in_units(factor, params)."
        )
    probe = SetProbe(
        constraint=constraint,
        dimension=dimension,
        sample=sample,
        neighbour=neighbour,
        in_units=in_units,
        tolerance=tolerance,
        effort=effort,
        reach=reach,
        seed=seed,
    )
    return make_cases(constraint, probe, _RULES, probe.seed)


_RULES: dict[str, Callable[[SetProbe, Generator], Finding | None]] = {
    "accepts-samples": projection.accepts_samples,
    "leaves-inputs-alone": projection.leaves_inputs_alone,
    "interface": projection.interface,
    "repeatable": projection.repeatable,
    "public-sensitivity": projection.public_sensitivity,
    "independent-rows": independence.independent_rows,
    "idempotent": projection.idempotent,
    "nearest-point": projection.nearest_point,
    "non-expansive": projection.non_expansive,
    "extreme-scales": projection.extreme_scales,
    "pickles": projection.pickles,
    "fixed-sum": optional.fixed_sum,
    "minimize-linear": optional.minimize_linear,
    "sum-reports": optional.sum_reports,
    "convex-cost": costs.convex_cost,
    "project-with-cost": costs.project_with_cost,
    "linear-maps": maps.linear_maps,
    "transpose": maps.transpose,
    "valid-examples": examples.valid,
    "repeatable-examples": examples.repeatable,
    "public-examples": examples.public,
    "other-units": units.other_units,
    "l1-bound": partial(bounds.bound_holds, order=1),
    "l2-bound": partial(bounds.bound_holds, order=2),
}
