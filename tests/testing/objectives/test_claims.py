"""The declared Lipschitz constant decides the verdict, and nothing about the search."""

import itertools

import attrs
import numpy as np
import pytest
from scipy.special import expit, logsumexp, softmax

from dpdist import Objective
from dpdist.testing import ConformanceError, check_objective, objective_cases


def huber(x):
    inner = np.clip(x, -1, 1)
    return inner * (x - inner / 2)


# A value, its gradient, and the least Lipschitz constant.
HONEST = {
    "square": (lambda x: x**2, lambda x: 2 * x, 2.0),
    "hinge": (lambda x: np.maximum(x, 0) ** 2, lambda x: 2 * np.maximum(x, 0), 2.0),
    "huber": (huber, lambda x: np.clip(x, -1, 1), 1.0),
    "pseudo-huber": (lambda x: np.hypot(1, x) - 1, lambda x: x / np.hypot(1, x), 1.0),
    "softplus": (lambda x: np.logaddexp(0, x), expit, 0.25),
    "log-sum-exp": (logsumexp, softmax, 0.5),
}
# Each has no Lipschitz constant at all.
UNBOUNDED = {
    "congestion": (
        lambda x: x + 0.15 * np.maximum(x, 0) ** 5,
        lambda x: 1 + 0.75 * np.maximum(x, 0) ** 4,
    ),
    "cubic-below-zero": (lambda x: x - np.minimum(x, 0) ** 3, lambda x: 1 - 3 * x.clip(max=0) ** 2),
    "faint-quartic": (lambda x: x**2 + 1e-20 * x**4, lambda x: 2 * x + 4e-20 * x**3),
    "corner": (lambda x: np.abs(x - 3), lambda x: np.sign(x - 3)),
    "corner-on-a-square": (lambda x: x**2 + np.abs(x - 3), lambda x: 2 * x + np.sign(x - 3)),
    "cusp": (lambda x: np.abs(x) ** 1.5, lambda x: 1.5 * np.sign(x) * np.abs(x) ** 0.5),
}


@attrs.frozen
class Cost(Objective):
    """`height` times a function of ``(base + x - level) / width``, claiming `constant` for it."""

    function: object
    derivative: object
    constant: float
    width: float = 1.0
    height: float = 1.0
    base: object = 0.0
    level: float = 0.0
    dimension: int = 6

    @property
    def lipschitz(self):
        return self.constant * self.height / self.width**2

    def value(self, x):
        return self.height * np.sum(self.function((self.base + x - self.level) / self.width))

    def gradient(self, x):
        return self.height / self.width * self.derivative((self.base + x - self.level) / self.width)


def check(objective, *rules, effort=0.1, **options):
    cases = objective_cases(objective, effort=effort, **options)
    return [case() for case in cases if case.rule in rules][-1]


SETTINGS = {
    "tiny": {"width": 1e-12, "height": 1e9},
    "huge": {"width": 1e12, "height": 1e-9},
    "far-from-zero": {"width": 1e-2, "base": np.linspace(-1e4, 3e3, 6)},
    "large-base-load": {"base": 1e9 + np.linspace(-3.3, 2.1, 6), "level": 1e9},
}


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        *zip(HONEST, itertools.cycle(["tiny", "huge"])),
        *zip(HONEST, itertools.cycle(["far-from-zero", "large-base-load"])),
    ],
)
def test_an_exact_constant_passes_and_is_nearly_reached_in_any_units(name, setting):
    cost = Cost(*HONEST[name], **SETTINGS[setting])
    report = check(cost, "convex", "gradient", "lipschitz")
    assert 0.9 < report.tightness["lipschitz"] < 1.001


CLAIMS_AND_WIDTHS = [(1e12, 1e9), (1e6, 1e-9), (3.0, 500.0)]


@pytest.mark.parametrize(("name", "setting"), [*zip(UNBOUNDED, itertools.cycle(CLAIMS_AND_WIDTHS))])
def test_a_cost_with_no_constant_is_refuted_however_much_it_claims(name, setting):
    claim, width = setting
    cost = Cost(*UNBOUNDED[name], claim, width=width)
    with pytest.raises(ConformanceError, match="'lipschitz'") as caught:
        check(cost, "lipschitz")
    x, y = caught.value.inputs.values()
    change = np.linalg.norm(cost.gradient(x) - cost.gradient(y))
    assert change > cost.lipschitz * np.linalg.norm(x - y)


def test_a_narrow_bend_far_out_on_a_gentle_slope_is_found():
    parts = lambda x: 1e-3 * x**2 + huber(x), lambda x: 2e-3 * x + np.clip(x, -1, 1)
    with pytest.raises(ConformanceError, match="'lipschitz'"):
        check(Cost(*parts, 0.9, base=1e6), "lipschitz")


@pytest.mark.parametrize(
    ("function", "derivative", "rule"),
    [
        (lambda x: x**2 + 3 * np.cos(x), lambda x: 2 * x - 3 * np.sin(x), "convex"),
        (lambda x: x**2, lambda x: 2.02 * x, "gradient"),
        (huber, lambda x: np.clip(x, -1.1, 1), "gradient"),
    ],
)
def test_a_huge_constant_excuses_no_other_fault(function, derivative, rule):
    with pytest.raises(ConformanceError) as caught:
        check_objective(Cost(function, derivative, 1e20), effort=0.2)
    assert caught.value.rule == rule


def test_the_same_points_are_tried_whatever_is_claimed():
    def points_tried(claim):
        points = []

        def derivative(x):
            points.append(x.tolist())
            return expit(x)

        rules = "convex", "gradient", "lipschitz", "extreme-scales"
        check(Cost(HONEST["softplus"][0], derivative, claim), *rules)
        return points

    assert points_tried(0.25) == points_tried(1e15)
