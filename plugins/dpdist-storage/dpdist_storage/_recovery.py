"""The rule for a device that cannot be inside its band: it comes as near as it can, slot by slot.

The forward pass follows the interval of states that a row can reach while it keeps to the band.
Where the two do not meet, the interval shrinks to its nearer end. So an earlier slot is never given
up for a later one. The backward pass makes that end the limit, and so leaves a corridor that can be
met. A row that can keep its band throughout is left as it is.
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
    """A new drift, floor and ceiling, and how far each slot falls short of the band.

    The drift is cut where it would take even the highest state below `empty`.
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

        # Only flat out leads to the highest state, back to a slot where the ceiling held it down.
        # Those slots are pinned too, since with a leak their effect could vanish in rounding.
        must_rise = must_fall = False
        for t in range(slots - 1, -1, -1):
            must_rise = must_rise or shortfall[i, t] > 0
            must_fall = must_fall or shortfall[i, t] < 0
            new_floor[i, t] = highest[t] if must_rise else floor[i, t]
            new_ceiling[i, t] = lowest[t] if must_fall else ceiling[i, t]
            must_rise = must_rise and highest[t] < ceiling[i, t]
            must_fall = must_fall and lowest[t] > floor[i, t]
    return new_drift, new_floor, new_ceiling, shortfall
