"""The paper's Algorithm 2 with Algorithm 3's averaging; at infinite epsilon, its Algorithm 1.

Round k broadcasts the gradient at the sum of the users' previous points. By Lemma 13, one user
moves that gradient by at most (k - 1) L delta in l2, where L is the objective's Lipschitz constant
and delta is the l2 sensitivity. Round k gets a share of the budget in proportion to k - 1, so with
K rounds the noise has the same scale in every round: K (K - 1) L delta / (2 epsilon).

Every user starts from zero. The first gradient is broadcast with no noise, so a starting point that
depended on the data, such as a feasible point, would leak.
"""

import math
from collections.abc import Generator

import attrs
import numpy as np

from dpdist._support.checks import Array
from dpdist.algorithms.base import Broadcast, FunctionOfSum
from dpdist.interfaces import Algorithm, Plan, Setup
from dpdist.privacy.sensitivity import Bounds
from dpdist.schedules import Constant, InverseSqrt

_PUBLISHED_ROUNDS = 6
_NOISELESS_ROUNDS = 100


@attrs.frozen
class ProjectedGradient(Algorithm):
    """The paper's algorithm, which states its own sensitivity bounds.

    The coordinator accepts such bounds from this exact class only, and not from a subclass.
    """

    def plan(self, setup: Setup) -> Plan:
        """Use the caller's options where given, and otherwise those of the paper's experiment."""
        private = math.isfinite(setup.epsilon)
        rounds = setup.rounds or (_PUBLISHED_ROUNDS if private else _NOISELESS_ROUNDS)
        schedule = setup.schedule or (InverseSqrt() if private else Constant())
        return Plan(
            [2 * k / (rounds * (rounds - 1)) for k in range(1, rounds)],
            mechanism="gaussian" if setup.delta else "l2-laplace",
            steps=[schedule.step(k) for k in range(1, rounds + 1)],
            details={"eta": setup.eta or 1.0} if private else {},
        )

    def run(self, setup: Setup) -> Generator[Broadcast, Array, Broadcast]:
        assert setup.plan is not None
        objective, steps, eta = setup.objective, setup.plan.steps, setup.eta or 1.0

        def broadcast(k: int, gradient: Array, question: FunctionOfSum | None) -> Broadcast:
            return Broadcast(
                signal=gradient,
                question=question,
                step=steps[k - 1] / (setup.size * objective.lipschitz),
                weight=(eta + 1) / (eta + k) if math.isfinite(setup.epsilon) else 1.0,
            )

        gradient = objective.gradient(np.zeros(objective.dimension))
        for k in range(1, len(steps)):
            # Projections and the gradient are Lipschitz in l2 only, so an l1 bound does not carry
            # over from round to round and has to be derived from the l2 one.
            l2 = k * objective.lipschitz * setup.bounds.l2
            bounds = Bounds(math.sqrt(objective.dimension) * l2, l2, l2)
            question = FunctionOfSum(function=objective.gradient, bounds=bounds)
            gradient = yield broadcast(k, gradient, question)
        return broadcast(len(steps), gradient, None)
