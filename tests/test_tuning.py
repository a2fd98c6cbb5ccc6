import math

import attrs
import numpy as np
import pytest

from dpdist import Budget, InputError, Limit, Problem, Solver, StepSchedule, Users, optimum
from dpdist.algorithms.projected_gradient import ProjectedGradient
from dpdist.problems import Box, Linear, Tracking
from dpdist.schedules import Constant
from dpdist.tuning import compare, sweep, tune
from tests.toys import Descent, Script

# For tests of the bookkeeping: a solve takes milliseconds, as it plans on no examples.
QUICK = Solver(1.0, algorithm=Descent())


def stand_in(each=500, target=(0.5, 2.0, 0.8)):
    upper = np.random.default_rng(0).uniform(0, 2, (20, 3))
    users = Users(Box(delta=1.0), {"upper": upper}, counts=np.full(20, each))
    return Problem(Tracking(np.array(target) * users.size), users)


def mean_cost(solver, problem, seeds):
    return np.mean([attrs.evolve(solver, seed=s).solve(problem).private.cost for s in seeds])


def test_tune_finds_the_better_step_and_keeps_the_other_options():
    solver = Solver(1.0, rounds=4, schedule=Constant(0.01), seed=3)
    tuned = tune(solver, stand_in(), {"schedule": [Constant(0.1), Constant(1.0)]}, runs=2)
    assert tuned == Solver(1.0, rounds=4, schedule=Constant(1.0))


def test_tune_keeps_a_solver_that_no_candidate_beats():
    assert tune(attrs.evolve(QUICK, seed=1), stand_in(), {"rounds": [1]}, runs=2) == QUICK


@pytest.mark.parametrize("algorithm", ["mirror-descent", "projected-gradient"])
def test_the_usual_search_leaves_set_options_alone(algorithm):
    solver = Solver(1.0, algorithm=algorithm, rounds=3)
    tuned = tune(solver, stand_in(), runs=1)
    assert tuned.rounds == 3
    assert mean_cost(tuned, stand_in(), [1]) <= mean_cost(solver, stand_in(), [1])


def test_the_paper_s_algorithm_gets_the_same_search_as_an_instance():
    by_name, as_instance = (
        tune(Solver(1.0, algorithm=algorithm, rounds=1), stand_in(), runs=1)
        for algorithm in ("projected-gradient", ProjectedGradient())
    )
    assert by_name.schedule is not None
    assert as_instance.schedule == by_name.schedule


def test_the_usual_search_drops_a_hopeless_release():
    solver = Solver(1e-4, algorithm="projected-gradient", schedule=Constant(1.0), rounds=None)
    assert tune(solver, stand_in(each=1), runs=2).rounds == 1


def test_nothing_is_spent_and_the_tuned_solver_keeps_its_budget():
    budget = Budget(1.0)
    solver = attrs.evolve(QUICK, budget=budget)
    tuned = tune(solver, stand_in(each=5), runs=1)
    sweep(stand_in(), [1.0], solver=solver, runs=1)
    assert budget.spent == (0.0, 0.0)
    assert not tuned.solve(stand_in()).public.guarantee.simulation
    assert budget.spent == (1.0, 0.0)


def test_sweep_reports_what_direct_solves_give():
    problems = [stand_in(5), stand_in(500)]
    found = sweep(problems, [1.0, 0.1], solver=QUICK, runs=2, seed=4)
    assert found.sizes.tolist() == [100, 10_000]
    assert found.epsilons.tolist() == [0.1, 1.0]
    for problem, row, blind in zip(problems, found.suboptimality, found.no_data, strict=True):
        least = optimum(problem).cost
        solvers = [attrs.evolve(QUICK, epsilon=epsilon) for epsilon in (0.1, 1.0)]
        costs = [mean_cost(solver, problem, [4, 5]) for solver in solvers]
        np.testing.assert_allclose(row, np.array(costs) / least - 1, atol=1e-6)
        assert blind == pytest.approx(
            mean_cost(Solver(9, rounds=1), problem, [0]) / least - 1, abs=1e-6
        )


