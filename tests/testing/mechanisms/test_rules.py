import math
import random

import numpy as np
import pytest

from dpdist import Mechanism, registry
from dpdist.mechanisms import Gaussian, Laplace
from dpdist.testing import ConformanceError, check_mechanism, mechanism_cases

BUILT_IN = next(p.components["mechanisms"] for p in registry.plugins() if p.name == "mechanisms")


def laplace(rng, size):
    return np.array([rng.expovariate(1) - rng.expovariate(1) for _ in range(size)])


class Plain(Mechanism):
    norm = "l1"

    def perturb(self, values, scale, rng):
        return values + scale * laplace(rng, len(values))


class Unseedable(Plain):
    def perturb(self, values, scale, rng):
        return super().perturb(values, scale, random.SystemRandom())


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_mechanism_passes(name):
    report = check_mechanism(registry.mechanisms[name](), effort=0.2)
    assert 0 < report.tightness["epsilon"] <= 1


def test_the_audit_comes_close_to_the_epsilon_of_plain_laplace_noise():
    report = check_mechanism(Plain(), effort=0.5)
    assert 0.7 < report.tightness["epsilon"] <= 1
    assert report.skipped == ("exact",)


def test_a_source_of_its_own_is_allowed_and_noted():
    case = next(case for case in mechanism_cases(Unseedable()) if case.rule == "fresh-noise")
    assert "ignores the seed" in str(case())


class NoNorm(Plain):
    norm = "max"


class WantsNumPy(Plain):
    def perturb(self, values, scale, rng):
        return values + rng.laplace(0, scale, len(values))


class FloatsThoughExact(Plain):
    exact = True


class GlobalGenerator(Plain):
    def perturb(self, values, scale, rng):
        return super().perturb(values, scale, random)


class FixedSeed(Plain):
    def perturb(self, values, scale, rng):
        return super().perturb(values, scale, random.Random(7))


class SeededOnce(Plain):
    def __init__(self):
        self.rng = random.Random(7)

    def perturb(self, values, scale, rng):
        return super().perturb(values, scale, self.rng)


class SpendsAllEachRound(Plain):
    def calibrate(self, epsilon, delta, shares):
        return [1 / epsilon for _ in shares]


class CountsOneRelease(SpendsAllEachRound):
    def compose(self, multipliers, delta):
        return 1 / min(multipliers), 0.0


class OneSided(Plain):
    def perturb(self, values, scale, rng):
        return values + scale * np.abs(laplace(rng, len(values)))


class ScaleAsVariance(Plain):
    def perturb(self, values, scale, rng):
        return super().perturb(values, math.sqrt(scale), rng)


class WrongDeviation(Plain):
    def deviation(self, dimension):
        return 1.0


class RoundedFloats(Plain):
    exact = True

    def perturb(self, values, scale, rng):
        return values + np.rint(scale * laplace(rng, len(values))).astype(np.int64)


class TooLittleNoise(Plain):
    def perturb(self, values, scale, rng):
        return super().perturb(values, 0.75 * scale, rng)


class TooLittleGaussianNoise(Gaussian):
    exact = False

    def perturb(self, values, scale, rng):
        return values + [rng.gauss(0, 0.7 * scale) for _ in values]

    def deviation(self, dimension):
        return 0.7


class GaussianWithoutDelta(Plain):
    def perturb(self, values, scale, rng):
        return values + [rng.gauss(0, scale) for _ in values]


class WrongNorm(Plain):
    norm = "l2"


class OneDrawForAll(Plain):
    def perturb(self, values, scale, rng):
        return values + scale * laplace(rng, 1)


class ComposesInQuadrature(Plain):
    def calibrate(self, epsilon, delta, shares):
        return [math.hypot(*shares) / (epsilon * share) * (1 + 1e-9) for share in shares]

    def compose(self, multipliers, delta):
        return math.hypot(*(1 / multiplier for multiplier in multipliers)), 0.0


class ComposesTooKindly(Gaussian):
    def calibrate(self, epsilon, delta, shares):
        return [m / len(shares) ** 0.49 for m in super().calibrate(epsilon, delta, shares)]

    def compose(self, multipliers, delta):
        return super().compose([m * len(multipliers) ** 0.49 for m in multipliers], delta)


