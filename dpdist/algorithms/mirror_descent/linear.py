"""Steps for any set, planned on the one thing that all projections share.

A projection is monotone and non-expansive, so the mean load follows the signal with a slope
between zero and one. The work is linear in the number of slots.
"""

import math

import numpy as np

from dpdist._checks import Array
from dpdist.algorithms.base import BlockSums
from dpdist.algorithms.mirror_descent.constants import LinearConstants
from dpdist.algorithms.mirror_descent.view import Noise, View, edges_by, even_edges

_MOST_MOMENTUM = 0.85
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
        self.signal, self.load, self._move = np.zeros((3, view.slots))
        self._variance = np.full(view.slots, (constants.first_error / view.slots) ** 2)
        odds = constants.momentum * precision**constants.momentum_power
        self._momentum, self._moves = min(_MOST_MOMENTUM, odds / (1 + odds)), 0

    def move(self, step: float) -> Array:
        """Solve ``move = -step * gradient(load + slope * move)``, and add momentum."""
        view, slope = self._view, self._constants.caution
        # Nesterov's method: the equation is the optimality condition of a strongly convex problem.
        root = math.sqrt(1 + step * slope)
        move = ahead = np.zeros(view.slots)
        for iteration in range(_INNER_STEPS):
            miss = ahead + step * view.effective(view.gradient(self.load + slope * ahead))
            if iteration and miss @ miss <= 1e-4 * (ahead @ ahead):
                break
            last, move = move, ahead - miss / root**2
            ahead = move + (move - last) * ((root - 1) / (root + 1) if iteration else 0.0)
        # The first move is made blind, so it is not worth repeating.
        momentum = min(self._momentum, max(0, self._moves - 1) / (self._moves + 1))
        return self._apply(move + momentum * self._move)

    def restart(self) -> None:
        """Drop the momentum."""
        self._moves = 1

    def move_plainly(self, step: float) -> Array:
        """The textbook step, against the gradient at the expected load."""
        return self._apply(-step * self._view.effective(self._view.gradient(self.load)))

    def ask(self, release: int) -> BlockSums:
        """Blocks that widen with the noise, narrow at jumps, and shift in every other round."""
        view, c = self._view, self._constants
        if not view.setup.objective.time_series or view.slots == 1:
            return BlockSums(edges=even_edges(view.slots, view.slots))
        noise = self._noise.deviation(release, BlockSums(edges=even_edges(view.slots, 24)))
        ratio = max(1.0, np.abs(self.load).sum()) / max(noise, 1e-12)
        steepness = np.abs(np.gradient(self.signal)) + view.nudge
        focus = c.focus_power if self._noise.norm == "l1" else 0.0
        density = (0.5 + 0.5 * steepness / steepness.mean()) ** focus
        density *= c.pace.blocks * ratio**c.pace.blocks_power / view.slots
        return BlockSums(edges=tuple(edges_by(density, shifted=bool(release % 2)).tolist()))

    def learn(self, release: int, question: BlockSums, sums: Array) -> None:
        """Take in the noisy answer, treating the error within a block as one number."""
        edges, slots = np.array(question.edges), np.arange(self._view.slots)
        widths, centres = np.diff(edges), (edges[:-1] + edges[1:] - 1) / 2
        noise = (self._noise.deviation(release, question) / widths) ** 2
        surprise = (sums - np.add.reduceat(self.load, edges[:-1])) / widths
        variance = np.add.reduceat(self._variance, edges[:-1]) / widths
        # A surprise that the noise cannot explain shows that the estimate was worse than thought.
        variance += max(0.0, np.mean(surprise**2 - 2 * noise - variance))
        gain = np.divide(variance, variance + noise, out=np.ones(len(sums)), where=noise > 0)
        self.load = self.load + np.interp(slots, centres, gain * surprise)
        self._variance = np.repeat(gain * noise, widths)
        if all(limit.lower == 0 for limit in self._view.setup.sensitivities):
            self.load = np.maximum(self.load, 0.0)

    def _apply(self, move: Array) -> Array:
        c = self._constants
        self._move, self._moves = move, self._moves + 1
        self.signal, self.load = self.signal + move, self.load + c.slope * move
        self._variance += (c.slope_error * move) ** 2 + c.spill_error**2 * np.mean(move**2)
        return self.signal
