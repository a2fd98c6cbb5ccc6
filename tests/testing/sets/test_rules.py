import subprocess
import sys
import threading

import attrs
import numpy as np
import pytest

from dpdist import ConstraintSet, InputError, RowError, Sensitivity
from dpdist.problems.ev_charging import EVCharging
from dpdist.testing import ConformanceError, check_constraint_set, constraint_set_cases
from tests.testing.sets import families
from tests.testing.sets.families import Box, Declared, Simplex

BOX = {"dimension": 6, "sample": families.box(6).sample}
SIMPLEX = {"dimension": 6, "sample": families.simplex(6).sample}


class Fused(Box):
    def sum_reports(self, point, encoding, counts, *, upper):
        return counts @ encoding.encode(np.clip(point, 0.0, upper))


class Bisected(Declared):
    """The simplex by bisection, which stops for each row on its own."""

    accuracy = 1e-6

    def bracket(self, points, total):
        return points.max(axis=1) - total, points.max(axis=1)

    def going(self, widths):
        return widths > self.accuracy

    def project(self, points, *, total):
        low, high = self.bracket(points, total)
        while (going := self.going(high - low)).any():
            level = (low + high) / 2
            over = np.maximum(points - level[:, None], 0).sum(axis=1) > total
            low, high = np.where(going & over, level, low), np.where(going & ~over, level, high)
        return np.maximum(points - high[:, None], 0)


class RoughSolver(Box):
    """Off by a share of the larger of the set and the point, as a solver's stopping rule is."""

    accuracy = 1e-6

    def project(self, points, *, upper):
        size = np.maximum(np.abs(points).max(axis=1, keepdims=True), 5.0)
        return np.clip(points, 0.0, upper) + self.accuracy * size * np.sin(1e7 * points + upper)


class Orthant(Declared):
    def project(self, points, *, upper):
        return np.maximum(points, 0.0)


class Origin(Declared):
    def project(self, points, *, upper):
        return np.zeros_like(points)


class SinglePrecision(Box):
    def project(self, points, *, upper):
        return np.clip(points, 0.0, upper).astype(np.float32)


