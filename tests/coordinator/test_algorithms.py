"""An outside algorithm solves like a built-in one, and can be wrong but cannot leak."""

import json
import math
import pickle

import attrs
import numpy as np
import pytest

from dpdist import (
    Algorithm,
    Budget,
    ConstraintSet,
    Coordinator,
    InputError,
    Plan,
    PluginError,
    Problem,
    ProtocolError,
    PublicResult,
    Question,
    Sensitivity,
    Site,
    Solver,
    Users,
    Vote,
    registry,
)
from dpdist.algorithms.base import Broadcast, FunctionOfSum
from dpdist.algorithms.projected_gradient import ProjectedGradient
from dpdist.mechanisms import Gaussian, Laplace
from dpdist.privacy.sensitivity import Bounds
from dpdist.problems.ev_charging import EVCharging, LoadVariance
from tests.toys import Caps, Descent, Recorder, caps_problem, fleet_problem

ZEROS = np.zeros(3)
CENTRES = np.eye(3)
CLIPPED = Caps(Sensitivity.clipped(l1=6.0))


class Script(Algorithm):
    """Yields the given signals, raising any that is an exception, and notes the answers."""

    def __init__(self, *signals, shares=(0.5, 0.5), last=ZEROS):
        self.signals, self.declared, self.last, self.answers = signals, shares, last, []

    def plan(self, setup):
        return self.declared if isinstance(self.declared, Plan) else super().plan(setup)

    def shares(self, setup):
        return self.declared

    def run(self, setup):
        self.setup = setup
        for signal in self.signals:
            if isinstance(signal, Exception):
                raise signal
            self.answers.append((yield signal))
        return self.last


def tampered(instance, **fields):
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


def scales(algorithm, problem=None):
    """The scale of the noise of each release, as the mechanism gets it."""
    recorder = Recorder()
    Solver(1.0, algorithm=algorithm, mechanism=recorder).solve(problem or caps_problem())
    return [scale for _, scale in recorder.calls]


def test_ten_lines_of_descent_give_the_iterates_of_plain_numpy():
    problem = caps_problem()
    upper, point = problem.users[0].params["upper"], ZEROS
    for _ in range(5):
        point = point - (np.clip(point, 0, upper).sum(axis=0) - problem.objective.target) / 20
    result = Solver(math.inf, algorithm=Descent()).solve(problem)
    np.testing.assert_allclose(result.private.allocations, np.clip(point, 0, upper), atol=1e-4)
    assert (result.public.settings.algorithm, result.public.settings.rounds) == ("Descent", 6)


@pytest.mark.parametrize("name", ["mirror-descent", "projected-gradient"])
def test_a_built_in_is_the_same_by_name_and_as_an_instance(name):
    named = attrs.evolve(Solver(1.0, algorithm=name), seed=0)
    assert named.algorithm == name
    first = named.solve(caps_problem()).public
    for choice in (registry.algorithms[name](), f"dpdist:{name}"):
        second = attrs.evolve(named, algorithm=choice).solve(caps_problem()).public
        assert (second.trace, second.settings.algorithm) == (first.trace, name)


@pytest.mark.parametrize(
    ("choice", "message"),
    [(Descent, "Pass an instance"), (Laplace(), "dpdist.Algorithm"), ("mirror", "Did you mean")],
)
def test_what_is_no_algorithm_is_refused_at_once(choice, message):
    with pytest.raises(InputError, match=message):
        Solver(1.0, algorithm=choice)


