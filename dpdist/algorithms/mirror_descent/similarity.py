"""Grouping and sampling the examples, by how similar their answers to public signals are."""

from collections.abc import Sequence

import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.interfaces import Examples

_PROFILE_BLOCKS = 24
_NARROW = 0.035  # the fraction of the examples in a neighbourhood by shape, or by cost
_WIDE = 0.25  # the fraction in a neighbourhood by size, or by peak
_OVERLAP = 3  # how many neighbourhoods of one kind an example lies in
_DRAWS_PER_CELL = 6
_PASSES = 3
_TINY = 1e-12


def even_edges(slots: int, blocks: int = _PROFILE_BLOCKS) -> tuple[int, ...]:
    """The edges of at most `blocks` blocks, as equal in width as can be."""
    blocks = min(slots, blocks)
    return tuple(slots * j // blocks for j in range(blocks + 1))


def ramp(slots: int, size: float) -> Array:
    """A rising signal, so steep that a user of l1 norm `size` moves as late as their set allows."""
    return np.linspace(-1, 1, slots) * slots * size if slots > 1 else np.array([size])


def unit_costs(
    examples: Examples, weights: Array, slots: int, size: float, shares: Sequence[float]
) -> Array:
    """Quantiles of the cost per unit of load, among examples with a cost. Zeros if none has one."""
    costs = _unit_costs(examples, slots, size)
    if not (weights @ costs):
        return np.zeros(len(shares))
    return np.quantile(costs, shares, weights=weights * (costs > 0), method="inverted_cdf")


def _unit_costs(examples: Examples, slots: int, size: float) -> Array:
    """Each example's change of cost per change of load, across a few extreme signals."""
    steep = ramp(slots, size)
    signals = [steep, -steep, np.full(slots, -size), np.zeros(slots), np.full(slots, size)]
    costs = np.abs(np.diff([examples.costs(signal) for signal in signals], axis=0)).sum(axis=0)
    if not costs.any():
        return np.asarray(costs)
    moves = np.abs(np.diff([examples.respond(signal) for signal in signals], axis=0))
    return np.asarray(costs / np.maximum(moves.sum(axis=(0, 2)), _TINY * size))


def neighbourhoods(examples: Examples, weights: Array, slots: int, size: float) -> Array:
    """Split each example's weight among overlapping neighbourhoods of similar examples.

    The result has shape (neighbourhoods, examples), and its column sums are the `weights`.
    """
    steep = ramp(slots, size)
    answers = [examples.respond(signal) / size for signal in (steep, -steep, np.zeros(slots))]
    norms = np.sum([np.abs(each).sum(axis=1, keepdims=True) for each in answers], axis=0)
    profiles = [np.add.reduceat(each, even_edges(slots)[:-1], axis=1) for each in answers]
    shapes = np.hstack([each.cumsum(axis=1) for each in profiles]) / np.maximum(norms, 1e-12)
    peaks = np.abs(answers[0] - answers[2]).max(axis=1, keepdims=True)
    groups, regions = examples.groups, []
    likenesses = [(shapes, _NARROW), (norms, _WIDE), (peaks, _WIDE)]
    if (costs := _unit_costs(examples, slots, size)).any():
        likenesses.append((np.log(costs + _TINY * costs.mean())[:, None], _NARROW))
    for features, share in likenesses:
        anchors = spread_draws(weights, round(_OVERLAP / share))[0]
        distances = squared_distances(features[anchors], features)
        reach = np.quantile(distances[:, ::4], share, axis=1, keepdims=True)
        closeness = np.exp(-distances / (reach + 1e-3 * distances.mean() + 1e-12))
        closeness = closeness * (groups[anchors, None] == groups) + 1e-6
        regions.append(closeness / closeness.sum(axis=0))
    return np.asarray(np.vstack(regions) * (weights / len(regions)))


def cell_centres(profiles: Array, weights: Array, cells: int) -> Array:
    """At most `cells` centres for a vote, by a few passes of weighted k-means (Lloyd's method)."""
    rows, shares = spread_draws(weights, _DRAWS_PER_CELL * cells)
    points = profiles[rows]
    centres = points[spread_draws(shares, cells)[0]]
    for _ in range(_PASSES):
        members = np.zeros((len(centres), len(points)))
        members[squared_distances(centres, points).argmin(axis=0), np.arange(len(points))] = shares
        members = members[members.any(axis=1)]
        centres = members @ points / members.sum(axis=1, keepdims=True)
    return centres


def spread_draws(weights: Array, draws: int) -> tuple[IntArray, Array]:
    """A systematic sample of about `draws` rows, and the weights with which they represent all.

    Every heavy row is taken, and keeps its weight. Light rows are taken at even steps of their
    cumulative weight.
    """
    step = weights.sum() / draws
    for _ in range(_PASSES):
        is_heavy = weights >= step
        step = weights[~is_heavy].sum() / max(draws - is_heavy.sum(), 1) or step
    # The irrational offset keeps a step off the boundary between two equal weights.
    marks = np.floor(np.cumsum(np.minimum(weights / step, 1.0)) + 0.5**0.5)
    rows = np.flatnonzero(np.diff(marks, prepend=0.0))
    return rows, np.maximum(weights[rows], step)


def squared_distances(some: Array, others: Array) -> Array:
    """The squared distance from each row of `some` to each row of `others`."""
    squares = (some**2).sum(axis=1)[:, None] + (others**2).sum(axis=1)
    return np.asarray(np.maximum(squares - 2 * some @ others.T, 0.0))
