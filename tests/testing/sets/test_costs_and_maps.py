import numpy as np
import pytest
import scipy.sparse

from dpdist import Sensitivity
from dpdist.problems import Box, Located, Mapped, WithCost
from dpdist.problems.ev_charging import EVCharging
from dpdist.testing import ConformanceError, check_constraint_set, constraint_set_cases
from tests.toys import Caps, Priced

CLIP = Sensitivity.clipped(l1=4.0)
CARS = EVCharging(slot_hours=1.0, energy_limit=3.0)
ROWS, WIDTH = 16, 3
DRAWS = {
    "upper": lambda rng: rng.uniform(0.5, 2.0, (ROWS, WIDTH)),
    "max_rate": lambda rng: rng.uniform(1.5, 2.0, (ROWS, WIDTH)),
    "energy": lambda rng: rng.uniform(0.0, 4.0, ROWS),
    "price": lambda rng: rng.uniform(0.5, 2.0, ROWS),
    "node": lambda rng: rng.integers(2, size=ROWS),
    "cost": lambda rng: rng.normal(size=(ROWS, WIDTH)),
    "stiffness": lambda rng: rng.choice([0.0, 0.5, 3.0], ROWS),
}


def sampler(names, matrix=None, form=np.array):
    def sample(rng):
        params = {name: DRAWS[name](rng) for name in names.split()}
        return params | ({"matrix": form(rng.normal(size=(ROWS, *matrix)))} if matrix else {})

    return sample


def sparse(matrices):
    return [scipy.sparse.coo_array(np.triu(each)) for each in matrices]


class Lossy(Caps):
    """The first entry adds to the total, and the sum of the others takes from it, less a loss."""

    def map_to_total(self, allocations, *, upper):
        return np.stack([allocations[:, 0], -0.9 * allocations[:, 1:].sum(axis=1)], axis=1)

    def map_from_total(self, points, *, upper):
        return points[:, [0, 1, 1]] * [1.0, -0.9, -0.9]


class Bounded(Priced):
    """Its cost is NaN outside the set."""

    def private_cost(self, allocations, *, upper, price):
        inside = ((allocations >= 0) & (allocations <= upper * (1 + 1e-9))).all(axis=1)
        return np.where(inside, super().private_cost(allocations, upper=upper, price=price), np.nan)


COSTS, MAPS = {"convex-cost", "project-with-cost"}, {"linear-maps", "transpose"}
CAR = "max_rate energy"


@pytest.mark.parametrize(
    ("constraint", "dimension", "sample", "rules"),
    [
        (Bounded(), 3, sampler("upper price"), COSTS),
        (Lossy(CLIP), 2, sampler("upper"), MAPS),
        (WithCost(Priced()), 3, sampler("upper price cost stiffness"), COSTS),
        (Located(CARS, 2), 6, sampler(f"{CAR} node"), {"fixed-sum", "valid-examples"}),
        (WithCost(Located(CARS, 2)), 6, sampler(f"{CAR} node cost"), COSTS | {"public-examples"}),
        (Mapped(Located(CARS, 2), 4, CLIP), 4, sampler(f"{CAR} node", (4, 6), sparse), MAPS),
        (
            Located(WithCost(Mapped(Box(delta=1.0), 4, CLIP)), 2),
            8,
            sampler("upper node cost stiffness", (4, WIDTH)),
            COSTS | MAPS | {"minimize-linear", "l1-bound"},
        ),
    ],
)
def test_right_sets_and_the_wrappers_pass(constraint, dimension, sample, rules):
    report = check_constraint_set(constraint, dimension=dimension, sample=sample, effort=0.03)
    assert rules <= set(report.passed)
    assert "independent-rows" not in report.notes
    assert all(0 < each <= 1 + 1e-9 for each in report.tightness.values())


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_cost_is_judged_in_any_units(unit):
    def sample(rng):
        return {"upper": DRAWS["upper"](rng), "price": unit * DRAWS["price"](rng)}

    assert run("project-with-cost", Priced(), sample).passed
    with pytest.raises(ConformanceError, match="does not minimise"):
        run("project-with-cost", planted(Priced, "private_cost", lambda x: 1.1 * x), sample)


