r"""Compiled loops over the sets of `Corridor`. Importing this module loads numba.

Every row is solved alone, in scalar arithmetic with no reordering, so its bits depend on nothing
else in the batch. Each loop takes the fields of a `Corridor`, in order. The corridor must be
feasible, and its gains must be above zero.

The projection is a dynamic programme. Let ``value`` be what one more unit of state is worth after
slot t. Then the best power in that slot is ``clip(point[t] + gain[t] * value, lower[t],
upper[t])``, the value one slot earlier is ``retention * value``, and the best state is an
increasing, piecewise-linear function of the value::

    S[t](value) = clip(retention * S[t-1](retention * value) + gain[t] * power + drift[t],
                       floor[t], ceiling[t])

The forward pass stores that function as a sorted list of knots. Each slot adds at most two knots.
The outer clip takes effect beyond two values, one for the floor and one for the ceiling, and the
knots beyond them are dropped. The backward pass starts from a value of zero, since state left at
the end is worth nothing, and clamps it between those two values in every slot. There is no
iteration and no tolerance, and the time is at worst quadratic in T.
"""

import numpy as np

from dpdist_storage._compiler import CORRIDOR, clip, compiled
from dpdist_storage._params import Array

# A strong leak sends old knots toward infinity. They stop here, where differences stay finite.
_HUGE = 1e300
# A point this many times larger than its set is moved closer and solved again.
_FAR = 2.0**20


@compiled()
def _between(x: float, x0: float, x1: float, y0: float, y1: float) -> float:
    """Interpolate from the nearer end, since the other may be huge. Needs ``x0 < x1``."""
    if x - x0 <= x1 - x:
        return y0 + (y1 - y0) * ((x - x0) / (x1 - x0))
    return y1 - (y1 - y0) * ((x1 - x) / (x1 - x0))


@compiled()
def _narrow(
    limits: Array,
    initial: float,
    retention: float,
    gain: Array,
    drift: Array,
    lower: Array,
    upper: Array,
    floor: Array,
    ceiling: Array,
) -> None:
    """Fill `limits` with power limits no wider than it takes to cross the whole corridor.

    The set stays the same, but a huge number that means "no limit" no longer swamps the sums.
    """
    least = most = initial
    for t in range(len(gain)):
        fall = (floor[t] - retention * most - drift[t]) / gain[t]
        rise = (ceiling[t] - retention * least - drift[t]) / gain[t]
        limits[0, t], limits[1, t] = (
            clip(fall, lower[t], upper[t]),
            clip(rise, lower[t], upper[t]),
        )
        least, most = floor[t], ceiling[t]


@compiled()
def _find_values(
    point: Array,
    initial: float,
    retention: float,
    gain: Array,
    drift: Array,
    lower: Array,
    upper: Array,
    floor: Array,
    ceiling: Array,
    work: Array,
    values: Array,
) -> None:
    """Fill `values` with the worth of a unit of state in each slot, at the projection."""
    knots, states, least, most = work[0], work[1], work[2], work[3]
    # The list grows by at most one entry per slot at each end, so it starts in the middle.
    first = last = len(knots) // 2
    knots[first], states[first] = 0.0, initial
    for t in range(len(point)):
        if retention != 1:
            for k in range(first, last + 1):
                knots[k] = clip(knots[k] / retention, -_HUGE, _HUGE)
                states[k] *= retention

        # The power leaves its lower limit at the knot `begin` and meets its upper one at `end`.
        begin = end = first
        if lower[t] < upper[t]:
            knot = (lower[t] - point[t]) / gain[t]
            while begin <= last and knots[begin] < knot:
                knots[begin - 1], states[begin - 1] = knots[begin], states[begin]
                begin += 1
            if first < begin <= last:
                state = _between(
                    knot, knots[begin - 1], knots[begin], states[begin - 1], states[begin]
                )
            else:
                state = states[min(begin, last)]
            first, begin = first - 1, begin - 1
            knots[begin], states[begin] = knot, state

            knot, end = (upper[t] - point[t]) / gain[t], last
            while knots[end] > knot:
                knots[end + 1], states[end + 1] = knots[end], states[end]
                end -= 1
            state = states[end]
            if end < last:
                state = _between(knot, knots[end], knots[end + 1], state, states[end + 1])
            last, end = last + 1, end + 1
            knots[end], states[end] = knot, state
        low, high = gain[t] * lower[t] + drift[t], gain[t] * upper[t] + drift[t]
        offset, slope = gain[t] * point[t] + drift[t], gain[t] * gain[t]
        for k in range(first, min(begin + 1, end)):
            states[k] += low
        for k in range(begin + 1, end):
            states[k] += clip(offset + slope * knots[k], low, high)
        for k in range(end, last + 1):
            states[k] += high

        least[t], most[t] = -np.inf, np.inf
        if states[first] < floor[t]:
            while first < last and states[first + 1] < floor[t]:
                first += 1
            if first < last:
                knots[first] = _between(
                    floor[t], states[first], states[first + 1], knots[first], knots[first + 1]
                )
            least[t], states[first] = knots[first], floor[t]
        if states[last] > ceiling[t]:
            while first < last and states[last - 1] > ceiling[t]:
                last -= 1
            if first < last:
                knots[last] = _between(
                    ceiling[t], states[last - 1], states[last], knots[last - 1], knots[last]
                )
            most[t], states[last] = knots[last], ceiling[t]

    value = 0.0
    for t in range(len(point) - 1, -1, -1):
        values[t] = clip(value, least[t], most[t])
        value = retention * values[t]


