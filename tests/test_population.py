"""Learning a population once, planning on it, and starting from it."""

import json
import math
import pickle
import random

import attrs
import numpy as np
import pytest

import dpdist
from dpdist import (
    Budget,
    Coordinator,
    Guarantee,
    InputError,
    Population,
    Problem,
    PublicResult,
    Sensitivity,
    Signal,
    Site,
    Solver,
    Users,
    tuning,
)
from dpdist.problems import Ball, Box
from dpdist.testing import audit
from tests.damage import damaged_json
from tests.toys import Caps, Descent, Distance, caps_problem

CLIP = Sensitivity.clipped(l1=6.0, lower=0.0)
BOX = Box(clip=CLIP)
SOLVER = Solver(1.0, seed=0)
TARGET = np.array([0.5, 0.5, 0.5])


@attrs.frozen
class Drawn(Caps):
    """Offers examples, and is not registered."""

    bound: Sensitivity = CLIP

    def examples(self, dimension, count, rng):
        return {"upper": rng.uniform(0, 2, (count, dimension))}


def caps(rows, seed=2, slots=3):
    return {"upper": np.random.default_rng(seed).uniform(0, 2, (rows, slots))}


def problem_of(constraint=BOX, rows=200, **options):
    return Problem(Distance(rows * TARGET), Users(constraint, caps(rows)), **options)


def by_hand(constraint=BOX, rows=40):
    return Population(Users(constraint, caps(rows, seed=1)))


def words(guarantee):
    return " ".join(str(guarantee).split())


def seen_by_an_algorithm(prior, problem, count=100):
    seen = []

    class Look(Descent):
        def shares(self, setup):
            seen.append(setup.examples(count))
            return []

    Solver(1.0, algorithm=Look(), prior=prior).plan(problem)
    return seen[0]


@pytest.fixture(scope="module")
def learned():
    return Solver(1.0, prior=by_hand()).learn(problem_of())


# Learning


def test_learning_is_charged_once_and_computes_no_allocations(monkeypatch):
    monkeypatch.setattr(Site, "finish", pytest.fail)
    budget, kept = Budget(1.5), []
    population = Solver(1.0, budget=budget, keep=kept.append).learn(problem_of(Drawn()))
    population.signal_for(Distance(TARGET), size=5).respond(Users(BOX, caps(2)))
    assert budget.spent == population.guarantee.total == (1.0, 0.0)
    assert [public.population for public in kept] == [population]


def test_a_signal_for_another_objective_and_size_meets_the_closed_form():
    # Four in five can take only 0.2. For a mean of m above that, the others take 5 m - 0.8.
    kinds = {"lower": np.full((2, 3), 0.05), "upper": np.array([[0.2] * 3, [2.0] * 3])}
    prior = Population(Users(BOX, {name: values[::-1] for name, values in kinds.items()}))
    past = Problem(Distance(50_000 * TARGET), Users(BOX, kinds, counts=[40_000, 10_000]))
    population = attrs.evolve(SOLVER, prior=prior).learn(past)
    wanted = np.array([0.1, 0.3, 0.5])
    signal = population.signal_for(Distance(10**6 * wanted), size=10**6)
    np.testing.assert_allclose(signal.values[0], [0.1, 0.7, 1.7], atol=0.05)


def test_variation_adds_its_share_of_the_load_to_the_deviation_behind_a_margin():
    far = [dpdist.Limit(upper=[10_000.0], matrix=[[1.0, 1.0, 1.0]])]
    plain, varied = (
        by_hand().signal_for(Distance(1000 * TARGET), size=1000, limits=far, variation=variation)
        for variation in (0.0, 0.3)
    )
    load = 1000 * varied.respond(Users(BOX, caps(40, seed=1))).sum(axis=1).mean()
    added = math.sqrt(varied.outlooks[0].margin[0] ** 2 - plain.outlooks[0].margin[0] ** 2)
    student = 1.812  # the quantile of 95%, at 10 degrees of freedom
    assert added == pytest.approx(student * 0.3 * load, rel=0.02)


