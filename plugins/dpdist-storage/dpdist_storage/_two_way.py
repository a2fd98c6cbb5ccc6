"""Reduces a slot with two powers, charge and discharge, to three slots of a plain `Corridor`.

A slot's pair lies in the triangle with corners (0, 0), (max_charge, 0) and (0, max_discharge), and
adds ``effect · pair`` to the stored energy. If a unit of that energy is worth ``value``, the best
pair is the projection of ``point + value * effect`` onto the triangle. As the value rises, that
pair moves from (0, max_discharge) to (max_charge, 0) on a path of three straight legs: along an
edge, across the triangle in the direction of ``effect``, and along an edge again.

The distance travelled along a leg is a clipped linear function of the value, just like the power in
a slot of a corridor. So `_split` turns each leg into a slot, with no limit on the energy between
the three. The corridor's kernels solve that exactly, and `_join` turns distances back into pairs.

Where the path crosses the triangle depends on the point's *overlap*: its component at right angles
to ``effect``. If that is 0 or less, the path goes through the origin, and the battery never charges
and discharges at once. A linear cost acts like an infinitely distant point.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from dpdist_storage._compiler import clip, compiled
from dpdist_storage._corridor import Corridor
from dpdist_storage._params import Array

_LEGS = 3
_Pair: TypeAlias = tuple[float, float]


class Triangles(NamedTuple):
    """Each slot's feasible pairs of charge and discharge.

    `stored` is the kWh gained per kW of charge, and `spent` the kWh lost per kW of discharge. Both
    have shape (n,). The two power limits have shape (n, T).
    """

    stored: Array
    spent: Array
    max_charge: Array
    max_discharge: Array

    def project(self, points: Array, corridor: Corridor) -> Array:
        """The nearest pairs, shape (n, 2T), that keep the energy within the `corridor`."""
        overlap = self._overlap(points)
        legs = _Legs(*_split(points, overlap, *self))
        distances = legs.within(corridor).project(legs.along - legs.origin)
        return _join(legs.gain * distances, overlap, *self)

    def minimize_linear(self, prices: Array, corridor: Corridor) -> Array:
        """The cheapest pairs, shape (n, 2T), that keep the energy within the `corridor`."""
        overlap = np.where(self._overlap(prices) < 0, np.inf, 0.0)
        legs = _Legs(*_split(prices, overlap, *self))
        distances = legs.within(corridor).minimize_linear(legs.along)
        return _join(legs.gain * distances, overlap, *self)

    def _overlap(self, points: Array) -> Array:
        """From shape (n, 2T) to (n, T): the part of each pair at right angles to its effect."""
        charge, discharge = np.hsplit(points, 2)
        return np.asarray(self.spent[:, None] * charge + self.stored[:, None] * discharge)


class _Legs(NamedTuple):
    """The three legs of each slot, as arrays of shape (n, 3T).

    A distance is measured from the leg's origin, and is negative on the first leg.
    """

    gain: Array
    drift: Array
    lower: Array
    upper: Array
    along: Array  # the given vector's component along the leg
    origin: Array  # the component of the leg's origin along the leg

    def within(self, corridor: Corridor) -> Corridor:
        """Convert the slots' `corridor`, which must have no leak, to a corridor of the legs."""
        last_legs = np.s_[:, _LEGS - 1 :: _LEGS]
        drift = self.drift.copy()
        drift[last_legs] += corridor.drift
        floor, ceiling = np.full(drift.shape, -np.inf), np.full(drift.shape, np.inf)
        floor[last_legs], ceiling[last_legs] = corridor.floor, corridor.ceiling
        return Corridor(
            corridor.initial,
            corridor.retention,
            self.gain,
            drift,
            self.lower,
            self.upper,
            floor,
            ceiling,
        )


@compiled()
def _dot(one: _Pair, other: _Pair) -> float:
    return one[0] * other[0] + one[1] * other[1]


@compiled()
def _unit(pair: _Pair) -> _Pair:
    length = math.hypot(pair[0], pair[1])
    return pair[0] / length, pair[1] / length