def run(rule, constraint, sample, dimension=WIDTH):
    cases = constraint_set_cases(constraint, dimension=dimension, sample=sample, effort=0.2)
    return next(case for case in cases if case.rule == rule)()


def planted(kind, method, after=lambda result: result, weigh=None):
    """A set of that kind in which `after` changes a method's result, and `weigh` its weight."""

    def faulty(self, points, *weight, **params):
        weight = map(weigh, weight) if weigh else weight
        return after(getattr(kind, method)(self, points, *weight, **params))

    return type("Planted", (kind,), {method: faulty})(CLIP)


def shared(result):
    return result + 1e-13 * result.max()


class HalfACost(Caps):
    def private_cost(self, allocations, *, upper, price):
        return price


class FixedBeforeTheMap(Lossy):
    fixed_sum = True

    def project(self, points, *, upper):
        return points - points.mean(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("constraint", "rule", "words"),
    [
        (HalfACost(CLIP), "interface", "Write both"),
        (Priced(Sensitivity(l1=9.0)), "public-sensitivity", "Sensitivity.clipped"),
        (Lossy(), "l1-bound", "Sensitivity.clipped"),
        (planted(Priced, "private_cost", lambda x: x[:, None]), "interface", "returned shape"),
        (planted(Priced, "private_cost", np.negative), "convex-cost", "midway"),
        (planted(Priced, "private_cost", lambda x: x**0.4), "convex-cost", "midway"),
        (planted(Priced, "private_cost", lambda x: 2 * x), "project-with-cost", "not minimise"),
        (planted(Priced, "project_with_cost", weigh=lambda t: 0), "project-with-cost", "minimise"),
        (planted(Priced, "project_with_cost", weigh=lambda t: 1), "project-with-cost", "not tend"),
        (planted(Lossy, "map_to_total", lambda x: x[:, :1]), "interface", "returned shape"),
        (planted(Lossy, "map_from_total", np.ravel), "interface", "returned shape"),
        (planted(Lossy, "map_to_total", lambda x: x + 0.01), "linear-maps", "map_to_total"),
        (planted(Lossy, "map_from_total", np.abs), "linear-maps", "map_from_total"),
        (planted(Lossy, "map_from_total", lambda x: x / 0.99), "transpose", "not its inverse"),
        (FixedBeforeTheMap(CLIP), "fixed-sum", "fixed_sum is declared"),
        *(
            (planted(kind, method, shared), "independent-rows", f"of {method}")
            for kind, methods in [
                (Priced, ["private_cost", "project_with_cost"]),
                (Lossy, ["map_to_total", "map_from_total"]),
            ]
            for method in methods
        ),
    ],
)
def test_a_planted_fault_breaks_its_rule(constraint, rule, words):
    has_map = isinstance(constraint, Lossy)
    sample = sampler("upper" if has_map else "upper price")
    with pytest.raises(ConformanceError, match=words) as caught:
        run(rule, constraint, sample, dimension=2 if has_map else WIDTH)
    assert caught.value.rule == rule


def test_a_step_that_leaves_the_set_is_found():
    class Late(Priced):
        def project_with_cost(self, points, weight, *, upper, price):
            return np.clip(points, 0.0, upper) - weight * price[:, None]

    with pytest.raises(ConformanceError, match="outside the set"):
        run("project-with-cost", Late(), sampler("upper price"))


@pytest.mark.parametrize(
    ("total", "words"),
    [
        (lambda counts, reports: counts @ reports, None),
        (lambda counts, reports: np.maximum(counts, 1) @ reports, "which may be 0"),
        (lambda counts, reports: counts @ reports if counts.max() < 2 else None, "not both"),
        (lambda counts, reports: counts @ reports if len(counts) > 1 else None, "not both"),
    ],
)
def test_a_fused_sum_honours_every_count_and_declines_by_none(total, words):
    class Fused(Caps):
        def sum_reports(self, point, encoding, counts, *, upper):
            return total(counts, encoding.encode(np.clip(point, 0.0, upper)))

    if words is None:
        assert run("sum-reports", Located(Fused(CLIP), 2), sampler("upper node"), 6).passed
    else:
        with pytest.raises(ConformanceError, match=words):
            run("sum-reports", Fused(CLIP), sampler("upper"))
