"""The paper's Algorithm 2 with Algorithm 3's averaging; at infinite epsilon, its Algorithm 1.

Round k broadcasts the gradient at the sum of the users' last points. By Lemma 13 one user moves
it by at most (k - 1) L delta in l2. Round k gets a share of the budget in proportion to k - 1,
so the noise has the one scale K (K - 1) L delta / (2 epsilon) throughout.

Everyone starts from zero. The first gradient goes out with no noise, so a start that depended
on the data, such as a feasible point, would leak.
"""

import math

import numpy as np

from dpdist.algorithms.base import Broadcast, FunctionOfSum, Rounds, Settings, Setup
from dpdist.mechanisms import Gaussian, L2Laplace
from dpdist.privacy.sensitivity import Bounds
from dpdist.schedules import Constant, InverseSqrt

_PUBLISHED_ROUNDS = 6
_NOISELESS_ROUNDS = 100


def plan(setup: Setup) -> Settings:
    """The caller's choices, and for the rest those of the paper's experiment."""
    private = math.isfinite(setup.epsilon)
    rounds = setup.rounds or (_PUBLISHED_ROUNDS if private else _NOISELESS_ROUNDS)
    schedule = setup.schedule or (InverseSqrt() if private else Constant())
    return Settings(
        algorithm="projected-gradient",
        mechanism=setup.mechanism or (Gaussian() if setup.delta else L2Laplace()),
        steps=tuple(schedule.step(k) for k in range(1, rounds + 1)),
        shares=tuple(2 * k / (rounds * (rounds - 1)) for k in range(1, rounds)),
        details={"eta": setup.eta or 1.0} if private else {},
    )


def run(setup: Setup, settings: Settings) -> Rounds:
    objective, eta = setup.objective, setup.eta or 1.0
    gradient = objective.gradient(np.zeros(objective.dimension))
    for k, step in enumerate(settings.steps, start=1):
        # Projections and the gradient are Lipschitz in l2 only, so an l1 bound does not carry
        # over from round to round and has to be derived from the l2 one.
        l2 = k * objective.lipschitz * setup.bounds.l2
        bounds = Bounds(math.sqrt(objective.dimension) * l2, l2, l2)
        gradient = yield Broadcast(
            signal=gradient,
            question=FunctionOfSum(function=objective.gradient, bounds=bounds)
            if k < settings.rounds
            else None,
            step=step / (setup.size * objective.lipschitz),
            weight=(eta + 1) / (eta + k) if math.isfinite(setup.epsilon) else 1.0,
        )
