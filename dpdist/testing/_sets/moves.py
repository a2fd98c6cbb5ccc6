"""The random changes that the bound search tries. Each row gets its own change."""

import numpy as np
from numpy.random import Generator

from dpdist._support.checks import Array
from dpdist.testing._sets.steerable import EDGE
from dpdist.testing._shared.patterns import subsets

#: A point's smallest step as a multiple of the best distance so far, and its largest step as a
#: multiple of the size of the set.
_SMALLEST_STEP = 0.03
_LARGEST_STEP = 10
#: How often a move changes all entries of a point.
_WHOLE_POINT_SHARE = 0.15


def move_genes(rng: Generator, genes: Array) -> Array:
    """Move some draws to an end or the middle of their range, or redraw, nudge or copy them.

    The ends give the largest changes. The middle turns a draw that is symmetric about zero into
    zero. If `neighbour` normalises its change, that concentrates the change on fewer slots.
    """
    rows, width = genes.shape
    if not width:
        return genes
    fresh = rng.random(genes.shape)
    amounts = 10 ** rng.uniform(-2, 0, (rows, 1))
    other = genes[np.arange(rows), rng.integers(width, size=rows)][:, None]
    rest = np.where(rng.random((rows, 1)) < 0.6, 0.5, 0.0)
    moved = _one_of(
        rng,
        0.0,
        1.0,
        0.5,
        np.rint(fresh),
        fresh,
        fresh[:, :1],
        other,
        1 - genes,
        genes + amounts * (fresh - 0.5),
        genes + amounts * (fresh[:, :1] - 0.5),
        # Send the draws that are already near `rest` all the way there, and keep the others.
        np.where(np.abs(genes - rest) < np.abs(other - rest), rest, genes),
    )
    return np.clip(np.where(subsets(rng, rows, width), moved, genes), EDGE, 1 - EDGE)


def move_points(
    rng: Generator,
    points: Array,
    results: Array,
    other_results: Array,
    scale: float,
    found: float,
    reach: float,
) -> Array:
    """Move some entries of each point, given its projections for a user and their neighbour.

    Steps range from below the largest distance `found` so far to beyond the `scale` of the set.
    """
    rows, width = points.shape
    low = np.log(min(scale, found or scale) * _SMALLEST_STEP)
    high = np.log(scale * _LARGEST_STEP)
    steps = np.exp(rng.uniform(low, high, (rows, 1))) * rng.choice([-1.0, 1.0], (rows, 1))
    gaps = other_results - results
    sizes = np.abs(gaps)
    directions = gaps / np.maximum(sizes.max(axis=1, keepdims=True), 1e-300)
    other = np.arange(rows), rng.integers(width, size=rows)
    moved = _one_of(
        rng,
        points + steps,
        points + steps * rng.standard_normal(points.shape),
        points + steps * directions,
        points + steps * np.sign(gaps),
        points[other][:, None],  # a tie
        points[other][:, None] + steps,
        results + (points - results) * 10 ** rng.uniform(-1, 1, (rows, 1)),
        results + steps,
        # Pushing away the entries that differ least concentrates the difference in the others.
        points + steps * (sizes <= sizes[other][:, None]),
    )
    chosen = subsets(rng, rows, width) | (rng.random((rows, 1)) < _WHOLE_POINT_SHARE)
    limit = max(reach, 2.0) * scale
    return np.clip(np.where(chosen, moved, points), -limit, limit)


def _one_of(rng: Generator, *options: Array | float) -> Array:
    """Pick one of the `options` at random for each row."""
    stacked = np.stack(np.broadcast_arrays(*options))
    rows = stacked.shape[1]
    result: Array = stacked[rng.integers(len(options), size=rows), np.arange(rows)]
    return result
