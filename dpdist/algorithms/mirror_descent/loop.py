"""The rounds: move the signal, ask a question, learn from its answer."""

import math
from collections.abc import Generator
from typing import cast

import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.mirror_descent.constants import FITTED, Constants
from dpdist.algorithms.mirror_descent.fleet import FleetSteering
from dpdist.algorithms.mirror_descent.linear import LinearSteering
from dpdist.algorithms.mirror_descent.view import Blocks, Noise, View
from dpdist.interfaces import Question, Setup


def run(setup: Setup, constants: Constants = FITTED) -> Generator[Question, Array, Question]:
    """Yield the questions. Each is a function of public facts and earlier noisy answers."""
    assert setup.plan is not None
    assert setup.mechanism is not None
    view, plan, rounds = View(setup), setup.plan, len(setup.plan.steps)
    noise = Noise(view, setup.mechanism, plan.shares)
    precision = cast(float, plan.details["precision"])
    stand_in_rounds = cast(int, plan.details["stand_in_rounds"])
    linear = LinearSteering(view, noise, precision, constants.linear)
    fleet = FleetSteering(view, noise, precision, constants.fleet) if stand_in_rounds else None
    least = longest = math.inf
    for k, step in enumerate(plan.steps):
        steering = fleet if fleet and k < stand_in_rounds else linear
        before = steering.load
        if setup.schedule is None:
            step = min(step / view.curvature(before), longest)
            signal = steering.move(step)
        else:
            signal = linear.move_plainly(step)
        point = signal * view.unit
        weight = 1.0 if setup.eta is None else (setup.eta + 1) / (setup.eta + k + 1)
        if k + 1 == rounds:
            break
        question = steering.ask(k)
        sums = yield Question(point, edges=question.edges, radius=question.radius, weight=weight)
        steering.learn(k, question, view.answer(sums))
        # Long steps must earn their place. Even a step of one is too long where more rows move than
        # the size says, as with several rows an owner or too low an estimate.
        rose = k and _cost_rose(view, before, steering.load, question, noise.deviation(k, question))
        if rose:
            longest = 0.3 * step
        elif k and steering is linear and linear.stalled():
            longest = max(1.0, 0.3 * step)
        else:
            longest *= 1.3
        if steering is fleet and stand_in_rounds < rounds:
            cost = setup.objective.value(steering.load * setup.size * view.unit)
            if cost < least:
                least = cost
                linear.restart(signal, steering.load)
    return Question(point, weight=weight)


def _cost_rose(view: View, before: Array, after: Array, question: Blocks, noise: float) -> bool:
    """Whether the cost rose between two estimates by more than the noise explains."""
    noise += 1e-4 / view.slots  # reports are rounded to about this
    gradient, widths = view.effective(view.gradient((before + after) / 2)), np.diff(question.edges)
    exposure = np.linalg.norm(np.add.reduceat(gradient, question.edges[:-1]) / widths)
    return bool(gradient @ (after - before) > 3 * noise * exposure + noise**2 * np.sum(1 / widths))