@compiled()
def _make_feasible(
    power: Array,
    initial: float,
    retention: float,
    gain: Array,
    drift: Array,
    lower: Array,
    upper: Array,
    floor: Array,
    ceiling: Array,
    work: Array,
) -> None:
    """Clamp `power` to its limits, and to states from which the rest of the corridor is feasible.

    Rounding errors in the values grow with the point. After this step they cannot break a
    constraint.
    """
    least, most = work[0], work[1]
    low, high = -np.inf, np.inf
    for t in range(len(power) - 1, -1, -1):
        least[t], most[t] = clip(low, floor[t], ceiling[t]), clip(high, floor[t], ceiling[t])
        low = (least[t] - drift[t] - gain[t] * upper[t]) / retention
        high = (most[t] - drift[t] - gain[t] * lower[t]) / retention
    state = initial
    for t in range(len(power)):
        state = retention * state + drift[t]
        viable = clip(power[t], (least[t] - state) / gain[t], (most[t] - state) / gain[t])
        power[t] = clip(viable, lower[t], upper[t])
        state += gain[t] * power[t]


@compiled(2, *CORRIDOR)
def project(
    points: Array,
    initial: Array,
    retention: Array,
    gain: Array,
    drift: Array,
    lower: Array,
    upper: Array,
    floor: Array,
    ceiling: Array,
) -> Array:
    """The nearest feasible powers, shape (n, T)."""
    rows, slots = points.shape
    result = np.empty((rows, slots))
    work, values = np.empty((4, 2 * slots + 3)), np.empty(slots)
    limits = np.empty((2, slots))
    low, high = limits[0], limits[1]
    for i in range(rows):
        motion = (initial[i], retention[i], gain[i], drift[i])
        _narrow(limits, *motion, lower[i], upper[i], floor[i], ceiling[i])
        row = (*motion, low, high, floor[i], ceiling[i])
        power = result[i]
        power[:] = points[i]
        _find_values(power, *row, work, values)
        push = size = 0.0
        for t in range(slots):
            push = max(push, abs(gain[i, t] * values[t]))
            size = max(size, high[t] - low[t])
        if push > _FAR * size:
            # Adding a huge value to a huge point leaves few digits. Every point on the way from
            # this one to its projection has the same projection, so solve again from nearby.
            for t in range(slots):
                power[t] += gain[i, t] * (values[t] * (1 - 1 / _FAR))
            _find_values(power, *row, work, values)
        for t in range(slots):
            power[t] += gain[i, t] * values[t]
        _make_feasible(power, *row, work)
    return result


@compiled(2, *CORRIDOR)
def minimize_linear(
    prices: Array,
    initial: Array,
    retention: Array,
    gain: Array,
    drift: Array,
    lower: Array,
    upper: Array,
    floor: Array,
    ceiling: Array,
) -> Array:
    """The cheapest feasible powers at each row's `prices`, shape (n, T).

    The method is greedy. Each slot offers the power between its limits. To reach a floor, the
    cheapest open offers are taken. To stay below a ceiling, the most expensive ones are withdrawn.
    At the end, the offers with a negative price are taken. A leak shrinks all open offers by the
    same factor, so their order by price per unit of state never changes.
    """
    rows, slots = gain.shape
    result, work = np.empty((rows, slots)), np.empty((2, slots))
    offers = np.empty(slots, dtype=np.int64)  # slots, cheapest first
    room = np.empty(slots)  # the power that each slot still offers
    effect = np.empty(slots)  # what a unit of that power adds to the current state
    limits = np.empty((2, slots))
    low, high = limits[0], limits[1]
    for i in range(rows):
        motion = (initial[i], retention[i], gain[i], drift[i])
        _narrow(limits, *motion, lower[i], upper[i], floor[i], ceiling[i])
        row = (*motion, low, high, floor[i], ceiling[i])
        power = result[i]
        first = stop = 0
        least = most = initial[i]
        for t in range(slots):
            effect[t], room[t], power[t] = gain[i, t], high[t] - low[t], low[t]
            least = retention[i] * least + drift[i, t] + effect[t] * low[t]
            most = retention[i] * most + drift[i, t] + effect[t] * high[t]
            for k in range(first, stop):
                effect[offers[k]] = max(effect[offers[k]] * retention[i], 1 / _HUGE)
            k, unit_price = stop, prices[i, t] / effect[t]
            while k > first and prices[i, offers[k - 1]] / effect[offers[k - 1]] > unit_price:
                offers[k] = offers[k - 1]
                k -= 1
            offers[k], stop = t, stop + 1

            while least < floor[i, t] and first < stop:
                j = offers[first]
                amount = min(room[j], (floor[i, t] - least) / effect[j])
                power[j] += amount
                room[j] -= amount
                least = floor[i, t] if room[j] > 0 else least + amount * effect[j]
                first += room[j] <= 0
            while most > ceiling[i, t] and first < stop:
                j = offers[stop - 1]
                amount = min(room[j], (most - ceiling[i, t]) / effect[j])
                room[j] -= amount
                most = ceiling[i, t] if room[j] > 0 else most - amount * effect[j]
                stop -= room[j] <= 0
        for j in offers[first:stop]:
            if prices[i, j] < 0:
                power[j] += room[j]
        _make_feasible(power, *row, work)
    return result