def test_sweep_gives_plain_differences_where_the_least_cost_is_zero():
    problem = stand_in(target=(0.5, 0.5, 0.5))
    found = sweep(problem, [1.0], runs=1)
    assert found.suboptimality[0, 0] == pytest.approx(
        mean_cost(Solver(1.0), problem, [0]), rel=1e-3
    )


def test_the_plot_has_a_line_and_a_baseline_for_each_size(tmp_path):
    pytest.importorskip("matplotlib")
    found = sweep([stand_in(5), stand_in(50)], [0.1, 1.0], solver=QUICK, runs=1)
    axes = found.plot()
    np.testing.assert_array_equal(axes.lines[2].get_ydata(), found.suboptimality[1])
    assert axes.lines[3].get_ydata()[0] == found.no_data[1]
    assert axes.get_legend_handles_labels()[1] == ["100 users", "1,000 users", "no data"]
    axes.figure.savefig(tmp_path / "sweep.png")


@pytest.mark.parametrize(
    ("call", "culprit"),
    [
        (lambda p: tune(Solver(1.0), p, {"epsilon": [9.0]}), "grid names 'epsilon'"),
        (lambda p: tune(Solver(1.0), p, {"rounds": 3}), "Give a list"),
        (lambda p: tune(Solver(1.0), p, {"mechanism": "laplace"}), "Give a list"),
        (lambda p: tune(Solver(1.0), p, {"rounds": [0]}), "rounds is 0"),
        (lambda p: tune(Solver(1.0), p, [2, 3]), "Give a mapping"),
        (lambda p: tune(p, Solver(1.0)), "solver is of type Problem"),
        (lambda p: tune(Solver(1.0), p, runs=0), "runs is 0"),
        (lambda p: compare({}, p), "solvers is"),
        (lambda p: compare(Solver(1.0), p), "Give a list"),
        (lambda p: compare({"a": "laplace"}, p), "solver is of type str"),
        (lambda p: compare([Solver(1.0)], [p]), "problem is of type list"),
        (lambda p: compare([Solver(1.0)], p, seed=-1), "seed is -1"),
        (lambda p: compare({"odd": Solver(1.0, mechanism="gaussian")}, p), "the solver 'odd'"),
        (lambda p: sweep([]), "stand_ins is empty"),
        (lambda p: sweep(p, []), "epsilons"),
        (lambda p: sweep(p, [0.0]), "epsilon is 0"),
    ],
)
def test_bad_input_is_named(call, culprit):
    with pytest.raises(InputError, match=culprit):
        call(stand_in())


def test_simulations_are_not_saved_as_releases():
    kept = []
    tuned = tune(attrs.evolve(QUICK, keep=kept.append), stand_in(), {"rounds": [2, 3]}, runs=1)
    assert (kept, tuned.keep) == ([], kept.append)


def test_a_comparison_holds_what_direct_solves_give_for_each_seed():
    problem = stand_in(5)
    solvers = {
        "few": attrs.evolve(QUICK, rounds=2, seed=9),
        "exact": attrs.evolve(QUICK, epsilon=math.inf, rounds=3),
    }
    found = compare(solvers, problem, runs=3, seed=4)
    costs = [[mean_cost(each, problem, [seed]) for seed in (4, 5, 6)] for each in solvers.values()]
    expected = np.array(costs) / optimum(problem).cost - 1
    np.testing.assert_allclose(found.suboptimality, expected, atol=1e-6)
    warning, titles, few, _, blind = str(found).splitlines()
    assert warning.startswith("NOT PRIVATE")
    assert titles.split() == ["solver", "mean", "median", "best", "worst"]
    best, median, worst = sorted(expected[0])
    assert few.split() == ["few", *(f"{x:.2e}" for x in (expected[0].mean(), median, best, worst))]
    assert blind.split()[:3] == ["no", "data", f"{found.no_data:.2e}"]


