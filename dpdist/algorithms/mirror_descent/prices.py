"""Solving for the prices at one cost weight ``t``, by dual ascent on a sample of the examples."""

from collections.abc import Callable

import attrs
import numpy as np
import scipy.sparse
from numpy.linalg import norm

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.steering import MeanCost, Momentum
from dpdist.limits import LimitRows

_MAX_STEPS = 60
# The step size is the inverse of the slope that was last observed, within these three bounds.
_GROWTH = 1.3  # it grows by at most this factor per step
_SLACK = 1.2  # the slope is taken to be this many times the observed one
_LONGEST_STEP = 1e3  # it is at most this multiple of the step that is always safe
_TINY = 1e-300


class Rows:
    """The limits divided by the number of users, with each row's largest entry scaled to one."""

    def __init__(self, limits: LimitRows, users: float) -> None:
        largest = abs(limits.matrix).max(axis=1).toarray().ravel() if limits else np.zeros(0)
        self.scales = np.where(largest > 0, largest, 1.0)
        self.matrix = scipy.sparse.diags_array(1 / self.scales) @ limits.matrix
        self.lower = limits.lower / (self.scales * users)
        self.upper = limits.upper / (self.scales * users)
        self.lengths = np.sqrt(self.matrix.power(2).sum(axis=1))
        self.transpose = self.matrix.T.tocsr()
        sizes = abs(self.matrix)
        self.overlap = np.maximum(sizes @ sizes.sum(axis=0), 1.0)  # 1 / a safe step, for each row

    def narrowed(self, margin: Array) -> tuple[Array, Array]:
        """The bounds, moved inward by the margin. Where they would cross, they meet halfway."""
        inward = np.minimum(margin, (self.upper - self.lower) / 2)
        return self.lower + inward, self.upper - inward


@attrs.frozen(eq=False)
class Prices:
    """The two parts of a signal, at the cost weight `t`."""

    t: float
    pull: Array  # -t times the objective's gradient
    push: Array  # t times the shadow prices

    def times(self, factor: float) -> "Prices":
        return Prices(factor * self.t, factor * self.pull, factor * self.push)

    def signal(self, rows: Rows) -> Array:
        return np.asarray(self.pull - rows.transpose @ self.push)


class Ascent:
    """Finds prices at which the load is within bounds, by dual ascent with momentum."""

    def __init__(self, cost: MeanCost, rows: Rows, gain: float, kept: Array) -> None:
        """`gain` is the largest change of the load per unit change of the signal.

        No shadow price may come nearer to zero than its entry of `kept`.
        """
        self._lowest = np.where(kept > 0, kept, -np.inf)
        self._highest = np.where(kept < 0, kept, np.inf)
        self._cost = cost
        self._rows = rows
        self._gain = gain
        self._slope = gain

    def solved(
        self,
        start: Prices,
        load_at: Callable[[Array], Array],
        bounds: tuple[Array, Array],
        tolerances: tuple[float, Array],
    ) -> Prices:
        """The solved prices, or `start` itself if it is already within the tolerances.

        The first tolerance is for the load, and the second has an entry per row of the limits.
        """
        t, slots, rows = start.t, len(start.pull), self._rows
        signal = start.signal(rows)
        load = load_at(signal)
        curvature = t * self._cost.curvature(load)
        now = ahead = np.concatenate([start.pull, start.push])
        momentum = Momentum()
        for steps in range(_MAX_STEPS):
            pull, push = ahead[:slots], ahead[slots:]
            # The two parts share a safe step. With a linear objective the pull needs none of it.
            share = 1 / (1 + 2 * curvature * self._slope)
            length = (1 + share) / (2 * self._slope * rows.overlap)
            wanted = push / length + rows.matrix @ load
            pull_step = share * (-t * self._cost.prices(load) - pull)
            free = length * (wanted - np.clip(wanted, *bounds))
            push_step = np.clip(free, t * self._lowest, t * self._highest) - push
            is_steady = self._slope * norm(pull_step) <= share**0.5 * tolerances[0]
            if is_steady and (np.abs(push_step) <= length * tolerances[1]).all():
                if not steps:
                    return start
                break
            step = np.concatenate([pull_step, push_step])
            move, now = ahead + step - now, ahead + step
            ahead = momentum.ahead_of(now, move, restart=step @ move <= 0)
            last_signal, signal = signal, Prices(t, ahead[:slots], ahead[slots:]).signal(rows)
            last_load, load = load, load_at(signal)
            self._update_slope(load - last_load, signal - last_signal)
        return Prices(t, now[:slots], now[slots:])

    def _update_slope(self, load_change: Array, signal_change: Array) -> None:
        """Estimate how steeply the load responds to the signal, from the last step."""
        # This form ignores changes of the signal that move no user, which can be the largest ones.
        slope = float(load_change @ load_change / (abs(load_change @ signal_change) + _TINY))
        wanted = max(_SLACK * slope, self._slope / _GROWTH)
        self._slope = min(max(wanted, self._gain / _LONGEST_STEP), self._gain)
