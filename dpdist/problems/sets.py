"""General-purpose constraint sets: a box, a ball, and a box with a bounded sum."""

import math

import attrs
import numpy as np
from numpy.random import Generator

from dpdist._support.checks import Array, checked, number, refuse_rows
from dpdist._support.waterfill import fill_cheapest, project_to_total
from dpdist.errors import InputError, RowError
from dpdist.interfaces import ConstraintSet
from dpdist.model.stand_ins import StandIns
from dpdist.privacy.sensitivity import Sensitivity
from dpdist.problems._params import (
    check_adjacency,
    limits,
    per_slot,
    per_user,
    refuse_distant,
    refuse_empty_box,
)

# A total may be out of its box's reach by this fraction, to allow for a sum computed in float32.
_ROUNDING = 1e-6
_CHOOSERS = 0.5  # the fraction of BoundedSum's examples that are bounded only by their total


@attrs.frozen(kw_only=True)
class Box(ConstraintSet):
    r"""A lower and an upper bound on each slot. Registered as ``"box"``.

    .. math:: C = \{x : \ell \le x \le u\}

    Each user has these params, in the units of an allocation:

    - ``upper``, shape (n, T): the bounds :math:`u`.
    - ``lower``, shape (n, T): the bounds :math:`\ell`. It is optional, and 0 by default.

    Give either `delta` or `clip`, to say what must stay hidden.

    Parameters
    ----------
    delta
        Hide any change to one user's bounds with
        :math:`\sum_t \max(|\ell_t - \ell'_t|, |u_t - u'_t|) \le \delta`. It is in the units of an
        allocation.
    clip
        Hide a user's whole record: a :meth:`Sensitivity.clipped <dpdist.Sensitivity.clipped>`.

    Notes
    -----
    **Sensitivity with** `delta`. An entry of the projection of :math:`v` is
    :math:`\min(\max(v_t, \ell_t), u_t)`. A minimum or a maximum moves no further than the argument
    that moves furthest, so the entry moves by at most
    :math:`\max(|\ell_t - \ell'_t|, |u_t - u'_t|)`. Summing over the slots gives
    :math:`\Delta_1 = \delta`. The whole change can fall in one slot, so :math:`\Delta_2 = \delta`
    too.

    Examples
    --------
    >>> from dpdist import Sensitivity
    >>> from dpdist.problems import Box
    >>> Box(delta=1.0).project(np.array([[3.0, -1.0]]), upper=np.array([[2.0, 2.0]]))
    array([[2., 0.]])
    >>> Box(clip=Sensitivity.clipped(l1=5.0)).sensitivity().l1
    10.0
    """

    delta: float | None = attrs.field(default=None, **checked(number, optional=True))
    clip: Sensitivity | None = None

    def __attrs_post_init__(self) -> None:
        check_adjacency(self, self.clip, delta=self.delta)

    def sensitivity(self) -> Sensitivity:
        """Return `clip`, or else the bounds that follow from `delta`."""
        return self.clip or Sensitivity(
            l1=self.delta,
            l2=self.delta,
            adjacency=f"a change to one user's limits of up to {self.delta:g}, summed over the "
            "slots",
        )

    def validate(self, *, upper: Array, lower: Array | None = None) -> None:
        """Reject params of the wrong shape, and any `upper` that is below its `lower`."""
        refuse_empty_box(*limits(lower, upper))

    def examples(self, dimension: int, count: int, rng: Generator) -> dict[str, Array] | None:
        """Make up boxes of many shapes and sizes. Without `clip`, return None."""
        if self.clip is None:
            return None
        boxes = _boxes(self.clip, dimension, count, rng)
        return {"lower": boxes["lower"], "upper": boxes["upper"]}

    def project(self, points: Array, /, *, upper: Array, lower: Array | None = None) -> Array:
        """Project each row of `points`, shape (n, T), onto that user's box."""
        return np.clip(points, *limits(lower, upper, points.shape[1]))

    def minimize_linear(
        self, direction: Array, /, *, upper: Array, lower: Array | None = None
    ) -> Array:
        """Minimise the inner product with `direction`, shape (T,), over each user's box."""
        lower, upper = limits(lower, upper, len(direction))
        return np.where(direction < 0, upper, lower)


