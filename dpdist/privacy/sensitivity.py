"""How far one user can move the sum of the reports."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs

from dpdist._support.checks import checked, number
from dpdist.errors import InputError


class Bounds(NamedTuple):
    """Bounds on the l1, l2 and largest-entry norms of a difference between two reports."""

    l1: float
    l2: float
    linf: float


def packed_norm(total: float, cap: float) -> float:
    """The largest l2 norm of a vector with l1 norm at most `total` and entries at most `cap`.

    The squared norm is convex, so it peaks at a vertex: as many entries at `cap` as fit, and
    one with the rest.
    """
    if total <= cap:
        return total
    if math.isinf(total):
        return math.inf
    full, rest = divmod(total, cap)
    return math.hypot(math.sqrt(full) * cap, rest)


@attrs.frozen(kw_only=True)
class Sensitivity:
    r"""A bound on how far one user's data can move their report (the paper's :math:`\Delta`).

    A *report* is one user's answer to a signal, and this bound sets the scale of the noise. A
    constraint set declares that, for every point :math:`v` and adjacent params :math:`a, a'`, its
    projection :math:`\Pi` satisfies

    .. math:: \|\Pi_{C(a)}(v) - \Pi_{C(a')}(v)\|_p \le \Delta_p .

    Give either norm or both; a missing one is derived from the other. dpdist cannot verify a
    declared bound. If you have no proof, use :meth:`clipped`.

    Parameters
    ----------
    l1, l2 : float, optional
        The bounds :math:`\Delta_1` and :math:`\Delta_2`, in the units of an allocation.
    lower, upper : float, optional
        A public range that includes zero, in the units of an allocation. dpdist clamps each entry
        of a report to it, and the bounds need only hold after this clamp. Allocations are never
        clamped. By default there is no range.
    adjacency : str, optional
        What is hidden, in words that complete "It hides ...". The guarantee prints them.

    Attributes
    ----------
    clip_l1, clip_l2 : float
        The clipping radii given to :meth:`clipped`, otherwise infinite.

    References
    ----------
    Han, Topcu and Pappas, "Differentially Private Distributed Constrained Optimization",
    https://arxiv.org/abs/1411.4105

    Examples
    --------
    >>> from dpdist import Sensitivity
    >>> Sensitivity(l1=2.0, l2=1.5, adjacency="a change of 2 kW in the limits").is_clipped
    False
    """

    l1: float | None = attrs.field(default=None, **checked(number, optional=True))
    l2: float | None = attrs.field(default=None, **checked(number, optional=True))
    lower: float = attrs.field(default=-math.inf, converter=float)
    upper: float = attrs.field(default=math.inf, converter=float)
    adjacency: str = ""
    clip_l1: float = attrs.field(default=math.inf, **checked(number, infinite=True))
    clip_l2: float = attrs.field(default=math.inf, **checked(number, infinite=True))

    def __attrs_post_init__(self) -> None:
        if self.l1 is None and self.l2 is None:
            raise InputError(
                "Sensitivity states no bound. Give l1= or l2=, or use Sensitivity.clipped(l2=...)."
            )
        if not (self.lower <= 0 <= self.upper and self.lower < self.upper):
            raise InputError(
                f"Sensitivity has the range [{self.lower}, {self.upper}]. "
                "Give lower <= 0 <= upper, with lower < upper."
            )
        if self.is_clipped and (self.l1, self.l2) != _spread(
            self.clip_l1, self.clip_l2, self.lower, self.upper
        ):
            raise InputError("Clipping radii set the bounds. Use Sensitivity.clipped(...).")

    @classmethod
    def clipped(
        cls,
        *,
        l1: float | None = None,
        l2: float | None = None,
        lower: float = -math.inf,
        upper: float = math.inf,
        adjacency: str = "",
    ) -> Self:
        r"""Protect a user's whole record, by scaling each report down into a ball around zero.

        You need no proof about the projection, except that it treats rows independently, to the
        last bit. For example, a stopping rule shared by a batch would let one user move all the
        reports.

        Two reports of norm at most :math:`R` differ by at most :math:`2R`. With ``lower=0`` their
        inner product is not negative, so in l2 they differ by at most :math:`\sqrt2 R`. A user
        beyond the radius still receives a feasible allocation, but the coordinator sees only the
        scaled-down report.

        Parameters
        ----------
        l1, l2 : float, optional
            The clipping radii, in the units of an allocation. Give either or both, and choose them
            from public knowledge.
        lower, upper, adjacency
            As for :class:`Sensitivity`.

        Returns
        -------
        Sensitivity
            Its bounds `l1` and `l2` follow from the radii.

        Examples
        --------
        >>> from dpdist import Sensitivity
        >>> Sensitivity.clipped(l1=40.0).l1
        80.0
        """
        if l1 is None and l2 is None:
            raise InputError("Sensitivity.clipped needs a radius. Give l1= or l2=.")
        clip_l1 = math.inf if l1 is None else number("l1", l1)
        clip_l2 = math.inf if l2 is None else number("l2", l2)
        box = cls(l1=1.0, lower=lower, upper=upper)
        bound_l1, bound_l2 = _spread(clip_l1, clip_l2, box.lower, box.upper)
        return cls(
            l1=bound_l1,
            l2=bound_l2,
            lower=lower,
            upper=upper,
            adjacency=adjacency or "the whole record, whatever it holds",
            clip_l1=clip_l1,
            clip_l2=clip_l2,
        )

    @property
    def is_clipped(self) -> bool:
        """Whether dpdist enforces the bounds by clipping, as opposed to trusting them."""
        return math.isfinite(min(self.clip_l1, self.clip_l2))


def _spread(
    clip_l1: float, clip_l2: float, lower: float, upper: float
) -> tuple[float | None, float]:
    """The l1 and l2 diameters of the set that reports are clipped into."""
    radius = min(clip_l2, packed_norm(clip_l1, max(upper, -lower)))
    one_signed = lower == 0 or upper == 0
    l1 = 2 * clip_l1 if math.isfinite(clip_l1) else None
    return l1, (math.sqrt(2) if one_signed else 2) * radius


def bounds_of(sensitivity: Sensitivity, dimension: int) -> Bounds:
    """All three bounds, each as tight as the others and the range allow."""
    l1, l2 = sensitivity.l1 or math.inf, sensitivity.l2 or math.inf
    linf = min(l1, l2, sensitivity.upper - sensitivity.lower)
    l1 = min(l1, math.sqrt(dimension) * l2, dimension * linf)
    return Bounds(l1, min(l2, packed_norm(l1, linf)), linf)


def tightened(sensitivity: Sensitivity, radius: float | None, dimension: int) -> Sensitivity:
    """Clip to the l1 `radius` where that lowers the l1 bound; otherwise change nothing.

    Scaling reports down can increase the l1 distance between them, so a declared bound no longer
    holds afterwards. The result relies on clipping alone, which covers every adjacency.
    """
    if radius is None or 2 * radius >= bounds_of(sensitivity, dimension).l1:
        return sensitivity
    return Sensitivity.clipped(
        l1=radius,
        l2=sensitivity.clip_l2 if math.isfinite(sensitivity.clip_l2) else None,
        lower=sensitivity.lower,
        upper=sensitivity.upper,
    )


def report_bounds(
    sensitivities: Sequence[Sensitivity], dimension: int, radius: float | None = None
) -> Bounds:
    """How far one user of any group can move the sum of the reports, `tightened` to `radius`."""
    each = [bounds_of(tightened(group, radius, dimension), dimension) for group in sensitivities]
    return Bounds(*(max(column) for column in zip(*each, strict=True)))
