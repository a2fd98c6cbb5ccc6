"""The trace of a run: noisy answers on the public side, and costs on the private side."""

import math
import pickle

import attrs
import numpy as np
import pytest

from dpdist import InputError, Problem, PublicResult, Sensitivity, Solver, Users
from dpdist.execution import LocalExecutor
from dpdist.problems.ev_charging import LoadVariance
from tests.toys import CHARGING, Caps, Descent, Recorder, caps_problem, fleet_problem

ALGORITHMS = ["mirror-descent", "projected-gradient", Descent()]


def test_the_public_trace_holds_what_passed_the_gate():
    problem = caps_problem()
    public = Solver(2.0, algorithm=Descent(), mechanism=Recorder()).solve(problem).public
    *answered, last = public.trace
    np.testing.assert_array_equal([row.signal for row in public.trace], public.signals)
    for row in answered:
        exact = np.clip(row.signal, 0, problem.users[0].params["upper"]).sum(axis=0)
        np.testing.assert_allclose(row.answer, exact, atol=1e-3)
        assert (row.edges, row.epsilon, row.delta) == ((0, 1, 2, 3), 0.4, 0)
        assert row.noise_scale == pytest.approx(1 / 0.4, rel=1e-3)
    assert (last.answer, last.noise_scale, last.epsilon) == (None, 0, 0)


def test_the_papers_noise_has_the_papers_scale():
    trace = Solver(0.5, algorithm="projected-gradient").solve(caps_problem()).public.trace
    assert [row.noise_scale for row in trace[:-1]] == pytest.approx([6 * 5 / (2 * 0.5)] * 5)
    np.testing.assert_array_equal(trace[0].answer, trace[1].signal)


def small_fleet():
    """Four slots, so that the default algorithm has few examples to project."""
    cars = {"max_rate": [[7, 7, 7, 0], [0, 7, 7, 7]], "energy": [3, 2]}
    return Problem(LoadVariance([3.0, 1.0, 2.0, 4.0], 60), Users(CHARGING, cars, counts=[10, 20]))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("options", [{"epsilon": math.inf}, {"epsilon": 1.0, "delta": 1e-6}])
def test_it_survives_json_and_pickle(algorithm, options):
    public = Solver(algorithm=algorithm, rounds=4, **options).solve(small_fleet()).public
    assert len(public.trace) == 4
    assert PublicResult.from_json(public.to_json()).trace == public.trace
    assert pickle.loads(pickle.dumps(public)).trace == public.trace


def test_a_noisy_size_takes_its_part_first():
    public = Solver(1.0, rounds=4).solve(attrs.evolve(small_fleet(), size="noisy")).public
    assert sum(row.epsilon for row in public.trace) == pytest.approx(0.95)


@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
def test_each_rounds_cost_is_that_of_a_solve_that_ends_there(algorithm):
    solver = Solver(math.inf, algorithm=algorithm, eta=2, executor=LocalExecutor(chunk_rows=7))
    problem = fleet_problem(30)
    trace = attrs.evolve(solver, rounds=5).solve(problem).private.trace
    costs = [attrs.evolve(solver, rounds=k).solve(problem).private.cost for k in range(1, 6)]
    np.testing.assert_allclose(trace.cost, costs, rtol=1e-12)
    assert trace.violation.max() < 1e-9


def test_the_violation_shows_an_average_that_leaves_a_set():
    class TwoPoints(Caps):
        def project(self, points, *, upper):
            return np.where(points > upper / 2, upper, 0.0)

    solver = Solver(math.inf, algorithm=Descent(), rounds=2, eta=1)
    trace = solver.solve(caps_problem(TwoPoints(), upper=np.ones((4, 3)))).private.trace
    assert trace.violation == pytest.approx([0, 1 / 3])


def test_a_round_with_a_lost_row_has_no_cost():
    class Fragile(Caps):
        def project(self, points, *, upper):
            return np.where(points > 0, np.nan, 0.0 * upper)

    problem = caps_problem(Fragile(Sensitivity.clipped(l1=1.0)))
    with pytest.warns(RuntimeWarning):
        trace = Solver(math.inf, algorithm=Descent(), rounds=2).solve(problem).private.trace
    assert np.isnan([trace.cost, trace.violation]).tolist() == [[False, True]] * 2


def test_a_pickle_keeps_the_private_trace_only_if_it_was_read():
    private = Solver(1.0, rounds=3).solve(caps_problem()).private
    with pytest.raises(InputError, match="holds no params"):
        _ = pickle.loads(pickle.dumps(private)).trace
    assert private.trace.cost[-1] == pytest.approx(private.cost)
    assert pickle.loads(pickle.dumps(private)).trace.cost[-1] == private.trace.cost[-1]
