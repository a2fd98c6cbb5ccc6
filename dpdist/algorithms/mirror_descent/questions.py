"""Choosing what to ask about a signal: sums over blocks, or a vote."""

import math

import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.belief import Belief, Forecast
from dpdist.algorithms.mirror_descent.constants import Constants
from dpdist.algorithms.mirror_descent.similarity import cell_centres, even_edges, ramp
from dpdist.interfaces import Question, Setup, Vote

_MOST_CELLS = 200
_NEGLIGIBLE = 1e-9  # noise, beside a typical norm
_PROBE_SLOPE = 8.0  # a probe runs from minus to plus this many mean loads of a slot
_IDLE = 0.02  # a slot with no load counts as one with this part of the mean


def ask(
    setup: Setup, belief: Belief, forecast: Forecast, release: int, constants: Constants
) -> Question | Vote:
    """A vote while the noise is large, and otherwise sums, which have no coarse cells."""
    norms = np.abs(forecast.answers).sum(axis=1)
    typical = math.sqrt(belief.weights @ norms**2 / belief.weights.sum())
    sums = _sums(setup, forecast, belief, release, typical, constants)
    if belief.examples.are_stand_ins or setup.schedule is not None or typical == 0:
        return sums
    sum_noise = setup.deviation(sums, release) / (setup.size * typical)
    any_vote = Vote(forecast.signal, np.zeros((_MOST_CELLS // 4, 1)), edges=(0, len(sums.point)))
    vote_noise = setup.deviation(any_vote, release) / setup.size
    if not setup.learning and sum_noise**2 <= constants.vote_above * vote_noise:
        return sums
    cells = min(_MOST_CELLS, 2 + constants.cells / math.sqrt(vote_noise + 1e-12))
    return _vote(setup, belief, forecast, int(cells), typical)


def _sums(
    setup: Setup,
    forecast: Forecast,
    belief: Belief,
    release: int,
    typical: float,
    constants: Constants,
) -> Question:
    """Clip harder and use wider blocks, the larger the noise is beside a `typical` l1 norm."""
    signal, slots = forecast.signal, len(forecast.signal)
    edges = even_edges(slots) if setup.objective.time_series else even_edges(slots, slots)
    noise = setup.deviation(Question(signal, edges=edges), release) / setup.size
    if noise <= _NEGLIGIBLE * typical or typical == 0:
        return Question(signal, edges=even_edges(slots, slots))
    radius: float | None = constants.radius * typical * (typical / noise) ** constants.radius_power
    clipped = setup.deviation(Question(signal, edges=edges, radius=radius), release) / setup.size
    # Only true examples can tell how much load a smaller radius hides.
    is_better = clipped < noise and not belief.examples.are_stand_ins
    radius, noise = (radius, clipped) if is_better else (None, noise)
    if setup.objective.time_series:
        heights = belief.weights @ np.abs(forecast.answers)
        density = np.sqrt(heights + _IDLE * heights.mean())
        blocks = min(slots, 2 + int(constants.blocks * math.sqrt(typical / noise)))
        edges = _edges(density, blocks, shifted=release % 2 == 0)
    return Question(signal, edges=edges, radius=radius)


def _edges(density: Array, blocks: int, *, shifted: bool) -> tuple[int, ...]:
    """Blocks that hold equal parts of the `density`. `shifted` moves them by half a block."""
    if blocks == len(density):
        return even_edges(blocks, blocks)
    marks = np.concatenate([[0.0], np.cumsum(density)])
    cuts = (np.arange(blocks + 2) - shifted / 2) * (marks[-1] / blocks)
    places = np.interp(cuts, marks, np.arange(len(marks)))
    return tuple(np.unique((places + 0.5001).astype(np.int64)).tolist())  # no half is a tie


def _vote(setup: Setup, belief: Belief, forecast: Forecast, cells: int, typical: float) -> Vote:
    """Cells that are finest where the weight is. For learning, they tell more signals apart."""
    slots = len(forecast.signal)
    edges = even_edges(slots)
    slope = ramp(slots, typical) * _PROBE_SLOPE / slots**2
    probes = (slope, -slope) if setup.learning else ()
    answers = [forecast.answers, *map(belief.examples.respond, probes)]
    profiles = np.hstack([np.add.reduceat(each, edges[:-1], axis=1) for each in answers])
    centres = cell_centres(profiles, belief.weights, cells)
    return Vote(forecast.signal, centres, edges=edges, probes=probes)
