"""Steps for any set, planned on the one thing that all projections share.

A projection is monotone and non-expansive, so the mean load follows the signal with a slope
between zero and one. The model here is that the load changes as it did last time, plus a slope
times the change in the signal's move. Without noise that makes each step one of the primal-dual
method of Chambolle and Pock. The work is linear in the number of slots.
"""

import math

import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.constants import LinearConstants
from dpdist.algorithms.mirror_descent.view import Blocks, Noise, View, edges_by, even_edges

_INNER_STEPS = 100


class LinearSteering:
    """Chooses signals and questions, and tracks the load with a Kalman filter for each slot.

    Attributes
    ----------
    signal, load
        The last signal, and the mean load expected under it.
    """

    def __init__(
        self, view: View, noise: Noise, precision: float, constants: LinearConstants
    ) -> None:
        self._view, self._noise, self._constants = view, noise, constants
        self.signal, self.load, self._move, self._before = np.zeros((4, view.slots))
        self._variance = np.full(view.slots, (constants.first_error / view.slots) ** 2)
        self._step = 1.0
        odds = constants.memory * precision**constants.memory_power
        self._memory = odds / (1 + odds)  # noise makes the last change a poor guide

    def move(self, step: float) -> Array:
        """Solve ``move = -step * gradient(expected load after move)``."""
        # With a lower slope than this, users who follow the signal in full would oscillate.
        edge = (1 + 2 * self._memory) / (2 + 2 * self._memory)
        view, slope = self._view, edge + self._constants.caution
        # It is the gradient that is expected to persist, so its move scales with the step.
        self._move, self._step = self._move * (step / self._step), step
        start = self._foreseen(np.zeros(view.slots), slope)
        # Nesterov's method: the equation is the optimality condition of a strongly convex problem.
        root = math.sqrt(1 + step * slope)
        move = ahead = self._move
        for iteration in range(_INNER_STEPS):
            miss = ahead + step * view.effective(view.gradient(start + slope * ahead))
            if iteration and miss @ miss <= 1e-4 * np.sum((ahead - self._move) ** 2):
                break
            last, move = move, ahead - miss / root**2
            ahead = move + (move - last) * ((root - 1) / (root + 1) if iteration else 0.0)
        return self._apply(move)

    def move_plainly(self, step: float) -> Array:
        """The textbook step, against the gradient at the expected load."""
        return self._apply(-step * self._view.effective(self._view.gradient(self.load)))

    def stalled(self) -> bool:
        """Whether the last move was far off the gradient, counting on a change that never came.

        The longer the step, the longer the model takes to notice that users do not follow.
        """
        now, before = (
            self._view.effective(self._view.gradient(x)) for x in (self.load, self._before)
        )
        lag = np.linalg.norm(now + self._move / self._step)
        return bool(lag > 0.3 * np.linalg.norm(now) and np.linalg.norm(now - before) < 0.02 * lag)

    def restart(self, signal: Array, load: Array) -> None:
        """Go on from this signal and load, as if neither had been moving."""
        self.signal, self._move = signal, np.zeros(len(signal))
        self.load = self._before = load

    def ask(self, release: int) -> Blocks:
        """Blocks that widen with the noise, narrow at jumps, and shift in every other round."""
        view, c = self._view, self._constants
        if not view.setup.objective.time_series or view.slots == 1:
            return Blocks(edges=even_edges(view.slots, view.slots))
        noise = self._noise.usual(release)
        ratio = max(1.0, np.abs(self.load).sum()) / max(noise, 1e-12)
        steepness = np.abs(np.gradient(self.signal)) + view.nudge
        focus = c.focus_power if self._noise.norm == "l1" else 0.0
        density = (0.5 + 0.5 * steepness / steepness.mean()) ** focus
        density *= view.blocks(c.pace, ratio) / view.slots
        return Blocks(edges=tuple(edges_by(density, shifted=bool(release % 2)).tolist()))

    def learn(self, release: int, question: Blocks, sums: Array) -> None:
        """Take in the noisy answer, treating the error within a block as one number."""
        edges, slots = np.array(question.edges), np.arange(self._view.slots)
        widths, centres = np.diff(edges), (edges[:-1] + edges[1:] - 1) / 2
        noise = (self._noise.deviation(release, question) / widths) ** 2
        surprise = (sums - np.add.reduceat(self.load, edges[:-1])) / widths
        variance = np.add.reduceat(self._variance, edges[:-1]) / widths
        # A surprise that the noise cannot explain shows that the estimate was worse than thought.
        variance += max(0.0, float(np.mean(surprise**2 - 2 * noise - variance)))
        gain = np.divide(variance, variance + noise, out=np.ones(len(sums)), where=noise > 0)
        self.load = self.load + np.interp(slots, centres, gain * surprise)
        self._variance = np.repeat(gain * noise, widths)
        if all(limit.lower == 0 for limit in self._view.setup.sensitivities):
            self.load = np.maximum(self.load, 0.0)
        if not release:  # the load did not start from zero, so its first change means nothing
            self.restart(self.signal, self.load)

    def _foreseen(self, move: Array, slope: float) -> Array:
        trend = self.load - self._before - slope * self._move
        load: Array = self.load + slope * move + self._memory * trend
        return load

    def _apply(self, move: Array) -> Array:
        c = self._constants
        self._before, self.load = self.load, self._foreseen(move, c.slope)
        self._variance += (c.slope_error * move) ** 2 + c.spill_error**2 * np.mean(move**2)
        self.signal, self._move = self.signal + move, move
        return self.signal
