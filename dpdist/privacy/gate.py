"""The one gate from private to public. Nothing else adds noise or spends budget."""

import math
import os
import random
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dpdist._support.checks import Array, IntArray
from dpdist.errors import InputError, PluginError, ProtocolError
from dpdist.privacy.budget import Budget
from dpdist.privacy.encoding import (
    LARGEST_SUM,
    STEPS_PER_ENTRY,
    block_bounds,
    block_sums,
    grid_for,
)
from dpdist.privacy.sensitivity import Bounds
from dpdist.privacy.votes import STEPS_PER_VOTE, VOTE_BOUNDS

#: The fraction of epsilon that pays for a noisy number of users.
COUNT_SHARE = 0.05
#: How far a mechanism's own accounting may exceed the request through rounding.
_ROUNDING = 1e-12
#: Every scale is raised by this factor, which more than covers `_ROUNDING` here and in `budget`.
_MARGIN = 1 + 1e-10
#: Integer noise of this scale stays below 2**62, except with a probability of about exp(-256).
_LARGEST_SCALE = 2.0**54
#: Floating-point noise at this multiplier can still be squared.
_LARGEST_MULTIPLIER = 1e100


class CheckedMechanism(Protocol):
    """A `Mechanism` whose results are known to be finite and of the right shape."""

    name: str

    @property
    def norm(self) -> str: ...
    @property
    def exact(self) -> bool: ...
    def calibrate(self, epsilon: float, delta: float, shares: Sequence[float]) -> list[float]: ...
    def compose(self, multipliers: Sequence[float], delta: float) -> tuple[float, float]: ...
    def perturb(self, values: NDArray[Any], scale: float, rng: random.Random) -> Array: ...


def multipliers_for(
    mechanism: CheckedMechanism,
    epsilon: float,
    delta: float,
    shares: Sequence[float],
    dimension: int,
) -> tuple[list[float], float]:
    """Each release's multiplier, and the delta that they spend together. All inputs are public.

    A multiplier is a noise scale divided by the sensitivity.
    """
    if not shares or math.isinf(epsilon):
        return [0.0] * len(shares), 0.0
    multipliers = mechanism.calibrate(epsilon, delta, shares)
    spent_epsilon, spent_delta = mechanism.compose(multipliers, delta)
    if spent_epsilon > epsilon * (1 + _ROUNDING) or not 0 <= spent_delta <= delta:
        raise PluginError(
            f"{mechanism.name} was calibrated for ({epsilon}, {delta}) but composes to "
            f"({spent_epsilon}, {spent_delta}). Make calibrate and compose agree."
        )
    # A bound on the grid is at most 2 * STEPS_PER_ENTRY steps per entry, plus a little slack.
    most_steps = 4 * STEPS_PER_ENTRY * dimension
    if max(multipliers) > (_LARGEST_SCALE / most_steps if mechanism.exact else _LARGEST_MULTIPLIER):
        raise InputError(
            f"At epsilon = {epsilon:g} over {len(shares)} releases the noise could overflow "
            "64 bits. Raise epsilon, or use rounds=1, which needs no private data."
        )
    return multipliers, spent_delta


def noise_scale(multiplier: float, bounds: Bounds, norm: str) -> float:
    """The scale of the noise for values with these bounds, in their units."""
    return float(multiplier * getattr(bounds, norm) * _MARGIN)


class Noisy(NamedTuple):
    """What one release made public, in the units of the problem."""

    values: Array
    scale: float


