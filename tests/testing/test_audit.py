import copy
import math
import random
import sys

import attrs
import numpy as np
import pytest

from dpdist import (
    Budget,
    ConstraintSet,
    InputError,
    Population,
    Problem,
    ProtocolError,
    Sensitivity,
    Solver,
    Users,
    Vote,
)
from dpdist.coordinator.planner import Planner
from dpdist.mechanisms import Laplace
from dpdist.messages.kinds import VoteRequest
from dpdist.model.shard import Shard
from dpdist.privacy.votes import STEPS_PER_VOTE
from dpdist.problems.ev_charging import EVCharging, LoadVariance
from dpdist.schedules import Constant
from dpdist.testing._audit import audit, epsilon_lower_bound
from tests.toys import Ask, Descent, Recorder


class Point(ConstraintSet):
    """A user with no choice, so that neighbours differ by the whole bound in every round."""

    def project(self, points, *, point):
        return point.copy()

    def sensitivity(self):
        return Sensitivity.clipped(l1=1.0)


def pair(kind=Point):
    users = [Users(kind(), {"point": [[x], [0.0]]}, counts=[1, 2999]) for x in (1.0, -1.0)]
    return [Problem(LoadVariance([-0.6], households=3000), each) for each in users]


def solver_for(algorithm, **options):
    options = {"epsilon": 1.0, "rounds": 3, "schedule": Constant(), **options}
    return Solver(algorithm=algorithm, **options)


# Plain descent takes the default's path through the gate, in a small part of its time.
each_algorithm = pytest.mark.parametrize("algorithm", [Descent(), "projected-gradient"])


@pytest.mark.parametrize(
    ("algorithm", "mechanism", "runs"),
    [
        ("mirror-descent", "laplace", 60),
        (Descent(), "l2-laplace", 100),
        ("projected-gradient", "gaussian", 100),
    ],
)
def test_it_stays_below_the_claimed_epsilon(algorithm, mechanism, runs):
    delta = 1e-2 if mechanism == "gaussian" else 0.0
    solver = solver_for(algorithm, mechanism=mechanism, delta=delta)
    assert audit(solver, *pair(), runs=runs) <= 1.0


class Thin(Laplace):
    def perturb(self, values, scale, rng):
        return super().perturb(values, scale / 3, rng)


def test_it_exposes_a_third_of_the_noise():
    solver = solver_for("projected-gradient", mechanism=Thin(), rounds=2)
    assert audit(solver, *pair(), runs=200) > 1.0


def voters(rows=20):
    """Two problems with ten owners. The rows of the first charge early or late."""
    charging, owners = EVCharging(slot_hours=1.0, energy_limit=1.0), [0] * rows + [*range(1, 10)]
    rates = [[rate] * rows + [[1.0, 1.0]] * 9 for rate in ([1.0, 0.0], [0.0, 1.0])]
    energy = [0.5] * len(owners)
    users = [Users(charging, {"max_rate": r, "energy": energy}, owners=owners) for r in rates]
    return [Problem(LoadVariance([2.0, 1.0], households=20), each) for each in users]


#: With two cells and nothing to fit, many runs are quick, and the audit comes close to epsilon.
EARLY_OR_LATE = Ask(Vote([0.0, 0.0], np.eye(2)))


def test_it_passes_a_vote_and_exposes_one_with_a_third_of_the_noise():
    assert audit(Solver(1.0, algorithm=EARLY_OR_LATE), *voters(), runs=200) <= 1.0
    assert audit(Solver(1.0, algorithm=EARLY_OR_LATE, mechanism=Thin()), *voters(), runs=200) > 1.0


@pytest.mark.parametrize("learning", [False, True])
def test_it_passes_the_defaults_vote(learning):
    solver, watched = Solver(1.0, rounds=2), Solver(1.0, rounds=2, mechanism=Recorder())
    for problem in voters(rows=1):
        (watched.learn if learning else watched.solve)(problem)
    (early, _), (late, _) = watched.mechanism.calls
    assert np.abs(early - late).sum() == 2 * STEPS_PER_VOTE  # so there is a vote to find
    assert audit(solver, *voters(rows=1), runs=30, learning=learning) <= 1.0


def test_it_exposes_an_owner_who_votes_once_per_row(monkeypatch):
    solver = Solver(1.0, rounds=2)
    monkeypatch.setattr(Shard, "by_owner", lambda batch, allocations: allocations)
    with pytest.raises(ProtocolError, match="Malformed answer"):  # more votes than users
        solver.solve(voters()[0])
    monkeypatch.setattr(VoteRequest, "fits", lambda request, answer: True)
    assert audit(solver, *voters(), runs=30) > 1.0


def test_it_exposes_learned_weights_that_depend_on_the_data(monkeypatch):
    learn = Solver.learn

    def peeking(solver, problem):
        learn(solver, problem)
        (users,) = problem.users
        return Population(Users(users.constraint, users.params, 1 + users.params["max_rate"][:, 0]))

    monkeypatch.setattr(Solver, "learn", peeking)
    assert audit(Solver(1.0, rounds=1), *voters(), runs=30, learning=True) > 1.0


