import random

import attrs
import numpy as np
import pytest

from dpdist import ConstraintSet, RowError
from dpdist.problems.ev_charging import EVCharging
from dpdist.testing import ConformanceError, check_constraint_set, constraint_set_cases
from tests.testing.sets import families

BOX = {"dimension": 6, "sample": families.box(6).sample}
RULES = ("valid-examples", "repeatable-examples", "public-examples")


def run(rule, constraint, **arguments):
    cases = constraint_set_cases(constraint, **(arguments or BOX))
    return next(case for case in cases if case.rule == rule)()


class Offers(families.Box):
    def validate(self, *, upper):
        if upper.min() < 0:
            raise RowError(int(upper.min(axis=1).argmin()), "upper", "is negative.")

    def examples(self, dimension, count, rng):
        return {"upper": rng.uniform(0, 3, (count, dimension))}


def offering(examples):
    return type("Offering", (Offers,), {"examples": staticmethod(examples)})()


@pytest.mark.parametrize("rule", RULES)
def test_right_examples_pass_and_absent_ones_are_skipped(rule):
    assert run(rule, Offers()).passed == (rule,)
    assert run(rule, families.Box()).skipped == (rule,)
    assert run(rule, offering(lambda *_: None)).skipped == (rule,)


@pytest.mark.parametrize("rule", RULES)
def test_the_examples_of_ev_charging_pass(rule):
    charging = EVCharging(slot_hours=0.25, energy_limit=4.0)
    assert run(rule, charging, **families.charging(24).arguments).passed == (rule,)


@pytest.mark.parametrize(
    ("examples", "message"),
    [
        (lambda d, n, rng: {"upper": rng.normal(3, 1, (n, d))}, "validate raised .* negative"),
        (lambda d, n, rng: {"upper": np.full((n, d), np.inf)}, "NaN or infinity"),
        (lambda d, n, rng: {"limit": np.ones((n, d))}, "unexpected keyword"),
        (lambda d, n, rng: {"upper": np.ones((n, d + 1))}, "project"),
        (lambda d, n, rng: {"upper": np.ones((n, 6))}, "dimension = 1\n"),
        (lambda d, n, rng: {"upper": np.ones((n // 2, d))}, "count = 1\n"),
        (lambda d, n, rng: np.ones((n, d)), "Return a dict"),
        (lambda d, n, rng: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_invalid_examples_are_caught(examples, message):
    with pytest.raises(ConformanceError, match=message) as caught:
        run("valid-examples", offering(examples))
    assert caught.value.rule == "valid-examples"


def test_a_set_whose_settings_fix_the_dimension_is_tried_in_that_one():
    class SixSlots(Offers):
        def project(self, points, *, upper):
            return np.clip(points, np.zeros(6), upper)

        def examples(self, dimension, count, rng):
            return super().examples(6, count, rng)

    assert "[6]" in run("valid-examples", SixSlots()).notes["valid-examples"]
    assert "[1, 3, 6, 13]" in run("valid-examples", Offers()).notes["valid-examples"]


def seeding_numpy(dimension, count, rng):
    np.random.seed(0)  # noqa: NPY002
    return {"upper": np.random.random((count, dimension))}  # noqa: NPY002


@pytest.mark.parametrize(
    ("examples", "message"),
    [
        (lambda d, n, rng: {"upper": np.full((n, d), random.random())}, "global generator"),
        (seeding_numpy, "global generator"),
        (lambda d, n, rng: {"upper": np.random.default_rng().random((n, d))}, "two results"),
    ],
)
@pytest.mark.parametrize("rule", RULES[1:])
def test_randomness_from_elsewhere_is_caught(examples, message, rule):
    with pytest.raises(ConformanceError, match=message) as caught:
        run(rule, offering(examples))
    assert caught.value.rule == "repeatable-examples"


def test_the_global_generators_are_left_as_they_were():
    state = random.getstate()
    run("repeatable-examples", Offers())
    assert random.getstate() == state


@attrs.define
class Remembers(ConstraintSet):
    """Its examples are as large as the first users that reach the method `leak`."""

    leak: str
    seen: float | None = attrs.field(default=None, init=False)

    def _see(self, method, upper):
        if method == self.leak and self.seen is None:
            self.seen = upper.max()

    def sensitivity(self):
        return families.Box().sensitivity()

    def validate(self, *, upper):
        self._see("validate", upper)

    def project(self, points, *, upper):
        self._see("project", upper)
        return np.clip(points, 0.0, upper)

    def minimize_linear(self, direction, *, upper):
        self._see("minimize_linear", upper)

    def sum_reports(self, point, encoding, counts, *, upper):
        self._see("sum_reports", upper)

    def examples(self, dimension, count, rng):
        return {"upper": rng.uniform(0, self.seen or 1.0, (count, dimension))}


@pytest.mark.parametrize("leak", ["validate", "project", "minimize_linear", "sum_reports"])
def test_examples_that_follow_the_users_are_caught_alone_and_after_other_rules(leak):
    with pytest.raises(ConformanceError, match="once the set has seen users"):
        run("public-examples", Remembers(leak))
    with pytest.raises(ConformanceError, match="once the set has seen users"):
        check_constraint_set(Remembers(leak), **BOX, effort=0.05)


def test_examples_that_appear_only_after_users_are_caught():
    class Waits(Remembers):
        def examples(self, dimension, count, rng):
            return self.seen and super().examples(dimension, count, rng)

    with pytest.raises(ConformanceError, match="once the set has seen users"):
        run("public-examples", Waits("validate"))


def test_users_seen_before_the_check_are_caught():
    constraint = Remembers("validate")
    constraint.validate(upper=np.full((1, 6), 7.0))
    with pytest.raises(ConformanceError, match="before the check"):
        run("public-examples", constraint)


def test_a_constructor_that_converts_its_argument_is_not_blamed():
    class InWatts(Remembers):
        def __init__(self, seen):
            self.leak, self.seen = "", 1000 * seen

    assert "could not be rebuilt" in run("public-examples", InWatts(2.0)).notes["public-examples"]