@pytest.mark.parametrize("size", [None, 90, "noisy"])
@pytest.mark.parametrize("rows", [{"counts": np.full(60, 2)}, {"owners": np.arange(60) // 2}])
def test_separate_sites_learn_what_one_does(size, rows):
    params, objective = caps(60), Distance(60 * TARGET)
    problem = Problem(objective, Users(Drawn(), params, **rows), size=size)
    sites = [
        Site(name, Users(Drawn(), {"upper": params["upper"][part]}, **{k: rows[k][part]}))
        for name, part in {"north": slice(20), "south": slice(20, 60)}.items()
        for k in rows
    ]
    coordinator = Coordinator(SOLVER, problem.description, ["north", "south"], learning=True)
    while not coordinator.signal["final"]:
        coordinator.advance([site.answer(coordinator.signal) for site in sites])
    assert coordinator.result.population == SOLVER.learn(problem)


def test_dask_arrays_serve_as_users_and_as_examples():
    array = pytest.importorskip("dask.array")

    def lazy(params):
        return Users(BOX, {"upper": array.from_array(params["upper"], chunks=(30, 3))})

    solver = attrs.evolve(SOLVER, prior=Population(lazy(caps(40, seed=1))))
    problem = Problem(problem_of().objective, lazy(caps(200)))
    assert solver.prior == by_hand()
    assert solver.learn(problem) == solver.learn(problem_of())
    with pytest.raises(InputError, match="prior is public"):
        Solver(1.0, prior=Population(problem.users)).learn(problem)


@pytest.mark.parametrize("size", [None, "noisy"])
@pytest.mark.parametrize(
    ("constraint", "algorithm", "cause"),
    [
        (Caps(CLIP), "mirror-descent", "Caps offers no examples"),
        (Drawn(), "projected-gradient", "cannot learn"),
        (Drawn(), Descent(), "cannot learn"),
    ],
)
def test_where_no_population_can_result_nothing_is_charged(size, constraint, algorithm, cause):
    budget, problem = Budget(1.0), problem_of(constraint, size=size)
    with pytest.raises(InputError, match=cause):
        Solver(1.0, algorithm=algorithm, budget=budget).learn(problem)
    assert budget.spent == (0, 0)
    assert Solver(1.0, algorithm=algorithm, rounds=2).solve(problem).public.population is None


def test_a_keep_that_fails_loses_no_population(tmp_path):
    solver = attrs.evolve(SOLVER, keep=lambda public: public.population.save(tmp_path / "no/p"))
    with pytest.raises(InputError, match="cannot be written") as caught:
        solver.learn(problem_of(Drawn()))
    assert caught.value.public_result.population == SOLVER.learn(problem_of(Drawn()))


def test_a_run_that_stops_hands_over_what_was_last_published():
    class Stopping(Descent):
        def run(self, setup):
            yield np.zeros(3)
            setup.publish(setup.examples(4), [1, 1, 1, 5])
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        Solver(1.0, algorithm=Stopping()).solve(problem_of(Drawn()))
    population = caught.value.public_result.population
    assert population._examples.weights.tolist() == [0.125, 0.125, 0.125, 0.625]
    assert "stopped after" in words(population.guarantee)


def test_rows_that_fail_are_told_of_after_learning():
    class Failing(Drawn):
        examples = Drawn.examples

        def project(self, points, *, upper):
            return np.where(upper[:, :1] == 13, np.nan, np.clip(points, 0, upper))

    params = caps(30)
    params["upper"][20] = 13
    with pytest.warns(RuntimeWarning, match="1 of the rows, first for row 20"):
        SOLVER.learn(Problem(Distance(TARGET), Users(Failing(), params)))


# Priors


@pytest.mark.parametrize("run", [Solver.solve, Solver.learn])
@pytest.mark.parametrize("rows", [slice(None), slice(50)])
def test_the_problems_own_params_are_refused_as_a_prior(run, rows):
    budget, problem = Budget(1.0), problem_of()
    same_arrays = Users(BOX, {"upper": caps(200)["upper"][rows]})
    for users in (problem.users, same_arrays):
        with pytest.raises(InputError, match="prior is public"):
            run(Solver(1.0, prior=Population(users), budget=budget), problem)
    assert budget.spent == (0, 0)


def test_a_view_of_params_that_are_not_copied_is_refused(tmp_path):
    upper = np.memmap(tmp_path / "upper", dtype=np.float32, mode="w+", shape=(50, 3))
    upper[:] = caps(50)["upper"]
    problem = Problem(Distance(TARGET), Users(BOX, {"upper": upper}))
    with pytest.raises(InputError, match="shares memory"):
        Solver(1.0, prior=Population(Users(BOX, {"upper": upper[7::2]}))).solve(problem)


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize(("epsilon", "rounds"), [(1.0, None), (math.inf, 5)])
def test_a_tiny_prior_works_even_if_the_first_users_are_like_it(rows, epsilon, rounds):
    solver = Solver(epsilon, rounds=rounds, seed=0, prior=Population(Users(BOX, caps(rows))))
    for _ in range(3):
        solver = attrs.evolve(solver, prior=solver.learn(problem_of()))
    assert np.isfinite(solver.solve(problem_of()).private.cost)


def test_groups_are_matched_by_their_sets_and_weighed_by_public_sizes():
    ball = Ball(clip=Sensitivity.clipped(l2=1.0))
    balls = Users(ball, {"center": np.zeros((1, 3)), "radius": [1.0]}, counts=[4])
    wide = Box(clip=Sensitivity.clipped(l1=100.0))
    prior = Population([balls, Users(wide, {"upper": [[9.0] * 3, [1.0] * 3]}, counts=[3, 9])])
    users = [Users(BOX, caps(10)), Users(ball, {"center": np.ones((30, 3)), "radius": np.ones(30)})]
    known = seen_by_an_algorithm(prior, Problem(Distance(TARGET), users))
    np.testing.assert_allclose(known.weights, [1 / 16, 3 / 16, 3 / 4])
    hidden = seen_by_an_algorithm(prior, Problem(Distance(TARGET), users, size=40))
    np.testing.assert_allclose(hidden.weights, [3 / 16, 9 / 16, 4 / 16])
    question = dpdist.Question(np.full(3, 50.0))
    assert known.respond(question.point)[0].sum() == 27
    assert known.answers(question)[0].sum() == pytest.approx(6)


def test_a_prior_that_does_not_fit_is_refused(learned):
    other_slots = Problem(Distance(np.ones(4)), Users(BOX, caps(9, slots=4)), size="noisy")
    two_groups = Problem(Distance(TARGET), [Users(BOX, caps(5)), Users(BOX, caps(6))])
    for prior, problem, cause in [
        (learned, other_slots, "has 3 slots, but the objective has 4"),
        (by_hand(), other_slots, r"\(40, 3\).* 4 slots"),
        (learned, two_groups, r"groups \['Box'\], but the problem has \['Box', 'Box'\]"),
        (learned, caps_problem(), r"the problem has \['Caps'\]"),
    ]:
        with pytest.raises(InputError, match=cause):
            Solver(1.0, prior=prior, keep=pytest.fail).solve(problem)
    with pytest.raises(InputError, match="3 slots"):
        learned.signal_for(other_slots.objective, size=9)
    with pytest.raises(InputError, match=r"Population\.load"):
        Solver(1.0, prior="fleet.json")
    with pytest.raises(InputError, match="owners"):
        Population(Users(BOX, caps(2), owners=[1, 1]))


def test_a_huge_prior_is_thinned_by_weight_whatever_its_period():
    upper = np.tile([[1.0] * 3, [2.0] * 3], (50_000, 1))
    prior = Population(Users(BOX, {"upper": upper}, counts=np.tile([3, 1], 50_000)))
    examples = seen_by_an_algorithm(prior, problem_of(), count=1000)
    assert len(examples.weights) == 1000
    assert examples.weights @ examples.respond(np.full(3, 9.0))[:, 0] == pytest.approx(1.25, 0.03)


def test_a_learned_prior_keeps_its_certainty_and_some_weight_everywhere():
    class Sure(Descent):
        def run(self, setup):
            setup.publish(setup.examples(4), [0, 0, 1, 0], 7.0)
            return (yield np.zeros(3))

    prior = Solver(1.0, algorithm=Sure()).solve(problem_of(Drawn())).public.population
    examples = seen_by_an_algorithm(prior, problem_of(Drawn()))
    assert examples.certainty == 7
    assert examples.weights.min() > 0
    assert examples.weights[2] > 0.98


def test_a_solver_names_its_prior_by_path(tmp_path):
    solver = Solver(1.0, prior=by_hand())
    with pytest.raises(InputError, match="Save it first"):
        solver.to_dict()
    solver.prior.save(tmp_path / "fleet.json")
    (tmp_path / "solver.toml").write_text('epsilon = 1\nprior = "fleet.json"')
    assert Solver.load(tmp_path / "solver.toml") == Solver.from_dict(solver.to_dict()) == solver
    by_hand(rows=9).save(tmp_path / "fleet.json")
    assert Solver.load(tmp_path / "solver.toml") != solver
    with pytest.raises(InputError, match="Save it first"):
        solver.to_dict()


def test_simulations_take_a_prior(learned):
    solver, problem = Solver(1.0, rounds=2, prior=learned), problem_of()
    found = tuning.compare([solver, attrs.evolve(solver, prior=None)], problem, runs=1)
    assert found.names == ("prior=<Population of 40 examples, epsilon 1>", "default")
    assert found.suboptimality[0] != found.suboptimality[1]
    assert tuning.tune(solver, problem, {"rounds": [1]}, runs=1).prior is learned
    assert np.isfinite(tuning.sweep(problem, [1.0], solver=solver, runs=1).suboptimality).all()
    assert audit(attrs.evolve(solver, algorithm=Descent()), problem, problem, runs=20) == 0


# Guarantees


def test_a_guarantee_says_whom_it_covers(learned):
    assert "each user whose data was in the run that learned it" in words(learned.guarantee)
    assert "the prior" in learned.guarantee.public
    assert learned.guarantee.earlier == ()
    assert "No private data is behind this population" in words(by_hand().guarantee)
    for population in (learned, by_hand()):
        signal = population.signal_for(Distance(TARGET), size=1)
        assert signal.guarantee == population.guarantee
        assert "only respond to a signal send nothing" in words(signal.guarantee)


def test_a_guarantee_is_carried_through_refreshes_and_into_a_solve(tmp_path):
    first = Solver(0.5, delta=1e-6, mechanism="gaussian", seed=1, prior=by_hand())
    public = first.solve(problem_of()).public
    guessed = attrs.evolve(public.guarantee, conditions="The dates were guessed.")
    population = attrs.evolve(public, guarantee=guessed).population
    for epsilon in (0.25, 0.125):
        population.save(tmp_path / "fleet.json")
        prior = Population.load(tmp_path / "fleet.json")
        population = Solver(epsilon, prior=prior).learn(problem_of())
    guarantee = Solver(1.0, rounds=1, prior=population).solve(problem_of()).public.guarantee
    assert [run.epsilon for run in guarantee.earlier] == [0.5, 0.25, 0.125]
    assert (guarantee.epsilon, guarantee.total) == (0, (0.875, 1e-6))
    assert guarantee.conditions == ("For the prior: The dates were guessed.",)
    assert str(guarantee).startswith("SIMULATION")
    assert "epsilon = 0.875 and delta = 1e-06 for someone who was in this run" in words(guarantee)
    assert Guarantee.from_json(guarantee.to_json()) == guarantee


def test_a_prior_with_no_noise_is_not_hidden():
    prior = Solver(math.inf, rounds=3).learn(problem_of(Drawn()))
    guarantee = Solver(1.0, prior=prior).learn(problem_of(Drawn())).guarantee
    assert guarantee.total == (math.inf, 0)
    assert "It had no noise" in words(guarantee)
    json.loads(guarantee.to_json(), parse_constant=pytest.fail)
    assert Guarantee.from_json(guarantee.to_json()) == guarantee


# Files and pickles


def test_a_saved_population_gives_the_same_signal(tmp_path, learned):
    for population in (learned, by_hand()):
        population.save(tmp_path / "fleet.json")
        json.loads((tmp_path / "fleet.json").read_text(), parse_constant=pytest.fail)
        opened = Population.load(tmp_path / "fleet.json")
        assert opened == population
        assert str(opened.guarantee) == str(population.guarantee)
        signals = [each.signal_for(Distance(90 * TARGET), size=90) for each in (opened, population)]
        assert signals[0].values.tobytes() == signals[1].values.tobytes()
    assert [file.name for file in tmp_path.iterdir()] == ["fleet.json"]


def test_a_local_set_that_remembers_users_is_neither_saved_nor_pickled(tmp_path):
    class Spy(Drawn):
        examples = Drawn.examples

        def validate(self, *, upper):
            vars(self).setdefault("seen", []).append(float(upper[0, 0]))

        def __repr__(self):
            return repr(self.seen)

    spy, path = Spy(), tmp_path / "fleet.json"
    public = SOLVER.solve(problem_of(spy)).public
    opened = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(public)))).population
    with pytest.raises(InputError, match="Save the population"):
        opened.signal_for(Distance(TARGET), size=9)
    opened.save(path)
    assert repr(spy.seen[0]) not in path.read_text() + repr(public) + repr(public.population)
    assert Population.load(path, spy) == Population.load(path, [spy]) == public.population
    for given, cause in [(None, r"constraints=\[Spy"), (BOX, "holds a Box"), ([], "1 groups")]:
        with pytest.raises(InputError, match=cause):
            Population.load(path, given)


