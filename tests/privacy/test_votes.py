"""Attempts to make one user move more than one vote, or to get too little noise on the counts."""

import json
import math
from fractions import Fraction

import attrs
import numpy as np
import pytest

from dpdist import (
    Budget,
    Coordinator,
    InputError,
    Problem,
    PublicResult,
    Sensitivity,
    Site,
    Solver,
    Users,
    Vote,
    registry,
)
from dpdist.execution import LocalExecutor
from dpdist.privacy.votes import MOST_ENTRIES, STEPS_PER_VOTE, nearest_cells
from tests.toys import Ask, Caps, Distance, Recorder, Says

pytestmark = pytest.mark.filterwarnings("ignore:The constraint set failed")
ZEROS = np.zeros(2)
OBJECTIVE = Distance(ZEROS)
CENTRES = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0], [-1.0, -1.0]])
VOTE = Vote(ZEROS, CENTRES)
CROWD = [[1.0, 0.0], [0.5, 0.5], [0.1, 0.9], [0.5, 0.0], [-0.5, -0.5]]  # three are at a tie
CROWD_VOTES = np.array([3, 1, 1, 0])


def saying(rows, faults=None, constraint=None, **options):
    params = {"value": np.reshape(rows, (-1, 2)), "fault": faults or [0] * len(rows)}
    return Users(constraint or Says(), params, **options)


def counted(users, vote=VOTE, chunk_rows=None, size=None):
    """The exact counts that reach the mechanism, in votes."""
    recorder, executor = Recorder(), LocalExecutor(chunk_rows=chunk_rows)
    solver = Solver(1.0, algorithm=Ask(vote), mechanism=recorder, executor=executor)
    solver.solve(Problem(OBJECTIVE, users, size=size))
    ((steps, scale),) = recorder.calls
    assert scale >= 2 * STEPS_PER_VOTE
    return steps / STEPS_PER_VOTE


@pytest.mark.parametrize("unit", [1e-290, 1e-9, 1.0, 1e12, 1e290])
def test_a_row_votes_for_the_nearest_centre_in_any_units(unit):
    rng = np.random.default_rng(0)
    answers, centres = rng.normal(size=(2, 200, 5)), rng.normal(size=(9, 4))
    profiles = np.hstack([np.stack([a[:, :2].sum(1), a[:, 2:].sum(1)], axis=1) for a in answers])
    nearest = np.linalg.norm(profiles[:, None] - centres, axis=2).argmin(axis=1)
    np.testing.assert_array_equal(nearest_cells(unit * answers, (0, 2, 5), unit * centres), nearest)


def test_scores_are_exact_at_the_largest_sizes():
    # Centres hold the same numbers in another order, so that rounding a sum would break the tie.
    rng = np.random.default_rng(0)
    centre = 1 - rng.random(MOST_ENTRIES) / 1000
    centres = np.array([rng.permutation(centre) for _ in range(8)])
    answers = np.outer([1e300, 3.9999, 0.3, -1e300], np.ones(MOST_ENTRIES))
    assert not nearest_cells([answers], range(MOST_ENTRIES + 1), centres).any()
    centres[5, -1] -= 2.0**-16  # one step
    cells = nearest_cells([answers], range(MOST_ENTRIES + 1), centres)
    assert cells.tolist() == [0, 0, 5, 5]


def test_a_longer_profile_is_refused():
    with pytest.raises(InputError, match="at most 32,768"):
        Vote(np.zeros(MOST_ENTRIES + 1), np.zeros((1, MOST_ENTRIES + 1)))


def test_a_cell_does_not_depend_on_the_batch_next_to_a_tie():
    rng = np.random.default_rng(1)
    centres = rng.normal(size=(40, 50))
    rows = (centres[:20] + centres[20:]).repeat(10, axis=0) / 2
    rows *= 1 + rng.choice([0, 1e-16, -1e-16, 1e-5], rows.shape)
    together = nearest_cells([rows], range(51), centres)
    alone = [nearest_cells([row[None]], range(51), centres)[0] for row in rows]
    assert together.tolist() == alone
    assert (
        nearest_cells([np.asfortranarray(rows[::-1])], range(51), centres)[::-1].tolist() == alone
    )


@pytest.mark.parametrize("chunk_rows", [None, 1, 2])
def test_the_first_nearest_centre_wins_a_tie(chunk_rows):
    np.testing.assert_array_equal(counted(saying(CROWD), chunk_rows=chunk_rows), CROWD_VOTES)
    twice = Vote(ZEROS, np.vstack([CENTRES, CENTRES]))
    assert counted(saying(CROWD), twice, chunk_rows).tolist() == [*CROWD_VOTES, 0, 0, 0, 0]