class FloatGaussian(Gaussian):
    exact = False

    def perturb(self, values, scale, rng):
        return values + [rng.gauss(0, scale) for _ in values]


# The accounting of each of these could steer an audit away from its fault.


class IgnoresDelta(FloatGaussian):
    def calibrate(self, epsilon, delta, shares):
        return super().calibrate(epsilon, delta and 0.1, shares)

    def compose(self, multipliers, delta):
        return super().compose(multipliers, 0.1)[0], delta


class RefusesALargeDelta(TooLittleGaussianNoise):
    def calibrate(self, epsilon, delta, shares):
        if delta > 1e-6:
            raise ValueError("delta is too large")
        return super().calibrate(epsilon, delta, shares)


class OverspendsALargeDelta(TooLittleNoise):
    def compose(self, multipliers, delta):
        return super().compose(multipliers, delta)[0], 0.9 if delta > 1e-6 else 0.0


class SpendsLittleAndClaimsLess(Plain):
    def calibrate(self, epsilon, delta, shares):
        return super().calibrate(epsilon / 100, delta, shares)

    def compose(self, multipliers, delta):
        return super().compose(multipliers, delta)[0] / 2, 0.0


class NeedsADeltaAndReportsNone(ComposesInQuadrature):
    def calibrate(self, epsilon, delta, shares):
        if not delta:
            raise ValueError("it needs a delta")
        return super().calibrate(epsilon, delta, shares)


class HoldsALambda(Plain):
    def __init__(self):
        self.sampler = lambda: Laplace()


@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        (NoNorm, "interface"),
        (WantsNumPy, "interface"),
        (FloatsThoughExact, "interface"),
        (HoldsALambda, "pickles"),
        (GlobalGenerator, "fresh-noise"),
        (FixedSeed, "fresh-noise"),
        (SeededOnce, "fresh-noise"),
        (SpendsAllEachRound, "calibration"),
        (CountsOneRelease, "calibration"),
        (OneSided, "deviation"),
        (ScaleAsVariance, "deviation"),
        (WrongDeviation, "deviation"),
        (RoundedFloats, "exact"),
        (TooLittleNoise, "audit"),
        (TooLittleGaussianNoise, "audit"),
        (GaussianWithoutDelta, "audit"),
        (WrongNorm, "audit"),
        (OneDrawForAll, "audit"),
        (ComposesInQuadrature, "composition"),
        (ComposesTooKindly, "composition"),
        (IgnoresDelta, "audit"),
        (RefusesALargeDelta, "audit"),
        (OverspendsALargeDelta, "calibration"),
        (SpendsLittleAndClaimsLess, "audit"),
        (NeedsADeltaAndReportsNone, "composition"),
    ],
)
def test_a_planted_fault_breaks_its_rule(kind, rule):
    is_subtle = kind in (GaussianWithoutDelta, WrongNorm, IgnoresDelta)
    with pytest.raises(ConformanceError) as caught:
        check_mechanism(kind(), effort=0.5 if is_subtle else 0.2)
    assert caught.value.rule == rule


class SpendsLittle(Plain):
    def calibrate(self, epsilon, delta, shares):
        return super().calibrate(epsilon / 100, delta, shares)


class WantsASmallDelta(FloatGaussian):
    def calibrate(self, epsilon, delta, shares):
        self.compose([1.0], delta)
        return super().calibrate(epsilon, delta, shares)

    def compose(self, multipliers, delta):
        if not 0 < delta <= 1e-6:
            raise ValueError("give a small delta")
        return super().compose(multipliers, delta)


class HoldsUpToOne(Plain):
    def calibrate(self, epsilon, delta, shares):
        if epsilon > 1:
            raise ValueError("epsilon is above 1")
        return super().calibrate(epsilon, delta, shares)


@pytest.mark.parametrize("kind", [SpendsLittle, WantsASmallDelta, HoldsUpToOne])
def test_cautious_accounting_that_is_right_passes(kind):
    assert "composition" in check_mechanism(kind(), effort=0.2).passed
