"""How an allocation becomes the integers that a user reports, and how that changes the bounds."""

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.errors import InputError
from dpdist.privacy.sensitivity import Bounds, Sensitivity

#: The number of grid steps by which one entry of the difference of two reports may grow: one for
#: rounding the two reports, and one for floating-point error in projecting and clipping them.
SLACK = 2
#: No report or signal is larger than this many grid steps, so float64 resolves 1/4096 of a step.
RESOLVED = 2**40
STEPS_PER_ENTRY = 2**14
LARGEST_SUM = 2**62


def clip(allocations: Array, sensitivity: Sensitivity) -> Array:
    """Clamp each entry to the range, then shrink each row into the radii.

    A row that is not finite becomes zero. The input is never modified.
    """
    reports = allocations
    if not np.isfinite(reports).all():
        reports = np.where(np.isfinite(reports).all(axis=1, keepdims=True), reports, 0.0)
    if math.isfinite(sensitivity.lower) or math.isfinite(sensitivity.upper):
        reports = np.clip(reports, sensitivity.lower, sensitivity.upper)
    if not sensitivity.is_clipped:
        return reports
    excess = np.ones(len(reports))
    # Norms are taken in units of the radius, so nothing that matters underflows. A norm that
    # overflows shrinks its row to zero, which is inside the ball.
    with np.errstate(over="ignore", under="ignore"):
        if math.isfinite(sensitivity.clip_l1):
            excess = np.maximum(excess, np.abs(reports).sum(axis=1) / sensitivity.clip_l1)
        if math.isfinite(sensitivity.clip_l2):
            squares = np.square(reports / sensitivity.clip_l2)
            excess = np.maximum(excess, np.sqrt(squares.sum(axis=1)))
        return reports / excess[:, None]


@attrs.frozen(kw_only=True)
class Encoding:
    """The public rule that turns allocations into integer reports in one round.

    A *report* is one user's answer to a signal, clipped and rounded to a grid so that sums are
    exact. You need this class only to write :meth:`ConstraintSet.sum_reports`, which projects,
    encodes and sums in one pass. :meth:`encode` defines the rule that such a method must follow.

    Attributes
    ----------
    sensitivity : Sensitivity
        Each entry is clamped between its ``lower`` and ``upper``. Each row is then scaled down
        until its norms are within ``clip_l1`` and ``clip_l2``. These may be tighter than the set's
        own.
    grid : float
        The value of one integer step, in the units of an allocation. It is a power of two.
    ceiling : int
        The largest absolute value of one integer of a report, in steps.

    Examples
    --------
    The second row has an l1 norm of 8, so it is halved before it is rounded.

    >>> from dpdist import Encoding, Sensitivity
    >>> rule = Encoding(sensitivity=Sensitivity.clipped(l1=4.0), grid=0.5, ceiling=100)
    >>> rule.encode(np.array([[1.0, 1.1, 0.5], [4.0, 0.0, 4.0]]))
    array([[2, 2, 1],
           [4, 0, 4]])
    """

    sensitivity: Sensitivity
    grid: float
    ceiling: int

    def encode(self, allocations: Array) -> IntArray:
        """Clamp and scale down each row, cap its entries at the ceiling, and round to the grid.

        Parameters
        ----------
        allocations : ndarray of shape (n, T)
            One row per user. A row that holds NaN or infinity is reported as zeros.

        Returns
        -------
        ndarray of int64, shape (n, T)
            The reports, in steps of `grid`.
        """
        limit = self.ceiling * self.grid
        reports = np.clip(clip(allocations, self.sensitivity), -limit, limit)
        steps: Array = np.rint(reports / self.grid)
        return steps.astype(np.int64)


def grid_for(bounds: Bounds, dimension: int) -> float:
    """A power of two so fine that `SLACK` adds at most 1/8192 to the l1 bound."""
    if not 1e-100 < bounds.l1 < 1e100:
        raise InputError(
            f"The l1 sensitivity is {bounds.l1:g}. Choose units that put it within 1e-100 to 1e100."
        )
    return math.ldexp(1.0, math.frexp(bounds.l1 / (dimension * STEPS_PER_ENTRY))[1] - 1)


def resolving(grid: float, signal: Array) -> float:
    """Coarsen `grid` if necessary, until one step covers the error in projecting this signal."""
    needed = float(np.abs(signal).max()) / RESOLVED
    return math.ldexp(1.0, math.frexp(needed)[1]) if needed > grid else grid


def ceiling_for(size: int, bounds: Bounds, grid: float) -> int:
    """The cap on a report's entries, in grid steps, so that `size` reports add up in 64 bits."""
    ceiling = min(RESOLVED, LARGEST_SUM // size)
    if ceiling * grid < bounds.l1:
        raise InputError(
            f"The exact sum over {size:,} users could overflow 64 bits. "
            f"Solve for at most {int(LARGEST_SUM * grid / bounds.l1):,} users at a time."
        )
    return ceiling


def block_sums(total: IntArray, edges: Sequence[int]) -> IntArray:
    """Exact sums between the edges, clamped to fit 64 bits. A clamp widens no difference."""
    if list(edges) != sorted(set(edges)) or edges[0] < 0:
        raise ValueError("Blocks must not overlap.")
    steps = total.tolist()
    sums = (sum(steps[start:stop]) for start, stop in itertools.pairwise(edges))
    return np.array([max(-LARGEST_SUM, min(each, LARGEST_SUM)) for each in sums], dtype=np.int64)


def over_blocks(bounds: Bounds, edges: Sequence[int]) -> Bounds:
    """Bounds on the sums over blocks.

    Summing never raises the l1 norm. By Cauchy-Schwarz it raises the l2 norm by at most the
    square root of the widest block's width, and no norm exceeds the l1 norm.
    """
    width = int(np.diff(edges).max())
    l2 = min(bounds.l1, math.sqrt(width) * bounds.l2)
    return Bounds(bounds.l1, l2, min(l2, width * bounds.linf))


def on_grid(bounds: Bounds, grid: float, entries: int) -> Bounds:
    """Bounds in grid steps on `entries` numbers after each is rounded to the grid."""
    return Bounds(
        bounds.l1 / grid + SLACK * entries,
        bounds.l2 / grid + SLACK * math.sqrt(entries),
        bounds.linf / grid + SLACK,
    )


def block_bounds(bounds: Bounds, grid: float, edges: Sequence[int]) -> Bounds:
    """Bounds in grid steps on the block sums of rounded reports. The edges run from 0 to T."""
    return over_blocks(on_grid(bounds, grid, edges[-1]), edges)
