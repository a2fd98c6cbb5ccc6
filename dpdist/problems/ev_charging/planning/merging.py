r"""Merge rows without changing the total loads that they can make, so that the optimum is faster.

A row with rate limits :math:`\bar r` and energy :math:`E` can put at most
:math:`f(S) = \min(E, h \sum_{t \in S} \bar r_t)` into a set :math:`S` of slots. Such functions are
submodular, so the totals that several rows can make depend only on the sum of their :math:`f`.
Suppose that, for every :math:`S`, the same argument of the minimum is the smaller one in all of
these rows. Then that sum is the :math:`f` of a single row with their summed limits and energy.

Take rows with the same first and last slot, and measure energy in slots at each row's own power. A
row's limit is then :math:`\alpha` in the first slot, :math:`\beta` in the last and 1 in between,
and it needs :math:`e`. Its limits over :math:`S` add up to a whole number plus one of
:math:`c = 0, \alpha, \beta, \alpha + \beta`. So the four values of :math:`\lfloor e - c \rfloor`
determine the smaller argument for every :math:`S`, and rows that agree in all four can be merged.
"""

import numpy as np
import scipy.sparse

from dpdist.interfaces import ConstraintSet
from dpdist.model.users import Users
from dpdist.problems.ev_charging.planning.fleet import Fleet, rank
from dpdist.problems.ev_charging.planning.pieces import MINUTE


def merged_users(fleet: Fleet, charging: ConstraintSet) -> Users:
    """Replace each group of rows that can be merged by its mean row, with a count."""
    rows, pieces = np.arange(len(fleet.energy)), fleet.pieces
    piece = np.zeros_like(rows)
    piece[fleet.piece_row] = np.arange(len(fleet.piece_row))
    width = fleet.horizon.slot_minutes * MINUTE
    first, last = pieces.begin[piece] // width, (pieces.end[piece] - 1) // width
    power = fleet.power[pieces.session[piece]]
    need = fleet.energy / power / fleet.horizon.slot_hours
    at_first, at_last = fleet.max_rate[rows, first] / power, fleet.max_rate[rows, last] / power
    sides = [np.floor(need - part) for part in (0, at_first, at_last, at_first + at_last)]
    # Where the clocks change, a row has several pieces and another shape. It is never merged.
    apart = np.where(np.bincount(fleet.piece_row, minlength=len(rows)) > 1, rows, -1)
    group = rank(apart, first, last, *sides)
    counts = np.bincount(group)
    mean = scipy.sparse.csr_array((1 / counts[group], (group, rows)), (len(counts), len(rows)))
    params = {"max_rate": mean @ fleet.max_rate, "energy": mean @ fleet.energy}
    return Users(charging, params, counts)
