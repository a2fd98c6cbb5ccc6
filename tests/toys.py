"""Small components with closed forms, for the tests of the core."""

import contextlib
from unittest import mock

import attrs
import numpy as np

import dpdist
from dpdist.algorithms.mirror_descent import run, steering
from dpdist.problems.ev_charging import (
    EVCharging,
    LoadVariance,
    synthetic_base_load,
    synthetic_fleet,
)


@attrs.frozen
class Caps(dpdist.ConstraintSet):
    """0 <= x <= upper, with any sensitivity."""

    bound: dpdist.Sensitivity = attrs.field(factory=lambda: dpdist.Sensitivity(l1=1.0, l2=1.0))

    def project(self, points, *, upper):
        return np.clip(points, 0.0, upper)

    def sensitivity(self):
        return self.bound


@attrs.frozen(eq=False)
class Distance(dpdist.Objective):
    """Half the squared distance to a target."""

    target: np.ndarray
    lipschitz = 1.0

    @property
    def dimension(self):
        return len(self.target)

    def value(self, x):
        return 0.5 * float((x - self.target) @ (x - self.target))

    def gradient(self, x):
        return x - self.target


class Recorder(dpdist.Mechanism):
    """Adds nothing, and notes what reaches the gate."""

    norm = "l1"
    exact = True

    def __init__(self):
        self.calls = []

    def perturb(self, values, scale, rng):
        self.calls.append((values.copy(), scale))
        return values

    def deviation(self, dimension):
        return 2**0.5


class Descent(dpdist.Algorithm):
    def shares(self, setup):
        return [0.2] * 5

    def run(self, setup):
        point = np.zeros(setup.objective.dimension)
        for _ in range(5):
            total = yield point
            point = point - setup.objective.gradient(total) / (
                setup.size * setup.objective.lipschitz
            )
        return point


@attrs.frozen(eq=False)
class Ask(dpdist.Algorithm):
    """Spends the whole budget on one question, and ignores the answer."""

    question: object

    def shares(self, setup):
        return [1.0]

    def run(self, setup):
        yield self.question
        return np.zeros(setup.objective.dimension)


class Script(dpdist.Algorithm):
    """Sends these signals, whatever the problem and the answers."""

    general = True

    def __init__(self, *signals):
        self.signals = signals

    def shares(self, setup):
        return [1 / (len(self.signals) - 1) for _ in self.signals[1:]]

    def run(self, setup):
        for signal in self.signals[:-1]:  # noqa: UP028, since a tuple cannot be sent answers
            yield signal
        return self.signals[-1]


@attrs.frozen
class Priced(dpdist.ConstraintSet):
    """0 <= x <= upper, with a cost of its own: price * sum(x**2) / 2."""

    bound: dpdist.Sensitivity = attrs.field(factory=lambda: dpdist.Sensitivity.clipped(l1=2.0))

    def project(self, points, *, upper, price):
        return np.clip(points, 0.0, upper)

    def private_cost(self, allocations, *, upper, price):
        return price * (allocations**2).sum(axis=1) / 2

    def project_with_cost(self, points, weight, *, upper, price):
        return np.clip(points / (1 + weight * price[:, None]), 0.0, upper)

    def sensitivity(self):
        return self.bound


@attrs.frozen
class Says(dpdist.ConstraintSet):
    """Reports whatever its params say. The codes 1, 2 and 3 give NaN, infinity and an error."""

    rule: dpdist.Sensitivity = attrs.field(factory=lambda: dpdist.Sensitivity.clipped(l1=2.0))

    def project(self, points, *, value, fault):
        if (fault == 3).any():
            raise ZeroDivisionError
        return value + np.array([0.0, np.nan, np.inf])[fault.astype(int)][:, None]

    def sensitivity(self):
        return self.rule


@contextlib.contextmanager
def quick_steering():
    """Make the default algorithm take a few steps on a few example users.

    Steering only post-processes noisy answers, and takes most of the time of a small solve. Use
    this in tests of clipping, noise, messages or executors, and never in a test of accuracy.
    """
    with (
        mock.patch.object(steering, "CHECKS", (2, 5)),
        mock.patch.object(run, "_MAX_EXAMPLES", 200),
    ):
        yield


def caps_problem(constraint=None, rows=20, upper=None, **options):
    if upper is None:
        upper = np.random.default_rng(0).uniform(0, 2, (rows, 3))
    users = dpdist.Users(constraint or Caps(), {"upper": upper})
    return dpdist.Problem(Distance(len(upper) * np.array([0.2, 0.6, 3.0])), users, **options)


CHARGING = EVCharging(slot_hours=0.25, rate_limit=7.4, energy_limit=30.0)


def fleet_problem(size=300, params=None, **options):
    users = dpdist.Users(CHARGING, params or synthetic_fleet(size))
    return dpdist.Problem(LoadVariance(synthetic_base_load(), 2 * size), users, **options)
