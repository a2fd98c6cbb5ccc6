"""Steps for users who spread a fixed total over time, planned on a stand-in fleet."""

import itertools
import math

import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.belief import Belief
from dpdist.algorithms.mirror_descent.constants import FleetConstants
from dpdist.algorithms.mirror_descent.standin import Response
from dpdist.algorithms.mirror_descent.view import Blocks, Noise, View, edges_by, even_edges

#: A longer horizon is modelled in cells of several slots, since the work is cubic in their number.
_MOST_CELLS = 200
#: A prior for the energy that is off by more than this factor is dropped.
_FAR = 2.0
_NEWTON_STEPS, _BACKTRACKS = 8, 5


class FleetSteering:
    """Chooses signals and questions, and learns from the answers."""

    _response: Response  # the stand-in's, to the last signal

    def __init__(
        self, view: View, noise: Noise, precision: float, constants: FleetConstants
    ) -> None:
        self._view, self._noise, self._precision = view, noise, precision
        self._constants = constants
        cells = math.ceil(view.slots / math.ceil(view.slots / _MOST_CELLS))
        self._edges = np.array(even_edges(view.slots, cells))
        self._widths = np.diff(self._edges)
        self._energy = cells / view.slots  # one unit, spread evenly over each cell
        self._signal, self._caution = np.zeros(cells), constants.caution
        self._assume(constants.clipped_energy if view.clipped else constants.energy)

    @property
    def load(self) -> Array:
        """The expected mean load under the last signal."""
        return np.repeat(self._belief.load(self._response), self._widths)

    def move(self, step: float) -> Array:
        """Solve ``signal = last - step * gradient(expected load under signal)``, by Newton."""
        belief, caution, last = self._belief, self._caution, self._signal
        shares, start = belief.shares, belief.load(self._response)
        # A variance in proportion to the squared load costs, on average, what more load would.
        margin = 1 + self._constants.risk * min(belief.doubt(self._response), 2.0)

        def miss_at(signal: Array, response: Response) -> tuple[Array, Array]:
            load = margin * (start + caution * (belief.load(response) - start))
            return self._view.effective((signal - last) / step + self._gradient(load)), load

        signal, response = last, self._response
        miss, load = miss_at(signal, response)
        enough = np.clip(1e-5 / self._precision, 1e-10, 1e-4) * (start @ start)
        for _ in range(_NEWTON_STEPS):
            slope = self._hessian(load) @ response.jacobian(margin * caution * shares)
            change = np.linalg.solve(slope - slope.mean(axis=0) + np.eye(len(last)) / step, -miss)
            for length in 0.4 ** np.arange(_BACKTRACKS):
                response = belief.respond(trial := signal + length * change)
                new_miss, load = miss_at(trial, response)
                if new_miss @ new_miss <= miss @ miss:
                    break
            signal, miss = trial, new_miss
            if miss @ miss <= enough:
                break
        self._signal, self._response = signal, response
        self._move = start, belief.load(response) - start
        return self._in_slots(step)

    def ask(self, release: int) -> Blocks:
        """Blocks and a radius that suit the noise. Every other round shifts the blocks."""
        view, c = self._view, self._constants
        energies = c.radius * self._precision**c.radius_power * (1 if release else c.first_radius)
        tighter = energies * view.unit * self._belief.energy / self._energy
        radius, noise = None, self._noise.usual(release)
        if (less := self._noise.usual(release, tighter)) < noise:
            radius, noise = tighter, less
        total = (self._response.loads @ self._belief.shares).sum() / self._energy
        blocks = view.blocks(c.pace, total / max(noise, 1e-12))
        density = np.full(len(self._widths), blocks / len(self._widths))
        self._cuts = edges_by(density, shifted=bool(release % 2))
        return Blocks(edges=tuple(self._edges[self._cuts].tolist()), radius=radius)

    def learn(self, release: int, question: Blocks, sums: Array) -> None:
        """Take in the noisy answer to the last question."""
        # Without noise, the floor stands for the rounding of reports and keeps the filter regular.
        floor = 1e-5 * max(np.abs(sums).mean(), 1 / self._view.slots)
        deviation = max(self._noise.deviation(release, question), floor)
        if not release:
            self._check_scale(sums.sum(), deviation * math.sqrt(len(sums)))
        blocks = np.zeros((len(sums), len(self._widths)))
        for row, (first, last) in zip(blocks, itertools.pairwise(self._cuts), strict=True):
            row[first:last] = self._widths[first:last] / deviation
        # Users are taken to respect the declared limits, so only a tighter radius loses any load.
        radius = (question.radius or math.inf) / self._view.unit * self._energy
        self._response = self._belief.observe(
            self._signal, self._response, blocks, sums / deviation, radius
        )
        # A secant: if users moved further than the stand-in said, allow for that next time.
        start, foreseen = self._move
        if release and (size := foreseen @ foreseen) > 0:
            ratio = (self._belief.load(self._response) - start) @ foreseen / size
            self._caution = float(
                np.clip(ratio, max(self._constants.caution, 0.7 * self._caution), 8)
            )

    def _assume(self, energy: float) -> None:
        """Start from the prior, around this mean energy."""
        view, cells = self._view, len(self._signal)
        rate = max(limit.upper for limit in view.setup.sensitivities) / view.unit
        self._belief = Belief(cells, view.days, energy * self._energy, rate, self._constants)
        self._response = self._belief.respond(self._signal)

    def _check_scale(self, total: float, deviation: float) -> None:
        """Start again if the total shows that the public limits were no guide to the energy."""
        assumed = self._belief.energy / self._energy
        low, high = total - 3 * deviation, max(total, 0.0) + 3 * deviation
        if not low / _FAR < assumed < high * _FAR:
            self._assume(max(total, deviation))

    def _gradient(self, load: Array) -> Array:
        if len(load) == self._view.slots:
            return self._view.gradient(load)
        gradient = self._view.gradient(np.repeat(load, self._widths))
        return np.add.reduceat(gradient, self._edges[:-1]) / self._widths

    def _hessian(self, load: Array) -> Array:
        """By differences. One probe recognises the identity, which least squares has."""
        nudge, identity = self._view.nudge, np.eye(len(load))
        here, probe = self._gradient(load), np.cos(np.arange(len(load)) ** 2.0)
        if np.abs((self._gradient(load + nudge * probe) - here) / nudge - probe).max() < 1e-2:
            return identity
        rows = np.array([self._gradient(load + nudge * row) - here for row in identity]) / nudge
        hessian: Array = (rows + rows.T) / 2
        return hessian

    def _in_slots(self, step: float) -> Array:
        """The signal, with a Newton step on what the gradient does inside each cell."""
        if len(self._signal) == self._view.slots:
            return self._signal
        load = self._belief.load(self._response)
        detail = self._view.gradient(self.load) - np.repeat(self._gradient(load), self._widths)
        slope = self._response.jacobian(self._belief.shares) * self._hessian(load)
        slope = np.repeat(slope.diagonal() + 1 / min(step, 20.0), self._widths)
        signal: Array = np.repeat(self._signal, self._widths) - detail / slope
        return signal
