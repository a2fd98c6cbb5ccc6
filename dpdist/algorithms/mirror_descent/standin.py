r"""A stand-in fleet whose response to any signal has a closed form. It holds no user's data.

Each user takes a fixed energy :math:`E` within a window, at no more than a rate :math:`c`, so
answers the signal :math:`z` with :math:`\mathrm{clip}(z - \tau, 0, c)` for their own level
:math:`\tau`. Lower the level from the top and let :math:`e(\tau)` be the energy taken so far.
Slot :math:`t` fills while :math:`z_t - c < \tau < z_t`, and a user is still filling while
:math:`E > e(\tau)`. The mean load of a window's users is therefore

.. math:: r_t = \int_{z_t - c}^{z_t} \Pr(E > e(\tau)) \, d\tau .

:math:`e` is linear between the :math:`2T` limits of these integrals. Energies follow a gamma
distribution of shape 2, for which each piece is elementary.
"""

import math

import numpy as np
from scipy.special import expit

from dpdist._support.checks import Array

#: Windows open and close at the ends of this many even intervals: for each day, and at most.
_DAILY_INTERVALS, _MOST_INTERVALS = 11, 44
#: Long windows are left out to keep near this number.
_MOST_WINDOWS = 250


def windows(slots: int, days: int, softness: float) -> tuple[Array, Array, Array]:
    """The share of each window's users present in each slot, (T, W), and when it opens and closes.

    Times are in days. Edges are soft, because a window stands for all that are nearly the same.
    """
    intervals = min(_DAILY_INTERVALS * days, _MOST_INTERVALS, slots)
    first, last = np.triu_indices(intervals + 1, 1)
    kept = (last - first <= _MOST_WINDOWS // intervals) | (last - first == intervals)
    opens, closes = first[kept] * days / intervals, last[kept] * days / intervals
    now = (np.arange(slots)[:, None] + 0.5) * days / slots
    softness *= max(1.0, _DAILY_INTERVALS * days / _MOST_INTERVALS)
    arrived = np.where(opens == 0, 1.0, expit((now - opens) / softness))
    staying = np.where(closes == days, 1.0, expit((closes - now) / softness))
    return np.maximum(arrived * staying, 1e-30), opens, closes


class Response:
    """How each window's users answer one signal.

    Attributes
    ----------
    loads
        Their mean load, shape (T, W).
    """

    def __init__(self, presence: Array, signal: Array, energy: float, rate: float) -> None:
        limits = np.concatenate([-signal, rate - signal])
        order = np.argsort(limits, kind="stable")
        self._starts, self._ends = np.argsort(order).reshape(2, -1)
        filling = np.cumsum(np.concatenate([presence, -presence])[order[:-1]], axis=0)
        # No slot fills across a gap wider than the rate; skipping it keeps the digits.
        gaps = np.minimum(np.diff(limits[order]), rate)
        self._presence, self._rate, self._scale = presence, rate, energy / 2
        self._taken = _running(filling * (gaps / self._scale)[:, None])
        self._per_slot = 1 / (np.abs(filling) + 1e-9)
        self._tail = np.exp(-np.minimum(self._taken, 60.0))
        self.loads = self._spread((2 + self._taken) * self._tail)

    def reports(self, radius: float) -> Array:
        """The mean of the loads after each user's is shrunk to an l1 norm of `radius`."""
        limit = radius / self._scale
        if limit > 30:
            return self.loads
        cut, below = math.exp(-limit), np.minimum(self._taken, limit)
        remaining = (2 + below) * np.maximum(self._tail, cut) + below * cut
        remaining += limit * np.minimum(self._tail, cut)
        # Users who want more than their window holds are shrunk by what they get.
        room, tail = self._taken[-1], self._tail[-1]
        extra = np.minimum(cut, limit * tail / np.maximum(room, limit))
        reports: Array = self._spread(remaining) + self._presence * (self._rate * extra)
        return reports

    def jacobian(self, shares: Array) -> Array:
        """The derivative of ``loads @ shares`` by the signal, shape (T, T).

        A user who is free in two slots trades load between them, so it is a graph Laplacian.
        """
        unfilled = (1 + self._taken) * self._tail
        stopped = _running((unfilled[:-1] - unfilled[1:]) * self._per_slot)
        present = self._presence * shares
        start = (present * stopped[self._starts]) @ self._presence.T
        end = (present * stopped[self._ends]) @ self._presence.T
        trade = np.maximum(np.minimum(end, end.T) - np.maximum(start, start.T), 0.0)
        laplacian: Array = np.diag(trade.sum(axis=1)) - trade
        return laplacian

    def _spread(self, remaining: Array) -> Array:
        """Share the energy of each piece among the slots that fill during it."""
        level = _running((remaining[:-1] - remaining[1:]) * self._per_slot)
        loads: Array = (level[self._ends] - level[self._starts]) * self._presence * self._scale
        return loads


def _running(pieces: Array) -> Array:
    """Running sums down the rows, starting from a row of zeros."""
    sums = np.empty((len(pieces) + 1, pieces.shape[1]))
    sums[0] = 0.0
    np.cumsum(pieces, axis=0, out=sums[1:])
    return sums