class Gate:
    """Makes the releases of one run: each at most once, and none before the budget is charged.

    Attributes
    ----------
    epsilon
        The epsilon for the sums and votes, which is what a noisy count of the users has left.
    spent
        The (epsilon, delta) charged so far: nothing, or all that the run will use.
    losses
        The (epsilon, delta) of each sum's release, taken by itself.
    releases
        The number of releases made so far.
    seeded
        Whether the noise comes from a seed, and so protects nobody.
    float_safe
        Whether every release was an exact integer plus exactly sampled noise.
    """

    def __init__(
        self, epsilon: float, delta: float, seed: int | None, budget: Budget | None
    ) -> None:
        self._request, self._budget = (epsilon, delta), budget
        self._rng = random.SystemRandom() if seed is None else random.Random(seed)
        self._process = os.getpid()
        self._multipliers: list[float] = []
        self.epsilon = epsilon
        self.spent = (0.0, 0.0)
        self.losses: list[tuple[float, float]] = []
        self.releases = 0
        self.seeded = seed is not None
        self.float_safe = math.isfinite(epsilon)

    def calibrate(
        self, mechanism: CheckedMechanism, shares: Sequence[float], dimension: int
    ) -> None:
        """Fix the noise of every sum. Call it once, after `release_count` if that is used."""
        self._mechanism = mechanism
        self._multipliers, delta = multipliers_for(
            mechanism, self.epsilon, self._request[1], shares, dimension
        )
        self.losses = [
            mechanism.compose([multiplier], self._request[1]) if multiplier else (math.inf, 0.0)
            for multiplier in self._multipliers
        ]
        self._request = (self._request[0], delta)

    def pay(self) -> None:
        """Charge the whole run, once. If the budget refuses, nothing has changed."""
        if os.getpid() != self._process:
            raise ProtocolError(
                "This Coordinator was forked, and each copy would draw its own noise. "
                "Use it in the process that made it."
            )
        if self.spent == (0.0, 0.0):
            if self._budget is not None:
                self._budget.charge(*self._request)
            self.spent = self._request

    def release_count(self, count: int, laplace: CheckedMechanism) -> int:
        """An estimate of the number of users, which one user changes by at most 1.

        The estimate is raised to at least the noise scale. A smaller count carries no information,
        and would make the algorithm's steps too long.
        """
        self.pay()
        self.releases += 1
        if math.isinf(self.epsilon):
            return max(1, count)
        scale = _MARGIN / (COUNT_SHARE * self.epsilon)
        self.epsilon *= 1 - COUNT_SHARE
        noisy = int(laplace.perturb(np.array([count], dtype=np.int64), scale, self._rng)[0])
        return max(noisy, math.ceil(scale))

    def release_integers(
        self, total: IntArray, bounds: Bounds, grid: float, edges: Sequence[int]
    ) -> Noisy:
        """Release the sums over blocks of an exact `total` in steps of `grid`.

        `bounds` hold for the reports before rounding. The bounds and the result are in the units
        of the problem, not in steps.
        """
        return self._on_grid(block_sums(total, edges), block_bounds(bounds, grid, edges), grid)

    def release_votes(self, counts: IntArray) -> Noisy:
        """Release the exact number of votes for each cell, with one vote per user."""
        bounds = Bounds(*(each * STEPS_PER_VOTE for each in VOTE_BOUNDS))
        return self._on_grid(counts * STEPS_PER_VOTE, bounds, 1 / STEPS_PER_VOTE)

    def release_floats(self, values: Array, bounds: Bounds) -> Noisy:
        """Release floating-point values, rounding them first for a mechanism on integers."""
        self.float_safe = False
        if not self._mechanism.exact or math.isinf(self.epsilon):
            return self._perturb(values, bounds)
        grid = grid_for(bounds, len(values))
        steps = np.clip(np.rint(values / grid), -LARGEST_SUM, LARGEST_SUM)
        return self.release_integers(steps.astype(np.int64), bounds, grid, range(len(steps) + 1))

    def _on_grid(self, steps: IntArray, bounds: Bounds, grid: float) -> Noisy:
        """Release `steps`, whose `bounds` are in steps too. The result is multiplied by `grid`."""
        self.float_safe &= self._mechanism.exact
        noisy = self._perturb(steps if self._mechanism.exact else steps.astype(np.float64), bounds)
        return Noisy(noisy.values * grid, noisy.scale * grid)

    def _perturb(self, values: NDArray[Any], bounds: Bounds) -> Noisy:
        self.pay()
        multiplier = self._multipliers.pop(0)  # gone before the draw, so never drawn twice
        self.releases += 1
        if math.isinf(self.epsilon):
            return Noisy(values.astype(np.float64), 0.0)
        scale = noise_scale(multiplier, bounds, self._mechanism.norm)
        return Noisy(self._mechanism.perturb(values, scale, self._rng), scale)
