"""How a user's answers decide the one cell that the user votes for."""

import math
from collections.abc import Sequence

import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.privacy.sensitivity import Bounds

#: One user takes a vote from one count and gives it to another, or adds or removes their own.
VOTE_BOUNDS = Bounds(l1=2.0, l2=math.sqrt(2), linf=1.0)
#: A mechanism sees each vote as this many steps. Its noise is then as fine as the noise on a sum,
#: which is the range where its `deviation` is accurate and where the conformance checks test it.
STEPS_PER_VOTE = 2**14
#: The maximum length of a centre. With the two limits below, every sum stays under 2**53.
MOST_ENTRIES = 2**15
_CENTRE_STEPS = 2**16
_PROFILE_STEPS = 2**18
_SCORES_AT_ONCE = 2**17


def nearest_cells(answers: Sequence[Array], edges: Sequence[int], centres: Array) -> IntArray:
    """For each row, the first of the centres that are nearest to its profile.

    `answers` has an array of shape (n, T) for each signal. A profile is the sums of those answers
    over the blocks, concatenated. Everything is first rounded to whole steps, so that every sum and
    product is exact. A row's cell therefore cannot depend on its batch, in any order of summation.
    """
    step = math.ldexp(1 / _CENTRE_STEPS, math.frexp(max(np.abs(centres).max(), 1e-300))[1])
    cells = np.rint(centres / step)
    half_squares = (cells**2).sum(axis=1) / 2
    nearest = np.empty(len(answers[0]), dtype=np.int64)
    rows = max(1, _SCORES_AT_ONCE // max(cells.shape))
    for start in range(0, len(nearest), rows):
        part = slice(start, start + rows)
        profiles = np.hstack([_profile(each[part], edges, step) for each in answers])
        nearest[part] = (half_squares - profiles @ cells.T).argmin(axis=1)
    return nearest


def _profile(answers: Array, edges: Sequence[int], step: float) -> Array:
    with np.errstate(all="ignore"):
        slots = np.rint(np.clip(answers / step, -_PROFILE_STEPS, _PROFILE_STEPS))
    slots[np.isnan(slots)] = 0.0
    return np.clip(np.add.reduceat(slots, edges[:-1], axis=1), -_PROFILE_STEPS, _PROFILE_STEPS)