@attrs.frozen(kw_only=True)
class Ball(ConstraintSet):
    r"""A bound on the Euclidean distance from a preferred point. Registered as ``"ball"``.

    .. math:: C = \{x : \|x - c\|_2 \le \rho\}

    Each user has these params, in the units of an allocation:

    - ``radius``, shape (n,): the distance :math:`\rho`.
    - ``center``, shape (n, T): the point :math:`c`. It is optional, and 0 by default.

    Give either `delta` or `clip`, to say what must stay hidden.

    Parameters
    ----------
    delta
        Hide any change to one user's ball with :math:`\|c - c'\|_2 + |\rho - \rho'| \le \delta`. It
        is in the units of an allocation.
    clip
        Hide a user's whole record: a :meth:`Sensitivity.clipped <dpdist.Sensitivity.clipped>`.

    Notes
    -----
    **Sensitivity with** `delta`. Let :math:`P` be the projection onto the ball of the same radius
    around zero. The projection of :math:`v` is then :math:`v - (I - P)(v - c)`. For any convex set,
    :math:`I - P` is non-expansive, so moving the centre moves the result by at most
    :math:`\|c - c'\|_2`. Changing the radius then moves it along one ray, by at most
    :math:`|\rho - \rho'|`. So :math:`\Delta_2 = \delta`, and :math:`\Delta_1 = \sqrt{T} \delta` by
    the Cauchy-Schwarz inequality. A distant point on the diagonal attains both bounds, so noise
    that is scaled to the l2 bound suits this set better.

    Examples
    --------
    >>> from dpdist.problems import Ball
    >>> Ball(delta=1.0).project(np.array([[6.0, 8.0]]), radius=np.array([5.0]))
    array([[3., 4.]])
    """

    delta: float | None = attrs.field(default=None, **checked(number, optional=True))
    clip: Sensitivity | None = None

    def __attrs_post_init__(self) -> None:
        check_adjacency(self, self.clip, delta=self.delta)

    def sensitivity(self) -> Sensitivity:
        """Return `clip`, or else the l2 bound that follows from `delta`."""
        return self.clip or Sensitivity(
            l2=self.delta,
            adjacency="a move of one user's centre and a change to their radius of up to "
            f"{self.delta:g} together",
        )

    def validate(self, *, radius: Array, center: Array | None = None) -> None:
        """Reject wrong shapes, a negative `radius`, and a `center` too large to round safely."""
        radius = per_user("radius", radius)
        refuse_rows("radius", radius, radius < 0, "is negative. Use 0 for a single point.")
        if center is not None:
            center = per_slot("center", center)
            refuse_distant(self.sensitivity(), center.shape[1], center=(center, np.abs(center)))

    def examples(self, dimension: int, count: int, rng: Generator) -> dict[str, Array] | None:
        """Make up balls that lie within the clipping radius. Without `clip`, return None."""
        if self.clip is None:
            return None
        boxes = _boxes(self.clip, dimension, count, rng)
        directions, _ = _polar(boxes["lower"] + boxes["upper"])
        # The l2 norm of the largest allocation with equal entries that is not clipped.
        height = min(self.clip.clip_l1 / dimension, max(self.clip.upper, -self.clip.lower))
        largest = min(self.clip.clip_l2, height * math.sqrt(dimension))
        reach = largest * rng.uniform(0.1, 1.0, count)
        offset = reach * rng.random(count) * directions.any(axis=1)
        return {"radius": reach - offset, "center": offset[:, None] * directions}

    def project(self, points: Array, /, *, radius: Array, center: Array | None = None) -> Array:
        """Project each row of `points`, shape (n, T), onto that user's ball."""
        radius = per_user("radius", radius)[:, None]
        origin = 0.0 if center is None else per_slot("center", center, points.shape[1])
        directions, distances = _polar(points - origin)
        return np.where(distances <= radius, points, origin + radius * directions)

    def minimize_linear(
        self, direction: Array, /, *, radius: Array, center: Array | None = None
    ) -> Array:
        """Minimise the inner product with `direction`, shape (T,), over each user's ball."""
        origin = 0.0 if center is None else per_slot("center", center, len(direction))
        unit, _ = _polar(direction[None, :])
        return origin - per_user("radius", radius)[:, None] * unit


def _polar(offsets: Array) -> tuple[Array, Array]:
    """Each row's direction (zero for a zero row) and length, computed without overflow."""
    largest = np.abs(offsets).max(axis=1, keepdims=True)
    with np.errstate(over="ignore", under="ignore"):
        # NumPy's order of summation follows the memory layout, so fix the layout.
        scaled = np.divide(offsets, np.where(largest > 0, largest, 1.0), order="C")
        norms = np.sqrt(np.square(scaled).sum(axis=1, keepdims=True))
        return scaled / np.maximum(norms, 1.0), largest * norms