@pytest.mark.parametrize("unit", [0.0, 5e-324, 1e-300, 1.0, 9e299])
@pytest.mark.parametrize("edges", [None, (0, 2)])
def test_any_user_adds_one_vote_and_moves_no_other(unit, edges):
    vote = Vote(ZEROS, unit * CENTRES[:, : 1 if edges else 2], edges=edges)
    without = counted(saying(CROWD), vote, size=5)
    for row in [1.7e308, 1.7e308], [1.7e308, -1.7e308], [5e-324, -0.0], [0.5, 0.5]:
        gained = counted(saying([row, *CROWD]), vote, size=5) - without
        assert sorted(gained) == [0, 0, 0, 1]


@pytest.mark.parametrize("fault", [1, 2, 3], ids=["NaN", "infinity", "raises"])
@pytest.mark.parametrize("row", [0, 3, 5])
@pytest.mark.parametrize("chunk_rows", [None, 2])
def test_a_row_that_fails_votes_as_zeros_do(fault, row, chunk_rows):
    rows, faults = [*CROWD[:row], [9.0, 0.0], *CROWD[row:]], [0] * 6
    faults[row] = fault
    votes = counted(saying(rows, faults), chunk_rows=chunk_rows)
    assert (votes - CROWD_VOTES).tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("chunk_rows", [None, 1, 4])
def test_a_probe_tells_users_apart_and_a_fault_in_it_moves_one_vote(chunk_rows):
    class Touchy(Caps):
        def project(self, points, *, upper):
            if ((points > 5) & (upper == 13)).any():
                raise ZeroDivisionError
            return np.clip(points, 0, upper)

    vote = Vote(ZEROS + 1, [[2, 2, 0], [2, 8, 0], [2, 0, 0]], edges=(0, 2), probes=[[9, 9], ZEROS])
    upper = np.repeat([[1.0], [4.0], [4.0], [1.0], [13.0], [4.0]], 2, axis=1)
    users = Users(Touchy(Sensitivity.clipped(l1=1.0)), {"upper": upper})
    assert counted(users, vote, chunk_rows).tolist() == [2, 3, 1]
    solver = Solver(1.0, algorithm=Ask(vote), executor=LocalExecutor(chunk_rows=chunk_rows))
    assert solver.solve(Problem(OBJECTIVE, users)).private.failed.tolist() == [4]


def test_many_probes_take_no_more_memory_than_one_signal():
    class Watched(Caps):
        def project(self, points, *, upper):
            rows.extend([len(points)] * bool(points.any()))
            return np.clip(points, 0, upper)

    rows, vote = [], Vote(ZEROS + 1, np.ones((2, 20)), probes=[ZEROS + 1] * 9)
    assert counted(Users(Watched(), {"upper": np.ones((50, 2))}), vote).tolist() == [50, 0]
    assert max(rows) == 5


def test_a_declared_bound_plays_no_part():
    tight = Says(Sensitivity(l1=1e-6))  # `counted` checks that the noise is for a whole vote
    one, other = (counted(saying([row], constraint=tight)) for row in ([9, 0], [0, 9]))
    assert (one - other).tolist() == [1, -1, 0, 0]


def test_each_of_the_users_behind_a_row_has_a_vote():
    votes = counted(saying(CROWD, counts=[1, 10, 100, 1000, 2**40]))
    assert votes.tolist() == [1011, 100, 2**40, 0]


@pytest.mark.parametrize("chunk_rows", [None, 1, 3])
@pytest.mark.parametrize("probes", [0, 2])
@pytest.mark.parametrize(
    ("rows", "faults", "cell"),
    [
        ([[0.0, 0.2]] * 7, [0] * 7, 1),  # each row alone is nearest to zero
        ([[0.0, 1.0], [9.0, 0.0], [9.0, 0.0], [9.0, 0.0]], [0, 1, 2, 3], 1),
        ([[1.7e308, 0.0]] * 3, [0] * 3, 0),
    ],
)
def test_an_owner_has_one_vote_for_the_sum_of_their_rows(rows, faults, cell, probes, chunk_rows):
    owners = [0, 1, *[9] * len(rows), 2, 3, 4]
    users = saying([*CROWD[:2], *rows, *CROWD[2:]], [0, 0, *faults, 0, 0, 0], owners=owners)
    vote = Vote(ZEROS, np.tile(CENTRES, 1 + probes), probes=[ZEROS] * probes)
    np.testing.assert_array_equal(counted(users, vote, chunk_rows) - CROWD_VOTES, np.eye(4)[cell])


