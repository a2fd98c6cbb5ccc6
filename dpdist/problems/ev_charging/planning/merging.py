r"""A fleet with fewer rows and the same choice of total loads, for a quicker optimum.

A row with the rate limits :math:`\bar r` and the energy :math:`E` can put at most
:math:`f(S) = \min(E, h \sum_{t \in S} \bar r_t)` into a set :math:`S` of slots. Such functions are
submodular, so the totals that several rows can make depend only on the sum of their :math:`f`. If
for every :math:`S` the same side of the minimum is the smaller in all of them, that sum is the
:math:`f` of one row with their summed limits and energy.

Take rows with the same first and last slot, and count in slots at each row's own power. Its limit
is :math:`\alpha` in the first slot, :math:`\beta` in the last and 1 between, and it needs
:math:`e`. The limits over :math:`S` add up to a whole number plus one of
:math:`c = 0, \alpha, \beta, \alpha + \beta`. So the four values of :math:`\lfloor e - c \rfloor`
settle the smaller side for every :math:`S`, and rows that agree in them can be merged.
"""

import numpy as np
import scipy.sparse

from dpdist.interfaces import ConstraintSet
from dpdist.model.users import Users
from dpdist.problems.ev_charging.planning.fleet import Fleet, rank
from dpdist.problems.ev_charging.planning.pieces import MINUTE


def merged_users(fleet: Fleet, charging: ConstraintSet) -> Users:
    """Each group of rows that can be merged, as its mean row with a count."""
    rows, pieces = np.arange(len(fleet.energy)), fleet.pieces
    piece = np.zeros_like(rows)
    piece[fleet.piece_row] = np.arange(len(fleet.piece_row))
    width = fleet.horizon.slot_minutes * MINUTE
    first, last = pieces.begin[piece] // width, (pieces.end[piece] - 1) // width
    power = fleet.power[pieces.session[piece]]
    need = fleet.energy / power / fleet.horizon.slot_hours
    at_first, at_last = fleet.max_rate[rows, first] / power, fleet.max_rate[rows, last] / power
    sides = [np.floor(need - part) for part in (0, at_first, at_last, at_first + at_last)]
    # Where the clocks change, a row has several pieces and another shape. It stays by itself.
    apart = np.where(np.bincount(fleet.piece_row, minlength=len(rows)) > 1, rows, -1)
    group = rank(apart, first, last, *sides)
    counts = np.bincount(group)
    mean = scipy.sparse.csr_array((1 / counts[group], (group, rows)), (len(counts), len(rows)))
    params = {"max_rate": mean @ fleet.max_rate, "energy": mean @ fleet.energy}
    return Users(charging, params, counts)