@attrs.frozen(kw_only=True)
class BoundedSum(ConstraintSet):
    r"""Bounds on each slot, and on the sum over the slots. Registered as ``"bounded-sum"``.

    .. math:: C = \{x : \ell \le x \le u,\ a \le \textstyle\sum_t x_t \le b\}

    Each user has these params, in the units of an allocation:

    - ``upper``, and optionally ``lower``, shape (n, T): as for :class:`Box`.
    - ``min_total`` and ``max_total``, shape (n,): the bounds :math:`a` and :math:`b`. At least one
      is required. For an exact sum, give both the same values.

    Give either both deltas or `clip`, to say what must stay hidden.

    Parameters
    ----------
    delta_limits, delta_total
        Hide any change to one user's bounds with both
        :math:`\sum_t \max(|\ell_t - \ell'_t|, |u_t - u'_t|) \le \delta_\ell` and
        :math:`\max(|a - a'|, |b - b'|) \le \delta_s`. They are in the units of an allocation, and
        one of the two may be 0.
    clip
        Hide a user's whole record: a :meth:`Sensitivity.clipped <dpdist.Sensitivity.clipped>`.

    Notes
    -----
    **Sensitivity with the deltas.** For two adjacent sets of params, the projections of one point
    :math:`v` are :math:`x = \mathrm{clip}(v - \tau, \ell, u)` and
    :math:`x' = \mathrm{clip}(v - \tau', \ell', u')`, for some levels :math:`\tau` and
    :math:`\tau'`. A level is above zero only if the sum is at its upper bound, and below zero only
    if the sum is at its lower bound.

    If the two levels are equal, the bound for :class:`Box` applies. Otherwise, label the params so
    that :math:`\tau' < \tau`. Only the change to :math:`\ell` and :math:`u` can then put an entry
    of :math:`x'` below that of :math:`x`, so the entries that fall do so by at most
    :math:`\delta_\ell` in total. Now either :math:`\tau > 0`, so that :math:`\sum x = b` while
    :math:`\sum x' \le b'`, or :math:`\tau' < 0`, so that :math:`\sum x' = a'` while
    :math:`\sum x \ge a`. In both cases the sum grows by at most :math:`\delta_s`, so the entries
    that rise do so by at most :math:`\delta_\ell + \delta_s` in total. The rises and the falls are
    in different slots, which gives

    .. math:: \Delta_1 = 2\delta_\ell + \delta_s, \qquad
              \Delta_2^2 = (\delta_\ell + \delta_s)^2 + \delta_\ell^2 .

    Examples
    --------
    >>> from dpdist.problems import BoundedSum
    >>> hours = BoundedSum(delta_limits=3.0, delta_total=1.0)
    >>> hours.project(
    ...     np.array([[5.0, 2.0, 1.0]]), upper=np.full((1, 3), 2.0), max_total=np.array([4.0])
    ... )
    array([[2. , 1.5, 0.5]])
    >>> hours.sensitivity().l1, hours.sensitivity().l2
    (7.0, 5.0)
    """

    delta_limits: float | None = attrs.field(
        default=None, **checked(number, optional=True, zero=True)
    )
    delta_total: float | None = attrs.field(
        default=None, **checked(number, optional=True, zero=True)
    )
    clip: Sensitivity | None = None

    def __attrs_post_init__(self) -> None:
        check_adjacency(
            self, self.clip, delta_limits=self.delta_limits, delta_total=self.delta_total
        )

    def sensitivity(self) -> Sensitivity:
        """Return `clip`, or else the bounds that follow from the two deltas."""
        if self.clip is not None:
            return self.clip
        fall = self.delta_limits or 0.0
        rise = fall + (self.delta_total or 0.0)
        return Sensitivity(
            l1=rise + fall,
            l2=math.hypot(rise, fall),
            adjacency=f"a change to one user's limits of up to {self.delta_limits:g}, summed over "
            f"the slots, together with a change to their totals of up to {self.delta_total:g}",
        )

    def validate(
        self,
        *,
        upper: Array,
        lower: Array | None = None,
        min_total: Array | None = None,
        max_total: Array | None = None,
    ) -> None:
        """Reject wrong shapes, empty sets, and sets too far from zero to round safely."""
        lower, upper = limits(lower, upper)
        least, most = _totals(min_total, max_total)
        refuse_empty_box(lower, upper)
        refuse_rows("max_total", most, most < least, "is below min_total. Swap or widen them.")
        _refuse_out_of_reach("min_total", least, "upper", upper, sign=1)
        _refuse_out_of_reach("max_total", most, "lower", lower, sign=-1)
        slots = upper.shape[1]
        refuse_distant(
            self.sensitivity(),
            slots,
            lower=(lower, lower),
            upper=(upper, -upper),
            min_total=(least, least),
            max_total=(most, -most),
        )

    def examples(self, dimension: int, count: int, rng: Generator) -> dict[str, Array] | None:
        """Make up boxes, some with an exact or a maximum sum. Without `clip`, return None."""
        if self.clip is None:
            return None
        boxes = _boxes(self.clip, dimension, count, rng)
        lower, upper = boxes["lower"], boxes["upper"]
        least, most = np.where(
            boxes["has_total"], boxes["total"], [lower.sum(axis=1), upper.sum(axis=1)]
        )
        if self.clip.lower == 0:
            # Some users can spread one amount, often the largest allowed, over any open slots.
            free = rng.random(count) < _CHOOSERS
            largest = min(self.clip.clip_l1, self.clip.clip_l2, self.clip.upper)
            amount = largest * np.minimum(rng.uniform(0.1, 2.0, count), 1.0)
            is_open = (
                (upper > 0) | (rng.random((count, 1)) < 0.5) | ~upper.any(axis=1, keepdims=True)
            )
            upper = np.where(free[:, None], is_open * amount[:, None], upper)
            least = np.where(free, amount * (rng.random(count) < 0.3), least)
            most = np.where(free, amount, most)
        return {"lower": lower, "upper": upper, "min_total": least, "max_total": most}

    def project(
        self,
        points: Array,
        /,
        *,
        upper: Array,
        lower: Array | None = None,
        min_total: Array | None = None,
        max_total: Array | None = None,
    ) -> Array:
        """Project each row of `points`, shape (n, T), onto that user's set."""
        lower, upper = limits(lower, upper, points.shape[1])
        result: Array = np.ascontiguousarray(np.clip(points, lower, upper))
        sums = result.sum(axis=1)
        totals = np.clip(sums, *_totals(min_total, max_total))
        rows = totals != sums
        # No entry falls by more than the sum does, which gives a floor. Measuring from that floor
        # instead of `lower` avoids losing precision when a huge `lower` is used for "no bound".
        floor = np.maximum(lower[rows], result[rows] - np.maximum(sums - totals, 0.0)[rows, None])
        floor = np.ascontiguousarray(floor)
        above = project_to_total(
            points[rows] - floor, upper[rows] - floor, totals[rows] - floor.sum(axis=1)
        )
        result[rows] = np.minimum(floor + above, upper[rows])
        return result

    def minimize_linear(
        self,
        direction: Array,
        /,
        *,
        upper: Array,
        lower: Array | None = None,
        min_total: Array | None = None,
        max_total: Array | None = None,
    ) -> Array:
        """Minimise the inner product with `direction`, shape (T,), over each user's set."""
        lower, upper = limits(lower, upper, len(direction))
        wanted = np.where(direction < 0, upper, lower).sum(axis=1)
        totals = np.clip(wanted, *_totals(min_total, max_total))
        above = fill_cheapest(direction, upper - lower, totals - lower.sum(axis=1))
        return np.minimum(lower + above, upper)


