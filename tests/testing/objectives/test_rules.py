import numpy as np
import pytest
from scipy.special import expit, logsumexp, softmax

from dpdist import Objective
from dpdist.problems import Linear
from dpdist.problems.ev_charging import LoadVariance, synthetic_base_load
from dpdist.testing import ConformanceError, check_objective, objective_cases


class Square(Objective):
    dimension, lipschitz = 24, 2.0

    def value(self, x):
        return x @ x

    def gradient(self, x):
        return 2 * x


class Quadratic(Square):
    factor = np.random.default_rng(0).normal(size=(24, 24))
    lipschitz = np.linalg.norm(factor, 2) ** 2

    def value(self, x):
        return np.sum((self.factor @ x) ** 2) / 2 + 1e6

    def gradient(self, x):
        return self.factor.T @ (self.factor @ x)


class Peak(Square):
    """The Hessian reaches 1 / (2 width) only where two entries tie above all the others."""

    base, width, lipschitz = np.linspace(500, 900, 24), 0.5, 1.0

    def value(self, x):
        return self.width * logsumexp((self.base + x) / self.width)

    def gradient(self, x):
        return softmax((self.base + x) / self.width)


class NarrowBend(Square):
    """All of its curvature is within a few units of 5,000."""

    lipschitz = 0.25

    def value(self, x):
        return np.logaddexp(0, x - 5000).sum()

    def gradient(self, x):
        return expit(x - 5000)


class TinyHuber(Square):
    lipschitz = 1e9

    def value(self, x):
        inner = np.clip(x, -1e-9, 1e-9)
        return (1e9 * inner * (x - inner / 2)).sum()

    def gradient(self, x):
        return 1e9 * np.clip(x, -1e-9, 1e-9)


class HugeHinge(Square):
    def value(self, x):
        return np.sum(np.maximum(x - 1e10, 0) ** 2)

    def gradient(self, x):
        return 2 * np.maximum(x - 1e10, 0)


class Cancelling(Square):
    def value(self, x):
        return np.sum((1e7 + x - 1e7) ** 2)

    def gradient(self, x):
        return 2 * (1e7 + x - 1e7)


RIGHT = [Square, Quadratic, Peak, NarrowBend, TinyHuber, HugeHinge, Cancelling]


@pytest.mark.parametrize("kind", RIGHT)
def test_a_right_objective_passes_and_its_exact_constant_is_tight(kind):
    assert check_objective(kind(), effort=0.4).tightness["lipschitz"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("kind", RIGHT)
def test_a_constant_ten_percent_too_low_is_refuted(kind):
    objective = kind()
    objective.lipschitz = 0.9 * kind.lipschitz
    with pytest.raises(ConformanceError, match="'lipschitz'") as caught:
        next(case for case in objective_cases(objective, effort=0.4) if case.rule == "lipschitz")()
    x, y = caught.value.inputs["x"], caught.value.inputs["y"]
    change = np.linalg.norm(objective.gradient(x) - objective.gradient(y))
    assert change > objective.lipschitz * np.linalg.norm(x - y)


@pytest.mark.parametrize(
    "objective",
    [
        LoadVariance(synthetic_base_load(), households=20_000),
        LoadVariance(np.full(96, 1e6)),
        LoadVariance(np.zeros(3)),
        LoadVariance([1e-6]),
    ],
)
def test_load_variance_passes(objective):
    assert check_objective(objective, effort=0.3).tightness["lipschitz"] == pytest.approx(1, 1e-3)


def test_only_a_linear_cost_may_declare_zero():
    assert check_objective(Linear([0.1, -3.0, 1e6]), effort=0.1).tightness["lipschitz"] == 1
    curved = type("Curved", (Square,), {"lipschitz": 0.0})()
    with pytest.raises(ConformanceError, match="declares lipschitz = 0,"):
        check_objective(curved, effort=0.1)


class LacksAConstant(Square):
    lipschitz = None


class ReturnsEachTerm(Square):
    def value(self, x):
        return x**2


class ScalesInPlace(Square):
    def gradient(self, x):
        x *= 2
        return x


class ReusesItsBuffer(Square):
    buffer = np.empty(24)

    def gradient(self, x):
        return np.multiply(x, 2, out=self.buffer)


class LosesAFactor(Square):
    def gradient(self, x):
        return x


class SlightlyWrongInOneSlot(Quadratic):
    def gradient(self, x):
        return super().gradient(x) * np.r_[np.ones(23), 1.02]


class Wavy(Square):
    lipschitz = 5.0

    def value(self, x):
        return x @ x + 3 * np.cos(x).sum()

    def gradient(self, x):
        return 2 * x - 3 * np.sin(x)


class Saddle(Square):
    signs = np.r_[np.ones(23), -0.1]

    def value(self, x):
        return self.signs @ x**2

    def gradient(self, x):
        return 2 * self.signs * x


class HasACorner(Square):
    def value(self, x):
        return np.abs(x - 3).sum()

    def gradient(self, x):
        return np.sign(x - 3)


class Quartic(Square):
    lipschitz = 1e4

    def value(self, x):
        return np.sum(x**4)

    def gradient(self, x):
        return 4 * x**3


class Overflows(Square):
    def value(self, x):
        return np.log(np.exp(x).sum())

    def gradient(self, x):
        return softmax(x)


class HoldsALambda(Square):
    def __init__(self):
        self.weight = lambda: 1.0


@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        (LacksAConstant, "interface"),
        (ReturnsEachTerm, "interface"),
        (ScalesInPlace, "leaves-inputs-alone"),
        (ReusesItsBuffer, "repeatable"),
        (Wavy, "convex"),
        (Saddle, "convex"),
        (LosesAFactor, "gradient"),
        (SlightlyWrongInOneSlot, "gradient"),
        (HasACorner, "lipschitz"),
        (Quartic, "lipschitz"),
        (Overflows, "extreme-scales"),
        (HoldsALambda, "pickles"),
    ],
)
def test_a_planted_fault_breaks_its_rule(kind, rule):
    with pytest.raises(ConformanceError) as caught:
        check_objective(kind(), effort=0.4)
    assert caught.value.rule == rule