@pytest.mark.parametrize("mechanism", [None, *registry.mechanisms])
@pytest.mark.parametrize("size", [None, "noisy"])
def test_it_works_with_every_mechanism_and_at_separate_sites(mechanism, size):
    problem = attrs.evolve(fleet_problem(40), size=size)
    solver = Solver(1.0, delta=1e-6, algorithm=Descent(), mechanism=mechanism, seed=1)
    (users,) = problem.users
    sites = [
        Site(name, Users(users.constraint, {k: v[rows] for k, v in users.params.items()}))
        for name, rows in {"north": slice(0, 7), "south": slice(7, None)}.items()
    ]
    coordinator = Coordinator(solver, problem.description, ["north", "south"])
    while not (signal := json.loads(json.dumps(coordinator.signal)))["final"]:
        coordinator.advance([site.answer(signal) for site in sites])
    allocations = np.concatenate([site.finish(signal).allocations for site in sites])
    np.testing.assert_allclose(allocations.sum(axis=1) / 4, users.params["energy"])
    assert coordinator.result.guarantee.releases == 5 + (size == "noisy")
    if not (mechanism or "").startswith("opendp"):  # OpenDP takes no seed
        assert coordinator.result.trace == solver.solve(problem).public.trace


BAD_SIGNALS = [
    [0.0, np.nan, 0.0],
    [0.0, np.inf, 0.0],
    [0.0, 1e301, 0.0],
    np.zeros(2),
    np.zeros((1, 3)),
    [[0.0], [0.0, 1.0]],
    ZEROS + 1j,
    None,
    "abc",
    0.0,
    ZeroDivisionError("oops"),
    InputError("oops"),
    StopIteration(),
    Question(np.zeros(4), edges=(0, 4)),
    *(tampered(Question(ZEROS), edges=e) for e in [(0, 2, 1, 3), (0, 3, 3), (1, 3), (0, 4), ()]),
    *(tampered(Question(ZEROS), radius=r) for r in [0, -1, np.nan, 1e-200]),
    *(tampered(Question(ZEROS), weight=w) for w in [-1, 2, np.nan]),
    Vote(np.zeros(4), np.eye(4)),
    *(
        tampered(Vote(ZEROS, CENTRES), centres=centres)
        for centres in [CENTRES * np.nan, CENTRES * 1e301, CENTRES + 1j, CENTRES[:0], ZEROS, [[1]]]
    ),
    *(tampered(Vote(ZEROS, CENTRES), edges=e) for e in [(0, 2, 1, 3), (0, 1, 1, 3), (0, 1, 2, 4)]),
    *(
        tampered(Vote(ZEROS, np.eye(6), probes=[ZEROS]), probes=probes)
        for probes in [[], [ZEROS + np.nan], [np.zeros(4)], ZEROS, None]
    ),
    Broadcast(signal=ZEROS, question=FunctionOfSum(function=abs, bounds=Bounds(1e-9, 1e-9, 1e-9))),
]


@pytest.mark.parametrize("size", [None, "noisy"])
@pytest.mark.parametrize("signal", [*BAD_SIGNALS, Question(ZEROS, weight=0.5)])
def test_a_bad_first_signal_costs_nothing(signal, size):
    budget = Budget(1.0)
    with pytest.raises(PluginError, match="algorithm Script failed in round 1"):
        Solver(1.0, algorithm=Script(signal), budget=budget).solve(caps_problem(CLIPPED, size=size))
    assert budget.spent == (0, 0)


@pytest.mark.parametrize(
    "algorithm",
    [
        *(Script(ZEROS, signal, ZEROS) for signal in BAD_SIGNALS),
        *(Script(ZEROS, last=last) for last in (None, np.zeros(2), ZEROS + np.nan)),
        Script(ZEROS, ZEROS, ZEROS, shares=[1.0]),
    ],
)
def test_a_later_fault_ends_the_run_with_no_further_answer(algorithm):
    problem, recorder = caps_problem(), Recorder()
    solver = Solver(1.0, algorithm=algorithm, mechanism=recorder)
    coordinator = Coordinator(solver, problem.description, "all")
    answers = [Site("all", problem.users).answer(coordinator.signal)]
    with pytest.raises(PluginError, match="algorithm Script failed in round 2"):
        coordinator.advance(answers)
    with pytest.raises(ProtocolError, match="failed after a release"):
        coordinator.advance(answers)
    assert len(algorithm.answers) == len(recorder.calls) == 1


