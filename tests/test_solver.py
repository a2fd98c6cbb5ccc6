import io
import math
import os
import pickle
import random
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest

from dpdist import (
    Budget,
    BudgetError,
    InputError,
    PluginError,
    Problem,
    Sensitivity,
    Solver,
    StepSchedule,
    Users,
    optimum,
)
from dpdist.execution import LocalExecutor
from dpdist.mechanisms import Laplace
from dpdist.problems.ev_charging import (
    EVCharging,
    LoadVariance,
    synthetic_base_load,
    synthetic_fleet,
)
from dpdist.site import result
from tests.toys import (
    Caps,
    Descent,
    Distance,
    Recorder,
    caps_problem,
    fleet_problem,
    quick_steering,
)

ALGORITHMS = ["mirror-descent", "projected-gradient"]
CLIPPED = Sensitivity.clipped(l1=6.0)
both = pytest.mark.parametrize("algorithm", ALGORITHMS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": 0}, "epsilon is 0"),
        ({"epsilon": -1}, "above 0"),
        ({"epsilon": math.nan}, "epsilon is nan"),
        ({"epsilon": "1"}, "epsilon is '1'"),
        ({"epsilon": 10**400}, "epsilon is 1000"),
        ({"delta": 1}, "below 1"),
        ({"rounds": 0}, "rounds is 0"),
        ({"rounds": 2.5}, "whole number"),
        ({"eta": 0.5}, "1 or more"),
        ({"algorithm": "mirror_descent"}, "Did you mean 'mirror-descent'"),
        ({"mechanism": "laplce"}, "Did you mean 'laplace'"),
        ({"mechanism": Laplace}, r"Pass an instance: Laplace\("),
        ({"schedule": 2.0}, "StepSchedule"),
        ({"budget": 3.0}, "dpdist.Budget"),
        ({"epsilon": math.inf, "budget": Budget(1.0)}, "infinite"),
        ({"executor": "dask"}, "DaskExecutor"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(InputError, match=message):
        Solver(**{"epsilon": 1.0, **options})


@both
@pytest.mark.parametrize("bound", [Sensitivity(l1=1.0), Sensitivity.clipped(l1=1.0)])
def test_without_noise_it_reaches_the_closed_form(algorithm, bound):
    problem = caps_problem(Caps(bound))
    best = np.minimum(problem.objective.target, problem.users[0].params["upper"].sum(axis=0))
    rounds = 40 if algorithm == "mirror-descent" else 200
    found = Solver(math.inf, algorithm=algorithm, rounds=rounds).solve(problem)
    np.testing.assert_allclose(found.private.aggregate, best, rtol=1e-3)
    assert "NO PRIVACY" in str(found.public.guarantee)


@quick_steering()
@both
def test_a_seed_repeats_the_run_and_marks_it(algorithm):
    solver = Solver(1.0, algorithm=algorithm, rounds=4)
    seeded = [attrs.evolve(solver, seed=7).solve(caps_problem()).public for _ in range(2)]
    np.testing.assert_array_equal(seeded[0].signals, seeded[1].signals)
    assert "SIMULATION" in str(seeded[0].guarantee)
    fresh = []
    for _ in range(2):
        random.seed(0)
        fresh.append(solver.solve(caps_problem()).public)
    assert not np.array_equal(fresh[0].signals, fresh[1].signals)
    assert not fresh[0].guarantee.simulation


@both
def test_one_round_uses_no_data_and_no_budget(algorithm):
    budget = Budget(1.0)
    solver = Solver(1.0, algorithm=algorithm, rounds=1, budget=budget)
    one, other = (solver.solve(caps_problem(upper=np.full((5, 3), cap))) for cap in (0.0, 9.0))
    np.testing.assert_array_equal(one.public.signals, other.public.signals)
    assert (one.public.guarantee.epsilon, budget.spent[0]) == (0, 0)


@quick_steering()
@both
def test_counts_equal_repeated_rows(algorithm):
    upper, counts = np.array([[1, 2, 0.5], [0.25, 0, 3]]), [3, 5]
    objective, solver = Distance(np.full(3, 4.0)), Solver(5, algorithm=algorithm, rounds=5, seed=1)
    grouped = solver.solve(Problem(objective, Users(Caps(), {"upper": upper}, counts=counts)))
    rows = np.repeat(upper, counts, axis=0)
    plain = solver.solve(Problem(objective, Users(Caps(), {"upper": rows})))
    np.testing.assert_allclose(grouped.public.signals, plain.public.signals)
    np.testing.assert_allclose(grouped.private.aggregate, plain.private.aggregate)


# The default's signals also depend on each group's examples.
@pytest.mark.parametrize("algorithm", [Descent(), "projected-gradient"])
def test_mixed_groups_get_the_noise_of_the_most_sensitive(algorithm):
    def noise(*bounds):
        rows = 4 // len(bounds)
        groups = [Users(Caps(Sensitivity(l2=b)), {"upper": np.ones((rows, 3))}) for b in bounds]
        solver = Solver(1.0, algorithm=algorithm, rounds=3, seed=0)
        found = solver.solve(Problem(Distance(np.ones(3)), groups))
        assert [len(part) for part in found.private.by_group] == [rows] * len(bounds)
        return found.public.signals

    np.testing.assert_array_equal(noise(1.0, 8.0), noise(8.0))
    assert not np.array_equal(noise(1.0, 8.0), noise(1.0))


@both
def test_an_owners_rows_are_clipped_together(algorithm):
    def total(owners):
        recorder = Recorder()
        users = Users(Caps(Sensitivity.clipped(l1=1.0)), {"upper": np.ones((4, 1))}, owners=owners)
        solver = Solver(1e6, algorithm=algorithm, mechanism=recorder, rounds=2)
        target = 1e3
        found = solver.solve(Problem(Distance(np.full(1, target)), users, size=4))
        np.testing.assert_array_equal(found.private.allocations, np.ones((4, 1)))
        return recorder.calls[0][0][0]

    apart, pairs, together = total(list("abcd")), total(list("aabb")), total(list("aaaa"))
    assert apart - pairs == pytest.approx(2 * (pairs - together))
    assert pairs > together


@pytest.mark.parametrize(
    ("algorithm", "owners", "size"),
    [(name, np.arange(300) // 3, None) for name in ALGORITHMS] + [("mirror-descent", None, 100)],
)
def test_it_converges_where_more_rows_move_than_the_size_says(algorithm, owners, size):
    charging, params = EVCharging(slot_hours=2.0, energy_limit=30.0), synthetic_fleet(300)
    params["max_rate"] = params["max_rate"].reshape(300, 12, 8).mean(axis=2)
    fleet = Problem(LoadVariance(synthetic_base_load()[::8], 600), Users(charging, params))
    users = Users(charging, params, owners=owners)
    found = Solver(math.inf, algorithm=algorithm).solve(Problem(fleet.objective, users, size=size))
    assert found.private.cost == pytest.approx(optimum(fleet).cost, rel=1e-4)


@quick_steering()
@pytest.mark.parametrize("rows", [1, 7, 128])
def test_signals_do_not_depend_on_the_chunks(rows):
    solver = Solver(1.0, rounds=5, seed=3)
    whole = solver.solve(fleet_problem())
    split = attrs.evolve(solver, executor=LocalExecutor(chunk_rows=rows)).solve(fleet_problem())
    assert whole.public.trace[0].cells
    assert split.public.signals.tobytes() == whole.public.signals.tobytes()
    np.testing.assert_array_equal(split.private.allocations, whole.private.allocations)


@quick_steering()
@both
def test_large_results_come_chunk_by_chunk(algorithm, monkeypatch):
    solver = Solver(1.0, algorithm=algorithm, rounds=3, seed=0)
    solver = attrs.evolve(solver, executor=LocalExecutor(chunk_rows=128))
    eager = solver.solve(fleet_problem()).private
    monkeypatch.setattr(result, "_EAGER_BYTES", 0)
    lazy = solver.solve(fleet_problem()).private
    firsts, parts = zip(*lazy.chunks(), strict=True)
    assert firsts == (0, 128, 256)
    np.testing.assert_array_equal(np.concatenate(parts), eager.allocations)
    np.testing.assert_array_equal(lazy.clipped, eager.clipped)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(lazy)).allocations, eager.allocations)
    assert lazy.cost == eager.cost


@quick_steering()
def test_a_vehicle_over_the_limit_is_served_and_listed():
    problem = fleet_problem()
    energy = problem.users[0].params["energy"]
    private = Solver(1.0).solve(problem).private
    np.testing.assert_allclose(private.allocations.sum(axis=1) * 0.25, energy)
    assert private.clipped.tolist() == np.flatnonzero(energy > 30).tolist() != []


def test_the_public_side_holds_no_seed_and_no_data():
    seed, secret = 987654321012, 1.2345678901
    found = Solver(1.0, rounds=3, seed=seed).solve(caps_problem(upper=np.full((9, 3), secret)))
    stored = pickle.dumps(found.public)
    assert seed.to_bytes(5, "little") not in stored
    assert np.float64(secret).tobytes() not in stored
    assert b"dpdist.model" not in stored
    assert b"dpdist.solver" not in stored
    assert str(seed) not in repr(found) + found.public.guarantee.to_json()
    assert pickle.loads(stored).guarantee == found.public.guarantee


def test_a_budget_is_charged_before_the_first_release_and_refuses_the_second_solve():
    budget = Budget(1.5)

    class Watching(Recorder):
        def perturb(self, values, scale, rng):
            assert budget.spent[0] == 1.0
            return super().perturb(values, scale, rng)

    solver = Solver(1.0, rounds=3, mechanism=Watching(), budget=budget)
    solver.solve(caps_problem())
    with pytest.raises(BudgetError):
        solver.solve(caps_problem())
    assert len(solver.mechanism.calls) == 2


def test_overflow_is_refused_from_public_quantities():
    users = Users(Caps(), {"upper": np.zeros((1, 3))}, counts=[2**60])
    with pytest.raises(InputError, match="overflow"):
        Solver(1.0, rounds=2).solve(Problem(Distance(np.ones(3)), users))
    with pytest.raises(InputError, match="overflow"):
        Solver(1e-15, rounds=2).solve(caps_problem())


def test_a_noisy_size_is_paid_for_within_epsilon():
    budget, recorder = Budget(1.0), Recorder()
    problem = caps_problem(Caps(CLIPPED), rows=500, size="noisy")
    public = Solver(1.0, rounds=2, mechanism=recorder, budget=budget, seed=0).solve(problem).public
    assert (public.guarantee.epsilon, budget.spent[0], public.guarantee.releases) == (1, 1, 2)
    known = Recorder()
    Solver(0.95, rounds=2, mechanism=known).solve(attrs.evolve(problem, size=public.size))
    assert recorder.calls[0][1] == known.calls[0][1]
    quick = Solver(1.0, algorithm=Descent(), rounds=1)
    sizes = [attrs.evolve(quick, seed=seed).solve(problem).public.size for seed in range(400)]
    assert np.mean(sizes) == pytest.approx(500, abs=5)
    assert np.std(sizes) == pytest.approx(20 * 2**0.5, rel=0.2)


@quick_steering()
@both
def test_with_an_estimate_nobody_looks_like_somebody_away(algorithm):
    def public(rows):
        users = Users(Caps(CLIPPED), {"upper": np.zeros((rows, 3))})
        problem = Problem(Distance(np.ones(3)), users, size=50)
        return Solver(1.0, algorithm=algorithm, rounds=3, seed=0).solve(problem).public

    assert pickle.dumps(public(0)) == pickle.dumps(public(7))


@attrs.frozen
class Faulty(Caps):
    """Misbehaves for users whose first cap is 13."""

    fault: object = None

    def project(self, points, *, upper):
        marked = upper[:, :1] == 13
        if self.fault == "raise" and marked.any():
            raise ZeroDivisionError("unlucky")
        return np.where(marked, 0 if self.fault == "raise" else self.fault, points.clip(0, upper))


@quick_steering()
@both
@pytest.mark.parametrize("row", [0, 15])
@pytest.mark.parametrize("fault", [np.nan, np.inf, "raise"])
def test_under_clipping_one_users_fault_looks_like_absence(algorithm, row, fault):
    upper = np.ones((20, 3))
    upper[row] = 0
    solver = Solver(1.0, algorithm=algorithm, rounds=4, seed=0)
    absent = solver.solve(caps_problem(Caps(CLIPPED), upper=upper))
    upper[row] = 13
    with pytest.warns(RuntimeWarning, match=r"1 of 20 rows.*Faulty\.project"):
        found = solver.solve(caps_problem(Faulty(CLIPPED, fault), upper=upper))
    np.testing.assert_array_equal(found.public.signals, absent.public.signals)
    assert found.private.failed.tolist() == [row]
    np.testing.assert_allclose(found.private.partial_aggregate, absent.private.aggregate)
    assert "failed" in repr(found.private)


@pytest.mark.parametrize("huge", [1e12, -1e200, 1.7e308])
def test_under_clipping_huge_values_move_the_sum_by_the_bound_at_most(huge):
    upper, recorders = np.ones((20, 3)), [Recorder(), Recorder()]
    for cap, recorder in zip([1, 13], recorders, strict=True):
        upper[4] = cap
        problem = caps_problem(Faulty(CLIPPED, huge), upper=upper)
        found = Solver(1.0, mechanism=recorder, rounds=2).solve(problem)
    (first, scale), (second, _) = (recorder.calls[0] for recorder in recorders)
    assert np.abs(first - second).sum() <= scale  # at epsilon 1 the scale is the bound
    assert found.private.clipped.tolist() == [4]


def test_without_clipping_a_fault_names_the_plugin_and_the_row():
    upper = np.ones((20, 3))
    upper[15] = 13
    budget = Budget(1.0)
    with pytest.raises(PluginError, match=r"Faulty\.project returned NaN.*row 15"):
        Solver(1.0, rounds=3, budget=budget).solve(caps_problem(Faulty(fault=np.nan), upper=upper))
    assert budget.spent[0] == 0


@pytest.mark.parametrize("bound", [CLIPPED, Sensitivity(l1=1.0)])
@pytest.mark.parametrize(
    ("project", "message"),
    [
        (lambda points: points[:, :2], "returned shape"),
        (lambda points: points[:1], "returned shape"),
        (lambda points: None, "returned NoneType"),
        (lambda points: points * np.nan, "returned NaN"),
        (lambda points: points.fill(0), "raised ValueError.*Work on a copy"),
    ],
)
def test_a_set_that_is_broken_for_all_costs_no_budget(bound, project, message):
    class Broken(Caps):
        def project(self, points, *, upper):
            return project(points)

    budget = Budget(1.0)
    with pytest.raises(PluginError, match=rf"Broken\.project {message}"):
        Solver(1.0, rounds=3, budget=budget).solve(caps_problem(Broken(bound)))
    assert budget.spent[0] == 0


def test_a_param_broadcast_along_the_wrong_axis_is_refused_in_a_square_batch():
    users = Users(Caps(CLIPPED), {"upper": np.arange(8.0)})
    with pytest.raises(PluginError, match="could not be broadcast"):
        Solver(1.0).solve(Problem(Distance(np.ones(8)), users))


def test_other_broken_plugins_are_named():
    class Short(Distance):
        def gradient(self, x):
            return x[:1]

    class Backward(StepSchedule):
        def step(self, k):
            return -1.0

    class Stingy(Recorder):
        def calibrate(self, epsilon, delta, shares):
            return [1 / epsilon] * len(shares)

    class Floating(Recorder):
        def perturb(self, values, scale, rng):
            return values + 0.5

    problem = caps_problem()
    with pytest.raises(PluginError, match=r"Short\.gradient returned shape"):
        Solver(1.0).solve(attrs.evolve(problem, objective=Short(np.ones(3))))
    with pytest.raises(PluginError, match=r"Backward\.step\(1\) is -1"):
        Solver(1.0, schedule=Backward(), rounds=3).solve(problem)
    with pytest.raises(PluginError, match=r"Stingy.*composes to"):
        Solver(1.0, mechanism=Stingy(), rounds=3).solve(problem)
    with pytest.raises(PluginError, match=r"Floating\.perturb must return int64"):
        Solver(1.0, mechanism=Floating(), rounds=3).solve(problem)


def test_an_inherited_fused_method_does_not_outlive_its_projection():
    class Fused(Caps):
        def sum_reports(self, point, encoding, counts, *, upper):
            raise RuntimeError("reached")

    class Halved(Fused):
        def project(self, points, *, upper):
            return np.clip(points, 0, upper / 2)

    with pytest.raises(PluginError, match="reached"):
        Solver(1.0, rounds=2).solve(caps_problem(Fused()))
    assert Solver(1.0, rounds=2).solve(caps_problem(Halved())).private.allocations.max() <= 1


@quick_steering()
def test_progress_counts_rounds_and_an_interrupt_leaves_the_solver_usable(monkeypatch):
    seen = []
    Solver(1.0, rounds=3, progress=lambda *call: seen.append(call)).solve(caps_problem())
    assert seen == [(1, 3), (2, 3), (3, 3)]

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    class Interrupted(Recorder):
        def perturb(self, values, scale, rng):
            if len(self.calls) == 1:
                self.calls.append(None)
                raise KeyboardInterrupt
            return super().perturb(values, scale, rng)

    monkeypatch.setattr(sys, "stderr", Terminal())
    solver = Solver(1.0, rounds=4, mechanism=Interrupted(), progress=True)
    with pytest.raises(KeyboardInterrupt):
        solver.solve(caps_problem())
    assert "round 1 of 4" in sys.stderr.getvalue()
    assert sys.stderr.getvalue().endswith(" \r")
    assert solver.solve(caps_problem()).public.signals.shape == (4, 3)


def test_signals_do_not_depend_on_the_threads():
    code = (
        "from dpdist import Solver; from tests.toys import fleet_problem;"
        "sums, votes = (Solver(e, rounds=3, seed=0).solve(fleet_problem(5000)) for e in (50, 0.1));"
        "assert votes.public.trace[0].cells;"
        "print(sums.public.signals.tolist(), votes.public.signals.tolist())"
    )
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", code],
            cwd=Path(__file__).parents[1],
            env=os.environ | {"OPENBLAS_NUM_THREADS": threads, "NUMBA_NUM_THREADS": threads},
        )
        for threads in "12"
    }
    assert len(outputs) == 1


def test_importing_loads_no_extra():
    extras = ["pandas", "matplotlib", "rich", "numba", "dask", "distributed", "pytest"]
    code = (
        "import sys, dpdist, dpdist.problems.ev_charging, dpdist.testing;"
        f"print([name for name in {extras} if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