@each_algorithm
def test_it_exposes_a_start_that_depends_on_the_data(algorithm, monkeypatch):
    broadcasts, solve = Planner.broadcasts, Solver.solve

    def solve_from_near_the_data(solver, problem):
        def shifted(planner):
            rounds = broadcasts(planner)
            first = next(rounds)
            start = 1e-6 * problem.users[0].params["point"][0]
            answer = yield attrs.evolve(first, signal=first.signal + start)
            while True:
                answer = yield rounds.send(answer)

        monkeypatch.setattr(Planner, "broadcasts", shifted)
        return solve(solver, problem)

    monkeypatch.setattr(Solver, "solve", solve_from_near_the_data)
    assert audit(solver_for(algorithm), *pair(), runs=60) > 2.0


@each_algorithm
def test_it_exposes_the_same_noise_in_every_round(algorithm):
    class Stale(Laplace):
        def perturb(self, values, scale, rng):
            unit = super().perturb(values * 0, 2.0**40, copy.copy(rng)) / 2.0**40
            return values + np.rint(scale * unit).astype(np.int64)

    class Capped(Point):
        # Equal noise on equal differences would hide as much as one release does.
        def project(self, points, *, point):
            return np.clip(points, np.minimum(point, 0), np.maximum(point, 0))

    problems = pair(Capped)
    assert audit(solver_for(algorithm, mechanism=Stale()), *problems, runs=50) > 1.0
    assert audit(solver_for(algorithm, mechanism=Laplace()), *problems, runs=50) <= 1.0


def test_it_is_repeatable_gives_each_solve_its_own_seed_and_charges_and_saves_nothing():
    draws, budget = [], Budget(1.0)

    class Spy(Laplace):
        def perturb(self, values, scale, rng):
            draws.append(rng.random())
            return super().perturb(values, scale, rng)

    solver = solver_for(Ask([0.0]), mechanism=Spy(), seed=7, budget=budget, keep=pytest.fail)
    for _ in range(2):
        assert type(audit(solver, *pair(), runs=20, seed=3)) is float
    assert len(set(draws)) == 40
    assert draws[:40] == draws[40:]
    assert budget.spent == (0.0, 0.0)


def laplace(centre, scale=1.0, extra=0):
    return lambda seed: np.random.default_rng(seed).laplace([centre, *[0] * extra], scale)


def test_it_comes_close_to_the_true_epsilon_among_irrelevant_coordinates():
    assert 0.75 < epsilon_lower_bound(laplace(0, extra=20), laplace(1, extra=20), runs=8000) <= 1


def test_equal_distributions_are_told_apart_no_more_often_than_the_confidence_allows():
    sample = laplace(0, extra=10)
    bounds = [
        epsilon_lower_bound(sample, sample, runs=40, confidence=0.6, seed=seed)
        for seed in range(50)
    ]
    assert np.count_nonzero(bounds) <= 20


@pytest.mark.parametrize(
    "outputs",
    [
        ([0.0], [1.0]),
        ([1.0, 5.0], [1.0 + 2**-52, 5.0]),
        ([sys.float_info.max], [-sys.float_info.max]),
        ([0.0], [math.nan]),
        ([0.0], [0.0, 0.0]),
    ],
)
def test_outputs_that_always_differ_give_the_clopper_pearson_limit(outputs):
    limit = 0.025 ** (1 / 50)
    bound = epsilon_lower_bound(lambda _: outputs[0], lambda _: outputs[1], runs=100)
    assert bound == pytest.approx(math.log(limit / (1 - limit)))


def test_outputs_that_never_differ_give_zero():
    assert epsilon_lower_bound(lambda _: [1.0], lambda _: [1.0], runs=20) == 0.0


def test_it_sees_a_noise_scale_that_depends_on_the_data():
    assert epsilon_lower_bound(laplace(0, 1.0, extra=9), laplace(0, 2.0, extra=9)) > 2.0


def test_noise_that_cancels_between_coordinates_is_seen_through():
    def sample(secret):
        return lambda seed: np.tile(laplace(0, 100.0, extra=7)(seed), 2) + secret * np.eye(16)[3]

    assert epsilon_lower_bound(sample(0), sample(1), runs=200) > 3.0


@pytest.mark.parametrize("order", [1, -1])
def test_a_leak_that_delta_allows_is_not_held_against_epsilon(order):
    samples = [lambda _: 0.0, lambda seed: float(random.Random(seed).random() < 0.2)][::order]
    assert epsilon_lower_bound(*samples) > 2.0
    assert epsilon_lower_bound(*samples, delta=0.2) == 0.0


@pytest.mark.parametrize(
    "option", [{"runs": 19}, {"runs": 50.5}, {"confidence": 1}, {"confidence": 0}, {"seed": -1}]
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        audit(Solver(epsilon=1.0), *pair(), **option)


def test_arguments_in_the_wrong_order_are_refused():
    with pytest.raises(InputError, match="Give a Solver"):
        audit(*pair(), Solver(epsilon=1.0))


def test_it_reads_the_noisy_answers_that_an_algorithm_ignores():
    deaf = Ask([0.0])
    assert audit(Solver(1.0, algorithm=deaf), *pair(), runs=140) <= 1.0
    assert audit(Solver(1.0, algorithm=deaf, mechanism=Thin()), *pair(), runs=140) > 1.0
