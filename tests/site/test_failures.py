"""A clipped set that fails for some rows changes no round, and is loud afterwards."""

import math
import pickle
import warnings

import numpy as np
import pytest

from dpdist import (
    Budget,
    Coordinator,
    PluginError,
    Problem,
    Sensitivity,
    Site,
    Solver,
    Users,
    optimum,
)
from dpdist.execution import LocalExecutor
from dpdist.site import result
from dpdist.tuning import sweep, tune
from tests.toys import Caps, Distance, caps_problem

CLIPPED = Sensitivity.clipped(l1=3.0)
both = pytest.mark.parametrize("algorithm", ["mirror-descent", "projected-gradient"])
pytestmark = pytest.mark.filterwarnings("error")


class Picky(Caps):
    """Raises for rows whose first cap is 13 or more, while it is `broken`."""

    broken = True

    def project(self, points, *, upper):
        bad = upper[upper[:, 0] >= 13, 0]
        if self.broken and bad.size:
            raise ImportError(f"no module for {bad[-1]:g}")
        return np.clip(points, 0, upper)


class Fused(Picky):
    def sum_reports(self, point, encoding, counts, *, upper):
        return counts @ encoding.encode(self.project(point, upper=upper))


def half_bad():
    upper = np.ones((20, 3))
    upper[1::2, 0] = 13 + np.arange(10)
    return upper


@both
@pytest.mark.parametrize("kind", [Picky, Fused])
@pytest.mark.parametrize("lazy", [False, True])
def test_lost_rows_are_counted_explained_and_leave_no_total(algorithm, kind, lazy, monkeypatch):
    if lazy:
        monkeypatch.setattr(result, "_EAGER_BYTES", 0)
    executor = LocalExecutor(chunk_rows=7)
    solver = Solver(1.0, algorithm=algorithm, rounds=3, seed=0, executor=executor)
    with pytest.warns(RuntimeWarning, match="10 of 20 rows.*ImportError: no module for 13") as seen:
        found = solver.solve(caps_problem(kind(CLIPPED), upper=half_bad()))
    assert [warning.filename for warning in seen] == [__file__]
    absent = solver.solve(caps_problem(Caps(CLIPPED), upper=half_bad() * (half_bad()[:, :1] < 13)))
    np.testing.assert_array_equal(found.public.signals, absent.public.signals)
    for private in found.private, pickle.loads(pickle.dumps(found.private)):
        assert private.failed.tolist() == list(range(1, 20, 2))
        assert private.failure == f"{kind.__name__}.project raised ImportError: no module for 13."
        assert math.isnan(private.cost)
        assert np.isnan(private.aggregate).all()
        np.testing.assert_allclose(private.partial_aggregate, absent.private.aggregate)
    assert absent.private.failure is None
    np.testing.assert_array_equal(absent.private.partial_aggregate, absent.private.aggregate)


def test_a_failure_in_one_round_warns_and_keeps_the_cost_of_the_whole_fleet():
    picky = Picky(CLIPPED)
    solver = Solver(1.0, rounds=3, progress=lambda *_: vars(picky).update(broken=False))
    problem = caps_problem(picky, upper=half_bad())
    with pytest.warns(RuntimeWarning, match="10 of 20 rows.*Every row has an allocation"):
        private = solver.solve(problem).private
    assert private.cost == pytest.approx(problem.objective.value(private.allocations.sum(axis=0)))


@pytest.mark.parametrize("read", [lambda side: side.allocations, lambda side: list(side.chunks())])
def test_allocations_that_are_lost_when_computed_later_are_as_loud(read, monkeypatch):
    monkeypatch.setattr(result, "_EAGER_BYTES", 0)
    picky = Picky(CLIPPED)
    vars(picky)["broken"] = False
    private = Solver(1.0, rounds=2).solve(caps_problem(picky, upper=half_bad())).private
    assert math.isfinite(private.cost)
    vars(picky)["broken"] = True
    with pytest.warns(RuntimeWarning, match="10 of 20 rows"):
        read(private)
    assert math.isnan(private.cost)
    assert "no module" in private.failure


@both
def test_only_the_site_with_the_rows_warns_and_only_after_the_last_release(algorithm):
    groups = {"sound": np.ones((20, 3)), "faulty": half_bad()}
    groups = {name: Users(Picky(CLIPPED), {"upper": upper}) for name, upper in groups.items()}
    description = Problem(Distance(np.ones(3)), groups.values()).description
    coordinator = Coordinator(Solver(1.0, algorithm=algorithm, rounds=4), description, groups)
    sound, faulty = (Site(name, users) for name, users in groups.items())
    signal = coordinator.signal
    while not signal["final"]:
        signal = coordinator.advance([sound.answer(signal), faulty.answer(signal)])
    assert sound.finish(signal).failure is None
    with pytest.raises(RuntimeWarning, match="10 of 20 rows"):
        faulty.finish(signal)
    assert coordinator.result.guarantee.releases == 3


@both
@pytest.mark.parametrize("value", [5e-324, 1.7e308])
def test_floating_point_errors_cannot_stop_a_round(algorithm, value):
    class Constant(Caps):
        def project(self, points, *, upper):
            return upper

    problem = caps_problem(Constant(Sensitivity.clipped(l1=1e9)), upper=np.full((3, 3), value))
    coordinator = Coordinator(Solver(1.0, algorithm=algorithm, rounds=3), problem.description, "a")
    site, signal = Site("a", problem.users), coordinator.signal
    while not signal["final"]:
        with np.errstate(all="raise"):
            answer = site.answer(signal)
        signal = coordinator.advance([answer])
    assert site.finish(signal).failure is None


def test_an_owners_later_row_decides_no_refusal():
    users = Users(Picky(CLIPPED), {"upper": half_bad()}, owners=np.arange(20) // 2)
    with pytest.warns(RuntimeWarning, match="10 of 20 rows"):
        Solver(1.0, rounds=2).solve(Problem(Distance(np.ones(3)), users))


def test_a_site_that_cannot_run_the_set_is_refused_before_the_charge():
    budget = Budget(1.0)
    problem = caps_problem(Picky(CLIPPED), upper=np.full((20, 3), 13.0))
    with pytest.raises(PluginError, match="no module"):
        Solver(1.0, rounds=2, budget=budget).solve(problem)
    assert budget.spent == (0.0, 0.0)


@pytest.mark.parametrize("use", [optimum, sweep, lambda problem: tune(Solver(1.0), problem)])
def test_nothing_compares_the_cost_of_part_of_a_fleet(use):
    with warnings.catch_warnings(action="ignore"), pytest.raises(PluginError, match="no module"):
        use(caps_problem(Picky(CLIPPED), upper=half_bad()))