def test_the_answer_that_was_paid_for_outlives_the_fault():
    algorithm = Script(ZEROS, ZEROS, shares=[1.0])
    with pytest.raises(PluginError, match="more answers than the 1 that it declared") as caught:
        Solver(1.0, algorithm=algorithm).solve(caps_problem())
    (row,) = PublicResult.from_json(caught.value.public_result.to_json()).trace
    np.testing.assert_array_equal([row.answer], algorithm.answers)


@pytest.mark.parametrize(
    "shares",
    [
        *([1.0, 1.0], [2.0, -1.0], [1.0, 0.0], [np.nan], [np.inf], ["1"], [[1.0]], 1.0, None),
        tampered(Plan([1.0]), shares=(1.0, 1.0)),
        Plan([1.0], mechanism=Recorder()),
        Plan([1.0], mechanism="opendp-laplace"),
    ],
)
def test_a_bad_plan_costs_nothing(shares):
    budget = Budget(1.0)
    with pytest.raises(PluginError, match="algorithm Script failed while planning"):
        Solver(1.0, algorithm=Script(ZEROS, shares=shares), budget=budget).solve(caps_problem())
    assert budget.spent == (0, 0)


def test_a_run_that_is_no_generator_is_named():
    class Plain(Descent):
        def run(self, setup):
            return ZEROS

    with pytest.raises(PluginError, match=r"Plain.*not a generator"):
        Solver(1.0, algorithm=Plain()).solve(caps_problem())


def test_only_the_papers_own_class_may_state_a_bound():
    class Heir(ProjectedGradient):
        pass

    with pytest.raises(PluginError, match="Heir failed in round 1"):
        Solver(1.0, algorithm=Heir()).solve(caps_problem())
    swapped = tampered(ProjectedGradient(), run=pytest.fail)
    assert scales(swapped) == scales("projected-gradient")


def test_changing_the_setup_the_plan_or_a_sent_question_changes_no_noise():
    class Vandal(Descent):
        def shares(self, setup):
            self.kept = [0.5, 0.5]
            self.spoil(setup)
            return self.kept

        def spoil(self, setup):
            tampered(setup.sensitivities[0], l1=1e-9, l2=1e-9)
            tampered(setup, epsilon=math.inf, size=1, bounds=Bounds(1e-9, 1e-9, 1e-9))
            vars(setup.mechanism).update(perturb=pytest.fail, norm="l2")

        def run(self, setup):
            self.spoil(setup)
            self.kept[:] = [1.0] * 9
            tampered(setup.plan, shares=(1.0, 1.0))
            yield ZEROS
            yield ZEROS
            return ZEROS

    assert scales(Vandal()) == scales(Script(ZEROS, ZEROS))


def test_the_examples_lead_to_nothing_that_the_noise_rests_on():
    def reachable(thing, depth):
        yield thing
        if depth and not isinstance(thing, np.ndarray):
            names = [name for name in dir(thing) if not name.startswith("_")]
            parts = thing if isinstance(thing, tuple) else [getattr(thing, name) for name in names]
            for part in parts:
                yield from reachable(part, depth - 1)

    class Curious(Script):
        def shares(self, setup):
            self.planned = setup.examples(5)
            return [1.0]

    algorithm = Curious(ZEROS)
    Solver(1.0, algorithm=algorithm).solve(caps_problem())
    examples = algorithm.setup.examples(5)
    found = list(reachable((algorithm.planned, examples, examples.take([0, 1])), 5))
    assert not [each for each in found if isinstance(each, ConstraintSet | Sensitivity)]
    examples.weights[:] = 0.0
    assert algorithm.setup.examples(5).weights.sum() == pytest.approx(1.0)