def _boxes(clip: Sensitivity, dimension: int, count: int, rng: Generator) -> dict[str, Array]:
    """The params of the generic boxes that are used for a set with no examples."""
    return StandIns(clip, all_have_totals=False).examples(dimension, count, rng)


def _totals(min_total: Array | None, max_total: Array | None) -> tuple[Array, ...]:
    """The lower and upper bounds on the sum, each of shape (n,). A missing bound is infinite."""
    if min_total is None and max_total is None:
        raise InputError("BoundedSum has no total. Give min_total or max_total, or use Box.")
    return np.broadcast_arrays(
        -np.inf if min_total is None else per_user("min_total", min_total),
        np.inf if max_total is None else per_user("max_total", max_total),
    )


def _refuse_out_of_reach(field: str, totals: Array, side: str, ends: Array, sign: int) -> None:
    """Refuse a total that lies beyond the sum of the box's `ends`, in the direction of `sign`."""
    with np.errstate(over="ignore", invalid="ignore"):
        reach = ends.sum(axis=1)
        bad = np.flatnonzero(sign * (totals - reach) > _ROUNDING * np.abs(ends).sum(axis=1))
    if bad.size:
        row = int(bad[0])
        raise RowError(
            row,
            field,
            f"{totals[row]:.8g} is out of reach: {side} sums to {reach[row]:.8g}. "
            f"Set {field} to that, or widen {side}.",
        )
