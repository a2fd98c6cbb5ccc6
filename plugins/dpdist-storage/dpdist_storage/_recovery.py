"""The rule for a device that cannot stay in its band: slot by slot, it comes as close as it can.

The forward pass tracks the interval of states that a row can reach while it keeps to the band. If
that interval does not overlap the band, it shrinks to the end that is nearer to the band. So an
earlier slot is never sacrificed for a later one. The backward pass makes that end the new limit,
which gives a feasible corridor. A row that can always keep to its band is left unchanged.
"""

import numpy as np

from dpdist_storage._compiler import CORRIDOR, clip, compiled
from dpdist_storage._params import Array


@compiled(0, *CORRIDOR)
def within_reach(
    empty: float,
    initial: Array,
    retention: Array,
    gain: Array,
    drift: Array,
    lower: Array,
    upper: Array,
    floor: Array,
    ceiling: Array,
) -> tuple[Array, Array, Array, Array]:
    """Return a new drift, floor and ceiling, and by how much each slot misses the band.

    The drift is reduced where it would take even the highest reachable state below `empty`.
    """
    rows, slots = gain.shape
    result = np.empty((4, rows, slots))
    new_drift, new_floor, new_ceiling, shortfall = result[0], result[1], result[2], result[3]
    lowest, highest = np.empty(slots), np.empty(slots)
    for i in range(rows):
        least = most = initial[i]
        for t in range(slots):
            pushes = gain[i, t] * lower[i, t], gain[i, t] * upper[i, t]
            least = retention[i] * least + drift[i, t] + min(pushes)
            most = retention[i] * most + drift[i, t] + max(pushes)
            shortfall[i, t] = max(floor[i, t] - most, 0.0) - max(least - ceiling[i, t], 0.0)
            new_drift[i, t] = drift[i, t] + max(empty - most, 0.0)
            most = max(most, empty)
            least, most = clip(floor[i, t], least, most), clip(ceiling[i, t], least, most)
            lowest[t], highest[t] = least, most

        # The highest state needs full power in every slot since the ceiling last held it down.
        # Fix those slots too, because with a leak their effect could be lost in rounding.
        must_rise = must_fall = False
        for t in range(slots - 1, -1, -1):
            must_rise = must_rise or shortfall[i, t] > 0
            must_fall = must_fall or shortfall[i, t] < 0
            new_floor[i, t] = highest[t] if must_rise else floor[i, t]
            new_ceiling[i, t] = lowest[t] if must_fall else ceiling[i, t]
            must_rise = must_rise and highest[t] < ceiling[i, t]
            must_fall = must_fall and lowest[t] > floor[i, t]
    return new_drift, new_floor, new_ceiling, shortfall
