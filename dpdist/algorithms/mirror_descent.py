"""Private mirror descent: every user projects the same public signal."""

import math

import numpy as np

from dpdist import mechanisms
from dpdist.algorithms.base import BlockSums, Broadcast, Rounds, Settings, Setup


def plan(setup: Setup) -> Settings:
    """Choose rounds, steps, blocks and shares from the public signal-to-noise ratio."""
    objective = setup.objective
    slope = objective.gradient(np.zeros(objective.dimension)) / objective.lipschitz
    scale = float(np.std(slope)) or setup.size * setup.bounds.l1 / objective.dimension
    ratio = float(f"{min(scale * setup.epsilon / setup.bounds.l1, 1e5):.6g}")
    ratio = max(ratio, 0.1)
    asked = setup.rounds - 1 if setup.rounds else min(40, max(1, round(2.3 * ratio**0.32)))
    if setup.schedule is None:
        later = [min(1.5, 2.2 * ratio**0.3) * math.exp(-k / asked) for k in range(1, asked + 1)]
        steps = [1.4 + 0.2 * math.log(ratio), *later]
    else:
        steps = [setup.schedule.step(k) for k in range(1, asked + 2)]
    shares = (1 + 2.5 / max(asked, 1)) ** np.arange(asked)
    blocks = objective.dimension
    if objective.time_series:
        blocks = min(blocks, round(10 * math.sqrt(ratio)))
    return Settings(
        algorithm="mirror-descent",
        mechanism=setup.mechanism or (mechanisms.Gaussian if setup.delta else mechanisms.Laplace)(),
        steps=tuple(steps),
        shares=tuple((shares / shares.sum()).tolist()),
        details={"blocks": blocks, "momentum": 0.12 + 0.03 * math.log(ratio)},
    )


def run(setup: Setup, settings: Settings) -> Rounds:
    """Step the signal against the gradient at each noisy sum."""
    objective, blocks, momentum = setup.objective, *settings.details.values()
    assert isinstance(blocks, int)
    assert isinstance(momentum, float)
    edges = np.linspace(0, objective.dimension, blocks + 1).round().astype(int)
    centres = (edges[1:] + edges[:-1] - 1) / 2
    signal, load, move = np.zeros((3, objective.dimension))
    for k, step in enumerate(settings.steps, start=1):
        gradient = objective.gradient(load) / (setup.size * objective.lipschitz)
        if setup.fixed_sum:
            gradient = gradient - gradient.mean()
        move = (momentum if k > 2 else 0.0) * move - step * gradient
        signal = signal + move
        question = BlockSums(edges=tuple(edges.tolist())) if k < settings.rounds else None
        weight = 1.0 if setup.eta is None else (setup.eta + 1) / (setup.eta + k)
        sums = yield Broadcast(signal=signal, question=question, weight=weight)
        if question is not None:
            load = np.interp(np.arange(objective.dimension), centres, sums / np.diff(edges))
