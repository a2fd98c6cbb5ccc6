"""A solve's public facts in natural units, so that no choice depends on the caller's units."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dpdist._support.checks import Array, IntArray
from dpdist.algorithms.mirror_descent.constants import Pace
from dpdist.interfaces import Mechanism, Question, Setup

#: The number of users times epsilon at which the relative precision is one.
_USUAL_PRECISION = 3000.0
#: The precision is kept within this range. At its top, noise no longer matters.
_PRECISIONS = (1e-2, 1e12)
#: Steps grow as the curvature falls, down to this part of the Lipschitz constant.
_FLATTEST = 0.02
#: Rounding to the nearest whole number adds this, so that no exact half is decided by a last bit.
HALF = 0.5001


class Blocks(NamedTuple):
    """A `Question` without its point."""

    edges: tuple[int, ...]
    radius: float | None = None


class View:
    """Loads and signals for one average user, in units of a guess at that user's l1 norm.

    Attributes
    ----------
    unit
        That guess, in the units of the problem.
    clipped
        Whether some group's bound covers a whole record.
    nudge
        A change in one slot's load that is small enough for a finite difference.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup, self.slots = setup, setup.objective.dimension
        # A clipping radius is half the bound and is set well above the average user.
        self.clipped = any(sensitivity.is_clipped for sensitivity in setup.sensitivities)
        self.unit = setup.bounds.l1 * (0.2 if self.clipped else 0.6)
        self.nudge = 1e-3 / self.slots

    def gradient(self, load: Array) -> Array:
        """The objective's gradient, scaled to a Lipschitz constant of one."""
        objective, scale = self.setup.objective, self.setup.size * self.unit
        return objective.gradient(load * scale) / (scale * objective.lipschitz)

    def effective(self, vector: Array) -> Array:
        """The part of a signal or a gradient that users respond to."""
        return vector - vector.mean() if self.setup.fixed_sum else vector

    def curvature(self, load: Array) -> float:
        """The objective's mean curvature at `load`, of which L is only a bound."""
        probe = np.sign(np.cos(np.arange(self.slots) ** 2.0)) * self.nudge
        change = np.abs(self.gradient(load + probe) - self.gradient(load)).mean() / self.nudge
        return round(float(np.clip(change, _FLATTEST, 1.0)), 3)

    @functools.cached_property
    def relief(self) -> float:
        """How far the objective asks a user to move from zero, within a plausible range."""
        zero = np.zeros(self.slots)
        pull = self.effective(self.gradient(zero)) / self.curvature(zero)
        return _rounded(np.clip(math.sqrt(self.slots) * np.linalg.norm(pull), 0.2, 20.0))

    @functools.cached_property
    def days(self) -> int:
        """How often the gradient at zero repeats, if it plainly does so three times or more.

        Twice is not enough to tell, since one day may have two peaks.
        """
        gradient = self.gradient(np.zeros(self.slots))
        power = np.abs(np.fft.rfft(gradient - gradient.mean())) ** 2
        peak, flat = int(power.argmax()), np.ptp(gradient) <= 1e-9 * np.abs(gradient).max()
        plain = not flat and 3 <= peak <= self.slots / 12 and power[peak] > 0.35 * power.sum()
        return peak if plain else 1

    def blocks(self, pace: Pace, ratio: float) -> float:
        """How many blocks suit this ratio of the total load to the noise of one sum."""
        return float(self.days * pace.blocks * (ratio / self.days) ** pace.blocks_power)

    def precision(self, epsilon: float) -> float:
        """The signal-to-noise ratio of Laplace noise at `epsilon`, relative to a usual one."""
        ratio = self.setup.size * epsilon / _USUAL_PRECISION / (2 if self.clipped else 1)
        return _rounded(np.clip(ratio, *_PRECISIONS))

    def answer(self, sums: Array) -> Array:
        """Noisy sums over all users, in these units."""
        return sums / (self.setup.size * self.unit)


class Noise:
    """What the releases of one plan will hold, in the units of a `View`."""

    def __init__(self, view: View, mechanism: Mechanism, shares: Sequence[float]) -> None:
        setup = view.setup
        self._view = view
        self.norm = mechanism.norm
        self._deviation = functools.cache(mechanism.deviation)
        self._multipliers = [0.0] * len(shares)
        if shares and math.isfinite(setup.epsilon):
            self._multipliers = mechanism.calibrate(setup.epsilon, setup.delta, shares)

    def usual(self, release: int, radius: float | None = None) -> float:
        """The `deviation` for two dozen even blocks, from which the real ones are chosen."""
        edges = even_edges(self._view.slots, 24)
        return self.deviation(release, Blocks(edges=edges, radius=radius))

    def deviation(self, release: int, question: Blocks) -> float:
        """The standard deviation of each sum, if `question` is release number `release`."""
        if not self._multipliers[release]:
            return 0.0
        view = self._view
        asked = Question(np.zeros(view.slots), edges=question.edges, radius=question.radius)
        bound: float = getattr(view.setup.bounds_for(asked), self.norm)
        scale = self._multipliers[release] * bound / (view.setup.size * view.unit)
        return scale * self._deviation(len(question.edges) - 1)


def even_edges(slots: int, blocks: int) -> tuple[int, ...]:
    """The edges of at most `blocks` blocks, as equal in width as can be."""
    blocks = max(1, min(slots, blocks))
    return tuple(slots * j // blocks for j in range(blocks + 1))


def edges_by(density: Array, *, shifted: bool = False) -> IntArray:
    """The edges of two or more blocks, with about `density` blocks for each slot.

    `shifted` moves the inner edges by half a block.
    """
    marks = np.concatenate([[0.0], np.cumsum(np.minimum(density, 1.0))])
    blocks = max(2, int(marks[-1] + HALF))
    cuts = np.arange(blocks + 2) - (0.5 if shifted and 2 * blocks <= len(density) else 0.0)
    places = np.interp(cuts * marks[-1] / blocks, marks, np.arange(len(marks)))
    return np.unique((places + HALF).astype(np.int64))


def _rounded(value: float) -> float:
    """Six digits, which a change of units leaves alone."""
    return float(f"{value:.6g}")