@pytest.mark.parametrize(
    "weights", [[1.0], [0.0, 0.0], [2.0, -1.0], [np.nan, 1.0], [np.inf, 1.0], "ab", [[1.0]] * 2]
)
def test_bad_weights_cannot_be_published(weights):
    class Publisher(Descent):
        def run(self, setup):
            setup.publish(setup.examples(2), weights)
            yield ZEROS

    with pytest.raises(PluginError, match="Publisher failed in round 1"):
        Solver(1.0, algorithm=Publisher()).solve(caps_problem())


def test_a_vote_is_read_once_and_copied():
    class Shifty(Vote):
        def __getattribute__(self, name):
            return reads.pop() if name == "centres" and reads else super().__getattribute__(name)

    reads, centres = [], np.eye(2)
    shifty = Shifty(ZEROS, centres, edges=(0, 3), probes=[ZEROS])
    reads += [np.ones((5, 2)), centres]
    problem, algorithm = caps_problem(), Script(shifty, shares=[1.0])
    coordinator = Coordinator(Solver(1.0, algorithm=algorithm), problem.description, "all")
    centres[:] = shifty.probes[0].point[:] = 7.0
    coordinator.signal["centres"][0][0] = 7.0
    signal = coordinator.signal
    assert (signal["centres"], signal["probes"]) == ([[1, 0], [0, 1]], [[0, 0, 0]])
    coordinator.advance([Site("all", problem.users).answer(signal)])
    row = coordinator.result.trace[0]
    assert (row.cells, row.noise_scale) == (2, pytest.approx(2.0))


def test_a_question_is_read_once_and_copied():
    class Shifty(Question):
        def __getattribute__(self, name):
            if name == "radius":
                return next(radii)
            return super().__getattribute__(name)

    radii = iter([1.0] * 3)
    shifty = Shifty(ZEROS.copy())
    radii = iter([2.0, 1e-6])
    problem = caps_problem(CLIPPED)
    algorithm = Script(shifty, shares=[1.0])
    coordinator = Coordinator(Solver(1.0, algorithm=algorithm), problem.description, "all")
    shifty.point[:] = 7.0
    assert (coordinator.signal["radius"], coordinator.signal["values"]) == (2.0, [0, 0, 0])
    coordinator.advance([Site("all", problem.users).answer(coordinator.signal)])
    algorithm.answers[0][:] = np.nan
    row = coordinator.result.trace[0]
    assert row.noise_scale == pytest.approx(4.0, rel=1e-3)
    assert np.isfinite(row.answer).all()


@pytest.mark.parametrize("seed", range(40))
def test_no_question_lets_a_neighbour_move_a_release_beyond_its_share(seed):
    rng, norm = np.random.default_rng(seed), 1 + seed % 2
    questions = [
        Question(
            rng.normal(size=6) * 10.0 ** rng.choice([-9, 0, 1, 14, 290]),
            edges=sorted({0, 6, *rng.integers(0, 6, 3).tolist()}),
            radius=rng.choice([None, 1e-99, 1e-3, 0.4, 2.0, 1e200]),
        )
        for _ in range(4)
    ]
    shares = rng.dirichlet(np.ones(4))
    limits = {"energy_limit": 3.0} if seed % 4 < 2 else {"delta_rate": 2.0, "delta_energy": 0.0}
    calls = []
    for first in ([1, 0, 1, 0, 0, 0], [0, 0, 1, 0, 0, 1]):
        size = 50 if "energy_limit" in limits else 1
        params = {"max_rate": [size * np.array(first), np.ones(6)], "energy": [size * 2, 3]}
        recorder = type("Noting", (Recorder,), {"norm": f"l{norm}"})()
        algorithm = Script(*questions, shares=shares, last=np.zeros(6))
        problem = Problem(LoadVariance(np.ones(6)), Users(EVCharging(1.0, **limits), params))
        Solver(1.0, algorithm=algorithm, mechanism=recorder).solve(problem)
        calls.append(recorder.calls)
    for share, (one, scale), (other, same) in zip(shares, *calls, strict=True):
        assert scale == same
        assert np.linalg.norm(one - other, norm) / scale <= share