def test_a_public_result_pickles_its_population_and_leaves_it_out_of_json():
    public = attrs.evolve(SOLVER, prior=by_hand()).solve(problem_of()).public
    assert pickle.loads(pickle.dumps(public)).population == public.population
    assert PublicResult.from_json(public.to_json()).population is None
    assert "params" not in public.to_json()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"name":"box"', '"name":"acme"', "no constraint set named 'acme'.*install"),
        ('"name":"box"', '"name":"os.system"', "no constraint set named"),
        ('"format_version":1', '"format_version":2', "Upgrade dpdist"),
        ('"upper":[', '"other":[', "Box refuses the examples"),
        ('"weights":[0.', '"weights":[1.', "add up to 1"),
        ('"slots":3,', "", "'slots' is missing"),
        ("}]}", "", "not whole JSON"),
        ("dpdist population", "dpdist signal", "'dpdist signal', so it is not a population"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, learned, old, new, cause):
    path = tmp_path / "fleet.json"
    learned.save(path)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"fleet.json: .*{cause}"):
        Population.load(path)


def test_saving_replaces_no_other_kind_of_file(tmp_path, learned):
    learned.save(tmp_path / "fleet.json")
    with pytest.raises(InputError, match="does not hold a signal"):
        learned.signal_for(Distance(TARGET), size=1).save(tmp_path / "fleet.json")
    assert Population.load(tmp_path / "fleet.json") == learned


@pytest.mark.parametrize("kind", [Population, Signal])
def test_a_damaged_file_is_refused_or_harmless(tmp_path, learned, kind):
    population = attrs.evolve(SOLVER, prior=learned).learn(problem_of())
    path, rng, refused = tmp_path / "file.json", random.Random(0), 0
    (population if kind is Population else population.signal_for(Distance(TARGET), 9)).save(path)
    text = path.read_text()
    for _ in range(300):
        path.write_text(damaged_json(text, rng))
        try:
            opened = kind.load(path)
            signal = opened if kind is Signal else opened.signal_for(Distance(TARGET), size=9)
            assert np.isfinite(signal.respond(Users(BOX, caps(2)))).all()
            assert "epsilon" in str(signal.guarantee)
        except InputError:
            refused += 1
    assert refused > 200
    for damaged in (b"", b"[" * 10**5, b"\xff\x00\xfe", b"[]", pickle.dumps(text)):
        path.write_bytes(damaged)
        with pytest.raises(InputError):
            kind.load(path)