class RoundsByPosition(Box):
    """As a BLAS product does, whose last rows go through another kernel."""

    def project(self, points, *, upper):
        result = np.clip(points, 0.0, upper)
        result[len(points) // 4 * 4 :] *= 1 - 2e-16
        return result


# Planted faults.


class WritesToPoints(Box):
    def project(self, points, *, upper):
        return np.clip(points, 0.0, upper, out=points)


class WritesToParams(Box):
    def project(self, points, *, upper):
        upper *= 0.9
        return np.clip(points, 0.0, upper)


class Squeezes(Box):
    def project(self, points, *, upper):
        return np.clip(points, 0.0, upper).squeeze()


class ForgetsTheAxis(Declared):
    def project(self, points, *, total):
        return np.clip(points, 0.0, total)


class ReusesItsBuffer(Box):
    buffer = np.empty((10_000, 6))

    def project(self, points, *, upper):
        return np.clip(points, 0.0, upper, out=self.buffer[: len(points)])


class Jitters(Box):
    rng = np.random.default_rng(0)

    def project(self, points, *, upper):
        return np.clip(points + self.rng.normal(0, 0.01, points.shape), 0.0, upper)


class LearnsItsBound(ConstraintSet):
    seen = 1.0

    def project(self, points, *, upper):
        self.seen = max(self.seen, upper.max())
        return np.clip(points, 0.0, upper)

    def sensitivity(self):
        return Sensitivity(l1=self.seen)


class ReturnsANumber(Box):
    def sensitivity(self):
        return 1.0


class SharesLimits(Box):
    def project(self, points, *, upper):
        return np.clip(points, 0.0, 0.999 * upper + 0.001 * upper.mean(axis=0))


class NormOfTheBatch(Declared):
    def project(self, points, *, total):
        return points * np.minimum(1, total / max(np.linalg.norm(points), 1e-9))[:, None]


class StopsTogether(Bisected):
    accuracy = 1e-9

    def going(self, widths):
        return np.full(len(widths), widths.max() > self.accuracy)


class LastBitFromOtherParams(Box):
    def project(self, points, *, upper):
        return np.clip(points, 0.0, upper) * (1 - 2e-16 * (upper[0, 0] > 2.5))


class ShiftsByTheBatch(Simplex):
    """The shift cancels, but for rounding."""

    def project(self, points, *, total):
        return super().project(points - points.max(), total=total)


class SharesOnlyForOnePoint(Box):
    def project(self, points, *, upper):
        slack = 1e-12 * upper.mean() if points.strides[0] == 0 else 0.0
        return np.clip(points, 0.0, upper + slack)


class StartsWarm(Box):
    last = np.zeros(1)

    def project(self, points, *, upper):
        result = np.clip(points + 1e-12 * self.last, 0.0, upper)
        self.last[:] = result.mean()
        return result


class Halves(Box):
    def project(self, points, *, upper):
        return np.clip(points / 2, 0.0, upper)


class Rescales(Declared):
    """Feasible and idempotent, for {x >= 0, sum(x) <= total}."""

    def project(self, points, *, total):
        points = np.maximum(points, 0.0)
        return points * (total / np.maximum(points.sum(axis=1), total))[:, None]


class FillsInOrder(Declared):
    def project(self, points, *, total):
        filled = np.minimum(np.cumsum(np.maximum(points, 0.0), axis=1), total[:, None])
        return np.diff(filled, axis=1, prepend=0.0)


class SlightlyOblique(Declared):
    def project(self, points, *, total):
        weights = np.linspace(1.0, 1.01, points.shape[1])
        return points - np.maximum(points.sum(axis=1) - total, 0)[:, None] * weights / weights.sum()


class OnOrOff(Declared):
    def project(self, points, *, upper):
        return np.where(points > upper / 2, upper, 0.0)


class FixedBracket(Bisected):
    def bracket(self, points, total):
        return np.full(len(points), -1e4), np.full(len(points), 1e4)


class PullsFarPointsIn(Simplex):
    def project(self, points, *, total):
        return super().project(np.clip(points, -1e7, 1e7), total=total)


class DividesByZero(Declared):
    def project(self, points, *, total):
        lengths = np.linalg.norm(points, axis=1)
        return points / lengths[:, None] * np.minimum(lengths, total)[:, None]


@attrs.frozen
class HoldsALock(Box):
    lock: object = attrs.field(factory=threading.Lock)


class RefusesItsSamples(Box):
    def validate(self, *, upper):
        raise RowError(len(upper) - 1, "upper", "no.")


class ClaimsAFixedSum(Box):
    fixed_sum = True


class Maximises(Box):
    def minimize_linear(self, direction, *, upper):
        return upper * (direction > 0)


class MinimisesElsewhere(Box):
    def minimize_linear(self, direction, *, upper):
        return 1.01 * upper * (direction < 0)


class IgnoresSmallGradients(Box):
    def minimize_linear(self, direction, *, upper):
        return upper * (direction < -1e-6)


class FusedWithoutCounts(Box):
    def sum_reports(self, point, encoding, counts, *, upper):
        return encoding.encode(np.clip(point, 0.0, upper)).sum(axis=0)


class FusedWithItsOwnRadius(Fused):
    def sum_reports(self, point, encoding, counts, *, upper):
        own = attrs.evolve(encoding, sensitivity=self.sensitivity())
        return super().sum_reports(point, own, counts, upper=upper)


class FusedForSomeUsers(Fused):
    def sum_reports(self, *args, upper):
        return None if upper.max() > 4.5 else super().sum_reports(*args, upper=upper)


class FusedRoundsByTheBatch(Fused):
    def sum_reports(self, point, encoding, counts, *, upper):
        reports = encoding.encode(np.clip(point, 0.0, upper))
        return counts @ (reports - (upper.mean() > 2.5))


class FusedInFloats(Fused):
    def sum_reports(self, *args, upper):
        return super().sum_reports(*args, upper=upper).astype(float)


@pytest.mark.parametrize(
    ("kind", "arguments", "rule"),
    [
        (RefusesItsSamples, BOX, "accepts-samples"),
        (WritesToPoints, BOX, "leaves-inputs-alone"),
        (WritesToParams, BOX, "leaves-inputs-alone"),
        (Squeezes, BOX, "interface"),
        (ForgetsTheAxis, SIMPLEX, "interface"),
        (ReusesItsBuffer, BOX, "repeatable"),
        (Jitters, BOX, "repeatable"),
        (LearnsItsBound, BOX, "public-sensitivity"),
        (ReturnsANumber, BOX, "public-sensitivity"),
        (SharesLimits, BOX, "independent-rows"),
        (NormOfTheBatch, SIMPLEX, "independent-rows"),
        (StopsTogether, SIMPLEX, "independent-rows"),
        (LastBitFromOtherParams, BOX, "independent-rows"),
        (ShiftsByTheBatch, SIMPLEX, "independent-rows"),
        (SharesOnlyForOnePoint, {**BOX, "effort": 1}, "independent-rows"),
        (StartsWarm, BOX, "independent-rows"),
        (Halves, BOX, "idempotent"),
        (Rescales, SIMPLEX, "nearest-point"),
        (Rescales, {**SIMPLEX, "dimension": 96}, "nearest-point"),
        (FillsInOrder, SIMPLEX, "nearest-point"),
        (SlightlyOblique, SIMPLEX, "nearest-point"),
        (OnOrOff, BOX, "nearest-point"),
        (FixedBracket, SIMPLEX, "extreme-scales"),
        (DividesByZero, SIMPLEX, "interface"),
        (PullsFarPointsIn, SIMPLEX, "extreme-scales"),
        (HoldsALock, BOX, "pickles"),
        (ClaimsAFixedSum, BOX, "fixed-sum"),
        (Maximises, BOX, "minimize-linear"),
        (MinimisesElsewhere, BOX, "minimize-linear"),
        (IgnoresSmallGradients, {**BOX, "effort": 1}, "minimize-linear"),
        (FusedWithoutCounts, BOX, "sum-reports"),
        (FusedWithItsOwnRadius, BOX, "sum-reports"),
        (FusedForSomeUsers, BOX, "sum-reports"),
        (FusedRoundsByTheBatch, BOX, "sum-reports"),
        (FusedInFloats, BOX, "sum-reports"),
    ],
)
def test_a_planted_fault_breaks_its_rule(kind, arguments, rule):
    with pytest.raises(ConformanceError) as caught:
        check_constraint_set(kind(), **{"effort": 0.3, **arguments})
    assert caught.value.rule == rule
    assert f"{kind.__name__} breaks the rule '{rule}'" in str(caught.value)
    assert "Likely fix: " in str(caught.value)
    assert len(caught.value.inputs.get("points", [])) <= 3


def case_for(rule, constraint, **arguments):
    return next(case for case in constraint_set_cases(constraint, **arguments) if case.rule == rule)


@pytest.mark.parametrize("seed", range(5))
def test_no_tolerance_excuses_a_row_that_the_other_rows_move(seed):
    with pytest.raises(ConformanceError, match="no tolerance applies") as caught:
        case_for("independent-rows", StopsTogether(), **SIMPLEX, tolerance=1e-2, seed=seed)()
    points, params, other_points, other_params = caught.value.inputs.values()
    same = (points == other_points).all(axis=1) & (params["total"] == other_params["total"])
    one = StopsTogether().project(points, **params)
    other = StopsTogether().project(other_points, **other_params)
    assert 0 < np.abs(one - other)[same].max() < 1e-8


def test_a_warm_start_is_told_apart_from_a_shared_stopping_rule():
    with pytest.raises(ConformanceError, match="from one call to the next"):
        case_for("independent-rows", StartsWarm(), **BOX)()


def test_rounding_by_the_size_or_order_of_a_batch_is_only_a_warning():
    report = case_for("independent-rows", RoundsByPosition(), **BOX)()
    assert report.passed
    assert "size or order" in report.notes["independent-rows"]


class ValidatesAnotherName(Box):
    def validate(self, *, limit):
        pass


@pytest.mark.parametrize(
    ("kind", "method"), [(Simplex, "project"), (ValidatesAnotherName, "validate")]
)
@pytest.mark.parametrize("rule", ["accepts-samples", "public-sensitivity", "l2-bound"])
def test_a_wrong_param_name_is_explained_by_any_rule(kind, method, rule):
    with pytest.raises(ConformanceError, match=rf"params \['upper'\], but {method} takes \['"):
        case_for(rule, kind(), **BOX)()


def test_a_skipped_rule_is_not_reported_as_a_pass():
    assert "passes" not in str(case_for("sum-reports", Box(), **BOX)())


def test_a_set_that_is_not_convex_is_expansive():
    cases = {case.rule: case for case in constraint_set_cases(OnOrOff(), **BOX)}
    with pytest.raises(ConformanceError, match="non-expansive"):
        cases["non-expansive"]()


def test_a_wrong_nearest_point_comes_with_a_feasible_nearer_one():
    with pytest.raises(ConformanceError) as caught:
        check_constraint_set(Rescales(), **SIMPLEX)
    points, params, nearer = (caught.value.inputs[key] for key in ("points", "params", "nearer"))
    assert nearer.min() >= 0
    assert nearer.sum() <= params["total"][0] * (1 + 1e-12)
    given = Rescales().project(points, **params)
    assert np.linalg.norm(points - nearer) < np.linalg.norm(points - given)


@pytest.mark.parametrize(
    "family",
    [
        families.box(1),
        families.box(unit=1e-9),
        families.box(unit=1e12),
        families.ball(),
        families.ball(distance=1e5),
        families.simplex(),
        families.half_space(),
        families.point(),
    ],
    ids=lambda family: family.kind.__name__,
)
def test_a_right_set_with_exact_bounds_passes(family):
    constraint = family.declaring(l1=family.l1, l2=family.l2)
    report = check_constraint_set(constraint, **family.arguments, effort=0.03)
    assert {"nearest-point", "l1-bound", "l2-bound"} <= set(report.passed)
    assert 0.5 < report.tightness["l1"] < 1 + 1e-6


@pytest.mark.parametrize("kind", [Fused, Orthant, Origin, SinglePrecision])
def test_a_right_clipped_set_passes_with_no_neighbour(kind):
    report = check_constraint_set(kind(), **BOX, effort=0.3)
    assert "enforced by clipping" in report.notes["l2-bound"]
    assert ("sum-reports" in report.passed) == (kind is Fused)


@pytest.mark.parametrize(
    ("kind", "family"), [(Bisected, families.simplex(6)), (RoughSolver, families.box(24))]
)
def test_a_solver_accurate_to_a_millionth_passes_with_exact_bounds(kind, family):
    constraint = kind(bounds=Sensitivity(l1=family.l1, l2=family.l2))
    report = check_constraint_set(constraint, **family.arguments, effort=0.1)
    assert report.tightness["l1"] == pytest.approx(1, abs=0.01)
    assert "independent-rows" not in report.notes


def test_a_rougher_solver_is_told_to_raise_the_tolerance_and_then_passes():
    class Rougher(RoughSolver):
        accuracy = 1e-4

    with pytest.raises(ConformanceError, match="pass tolerance="):
        check_constraint_set(Rougher(), **BOX)
    assert check_constraint_set(Rougher(), **BOX, tolerance=1e-4, reach=100, effort=0.2).passed


def test_reach_limits_how_far_the_points_go():
    assert check_constraint_set(FixedBracket(), **SIMPLEX, reach=10, effort=0.05).passed


def test_effort_limits_the_rows_that_a_slow_set_projects():
    rows = []

    class Counted(Box):
        def project(self, points, *, upper):
            rows.append(len(points))
            return super().project(points, upper=upper)

    family = families.box(8)
    check_constraint_set(Counted(bounds=Sensitivity(l1=1.0)), **family.arguments, effort=0.02)
    assert sum(rows) < 2500


def test_shortcuts_inherited_past_a_new_projection_are_not_judged():
    class Doubled(Simplex):
        def project(self, points, *, total):
            return super().project(points, total=2 * total)

    assert "minimize-linear" in check_constraint_set(Doubled(), **SIMPLEX, effort=0.05).skipped


EVENTS = {"slot_hours": 0.25, "delta_rate": 13.2, "delta_energy": 3.0}


@pytest.mark.parametrize(
    ("settings", "l2_tightness"),
    [
        ({**EVENTS, "rate_limit": 3.3}, 1.0),
        ({**EVENTS, "tight": False}, 11.1445 / 38.4),  # the samples stay below 3.3 kW
        (EVENTS, 11.1445 / np.hypot(25.2, 13.2)),
        ({"slot_hours": 0.25, "energy_limit": 4.0}, None),
        ({"slot_hours": 0.25, "energy_limit": 4.0, "rate_limit": 3.0}, None),
    ],
)
def test_ev_charging_passes_under_every_adjacency(settings, l2_tightness):
    arguments = families.charging(24).arguments
    report = check_constraint_set(EVCharging(**settings), **arguments, effort=0.1)
    assert {"fixed-sum", "minimize-linear"} <= set(report.passed)
    if l2_tightness:
        assert report.tightness == pytest.approx({"l1": 1.0, "l2": l2_tightness}, rel=0.08)


@pytest.mark.parametrize("case", constraint_set_cases(Simplex(), **SIMPLEX, effort=0.1))
def test_each_rule_is_a_pytest_case_named_after_it(case, request):
    assert request.node.name.endswith(f"[{case.rule}]")
    report = case()
    assert report.passed + report.skipped == (case.rule,)


@pytest.mark.parametrize(("wrong", "message"), [(Box, "Give an instance"), ("box", "A str is not")])
def test_a_class_or_a_name_is_refused(wrong, message):
    with pytest.raises(InputError, match=message):
        check_constraint_set(wrong, **BOX)


def test_the_kit_imports_no_extra():
    extras = {"pytest", "pandas", "matplotlib", "rich", "numba", "dask"}
    code = f"import sys, dpdist.testing; print(sorted({extras} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