def test_shares_that_leave_budget_over_are_scaled_up():
    assert scales(Script(ZEROS, ZEROS, shares=[0.1, 0.1])) == scales(Script(ZEROS, ZEROS))


def test_an_algorithm_may_end_early():
    public = Solver(1.0, algorithm=Script(ZEROS)).solve(caps_problem()).public
    assert (len(public.signals), public.settings.rounds) == (2, 3)
    assert (public.guarantee.epsilon, public.guarantee.conditions) == (1, ())


@pytest.mark.parametrize(("rounds", "signals", "epsilon"), [(1, 1, 0), (3, 3, 1), (9, 6, 1)])
def test_the_solvers_rounds_are_a_limit(rounds, signals, epsilon):
    public = Solver(1.0, algorithm=Descent(), rounds=rounds).solve(caps_problem()).public
    assert (len(public.signals), public.settings.rounds) == (signals, signals)
    assert public.guarantee.epsilon == epsilon
    assert sum(row.epsilon for row in public.trace) == pytest.approx(epsilon)


def test_weights_average_the_projections():
    problem = caps_problem(upper=np.full((2, 3), 9.0))
    algorithm = Script(ZEROS + 4, Question(ZEROS + 9, weight=0), last=Question(ZEROS, weight=0.25))
    assert (Solver(1.0, algorithm=algorithm).solve(problem).private.allocations == 3).all()
    public = Solver(1.0, algorithm=Script(ZEROS, ZEROS), eta=1).solve(problem).public
    assert public.weights == (1, 2 / 3, 2 / 4)


def test_the_callers_mechanism_wins_over_the_plans():
    plan = Plan([1.0], mechanism="laplace", details={"set": {1}, "x": np.float32(0.5)})
    solver, problem = Solver(1.0, delta=1e-6, algorithm=Script(ZEROS, shares=plan)), caps_problem()
    assert solver.plan(problem).mechanism == Laplace()
    public = attrs.evolve(solver, mechanism="gaussian").solve(problem).public
    assert pickle.loads(pickle.dumps(public)).settings.details == {"set": "{1}", "x": 0.5}
    assert public.settings.mechanism == Gaussian()


@pytest.mark.parametrize(
    ("mechanism", "point"),
    [
        ("laplace", 0.0),
        ("gaussian", 0.0),
        ("l2-laplace", 0.0),
        ("laplace", -1e14),
        ("l2-laplace", -1e14),
    ],
)
def test_setup_tells_the_deviation_that_the_noise_has(mechanism, point):
    question = Question(ZEROS + point, edges=(0, 2, 3), radius=0.3 if point == 0 else None)
    algorithm = Script(*[question] * 600, shares=[1 / 1200] * 300 + [3 / 1200] * 300)
    solver = Solver(1.0, delta=1e-6, algorithm=algorithm, mechanism=mechanism, seed=0)
    trace = solver.solve(caps_problem()).public.trace
    unit = registry.mechanisms[mechanism]().deviation(2)
    for first in (0, 300):
        deviation = algorithm.setup.deviation(question, first + 1)
        assert deviation == trace[first].noise_scale * unit
        noise = np.array(algorithm.answers[first : first + 300])  # the exact sums are zeros
        assert noise.std() == pytest.approx(deviation, rel=0.15)


def test_plans_can_be_compared_before_one_is_chosen():
    class Choosy(Script):
        def shares(self, setup):
            plans = [Plan([1.0]), Plan([0.5, 0.5])]
            self.deviations = [setup.deviation(ZEROS, 1, plan) for plan in plans]
            return [1.0]

    algorithm = Choosy()
    Solver(2.0, algorithm=algorithm).plan(caps_problem())
    assert algorithm.deviations == pytest.approx([2**0.5 / 2, 2**0.5], rel=1e-3)
