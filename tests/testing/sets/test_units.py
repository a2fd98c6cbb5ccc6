import numpy as np
import pytest

from dpdist import InputError, RowError, Sensitivity
from dpdist.problems import Ball, BoundedSum, Box
from dpdist.problems.ev_charging import EVCharging
from dpdist.testing import ConformanceError, check_constraint_set, constraint_set_cases
from tests.problems import test_sets as shipped
from tests.testing.sets import families

BOX = {"dimension": 6, "sample": families.box(6).sample, "effort": 0.1}


def scaling(build):
    """For a set all of whose params have the units of an allocation."""
    return lambda factor, params: (build(factor), {k: factor * v for k, v in params.items()})


def other_units(constraint, **arguments):
    cases = constraint_set_cases(constraint, **arguments)
    return next(case for case in cases if case.rule == "other-units")()


class SnapsToZero(families.Box):
    def project(self, points, *, upper):
        result = np.clip(points, 0.0, upper)
        return np.where(result < 1e-9, 0.0, result)


class HasABigNumber(families.Box):
    def project(self, points, *, upper):
        return np.clip(points, 0.0, np.minimum(upper, 1e9))


class RefusesByAnAbsoluteGap(families.Box):
    def validate(self, *, upper):
        gaps = np.abs(upper.sum(axis=1) - upper[:, ::-1].sum(axis=1))
        if gaps.max() > 1e-9:
            raise RowError(int(gaps.argmax()), "upper", "the limits do not add up.")


class MinimisesOverOpenSlots(families.Box):
    def minimize_linear(self, direction, *, upper):
        return upper * (direction < 0) * (upper > 1e-8)


class FusedWithAFloor(families.Box):
    def sum_reports(self, point, encoding, counts, *, upper):
        return counts @ encoding.encode(np.clip(point, 0.0, upper + 1e-10))


@pytest.mark.parametrize(
    "kind",
    [SnapsToZero, HasABigNumber, RefusesByAnAbsoluteGap, MinimisesOverOpenSlots, FusedWithAFloor],
)
def test_an_absolute_number_shows_in_other_units_and_only_there(kind):
    assert "other-units" in check_constraint_set(kind(), **BOX).skipped
    in_units = scaling(lambda factor: kind(bounds=Sensitivity.clipped(l2=5 * factor)))
    with pytest.raises(ConformanceError, match="absolute tolerance") as caught:
        check_constraint_set(kind(), **BOX, in_units=in_units)
    assert caught.value.rule == "other-units"
    assert not 1e-3 < caught.value.inputs["factor"] < 1e3


def test_the_failure_gives_the_input_in_the_units_that_fail():
    with pytest.raises(ConformanceError) as caught:
        other_units(SnapsToZero(), **BOX, in_units=scaling(lambda factor: SnapsToZero()))
    _, points, params, expected = caught.value.inputs.values()
    np.testing.assert_allclose(expected, np.clip(points, 0.0, params["upper"]), rtol=1e-12)
    assert (SnapsToZero().project(points, **params) != expected).any()


def charging(factor):
    return EVCharging(slot_hours=0.25, energy_limit=4 * factor, rate_limit=3 * factor)


def charging_events(factor):
    return EVCharging(slot_hours=0.25, delta_rate=13.2 * factor, delta_energy=3 * factor)


@pytest.mark.parametrize(
    ("build", "sample"),
    [
        (lambda factor: Box(delta=factor), shipped.boxes),
        (lambda factor: Ball(delta=factor), shipped.balls),
        (lambda factor: BoundedSum(delta_limits=factor, delta_total=factor), shipped.budgets),
        (charging, families.charging(shipped.T).sample),
        (charging_events, families.charging(shipped.T, style="binary").sample),
    ],
)
def test_a_built_in_set_passes(build, sample):
    report = other_units(build(1.0), dimension=shipped.T, sample=sample, in_units=scaling(build))
    assert report.passed == ("other-units",)


@pytest.mark.parametrize(
    ("in_units", "message"),
    [
        (["upper"], "as functions"),
        (lambda factor, params: params, "Return a pair"),
        (lambda factor, params: (params, families.Box()), "Return a pair"),
        (lambda factor, params: (families.Box(), {"lower": params["upper"]}), "every param"),
    ],
)
def test_an_unusable_conversion_is_refused(in_units, message):
    with pytest.raises(InputError, match=message):
        other_units(families.Box(), **BOX, in_units=in_units)
