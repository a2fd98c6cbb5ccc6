import itertools
import threading

import numpy as np
import pytest

from dpdist import InputError, Limit, Outlook, Problem, Users, Vote, registry
from dpdist.testing import ConformanceError, algorithm_cases, check_algorithm
from dpdist.testing._algorithms import _problems
from tests.toys import Caps, Descent, Distance, Script, caps_problem


class Greedy(Descent):
    def shares(self, setup):
        return [0.25] * 4


class Overspent(Descent):
    def shares(self, setup):
        return [1.0] * 5


class Unfinished(Descent):
    def run(self, setup):
        yield from super().run(setup)


class NeedsTwoSlots(Descent):
    def run(self, setup):
        point = yield from super().run(setup)
        return point + 0 * point[1]


class NeedsNoise(Descent):
    def run(self, setup):
        point = yield from super().run(setup)
        return point * (setup.epsilon / setup.epsilon)


class NeedsRounds(Descent):
    def shares(self, setup):
        return [1 / ((setup.rounds or 6) - 1)] * 5 if setup.rounds in (None, 1) else [0.2] * 5


class Remembers(Descent):
    def __init__(self):
        self.solves = itertools.count()

    def run(self, setup):
        return (yield from super().run(setup)) + 1e-6 * next(self.solves)


class Ascends(Descent):
    def run(self, setup):
        return -(yield from super().run(setup))


class Idles(Descent):
    def run(self, setup):
        return 0.01 * (yield from super().run(setup))


class Locked(Descent):
    def __init__(self):
        self.lock = threading.Lock()


class ThreeSlotsOnly(Descent):
    def shares(self, setup):
        if setup.objective.dimension != 3:
            raise InputError("Give three slots.")
        return np.full(5, 0.2)


class Census(Descent):
    """Weighs the examples by one vote, and descends on them alone."""

    def shares(self, setup):
        return [1.0]

    def run(self, setup):
        examples, point = setup.examples(100), np.full(setup.objective.dimension, 2.0)
        vote = Vote(point, examples.respond(point)[:20])
        counts, in_cell = (yield vote), examples.answers(vote)
        weights = in_cell @ (np.maximum(counts, 1) / np.maximum(in_cell.sum(axis=0), 1))
        setup.publish(setup.examples(100), weights)
        for _ in range(20):
            gradient = setup.objective.gradient(weights @ examples.respond(point))
            point = point - gradient / (setup.size * setup.objective.lipschitz)
        return point


@pytest.mark.parametrize("kind", [registry.algorithms["projected-gradient"], Descent, Census])
def test_right_algorithms_pass(kind):
    report = check_algorithm(kind())
    assert (len(report.passed), list(report.notes)) == (6, ["lowers-cost"])


def test_the_default_algorithm_passes():
    default = registry.algorithms["mirror-descent"]()
    # Its solves are slow, so only one problem gets every rule.
    report = check_algorithm(default, problem=_problems(seed=0)["one slot"])
    assert (len(report.passed), list(report.notes)) == (6, ["lowers-cost"])
    cases = {case.rule: case for case in algorithm_cases(default)}
    assert cases["runs"]().notes == {}  # no problem is refused
    assert cases["lowers-cost"]().passed


@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        *((kind, "runs") for kind in (Greedy, Overspent, Unfinished, NeedsTwoSlots)),
        (NeedsNoise, "any-noise"),
        (NeedsRounds, "any-options"),
        (Remembers, "repeatable"),
        (Ascends, "lowers-cost"),
        (Idles, "lowers-cost"),
        (Locked, "pickles"),
    ],
)
def test_a_planted_fault_breaks_its_rule(kind, rule):
    with pytest.raises(ConformanceError, match=kind.__name__) as caught:
        check_algorithm(kind())
    assert caught.value.rule == rule


def test_an_algorithm_for_some_problems_is_checked_on_one_of_them():
    with pytest.raises(ConformanceError, match="Pass problem="):
        check_algorithm(ThreeSlotsOnly())
    assert len(check_algorithm(ThreeSlotsOnly(), problem=caps_problem()).passed) == 6


class Rations(Script):
    def run(self, setup):
        setup.expect([Outlook(prices=[1.0], margin=[0.0], shortfall=[0.0])])
        return (yield from super().run(setup))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("algorithm", "words"),
    [
        (Rations([0.5]), None),
        (Rations([0.52]), "'keeps-limits'.* misses a limit by 2"),
        (Script([0.5]), "'keeps-limits'.* no prices"),
        (Rations([0.1]), "'lowers-cost'"),
        (Descent(), "'runs'.* does not handle limits"),
    ],
)
def test_a_problem_keeps_its_limits(algorithm, words):
    users = Users(Caps(), {"upper": [[1.0]]}, counts=[100])
    problem = Problem(Distance(np.array([100.0])), users, limits=[Limit(upper=50)])
    if words is None:
        assert {"lowers-cost", "keeps-limits"} <= set(
            check_algorithm(algorithm, problem=problem).passed
        )
    else:
        with pytest.raises(ConformanceError, match=words):
            check_algorithm(algorithm, problem=problem)