@compiled()
def _path(
    overlap: float, stored: float, spent: float, max_charge: float, max_discharge: float
) -> tuple[_Pair, _Pair, _Pair, _Pair]:
    """The first leg's heading, the two ends of the crossing, and the last leg's heading."""
    at_charge, at_discharge = spent * max_charge, stored * max_discharge  # overlaps of the corners
    overlap = clip(overlap, 0.0, max(at_charge, at_discharge))
    first, enter = (0.0, -1.0), (0.0, overlap / stored)
    leave, last = (overlap / spent, 0.0), (1.0, 0.0)
    if overlap <= min(at_charge, at_discharge):
        return first, enter, leave, last
    # One end of the crossing lies on the long edge, where the two powers share the whole slot.
    span = at_charge - at_discharge
    on_edge = (
        max_charge * ((overlap - at_discharge) / span),
        max_discharge * ((at_charge - overlap) / span),
    )
    along_edge = _unit((max_charge, -max_discharge))
    if span > 0:
        return along_edge, on_edge, leave, last
    return first, enter, on_edge, along_edge


@compiled(2, 2, 1, 1, 2, 2)
def _split(
    vectors: Array,
    overlap: Array,
    stored: Array,
    spent: Array,
    max_charge: Array,
    max_discharge: Array,
) -> Array:
    """The fields of `_Legs`, stacked, for `vectors` of shape (n, 2T)."""
    rows, slots = overlap.shape
    legs = np.empty((6, rows, _LEGS * slots))
    for i in range(rows):
        effect = (stored[i], -spent[i])
        across = _unit(effect)
        for t in range(slots):
            first, enter, leave, last = _path(
                overlap[i, t], stored[i], spent[i], max_charge[i, t], max_discharge[i, t]
            )
            vector = (vectors[i, t], vectors[i, slots + t])
            headings, origins = (first, across, last), (enter, enter, leave)
            ends = ((0.0, max_discharge[i, t]), leave, (max_charge[i, t], 0.0))
            for leg in range(_LEGS):
                heading, k = headings[leg], _LEGS * t + leg
                origin = _dot(origins[leg], heading)
                length = _dot(ends[leg], heading) - origin
                legs[0, i, k] = _dot(effect, heading)
                legs[1, i, k] = _dot(effect, enter) if leg == 0 else 0.0
                legs[2, i, k] = min(length, 0.0) if leg == 0 else 0.0
                legs[3, i, k] = 0.0 if leg == 0 else max(length, 0.0)
                legs[4, i, k] = _dot(vector, heading)
                legs[5, i, k] = origin
    return legs


@compiled(2, 2, 1, 1, 2, 2)
def _join(
    energies: Array,
    overlap: Array,
    stored: Array,
    spent: Array,
    max_charge: Array,
    max_discharge: Array,
) -> Array:
    """The pairs, shape (n, 2T), that store the same energy as the legs' `energies`, (n, 3T).

    The legs are walked in order, so that no rounding in the distances can leave the triangle.
    """
    rows, slots = overlap.shape
    pairs = np.empty((rows, 2 * slots))
    for i in range(rows):
        effect = (stored[i], -spent[i])
        for t in range(slots):
            first, enter, leave, last = _path(
                overlap[i, t], stored[i], spent[i], max_charge[i, t], max_discharge[i, t]
            )
            energy = 0.0
            for k in range(_LEGS * t, _LEGS * (t + 1)):
                energy += energies[i, k]
            crossing = _dot(effect, leave) - _dot(effect, enter)
            if energy <= 0:
                origin, heading = enter, first
            elif energy < crossing:
                origin, heading = enter, effect
            else:
                origin, heading, energy = leave, last, energy - crossing
            distance = energy / _dot(effect, heading)
            pairs[i, t] = clip(origin[0] + distance * heading[0], 0.0, max_charge[i, t])
            pairs[i, slots + t] = clip(origin[1] + distance * heading[1], 0.0, max_discharge[i, t])
    return pairs
