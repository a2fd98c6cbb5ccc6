"""The choices made before the first broadcast, from public facts alone."""

import math

import numpy as np

from dpdist.algorithms.mirror_descent.constants import FITTED, Constants, Pace
from dpdist.algorithms.mirror_descent.view import HALF, Blocks, Noise, View, even_edges
from dpdist.interfaces import Mechanism, Plan, Setup
from dpdist.mechanisms import Gaussian, Laplace

_MOST_RELEASES = 99
#: The stand-in fleet has little left to teach after this many releases.
_MOST_FLEET_RELEASES = 24


def plan(setup: Setup, constants: Constants = FITTED) -> Plan:
    """Choose the mechanism, the rounds, the steps and the budget's split."""
    view, fleet = View(setup), _suits_stand_in(setup)
    pace = constants.fleet.pace if fleet else constants.linear.pace
    choices: list[Mechanism] = [Laplace(), Gaussian()] if setup.delta else [Laplace()]
    if setup.mechanism is not None:
        choices = [setup.mechanism]
    rated = [(_precision(view, pace, choice), choice) for choice in choices]
    precision, mechanism = max(rated, key=lambda pair: pair[0])  # Laplace wins a tie
    natural = _releases(view, pace, precision)
    releases = min(natural, _MOST_RELEASES) if setup.rounds is None else setup.rounds - 1
    fleet_rounds = releases + 1 if fleet else 0
    if setup.schedule is not None:
        steps = [setup.schedule.step(k) for k in range(1, releases + 2)]
    elif fleet and min(natural, releases) > 2 * _MOST_FLEET_RELEASES:
        # With next to no noise, the stand-in's errors are what is left. Safe steps remove them.
        fleet_rounds = _MOST_FLEET_RELEASES
        steps = _steps(view, pace, precision, natural, releases)[:fleet_rounds]
        steps += _steps(view, constants.linear.pace, precision, natural, releases)[fleet_rounds:]
    else:
        steps = _steps(view, pace, precision, natural, releases)
    return Plan(
        _shares(pace, releases),
        mechanism="gaussian" if isinstance(mechanism, Gaussian) else "laplace",
        steps=steps,
        details={"precision": precision, "stand_in_rounds": fleet_rounds},
    )


def _suits_stand_in(setup: Setup) -> bool:
    """Whether every user spreads a fixed, non-negative total over time."""
    return (
        setup.schedule is None
        and setup.fixed_sum
        and setup.objective.time_series
        and setup.objective.dimension > 1
        and all(limit.lower == 0 for limit in setup.sensitivities)
    )


def _precision(view: View, pace: Pace, mechanism: Mechanism) -> float:
    """The precision at which Laplace noise would be as large as this mechanism's."""
    setup = view.setup
    if setup.rounds == 1:
        return 1.0  # nothing is released, so epsilon must not matter
    precision = view.precision(setup.epsilon)
    if math.isinf(setup.epsilon) or isinstance(mechanism, Laplace):
        return precision
    releases = setup.rounds - 1 if setup.rounds else _releases(view, pace, precision)
    releases = min(releases, _MOST_RELEASES)
    blocks = int(24 * precision**0.35 + HALF) if setup.objective.time_series else view.slots
    question = Blocks(edges=even_edges(view.slots, blocks))
    noise = Noise(view, mechanism, [1 / releases] * releases).deviation(0, question)
    noise *= setup.size * view.unit
    return view.precision(math.sqrt(2) * setup.bounds.l1 * releases / noise if noise else math.inf)


def _releases(view: View, pace: Pace, precision: float) -> int:
    """How many releases the noise would allow, however long they took."""
    if not view.setup.objective.time_series:
        precision *= 24 / view.slots  # no blocks can hide the noise of many coordinates
    wanted = pace.releases * precision**pace.releases_power
    return max(1, int(wanted * view.relief**pace.releases_relief_power + HALF))


def _steps(view: View, pace: Pace, precision: float, natural: int, releases: int) -> list[float]:
    """Steps that grow as knowledge does. More rounds than is natural cover the same distance."""
    slowdown = min(1.0, (natural + 1) / (releases + 1))
    progress = np.minimum(1 + slowdown * np.arange(releases + 1), _MOST_FLEET_RELEASES)
    step = pace.step * min(precision, 100.0) ** pace.step_power
    step *= math.sqrt(precision / (precision + pace.step_onset))
    steps = step * view.relief**pace.step_relief_power * progress**pace.step_round_power
    steps[1:] *= slowdown
    if releases:
        steps[[0, -1]] *= pace.first_step, pace.last_step
    return [float(step) for step in steps]


def _shares(pace: Pace, releases: int) -> tuple[float, ...]:
    """Later releases get more, since nothing comes after them to mend their noise."""
    shares = pace.share_growth ** (np.arange(releases) / max(1, releases))
    shares[:1] *= pace.first_share
    shares[-1:] *= pace.last_share
    return tuple((shares / shares.sum()).tolist())
