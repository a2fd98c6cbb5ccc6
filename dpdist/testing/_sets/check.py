"""The conformance check for a constraint set: its arguments, and its rules in order."""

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

    The check calls the set on made-up users from `sample`. For each declared bound
    :math:`\Delta_p`, it then searches for a point :math:`v`, params :math:`a` and adjacent params
    :math:`a'` that maximise :math:`\|\Pi_{C(a)}(v) - \Pi_{C(a')}(v)\|_p`. Both projections are
    first clamped to the range that the sensitivity declares. A search can refute a bound but never
    prove one.

    :doc:`/conformance` explains how to write `sample` and `neighbour`, and
    :doc:`/reference/conformance-rules` lists the rules.

    Parameters
    ----------
    constraint
        An instance of your :class:`~dpdist.ConstraintSet`, with its public settings.
    dimension
        The length :math:`T` of the total. Unless the set has a map or nodes, this is also the
        length of an allocation.
    sample
        ``sample(rng)`` returns the params of a batch of n made-up users: a dict of arrays, each of
        shape (n, ...). Batches of 16 to 64 users are the fastest.
    neighbour
        ``neighbour(rng, params)`` returns params with the same names and shapes, in which each row
        is adjacent to the same row of `params`. A clipped set does not need it.

        The search steers the random draws of `sample` and `neighbour` to their extremes. So take
        all randomness from `rng`, a ``numpy.random.Generator``, and make every possible outcome
        valid.
    in_units
        ``in_units(factor, params)`` returns a pair ``(constraint, params)``: the same set and
        users, in units that make an allocation `factor` times as large. If you give it, the set is
        also tried at factors from about 1e-9 to 1e9.
    tolerance
        The accuracy of ``project``, relative to the size of the set or of the point, whichever is
        larger.
    effort
        Multiplies the amount of work. At 1, the check projects about 70,000 rows for each declared
        bound and 7,000 rows for the other rules.
    reach
        The distance of the farthest points that ``project`` must handle, in multiples of the size
        of the set. The default is 1e7, or 1e3 if the projection shows more error than rounding
        explains.
    seed
        The same seed gives the same result.

    Returns
    -------
    Report
        The rules that passed. For each bound that the set has, ``tightness["l1"]`` or
        ``tightness["l2"]`` is the largest distance found, divided by the bound.

    Raises
    ------
    ConformanceError
        For the first rule that is broken.
    InputError
        If an argument is invalid, or if one of your functions returns something invalid.

    See Also
    --------
    constraint_set_cases : The same rules as separate pytest cases.

    Notes
    -----
    A projection that is iterative or slow may need other options:

    .. list-table::
       :header-rows: 1

       * - Option
         - Default
         - Change it when
       * - ``tolerance``
         - ``1e-6``
         - ``project`` is less accurate than this. If inaccuracy could explain a failure, the
           message names the value to pass.
       * - ``effort``
         - ``1.0``
         - The set is slow, or you want a longer search. 0.02 suits a set that takes a millisecond
           per row. Less effort finds fewer faults.
       * - ``reach``
         - ``1e7`` or ``1e3``
         - The solver inside ``project`` gives up on distant points.
       * - ``seed``
         - ``0``
         - You want a different search.

    In an iterative projection, stop each row on its own or run a fixed number of iterations. Give
    every loop a maximum number of iterations too. Far from zero, the gaps between floats exceed any
    absolute accuracy, so a loop that waits for one never ends, either here or in a real solve.

    Examples
    --------
    >>> from dpdist import ConstraintSet, Sensitivity
    >>> from dpdist.testing import check_constraint_set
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
    >>> report = check_constraint_set(
    ...     Capped(), dimension=4, sample=sample, neighbour=neighbour, effort=0.2
    ... )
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
    """Return the rules of :func:`check_constraint_set` as separate test cases.

    Parameters
    ----------
    constraint, dimension, sample, neighbour, in_units, tolerance, effort, reach, seed
        As for :func:`check_constraint_set`.

    Returns
    -------
    list of Case
        One case per rule, for ``pytest.mark.parametrize``. Nothing is projected until a case is
        called.

    Examples
    --------
    >>> from dpdist import Sensitivity
    >>> from dpdist.problems import Box
    >>> from dpdist.testing import constraint_set_cases
    >>> def sample(rng):
    ...     return {"upper": rng.random((32, 4))}
    >>> box = Box(clip=Sensitivity.clipped(l2=2.0))
    >>> constraint_set_cases(box, dimension=4, sample=sample)[:3]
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
