"""Solving for the prices at one weight ``t``, by dual ascent on a sample of the examples."""

from collections.abc import Callable

import attrs
import numpy as np
import scipy.sparse
from numpy.linalg import norm

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.steering import MeanCost
from dpdist.limits import LimitRows

_MOST_STEPS = 60
#: The step follows the slope that was met last. It grows slowly, keeps some slack, and has an end.
_GROWTH, _SLACK, _LONGEST_STEP = 1.3, 1.2, 1e3
_TINY = 1e-300


class Rows:
    """The limits per user, each row scaled so that its largest entry is one."""

    def __init__(self, limits: LimitRows, users: float) -> None:
        largest = abs(limits.matrix).max(axis=1).toarray().ravel() if limits else np.zeros(0)
        self.scales = np.where(largest > 0, largest, 1.0)
        self.matrix = scipy.sparse.diags_array(1 / self.scales) @ limits.matrix
        self.lower = limits.lower / (self.scales * users)
        self.upper = limits.upper / (self.scales * users)
        self.lengths = np.sqrt(self.matrix.power(2).sum(axis=1))
        self.transpose = self.matrix.T.tocsr()
        sizes = abs(self.matrix)
        self.overlap = np.maximum(sizes @ sizes.sum(axis=0), 1.0)  # one over a step that is safe

    def narrowed(self, margin: Array) -> tuple[Array, Array]:
        """The bounds, moved inward by the margin. Where they would cross, they meet halfway."""
        inward = np.minimum(margin, (self.upper - self.lower) / 2)
        return self.lower + inward, self.upper - inward


@attrs.frozen(eq=False)
class Prices:
    """The two parts of a signal, at the weight `t`."""

    t: float
    pull: Array  # -t times the objective's gradient
    push: Array  # t times the shadow prices

    def times(self, factor: float) -> "Prices":
        return Prices(factor * self.t, factor * self.pull, factor * self.push)

    def signal(self, rows: Rows) -> Array:
        return np.asarray(self.pull - rows.transpose @ self.push)


class Ascent:
    """Finds prices at which the load is within bounds. `gain` is the steepest that it can move."""

    def __init__(self, cost: MeanCost, rows: Rows, gain: float, kept: Array) -> None:
        """No shadow price may be nearer to zero than its entry of `kept`."""
        self._least = np.where(kept > 0, kept, -np.inf)
        self._most = np.where(kept < 0, kept, np.inf)
        self._cost = cost
        self._rows = rows
        self._gain = self._slope = gain

    def solved(
        self,
        start: Prices,
        load_at: Callable[[Array], Array],
        bounds: tuple[Array, Array],
        tolerances: tuple[float, Array],
    ) -> Prices:
        """It returns `start` if that will do. The tolerances are for the load and for each row."""
        t, slots, rows = start.t, len(start.pull), self._rows
        signal = start.signal(rows)
        load = load_at(signal)
        curvature = t * self._cost.curvature(load)
        now = ahead = np.concatenate([start.pull, start.push])
        run = 0  # steps since the momentum was last dropped
        for steps in range(_MOST_STEPS):
            pull, push = ahead[:slots], ahead[slots:]
            # The two parts share a safe step. With a linear objective the pull needs none of it.
            share = 1 / (1 + 2 * curvature * self._slope)
            length = (1 + share) / (2 * self._slope * rows.overlap)
            wanted = push / length + rows.matrix @ load
            pull_step = share * (-t * self._cost.prices(load) - pull)
            free = length * (wanted - np.clip(wanted, *bounds))
            push_step = np.clip(free, t * self._least, t * self._most) - push
            is_steady = self._slope * norm(pull_step) <= share**0.5 * tolerances[0]
            if is_steady and (np.abs(push_step) <= length * tolerances[1]).all():
                if not steps:
                    return start
                break
            step = np.concatenate([pull_step, push_step])
            move, now = ahead + step - now, ahead + step
            run = run + 1 if step @ move > 0 else 0
            ahead = now + move * max(run - 1, 0) / (run + 2)
            last_signal, signal = signal, Prices(t, ahead[:slots], ahead[slots:]).signal(rows)
            last_load, load = load, load_at(signal)
            self._follow(load - last_load, signal - last_signal)
        return Prices(t, now[:slots], now[slots:])

    def _follow(self, load_change: Array, signal_change: Array) -> None:
        """This slope ignores the parts of a change that move nobody, which can be the largest."""
        slope = float(load_change @ load_change / (abs(load_change @ signal_change) + _TINY))
        wanted = max(_SLACK * slope, self._slope / _GROWTH)
        self._slope = min(max(wanted, self._gain / _LONGEST_STEP), self._gain)