def test_a_comparison_spends_saves_and_reports_nothing():
    budget, calls = Budget(1.0), []
    solver = attrs.evolve(
        QUICK, budget=budget, keep=calls.append, progress=lambda *_: calls.append(0)
    )
    compare([solver], stand_in(5), runs=2)
    assert (budget.spent, calls) == ((0.0, 0.0), [])


class Harmonic(StepSchedule):
    def step(self, k):
        return 1 / k


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ([{}], ["algorithm=mirror-descent"]),
        ([{}, {"rounds": 2, "eta": 3}], ["default", "rounds=2, eta=3.0"]),
        (
            [{"schedule": Harmonic()}, {"schedule": "constant"}],
            ["schedule=Harmonic", "schedule=Constant(scale=1.0)"],
        ),
    ],
)
def test_a_list_of_solvers_is_named_by_what_differs(options, names):
    solvers = (Solver(1.0, **each) for each in options)
    assert list(compare(solvers, stand_in(5), runs=1).names) == names


def test_the_plot_of_a_comparison_shows_each_run_beside_its_name():
    pytest.importorskip("matplotlib")
    found = compare({"a": attrs.evolve(QUICK, epsilon=0.1), "b": QUICK}, stand_in(5), runs=2)
    axes = found.plot()
    runs, means, blind = axes.lines
    assert runs.get_xydata()[2].tolist() == [found.suboptimality[1, 0], 1]
    np.testing.assert_allclose(means.get_xdata(), found.suboptimality.mean(axis=1))
    assert blind.get_xdata()[0] == found.no_data
    assert [label.get_text() for label in axes.get_yticklabels()] == ["a", "b"]


def rationed():
    """Each unit earns 1, and at most 50 of the 100 may be used."""
    users = Users(Box(delta=1.0), {"upper": [[1.0]]}, counts=[100])
    return Problem(Linear([-1.0]), users, limits=[Limit(upper=50)])


@pytest.mark.filterwarnings("error")
def test_a_comparison_shows_how_often_limits_held_beside_a_negative_optimum():
    solvers = {str(share): Solver(1.0, algorithm=Script([share])) for share in (0.4, 0.75)}
    found = compare(solvers, rationed(), runs=2)
    np.testing.assert_allclose(found.suboptimality, [[0.2, 0.2], [-0.5, -0.5]], atol=1e-5)
    assert (found.violation.tolist(), found.held.tolist()) == ([[0, 0], [25, 25]], [1, 0])
    assert [line.split()[-1] for line in str(found).splitlines()[1:4]] == ["held", "100%", "0%"]
    swept = sweep([rationed()], [1.0, 2.0], solver=solvers["0.75"], runs=1)
    assert swept.held.tolist() == [[0, 0]]
    pytest.importorskip("matplotlib")
    for axes in (found.plot(), swept.plot()):
        assert (axes.lines[-1].get_label(), len(axes.lines[-1].get_xdata())) == ("limit broken", 2)


@pytest.mark.parametrize(("shares", "best"), [([0.9, 0.45, 0.3], 1), ([0.9, 0.6, 0.7], 1)])
def test_tune_does_not_save_by_breaking_a_limit(shares, best):
    algorithms = [Script([share]) for share in shares]
    tuned = tune(
        Solver(1.0, algorithm=algorithms[0]), rationed(), {"algorithm": algorithms}, runs=1
    )
    assert tuned.algorithm is algorithms[best]


def test_limits_that_cannot_be_met_leave_nothing_to_compare_with():
    problem = attrs.evolve(rationed(), limits=[Limit(lower=150)])
    with pytest.raises(InputError, match="cannot be met"):
        compare([Solver(1.0, algorithm=Script([1.0]))], problem, runs=1)


def test_the_usual_search_tries_no_option_that_limits_rule_out():
    assert tune(Solver(1.0, rounds=2), rationed(), runs=1) == Solver(1.0, rounds=2)
