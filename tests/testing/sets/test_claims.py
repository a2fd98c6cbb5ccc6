"""A set's bounds, radii and range decide the verdict, and narrow no search."""

import attrs
import numpy as np
import pytest

from dpdist import Sensitivity
from dpdist.testing import ConformanceError, check_constraint_set
from tests.testing.sets import families
from tests.testing.sets.families import Box, Declared

BOX = families.box(6)
CLAIMS = {
    "huge-bound": Sensitivity(l1=1e15),
    "huge-radius": Sensitivity.clipped(l2=1e15),
    "tiny-radius": Sensitivity.clipped(l2=1e-15),
    "narrow-range": Sensitivity(l1=1.0, lower=0.0, upper=1e-15),
}


class Rounds(Box):
    def project(self, points, *, upper):
        return np.minimum(np.rint(points).clip(min=0.0), upper)


class ClaimsAFixedSum(Box):
    fixed_sum = True


class Maximises(Box):
    def minimize_linear(self, direction, *, upper):
        return upper * (direction > 0)


@pytest.mark.parametrize("claim", CLAIMS)
@pytest.mark.parametrize(
    ("kind", "rule"),
    [(Rounds, "idempotent"), (ClaimsAFixedSum, "fixed-sum"), (Maximises, "minimize-linear")],
)
def test_no_sensitivity_excuses_another_fault(kind, rule, claim):
    with pytest.raises(ConformanceError) as caught:
        check_constraint_set(kind(bounds=CLAIMS[claim]), **BOX.arguments, effort=0.2)
    assert caught.value.rule == rule


class TiltedHalfSpace(Declared):
    """The normal is private, so two users' projections part ever more with the distance."""

    def project(self, points, *, upper):
        normal = upper + 1
        excess = np.maximum((points * normal).sum(axis=1) - 10, 0) / np.square(normal).sum(axis=1)
        return points - excess[:, None] * normal


class OpenSlots(Declared):
    """A cone, in which a user can close a slot that has no limit."""

    def project(self, points, *, upper):
        return np.maximum(points, 0.0) * (upper > 1)


@pytest.mark.parametrize("claim", [1e3, 1e20])
@pytest.mark.parametrize("kind", [TiltedHalfSpace, OpenSlots])
def test_a_set_with_no_bound_is_refuted_however_much_it_claims(kind, claim):
    constraint = kind(bounds=Sensitivity(l2=claim))
    with pytest.raises(ConformanceError, match="'l2-bound'") as caught:
        check_constraint_set(constraint, **BOX.arguments, effort=0.1)
    points, params, neighbour = caught.value.inputs.values()
    change = constraint.project(points, **params) - constraint.project(points, **neighbour)
    assert np.linalg.norm(change) > claim


def test_a_wide_range_is_searched_to_its_end():
    def declaring(bound):
        return OpenSlots(bounds=Sensitivity(l2=bound, lower=0.0, upper=1e9))

    assert check_constraint_set(declaring(6**0.5 * 1e9), **BOX.arguments, effort=0.1).passed
    with pytest.raises(ConformanceError, match="'l2-bound'"):
        check_constraint_set(declaring(0.9e9), **BOX.arguments, effort=0.1)


@pytest.mark.parametrize(
    "forgotten",
    [
        lambda given: Sensitivity.clipped(l1=given.clip_l1, l2=min(given.clip_l2, 1e9), lower=0.0),
        lambda given: Sensitivity(l1=1.0, lower=0.0, upper=given.upper),
    ],
    ids=["range", "radius"],
)
def test_a_fused_sum_must_apply_a_limit_that_no_sampled_user_meets(forgotten):
    class Forgets(Box):
        def sum_reports(self, point, encoding, counts, *, upper):
            encoding = attrs.evolve(encoding, sensitivity=forgotten(encoding.sensitivity))
            return counts @ encoding.encode(np.clip(point, 0.0, upper))

    constraint = Forgets(bounds=Sensitivity.clipped(l1=1e3, lower=0.0, upper=100.0))
    with pytest.raises(ConformanceError, match="'sum-reports'"):
        check_constraint_set(constraint, **BOX.arguments, effort=0.2)


def test_the_same_points_are_tried_whatever_is_claimed():
    def points_tried(claim):
        tried = []

        class Watched(Box):
            def project(self, points, *, upper):
                tried.append(points.tolist())
                return super().project(points, upper=upper)

        check_constraint_set(Watched(bounds=Sensitivity(l1=claim)), **BOX.arguments, effort=0.05)
        return tried

    assert points_tried(1.0) == points_tried(1e15)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_set_whose_size_is_a_public_setting_is_measured_in_its_own_units(unit):
    class Shares(Box):
        def project(self, points, *, upper):
            return np.clip(points, 0.0, unit * upper)

    report = check_constraint_set(Shares(bounds=Sensitivity(l1=unit)), **BOX.arguments, effort=0.1)
    assert report.tightness["l1"] == pytest.approx(1, abs=0.01)
