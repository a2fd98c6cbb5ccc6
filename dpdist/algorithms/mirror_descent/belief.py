"""What the noisy sums so far say about the fleet: an iterated extended Kalman filter."""

import math

import numpy as np
from scipy.linalg import block_diag

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.constants import FleetConstants
from dpdist.algorithms.mirror_descent.standin import Response, windows

_ITERATIONS = 4
#: A forward difference in a logarithm, and how far from its base it is trusted.
_NUDGE, _REACH = 0.05, 0.25
#: The weight of the earlier size of the stand-in's error, counted in measurements.
_EARLIER = 3.0
#: The stand-in stays within this many e-folds of its prior, whatever the answers say.
_FARTHEST = 12.0


class Belief:
    """A Gaussian belief about a stand-in fleet, and about the load that it fails to explain.

    The state holds the logarithms of each window's weight, of the share of users present, of
    their mean energy and of their rate, and then the unexplained load in each slot.

    Parameters
    ----------
    slots
        The length of a signal.
    days
        How many it spans.
    energy
        A guess at the mean energy.
    rate
        The public limit on the rate, or infinity.
    """

    def __init__(
        self, slots: int, days: int, energy: float, rate: float, constants: FleetConstants
    ) -> None:
        self._constants = c = constants
        self._presence, opens, closes = windows(slots, days, c.softness)
        self._windows = count = len(opens)
        self._demand, self._rest = slice(count + 1, count + 3), slice(count + 3, None)
        stay = closes - opens
        weights = c.edge_preference * (1.0 * (opens == 0) + (closes == days))
        weights += c.whole_preference * (stay == days)
        weights -= c.stay_preference * np.abs(np.log(stay / c.usual_stay))
        spread = c.time_doubt**2 * (_alike(opens, c.time_scale) + _alike(closes, c.time_scale))
        spread += c.stay_doubt**2 * _alike(stay, 0.2) + c.window_doubt**2 * np.eye(count)
        spread += np.diag(c.whole_doubt**2 * (stay == days))
        demand = np.diag([c.energy_doubt**2, c.rate_doubt**2])
        if math.isinf(rate):  # then the rate is guessed from the energy, and shares its doubt
            demand += c.energy_doubt**2 * np.array([[0, 1], [1, 1]])
        rate = min(c.rate * rate, 20 * energy * days / slots)
        self._prior = np.concatenate([weights, np.log([1.0, energy, rate]), np.zeros(slots)])
        self._mean = self._prior
        self._covariance = block_diag(spread, c.present_doubt**2, demand, np.zeros((slots, slots)))
        smooth = c.smooth_error**2 * _alike(np.arange(slots) * days / slots, c.smooth_scale)
        self._errors = np.array([smooth, c.rough_error**2 * np.eye(slots)])
        self._error_sizes = np.ones(2)
        self._last_load: Array | None = None

    @property
    def energy(self) -> float:
        """The mean energy of a user who is present."""
        return math.exp(self._mean[self._demand][0])

    @property
    def shares(self) -> Array:
        """The share of all users in each window."""
        return self._shares(self._mean)

    def respond(self, signal: Array) -> Response:
        """The stand-in's response."""
        return self._respond(signal, self._mean[self._demand])

    def load(self, response: Response) -> Array:
        """The expected mean load of the real users, given the stand-in's."""
        load: Array = response.loads @ self.shares + self._mean[self._rest]
        return load

    def doubt(self, response: Response) -> float:
        """The variance of the load over its square, both summed over the slots."""
        shares = self.shares
        total = (response.loads @ shares)[:, None]
        by_weight = (response.loads - total / shares.sum()) * shares
        derivative = np.hstack([by_weight, total, total, 0 * total, np.eye(len(total))])
        return float(np.sum(derivative @ self._covariance * derivative) / np.sum(total**2))

    def observe(
        self, signal: Array, response: Response, blocks: Array, sums: Array, radius: float
    ) -> Response:
        """Learn from ``sums = blocks @ reports + noise``, where the noise has variance one.

        `response` is the stand-in's answer to `signal`. The result is its new answer.
        """
        errors, rest = self._new_errors(response), self._rest
        seen_errors = blocks @ errors @ blocks.T
        state, sizes, base = self._mean, self._error_sizes, None
        for iteration in range(_ITERATIONS):
            shares, demand = self._shares(state), state[self._demand]
            if base is None or np.abs(demand - base).max() > _REACH:
                response = response if base is None else self._respond(signal, demand)
                base, reports = demand, response.reports(radius)
                kept = (reports @ shares).sum() / (response.loads @ shares).sum()
                nudged = [self._respond(signal, base + step) for step in _NUDGE * np.eye(2)]
                slopes = blocks @ np.array([r.reports(radius) - reports for r in nudged]) / _NUDGE
                reports = blocks @ reports
            each = reports + np.tensordot(demand - base, slopes, axes=1)
            total = (each @ shares)[:, None]
            by_weight = (each - total / shares.sum()) * shares
            derivative = np.hstack([by_weight, total, (slopes @ shares).T, kept * blocks])
            surprise = sums - total[:, 0] - kept * blocks @ state[rest]
            surprise += derivative @ (state - self._mean)

            covariance = self._covariance.copy()
            covariance[rest, rest] += np.tensordot(sizes, errors, axes=1)
            cross = derivative @ covariance
            inverse = np.linalg.inv(cross @ derivative.T + np.eye(len(sums)))
            pull = inverse @ surprise
            move = self._mean + pull @ cross - state
            # The model is linear in neither weights nor demand, so a long move is shortened.
            length = np.abs(move[: rest.start] / np.r_[np.full(len(shares), 2.5), 1, 1, 1]).max()
            state, before = state + move / max(1.0, length), sizes
            if iteration or length < 0.5:
                # MacKay's update moves each error's size toward the most likely one.
                seen = seen_errors * (sizes * kept**2)[:, None, None]
                found, expected = sizes * (seen @ pull @ pull), (seen * inverse).sum(axis=(1, 2))
                sizes = (found + _EARLIER * self._error_sizes) / (expected + _EARLIER)
                sizes = np.clip(sizes, 1e-3, 1e4)
            if length < 0.1 and np.abs(np.log(sizes / before)).max() < 0.3:
                break
        self._mean = self._prior + np.clip(state - self._prior, -_FARTHEST, _FARTHEST)
        self._mean[rest] = state[rest]
        covariance -= cross.T @ inverse @ cross
        self._covariance, self._error_sizes = (covariance + covariance.T) / 2, sizes**0.8
        response = self.respond(signal)
        self._last_load = np.maximum(self.load(response), 0.0)
        return response

    def _new_errors(self, response: Response) -> Array:
        """The covariances, smooth and rough, of what the last move left unexplained."""
        load, renewed = response.loads @ self.shares, 1.0
        if self._last_load is not None:
            moved = np.abs(np.maximum(self.load(response), 0.0) - self._last_load).sum()
            renewed = 1e-6 - math.expm1(-moved / load.sum() / self._constants.renewal)
        size = np.sqrt((load + self._constants.idle_error * load.mean()) * load.mean() * renewed)
        errors = size[:, None] * self._errors * size
        # The total never changes, so condition on the errors adding up to zero.
        rows = errors.sum(axis=2, keepdims=True)
        conditioned: Array = errors - rows * rows.mT / rows.sum(axis=1, keepdims=True)
        return conditioned

    def _shares(self, state: Array) -> Array:
        weights = np.exp(state[: self._windows] - state[: self._windows].max())
        shares: Array = weights * (math.exp(state[self._windows]) / weights.sum())
        return shares

    def _respond(self, signal: Array, demand: Array) -> Response:
        return Response(self._presence, signal, *np.exp(demand))


def _alike(times: Array, scale: float) -> Array:
    """A squared-exponential correlation, cut off before it reaches slow subnormal numbers."""
    correlation: Array = np.exp(-np.minimum(0.5 * ((times[:, None] - times) / scale) ** 2, 60.0))
    return correlation