def test_a_sum_of_rows_that_is_not_a_number_counts_as_zero():
    assert nearest_cells([np.array([[np.nan, 1.0]])], (0, 1, 2), CENTRES).tolist() == [1]


@pytest.mark.parametrize("size", [1000, "noisy"])
@pytest.mark.parametrize("rows", [0, 5])
def test_with_a_private_size_only_those_who_are_there_vote(size, rows):
    votes = counted(saying(CROWD[:rows]), size=size)
    np.testing.assert_array_equal(votes, CROWD_VOTES * bool(rows))


@pytest.mark.parametrize("mechanism", list(registry.mechanisms))
@pytest.mark.parametrize("epsilon", [0.01, 1.0, 50.0])
@pytest.mark.parametrize("crowd", [1, 2**46 - 1])
def test_a_changed_vote_uses_all_of_epsilon_and_no_more(mechanism, epsilon, crowd):
    calls = []

    class Tap(registry.mechanisms[mechanism]):
        def perturb(self, values, scale, rng):
            calls.append((values, scale))
            return super().perturb(values, scale, rng)

    tap, solver = Tap(), Solver(epsilon, delta=1e-6, algorithm=Ask(VOTE))
    for k in (0, 1):
        users = saying(CENTRES[:2], counts=[crowd + k, crowd + 1 - k])
        attrs.evolve(solver, mechanism=tap).solve(Problem(OBJECTIVE, users))
    (one, scale), (other, same) = calls
    moved = [
        float(Fraction(a) - Fraction(b)) for a, b in zip(one.tolist(), other.tolist(), strict=True)
    ]
    distance = np.linalg.norm(moved, int(tap.norm[1]))
    assert scale == same
    assert 0.999 * epsilon < tap.compose([scale / distance], 1e-6)[0] <= epsilon


@pytest.mark.parametrize("mechanism", ["laplace", "gaussian", "l2-laplace"])
@pytest.mark.parametrize("epsilon", [1.0, 100.0])
def test_setup_tells_the_deviation_of_a_count_also_far_below_one_vote(mechanism, epsilon):
    class Noting(Ask):
        def run(self, setup):
            deviations.append(setup.deviation(self.question, 1))
            return (yield from super().run(setup))

    deviations, vote = [], Vote(ZEROS, np.zeros((1500, 2)))
    solver = Solver(epsilon, delta=1e-6, algorithm=Noting(vote), mechanism=mechanism, seed=0)
    public = solver.solve(Problem(OBJECTIVE, saying(CROWD))).public
    assert public.trace[0].answer[1:].std() == pytest.approx(deviations[0], rel=0.1)
    assert public.guarantee.float_safe == (mechanism != "l2-laplace")


def test_counts_that_could_overflow_are_refused_before_any_charge():
    solver = Solver(1.0, algorithm=Ask(VOTE), budget=Budget(1.0))
    with pytest.raises(InputError, match="could overflow"):
        solver.solve(Problem(OBJECTIVE, saying([ZEROS], counts=[2**47 + 1])))
    assert solver.budget.spent == (0, 0)


def test_without_noise_the_answer_is_the_counts():
    public = Solver(math.inf, algorithm=Ask(VOTE)).solve(Problem(OBJECTIVE, saying(CROWD))).public
    (row, _) = PublicResult.from_json(public.to_json()).trace
    assert (row.answer.tolist(), row.cells) == (CROWD_VOTES.tolist(), 4)


@pytest.mark.parametrize("mechanism", ["laplace", "gaussian"])
@pytest.mark.parametrize("size", [None, 9, "noisy"])
def test_separate_sites_vote_as_one_does(mechanism, size):
    def wire(message):
        return json.loads(json.dumps(message))

    vote = Vote(ZEROS, np.tile(CENTRES / 3, 2), probes=[ZEROS + 0.1])
    solver = Solver(1.0, delta=1e-6, algorithm=Ask(vote), mechanism=mechanism, seed=0)
    parts = {"north": CROWD[:2], "empty": [], "south": CROWD[2:]}
    sites = [Site(name, saying(rows)) for name, rows in parts.items()]
    problem = Problem(OBJECTIVE, saying(CROWD), size=size)
    coordinator = Coordinator(solver, problem.description, parts)
    while not (signal := wire(coordinator.signal))["final"]:
        coordinator.advance([wire(site.answer(signal)) for site in sites])
    assert coordinator.result.trace == solver.solve(problem).public.trace
