import math

import pytest

from dpdist import StepSchedule
from dpdist.schedules import Constant, InverseSqrt
from dpdist.testing import ConformanceError, check_schedule, schedule_cases


@pytest.mark.parametrize("case", schedule_cases(Constant(1.0)) + schedule_cases(InverseSqrt(2.0)))
def test_a_built_in_schedule_passes(case):
    assert case().passed == (case.rule,)


class CountsFromZero(StepSchedule):
    def step(self, k):
        return 1 / math.log(k)


class ReachesZero(StepSchedule):
    def step(self, k):
        return 1 - k / 100


class RunsOut(StepSchedule):
    def step(self, k):
        return [2.0, 1.0, 0.5][k - 1]


class CountsItsCalls(StepSchedule):
    calls = 0

    def step(self, k):
        self.calls += 1
        return 1 / self.calls


class HoldsALambda(StepSchedule):
    def __init__(self):
        self.rule = lambda k: 1 / k

    def step(self, k):
        return self.rule(k)


@pytest.mark.parametrize(
    ("kind", "rule", "k"),
    [
        (CountsFromZero, "positive", 1),
        (ReachesZero, "positive", 100),
        (RunsOut, "positive", 4),
        (CountsItsCalls, "repeatable", None),
        (HoldsALambda, "pickles", None),
    ],
)
def test_a_planted_fault_breaks_its_rule(kind, rule, k):
    with pytest.raises(ConformanceError) as caught:
        check_schedule(kind())
    assert caught.value.rule == rule
    assert k is None or caught.value.inputs == {"k": k}
